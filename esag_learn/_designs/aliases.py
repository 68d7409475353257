"""Formulas are evaluated, so each column's name gives way to an alias first."""

import keyword
import re

from .._support.messages import listing, nearest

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
