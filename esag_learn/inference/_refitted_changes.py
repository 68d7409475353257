"""Average changes of a predicted direction, with intervals from refits."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._designs.hypotheses import Contrast
from .._distribution.frame import unit_columns
from .._resampling.runner import Runner
from .._resampling.tasks import case_task
from .._solvers.procedure import TRACE_WEIGHT, Fits
from .._study.study import Study
from .._support.memory import batch_size
from .._support.typing import Array
from ._changes import Change
from ._findings import Finding, Questions
from ._flip_test import SIDE_FLIPS
from ._part_tests import part_test, shuffled_pvalues
from ._turns import turn_inside


def by_refitting(
    questions: Questions, ratio: bool, level: float, runner: Runner
) -> tuple[list[Finding], int]:
    """Also return the number of resamples that could not be fitted."""
    study, changes, contrasts = questions
    side = runner.with_at_least(SIDE_FLIPS)
    if all(x and x.is_inside for x in contrasts):
        return questions.each(lambda _, x: turn_inside(study, x, level, side)), 0
    *ends, n_failed = _percentiles(study, changes, ratio, level, runner)
    findings = [
        _tested(study, Finding(*own), contrast, level, side)
        for contrast, *own in zip(contrasts, *ends, strict=True)
    ]
    return findings, n_failed


def _tested(
    study: Study,
    found: Finding,
    contrast: Contrast | None,
    level: float,
    runner: Runner,
) -> Finding:
    estimate = found.estimate
    if contrast and contrast.is_inside:
        return turn_inside(study, contrast, level, runner)
    if contrast is None or not contrast.cr2.df:
        is_lost = contrast is None and study.is_table
        return Finding(np.where(is_lost, np.nan, estimate))
    if not study.is_table:
        return found._replace(pvalue=shuffled_pvalues(contrast, study.observed, runner))
    every = np.ones(len(estimate), bool)
    test = part_test(contrast, study.observed, every, level, runner).about(estimate)
    return Finding(estimate, *test.agreeing(*found[:3]), test.pvalue, test.least_pvalue)


def _percentiles(
    study: Study, changes: list[Change], ratio: bool, level: float, runner: Runner
) -> tuple[Array, Array, Array, int]:
    """Return (changes, outputs) estimates and ends, from resampled groups."""
    procedure, units = study.procedure, study.response
    size = 4 * batch_size(study.Y.size)

    def predict(fits: Fits, W: Array) -> Array:
        return units.of(unit_columns(procedure.means(fits, W)).swapaxes(1, 2))

    def pairs(fits: Fits) -> Iterator[tuple[Array, Array]]:
        for change in changes:
            yield predict(fits, change.before), predict(fits, change.after)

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

    # A group with a level of its own must stay in the design when it is not drawn.
    least = TRACE_WEIGHT * study.has_group_terms
    task = partial(case_task, procedure, study.Y, study.groups, least_weight=least)
    fits, n_failed = runner.run(task, procedure.batch_size, cases=True)
    ends = np.quantile(
        averages(fits), [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull"
    )
    return averages(study.fit)[0], ends[0], ends[1], n_failed
