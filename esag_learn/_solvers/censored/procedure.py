"""Refits of a regression to tables with hidden cells."""

import copy
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.frame import Frame
from ..._distribution.laws.student import radial_law
from ..._support.threads import one_thread
from ..._support.typing import Array, Streams
from ..procedure import Fits
from ..regression.bfgs import is_runaway
from ..regression.design import link_predictors
from ..regression.effect_scores import EffectScores
from ..regression.model import Specification
from ..regression.problem import Problem
from ..regression.procedure import RegressionProcedure
from ..regression.search import spikes
from .em import State, first_state, settled
from .gibbs import Sampler, completions
from .latent import Latent
from .rows import Amounts, HiddenRows

_ROUNDS = 8
# Scores begin from a completion under a larger model, and need no exact maximum.
_ROUNDS_FOR_SCORES, _SWEEPS_FOR_SCORES = 3, (2, 14)


class CensoredProcedure(RegressionProcedure):
    """Directions drawn from a model are first recorded as the observed table was.

    Any other directions stand for that table.
    """

    def __init__(
        self,
        model: Specification,
        W: Array,
        marginal: EigenFrame,
        df: float,
        amounts: Amounts,
        power: float,
    ) -> None:
        super().__init__(model, W, marginal, df, anchored=True)
        self._amounts, self._power, self._law = amounts, power, radial_law(df)
        self._with_likelihood = True

    def _rows(self, Y: Array, B: int, drawn: bool) -> HiddenRows:
        if drawn:
            return self._amounts.recorded(Y, self._power).on_sphere(self._power)
        return self._amounts.on_sphere(self._power)[np.zeros(B, int)]

    def refit(
        self,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        truth: Frame | None = None,
    ) -> Fits:
        if truth is None:
            return super().refit(Y, streams, weights=weights)
        return self._em(self._regression.problem(Y), streams, drawn=True)

    def _fit(self, problem: Problem, streams: Streams) -> Fits:
        return self._em(problem, streams, drawn=False)

    def _em(self, problem: Problem, streams: Streams, drawn: bool) -> Fits:
        rows = self._rows(problem.Y, len(streams), drawn)
        state = first_state(self._regression, replace(problem, law=self._law), rows)
        state = settled(state, streams, _ROUNDS)
        return self._fits(state, self._with_likelihood)

    def for_fit_test(self) -> "CensoredProcedure":
        """Leave out the likelihood, which is dear, and which that test never reads."""
        other = copy.copy(self)
        other._with_likelihood = False
        return other

    def _fits(self, state: State, with_likelihood: bool) -> Fits:
        unknown = np.full(len(state.theta), np.nan)
        log_likelihood = state.log_likelihood() if with_likelihood else unknown
        problem, theta = state.problem, state.theta
        # The completed rows' own likelihood is cheap, and fails when the dear one does.
        ok = np.isfinite(problem.evaluate(theta).value) & ~is_runaway(problem, theta)
        return Fits(
            ok & ~spikes(problem, theta).any(axis=1) & (log_likelihood != -np.inf),
            log_likelihood - state.problem.penalty(state.theta)[0],
            log_likelihood,
            np.full(len(state.theta), self._law.df),
            state.coefficients,
        )

    def fit_for_scores(self, Y: Array, streams: Streams) -> Fits:
        rows = self._rows(Y, 1, drawn=False).completed_by(Y[None])
        with one_thread():
            state = first_state(
                self._regression, self._regression.problem(rows.Y, self._law), rows
            )
            return self._fits(settled(state, streams, _ROUNDS_FOR_SCORES), False)

    def climb_from(self, Y: Array, restricted: Fits) -> Fits:
        """Return the nested fits themselves: only the draws' noise put them ahead."""
        lacking = self.d + self._regression.link.size - restricted.parameters.shape[1]
        return replace(
            restricted,
            parameters=np.pad(restricted.parameters, [(0, 0), (0, lacking), (0, 0)]),
        )

    def _latent(self, fits: Fits) -> Latent:
        mu, shape = link_predictors(fits.parameters, self._regression.W, self.d)
        return Latent(self._regression.link, mu, shape, self._law.df)

    def completed(
        self, fits: Fits, Y: Array, streams: Streams, drawn: bool = True
    ) -> Array:
        return completions(
            self._rows(Y, len(fits), drawn), self._latent(fits), streams, 1
        )[0]

    def effect_scores(
        self, fit: Fits, Y: Array, whitened: bool, with_shape: bool
    ) -> EffectScores:
        """Average the scores over completions, which gives those of the seen cells."""
        rows = self._rows(Y, 1, drawn=False).completed_by(Y[None])
        chain = Sampler(rows.hidden).chain(
            rows, self._latent(fit), [np.random.default_rng(0)]
        )
        total = EffectScores(*np.zeros((4, 1, 1)))
        for count, each in enumerate(islice(chain, *_SWEEPS_FOR_SCORES), 1):
            scores = super().effect_scores(fit, each.Y[0], whitened, with_shape)
            total = EffectScores(
                *(x + (y - x) / count for x, y in zip(total, scores, strict=True))
            )
        return total

    def chi2_obstacle(self) -> str | None:
        return super().chi2_obstacle() or "with hidden cells, whose fits are noisy"
