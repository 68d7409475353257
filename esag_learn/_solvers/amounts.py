"""Compositions with censored cells.

A cell is *censored* if it lies below a limit, above one, or anywhere at all, which is
to say that it is *missing*. Otherwise it is *observed*.

With a = x^λ for a row x, the latent vector is X = s·a for an unknown radius s. A cell
below its limit L says only that a_j ≤ L^λ, and a_j may be negative: the part is then
absent. Under heavy tails X is normal given a weight w, with the covariance V/w.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._utils.arrays import Array, Stacked

# The map y = p^λ/‖p^λ‖ from shares p to the sphere. Here compositions are rows.


def shares_to_sphere(shares: Array, power: float) -> Array:
    if power == 0.5:  # the length is 1 already
        return np.sqrt(shares)
    powers = shares**power
    return powers / np.linalg.norm(powers, axis=-1, keepdims=True)


def sphere_to_shares(directions: Array, power: float) -> Array:
    sizes = np.abs(directions)
    parts = (sizes / sizes.max(axis=-1, keepdims=True)) ** (1 / power)
    return parts / parts.sum(axis=-1, keepdims=True)


def power_log_jacobian(shares: Array, power: float) -> Array:
    """Return the log of surface area for each unit volume of the first d - 1 shares.

    Parts that are 0 are left out, so d counts the others.
    """
    observed = shares > 0
    logs = np.log(np.where(observed, shares_to_sphere(shares, power), 1))
    ratios = logs - np.log(np.where(observed, shares, 1))
    return (observed.sum(axis=-1) - 1) * math.log(power) + ratios.sum(axis=-1)


def clipped_shares(points: Array, power: float) -> Array:
    """Return shares in which a negative coordinate is a part that is absent."""
    # A point with no positive coordinate is nearest to the corner of its largest.
    floor = 1e-300 * (points == points.max(axis=-1, keepdims=True))
    return sphere_to_shares(np.maximum(points, floor), power)


# What is known of each row: in the table's units, and on the sphere.

# The usual stand-in for a value below its limit, as a share of the limit.
_FIRST_GUESS = 0.65

FEWEST_ABSENT = 5  # fewer rows can all lack a part by chance


@dataclass(slots=True)
class CensoredRows(Stacked):
    """B data sets on the sphere, with provisional values in the censored cells."""

    Y: Array  # (B, d, n) unit columns
    upper: Array  # the bounds of the censored cells, on Y's scale; inf if there is none
    censored: Array
    sides: Array  # -1 where the bound is a lower one, and otherwise 1

    def with_points(self, points: Array) -> "CensoredRows":
        """Take other such values, from points whose observed cells are these rows'."""
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        return replace(self, Y=points / lengths, upper=self.upper / lengths)


class Amounts(NamedTuple):
    """A table of parts, with any leading axes before its (n, d)."""

    values: Array  # 0 below the limit, and NaN where nothing was measured
    limits: Array  # of every cell
    is_counts: bool
    above: Array | None = None  # the mask of the NaN that lie above their limits
    # One read, of shape (n, 1), in rows that were counts and are no more.
    read: Array | None = None

    @property
    def censored(self) -> Array:
        return ~(self.values > 0)

    @property
    def is_ever_observed(self) -> Array:
        return np.count_nonzero(self.values > 0, axis=0) > 0

    @property
    def sides(self) -> Array:
        """1 in a cell below its limit, -1 in one above it, and otherwise 0."""
        sides = (self.values == 0).astype(np.int8)
        return sides if self.above is None else sides - self.above

    @property
    def missing(self) -> Array:
        """The mask of the cells that were not measured."""
        return np.isnan(self.values) & (self.sides == 0)

    @property
    def totals(self) -> Array:
        return np.nansum(self.values, axis=-1, keepdims=True)

    @property
    def depths(self) -> Array:
        """The totals in reads, if the rows are or were counts."""
        return self.totals if self.read is None else self.totals / self.read

    @property
    def observed_shares(self) -> Array:
        return np.nan_to_num(self.values) / self.totals

    @property
    def n_measured(self) -> Array:
        """The rows that measured each part, or 1 if none did."""
        return np.maximum((~self.missing).sum(axis=0), 1)

    @property
    def prevalence(self) -> Array:
        """The share of those rows that have the part."""
        return (~self.missing & (self.sides <= 0)).sum(axis=0) / self.n_measured

    def _cut(self, index: Any) -> "Amounts":
        above = None if self.above is None else self.above[index]
        values, limits = self.values[index], self.limits[index]
        return self._replace(values=values, limits=limits, above=above)

    def take(self, rows: Array) -> "Amounts":
        read = None if self.read is None else self.read[rows]
        return self._cut(rows)._replace(read=read)

    def of_parts(self, parts: Array) -> "Amounts":
        return self._cut(np.s_[:, parts])

    def on_sphere(self, power: float) -> CensoredRows:
        """Return a stack, with a first guess in each censored cell."""
        shares = self.observed_shares
        censored = self.censored
        sides = np.where(self.sides < 0, -1, 1)
        missing = self.missing
        limits = self.limits / self.totals
        guesses = np.minimum(_FIRST_GUESS * limits, shares.max(axis=-1, keepdims=True))
        points = np.where(censored, guesses, shares)
        points = np.where(sides < 0, limits / _FIRST_GUESS, points)
        if missing.any():
            known = np.maximum((~missing).sum(axis=-2, keepdims=True), 1)
            logs = np.where(missing, 0, np.log(np.maximum(points, 1e-300)))
            typical = np.exp(logs.sum(axis=-2, keepdims=True) / known)
            points = np.where(missing, typical, points)
        bounds = np.where(missing, np.inf, limits**power)
        parts = points**power, bounds, censored, sides
        shape = -1, *shares.shape[-2:]
        rows = CensoredRows(*(x.reshape(shape).swapaxes(1, 2).copy() for x in parts))
        return rows.with_points(rows.Y)

    def completed(self, Y: Array, power: float) -> Array:
        """Return the (n, d) table that (d, n) completed directions stand for."""
        largest = np.nanargmax(self.values, axis=1)[:, None]
        ratios = Y.T / np.take_along_axis(Y.T, largest, axis=1)
        amounts = np.maximum(ratios, 0) ** (1 / power)
        amounts *= np.take_along_axis(self.values, largest, axis=1)
        return np.where(self.censored, amounts, self.values)

    def log_jacobian(self, power: float) -> Array:
        return power_log_jacobian(self.observed_shares, power)

    def recorded(self, Y: Array, power: float) -> "Amounts":
        """Censor and round (..., d, n) draws as this table's rows were."""
        missing = np.isnan(self.values)
        points = np.where(missing, -np.inf, Y.swapaxes(-1, -2))
        amounts = clipped_shares(points, power) * self.totals
        values = below_limits_to_zero(amounts, self.limits)
        if self.is_counts:
            read = 1 if self.read is None else self.read
            values = read * whole_counts(values, np.rint(self.depths))
        values = np.where(missing, np.nan, values)
        limits = np.broadcast_to(self.limits, values.shape)
        return self._replace(values=values, limits=limits, above=None)


def below_limits_to_zero(values: Array, limits: Array) -> Array:
    """Keep each row's largest part in any case, so that it is still a composition."""
    is_largest = values == values.max(axis=-1, keepdims=True)
    return np.where((values >= limits) | is_largest, values, 0)


def whole_counts(values: Array, totals: Array) -> Array:
    """Round rows to whole numbers with these (n, 1) totals, by largest remainders."""
    exact = values * (totals / values.sum(axis=-1, keepdims=True))
    counts = np.floor(exact)
    # A part that is present has the first claim to a count of its own.
    claims = exact - counts + ((counts == 0) & (exact > 0))
    spare = np.rint(totals - counts.sum(axis=-1, keepdims=True)).astype(int)
    last = np.clip(values.shape[-1] - spare, 0, values.shape[-1] - 1)
    least = np.take_along_axis(np.sort(claims, axis=-1), last, axis=-1)
    clear, tied = claims > least, claims == least
    left = spare - clear.sum(axis=-1, keepdims=True)
    return counts + (clear | (tied & (tied.cumsum(axis=-1) <= left)))
