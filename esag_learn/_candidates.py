"""What cross-validation compares, and by what criterion.

A family of candidates is fitted to a fold's rows all at once, so that its settings
share their work. It then gives the (settings, classes, rows) log-densities of new rows.
A criterion turns those into (settings, m) sums: of the weights, and then of its scores.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from . import _select as select
from ._defaults import mean_score_tests, with_shape_covariates
from ._distribution.frames import log_density
from ._distribution.laws import radial_law, tabulated
from ._models.mixture import Mixture
from ._models.regression import Regression
from ._solvers.marginal import MAX_ITER
from ._solvers.regression.likelihood import Specification, predictors
from ._solvers.regression.links import transported_residuals
from ._solvers.rows import Rows
from ._solvers.scoring import Shape
from ._solvers.shrunk import Residuals, Ridge, Training, has_spread
from ._utils.arrays import Array, angles, batch_size, dot, polar
from ._utils.messages import attempt
from ._utils.parallel import one_thread

LogDensities: TypeAlias = Callable[[Rows], Array]
# Classes cost more for each setting, and their labels depend less on it.
CLASS_SHRINKAGES, CLASS_DFS = (1.0, 0.7, 0.4, 0.2, 0.05, 0.003, 1e-5), select.DFS[5::3]
# Held-out rows are scored in runs of this many cache sizes, which bounds the memory.
_RUN = 16


class Family(NamedTuple):
    """Every combination of these settings. A shrinkage of None stands alone."""

    shrinkages: Sequence[Any]
    poolings: Sequence[float]
    dfs: Sequence[float]

    @property
    def settings(self) -> list[dict[str, Any]]:
        grid = itertools.product(self.dfs, self.shrinkages, self.poolings)
        return [{"shrinkage": x, "pooling": y, "df": df} for df, x, y in grid]

    @property
    def settings_of_one(self) -> list[dict[str, Any]]:
        """A model of one class pools nothing."""
        return [{"shrinkage": x["shrinkage"], "df": x["df"]} for x in self.settings]

    def fit(self, rows: Rows) -> LogDensities:
        if self.shrinkages[0] is None:
            return self._likeliest(rows)
        if not any(map(has_spread, classes := rows.by_class())):
            shape = len(self.settings), len(classes)
            return lambda new: np.full((*shape, new.n), np.nan)
        if len(classes) > 1:
            classes = [replace(x, groups=None) for x in classes]
        at = self.shrunk([*map(Residuals.about_mean, classes)])
        return lambda new: at(new.Y, None, 1.0)

    def shrunk(self, classes: list[Residuals]) -> Callable[..., Array]:
        """Return the densities of (d, m) rows; or of residuals, with c and ρ/κ."""
        training = Training(classes, pools_all=min(self.poolings) == 1)
        pairs = np.array(list(itertools.product(self.shrinkages, self.poolings)))
        shapes = training.scatters.shapes(*pairs.T)
        found = training.concentrations(shapes, self.dfs, select.ROWS_FOR_RHO)
        rhos = [x for x, _ in found]

        def log_densities(Y: Array, cosines: Array | None, lengths: Any) -> Array:
            c, Q = shapes.locate(Y)
            c = c if cosines is None else cosines
            laws = (tabulated(radial_law(df)) for df in self.dfs)
            pairs = zip(laws, (rho[..., None] * lengths for rho in rhos), strict=True)
            values = [law.density(len(Y), rho, c, Q) for law, rho in pairs]
            return np.hstack([x.log() for x in values]).swapaxes(0, 1)

        return log_densities

    def _likeliest(self, rows: Rows) -> LogDensities:
        classes, shape = rows.by_class(), Shape.parse("full", rows.d)
        has_rows = min(x.n_distinct for x in classes) >= shape.min_rows(penalised=False)
        fits: list[Any] = [None]
        for df in self.dfs:
            model = Mixture(n_components=len(classes), shape=shape, df=df)
            fit = has_rows and model.fit(rows, (), fits[-1], select.FOLD_TOL)
            fits.append(fit if fit and not fit.degenerate[0] else None)

        def log_densities(new: Rows) -> Array:
            none = np.full((len(classes), new.n), np.nan)
            density = partial(log_density, new.Y)
            each = (density(x.first.frames, x.law) if x else none for x in fits[1:])
            return np.array([*each])

        return log_densities


def _runs(rows: Rows, values_each: int) -> Iterator[Rows]:
    count = 1 + rows.n // (_RUN * batch_size(values_each))
    return map(rows.take, np.array_split(np.arange(rows.n), count))


def held_out_likelihood(family: Family, train: Rows, test: Rows) -> Array:
    log_densities, count = family.fit(train), len(family.settings)
    scores = sum(log_densities(x)[:, 0] @ x.weights for x in _runs(test, count))
    return np.c_[np.full(count, test.total_weight), scores]


def held_out_log_loss(
    family: Family, doubt: float, temperatures: Array, train: Rows, test: Rows
) -> Array:
    """The scores are minus the loss at each temperature.

    Each label is doubted by a share `doubt`, which is spread over all the classes
    (label smoothing). Otherwise, folds without an error would ask for certainty.
    """
    totals = np.bincount(train.classes, train.weights)
    present = np.flatnonzero(totals)
    test = test.take(np.isin(test.classes, present))
    priors = (totals[present] / totals.sum()).astype(np.float32)
    sums = np.zeros((len(family.settings), 1 + len(temperatures)))
    sums[:, 0], log_densities = test.total_weight, family.fit(train)
    for rows in _runs(test, len(sums) * len(present)) if test.n else ():
        values, own = log_densities(rows), np.searchsorted(present, rows.classes)
        values -= values.max(axis=1, keepdims=True)
        targets = (1 - doubt) * (own == np.c_[: len(present)]) + doubt / len(present)
        targets *= rows.weights
        of_density = np.tensordot(values, targets, 2)
        of_prior = np.log(priors) @ targets.sum(axis=1)
        values = values.astype(np.float32)  # which halves the time of what follows
        for j, temperature in enumerate(temperatures.tolist(), 1):
            # The floor avoids subnormal numbers, which are slow.
            total = priors @ np.exp(np.maximum(values / temperature, -60))
            of_total = np.log(total) @ rows.weights
            sums[:, j] += of_density / temperature + of_prior - of_total
    return sums


def least_log_loss(
    rows: Rows, pooling: float | None, df: float | None, temperature: float | None
) -> tuple[float, float, float, float]:
    """Return the best shrinkage and those three, on folds that hold 2,000 rows."""
    poolings = select.POOLINGS if pooling is None else [pooling]
    family = Family(CLASS_SHRINKAGES, poolings, [df] if df else CLASS_DFS)
    temperatures = np.r_[float(temperature)] if temperature else select.TEMPERATURES
    scores, n = np.zeros((len(family.settings), len(temperatures))), rows.n_distinct
    with one_thread():
        for fold in select.make_folds(rows)[select.enough_folds(n // 4 + 1)]:
            train, test = map(rows.weighted, fold)
            sums = held_out_log_loss(family, 1 / n, temperatures, train, test)
            scores += np.nan_to_num(sums[:, 1:])
    j, k = np.unravel_index(scores.argmax(), scores.shape)
    best = family.settings[j]
    return best["shrinkage"], best["pooling"], best["df"], temperatures[k]


# A regression's scores are the log-density, and the angle from the prediction.


def _measures(new: Rows, log_f: Array, means: Array) -> Array:
    """Take the (settings, m) log-densities of new rows."""
    miss = angles(means, new.Y) @ new.weights
    return np.array([[new.total_weight, x, miss] for x in log_f @ new.weights])


def held_out_ridges(alphas: Sequence[float], train: Rows, new: Rows) -> Array:
    """Measure the ridge's predictions under each alpha. They have no log-density."""
    ridge = Ridge(train, np.arange(new.W.shape[1]))
    unknown = np.full((1, new.n), np.nan)
    Z = predictors(ridge.design.to_raw, new.W)
    return np.vstack([_measures(new, unknown, ridge.at(x, Z)) for x in alphas])


def held_out_shrunk(family: Family, alpha: float, train: Rows, new: Rows) -> Array:
    """Measure one ridge, with each shrinkage of its shape under each df."""
    ridge = Ridge(train, np.arange(new.W.shape[1]))
    means = ridge.at(alpha, predictors(ridge.design.to_raw, new.W))
    log_f = np.full((len(family.settings), new.n), np.nan)
    if residuals := ridge.residuals(alpha, ridge.mean):
        lengths, u = polar(means)
        carried = transported_residuals(new.Y, u, ridge.mean)
        log_f = family.shrunk([residuals])(carried, dot(u, new.Y), lengths)[:, 0]
    return _measures(new, log_f, means)


class Selection(NamedTuple):
    """A way to pick a likelihood's covariates, which each fold follows anew."""

    threshold: float  # of a covariate's statistic, for each of its slopes in μ
    shape_moves: bool = False  # as far as the default's score tests find
    alpha: float = 0.0


# A threshold of 0 keeps all covariates, and 2 is Akaike's criterion.
SELECTIONS = [Selection(x, moves) for moves in (False, True) for x in (0, 2, 4, 16)]
# Without ample rows, the likelihood is also tried under these ridges.
PENALISED = [Selection(0, False, alpha) for alpha in (1e-4, 1e-3)]


def specifications(
    selections: Sequence[Selection], df: float, rows: Rows
) -> list[Specification]:
    every, link = np.arange(rows.W.shape[1]), "log" if rows.d > 2 else "isotropic"
    whole = Specification(link, every, every[:0], max_iter=MAX_ITER)
    model = Regression(specification=whole, df=df)
    strengths = np.zeros(len(every))
    weakest = np.inf
    if least := min((x.threshold for x in selections if x.threshold), default=0):
        for column, statistic in attempt(partial(mean_score_tests, model, rows)) or ():
            strengths[column] = weakest = min(weakest, statistic / rows.d)
            if weakest < least:
                break
    moves = any(x.shape_moves for x in selections)
    moving = moves and attempt(partial(with_shape_covariates, model, rows))
    in_shape = moving[0].specification.shape_columns if moving else every[:0]
    in_mu = [every[strengths >= x.threshold] for x in selections]
    moved = [in_shape if x.shape_moves else every[:0] for x in selections]
    each = partial(Specification, link, max_iter=MAX_ITER)
    parts = zip(in_mu, moved, selections, strict=True)
    return [each(a, b, alpha=x.alpha) for a, b, x in parts]


def held_out_selections(
    selections: Sequence[Selection], dfs: Sequence[float], train: Rows, new: Rows
) -> Array:
    """Measure each selection under each df. One without a maximum gets NaN."""
    found: dict[Any, Array] = {}
    start: Any = None
    sums = []
    for spec, df in itertools.product(specifications(selections, dfs[0], train), dfs):
        key = df, spec.alpha, *spec.mu_columns, None, *spec.shape_columns
        if key not in found:
            marginal = start and start.marginal
            model = Regression(specification=spec, df=df, marginal=marginal)
            rough = partial(model.fit, train, (), start, select.FOLD_TOL / 10)
            found[key] = np.array([[new.total_weight, np.nan, np.nan]])
            if fit := attempt(rough, lambda x: x.ok[0]):
                with np.errstate(all="ignore"):  # a new row can lie far out
                    log_f = fit.whiten(new).density(fit.law).log()
                found[key] = _measures(new, log_f, fit.means(new.W)[0])
                start = start or fit
        sums.append(found[key])
    return np.vstack(sums)
