"""Changes of angles inside groups that each have a heading of their own."""

import numpy as np

from .._designs.hypotheses import Contrast
from .._resampling.runner import Runner
from .._responses.angles import Angles
from .._study.study import Study
from .._support.typing import Array
from ._findings import Finding
from ._part_tests import part_test

_TRIED_TURNS = 24


def turn_inside(
    study: Study, contrast: Contrast, level: float, runner: Runner
) -> Finding:
    """Regress the angles on what varies inside the groups."""
    units, x = study.response, contrast.column[:, None]
    assert isinstance(units, Angles)
    groups, angles = contrast.layout.groups, study.observed
    # The cut is put opposite to each row's own fit, lest a large turn wrap round.
    turns = (
        np.linspace(-0.5, 0.5, _TRIED_TURNS, endpoint=False) * units.period / np.ptp(x)
    )
    lengths = [
        np.abs(units.resultants(angles - b * x, groups)).sum(axis=0) for b in turns
    ]
    drift = x * turns[np.argmax(lengths, axis=0)]
    unwrapped = drift + _about_means(units, angles - drift, groups)
    estimate = contrast.weights @ unwrapped
    if not contrast.cr2.df:
        return Finding(estimate)
    every = np.ones(len(estimate), bool)
    test = part_test(
        contrast, _about_means(units, angles, groups), every, level, runner
    )
    errors = contrast.linear.residuals(contrast.hypothesis.centred(unwrapped))
    margin = test.critical * np.sqrt(
        contrast.variance(contrast.weights[:, None] * errors)
    )
    low, high = test.agreeing(estimate, estimate - margin, estimate + margin)
    return Finding(estimate, low, high, test.pvalue, test.least_pvalue)


def _about_means(units: Angles, angles: Array, groups: Array) -> Array:
    means = np.angle(units.resultants(angles, groups)) * units.period / (2 * np.pi)
    return units.near(angles - means[groups], 0.0)
