"""Tests of whether some columns move the rows' mean."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._design.contrasts import (
    LEAST_WITHIN,
    Hypothesis,
    LeastSquares,
    null_directions,
    residuals,
)
from .._fit import WithCovariates
from .._resampling.flips import Effect, at_most_n_columns
from .._resampling.permutations import shift_statistics
from .._resampling.runner import Runner, bootstrap_pvalue, is_as_extreme
from .._solvers.regression.design import Specification
from .._study.study import Study
from .._utils.arrays import batch_size
from .._utils.linalg import orthogonal_directions
from .._utils.parallel import one_thread
from .._utils.typing import Array
from ._away import PRICE, away_pvalue
from ._flip_test import (
    SIDE_FLIPS,
    Restriction,
    flip_effects,
    restricted_effects,
    warn_if_too_few_groups,
)

# With fewer effective clusters of each column, flips have too few patterns for a table
# model.
_FEW_FOR_SHIFT, _FEW_PAIRS = 7, 20
_LEAST_VARIANCE = 0.04  # beside the largest
_HINT = 0.2  # a p-value


class Shift(NamedTuple):
    statistic: float = np.nan
    pvalue: float = np.nan
    least_pvalue: float = np.nan  # that the design can give
    is_shuffled: bool = False


def hypothesis_of(study: Study, full: Specification, dropped: Array) -> Hypothesis:
    """Compare the rows whatever their groups."""
    return Hypothesis(*_spans(study.W, full, dropped), study.layout)


def _spans(W: Array, full: Specification, dropped: Array) -> tuple[Array, Array]:
    after, before = (
        LeastSquares(W, x.mu_columns, x.intercept).basis
        for x in (full, full.without(dropped, True, True))
    )
    return before, orthogonal_directions(after.T, before)


def _inside_groups(
    between: Hypothesis, full: Specification, dropped: Array
) -> Hypothesis:
    """Compare rows of the same group instead, if all the columns vary enough there."""
    W, t = between.layout.within_covariates, between.tested.shape[1]
    if W is None:
        return between
    null, tested = _spans(W, full, dropped)
    if (
        tested.shape[1] < t
        or ((tested.T @ between.tested) ** 2).sum() < LEAST_WITHIN * t
    ):
        return between
    return Hypothesis(null, tested, between.layout, True)


def direction_test(
    study: Study, full: Specification, dropped: Array, what: str, runner: Runner
) -> Shift:
    """Test covariates of a fitted model for any effect on the mean direction."""
    hypothesis = hypothesis_of(study, full, dropped)
    if not hypothesis.tested.size:
        return Shift()
    hypothesis = _inside_groups(hypothesis, full, dropped)
    if (
        study.has_censored_cells
        or hypothesis.is_within_clusters
        or _angles_may_spread(study, hypothesis)
    ):
        return linear_test(study, hypothesis, what, runner)
    assert isinstance(study.procedure, WithCovariates)
    restriction = Restriction(full, dropped, "direction", study.is_table)
    study.warn_if_zeros_decide(dropped, what)
    null = study.procedure.restricted(restriction.null)
    fit = null.fit_for_scores(study.Y, runner.own_stream())
    with one_thread():
        effects = restricted_effects(restriction, null, fit, study.Y)
    if not effects:
        return Shift()
    shift = _shift_test(study, hypothesis, effects, what, runner)
    if not study.is_dispersed:
        return shift
    # A null model's tangent planes may then lie any way round, and hide a shift.
    other = _flat_test(study, hypothesis, None, runner.with_at_least(SIDE_FLIPS)).pvalue
    return _or_else(shift, min(other, away_pvalue(hypothesis, study.Y)), runner)


def _angles_may_spread(study: Study, hypothesis: Hypothesis) -> bool:
    """Rank test for unequal dispersion, under which scores reject too often."""
    if not study.is_table_of_angles:
        return False
    cosines = (study.Y * null_directions(hypothesis.design, study.Y)).sum(axis=0)
    ranks = np.unique(cosines.round(12), return_inverse=True)[1]
    statistic = ((ranks @ hypothesis.tested) ** 2).sum() / (ranks.var() + 1e-9)
    return bool(chdtrc(hypothesis.tested.shape[1], statistic) < _HINT)


def _or_else(shift: Shift, pvalue: float, runner: Runner) -> Shift:
    least = max(1 / (1 + runner.n_bootstrap), shift.least_pvalue)
    return shift._replace(pvalue=min(shift.pvalue, max(PRICE * pvalue, least)))


def linear_test(
    study: Study, hypothesis: Hypothesis, what: str | None, runner: Runner
) -> Shift:
    """Do the same with scores that need no refit of the model."""
    shift = _flat_test(study, hypothesis, what, runner)
    if not study.is_dispersed:
        return shift
    return _or_else(shift, away_pvalue(hypothesis, study.Y), runner)


def _flat_test(
    study: Study, hypothesis: Hypothesis, what: str | None, runner: Runner
) -> Shift:
    with one_thread():
        blocks = study.scores_under(hypothesis, runner.own_stream()[0])
    if not (
        study.response.has_ratios
        or hypothesis.is_within_clusters
        or _needs_shuffles(hypothesis)
    ):
        hypothesis, blocks = _by_precision(hypothesis, blocks)
    effects = [Effect(x, True, hypothesis.tested, hypothesis.null) for x in blocks]
    return _shift_test(study, hypothesis, effects, what, runner)


def _by_precision(
    hypothesis: Hypothesis, blocks: list[Array]
) -> tuple[Hypothesis, list[Array]]:
    """Weight the rows, or a few scattered ones would move the null's mean too far."""
    squares = (residuals(hypothesis.null, blocks[0]) ** 2).sum(axis=1)
    variances = squares @ hypothesis.design.T @ hypothesis.design
    weights = (
        np.maximum(variances / (variances.max() + 1e-300), _LEAST_VARIANCE)[:, None]
        ** -0.5
    )
    null = np.linalg.qr(weights * hypothesis.null.T)[0].T
    tested = orthogonal_directions(weights * hypothesis.tested, null)
    return hypothesis._replace(null=null, tested=tested), [weights * x for x in blocks]


def _shift_test(
    study: Study,
    hypothesis: Hypothesis,
    effects: list[Effect],
    what: str | None,
    runner: Runner,
) -> Shift:
    if not study.is_table or not _needs_shuffles(hypothesis):
        flips = flip_effects(effects, study.groups, runner)
        assert flips
        if what:
            warn_if_too_few_groups(flips, what)
        return Shift(flips.statistic, flips.pvalue, flips.least_pvalue)
    with one_thread():
        U = at_most_n_columns(
            np.hstack([x.standardised(len(effects) > 1) for x in effects])
        )
        task = partial(shift_statistics, hypothesis, U)
        observed = task([])[0]
    null, _ = runner.run(task, 4 * batch_size(hypothesis.tested.size))
    least = is_as_extreme(observed[1], null[:, 1]).mean()
    pvalue = bootstrap_pvalue(observed[0], null[:, 0])
    return Shift(observed[0], pvalue, least, not hypothesis.is_paired)


def _needs_shuffles(hypothesis: Hypothesis) -> bool:
    if hypothesis.is_paired:
        return hypothesis.effective_clusters < _FEW_PAIRS
    # Each group has a say in every column. Flips keep its visits' dependence.
    is_shared = hypothesis.is_within_clusters and not hypothesis.moves_whole_groups
    t = hypothesis.tested.shape[1] if is_shared else 1
    return hypothesis.effective_clusters * t < _FEW_FOR_SHIFT
