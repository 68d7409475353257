"""The censored factor model of a table of parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._distribution.frames import Frame, log_density
from .._distribution.low_rank_frames import FactorFrame
from .._solvers.factor_em import FINAL_TOL, POOL, ROUGH_TOL, FactorModel, solve
from .._solvers.factor_likelihood import (
    FactorParameters,
    Posterior,
    RowLikelihood,
    frames_of,
    means_of,
    rows_of,
)
from .._solvers.regression.influence import EffectScores
from .._solvers.regression.likelihood import Specification, make_design, predictors
from .._solvers.regression.links import transported_residuals
from .._solvers.rows import Rows
from .._solvers.scoring import Shape
from .._utils.arrays import Array, Streams, boxed, dot, join, polar, unit_columns
from .base import MOST_REPORTED_IN_FULL, TRACE_WEIGHT, Model
from .regression import Coefficients, Regression

# So strong a pull ties the parts' noise.
_TIED = 1e9
# A lasso leaves the slopes of a covariate that it drops below this, in units of noise.
_DROPPED = 1e-5


class Solved(NamedTuple):
    """One fit of the factor model."""

    law: FactorParameters  # with raw coefficients
    table: Any = None  # a replicate keeps the table that it was fitted to,
    found: Any = None  # and its rows' posterior


@dataclass(frozen=True, eq=False, kw_only=True)
class Factor(Model):
    """Its parameters are `Solved` fits, whose ranks may differ. It reads `tables`."""

    specification: Specification  # μ's columns and the penalties
    terms: Array  # (p,) each covariate's term
    contains: Array  # (terms, terms) whether the first contains the second
    rank: int  # the most axes
    pool: float = POOL
    power: Any = None  # None: the first fit chooses it, and df if that is None too

    # Of the first data set.
    n_slopes: int = 0  # the rank of μ's design
    centre: Any = None  # the (p,) mean covariates
    esag_log_likelihood: float = math.nan  # of `nearest`, with cells at their means

    @classmethod
    def of(cls, terms: Sequence[Any], **settings: Any) -> "Factor":
        """Take a formula's terms, of which those in μ count."""
        terms = [x for x in terms if x.in_mean]
        owners = np.repeat(np.arange(len(terms)), [len(x.covariates) for x in terms])
        contains = np.array([[x.contains(y) for y in terms] for x in terms], bool)
        return cls(terms=owners, contains=contains, **settings)

    @property
    def first(self) -> FactorParameters:
        return self.parameters[0].law

    @property
    def d(self) -> int:
        return len(self.first.precisions)

    @property
    def shape(self) -> Shape:
        return self.specification.marginal_shape(self.d)

    @property
    def n_parameters(self) -> int:
        d, k = self.d, self.rank
        scales = 0 if self.shape.isotropic else d - 1
        return d * (self.n_slopes + k) + scales - k * (k - 1) // 2

    @property
    def mu_coef(self) -> Array:
        return self.first.coefficients[:, 1:] / self.first.precisions[:, None]

    @property
    def loadings(self) -> Array:
        """In units of each part's own noise, with each axis's largest positive."""
        L = self.first.loadings
        return L * np.sign(L[np.abs(L).argmax(axis=0), range(L.shape[1])])

    def restricted(self, specification: Specification) -> "Factor":
        return replace(self, specification=specification)

    def with_shape(self, shape: Shape) -> "Factor":
        tied = self.specification.without_shape(shape)
        return replace(self, specification=tied, rank=0, pool=_TIED)

    def with_law(self, law: FactorParameters) -> "Factor":
        return replace(self, parameters=boxed([Solved(law)]))

    def chi2_obstacle(self) -> str:
        return "under a low rank, which shrinks its parameters"

    # Fitting.

    def fit(
        self, rows: Rows, streams: Streams = (), start: Any = None, tol: float = 0.0
    ) -> "Factor":
        return join([self._fit(x, self.df, (), None, tol) for x in rows.each()])

    def _fit(
        self, rows: Rows, df: Any, streams: Streams, start: Any, tol: float
    ) -> "Factor":
        """The weights count rows, since the priors do."""
        counts = np.ones(rows.n) if rows.weights is None else rows.weights
        used = rows.weighted(counts * (counts > 10 * TRACE_WEIGHT))
        model, to_raw = self._on(used.W, used.weights)
        tol = ROUGH_TOL if self.is_rough else FINAL_TOL
        law, state = solve(model, used.tables[0], self.power, df, tol)
        mean: Any
        placed = state.rows._replace(variances_of_parts=None)
        mean = math.nan
        b = law.coefficients
        if not self.is_rough:
            found = placed.posterior(state.found.mode, tol)
            mean = placed.log_densities(found) @ used.shares
        if self.specification.lasso:
            b = b * (np.abs(b).max(axis=0) > _DROPPED)
        law = FactorParameters(law.precisions, b @ to_raw, law.loadings)
        fitted = replace(self, power=placed.cells.power, df=placed.df)
        fitted = replace(fitted, n_slopes=len(to_raw), centre=used.shares @ used.W)
        solved = boxed([Solved(law, used.tables[0], state.found)])
        status = state.n_rounds, state.change < tol
        return fitted._ended(solved, placed.df, mean, mean, *status)

    def _on(self, W: Array, weights: Array) -> tuple[FactorModel, Array]:
        """Return the model for these rows, and the map of b to raw coefficients."""
        shares, given = weights / weights.sum(), self.specification
        if given.alpha:  # the user's penalty is on each covariate
            columns = given.mu_columns
            design = make_design(W, columns, shares, True, orthonormal=False)[0]
            to_raw, terms = design.to_raw, np.arange(len(design.Z))
        else:
            bases = [np.eye(1, 1 + W.shape[1])]
            used = np.unique(self.terms[given.mu_columns])
            bases += [self._basis(W, shares, term) for term in used]
            to_raw = np.vstack(bases)
            owners = np.repeat(range(len(bases)), [*map(len, bases)])
            terms = np.unique(owners, return_inverse=True)[1]
        Z = to_raw[:, 0] + W @ to_raw[:, 1:].T
        penalties = given.alpha, given.l1_ratio, self.pool
        return FactorModel(Z, terms, weights, self.rank, *penalties), to_raw

    def _basis(self, W: Array, shares: Array, term: int) -> Array:
        """Return an orthonormal basis of what a term adds to its margins."""
        used = self.specification.mu_columns
        own = make_design(W, used[self.terms[used] == term], shares, True)[0]
        is_margin = self.contains[term, self.terms[used]]
        margins = make_design(W, used[is_margin], shares, True)[0]
        overlap = (own.Z * shares) @ margins.Z.T
        left, axes = np.linalg.eigh(np.eye(len(own.Z)) - overlap @ overlap.T)
        new = axes[:, left > 1e-9] / np.sqrt(left[left > 1e-9])
        return new.T @ (own.to_raw - overlap @ margins.to_raw)

    # Distributions.

    def frames(self, W: Any = None) -> Frame:
        """Factors with zero loadings are added, so that all ranks make one stack."""
        laws = [x.law for x in self.parameters]
        rank = max(x.loadings.shape[1] for x in laws)
        widths = ([(0, 0), (0, rank - x.loadings.shape[1])] for x in laws)
        pairs = zip(laws, widths, strict=True)
        padded = (replace(x, loadings=np.pad(x.loadings, w)) for x, w in pairs)
        return join([frames_of(x, W)[None] for x in padded])

    def distributions(self, W: Any = None) -> FactorFrame:
        return frames_of(self.first, W)

    def directions(self, W: Any = None) -> Array:
        return unit_columns(means_of(self.first, W))

    def _placed(self, fit: Solved, rows: Rows) -> tuple[RowLikelihood, Posterior]:
        placed = rows_of(fit.law, rows.W, rows.tables[0], self.power, self.dfs[0])
        if fit.table is rows.tables[0]:
            return placed, fit.found
        is_near = fit.found and len(fit.found.mode) == rows.n  # the same rows, rarefied
        start, tol = (fit.found.mode, ROUGH_TOL) if is_near else (None, FINAL_TOL)
        return placed, placed.posterior(start, tol)

    def completed(self, rows: Rows, streams: Streams) -> Array:
        each = enumerate(zip(rows.each(), streams, strict=True))
        return np.vstack([self[[b]].completions(*pair, 1) for b, pair in each])

    def completions(
        self, rows: Rows, rng: np.random.Generator | None, count: int
    ) -> Array:
        """Return (count, d, n) imputations of one table; or, with no `rng`, a mean."""
        placed, found = self._placed(self.parameters[0], rows)
        draws = [placed.completed(found, rng).T for _ in range(count)]
        return unit_columns(np.array(draws))

    def log_density(self, rows: Rows) -> Array:
        """Return Laplace's values, or the exact ones for rows with no censored cell."""
        if not rows.tables:
            frames = self.distributions(rows.W)
            return log_density(rows.Y.T[..., None], frames, self.law)[:, 0]
        amounts, W = rows.tables[0], rows.W
        values, whole = np.empty(rows.n), amounts.censored.sum(axis=1) == 0
        if whole.any():
            Y = unit_columns(amounts.take(whole).observed_shares.T ** self.power)
            values[whole] = self.log_density(Rows(Y, W=W[whole]))
        if not whole.all():
            censored = W[~whole], amounts.take(~whole)
            placed = rows_of(self.first, *censored, self.power, self.dfs[0])
            values[~whole] = placed.log_densities(placed.posterior())
        # A lone part says nothing, which Laplace only nearly finds.
        values[((amounts.values > 0) | (amounts.sides != 0)).sum(axis=1) == 1] = 0
        return values

    def scores(self, rows: Rows, whitened: bool, with_shape: bool) -> EffectScores:
        """Return the scores for each row's b·z: -βg, which needs no imputation."""
        fit = self.parameters[0]
        placed, (mode, _) = self._placed(fit, rows)
        is_observed = (fit.table or rows.tables[0]).is_ever_observed
        precisions, coefficients, loadings = fit.law[is_observed].parts()
        axes, lengths, _ = np.linalg.svd(loadings, full_matrices=False)

        def stretched(X: Array, exponent: float) -> Array:
            return X + (X @ axes * ((1 + lengths**2) ** exponent - 1)) @ axes.T

        scores = stretched(mode[:, 1:2] * placed.noise(mode)[:, is_observed], 0.5)
        means = unit_columns(stretched(placed.Z @ coefficients.T, -0.5).T).T
        tangent = scores - means * (scores * means).sum(axis=1, keepdims=True)
        residuals = stretched(tangent, 0.5) / precisions
        return EffectScores(scores, tangent, scores[:, :0], residuals, scores[:, :0])

    # The nearest ESAG.

    def coefficient_tables(self, guide: Any = None) -> dict[str, Array]:
        if self.d <= MOST_REPORTED_IN_FULL:
            marginal = guide and guide.nearest.marginal
            return self._nearest_about(marginal).coefficient_tables()
        mu = self._nearest_mu()
        return {"mu_intercept": mu[:, 0], "mu_coef": mu[:, 1:]}

    def _nearest_mu(self) -> Array:
        """Scale the coefficients as the nearest ESAG at the mean covariates is."""
        centre = self.distributions(self.centre[None])
        scale = centre.esag_concentration[0] / np.linalg.norm(centre.means[0])
        return scale * self.first.coefficients / self.first.precisions[:, None]

    @cached_property
    def nearest(self) -> Regression:
        """The nearest ESAG regression with a constant shape."""
        return self._nearest_about(None)

    def _nearest_about(self, marginal: Frame | None) -> Regression:
        own = self.distributions(self.centre[None]).in_full()
        mean = self.esag_log_likelihood
        model = Regression(
            specification=self.specification,
            marginal=marginal or own,
            df=self.df,
            size=sum(x.size for x in self.first.parts()) - 1,
            centre=self.centre,
            start_objectives=np.array([mean]),
            total_weight=self.total_weight,
            names=self.names,
        )
        shape = model.link.shape_of(own)
        coefficients = Coefficients(self._nearest_mu()[None], shape[None])
        status = self.n_iter, self.converged
        return model._ended(coefficients, self.df, mean, mean, *status)

    def for_keeping(self, rows: Rows) -> "Factor":
        """Return the fit without its table, but with the likelihood of `nearest`.

        That is found with nothing d × d.
        """
        Y = self.completions(rows, None, 1)[0]
        centre = self.distributions(self.centre[None])
        rho, means = polar(predictors(self._nearest_mu(), rows.W))
        residuals = transported_residuals(Y, means, centre.direction[0])
        to_unit_determinant = (centre.concentration / centre.esag_concentration) ** 2
        Q = centre.locate(residuals)[2][0] * to_unit_determinant
        mean = self.law.density(rows.d, rho, dot(Y, means), Q).log() @ rows.shares
        return replace(self.with_law(self.first), esag_log_likelihood=float(mean))
