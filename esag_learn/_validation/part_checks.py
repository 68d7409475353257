"""Doubts about how a table of parts was prepared. `doubts.py` lists them."""

import re

import numpy as np

from .._utils.arrays import Array
from .._utils.messages import listing
from .column_checks import Seen, is_whole, running_number
from .labels import locate, name_columns

_CODES = 999, 999.9, 999.99, 8888, 9999, 9999.9, 9999.99, 32767, 99999, 999999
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
    values, large = seen.values, seen.values >= min(_CODES)
    coded = np.zeros(values.shape, bool)
    coded[large] = np.isin(values[large].round(2), _CODES)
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
