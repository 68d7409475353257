"""Learns a formula from the table of a fit."""

import math
from typing import Any

import numpy as np

from .._input.sheet import Column, Sheet, level_name
from .aliases import alias, with_aliases, with_names
from .covariates import check_factor, check_number, doubt_factor, kind_of, read_as
from .design import Term
from .formula import Formula, Source, Values
from .parsing import Piece, Side, evaluate, parse, reference_levels


def learn_formula(
    sheet: Sheet,
    formula: str | None,
    shape_formula: str | None,
    most_covariates: int,
    is_penalised: bool,
) -> Formula:
    """`most_covariates` is checked before any matrix is made."""
    names, every = sheet.names, [[Piece(alias(j))] for j in range(sheet.shape[1])]
    sides = [every if formula is None else _terms(formula, sheet, "formula")]
    if shape_formula is not None:
        sides.append(_terms(shape_formula, sheet, "shape_formula"))
    pieces = {piece for terms in sides for term in terms for piece in term}
    sources = _sources(sheet, pieces, is_penalised)
    learnt = Formula(names, sheet.given_names is not None, sources)
    columns = learnt.read(sheet)
    values = learnt.values(columns)
    factors = [x.place for x in sources if x.levels]
    numeric = [j for j in factors if columns[j].has_scale and not columns[j].is_time]
    for terms in sides:
        _check_width(terms, sources, most_covariates)
        side = Side(_text(terms), terms == every and not factors, numeric, {}, {})
        learnt = _with_side(learnt, side, terms, values, len(sheet))
    return learnt


def _terms(formula: str, sheet: Sheet, argument: str) -> list[list[Piece]]:
    text = with_aliases(formula, sheet.names, argument, sheet.repeated)
    return parse(text, sheet.names)


def _text(terms: list[list[Piece]]) -> str:
    return " + ".join(":".join(x.quoted for x in term) for term in terms) or "1"


def _sources(
    sheet: Sheet, pieces: set[Piece], is_penalised: bool
) -> tuple[Source, ...]:
    declared = {piece.declared for piece in pieces}
    computed = {j for piece in pieces if piece.column is None for j in piece.columns}
    sources = []
    for j in sorted({j for piece in pieces for j in piece.columns}):
        kind = kind_of(sheet.columns[j], j in declared, j in computed)
        column = read_as(sheet.columns[j], kind)
        if kind == "factor":
            doubt_factor(column, j in declared, is_penalised)
            sources.append(Source(j, column.name, kind, _levels(column)))
        else:
            check_number(column)
            sources.append(Source(j, column.name, kind, {}))
    return tuple(sources)


def _levels(column: Column) -> dict[str, Any]:
    labels, codes = column.levels()
    check_factor(column.name, labels, codes)
    own: list[Any] = labels
    if column.values.dtype.kind in "fiub":
        own = column.values[np.unique(codes, return_index=True)[1]].tolist()
        own = [int(x) if isinstance(x, float) and x.is_integer() else x for x in own]
    return dict(zip(labels, own, strict=True))


def _check_width(
    terms: list[list[Piece]], sources: tuple[Source, ...], most: int
) -> None:
    counts = {x.place: len(x.levels) - 1 for x in sources if x.levels}
    width = sum(math.prod(counts.get(j, 1) for j in _columns(term)) for term in terms)
    if width > most:
        raise ValueError(
            f"The formula makes {width:,} covariates, and with this y the limit is "
            f"{most:,}. Merge levels, drop terms, or merge rare parts."
        )


def _columns(term: list[Piece]) -> tuple[int, ...]:
    return tuple(sorted({j for piece in term for j in piece.columns}))


def _with_side(
    learnt: Formula, side: Side, terms: list[list[Piece]], values: Values, n: int
) -> Formula:
    """Add one right-hand side, with its covariates, terms and references."""
    coded, sources = [[term[0].code] for term in terms], learnt.sources
    if not side.is_plain:
        spec = evaluate(side, learnt.frame(side, values, n), learnt.names).model_spec
        categories = {
            factor: list(state["categories"])
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        side = side._replace(transforms=spec.transform_state, categories=categories)
        coded = [[spec.column_names[k] for k in x] for x in spec.term_indices.values()][
            1:
        ]
        references = {j: level_name(x) for j, x in reference_levels(spec).items()}
        sources = tuple(
            x._replace(reference=x.reference or references.get(x.place, ""))
            for x in sources
        )
    covariates, added, in_mean = [*learnt.covariates], [], not learnt.sides
    for term, names in zip(terms, coded, strict=True):
        name = with_names(":".join(piece.code for piece in term), learnt.names)
        numbers = len(covariates) + np.arange(len(names))
        factors = tuple(x.code if x.column is None else alias(x.column) for x in term)
        added.append(Term(name, numbers, factors, _columns(term), in_mean))
        covariates += [
            "shape: " * (not in_mean) + with_names(x, learnt.names) for x in names
        ]
    return learnt._replace(
        sources=sources,
        sides=(*learnt.sides, side),
        covariates=tuple(covariates),
        terms=(*learnt.terms, *added),
    )
