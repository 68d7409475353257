"""Parses and evaluates the right-hand side of a formula, by formulaic.

Formulas are evaluated as code, so each column's name is first replaced by an alias.
"""

import ast
import copy
import itertools
import keyword
import math
import re
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input.arguments import is_integer, is_positive
from .._utils.arrays import Array
from .._utils.messages import doubt_input, listing, nearest

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|Q\((?P<mark>['"])(?P<called>.*?)(?P=mark)\)"""
    r"""|'[^']*'|"[^"]*"|\.?\d[\w.]*"""
    r"|(?P<name>[^\W\d][\w.]*)(?P<after>\s*(\(|=(?!=)))?|(?<![\w)\]])(?P<dot>\.)"
)
_ALIAS = re.compile(r"\b_v(\d+)_\b")
_TYPES = "int", "float", "str", "bool"  # as in x.astype(int)
_MODULES = "np", "contr"
_CODING_PLACE = re.compile(r"\bC\([^,]*,\s*(contrasts\s*=\s*)?$")
_CODINGS = "Treatment", "Sum", "Helmert", "Poly", "Diff"


def alias(j: int) -> str:
    return f"_v{j}_"


def place_of(name: str) -> int | None:
    """Reverse `alias`."""
    match = _ALIAS.fullmatch(name)
    return int(match[1]) if match else None


def with_names(text: str, names: list[str]) -> str:
    def name(match: re.Match[str]) -> str:  # a level may look like an alias
        return names[int(match[1])] if int(match[1]) < len(names) else match[0]

    return _ALIAS.sub(name, text)


def with_aliases(
    formula: str, names: list[str], argument: str, repeated: list[str]
) -> str:
    """Return the right-hand side, in which a dot stands for every column."""
    if not isinstance(formula, str):
        raise ValueError(
            f"{argument} must be text, such as 'site + depth'; got {formula!r}."
        )

    def find(name: str) -> str:
        if name not in names:
            raise ValueError(
                f"{argument} uses {name!r}, which is not a column of X."
                f"{nearest(name, names)} X has the "
                f"{listing('column', names or [None], most=20)}; put a name with "
                "spaces or signs in backticks."
            )
        if name in repeated:
            raise ValueError(
                f"{argument} uses {name!r}, and X has several columns of that name. "
                "Rename or drop the others."
            )
        return alias(names.index(name))

    def replace(match: re.Match[str]) -> str:
        name, after = match["name"], match["after"] or ""
        if match["dot"]:
            return f"({' + '.join(map(alias, range(len(names))))})"
        if match["quoted"] is not None or match["called"] is not None:
            return find(match["quoted"] or match["called"] or "")
        is_coding = name in _CODINGS and not after
        if is_coding and _CODING_PLACE.search(match.string[: match.start()]):
            return f"contr.{name.lower()}"
        if not name or (name in names and not after):
            return find(name) if name else match[0]
        if name == "pi":
            return "np.pi"
        owner, dot, member = name.partition(".")
        if dot and owner in names and owner not in _MODULES:
            return f"{find(owner)}.{member}{after}"
        is_word = keyword.iskeyword(name) or name in _TYPES
        is_code = after or is_word or (dot and owner in _MODULES)
        return match[0] if is_code else find(name)

    left, *_ = sides = _TOKEN.sub(lambda match: "x" * len(match[0]), formula).split("~")
    if len(sides) > 1 and left.strip():
        raise ValueError(
            f"{argument} has a left-hand side ({formula!r}). Give only what follows "
            "the ~, and pass the response to fit as y."
        )
    return _TOKEN.sub(replace, formula[len(left) + 1 :] if len(sides) > 1 else formula)


# Transforms that give several columns, and others that keep what they learn in fit.
SEVERAL_COLUMNS = "C", "bs", "cc", "cr", "cs", "poly", "hashed", "periodic"
LEARNING = "center", "scale", "standardize"


# The argument that sets a transform's width: its name, its place, and the columns of
# each.
_WIDTHS = {
    **dict.fromkeys(["bs", "cc", "cr", "cs"], ("df", 1, 1)),
    "poly": ("degree", 1, 1),
    "hashed": ("levels", 1, 1),
    "periodic": ("harmonics", 2, 2),
}


@lru_cache(maxsize=4096)
def _nodes_of(code: str) -> list[ast.AST]:
    nodes = list(ast.walk(ast.parse(code, mode="eval").body))
    if sum(isinstance(x, ast.BinOp | ast.UnaryOp) for x in nodes) > _MOST_OPERATIONS:
        raise ValueError(
            f"A term of the formula has over {_MOST_OPERATIONS} operations. Compute "
            "it beforehand, as a column of X."
        )
    return nodes


class Piece(NamedTuple):
    """One factor of a term's product: a column, a call or a number."""

    code: str

    def _nodes(self) -> list[ast.AST]:
        return _nodes_of(self.code)

    @property
    def call(self) -> ast.Call | None:
        top = self._nodes()[0]
        return top if isinstance(top, ast.Call) else None

    @property
    def width(self) -> int:
        """The columns that a spline or its like asks for, where a literal says so."""
        if not self.call or self.function not in _WIDTHS:
            return 1
        name, place, factor = _WIDTHS[self.function]
        given = [x.value for x in self.call.keywords if x.arg == name]
        match given or self.call.args[place : place + 1]:
            case [ast.Constant(value=int(count))]:
                return factor * count
        return 1

    @property
    def quoted(self) -> str:
        """The piece as a formula spells it."""
        is_bare = self.function or isinstance(self._nodes()[0], ast.Name | ast.Constant)
        return self.code if is_bare else f"{{{self.code}}}"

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
    def function(self) -> str | None:
        match self._nodes()[0]:
            case ast.Call(func=ast.Name(id=name)):
                return name
        return None

    @property
    def key(self) -> str:
        """What two spellings of one thing, such as site and C(site), have in common."""
        return self.code if self.column is None else alias(self.column)

    @property
    def column(self) -> int | None:
        """The column that this piece is, however its levels are coded."""
        return place_of(self.code) if self.declared is None else self.declared


class Side(NamedTuple):
    """A right-hand side, with what it learnt of the rows."""

    text: str
    is_plain: bool  # every column as a number, which needs no formulaic
    numeric_factors: list[int]
    transforms: dict[str, Any]  # knots, centres and the like
    categories: dict[str, list[Any]]


def parse(text: str, names: list[str], numbers: set[int]) -> list[list[Piece]]:
    """Return the terms but the intercept. These columns of X are `numbers`."""
    import formulaic

    _check_length(text)
    try:
        lexed = formulaic.parser.DefaultFormulaParser().get_tokens(text)
        code = "name", "python"
        tokens = [Piece(x.token) if x.kind.value in code else x.token for x in lexed]
        meant = _with_powers(tokens, numbers) or text
        is_small = _count_terms(meant) <= _MOST_TERMS
        expanded = formulaic.Formula(meant if is_small else "1")
        terms = list(formulaic.SimpleFormula(expanded))
    except (
        formulaic.errors.FormulaicError,
        SyntaxError,
        TypeError,
        ValueError,
        RecursionError,
    ) as error:
        _refuse_random_effects(text, names)
        raise ValueError(
            f"The formula {with_names(text, names)[:200]!r} cannot be read. Join "
            "terms with +, : or *, as in 'site * log(depth)'."
        ) from error
    if not is_small:
        raise ValueError(
            f"The formula expands to over {_MOST_TERMS:,} terms. Write the "
            "interactions that you need, or all pairs as (a + b + c)**2."
        )
    if all(term.degree for term in terms):
        raise ValueError(
            f"The formula {with_names(text, names)!r} has no intercept, which a "
            "direction needs. Take out the 0 or the -1."
        )
    _warn_if_arithmetic(tokens, names, numbers)
    return [[Piece(x.expr) for x in term.factors] for term in terms if term.degree]


# Far past any model's limit on covariates, and far short of a long wait.
_MOST_TERMS, _MOST_CHARACTERS = 10_000, 100_000
_MOST_BRACKETS, _MOST_OPERATIONS = 30, 200  # one inside another; in one term


def _check_length(text: str) -> None:
    signs = re.findall(r"[(){}\[\]]", text[:_MOST_CHARACTERS])
    depths = itertools.accumulate((x in "({[") - (x in ")}]") for x in signs)
    if len(text) > _MOST_CHARACTERS or max(depths, default=0) > _MOST_BRACKETS:
        raise ValueError(
            f"The formula is too long, or nests over {_MOST_BRACKETS} brackets. Write "
            "a dot for every column, and compute long expressions beforehand, as "
            "columns of X."
        )


def _count_terms(text: str) -> float:
    """Return a bound on the terms that expanding a formula would build."""
    from formulaic.parser import DefaultFormulaParser

    # Children come after their parents, so the reverse order needs no recursion.
    nodes: list[Any] = [DefaultFormulaParser().get_ast(text)]
    counts: dict[int, float] = {}
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        sizes = [counts[id(x)] for x in getattr(node, "args", ())]
        sign = node.operator.symbol if len(sizes) == 2 else "+"
        if sign in ("**", "^"):  # it runs through every tuple, ten to a term's cost
            power = str(getattr(node.args[1], "token", ""))
            count = sizes[0] ** min(int(power) if power.isdigit() else 1, 50) / 10
            count = max(count, sizes[0])
        elif sign in ("*", ":"):
            count = math.prod(sizes) + (sign == "*") * sum(sizes)
        else:
            count = sum(sizes) or 1
        counts[id(node)] = min(float(count), 2.0 * _MOST_TERMS)
    return max(counts.values())


def _refuse_random_effects(text: str, names: list[str]) -> None:
    # Of nested groups, the outermost comes first.
    if found := re.search(r"\|+\s*(\w+)", text):
        name = with_names(found[1], names).strip("`")
        raise ValueError(
            f"The formula {with_names(text, names)!r} has a random effect, which these "
            f"models lack. Leave it out, and give the model groups={name!r}: tests "
            "and intervals then allow for rows that belong together."
        )


def _is_number(token: Piece | str, numbers: set[int]) -> bool:
    if isinstance(token, str) or token.function in SEVERAL_COLUMNS:
        return False
    return token.columns <= numbers


def _with_powers(tokens: list[Piece | str], numbers: set[int]) -> str | None:
    """Read x**2 as a square. As an interaction with itself, it would be x again."""
    words = [x.quoted if isinstance(x, Piece) else x for x in tokens]
    signs = [i for i, x in enumerate(tokens[1:-1]) if x in ("**", "^")]
    of_numbers = [i for i in signs if _is_number(tokens[i], numbers)]
    powers = [i for i in of_numbers if words[i + 2][0].isdigit()]
    for i in powers:
        base = f"({words[i][1:-1]})" if words[i][0] == "{" else words[i]
        words[i : i + 3] = f"I({base} ** {words[i + 2]})", "", ""
    return " ".join(words) if powers else None


def _warn_if_arithmetic(
    tokens: list[Piece | str], names: list[str], numbers: set[int]
) -> None:
    for left, sign, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if not (isinstance(left, Piece) and isinstance(right, Piece)):
            continue
        meaning = None
        if sign == "/":
            meaning = "nests one term in another"
        elif sign == "-" and tokens.count(right) == 1:
            meaning = "takes out a term that is not there"
        elif sign in ("*", ":") and left == right:
            meaning = "is that term alone"
        if meaning and _is_number(left, numbers) and _is_number(right, numbers):
            written = with_names(f"{left.code} {sign} {right.code}", names)
            remedy = f"For arithmetic, write I({written.replace(' : ', ' * ')})."
            doubt_input(f"In a formula, {written!r} {meaning}. {remedy}")


# Evaluates a parsed formula, by formulaic.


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
    states = {k: (kind, {"categories": x}) for k, x in side.categories.items()}
    learnt: Any = {"transform_state": copy.deepcopy(side.transforms)}
    learnt["encoder_state"] = states
    # It would otherwise drop the rows that have NaN.
    spec = ModelSpec(formula=side.text, output="numpy", na_action="ignore", **learnt)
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
