"""What a cell's text says, when it is no number: no value, or one past a limit."""

import re

_MISSING = re.compile(
    r"|n/?a|n\.[am]\.?|nan|null|missing|[?.]|#(n/a|[a-z/0]+[!?])"
    r"|not (provided|measured|analy[sz]ed|available|applicable|collected|recorded)",
    re.I,
)
_NOT_DETECTED = (
    r"n\.?\s?d\.?|b\.?d\.?(?:l\.?)?|<?\s*(?:lo[dq]|m?dl)|(?:not |un|non-?)detect(?:ed)?"
    r"|below (?:lo[dq]|detection(?: limit)?)"
)
# A comma before exactly three digits may part thousands, so it is left to be refused.
_LIMIT = r"\s*(?![1-9]\d{0,2},\d{3}\b)((?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)"
_BELOW = re.compile(
    rf"{_NOT_DETECTED}|(?:{_NOT_DETECTED})?\s*\(?(?:<=?|≤){_LIMIT}\)?", re.I
)
_ABOVE = re.compile(rf"(?:>=?|≥){_LIMIT}", re.I)


def says_missing(cell: object) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell.strip()))


def lower_limit(cell: object) -> float | None:
    """Return the limit that a cell lies below, 0 if it states none, or else None."""
    match = _BELOW.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return float((match[1] or "0").replace(",", ".")) if match else None


def upper_limit(cell: object) -> float | None:
    """Return the limit that a cell lies above, or None."""
    match = _ABOVE.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return (float(match[1].replace(",", ".")) or None) if match else None
