"""Reads a sphere model's rows and settings, and chooses its rank and penalty."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor

from ._checks.fits import refuse_too_few
from ._rows import Rows, Wording
from ._select import ROBUST_DF
from ._solvers.marginal.shape import Shape
from ._tuning import best_rank, with_best_penalty
from ._utils.arrays import Array, Table
from ._validation.arguments import (
    MAX_DIMENSION,
    MAX_LOW_RANK_DIMENSION,
    check_count,
    check_non_negative,
    check_share,
    check_shrinkage,
    is_auto,
    penalty_or_auto,
    rank_or_auto,
)
from ._validation.labels import check_same_names, column_names
from ._validation.sheet import paired_groups
from ._validation.tables import (
    as_directions,
    as_matrix,
    as_weights,
    check_same_length,
    is_uneven,
    shape_of,
)


def read_rows(
    X: Table, y: Table, Y: Array, sample_weight: Table, groups: Table
) -> tuple[Rows, bool]:
    """Return the rows that have weight, and whether the weights were uneven.

    The (d, n) directions Y were read from y, or from X if y is None.
    """
    if y is None:
        W, wording = None, Wording("X", column_names(X))
    else:
        W = as_matrix(X, "X", as_covariates=True)
        check_same_length(len(W), Y.shape[1])
        remedies = "set shape_alpha='auto'", "use shape='isotropic'"
        wording = Wording("y", column_names(y), remedies, column_names(X))
    groups = None if groups is None else paired_groups(groups, X, y, Y.shape[1])
    rows = Rows(Y, W=W, groups=groups, wording=wording)
    weights = as_weights(sample_weight, Y.shape[1])
    if weights is None:
        return rows, False
    return rows.weighted(weights), is_uneven(weights)


def require_response(y: Table) -> Table:
    if y is None:
        raise ValueError(
            "A regression requires y to be passed, but the target y is None. Pass the "
            "covariates as X, and the directions, angles or parts as y."
        )
    return y


def as_response(y: Table, most: int = MAX_DIMENSION, **options: Any) -> Array:
    if len(shape_of(require_response(y))) == 1:
        raise ValueError(
            "y is 1-D, but it must hold one direction a row, with shape (n, d) and "
            "d >= 2. Convert angles with esag_learn.preprocessing.AnglesToSphere."
        )
    return as_directions(y, "y", most=most, **options)


def read_response(y: Table, n: int, d: int, names: list[str] | None) -> Array:
    """Return the (d, n) directions that a model with these columns is asked about."""
    check_same_names(y, "y", names)
    Y = as_response(y, max(d, MAX_DIMENSION), d=d)
    check_same_length(n, Y.shape[1])
    return Y


def stopping_rule(estimator: Any) -> dict[str, Any]:
    tol = check_non_negative("tol", estimator.tol)
    return {"tol": tol, "max_iter": check_count("max_iter", estimator.max_iter)}


def read_shrinkage(model: Any) -> tuple[Any, Any]:
    """Return `shrinkage`, which may stay "auto", and a `pooling` or None for "auto".

    "auto" yields to the settings of maximum likelihood, and a number refuses them.
    """
    pooling = getattr(model, "pooling", "auto")
    pooling = None if is_auto(pooling) else check_share("pooling", pooling)
    defaults: dict[str, Any] = {"shape": "full", "rank": None, "alpha": 0.0}
    if is_regressor(model):
        defaults = {"shape": "full", "shape_alpha": 0.0, "l1_ratio": 0.0}
    rivals = [k for k in defaults if not np.array_equal(getattr(model, k), defaults[k])]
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


def with_shape(
    model: Any, estimator: Any, rows: Rows, n: Any = None
) -> tuple[Any, int | None]:
    """Give a model the estimator's ties and penalty. Also return any rank.

    What is "auto" is chosen on the `rows`, or on their classes. A low rank depends on
    the smallest one's distinct rows, unless n gives their number.
    """
    rank = rank_or_auto(estimator.rank)
    alpha = penalty_or_auto("alpha", estimator.alpha)
    if _is(estimator.shape, "isotropic") and not rank:
        rank = 0
    elif rank is not None and not _is(estimator.shape, "full"):
        raise ValueError(
            f"rank={rank!r} and shape={estimator.shape!r} both say which eigenvalues "
            "are tied. Give only one of them."
        )

    def tuned(shape: Shape) -> Any:
        found = replace(model, shape=shape, alpha=1.0 if alpha is None else alpha)
        if alpha is not None or shape.isotropic:
            return found.penalised(alpha or 0.0)
        refuse_too_few(found, rows)
        return with_best_penalty(found, rows)

    if rank is None:
        return tuned(Shape.parse(estimator.shape, rows.d)), None
    n = n or min(x.n_distinct for x in rows.by_class())

    def of_best_rank(df: float) -> Any:
        chosen = best_rank(rows, alpha or 0.0, df, n, is_classifier(estimator))
        return tuned(Shape.of_rank(chosen, rows.d, n))

    if not isinstance(rank, str):
        found = tuned(Shape.of_rank(rank, rows.d, n))
    else:
        found = of_best_rank(model.df or ROBUST_DF)
        # A rank must suit the df that is finally used.
        if model.df is None and not hasattr(estimator, "n_components"):
            refuse_too_few(found, rows)
            df = found.fit(rows).dfs[0]
            found = found if df == ROBUST_DF else of_best_rank(df)
    return found, found.shape.rank
