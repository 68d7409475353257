"""The shrunk regression: μ(x) is κ times the ridge regression of the unit rows.

Its constant shape is the shrunk scatter of the leave-one-out residuals, carried to the
log link's reference by parallel transport, and κ maximises their likelihood. So it is a
member of the family with the log link and a constant shape.
"""

import numpy as np

from ..._rows import Rows
from ..._select import RIDGES, fold_masks
from ..._utils.arrays import Array, as_shares, merge_repeats
from ..._utils.linalg import angles, dot, polar
from ..regression.design import make_design
from ..regression.links import transported_residuals
from .closed_form import Residuals, group_folds

# A row whose leverage is this near to 1 has a coefficient of its own, and no residual.
_OWN_COEFFICIENT = 1e-8


class Ridge:
    """Least squares of (d, n) unit rows, under any penalty on standardised slopes.

    It minimises the mean of ‖y - b - Bx‖², plus alpha ‖B‖². One decomposition of the
    covariates serves every alpha.
    """

    def __init__(self, rows: Rows, columns: Array, intercept: bool = True) -> None:
        """Repeats count as one row, with all their weight."""
        self._Y, self.shares = rows.Y, as_shares(merge_repeats(rows.keys, rows.weights))
        W = np.empty((rows.n, 0)) if rows.W is None else rows.W
        self.design = make_design(W, columns, self.shares, intercept)[0]
        self._unpenalised = (rows.Y * self.shares) @ self.design.Z.T
        self._folds = group_folds(rows, self.design.Z.T)
        self.n_units = rows.n_rows if self._folds is None else rows.n_units
        self.mean = polar(rows.Y @ self.shares[:, None])[1][:, 0]

    def _factors(self, alpha: float) -> Array:
        return 1 / (1 + alpha * self.design.ridge)

    def at(self, alpha: float, Z: Array) -> Array:
        """Return the (d, m) predictions at (r, m) columns of the design."""
        return (self._unpenalised * self._factors(alpha)) @ Z

    def coefficients(self, alpha: float) -> Array:
        """Return the (d, 1 + p) intercepts and slopes, in the covariates' units."""
        return self.at(alpha, self.design.to_raw)

    def left_out(self, alpha: float) -> tuple[Array, Array]:
        """Return each row's prediction from the others, and its weight if any."""
        Z, errors = self.design.Z, self._Y - self.at(alpha, self.design.Z)
        if self._folds is None:
            free = 1 - self.shares * (self._factors(alpha) @ (Z * Z))
            errors /= np.maximum(free, _OWN_COEFFICIENT)
            return self._Y - errors, self.shares * (free > _OWN_COEFFICIENT)
        curvature = np.diag(1 / self._factors(alpha) + _OWN_COEFFICIENT)
        for is_out in fold_masks(self._folds):
            own = Z[:, is_out]
            weighted = own * self.shares[is_out]
            pull = weighted @ errors[:, is_out].T
            change = np.linalg.solve(curvature - weighted @ own.T, pull)
            errors[:, is_out] += change.T @ own
        return self._Y - errors, self.shares

    def inflations(self) -> tuple[Array, Array]:
        """Return the rows' shares, and the factors by which left-out residuals grow."""
        means, weights = self.left_out(0)
        inside = self._Y - self.at(0, self.design.Z)
        outside = self._Y - means
        lengths = [np.linalg.norm(x, axis=0) + 1e-100 for x in (outside, inside)]
        # A row with a coefficient of its own has no residual to grow, and no share.
        factors = np.where(weights > 0, lengths[0] / lengths[1], 1)
        return as_shares(weights + 1e-100), factors

    def best_alpha(self) -> float:
        """Return the penalty whose left-out predictions miss by the least angle."""

        def miss(alpha: float) -> float:
            return float(angles(self.left_out(alpha)[0], self._Y) @ self.shares)

        return min(RIDGES, key=miss)

    def residuals(self, alpha: float, reference: Array) -> Residuals | None:
        """Return the leave-one-out residuals, carried to a (d,) direction, if any."""
        means, weights = self.left_out(alpha)
        if np.count_nonzero(weights) < 2:
            return None
        lengths, u = polar(means)
        return Residuals(
            reference,
            transported_residuals(self._Y, u, reference),
            as_shares(weights),
            weight=1.0,
            divisor=1.0,  # the residuals have been left out already
            inflation=np.ones(len(weights)),
            cosines=dot(u, self._Y),
            lengths=lengths,
            folds=self._folds,
        )
