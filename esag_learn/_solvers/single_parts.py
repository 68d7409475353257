"""Single parts: their censored regressions, and the table as the tests see it."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._utils.arrays import Array
from . import factor_em
from .amounts import Amounts
from .factor_em import LatentMoments, UnconditionalFit
from .factor_likelihood import FactorParameters, Posterior, PoweredTable, RowLikelihood

# A Tobit regression for each part, and the log fold changes that follow from it.
#
# This is the factor model with no factors, and with rows of known scale. Its
# generalised residual e = -g has mean 0 at any depth or limit, and is 0 in a missing
# cell. So a test of it sees no imputed value.

# It is near the logarithm, but keeps a limit far below a part's usual share from
# dominating a test.
POWER = 0.2
# At that power the law has mass below 0, which no fold can lift above a limit: a rare
# part's fiftyfold rise is then misjudged twofold. So sizes are found nearer the
# logarithm.
POWER_FOR_SIZES = 0.05
# On standardised columns. It keeps b finite where a level lacks the part.
_RIDGE = 1.0
_MOST_STEPS, _TOL = 12, 0.01  # of the mean square step in r


class TobitRegressions(NamedTuple):
    """The fitted regressions of all the parts on one design."""

    rows: RowLikelihood

    @classmethod
    def of(cls, cells: PoweredTable) -> "TobitRegressions":
        """Fit a constant. Every part must be observed somewhere."""
        ones = np.ones((len(cells.logs), 1))
        start = factor_em.first_parts(cells, ones[:, 0], 1)
        return cls(RowLikelihood(cells, ones, start, np.inf)).fit()

    def on(self, basis: Array) -> "TobitRegressions":
        """Refit to (r, n) orthonormal rows, of which the first is constant."""
        old, Z = self.rows, basis.T * np.sqrt(basis.shape[1])
        moved = old.parts.coefficients @ (old.Z.T @ Z) / len(Z)
        parts = FactorParameters(old.parts.precisions, moved, old.parts.loadings)
        return TobitRegressions(old._replace(Z=Z, parts=parts)).fit()

    def divided(self, logs: Array) -> "TobitRegressions":
        """Refit to amounts and limits that are divided by these (n, d) exponentials."""
        cells = self.rows.cells.times(-logs)
        return TobitRegressions(self.rows._replace(cells=cells)).fit()

    def fit(self) -> "TobitRegressions":
        rows, n = self.rows, len(self.rows.Z)
        known = Posterior(np.ones((n, 2)), np.zeros((n, 2, 2)))
        moments = LatentMoments.of(known, rows.Z, np.ones(n))
        products = moments.all_products()
        for _ in range(_MOST_STEPS):
            old = rows.parts
            new = _step(rows, moments, products)
            rows, growth = rows._replace(parts=new), new.precisions / old.precisions
            steps = new.coefficients / growth[:, None] - old.coefficients
            if ((steps**2).sum(axis=1) + np.log(growth) ** 2).mean() < _TOL:
                break
        return TobitRegressions(rows)

    def residuals(self) -> tuple[Array, Array]:
        """Return the (n, d) residuals e, and their slopes κ in the log amount."""
        rows, errors, slopes = self.rows, [], []
        for block in rows.cells.blocks:
            r, scaled, _ = rows.residuals(block, np.ones((len(rows.Z), 2)))
            g, c = block.slopes(r)
            errors.append(-g)
            slopes.append(rows.cells.power * c * scaled)
        return np.hstack(errors), np.hstack(slopes)


def _step(
    rows: RowLikelihood, moments: LatentMoments, products: Array | None
) -> FactorParameters:
    """Take the factor model's M-step, without the posterior variances."""
    old, r = rows.parts, rows.Z.shape[1]
    ridges, usual = _RIDGE * (np.arange(r) > 0), np.exp(np.log(old.precisions).mean())
    found = []
    for block in rows.cells.blocks:
        count, force, H, c = factor_em.quadratic(rows, block, moments, products)
        diagonal = H.reshape(len(H), -1)[:, :: r + 2]
        diagonal += np.append(factor_em.POOL / usual**2, ridges)
        used = (1 - ridges / diagonal[:, 1:]).sum(axis=1)
        count = count * np.maximum(1 - used / c.sum(axis=0), 0) + factor_em.POOL
        solve = partial(np.linalg.solve, H[:, 1:, 1:])
        found.append(factor_em.maximum(count, force, H, solve))
    values = np.vstack(found)
    return FactorParameters(values[:, 0], values[:, 1:], old.loadings)


_BANDWIDTH = 1.3  # in standard errors
# Mean-shift steps towards the mode of the parts' folds, among so many parts.
_MODE_STEPS, _PARTS_FOR_MODE = 6, 150
# Safeguards of the secant method: its steps, their length, and their extrapolation.
_MOST_SECANT_STEPS, _LONGEST_STEP, _MOST_STRETCH = 4, 4.0, 3.0
# The residuals are linear over a change in the logs that is no larger.
_SMALL = 0.2
_PRIOR_LOG = 6.0  # the standard deviation of a log fold over the whole range of x
# A row's noise is shrunk to the average as by so many parts, and has this floor.
_PRIOR_PARTS, _LEAST_NOISE = 10, 0.3
# Under generalised least squares, the terms of a rare part's information can cancel.
_LEAST_INFORMATION = 0.1


def noise_weights(errors: Array) -> Array:
    """Return (n, d) weights, lower in rows whose other parts are noisy."""
    squares = errors**2 / ((errors**2).mean(axis=0) + 1e-300)
    others = squares.sum(axis=1, keepdims=True) - squares + _PRIOR_PARTS
    return (others / (squares.shape[1] + _PRIOR_PARTS) + _LEAST_NOISE) ** -0.5


class TobitNullFit(NamedTuple):
    """The null fit, after some fold changes along x are divided out of the amounts."""

    each: TobitRegressions
    x: Array  # (n,) what the null design leaves of the tested column
    weights: Array  # (n,) that give its slope: x/(x·x), unless rows are correlated
    errors: Array  # (n, d) e
    slopes: Array  # κ
    pending: float = 0.0  # a small log fold that is out of e, but not the amounts

    @classmethod
    def of(cls, each: TobitRegressions, x: Array, weights: Array) -> "TobitNullFit":
        return cls(each, x, weights, *each.residuals())

    @property
    def information(self) -> Array:
        """How fast each part's weighted residuals fall as its log fold rises."""
        products = self.weights * self.x
        least = _LEAST_INFORMATION * np.abs(products) @ self.slopes
        return np.maximum(products @ self.slopes, least + 1e-300)

    @property
    def step(self) -> Array:
        """The log folds that are left, to first order."""
        return self.weights @ self.errors / self.information

    @property
    def working_residuals(self) -> Array:
        """The (n, d) residuals after that step, on the scale of the log folds."""
        left = self.errors - np.outer(self.x, self.step) * self.slopes
        return left / self.information

    def less(self, logs: Array) -> "TobitNullFit":
        """Divide these further log folds out of the amounts, and refit."""
        divided = self.each.divided(np.outer(self.x, logs + self.pending))
        return self.of(divided, self.x, self.weights)

    def on_table(self, cells: PoweredTable, log_fold: float) -> "TobitNullFit":
        """Apply this fit to another rarefaction, with a log fold divided out of it."""
        rows = self.each.rows._replace(cells=cells.times(-log_fold * self.x[:, None]))
        return self.of(TobitRegressions(rows), self.x, self.weights)

    def beside_mode(self, is_used: Array) -> tuple[float, "TobitNullFit"]:
        """Return the modal log fold of the parts, and the fit with it divided out."""
        total, fit, used = 0.0, self, surest(self.slopes, is_used)
        for _ in range(_MOST_SECANT_STEPS):
            errors = np.sqrt(fit.weights**2 @ fit.working_residuals**2)
            shift = float(mode_of(fit.step[used], errors[used])[0])
            total += shift
            if abs(shift) < _SMALL:
                moved = fit.errors - shift * fit.x[:, None] * fit.slopes
                return total, fit._replace(errors=moved, pending=shift)
            fit = fit.less(np.array([shift]))
        return total, fit

    def solved(self) -> tuple[Array, "TobitNullFit"]:
        """Solve the score equations for the log folds, by the secant method.

        A weak prior keeps them finite where a level lacks a part.
        """
        span = np.ptp(self.x)
        variance = self.weights @ self.weights
        ridge = variance * (span / _PRIOR_LOG) ** 2 / (self.slopes.max(axis=0) + 1e-300)

        def step_of(fit: TobitNullFit, logs: Array | float) -> Array:
            return (fit.weights @ fit.errors - ridge * logs) / (fit.information + ridge)

        fit, step, longest = self, step_of(self, 0.0), _LONGEST_STEP / span
        total = move = np.clip(step, -longest, longest)
        for _ in range(_MOST_SECANT_STEPS):
            if np.abs(move).max() * span < _SMALL:
                break
            fit = fit.less(move)
            before, step = step, step_of(fit, total)
            gain = (before - step) / np.where(move, move, 1)
            stretch = 1 / np.clip(gain, 1 / _MOST_STRETCH, _MOST_STRETCH)
            move = np.clip(stretch * step, -longest, longest)
            total = total + move
        return total, fit


def mode_of(values: Array, errors: Array) -> Array:
    """Find a mode of (..., m) values by mean shift, with their errors as bandwidths."""
    least = 0.1 * np.median(errors, axis=-1, keepdims=True) + 1e-100
    precisions = np.maximum(errors, least) ** -2.0
    mode = np.median(values, axis=-1, keepdims=True)
    for _ in range(_MODE_STEPS):
        distances = (values - mode) ** 2 * precisions / (2 * _BANDWIDTH**2)
        weights = precisions * np.exp(distances.min(axis=-1, keepdims=True) - distances)
        weights /= weights.sum(axis=-1, keepdims=True)
        mode = (weights * values).sum(axis=-1, keepdims=True)
    return mode


def surest(slopes: Array, is_used: Array) -> Array:
    """Return the parts with most information, among which the mode is sought."""
    used = np.flatnonzero(is_used)
    return used[np.argsort(-slopes[:, used].sum(axis=0))[:_PARTS_FOR_MODE]]


# A table of parts as the tests see it: comparable across rows, and not imputed.
#
# Rows can differ in their limits, their depths and which cells are missing. Where that
# goes with the tested columns, it would pass for an effect. So limits are raised to a
# common one, counts are rarefied, and such parts are dropped.

# The strictest limits, or the shallowest depths, are ignored up to this share of rows.
_STRAY = 0.05
# The level of the F test by which a part's missingness goes with the tested columns.
_CLEAR = 0.001


def at_common_limits(amounts: Amounts) -> Amounts:
    """Censor each part at its strictest limit in all rows. Counts are left alone."""
    values, limits, is_counts, *_ = amounts
    sides = amounts.sides
    if is_counts or not sides.any():
        return amounts
    quantile = partial(np.quantile, axis=0, method="nearest")
    floors = quantile(np.where(sides > 0, limits, 0), 1 - _STRAY)
    ceilings = quantile(np.where(sides < 0, limits, 1e300), _STRAY)
    below, above = values < floors, (values > ceilings) | (sides < 0)
    # A row keeps an observed part in any case.
    is_lost = ~((values > 0) & ~below & ~above).any(axis=1, keepdims=True)
    below, above = below & ~is_lost, np.where(is_lost, sides < 0, above)
    limits = np.where(below, np.maximum(floors, limits * (sides > 0)), limits)
    limits = np.where(above, np.fmin(ceilings, np.where(sides, limits, np.inf)), limits)
    values = np.where(below, 0, np.where(above, np.nan, values))
    return Amounts(values, limits, False, above if above.any() else None)


def rarefy(amounts: Amounts, logs: Array, beyond: float, count: int) -> list[Amounts]:
    """Subsample the reads `count` times, to remove these (n,) log-depths.

    There are no subsamples unless the depths span the fold `beyond`. They are always
    the same ones, so that no seed decides a finding.
    """
    logs = np.maximum(logs - np.quantile(logs, _STRAY, method="lower"), 0)
    if not amounts.is_counts or np.quantile(logs, 1 - _STRAY) < np.log(beyond):
        return []
    counts = amounts.values if amounts.read is None else amounts.values / amounts.read
    limits = amounts.limits if amounts.read is None else amounts.limits / amounts.read
    observed, rng = np.nonzero(counts > 0), np.random.default_rng(0)
    reads, chances = np.rint(counts[observed]).astype(int), np.exp(-logs)[observed[0]]

    def subsample() -> Amounts:
        kept = 0 * counts
        kept[observed] = rng.binomial(reads, chances)
        is_emptied = ~(kept > 0).any(axis=1)
        kept[is_emptied] = counts[is_emptied]
        return Amounts(kept, limits, True, amounts.above)

    return [subsample() for _ in range(count)]


def without_informative_missingness(amounts: Amounts, tested: Array) -> Amounts:
    """Drop the parts whose missingness depends on the tested columns.

    Those are (n, t), orthonormal, and sum to 0.
    """
    (n, t), missing = tested.shape, amounts.missing
    if not missing.any() or n <= t + 1:
        return amounts
    explained = ((tested.T @ missing) ** 2).sum(axis=0)
    noise = np.maximum(n * missing.var(axis=0) - explained, 1e-9) / (n - t - 1)
    kept = fdtrc(t, n - t - 1, explained / t / noise) > _CLEAR
    is_usable = kept.sum() > 1 and (amounts.values[:, kept] > 0).any(axis=1).all()
    return amounts.of_parts(kept) if is_usable else amounts


# The unconditional fit's power, and its size, which is small for the sake of its cost.
_POWER, _RANK, _PARTS_FOR_SCALES = 0.3, 3, 200
_DEEPER = 1.3  # depths that differ less are left as they are
# Their mean has a fifth of the noise that one subsample adds. Each costs a pass.
_RAREFACTIONS = 5


class RecordedTable:
    """A table with one censoring limit for each part, unless its rows are counts."""

    def __init__(self, amounts: Amounts) -> None:
        self.amounts = at_common_limits(amounts)
        self.is_observed, self.missing = self.amounts.is_ever_observed, amounts.missing

    def rarefactions(self, tested: Array, beyond: float = _DEEPER) -> list[Amounts]:
        """Remove the differences in depth that (n, t) orthonormal columns explain.

        Return several subsamples for a test to average over, or none if depths are
        alike.
        """
        deeper = tested @ (tested.T @ np.log(self.amounts.depths[:, 0]))
        return rarefy(self.amounts, deeper, beyond, _RAREFACTIONS)

    def made_comparable(self, tested: Array) -> list[Amounts]:
        """Drop the parts whose missingness depends on the columns, and rarefy."""
        amounts = without_informative_missingness(self.amounts, tested)
        own = self if amounts is self.amounts else RecordedTable(amounts)
        return own.rarefactions(tested) or [own.amounts]

    def times_detected_in(self, sides: Array) -> Array:
        """Count the cells of each part that are not below a limit, in (k, n) masks."""
        detected = (self.amounts.sides <= 0) & ~self.missing
        return detected[sides.any(axis=0)].sum(axis=0)

    def expected(self, power: float) -> Array:
        """Return (n, d) shares to a power, completed by a fit without covariates."""
        values = np.zeros(self.missing.shape)
        fit = UnconditionalFit.of(self.amounts.of_parts(self.is_observed), power, _RANK)
        values[:, self.is_observed] = fit.expected()
        return values

    @cached_property
    def _missing_amounts(self) -> Array | float:
        """What the missing cells add to their rows' totals."""
        if not self.missing.any():
            return 0.0
        shares = np.maximum(self.expected(_POWER), 0) ** (1 / _POWER)
        return self.missing * shares * self.amounts.totals

    @cached_property
    def _values(self) -> Array:
        values, limits, is_counts, *_ = self.amounts
        values = np.where(self.amounts.sides < 0, limits, np.nan_to_num(values))
        if not is_counts:
            is_below = (self.amounts.sides > 0) & self.is_observed
            values = np.where(is_below, limits / 2, values)
        return values + self._missing_amounts

    @cached_property
    def _totals(self) -> Array:
        return self._values.sum(axis=1, keepdims=True)

    @property
    def whole_shares(self) -> Array:
        """The (n, d) shares. A cell below its limit is half of that, or 0 reads."""
        return self._values / self._totals

    @cached_property
    def shares(self) -> Array:
        """Those (n, d) shares, with NaN in the missing cells."""
        return np.where(self.missing, np.nan, self.whole_shares)

    def logs_over(self, baseline: Array) -> Array:
        """Return the (n, d) log-ratios to a baseline with these (n,) log shares.

        Half a usual read is added to counts, so that all zeros are alike.
        """
        scales = np.exp(baseline)[:, None]
        half = self.amounts.is_counts * 0.5 / np.median(self.amounts.depths * scales)
        return np.log(self.whole_shares / scales + half + 1e-300)

    @cached_property
    def mean_shares(self) -> Array:
        return np.nansum(self.shares, axis=0) / self.amounts.n_measured

    @cached_property
    def counting_variance(self) -> Array | None:
        """The Poisson variance of each share, beyond what its own count implies.

        Without it, shallow rows that all lack a rare part would seem sure of its
        absence.
        """
        if not self.amounts.is_counts:
            return None
        depths = self.amounts.depths
        exposures = (depths * ~self.missing + 1e-9).sum(axis=0)
        of_reads = np.nansum(self.shares * depths, axis=0) / exposures
        usual = np.maximum(self.mean_shares, of_reads)
        return np.nan_to_num(usual - self.shares) / depths

    def typical_shares(self) -> Array:
        """Return the (n,) logs of the share of the parts that vary least."""
        observed = self.amounts.values > 0
        kept = np.zeros(len(self.is_observed), bool)
        commonest = np.argsort(-observed.sum(axis=0), kind="stable")
        kept[commonest[:_PARTS_FOR_SCALES]] = True
        kept[observed[~observed[:, kept].any(axis=1)].argmax(axis=1)] = True
        own = self.amounts.of_parts(kept & self.is_observed)
        scales = UnconditionalFit.of(own, _POWER, _RANK).log_scales()
        return np.log(own.totals / self._totals)[:, 0] - scales

    def powered(self, kept: Array, baseline: Array, power: float) -> PoweredTable:
        """Return the kept parts' powers, over a baseline with these (n,) logs."""
        logs = np.log(self.amounts.totals / self._totals)[:, 0] - baseline
        cells = PoweredTable.of(self.amounts.of_parts(kept), power, self.amounts.totals)
        return cells.times(logs[:, None])

    def for_pictures(self, power: float) -> Array:
        """Return `expected` at a common depth, so that depth is not drawn."""
        depths = np.log(self.amounts.depths[:, 0])
        (rarefied,) = rarefy(self.amounts, depths, _DEEPER, 1) or [self.amounts]
        return RecordedTable(rarefied).expected(power)
