"""What "auto" chooses, with no seed: whether to shrink, and which covariates to use.

The aim is maximum likelihood wherever it is sound, and the shrunk closed form
elsewhere. The closed form is the pilot, since one decomposition gives its left-out
likelihood under every shrinkage and every df.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri, wrightomega

from . import _select as select
from ._distribution.laws import tabulated
from ._distribution.parameterization import gamma_size
from ._input.arguments import MAX_DIMENSION
from ._models.base import TRACE_WEIGHT, Model
from ._models.checks import checked_fit
from ._models.marginal import Marginal
from ._models.refusals import MAX_PARAMETERS
from ._models.regression import Regression
from ._select import select_one
from ._solvers import marginal
from ._solvers.regression.likelihood import RANK_TOLERANCE, by_coefficient
from ._solvers.rows import Rows
from ._solvers.scoring import FEW_ROWS, Shape
from ._solvers.shrunk import Residuals, Ridge, Training
from ._utils.arrays import Array, angles, dot, group_sums
from ._utils.messages import attempt, gathered_warnings, give

# The choice of the shape's penalty and of its rank, by held-out likelihood.

# A penalty against the mean log-likelihood must grow as a fold's rows get fewer.
_IN_A_FOLD = select.N_FOLDS / (select.N_FOLDS - 1)


def with_best_penalty(model: Any, rows: Rows) -> Any:
    """Choose the penalty on Σ (log λ)², and again under its best df if that is None."""
    if not any(map(select.can_fold, rows.by_class())):
        raise ValueError(
            "A penalty on the shape that is 'auto' needs three distinct rows. Add "
            "rows, or use shape='isotropic'."
        )
    if isinstance(model, Regression):
        return model.penalised(_penalty_of_regression(model, rows))
    folds = select.make_folds(replace(rows, groups=None))
    stack = replace(rows, weights=np.array([x + TRACE_WEIGHT * y for x, y in folds]))

    def held_out(df: float, alpha: float, near: Any) -> tuple[float, Any]:
        penalised = replace(model.penalised(_IN_A_FOLD * alpha), df=df)
        start = None if near is None or near[1].degenerate.any() else near[1]
        fits = penalised.fit(stack, (), start, select.FOLD_TOL)
        if fits.degenerate.any():
            return -np.inf, (alpha, fits)
        new = [rows.weighted(test) for _, test in folds]
        total = sum(fits[[b]].log_density(x) @ x.weights for b, x in enumerate(new))
        return total, (alpha, fits)

    def best_under(df: float, start: float) -> float:
        moves = (-1,), (1,), (2,)
        return select_one(select.ALPHAS, start, partial(held_out, df), moves=moves)[0]

    # It begins with a penalty that is surely strong enough to bound the shape.
    alpha = min(x for x in select.ALPHAS if x >= min(10 * rows.d / rows.n_distinct, 10))
    alpha = best_under(model.df or select.first_df(model.least_df(rows)), alpha)
    if model.df is None:
        alpha = best_under(model.penalised(alpha).fit(rows).dfs[0], alpha)
    return model.penalised(alpha)


def _penalty_of_regression(model: Regression, rows: Rows) -> float:
    """Go by the residuals of a pilot with a constant shape, and a ridge for a lasso."""
    none = model.specification.shape_columns[:0]
    constant = model.specification._replace(shape_columns=none, l1_ratio=0)
    pilot = model.restricted(constant)
    alpha = min(rows.d / rows.n_distinct, 1.0)
    for _ in range(2):
        fit = pilot.penalised(alpha).fit(rows, tol=select.FOLD_TOL)
        alpha = penalty_in_tangent_space(fit, rows)
    return alpha


def best_rank(rows: Rows, alpha: float, df: float, n: float, by_accuracy: bool) -> int:
    """Return the one rank under which the classes predict held-out rows best.

    Under `by_accuracy` the likelihood only breaks ties. A rank is passed over if it
    leaves some class without a fit; the smallest has n distinct rows.
    """
    classes = rows.by_class()
    if not (foldable := [x for x in classes if select.can_fold(x)]):
        return 0
    if len(foldable) < len(classes):
        rows = rows.take(np.isin(rows.classes, [x.classes[0] for x in foldable]))
    most = min(rows.d - 2, min(x.n_distinct for x in foldable) // 2)
    ranks = np.unique(np.minimum(select.RANKS, most))
    top = Shape((rows.d - 1 - ranks[-1], *[1] * ranks[-1]), True, True)
    model = Marginal(shape=top, alpha=_IN_A_FOLD * alpha, df=df)
    folds = select.make_folds(replace(rows, groups=None))[select.enough_folds(rows.n)]
    score = partial(_held_out_ranks, model, ranks, by_accuracy=by_accuracy)
    held_out = [score(*map(rows.weighted, fold)) for fold in folds]
    likelihood, right = np.sum(held_out, axis=0)
    order = np.lexsort([np.nan_to_num(likelihood, nan=-np.inf), right])
    for rank in ranks[order[::-1]]:
        model = Marginal(shape=Shape.of_rank(int(rank), rows.d, n), alpha=alpha, df=df)
        needed = model.shape.min_rows(penalised=alpha > 0)
        fit_roughly = partial(model.fit, tol=select.SEARCH_TOL)
        fits = (x.n_distinct >= needed and fit_roughly(x) for x in classes)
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
        values = _at_each_rank(top.fit(rows, tol=select.FOLD_TOL), ranks, rows, Y)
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
    tied = partial(marginal.spiked_eigenvalues, total=total, d=rows.d, alpha=0.0)
    shapes = [tied(variances[:k]) for k in ranks]

    def located(Y: Array) -> tuple[Array, Array]:
        c, squares = frame.direction @ Y, (frame.axes[-2::-1] @ Y) ** 2
        Q = [
            np.maximum(1 - c * c - squares[:k].sum(axis=0), 1e-16) / values[0]
            + (1 / values[:0:-1]) @ squares[:k]
            for k, values in zip(ranks, shapes, strict=True)
        ]
        return c, np.array(Q)

    rho = marginal.best_concentration(rows.d, *located(rows.Y), rows.shares, law).rho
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
    df, k, scores = min(fit.dfs[0], 1e9), rows.d - 1, np.zeros(len(select.ALPHAS))
    tail_weights = (df + k) / (df + placed.Q[0] * lengths**2)
    by_groups = rows.groups is not None and select.can_hold_out(Z, rows.groups)
    folds = select.make_folds(rows if by_groups else replace(rows, groups=None))
    for train, test in folds:
        roots = np.sqrt(train * tail_weights / train.sum())[:, None]
        slopes = np.linalg.lstsq(roots * Z, roots * residuals, rcond=1e-6)[0]
        errors = residuals - Z @ slopes
        variances, axes = np.linalg.eigh((roots * errors).T @ (roots * errors))
        alphas = np.array(select.ALPHAS) * rows.total_weight / train.sum()
        logs = shrunken_logs(variances + 1e-300, alphas)
        held_out = (errors[test > 0] @ axes) ** 2 @ np.exp(-logs).T
        deviances = logs.sum(axis=1) + (df + k) * np.log1p(held_out / df)
        scores -= test[test > 0] @ deviances
    return select.ALPHAS[int(np.nanargmax(scores))]


# What shrinking must gain a row, left out, to take the place of maximum likelihood.
_LEAST_GAIN = 0.1
# Rows in a subspace are the likelier the less they are shrunk, so they stop here.
_LEAST_FOR_SUBSPACE = 0.002
# A step of maximum likelihood costs nd² for n rows. Up to here, the search takes
# seconds. In a few dimensions it costs no more than the shrunk shapes, whatever n is.
_MOST_WORK, _ALWAYS_CHEAP = 1e8, 20
# Set by hand: a regression needs this many of the n(d - 1) coordinates a parameter.
_COORDINATES_EACH = 5


def suits_likelihood(rows: Rows, n: float | None = None, n_slopes: int = 0) -> bool:
    """Tell whether each class has a maximum, with rows to spare, that is affordable."""
    d, classes = rows.d, rows.by_class()
    if d > MAX_DIMENSION or (d > _ALWAYS_CHEAP and rows.n * d * d > _MOST_WORK):
        return False
    size = d * (1 + n_slopes) + gamma_size(d)
    has_coordinates = (n or rows.n_distinct) * (d - 1) >= _COORDINATES_EACH * size
    # A spread that is fitted to few groups, each by its own slope, suits no new one.
    if n_slopes and not (has_coordinates and rows.n_units > FEW_ROWS * (1 + n_slopes)):
        return False
    return all(x.n_distinct > FEW_ROWS * d and x.spans_all_columns for x in classes)


def has_ample_rows(rows: Rows, n_columns: int) -> bool:
    """Maximum likelihood loses P/2n a row to the truth, so no pilot can gain more."""
    size = rows.d * (1 + n_columns) + gamma_size(rows.d)
    return size / (2 * min(rows.n_units, rows.n_distinct)) <= _LEAST_GAIN


def likeliest_or_shrunk(
    model: Any, rows: Rows, maximise: Callable[[], Any], ridge: Ridge | None = None
) -> Any:
    """Return what `maximise` gives, if that is sound, or else the shrunk `model`.

    A regression comes with its `ridge`, and with the best alpha for it.
    """
    alpha = model.specification.alpha if ridge else 0.0
    own = ridge.left_out(alpha)[0] if ridge else None
    rank = len(ridge.design.Z) if ridge else 1
    is_ample = has_ample_rows(rows, rank - 1)
    is_good = partial(is_sound, rows=rows, own=own)
    if is_ample and (fitted := attempt(maximise, is_good)):
        return fitted

    # Beside the shrunk shape, the rows must count as their leverage shows.
    plain = ridge or Ridge(rows, np.arange(0))
    about_mean = partial(Residuals.about_mean, rows)
    residuals = ridge.residuals(alpha, ridge.mean) if ridge else about_mean()
    is_round = residuals is None or (ridge and rows.d > MAX_DIMENSION)
    shrinkage, score = 1.0, np.inf
    if not is_round:
        shrinkage, score = best_shrinkage(residuals, model.df)
    shares, inflation = plain.inflations()
    n = rank / max(1 - np.exp(-shares @ np.log(inflation)), rank / rows.n)

    def is_better(fitted: Any) -> bool:
        # The leverages leave out the slopes of ρ and of the shape, and groups' shapes.
        g = gamma_size(rows.d)
        others = (fitted.n_parameters - (rows.d - 1) * rank - 1) / n - g / rows.n
        left_out = _left_out_score(fitted, rows, shares, inflation) - others
        return is_sound(fitted, rows, own) and score - left_out < _LEAST_GAIN

    may_win = not is_ample and suits_likelihood(rows, n, rank - 1)
    fitted = may_win and attempt(maximise, is_better)
    return fitted or checked_fit(replace(model, shrinkage=shrinkage), rows)


def best_shrinkage(rows: Any, df: float | None) -> tuple[float, float]:
    """Return that of some `Residuals`, and its left-out log-likelihood a row."""
    training, dfs = Training([rows]), select.COARSE_DFS if df is None else [df]
    pool, k = training.scatters.pool, len(rows.mean) - 1
    is_full = np.count_nonzero(pool * marginal.DOUBTFUL_RATIO > pool.max()) >= k

    def scores(shrinkages: Any, dfs: Any, most: int | None) -> Array:
        shapes = training.scatters.shapes(shrinkages, 1.0)
        return np.array([x for _, x in training.concentrations(shapes, dfs, most)])

    grid = [x for x in select.SHRINKAGES if is_full or x >= _LEAST_FOR_SUBSPACE]
    table = scores(grid, dfs, select.ROWS_FOR_RHO)
    i, j = np.unravel_index(table.argmax(), table.shape)
    return grid[j], float(scores(grid[j], [dfs[i]], None)[0, 0])


def _left_out_score(fitted: Model, rows: Rows, w: Array, f: Array) -> float:
    """Approximate the left-out likelihood of a maximum, from the rows placed in it.

    w holds their shares. Leaving a row out multiplies its residual by f, and takes its
    leverage h out of the shape.
    """
    placed, k = fitted.locate(rows).rows, rows.d - 1
    density = placed.density(fitted.law)
    h = np.minimum(w * density.second_moment()[0] * density.sin2[0], 1 - 1e-9)
    Q = placed.Q[0] * f**2 * (1 - w) / (1 - h)
    log_f = fitted.law.density(rows.d, placed.rho[0], placed.c[0], Q).log()
    return float(w @ (log_f + 0.5 * (k * np.log1p(-w) - np.log1p(-h))))


def is_sound(fitted: Any, rows: Rows, own: Array | None = None) -> bool:
    """Tell whether a fit has a maximum, whose means do not stray from the rows.

    One that a small `max_iter` has cut short is given the benefit of the doubt.
    """
    values = getattr(fitted, "marginal", fitted.parameters).eigenvalues[0]
    is_running = not fitted.converged[0] and fitted.n_iter[0] >= marginal.MAX_ITER
    if is_running or values[-1] > marginal.DOUBTFUL_RATIO * values[0]:
        return False
    return not mean_strays(fitted.directions(rows.W), rows, own)


# A mean strays if the rows lie further from it by this share, and by so many errors.
_FURTHER, _BEYOND_CHANCE = 0.02, 3.0
# Left-out predictions are at a disadvantage, so a lead of this many degrees is enough.
MOST_ANGLE_LOST = 0.5


def mean_strays(means: Array, rows: Rows, own: Array | None = None) -> bool:
    """Tell whether the rows lie clearly further from some means than from their own.

    Maximum likelihood can use μ to aim the shape, and leave the rows behind. Means are
    (d, n) or (d, 1), and `own` is by default the rows' resultant.
    """
    Y, shares = rows.Y, rows.shares
    from_own = angles(Y @ shares[:, None] if own is None else own, Y)
    excess = angles(means, Y) - from_own
    mean = shares @ excess
    error = np.sqrt(shares @ (excess - mean) ** 2 / rows.n_rows)
    most = np.inf if own is None else np.radians(MOST_ANGLE_LOST)
    chance = min(_BEYOND_CHANCE * error, most)
    return bool(mean > max(_FURTHER * (shares @ from_own), chance))


# The chance that any covariate is let into a shape which none of them moves.
_LEVEL = 0.05


def with_shape_covariates(
    model: Regression, rows: Rows
) -> tuple[Regression, Array] | None:
    """Return the model with the covariates that move its shape, and the old means."""
    spec, g, p = model.specification, gamma_size(rows.d), rows.W.shape[1]
    # The shape stays under a parameter for every two rows, and the limit of size.
    room = min(rows.n_rows / 2, MAX_PARAMETERS - rows.d * (1 + p))
    if not (spec.link == "log" and spec.intercept and p and room >= 2 * g):
        return None
    scores, means = _rough_scores(model, rows)
    chosen: list[int] = []
    for column, statistic in forward_score_tests(scores[:, rows.d :], rows):
        # A significant gain must also pass Akaike's criterion, corrected for few rows.
        size = g * (2 + len(chosen))
        akaike = 2 * g / max(1 - 2 * size / rows.n_rows, 1e-3)
        if size > room or statistic < max(chdtri(g, _LEVEL / p), akaike):
            break
        chosen.append(column)
    moving = model.restricted(spec._replace(shape_columns=np.array(sorted(chosen))))
    return (moving, means) if chosen else None


def with_concentration_covariates(
    fit_linear: Callable[[], Regression], rows: Rows, terms: list[Any], df: Any
) -> Regression:
    """Fit a linear μ, and give it a factor exp(κ·x) if some `terms` of columns ask.

    The new fit chooses `df` again, since heavy tails may have stood in for the factor.
    It must bear the score tests out, and keep its means as near to the rows.
    """
    with gathered_warnings() as doubts:  # they may go with this fit
        linear = fit_linear()
    bars = chdtri([*map(len, terms)], _LEVEL / max(len(terms), 1))
    can_test = terms and linear.size < min(rows.n_rows / 2, MAX_PARAMETERS)
    if can_test and (chosen := _moving_concentration(linear, rows, terms, bars)):
        columns = np.sort(np.hstack([terms[j] for j in chosen]))
        model = linear.restricted(linear.specification._replace(rho_columns=columns))

        def is_better(fitted: Regression) -> bool:
            gain = 2 * rows.n_rows * (fitted.objective[0] - linear.objective[0])
            is_clear = fitted.ok[0] and gain > bars[chosen].sum()
            return is_clear and is_sound(fitted, rows, linear.directions(rows.W))

        refit = partial(checked_fit, replace(model, df=df), rows, (), linear)
        if fitted := attempt(refit, is_better):
            return fitted if linear.df is None else replace(fitted, df=fitted.dfs[0])
    give(doubts)
    return linear


def _moving_concentration(
    fit: Regression, rows: Rows, terms: list[Any], bars: Array
) -> list[int]:
    """Return, in turn, the terms whose score statistics for κ pass their `bars`.

    To first order κ repeats μ's radial slopes. So its scores are first regressed on
    those of μ's coefficients, and of the terms that were taken before.
    """
    mu, mu_bar = _row_scores(fit, rows)
    roots, Z = np.sqrt(rows.shares), fit.specification.bases(rows.W)[0]
    known = (by_coefficient(mu_bar[None], Z[None])[0] * roots).T
    own = _centred(rows) * (roots * dot(mu, mu_bar))[:, None]
    floor = RANK_TOLERANCE**2 * (own**2).sum(axis=0)
    chosen: list[int] = []
    while True:
        own -= known @ np.linalg.lstsq(known.T @ known, known.T @ own, rcond=1e-14)[0]
        scores = own * roots[:, None] * ((own**2).sum(axis=0) > floor)
        sums, units = scores.sum(axis=0), _independent(scores, rows)
        statistics = np.array([_score_statistic(sums[x], units[:, x]) for x in terms])
        if statistics[best := int(np.argmax(statistics / bars))] <= bars[best]:
            return chosen
        chosen.append(best)
        known = own[:, terms[best]]


def _score_statistic(sums: Array, units: Array) -> float:
    return float(sums @ np.linalg.pinv(units.T @ units, 1e-10) @ sums)


def mean_score_tests(model: Regression, rows: Rows) -> Iterator[tuple[int, float]]:
    """Order the covariates for μ, under the fit without any."""
    none = model.restricted(model.specification._replace(mu_columns=np.arange(0)))
    scores = _rough_scores(none, rows)[0][:, : rows.d]
    axes = np.linalg.eigh(scores.T * rows.shares @ scores)[1]
    return forward_score_tests(scores @ axes, rows)


def _rough_scores(model: Regression, rows: Rows) -> tuple[Array, Array]:
    """Return the (n, d + g) scores and the (d, n) μ of a rough, robust fit."""
    df = model.df or select.first_df(model.least_df(rows))
    fit = replace(model, df=df).fit(rows, tol=select.FOLD_TOL)
    mu, scores = _row_scores(fit, rows, with_shape=True)
    return scores.T, mu


def _row_scores(fit: Regression, rows: Rows, with_shape: bool = False) -> Any:
    mu, shape = fit.predictors(rows.W)
    parts = mu[:, None], shape[:, None], rows.Y[:, None]
    return mu, fit.link.scores(*parts, fit.law, with_shape)[1][:, 0]


def _centred(rows: Rows) -> Array:
    X = (rows.W - rows.W[0]) / (np.abs(rows.W).max(axis=0) + 1e-300)
    return X - rows.shares @ X


def _independent(scores: Array, rows: Rows) -> Array:
    """Return rows whose products estimate the variance of weighted scores' sum."""
    if rows.groups is not None:
        return group_sums(scores, rows.groups)
    are_counts = rows.n_rows == rows.total_weight  # each then stands for so many rows
    return scores / np.sqrt(rows.counts)[:, None] if are_counts else scores


def forward_score_tests(scores: Array, rows: Rows) -> Iterator[tuple[int, float]]:
    """Yield the covariates that most go with (n, g) scores, with their statistics.

    For a centred covariate x, Σ_a (Σ_i x_i s_ia)² / Σ_i (x_i s_ia)² is about χ² with g
    degrees of freedom. The products are summed within groups first. Each covariate is
    regressed out of the others, and of the scores, before the next is sought.
    """
    shares, X = rows.shares, _centred(rows)
    scores = scores - shares @ scores
    least = RANK_TOLERANCE**2 * (shares @ X**2)
    while (is_new := shares @ X**2 > least).any():
        products = (_independent(scores * x[:, None], rows) for x in X.T * shares)
        variances = [(x * x).sum(axis=0) + 1e-300 for x in products]
        statistics = ((X.T * shares @ scores) ** 2 / variances).sum(axis=1)
        best = int(np.argmax(np.where(is_new, statistics, -1)))
        yield best, statistics[best]
        x = X[:, best] / np.sqrt(shares @ X[:, best] ** 2)
        X, scores = (a - np.outer(x, (shares * x) @ a) for a in (X, scores))
