"""Warnings for when a constant in place of zeros decides a sphere model's answer."""

import numpy as np
from scipy.special import fdtrc

from .._designs.variables import Variable
from .._input.labels import name_columns
from .._responses.habits import is_whole
from .._support.messages import listing, warn
from .._support.typing import Array

_REMEDY = (
    "CompositionRegressor and CompositionEstimator take a zero as below its limit."
)
# Replaced zeros that give a part this much of a mean share make up a finding.
_TELLING_SHARE = 0.005
FEWEST_ABSENT = 5  # fewer rows can all lack a part by chance
_CLEAR, _DEEPER = 0.001, 1.5  # a difference in depth: its p-value, and its ratio


def warn_about_replacement(
    parts: Array, replacement: float, names: list[str] | None
) -> None:
    zeros = parts == 0
    if not (replacement and zeros.any()):
        return
    rows = parts[zeros.any(axis=1)]
    given = (
        zeros
        * replacement
        / np.where(zeros, replacement, parts).sum(axis=1, keepdims=True)
    )
    is_long = len(parts) >= FEWEST_ABSENT
    if replacement > np.median(rows[rows > 0]):
        warn(
            f"Zeros are replaced by {replacement:.3g}, which is larger than most "
            "values seen in their rows. Give zeros= in the table's own units. "
            f"{_REMEDY}"
        )
    elif is_long and (absent := zeros.sum(axis=0) == len(parts)).any():
        warn(
            f"The table is always zero in {name_columns(absent, names)}, so the "
            f"replacement alone decides that part. Drop it. {_REMEDY}"
        )
    elif (
        large := (given.mean(axis=0) > _TELLING_SHARE)
        & (zeros.sum(axis=0) >= FEWEST_ABSENT)
    ).any():
        warn(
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
            absent = ~rows.any(axis=0) & (
                (parts == 0).mean(axis=0) ** len(rows) < _CLEAR
            )
            if len(rows) >= FEWEST_ABSENT and absent.any():
                warn(
                    f"Where {factor.name} = {level!r}, the "
                    f"{listing('part', np.array(names)[absent])} is always zero, so "
                    f"the replacement decides its effect. {_REMEDY}"
                )
                return


def warn_if_depth_differs(parts: Array, tested: Array, what: str) -> None:
    """Take the (n, t) orthonormal columns under test, which sum to 0."""
    (n, t), depths = tested.shape, np.log(parts.sum(axis=1))
    if not t or n <= t + 1 or not is_whole(parts) or (parts == 0).mean() < 0.01:
        return
    fitted = tested @ (tested.T @ depths)
    noise = ((depths - depths.mean() - fitted) ** 2).sum() / (n - t - 1)
    ratio = np.exp(2 * fitted.std())
    if (
        ratio > _DEEPER
        and fdtrc(t, n - t - 1, fitted @ fitted / t / (noise + 1e-300)) < _CLEAR
    ):
        warn(
            f"The rows' totals differ about {ratio:.2g}-fold with {what}. Shallow rows "
            f"have more zeros, so this test can reject for depth alone. {_REMEDY}"
        )
