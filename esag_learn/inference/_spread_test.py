"""A test of whether some columns change how far the rows lie from their means."""

from functools import partial

import numpy as np

from .._design.clusters import FLIPS, Hypothesis
from .._design.contrasts import residuals
from .._resampling.flips import Effect, at_most_n_columns
from .._resampling.permutations import scaled_distances, spread_statistics
from .._resampling.runner import Runner, bootstrap_pvalue
from .._study.study import Study
from .._utils.arrays import batch_size
from .._utils.linalg import orthogonal_directions
from ._flip_test import flip_effects

# With fewer effective clusters of each column, flips are too liberal.
_FEW_FOR_SPREAD = 30


def spread_test(study: Study, hypothesis: Hypothesis, runner: Runner) -> float:
    """Distances are from the whole design's fit, which may have terms beyond these."""
    null, tested, design = hypothesis.null, hypothesis.tested, study.linear.basis
    # Side by side, several versions of the rows give the sums of their squared
    # distances.
    points = np.hstack(study.points_for_spread(tested))
    errors, scheme = residuals(design, points), hypothesis.scheme(_FEW_FOR_SPREAD)
    if study.is_table and scheme != FLIPS:
        errors = at_most_n_columns(errors + tested @ (tested.T @ points))
        others = orthogonal_directions(design.T, hypothesis.design).T
        hypothesis = hypothesis._replace(null=np.vstack([null, others]))
        task = partial(spread_statistics, hypothesis, scheme, errors)
        return bootstrap_pvalue(
            task([])[0], runner.run(task, 4 * batch_size(tested.size))[0]
        )
    distances = scaled_distances((errors**2).sum(axis=1), (design**2).sum(axis=0))[
        :, None
    ]
    clusters = study.clusters.fitted_to(residuals(null, distances))
    own = hypothesis.decorrelated(clusters)
    effect = Effect(clusters.decorrelated(distances), False, own.tested, own.null)
    flips = flip_effects([effect], study.groups, runner)
    return flips.pvalue if flips else np.nan
