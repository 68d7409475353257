"""Chooses a sphere model's settings that are "auto", and checks the given ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor

from ._checks.marginal import Wording, check_enough_rows
from ._distribution.laws import radial_law
from ._search import ROBUST_DF, can_fold, first_df
from ._solvers.marginal.samples import Sample, Shape
from ._solvers.marginal.tuning import shared_alpha, shared_df, shared_rank
from ._validation.arguments import (
    MAX_DIMENSION,
    MAX_LOW_RANK_DIMENSION,
    check_share,
    check_shrinkage,
    is_auto,
    rank_or_auto,
)


def choose_alpha_and_df(
    samples: list[Sample],
    shape: Shape,
    alpha: float | None,
    df: float | None,
    max_iter: int,
) -> tuple[float, float]:
    """Return alpha and df, choosing those that are None, each given the other."""
    if alpha is None and not shape.isotropic and not any(can_fold(*x) for x in samples):
        raise ValueError(
            "alpha='auto' needs three distinct rows. Add rows, or use "
            "shape='isotropic'."
        )
    if df is None:
        pilot = alpha
        if pilot is None:
            robust = radial_law(first_df(max(x.least_df for x in samples)))
            pilot = shared_alpha(samples, shape, robust)
        df = shared_df(samples, shape, pilot, max_iter)
    return shared_alpha(samples, shape, radial_law(df)) if alpha is None else alpha, df


def read_shrinkage(model: Any) -> tuple[Any, Any]:
    """Return `shrinkage`, which may stay "auto", and a `pooling` or None for "auto".

    "auto" yields to the settings of maximum likelihood, and a number refuses them.
    """
    pooling = getattr(model, "pooling", "auto")
    pooling = None if is_auto(pooling) else check_share("pooling", pooling)
    defaults: dict[str, Any] = {"shape": "full", "rank": None, "alpha": 0.0}
    if is_regressor(model):
        defaults = {"shape": "full", "shape_alpha": 0.0, "l1_ratio": 0.0}
    rivals = [
        k for k, x in defaults.items() if not np.array_equal(getattr(model, k), x)
    ]
    if not is_auto(model.shrinkage):
        shrinkage = check_shrinkage(model.shrinkage, "'auto', ")
    elif pooling or not (rivals or getattr(model, "axial", False)):
        shrinkage = model.shrinkage
    else:
        shrinkage = None
    if shrinkage is None and pooling:
        raise ValueError(
            f"pooling={pooling:g} needs a shrinkage, since maximum likelihood pools "
            "nothing. Leave shrinkage or pooling at 'auto'."
        )
    if shrinkage and rivals:
        raise ValueError(
            f"shrinkage takes the place of {rivals[0]}, but {rivals[0]}="
            f"{getattr(model, rivals[0])!r}. Leave it at {defaults[rivals[0]]!r}, or "
            "set shrinkage=None and no pooling."
        )
    return shrinkage, pooling if is_auto(shrinkage) else pooling or 0.0


def most_columns(model: Any) -> int:
    """Return how many columns a model with a `shape` and a `rank` takes."""
    is_low_rank = model.rank is not None or _is(model.shape, "isotropic")
    is_low_rank |= read_shrinkage(model)[0] is not None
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
