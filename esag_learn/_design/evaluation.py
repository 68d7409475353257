"""Evaluates a parsed formula, by formulaic."""

import ast
import copy
import itertools
import re
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Array
from .._utils.messages import listing
from .._validation.arguments import is_integer, is_positive
from .parsing import LEARNING, SEVERAL_COLUMNS, Piece, Side, with_names


def as_meant(piece: Piece, frame: Any, drops_column: bool) -> Piece:
    """Rewrite a piece so that formulaic gives it the meaning that a reader expects.

    A summary of the rows, such as x.mean(), is replaced by its value in fit.
    formulaic's exp10(x) is x¹⁰, and it takes no array of text for a factor. A natural
    or cyclic spline's columns sum to 1, so it `drops_column` where the model has that
    constant.
    """
    known = _known(frame)

    class Fixer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, ast.Call | ast.Subscript):
                code = ast.unparse(node)
                value = _value(code, known) if Piece(code).columns else None
                if value is not None and _is_summary(value, len(frame)):
                    return ast.parse(repr(value.tolist()), mode="eval").body
            return self.generic_visit(node)

    tree = Fixer().generic_visit(ast.parse(piece.code, mode="eval").body)
    code = re.sub(r"(?<![\w.])exp10\(", "np.power(10.0, ", ast.unparse(tree))
    value = _value(code, known)
    if value is not None and value.dtype.kind in "US":
        code = f"C({code})"
    is_cubic = piece.function in ("cr", "cs", "cc")
    if is_cubic and drops_column and "constraints" not in code:
        code = f"{code[:-1]}, drop_first=True)"
    return Piece(code)


def count_levels(piece: Piece, frame: Any) -> int | None:
    """Return the number of levels of a factor that C() makes of a computed value."""
    if piece.function != "C" or not (piece.call and piece.call.args):
        return None
    value = _value(ast.unparse(piece.call.args[0]), _known(frame))
    return None if value is None else len(set(map(str, value.flat)))


def _known(frame: Any) -> dict[str, Any]:
    """Return the columns, and the functions that learn nothing from them."""
    from formulaic.transforms import TRANSFORMS

    known = {**TRANSFORMS, **_functions(), **dict(frame.items())}
    known["exp10"] = partial(np.power, 10.0)
    return {k: x for k, x in known.items() if k not in (*SEVERAL_COLUMNS, *LEARNING)}


def _value(code: str, known: dict[str, Any]) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            return np.asarray(eval(code, known))
    except Exception:  # formulaic will meet it too, and name it
        return None


def _is_summary(value: Array, n: int) -> bool:
    """Tell finite numbers that are not one for each row."""
    is_numbers = value.dtype.kind in "fiub" and value.shape[:1] != (n,)
    return is_numbers and bool(np.isfinite(value).all())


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
    from formulaic.errors import FormulaicError

    try:
        for factor, categories in side.categories.items():
            _refuse_unseen(Piece(factor), categories, side, frame)
        return _matrix(side, frame)
    except (FormulaicError, ValueError, TypeError) as error:
        text = f"The formula {side.text!r} cannot be applied to X: {error}"
        raise ValueError(with_names(text, names)) from error


def _matrix(side: Side, frame: Any) -> Any:
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor

    kind = Factor.Kind.CATEGORICAL
    spec = ModelSpec(
        formula=side.text,
        output="numpy",
        na_action="ignore",  # or it would drop rows
        transform_state=copy.deepcopy(side.transforms),
        encoder_state={
            k: (kind, {"categories": x}) for k, x in side.categories.items()
        },
    )
    with np.errstate(all="ignore"):
        return spec.get_model_matrix(frame, context={**_functions()})


def _refuse_unseen(piece: Piece, categories: list[Any], side: Side, frame: Any) -> None:
    """formulaic would code a level that it has not seen as the reference.

    The levels of X's own columns have been checked. A computed factor is coded alone.
    """
    if piece.column is not None:
        return
    is_declared = piece.function == "C" and piece.call and piece.call.args
    code = ast.unparse(piece.call.args[0]) if piece.call and is_declared else piece.code
    alone = side._replace(text=f"C({code})", categories={})
    for _, state in _matrix(alone, frame).model_spec.encoder_state.values():
        _check_levels(state.get("categories", ()), categories)


def _check_levels(values: Any, levels: Any) -> None:
    if unseen := [x for x in dict.fromkeys(values) if x not in list(levels)]:
        raise ValueError(
            f"a factor has the {listing('level', unseen)}, which the model was not "
            "fitted to. Drop those rows, or merge rare levels."
        )


@cache
def _functions() -> dict[str, Any]:
    """Return all that a formula sees, besides its columns and formulaic's own."""
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        if "extrapolation" in options:
            return basis_spline(x, *arguments, **options, _state=_state)

        def basis(at: Any) -> Any:
            clipped = {**options, "extrapolation": "clip"}
            return basis_spline(at, *arguments, **clipped, _state=_state)

        # Held-out rows often lie past the last knot. The curve goes straight on there.
        columns, low, high = basis(x), _state["lower_bound"], _state["upper_bound"]
        beyond = np.asarray(x - np.clip(x, low, high))
        if beyond.any():
            step = 1e-7 * (high - low)
            inside = basis(np.clip(x, low + step, high - step))
            for k, values in inside.items():
                columns[k] = columns[k] + (columns[k] - values) * np.abs(beyond) / step
        return columns

    def cubic(name: str) -> Any:
        @stateful_transform
        def spline(
            x: Any,
            *arguments: Any,
            drop_first: bool = False,
            _state: Any = None,
            **options: Any,
        ) -> Any:
            columns = TRANSFORMS[name](x, *arguments, **options, _state=_state)
            return dict([*columns.items()][1:]) if drop_first else columns

        return spline

    def factor(values: Any, *arguments: Any, **options: Any) -> Any:
        values = pd.Series(values) if type(values) is np.ndarray else values
        if options.get("levels") is not None:
            _check_levels(values, options["levels"])
        return TRANSFORMS["C"](values, *arguments, **options)

    plain = {x: getattr(np, x) for x in ("sqrt", "log1p", "sin", "cos", "radians")}
    splines = {x: cubic(x) for x in ("cr", "cs", "cc") if x in TRANSFORMS}
    return {"bs": bs, "C": factor, "periodic": _periodic, **splines, **plain}


def _periodic(x: Any, period: float, harmonics: int = 1) -> dict[str, Any]:
    if not (is_positive(period) and is_integer(harmonics) and harmonics > 0):
        raise ValueError("write periodic(x, period, harmonics=1), with both above 0")
    angles = 2 * np.pi * np.asarray(x, float) / period
    waves = itertools.product(range(1, harmonics + 1), [np.sin, np.cos])
    return {f"{wave.__name__}{k}": wave(k * angles) for k, wave in waves}
