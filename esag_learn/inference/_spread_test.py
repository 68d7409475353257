"""A test of whether some columns change how far the rows lie from their means."""

from functools import partial

import numpy as np

from .._design.clusters import FLIPS, Hypothesis
from .._design.contrasts import residuals
from .._resampling.columns import (
    at_most_n_columns,
    resample,
    scaled_distances,
    spread_statistics,
)
from .._resampling.runner import Runner, bootstrap_pvalue
from .._study.study import Study
from .._utils.linalg import orthogonal_directions
from ._null_scores import Scores
from ._term_tests import score_test

# With fewer effective clusters of each column, flips are too liberal.
_FEW_FOR_SPREAD = 30


def spread_test(study: Study, hypothesis: Hypothesis, runner: Runner) -> float:
    """Distances are from the whole design's fit, which may have terms beyond these."""
    null, tested, design = hypothesis.null, hypothesis.tested, study.linear.basis
    # Side by side, several versions of the rows give the sums of their squared
    # distances.
    points = np.hstack(study.points_for_spread(tested))
    errors, scheme = residuals(design, points), hypothesis.scheme(_FEW_FOR_SPREAD)
    if scheme == FLIPS:
        distances = scaled_distances((errors**2).sum(axis=1), (design**2).sum(axis=0))
        scores = Scores([distances[:, None]], [False])
        return score_test([(hypothesis, scores)], scheme, runner).pvalue
    errors = at_most_n_columns(errors + tested @ (tested.T @ points))
    null = np.vstack([null, orthogonal_directions(design.T, hypothesis.design).T])
    statistic = partial(spread_statistics, null, errors)
    observed, draws = resample(hypothesis, scheme, statistic, runner)
    return bootstrap_pvalue(float(observed), draws)
