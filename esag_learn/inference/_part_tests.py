"""A test of each output alone, and the interval that inverts it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from .._design.clusters import ROTATIONS
from .._design.contrasts import GeneralisedContrast, residuals
from .._resampling.columns import StudentisedSlopes, resample
from .._resampling.runner import Runner
from .._utils.arrays import Array

# Where fewer of an output's own permutations are as extreme, all the outputs' are
# pooled.
_FEW_EXTREME = 2
# With fewer degrees of freedom, permutations are too liberal if spreads differ.
_FEW_DF = 25
WIDEST = 50  # margin of a log


class PartTest(NamedTuple):
    t: Any = np.nan  # (outputs,) the slope over its error; NaN if it is not tested
    pvalue: Any = np.nan
    critical: Any = np.nan  # the |t| at which the level is reached
    error: Any = np.nan  # of the slope
    least_pvalue: float = np.nan  # that the design can give
    scheme: str = ""

    def about(self, estimate: Array) -> "PartTest":
        """A slope of the other sign is no evidence for an estimate."""
        is_other = (estimate * self.t < 0) | ((estimate == 0) & np.isfinite(self.t))
        t, pvalue = (
            np.where(is_other, 0.0, self.t),
            np.where(is_other, 1.0, self.pvalue),
        )
        return self._replace(t=t, pvalue=pvalue)

    def confirmed_by(self, t: Array, df: float, level: float) -> "PartTest":
        """Require Student's test of another statistic to reject too, on this side."""
        size = np.maximum(t * np.sign(self.t), 0)
        bound = size * self.critical / stdtrit(df, 0.5 + level / 2)
        pvalue = np.maximum(self.pvalue, 2 * stdtr(df, -size))
        return self._replace(t=np.clip(self.t, -bound, bound), pvalue=pvalue)

    def interval(
        self, estimate: Array, error: Array, beyond: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return the values of the contrast at which |t| is at most the critical one.

        t is 0 at the estimate, and leaves it at the rate 1/error. At "no change" it has
        the tested value. Between the two it is interpolated by a rational function, and
        beyond them it is linear. If t is the estimate over its error, this is the usual
        estimate ± critical × error. Resamples say nothing of the side away from "no
        change", so there the critical value is at least `beyond`.
        """
        size, t, c = np.abs(estimate), np.abs(self.t), self.critical
        with np.errstate(divide="ignore", invalid="ignore"):
            between = c * error * size / (size * (1 - c / t) + c * error)
            near = np.where(c < t, np.nan_to_num(between), size + (c - t) * error)
            far = np.maximum(c, beyond) * error
            down, up = np.where(estimate >= 0, [near, far], [far, near])
            return estimate - down, estimate + up


def part_test(
    contrast: GeneralisedContrast,
    versions: list[Array],
    is_tested: Array,
    level: float,
    runner: Runner,
    unseen: Array | None = None,
    by_logs: Array | None = None,
    has_floor: bool = True,
    inflation: Array | None = None,
) -> PartTest:
    """Resample a studentised slope. With few rows, Student's t must agree.

    `versions` hold (n, outputs) values, with NaN where nothing was measured: one, or
    one for each rarefaction. Their slopes and variances are averaged. Only the first is
    resampled, since rows that were averaged would differ in spread with their depth.
    The next three are as in `StudentisedSlopes`. `inflation` multiplies the variances.
    """
    hypothesis, x = contrast.hypothesis, contrast.hypothesis.tested[:, 0]
    # Single parts are too skewed for flips, so these are taken only where they must be.
    scheme, scale = hypothesis.scheme(fewest=np.inf), np.linalg.norm(contrast.weights)
    unseen, by_logs = (
        None if own is None else np.column_stack([own[:, is_tested], 0 * x])
        for own in (unseen, by_logs)
    )

    def statistic_of(values: Array) -> StudentisedSlopes:
        errors = residuals(hypothesis.null, hypothesis.clusters.decorrelated(values))
        # What the null design fits to rounding has no slope.
        errors *= (errors**2).sum(axis=0) > 1e-24 * np.nansum(values**2, axis=0)
        # The column itself, as one more output, shows how low a p-value can go.
        errors = np.column_stack([errors, x])
        return StudentisedSlopes(hypothesis, errors, unseen, has_floor, by_logs)

    def moments(own: StudentisedSlopes) -> Array:
        (slopes,), (plain,) = own.moments(x[None, None])
        corrected = contrast.variance(own.errors - np.outer(x, x @ own.errors))
        return np.array([slopes, plain, corrected / scale**2])

    statistics = [statistic_of(values[:, is_tested]) for values in versions]
    slopes, plain, corrected = np.mean([*map(moments, statistics)], axis=0)
    if inflation is not None:
        plain, corrected = np.append(inflation[is_tested], 1) * [plain, corrected]
    plain = np.maximum(plain, 1e-12 * slopes**2 + 1e-300)
    error, first = np.sqrt(np.maximum(corrected, plain)), statistics[0]
    null = resample(hypothesis, scheme, first, runner, max(first.errors.shape))[1]
    least = float(np.mean(null[:, -1] > 1e6))
    pvalue, critical = _against_resamples((slopes**2 / plain)[:-1], null[:, :-1], level)
    t, critical = (slopes / error)[:-1], critical * (np.sqrt(plain) / error)[:-1]
    if contrast.df < _FEW_DF and scheme != ROTATIONS:
        pvalue = np.maximum(pvalue, 2 * stdtr(contrast.df, -np.abs(t)))
        critical = np.maximum(critical, stdtrit(contrast.df, 0.5 + level / 2))
    found = np.full((4, len(is_tested)), np.nan)
    found[:, is_tested] = t, pvalue, critical, error[:-1] * scale
    return PartTest(found[0], found[1], found[2], found[3], least, scheme)


def _against_resamples(
    observed: Array, null: Array, level: float
) -> tuple[Array, Array]:
    """Return the p-values of squared statistics, and the critical roots."""
    B, bars = len(null), (np.minimum(observed, 1e8) * (1 - 1e-5)).astype(np.float32)
    counts = np.count_nonzero(null >= bars, axis=0)
    pvalues, is_far = (1 + counts) / (1 + B), counts < _FEW_EXTREME
    if is_far.any():
        tail = np.sort(null[null >= bars[is_far].min()])
        pooled = (1 + len(tail) - np.searchsorted(tail, bars[is_far])) / (1 + null.size)
        pvalues[is_far] = np.maximum(counts[is_far] / (1 + B), pooled)
    # The level is reached by passing all but this many of an output's own resamples.
    beyond = int((np.arange(2, B + 1) / (1 + B) <= 1 - level).sum())
    ends = np.partition(np.ascontiguousarray(null.T), B - 1 - beyond, axis=1)
    return pvalues, np.sqrt(ends[:, B - 1 - beyond].astype(float) / (1 - 1e-5))
