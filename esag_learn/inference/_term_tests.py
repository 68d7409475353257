"""The score test of whether some columns move the rows' mean direction.

It resamples the tested columns against the null model's scores. This is Goeman's global
test, with the sign flips of Hemerik, Goeman and Finos (2020).
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._design.clusters import FLIPS, Hypothesis
from .._design.contrasts import LeastSquares, residuals
from .._resampling.flips import Effect, at_most_n_columns
from .._resampling.permutations import shift_statistics
from .._resampling.runner import Runner, bootstrap_pvalue, is_as_extreme
from .._solvers.regression.design import Specification
from .._study.study import Study
from .._utils.arrays import batch_size
from .._utils.linalg import orthogonal_directions
from .._utils.parallel import one_thread
from .._utils.typing import Array
from ._antipode_test import ANTIPODE_FACTOR, antipode_pvalue
from ._flip_test import (
    SIDE_FLIPS,
    Restriction,
    flip_effects,
    restricted_effects,
    warn_if_too_few_groups,
)
from ._headings import has_headings, with_headings
from ._null_scores import (
    Scores,
    angle_scores,
    composition_scores,
    heading_scores,
    tangent_scores,
)

# With fewer effective clusters for each column, flips have too few patterns.
_FEW_FOR_SHIFT = 7
_LEAST_VARIANCE = 0.04  # beside the largest


class Shift(NamedTuple):
    """A test's result, and how it was made."""

    statistic: float = np.nan
    pvalue: float = np.nan
    least_pvalue: float = np.nan  # that the design can give
    scheme: str = FLIPS
    effective_clusters: float = np.inf
    is_rarefied: bool = False
    has_headings: bool = False


def hypothesis_of(study: Study, full: Specification, dropped: Array) -> Hypothesis:
    after, before = (
        LeastSquares(study.W, x.mu_columns, x.intercept).basis
        for x in (full, full.without(dropped, True, True))
    )
    return Hypothesis(before, orthogonal_directions(after.T, before), study.clusters)


def term_test(
    study: Study, full: Specification, dropped: Array, what: str, runner: Runner
) -> "TermTest":
    """Return the test of the `dropped` covariates. Its scores suit the response."""
    kind = _OfParts if study.parts else _OfAngles if study.is_table else _OfSphereModel
    return kind(study, full, dropped, what, runner)


class TermTest(ABC):
    """The test of some covariates of a model, and of any one contrast among them."""

    def __init__(
        self,
        study: Study,
        full: Specification,
        dropped: Array,
        what: str,
        runner: Runner,
    ) -> None:
        self._study, self._what, self._runner = study, what, runner
        self._restriction = Restriction(full, dropped, "direction")
        self.hypothesis = hypothesis_of(study, full, dropped)

    def whole(self) -> Shift:
        return self._whole() if self.hypothesis.tested.size else Shift()

    @abstractmethod
    def _whole(self) -> Shift: ...

    @abstractmethod
    def of_contrast(self, hypothesis: Hypothesis) -> Shift:
        """Test one contrast, with no further fit."""

    def _scheme(self, hypothesis: Hypothesis) -> str:
        return hypothesis.scheme(_FEW_FOR_SHIFT)

    def _of_directions(
        self, hypothesis: Hypothesis, scores: Scores, what: str | None = None
    ) -> Shift:
        is_flipped = self._scheme(hypothesis) == FLIPS
        has_intercepts = (
            hypothesis.clusters.have_intercepts and not hypothesis.clusters.are_rows
        )
        if is_flipped and not has_intercepts and not self._study.response.has_ratios:
            hypothesis, scores = _by_precision(hypothesis, scores)
        return self._resample(hypothesis, scores, what)

    def _with_antipode_test(
        self, shift: Shift, hypothesis: Hypothesis, other: float = 1.0
    ) -> Shift:
        """Scores vanish at the antipode, so a second test stands beside them."""
        pvalue = ANTIPODE_FACTOR * min(
            other, antipode_pvalue(hypothesis, self._study.Y)
        )
        least = max(1 / (1 + self._runner.n_bootstrap), shift.least_pvalue)
        return shift._replace(pvalue=min(shift.pvalue, max(pvalue, least)))

    def _resample(
        self, hypothesis: Hypothesis, scores: Scores, what: str | None = None
    ) -> Shift:
        """Decorrelate the rows, and resample the columns against their scores."""
        clusters, scheme = hypothesis.clusters, self._scheme(hypothesis)
        with one_thread():
            if not clusters.are_rows:
                clusters = clusters.fitted_to(
                    residuals(hypothesis.null, scores.blocks[0])
                )
            own = hypothesis.decorrelated(clusters)
        effects = [
            Effect(clusters.decorrelated(x), is_whitened, own.tested, own.null)
            for x, is_whitened in zip(scores.blocks, scores.are_whitened, strict=True)
        ]
        shift = (
            self._flip(effects, what)
            if scheme == FLIPS
            else self._permute(own, scheme, effects)
        )
        return shift._replace(
            scheme=scheme,
            effective_clusters=hypothesis.effective_clusters,
            is_rarefied=scores.is_rarefied,
        )

    def _flip(self, effects: list[Effect], what: str | None) -> Shift:
        flips = flip_effects(effects, self._study.groups, self._runner)
        assert flips
        if what:
            warn_if_too_few_groups(flips, what)
        return Shift(flips.statistic, flips.pvalue, flips.least_pvalue)

    def _permute(
        self, hypothesis: Hypothesis, scheme: str, effects: list[Effect]
    ) -> Shift:
        with one_thread():
            U = np.hstack([x.standardised(len(effects) > 1) for x in effects])
            task = partial(shift_statistics, hypothesis, scheme, at_most_n_columns(U))
            observed = task([])[0]
        null, _ = self._runner.run(task, 4 * batch_size(hypothesis.tested.size))
        least = is_as_extreme(observed[1], null[:, 1]).mean()
        return Shift(observed[0], bootstrap_pvalue(observed[0], null[:, 0]), least)


class _OfParts(TermTest):
    @cached_property
    def _scores(self) -> Scores:
        study, null = self._study, self._restriction.null
        assert study.parts
        return composition_scores(
            study, study.parts, null, self.hypothesis, self._runner
        )

    def _whole(self) -> Shift:
        return self._resample(self.hypothesis, self._scores, self._what)

    def of_contrast(self, hypothesis: Hypothesis) -> Shift:
        return self._resample(hypothesis, self._scores)


class _OfAngles(TermTest):
    def _whole(self) -> Shift:
        hypothesis, null = self.hypothesis, self._restriction.null
        if has_headings(hypothesis):
            return self._of_turns(hypothesis, self._what)
        scores = angle_scores(self._study, null, hypothesis, self._runner)
        shift = self._of_directions(hypothesis, scores, self._what)
        return self._with_antipode_test(shift, hypothesis)

    def of_contrast(self, hypothesis: Hypothesis) -> Shift:
        if has_headings(hypothesis):
            return self._of_turns(hypothesis, None)
        scores = tangent_scores(self._study.Y, hypothesis)
        return self._with_antipode_test(
            self._of_directions(hypothesis, scores), hypothesis
        )

    def _of_turns(self, hypothesis: Hypothesis, what: str | None) -> Shift:
        scores = heading_scores(self._study, hypothesis)
        hypothesis = hypothesis._replace(clusters=with_headings(hypothesis.clusters))
        shift = self._resample(hypothesis, scores, what)._replace(has_headings=True)
        return self._with_antipode_test(
            shift, hypothesis.decorrelated(hypothesis.clusters)
        )


class _OfSphereModel(TermTest):
    """Sphere models always flip, and give their groups no random intercept."""

    def _scheme(self, hypothesis: Hypothesis) -> str:
        return FLIPS

    def _whole(self) -> Shift:
        study, runner = self._study, self._runner
        study.warn_if_zeros_decide(self._restriction.dropped, self._what)
        null = study.model.restricted(self._restriction.null)
        null = null.refit_to_data(study.rows, runner.own_stream())
        with one_thread():
            effects = restricted_effects(self._restriction, null, study.rows)
        if not effects:
            return Shift()
        shift = self._flip(effects, self._what)
        if not _is_dispersed(study):
            return shift
        # A null model's tangent planes may then lie any way round, and hide a shift.
        side = copy.copy(self)
        side._runner = runner.with_at_least(SIDE_FLIPS)
        other = side._of_directions(
            self.hypothesis, tangent_scores(study.Y, self.hypothesis)
        )
        return self._with_antipode_test(shift, self.hypothesis, other.pvalue)

    def of_contrast(self, hypothesis: Hypothesis) -> Shift:
        shift = self._of_directions(
            hypothesis, tangent_scores(self._study.Y, hypothesis)
        )
        return (
            self._with_antipode_test(shift, hypothesis)
            if _is_dispersed(self._study)
            else shift
        )


def _is_dispersed(study: Study) -> bool:
    """Tell whether any direction lies over 90° from their mean."""
    Y = study.Y
    return not study.response.has_ratios and (Y.sum(axis=1) @ Y).min() < 1e-9


def _by_precision(hypothesis: Hypothesis, scores: Scores) -> tuple[Hypothesis, Scores]:
    """Weight the rows, or a few scattered ones would move the null's mean too far."""
    squares = (residuals(hypothesis.null, scores.blocks[0]) ** 2).sum(axis=1)
    variances = squares @ hypothesis.design.T @ hypothesis.design
    weights = (
        np.maximum(variances / (variances.max() + 1e-300), _LEAST_VARIANCE)[:, None]
        ** -0.5
    )
    null = np.linalg.qr(weights * hypothesis.null.T)[0].T
    tested = orthogonal_directions(weights * hypothesis.tested, null)
    weighted = hypothesis._replace(null=null, tested=tested, plain=hypothesis.tested)
    return weighted, scores._replace(blocks=[weights * x for x in scores.blocks])
