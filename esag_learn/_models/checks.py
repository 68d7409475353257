"""Fits a model to the user's rows, and says what went wrong."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw
from .._solvers import marginal
from .._solvers.em import DISAGREEMENT, posterior
from .._solvers.regression.links import Link
from .._solvers.regression.solver import AGREEMENT
from .._solvers.rows import Rows, Wording
from .._utils.arrays import Array, Streams, leading_axes, polar
from .._utils.messages import (
    caller_has,
    doubt_convergence,
    doubt_fit,
    doubt_input,
    listing,
    remedies,
)
from . import refusals
from .base import Model
from .marginal import Marginal
from .mixture import Mixture, on_one_side
from .regression import Regression

# Past this ρ, rounding hides the curvature along it. Past the second, it is the noise.
_DOUBTFUL, _EXACT = 2e6, 1e8
# The lobe check looks at rows with no more than this many numbers in their frames.
_MOST_CHECKED = 2**21

# Of shapes that vary it decomposes at most so many, which give a share to within 0.03.
_MOST_DECOMPOSED = 250
# Where the log link is singular, a shape turns abruptly. That shows past this ratio of
# its variances.
_FAR_FROM_ROUND = 2.0

_FEWER = "use fewer components"
_SMOOTHER = "try a constant shape (gamma_features=[])", "try the smooth link='log'"

_Model = TypeVar("_Model", bound=Model)


def checked_fit(
    model: _Model, rows: Rows, streams: Streams = (), start: Any = None
) -> _Model:
    """Refuse rows that cannot determine the model, fit it, and raise or warn."""
    refuse_too_few(model, rows)
    fitted = model.fit(rows, streams, start)
    if isinstance(fitted, Regression):
        _report_regression(fitted, rows)
    elif isinstance(fitted, Mixture):
        _report_mixture(fitted, rows)
    elif isinstance(fitted, Marginal):
        _report_marginal(fitted, rows)
    return replace(fitted, total_weight=rows.total_weight)


def refuse_too_few(model: Any, rows: Rows) -> None:
    K = 1 if rows.classes is not None else getattr(model, "n_components", 1)
    if K > 1:
        if rows.n_distinct < (needed := K * (model.rows_needed + 1)):
            raise ValueError(
                f"X has {rows.n} sample(s), {rows.n_distinct} of them distinct, and "
                f"{K} components of this shape need {needed}. "
                + rows.wording.advice("use fewer components")
            )
        return
    rows = on_one_side(rows) if getattr(model, "axial", False) else rows
    if model.shrinkage:
        refusals.check_spread(rows)
    elif isinstance(model, Regression):
        refusals.check_size(model.specification, rows.d)
    else:
        for own in _named_classes(rows):
            refusals.check_enough_rows(own, model.shape, model.alpha)


def _named_classes(rows: Rows) -> list[Rows]:
    if not (labels := rows.wording.classes):
        return [rows]
    return [
        replace(x, wording=x.wording._replace(name=listing("class", [label])))
        for x, label in zip(rows.by_class(), labels, strict=True)
    ]


def warn_if_centred(rows: Rows) -> None:
    """Doubt a fit that gives centred rows a variance which they cannot have."""
    if refusals.is_centred(rows.Y):
        doubt_input(
            f"The rows of {rows.wording.name} lie in a subspace, so their likelihood "
            f"is inflated. {refusals.PROFILES}"
        )


def _is_flat(frame: Any, rows: Rows) -> bool:
    """Warn if rounding may decide a (1,) frame, and tell whether it did."""
    values = frame.eigenvalues[0]
    if is_flat := bool(values[-1] > marginal.DOUBTFUL_RATIO * values[0]):
        doubt_fit(
            f"The rows of {rows.wording.name} lie almost in a subspace (the "
            f"eigenvalues span a ratio of {values[-1] / values[0]:.0e}), so rounding "
            f"in the data may decide the fit. {refusals.advice_on_subspace(rows)}"
        )
    return is_flat


def _report_marginal(model: Marginal, rows: Rows) -> None:
    """Raise or warn if the fit collapsed, did not converge, or misplaces its mean."""
    frames = model.parameters
    if model.degenerate[0]:
        message = refusals.collapse_message(rows, model.shape, model.dfs[0])
        if not model.alpha:
            raise ValueError(message)
        doubt_convergence(message)
    elif not model.converged[0]:
        doubt_convergence(
            f"The fit to {rows.wording.name} did not converge in {model.n_iter[0]} "
            f"steps. {rows.wording.advice('add rows', max_iter='raise max_iter')}"
        )
    elif model.shrinkage:
        if _has_rows_behind(model.directions(), rows):
            _warn_if_mean_misleads(model.parameters, rows, model.law)
    elif not _is_flat(frames, rows) and marginal.has_ambiguous_mean(frames)[0]:
        _warn_if_mean_misleads(frames, rows, model.law)


def _has_rows_behind(means: Array, rows: Rows) -> bool:
    """A shrunk fit takes its means from the rows, so only two polarities mislead it."""
    return bool(((means * rows.Y).sum(axis=0) < 0).any())


def _report_mixture(model: Mixture, rows: Rows) -> None:
    found, ending, K = model.first, model.first.ending, model.n_components
    if isinstance(ending, Marginal):
        for k, own in enumerate(_named_classes(rows)):
            _report_marginal(ending[[k]], own)
    elif ending is None:
        for k, own in enumerate(_named_classes(rows)):
            if _has_rows_behind(found.frames.direction[k][:, None], own):
                _warn_if_mean_misleads(found.frames[k][None], own, model.law)
    elif not ending.converged:
        remedy = remedies(max_iter="raise max_iter or tol", n_components=_FEWER)
        message = f"EM did not converge in {model.max_iter} steps. {remedy}"
        doubt_convergence(message)
    if lost := K - len(found.shares):
        remedy = remedies(_FEWER, alpha="a larger alpha", shape="a simpler shape")
        doubt_convergence(
            f"{lost} of {K} components collapsed onto a few, repeated or coplanar "
            f"rows, and have weight 0. {remedy}"
        )


def report_components(model: Mixture, rows: Rows) -> None:
    """Doubt a clustering whose starts disagree, or whose components have two lobes."""
    found = model.first
    if model.converged[0] and (lead := getattr(found.ending, "lead", 0)) > DISAGREEMENT:
        doubt_convergence(
            f"The starts disagree: the best is {lead:.2g} a row ahead of all the "
            "others, so a better clustering may exist. Raise n_init, or try another "
            "n_components."
        )
    if len(found.shares) > 1 and not model.shrinkage and not model.axial:
        found = model.heaviest_first().first.alive()
        weights = posterior(found.log_joint(rows.Y))[0] * rows.shares
        for j in np.flatnonzero(marginal.has_ambiguous_mean(found.frames)):
            members = Rows(rows.Y, weights[j], wording=Wording(f"component {j}"))
            _warn_if_mean_misleads(found.frames[[j]], members, model.law)


def _report_regression(model: Regression, rows: Rows) -> None:
    if model.shrinkage and model.degenerate[0]:
        raise ValueError(
            "The covariates fit all rows of y exactly, so no residual is left to show "
            "their spread. " + remedies("set alpha > 0", "use fewer covariates")
        )
    with np.errstate(all="ignore"):  # the fit may have diverged
        mu, shape = model.parameters[0].at(rows.W)
        rho, means = polar(mu)
    if not model.shrinkage:
        _is_flat(model.marginal, rows)
        _report_search(model, float(np.median(rho)), rows)
    if model.specification.link == "log":
        _warn_if_opposite(model.link, model.marginal, means, shape, rows.numbers)
    if model.converged[0] and (not model.shrinkage or _has_rows_behind(means, rows)):
        _check_lobes(model.link, mu, shape, model.law, rows)


def _check_lobes(
    link: Link, mu: Array, shape: Array, law: RadialLaw, given: Rows
) -> None:
    varies, rho = shape.shape[1] > 1, polar(mu)[0]
    rows = np.arange(len(rho))[:: 1 + varies * len(rho) // _MOST_DECOMPOSED]
    logs = link.log_eigenvalues(shape[:, rows] if varies else shape)
    is_suspect = marginal.could_be_two_lobed(rho[rows], np.exp(logs.max(axis=0)))
    if is_suspect.sum() < max(0.1 * len(rows), 5):
        return
    rows = rows[is_suspect][:: 1 + is_suspect.sum() * link.d**2 // _MOST_CHECKED]
    frames = link.frames(mu[:, rows], shape[:, rows] if varies else shape)
    _warn_if_mean_misleads(frames, given.take(rows), law)


def _report_search(fit: Regression, concentration: float, rows: Rows) -> None:
    model, has_spikes, converged = fit.specification, len(fit.spikes), fit.converged[0]
    where = listing("row", rows.numbers[fit.spikes]) if has_spikes else "the rows"
    shrink = {"alpha": "raise alpha", "shape_alpha": "raise shape_alpha"}
    simpler = {**shrink, "l1_ratio": "use fewer covariates", **refusals.SIMPLER}

    def collapse(verb: str) -> str:
        return (
            f"The model fits {where} almost exactly, so the likelihood {verb} no "
            f"maximum. {remedies('drop repeated rows', **simpler)}"
        )

    if fit.degenerate[0] or concentration > _EXACT:
        raise ValueError(collapse("has"))
    shortfalls = rows.total_weight * (fit.objective[0] - fit.start_objectives)
    agree = np.abs(shortfalls) < AGREEMENT
    if has_spikes:
        doubt_convergence(collapse("may have"))
    elif concentration > _DOUBTFUL:
        doubt_convergence(
            "The model fits the rows almost exactly (the concentration is about "
            f"{concentration:.0e}), so rounding may decide the fitted spread. "
            "Check that y was not computed from X."
        )
    elif not converged and model.lasso and model.has_kinks:
        doubt_convergence(
            f"The lasso did not converge in {model.max_iter} steps. Under "
            "link='gamma', tiny slopes can turn the shape at almost no penalty, so "
            "there may be no maximum. "
            + remedies(*_SMOOTHER, "raise alpha or max_iter")
        )
    elif not converged:
        message = f"The regression did not converge in {model.max_iter} steps. "
        remedy = remedies(max_iter="raise max_iter", **simpler)
        doubt_convergence(message + remedy)
    # Random starts often stray. What counts is that the informed ones, or most, agree.
    elif not agree[:2].all() and agree.mean() <= 0.5:
        doubt_convergence(
            f"The starts disagree: {agree.sum()} of {len(agree)} reached the best "
            f"log-likelihood, and the median one fell {np.median(shortfalls):.3g} "
            "short (see start_log_likelihoods_). A higher maximum may exist, but "
            f"more starts tend to fit noise. {remedies(*_SMOOTHER)}"
        )


def _warn_if_opposite(
    link: Link, marginal: Frame, means: Array, shape: Array, rows: Array
) -> None:
    opposite = marginal.direction[0] @ means < -0.99
    if not opposite.any():
        return
    logs = link.log_eigenvalues(shape[:, opposite] if shape.shape[1] > 1 else shape)
    if np.ptp(logs, axis=0).max() > np.log(_FAR_FROM_ROUND):
        others = {"link": "use link='gamma'", "shape": refusals.SIMPLER["shape"]}
        remedy = remedies("fit the two polarities apart", **others)
        doubt_fit(
            f"The mean direction at {listing('row', rows[opposite])} is nearly "
            "opposite to the overall mean, where the log link is singular, so the "
            f"shape there turns abruptly. {remedy}"
        )


# The rows' main axis must be this many times closer to them than the mean is.
_AXIS_ADVANTAGE = 2.5
# And it must hold this share of their scatter, well beyond what chance gives.
_LEAST_AXIS_SHARE, _CHANCE_MARGIN = 0.4, 2.0
# A larger share of rows on the far side is a second polarity.
_MOST_WILD = 0.2


def _warn_if_mean_misleads(frames: Frame, sample: Rows, law: RadialLaw) -> None:
    """Warn if the fitted mean direction does not describe the rows.

    That happens in two ways. Heavy-tailed rows may sit in one lobe of a bimodal fit,
    whose other lobe is empty. Or the rows have two polarities, and sit in both. It
    takes one frame for all the rows, or one for each.
    """
    Y, d, shares = sample.Y, len(sample.Y), sample.shares
    side = marginal.far_side(sample.stack())
    expected, observed = (shares * side.expected(frames, law)).sum(), side.observed[0]

    scatter, axes = leading_axes(Y * np.sqrt(shares), 1)
    along = axes[0] @ Y
    from_axis = np.arccos(np.minimum(np.abs(along), 1))
    from_mean = shares @ np.arccos(np.clip((frames.direction.T * Y).sum(axis=0), -1, 1))
    by_chance = 1 / d + _CHANCE_MARGIN * np.sqrt(shares @ shares / d)
    is_axial = scatter[-1] > max(_LEAST_AXIS_SHARE, by_chance)

    if expected - observed > marginal.WASTED_MASS:
        symptom = (
            f"has two opposite lobes: it puts {expected:.0%} of its mass on the side "
            f"that holds {observed:.0%} of the rows"
        )
    elif is_axial and from_mean > _AXIS_ADVANTAGE * (shares @ from_axis):
        symptom = f"lies on average {np.degrees(from_mean):.0f}° from the rows"
        if marginal.has_ambiguous_mean(frames).any():
            symptom = f"has two opposite lobes, and {symptom}"
    else:
        return
    remedy = _remedy(along, from_axis, shares, law, Y)
    cause = f"The fit to {sample.wording.name} {symptom}"
    doubt_fit(f"{cause}, so its mean direction does not describe them. {remedy}")


def _remedy(
    along: Array, from_axis: Array, shares: Array, law: RadialLaw, Y: Array
) -> str:
    d, positive = len(Y), Y.min() >= 0
    is_far = along * (shares @ along) < 0
    # Reversed rows lie as near to the axis as the others do. Outliers lie anywhere.
    if shares[is_far].sum() > 0:
        far = np.average(from_axis, weights=shares * is_far)
        near = np.average(from_axis, weights=shares * ~is_far)
        if far < 2 * near or shares[is_far].sum() > _MOST_WILD:
            return _remedy_for_two_sides(d)
    cause = "Compositions with heavy tails" if positive else "A few outliers"
    heavier = ["set df='auto'"]
    if law.df < math.inf and caller_has("df"):
        heavier.append("use a smaller df")
    if positive and not caller_has("degrees"):
        where = "" if caller_has("detection_limits") else " in CompositionToSphere"
        heavier.append(f"use a smaller power{where}")
    return f"{cause} do this. {remedies(*heavier)}"


def _remedy_for_two_sides(d: int) -> str:
    """Opposite times of day or bearings are two modes, which must not be flipped."""
    of_angles = not caller_has("shape")
    both = "fit them apart"
    if not of_angles or caller_has("n_components"):
        both = "set n_components='auto'" if of_angles else "fit both with ESAGMixture"
    if d == 2:
        return f"The rows have two opposite modes: {both}."
    flip = "" if of_angles else " with esag_learn.preprocessing.FlipToHemisphere"
    axes = " If they are axes, set axial=True." * caller_has("axial")
    return f"The rows have two polarities: reverse one{flip}, or {both}.{axes}"
