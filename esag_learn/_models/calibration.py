"""A law about given mean directions, whose spread follows given predictions of it.

Its covariates are what `ESAGCalibratedRegressor` predicts for a row: the log s of the
error's size, the mean direction u and, in few dimensions, two log-shapes L₀ and L. It
is the regression with μ = exp(a + bs) u and the log-shape c₀L₀ + c₁L.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .._distribution.laws import radial_law
from .._select import PILOT_DF
from .._solvers.regression.links import transported_residuals
from .._solvers.rows import Rows
from .._solvers.shrunk import Residuals, fit_shrunk
from .._utils.arrays import Array, Streams, angles, dot, join
from .regression import Coefficients, Regression

# An error below this, in radians, is rounding.
LEAST_ERROR = 1e-8
# Of a, b, c₀ and c₁. A forest shrinks what it finds, so a weight may well pass 1.
_BOUNDS = (-5, -np.log(LEAST_ERROR)), (-8, 0), (-2, 4), (0, 4)


@dataclass(frozen=True, eq=False, kw_only=True)
class CalibratedLaw(Regression):
    """Under a shrinkage, the shape is constant and found in closed form."""

    def _fit(
        self, rows: Rows, df: float, streams: Streams, start: Any, tol: float
    ) -> "CalibratedLaw":
        return join([self._fit_one(x, df, tol or 1e-10) for x in rows.each()])

    def _fit_one(self, rows: Rows, df: float, tol: float) -> "CalibratedLaw":
        d, g, law, shares = self.d, self.link.size, radial_law(df), rows.shares
        s, u, shapes = np.split(rows.W.T.copy()[:, None], [1, 1 + d])
        shapes = shapes.reshape(2, g, 1, rows.n)

        def loss(numbers: Array) -> tuple[float, Array]:
            mu = np.exp(numbers[0] + numbers[1] * s) * u
            shape = np.tensordot(numbers[2:], shapes, 1)
            log_f, scores = self.link.scores(mu, shape, rows.Y[:, None], law)
            radial = dot(mu, scores[:d])
            of_shapes = (shapes * scores[d:]).sum(axis=1)
            each = np.vstack([radial, radial * s[0], *of_shapes])
            return -log_f[0] @ shares, -each @ shares

        typical = shares @ np.log(angles(u[:, 0], rows.Y) + LEAST_ERROR)
        start = 0.5 * np.log(d - 1) - typical, -0.5, 0.3, 0.3
        found = minimize(loss, start, jac=True, bounds=_BOUNDS, tol=tol)
        shape = np.c_[np.zeros((g, 2 + d)), np.kron(found.x[2:], np.eye(g))]
        return self._with(found.x[0], found.x[1], shape, df, -found.fun)

    def residuals(self, rows: Rows) -> tuple[Residuals, float]:
        """Return them at the reference direction, and b under a round shape."""
        s, u, reference = rows.W[:, 0], rows.W[:, 1:].T, self.marginal.direction[0]
        isotropic = self.specification._replace(link="isotropic")
        fit = replace(self, specification=isotropic)._fit_one(rows, PILOT_DF, 1e-8)
        b = fit.parameters.factor[0, 0, 1]
        Z = transported_residuals(rows.Y, u, reference)
        left_out = np.ones(rows.n), dot(u, rows.Y), np.exp(b * s)
        weights = rows.shares, rows.total_weight
        return Residuals(reference, Z, *weights, 1.0, *left_out), b

    def _in_closed_form(self, rows: Rows, shrinkage: float) -> "CalibratedLaw":
        residuals, b = self.residuals(rows)
        frames, df = fit_shrunk([residuals], shrinkage, 1.0, self.df, rows.n_units)
        a = np.log(frames.concentration[0])
        return self._with(a, b, self.link.shape_of(frames), df, np.nan)

    def _with(self, a: float, b: float, shape: Array, df: float, score: float) -> Any:
        width = 2 + self.d + 2 * self.link.size * (not self.shrinkage)
        mean, factor = np.exp(a) * np.eye(self.d, width, 2), b * np.eye(1, width, 1)
        numbers = Coefficients(mean, shape, factor)[None]
        return replace(self, size=len(_BOUNDS))._ended(numbers, df, score, score)
