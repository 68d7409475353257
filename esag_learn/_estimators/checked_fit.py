"""One fit without covariates, with an explanation whenever it goes wrong."""

from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._distribution.frame import Frame
from .._solvers.distinct import distinct_up_to
from .._solvers.marginal.lobes import WASTED_MASS, far_side
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import DOUBTFUL_RATIO, FrameFit, fit_frames
from .._solvers.marginal.starts import is_ambiguous
from .._solvers.marginal.steps import Stack
from .._support.messages import listing, warn
from .._support.typing import Array

_SHRINK = "set alpha > 0 (0.1 is a fair start), or use shape='isotropic'"


class Subject(NamedTuple):
    """How messages speak of the data."""

    name: str = "X"
    columns: list[str] | None = None
    remedy: str = _SHRINK


def check_enough_rows(
    Y: Array, weights: Array | None, shape: Shape, alpha: float, subject: Subject
) -> None:
    needed = shape.min_rows(penalised=alpha > 0)
    distinct = distinct_up_to(needed, Y, weights)
    if distinct >= needed:
        return
    n = Y.shape[1] if weights is None else np.count_nonzero(weights)
    if distinct < 2:
        cause = f"{n} sample(s)" if n < 2 else f"{n} rows with identical directions"
        raise ValueError(
            f"{subject.name} has {cause}, so there is no spread to estimate. Add rows "
            "that differ: alpha helps only from two distinct rows on."
        )
    raise ValueError(
        f"{subject.name} has too few rows: {distinct} distinct, where this shape needs "
        f"{needed} for {shape.d} columns. Add rows, {subject.remedy}."
    )


def checked_fit(
    Y: Array,
    weights: Array | None,
    shape: Shape,
    subject: Subject,
    *,
    alpha: float,
    tol: float,
    max_iter: int,
    start: Frame | None = None,
    final: bool = True,
) -> FrameFit:
    """Fit (d, n) unit columns, and return a stack of one fit.

    A fit that is not `final` only starts a larger model, so its lobes do not matter.
    """
    check_enough_rows(Y, weights, shape, alpha, subject)
    fit = fit_frames(
        Y[None],
        shape,
        weights=None if weights is None else weights[None],
        alpha=alpha,
        tol=tol,
        max_iter=max_iter,
        start=start,
    )
    values = fit.frame.eigenvalues[0]
    if fit.degenerate[0]:
        cause = _collapse(Y if weights is None else Y[:, weights > 0], subject)
        if not alpha:
            raise ValueError(f"{cause} Drop redundant columns, {subject.remedy}.")
        warn(f"{cause} Raise alpha, or drop repeated rows.", ConvergenceWarning)
    elif not fit.converged[0]:
        warn(
            f"The fit to {subject.name} did not converge in {fit.n_iter[0]} steps. "
            f"Raise max_iter, {subject.remedy}.",
            ConvergenceWarning,
        )
    elif values[-1] > DOUBTFUL_RATIO * values[0]:
        warn(
            f"The rows of {subject.name} lie almost in a subspace (the eigenvalues "
            f"span a ratio of {values[-1] / values[0]:.0e}), so rounding in the data "
            f"may decide the fit. Drop redundant columns, {subject.remedy}."
        )
    elif final and is_ambiguous(fit.frame)[0]:
        _warn_if_lopsided(fit.frame, Y, weights, subject)
    return fit


def _warn_if_lopsided(
    frame: Frame, Y: Array, weights: Array | None, subject: Subject
) -> None:
    shares = None if weights is None else weights[None] / weights.sum()
    side = far_side(Stack(Y[None], shares, np.zeros(1)))
    expected, observed = side.expected(frame)[0], side.observed[0]
    if expected - observed > WASTED_MASS:
        warn(
            f"The fit to {subject.name} has two opposite lobes: it puts "
            f"{expected:.0%} of its mass on the side that holds {observed:.0%} "
            "of the rows, so its mean direction does not describe them. Flip or drop "
            "reversed rows, fit several components with ESAGMixture, "
            f"{subject.remedy}."
        )


def _collapse(Y: Array, subject: Subject) -> str:
    """Say why the likelihood has no maximum."""
    _, sizes, axes = np.linalg.svd(np.linalg.qr(Y.T, mode="r"))
    rank = np.count_nonzero(sizes > 1e-7 * sizes[0])
    if rank == len(Y):
        return (
            f"Most rows of {subject.name} are identical or lie in a subspace (as when "
            "a part is nearly always zero), so the likelihood has no maximum."
        )
    involved = np.flatnonzero(np.abs(axes[rank:]).max(axis=0) > 1e-4)
    labels = [subject.columns[j] for j in involved] if subject.columns else involved
    state = "is always zero" if len(involved) == 1 else "are zero or linearly dependent"
    return (
        f"The rows of {subject.name} lie in a subspace of dimension {rank}, not "
        f"{len(Y)}: {listing('column', labels)} {state}. So the likelihood has no "
        "maximum."
    )
