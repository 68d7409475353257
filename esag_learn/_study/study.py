"""The fit to the observed data, in the form that resampling needs."""

from functools import cached_property
from typing import Any

from .._distribution.pairing import Truth
from .._input.columns import in_columns_of
from .._input.groups import paired_groups
from .._input.labels import column_names
from .._sphere_models.refittable import Refittable
from .._support.typing import Array, Table
from ..preprocessing._units import Units
from .wrappers import SINGLE, fit_clone


class ObservedFit:
    """Steps before the model are fitted once, here, and are held fixed in resamples."""

    def __init__(
        self,
        estimator: Any,
        X: Table,
        y: Table,
        caller: str,
        kinds: tuple[type, ...] = SINGLE,
    ) -> None:
        self.inner = fit_clone(estimator, X, y, kinds, caller)
        self.model: Refittable = self.inner.model
        self.W, self.Y = self.inner.data(X, y)
        self.n = self.Y.shape[1]
        self.procedure = self.model._procedure(self.W, self.n)
        self.fit = self.model._fits(self.n)  # a batch of one
        self.units = Units(self.inner.sphere_steps)
        self._X, self._y = X, y

    @cached_property
    def truth(self) -> Truth:
        return Truth(self.model._frames(self.W), self.model._law)

    @cached_property
    def coordinate_names(self) -> list[str]:
        return self.inner.direction_names(self._X, self._y)

    @property
    def output_names(self) -> list[str]:
        """The names of the columns in the user's own units."""
        raw = self._y if self.inner.regression else self._X
        return self.units.names(self.coordinate_names, column_names(raw))

    def number_groups(self, groups: Table) -> Array:
        return paired_groups(groups, self._X, self._y, self.n)

    def covariates_at(self, at: Table) -> Array | None:
        """Return the model's covariates for rows given in X's own columns."""
        if at is None:
            return None
        if not self.inner.regression:
            raise ValueError(
                "at gives covariates, but this model has none. Leave at out, or use "
                "ESAGRegressor."
            )
        return self.inner.covariates(in_columns_of(self._X, at))
