"""The check, for every model, that the fitted mean direction describes the rows.

It fails in two ways. Heavy-tailed rows may sit in one lobe of a two-lobed fit, whose
other lobe is empty. Or the rows have two polarities, and sit in both.
"""

import math

import numpy as np

from .._distribution.frame import Frame
from .._distribution.laws.base import RadialLaw
from .._solvers.axes import leading_axes
from .._solvers.marginal.lobes import WASTED_MASS, far_side
from .._solvers.marginal.stack import Sample, as_shares
from .._support.messages import caller_has, warn
from .._support.typing import Array

# The rows' main axis must be this many times closer to them than the mean is.
_AXIS_ADVANTAGE = 2.5
# And it must hold this share of their scatter, well beyond what chance gives.
_LEAST_AXIS_SHARE, _CHANCE_MARGIN = 0.4, 2.0
# A larger share of rows on the far side is a second polarity.
_MOST_WILD = 0.2


def warn_if_mean_misleads(
    frames: Frame, sample: Sample, law: RadialLaw, name: str
) -> bool:
    """Take one frame for all the rows, or one for each. Tell whether it warned."""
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
        f"{remedy}"
    )
    return True


def _remedy(
    along: Array, from_axis: Array, shares: Array, law: RadialLaw, positive: bool
) -> str:
    is_far = along * (shares @ along) < 0
    # Reversed rows lie as near to the axis as the others do. Wild ones lie anywhere.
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
    cause = "Compositions with heavy tails" if positive else "A few wild rows"
    heavier = "df='auto'" if law.df == math.inf else "a smaller df, or df='auto'"
    power = (
        "power" if caller_has("detection_limits") else "power in CompositionToSphere"
    )
    also = f", and a smaller {power}" if positive and not caller_has("degrees") else ""
    return f"{cause} do this. Use {heavier}{also}."
