"""Average changes of a prediction, with their intervals."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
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
from ._changes import Changes

# An expected share this far below the part's mean is an absence, which has no ratio.
_ABSENT = 1e-4
_MOST_PIVOTS = 4096  # that are resampled at once


class Intervals(NamedTuple):
    """Each is (changes, outputs)."""

    estimate: Array
    low: Array
    high: Array
    n_failed: int = 0


def by_refitting(
    study: Study,
    changes: list[Changes],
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

    def pairs(fits: Fits) -> Iterator[tuple[Array, Array]]:
        for change in changes:
            before = predict(fits, change.before)
            yield from ((before, predict(fits, W)) for W in change.after.values())

    # An angle's change near half a turn must fall on one side in every row and refit.
    centres = [units.centre((after - before)[0]) for before, after in pairs(study.fit)]

    def batch_averages(fits: Fits) -> Iterator[Array]:
        for (before, after), centre in zip(pairs(fits), centres, strict=True):
            if ratio:
                yield after.mean(axis=1) / before.mean(axis=1)
            else:
                yield units.near(after - before, centre).mean(axis=1)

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
    changes: list[Changes],
    ratio: bool,
    level: float,
    runner: Runner,
    carriers: list[CR2 | None],
) -> Intervals:
    """Return symmetric bootstrap-t intervals of expected shares, with no refit.

    The error of a change is that of the calibration, which is a sum over the groups.
    """
    settings = [
        W for change in changes for W in (change.before, *change.after.values())
    ]
    found, owns = study.mean_shares_at(settings), iter(carriers)
    means, sums = [], []
    for change in changes:
        first, first_errors = next(found)
        for second, second_errors in islice(found, len(change.after)):
            units = (first, second) if ratio else (1, 1)
            rows, own = second_errors / units[1] - first_errors / units[0], next(owns)
            means.append([first, second])
            sums.append(
                group_sums(rows, study.groups) * (own.scales[:, None] if own else 1)
            )
    before, after = np.swapaxes(means, 0, 1)
    errors = np.hstack([x - x.mean(axis=0) for x in sums])
    runs = np.array_split(errors, -(-errors.shape[1] // _MOST_PIVOTS), axis=1)
    critical = np.hstack([_critical(x, level, runner) for x in runs]).reshape(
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
        study.observed.mean(axis=0), 1e-9 * (study.observed.max(axis=0) == 0)
    )
    factor = np.exp(
        np.where((after > floor) & (before > floor), np.minimum(margin, 50), np.nan)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = (after * (after > floor)) / (before * (before > floor))
    return Intervals(estimate, estimate / factor, estimate * factor)


def _critical(errors: Array, level: float, runner: Runner) -> Array:
    pivots, _ = runner.run(partial(_pivots, errors, errors**2), 64)
    return np.quantile(pivots, level, axis=0, method="weibull")


def _pivots(errors: Array, squares: Array, streams: Streams) -> Array:
    """Return |t| for resamples of the groups' (G, m) errors."""
    counts = resampled_counts(len(errors), streams)
    shifts = counts @ errors
    variances = counts @ squares - shifts**2 / len(errors)
    return np.abs(shifts) / np.sqrt(np.maximum(variances, 1e-300))
