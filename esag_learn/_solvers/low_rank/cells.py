"""The cells of a table at one power, in blocks of parts that stay in cache."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._support.memory import VALUES_IN_CACHE
from ..._support.typing import Array
from ..censored.rows import Amounts
from .hazard import normal_hazard

_FEWEST_PARTS = 64  # in a block


class Block(NamedTuple):
    parts: slice
    A: Array  # (n, m)
    observed: Array
    bounded: Array  # the flat places of the cells past a limit
    sides: Array  # for each of those: 1 below it, and -1 above
    missing: Array  # flat places

    def slopes(self, r: Array) -> tuple[Array, Array]:
        """Return g and c."""
        g, c = np.negative(r, order="C"), np.ones(r.shape)
        hazard, curvature = normal_hazard(r.take(self.bounded) * self.sides)
        g.ravel()[self.bounded], c.ravel()[self.bounded] = (
            hazard * self.sides,
            curvature,
        )
        g.put(self.missing, 0)
        c.put(self.missing, 0)
        return g, c

    def log_terms(self, r: Array, precisions: Array) -> Array:
        """Return each row's sum of h, with the normal's constant."""
        h = np.log(precisions / math.sqrt(2 * math.pi)) - 0.5 * r * r
        h.put(self.bounded, log_ndtr(r.take(self.bounded) * self.sides))
        h.put(self.missing, 0)
        return h.sum(axis=1)


class PoweredTable(NamedTuple):
    logs: Array  # (n, d) of each share, or of its limit; 0 where nothing was measured
    observed: Array
    power: float
    blocks: list[Block]
    n_observed: Array  # (n,)

    @classmethod
    def of(
        cls, amounts: Amounts, power: float, totals: Array | None = None
    ) -> "PoweredTable":
        values, totals = amounts.values, amounts.totals if totals is None else totals
        observed, sides = values > 0, amounts.sides
        known = np.where(observed, values, np.where(sides, amounts.limits, totals))
        logs, (n, d) = np.log(known / totals), values.shape
        width, blocks = max(VALUES_IN_CACHE // n, _FEWEST_PARTS), []
        for start in range(0, d, width):
            run = slice(start, start + width)
            bounded = np.flatnonzero(sides[:, run])
            missing = np.flatnonzero(~observed[:, run] & (sides[:, run] == 0))
            own = observed[:, run].copy(), bounded, sides[:, run].take(bounded), missing
            blocks.append(Block(run, np.empty(0), *own))
        return cls(logs, observed, power, blocks, observed.sum(axis=1)).at(power)

    def at(self, power: float) -> "PoweredTable":
        blocks = [
            x._replace(A=np.exp(power * np.ascontiguousarray(self.logs[:, x.parts])))
            for x in self.blocks
        ]
        return self._replace(power=power, blocks=blocks)

    def times(self, logs: Array) -> "PoweredTable":
        """Multiply the shares and limits by the exponentials of these."""
        return self._replace(logs=self.logs + logs).at(self.power)
