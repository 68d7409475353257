"""Stochastic EM: draw the hidden cells, then take steps of the ordinary fit."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._support.typing import Array, Streams
from ..regression.problem import Problem
from ..regression.solver import Regression
from ..regression.starts import from_constant_shape
from .gibbs import Sampler
from .latent import Latent
from .likelihood import ROUGH_DRAWS, censored_log_density
from .rows import HiddenRows

_SWEEPS, _STEPS = 2, 2  # in a round
# The draws' own noise is far above this much a row.
_TOL, _FIRST_STEPS = 1e-4, 8


class State(NamedTuple):
    """B fits, each with the completion that it was last fitted to."""

    regression: Regression
    problem: Problem
    theta: Array
    rows: HiddenRows

    @property
    def latent(self) -> Latent:
        mu, shape = (x.swapaxes(0, 1) for x in self.problem.predictors(self.theta))
        mu = mu.repeat(self.problem.n // mu.shape[2], axis=2)
        return Latent(self.problem.link, mu, shape, self.problem.law.df)

    @property
    def coefficients(self) -> Array:
        return self.regression.coefficients(self.problem, self.theta)

    def log_likelihood(self) -> Array:
        """Return the (B,) weighted means, roughly."""
        log_densities = censored_log_density(self.rows, self.latent, ROUGH_DRAWS)
        return (log_densities * self.problem.weights).sum(axis=1)


def first_state(
    regression: Regression,
    problem: Problem,
    rows: HiddenRows,
    theta: Array | None = None,
) -> State:
    """Fit the rows as they stand, roughly."""
    problem = replace(problem, Y=rows.Y)
    if theta is None:
        theta = from_constant_shape(problem, regression.marginal, None)
    return State(
        regression,
        problem,
        regression.ascend(problem, theta, _TOL, _FIRST_STEPS).theta,
        rows,
    )


def rounds(state: State, streams: Streams) -> Iterator[State]:
    regression, sampler = state.regression, Sampler(state.rows.hidden)
    while True:
        rows = sampler.after(_SWEEPS, state.rows, state.latent, streams)
        problem = replace(state.problem, Y=rows.Y)
        theta = regression.ascend(problem, state.theta, _TOL, _STEPS).theta
        state = State(regression, problem, theta, rows)
        yield state


def settled(state: State, streams: Streams, count: int) -> State:
    """Run `count` rounds, and average θ over the later half to damp the noise."""
    later = list(islice(rounds(state, streams), count // 2, count))
    return later[-1]._replace(theta=np.mean([x.theta for x in later], axis=0))
