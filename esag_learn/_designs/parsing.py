"""The only place that calls formulaic: to parse a right-hand side, and evaluate it."""

import ast
import copy
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._support.saving import stored
from .aliases import place_of, with_names


class Piece(NamedTuple):
    """One of the things that a term multiplies: a column, a call or a number."""

    code: str

    def _nodes(self) -> list[ast.AST]:
        return list(ast.walk(ast.parse(self.code, mode="eval").body))

    @property
    def quoted(self) -> str:
        """The piece as a formula spells it."""
        match self._nodes()[0]:
            case ast.Name() | ast.Constant() | ast.Call(func=ast.Name()):
                return self.code
        return f"{{{self.code}}}"

    @property
    def columns(self) -> set[int]:
        places = (place_of(x.id) for x in self._nodes() if isinstance(x, ast.Name))
        return {j for j in places if j is not None}

    @property
    def declared(self) -> int | None:
        """The column that this piece makes a factor, by `C(column, ...)`."""
        match self._nodes()[0]:
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                return place_of(name)
        return None

    @property
    def column(self) -> int | None:
        """The column that this piece is, however its levels are coded."""
        return place_of(self.code) if self.declared is None else self.declared


@stored("side")
class Side(NamedTuple):
    """A right-hand side, with what it learnt of the rows."""

    text: str
    is_plain: bool  # every column as a number, which needs no formulaic
    numeric_factors: list[int]
    transforms: dict[str, Any]  # knots, centres and the like
    categories: dict[str, list[Any]]


def parse(text: str, names: list[str]) -> list[list[Piece]]:
    """Return the terms but the intercept."""
    import formulaic

    try:
        terms = list(formulaic.SimpleFormula(formulaic.Formula(text)))
    except (
        formulaic.errors.FormulaicError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"The formula {with_names(text, names)!r} cannot be read. Join terms with "
            "+, : or *, as in 'site * log(depth)'."
        ) from error
    if all(term.degree for term in terms):
        raise ValueError(
            f"The formula {with_names(text, names)!r} has no intercept, which a "
            "direction needs. Take out the 0 or the -1."
        )
    return [[Piece(x.expr) for x in term.factors] for term in terms if term.degree]


def reference_levels(spec: Any) -> dict[int, Any]:
    """Return the value against which each factor's column is coded."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    found = {}
    for factor, coding in spec.factor_contrasts.items():
        piece, first = Piece(factor.expr), 0
        if isinstance(coding.contrasts, TreatmentContrasts) and len(coding.levels) > 1:
            first = int(np.asarray(coding.get_coding_matrix()).any(axis=1).argmin())
        if piece.column is not None and (first or piece.column not in found):
            found[piece.column] = coding.levels[first]
    return found


def evaluate(side: Side, frame: Any, names: list[str]) -> Any:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor

    spec = ModelSpec(
        formula=side.text,
        output="numpy",
        na_action="ignore",  # or it would drop rows
        transform_state=copy.deepcopy(side.transforms),
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": categories})
            for factor, categories in side.categories.items()
        },
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)  # an unseen category
            return spec.get_model_matrix(frame, context=_functions())
    except (FormulaicError, DataMismatchWarning, ValueError) as error:
        raise ValueError(
            with_names(
                f"The formula {side.text!r} cannot be applied to X: {error}", names
            )
        ) from error


def _functions() -> dict[str, Any]:
    """Return all that a formula sees, besides its columns and formulaic's own."""
    from formulaic.transforms import basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        # Held-out rows often lie past the last knot. The curve stays level there.
        return basis_spline(
            x, *arguments, **{"extrapolation": "clip", **options}, _state=_state
        )

    return {"bs": bs, "sqrt": np.sqrt, "log1p": np.log1p}
