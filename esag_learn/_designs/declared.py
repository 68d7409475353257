"""The design of a formula, which says for itself what depends on what."""

from functools import cached_property
from typing import Any

import numpy as np

from .._input.sheet import Column, Sheet
from .._support.typing import Array, Table
from .design import Design, Term
from .formula import Formula
from .variables import Variable


def terms_of(formula: Formula) -> list[Term]:
    """Return μ's terms, each with the covariates that it has in the shape too."""
    return [
        Term(
            term["name"],
            np.concatenate(
                [x["covariates"] for x in formula.terms if x["name"] == term["name"]]
            ).astype(int),
            frozenset(term["factors"]),
        )
        for term in formula.terms
        if term["in_mean"]
    ]


class FormulaDesign(Design):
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
            formula.covariates,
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
            dependence[
                np.ix_([self._place[j] for j in term["columns"]], term["covariates"])
            ] = True
        return dependence

    def _is_factor(self, j: int) -> bool:
        return j in map(self._place.get, self.formula.levels) or super()._is_factor(j)

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.formula)

    def reference_level(self, variable: Variable) -> str:
        """Return the level that the formula's own contrasts leave at 0, if one does."""
        own = [
            x
            for x in self.formula.terms
            if len(x["factors"]) == 1
            and [self._place[j] for j in x["columns"]] == variable.columns
        ]
        if own and "treatment" in own[0]["name"].lower():
            at_zero = np.flatnonzero(~self.W[:, own[0]["covariates"]].any(axis=1))
            return (variable.levels or [""])[int(variable.values[at_zero[0]])]
        return super().reference_level(variable)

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
