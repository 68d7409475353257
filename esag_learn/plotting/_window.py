"""An axis that shows one turn of an angle."""

from typing import Any, NamedTuple

import numpy as np

from .._support.typing import Array


class Window(NamedTuple):
    """What leaves at one end comes back at the other. With no period, nothing does."""

    low: float
    period: float | None

    @classmethod
    def with_fit(cls, values: Array, period: float | None) -> "Window":
        return cls((values.min() + values.max() - (period or 0)) / 2, period)

    def _copies(self, values: Array) -> list[Array]:
        assert self.period
        first, last = (np.array([values.min(), values.max()]) - self.low) // self.period
        return [values - k * self.period for k in np.arange(first, last + 1)]

    def points(self, values: Array) -> Array:
        return (values - self.low) % self.period + self.low if self.period else values

    def curves(self, values: Array) -> list[Array]:
        if not self.period:
            return [values]
        high = self.low + self.period
        return [
            np.where((x < self.low) | (x > high), np.nan, x)
            for x in self._copies(values)
        ]

    def bands(self, ends: Array) -> list[Array]:
        if not self.period:
            return [ends]
        return [
            np.clip(x, self.low, self.low + self.period) for x in self._copies(ends)
        ]

    def label(self, ax: Any) -> None:
        """Name each tick by its angle from 0 to the period."""
        from matplotlib.ticker import MaxNLocator

        period = self.period or np.inf
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, self.low), min(high, self.low + period))
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 2, 3, 6, 10]))
        ax.yaxis.set_major_formatter(lambda x, _: f"{round(x, 9) % period:.4g}")
