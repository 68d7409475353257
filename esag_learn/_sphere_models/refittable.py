"""All that resampling and inference know of an estimator."""

from typing import Any, Protocol

from .._distribution.frame import Frame
from .._distribution.laws.base import RadialLaw
from .._distribution.whitened import WhitenedRows
from .._solvers.procedure import Fits, Procedure
from .._solvers.regression.model import Specification
from .._support.typing import Array

COEFFICIENT_TABLES = "mu_intercept", "mu_coef", "gamma_intercept", "gamma_coef"


class Refittable(Protocol):
    """A fitted model with one distribution a row. W is None without covariates."""

    _has_covariates: bool

    @property
    def _law(self) -> RadialLaw: ...

    def _directions(self, W: Any) -> Array:
        """Return the (d, G) mean directions, where G is 1 or counts the rows of W."""

    def _frames(self, W: Any) -> Frame:
        """Return one distribution for each row of W, or a stack of the only one."""

    def _whiten(self, W: Any, Y: Array) -> WhitenedRows:
        """Place the directions in their distributions, as a batch of one."""

    def _procedure(self, W: Any, n: int) -> Procedure:
        """Return the way to repeat this fit on n other directions."""

    def _fits(self, n: int) -> Fits:
        """Return this fit to n rows, as the procedure's batch of one."""

    def _with_fit(self, fit: Fits, n: int) -> Any:
        """Return a copy that holds one of the procedure's fits."""

    def _coefficient_tables(self) -> dict[str, Array]:
        """Return the fitted quantities that no single distribution shows."""


class Restrictable(Protocol):
    """A model, fitted or not, whose covariates can be dropped."""

    def _specify(self, names: list[str] | None, p: int, d: int) -> Specification:
        """Return what the settings mean for p covariates and d columns of y."""

    def _on_columns(self, in_mean: Array, in_shape: Array) -> Any:
        """Return an unfitted copy that uses only the covariates in these masks."""

    def _simplify(self) -> None:
        """Become the cheapest model, for when only the steps before it matter."""
