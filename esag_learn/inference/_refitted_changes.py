"""A sphere model's average changes, with intervals from refits."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby

import numpy as np

from .._models.base import TRACE_WEIGHT, Model
from .._resampling.replicates import case_task, fits_alone
from .._resampling.runner import Runner
from .._study.study import Study
from .._utils.arrays import batch_size
from .._utils.linalg import unit_columns
from .._utils.typing import Array
from ._changes import Change
from ._contrasts import Contrasts, EstimatedChange
from ._flip_test import SIDE_FLIPS
from ._part_tests import permutation_pvalues


def by_refitting(
    contrasts: Contrasts, ratio: bool, level: float, runner: Runner
) -> tuple[list[EstimatedChange], int]:
    """Also return the number of resamples that could not be fitted."""
    study, side = contrasts.study, runner.with_at_least(SIDE_FLIPS)
    *ends, n_failed = _percentiles(study, contrasts.changes, ratio, level, runner)
    estimated = []
    for contrast, estimate, low, high in zip(contrasts.contrasts, *ends, strict=True):
        if contrast is None:
            estimated.append(EstimatedChange(estimate))
        elif not study.linear.cr2(contrast.weights, study.groups).df:
            estimated.append(EstimatedChange(estimate, is_alone=True))
        else:
            pvalues = permutation_pvalues(contrast, study.observed, side)
            estimated.append(EstimatedChange(estimate, low, high, pvalues))
    return estimated, n_failed


def _percentiles(
    study: Study, changes: list[Change], ratio: bool, level: float, runner: Runner
) -> tuple[Array, Array, Array, int]:
    """Return (changes, outputs) estimates and ends, from resampled groups."""
    fit, units = study.model, study.response
    size = 4 * batch_size(study.Y.size)

    def predict(fits: Model, W: Array) -> Array:
        return units.of(unit_columns(fits.means(W)).swapaxes(1, 2))

    def pairs(fits: Model) -> Iterator[tuple[Array, Array]]:
        # A factor's changes share their reference.
        for _, run in groupby(changes, key=lambda change: id(change.before)):
            sharing = list(run)
            before = predict(fits, sharing[0].before)
            yield from ((before, predict(fits, x.after)) for x in sharing)

    # An angle's change near half a turn must fall on one side in every row and refit.
    centres = [
        units.centre((after - before)[0]) for before, after in pairs(study.model)
    ]

    def batch_averages(fits: Model) -> Iterator[Array]:
        for (before, after), centre in zip(pairs(fits), centres, strict=True):
            if ratio:
                yield after.mean(axis=1) / before.mean(axis=1)
            else:
                yield units.near(after - before, centre).mean(axis=1)

    def averages(fits: Model) -> Array:
        batches = (fits[i : i + size] for i in range(0, len(fits), size))
        return np.vstack([np.stack([*batch_averages(x)], axis=1) for x in batches])

    # A group with a level of its own must stay in the design when it is not drawn.
    least = TRACE_WEIGHT * study.has_group_terms
    task = partial(case_task, fit, study.rows, fits_alone, least_weight=least)
    fits, n_failed = runner.run(task, fit.batch_size(study.rows), cases=True)
    draws = averages(fits)
    ends = np.quantile(
        draws, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull"
    )
    return averages(study.model)[0], ends[0], ends[1], n_failed
