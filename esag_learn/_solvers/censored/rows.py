"""What is known of each row: in the table's units, and on the sphere."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._distribution.power_map import clipped_shares, power_log_jacobian
from ..._support.stacked import Stacked
from ..._support.typing import Array

# The usual stand-in for a value below its limit, as a share of the limit.
_FIRST_GUESS = 0.65


@dataclass(slots=True)
class HiddenRows(Stacked):
    """B data sets, each with one completion of its hidden cells."""

    Y: Array  # (B, d, n) unit columns
    upper: Array  # the bounds of the hidden cells, on Y's scale; inf if there is none
    hidden: Array

    @classmethod
    def whole(cls, Y: Array) -> "HiddenRows":
        return cls(Y, np.zeros(Y.shape), np.zeros(Y.shape, bool))

    def of_rows(self, rows: Array) -> "HiddenRows":
        return HiddenRows(*(part[..., rows] for part in self.parts()))

    def holding(self, points: Array) -> "HiddenRows":
        """Take other completions, in which the seen cells are still Y's."""
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        return HiddenRows(points / lengths, self.upper / lengths, self.hidden)

    def completed_by(self, Y: Array) -> "HiddenRows":
        """Take unit columns whose seen cells are multiples of these rows' own."""
        own, other = (
            np.where(self.hidden, 0, x).sum(axis=1, keepdims=True) for x in (self.Y, Y)
        )
        return HiddenRows(Y, self.upper * (other / own), self.hidden)

    def like(self, other: "HiddenRows", power_ratio: float) -> "HiddenRows":
        """Put bounded cells as far below their limits as they are at another power."""
        bounded = self.hidden & np.isfinite(self.upper)
        with np.errstate(all="ignore"):  # where there is no bound
            moved = self.upper * (1 - power_ratio * (1 - other.Y / other.upper))
        return self.holding(np.where(bounded, moved, self.Y))


class Amounts(NamedTuple):
    """A table of parts, with any leading axes before its (n, d)."""

    values: Array  # 0 below the limit, and NaN where nothing was measured
    limits: Array  # of every cell
    is_counts: bool

    @property
    def hidden(self) -> Array:
        return ~(self.values > 0)

    @property
    def totals(self) -> Array:
        return np.nansum(self.values, axis=-1, keepdims=True)

    @property
    def seen_shares(self) -> Array:
        return np.nan_to_num(self.values) / self.totals

    def take(self, rows: Array) -> "Amounts":
        return Amounts(self.values[rows], self.limits[rows], self.is_counts)

    def on_sphere(self, power: float) -> HiddenRows:
        """Return a stack, with a first guess in each hidden cell."""
        shares = self.seen_shares
        hidden = self.hidden
        unmeasured = np.isnan(self.values)
        limits = self.limits / self.totals
        points = np.where(
            hidden,
            np.minimum(_FIRST_GUESS * limits, shares.max(axis=-1, keepdims=True)),
            shares,
        )
        if unmeasured.any():
            known = np.maximum((~unmeasured).sum(axis=-2, keepdims=True), 1)
            logs = np.where(unmeasured, 0, np.log(np.maximum(points, 1e-300)))
            points = np.where(
                unmeasured, np.exp(logs.sum(axis=-2, keepdims=True) / known), points
            )
        parts = points**power, np.where(unmeasured, np.inf, limits**power), hidden
        shape = -1, *shares.shape[-2:]
        rows = HiddenRows(*(x.reshape(shape).swapaxes(1, 2).copy() for x in parts))
        return rows.holding(rows.Y)

    def completed(self, Y: Array, power: float) -> Array:
        """Return the (n, d) table that (d, n) completed directions stand for."""
        largest = np.nanargmax(self.values, axis=1)[:, None]
        ratios = Y.T / np.take_along_axis(Y.T, largest, axis=1)
        amounts = np.maximum(ratios, 0) ** (1 / power)
        amounts *= np.take_along_axis(self.values, largest, axis=1)
        return np.where(self.hidden, amounts, self.values)

    def log_jacobian(self, power: float) -> Array:
        return power_log_jacobian(self.seen_shares, power)

    def recorded(self, Y: Array, power: float) -> "Amounts":
        """Return what these rows' totals, limits and gaps show of (B, d, n) draws."""
        unmeasured = np.isnan(self.values)
        points = np.where(unmeasured, -np.inf, Y.swapaxes(1, 2))
        values = below_limits_to_zero(
            clipped_shares(points, power) * self.totals, self.limits
        )
        if self.is_counts:
            values = whole_counts(values, self.totals)
        values = np.where(unmeasured, np.nan, values)
        return Amounts(
            values, np.broadcast_to(self.limits, values.shape), self.is_counts
        )


def below_limits_to_zero(values: Array, limits: Array) -> Array:
    """Keep each row's largest part in any case, so that it is still a composition."""
    return np.where(
        (values >= limits) | (values == values.max(axis=-1, keepdims=True)), values, 0
    )


def whole_counts(values: Array, totals: Array) -> Array:
    """Round rows to whole numbers with these (n, 1) totals, by largest remainders."""
    exact = values * (totals / values.sum(axis=-1, keepdims=True))
    counts = np.floor(exact)
    # A part that is present has the first claim to a count of its own.
    claims = exact - counts + ((counts == 0) & (exact > 0))
    ranks = np.argsort(np.argsort(-claims, axis=-1), axis=-1)
    return counts + (ranks < np.rint(totals - counts.sum(axis=-1, keepdims=True)))
