"""The design of a formula, which says for itself what depends on what."""

from functools import cached_property
from typing import Any

import numpy as np

from .._input.sheet import Column, Sheet
from .._support.typing import Array, Table
from .design import Design, Term
from .formula import Formula, Source
from .variables import Variable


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
