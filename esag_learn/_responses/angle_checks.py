"""Checks that a table holds angles, in the units and the order that were stated."""

from collections.abc import Sequence

import numpy as np

from .._input.labels import AZIMUTH_WORDS, ELEVATION_WORDS, locate, mentions
from .._support.messages import listing, warn
from .._support.typing import Array

# For each convention at d = 3: the column of the elevation, and what it is called.
ELEVATION = {
    "lat_lon": (0, "latitude"),
    "lon_lat": (1, "latitude"),
    "dec_inc": (1, "inclination"),
}
_ROUNDING = 1e-6  # π/2 in float32 is above π/2
# The usual codes for a missing value: first those that cannot be angles.
_CODES = 888, 990, 999, 999.9, 999.99, 8888, 9999, 9999.9, 32767, 32768, 99999, 999999
_SMALL_CODES = -1, -9, -99, -99.9, -99.99
# Fewer degrees than this can all lie near 0 by chance.
_FEWEST_ROWS = 5


def check_angles(
    angles: Array, name: str, names: list[str] | None, convention: str, degrees: bool
) -> None:
    turn = 360 if degrees else 2 * np.pi
    _check_codes(angles, name, names, turn)
    if not degrees and np.abs(angles).max() > 2 * turn:
        warn(
            f"{name} holds angles as large as {np.abs(angles).max():.4g} radians, "
            "which look like degrees. If they are, set degrees=True."
        )
    bad, quarter = np.zeros(angles.shape, dtype=bool), turn / 4
    if convention in ELEVATION:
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
    outside, coded = sizes > 2 * turn, among(sizes, _CODES)
    # Angles that count whole turns pass through these values honestly.
    if coded.any() and (sizes[~coded] <= 1.01 * turn).all():
        raise ValueError(message(coded))
    if (
        outside.any()
        and (sizes[~outside] <= 1.01 * turn).all()
        and len(np.unique(angles[outside])) <= 2 < (~outside).sum()
    ):
        warn(message(outside))
        return
    small = among(angles, _SMALL_CODES)
    others = np.where(small, np.inf, angles)
    # A value below a column that is otherwise never negative, and is met repeatedly.
    small &= (
        (others.min(axis=0) >= 0)
        & (small.sum(axis=0) >= 2)
        & ((~small).sum(axis=0) >= 2 * _FEWEST_ROWS)
    )
    if small.any():
        warn(message(small))


def warn_about_units(
    angles: Array, name: str, names: list[str] | None, degrees: bool
) -> None:
    other, setting = ("radians", False) if degrees else ("degrees", True)
    pattern = r"rad(ians?)?" if degrees else r"deg(rees?)?"
    named = [x for x in names or () if mentions(x, pattern)]
    if named:
        warn(
            f"The {listing('column', named)} of {name} seem(s) to be in {other}. If "
            f"so, set degrees={setting}."
        )
    elif degrees and len(angles) >= _FEWEST_ROWS and (angles % 1).any():
        largest = np.abs(angles).max()
        if largest <= 2 * np.pi + _ROUNDING and not any(
            mentions(x, r"deg(rees?)?") for x in names or ()
        ):
            warn(
                f"No angle in {name} exceeds {largest:.3g} degrees, so they look like "
                "radians. If they are, set degrees=False."
            )


def warn_about_names(names: list[str], convention: str) -> None:
    """Compare the column that is called an elevation with the one read as such."""
    if len(names) != 2:
        return
    votes = [mentions(x, ELEVATION_WORDS) - mentions(x, AZIMUTH_WORDS) for x in names]
    if votes[0] == votes[1]:
        return
    named = int(votes[1] > votes[0])
    if convention in ELEVATION and ELEVATION[convention][0] == named:
        return
    fitting = ["'lat_lon'", "'lon_lat' or 'dec_inc'"][named]
    warn(
        f"The names of the {listing('column', names)} contradict convention="
        f"{convention!r}. Use {fitting}, or put the columns in the convention's order."
    )
