"""One fit without covariates, with an explanation whenever it goes wrong."""

import math
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._distribution.frame import Frame
from .._distribution.laws.base import RadialLaw
from .._solvers.distinct import distinct_up_to
from .._solvers.marginal.climb import FrameFit
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import DOUBTFUL_RATIO, MAX_ITER, TOL, fit_frames
from .._solvers.marginal.stack import Sample
from .._solvers.marginal.starts import has_ambiguous_mean
from .._support.messages import caller_has, listing, warn
from .._support.typing import Array
from .lobes import warn_if_mean_misleads

_SHRINK = "set alpha='auto', give a small rank, or use shape='isotropic'"


class Wording(NamedTuple):
    """How messages speak of the data."""

    name: str = "X"
    columns: list[str] | None = None
    remedy: str = _SHRINK


def check_enough_rows(
    sample: Sample, shape: Shape, alpha: float | None, wording: Wording
) -> None:
    """Refuse too few rows. An `alpha` of None is yet to be chosen."""
    (Y, weights), needed = sample, shape.min_rows(penalised=alpha != 0)
    distinct = distinct_up_to(needed, Y, weights)
    if distinct >= needed:
        return
    n = Y.shape[1] if weights is None else np.count_nonzero(weights)
    if distinct < 2:
        cause = f"{n} sample(s)" if n < 2 else f"{n} rows with identical directions"
        raise ValueError(
            f"{wording.name} has {cause}, so there is no spread to estimate. Add rows "
            "that differ: alpha helps only from two distinct rows on."
        )
    raise ValueError(
        f"{wording.name} has too few rows: {distinct} distinct, where this shape needs "
        f"{needed} for {shape.d} columns. Add rows, {wording.remedy}."
    )


def checked_fit(
    sample: Sample,
    shape: Shape,
    law: RadialLaw,
    wording: Wording,
    *,
    alpha: float,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    start: Frame | None = None,
    final: bool = True,
) -> FrameFit:
    """Return a stack of one fit.

    A fit that is not `final` only starts a larger model, so its lobes do not matter.
    """
    Y, weights = sample
    check_enough_rows(sample, shape, alpha, wording)
    fit = fit_frames(
        sample.stack(alpha),
        shape,
        law,
        tol=tol,
        max_iter=max_iter,
        start=start,
        try_other_starts=True,
    )
    values = fit.frame.eigenvalues[0]
    if fit.degenerate[0]:
        cause = _collapse(Y if weights is None else Y[:, weights > 0], shape, wording)
        if law.df < math.inf:
            cause += " Heavy tails make that likelier, so a larger df may help."
        if not alpha:
            raise ValueError(f"{cause} Drop redundant columns, {wording.remedy}.")
        warn(f"{cause} Raise alpha, or drop repeated rows.", ConvergenceWarning)
    elif not fit.converged[0]:
        warn(
            f"The fit to {wording.name} did not converge in {fit.n_iter[0]} steps. "
            f"{'Raise max_iter' if caller_has('max_iter') else 'Add rows'}, "
            f"{wording.remedy}.",
            ConvergenceWarning,
        )
    elif values[-1] > DOUBTFUL_RATIO * values[0]:
        warn(
            f"The rows of {wording.name} lie almost in a subspace (the eigenvalues "
            f"span a ratio of {values[-1] / values[0]:.0e}), so rounding in the data "
            f"may decide the fit. Drop redundant columns, {wording.remedy}."
        )
    elif final and has_ambiguous_mean(fit.frame)[0]:
        warn_if_mean_misleads(fit.frame, sample, law, wording.name)
    return fit


def _collapse(Y: Array, shape: Shape, wording: Wording) -> str:
    """Say why the likelihood has no maximum."""
    if shape.is_low_rank:
        return (
            f"Most rows of {wording.name} are identical or vary along no more than "
            f"rank={shape.rank} axes, so the likelihood has no maximum."
        )
    _, sizes, axes = np.linalg.svd(np.linalg.qr(Y.T, mode="r"))
    rank = np.count_nonzero(sizes > 1e-7 * sizes[0])
    if rank == len(Y):
        return (
            f"Most rows of {wording.name} are identical or lie in a subspace (as when "
            "a part is nearly always zero), so the likelihood has no maximum."
        )
    involved = np.flatnonzero(np.abs(axes[rank:]).max(axis=0) > 1e-4)
    labels = [wording.columns[j] for j in involved] if wording.columns else involved
    state = "is always zero" if len(involved) == 1 else "are zero or linearly dependent"
    return (
        f"The rows of {wording.name} lie in a subspace of dimension {rank}, not "
        f"{len(Y)}: {listing('column', labels)} {state}. So the likelihood has no "
        "maximum."
    )
