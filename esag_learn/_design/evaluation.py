"""Evaluates a parsed formula, by formulaic."""

import ast
import copy
import warnings
from typing import Any

import numpy as np

from .._validation.arguments import is_integer, is_positive
from .parsing import LEARNING, SEVERAL_COLUMNS, Piece, Side, with_names


def with_summaries_fixed(piece: Piece, frame: Any) -> Piece:
    """Put its value in fit in place of each summary of the rows, such as x.mean()."""
    from formulaic.transforms import TRANSFORMS

    known = {**TRANSFORMS, **_functions(), **dict(frame.items())}
    known = {k: x for k, x in known.items() if k not in (*SEVERAL_COLUMNS, *LEARNING)}

    class Fixer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, ast.Call | ast.Subscript):
                code = ast.unparse(node)
                value = (
                    _summary(code, known, len(frame)) if Piece(code).columns else None
                )
                if value is not None:
                    return ast.parse(repr(value), mode="eval").body
            return self.generic_visit(node)

    tree = Fixer().generic_visit(ast.parse(piece.code, mode="eval").body)
    return Piece(ast.unparse(tree))


def _summary(code: str, known: dict[str, Any], n: int) -> Any:
    """Return the finite numbers that code gives, unless there is one for each row."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            value = np.asarray(eval(code, known))
    except Exception:  # formulaic will meet it too, and name it
        return None
    is_summary = value.dtype.kind in "fiub" and value.shape[:1] != (n,)
    return value.tolist() if is_summary and np.isfinite(value).all() else None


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

    plain = {x: getattr(np, x) for x in ("sqrt", "log1p", "sin", "cos", "radians")}
    return {"bs": bs, "periodic": _periodic, **plain}


def _periodic(x: Any, period: float, harmonics: int = 1) -> dict[str, Any]:
    if not (is_positive(period) and is_integer(harmonics) and harmonics > 0):
        raise ValueError("write periodic(x, period, harmonics=1), with both above 0")
    return {
        f"{wave.__name__}{k}": wave(2 * np.pi * k * np.asarray(x, float) / period)
        for k in range(1, harmonics + 1)
        for wave in (np.sin, np.cos)
    }
