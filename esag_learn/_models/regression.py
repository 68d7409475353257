"""μ and the shape as functions of covariates, under a full or isotropic shape."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._distribution.frames import Frame, WhitenedRows, draw_noise
from .._distribution.laws import radial_law, tabulated
from .._distribution.parameterization import equivalent_signs, gamma_size
from .._select import first_df, least_df
from .._solvers.amounts import CensoredRows
from .._solvers.censored import (
    ROUGH_DRAWS,
    Latent,
    censored_log_density,
    draw_censored_cells,
)
from .._solvers.marginal import could_be_two_lobed, fit_frames
from .._solvers.regression import likelihood
from .._solvers.regression.influence import (
    EffectScores,
    Influence,
    effect_scores,
    influence,
)
from .._solvers.regression.likelihood import Problem, Specification, predictors
from .._solvers.regression.links import Link, LogLink, transported_residuals
from .._solvers.regression.solver import RegressionSolver, link_about
from .._solvers.rows import Rows
from .._solvers.scoring import Shape
from .._solvers.shrunk import Ridge, fit_shrunk
from .._utils import arrays
from .._utils.arrays import Array, Stacked, Streams, as_shares, dot, join, polar
from .._utils.messages import listing
from . import refusals
from .base import TRACE_WEIGHT, Located, Model
from .marginal import Marginal

MEAN_TABLES = "mu_intercept", "mu_coef", "concentration_coef"
SHAPE_TABLES = "gamma_intercept", "gamma_coef"
COEFFICIENT_TABLES = MEAN_TABLES + SHAPE_TABLES
# A replicate with censored cells is fitted to so many imputations, whose noise is far
# above that tolerance. Scores are averaged over more.
_IMPUTATIONS, _IMPUTED_TOL, _IMPUTATIONS_FOR_SCORES = 3, 1e-4, 12


@dataclass(slots=True)
class Coefficients(Stacked):
    """Intercepts and slopes, in the covariates' units."""

    mean: Array  # (B, d, 1 + p)
    shape: Array  # (B, g, 1 + p); or (B, g, 1) if it is constant
    # (B, 1, 1 + p) of the log of a factor on μ, which is 1 at the mean covariates so
    # that it cannot overflow. None is no factor.
    factor: Any = None

    def __post_init__(self) -> None:
        if self.factor is None:
            self.factor = np.zeros_like(self.mean[..., :1, :])

    @property
    def joined(self) -> Array:
        lacking = self.mean.shape[2] - self.shape.shape[2]
        shape = np.pad(self.shape, [(0, 0), (0, 0), (0, lacking)])
        return np.hstack([self.mean, shape, self.factor])

    def means(self, W: Array) -> Array:
        mu = predictors(self.mean, W)
        return mu * np.exp(predictors(self.factor, W)) if self.factor.any() else mu

    def at(self, W: Array) -> tuple[Array, Array]:
        """Return the (B, d, n) μ and the shape, with one column if it is constant."""
        is_constant = self.shape.shape[-1] == 1
        shape = self.shape if is_constant else predictors(self.shape, W)
        return self.means(W), shape


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(Model):
    """Its parameters are `Coefficients`.

    Under a shrinkage, μ(x) is κ times the ridge regression of the unit rows, and the
    constant shape is the shrunk scatter of the left-out residuals, carried to the log
    link's reference by parallel transport. κ maximises their likelihood.
    """

    specification: Specification
    # The (1,) fit without covariates, which gives a start and the log link's axes. The
    # first fit finds it, and refits keep it.
    marginal: Any = None
    penalises_leverage: bool = False
    imputer: Any = None  # the `Factor` model that fills censored cells
    n_jobs: int | None = None  # for the starts
    verbose: bool | str = False

    # Of the first data set.
    size: int = 0  # the number of coefficients that the designs leave free
    centre: Any = None  # the (p,) mean covariates
    start_objectives: Any = None
    spikes: Any = ()  # the numbers of the rows whose spread has all but collapsed

    @property
    def d(self) -> int:
        return self.marginal.d

    @property
    def n_parameters(self) -> int:
        return self.size

    @property
    def shape(self) -> Shape:
        return self.specification.marginal_shape(self.d)

    @cached_property
    def link(self) -> Link:
        return link_about(self.specification.link, self.marginal)

    @property
    def mu_coef(self) -> Array:
        return self.parameters.mean[0, :, 1:]

    @property
    def _is_smooth(self) -> bool:
        """Whether there is one maximum near the truth, and so one start."""
        model = self.specification
        return not model.has_kinks and model.n_init in (None, 1)

    def batch_size(self, rows: Rows) -> int:
        is_moving = len(self.specification.shape_columns)
        dense = self.size - (0 if is_moving else self.link.size)
        return arrays.batch_size(max(rows.n * rows.d, dense * dense // 16))

    def least_df(self, rows: Rows) -> float:
        # Without a penalty, μ can pass exactly through as many rows as it has columns.
        model = self.specification
        rank = 1 if model.alpha else min(1 + len(model.mu_columns), rows.n - 1)
        return least_df(rows.n, rank, rows.d)

    def restricted(self, specification: Specification) -> "Regression":
        """Return the model with other covariates."""
        return replace(self, specification=specification)

    def penalised(self, alpha: float) -> "Regression":
        return self.restricted(self.specification._replace(shape_alpha=alpha))

    def with_shape(self, shape: Shape) -> "Regression":
        return self.restricted(self.specification.without_shape(shape))

    def start_for(self, rows: Rows, source: Any) -> Model | None:
        model = self.specification
        moves = len(model.shape_columns) or len(model.rho_columns)
        is_dear = moves and not model.lasso and not rows.tables
        return source if is_dear and self._is_smooth else None

    # Fitting.

    def fit(
        self, rows: Rows, streams: Streams = (), start: Any = None, tol: float = 0.0
    ) -> "Regression":
        if self.shrinkage:
            return join([self._in_closed_form(x, self.shrinkage) for x in rows.each()])
        if rows.tables:
            return self._by_imputation(rows, streams)
        return super().fit(rows, streams, start, tol)

    def _fit(
        self, rows: Rows, df: float, streams: Streams, start: Any, tol: float
    ) -> "Regression":
        model, law, stack = self.specification, radial_law(df), rows.stack()
        near = tol and (start or rows.solver)  # the rough fits of a search share one
        marginal = self.marginal or (near and near.marginal)
        marginal = marginal or self._marginal_of(rows, None if tol else df)
        solver = self._solver(rows, marginal)
        problem, is_usable = solver.problem(stack.Y, law), np.ones(len(rows), bool)
        if self.marginal is None and not (tol and start):
            refusals.check_enough_data(problem, model, rows)
        if rows.has_own_weights:
            problem, is_usable = self._resampled(problem, rows)
        if start:
            is_foreign = start.marginal is not marginal
            start = start.in_axes_of(solver.link)
            start = start[np.arange(len(rows)) % len(start)]
            if is_foreign and not tol and solver.is_stale(problem, start):
                start = None
        options: Any = {"n_jobs": self.n_jobs, "verbose": self.verbose}
        found = solver.solve(problem, streams, start=start, rough_tol=tol, **options)
        mean, shape, factor = np.split(found.coefficients, [rows.d, -1], axis=1)
        fitted = replace(
            self,
            marginal=marginal,
            size=solver.n_parameters,
            centre=solver.weights[0] @ rows.W,
            start_objectives=found.start_objectives[0],
            spikes=np.flatnonzero(found.spikes[0]),
        )
        shape = shape if len(model.shape_columns) else shape[..., :1]
        scores = found.objective, found.log_likelihood
        status = found.n_iter, found.converged, found.degenerate
        is_usable &= ~found.spikes.any(axis=1)
        coefficients = Coefficients(mean, shape, factor)
        return fitted._ended(coefficients, df, *scores, *status, is_usable)

    def _finish(
        self, rows: Rows, streams: Streams, rough: "Regression"
    ) -> "Regression":
        start = rough if self._is_smooth else None
        return self._fit(rows, rough.dfs[0], streams, start, 0.0)

    def _is_doubtful(self) -> Array:
        with np.errstate(all="ignore"):  # a fit may have diverged
            mu, shape = (x[..., 0].T for x in self.parameters.at(self.centre[None]))
            longest = np.exp(self.link.log_eigenvalue_range(shape)[1])
            return could_be_two_lobed(np.linalg.norm(mu, axis=0), longest)

    def _marginal_of(self, rows: Rows, df: float | None) -> Frame:
        """A search takes heavy tails here, so that no outlier turns its reference."""
        rows = replace(rows, weights=None) if rows.has_own_weights else rows
        model, df = self.specification, df or first_df(self.least_df(rows))
        shape = model.marginal_shape(rows.d)
        refusals.check_enough_rows(rows, shape, model.shape_alpha)
        found = fit_frames(rows.stack(model.shape_alpha), shape, radial_law(df))
        if found.degenerate[0] and not model.shape_alpha:
            raise ValueError(refusals.collapse_message(rows, shape, df))
        return found.frame

    def _solver(self, rows: Rows, marginal: Frame) -> RegressionSolver:
        last, model = rows.solver, self.specification
        if last and last.model is model and last.marginal is marginal:
            return last
        shares = np.full(rows.n, 1 / rows.n) if rows.has_own_weights else rows.shares
        leverage = self._leverage_weights(rows, shares)
        counts = shares * (rows.n if rows.has_own_weights else rows.n_rows)
        solver = RegressionSolver(model, rows.W, marginal, counts, leverage)
        rows.solver = solver
        return solver

    def _leverage_weights(self, rows: Rows, shares: Array) -> Array | None:
        if not self.penalises_leverage:
            return None
        columns = self.specification.mu_columns
        design = likelihood.make_design(rows.W, columns, shares, True)
        return likelihood.leverage_penalty_weights(design, shares, rows.d, rows.repeats)

    def _resampled(self, whole: Problem, rows: Rows) -> tuple[Problem, Any]:
        """Give each data set its own weights and designs, and tell which can be fitted.

        The others keep their places, as the whole.
        """

        def under(shares: Array) -> Problem:
            mean, shape = self.specification.designs(rows.W, shares)
            shape = whole.shape if whole.shape.constant else shape
            problem = replace(whole, weights=shares[None], mean=mean, shape=shape)
            problem.leverage_weights = self._leverage_weights(rows, shares)
            try:
                refusals.check_enough_data(problem, self.specification, rows)
            except ValueError:
                return whole
            has_levels = (mean.rank, shape.rank) == (whole.mean.rank, whole.shape.rank)
            return problem if has_levels else whole

        least = TRACE_WEIGHT if self.penalises_leverage else 0.0
        each = [*map(under, as_shares(np.maximum(rows.weights, least)))]
        names = "weights", "mean", "shape", "leverage_weights"
        present = [k for k in names if getattr(whole, k) is not None]
        parts = {k: join([getattr(x, k) for x in each]) for k in present}
        return replace(whole, **parts), np.array([x is not whole for x in each])

    def in_axes_of(self, link: Link) -> Array:
        """Return the `joined` coefficients, about another link's reference."""
        joined, own = self.parameters.joined, self.link
        if isinstance(link, LogLink) and isinstance(own, LogLink):
            for x in joined:
                x[self.d : -1] = link.adopt(x[self.d : -1], own)
        return joined

    def _in_closed_form(self, rows: Rows, shrinkage: float) -> "Regression":
        model = self.specification
        plain = Marginal(shape=Shape((rows.d - 1,)), shrinkage=shrinkage, df=self.df)
        marginal = self.marginal or plain.fit(Rows(rows.Y, rows.weights)).parameters
        fitted = replace(self, marginal=marginal, centre=rows.shares @ rows.W)
        link, reference = fitted.link, marginal.direction[0]
        ridge = Ridge(rows, model.mu_columns, model.intercept)
        mean = ridge.coefficients(model.alpha)
        if (residuals := ridge.residuals(model.alpha, reference)) is None:
            none = Coefficients(mean[None], np.zeros((1, link.size, 1)))
            return fitted._ended(none, 1.0, 0.0, 0.0, converged=False, degenerate=True)
        frames, df = fit_shrunk([residuals], shrinkage, 1.0, self.df, ridge.n_units)
        mean *= frames.concentration[0]

        # In the transported basis, the rows' laws differ only in ρ.
        lengths, u = polar(predictors(mean, rows.W))
        Q = frames.locate(transported_residuals(rows.Y, u, reference))[2][0]
        density = tabulated(radial_law(df)).density(rows.d, lengths, dot(u, rows.Y), Q)
        score = density.log() @ rows.shares
        size = rows.d * len(ridge.design.Z) + link.size
        fitted = replace(fitted, size=size, start_objectives=np.array([score]))
        coefficients = Coefficients(mean[None], link.shape_of(frames)[None])
        return fitted._ended(coefficients, df, score, score)

    def _by_imputation(self, rows: Rows, streams: Streams) -> "Regression":
        """Fit several imputations of the censored cells together."""
        filled = self.imputer.restricted(self.specification).roughly().fit(rows)
        each = enumerate(zip(rows.each(), streams, strict=True))
        completions = [filled[[b]].completions(*x, _IMPUTATIONS) for b, x in each]
        loose = self.restricted(self.specification._replace(tol=_IMPUTED_TOL))
        fits = loose.fit(rows.tiled([*np.stack(completions, 1)]), streams)
        mean = np.full(len(fits), np.nan)
        for b, one in enumerate(() if self.is_rough else rows.each()):
            if fits.ok[b]:
                latent = fits[[b]].latent(rows.W)
                values = censored_log_density(_bounds(one), latent, ROUGH_DRAWS)
                mean[b] = values[0] @ one.shares
        penalty = fits.log_likelihood - fits.objective
        return replace(fits, objective=mean - penalty, log_likelihood=mean)

    # Distributions.

    def predictors(self, W: Array) -> tuple[Array, Array]:
        """Return the first fit's μ and shape, unless they overflow."""
        with np.errstate(over="ignore", invalid="ignore"):
            mu, shape = self.parameters[0].at(W)
            central = self.parameters[0].at(self.centre[None])[1]
        # A fit that did not converge can be extreme at its own rows.
        room = 100 if self.specification.link == "log" else 1e20
        limit = room + 2 * np.abs(central)
        sane = (np.abs(mu) < 1e20).all(axis=0) & (np.abs(shape) < limit).all(axis=0)
        if not sane.all():
            raise ValueError(
                f"X is so far from the training covariates in "
                f"{listing('row', np.flatnonzero(~sane))} that the model overflows. "
                "Check the units of those rows."
            )
        return mu, shape

    def latent(self, W: Array) -> Latent:
        mu, shape = self.parameters.at(W)
        return Latent(self.link, mu, shape, self.dfs[0])

    def frames(self, W: Any = None) -> Frame:
        pairs = zip(*self.parameters.at(W if W.shape[1] else W[:1]), strict=True)
        return join([self.link.frames(*pair)[None] for pair in pairs])

    def distributions(self, W: Any = None) -> Frame:
        return self.link.frames(*self.predictors(W))

    def directions(self, W: Any = None) -> Array:
        return polar(self.predictors(W)[0])[1]

    def means(self, W: Any = None) -> Array:
        return self.parameters.means(W)

    def draws(self, rows: Rows, streams: Streams) -> Array:
        """Use V's symmetric root, so that a group's noise is alike in all its rows."""
        (mu, shape), (df,) = self.predictors(rows.W), self.dfs
        Z, scales = draw_noise(streams, (self.d, rows.n), df, rows.dependence)
        moves = shape.shape[1] > 1
        # Where each row has a matrix of its own, few are held at once.
        is_dear = moves or self.specification.link == "gamma"
        runs = arrays.row_chunks(rows.n, self.d**2) if is_dear else [slice(None)]
        for run in runs if self.link.size else ():
            own = shape[:, run] if moves else shape
            latent = Latent(self.link, mu[None, :, run], own[None], df)
            Z[..., run] = latent.root().times(Z[..., run])
        return arrays.unit_columns(mu * scales + Z)

    def whiten(self, rows: Rows) -> WhitenedRows:
        parts = *self.parameters.at(rows.W), rows.stack().Y
        return self.link.whiten(*(x.swapaxes(0, 1).copy() for x in parts))

    def locate(self, rows: Rows) -> Located:
        mu, shape = self.predictors(rows.W)
        placed = self.link.whiten_in_runs(mu, shape, rows.Y)
        return Located(placed, polar(mu)[1], self.link.traces(shape))

    def log_density(self, rows: Rows) -> Array:
        if rows.tables:
            return censored_log_density(_bounds(rows), self.latent(rows.W))[0]
        return self.link.log_density(*self.predictors(rows.W), rows.Y, self.law)

    def completed(self, rows: Rows, streams: Streams) -> Array:
        if not rows.tables:
            return rows.stack().Y
        return draw_censored_cells(_bounds(rows), self.latent(rows.W), streams)[0]

    def completions(self, rows: Rows, rng: np.random.Generator, count: int) -> Array:
        """Return (count, d, n) imputations of one table."""
        if self.imputer:
            return self.imputer.completions(rows, rng, count)
        draws = draw_censored_cells(_bounds(rows), self.latent(rows.W), [rng], count)
        return draws[:, 0]

    def coefficient_tables(self, guide: Any = None) -> dict[str, Array]:
        is_large = not self.link.size and self.size > refusals.MAX_PARAMETERS
        names = [*(MEAN_TABLES if is_large else COEFFICIENT_TABLES)]  # γ's are zeros
        if not len(self.specification.rho_columns):
            names.remove("concentration_coef")
        return {name: self.table(name, guide) for name in names}

    def table(self, name: str, guide: Any = None) -> Array:
        """Return one of the first fit's tables. A `guide` fit sets γ's signs."""
        shape = self.parameters.shape[0]
        if name in MEAN_TABLES:
            mean, _, factor = self.parameters[0].parts()
            mean = mean * np.exp(factor[0, 0]) if factor[0, 0] else mean
            return (mean[:, 0], mean[:, 1:], factor[0, 1:])[MEAN_TABLES.index(name)]
        if self.specification.link == "gamma":
            gamma = self.predictors(self.centre[None])[1][:, 0]
            if guide:
                slopes = guide.table("gamma_coef")
                guide = guide.table("gamma_intercept") + slopes @ self.centre
            shape = shape * equivalent_signs(gamma, self.d, guide)[:, None] + 0.0
        if name == "gamma_intercept":
            return shape[:, 0] if len(shape) else np.zeros(gamma_size(self.d))
        is_constant = shape.shape[1] == 1
        if is_constant:
            return np.zeros((gamma_size(self.d), len(self.centre)))
        return shape[:, 1:]

    # Inference.

    def scores(self, rows: Rows, whitened: bool, with_shape: bool) -> EffectScores:
        """Return the rows' scores, each for its own mean and shape.

        With censored cells they are the expected ones, which are those of the observed
        cells (Fisher's identity).
        """
        tables: Any = [rows.Y]
        if rows.tables:
            own, rng = replace(self, imputer=None), np.random.default_rng(0)
            tables = own.completions(rows, rng, _IMPUTATIONS_FOR_SCORES)
        each = [effect_scores(self, rows.W, Y, whitened, with_shape) for Y in tables]
        return EffectScores(*(np.mean(x, axis=0) for x in zip(*each, strict=True)))

    def influence(self, rows: Rows) -> Influence:
        """Return the large-sample errors of the coefficients."""
        refusals.refuse_errors(self.shrinkage)
        if self.specification.lasso:
            raise ValueError(
                "Standard errors are not valid after a lasso has selected covariates. "
                "Refit the selected ones on new rows, with l1_ratio=0."
            )
        refusals.check_hessian_size(self.size)
        solver = self._solver(rows, self.marginal)
        problem = solver.problem(rows.stack().Y, self.law)
        theta = solver.theta_of(problem, self.parameters.joined)
        return influence(problem, theta, np.ones(problem.size, bool), self.df is None)

    def chi2_obstacle(self) -> str | None:
        model = self.specification
        if model.alpha or model.shape_alpha or self.shrinkage:
            return "with a penalty or a shrinkage"
        if model.has_kinks:
            return "for shape covariates under link='gamma' (unlike link='log')"
        return self.imputer and "with censored cells, whose fits are noisy"


def _bounds(rows: Rows) -> CensoredRows:
    tables = [x.on_sphere(rows.power) for x in rows.tables]
    return join(tables)[np.arange(len(rows)) % len(tables)]
