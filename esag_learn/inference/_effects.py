"""The effects of covariates, in the user's own units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._input.arguments import check_choice, check_count, check_level
from .._resampling.runner import Runner
from .._solvers.single_parts import RecordedTable
from .._study.study import REGRESSION, Study, fit_study
from .._tables.angles import Angles
from .._tables.contrasts import Contrast, GeneralisedContrast, residuals
from .._utils.arrays import Array, Seed, Table, as_shares, dot, group_means, group_sums
from .._utils.messages import warns_caller
from .._utils.parallel import one_thread
from . import _term_tests as term_tests
from ._changes import Change, EffectsResult
from ._contrasts import WIDEST, Contrasts, EstimatedChange, part_test

# Average changes of the expected shares. Their intervals invert their tests.

# An expected share this far below the part's mean is an absence, which has no ratio.
_ABSENT = 1e-4
# Beside the part's mean, this keeps a group that hardly has it from counting in full.
_LOW_LEVEL = 0.02
# Two sides' variances count as alike up to this ratio. Of what lies beyond it, this
# share is assumed before it is seen.
ALIKE, _MODERATION = 2.0, 0.6


class ShareChanges:
    """What the changes of one study have in common."""

    def __init__(self, study: Study, ratio: bool, level: float, runner: Runner) -> None:
        self._study, self._table = study, study.recorded
        self._ratio, self._options = ratio, (level, runner)
        self._means: dict[int, Array] = {}

    def find(self, change: Change, contrast: Contrast) -> EstimatedChange:
        study, table = self._study, self._table
        weights = contrast.linear.available_weights(contrast.weights, table.missing)
        has_rows = is_measured(table, change, weights)
        is_known = has_rows & (table.times_detected_in(change.compared) > 0)
        versions = self._tested_shares(contrast)
        shares, is_rarefied = np.mean(versions, axis=0), len(versions) > 1
        clusters = study.clusters
        if not clusters.are_rows:
            clusters = clusters.fitted_to(study.linear.residuals(shares))
        own = contrast.generalised(clusters)

        # Estimate the change.
        before, after = self._mean_shares(change)
        if not clusters.are_rows:
            before, after = self._moved_apart(change, own, shares, weights)
        difference, logs = after - before, self._log_ratio(before, after)
        if change.base:
            first, second = self._mean_shares(change.base)
            with np.errstate(invalid="ignore"):  # the part may be absent at both levels
                difference = difference - (second - first)
                logs = logs - self._log_ratio(first, second)
        estimate = np.exp(logs) if self._ratio else difference
        estimate = np.where(is_known if self._ratio else has_rows, estimate, np.nan)
        if not own.df or not is_known.any():
            return EstimatedChange(estimate, is_alone=not own.df)

        # Test that it is 0, and invert that test.
        if self._ratio and change.base:
            finite = np.nan_to_num(logs, posinf=0, neginf=0)
            values = self._relative_shares + np.outer(contrast.column, finite)
            is_tested = is_known & np.isfinite(logs)
            test = part_test(own, [values], is_tested, *self._options).about(logs)
            error = test.error
        else:
            unseen = None if is_rarefied else table.counting_variance
            inflation = _unseen_spread(change, contrast, shares)
            options = *self._options, unseen
            test = part_test(own, versions, is_known, *options, inflation=inflation)
            test = test.about(difference)
            errors = self._residuals if clusters.are_rows else shares
            # What imputed cells add to the estimate is no evidence, at two errors.
            imputed = (weights * self._imputed).sum(axis=0)
            error = np.maximum(own.error(errors), test.error) + np.abs(imputed) / 2
            if self._ratio:
                first, second = self._errors_of_means(change, contrast, own, errors)
                with np.errstate(divide="ignore", invalid="ignore"):
                    delta = np.linalg.norm(second / after - first / before, axis=0)
                error = np.fmax(delta, 2 * error / (before + after + 1e-300))
        low, high = test.interval(logs if self._ratio else estimate, error)
        if self._ratio:
            low, high = _as_ratios(logs, low, high)
        return EstimatedChange(estimate, low, high, test, is_rarefied)

    def _mean_shares(self, change: Change) -> list[Array]:
        """Return them before and after. A factor's changes share their reference."""
        for W in change.before, change.after:
            if id(W) not in self._means:
                self._means[id(W)] = self._study.predict(W).mean(axis=0)
        return [self._means[id(W)] for W in (change.before, change.after)]

    @cached_property
    def _imputed(self) -> Array:
        return np.nan_to_num(self._study.observed - self._table.shares)

    @cached_property
    def _residuals(self) -> Array:
        """The (n, d) shares less the model's, with NaN in missing cells."""
        return np.where(self._table.missing, np.nan, self._study.residuals())

    @cached_property
    def _relative_shares(self) -> Array:
        """The shares over the model's. A ratio of ratios is linear in these."""
        expected = self._study.predict(self._study.W)
        floor = _ABSENT * expected.mean(axis=0) + 1e-300
        return self._table.shares / np.maximum(expected, floor)

    def _tested_shares(self, contrast: Contrast) -> list[Array]:
        """Return the (n, d) recorded shares, or those of several rarefactions.

        A share is unbiased at any depth, but not once it is divided by its group's.
        """
        clusters, x = self._study.clusters, contrast.hypothesis.tested
        if contrast.hypothesis.shares_within[0] < 1e-9:
            return [self._table.shares]
        rarefied = [RecordedTable(amounts) for amounts in self._table.rarefactions(x)]
        versions = [x.shares for x in rarefied or [self._table]]
        return [clusters.on_common_scale(x, x, _LOW_LEVEL) for x in versions]

    def _moved_apart(
        self, change: Change, own: GeneralisedContrast, shares: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Add what generalised least squares adds to the ordinary estimate.

        Each side takes its share of that, so that neither falls below 0.
        """
        before, after = self._mean_shares(change)
        shares = own.hypothesis.clusters.decorrelated(shares)
        measured = np.where(np.isnan(shares), np.nan, own.weights[:, None])
        x = residuals(own.hypothesis.null, measured)
        scale = own.weights @ own.weights / ((x * x).sum(axis=0) + 1e-300)
        gain = np.nansum(scale * x * shares - weights * self._table.shares, axis=0)
        gain = np.clip(gain / (before + after + 1e-300), -0.99, 0.99)
        return before * (1 - gain), after * (1 + gain)

    def _log_ratio(self, before: Array, after: Array) -> Array:
        usual = self._study.observed.mean(axis=0)
        floor = _ABSENT * np.where(usual > 0, usual, 1e-9)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log((after * (after > floor)) / (before * (before > floor)))

    def _errors_of_means(
        self,
        change: Change,
        contrast: Contrast,
        own: GeneralisedContrast,
        errors: Array,
    ) -> list[Array]:
        """Return what each group adds to the errors of the shares before and after."""
        study, hypothesis = self._study, own.hypothesis
        first = study.linear.contrast_weights(np.append(1, change.before.mean(axis=0)))
        first = 1 / study.n - contrast.weights / 2 if first is None else first
        of_first = first[:, None] * study.linear.residuals(errors)
        errors = residuals(hypothesis.design, hypothesis.clusters.decorrelated(errors))
        of_second = own.adjusted[:, None] * errors + of_first
        return [group_sums(x, study.groups) for x in (of_first, of_second)]


def side_variances(
    change: Change, contrast: Contrast, values: Array
) -> tuple[Array, Array]:
    """Return the (2, n) squared weights of each side, and (2, d) residual variances."""
    x = contrast.weights
    sides = np.array([x > 0, x < 0]) * change.compared.any(axis=0) * x**2
    return sides, as_shares(sides + 1e-300) @ contrast.linear.residuals(values) ** 2


def _unseen_spread(change: Change, contrast: Contrast, shares: Array) -> Array:
    """Return the factor for each part's variance, if one side's rows spread more.

    Shares are skewed, so the wider side looks too sure until it has shown its rare
    large values. So its variance is raised towards what the other side's implies, by
    the ratio of their squared coefficients of variation over all the parts.
    """
    sides, variances = side_variances(change, contrast, shares)
    totals = sides.sum(axis=1, keepdims=True) + 1e-300
    means = sides @ np.nan_to_num(shares) / totals
    is_seen = (means > 0).all(axis=0)
    spreads = (variances[:, is_seen] / means[:, is_seen] ** 2).sum(axis=1)[:, None]
    excess = np.maximum(spreads / (spreads[::-1] + 1e-300) - ALIKE, 0)
    assumed = variances.min(axis=0) + _MODERATION * excess * variances[::-1]
    raised = np.maximum(variances, assumed)
    after, before = ((totals * v).sum(axis=0) + 1e-300 for v in (raised, variances))
    return after / before


def _as_ratios(logs: Array, low: Array, high: Array) -> Array:
    """A part that is absent on one side has no interval."""
    with np.errstate(invalid="ignore"):
        ends = np.clip([low, high], logs - WIDEST, logs + WIDEST)
    return np.where(np.isfinite(logs), np.exp(ends), np.nan)


def is_measured(recorded_table: RecordedTable, change: Change, weights: Array) -> Array:
    """Tell for each part whether the rows that measured it determine a change."""
    sides = change.compared[change.compared.any(axis=1)]
    return np.isfinite(weights[0]) & (sides @ ~recorded_table.missing).all(axis=0)


@warns_caller
def effects(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    features: Any = None,
    groups: Table = None,
    reference: Any = None,
    step: Any = None,
    by: Any = None,
    scale: str = "difference",
    level: float = 0.95,
    n_bootstrap: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> EffectsResult:
    """Say how each covariate changes the prediction, on average over the rows.

    A number is raised by a step. A factor, or a column with two values, is set to each
    level in turn, against a reference. The changes are in shares or in angles for a
    table model or behind this package's transformers, and otherwise in coordinates on
    the sphere. They describe the fitted model, and need not be causal. Shares sum to 1,
    so one can fall only because another rose: `fold_changes` tells those apart.

    Parameters
    ----------
    estimator : CompositionRegressor, AngleRegressor or ESAGRegressor
        The model, fitted or not.
    X : array-like of shape (n, p)
        The covariates.
    y : array-like of shape (n, d)
        The response: directions, angles or parts, as the model takes them.
    features : list of str, int or bool, default=None
        Columns of X. None is all those that reach μ, but for the groups themselves.
        "arm:month" asks how far the change with one differs between the levels of the
        other.
    groups : str or array-like of shape (n,), default=None
        A column of X, or labels such as sites. None is the model's own. Each group has
        a random intercept, or for angles a heading of its own.
    reference : dict or "pairwise", default=None
        The level that a factor's others are compared with, as in {"site": "control"}.
        None is the formula's own reference, or else the first level. "pairwise" gives
        all pairs of levels.
    step : "sd", float or dict of them, default=None
        How far numbers are raised, as in {"depth": 10}. None is one unit, or for a date
        a day, or a year if the dates span more than two.
    by : str or dict, default=None
        A factor, or values of any column as in {"week": [0, 4]}. Each change is given
        within each value. With this or "pairwise", q-values allow for all the changes
        of a feature together.
    scale : {"difference", "ratio"}, default="difference"
        "ratio" gives the fold changes of the mean shares.
    level : float, default=0.95
        Of the intervals.
    n_bootstrap : int, default=1000
        The number of resamples. It is at least 999.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    EffectsResult

    See Also
    --------
    anova : Tests whole terms.
    esag_learn.plotting.EffectsDisplay : Draws the result.

    Notes
    -----
    The estimate is an average marginal effect. Each interval inverts a resampling test
    of the output's studentised slope, with CR2 errors.

    References
    ----------
    Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169–181.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import effects
    >>> X, y = make_esag_regression(random_state=0)
    >>> result = effects(ESAGRegressor(), X, y, n_bootstrap=999, random_state=0)
    >>> result.estimate.shape, result.pvalue.tolist()
    ((2, 4), [0.001, 0.001])
    """
    level = check_level(level)
    check_count("n_bootstrap", n_bootstrap, 2)
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    ratio = check_choice("scale", scale, ["difference", "ratio"]) == "ratio"
    study = fit_study(estimator, X, y, "effects", REGRESSION, groups).for_test(None)
    if ratio and not study.response.has_ratios:
        raise ValueError(
            "scale='ratio' needs shares. For angles or vectors, use 'difference'."
        )
    side = runner.with_at_least(term_tests.SIDE_FLIPS)
    contrasts = Contrasts.of(study, features, (reference, step), by, side)
    changes = ShareChanges if study.response.censors else MeanChanges
    with one_thread():
        estimated = contrasts.each(changes(study, ratio, level, side).find)
    pooled = by is not None or isinstance(reference, str)
    return contrasts.result(estimated, pooled=pooled, scale=scale, level=level)


# Changes of the mean direction, in the user's units, tested by influence values.

_LEAST_COSINE = 0.1


@dataclass
class MeanChanges:
    """What the changes of one study share. A ratio is worked out as its log."""

    study: Study
    ratio: bool
    level: float
    runner: Runner

    @cached_property
    def _about_the_fit(self) -> Array:
        """Each row's (n, outputs) influence on its fitted mean.

        It is the row's tangent residual, over the mean cosine of rows like it.
        """
        study, means = self.study, self.study.directions()
        slopes = term_tests.fitted_slopes(dot(study.Y, means), study.linear.basis)
        return study.response.changes(means.T, study.Y.T) / slopes[:, None]

    def _usual_shares(self, change: Change) -> Array:
        """Return the (n, d) mean prediction of each row's side of a change."""
        fitted = self.study.predict(self.study.W)
        usual = np.tile(fitted.mean(axis=0), (len(fitted), 1))
        for side in filter(np.any, change.compared):
            usual[side] = fitted[side].mean(axis=0)
        return usual + 1e-300

    @cached_property
    def _about_headings(self) -> tuple[Array, Array]:
        """The (n, outputs) turns inside the groups, and the rows' influences."""
        study, clusters = self.study, term_tests.with_headings(self.study.clusters)
        angles = term_tests.in_radians(study)
        W = study.W[:, study.specification.mu_columns]
        start = term_tests.rough_turns(angles, W, clusters)
        basis = clusters.span_of(study.linear.basis)
        turns, errors = term_tests.fit_turns(angles, start, basis, clusters)
        # A heading follows its own rows, so their cosine to each other is the fair one.
        sizes = np.bincount(clusters.groups)[clusters.groups, None]
        cosines = group_means(np.cos(errors), clusters.groups)
        pairs = (sizes * cosines**2 - 1).sum(axis=0)
        slopes = np.sqrt(np.maximum(pairs / (sizes - 1).sum(), _LEAST_COSINE**2))
        return turns * self._radian, np.sin(errors) / slopes * self._radian

    @property
    def _radian(self) -> float:
        units = self.study.response
        return units.in_unit(1.0) if isinstance(units, Angles) else 0.0

    def _average(self, change: Change) -> Array:
        units = self.study.response
        before, after = map(self.study.predict, (change.before, change.after))
        if self.ratio:
            return np.log(after.mean(axis=0) / before.mean(axis=0))
        # A turn near half a circle must fall on one side in every row.
        return units.near(after - before, units.centre(after - before)).mean(axis=0)

    def find(self, change: Change, contrast: Contrast) -> EstimatedChange:
        units, clusters = self.study.response, self.study.clusters
        if term_tests.has_headings(units, contrast.hypothesis):
            own = contrast.generalised(term_tests.with_headings(clusters))
            turns, influences = self._about_headings
            estimate = own.weights @ turns
        else:
            influences = self._about_the_fit
            if self.ratio:
                influences = influences / self._usual_shares(change)
            own = contrast.generalised(clusters.fitted_to(influences))
            # Generalised least squares adds the second term. Without groups it is 0.
            gain = (own.row_weights - contrast.weights) @ influences
            estimate = change.of(self._average) + gain
        # Between levels, a turn goes the short way round. As for a mean direction
        # (Fisher and Lewis, 1983), it is the sine of its error that is near normal.
        radian, size = self._radian if change.variable.levels else 0.0, estimate
        if radian:
            estimate = units.near(estimate, 0.0)
            size = radian * np.sin(np.clip(estimate / radian, -np.pi / 2, np.pi / 2))
        scaled: Any = np.exp if self.ratio else np.asarray
        if not own.df:
            return EstimatedChange(scaled(estimate), is_alone=True)

        lacking = size - own.row_weights @ influences
        values = influences + np.outer(contrast.column, lacking)
        every, has_floor = np.ones(len(size), bool), own.hypothesis.is_within_groups
        options = self.level, self.runner
        test = part_test(own, [values], every, *options, has_floor=has_floor)
        margin = test.critical * test.error
        if radian:  # scattered rows can leave any turn possible
            sine = margin / radian
            margin = radian * np.where(sine < 1, np.arcsin(np.minimum(sine, 1)), np.pi)
        estimate, low, high = scaled([estimate, estimate - margin, estimate + margin])
        return EstimatedChange(estimate, low, high, test)
