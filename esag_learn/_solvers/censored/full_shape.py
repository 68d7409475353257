"""Refits of a full shape to censored tables, by multiple imputation from a low rank."""

import copy
from dataclasses import replace

import numpy as np

from ..._distribution.frames import Frame
from ..._fit import Estimates, Fit, FitWithCovariates
from ..._utils.typing import Array, Streams
from ..low_rank.fitted_low_rank import LowRankFit
from ..regression.design import Specification, link_predictors
from ..regression.fitted_regression import RegressionFit
from ..regression.influence import EffectScores
from ..regression.likelihood import Problem
from .amounts import CensoredRows
from .likelihood import ROUGH_DRAWS, Latent, censored_log_density, draw_censored_cells

# A refit is the mean of the fits to so many imputations, whose noise is far above _TOL.
_COMPLETIONS, _TOL = 3, 1e-4
# The scores are averaged over this many imputations.
_IMPUTATIONS_FOR_SCORES = 12


class CensoredFit(RegressionFit):
    def __init__(
        self,
        model: Specification,
        marginal: Frame,
        imputation_model: LowRankFit,
    ) -> None:
        model = model._replace(tol=_TOL)
        super().__init__(
            model,
            imputation_model.W,
            marginal,
            imputation_model.df,
            penalises_leverage=True,
        )
        self._imputation_model, self._with_likelihood = (
            imputation_model.for_fit_test(),
            True,
        )

    def _rows(self, Y: Array, B: int, drawn: bool) -> CensoredRows:
        rows = self._imputation_model.table(Y, drawn).on_sphere(
            self._imputation_model.power
        )
        return rows if drawn else rows[np.zeros(B, int)]

    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: Fit | None
    ) -> Estimates:
        if source is None:
            return super().estimate(Y, streams, weights, None)
        return self._fit(self._regression.problem(Y), streams, source)

    def _fit(
        self, problem: Problem, streams: Streams, source: Fit | None = None
    ) -> Estimates:
        B, drawn = len(streams), source is not None
        imputation_model = self._imputation_model.restricted(self.model)
        counts = self.n * problem.weights if np.ptp(problem.weights) else None
        filled = imputation_model.refit(
            problem.Y, streams, weights=counts, source=source
        )
        owners = np.arange(B).repeat(_COMPLETIONS)
        own_streams = [streams[b] for b in owners]
        Y = np.broadcast_to(problem.Y, (B, self.d, self.n))[owners]
        Y = filled[owners % len(filled)].completed(Y, own_streams, drawn)
        each = super()._fit(replace(problem[owners], Y=Y), own_streams)
        raw = each.parameters.reshape(B, _COMPLETIONS, *each.parameters.shape[1:])
        ok = each.ok.reshape(B, -1).min(axis=1)
        fits = Estimates(
            ok, np.full(B, np.nan), np.full(B, np.nan), each.df[:B], raw.mean(axis=1)
        )
        if self._with_likelihood and ok.any():
            rows = self._rows(problem.Y, B, drawn)[ok]
            values = censored_log_density(rows, self._latent(fits[ok]), ROUGH_DRAWS)
            weights = np.broadcast_to(problem.weights, (B, self.n))[ok]
            fits.log_likelihood[ok] = (values * weights).sum(axis=1)
            penalties = (
                (each.log_likelihood - each.objective).reshape(B, -1).mean(axis=1)
            )
            fits.objective = fits.log_likelihood - penalties
        return fits

    def for_fit_test(self) -> "CensoredFit":
        """Leave out the likelihood, which is dear, and which that test never reads."""
        other = copy.copy(self)
        other._with_likelihood = False
        return other

    refit_for_scores = FitWithCovariates.refit_for_scores

    def refit_from(self, Y: Array, nested: Estimates) -> Estimates:
        """Return the nested fits themselves, which are ahead only by noise."""
        lacking = self.d + self._regression.link.size - nested.parameters.shape[1]
        return replace(
            nested,
            parameters=np.pad(nested.parameters, [(0, 0), (0, lacking), (0, 0)]),
        )

    def _latent(self, fits: Estimates) -> Latent:
        mu, shape = link_predictors(fits.parameters, self._regression.W, self.d)
        return Latent(self._regression.link, mu, shape, self._imputation_model.df)

    def completed(self, Y: Array, streams: Streams, drawn: bool = True) -> Array:
        rows = self._rows(Y, len(self), drawn)
        return draw_censored_cells(rows, self._latent(self.estimates), streams)[0]

    def scores(self, Y: Array, whitened: bool, with_shape: bool) -> EffectScores:
        """Return the expected scores, which are the observed cells' (Fisher)."""
        rows, streams = self._rows(Y, 1, drawn=False), [np.random.default_rng(0)]
        imputations = draw_censored_cells(
            rows, self._latent(self.estimates), streams, _IMPUTATIONS_FOR_SCORES
        )
        total = EffectScores(*np.zeros((4, 1, 1)))
        for each in imputations:
            scores = super().scores(each[0], whitened, with_shape)
            total = EffectScores(*map(np.add, total, scores))
        return EffectScores(*(x / len(imputations) for x in total))

    def chi2_obstacle(self) -> str | None:
        return super().chi2_obstacle() or "with censored cells, whose fits are noisy"
