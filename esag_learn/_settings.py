"""Chooses a sphere model's settings that are "auto", and checks the given ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor

from ._checks.marginal import Wording, check_enough_rows
from ._distribution.laws import radial_law
from ._search import ALPHA_GRID, ROBUST_DF, can_fold, first_df
from ._solvers.marginal.samples import FEW_ROWS, Sample, Shape
from ._solvers.marginal.tuning import (
    HeldOut,
    scores_without_a_fit,
    shared_alpha,
    shared_df,
    shared_rank,
)
from ._utils.messages import fit_remedies, warn
from ._utils.typing import Array
from ._validation.arguments import (
    MAX_DIMENSION,
    MAX_LOW_RANK_DIMENSION,
    check_share,
    check_shrinkage,
    is_auto,
    rank_or_auto,
)
from .exceptions import FitWarning

# A held-out loss of this much, for each row and tangent axis, is clear overfitting: it
# is what a variance that is too small by a factor of e would lose, roughly.
_PLAIN_LOSS = 0.5


def choose_settings(
    alpha: float | None,
    df: float | None,
    least: float,
    alpha_at: Callable[[float], float],
    df_at: Callable[[float], float],
) -> tuple[float, float]:
    """Choose a penalty and a df that are None, each given the other."""
    if df is None:
        df = df_at(alpha_at(first_df(least)) if alpha is None else alpha)
    return alpha_at(df) if alpha is None else alpha, df


def has_few_rows(sample: Sample, shape: Shape) -> bool:
    """Tell whether a full shape has so few rows that a penalty may be too weak."""
    few = sample.n_distinct <= FEW_ROWS * shape.d and not shape.isotropic
    return few and not shape.is_low_rank and can_fold(*sample)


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
            f"{argument}={alpha:g} is too weak for {sample.n_distinct} rows of {d} "
            "columns: the fit predicts held-out rows far worse than an isotropic one, "
            "so its concentration is too high and its regions too small. "
            + fit_remedies(f"use {argument}='auto'"),
            FitWarning,
        )


def choose_alpha_and_df(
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
    alpha, df = choose_settings(
        alpha,
        df,
        max(sample.least_df for sample in samples),
        lambda df: shared_alpha(samples, shape, radial_law(df)),
        lambda alpha: shared_df(samples, shape, alpha, max_iter),
    )
    smallest = min(samples, key=lambda sample: sample.n_distinct)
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


def read_shrinkage(model: Any) -> tuple[float | None, float]:
    """Return `shrinkage` and `pooling`, and refuse settings that clash with them."""
    shrinkage = check_shrinkage(model.shrinkage)
    pooling = check_share("pooling", getattr(model, "pooling", 0.0))
    if shrinkage is None:
        if pooling:
            raise ValueError(
                f"pooling={pooling:g} needs a shrinkage, since maximum likelihood "
                "pools nothing. Set shrinkage=0.1, or leave pooling at 0."
            )
        return None, 0.0
    others: dict[str, Any] = {"shape": "full", "rank": None, "alpha": 0.0}
    if is_regressor(model):
        others = {"shape": "full", "shape_alpha": 0.0, "l1_ratio": 0.0}
    for name, default in others.items():
        if not np.array_equal(value := getattr(model, name), default):
            raise ValueError(
                f"shrinkage takes the place of {name}, but {name}={value!r}. Leave "
                f"{name} at {default!r}, or set shrinkage=None."
            )
    return shrinkage, pooling


def most_columns(model: Any) -> int:
    """Return how many columns a model with a `shape` and a `rank` takes."""
    is_low_rank = model.rank is not None or _is(model.shape, "isotropic")
    is_low_rank |= model.shrinkage is not None
    return MAX_LOW_RANK_DIMENSION if is_low_rank else MAX_DIMENSION


def _is(shape: Any, word: str) -> bool:
    return isinstance(shape, str) and shape == word


def choose_shape(
    model: Any,
    d: int,
    count_rows: Callable[[], float],
    samples: Callable[[], list[Sample]],
    alpha: float | None,
    df: float | None,
) -> tuple[Shape, int | None]:
    """Return the pattern of tied eigenvalues, and its rank if it has one.

    `count_rows` gives the distinct rows of the smallest sample, and "auto" is chosen on
    the `samples`. Both are called only if they are needed.
    """
    rank, is_isotropic = rank_or_auto(model.rank), _is(model.shape, "isotropic")
    if is_isotropic and not rank:
        rank = 0
    elif rank is None:
        return Shape.parse(model.shape, d), None
    elif not _is(model.shape, "full"):
        raise ValueError(
            f"rank={rank!r} and shape={model.shape!r} both say which eigenvalues are "
            "tied. Give only one of them."
        )
    if isinstance(rank, str):
        law = radial_law(df or ROBUST_DF)
        rank = shared_rank(
            samples(), law, alpha or 0.0, is_classifier(model), count_rows()
        )
    shape = Shape.of_rank(rank, d, count_rows())
    return shape, shape.rank


def choose_all(
    model: Any,
    samples: list[Sample],
    wordings: list[Wording],
    alpha: float | None,
    df: float | None,
) -> tuple[Shape, int | None, float, float]:
    """Return the shape, rank, alpha and df of an estimator or a classifier.

    A rank must suit the df that is finally used. So where both are "auto", each is
    chosen in turn, until a rank comes up again.
    """

    def shape_under(df: float | None) -> tuple[Shape, int | None]:
        shape, rank = choose_shape(
            model,
            len(samples[0].Y),
            lambda: min(x.n_distinct for x in samples),
            lambda: samples,
            alpha,
            df,
        )
        for sample, wording in zip(samples, wordings, strict=True):
            check_enough_rows(sample, shape, alpha, wording)
        return shape, rank

    (shape, rank), tried = shape_under(df), []
    if alpha == 0 and df is not None:
        return shape, rank, 0.0, df
    while rank not in tried:
        tried.append(rank)
        chosen = choose_alpha_and_df(samples, shape, alpha, df, model.max_iter)
        if df is None and is_auto(model.rank):
            shape, rank = shape_under(chosen[1])
    return shape, rank, *chosen
