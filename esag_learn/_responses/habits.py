"""Warnings about habits of preparing a table of parts that change the answer.

Each takes (n, d) values, with 0 below a limit and NaN where nothing was measured.
"""

import re

import numpy as np

from .._input.labels import locate
from .._support.messages import listing, warn
from .._support.typing import Array

_CODES = 999, 999.9, 999.99, 8888, 9999, 9999.9, 9999.99, 32767, 99999, 999999
# By the power of ten that turns each into a fraction.
_UNITS = {
    2: r"pct|percent|%",
    6: r"ppm|mg[/_ ]?(kg|l)|[uµμ]g[/_ ]?g",
    9: r"ppb|[uµμ]g[/_ ]?(kg|l)|ng[/_ ]?g",
}
# So many of the least value, and no 0, do not come by chance.
_FEWEST_TIED, _LEAST_TIED_SHARE = 8, 0.01
_FEW_READS, _MANY_MISSING = 3, 0.25


def is_whole(values: Array) -> bool:
    return not (np.nan_to_num(values) % 1).any()


def warn_about_preparation(values: Array, name: str, names: list[str] | None) -> None:
    has_no_zero = not (values == 0).any()
    if has_no_zero and _missing_are_absences(values):
        warn(
            f"{name} has {np.isnan(values).sum():,} NaN and not one 0, as when a pivot "
            "leaves absences empty. NaN is taken as not measured, and is filled in "
            "from the other parts. If these are absences, use fillna(0)."
        )
    elif has_no_zero:
        _warn_if_pseudocount(values, name)
    _warn_if_codes(values, name, names)
    _warn_if_units_differ(name, names or [])


def _missing_are_absences(values: Array) -> bool:
    missing = np.isnan(values)
    if missing.sum() < _FEW_READS:
        return False
    if is_whole(values):  # a part that is often seen once is also missed at times
        singles = (values[:, missing.any(axis=0)] == 1).sum()
        return singles >= _FEW_READS or missing.mean() > _MANY_MISSING
    totals = np.nansum(values, axis=1)  # the rest of each row leaves no room
    return np.ptp(totals) < 1e-4 * totals.max()


def _warn_if_pseudocount(values: Array, name: str) -> None:
    least = np.nanmin(values)
    n_tied = np.count_nonzero(values == least)
    if (
        n_tied < max(_FEWEST_TIED, _LEAST_TIED_SHARE * values.size)
        or not (values > least).any()
    ):
        return
    # Rounded measurements lie on a grid, and thin out towards their least value.
    above = values[values > least].min()
    steps, n_next = least / (above - least), np.count_nonzero(values == above)
    is_off_grid = not np.isclose(steps, round(steps), rtol=1e-3, atol=0)
    if is_off_grid or n_tied > (0.5 if least == 1 else 3) * n_next:
        warn(
            f"{name} has no 0, but its least value, {least:g}, comes {n_tied:,} times, "
            "as when a pseudocount is added or zeros are replaced. Those cells are "
            "taken as seen, so a difference in depth can pass for an effect. Pass the "
            "zeros as they were."
        )


def _warn_if_codes(values: Array, name: str, names: list[str] | None) -> None:
    large = values >= min(_CODES)
    coded = np.zeros(values.shape, bool)
    coded[large] = np.isin(values[large].round(2), _CODES)
    if not coded.any():
        return
    others = np.where(coded, 0, np.nan_to_num(values))
    coded &= values > 2 * others.max(axis=0)
    # Counts reach such a value once by chance.
    coded &= (
        (coded.sum(axis=0) > 1) | (values > 2 * others.max()) | (not is_whole(others))
    )
    if coded.any():
        warn(
            f"{name} holds {values[coded][0]:g} in {locate(coded, names)}, which looks "
            "like a code for a missing value, and is being read as an amount. If it is "
            "one, write NaN."
        )


def _warn_if_units_differ(name: str, names: list[str]) -> None:
    examples = []
    for unit in _UNITS.values():
        pattern = re.compile(rf"(?:(?<![a-z])|(?=%))({unit})[\])]?\s*$", re.I)
        examples += [x for x in names if pattern.search(x)][:1]
    if len(examples) > 1:
        warn(
            f"By their names, the {listing('column', examples)} of {name} are in "
            "different units, but the parts are summed as one. Convert them to one "
            "unit: 1% is 10,000 ppm."
        )
