"""Sets up the test by sign flips, from a fitted null model."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._distribution.parameterization import gamma_size
from .._resampling.flips import (
    Effect,
    flip_statistics,
    flip_task,
    make_blocks,
    needs_whitening,
)
from .._resampling.runner import Runner, bootstrap_pvalue
from .._rows import Rows
from .._solvers.regression.design import Specification, make_design
from .._utils.arrays import batch_size
from .._utils.linalg import orthogonal_directions
from .._utils.messages import warn
from .._utils.parallel import one_thread
from .._utils.typing import Array
from ..exceptions import InferenceWarning

# For each value of `affects`: whether covariates leave μ and the shape, and in words.
AFFECTS = {
    "both": (True, True, "mu or the shape"),
    "mu": (True, False, "mu"),
    "gamma": (False, True, "the shape"),
    "direction": (True, True, "the mean direction"),
}
# The flips behind a p-value that is reported beside another result.
SIDE_FLIPS = 999
# G groups have 2^(G - 1) patterns of signs, and it takes 20 to reach p = 0.05.
FEWEST_GROUPS = 6


class Restriction(NamedTuple):
    """A null hypothesis: these covariates of the full model have no such effect."""

    full: Specification
    dropped: Array
    affects: str

    @property
    def null(self) -> Specification:
        return self.full.without(self.dropped, *AFFECTS[self.affects][:2])


class FlipOutcome(NamedTuple):
    statistic: float
    null_distribution: Array
    pvalue: float
    n_parameters: int
    n_groups: int  # those in which the tested columns vary

    @property
    def least_pvalue(self) -> float:
        return 0.5 ** (self.n_groups - 1)


def flip_test(
    restriction: Restriction,
    null: Any,
    rows: Rows,
    groups: Array,
    runner: Runner,
) -> FlipOutcome | None:
    """Return None if the null model's design leaves nothing to test."""
    with one_thread():
        return flip_effects(restricted_effects(restriction, null, rows), groups, runner)


def flip_effects(
    effects: list[Effect], groups: Array, runner: Runner
) -> FlipOutcome | None:
    with one_thread():
        blocks = make_blocks(effects, groups)
        if not blocks:
            return None
        G = len(blocks[0].used)
        observed = float(flip_statistics(blocks, np.ones((1, G)))[0])
    flipped, _ = runner.run(partial(flip_task, blocks), 4 * batch_size(G))
    used = int(np.any([block.used for block in blocks], axis=0).sum())
    # Random flips may miss the observed pattern, which exact enumeration would count.
    pvalue = max(bootstrap_pvalue(observed, flipped), 0.5 ** (used - 1))
    count = sum(block.n_parameters for block in blocks)
    return FlipOutcome(observed, flipped, pvalue, count, used)


def restricted_effects(restriction: Restriction, null: Any, rows: Rows) -> list[Effect]:
    full, dropped, affects = restriction
    W, d = rows.W, rows.d
    mean_basis, shape_basis = null.specification.bases(W)
    parts = []
    if affects != "gamma":
        name = "direction" if affects == "direction" else "mu"
        parts.append((name, full.mu_columns, mean_basis))
    if affects in ("both", "gamma") and np.isin(full.shape_columns, dropped).any():
        parts.append(("shape", full.shape_columns, shape_basis))
    with_shape = len(parts) > 1 or affects == "gamma"
    scores = cache(partial(null.scores, rows, with_shape=with_shape))
    effects = []
    widths = {"mu": d, "direction": d - 1, "shape": gamma_size(d)}
    for name, columns, basis in parts:
        design = make_design(
            W,
            np.intersect1d(columns, dropped),
            np.full(len(W), 1 / len(W)),
            full.intercept,
        )
        tested = orthogonal_directions(design.Z[0].T, basis)
        if tested.size and np.isin(columns, dropped).any():
            whitened = needs_whitening(widths[name], basis)
            effects.append(
                Effect(getattr(scores(whitened), name), whitened, tested, basis)
            )
    return effects


def warn_if_too_few_groups(outcome: FlipOutcome, what: str) -> None:
    if outcome.n_groups < FEWEST_GROUPS:
        warn(
            f"The test of {what} rests on {outcome.n_groups} groups, so its p-value "
            f"cannot fall below {outcome.least_pvalue:.3g}. It takes "
            f"{FEWEST_GROUPS} groups to reach 0.05: sample more of them.",
            InferenceWarning,
        )


def warn_if_penalised(model: Specification) -> None:
    if model.lasso:
        warn(
            "Intervals and p-values are not valid after a lasso has selected "
            "covariates on the same rows. Refit the selected ones on new rows, with "
            "l1_ratio=0.",
            InferenceWarning,
        )
    elif model.alpha:
        warn(
            f"The ridge (alpha={model.alpha:g}) shrinks each slope and passes part of "
            "it to correlated covariates, so intervals and p-values do not hold their "
            "level. Refit with alpha=0 to report them.",
            InferenceWarning,
        )
