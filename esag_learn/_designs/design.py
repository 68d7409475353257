"""From X to a model's covariates. This design takes the columns as they are."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._input.selection import select_columns
from .._input.sheet import Column, Sheet
from .._support.messages import listing
from .._support.saving import stored
from .._support.typing import Array, Table
from .variables import Variable, dummy_factors, variable_of


@stored("term")
class Term(NamedTuple):
    name: str
    covariates: Array  # their numbers
    factors: tuple[str, ...]
    columns: tuple[int, ...] = ()  # of a formula's X
    in_mean: bool = True
    is_implied: bool = False  # a margin that two terms share, which neither owns

    def contains(self, other: "Term") -> bool:
        return set(self.factors) > set(other.factors)


class Design:
    """`encode` turns a table in X's columns into (n, p) covariates, called `names`."""

    def __init__(
        self, sheet: Sheet, encode: Callable[[Table], Array], names: list[str], W: Array
    ) -> None:
        self.sheet, self._encode, self.names, self.W = sheet, encode, names, W

    @cached_property
    def columns(self) -> list[Column]:
        return self.sheet.columns

    def covariates(self, rows: Sheet) -> Array:
        return self._encode(rows.native())

    def rows_of(self, at: Table) -> Sheet:
        """Read other rows, which are given in X's own columns."""
        return Sheet(at, "at").in_order_of(self.sheet)

    @cached_property
    def dependence(self) -> Array:
        """The mask of the covariates that depend on each column of X."""
        return np.eye(self.sheet.shape[1], dtype=bool)

    def _is_factor(self, j: int) -> bool:
        column = self.columns[j]
        return (
            not column.has_scale or len(np.unique(column.values[~column.missing])) <= 2
        )

    @cached_property
    def _dummy_factors(self) -> list[Variable]:
        used = np.flatnonzero(self.dependence.any(axis=1)).tolist()
        return dummy_factors({j: self.columns[j] for j in used})

    def variable(self, j: int) -> Variable:
        """Return the variable to which column j of X belongs."""
        whole = next((x for x in self._dummy_factors if j in x.columns), None)
        return whole or variable_of(self.columns[j], j, self._is_factor(j))

    def variables(self, columns: Array) -> list[Variable]:
        found = map(self.variable, columns.tolist())
        return list({variable.columns[0]: variable for variable in found}.values())

    @property
    def used_variables(self) -> list[Variable]:
        return self.variables(np.flatnonzero(self.dependence.any(axis=1)))

    def select(self, features: Any, argument: str = "features") -> Array:
        """Return the numbers of the columns of X that were asked for."""
        return select_columns(
            features, self.sheet.given_names, self.sheet.shape[1], argument
        )

    def reference_level(self, variable: Variable) -> str:
        return (variable.levels or [""])[0]

    def covariates_of(self, columns: Any) -> Array:
        return np.flatnonzero(self.dependence[columns].any(axis=0))

    @cached_property
    def terms(self) -> list[Term]:
        """The sets of covariates that depend on the same variables."""
        name_of = {
            j: variable.name
            for variable in self.used_variables
            for j in variable.columns
        }
        found: dict[tuple[str, ...], list[int]] = {}
        for k, sources in enumerate(self.dependence.T):
            names = dict.fromkeys(name_of[j] for j in np.flatnonzero(sources).tolist())
            found.setdefault(tuple(names), []).append(k)
        return [Term(":".join(x), np.array(k), x) for x, k in found.items() if x]

    def with_values(
        self, variable: Variable, values: Array, rows: Sheet | None = None
    ) -> Array:
        """Return the covariates of X, or of other rows, with one variable set."""
        if rows is None and variable.levels and self._stands_alone(variable):
            # Its covariates can then be read off other rows, with no step run again.
            W, own = self.W.copy(), self.covariates_of(variable.columns)
            W[:, own] = self.W[:, own][variable.rows_with(values)]
            return W
        return self.covariates(self.sheet_with(variable, values, rows))

    def sheet_with(
        self, variable: Variable, values: Array, rows: Sheet | None = None
    ) -> Sheet:
        rows = self.sheet if rows is None else rows
        if variable.levels is None:
            return rows.with_numbers(variable.columns[0], values)
        for j in variable.columns:
            rows = rows.with_cells(j, self.sheet, variable.rows_with(values))
        return rows

    def _stands_alone(self, variable: Variable) -> bool:
        """Tell whether no other column has a say in this one's covariates."""
        own = self.covariates_of(variable.columns)
        others = np.delete(self.dependence, variable.columns, axis=0)
        if others[:, own].any() or np.isnan(variable.values).any():
            return False
        # Probing can miss what only a few rows show.
        W = self.W[:, own]
        return np.array_equal(W, W[variable.rows_with(variable.values)])

    def mixed_with(self, columns: Any) -> Array:
        """Return the other columns of X that have no covariate left without these."""
        others = np.setdiff1d(np.flatnonzero(self.dependence.any(axis=1)), columns)
        kept = ~self.dependence[columns].any(axis=0)
        return others[~self.dependence[others][:, kept].any(axis=1)]

    def trace(self, features: Any) -> tuple[Array, list[Any]]:
        """Return the covariates that come of some features, and the features' labels.

        The features are columns of X, or else the names of covariates.
        """
        asked = [features] if isinstance(features, str) else features
        known = self.sheet.given_names
        if np.iterable(asked):
            asked = list(asked)
            named = self._named_covariates(asked)
            if named is not None and not set(asked) <= set(known or ()):
                return named, asked
        chosen = self.select(asked)
        if not chosen.size:
            raise ValueError("features is empty. Name the covariates to test.")
        labels = np.array(known or range(self.sheet.shape[1]), dtype=object)
        if (lost := self.mixed_with(chosen)).size:
            raise ValueError(
                f"The pipeline mixes {listing('column', labels[chosen])} with "
                f"{listing('column', labels[lost])}, so the first cannot be dropped "
                "alone. Test them together, or transform them apart."
            )
        return self.covariates_of(chosen), list(labels[chosen])

    def _named_covariates(self, names: list[Any]) -> Array | None:
        """Return the covariates with these names, if they are not X's own columns."""
        return None
