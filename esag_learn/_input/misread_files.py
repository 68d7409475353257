"""Why a table cannot be used: signs that its file was not read as it was written."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin

from .._utils.arrays import Table
from .._utils.messages import gathered_warnings, give, listing, warns_caller
from . import containers
from .cells import lower_limit, read_cell, says_missing, upper_limit

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@contextmanager
def explain_misread_files(**tables: Table) -> Iterator[None]:
    """Replace an error by its likely cause, if a table shows signs of being misread."""
    try:
        with gathered_warnings() as held:
            yield
    except ValueError as error:
        cause = next(filter(None, _causes(tables)), None)
        if cause is None:
            raise
        held.clear()  # they only followed from it
        raise ValueError(cause) from error
    finally:
        give(held)


def reads_tables(
    method: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Convert a method's tables at the door, and check that their rows are in step.

    An error names a misread file, and warnings are given at the caller.
    """
    names = [*inspect.signature(method).parameters][1:]

    @wraps(method)
    def call(model: Any, *args: Any, **kwargs: Any) -> _Result:
        convert = partial(_converted, hasattr(model, "_KEEPS_X"))
        args = tuple(map(convert, names, args)) + args[len(names) :]
        kwargs = {name: convert(name, x) for name, x in kwargs.items()}
        given = dict(zip(names, args, strict=False)) | kwargs
        X, y = given.get("X"), given.get("y")
        y = y if isinstance(model, RegressorMixin | ClassifierMixin) else None
        with explain_misread_files(X=X, y=y):
            weights = given.get("sample_weight")
            containers.check_row_order(X=X, y=y, sample_weight=weights)
            return cast(Any, method)(model, *args, **kwargs)

    return warns_caller(cast(Any, call))


def _converted(keeps_x: bool, name: str, value: Any) -> Any:
    has_rows = name in ("y", "sample_weight", "groups") or (name == "X" and not keeps_x)
    return containers.as_table(value, name) if has_rows else value


def _causes(tables: dict[str, Table]) -> Iterator[str | None]:
    frames = {name: x for name, x in tables.items() if isinstance(x, pd.DataFrame)}
    yield from map(_header, frames.values(), frames)
    yield _transposition(tables.get("X"), tables.get("y"))
    for name, frame in frames.items():
        if min(frame.shape) > 1:
            yield _taxonomy(frame, name)
            yield _odd_rows(frame, name)


def _header(content: Table, table: str) -> str | None:
    names = containers.label_texts(content) or []
    if names and names[0].startswith("sep="):
        return (
            f"The header of {table} is a spreadsheet's {names[0]!r} line. Read the "
            "file with skiprows=1, and with the separator that it names."
        )
    if len(names) == 1 and _is_unsplit(names[0], content):
        return (
            f"The header of {table} is an unsplit line ({names[0][:40]!r}). Read the "
            "file with its own separator, as with sep=';' or sep='\\t'."
        )
    if len(names) == 1 and names[0].startswith("```"):
        return (
            f"The header of {table} is a Markdown fence ({names[0]!r}). Delete the "
            "file's first and last lines."
        )
    unnamed = [name for name in names if containers.UNNAMED.fullmatch(name)]
    if len(unnamed) > max(len(names) / 2, 1):
        return (
            f"Most columns of {table} have no name ({unnamed[0]!r}), as when a title "
            "stands above the header. Read the file with skiprows= or header=."
        )
    return None


def _is_unsplit(name: str, content: pd.DataFrame) -> bool:
    """With decimal commas, pandas makes an index of all but each line's last digits."""
    cells = containers.as_array(content, name)
    if cells.dtype.kind != "O":
        start = "".join(map(str, np.ravel(content.index[:1].tolist())))
        return any(x in name and x in start for x in ";\t")
    in_every_line = (x in name and all(x in str(c) for c in cells.flat) for x in ";|,")
    return any(in_every_line) or bool(re.search(r"\t|[;|,].*[;|,]", name))


def _transposition(X: Table, y: Table) -> str | None:
    shapes: list[Any] = [getattr(table, "shape", ()) for table in (X, y)]
    if [*map(len, shapes)] != [2, 2] or shapes[0][0] == shapes[1][0]:
        return None
    n, index = shapes[0][0], containers.row_index(X)
    labels = {*map(str, () if index is None else index)}
    shared = labels.intersection(containers.label_texts(y) or ())
    if n != shapes[1][1] and 2 * len(shared) <= n:
        return None
    return (
        f"X has {n} rows, and y has the shape {shapes[1]}: inconsistent numbers of "
        "samples. y seems to be transposed, with one sample a column. Transpose it: "
        "y.T, or y.transpose() for a BIOM table."
    )


def _taxonomy(content: Table, table: str) -> str | None:
    """Look for the row of lineages that a transposed table of taxa ends in."""
    cells = containers.as_array(content.iloc[[0, -1]], table)
    for row, own in zip(("first", "last"), cells, strict=True):
        if np.mean([bool(re.search(r"\w__|;.*;", str(x))) for x in own]) > 0.5:
            cut = "1:" if row == "first" else ":-1"
            return (
                f"The {row} row of {table} holds lineages ({str(own[0])[:40]!r}), and "
                f"is no sample. Drop it, as with {table}[{cut}].astype(float)."
            )
    return None


def _odd_rows(content: pd.DataFrame, table: str) -> str | None:
    """Look for blank rows, and a row of units or a second header."""
    blank = content.isna().all(axis=1)
    columns = [containers.values_of(x) for _, x in content.items()]
    if blank.any() and not blank.all():
        return (
            f"{table} is blank (NaN) in {listing('row', np.flatnonzero(blank))} "
            "(counting from 0). Drop those rows from the whole table, as with "
            "dropna(how='all')."
        )
    texts = [x for x in columns if x.dtype.kind == "O" and len(x) > 3]
    if any(re.fullmatch(r"(grand )?totals?|sum", str(x[-1]), re.I) for x in texts):
        return (
            f"The last row of {table} is a total, and no sample. Drop it, as with "
            "[:-1]."
        )
    words = [[isinstance(x, str) and _is_word(x) for x in cells] for cells in texts]
    # Only columns that are otherwise numbers can show such a row.
    odd = [x for x in words if 0 < sum(x) <= 2]
    if len(odd) >= max(2, len(columns) / 3) and (rows := np.all(odd, axis=0)).any():
        return (
            f"{table} has text where numbers belong across "
            f"{listing('row', np.flatnonzero(rows))} (counting from 0), which looks "
            "like a row of units or a repeated header. Drop it, as with skiprows=[1]."
        )
    return None


def _is_word(text: str) -> bool:
    is_number = read_cell(text) is not None or lower_limit(text) is not None
    return not (is_number or says_missing(text) or upper_limit(text))
