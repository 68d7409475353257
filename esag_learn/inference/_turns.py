"""Changes of angles, whose tests and intervals agree wherever the cut lies."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from .._design.contrasts import Contrast, null_directions
from .._resampling.runner import Runner
from .._responses.angles import Angles
from .._study.study import Study
from .._utils.typing import Array
from ._away import PRICE, away_pvalue
from ._findings import Finding
from ._part_tests import PartTest, part_test

_TRIED_TURNS = 24


class Turn(NamedTuple):
    study: Study
    units: Angles
    contrast: Contrast
    pvalue: float  # of the direction as a whole
    level: float
    runner: Runner

    @classmethod
    def of(
        cls,
        study: Study,
        contrast: Contrast,
        pvalue: float,
        level: float,
        runner: Runner,
    ) -> "Turn":
        assert isinstance(study.response, Angles)
        return cls(study, study.response, contrast, pvalue, level, runner)

    def inside_groups(self) -> Finding:
        """Regress the angles on what varies within groups of different headings."""
        contrast, units, angles = self.contrast, self.units, self.study.observed
        x, groups = contrast.column[:, None], contrast.layout.groups
        # The cut is put opposite to each row's own fit, lest a large turn wrap round.
        turns = (
            (np.arange(_TRIED_TURNS) / _TRIED_TURNS - 0.5) * units.period / np.ptp(x)
        )
        lengths = [np.abs(units.resultants(angles - b * x, groups)) for b in turns]
        drift = x * turns[np.sum(lengths, axis=1).argmax(axis=0)]
        unwrapped = drift + self._about_means(angles - drift)
        estimate = contrast.weights @ unwrapped
        if not contrast.cr2.df:
            return Finding(estimate)
        test = self._test(self._about_means(angles), estimate)
        errors = contrast.linear.residuals(contrast.hypothesis.centred(unwrapped))
        variance = contrast.variance(contrast.weights[:, None] * errors)
        margin = stdtrit(contrast.cr2.df, 0.5 + self.level / 2) * np.sqrt(variance)
        return self._agreeing(test, estimate, estimate - margin, estimate + margin)

    def between_groups(self, found: Finding) -> Finding:
        """Test a change whose interval came from refits."""
        estimate, units, df = found.estimate, self.units, self.contrast.cr2.df
        means = units.of(null_directions(self.contrast.hypothesis.null, self.study.Y).T)
        test = self._test(units.near(self.study.observed - means, 0.0), estimate)
        # Resamples of few rows vary too little, by about Student's factor.
        tail = 0.5 + self.level / 2
        factor = stdtrit(df, tail) / ndtri(tail) * np.sqrt(1 + 1 / df)
        low, high = (
            estimate + factor * (x - estimate) for x in (found.low, found.high)
        )
        return self._agreeing(test, estimate, low, high)

    def _about_means(self, angles: Array) -> Array:
        units, groups = self.units, self.contrast.layout.groups
        means = units.in_unit(np.angle(units.resultants(angles, groups)))
        return units.near(angles - means[groups], 0.0)

    def _test(self, turns: Array, estimate: Array) -> PartTest:
        """`turns` are the (n, outputs) angles from the null's means."""
        every, period = np.ones(len(estimate), bool), self.units.period
        test = part_test(self.contrast, turns, every, self.level, self.runner)
        if len(estimate) == 1:  # a lone angle is the direction
            pvalue = np.array([self.pvalue])
            t = test.critical * ndtri(pvalue / 2) / ndtri(0.5 - self.level / 2)
            return test._replace(pvalue=pvalue, t=t)
        # Past a quarter turn, the sign of a slope depends on the cut.
        test = test.about(estimate * (np.abs(estimate) < period / 4))
        hypothesis = self.contrast.hypothesis
        away = np.array(
            [
                away_pvalue(hypothesis, np.array([np.cos(x), np.sin(x)]))
                for x in 2 * np.pi * self.study.observed.T / period
            ]
        )
        least = max(test.least_pvalue, 1 / (1 + self.runner.n_bootstrap))
        return test._replace(
            pvalue=np.minimum(test.pvalue, np.maximum(PRICE * away, least))
        )

    def _agreeing(
        self, test: PartTest, estimate: Array, low: Array, high: Array
    ) -> Finding:
        half = self.units.period / 2  # an arc is at most the whole circle
        ends = np.clip([low, high], estimate - half, estimate + half)
        low, high = test.agreeing(estimate, *ends)
        return Finding(estimate, low, high, test.pvalue, test.least_pvalue)
