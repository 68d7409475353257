"""The choice of the shape's penalty and of its rank, by held-out likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import wrightomega

from ._distribution.laws import tabulated
from ._models.base import TRACE_WEIGHT
from ._models.marginal import Marginal
from ._models.regression import Regression
from ._rows import Rows
from ._select import (
    ALPHAS,
    FOLD_TOL,
    N_FOLDS,
    RANKS,
    SEARCH_TOL,
    can_fold,
    can_hold_out,
    enough_folds,
    first_df,
    make_folds,
    select_one,
)
from ._solvers.marginal.shape import Shape
from ._solvers.marginal.spiked import best_concentration, spiked_eigenvalues
from ._utils.arrays import Array

# A penalty against the mean log-likelihood must grow as a fold's rows get fewer.
_IN_A_FOLD = N_FOLDS / (N_FOLDS - 1)


def with_best_penalty(
    model: Any, rows: Rows, advance: Callable[[int], Any] = bool
) -> Any:
    """Choose the penalty on Σ (log λ)², and again under its best df if that is None.

    A regression's is chosen with a constant shape, and a ridge in place of a lasso.
    """
    if not any(map(can_fold, rows.by_class())):
        raise ValueError(
            "A penalty on the shape that is 'auto' needs three distinct rows. Add "
            "rows, or use shape='isotropic'."
        )
    plain, folds = model, make_folds(replace(rows, groups=None))
    if isinstance(model, Regression):
        none = model.specification.shape_columns[:0]
        constant = model.specification._replace(shape_columns=none, l1_ratio=0.0)
        plain = model.restricted(constant)
    stack = replace(rows, weights=np.array([x + TRACE_WEIGHT * y for x, y in folds]))

    def held_out(df: float, alpha: float, near: Any) -> tuple[float, Any]:
        penalised = replace(plain.penalised(_IN_A_FOLD * alpha), df=df)
        start = None if near is None or near[1].degenerate.any() else near[1]
        fits = penalised.fit(stack, (), start, FOLD_TOL)
        advance(1)
        if fits.degenerate.any():
            return -np.inf, (alpha, fits)
        new = [rows.weighted(test) for _, test in folds]
        total = sum(fits[[b]].log_density(x) @ x.weights for b, x in enumerate(new))
        return total, (alpha, fits)

    def best_under(df: float, start: float) -> float:
        moves = (-1,), (1,), (2,)
        return select_one(ALPHAS, start, partial(held_out, df), moves=moves)[0]

    # It begins with a penalty that is surely strong enough to bound the shape.
    alpha = min(x for x in ALPHAS if x >= min(10 * rows.d / rows.n_distinct, 10))
    alpha = best_under(model.df or first_df(model.least_df(rows)), alpha)
    if model.df is None:
        alpha = best_under(plain.penalised(alpha).fit(rows).dfs[0], alpha)
    return model.penalised(alpha)


def best_rank(rows: Rows, alpha: float, df: float, n: float, by_accuracy: bool) -> int:
    """Return the one rank under which the classes predict held-out rows best.

    Under `by_accuracy` the likelihood only breaks ties. A rank is passed over if it
    leaves some class without a fit; the smallest has n distinct rows.
    """
    classes = rows.by_class()
    if not (foldable := [x for x in classes if can_fold(x)]):
        return 0
    if len(foldable) < len(classes):
        rows = rows.take(np.isin(rows.classes, [x.classes[0] for x in foldable]))
    most = min(rows.d - 2, min(x.n_distinct for x in foldable) // 2)
    ranks = np.unique(np.minimum(RANKS, most))
    top = Shape((rows.d - 1 - ranks[-1], *[1] * ranks[-1]), True, True)
    model = Marginal(shape=top, alpha=_IN_A_FOLD * alpha, df=df)
    folds = make_folds(replace(rows, groups=None))[enough_folds(rows.n)]
    score = partial(_held_out_ranks, model, ranks, by_accuracy=by_accuracy)
    held_out = [score(*map(rows.weighted, fold)) for fold in folds]
    likelihood, right = np.sum(held_out, axis=0)
    order = np.lexsort([np.nan_to_num(likelihood, nan=-np.inf), right])
    for rank in ranks[order[::-1]]:
        model = Marginal(shape=Shape.of_rank(int(rank), rows.d, n), alpha=alpha, df=df)
        needed = model.shape.min_rows(penalised=alpha > 0)
        fits = (
            x.n_distinct >= needed and model.fit(x, tol=SEARCH_TOL) for x in classes
        )
        if not rank or all(fit and not fit.degenerate[0] for fit in fits):
            break
    return int(rank)


def _held_out_ranks(
    top: Marginal, ranks: Array, train: Rows, new: Rows, by_accuracy: bool
) -> Any:
    """Return each rank's held-out log-likelihood, and its weight of right labels."""
    owners = np.zeros(new.n) if new.classes is None else new.classes
    likelihood, highest = np.zeros(len(ranks)), np.full((len(ranks), new.n), -np.inf)
    is_right = np.zeros(highest.shape, bool)
    for rows in train.by_class():
        is_own = owners == (0 if rows.classes is None else rows.classes[0])
        Y = new.Y if by_accuracy else new.Y[:, is_own]
        values = _at_each_rank(top.fit(rows, tol=FOLD_TOL), ranks, rows, Y)
        own = values[:, is_own] if by_accuracy else values
        likelihood += own @ new.weights[is_own]
        if by_accuracy:  # a running maximum, since classes by rows can be huge
            values += np.log(rows.total_weight)
            is_right = np.where(values > highest, is_own, is_right)
            highest = np.fmax(highest, values)
    return np.array([likelihood, is_right @ new.weights])


def _at_each_rank(top: Marginal, ranks: Array, rows: Rows, new: Array) -> Array:
    """Return new rows' (ranks, m) log-densities, with ever more axes tied."""
    frame, law = top.parameters[0], tabulated(top.law)
    variances, total = frame.eigenvalues[:0:-1], frame.tangent_eigenvalues().sum()
    shapes = [spiked_eigenvalues(variances[:k], total, rows.d, 0.0) for k in ranks]

    def located(Y: Array) -> tuple[Array, Array]:
        c, squares = frame.direction @ Y, (frame.axes[-2::-1] @ Y) ** 2
        Q = [
            np.maximum(1 - c * c - squares[:k].sum(axis=0), 1e-16) / values[0]
            + (1 / values[:0:-1]) @ squares[:k]
            for k, values in zip(ranks, shapes, strict=True)
        ]
        return c, np.array(Q)

    rho = best_concentration(rows.d, *located(rows.Y), rows.shares, law).rho
    return law.density(rows.d, rho, *located(new)).log()


# For the logs' common mean, whose equation is nearly linear.
_NEWTON_STEPS = 12


def shrunken_logs(variances: Array, alphas: Array) -> Array:
    """Return the (m, k) logs x that are best for k variances s, under m penalties.

    They maximise -Σ (s exp(-x) + x)/2 - alpha Σ (x - mean x)².
    """
    room = 0.25 / alphas[:, None]
    logs = np.log(np.maximum(variances, 1e-16 * variances.max()))
    centre = np.full(room.shape, logs.mean())
    for _ in range(_NEWTON_STEPS):
        omega = wrightomega(np.log(room) + logs + room - centre).real
        slope = (omega / (1 + omega)).mean(axis=1, keepdims=True)
        centre += (omega.mean(axis=1, keepdims=True) - room) / slope
    return centre - room + omega


def penalty_in_tangent_space(fit: Regression, rows: Rows) -> float:
    """Cross-validate a constant shape's penalty on the residuals of one fit.

    In the tangent space a penalised shape has the eigenvectors of the residuals'
    scatter, so one decomposition for each fold serves every penalty.
    """
    mu, placed = fit.means(rows.W)[0], fit.whiten(rows)
    lengths, Z = np.hypot(1, placed.rho[0]), fit.specification.bases(rows.W)[0].T
    tangent = fit.link.basis.locate(mu[:, None], rows.Y[:, None])
    residuals = (tangent.z[:, 0] * lengths).T
    df, k, scores = min(fit.dfs[0], 1e9), rows.d - 1, np.zeros(len(ALPHAS))
    tail_weights = (df + k) / (df + placed.Q[0] * lengths**2)
    by_groups = rows.groups is not None and can_hold_out(Z, rows.groups)
    for train, test in make_folds(rows if by_groups else replace(rows, groups=None)):
        roots = np.sqrt(train * tail_weights / train.sum())[:, None]
        slopes = np.linalg.lstsq(roots * Z, roots * residuals, rcond=1e-6)[0]
        errors = residuals - Z @ slopes
        variances, axes = np.linalg.eigh((roots * errors).T @ (roots * errors))
        alphas = np.array(ALPHAS) * rows.total_weight / train.sum()
        logs = shrunken_logs(variances + 1e-300, alphas)
        held_out = (errors[test > 0] @ axes) ** 2 @ np.exp(-logs).T
        deviances = logs.sum(axis=1) + (df + k) * np.log1p(held_out / df)
        scores -= test[test > 0] @ deviances
    return ALPHAS[int(np.nanargmax(scores))]
