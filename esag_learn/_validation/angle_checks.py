"""Checks that a table holds angles, in the units and the order that were stated."""

from collections.abc import Sequence

import numpy as np

from .._utils.arrays import Array
from .._utils.messages import listing, warn
from ..exceptions import InputWarning
from .column_checks import Seen
from .labels import AZIMUTH_WORDS, ELEVATION_WORDS, locate, mentions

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
_CODES = 888, 990, 999, 999.9, 999.99, 8888, 9999, 9999.9, 32767, 32768, 99999, 999999
_SMALL_CODES = -1, -9, -99, -99.9, -99.99
# Fewer degrees than this can all lie near 0 by chance.
_FEWEST_ROWS, _FEWEST_TO_JUDGE = 5, 20
# Bearings that put this share near both 0 and 180 would also pass them.
_CROWDED = 0.1


def check_angles(
    angles: Array, name: str, names: list[str] | None, convention: str, turn: float
) -> None:
    degrees = turn != 2 * np.pi
    _check_codes(angles, name, names, turn)
    if not degrees and np.abs(angles).max() > 2 * turn:
        warn(
            f"{name} holds angles as large as {np.abs(angles).max():.4g} radians, "
            "which look like degrees. If they are, set degrees=True.",
            InputWarning,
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
    outside, coded = sizes > 2 * turn, among(sizes, _CODES)
    # Angles that count whole turns pass through these values honestly.
    if coded.any() and (sizes[~coded] <= 1.01 * turn).all():
        raise ValueError(message(coded))
    are_few = len(np.unique(angles[outside])) <= 2 < (~outside).sum()
    if outside.any() and are_few and (sizes[~outside] <= 1.01 * turn).all():
        warn(message(outside), InputWarning)
        return
    small = among(angles, _SMALL_CODES)
    others = np.where(small, np.inf, angles)
    # A value below a column that is otherwise never negative, and is met repeatedly.
    small &= (others.min(axis=0) >= 0) & (small.sum(axis=0) >= 2)
    small &= (~small).sum(axis=0) >= 2 * _FEWEST_ROWS
    if small.any():
        warn(message(small), InputWarning)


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
    has_fractions = len(angles) >= _FEWEST_ROWS and (angles % 1).any()
    is_small = has_fractions and largest <= 2 * np.pi + _ROUNDING
    says_degrees = any(mentions(x, r"deg(rees?)?") for x in names or ())
    if not (seen.degrees and is_small) or says_degrees:
        return None
    days = " For fractions of a day, set convention='clock', period=1." * bool(
        largest <= 1
    )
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
    if angles.shape[1] != 1 or angles.min() < 0 or len(angles) < _FEWEST_ROWS:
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
