"""Results as plain text, as HTML and as data frames."""

import html
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd


def one_line(text: str) -> str:
    """A wrapped header of a spreadsheet holds a line break."""
    return re.sub(r"\r\n|[\t\n\v\f\r\x85\u2028\u2029]", " ", text)


class Report(NamedTuple):
    title: str
    rows: Sequence[Sequence[str]]  # a header first, if its first cell is empty
    notes: Sequence[str] = ()
    then: Any = None  # a second Report, which follows this one

    def text(self) -> str:
        """Align the first column to the left, and the others to the right."""
        rows = [[*map(one_line, row)] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        after = [
            *map(one_line, self.notes),
            *(["", self.then.text()] if self.then else []),
        ]
        return "\n".join(
            [one_line(self.title), *(line.rstrip() for line in lines), *after]
        )

    def html(self) -> str:
        lines = [
            f'<caption style="text-align:left">{html.escape(self.title)}</caption>'
        ]
        for label, *cells in self.rows:
            tag = "td" if label else "th"
            data = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            lines.append(
                f'<tr><th style="text-align:left">{html.escape(label)}</th>{data}</tr>'
            )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep notebooks from typesetting what lies between dollar signs.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table>{''.join(lines)}</table>{notes}</div>"
        ) + (self.then.html() if self.then else "")


class Reported:
    """A result that prints as a table, in a terminal or a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def figures(*values: Any) -> list[str]:
    return [f"{value:.4g}" for value in values]


def blank_if_nan(value: float, form: str) -> str:
    return format(value, form) if value == value else "-"


def pvalue_text(value: float) -> str:
    return "<0.001" if value < 0.00095 else blank_if_nan(value, ".3f")


def small_pvalue_text(value: float, digits: int) -> str:
    """Write a p-value from a formula, which may have run out of digits."""
    return "<1e-300" if value < 1e-300 else f"{value:.{digits}g}"


def shorten(name: str, most: int = 30) -> str:
    """Keep a long name's end. That of a lineage is its last ranks that have a name."""
    name = one_line(name)
    if len(name) <= most:
        return name
    ranks = re.split(r"[;|]", name)
    if len(ranks) < 3:
        head = most // 3
        return f"{name[:head]}…{name[head + 1 - most :]}"
    name = re.sub(r"([;|]\s*(\w?__|NA)?)+$", "", name)
    end = name[1 - most :]
    whole_ranks = re.sub(r"^[^;|]*[;|]\s*", "", end)
    return name if len(name) <= most else f"…{whole_ranks}"


def short_names(names: Sequence[str], most: int = 30) -> list[str]:
    """Shorten names, and add its place to any that another then equals."""
    short = [shorten(name, most) for name in names]
    counts = Counter(short)
    return [
        f"{x} [{j}]" if counts[x] > 1 and x != name else x
        for j, (x, name) in enumerate(zip(short, names, strict=True))
    ]


def data_frame(
    rows: Sequence[Sequence[Any]], columns: list[str], n_index: int = 0
) -> Any:
    """Return a pandas frame, indexed by its first `n_index` columns."""
    frame = pd.DataFrame(rows, columns=columns)
    return frame.set_index(columns[:n_index]) if n_index else frame
