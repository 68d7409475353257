"""From X to a model's covariates: variables, terms, and what depends on what."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input import sheet as sheets
from .._input.arguments import select_columns
from .._input.cells import (
    read_cell,
    read_cells,
    refuse_infinite,
    remedy_for,
    says_missing,
)
from .._input.containers import (
    UNNAMED,
    column_names,
    in_form_of,
    is_categorical,
    locate,
    values_of,
)
from .._input.doubts import Seen, warn_of_doubts
from .._input.sheet import as_numbers, as_sheet, has_scale, is_time
from .._utils.arrays import Array, Table, boxed
from .._utils.messages import doubt_input, listing

# Reads each column that a formula uses as a number, a time or a factor.
#
# A column's type decides. Text is a factor, unless it can be nothing else.

_DAY = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_OTHER_DATE = re.compile(
    r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ,]+\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4})([T ]\d.*)?"
)
_DECIMAL = re.compile(r"[<>+\-−]?\s*\d[\d\s']*[.,]\d+.*")
_ID_NAME = re.compile(r"(.*[ _.])?id|index|no\.?|nr\.?", re.I)
# A factor with a level for this share of the rows, among enough of them, names them.
_ID_SHARE, _FEWEST_ROWS = 0.9, 6
# More levels than this that are whole numbers are seldom codes.
_MANY_CODES = 10


def kind_of(column: pd.Series, is_declared: bool, is_computed_with: bool) -> str:
    """Return "number", "time" or "factor"."""
    if is_declared or is_categorical(column.dtype) or column.dtype.kind == "b":
        return "factor"
    if has_scale(column):
        return "time" if is_time(column) else "number"
    cells = _filled_in(column).to_numpy()
    if not all(isinstance(x, str | int | float | np.number) for x in cells):
        read_cells(cells[:, None], "X", [column.name])  # for its message
    texts = {str(x).strip() for x in cells}
    is_no_factor = is_computed_with or 2 * len(texts) > len(cells)
    are_times = all(map(_DAY.fullmatch, texts)) or (is_no_factor and _are_months(texts))
    if are_times and _as_times(column).notna().all():
        return "time"
    are_numbers = _are_mostly(_DECIMAL, texts) and None not in map(read_cell, texts)
    return "number" if is_no_factor and are_numbers else "factor"


def _are_months(texts: set[str]) -> bool:
    """A season, such as 2010-11, ends in the next year."""
    are_seasons = ((int(x[:4]) + 1) % 100 == int(x[5:]) for x in texts)
    return all(map(_MONTH.fullmatch, texts)) and not all(are_seasons)


def _are_mostly(form: re.Pattern[str], texts: set[str]) -> bool:
    return 2 * sum(bool(form.fullmatch(x)) for x in texts) > len(texts)


def _as_times(column: pd.Series) -> pd.Series:
    texts = column.astype(str).str.strip()
    return pd.to_datetime(texts, format="ISO8601", errors="coerce")


def read_as(column: pd.Series, kind: str) -> pd.Series:
    """Check a column, and convert its text to the kind that it had in fit."""
    if _filled_in(column).dtype.kind != "O" or kind == "factor":
        return column
    if kind == "number":
        cells = read_cells(values_of(column)[:, None], "X", [column.name])
        return _filled_in(sheets.as_column(cells[:, 0], column.name))
    times = _as_times(column)
    return times if times.notna().all() else column


def _filled_in(column: pd.Series) -> pd.Series:
    """Return a column, unless some cell is missing, blank or infinite."""
    values = values_of(column)
    missing = pd.isna(values)
    if values.dtype.kind == "O":
        missing |= [isinstance(x, str) and not x.strip() for x in values]
    if missing.all():
        raise ValueError(
            f"The column {column.name!r} of X is empty (NaN). Drop it, or leave it out "
            "of the formula."
        )
    if missing.any():
        hint = (
            " pandas also reads a level called 'None' or 'NA' as missing, unless it is "
            "given keep_default_na=False."
        )
        hint = "" if has_scale(column) else hint
        raise ValueError(
            f"X has no value (NaN) in {locate(missing[:, None], [column.name])}. Drop "
            f"those rows from X and y, or fill them in.{hint}"
        )
    if values.dtype.kind == "f":
        refuse_infinite(values[:, None], "X", [column.name])
    return column


def check_number(column: pd.Series) -> None:
    """Warn of a covariate that only numbers the rows."""
    name = column.name
    is_label = UNNAMED.fullmatch(name) or _ID_NAME.fullmatch(name)
    if is_label and column.dtype.kind in "iu" and column.is_unique:
        doubt_input(
            f"The column {name!r} of X looks like an id or a row number, and is being "
            "used as a covariate. Make it the index, or give a formula without it."
        )


def _other_reading(levels: list[str]) -> str | None:
    """Say what else a column of text may be, and how to make it so."""
    texts = {x.strip() for x in levels}
    if _are_mostly(_OTHER_DATE, texts) or _are_months(texts):
        order = "" if re.match(r"\d{4}", levels[0].strip()) else ", dayfirst=True"
        return (
            f"seems to hold dates as text ({levels[0]!r}). For a time, convert it, "
            f"as with pd.to_datetime(column{order})."
        )
    words = [x for x in levels if read_cell(x) is None]
    has_many_numbers = len(levels) - len(words) > max(_MANY_CODES, len(words))
    if not (has_many_numbers or _are_mostly(_DECIMAL, texts)):
        return None
    if not words:
        return (
            "seems to hold numbers as text. For a slope, convert it with astype(float)."
        )
    usual = "For a slope, drop those rows and convert it."
    remedy = remedy_for(words[0].strip()) or usual
    return f"seems to hold numbers, but for the {listing('text', words, 3)}. {remedy}"


def check_is_factor(column: pd.Series, is_declared: bool, is_penalised: bool) -> None:
    """Warn of a column that may not be a factor. Refuse one with a level a row."""
    levels, n = sheets.levels_of(column)[0], len(column)
    is_text = not is_declared and not is_categorical(column.dtype)
    check = _other_reading(levels) if is_text else None
    if not check and n >= _FEWEST_ROWS and len(levels) > _ID_SHARE * n:
        check = (
            f"looks like an id ({levels[0]!r}, ...). Make it the index, or give a "
            "formula without it."
        )
    if not check:
        return
    start = f"The column {column.name!r} of X has {len(levels)} levels in {n} rows"
    if len(levels) > n - 2 and not is_penalised:
        raise ValueError(f"{start}, which is too many for a factor. It {check}")
    doubt_input(f"{start}, and is being taken as a factor. But it {check}")


def check_factor(name: str, levels: list[str], codes: Array) -> None:
    if marks := [x for x in levels if says_missing(x)]:
        doubt_input(
            f"In the column {name!r} of X, the {listing('text', marks)} may mean that "
            "there is no value, but is being taken as a level. If it does, drop those "
            "rows from X and y."
        )
    warn_of_doubts(Seen(boxed(levels), f"the column {name!r} of X"), "labels")
    single = [levels[k] for k in np.flatnonzero(np.bincount(codes.astype(int)) == 1)]
    if single:
        doubt_input(
            f"In the column {name!r} of X, there is only one row for the "
            f"{listing('level', single)}. Such a level is fitted exactly, and has no "
            "interval. Merge it with another if you need one."
        )


# Independent flags would share this many rows. If they share none, they are dummies.
_TELLING_OVERLAP = 3
_SEPARATORS = "_.=:[ -"


class Variable(NamedTuple):
    """One column of X, or all the dummies of one factor."""

    name: str
    columns: list[int]
    values: Array  # (n,) numbers, days, or each row's level; NaN where it is missing
    levels: list[str] | None = None
    is_time: bool = False

    def rows_with(self, levels: Array) -> Array:
        """Return a row that has each of these levels."""
        return np.unique(self.values, return_index=True)[1][levels.astype(int)]

    def levels_in(self, columns: Array) -> list[int]:
        """Return the levels that these columns of X stand for."""
        count = len(self.levels or ())
        if set(self.columns) <= set(columns.tolist()):
            return list(range(count))
        first = count - len(self.columns)  # 1 if a level has no dummy
        return [first + k for k, j in enumerate(self.columns) if j in columns]


def variable_of(column: pd.Series, j: int, is_factor: bool) -> Variable:
    if is_factor:
        levels, codes = sheets.levels_of(column)
        return Variable(column.name, [j], codes, levels)
    return Variable(column.name, [j], as_numbers(column), is_time=is_time(column))


def dummy_factors(columns: dict[int, pd.Series]) -> list[Variable]:
    """Gather the 0/1 columns of which no row has two, as `get_dummies` makes them."""
    values = {j: values_of(x) for j, x in columns.items()}
    flags = {j: x == 1 for j, x in values.items() if _is_flag(x)}
    sets: list[list[int]] = []
    for j, flag in flags.items():
        # A factor's dummies lie side by side, so the latest set has the first claim.
        open_to = (x for x in sets[::-1] if not any((flags[k] & flag).any() for k in x))
        home = next(open_to, None)
        if home is None:
            sets.append([j])
        else:
            home.append(j)
    names = {j: column.name for j, column in columns.items()}
    several = [(x, np.array([flags[j] for j in x])) for x in sets if len(x) > 1]
    factors = (_factor([names[j] for j in x], x, own) for x, own in several)
    return [factor for factor in factors if factor]


def _is_flag(values: Array) -> bool:
    return values.dtype.kind in "fiub" and np.array_equal(np.unique(values), [0, 1])


def _shared_stem(names: list[str]) -> str:
    """Return what all the names begin with, up to its last separator."""
    stem = names[0]
    while stem and not (
        stem[-1] in _SEPARATORS and all(name.startswith(stem) for name in names)
    ):
        stem = stem[:-1]
    return stem


def _factor(names: list[str], columns: list[int], flags: Array) -> Variable | None:
    prefix = _shared_stem(names)
    counts, has_reference = flags.sum(axis=1), not flags.any(axis=0).all()
    overlap = (counts.sum() ** 2 - counts @ counts) / (2 * flags.shape[1])
    if has_reference and not prefix and overlap < _TELLING_OVERLAP:
        return None
    levels = [name.removeprefix(prefix) for name in names]
    codes = (np.arange(len(names)) + has_reference) @ flags
    name = prefix.rstrip(_SEPARATORS) or "/".join(names)
    levels = ["reference", *levels] if has_reference else levels
    return Variable(name, columns, codes.astype(float), levels)


class Term(NamedTuple):
    name: str
    covariates: Array  # their numbers
    factors: tuple[str, ...]
    columns: tuple[int, ...] = ()  # of a formula's X
    in_mean: bool = True
    is_implied: bool = False  # a margin that two terms share, which neither owns

    def contains(self, other: "Term") -> bool:
        return set(self.factors) > set(other.factors)


class Design:
    """The design of a model that takes X's columns as they are.

    `encode` turns a table in X's columns into the (n, p) covariates, called `names`.
    """

    is_formula = False

    def __init__(
        self, X: Table, encode: Callable[[Table], Array], names: list[str], W: Array
    ) -> None:
        self._X, self._encode, self.names, self.W = X, encode, names, W
        self.sheet = as_sheet(X)

    @cached_property
    def columns(self) -> list[pd.Series]:
        return sheets.columns_of(self.sheet)

    def covariates(self, rows: pd.DataFrame) -> Array:
        return self._encode(in_form_of(self._X, rows))

    def rows_of(self, at: Table) -> pd.DataFrame:
        """Read other rows, which are given in X's own columns."""
        rows, own = as_sheet(at, "at"), self.sheet.columns
        are_named = column_names(rows) and column_names(self.sheet)
        if rows.shape[1] == len(own) and not are_named:
            return rows.set_axis(own, axis=1)
        return rows[own] if set(rows) == set(own) else rows

    @cached_property
    def dependence(self) -> Array:
        """The mask of the covariates that depend on each column of X."""
        return np.eye(self.sheet.shape[1], dtype=bool)

    def _is_factor(self, j: int) -> bool:
        return not has_scale(self.columns[j]) or self.columns[j].nunique() <= 2

    @cached_property
    def _dummy_factors(self) -> list[Variable]:
        used = np.flatnonzero(self.dependence.any(axis=1)).tolist()
        return dummy_factors({j: self.columns[j] for j in used})

    def variable(self, j: int) -> Variable:
        """Return the variable to which column j of X belongs."""
        whole = next((x for x in self._dummy_factors if j in x.columns), None)
        return whole or variable_of(self.columns[j], j, self._is_factor(j))

    @property
    def factors(self) -> list[Variable]:
        return [variable for variable in self.used_variables if variable.levels]

    def variables(self, columns: Array) -> list[Variable]:
        found = map(self.variable, columns.tolist())
        return list({variable.columns[0]: variable for variable in found}.values())

    @property
    def used_variables(self) -> list[Variable]:
        return self.variables(np.flatnonzero(self.dependence.any(axis=1)))

    def select(self, features: Any, argument: str = "features") -> Array:
        """Return the numbers of the columns of X that were asked for."""
        names, p = column_names(self.sheet), self.sheet.shape[1]
        return select_columns(features, names, p, argument)

    def reference_level(self, variable: Variable) -> str:
        return (variable.levels or [""])[0]

    def covariates_of(self, columns: Any) -> Array:
        return np.flatnonzero(self.dependence[columns].any(axis=0))

    @cached_property
    def terms(self) -> list[Term]:
        """The sets of covariates that depend on the same variables."""
        name_of = {j: x.name for x in self.used_variables for j in x.columns}
        found: dict[tuple[str, ...], list[int]] = {}
        for k, sources in enumerate(self.dependence.T):
            names = dict.fromkeys(name_of[j] for j in np.flatnonzero(sources).tolist())
            found.setdefault(tuple(names), []).append(k)
        return [Term(":".join(x), np.array(k), x) for x, k in found.items() if x]

    def with_values(self, variable: Variable, values: Array, rows: Any = None) -> Array:
        """Return the covariates of X, or of other rows, with one variable set."""
        if rows is None and variable.levels and self._stands_alone(variable):
            # Its covariates can then be read off other rows, with no step run again.
            W, own = self.W.copy(), self.covariates_of(variable.columns)
            W[:, own] = self.W[:, own][variable.rows_with(values)]
            return W
        return self.covariates(self.sheet_with(variable, values, rows))

    def sheet_with(
        self, variable: Variable, values: Array, rows: Any = None
    ) -> pd.DataFrame:
        rows = (self.sheet if rows is None else rows).copy()
        for j in variable.columns:
            own = self.sheet.iloc[:, j]
            if variable.levels:  # the cells of other rows keep the column's type
                rows[own.name] = own.array[variable.rows_with(values)]
            else:
                rows[own.name] = sheets.from_numbers(self.columns[j], values)
                if zone := getattr(own.dtype, "tz", None):
                    times = rows[own.name].dt.tz_localize("UTC")
                    rows[own.name] = times.dt.tz_convert(zone)
        return rows

    def _stands_alone(self, variable: Variable) -> bool:
        """Tell whether this variable's covariates depend on no other column."""
        own = self.covariates_of(variable.columns)
        others = np.delete(self.dependence, variable.columns, axis=0)
        if others[:, own].any() or np.isnan(variable.values).any():
            return False
        # Probing can miss what only a few rows show.
        W = self.W[:, own]
        return np.array_equal(W, W[variable.rows_with(variable.values)])

    def mixed_with(self, columns: Any) -> Array:
        """Return the other columns of X that have no covariate left without these."""
        others = np.setdiff1d(np.flatnonzero(self.dependence.any(axis=1)), columns)
        kept = ~self.dependence[columns].any(axis=0)
        return others[~self.dependence[others][:, kept].any(axis=1)]

    def dropped_with(self, variable: Variable) -> Array:
        """Return a variable's covariates, or none if others would go with them."""
        is_mixed = not self.is_formula and self.mixed_with(variable.columns).size
        return np.arange(0) if is_mixed else self.covariates_of(variable.columns)

    def checked(self, W: Array) -> Array:
        """Warn of other covariates for which the fit has no answer."""
        return W

    def trace(self, features: Any) -> tuple[Array, list[Any]]:
        """Return the covariates that come of some features, and the features' labels.

        The features are columns of X, or else the names of covariates.
        """
        asked = [features] if isinstance(features, str) else features
        known = column_names(self.sheet)
        if np.iterable(asked):
            asked = list(asked)
            named = self._named_covariates(asked)
            if named is not None and not set(asked) <= set(known or ()):
                return named, asked
        chosen = self.select(asked)
        if not chosen.size:
            raise ValueError("features is empty. Name the covariates to test.")
        labels = np.array(known or range(self.sheet.shape[1]), dtype=object)
        if (lost := self.mixed_with(chosen)).size:
            raise ValueError(
                f"The pipeline mixes {listing('column', labels[chosen])} with "
                f"{listing('column', labels[lost])}, so the first cannot be dropped "
                "alone. Test them together, or transform them apart."
            )
        return self.covariates_of(chosen), list(labels[chosen])

    def _named_covariates(self, names: list[Any]) -> Array | None:
        """Return the covariates with these names, if they are not X's own columns."""
        return None


class ProbedDesign(Design):
    """A design made by the user's own transformers, whose effect is found by trial."""

    categories: Sequence[Array] = ()  # of each column that an encoder is known to take

    @cached_property
    def dependence(self) -> Array:
        """Shuffle each column of X, and see which covariates change."""
        sheet, (n, p) = self.sheet, self.sheet.shape
        noise = 1e-9 * np.ptp(self.W, axis=0)
        dependence = np.zeros((p, self.W.shape[1]), dtype=bool)
        for order in np.roll(np.arange(n), 1), np.random.default_rng(0).permutation(n):
            for j in range(p):
                rows = sheet.copy()
                rows.isetitem(j, sheet.iloc[order, j].array)
                shuffled = self.covariates(rows)
                dependence[j] |= (np.abs(shuffled - self.W) > noise).any(axis=0)
        return dependence

    def _is_factor(self, j: int) -> bool:
        is_used = self.dependence[j].any()
        return super()._is_factor(j) or (is_used and self._is_encoded(j))

    def _is_encoded(self, j: int) -> bool:
        """An encoder refuses what lies between its codes, or takes it all for one."""
        values = as_numbers(self.columns[j])
        codes = np.unique(values[~np.isnan(values)])
        if any(np.array_equal(codes, x) for x in self.categories):
            return True  # and the encoder would warn of the trial below
        gaps = codes[:-1] + np.diff(codes) / 2
        between = gaps[np.searchsorted(codes, values).clip(max=len(gaps) - 1)]
        number = Variable("", [j], values)
        try:
            moved = self.with_values(number, between)
            constant = self.with_values(number, np.full(len(values), gaps[0]))
        except ValueError:
            return True
        return np.array_equal(moved, constant)

    def _named_covariates(self, names: list[Any]) -> Array | None:
        if not names or not all(name in self.names for name in names):
            return None
        return np.flatnonzero([name in names for name in self.names])
