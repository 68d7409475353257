"""Parses the right-hand side of a formula, and evaluates it, by formulaic.

Formulas are evaluated as code, so each column's name is first replaced by an alias.
"""

import ast
import copy
import keyword
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._persistence import stored
from .._utils.messages import listing, nearest, warn
from .._validation.arguments import is_integer, is_positive
from ..exceptions import InputWarning

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|Q\((?P<mark>['"])(?P<called>.*?)(?P=mark)\)"""
    r"""|'[^']*'|"[^"]*"|\.?\d[\w.]*"""
    r"|(?P<name>[^\W\d][\w.]*)(?P<after>\s*(\(|=(?!=)))?|(?<![\w)\]])(?P<dot>\.)"
)
_ALIAS = re.compile(r"\b_v(\d+)_\b")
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
        if (
            name in _CODINGS
            and not after
            and _CODING_PLACE.search(match.string[: match.start()])
        ):
            return f"contr.{name.lower()}"
        if not name or (name in names and not after):
            return find(name) if name else match[0]
        if name == "pi":
            return "np.pi"
        owner, dot, member = name.partition(".")
        if dot and owner in names and owner not in _MODULES:
            return f"{find(owner)}.{member}{after}"
        is_code = after or keyword.iskeyword(name) or (dot and owner in _MODULES)
        return match[0] if is_code else find(name)

    left, *_ = sides = _TOKEN.sub(lambda match: "x" * len(match[0]), formula).split("~")
    if len(sides) > 1 and left.strip():
        raise ValueError(
            f"{argument} has a left-hand side ({formula!r}). Give only what follows "
            "the ~, and pass the response to fit as y."
        )
    return _TOKEN.sub(replace, formula[len(left) + 1 :] if len(sides) > 1 else formula)


# Transforms that give several columns, and others that keep what they learn in fit.
_SEVERAL_COLUMNS = "C", "bs", "cc", "cr", "cs", "poly", "hashed", "periodic"
_LEARNING = "center", "scale", "standardize"


class Piece(NamedTuple):
    """One factor of a term's product: a column, a call or a number."""

    code: str

    def _nodes(self) -> list[ast.AST]:
        return list(ast.walk(ast.parse(self.code, mode="eval").body))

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


@stored("side")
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

    try:
        tokens = [
            Piece(x.token) if x.kind.value in ("name", "python") else x.token
            for x in formulaic.parser.DefaultFormulaParser().get_tokens(text)
        ]
        meant = _with_powers(tokens, numbers) or text
        terms = list(formulaic.SimpleFormula(formulaic.Formula(meant)))
    except (
        formulaic.errors.FormulaicError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        _refuse_random_effects(text, names)
        raise ValueError(
            f"The formula {with_names(text, names)!r} cannot be read. Join terms with "
            "+, : or *, as in 'site * log(depth)'."
        ) from error
    if all(term.degree for term in terms):
        raise ValueError(
            f"The formula {with_names(text, names)!r} has no intercept, which a "
            "direction needs. Take out the 0 or the -1."
        )
    _warn_if_arithmetic(tokens, names, numbers)
    return [[Piece(x.expr) for x in term.factors] for term in terms if term.degree]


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
    if isinstance(token, str) or token.function in _SEVERAL_COLUMNS:
        return False
    return token.columns <= numbers


def _with_powers(tokens: list[Piece | str], numbers: set[int]) -> str | None:
    """Read x**2 as a square. As an interaction with itself, it would be x again."""
    words = [x.quoted if isinstance(x, Piece) else x for x in tokens]
    powers = [
        i
        for i in range(len(tokens) - 2)
        if _is_number(tokens[i], numbers)
        and tokens[i + 1] in ("**", "^")
        and isinstance(tokens[i + 2], str)
        and words[i + 2][0].isdigit()
    ]
    for i in powers:
        base = (
            words[i].replace("{", "(", 1)[:-1] + ")" if words[i][0] == "{" else words[i]
        )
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
            warn(
                f"In a formula, {written!r} {meaning}. For arithmetic, write "
                f"I({written.replace(' : ', ' * ')}).",
                InputWarning,
            )


def with_summaries_fixed(piece: Piece, frame: Any) -> Piece:
    """Put its value in fit in place of each summary of the rows, such as x.mean()."""
    from formulaic.transforms import TRANSFORMS

    known = {**TRANSFORMS, **_functions(), **dict(frame.items())}
    known = {k: x for k, x in known.items() if k not in (*_SEVERAL_COLUMNS, *_LEARNING)}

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
