"""Average changes of a prediction, with their intervals."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._designs.least_squares import CR2
from .._distribution.frame import unit_columns
from .._input.groups import group_sums
from .._resampling.runner import Runner
from .._resampling.tasks import case_task, resampled_counts
from .._solvers.procedure import Fits
from .._study.study import Study
from .._study.table_study import PartsStudy
from .._support.memory import batch_size
from .._support.typing import Array, Streams
from ._changes import Change

# An expected share this far below the part's mean is an absence, which has no ratio.
_ABSENT = 1e-4


class Intervals(NamedTuple):
    """Each is (changes, outputs)."""

    estimate: Array
    low: Array
    high: Array
    n_failed: int = 0


def by_refitting(
    study: Study,
    changes: list[Change],
    ratio: bool,
    level: float,
    runner: Runner,
    least_weight: float,
) -> Intervals:
    """Return percentile intervals from refits to resampled groups."""
    procedure, units = study.procedure, study.response
    size = 4 * batch_size(study.Y.size)

    def predict(fits: Fits, W: Array) -> Array:
        return units.of(unit_columns(procedure.means(fits, W)).swapaxes(1, 2))

    # An angle's change near half a turn must fall on one side in every row and refit.
    centres = {
        x.label: units.centre(
            (predict(study.fit, x.after) - predict(study.fit, x.before))[0]
        )
        for x in changes
    }

    def average(change: Change, before: Array, after: Array) -> Array:
        if ratio:
            return after.mean(axis=1) / before.mean(axis=1)
        return units.near(after - before, centres[change.label]).mean(axis=1)

    def batch_averages(fits: Fits) -> Iterator[Array]:
        # The levels of a factor share their reference.
        for _, run in groupby(changes, key=lambda change: id(change.before)):
            alike = list(run)
            before = predict(fits, alike[0].before)
            yield from (average(x, before, predict(fits, x.after)) for x in alike)

    def averages(fits: Fits) -> Array:
        batches = (fits[i : i + size] for i in range(0, len(fits), size))
        return np.vstack([np.stack([*batch_averages(x)], axis=1) for x in batches])

    task = partial(
        case_task, procedure, study.Y, study.groups, least_weight=least_weight
    )
    fits, n_failed = runner.run(task, procedure.batch_size, cases=True)
    ends = np.quantile(
        averages(fits), [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull"
    )
    return Intervals(averages(study.fit)[0], ends[0], ends[1], n_failed)


def by_calibration(
    study: PartsStudy,
    changes: list[Change],
    ratio: bool,
    level: float,
    runner: Runner,
    carriers: list[CR2 | None],
) -> Intervals:
    """Return symmetric bootstrap-t intervals of expected shares, with no refit.

    The error of a change is that of the calibration, which is a sum over the groups.
    """
    calibration, fitted, known = study.calibration, study.predict(study.W), {}
    for W in (x for change in changes for x in (change.before, change.after)):
        if id(W) not in known:  # the levels of a factor share their reference
            shares = fitted if W is study.W else study.predict(W)
            known[id(W)] = shares.mean(axis=0), calibration.gradient(W, shares)
    before, after = (
        np.array([known[id(getattr(x, side))][0] for x in changes])
        for side in ("before", "after")
    )
    units = (1 / before, 1 / after) if ratio else np.ones((2, *before.shape))
    gradients = [
        known[id(x.after)][1] * units[1][k] - known[id(x.before)][1] * units[0][k]
        for k, x in enumerate(changes)
    ]
    sums = [
        group_sums(rows, study.groups) * (own.scales[:, None] if own else 1)
        for rows, own in zip(
            calibration.influences(fitted, gradients), carriers, strict=True
        )
    ]
    errors = np.hstack([x - x.mean(axis=0) for x in sums])
    pivots, _ = runner.run(partial(_pivots, errors, errors**2), 64)
    critical = np.quantile(pivots, level, axis=0, method="weibull").reshape(
        before.shape
    )
    dfs = np.array([[own.df if own and own.df else np.nan] for own in carriers])
    margin = np.maximum(critical, stdtrit(dfs, 0.5 + level / 2))
    margin *= np.linalg.norm(errors, axis=0).reshape(before.shape)
    if not ratio:
        return Intervals(
            after - before, after - before - margin, after - before + margin
        )
    floor = _ABSENT * np.maximum(
        fitted.mean(axis=0), 1e-9 * (study.observed.max(axis=0) == 0)
    )
    factor = np.exp(
        np.where((after > floor) & (before > floor), np.minimum(margin, 50), np.nan)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = (after * (after > floor)) / (before * (before > floor))
    return Intervals(estimate, estimate / factor, estimate * factor)


def _pivots(errors: Array, squares: Array, streams: Streams) -> Array:
    """Return |t| for resamples of the groups' (G, m) errors."""
    counts = resampled_counts(len(errors), streams)
    shifts = counts @ errors
    variances = counts @ squares - shifts**2 / len(errors)
    return np.abs(shifts) / np.sqrt(np.maximum(variances, 1e-300))
