"""A test of each output alone, and intervals that say the same as it does."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from .._design.contrasts import Contrast, residuals
from .._resampling.permutations import PermutationTestOfParts
from .._resampling.runner import Runner, is_as_extreme
from .._utils.arrays import batch_size
from .._utils.typing import Array, Streams

# Where fewer of an output's own permutations are as extreme, all the outputs' are
# pooled.
_FEW_EXTREME = 2
# With fewer degrees of freedom, permutations are too liberal if spreads differ.
_FEW_DF = 25
WIDEST = 50  # margin of a log
# For a sphere model, so many permutations for each output let one alone reach q = 0.05.
# But past a thousand outputs, permutations × outputs stays at the second.
_SHUFFLES_PER_OUTPUT, _MOST_SHUFFLED = 20, 20_000_000


class PartTest(NamedTuple):
    t: Array  # (outputs,) the slope over its CR2 error; NaN if it is not tested
    pvalue: Array
    critical: Array  # the |t| at which the level is reached
    error: Array  # of the contrast
    level: float
    least_pvalue: float  # that the design can give

    def agreeing(self, estimate: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Let the test decide on which side of 0 an interval's nearer end lies.

        The two differ only as far as the estimate is not the tested slope.
        """
        is_up, size = estimate >= 0, np.abs(estimate)
        near = np.where(is_up, low, -high)
        strength = np.abs(self.t) / self.critical
        is_found = self.pvalue <= 1 - self.level
        with np.errstate(invalid="ignore"):
            within = size * (1 - 1 / np.maximum(strength, 1.001))
            outside = (near - size) * np.maximum(1 - strength, 0.001)
        near = np.where(is_found & (near <= 0), within, near)
        near = np.where(~is_found & (near > 0), outside, near)
        return np.where(is_up, near, low), np.where(is_up, high, -near)

    def about(self, estimate: Array) -> "PartTest":
        """A slope of the other sign is no evidence for an estimate."""
        return self._replace(pvalue=np.where(estimate * self.t < 0, 1.0, self.pvalue))


def part_test(
    contrast: Contrast,
    values: Array,
    is_tested: Array,
    level: float,
    runner: Runner,
    unseen: Array | None = None,
    by_logs: Array | None = None,
) -> PartTest:
    """Shuffle a studentised slope. With few rows, Student's t must agree.

    `values` are (n, outputs), with NaN where nothing was measured. The last two are as
    in `PermutationTestOfParts`.
    """
    hypothesis, x, df = contrast.hypothesis, contrast.unit, contrast.cr2.df
    errors = residuals(hypothesis.null, hypothesis.centred(values[:, is_tested]))
    # What the null design fits to rounding has no slope.
    errors *= (errors**2).sum(axis=0) > 1e-24 * np.nansum(values[:, is_tested] ** 2, 0)
    # The column itself, as one more output, shows how low a p-value can go.
    errors = np.column_stack([errors, x])
    unseen, by_logs = (
        None if own is None else np.column_stack([own[:, is_tested], 0 * x])
        for own in (unseen, by_logs)
    )
    shuffles = PermutationTestOfParts(
        hypothesis, errors, unseen, hypothesis.spare, by_logs
    )
    (slopes,), (plain,) = shuffles.moments([])
    corrected = contrast.variance(x[:, None] * (errors - np.outer(x, x @ errors)))
    plain = np.maximum(plain, 1e-12 * slopes**2 + 1e-300)
    error = np.sqrt(np.maximum(corrected, plain))
    t = slopes / error

    null, _ = runner.run(partial(_compact, shuffles), _batch_size(errors))
    least = float(np.mean(null[:, -1] > 1e6))
    pvalue, critical = _against_shuffles((slopes**2 / plain)[:-1], null[:, :-1], level)
    t, critical = t[:-1], critical * (np.sqrt(plain) / error)[:-1]
    if df < _FEW_DF and not hypothesis.is_paired:
        pvalue = np.maximum(pvalue, 2 * stdtr(df, -np.abs(t)))
        critical = np.maximum(critical, stdtrit(df, 0.5 + level / 2))
    found = np.full((4, len(is_tested)), np.nan)
    error = error[:-1] * np.linalg.norm(contrast.weights)
    found[:, is_tested] = t, pvalue, critical, error
    return PartTest(found[0], found[1], found[2], found[3], level, least)


def _compact(shuffles: PermutationTestOfParts, streams: Streams) -> Array:
    return shuffles.statistics(streams).astype(np.float32)


def _against_shuffles(
    observed: Array, null: Array, level: float
) -> tuple[Array, Array]:
    """Return the p-values of squared statistics, and the critical roots."""
    bars = (np.minimum(observed, 1e8) * (1 - 1e-5)).astype(np.float32)
    counts = np.count_nonzero(null >= bars, axis=0)
    pvalues, is_far = counts / len(null), counts < _FEW_EXTREME
    if is_far.any():
        tail = np.sort(null[null >= bars[is_far].min()])
        pooled = (1 + len(tail) - np.searchsorted(tail, bars[is_far])) / (1 + null.size)
        pvalues[is_far] = np.maximum(pvalues[is_far], pooled)
    k = len(null) - 1 - int((1 - level) * len(null))
    ends = np.partition(np.ascontiguousarray(null.T), k, axis=1)[:, k]
    return pvalues, np.sqrt(ends.astype(float))


def permutation_pvalues(contrast: Contrast, values: Array, runner: Runner) -> Array:
    """Return the p-values of permutations alone, which the sphere models report."""
    hypothesis, d = contrast.hypothesis, values.shape[1]
    shuffles = PermutationTestOfParts(hypothesis, residuals(hypothesis.null, values))
    runner = runner.with_at_least(min(_SHUFFLES_PER_OUTPUT * d, _MOST_SHUFFLED // d))
    task = partial(_as_extreme, shuffles, shuffles.statistics([])[0])
    extreme, _ = runner.run(task, _batch_size(values))
    return (1 + extreme.sum(axis=0)) / (1 + len(extreme))


def _as_extreme(
    shuffles: PermutationTestOfParts, observed: Array, streams: Streams
) -> Array:
    return is_as_extreme(observed, shuffles.statistics(streams))


def _batch_size(values: Array) -> int:
    return min(2 * batch_size(max(values.shape)), 256)
