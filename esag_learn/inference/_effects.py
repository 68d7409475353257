"""The effects of covariates, in the user's own units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._design.contrasts import Contrast
from .._resampling.runner import Runner
from .._responses.angles import Angles
from .._study.kinds import REGRESSION
from .._study.reading import fit_study
from .._study.study import Study
from .._utils.arrays import Array, Seed, Table, group_means
from .._utils.linalg import dot
from .._utils.messages import warns_caller
from .._utils.parallel import one_thread
from .._validation.arguments import check_choice, check_count, check_level
from ._changes import Change
from ._contrasts import Contrasts, EstimatedChange
from ._effects_result import EffectsResult
from ._headings import fit_turns, has_headings, rough_turns, with_headings
from ._null_scores import fitted_slopes, in_radians
from ._part_tests import part_test
from ._share_changes import ShareChanges
from ._term_tests import SIDE_FLIPS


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
    side = runner.with_at_least(SIDE_FLIPS)
    contrasts = Contrasts.of(study, features, reference, step, by, side)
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
        slopes = fitted_slopes(dot(study.Y, means), study.linear.basis)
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
        study, clusters = self.study, with_headings(self.study.clusters)
        angles, W = in_radians(study), study.W[:, study.specification.mu_columns]
        start = rough_turns(angles, W, clusters)
        basis = clusters.span_of(study.linear.basis)
        turns, errors = fit_turns(angles, start, basis, clusters)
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
        if has_headings(units, contrast.hypothesis):
            own = contrast.generalised(with_headings(clusters))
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
