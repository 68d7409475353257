"""The record of a fit: all that an estimator keeps, and all that a study reads.

W is the (n, p) covariates, which a model without any ignores, and Y the (d, n) rows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from .._distribution.frame import Frame
from .._distribution.laws.base import RadialLaw
from .._distribution.laws.choice import radial_law
from .._distribution.whitened import WhitenedRows
from .._support.typing import Array
from .procedure import Fits, Procedure

# Past this d, a bootstrap of a thin fit leaves out the quantities that are d × d.
MOST_REPORTED_IN_FULL = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(ABC):
    df: float
    df_was_chosen: bool = False
    is_weighted: bool = False

    @property
    def law(self) -> RadialLaw:
        return radial_law(self.df)

    @abstractmethod
    def log_densities(self, W: Any, Y: Array) -> Array:
        """Return the (n,) values on the sphere."""


class Refittable(Fitted):
    """A fit with one distribution a row, which can be repeated on other rows."""

    @abstractmethod
    def frames(self, W: Any) -> Frame:
        """Return one distribution for each row of W, or a stack of the only one."""

    def directions(self, W: Any) -> Array:
        """Return the (d, n) mean directions, or the (d, 1) only one."""
        return self.frames(W).direction.T

    @abstractmethod
    def whiten(self, W: Any, Y: Array) -> WhitenedRows:
        """Place the rows in their distributions, as a batch of one."""

    @abstractmethod
    def procedure(self, W: Any, n: int) -> Procedure:
        """Return the way to repeat this fit on n other rows."""

    @abstractmethod
    def as_batch(self, n: int) -> Fits:
        """Return this fit to n rows, as the procedure's batch of one."""

    @abstractmethod
    def with_fit(self, fit: Fits, n: int) -> "Refittable":
        """Return the record of one of the procedure's fits."""

    def coefficient_tables(self) -> dict[str, Array]:
        """Return the fitted quantities that no single distribution shows."""
        return {}
