"""Tests of a sample that need no model: of uniformity, and of a reversal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._input.arguments import check_choice
from .._input.cells import as_directions
from .._input.containers import as_array
from .._input.doubts import AXIAL
from .._input.sheet import paired_groups
from .._persistence import public
from .._resampling.runner import Runner, bootstrap_pvalue, resampled_counts
from .._solvers.circular import Outcome, any_modes, rayleigh, turned_at_random, v_test
from .._tables.angles import read_angles, read_either
from .._utils import arrays, messages
from .._utils.arrays import Array, Seed, Streams, Table, group_sums, unit_columns
from .._utils.reports import Report, Result, pvalue_text
from ..preprocessing._directions import FlipToHemisphere
from ._model_tests import HypothesisResult

# Whether directions have any preference at all.


@messages.warns_caller
def uniformity_test(
    X: Table,
    *,
    convention: str | None = None,
    degrees: bool = True,
    period: float | None = None,
    towards: Any = None,
    method: str = "auto",
    groups: Table = None,
    n_bootstrap: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> HypothesisResult:
    """Test whether directions, of any dimension, are uniform.

    Parameters
    ----------
    X : array-like of shape (n, d), (n, d - 1) or (n,)
        Vectors, or with a convention or a period, angles.
    convention : str, default=None
        As in `esag_learn.preprocessing.AnglesToSphere`.
    degrees : bool, default=True
        Whether angles are in degrees. False means radians.
    period : float, default=None
        Of one angle, in its own unit.
    towards : float or array-like, default=None
        A direction that was expected before the rows were seen, in X's own form. It
        gives the V test.
    method : {"auto", "rayleigh"}, default="auto"
        Rayleigh's test sees one mode. "auto" gives it three quarters of the level. The
        rest goes to Bingham's test, which sees two opposite modes, and to the higher
        harmonics, which see more. Lines and planes are tested by the even ones alone.
    groups : array-like of shape (n,), default=None
        Labels, such as animals. Each counts once, and may have a heading of its own.
    n_bootstrap : int, default=None
        None takes the p-value from a formula, which holds from five rows. A number
        takes it from so many random rotations.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    HypothesisResult
        Its statistic is d·n·R² for the mean resultant length R, or the V test's u. For
        lines and planes it is Bingham's.

    References
    ----------
    Jupp (2001). Modifications of the Rayleigh and Bingham tests for uniformity of
    directions. Journal of Multivariate Analysis 77.

    Examples
    --------
    >>> from esag_learn.inference import uniformity_test
    >>> bearings = [350, 10, 20, 40, 75, 300, 5, 15, 100]
    >>> round(uniformity_test(bearings, convention="compass").pvalue, 3)
    0.006
    """
    check_choice("method", method, ["auto", "rayleigh"])
    count = 1 if n_bootstrap is None else n_bootstrap
    runner = Runner(count, n_jobs, random_state, verbose)
    Y, angles = read_either(X, "X", convention, degrees, period)
    axial = convention in AXIAL
    if axial and (towards is not None or method != "auto"):
        raise ValueError(
            f"Under convention={convention!r} the rows have no sign, so Rayleigh's "
            "test and the V test have no meaning. Leave method and towards out."
        )
    if Y.shape[1] < 2:
        raise ValueError("X has one row, and a test of uniformity needs several.")
    units = paired_groups(groups, X, None, Y.shape[1])
    test: Any = partial(any_modes, axial=axial) if method == "auto" else rayleigh
    against = "any number of modes" if method == "auto" else "one mode"
    if towards is not None:
        row = as_array(towards, "towards").reshape(1, -1)
        if angles:
            row = angles.directions(row, "towards")
        direction = as_directions(row, "towards", d=len(Y), check="")[:, 0]
        test = partial(v_test, towards=direction)
        against = f"a mode at {towards}"
    found, null = test(Y, units), None
    if n_bootstrap is not None:
        null, _ = runner.run(partial(_surprises, test, Y, units), 256)
        found = found._replace(pvalue=bootstrap_pvalue(_surprise(found), null[:, 0]))
    name = {1: "rayleigh", 2: "bingham"}.get(found.degree, "harmonic")
    return HypothesisResult(
        hypothesis=f"the directions are uniform, against {against}",
        statistic_name=name if towards is None else "v",
        statistic=found.statistic,
        pvalue=found.pvalue,
        df=found.df,
        null_distribution=None if null is None else null[:, 1],
        method="formula" if null is None else "rotation",
    )


def _surprise(found: Outcome) -> float:
    return float(-np.log(found.pvalue + 1e-300))


def _surprises(
    test: Callable[[Array, Array], Outcome], Y: Array, groups: Array, streams: Streams
) -> Array:
    outcomes = (test(turned_at_random(Y, groups, rng), groups) for rng in streams)
    return np.array([[_surprise(x), x.statistic] for x in outcomes])


# Whether the two polarities of a section are antipodal.

_LEVEL = 0.05
# McFadden and McElhinny's classes, by the largest critical angle of each in degrees.
_CLASSES = {"A": 5, "B": 10, "C": 20}
_FEWEST = 5  # of each polarity


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class ReversalResult(Result):
    """The outcome of `reversal_test`.

    Attributes
    ----------
    angle : float
        Between one polarity's mean and the antipode of the other's, in degrees.
    critical_angle : float
        The angle past which the test rejects at 0.05, in degrees.
    classification : str
        "negative" if it rejects. Otherwise "A", "B" or "C" for a critical angle of up
        to 5°, 10° or 20°, and past that "indeterminate" (McFadden and McElhinny, 1990).
    pvalue : float
        The p-value. Small values are evidence against the null hypothesis.
    counts : tuple of int
        The directions of each polarity, the commoner first.

    Examples
    --------
    >>> import numpy as np
    >>> from esag_learn.inference import reversal_test
    >>> means = np.repeat([[10, 50], [190, -50]], 40, axis=0)
    >>> angles = np.random.default_rng(0).normal(means, [8, 5])
    >>> reversal_test(angles, random_state=0).counts
    (40, 40)
    """

    angle: float
    critical_angle: float
    classification: str
    pvalue: float
    counts: tuple[int, int]

    def to_frame(self) -> Any:
        """Return the attributes, so that sections can be stacked.

        Returns
        -------
        pandas.DataFrame with one row
        """
        return pd.DataFrame([vars(self)])

    def _report(self) -> Report:
        test = self.to_frame().iloc[0]
        rows = {
            "directions": " and ".join(map(str, test.counts)),
            "angle between the means": f"{test.angle:.1f}°",
            "critical angle": f"{test.critical_angle:.1f}°",
            "p-value": pvalue_text(test.pvalue),
            "classification": test.classification,
        }
        return Report("Reversal test", rows)


@messages.warns_caller
def reversal_test(
    X: Table,
    *,
    convention: str | None = "dec_inc",
    degrees: bool = True,
    groups: Table = None,
    n_bootstrap: int = 1999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> ReversalResult:
    """Test whether the mean directions of two polarities are antipodal.

    Rows get their polarity from the main axis. The angle between the means is divided
    by its standard error, and each polarity is resampled about its own mean. So they
    need not be Fisherian, or equally scattered.

    Parameters
    ----------
    X : array-like of shape (n, 2)
        Angles of both polarities.
    convention : str or None, default="dec_inc"
        As in `esag_learn.preprocessing.AnglesToSphere`. None is for vectors.
    degrees : bool, default=True
        Of X. The result is always in degrees.
    groups : array-like of shape (n,), default=None
        Labels, such as sites. Each then counts once in a polarity, by its mean.
    n_bootstrap : int, default=1999
        The number of bootstrap replicates.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    ReversalResult

    Notes
    -----
    Only the classes are McFadden and McElhinny's. Their test, which PmagPy has as
    `reversal_test_MM1990`, takes the directions as Fisherian. With few sites the two
    often give different classes.

    References
    ----------
    McFadden and McElhinny (1990). Classification of the reversal test in
    palaeomagnetism. Geophysical Journal International 103(3), 725–729.

    Examples
    --------
    >>> import numpy as np
    >>> from esag_learn.inference import reversal_test
    >>> means = np.repeat([[10, 50], [190, -50]], 40, axis=0)
    >>> angles = np.random.default_rng(0).normal(means, [8, 5])
    >>> reversal_test(angles, random_state=0).classification
    'A'
    """
    runner, vectors = Runner(n_bootstrap, n_jobs, random_state, verbose), X
    if convention in AXIAL:
        raise ValueError(
            f"Under convention={convention!r} the rows have no sign, and so no "
            "polarity. For declinations and inclinations, use 'dec_inc'."
        )
    if convention is not None:
        vectors = read_angles(X, "X", convention, degrees)[0].T
    flip = FlipToHemisphere().set_output(transform="default").fit(vectors)
    Y, polarity = flip.transform(vectors), flip.polarity(vectors)
    numbered = paired_groups(groups, X, None, len(Y))
    sets = [_group_means(Y[polarity == x], numbered[polarity == x]) for x in (1, -1)]
    sets.sort(key=len, reverse=True)
    if len(sets[1]) < _FEWEST:
        raise ValueError(
            f"X has {len(sets[0])} {'directions' if groups is None else 'groups'} of "
            f"one polarity and {len(sets[1])} of the other, and the test needs "
            f"{_FEWEST} of each. Pass both polarities as they were measured, without "
            "flipping either."
        )
    each = [_mean_and_variance(x, np.ones((1, len(x)))) for x in sets]
    means, variances = zip(*each, strict=True)
    gap = float(np.linalg.norm(means[0] - means[1]))
    error = float(np.sqrt(np.sum(variances)))
    null, _ = runner.run(partial(_pivots, sets, means), arrays.batch_size(Y.size))
    pvalue = bootstrap_pvalue(gap / max(error, 1e-300), null)
    reach = error * np.quantile(null, 1 - _LEVEL, method="weibull")
    chords = np.minimum([gap, reach], 2)
    angle, critical = np.degrees(2 * np.arcsin(chords / 2)).tolist()
    reached = (name for name, most in _CLASSES.items() if critical <= most)
    passed = next(reached, "indeterminate")
    return ReversalResult(
        angle=angle,
        critical_angle=critical,
        classification="negative" if angle > critical else passed,
        pvalue=pvalue,
        counts=(len(sets[0]), len(sets[1])),
    )


def _group_means(Y: Array, groups: Array) -> Array:
    if not len(Y):
        return Y
    return unit_columns(group_sums(Y, np.unique(groups, return_inverse=True)[1]).T).T


def _mean_and_variance(Y: Array, counts: Array) -> tuple[Array, Array]:
    """Return the (B, d) mean directions of resamples, and their mean squared errors."""
    n, resultants = len(Y), counts @ Y
    lengths = np.linalg.norm(resultants, axis=1)
    means = resultants / lengths[:, None]
    scatter = (counts * (1 - (means @ Y.T) ** 2)).sum(axis=1)
    return means, np.maximum(scatter, 0) / lengths**2 * n / (n - 1)


def _pivots(sets: list[Array], means: tuple[Array, ...], streams: Streams) -> Array:
    each = (_mean_and_variance(x, resampled_counts(len(x), streams)) for x in sets)
    (first, one), (second, other) = each
    gaps = np.linalg.norm(first - means[0] - second + means[1], axis=1)
    return gaps / np.sqrt(one + other + 1e-300)
