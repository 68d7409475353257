"""Changes of the mean direction, in the user's units, tested by influence values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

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


@dataclass
class MeanChanges:
    """What the changes of one study share. A ratio is worked out as its log."""

    study: Study
    ratio: bool
    level: float
    runner: Runner

    @cached_property
    def _about_the_fit(self) -> Array:
        """Each row's (n, outputs) influence on its fitted mean.

        It is the row's tangent residual, over the mean cosine of rows like it.
        """
        study, means = self.study, self.study.directions()
        slopes = fitted_slopes(dot(study.Y, means), study.linear.basis)
        changes = study.response.changes(means.T, study.Y.T) / slopes[:, None]
        return changes / (study.predict(study.W) + 1e-300) if self.ratio else changes

    @cached_property
    def _about_headings(self) -> tuple[Array, Array]:
        """The (n, outputs) turns inside the groups, and the rows' influences."""
        study, clusters = self.study, with_headings(self.study.clusters)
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
        return turns * self._radian, np.sin(errors) / slopes * self._radian

    @property
    def _radian(self) -> float:
        units = self.study.response
        return units.in_unit(1.0) if isinstance(units, Angles) else 0.0

    def _average(self, change: Change) -> Array:
        units = self.study.response
        before, after = map(self.study.predict, (change.before, change.after))
        if self.ratio:
            return np.log(after.mean(axis=0) / before.mean(axis=0))
        # A turn near half a circle must fall on one side in every row.
        return units.near(after - before, units.centre(after - before)).mean(axis=0)

    def find(self, change: Change, contrast: Contrast) -> EstimatedChange:
        units, clusters = self.study.response, self.study.clusters
        if has_headings(units, contrast.hypothesis):
            own = contrast.generalised(with_headings(clusters))
            turns, influences = self._about_headings
            estimate = own.weights @ turns
        else:
            influences = self._about_the_fit
            own = contrast.generalised(clusters.fitted_to(influences))
            # Generalised least squares adds the second term. Without groups it is 0.
            estimate = (
                change.of(self._average)
                + (own.row_weights - contrast.weights) @ influences
            )
        # Between levels, a turn goes the short way round. As for a mean direction
        # (Fisher and Lewis, 1983), it is the sine of its error that is near normal.
        radian, size = self._radian if change.variable.levels else 0.0, estimate
        if radian:
            estimate = units.near(estimate, 0.0)
            size = radian * np.sin(np.clip(estimate / radian, -np.pi / 2, np.pi / 2))
        scaled: Any = np.exp if self.ratio else np.asarray
        if not own.df:
            return EstimatedChange(scaled(estimate), is_alone=True)

        values = influences + np.outer(
            contrast.column, size - own.row_weights @ influences
        )
        every, has_floor = np.ones(len(size), bool), own.hypothesis.is_within_groups
        test = part_test(
            own, [values], every, self.level, self.runner, has_floor=has_floor
        )
        margin = test.critical * test.error
        if radian:  # scattered rows can leave any turn possible
            sine = margin / radian
            margin = radian * np.where(sine < 1, np.arcsin(np.minimum(sine, 1)), np.pi)
        estimate, low, high = scaled([estimate, estimate - margin, estimate + margin])
        return EstimatedChange(
            estimate, low, high, test.pvalue, test.least_pvalue, scheme=test.scheme
        )
