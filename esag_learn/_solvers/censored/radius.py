"""The radius and the weight of the latent vector, given its direction alone."""

import numpy as np

from ..._distribution.laws.student import angular_term
from ..._distribution.laws.student_table import RadialPeak
from ..._support.typing import Array

_STEP = 0.25
# So many degrees of freedom give Gaussian tails to seven digits.
_GAUSSIAN_DF = 1e9


class Radius:
    """Its law in m rows of k coordinates each, in units in which V is I.

    μ has the component `along` the row's direction, and the squared length `across` it.
    """

    def __init__(
        self, k: Array | int, df: float, along: Array, across: Array, half_width: float
    ) -> None:
        self._k, self._df = k, min(df, _GAUSSIAN_DF)
        self._along, self._inflation = along[:, None], np.maximum(across, 0) / self._df
        self._scale = np.sqrt(1 + self._inflation)
        self._peak = RadialPeak.at(k, self._df, along / self._scale)
        self._grid = np.arange(-half_width, half_width + _STEP / 2, _STEP)
        self._heights = self._peak.heights(self._grid)

    def angular_term(self) -> Array:
        """Return g, which is the direction's log-density where V is I."""
        integral = self._peak.log_integral(self._heights, _STEP)
        return angular_term(self._k, self._df, integral, self._inflation)

    def quantiles(self, levels: Array) -> Array:
        """Return the radii at (m or 1, draws) probabilities."""
        ends = np.cumsum(self._heights, axis=1)
        mass = levels * ends[:, -1:]
        cell = (ends[:, None, :-1] < mass[..., None]).sum(axis=2)
        end, height = (
            np.take_along_axis(x, cell, axis=1) for x in (ends, self._heights)
        )
        position = self._grid[cell] + _STEP * (0.5 - (end - mass) / height)
        return (
            self._scale[:, None]
            * self._peak.mode
            * np.exp(self._peak.log_ratios(position))
        )

    def weight_rates(self, radii: Array) -> Array:
        """Return the rates of w's gamma law, whose shape is (df + k)/2."""
        return 0.5 * (self._df * self._scale[:, None] ** 2 + (radii - self._along) ** 2)
