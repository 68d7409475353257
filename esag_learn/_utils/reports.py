"""Results as text and HTML, and how their p-values are corrected and worded."""

import html
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from .._persistence import Saved
from .arrays import Array

# Results as plain text, as HTML and as data frames.


def one_line(text: str) -> str:
    """A wrapped header of a spreadsheet holds a line break."""
    return re.sub(r"\r\n|[\t\n\v\f\r\x85\u2028\u2029]", " ", text)


def pvalue_text(value: float) -> str:
    """A p-value from a formula may have run out of digits."""
    if np.isnan(value) or value < 1e-300:
        return "-" if np.isnan(value) else "<1e-300"
    return f"{value:.1e}" if value < 0.00095 else f"{value:.3f}"


_HEADINGS = {
    "pvalue": "p-value",
    "qvalue": "q-value",
    "spread_pvalue": "spread p",
    "standard_error": "std. error",
}


def _cell(column: Any, value: Any) -> str:
    if isinstance(value, str):
        return one_line(value)
    if pd.isna(value):
        return "-"
    if str(column).endswith("value"):
        return pvalue_text(value)
    return format(value, {"explained": ".1%", "misfit": ".2f"}.get(column, ".4g"))


class Report(NamedTuple):
    """A data frame for print. The name of a column says how its numbers are written."""

    title: str
    table: Any  # a data frame; or a dict of texts, which has no header
    notes: Sequence[str] = ()
    then: Any = None  # a second Report, which follows this one

    def _written_by(self, write: Callable[..., str]) -> str:
        has_header = isinstance(self.table, pd.DataFrame)
        table = self.table if has_header else pd.Series(self.table).to_frame()
        texts = {k: [_cell(k, x) for x in column] for k, column in table.items()}
        cells = {_HEADINGS.get(k, k): x for k, x in texts.items()}
        labels = [one_line(str(x)) for x in table.index]
        return write(pd.DataFrame(cells, labels), header=has_header)

    def text(self) -> str:
        lines = self._written_by(pd.DataFrame.to_string).splitlines()
        after = [*map(one_line, self.notes)]
        after += ["", self.then.text()] if self.then else []
        return "\n".join([one_line(self.title), *map(str.rstrip, lines), *after])

    def html(self) -> str:
        title, *notes = (f"<p>{html.escape(x)}</p>" for x in (self.title, *self.notes))
        table = self._written_by(partial(pd.DataFrame.to_html, border=0))
        # The classes keep notebooks from typesetting what lies between dollar signs.
        start = '<div class="tex2jax_ignore mathjax_ignore">'
        after = self.then.html() if self.then else ""
        return f"{start}{title}{table}{''.join(notes)}</div>{after}"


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
    is_unclear = [counts[x] > 1 and x != names[j] for j, x in enumerate(short)]
    return [f"{x} [{j}]" if is_unclear[j] else x for j, x in enumerate(short)]


class Result(Saved):
    """Facts, which `to_frame` lays out. Their text and HTML follow from that frame."""

    def _report(self) -> Report:
        raise NotImplementedError

    def _columns(self, names: str, index: Any = None) -> pd.DataFrame:
        """Return some attributes as the columns of a data frame."""
        columns = {name: np.ravel(getattr(self, name)) for name in names.split()}
        return pd.DataFrame(columns, index)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


# Control of false discoveries among many tests.

# Tables and pictures call a q-value of at most this a discovery.
DISCOVERY = 0.1
USUAL_LEVEL = 0.05


def qvalues(pvalues: Array) -> Array:
    """Return Benjamini and Hochberg's values, among all that are not NaN."""
    result, is_tested = pvalues.copy(), np.isfinite(pvalues)
    result[is_tested] = false_discovery_control(pvalues[is_tested])
    return result


def out_of_reach(what: str, least_pvalue: float) -> list[str]:
    """Return a note, if a design is too small for any finding."""
    note = (
        f"So few rows carry {what} that no p-value can fall below about "
        f"{least_pvalue:.1g}. It cannot reach {USUAL_LEVEL}."
    )
    return [note] if least_pvalue > USUAL_LEVEL else []
