"""A table of parts as the tests see it: comparable across rows, and not imputed.

Rows can differ in their limits, their depths and which cells are missing. Where that
goes with the tested columns, it would pass for an effect. So limits are raised to a
common one, counts are rarefied, and such parts are dropped.
"""

from functools import cached_property, partial

import numpy as np
from scipy.special import fdtrc

from ..._utils.arrays import Array
from ..low_rank.likelihood import PoweredTable
from ..low_rank.solver import UnconditionalFit
from .amounts import Amounts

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
