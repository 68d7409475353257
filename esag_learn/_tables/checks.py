"""Errors and warnings about a table's design and fit, and about replaced zeros."""

import numpy as np
from scipy.special import fdtrc

from .._input.containers import name_columns
from .._input.doubts import is_whole
from .._models.factor import Factor
from .._solvers.amounts import FEWEST_ABSENT
from .._solvers.circular import has_several_modes
from .._solvers.regression.likelihood import ModelMatrix
from .._utils import messages
from .._utils.arrays import Array, group_sums
from .._utils.messages import doubt_fit, doubt_inference, doubt_input, listing
from .design import Variable
from .formula import FormulaDesign

# Two to show a spread, besides those that the coefficients use up.
_SPARE_ROWS = 2


def check_rows_suffice(
    n: int, n_directions: int, n_distinct: int, rank: int, alpha: float
) -> None:
    if n_directions < 3:
        raise ValueError(
            f"The table has {n} sample(s), of which {n_directions} differ, so there is "
            "no spread to estimate. It takes three distinct rows."
        )
    if n_distinct < rank + _SPARE_ROWS and not alpha:
        raise ValueError(
            f"The formula has {rank} coefficients for each part, which {n} sample(s) "
            "cannot hold. Drop terms, merge levels, or set alpha > 0."
        )


def aliased(design: ModelMatrix, count: int) -> Array:
    """Mask the first covariates whose slopes the rows do not determine."""
    kept = np.einsum("jr,rj->j", design.from_raw[0], design.to_raw[0])
    return kept[1 : 1 + count] < 1 - 1e-6


def warn_if_aliased(design: ModelMatrix, names: list[str]) -> None:
    if lost := [names[j] for j in np.flatnonzero(aliased(design, len(names)))]:
        remedy = "Drop or merge the terms that repeat others."
        if any("**" in x for x in lost):
            remedy = (
                "Powers of a large number, such as a year, are nearly alike: "
                "centre it, or write poly(x, 3)."
            )
        elif any(x.startswith(("cr(", "cs(", "cc(")) for x in lost):
            remedy = 'A spline may repeat a constant: give it constraints="center".'
        doubt_input(
            f"The {listing('covariate', lost, most=8)} cannot be told apart from each "
            "other, or from a constant, as when no row has some pair of levels. Their "
            "separate effects are not known, nor predictions for rows unlike these. "
            + remedy
        )


def warn_if_not_converged(fitted: Factor) -> None:
    if not fitted.converged[0]:
        seldom = "drop rows and parts that are seldom detected"
        message = f"The low-rank fit did not converge in {fitted.n_iter[0]} EM steps. "
        remedy = messages.remedies(seldom, rank="lower the rank")
        messages.doubt_convergence(message + remedy)


def _main_plane(Y: Array) -> Array:
    """Return what maps (d, n) rows to complex numbers, in the plane that holds most."""
    return np.array([1, 1j]) @ np.linalg.eigh(Y @ Y.T)[1][:, -2:].T


def _is_multimodal(Y: Array, weights: Array, means: Array, axial: bool = False) -> bool:
    plane, power = _main_plane(Y), 1 + axial
    turns, centres = (np.exp(1j * power * np.angle(plane @ x)) for x in (Y, means))
    return has_several_modes(turns, weights, centres)


def warn_if_several_modes(Y: Array, weights: Array, axial: bool) -> bool:
    """Doubt a single component for one sample of angles, and tell whether it did."""
    if found := _is_multimodal(Y, weights, Y[:, :1], axial):
        has_sign = len(Y) > 2 and not axial
        polarities = " If they are two polarities, reverse one." * has_sign
        doubt_fit(
            "The rows have several modes, which one mean and one concentration do "
            f"not describe. Set n_components='auto'.{polarities}"
        )
    return found


def warn_if_levels_have_modes(
    design: FormulaDesign, rows: Array, Y: Array, weights: Array, means: Array
) -> None:
    """Doubt a regression whose (d, n) rows have several modes about their means."""
    levels = {
        f" where {x.name} = {level!r}": x.values[rows] == k
        for x in design.factors
        for k, level in enumerate(x.levels or ())
    }
    means = np.broadcast_to(means, Y.shape)
    for where, own in (levels or {"": np.ones(len(rows), bool)}).items():
        if own.sum() > 2 and _is_multimodal(Y[:, own], weights[own], means[:, own]):
            doubt_fit(
                f"The angles have several modes{where}. This model has one, and its "
                "tests compare mean directions only, so they can miss any other "
                "difference. To see the modes, fit AngleEstimator to each level."
            )
            return


_TRIED = np.radians(np.arange(-1080, 1081, 30))  # over the covariate's whole range
# Just under 150°, on the grid above. A straight line of μ turns by less than 180°.
_FAR = np.radians(149)
_CLEAR_RESULTANT = 10  # nR², which uniform rows reach in 1 of 20,000 tries
# The check samples so many rows, for its cost.
_MOST_ROWS = 2000


def warn_if_turning(design: FormulaDesign, rows: Array, Y: Array, means: Array) -> None:
    """Warn if the directions turn further along a covariate than a linear μ can.

    Y and the fitted means are (d, n), for these rows of the design.
    """
    every = 1 + len(rows) // _MOST_ROWS
    rows, Y, means = rows[::every], Y[:, ::every], means[:, ::every]
    plane = _main_plane(Y)
    points, fitted = plane @ Y, np.exp(1j * np.angle(plane @ means))
    levels = np.array([np.zeros(len(rows)), *(x.values[rows] for x in design.factors)])
    cells = np.unique(levels, axis=1, return_inverse=True)[1].ravel()
    alone = [x for x in design.terms if len(x.columns) == 1]
    for term in alone:
        x = design.W[rows, term.covariates[0]]
        is_bent = sum(len(y.covariates) for y in alone if y.columns == term.columns) > 1
        if is_bent or len(np.unique(x)) < 4:
            continue
        turns = np.outer((x - x.min()) / np.ptp(x), _TRIED)
        turned = points[:, None] * np.exp(-1j * turns)
        lengths = np.abs(group_sums(turned, cells)).sum(axis=0)
        # Evenly spaced values cannot tell a turn from one that is whole circles more.
        best = np.argmax(lengths * (1 - 1e-3 * np.abs(_TRIED)))
        is_clear = lengths[best] ** 2 / len(x) > _CLEAR_RESULTANT + 2 * cells.max()
        is_better = lengths[best] > (points / fitted).real.sum()
        if is_clear and is_better and abs(_TRIED[best]) > _FAR:
            doubt_fit(
                f"The direction turns by about {abs(_TRIED[best]) / (2 * np.pi):.2g} "
                f"of a circle along {term.name}. A linear μ cannot turn by half of "
                f"one, so its effects mislead. Write bs({term.name}, df="
                f"{3 + int(abs(_TRIED[best]) / np.pi * 2)}), or periodic(...) for a "
                "covariate that is itself an angle."
            )


_REMEDY = (
    "CompositionRegressor and CompositionEstimator take a zero as below its limit."
)
# Replaced zeros that give a part this much of a mean share make up a finding.
_TELLING_SHARE = 0.005
_CLEAR, _DEEPER = 0.001, 1.5  # a difference in depth: its p-value, and its ratio


def warn_about_replacement(
    parts: Array, replacement: float, names: list[str] | None
) -> None:
    """Warn if the constant that replaces zeros will decide a sphere model's answer."""
    zeros = parts == 0
    if not (replacement and zeros.any()):
        return
    rows = parts[zeros.any(axis=1)]
    totals = np.where(zeros, replacement, parts).sum(axis=1, keepdims=True)
    given = zeros * replacement / totals
    large = (given.mean(axis=0) > _TELLING_SHARE) & (zeros.sum(axis=0) >= FEWEST_ABSENT)
    is_long = len(parts) >= FEWEST_ABSENT
    if replacement > np.median(rows[rows > 0]):
        doubt_input(
            f"Zeros are replaced by {replacement:.3g}, which is larger than most "
            "positive values in their rows. Give zeros= in the table's own units. "
            f"{_REMEDY}"
        )
    elif is_long and (absent := zeros.sum(axis=0) == len(parts)).any():
        doubt_input(
            f"The table is always zero in {name_columns(absent, names)}, so the "
            f"replacement alone decides that part. Drop it. {_REMEDY}"
        )
    elif large.any():
        doubt_input(
            f"Replacing zeros by {replacement:.3g} gives {name_columns(large, names)} "
            f"a share of about {given[:, large][zeros[:, large]].mean():.1%} where it "
            f"is absent, and the fit will predict as much. {_REMEDY}"
        )


def warn_if_absent_from_level(
    parts: Array, names: list[str], factors: list[Variable]
) -> None:
    for factor in factors:
        for k, level in enumerate(factor.levels or ()):
            rows = parts[factor.values == k]
            # Rare parts miss some level by chance.
            chance = (parts == 0).mean(axis=0) ** len(rows)
            absent = ~rows.any(axis=0) & (chance < _CLEAR)
            if len(rows) >= FEWEST_ABSENT and absent.any():
                doubt_inference(
                    f"Where {factor.name} = {level!r}, the "
                    f"{listing('part', np.array(names)[absent])} is always zero, so "
                    f"the replacement decides its effect. {_REMEDY}"
                )
                return


def warn_if_depth_differs(parts: Array, tested: Array, what: str) -> None:
    """Warn if depth goes with the (n, t) orthonormal tested columns, which sum to 0."""
    (n, t), depths = tested.shape, np.log(parts.sum(axis=1))
    if not t or n <= t + 1 or not is_whole(parts) or (parts == 0).mean() < 0.01:
        return
    fitted = tested @ (tested.T @ depths)
    noise = ((depths - depths.mean() - fitted) ** 2).sum() / (n - t - 1)
    ratio = np.exp(2 * fitted.std())
    pvalue = fdtrc(t, n - t - 1, fitted @ fitted / t / (noise + 1e-300))
    if ratio > _DEEPER and pvalue < _CLEAR:
        doubt_inference(
            f"The rows' totals differ about {ratio:.2g}-fold with {what}. Shallow rows "
            f"have more zeros, so this test can reject for depth alone. {_REMEDY}"
        )
