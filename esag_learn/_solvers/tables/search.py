"""The choice of a table model's power, tails and shrinkage, along one path.

A pilot is fitted at middling settings. Each setting then moves along its grid while the
penalised likelihood of the seen cells rises. Every candidate starts from the completion
before it, and all take the same random numbers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._distribution.laws.student import radial_law
from ..._support.parallel import ordered_map
from ..._support.typing import Array
from ..alpha_search import ALPHA_GRID
from ..censored.em import State, first_state, rounds, settled
from ..censored.rows import Amounts, HiddenRows
from ..marginal.stack import Sample, Stack
from ..marginal.starts import mean_direction, start_about
from ..regression.bfgs import is_runaway
from ..regression.constant_shape import ConstantShapeProblem
from ..regression.model import Specification
from ..regression.solver import Regression
from ..regression.tuning import regression_least_df
from ..tangent_folds import best_of, held_out_scores

POWERS = 0.02, 0.05, 0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0
DFS = 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 20.0, 40.0, np.inf
_PILOT_POWER, _PILOT_DF = 0.25, 8.0
# A shape that is fitted to few rows evens out their distances, so light tails suit them
# and not new rows. df is kept below this multiple of the rows for each part.
_DF_PER_ROW = 3
_PILOT_ROUNDS, _ROUNDS = 6, 4
# The last fit is to so many completions, from the last of so many rounds.
_STACKED, _LAST_ROUNDS = 6, 12
# Neighbours on the grids differ by far more than this much a row.
_TOL, _MOST_STEPS = 1e-4, 200


class Settings(NamedTuple):
    """None is yet to be chosen. Directions have the power 1."""

    power: Any
    df: Any
    shape_alpha: Any


class Candidate(NamedTuple):
    settings: Settings
    state: State
    merit: float


class TableSearch(NamedTuple):
    model: Specification
    W: Array
    weights: Array
    anchors: Array
    table: Amounts | Array  # or (d, n) directions
    n_distinct: int  # of the rows
    seed: int

    def start(self, settings: Settings, near: Candidate | None) -> State:
        """Fit a nearby candidate's completion, or else first guesses."""
        if not isinstance(self.table, Amounts):
            rows = HiddenRows.whole(self.table[None])
        else:
            rows = self.table.on_sphere(settings.power)
            if near:
                rows = rows.like(near.state.rows, settings.power / near.settings.power)
        model = self.model._replace(shape_alpha=settings.shape_alpha)
        stack = Stack.of(rows.Y, self.weights[None], settings.shape_alpha)
        centre = start_about(
            mean_direction(stack), stack, model.marginal_shape(rows.Y.shape[1])
        )
        regression = Regression(model, self.W, centre, self.weights, self.anchors)
        problem, theta = regression.problem(rows.Y, radial_law(settings.df)), None
        if near and near.settings.power == settings.power:
            start = regression.carry_over(
                problem, near.state.coefficients[0], near.state.regression.link
            )
            theta = None if start is None else regression.theta_of(problem, start)
        return first_state(regression, problem, rows, theta)

    def candidate(self, near: Candidate | None, settings: Settings) -> Candidate:
        state = self.start(settings, near)
        if state.rows.hidden.any():
            state = settled(
                state,
                [np.random.default_rng(self.seed)],
                _ROUNDS if near else _PILOT_ROUNDS,
            )
            merit = state.log_likelihood() - state.problem.penalty(state.theta)[0]
        else:
            best = state.regression.ascend(
                state.problem, state.theta, _TOL, _MOST_STEPS
            )
            state, merit = state._replace(theta=best.theta), best.objective
        if isinstance(self.table, Amounts):
            merit = merit + state.problem.weights @ self.table.log_jacobian(
                settings.power
            )
        is_sound = (
            np.isfinite(merit[0]) and not is_runaway(state.problem, state.theta)[0]
        )
        return Candidate(settings, state, float(merit[0]) if is_sound else -np.inf)

    def run(
        self, given: Settings, d: int, n_jobs: int | None, advance: Callable[[int], Any]
    ) -> Candidate:
        """Return the best candidate. Its shape is constant, and a lasso a ridge."""
        search = self._replace(
            model=self.model._replace(shape_columns=np.arange(0), l1_ratio=0.0)
        )
        n = self.n_distinct
        least = regression_least_df(
            self.model, n, d, min(1 + len(self.model.mu_columns), n - 1)
        )
        dfs = [df for df in DFS if df >= least]
        dfs = dfs[:1] + [
            df for df in dfs[1:] if min(df, 60) <= max(_DF_PER_ROW * n / d, _PILOT_DF)
        ]
        pilot = Settings(
            given.power or _PILOT_POWER,
            given.df or next(df for df in dfs if df >= _PILOT_DF),
            min(d / n, 1.0) if given.shape_alpha is None else given.shape_alpha,
        )
        if None not in given and not (
            isinstance(self.table, Amounts) and self.table.hidden.any()
        ):
            return Candidate(given, search.start(given, None), np.nan)
        best = search.candidate(None, pilot)
        advance(1)
        for name, grid in ("power", POWERS), ("df", dfs):
            if given.shape_alpha is None:
                best = best._replace(
                    settings=best.settings._replace(
                        shape_alpha=best_shape_alpha(best.state)
                    )
                )
            if getattr(given, name) is None:
                best = search._along(name, grid, best, n_jobs)
            advance(1)
        return best

    def finish(
        self, best: Candidate, rng: np.random.Generator
    ) -> tuple[State, list[Array]]:
        """Return a start for the last fit, and its (d, n) completions."""
        if not best.state.rows.hidden.any():
            return best.state, [best.state.rows.Y[0]]
        path = rounds(self.start(best.settings, best), [rng])
        last = list(islice(path, _LAST_ROUNDS - _STACKED, _LAST_ROUNDS))
        return last[-1], [state.rows.Y[0] for state in last]

    def _along(
        self, name: str, grid: Sequence[float], near: Candidate, n_jobs: int | None
    ) -> Candidate:
        """Climb a grid in strides of two, and then try the best point's neighbours."""
        tried: dict[int, Candidate] = {}
        at = grid.index(getattr(near.settings, name))
        for stride in 2, 1:
            while True:
                places = sorted(
                    {min(max(at + x, 0), len(grid) - 1) for x in (-stride, 0, stride)}
                    - set(tried)
                )
                if not places:
                    break
                wave = [near.settings._replace(**{name: grid[j]}) for j in places]
                found = ordered_map(partial(self.candidate, near), wave, n_jobs)
                tried |= zip(places, found, strict=True)
                at = max(tried, key=lambda j: tried[j].merit)
        return tried[at]


def best_shape_alpha(state: State) -> float:
    problem, theta = state.problem, state.theta
    assert isinstance(problem, ConstantShapeProblem)
    tangent = problem.link.basis.locate(
        problem.predictors(theta)[0], problem.directions()
    )
    residuals = (tangent.z * np.hypot(1, tangent.rho))[:, 0].T
    distances = ((residuals @ problem.factors(theta).whitener[0].T) ** 2).sum(axis=1)
    sample, Z = Sample(problem.Y[0], problem.weights[0]), problem.mean.Z[0].T
    return best_of(
        held_out_scores(sample, Z, residuals, distances, problem.law.df, ALPHA_GRID)
    )
