"""The rows' scores under a null hypothesis, which the test of a term resamples.

A row's score is the derivative of its log-density by its own mean direction, under the
fit without the tested columns. A censored cell enters by its hazard, so none is filled.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._design.clusters import Hypothesis
from .._design.contrasts import null_directions, residuals
from .._resampling.columns import needs_whitening
from .._resampling.runner import Runner
from .._rows import Rows
from .._solvers.regression.design import Specification
from .._solvers.regression.influence import EffectScores
from .._study.study import Study
from .._utils.arrays import Array
from .._utils.linalg import dot, partly_whitened, unit_columns
from .._utils.parallel import one_thread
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
    return study.observed * (2 * np.pi / study.response.period)


class NullFit:
    """The fit without the tested columns."""

    def __init__(
        self, study: Study, null: Specification, hypothesis: Hypothesis, runner: Runner
    ) -> None:
        model, self._tables = study.comparable(hypothesis.tested)
        self.is_rarefied, weights = len(self._tables) > 1, None
        # Without the random intercept's weights, large groups would set the fit. Their
        # scores would then cancel each other, and flips would take that for an effect.
        if not hypothesis.clusters.are_rows:
            errors = residuals(hypothesis.null, study.points)
            weights = hypothesis.clusters.row_weights(errors)
        rows = replace(self._tables[0], weights=weights)
        self.d = rows.tables[0].is_ever_observed.sum() if rows.tables else rows.d
        rough = model.restricted(null).roughly()
        self.model: Any = rough.refit_to_data(rows, runner.own_stream())

    def scores(self, whitened: bool, with_shape: bool = False) -> EffectScores:
        """Return the rows' scores, averaged over any rarefactions."""
        with one_thread():
            each = [self.model.scores(x, whitened, with_shape) for x in self._tables]
        return EffectScores(*(np.mean(x, axis=0) for x in zip(*each, strict=True)))


def direction_scores(fit: NullFit, rows: Rows, hypothesis: Hypothesis) -> Scores:
    """Return the null model's own, each over the rate at which it changes.

    That rate is lower among scattered rows, so the error of the null's mean would
    otherwise pass for a shift wherever spreads differ.
    """
    Y, means = rows.Y, unit_columns(fit.model.means(rows.W)[0])
    cosines = dot(Y, means)
    tangent = Y - cosines * means
    sines = np.maximum(np.linalg.norm(tangent, axis=0), 1e-12)
    further = unit_columns(Y + _NUDGE * (cosines * tangent / sines - sines * means))
    scores = fit.scores(True).direction
    with one_thread():
        nudged = fit.model.scores(Rows(further, W=rows.W), True, False).direction
    sizes, others = np.linalg.norm(scores, axis=1), len(Y) - 2
    along = (np.linalg.norm(nudged, axis=1) - sizes) / _NUDGE
    slopes = fitted_slopes(along + others * sizes * cosines / sines, hypothesis.design)
    # A null model that fits badly may lie any way round. Least squares does not.
    plain = tangent_scores(Y, hypothesis).blocks[0]
    return Scores([scores / slopes[:, None], plain], [True, True])


def composition_scores(fit: NullFit, hypothesis: Hypothesis) -> Scores:
    """Return the null model's own, and its residuals, which see the common parts."""
    whitened = needs_whitening(fit.d - 1, hypothesis.null)
    scores = fit.scores(whitened)
    blocks = [scores.direction, scores.residual]
    return Scores(blocks, [whitened, True], fit.is_rarefied)
