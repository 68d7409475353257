"""Errors and warnings about a fit without covariates, and about any fitted mean."""

import math
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw, radial_law
from .._solvers.marginal.samples import Sample, Shape
from .._solvers.marginal.scoring import FrameFit
from .._solvers.marginal.solver import DOUBTFUL_RATIO, MAX_ITER, TOL, fit_frames
from .._solvers.marginal.starts import WASTED_MASS, far_side, has_ambiguous_mean
from .._solvers.shrunk.closed_form import has_spread
from .._utils.arrays import distinct_up_to
from .._utils.linalg import leading_axes
from .._utils.messages import caller_has, listing, remedies, warn
from .._utils.typing import Array
from ..exceptions import FitWarning, InputWarning

_SHRINK = "set shrinkage='auto'", "set alpha='auto'", "use shape='isotropic'"


class Wording(NamedTuple):
    """How messages speak of the data."""

    name: str = "X"
    columns: list[str] | None = None
    remedies: tuple[str, ...] = _SHRINK  # for a shape that the rows cannot determine

    def advice(self, *more: str, **by_argument: str) -> str:
        return remedies(*self.remedies, *more, **by_argument)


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
            "that differ: alpha and shrinkage help only from two distinct rows on."
        )
    raise ValueError(
        f"{wording.name} has too few rows: {distinct} distinct, where this shape needs "
        f"{needed} for {shape.d} columns. {wording.advice('add rows')}"
    )


def check_spread(samples: list[Sample], wording: Wording) -> None:
    """Refuse a shrunk fit unless some sample has two rows that differ."""
    if not any(has_spread(*x) for x in samples):
        check_enough_rows(samples[0], Shape.of_rank(0, len(samples[0].Y)), 0.0, wording)
        raise ValueError(
            f"Nearly all the weight of {wording.name} is on one row, so there is no "
            "spread to estimate. Use more even weights."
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


def report_shrunk_fit(
    frames: Frame, samples: list[Sample], df: float, names: list[str]
) -> None:
    """A shrunk fit takes its mean from the rows, so only two polarities mislead it."""
    for k, (direction, sample) in enumerate(
        zip(frames.direction, samples, strict=True)
    ):
        if (direction @ sample.Y < 0).any():
            warn_if_mean_misleads(frames[k][None], sample, radial_law(df), names[k])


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
    Y = sample.Y if sample.weights is None else sample.Y[:, sample.weights > 0]
    values = fit.frame.eigenvalues[0]
    is_flat = values[-1] > DOUBTFUL_RATIO * values[0]
    if fit.degenerate[0]:
        cause = _collapse(Y, shape, wording)
        if sample.n_distinct > 2 * (effective := 1 / (sample.shares**2).sum()):
            cause += f" Under these weights, it rests on about {effective:.0f} rows."
        if law.df < math.inf:
            cause += " Heavy tails make that likelier, so a larger df may help."
        if not alpha:
            raise ValueError(f"{cause} {_advice_on_subspace(Y, wording)}")
        warn(f"{cause} {_advice_on_subspace(Y, wording)}", ConvergenceWarning)
    elif not fit.converged[0]:
        warn(
            f"The fit to {wording.name} did not converge in {fit.n_iter[0]} steps. "
            + wording.advice("add rows", max_iter="raise max_iter"),
            ConvergenceWarning,
        )
    elif is_flat:
        warn(
            f"The rows of {wording.name} lie almost in a subspace (the eigenvalues "
            f"span a ratio of {values[-1] / values[0]:.0e}), so rounding in the data "
            f"may decide the fit. {_advice_on_subspace(Y, wording)}",
            FitWarning,
        )
    elif final:
        warn_about_mean(fit.frame, sample, law, wording.name)


# Rows that were centred and then rounded for print still sum to less than this, beside
# the typical sum of a random unit vector, which is 1.
_CENTRED = 1e-3
_PROFILES = (
    "Each row sums to 0, as centred profiles do. Put "
    "esag_learn.preprocessing.ProfilesToSphere before the model, which drops the "
    "direction in which they cannot vary."
)


def _is_centred(Y: Array) -> bool:
    return bool(np.abs(Y.sum(axis=0)).max() < _CENTRED)


def _advice_on_subspace(Y: Array, wording: Wording) -> str:
    return _PROFILES if _is_centred(Y) else wording.advice("drop redundant columns")


def warn_if_centred(Y: Array, name: str) -> None:
    """Doubt a fit that gives centred rows a variance which they cannot have."""
    if Y.shape[1] > 1 and _is_centred(Y):
        warn(
            f"The rows of {name} lie in a subspace, so their likelihood is inflated. "
            + _PROFILES,
            InputWarning,
        )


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


def warn_about_mean(frame: Frame, sample: Sample, law: RadialLaw, name: str) -> None:
    """Warn if a (1,) fit has two lobes, and its mean does not describe the rows."""
    if has_ambiguous_mean(frame)[0]:
        warn_if_mean_misleads(frame, sample, law, name)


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
    Y, d, shares = sample.Y, len(sample.Y), sample.shares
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
        symptom = f"lies on average {np.degrees(from_mean):.0f}° from the rows"
        if has_ambiguous_mean(frames).any():
            symptom = f"has two opposite lobes, and {symptom}"
    else:
        return False
    remedy = _remedy(along, from_axis, shares, law, Y)
    warn(
        f"The fit to {name} {symptom}, so its mean direction does not describe them. "
        f"{remedy}",
        FitWarning,
    )
    return True


def _remedy(
    along: Array, from_axis: Array, shares: Array, law: RadialLaw, Y: Array
) -> str:
    d, positive = len(Y), Y.min() >= 0
    is_far = along * (shares @ along) < 0
    # Reversed rows lie as near to the axis as the others do. Outliers lie anywhere.
    if shares[is_far].sum() > 0:
        far, near = (
            np.average(from_axis[x], weights=shares[x]) for x in (is_far, ~is_far)
        )
        if far < 2 * near or shares[is_far].sum() > _MOST_WILD:
            return _remedy_for_two_sides(d)
    cause = "Compositions with heavy tails" if positive else "A few outliers"
    heavier = [
        "set df='auto'",
        *["use a smaller df"] * (law.df < math.inf and caller_has("df")),
    ]
    if positive and not caller_has("degrees"):
        where = "" if caller_has("detection_limits") else " in CompositionToSphere"
        heavier.append(f"use a smaller power{where}")
    return f"{cause} do this. {remedies(*heavier)}"


def _remedy_for_two_sides(d: int) -> str:
    """Opposite times of day or bearings are two modes, which must not be flipped."""
    is_table = not caller_has("shape")
    both = "fit them apart"
    if not is_table or caller_has("n_components"):
        both = "set n_components='auto'" if is_table else "fit both with ESAGMixture"
    if d == 2:
        return f"The rows have two opposite modes: {both}."
    flip = "" if is_table else " with esag_learn.preprocessing.FlipToHemisphere"
    axes = " If they are axes, set axial=True." * caller_has("axial")
    return f"The rows have two polarities: reverse one{flip}, or {both}.{axes}"
