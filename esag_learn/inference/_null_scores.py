"""The rows' scores under a null hypothesis, which the test of a term resamples.

A row's score is the derivative of its log-density by its own mean direction, under the
fit without the tested columns. A censored cell enters by its hazard, so none is filled.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.clusters import Hypothesis
from .._design.contrasts import null_directions, residuals
from .._resampling.flips import needs_whitening
from .._resampling.runner import Runner
from .._rows import Rows
from .._solvers.regression.design import Specification
from .._study.parts import Parts
from .._study.study import Study
from .._utils.linalg import dot, partly_whitened, unit_columns
from .._utils.parallel import one_thread
from .._utils.typing import Array
from ._headings import fit_turns, rough_turns, with_headings

_LEAST_SLOPE = 0.2  # beside the largest
_NUDGE = 1e-5  # in radians


class Scores(NamedTuple):
    """Blocks of (n, m) scores. Those that are not whitened are made orthonormal."""

    blocks: list[Array]
    are_whitened: list[bool]
    is_rarefied: bool = False


def fitted_slopes(slopes: Array, design: Array) -> Array:
    """Smooth the (n,) rates at which scores change with the mean, by a design."""
    fitted = slopes @ design.T @ design
    return np.maximum(fitted, _LEAST_SLOPE * np.abs(fitted).max() + 1e-300)


def tangent_scores(Y: Array, hypothesis: Hypothesis) -> Scores:
    """Return the von Mises–Fisher law's, which need only least squares."""
    means = null_directions(hypothesis.null, Y)
    cosines = dot(Y, means)
    # Scattered rows pull less on the mean. Over their mean cosine, all pull alike.
    tangent = ((Y - cosines * means) / fitted_slopes(cosines, hypothesis.design)).T
    return Scores([tangent, partly_whitened(tangent)], [True, True])


def heading_scores(study: Study, hypothesis: Hypothesis) -> Scores:
    """Return the sines of the angles from each group's heading and the null's turns."""
    angles, clusters = in_radians(study), with_headings(study.clusters)
    start = rough_turns(angles, study.W[:, study.specification.mu_columns], clusters)
    errors = fit_turns(angles, start, clusters.span_of(hypothesis.null), clusters)[1]
    return Scores([partly_whitened(np.sin(errors))], [True])


def in_radians(study: Study) -> Array:
    return study.observed * (2 * np.pi / study.response.period)  # type: ignore[attr-defined]


def _weights(study: Study, hypothesis: Hypothesis) -> Array | None:
    """Weight the null fit by the random intercept, or large groups would set it.

    Their scores would then cancel each other, and flips would take that for an effect.
    """
    if hypothesis.clusters.are_rows:
        return None
    return hypothesis.clusters.row_weights(residuals(hypothesis.null, study.points))


def angle_scores(
    study: Study, null: Specification, hypothesis: Hypothesis, runner: Runner
) -> Scores:
    """Return the null model's own, each over the rate at which it changes.

    That rate is lower among scattered rows, so the error of the null's mean would
    otherwise pass for a shift wherever spreads differ.
    """
    Y, weighted = study.Y, replace(study.rows, weights=_weights(study, hypothesis))
    fit = study.model.restricted(null).refit_to_data(weighted, runner.own_stream())
    means = unit_columns(fit.means(study.W)[0])
    cosines = dot(Y, means)
    tangent = Y - cosines * means
    sines = np.maximum(np.linalg.norm(tangent, axis=0), 1e-12)
    further = unit_columns(Y + _NUDGE * (cosines * tangent / sines - sines * means))
    with one_thread():
        scores, nudged = (
            fit.scores(Rows(x, W=study.W), True, False) for x in (Y, further)
        )
    sizes, others = np.linalg.norm(scores.direction, axis=1), len(Y) - 2
    along = (np.linalg.norm(nudged.direction, axis=1) - sizes) / _NUDGE
    slopes = fitted_slopes(along + others * sizes * cosines / sines, hypothesis.design)
    # A null model that fits badly may lie any way round. Least squares does not.
    plain = tangent_scores(Y, hypothesis).blocks[0]
    return Scores([scores.direction / slopes[:, None], plain], [True, True])


def composition_scores(
    study: Study,
    parts: Parts,
    null: Specification,
    hypothesis: Hypothesis,
    runner: Runner,
) -> Scores:
    """Return the null model's own, and its residuals, which see the common parts.

    The law has no counting noise. So counts are rarefied as far as their depth goes
    with the tested columns, and the scores are averaged over several subsamples.
    """
    first, *others = parts.table.made_comparable(hypothesis.tested)
    is_same = np.array_equal(first.values, parts.amounts.values, equal_nan=True)
    model, rows = study.model, study.rows
    if not is_same:
        model = parts.record.factor_model(*first.values.shape)
        rows = Rows(first.values.T, W=study.W, tables=[first], power=model.power)
    weighted = replace(rows, weights=_weights(study, hypothesis))
    whitened = needs_whitening(int(first.is_ever_observed.sum()) - 1, hypothesis.null)
    with one_thread():
        fit = model.restricted(null).roughly().refit(weighted, runner.own_stream())
        tables = [rows, *(replace(rows, tables=[x]) for x in others)]
        each = [fit.scores(x, whitened, False) for x in tables]
    direction = np.mean([x.direction for x in each], axis=0)
    residual = np.mean([x.residual for x in each], axis=0)
    return Scores([direction, residual], [whitened, True], bool(others))
