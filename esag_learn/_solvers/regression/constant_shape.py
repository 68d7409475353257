"""A regression whose rows share one shape. A pass costs O(nd²).

Under either link, the tangent part of V is then one matrix exp S in the link's basis.
So the unknown shape is S, and the rows' scores for it are summed as a scatter matrix.
"""

from typing import NamedTuple

import numpy as np

from ..._support.memory import row_chunks
from ..._support.typing import Array
from ..lbfgs import row_dot
from .links import LogLink, exp_derivative
from .problem import Point, Problem
from .vectors import dot, polar, times


class ShapeFactors(NamedTuple):
    logs: Array  # (B, k) S's eigenvalues
    turn: Array  # (B, k, k) its eigenvectors, as columns
    whitener: Array  # (B, k, k) from the basis to w


class RowScores(NamedTuple):
    log_f: Array  # (B, n)
    mu_bar: Array  # (d, B, n)
    mu: Array
    rho: Array  # (B, n)
    rho_score: Array
    scatter: Array  # (B, k, k) the weighted sum of E wwᵀ/q


class ConstantShapeProblem(Problem):
    link: LogLink

    @property
    def row_width(self) -> int:
        return 2 * self.link.d

    @property
    def kept_size(self) -> int:
        return 3 * self.n + self.link.d - 1

    def kept_parts(self, point: Point) -> list[Array]:
        """Return views: each row's ρ, score for ρ and sideways score; the spread."""
        return np.split(point.kept, self.n * np.arange(1, 4), axis=1)

    def matrices(self, coordinates: Array) -> Array:
        """Turn (B, g) coordinates into (B, k, k) matrices."""
        S = self.link.coordinates.matrices(coordinates.T.copy()[..., None])[..., 0]
        return np.ascontiguousarray(S.transpose(2, 0, 1))

    def coordinates(self, matrices: Array) -> Array:
        S = matrices.transpose(1, 2, 0)[..., None]
        return self.link.coordinates.of(S)[..., 0].T

    def factors(self, theta: Array) -> ShapeFactors:
        S = self.matrices(theta[:, self.mean_size :])
        logs, turn = np.linalg.eigh(S if np.isfinite(S).all() else np.nan_to_num(S))
        whitener = turn.swapaxes(1, 2) * np.exp(-0.5 * logs)[..., None]
        return ShapeFactors(logs, turn, np.ascontiguousarray(whitener))

    def row_scores(self, theta: Array, whitener: Array, rows: slice) -> RowScores:
        mu = self.mean.values(self.split(theta)[0], rows)
        tangent = self.link.basis.locate(mu, self.directions(rows))
        w = times(whitener, tangent.z)
        density = self.law.density(self.link.d, tangent.rho, tangent.c, dot(w, w))
        w_bar = w * (-density.second_moment() / density.q)
        mu_bar = tangent.mu_bar(times(whitener.swapaxes(1, 2), w_bar), density)
        w_bar *= -self.weights[:, rows]
        scatter = w_bar.swapaxes(0, 1) @ w.transpose(1, 2, 0)
        return RowScores(
            density.log(), mu_bar, mu, tangent.rho, density.rho_score(), scatter
        )

    def accumulate(self, point: Point) -> None:
        logs, turn, whitener = self.factors(point.theta)
        A_bar, scatter = self.split(point.gradient)[0], np.zeros_like(turn)
        for rows in row_chunks(self.n, self.row_width):
            scores = self.row_scores(point.theta, whitener, rows)
            point.value += row_dot(scores.log_f, self.weights[:, rows])
            A_bar += self.mean.sums(scores.mu_bar * self.weights[:, rows], rows)
            scatter += scores.scatter
            if point.kept.size:
                self._keep(point, scores, rows, scatter)
        scatter *= 0.5 * exp_derivative(logs[:, :, None] - logs[:, None])
        S_bar = turn @ scatter @ turn.swapaxes(1, 2)
        point.gradient[:, self.mean_size :] += self.coordinates(S_bar)

    def _keep(
        self, point: Point, scores: RowScores, rows: slice, scatter: Array
    ) -> None:
        rho, rho_score, sideways, spread = self.kept_parts(point)
        rho[:, rows], rho_score[:, rows] = scores.rho, scores.rho_score
        spread[:] = scatter.diagonal(0, 1, 2)
        # A step along the central direction also turns the other rows' means.
        centre = polar(self.central_predictors(point.theta)[0])[1][..., None]
        radial = dot(centre, scores.mu) * scores.rho_score / scores.rho
        sideways[:, rows] = dot(centre, scores.mu_bar) - radial
