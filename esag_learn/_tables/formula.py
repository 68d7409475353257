"""A table model's formula: how it is learnt, and the design that it then gives."""

import itertools
import math
from collections import Counter, defaultdict
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input import sheet as sheets
from .._input.cells import check_width
from .._input.containers import column_labels, column_names, locate, values_of
from .._solvers.regression.likelihood import make_design, predictors
from .._utils.arrays import Array, Table
from .._utils.messages import doubt_input, listing, nearest
from . import parsing
from .design import (
    Design,
    Term,
    Variable,
    check_factor,
    check_is_factor,
    check_number,
    kind_of,
    read_as,
)
from .parsing import Piece, Side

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

    def values(self, column: pd.Series) -> Array:
        """Return numbers, days, or the numbers of levels."""
        if self.kind != "factor":
            if sheets.is_time(column) != (self.kind == "time"):
                raise ValueError(
                    f"The column {column.name!r} of X was a {self.kind} in fit, and is "
                    "not one here. Give it the same type."
                )
            return sheets.as_numbers(column)
        (labels, codes), known = sheets.levels_of(column), [*self.levels]
        codes = pd.Index(known).get_indexer(labels)[codes.astype(int)]
        if unseen := [x for x in labels if x not in self.levels]:
            raise ValueError(
                f"The column {column.name!r} of X has the {listing('level', unseen)} "
                f"({listing('row', np.flatnonzero(codes < 0))}), which the model was "
                f"not fitted to.{nearest(unseen[0], known)} Correct it, or merge rare "
                "levels before fitting or cross-validating."
            )
        return codes

    def cells(self, values: Array, is_numeric: bool) -> Any:
        """Return the column as formulaic is to see it."""
        if not self.levels:
            return values
        factor = pd.Categorical.from_codes(values, [*self.levels.values()])
        return np.asarray(factor) if is_numeric else factor


class Formula(NamedTuple):
    """The right-hand sides of μ, the shape and the concentration, side by side."""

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

    def covariates_of(self, part: str) -> Array:
        """Return the numbers of those of the "shape" or of the "concentration"."""
        others = [x.startswith(part) for x in self.covariates[self.n_mean :]]
        return self.n_mean + np.flatnonzero(others)

    @property
    def term_names(self) -> list[str]:
        return [x.name for x in self.terms if x.in_mean and not x.is_implied]

    def read(
        self, sheet: pd.DataFrame, model: str = "the model"
    ) -> dict[int, pd.Series]:
        """Find and check the columns in use. Without names, all must be there."""
        given = column_names(sheet) if self.by_name else None
        if given is None:
            check_width(sheet, "X", len(self.names), model)
        columns = {}
        for j, name, kind, *_ in self.sources:
            if given is not None and name not in given:
                raise ValueError(
                    f"X lacks the covariate {name!r}, which the model needs."
                    f"{nearest(name, given)} Add that column."
                )
            column = sheets.column_of(sheet, j if given is None else given.index(name))
            column.name = name
            columns[j] = read_as(column, kind)
        return columns

    def values(self, columns: dict[int, pd.Series]) -> Values:
        return {x.place: x.values(columns[x.place]) for x in self.sources}

    def frame(self, side: Side, values: Values, n: int) -> Any:
        pairs = ((x, x.place in side.numeric_factors) for x in self.sources)
        cells = {parsing.alias(x.place): x.cells(values[x.place], y) for x, y in pairs}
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
            doubt_input(
                "The rows of fit do not determine the answer for "
                f"{listing('row', np.flatnonzero(broken.any(axis=0)))} (counting from "
                "0), so it is arbitrary, and predict gives NaN: none had such values "
                f"of the {listing('covariate', np.array(self.covariates)[involved])}. "
                "Drop the interaction, or the terms that repeat others."
            )
        return np.any(broken, axis=0)

    def _side(self, side: Side, values: Values, n: int) -> Array:
        if side.is_plain:
            return np.array(list(values.values())).reshape(-1, n).T
        matrix = parsing.evaluate(side, self.frame(side, values, n), self.names)
        return np.asarray(matrix, dtype=float)[:, 1:]


class FormulaDesign(Design):
    """The design of a formula, whose terms say which columns they depend on."""

    is_formula = True

    def __init__(self, X: Table, formula: Formula, model: str = "the model") -> None:
        self.sheet, self.formula = sheets.as_sheet(X), formula
        self._used, self.names = formula.read(self.sheet, model), [*formula.covariates]
        self.W = formula.matrix(formula.values(self._used), len(self.sheet))
        # Where each column of the formula stands in this table.
        names = formula.by_name and column_names(self.sheet)
        used = self._used.items()
        self._place = {j: names.index(x.name) if names else j for j, x in used}

    def covariates(self, rows: pd.DataFrame) -> Array:
        values = self.formula.values(self.formula.read(rows))
        return self.formula.matrix(values, len(rows))

    def checked(self, W: Array) -> Array:
        self.formula.warn_if_undetermined(W)
        return W

    @cached_property
    def columns(self) -> list[pd.Series]:
        read = {self._place[j]: column for j, column in self._used.items()}
        return [read.get(k, x) for k, x in enumerate(sheets.columns_of(self.sheet))]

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
        has_levels = j in self._sources and bool(self._sources[j].levels)
        return has_levels or super()._is_factor(j)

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
        is_present = own in (variable.levels or ())
        return own if is_present else super().reference_level(variable)

    def _named_covariates(self, names: list[Any]) -> Array | None:
        known = {name: np.array([k]) for k, name in enumerate(self.names)}
        known |= {term.name: term.covariates for term in self.terms}
        if not names or not all(isinstance(x, str) and x in known for x in names):
            return None
        return np.unique(np.concatenate([known[name] for name in names]))


# Learns a formula from the table of a fit.


def learn_formula(
    X: Table,
    formula: str | None,
    others: dict[str, str | None],
    most_covariates: int,
    is_penalised: bool,
    used: Array,
    groups: int | None,
    keeps_groups: bool,
) -> Formula:
    """Only the `used` rows set knots and centres. The width is checked first.

    The column of `groups` is a term only if the formula names it, and it is kept.
    `others` holds the formulas of the shape and the concentration, by those words.
    """
    sheet = sheets.as_sheet(X)
    columns, names = sheets.columns_of(sheet), sheets.sheet_names(sheet)
    every = [[Piece(parsing.alias(j))] for j in range(len(names))]
    numbers = {j for j, x in enumerate(columns) if sheets.has_scale(x)}
    repeated = [str(x) for x, k in Counter(column_labels(X) or ()).items() if k > 1]

    def terms_of(text: str, argument: str) -> list[list[Piece]]:
        aliased = parsing.with_aliases(text, names, argument, repeated)
        return parsing.parse(aliased, names, numbers)

    sides = {"": every if formula is None else terms_of(formula, "formula")}
    if formula is None or not keeps_groups:
        sides[""] = [x for x in sides[""] if _columns(x) != (groups,)]
    for part, text in others.items():
        if text is not None:
            sides[f"{part}: "] = terms_of(text, f"{part}_formula")
    pieces = {piece for terms in sides.values() for term in terms for piece in term}
    sources = _sources(columns, pieces, is_penalised)
    learnt = Formula(names, column_names(sheet) is not None, sources)
    values = learnt.values(learnt.read(sheet))
    factors = [x.place for x in sources if x.levels]
    numeric = [j for j in factors if columns[j].dtype.kind in "fiu"]
    training = _Training(values, used, is_penalised)
    for prefix, terms in sides.items():
        side = Side("", terms == every and not factors, numeric, {}, {})
        _check_width(learnt, side, terms, values, most_covariates)
        learnt = training.with_side(learnt, side, prefix, terms)
    W = learnt.matrix(values, len(sheet))
    if any(piece.column is None for piece in pieces):
        _check_rows_stand_alone(learnt, values, W)
    relations = None if is_penalised else _relations(W[used], learnt.n_mean)
    return learnt._replace(relations=relations)


def _text(terms: list[list[Piece]]) -> str:
    return " + ".join(":".join(x.quoted for x in term) for term in terms) or "1"


def _sources(
    columns: list[pd.Series], pieces: set[Piece], is_penalised: bool
) -> tuple[Source, ...]:
    declared = {piece.declared for piece in pieces}
    computed = {j for piece in pieces if piece.column is None for j in piece.columns}
    sources = []
    for j in sorted({j for piece in pieces for j in piece.columns}):
        kind = kind_of(columns[j], j in declared, j in computed)
        column = read_as(columns[j], kind)
        if kind == "factor":
            check_is_factor(column, j in declared, is_penalised)
        else:
            check_number(column)
        levels = _levels(column) if kind == "factor" else {}
        sources.append(Source(j, column.name, kind, levels))
    return tuple(sources)


def _levels(column: pd.Series) -> dict[str, Any]:
    labels, codes = sheets.levels_of(column)
    check_factor(column.name, labels, codes)
    own = values_of(column)[np.unique(codes, return_index=True)[1]]
    cells = own.tolist() if own.dtype.kind in "fiub" else labels
    cells = [int(x) if isinstance(x, float) and x.is_integer() else x for x in cells]
    return dict(zip(labels, cells, strict=True))


def _check_width(
    learnt: Formula, side: Side, terms: list[list[Piece]], values: Values, most: int
) -> None:
    levels = {x.place: len(x.levels) for x in learnt.sources if x.levels}

    @cache
    def width(piece: Piece) -> int:
        count = None if piece.column is None else levels.get(piece.column)
        if piece.column is None and piece.function == "C" and values:
            n = len(next(iter(values.values())))
            count = parsing.count_levels(piece, learnt.frame(side, values, n))
        return piece.width if count is None else count - 1

    if (total := sum(math.prod(map(width, term)) for term in terms)) > most:
        raise ValueError(
            f"The formula makes {total:,} covariates, and with this y the limit is "
            f"{most:,}. Merge levels, drop terms, or merge rare parts."
        )


def _columns(term: list[Piece]) -> tuple[int, ...]:
    return tuple(sorted({j for piece in term for j in piece.columns}))


def _shared_margins(terms: list[list[Piece]], factors: set[int]) -> list[list[Piece]]:
    """Return what two terms both span and no term names, as sex:x and site:x do x.

    Without columns of its own, it would be credited to whichever came first.
    """

    def keys(term: list[Piece]) -> frozenset[str]:
        return frozenset(x.key for x in term)

    def numbers(term: list[Piece]) -> frozenset[str]:
        return keys([x for x in term if x.function != "C" and x.column not in factors])

    named, margins = {frozenset(), *map(keys, terms)}, []
    if all(own - {key} in named for own in named for key in own):
        return []
    # Two terms span what they share only if they differ in factors alone.
    alike = defaultdict(list)
    for term in terms:
        alike[numbers(term)].append(term)
    for family in alike.values():
        pairs = list(itertools.combinations([x for x in family if len(x) > 1], 2))
        for first, second in pairs:
            if (shared := keys(first) & keys(second)) not in named:
                margin = [x for x in first if x.key in shared]
                pairs += [(margin, term) for term in family]
                family.append(margin)
                margins.append(margin)
                named.add(shared)
    return margins


class _Training(NamedTuple):
    """The rows from which the sides are learnt."""

    values: Values
    used: Array
    is_penalised: bool

    def with_side(
        self, learnt: Formula, side: Side, prefix: str, named: list[list[Piece]]
    ) -> Formula:
        """Add one right-hand side, with its covariates, terms and references."""
        margins = _shared_margins(named, {x.place for x in learnt.sources if x.levels})
        terms = sorted(named + margins, key=len) if margins else named
        coded, sources = [[term[0].code] for term in terms], learnt.sources
        if not side.is_plain:
            side, coded, references = self._evaluated(learnt, side, terms)
            references |= {x.place: x.reference for x in sources if x.reference}
            chosen = defaultdict(str, references)
            sources = tuple(x._replace(reference=chosen[x.place]) for x in sources)
        covariates, added, in_mean = [*learnt.covariates], [], not learnt.sides
        for term, names in zip(terms, coded, strict=True):
            product = ":".join(piece.code for piece in term)
            name = parsing.with_names(product, learnt.names)
            numbers = len(covariates) + np.arange(len(names))
            keys = tuple(x.key for x in term)
            is_margin = term in margins
            added.append(Term(name, numbers, keys, _columns(term), in_mean, is_margin))
            covariates += [prefix + parsing.with_names(x, learnt.names) for x in names]
        learnt = learnt._replace(sources=sources, sides=(*learnt.sides, side))
        every_term = *learnt.terms, *added
        return learnt._replace(covariates=tuple(covariates), terms=every_term)

    def _evaluated(
        self, learnt: Formula, side: Side, terms: list[list[Piece]]
    ) -> tuple[Side, list[list[str]], dict[int, str]]:
        """Return the side with what it learns, its terms' covariates and references."""
        values, used, is_penalised = self
        frame = learnt.frame(side, values, len(used))
        computed = {x for term in terms for x in term if x.column is None}
        # A piece's constant is in the model if its terms also stand without it.
        named = {frozenset(), *map(frozenset, terms)}
        lacking = {
            x for term in terms for x in term if frozenset(term) - {x} not in named
        }
        has_constant = set() if is_penalised else computed - lacking
        own = frame[used]
        fixed = {x: parsing.as_meant(x, own, x in has_constant) for x in computed}
        meant = [[fixed.get(x, x) for x in term] for term in terms]
        side = side._replace(text=_text(meant))
        if computed and not used.all():
            spec = parsing.evaluate(side, frame[used], learnt.names).model_spec
            side = side._replace(transforms=spec.transform_state)
        spec = parsing.evaluate(side, frame, learnt.names).model_spec
        states = {factor: state for factor, (_, state) in spec.encoder_state.items()}
        categories = {
            k: [*x["categories"]] for k, x in states.items() if "categories" in x
        }

        def as_written(name: str) -> str:
            for written, piece in fixed.items():
                name = name.replace(piece.code, written.code)
            return name

        names = [as_written(name) for name in spec.column_names]
        side = side._replace(transforms=spec.transform_state, categories=categories)
        coded = [[names[k] for k in columns] for columns in spec.term_indices.values()]
        levels = parsing.reference_levels(spec)
        references = {j: sheets.level_name(x) for j, x in levels.items()}
        return side, coded[1:], references


def _check_rows_stand_alone(learnt: Formula, values: Values, W: Array) -> None:
    """Code every other row again, backwards and without the rest."""
    rows = np.arange(len(W))[::-2]
    again = learnt.matrix({j: x[rows] for j, x in values.items()}, len(rows))
    moved = np.abs(again - W[rows]).max(axis=0) > 1e-9 * np.abs(W).max(axis=0)
    if names := [x.name for x in learnt.terms if moved[x.covariates].any()]:
        raise ValueError(
            f"In the {listing('term', names)}, a row's value depends on the rows "
            "beside it, and so would its prediction. Compute it beforehand, as a "
            "column of X."
        )


def _relations(W: Array, n_mean: int) -> Array | None:
    """Return what the rows' covariates always satisfy, if any are aliased."""
    design = make_design(W, np.arange(n_mean), np.full(len(W), 1 / len(W)), True)[0]
    if len(design.Z) > n_mean:
        return None
    missed = np.eye(1 + W.shape[1]) - design.from_raw @ design.to_raw
    spreads = W.std(axis=0)[:n_mean]
    sizes = np.where(np.ptp(W, axis=0)[:n_mean] > 0, spreads, np.abs(W[0, :n_mean]) + 1)
    return missed[1 : 1 + n_mean] / sizes[:, None]
