"""Refits of the low-rank law."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._distribution.frame import Frame, unit_columns
from ..._distribution.whitened import WhitenedRows
from ..._support.stacked import Stacked, join
from ..._support.threads import one_thread
from ..._support.typing import Array, Streams
from ..censored.rows import Amounts
from ..marginal.shapes import Shape
from ..procedure import TRACE_WEIGHT, Covariates, Fits
from ..regression.design import make_design
from ..regression.effect_scores import EffectScores
from ..regression.influence import Influence
from ..regression.model import Specification
from .fitting import ROUGH_TOL, TOL, solve
from .law import frames_of, rows_of
from .rows import FactorParameters, Posterior, RowLikelihood
from .specification import LowRank

# So strong a pull ties the parts' noise.
_TIED = 1e9


@dataclass(slots=True)
class Refit(Stacked):
    law: FactorParameters  # with raw coefficients, and loadings padded to the most axes
    mode: Array  # (n, 2 + k) each row's own, or none if some rows had no weight
    covariance: Array


@dataclass(frozen=True, eq=False)
class LowRankProcedure:
    """Directions drawn from a model are first recorded as the observed table was.

    Any other directions stand for that table.
    """

    specification: LowRank
    W: Array
    amounts: Amounts
    power: float
    df: float
    is_rough: bool = False  # then no likelihood is worked out

    batch_size = 1

    @property
    def model(self) -> Specification:
        return self.specification.regression

    @property
    def n(self) -> int:
        return len(self.W)

    @property
    def shape(self) -> Shape:
        return self.model.marginal_shape(self.amounts.values.shape[1])

    @property
    def n_parameters(self) -> int:
        d, k = self.shape.d, self.specification.rank
        scales = 0 if self.shape.isotropic else d - 1
        return d * (len(self.covariates.mean_basis) + k) + scales - k * (k - 1) // 2

    @property
    def covariates(self) -> Covariates:
        even = np.full(self.n, 1 / self.n)
        Z = make_design(self.W, self.model.mu_columns, even, True).Z[0] / math.sqrt(
            self.n
        )
        return Covariates(self.W, Z, Z[:1])

    def restricted(self, model: Specification) -> "LowRankProcedure":
        return replace(
            self, specification=self.specification._replace(regression=model)
        )

    def with_shape(self, shape: Shape) -> "LowRankProcedure":
        if not shape.isotropic:
            raise ValueError("A low rank can only be tested against shape='isotropic'.")
        model = self.model._replace(link="isotropic")
        tied = self.specification._replace(regression=model, rank=0, pool=_TIED)
        return replace(self, specification=tied)

    def for_fit_test(self) -> "LowRankProcedure":
        return replace(self, is_rough=True)

    def chi2_obstacle(self) -> str | None:
        return "under a low rank, which shrinks its parameters"

    def influence(self, fit: Fits, Y: Array) -> Influence:
        raise NotImplementedError("the errors of shares need no Hessian")

    def table(self, Y: Array, drawn: bool) -> Amounts:
        return self.amounts.recorded(Y, self.power) if drawn else self.amounts

    def refit(
        self,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        truth: Frame | None = None,
    ) -> Fits:
        if weights is not None:
            return join([self._fit(self.amounts, x) for x in weights])
        return join([self._fit(self.table(x, truth is not None), None) for x in Y])

    def _fit(self, amounts: Amounts, weights: Array | None) -> Fits:
        counts = np.ones(self.n) if weights is None else weights
        used, tol = counts > 10 * TRACE_WEIGHT, ROUGH_TOL if self.is_rough else TOL
        model, to_raw = self.specification.on(self.W[used], counts[used])
        amounts = amounts if used.all() else amounts.take(used)
        parts, state = solve(model, amounts, self.power, self.df, tol)
        mean = math.nan
        if not self.is_rough:
            rows = state.rows._replace(variances_of_parts=None)
            values = rows.log_densities(rows.posterior(state.found.mode, TOL))
            mean = float(np.average(values, weights=model.weights))
        parts = FactorParameters(
            parts.precisions, parts.coefficients @ to_raw, parts.loadings
        )
        fit = Fits.of_one(
            mean,
            mean,
            self.df,
            padded(parts, model.rank, state.found if weights is None else None),
        )
        fit.ok[0] = state.change < tol
        return fit

    def refit_from(self, Y: Array, restricted: Fits) -> Fits:
        """Return the nested fits themselves: only the shrinkage put them ahead."""
        rank = self.specification.rank
        return replace(
            restricted,
            parameters=join(
                [padded(x.law, rank, self._found(x))[None] for x in _each(restricted)]
            ),
        )

    def _found(self, refit: Refit) -> Posterior | None:
        return Posterior(refit.mode, refit.covariance) if len(refit.mode) else None

    def _placed(
        self, refit: Refit, amounts: Amounts
    ) -> tuple[RowLikelihood, Posterior]:
        rows = rows_of(refit.law, self.W, amounts, self.power, self.df)
        return rows, self._found(refit) or rows.posterior()

    def completed(
        self, fits: Fits, Y: Array, streams: Streams, drawn: bool = True
    ) -> Array:
        placed = (
            self._placed(x, self.table(y, drawn))
            for x, y in zip(_each(fits), Y, strict=True)
        )
        values = [
            rows.completed(found, rng).T
            for (rows, found), rng in zip(placed, streams, strict=True)
        ]
        return unit_columns(np.array(values))

    def frames(self, fits: Fits, at: Array | None = None) -> Frame:
        W = self.W if at is None else at
        return join([frames_of(x.law, W)[None] for x in _each(fits)])

    def means(self, fits: Fits, at: Array | None = None) -> Array:
        return self.frames(fits, at).mu.swapaxes(1, 2)

    def whiten(self, fits: Fits, Y: Array) -> WhitenedRows:
        return WhitenedRows.each_in_own(self.frames(fits), Y)

    def fit_for_scores(self, Y: Array, streams: Streams) -> Fits:
        with one_thread():
            return self.for_fit_test().refit(Y[None], streams)

    def effect_scores(
        self, fit: Fits, Y: Array, whitened: bool, with_shape: bool
    ) -> EffectScores:
        """The score for a row's b·z is -βg, which needs no filled cell."""
        refit, is_observed = fit.parameters[0], self.amounts.is_ever_observed
        rows, (mode, _) = self._placed(refit, self.amounts)
        precisions, coefficients, loadings = refit.law[is_observed].parts()
        axes, lengths, _ = np.linalg.svd(loadings, full_matrices=False)

        def stretched(X: Array, exponent: float) -> Array:
            return X + (X @ axes * ((1 + lengths**2) ** exponent - 1)) @ axes.T

        scores = stretched(mode[:, 1:2] * rows.noise(mode)[:, is_observed], 0.5)
        means = unit_columns(stretched(rows.Z @ coefficients.T, -0.5).T).T
        tangent = scores - means * (scores * means).sum(axis=1, keepdims=True)
        return EffectScores(
            scores, tangent, scores[:, :0], stretched(tangent, 0.5) / precisions
        )


def _each(fits: Fits) -> list[Refit]:
    return [fits.parameters[b] for b in range(len(fits))]


def padded(parts: FactorParameters, rank: int, found: Posterior | None) -> Refit:
    """Add idle axes, so that fits of any rank make one stack."""
    k = parts.loadings.shape[1]
    loadings = np.pad(parts.loadings, [(0, 0), (0, rank - k)])
    n = len(found.mode) if found else 0
    mode, covariance = np.zeros((n, 2 + rank)), np.tile(np.eye(2 + rank), (n, 1, 1))
    if found:
        mode[:, : 2 + k], covariance[:, : 2 + k, : 2 + k] = found
    return Refit(
        FactorParameters(parts.precisions, parts.coefficients, loadings),
        mode,
        covariance,
    )
