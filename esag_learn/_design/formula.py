"""What a table model learns of X, as plain data, and the design that it then gives."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._solvers.regression.design import predictors
from .._utils.messages import listing, nearest, warn
from .._utils.typing import Array, Table
from .._validation.labels import locate
from .._validation.sheet import Column, Sheet
from ..exceptions import InputWarning
from .covariates import read_as
from .design import Design, Term, Variable
from .evaluation import evaluate
from .parsing import Side, alias

# The used columns by their place in X: numbers, days, or the numbers of levels.
Values = dict[int, Array]
# A row that misses a relation by this many standard deviations is unlike the fit's.
_BROKEN = 1e-3


class Source(NamedTuple):
    """A column of X that the formula uses."""

    place: int
    name: str
    kind: str  # "number", "time" or "factor"
    levels: dict[str, Any]  # a factor's labels, and their own values
    reference: str = ""

    def values(self, column: Column) -> Array:
        """Return numbers, days, or the numbers of levels."""
        if self.kind != "factor":
            if column.is_time != (self.kind == "time"):
                raise ValueError(
                    f"The column {column.name!r} of X was a {self.kind} in fit, "
                    "and is not one here. Give it the same type."
                )
            return column.numbers()
        number = {level: k for k, level in enumerate(self.levels)}
        codes = np.array([number.get(label, -1) for label in column.labels()])
        if (unseen := np.flatnonzero(codes < 0)).size:
            labels = list(dict.fromkeys(np.array(column.labels())[unseen].tolist()))
            raise ValueError(
                f"The column {column.name!r} of X has the {listing('level', labels)} "
                f"({listing('row', unseen)}), which the model was not fitted to."
                f"{nearest(labels[0], number)} Correct it, or merge rare levels before "
                "fitting or cross-validating."
            )
        return codes

    def cells(self, values: Array, as_numbers: bool) -> Any:
        """Return the column as formulaic is to see it."""
        if not self.levels:
            return values
        own, codes = list(self.levels.values()), values.astype(int)
        return (
            np.array(own)[codes]
            if as_numbers
            else pd.Categorical.from_codes(codes, own)
        )


class Formula(NamedTuple):
    """The right-hand sides of μ and of the shape. Their covariates lie side by side."""

    names: list[str]  # of X's columns
    by_name: bool  # or else by position
    sources: tuple[Source, ...]
    sides: tuple[Side, ...] = ()
    covariates: tuple[str, ...] = ()
    terms: tuple[Term, ...] = ()
    # (q, 1 + p) sums of μ's covariates that were 0 in every row, in standard deviations
    relations: Array | None = None

    @property
    def n_mean(self) -> int:
        """The number of covariates that are μ's."""
        return sum(len(term.covariates) for term in self.terms if term.in_mean)

    @property
    def term_names(self) -> list[str]:
        return [
            term.name for term in self.terms if term.in_mean and not term.is_implied
        ]

    def check_width(self, sheet: Sheet, model: str = "the model") -> None:
        """Columns that are not found by name must all be there."""
        is_named = self.by_name and sheet.given_names is not None
        if not is_named and sheet.shape[1] != len(self.names):
            raise ValueError(
                f"X has {sheet.shape[1]} features, but {model} is expecting "
                f"{len(self.names)} features as input. Pass the columns of fit."
            )

    def read(self, sheet: Sheet) -> dict[int, Column]:
        """Find and check the columns in use."""
        self.check_width(sheet)
        given = sheet.given_names if self.by_name else None
        columns = {}
        for j, name, kind, *_ in self.sources:
            if given is not None and name not in given:
                raise ValueError(
                    f"X lacks the covariate {name!r}, which the model needs."
                    f"{nearest(name, given)} Add that column."
                )
            column = sheet.column(j if given is None else given.index(name))
            columns[j] = read_as(column._replace(name=name), kind)
        return columns

    def values(self, columns: dict[int, Column]) -> Values:
        return {x.place: x.values(columns[x.place]) for x in self.sources}

    def frame(self, side: Side, values: Values, n: int) -> Any:
        cells = {
            alias(x.place): x.cells(values[x.place], x.place in side.numeric_factors)
            for x in self.sources
        }
        return pd.DataFrame(cells, index=range(n))

    def matrix(self, values: Values, n: int) -> Array:
        """Return the (n, p) covariates."""
        W = np.hstack([self._side(side, values, n) for side in self.sides])
        if not np.isfinite(W).all():
            raise ValueError(
                "The formula gives NaN or infinity in "
                f"{locate(~np.isfinite(W), self.covariates)}, as the log of 0 or of a "
                "negative number does. Change the transform."
            )
        return W

    def warn_if_undetermined(self, W: Array) -> Array:
        """Mask the rows unlike any of the fit, such as an empty cell of two factors."""
        if self.relations is None:
            return np.zeros(len(W), bool)
        broken = np.abs(predictors(self.relations, W)) > _BROKEN
        if broken.any():
            involved = np.abs(self.relations[broken.any(axis=1), 1:]).max(axis=0) > 1e-6
            warn(
                "The rows of fit do not determine the answer for "
                f"{listing('row', np.flatnonzero(broken.any(axis=0)))} (counting from "
                "0), so it is arbitrary, and predict gives NaN: none had such values "
                f"of the {listing('covariate', np.array(self.covariates)[involved])}. "
                "Drop the interaction, or the terms that repeat others.",
                InputWarning,
            )
        return np.any(broken, axis=0)

    def _side(self, side: Side, values: Values, n: int) -> Array:
        if side.is_plain:
            return np.array(list(values.values())).reshape(-1, n).T
        matrix = evaluate(side, self.frame(side, values, n), self.names)
        return np.asarray(matrix, dtype=float)[:, 1:]


class FormulaDesign(Design):
    """The design of a formula, whose terms say which columns they depend on."""

    def __init__(self, sheet: Sheet, formula: Formula) -> None:
        self.formula, self._used = formula, formula.read(sheet)
        self._values = formula.values(self._used)
        # Where each column of the formula stands in this table.
        by_name = formula.by_name and sheet.given_names
        self._place = {
            j: sheet.names.index(formula.names[j]) if by_name else j for j in self._used
        }
        super().__init__(
            sheet,
            self._of_table,
            list(formula.covariates),
            formula.matrix(self._values, len(sheet)),
        )

    def _of_table(self, table: Table) -> Array:
        return self.covariates(Sheet(table))

    def covariates(self, rows: Sheet) -> Array:
        return self.formula.matrix(
            self.formula.values(self.formula.read(rows)), len(rows)
        )

    @cached_property
    def columns(self) -> list[Column]:
        read = {self._place[j]: column for j, column in self._used.items()}
        return [read.get(k) or self.sheet.column(k) for k in range(self.sheet.shape[1])]

    @cached_property
    def dependence(self) -> Array:
        dependence = np.zeros((self.sheet.shape[1], len(self.names)), dtype=bool)
        for term in self.formula.terms:
            for j in term.columns:
                dependence[self._place[j], term.covariates] = True
        return dependence

    @cached_property
    def _sources(self) -> dict[int, Source]:
        return {self._place[x.place]: x for x in self.formula.sources}

    def _is_factor(self, j: int) -> bool:
        return (
            j in self._sources and bool(self._sources[j].levels)
        ) or super()._is_factor(j)

    @cached_property
    def terms(self) -> list[Term]:
        """μ's terms, each with the covariates that it has in the shape too."""
        every = self.formula.terms

        def covariates(term: Term) -> Array:
            alike = [x for x in every if set(x.factors) == set(term.factors)]
            return np.concatenate([x.covariates for x in alike]).astype(int)

        return [x._replace(covariates=covariates(x)) for x in every if x.in_mean]

    def reference_level(self, variable: Variable) -> str:
        own = self._sources[variable.columns[0]].reference
        return (
            own if own in (variable.levels or ()) else super().reference_level(variable)
        )

    @property
    def factors(self) -> list[Variable]:
        variables = self.variables(np.array(sorted(self._place.values()), dtype=int))
        return [variable for variable in variables if variable.levels]

    def with_values(
        self, variable: Variable, values: Array, rows: Sheet | None = None
    ) -> Array:
        formula = self.formula
        changed = (
            dict(self._values) if rows is None else formula.values(formula.read(rows))
        )
        for j in self._used:
            if self._place[j] in variable.columns:
                changed[j] = (
                    values
                    if variable.levels is None
                    else self._values[j][variable.rows_with(values)]
                )
        return formula.matrix(changed, len(values))

    def _named_covariates(self, names: list[Any]) -> Array | None:
        known = {name: np.array([k]) for k, name in enumerate(self.names)}
        known |= {term.name: term.covariates for term in self.terms}
        if not names or not all(isinstance(x, str) and x in known for x in names):
            return None
        return np.unique(np.concatenate([known[name] for name in names]))
