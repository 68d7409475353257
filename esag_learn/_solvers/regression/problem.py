"""A regression's objective: the weighted mean of log f, less a ridge on the slopes.

The unknown θ holds μ's coefficients on one design, then the shape's on another.
"""

from typing import NamedTuple

import numpy as np

from ..._distribution.frame import row_chunks
from ..._support.typing import Array
from .design import Design
from .links import IsotropicLink, Link, polar


class Point(NamedTuple):
    theta: Array
    value: float  # -inf where the objective overflows
    gradient: Array
    scores: Array | None  # each row's, kept if they are few


class Problem:
    def __init__(
        self,
        link: Link,
        Y: Array,
        weights: Array,
        designs: tuple[Design, Design],
        alpha: float,
    ) -> None:
        self.link, self.Y, self.weights = link, Y, weights
        self.designs, self.alpha = designs, alpha
        mean, shape = designs
        ridges = np.tile(mean.ridge, link.d), np.tile(shape.ridge, link.size)
        self._ridge, self._cut = alpha * np.concatenate(ridges), len(ridges[0])
        self.size = len(self._ridge)
        self._chunks = row_chunks(len(weights), 2 * (link.d + link.size))

    def variant(self, link: Link, shape: Design | None = None) -> "Problem":
        """Return the same data and mean model, under another model of the shape."""
        designs = self.designs[0], self.designs[1] if shape is None else shape
        return Problem(link, self.Y, self.weights, designs, self.alpha)

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return views of the (d, r) and (g, r') coefficients."""
        mean, shape = self.designs
        return (
            theta[: self._cut].reshape(self.link.d, len(mean.Z)),
            theta[self._cut :].reshape(self.link.size, len(shape.Z)),
        )

    def predictors(
        self, theta: Array, rows: slice = slice(None)
    ) -> tuple[Array, Array]:
        (A, G), (mean, shape) = self.split(theta), self.designs
        return A @ mean.Z[:, rows], G @ shape.at(rows)

    def project(self, mu: Array, shape: Array) -> Array:
        """Return the θ whose predictors come closest to these, by least squares."""
        parts = zip((mu, shape), self.designs, strict=True)
        return np.concatenate([((x * self.weights) @ z.Z.T).ravel() for x, z in parts])

    def coefficients(self, theta: Array) -> Array:
        """Return (d + g, 1 + p) intercepts and slopes, in the covariates' own units."""
        parts = zip(self.split(theta), self.designs, strict=True)
        return np.vstack([part @ design.to_raw for part, design in parts])

    def penalty(self, theta: Array) -> float:
        return float(self._ridge @ theta**2)

    def _scores(self, theta: Array, rows: slice) -> tuple[Array, Array]:
        return self.link.scores(*self.predictors(theta, rows), self.Y[:, rows])

    def evaluate(self, theta: Array) -> Point:
        d, (mean, shape) = self.link.d, self.designs
        value, gradient = -self.penalty(theta), -2 * self._ridge * theta
        A_bar, G_bar = self.split(gradient)
        with np.errstate(all="ignore"):  # a trial step may be absurdly long
            for rows in self._chunks:
                log_f, scores = self._scores(theta, rows)
                value += float(log_f @ self.weights[rows])
                weighted = scores * self.weights[rows]
                A_bar += weighted[:d] @ mean.Z[:, rows].T
                G_bar += weighted[d:] @ shape.Z[:, rows].T
            value = value if np.isfinite(value + gradient.sum()) else -np.inf
        return Point(theta, value, gradient, scores if len(self._chunks) == 1 else None)

    def information(self, point: Point) -> Array:
        """Return a positive definite curvature."""
        if isinstance(self.link, IsotropicLink):
            curvature = self._isotropic_curvature(self.link, point.theta)
        else:
            curvature = self._score_products(point)
        diagonal = np.einsum("ii->i", curvature)
        diagonal += 2 * self._ridge + 1e-13 * diagonal + 1e-40
        return curvature

    def _isotropic_curvature(self, link: IsotropicLink, theta: Array) -> Array:
        """Return minus the Hessian, which takes even precise data in a few steps."""
        Z = self.designs[0].Z
        curvature = np.kron(np.eye(link.d), (Z * self.weights) @ Z.T)
        for rows in row_chunks(len(self.weights), self.size):
            Y = self.Y[:, rows]
            variance = link.radius_variance(self.predictors(theta, rows)[0], Y)
            wide = Y[:, None] * (Z[:, rows] * np.sqrt(variance * self.weights[rows]))
            wide = wide.reshape(self.size, -1)
            curvature -= wide @ wide.T
        return curvature

    def _score_products(self, point: Point) -> Array:
        d, (mean, shape) = self.link.d, self.designs
        outer, pooled = np.zeros((self.size,) * 2), np.zeros((d + self.link.size,) * 2)
        for rows in row_chunks(len(self.weights), self.size):
            if point.scores is None:
                scores = self._scores(point.theta, rows)[1]
            else:
                scores = point.scores[:, rows]
            scores = scores * np.sqrt(self.weights[rows])
            parts = (
                scores[:d, None] * mean.Z[:, rows],
                scores[d:, None] * shape.Z[:, rows],
            )
            wide = np.vstack([part.reshape(-1, scores.shape[1]) for part in parts])
            outer += wide @ wide.T
            pooled += scores @ scores.T
        # With few rows the products are singular. Pooling them over rows fills in.
        pooled *= min(1.0, (self.size / len(self.weights)) ** 2)
        cut = self._cut
        for j in range(len(mean.Z)):
            outer[j : cut : len(mean.Z), j : cut : len(mean.Z)] += pooled[:d, :d]
        for j in range(cut, cut + len(shape.Z)):
            outer[j :: len(shape.Z), j :: len(shape.Z)] += pooled[d:, d:]
        return outer

    def log_sharpness(self, theta: Array) -> Array:
        """Return, for each row, roughly minus the log of its smallest spread."""
        mu, shape = self.predictors(theta)
        logs = self.link.log_eigenvalues(shape)
        return 0.5 * (np.logaddexp(np.log1p(polar(mu)[0] ** 2), logs[-1]) - logs[0])
