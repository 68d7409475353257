"""The group lasso, by accelerated proximal gradient steps in the scores' metric.

A group is one covariate's standardised slopes in μ, or in the shape. The penalty is
`strength` times the sum of the groups' lengths. Steps run in cycles, each with a fresh
metric. The fit has converged when a whole cycle gains no more than `tol`.
"""

import numpy as np

from ..._utils.arrays import Array
from ..._utils.linalg import row_dot
from .design import ModelMatrix
from .information import ShapeCurvature, block_information, score_products
from .likelihood import ConstantShapeProblem, Point, Problem
from .quasi_newton import Maximum, is_diverging

# The steps between two renewals of the metric.
_CYCLE_STEPS = 40
# A safeguard: that iteration converges in a few.
_NEWTON_STEPS = 30
# A cycle ends at a step that promises less than this share of `tol`.
_SETTLED = 0.01
# The metric is scaled up by the first factor after a step that was too long, and is
# let down by the second after one that was not.
_STIFFEN, _RELAX = 2.0, 0.9


def group_lengths(problem: Problem, theta: Array) -> Array:
    """Return the (B,) sums of the groups' lengths."""
    parts = zip(problem.split(theta), (problem.mean, problem.shape), strict=True)
    mean, shape = (row_dot(np.linalg.norm(x, axis=1), y.ridge) for x, y in parts)
    return mean + shape


class _GroupMetric:
    """One information matrix for all the covariates of μ, or of the shape."""

    def __init__(self, pooled: Array, design: ModelMatrix, alpha: float) -> None:
        values, self._axes = np.linalg.eigh(pooled)
        values = np.maximum(values, 1e-10 * values.max(initial=0))
        self._penalised = design.ridge[0] > 0
        self._values = values[:, None] + 2 * alpha * design.ridge[0]

    def step(
        self, current: Array, gradient: Array, stiffness: float, strength: float
    ) -> tuple[Array, float]:
        """Return the (m, r) proximal point, and the move's squared length."""
        values, old = stiffness * self._values, self._axes.T @ current
        force = values * old + self._axes.T @ gradient
        new = force / values
        stays = self._penalised & (np.linalg.norm(force, axis=0) > strength)
        new[:, self._penalised & ~stays] = 0
        new[:, stays] = _shrink(force[:, stays], values[:, stays], strength)
        return self._axes @ new, float((values * (new - old) ** 2).sum())


def _shrink(force: Array, values: Array, strength: float) -> Array:
    """Solve (values + strength/‖b‖) b = force for each column, by Newton on ‖b‖."""
    length = np.zeros(force.shape[1])
    for _ in range(_NEWTON_STEPS):
        divisors = values * length + strength
        squares = (force / divisors) ** 2
        total = squares.sum(axis=0)  # 1 at the solution, and 1/√total is nearly linear
        if np.abs(total - 1).max(initial=0) < 1e-13:
            break
        rate = (squares * values / divisors).sum(axis=0)
        length += total * (np.sqrt(total) - 1) / rate
    return force * length / (values * length + strength)


class _Metric:
    def __init__(self, problem: Problem, theta: Array, strength: float) -> None:
        self._problem, self._strength, d = problem, strength, problem.link.d
        self._shape: ShapeCurvature | _GroupMetric
        if isinstance(problem, ConstantShapeProblem):
            (_, pooled), self._shape = block_information(problem, theta, dense=False)
        else:
            _, pooled = score_products(
                problem, theta, lambda rows: problem.scores(theta, rows)[1], dense=False
            )
            ridge = 2 * problem.shape_alpha * np.eye(problem.link.size)
            on_shape = pooled[0, d:, d:] + ridge
            self._shape = _GroupMetric(on_shape, problem.shape, problem.alpha)
        self._mean = _GroupMetric(pooled[0, :d, :d], problem.mean, problem.alpha)

    def step(self, point: Point, stiffness: float) -> tuple[Array, float]:
        """Return the proximal point, and the move's squared length."""
        problem, settings = self._problem, (stiffness, self._strength)
        (A, G), (A_bar, G_bar) = map(problem.split, (point.theta, point.gradient))
        A, mean_move = self._mean.step(A[0], A_bar[0], *settings)
        if isinstance(self._shape, _GroupMetric):
            G, shape_move = self._shape.step(G[0], G_bar[0], *settings)
        else:
            assert isinstance(problem, ConstantShapeProblem)
            newton = self._shape.solve(problem.matrices(G_bar[..., 0]))
            change = problem.coordinates(newton)[..., None] / stiffness
            G, shape_move = G + change, float((change * G_bar).sum())
        return np.append(A, G)[None], mean_move + shape_move


def maximise_with_lasso(
    problem: Problem, theta: Array, strength: float, tol: float, max_iter: int
) -> Maximum:
    """Fit one data set, from a (1, P) start. Its designs must not mix covariates."""

    def objective(point: Point) -> float:
        return float((point.value - strength * group_lengths(problem, point.theta))[0])

    best, n_iter, stiffness, converged = problem.evaluate(theta), 0, 1.0, False
    while (
        n_iter < max_iter and not converged and not is_diverging(problem, best.theta)[0]
    ):
        metric, before = _Metric(problem, best.theta, strength), objective(best)
        ahead, run = best, 0  # the extrapolated point, and the steps that built it up
        for _ in range(min(_CYCLE_STEPS, max_iter - n_iter)):
            n_iter += 1
            new, stiffness, move = _proximal_step(problem, metric, ahead, stiffness)
            if objective(new) < objective(best) and run:  # the momentum overshot
                ahead, run = best, 0
                continue
            momentum = run / (run + 3) * (new.theta - best.theta)
            best, run = new, run + 1
            if move < _SETTLED * tol:
                break
            ahead = problem.evaluate(best.theta + momentum) if run > 1 else best
            if ahead.value[0] == -np.inf:
                ahead, run = best, 0
        converged = objective(best) - before < max(tol, 1e-14 * abs(before))
    degenerate = is_diverging(problem, best.theta)
    status = np.array([n_iter]), converged & ~degenerate, degenerate
    return Maximum(best.theta, np.array([objective(best)]), *status)


def _proximal_step(
    problem: Problem, metric: _Metric, start: Point, stiffness: float
) -> tuple[Point, float, float]:
    """Take a step, scaling the metric up until it majorises the loss along it."""
    slack = 1e-14 * (1 + np.abs(start.value))
    while True:
        theta, move = metric.step(start, stiffness)
        new = problem.evaluate(theta)
        promised = row_dot(start.gradient, theta - start.theta) - 0.5 * move
        if new.value >= start.value + promised - slack:
            return new, stiffness * _RELAX, move
        if not move > slack:
            return start, stiffness, 0.0
        stiffness *= _STIFFEN
