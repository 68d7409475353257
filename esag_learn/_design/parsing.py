"""Parses the right-hand side of a formula, by formulaic.

Formulas are evaluated as code, so each column's name is first replaced by an alias.
"""

import ast
import itertools
import keyword
import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

from .._utils.messages import listing, nearest, warn
from ..exceptions import InputWarning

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
        tokens = [
            Piece(x.token) if x.kind.value in ("name", "python") else x.token
            for x in formulaic.parser.DefaultFormulaParser().get_tokens(text)
        ]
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
    powers = [
        i for i in signs if _is_number(tokens[i], numbers) and words[i + 2][0].isdigit()
    ]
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
            warn(f"In a formula, {written!r} {meaning}. {remedy}", InputWarning)
