"""Learns a formula from the table of a fit."""

import itertools
import math
from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

from .._solvers.regression.design import make_design
from .._utils.messages import listing
from .._utils.typing import Array
from .._validation.sheet import Column, Sheet, level_name
from .covariates import check_factor, check_is_factor, check_number, kind_of, read_as
from .design import Term
from .evaluation import as_meant, count_levels, evaluate, reference_levels
from .formula import Formula, Source, Values
from .parsing import Piece, Side, alias, parse, with_aliases, with_names


def learn_formula(
    sheet: Sheet,
    formula: str | None,
    shape_formula: str | None,
    most_covariates: int,
    is_penalised: bool,
    used: Array,
    groups: int | None = None,
    keeps_groups: bool = True,
) -> Formula:
    """Only the `used` rows set knots and centres. The width is checked first.

    The column of `groups` is a term only if the formula names it, and it is kept.
    """
    names, every = sheet.names, [[Piece(alias(j))] for j in range(sheet.shape[1])]
    sides = [every if formula is None else _terms(formula, sheet, "formula")]
    if formula is None or not keeps_groups:
        sides[0] = [x for x in sides[0] if _columns(x) != (groups,)]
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
        side = Side("", terms == every and not factors, numeric, {}, {})
        _check_width(learnt, side, terms, values, most_covariates)
        learnt = _with_side(learnt, side, terms, values, used, is_penalised)
    W = learnt.matrix(values, len(sheet))
    if any(piece.column is None for piece in pieces):
        _check_rows_stand_alone(learnt, values, W)
    return (
        learnt
        if is_penalised
        else learnt._replace(relations=_relations(W[used], learnt.n_mean))
    )


def _terms(formula: str, sheet: Sheet, argument: str) -> list[list[Piece]]:
    text = with_aliases(formula, sheet.names, argument, sheet.repeated)
    return parse(
        text, sheet.names, {j for j, x in enumerate(sheet.columns) if x.has_scale}
    )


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
            check_is_factor(column, j in declared, is_penalised)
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
    learnt: Formula, side: Side, terms: list[list[Piece]], values: Values, most: int
) -> None:
    levels = {x.place: len(x.levels) for x in learnt.sources if x.levels}

    @cache
    def width(piece: Piece) -> int:
        count = None if piece.column is None else levels.get(piece.column)
        if piece.column is None and piece.function == "C" and values:
            n = len(next(iter(values.values())))
            count = count_levels(piece, learnt.frame(side, values, n))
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


def _with_side(
    learnt: Formula,
    side: Side,
    named: list[list[Piece]],
    values: Values,
    used: Array,
    is_penalised: bool,
) -> Formula:
    """Add one right-hand side, with its covariates, terms and references."""
    margins = _shared_margins(named, {x.place for x in learnt.sources if x.levels})
    terms = sorted(named + margins, key=len) if margins else named
    coded, sources = [[term[0].code] for term in terms], learnt.sources
    if not side.is_plain:
        side, coded, references = _evaluated(
            learnt, side, terms, values, used, is_penalised
        )
        sources = tuple(
            x._replace(reference=x.reference or references.get(x.place, ""))
            for x in sources
        )
    covariates, added, in_mean = [*learnt.covariates], [], not learnt.sides
    for term, names in zip(terms, coded, strict=True):
        name = with_names(":".join(piece.code for piece in term), learnt.names)
        numbers = len(covariates) + np.arange(len(names))
        keys = tuple(x.key for x in term)
        added.append(
            Term(name, numbers, keys, _columns(term), in_mean, term in margins)
        )
        covariates += [
            "shape: " * (not in_mean) + with_names(x, learnt.names) for x in names
        ]
    return learnt._replace(
        sources=sources,
        sides=(*learnt.sides, side),
        covariates=tuple(covariates),
        terms=(*learnt.terms, *added),
    )


def _evaluated(
    learnt: Formula,
    side: Side,
    terms: list[list[Piece]],
    values: Values,
    used: Array,
    is_penalised: bool,
) -> tuple[Side, list[list[str]], dict[int, str]]:
    """Return the side with what it learns, its terms' covariates and references."""
    frame = learnt.frame(side, values, len(used))
    computed = {x for term in terms for x in term if x.column is None}
    # A piece's constant is in the model if each of its terms is there without it too.
    named = {frozenset(), *map(frozenset, terms)}
    lacking = {x for term in terms for x in term if frozenset(term) - {x} not in named}
    fixed = {
        x: as_meant(x, frame[used], not is_penalised and x not in lacking)
        for x in computed
    }
    side = side._replace(
        text=_text([[fixed.get(x, x) for x in term] for term in terms])
    )
    if computed and not used.all():
        spec = evaluate(side, frame[used], learnt.names).model_spec
        side = side._replace(transforms=spec.transform_state)
    spec = evaluate(side, frame, learnt.names).model_spec
    categories = {
        factor: list(state["categories"])
        for factor, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }

    def as_written(name: str) -> str:
        for written, piece in fixed.items():
            name = name.replace(piece.code, written.code)
        return name

    names = [as_written(name) for name in spec.column_names]
    return (
        side._replace(transforms=spec.transform_state, categories=categories),
        [[names[k] for k in columns] for columns in spec.term_indices.values()][1:],
        {j: level_name(x) for j, x in reference_levels(spec).items()},
    )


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
