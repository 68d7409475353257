"""Settings that are chosen from the data, or checked against them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._distribution.laws.student import radial_law
from .._solvers.alpha_search import ALPHA_GRID
from .._solvers.df_search import first_df
from .._solvers.folds import can_fold
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.stack import Sample
from .._solvers.marginal.tuning import HeldOut, shared_alpha, shared_df
from .._solvers.tangent_folds import scores_without_a_fit
from .._support.messages import warn
from .._support.typing import Array

# With more rows than this for each column, a weak penalty does little harm.
_FEW_ROWS = 2
# A held-out loss of this much, for each row and tangent axis, is plain overfitting.
_PLAIN_LOSS = 0.5


def settle(
    alpha: float | None,
    df: float | None,
    least: float,
    alpha_at: Callable[[float], float],
    df_at: Callable[[float], float],
) -> tuple[float, float]:
    """Fill in a shrinkage and a df that are None. Each choice needs the other."""
    if df is None:
        df = df_at(alpha_at(first_df(least)) if alpha is None else alpha)
    return alpha_at(df) if alpha is None else alpha, df


def has_few_rows(sample: Sample, shape: Shape) -> bool:
    few = sample.n_used <= _FEW_ROWS * shape.d and not shape.isotropic
    return few and can_fold(*sample)


def warn_if_too_weak(
    make_held_out: Callable[[], Callable[[float], float]],
    alpha: float,
    sample: Sample,
    Z: Array,
    df: float,
    argument: str,
) -> None:
    """Compare a given shrinkage with the strongest, by held-out log-likelihood."""
    d = len(sample.Y)
    plain = 1 + _PLAIN_LOSS * (d - 1)
    # Refitting the folds costs ten fits, so it waits for a rough loss that comes near.
    strongest, given = scores_without_a_fit(sample, Z, df, [ALPHA_GRID[0], alpha])
    if strongest - given < 0.5 * plain:
        return
    held_out = make_held_out()
    if (held_out(ALPHA_GRID[0]) - held_out(alpha)) / sample.total_weight > plain:
        warn(
            f"{argument}={alpha:g} is too weak for {sample.n_used} rows of {d} "
            "columns: the fit predicts held-out rows far worse than an isotropic one, "
            "so its concentration is too high and its regions too small. Use "
            f"{argument}='auto'."
        )


def settle_marginal(
    samples: list[Sample],
    shape: Shape,
    alpha: float | None,
    df: float | None,
    max_iter: int,
) -> tuple[float, float]:
    """Return alpha and df, choosing those that are None, and checking a given alpha."""
    if alpha is None and not shape.isotropic and not any(can_fold(*x) for x in samples):
        raise ValueError(
            "alpha='auto' needs three distinct rows. Add rows, or use "
            "shape='isotropic'."
        )
    given = alpha
    alpha, df = settle(
        alpha,
        df,
        max(sample.least_df for sample in samples),
        lambda df: shared_alpha(samples, shape, radial_law(df)),
        lambda alpha: shared_df(samples, shape, alpha, max_iter),
    )
    smallest = min(samples, key=lambda sample: sample.n_used)
    if given and has_few_rows(smallest, shape):
        warn_if_too_weak(
            partial(HeldOut, smallest, shape, radial_law(df)),
            alpha,
            smallest,
            np.ones((smallest.Y.shape[1], 1)),
            df,
            "alpha",
        )
    return alpha, df
