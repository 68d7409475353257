"""Whether directions have any preference at all."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._resampling.runner import Runner, bootstrap_pvalue
from .._responses.angles import read_either
from .._solvers.circular import Outcome, any_modes, rayleigh, turned_at_random, v_test
from .._utils.arrays import Array, Seed, Streams, Table
from .._utils.messages import warns_caller
from .._validation.angle_checks import AXIAL
from .._validation.arguments import check_choice
from .._validation.data_frames import as_array
from .._validation.sheet import paired_groups
from .._validation.tables import as_directions
from ._hypothesis_result import HypothesisResult


@warns_caller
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
