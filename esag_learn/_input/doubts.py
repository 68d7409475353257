"""Every doubt about a table that can be read as it is given.

A doubt takes a `Seen`, and returns its message or None. To add one, write it, list it
in `DOUBTS`, and see in `benchmarks/false_alarms.py` that sound tables seldom draw it.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from .._utils.arrays import Array, Table
from .._utils.messages import doubt_input, listing
from .containers import (
    AZIMUTH_WORDS,
    ELEVATION_WORDS,
    UNNAMED,
    column_names,
    is_categorical,
    locate,
    mentions,
    name_columns,
)


class Seen(NamedTuple):
    """A table as it was given. A part is 0 below its limit, and NaN if missing."""

    values: Array  # (n, d) numbers, or a vector of labels or weights
    name: str
    names: list[str] | None = None  # of the columns
    row_labels: Any = None
    has_limits: bool = False  # whether detection limits were stated
    convention: str = ""  # these three are for angles
    degrees: bool = True
    period: float | None = None


# Doubts about columns that may not be the parts or coordinates that they seem.

# Among fewer rows, each of these patterns can come by chance.
_FEWEST_ROWS = 6
# So many whole numbers are very seldom a permutation of consecutive ones by chance.
_FEWEST_SHUFFLED_ROWS = 12
# Fractions, percentages, per mille and ppm.
_USUAL_TOTALS = np.array([1, 100, 1000, 1e6])


def _numbers(seen: Seen, fewest: int = _FEWEST_ROWS) -> Array | None:
    """Return the rows with 0 for NaN, unless they are too few or too odd to judge."""
    rows = np.nan_to_num(seen.values) if np.isnan(seen.values).any() else seen.values
    if len(rows) < fewest or not 1e-100 < np.abs(rows).max() < 1e100:
        return None
    return None if fewest == _FEWEST_ROWS and _rows_are_proportional(rows) else rows


def transposed(seen: Seen) -> str | None:
    rows = _numbers(seen, 3)
    if rows is None or rows.shape[1] < 3 or rows.min() < 0 or not _is_transposed(rows):
        return None
    return (
        f"Each column of {seen.name} sums to about {rows.sum() / rows.shape[1]:.4g}, "
        "and its rows do not. A row must be one sample: transpose the table."
    )


def running_number(seen: Seen) -> str | None:
    """A column without a name is a saved index, whatever it holds."""
    if (rows := _numbers(seen)) is None:
        return None
    is_unnamed = [bool(UNNAMED.fullmatch(x)) for x in seen.names or ["x"]]
    if not (found := _running_numbers(rows) | is_unnamed).any():
        return None
    return (
        f"{seen.name} has a saved index or a running number in "
        f"{name_columns(found, seen.names)}, which is being read as a measurement. "
        "Drop it, or make it the index, as with index_col=0."
    )


def total_column(seen: Seen) -> str | None:
    rows = _numbers(seen)
    are_parts = rows is not None and rows.shape[1] > 2 and rows.min() >= 0
    if not are_parts or not (found := _totals(cast(Array, rows))).any():
        return None
    return (
        f"In {seen.name}, {name_columns(found, seen.names)} is the sum of the others, "
        "so it looks like a total and not a part. Drop it."
    )


def _rows_are_proportional(rows: Array) -> bool:
    """Such rows have no spread, and get an error that says so."""
    return bool(np.linalg.matrix_rank(rows[:_FEWEST_ROWS]) < 2)


def _running_numbers(rows: Array) -> Array:
    found = np.zeros(rows.shape[1], dtype=bool)
    for j in np.flatnonzero((rows[:_FEWEST_ROWS] % 1 == 0).all(axis=0)):
        steps = np.diff(rows[:, j])
        steps *= np.sign(steps[0])
        found[j] = steps.min() > 0 and (steps == 1).mean() > 0.6  # rows may be dropped
        if len(rows) >= _FEWEST_SHUFFLED_ROWS and np.ptp(rows[:, j]) == len(rows) - 1:
            found[j] = (np.diff(np.sort(rows[:, j])) == 1).all()
    return found


def _totals(rows: Array) -> Array:
    """A total is half of its row's sum, far more steadily than a part could be."""
    shares = rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300)
    misses = np.abs(shares - 0.5)
    near_half = (misses < 0.01).mean(axis=0) >= 0.9
    if not near_half.any():
        return near_half
    usual = np.sqrt(shares[:, ~near_half].var(axis=0).sum())
    return near_half & (np.median(misses, axis=0) < 0.1 * usual)


def _is_transposed(rows: Array) -> bool:
    by_column, by_row = rows.sum(axis=0), rows.sum(axis=1)
    total, spread = by_column.mean(), np.ptp(by_column)
    if np.ptp(by_row) < 0.05 * by_row.mean():
        return False
    # Long columns of like parts have like sums too, but not as like as this.
    chance = np.sqrt(len(rows)) * rows.std()
    is_usual = np.abs(total / _USUAL_TOTALS - 1).min() < 0.01
    closed = is_usual and spread < min(0.05 * total, 0.15 * chance)
    return bool(closed or (spread < 1e-9 * total and rows.size > 30))


def angles_as_vectors(seen: Seen) -> str | None:
    rows, names = seen.values, seen.names
    if rows.shape[1] != 2 or len(rows) < _FEWEST_ROWS:
        return None
    sizes = np.abs(rows).max(axis=0)
    around = int(sizes.argmax())
    in_range = sizes[1 - around] <= 90 < sizes[around] <= 360
    in_range &= rows[:, around].min() >= 0
    words = f"{ELEVATION_WORDS}|{AZIMUTH_WORDS}|strike|dip"
    is_named = names and all(mentions(x, words) for x in names)
    if not (is_named or (in_range and not names)):
        return None
    return (
        f"The two columns of {seen.name} look like angles in degrees, but are being "
        "read as the coordinates of vectors. Put "
        "esag_learn.preprocessing.AnglesToSphere first, use AngleRegressor, or "
        "give a metric its convention."
    )


def shares_as_vectors(seen: Seen) -> str | None:
    rows = seen.values
    if len(rows) < 3 or rows.min() < 0:
        return None
    sums, lengths = rows.sum(axis=1), np.sqrt(np.einsum("nj,nj->n", rows, rows))
    # Rounded percentages miss 100 a little, but by far less than their lengths vary.
    of_sums, of_lengths = (x.max() / x.min() - 1 for x in (sums, lengths))
    if not of_sums < min(0.03, 0.25 * of_lengths):
        return None
    return (
        f"The rows of {seen.name} are non-negative and all sum to about "
        f"{sums.mean():.4g}, so they look like raw compositions. They are being "
        "scaled to length 1; for the square-root map, put "
        "esag_learn.preprocessing.CompositionToSphere first."
    )


def total_row(seen: Seen) -> str | None:
    last, others = np.nan_to_num(seen.values[-1]), seen.values[:-1]
    if not np.isclose(last[0], np.nansum(others[:, 0]), 1e-3, 0):  # as a rule
        return None
    if _numbers(seen) is None or not np.allclose(last, np.nansum(others, 0), 1e-3, 0):
        return None
    return (
        f"The last row of {seen.name} is the sum of the others, so it looks like a "
        "total and not a sample. Drop it, as with [:-1]."
    )


def categories_as_numbers(table: Table, rows: Array, name: str) -> str | None:
    """Two categories are as good as an indicator, but more have no meaningful scale."""
    declared = np.array([*map(is_categorical, table.dtypes)], bool)
    for j in np.flatnonzero(declared):
        declared[j] = len(np.unique(rows[:, j])) > 2
    if not declared.any():
        return None
    return (
        f"{name} is categorical in {name_columns(declared, column_names(table))}, and "
        "the categories have no scale as numbers. Encode a covariate with "
        "OneHotEncoder, drop a label, or convert real numbers with astype(float)."
    )


def is_whole(values: Array) -> bool:
    return not (np.nan_to_num(values) % 1).any()


# Doubts about how a table of parts was prepared.

_PART_CODES = 999, 999.9, 999.99, 8888, 9999, 9999.9, 9999.99, 32767, 99999, 999999
# Parts in a hundred, in a million and in a billion.
_UNITS = (
    r"pct|percent|%",
    r"ppm|mg[/_ ]?(kg|l)|[uµμ]g[/_ ]?g",
    r"ppb|[uµμ]g[/_ ]?(kg|l)|ng[/_ ]?g",
)
# So many of the least value, and no 0, do not come by chance.
_FEWEST_TIED, _LEAST_TIED_SHARE = 8, 0.01
# So many NaN beside counts of 1, or this share of NaN, suggest absences.
_FEW_READS, _MANY_MISSING = 3, 0.25


def _missing_are_absences(values: Array) -> bool:
    missing = np.isnan(values)
    if missing.sum() < _FEW_READS:
        return False
    if is_whole(values):  # a part that is often seen once is also missed at times
        singles = (values[:, missing.any(axis=0)] == 1).sum()
        return singles >= _FEW_READS or missing.mean() > _MANY_MISSING
    totals = np.nansum(values, axis=1)  # the rest of each row leaves no room
    return np.ptp(totals) < 1e-4 * totals.max()


def absences_left_empty(seen: Seen) -> str | None:
    if (seen.values == 0).any() or not _missing_are_absences(seen.values):
        return None
    return (
        f"{seen.name} has {np.isnan(seen.values).sum():,} NaN and not one 0, as when "
        "a pivot leaves absences empty. NaN is taken as not measured, and is filled "
        "in from the other parts. If these are absences, use fillna(0)."
    )


def pseudocount(seen: Seen) -> str | None:
    values, least = seen.values, np.nanmin(seen.values)
    n_tied = np.count_nonzero(values == least)
    is_heap = n_tied >= max(_FEWEST_TIED, _LEAST_TIED_SHARE * values.size)
    is_floor = least and is_heap and (values > least).any()
    if not is_floor or _missing_are_absences(values):
        return None
    # Rounded measurements lie on a grid, and thin out towards their least value.
    above = values[values > least].min()
    steps, n_next = least / (above - least), np.count_nonzero(values == above)
    is_on_grid = np.isclose(steps, round(steps), rtol=1e-3, atol=0)
    if is_on_grid and n_tied <= (0.5 if least == 1 else 3) * n_next:
        return None
    return (
        f"{seen.name} has no 0, but its least value, {least:g}, comes {n_tied:,} "
        "times, as when a pseudocount is added or zeros are replaced. Those cells "
        "are taken as observed, so a difference in depth can pass for an effect. "
        "Pass the zeros as they were."
    )


def code_for_missing(seen: Seen) -> str | None:
    values, large = seen.values, seen.values >= min(_PART_CODES)
    coded = np.zeros(values.shape, bool)
    coded[large] = np.isin(values[large].round(2), _PART_CODES)
    if coded.any():
        others = np.where(coded, 0, np.nan_to_num(values))
        coded &= values > 2 * others.max(axis=0)
        # Counts reach such a value once by chance.
        is_repeated, is_far = coded.sum(axis=0) > 1, values > 2 * others.max()
        coded &= is_repeated | is_far | (not is_whole(others))
    if not coded.any():
        return None
    return (
        f"{seen.name} holds {values[coded][0]:g} in {locate(coded, seen.names)}, "
        "which looks like a code for a missing value, and is being read as an "
        "amount. If it is one, write NaN."
    )


def mixed_units(seen: Seen) -> str | None:
    examples = []
    for unit in _UNITS:
        pattern = re.compile(rf"(?:(?<![a-z])|(?=%))({unit})[\])]?\s*$", re.I)
        examples += [x for x in seen.names or () if pattern.search(x)][:1]
    if len(examples) < 2:
        return None
    return (
        f"By their names, the {listing('column', examples)} of {seen.name} are in "
        "different units, but the parts are summed as one. Convert them to one unit: "
        "1% is 10,000 ppm."
    )


def never_detected(seen: Seen) -> str | None:
    if not (unseen := ~(seen.values > 0).any(axis=0)).any():
        return None
    return (
        f"{seen.name} is never above its limit in {name_columns(unseen, seen.names)}, "
        "so the table says only that such a part is near 0. Drop it to fit faster."
    )


def nested_ranks(seen: Seen) -> str | None:
    """A lineage that holds at least its children's sum is their total."""
    place = {x: j for j, x in enumerate(seen.names or ())}
    children: dict[str, list[int]] = {}
    for name, j in place.items():
        if (found := re.fullmatch(r"(.+?)\s*([|;])[^|;]*", name)) and found[1] in place:
            children.setdefault(found[1], []).append(j)
            mark = found[2]
    values = np.nan_to_num(seen.values) if children else seen.values
    sums = {x: values[:, own].sum(axis=1) for x, own in children.items()}
    totals = [x for x in sums if (values[:, place[x]] >= 0.99 * sums[x]).all()]
    if 2 * len(totals) <= len(children):
        return None
    depth = max(x.count(mark) for x in place)
    return (
        f"{seen.name} holds several ranks, such as {totals[0]!r} and what lies below "
        "it, so each read is counted more than once. Keep one rank, as with "
        f"{seen.name}[[c for c in {seen.name} if c.count({mark!r}) == {depth}]]."
    )


_COVARIATE = re.compile(
    r"age|bmi|year|month|ph|temp(erature)?|lat(itude)?|lon(g|gitude)?|altitude|elevation"
    r"|dose|depth|(sample|subject|site)[ _.]?(id|no)?",
    re.I,
)


def covariate_among_parts(seen: Seen) -> str | None:
    """Look for one by its name, or as the column that spoils a total of 1 or 100."""
    values, d = seen.values, seen.values.shape[1]
    names = seen.names or [""] * d
    found = np.array([bool(_COVARIATE.fullmatch(x.strip())) for x in names])
    if not found.any() and len(values) >= _FEWEST_TIED and d > 3:
        totals = values.sum(axis=1, keepdims=True)
        rests = totals[:50] - values[:50]
        for total in 1, 100:
            is_closed = (np.abs(rests / total - 1) < 0.002).all(axis=0)
            found |= is_closed & (np.ptp(totals) > 0.05 * total)
    if not found.any() or running_number(seen):
        return None
    return (
        f"In {seen.name}, {name_columns(found, seen.names)} looks like a covariate, "
        "but is being read as a part of the whole. Pass the parts alone, and "
        "covariates as X."
    )


def transformed_parts(seen: Seen) -> str | None:
    rows = seen.values[:50]
    is_small = len(rows) < _FEWEST_TIED or rows.shape[1] < 3
    if is_small or np.isnan(rows).any() or is_whole(rows):
        return None
    sums, squares = rows.sum(axis=1), (np.minimum(rows, 1e100) ** 2).sum(axis=1)
    if np.abs(squares - 1).max() < 1e-3 and np.ptp(sums) > 0.02:
        what = "the square roots of shares (Hellinger's transform)"
        inverse = f"{seen.name}**2"
    elif 1 < rows.max() < 20 and _are_nearly_whole(np.expm1(rows[rows > 0])):
        what, inverse = "log(1 + count)", f"np.expm1({seen.name}).round()"
    else:
        return None
    return (
        f"{seen.name} seems to hold {what}. The model takes amounts, and finds its "
        f"own transform: pass {inverse}."
    )


def _are_nearly_whole(values: Array) -> bool:
    small = np.unique(values[values < 200])
    return len(small) >= 5 and bool(np.abs(small - small.round()).max() < 0.02)


# Counts that are at times 0 are also at times small.
_LEAST_READS = 25


def whole_but_not_counts(seen: Seen) -> str | None:
    values = seen.values
    n_zero, n_positive = (values == 0).sum(axis=0), (values > 0).sum(axis=0)
    is_cut = (n_zero >= _FEW_READS) & (n_positive >= _FEWEST_TIED)
    if seen.has_limits or not is_cut.any() or not is_whole(values):
        return None
    least = np.where(values > 0, values, np.inf)[:, is_cut].min()
    if least < _LEAST_READS:
        return None
    return (
        f"{seen.name} is whole, so it is taken for counts, whose zeros lie below half "
        f"a read. But nothing lies between 0 and {least:,.0f} in "
        f"{name_columns(is_cut, seen.names)}. If these are concentrations, give "
        "detection_limits in the table's unit."
    )


def remedy_for_negatives(values: Array, name: str) -> str | None:
    """Tell a table that was transformed from one with a few codes."""
    known, size = np.nan_to_num(values), np.nanmax(np.abs(values))
    if np.abs(known.mean(axis=1)).max() < 1e-3 * size:
        return f"Each row sums to 0, as centred log-ratios do: pass np.exp({name})."
    if len(known) > 2 and np.abs(known.mean(axis=0)).max() < 1e-3 * size:
        return "Each column has the mean 0: pass the amounts before they were centred."
    # Codes are few, or are each column's own limit.
    if len(np.unique(known[known < 0])) > max(2 * known.shape[1], 0.1 * known.size):
        return f"If these are logarithms, pass the amounts, as with np.exp({name})."
    return None


# Checks that a table holds angles, in the units and the order that were stated.

# For each convention at d = 3: the column of the elevation, and what it is called.
ELEVATION = {
    "lat_lon": (0, "latitude"),
    "lon_lat": (1, "latitude"),
    "dec_inc": (1, "inclination"),
    "trend_plunge": (1, "plunge"),
    "strike_dip": (1, "dip"),
    "dip_direction_dip": (1, "dip"),
}
# For planes: the part of a turn from the first angle to the trend of the downward pole.
PLANES = {"strike_dip": -0.25, "dip_direction_dip": 0.5}
AXIAL = "trend_plunge", *PLANES
_ROUNDING = 1e-6  # π/2 in float32 is above π/2
# The usual codes for a missing value: first those that cannot be angles.
_ANGLE_CODES = 888, 990, 32768, *_PART_CODES
_SMALL_CODES = -1, -9, -99, -99.9, -99.99
# Fewer degrees than this can all lie near 0 by chance.
_FEWEST_ANGLES, _FEWEST_TO_JUDGE = 5, 20
# Bearings that put this share near both 0 and 180 would also pass them.
_CROWDED = 0.1


def check_angles(
    angles: Array, name: str, names: list[str] | None, convention: str, turn: float
) -> None:
    degrees = turn != 2 * np.pi
    _check_codes(angles, name, names, turn)
    if not degrees and np.abs(angles).max() > 2 * turn:
        doubt_input(
            f"{name} holds angles as large as {np.abs(angles).max():.4g} radians, "
            "which look like degrees. If they are, set degrees=True."
        )
    bad, quarter = np.zeros(angles.shape, dtype=bool), turn / 4
    if convention in PLANES:
        bad[:, 1] = np.abs(angles[:, 1] - quarter / 2) > quarter / 2 * (1 + _ROUNDING)
        rule = "Each dip must lie in 0..90°"
    elif convention in ELEVATION:
        j, what = ELEVATION[convention]
        bad[:, j] = np.abs(angles[:, j]) > quarter * (1 + _ROUNDING)
        rule = f"Each {what} must lie within ±90°"
    else:
        bad[:, :-1] = np.abs(angles[:, :-1] - quarter) > quarter * (1 + _ROUNDING)
        rule = "Each angle but the last must lie in 0..180°"
    if bad.any():
        units = "" if degrees else ", or in degrees (set degrees=True)"
        raise ValueError(
            f"{rule}, and does not in {locate(bad, names)}. Are the columns "
            f"swapped for convention={convention!r}{units}? Or is it a code for a "
            "missing value?"
        )


def _check_codes(
    angles: Array, name: str, names: list[str] | None, turn: float
) -> None:
    def message(cells: Array) -> str:
        return (
            f"{name} holds {angles[cells][0]:g} in {locate(cells, names)}, which looks "
            "like a code for a missing value and not like an angle. Drop those rows."
        )

    def among(values: Array, codes: Sequence[float]) -> Array:
        return np.isin(values.round(2), codes)  # float32 has too few digits for them

    sizes = np.abs(angles)
    outside, coded = sizes > 2 * turn, among(sizes, _ANGLE_CODES)
    # Angles that count whole turns pass through these values honestly.
    if coded.any() and (sizes[~coded] <= 1.01 * turn).all():
        raise ValueError(message(coded))
    are_few = len(np.unique(angles[outside])) <= 2 < (~outside).sum()
    if outside.any() and are_few and (sizes[~outside] <= 1.01 * turn).all():
        doubt_input(message(outside))
        return
    small = among(angles, _SMALL_CODES)
    others = np.where(small, np.inf, angles)
    # A value below a column that is otherwise never negative, and is met repeatedly.
    small &= (others.min(axis=0) >= 0) & (small.sum(axis=0) >= 2)
    small &= (~small).sum(axis=0) >= 2 * _FEWEST_ANGLES
    if small.any():
        doubt_input(message(small))


def _role(name: str) -> str | None:
    is_dip = mentions(name, "dips?")
    is_azimuth = mentions(name, r"dir\w*|az\w*")
    if mentions(name, r"dipdir\w*|dipaz\w*") or (is_dip and is_azimuth):
        return "dip_direction"
    roles = "dip", "strike", "trend", "plunge"
    return next((x for x in roles if mentions(name, f"{x}s?")), None)


def other_unit(seen: Seen) -> str | None:
    """Doubt the unit of angles. The likeliest reading is the only one that is named."""
    if seen.period:
        return _outside_period(seen, seen.period)
    return (seen.degrees and _other_period(seen)) or _degrees_or_radians(seen)


def _degrees_or_radians(seen: Seen) -> str | None:
    (angles, name, names), largest = seen[:3], np.abs(seen.values).max()
    other = "radians" if seen.degrees else "degrees"
    pattern = r"rad(ians?)?" if seen.degrees else r"deg(rees?)?"
    if named := [x for x in names or () if mentions(x, pattern)]:
        return (
            f"The {listing('column', named)} of {name} seem(s) to be in {other}. If "
            f"so, set degrees={not seen.degrees}."
        )
    has_fractions = len(angles) >= _FEWEST_ANGLES and (angles % 1).any()
    is_small = has_fractions and largest <= 2 * np.pi + _ROUNDING
    says_degrees = any(mentions(x, r"deg(rees?)?") for x in names or ())
    if not (seen.degrees and is_small) or says_degrees:
        return None
    fractions = " For fractions of a day, set convention='clock', period=1."
    days = fractions if largest <= 1 else ""
    return (
        f"No angle in {name} exceeds {largest:.3g} degrees, so they look like "
        f"radians. If they are, set degrees=False.{days}"
    )


def _outside_period(seen: Seen, period: float) -> str | None:
    angles, name = seen.values, seen.name
    low, high = angles.min(), angles.max()
    # Axes may be given by either end, and tight samples span little.
    if high - low > 2.01 * period:
        return (
            f"{name} runs from {low:.4g} to {high:.4g}, which is over twice the "
            f"period of {period:g}. Give the period in the unit of {name}. Write a "
            "time such as 1730 as '17:30'."
        )
    if period < 3 * np.pi or len(angles) < _FEWEST_TO_JUDGE:
        return None
    is_clock, hundredths = seen.convention == "clock", (100 * angles).round(6) % 100
    are_minutes = hundredths.max() < 60 and not (hundredths % 1).any()
    if is_clock and are_minutes and len(np.unique(hundredths)) > 10:
        return f"{name} looks like hours and minutes. Write 17.30 as '17:30', or 17.5."
    if low >= 0 and high <= 1 and (is_clock or low < 0.5 < high):
        return (
            f"{name} lies in 0..1, like fractions of a cycle. If it is, set period=1."
        )
    # Radians fill one turn to both its ends, where real times would pass them.
    start = -np.pi if low < 0 else 0
    slack = min(low - start, start + 2 * np.pi - high), high - low
    if slack[0] > -_ROUNDING and slack[1] > 5.9 and (angles % 1).any():
        return (
            f"{name} just fills a range of 2π, like radians. If it is, set period=2 * "
            "math.pi."
        )
    return None


def _other_period(seen: Seen) -> str | None:
    """Doubt one column of degrees that looks like sectors, hours, days or axes."""
    angles, label = seen.values, "".join(seen.names or ())
    if angles.shape[1] != 1 or angles.min() < 0 or len(angles) < _FEWEST_ANGLES:
        return None
    high, is_long = angles.max(), len(angles) >= _FEWEST_TO_JUDGE
    if mentions(label, r"deg(rees?)?") and high <= 36:
        return None
    at_ends = min(np.mean(angles < 20), np.mean(angles > 160))
    sectors = high + 1 - angles.min()  # if they count from 0 or 1
    is_coded = is_long and angles.min() <= 1 and not (angles % 1).any()
    if 2 * np.pi < high <= 24 and mentions(label, r"h(ou)?rs?|times?|clock"):
        what, setting = "hours, as none exceeds 24", "convention='clock'"
    elif is_coded and sectors in (8, 12, 16, 36):
        what = f"the numbers of {sectors:g} sectors or months"
        setting = f"period={sectors:g}"
    elif 2 * np.pi < high <= 24 and is_long and angles.std() > 5.5:
        what, setting = "hours, as none exceeds 24", "convention='clock'"
    elif high <= 366 and mentions(label, r"doy|yday|julian|dayofyear"):
        what, setting = "days of the year", "period=365.25"
    elif 90 < high <= 180 and (
        mentions(label, r"strikes?|ax[ie]s|axial|lineations?")
        or (is_long and at_ends > _CROWDED)
    ):
        what, setting = "axes, as it lies within 0..180", "period=180"
    else:
        return None
    return (
        f"{seen.name} is read as degrees on a whole circle, but looks like {what}. If "
        f"so, set {setting}."
    )


def other_convention(seen: Seen) -> str | None:
    """Compare the names of two columns with what they are read as."""
    names, convention = seen.names or [], seen.convention
    if len(names) != 2:
        return None
    roles = [str(_role(x)) for x in names]
    given, swapped = "_".join(roles), "_".join(roles[::-1])
    if (wanted := given if given in AXIAL else swapped) in AXIAL:
        planes = "planes, which are fitted by their poles"
        what = planes if wanted in PLANES else "lines with no sign"
        order = ", with the columns in that order" * (wanted != given)
        doubt = (
            f"The {listing('column', names)} seem to describe {what}, but are read by "
            f"convention={convention!r}. Use convention={wanted!r}{order}."
        )
        return None if given == convention else doubt
    if any(is_polar := [mentions(x, "zenith|colat(itude)?") for x in names]):
        if is_polar[0] and convention == "hyperspherical":
            return None
        return (
            f"The {listing('column', names)} seem to be measured from a pole. Use "
            "convention='hyperspherical', with the angle from the pole first."
        )
    votes = [mentions(x, ELEVATION_WORDS) - mentions(x, AZIMUTH_WORDS) for x in names]
    named = int(votes[1] > votes[0])
    is_right = convention in ELEVATION and ELEVATION[convention][0] == named
    if votes[0] == votes[1] or is_right:
        return None
    fitting = ["'lat_lon'", "'lon_lat' or 'dec_inc'"][named]
    return (
        f"The names of the {listing('column', names)} contradict "
        f"convention={convention!r}. Use {fitting}, or put the columns in the "
        "convention's order."
    )


# Rows with so many different values are not equal by chance.
_TELLING_VALUES = 10
_FEW_COPIES = 0.02  # a smaller share of the rows changes no test


def copied_rows(seen: Seen) -> str | None:
    """Rows that share their label and their values have come from a join."""
    labels = seen.row_labels
    if labels is None or labels.is_unique:
        return None
    keys = [*zip(labels, map(np.ndarray.tobytes, seen.values), strict=True)]
    # Rounded rows under a subject's label agree at times, but a join copies them all.
    return _copies(seen.name, keys, 0.8 * labels.duplicated().sum())


def copied_parts(seen: Seen) -> str | None:
    """A wide row shows it by its values alone."""
    keys = [row.tobytes() for row in np.ascontiguousarray(seen.values)]
    counts = Counter(keys)
    for i, key in enumerate(keys):
        if counts[key] > 1 and len(np.unique(seen.values[i])) < _TELLING_VALUES:
            keys[i] = str(i).encode()
    return _copies(seen.name, keys, _FEW_COPIES * len(keys)) or copied_rows(seen)


def _copies(name: str, keys: list[Any], chance: float) -> str | None:
    first: dict[object, int] = {}
    copies = [i for i, key in enumerate(keys) if first.setdefault(key, i) != i]
    if len(copies) <= chance:
        return None
    return (
        f"{name} repeats earlier rows exactly in {listing('row', copies)} (counting "
        "from 0), as after a join. Each copy counts as a new sample, which makes "
        "tests far too sure. Drop the copies, as with drop_duplicates()."
    )


def spelt_apart(seen: Seen) -> str | None:
    """`values` holds the distinct labels of a factor, or of groups."""
    spellings = defaultdict(list)
    for label in seen.values.tolist():
        if isinstance(label, str):
            plain = unicodedata.normalize("NFKC", label).strip().casefold()
            spellings[plain].append(label)
    sets = [", ".join(map(ascii, x)) for x in spellings.values() if len(x) > 1]
    if not sets:
        return None
    more = f" So do {len(sets) - 1} more sets." * (len(sets) > 1)
    return (
        f"In {seen.name}, the labels {sets[0]} differ only by case, outer spaces or "
        f"Unicode form, and are being taken as different.{more} If they are the same, "
        "spell them alike."
    )


_OF_COLUMNS = [transposed, running_number, total_column]
DOUBTS: dict[str, list[Callable[[Seen], str | None]]] = {
    "scale": [shares_as_vectors],
    "vectors": [*_OF_COLUMNS, angles_as_vectors],
    "rows": [copied_rows, total_row],
    # Whatever holds for parts, whether or not their zeros are censored.
    "amounts": [
        *_OF_COLUMNS,
        nested_ranks,
        covariate_among_parts,
        transformed_parts,
        copied_parts,
        total_row,
    ],
    "censored parts": [
        absences_left_empty,
        pseudocount,
        code_for_missing,
        mixed_units,
        whole_but_not_counts,
        never_detected,
    ],
    "angles": [other_unit, other_convention, copied_rows],
    "labels": [spelt_apart],
}


def warn_of_doubts(seen: Seen, *kinds: str) -> None:
    for kind in kinds:
        for doubt in DOUBTS[kind]:
            if message := doubt(seen):
                doubt_input(message)
