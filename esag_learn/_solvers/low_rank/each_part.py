"""Each part's own censored regression: the law with no axes, and rows of known scale.

Its residual e = -g has mean 0 at any depth or limit, and is 0 where nothing was
measured. So a test of it sees no filled cell.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._input.groups import group_means
from ..._support.typing import Array
from .cells import PoweredTable
from .parts import LatentMoments, maximum, quadratic
from .rows import FactorParameters, Posterior, RowLikelihood
from .solver import POOL, first_parts

# Near the logarithm, but a limit far below a part's usual share has little say.
POWER = 0.3
# At that power the law has mass below 0, which no fold can lift above a limit. So the
# size of a fold is found nearer to the logarithm.
POWER_FOR_SIZES = 0.05
# On standardised columns. It keeps b finite where a level lacks the part.
_RIDGE = 1.0
_LOW = 0.2  # keeps the groups that hardly have a part from counting in full
_MOST_STEPS, _TOL = 12, 0.01  # of the mean square step in r


class TobitRegressions(NamedTuple):
    rows: RowLikelihood

    @classmethod
    def of(cls, cells: PoweredTable) -> "TobitRegressions":
        """Fit a constant. Every part must be seen somewhere."""
        ones = np.ones((len(cells.logs), 1))
        return cls(
            RowLikelihood(cells, ones, first_parts(cells, ones[:, 0], 1), np.inf)
        ).fit()

    def on(self, basis: Array) -> "TobitRegressions":
        """Refit to (r, n) orthonormal rows, of which the first is constant."""
        old, Z = self.rows, basis.T * np.sqrt(basis.shape[1])
        moved = old.parts.coefficients @ (old.Z.T @ Z) / len(Z)
        parts = FactorParameters(old.parts.precisions, moved, old.parts.loadings)
        return TobitRegressions(old._replace(Z=Z, parts=parts)).fit()

    def divided(self, logs: Array) -> "TobitRegressions":
        """Refit to amounts and limits that are divided by these (n, d) exponentials."""
        cells = self.rows.cells.times(-logs)
        return TobitRegressions(self.rows._replace(cells=cells)).fit()

    def fit(self) -> "TobitRegressions":
        rows, n = self.rows, len(self.rows.Z)
        known = Posterior(np.ones((n, 2)), np.zeros((n, 2, 2)))
        moments = LatentMoments.of(known, rows.Z, np.ones(n))
        products = moments.all_products()
        for _ in range(_MOST_STEPS):
            old = rows.parts
            new = _step(rows, moments, products)
            rows, growth = rows._replace(parts=new), new.precisions / old.precisions
            steps = new.coefficients / growth[:, None] - old.coefficients
            if ((steps**2).sum(axis=1) + np.log(growth) ** 2).mean() < _TOL:
                break
        return TobitRegressions(rows)

    def residuals(self, within: Array | None = None) -> tuple[Array, Array]:
        """Return the (n, d) e, and its slope κ in the log of the amount.

        `inside` groups, they are taken from each group's own level, and beside it.
        """
        rows, errors, slopes = self.rows, [], []
        for block in rows.cells.blocks:
            r, scaled, _ = rows.residuals(block, np.ones((len(rows.Z), 2)))
            g, c = block.slopes(r)
            errors.append(-g)
            slopes.append(rows.cells.power * c * scaled)
        e, kappa = np.hstack(errors), np.hstack(slopes)
        if within is None:
            return e, kappa
        missing = np.where(kappa + np.abs(e) > 0, 0, np.nan)
        e = np.nan_to_num(e - group_means(e + missing, within) + missing)
        levels = group_means(kappa, within) / (kappa.mean(axis=0) + 1e-300) + _LOW
        return e / levels, kappa / levels


def _step(
    rows: RowLikelihood, moments: LatentMoments, products: Array | None
) -> FactorParameters:
    """Take the law's step for the parts, without their variances."""
    old, r = rows.parts, rows.Z.shape[1]
    ridges, usual = _RIDGE * (np.arange(r) > 0), np.exp(np.log(old.precisions).mean())
    found = []
    for block in rows.cells.blocks:
        count, force, H, c = quadratic(rows, block, moments, products)
        diagonal = H.reshape(len(H), -1)[:, :: r + 2]
        diagonal += np.append(POOL / usual**2, ridges)
        used = (1 - ridges / diagonal[:, 1:]).sum(axis=1)
        count = count * np.maximum(1 - used / c.sum(axis=0), 0) + POOL
        found.append(maximum(count, force, H, partial(np.linalg.solve, H[:, 1:, 1:])))
    values = np.vstack(found)
    return FactorParameters(values[:, 0], values[:, 1:], old.loadings)
