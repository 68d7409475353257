"""Which parts change, beside a baseline."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._input.arguments import as_list, check_level
from .._resampling.runner import Runner
from .._solvers import single_parts
from .._solvers.amounts import Amounts
from .._solvers.single_parts import RecordedTable, TobitNullFit, TobitRegressions
from .._study.study import COMPOSITION_REGRESSION, fit_study
from .._tables.contrasts import Contrast, GeneralisedContrast, residuals
from .._utils.arrays import Array, Seed, Table
from .._utils.messages import doubt_inference, listing, nearest, warns_caller
from .._utils.parallel import one_thread
from ._changes import FEWEST_SEEN, Change, EffectsResult
from ._contrasts import WIDEST, Contrasts, EstimatedChange, PartTest, part_test
from ._effects import ALIKE, is_measured, side_variances
from ._term_tests import SIDE_FLIPS

# What fold changes are measured against.

# Parts move together if they are within this fold of the typical one, or may be at it.
_TOGETHER, _FEWEST_TOGETHER, _LEAST_SHARE_TOGETHER = 1.25, 4, 0.5
# A ratio of shares that a reader would call large.
_SEVERALFOLD = 3
_REMEDY = 'Use baseline="total", or name parts that are known not to change.'


class Baseline(NamedTuple):
    name: str
    log_shares: Array  # (n,)
    parts: Array  # (d,) the mask of those that were named

    @classmethod
    def of(
        cls, recorded_table: RecordedTable, given: Any, names: list[str]
    ) -> "Baseline":
        zeros, parts = np.zeros(len(recorded_table.missing)), np.zeros(len(names), bool)
        if isinstance(given, str) and given in ("typical", "total"):
            return cls(given, zeros, parts).in_table(recorded_table)
        parts = _named_parts(given, names)
        lacking = ~(recorded_table.amounts.values[:, parts].sum(axis=1) > 0)
        if lacking.any():
            raise ValueError(
                "The baseline is below its limit, or was not measured, in "
                f"{listing('row', np.flatnonzero(lacking))} (counting from 0). Name "
                'more parts, drop those rows, or use baseline="typical".'
            )
        logs = np.log(recorded_table.shares[:, parts].sum(axis=1))
        return cls(" + ".join(np.array(names)[parts]), logs, parts)

    @property
    def is_typical(self) -> bool:
        return self.name == "typical" and not self.parts.any()

    @property
    def lone_part(self) -> Array:
        """The mask of a part that is its own baseline."""
        return self.parts & (self.parts.sum() == 1)

    def in_table(self, recorded_table: RecordedTable) -> "Baseline":
        """Take the same rows at another depth."""
        if not self.is_typical:
            return self
        return self._replace(log_shares=recorded_table.typical_shares())


def _named_parts(given: Any, names: list[str]) -> Array:
    wanted = [*map(str, as_list(given))]
    unknown = [x for x in wanted if x not in names]
    if unknown or not wanted:
        raise ValueError(
            f'baseline must be "typical", "total" or the names of parts, but y has no '
            f"{listing('part', unknown or [given])}."
            f"{nearest(''.join(unknown[:1]), ['typical', 'total', *names])}"
        )
    return np.isin(names, wanted)


def warn_if_untypical(changes: list[Change], estimated: list[EstimatedChange]) -> None:
    scattered, moved = [], {}
    for change, found in zip(changes, estimated, strict=True):
        logs = np.log(found.estimate)
        is_together = (np.abs(logs) < np.log(_TOGETHER)) | (found.test.pvalue > 0.05)
        tested = np.isfinite(logs + found.test.pvalue).sum()
        needed = max(_FEWEST_TOGETHER, _LEAST_SHARE_TOGETHER * tested)
        if tested and is_together.sum() < needed:
            scattered.append(change.label)
        if abs(np.log(found.baseline_change)) > np.log(_SEVERALFOLD):
            moved[change.label] = found.baseline_change
    if scattered:
        doubt_inference(
            f"In the {listing('change', scattered)}, too few parts move together to be "
            f"called typical. {_REMEDY}"
        )
    if moved:
        doubt_inference(
            f"In the {listing('change', [*moved])}, the typical part's own share moved "
            f"by a factor of {', '.join(f'{x:.2g}' for x in [*moved.values()][:5])}. "
            "If most parts did change, fold changes mislead. " + _REMEDY
        )


# The censored regression alone allows for depths that differ less.
_DEEPER = 2.0
# Beside the mean slope, this keeps a group that hardly has a part from counting in
# full.
_LOW_LEVEL = 0.2
# A part is rare on a side where fewer of the rows have it.
_SPARSE = 0.5


@warns_caller
def fold_changes(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    features: Any = None,
    baseline: Any = "typical",
    reference: Any = None,
    step: Any = None,
    by: Any = None,
    groups: Table = None,
    level: float = 0.95,
    n_bootstrap: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> EffectsResult:
    """Say by what factor each part changes, beside the typical part or a spike-in.

    A share also falls when another part rises. Here each part has a censored
    regression of its own, on its amount over the baseline's, so a zero needs no
    pseudo-count. The fold is that of a typical row; `effects` gives that of the mean.
    A part must be seen in four of the compared rows, and if one level lacks it, its
    interval is open at that end. If one side was counted over twice as deeply, its
    counts are rarefied for the test, but not for the estimate.

    Parameters
    ----------
    estimator : CompositionRegressor
        The model, fitted or not.
    X : array-like of shape (n, p)
        The covariates.
    y : array-like of shape (n, d)
        The parts, as counts, concentrations or shares.
    features : list of str, int or bool, default=None
        Columns of X. None is all that the formula uses, but for the groups.
    baseline : "typical", "total", str or list of str, default="typical"
        "typical" takes it that many parts do not change. "total" gives the folds of
        shares. Otherwise, name parts that every row has, such as a spike-in.
    reference, step, by, groups
        As in `effects`.
    level : float, default=0.95
        Of the intervals.
    n_bootstrap : int, default=999
        The number of permutations. It is at least 999.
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
        Its q-values allow for all the changes of one feature together.

    See Also
    --------
    effects : Gives changes of the mean shares.

    Notes
    -----
    Each part has a Tobit regression of its amount to a small power, so the fold is
    close to a ratio of geometric means. For a number it is per `step`, which is one
    unit by default.

    References
    ----------
    Tobin (1958). Estimation of relationships for limited dependent variables.
    Econometrica 26(1), 24–36.

    Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical and
    powerful approach to multiple testing. Journal of the Royal Statistical Society B
    57(1), 289–300.

    Examples
    --------
    >>> import numpy as np
    >>> from esag_learn import CompositionRegressor
    >>> from esag_learn.inference import fold_changes
    >>> rng, treated = np.random.default_rng(0), np.arange(60)[:, None] % 2
    >>> means = rng.lognormal(4, 0.2, (60, 10)) * np.r_[8, [1] * 9] ** treated
    >>> found = fold_changes(CompositionRegressor(), treated, rng.poisson(means))
    >>> found.estimate[0, :3].round().tolist()
    [8.0, 1.0, 1.0]
    """
    level = check_level(level)
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    runner = runner.with_at_least(SIDE_FLIPS)
    study = fit_study(estimator, X, y, "fold_changes", COMPOSITION_REGRESSION, groups)
    table = study.recorded
    contrasts = Contrasts.of(study, features, (reference, step), by, runner)
    with one_thread():
        chosen = Baseline.of(table, baseline, study.response.outputs)
        whole = _Regressions.of(table, chosen, single_parts.POWER_FOR_SIZES)
        tested = _Regressions.of(table, chosen, single_parts.POWER)
        estimated = contrasts.each(_Folds(table, whole, tested, level, runner).find)
    if chosen.is_typical:
        warn_if_untypical(contrasts.changes, estimated)
    moved = np.array([x.baseline_change for x in estimated])
    beside: Any = {"baseline": chosen.name, "baseline_change": moved}
    beside |= {"scale": "ratio", "level": level}
    return contrasts.result(estimated, pooled=True, **beside)


class _NullFit(NamedTuple):
    fit: TobitNullFit
    contrast: GeneralisedContrast
    mode: float  # the typical part's log fold, which has been divided out


class _Regressions(NamedTuple):
    """The parts of one table that are seen often enough, beside its baseline."""

    baseline: Baseline
    kept: Array
    each: TobitRegressions

    @classmethod
    def of(
        cls, recorded_table: RecordedTable, baseline: Baseline, power: float
    ) -> "_Regressions":
        kept = (recorded_table.amounts.values > 0).sum(axis=0) >= FEWEST_SEEN
        kept &= ~baseline.lone_part
        if not kept.any():
            raise ValueError(
                f"No part is detected in {FEWEST_SEEN} rows, so none has a fold "
                "change. Merge parts, or use more rows."
            )
        powers = recorded_table.powered(kept, baseline.log_shares, power)
        return cls(baseline, kept, TobitRegressions.of(powers))

    def null_fit(self, contrast: Contrast, is_known: Array) -> "_NullFit":
        """Fit the null design, whose residuals give the groups' variance ratio."""
        hypothesis = contrast.hypothesis
        null = self.each.on(hypothesis.null)
        fit = TobitNullFit.of(null, contrast.column, contrast.weights)
        own = contrast.generalised(hypothesis.clusters.fitted_to(fit.errors))
        fit, mode = fit._replace(weights=own.row_weights), 0.0
        if self.baseline.is_typical:
            mode, fit = fit.beside_mode(is_known[self.kept])
        return _NullFit(fit, own, mode)

    def of_all_parts(self, values: Array) -> Array:
        table = np.full((*values.shape[:-1], len(self.kept)), np.nan)
        table[..., self.kept] = values
        return table


class _Folds(NamedTuple):
    recorded_table: RecordedTable
    whole: _Regressions  # for the estimates
    tested: _Regressions
    level: float
    runner: Runner

    def find(self, change: Change, contrast: Contrast) -> EstimatedChange:
        table, whole = self.recorded_table, self.whole
        weights = contrast.linear.available_weights(contrast.weights, table.missing)
        is_known = is_measured(table, change, weights) & whole.kept
        is_known &= table.times_detected_in(change.compared) >= FEWEST_SEEN
        if not is_known.any():
            return EstimatedChange(np.array(np.nan))

        # Solve each part's score equation for its log fold.
        null = whole.null_fit(contrast, is_known)
        moved = np.exp(null.fit.weights @ whole.baseline.log_shares + null.mode)
        logs, last = null.fit.solved()
        logs = np.where(is_known, whole.of_all_parts(logs), np.nan)
        estimate = np.where(whole.baseline.lone_part, 1, np.exp(logs))
        if not null.contrast.df:
            return EstimatedChange(estimate, baseline_change=moved, is_alone=True)

        # Test that it is 0, and invert that test.
        rarefactions = table.rarefactions(contrast.hypothesis.tested, _DEEPER)
        test = self._test(contrast, rarefactions, is_known).about(logs)
        ratios = self._log_ratios(rarefactions)
        spreads = side_variances(change, contrast, ratios)[1][:, is_known].sum(axis=1)
        if spreads.max() > ALIKE * spreads.min():  # that biases a mean of powers
            t = self._t_of_logs(null.contrast, ratios, is_known)
            test = test.confirmed_by(t, null.contrast.df, self.level)
        errors = whole.of_all_parts(null.contrast.error(last.working_residuals))
        errors = _beside_mode(errors) if whole.baseline.is_typical else errors
        # As for a Poisson count, k detections give an error with 2k degrees of freedom.
        detected = np.array([table.times_detected_in(x[None]) for x in change.compared])
        beyond = stdtrit(2 * np.maximum(detected.min(axis=0), 1), 0.5 + self.level / 2)
        beyond = beyond if change.compared.any(axis=1).all() else 0.0
        ends = test.interval(logs, errors, beyond)
        low, high = np.clip(ends, logs - WIDEST, logs + WIDEST)
        if change.variable.levels and change.compared.any(axis=1).all():
            sides = change.compared
            is_after = sides @ contrast.weights > 0
            if table.amounts.is_counts:
                # The regression takes a stray read at face value, and rates do not.
                scales = whole.baseline.log_shares + null.mode * contrast.column
                centre, error = _of_pooled_rates(table, sides, is_after, scales)
                margin = stdtrit(null.contrast.df, 0.5 + self.level / 2) * error
                lower, higher = centre - margin, centre + margin
                is_rare = (detected < _SPARSE * sides.sum(axis=1)[:, None]).any(axis=0)
                # An interval still leaves out "no change" just when the test rejects.
                is_lower = is_rare & (lower < low) & ((low <= 0) | (lower > 0))
                is_higher = is_rare & (higher > high) & ((high >= 0) | (higher < 0))
                low[is_lower], high[is_higher] = lower[is_lower], higher[is_higher]
            # Where a side lacks the part, no fold is too large in its direction.
            lacks = (detected == 0) & np.isfinite(low)
            low[lacks[is_after].any(axis=0)] = -np.inf
            high[lacks[~is_after].any(axis=0)] = np.inf
        low, high = np.exp([low, high])
        return EstimatedChange(estimate, low, high, test, bool(rarefactions), moved)

    def _log_ratios(self, rarefactions: list[Amounts]) -> Array:
        """Return the (n, d) logs over the baseline, with NaN in missing cells."""
        tables = [*map(RecordedTable, rarefactions)] or [self.recorded_table]
        each = [x.logs_over(self.whole.baseline.log_shares) for x in tables]
        return np.where(self.recorded_table.missing, np.nan, np.mean(each, axis=0))

    def _t_of_logs(
        self, contrast: GeneralisedContrast, logs: Array, is_known: Array
    ) -> Array:
        """Return Welch's t of the log-ratios, which unequal spreads leave centred."""
        hypothesis = contrast.hypothesis
        errors = residuals(hypothesis.null, hypothesis.clusters.decorrelated(logs))
        slopes, errors = contrast.weights @ errors, contrast.error(logs) + 1e-100
        if self.whole.baseline.is_typical:
            slopes -= single_parts.mode_of(slopes[is_known], errors[is_known])
            errors = _beside_mode(np.where(is_known, errors, np.nan))
        return slopes / errors

    def _test(
        self, contrast: Contrast, rarefactions: list[Amounts], is_known: Array
    ) -> PartTest:
        """Resampled rows must be alike, so depth must not go with the column."""
        own, tables = self.tested, [RecordedTable(x) for x in rarefactions]
        if tables:
            baseline = own.baseline.in_table(tables[0])
            own = _Regressions.of(tables[0], baseline, single_parts.POWER)
            is_known = is_known & own.kept
        null = own.null_fit(contrast, is_known if is_known.any() else own.kept)
        # One null fit serves all the rarefactions.
        logs = own.baseline.log_shares
        others = (x.powered(own.kept, logs, single_parts.POWER) for x in tables[1:])
        fits = [null.fit, *(null.fit.on_table(x, null.mode) for x in others)]
        clusters = contrast.hypothesis.clusters

        def weighted(fit: TobitNullFit) -> Array:
            errors = clusters.on_common_scale(fit.errors, fit.slopes, _LOW_LEVEL)
            slopes = clusters.on_common_scale(fit.slopes, fit.slopes, _LOW_LEVEL)
            # Weights that differed inside a group would keep its intercept from
            # cancelling.
            weights = single_parts.noise_weights(errors) if clusters.are_rows else 1
            both = own.of_all_parts(weights * np.array([errors, slopes]))
            both[0, self.recorded_table.missing] = np.nan
            return both

        errors, slopes = zip(*map(weighted, fits), strict=True)
        by_logs = np.mean(slopes, axis=0) if own.baseline.is_typical else None
        options = self.level, self.runner
        return part_test(null.contrast, [*errors], is_known, *options, by_logs=by_logs)


def _beside_mode(errors: Array) -> Array:
    """Add the error of the parts' mode, which has about twice a mean's variance."""
    return np.sqrt(errors**2 + 2 / (np.nansum((errors + 1e-9) ** -2.0) + 1e-9))


def _of_pooled_rates(
    table: RecordedTable, sides: Array, is_after: Array, log_scales: Array
) -> tuple[Array, Array]:
    """Return the log fold of each part's reads in (k, n) masks of rows, and its error.

    A side's total, plus a half, is Poisson. The variance beyond that is estimated from
    the side that has most reads.
    """
    depths, is_measured = table.amounts.depths, ~table.missing
    reads = np.nan_to_num(table.shares) * depths
    exposures = depths * np.exp(log_scales)[:, None] * is_measured
    totals = sides @ reads + 0.5
    sizes, squares = sides @ exposures + 1e-100, sides @ exposures**2
    rates = totals / sizes
    misses = sides @ (reads - sides.T @ rates * exposures) ** 2
    extra = np.maximum(misses - totals, 0) / (rates**2 * squares + 1e-100)
    borrowed = np.take_along_axis(extra, totals.argmax(axis=0)[None], axis=0)
    variance = (1 / totals + borrowed * squares / sizes**2).sum(axis=0)
    return np.where(is_after, 1, -1) @ np.log(rates), np.sqrt(variance)
