"""Changes of angles. Their tests and intervals come from the rows' residual turns."""

from functools import cached_property

import numpy as np

from .._design.contrasts import Contrast
from .._resampling.runner import Runner
from .._responses.angles import Angles
from .._study.study import Study
from .._utils.arrays import group_means
from .._utils.linalg import dot
from .._utils.typing import Array
from ._changes import Change
from ._contrasts import EstimatedChange
from ._headings import fit_turns, has_headings, rough_turns, with_headings
from ._null_scores import fitted_slopes, in_radians
from ._part_tests import part_test

_LEAST_COSINE = 0.1


class Turns:
    """What the changes of one study share. Its angles are in radians."""

    def __init__(self, study: Study, level: float, runner: Runner) -> None:
        assert isinstance(study.response, Angles)
        self._study, self._units = study, study.response
        self._level, self._runner = level, runner

    @cached_property
    def _about_the_fit(self) -> Array:
        """Each row's (n, outputs) influence on the angles of its fitted mean.

        It is the row's tangent residual, over the mean cosine of rows like it.
        """
        study = self._study
        means = study.directions()
        slopes = fitted_slopes(dot(study.Y, means), study.linear.basis)
        tangent = np.einsum("dn,ndo->no", study.Y, self._units.jacobian(means.T))
        return tangent / self._units.in_unit(slopes[:, None])

    @cached_property
    def _about_headings(self) -> tuple[Array, Array]:
        """The (n, outputs) turns inside the groups, and the rows' influences."""
        study, clusters = self._study, with_headings(self._study.clusters)
        angles, W = in_radians(study), study.W[:, study.specification.mu_columns]
        start = rough_turns(angles, W, clusters)
        turns, errors = fit_turns(
            angles, start, clusters.span_of(study.linear.basis), clusters
        )
        # A heading follows its own rows, so their cosine to each other is the fair one.
        sizes = np.bincount(clusters.groups)[clusters.groups, None]
        pairs = (sizes * group_means(np.cos(errors), clusters.groups) ** 2 - 1).sum(
            axis=0
        )
        slopes = np.sqrt(np.maximum(pairs / (sizes - 1).sum(), _LEAST_COSINE**2))
        return turns, np.sin(errors) / slopes

    def _average_turn(self, change: Change) -> Array:
        """A turn near half a circle must fall on one side in every row."""
        turns = self._study.predict(change.after) - self._study.predict(change.before)
        return self._units.near(turns, self._units.centre(turns)).mean(axis=0)

    def find(self, change: Change, contrast: Contrast) -> EstimatedChange:
        units, is_level = self._units, bool(change.variable.levels)
        if has_headings(contrast.hypothesis):
            own = contrast.generalised(with_headings(self._study.clusters))
            turns, influences = self._about_headings
            estimate = own.weights @ turns
        else:
            influences, clusters = self._about_the_fit, self._study.clusters
            own = contrast.generalised(clusters.fitted_to(influences))
            estimate = change.of(self._average_turn) / units.in_unit(1.0)
            # Generalised least squares adds this to the estimate. Without groups it is
            # 0.
            estimate += (own.row_weights - contrast.weights) @ influences
        if is_level:  # the short way round
            estimate = np.angle(np.exp(1j * estimate))
        if not own.df:
            return EstimatedChange(units.in_unit(estimate), is_alone=True)

        # As for a mean direction (Fisher and Lewis, 1983), it is the sine of the error
        # that is near normal. So scattered rows can leave any turn possible.
        size = (
            np.sin(np.clip(estimate, -np.pi / 2, np.pi / 2)) if is_level else estimate
        )
        values = influences + np.outer(
            contrast.column, size - own.row_weights @ influences
        )
        test = part_test(
            own,
            [values],
            np.ones(len(size), bool),
            self._level,
            self._runner,
            has_floor=own.hypothesis.is_within_groups,
        )
        margin = test.critical * test.error
        if is_level:
            margin = np.where(margin < 1, np.arcsin(np.minimum(margin, 1)), np.pi)
        low, high = estimate - margin, estimate + margin
        estimate, low, high = units.in_unit(np.array([estimate, low, high]))
        return EstimatedChange(
            estimate, low, high, test.pvalue, test.least_pvalue, scheme=test.scheme
        )
