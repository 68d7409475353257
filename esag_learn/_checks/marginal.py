"""Errors and warnings about a fit without covariates, and about any fitted mean."""

import math
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw
from .._solvers.marginal.samples import Sample, Shape
from .._solvers.marginal.scoring import FrameFit
from .._solvers.marginal.solver import DOUBTFUL_RATIO, MAX_ITER, TOL, fit_frames
from .._solvers.marginal.starts import WASTED_MASS, far_side, has_ambiguous_mean
from .._utils.arrays import as_shares, distinct_up_to
from .._utils.linalg import leading_axes
from .._utils.messages import caller_has, listing, warn
from .._utils.typing import Array
from ..exceptions import FitWarning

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
    final: bool = True,
) -> FrameFit:
    """Check the rows, fit one distribution to them, and report on it.

    It returns a stack of one fit. One that is not `final` only starts a larger model,
    so it does not matter if it has two lobes.
    """
    check_enough_rows(sample, shape, alpha, wording)
    fit = fit_frames(sample.stack(alpha), shape, law, tol=tol, max_iter=max_iter)
    report_marginal_fit(fit, sample, shape, law, alpha, wording, final)
    return fit


def report_marginal_fit(
    fit: FrameFit,
    sample: Sample,
    shape: Shape,
    law: RadialLaw,
    alpha: float,
    wording: Wording,
    final: bool = True,
) -> None:
    """Raise or warn if the fit collapsed, did not converge, or misplaces its mean."""
    Y, weights = sample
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
            f"may decide the fit. Drop redundant columns, {wording.remedy}.",
            FitWarning,
        )
    elif final and has_ambiguous_mean(fit.frame)[0]:
        warn_if_mean_misleads(fit.frame, sample, law, wording.name)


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


# The rows' main axis must be this many times closer to them than the mean is.
_AXIS_ADVANTAGE = 2.5
# And it must hold this share of their scatter, well beyond what chance gives.
_LEAST_AXIS_SHARE, _CHANCE_MARGIN = 0.4, 2.0
# A larger share of rows on the far side is a second polarity.
_MOST_WILD = 0.2


def warn_if_mean_misleads(
    frames: Frame, sample: Sample, law: RadialLaw, name: str
) -> bool:
    """Warn if the fitted mean direction does not describe the rows.

    That happens in two ways. Heavy-tailed rows may sit in one lobe of a bimodal fit,
    whose other lobe is empty. Or the rows have two polarities, and sit in both. It
    takes one frame for all the rows, or one for each, and tells whether it warned.
    """
    Y, (d, n) = sample.Y, sample.Y.shape
    shares = np.full(n, 1 / n) if sample.weights is None else as_shares(sample.weights)
    side = far_side(sample.stack())
    expected, observed = (shares * side.expected(frames, law)).sum(), side.observed[0]

    scatter, axes = leading_axes(Y * np.sqrt(shares), 1)
    along = axes[0] @ Y
    from_axis = np.arccos(np.minimum(np.abs(along), 1))
    from_mean = shares @ np.arccos(np.clip((frames.direction.T * Y).sum(axis=0), -1, 1))
    by_chance = 1 / d + _CHANCE_MARGIN * np.sqrt(shares @ shares / d)
    is_axial = scatter[-1] > max(_LEAST_AXIS_SHARE, by_chance)

    if expected - observed > WASTED_MASS:
        symptom = (
            f"has two opposite lobes: it puts {expected:.0%} of its mass on the side "
            f"that holds {observed:.0%} of the rows"
        )
    elif is_axial and from_mean > _AXIS_ADVANTAGE * (shares @ from_axis):
        symptom = (
            "has two opposite lobes, and the rows lie on average "
            f"{np.degrees(from_mean):.0f}° from its mean"
        )
    else:
        return False
    remedy = _remedy(along, from_axis, shares, law, bool(Y.min() >= 0))
    warn(
        f"The fit to {name} {symptom}, so its mean direction does not describe them. "
        f"{remedy}",
        FitWarning,
    )
    return True


def _remedy(
    along: Array, from_axis: Array, shares: Array, law: RadialLaw, positive: bool
) -> str:
    is_far = along * (shares @ along) < 0
    # Reversed rows lie as near to the axis as the others do. Outliers lie anywhere.
    if shares[is_far].sum() > 0:
        far, near = (
            np.average(from_axis[x], weights=shares[x]) for x in (is_far, ~is_far)
        )
        if far < 2 * near or shares[is_far].sum() > _MOST_WILD:
            if not caller_has("shape") and caller_has("formula"):  # a table model
                return "The rows have two polarities: reverse one, or fit them apart."
            return (
                "The rows have two polarities: reverse one with "
                "esag_learn.preprocessing.FlipToHemisphere, or fit both with "
                "ESAGMixture."
            )
    cause = "Compositions with heavy tails" if positive else "A few outliers"
    heavier = "df='auto'" if law.df == math.inf else "a smaller df, or df='auto'"
    power = (
        "power" if caller_has("detection_limits") else "power in CompositionToSphere"
    )
    also = f", and a smaller {power}" if positive and not caller_has("degrees") else ""
    return f"{cause} do this. Use {heavier}{also}."
