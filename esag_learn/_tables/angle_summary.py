"""What a paper reports of one sample of angles: rows of a table, and its notes."""

import numpy as np

from .._responses.angles import Angles
from .._solvers.circular import Summary
from .._utils.reports import pvalue_text
from .._utils.typing import Array

Lines = tuple[list[list[str]], list[str]]


def _mean_rows(units: Angles, found: Summary) -> list[list[str]]:
    mean = units.of(found.mean)
    d = len(found.mean)
    width = units.in_unit(found.half_width)
    rows = [
        [f"mean {x}", units.text(a)] for x, a in zip(units.outputs, mean, strict=True)
    ]
    bounds = "none"
    if not np.isnan(width):
        bounds = units.arc_text(mean[0], width) if d == 2 else units.text(width)
    is_fishers = d == 3 and not units.is_fabric
    return [
        *rows,
        ["95% arc" if d == 2 else "α95" if is_fishers else "95% cone", bounds],
        ["R" if d != 3 else "R/n", f"{found.resultant_length:.3f}"],
        ["κ" if d != 3 else "k", f"{found.kappa:.4g}"],
    ]


def sample_rows(units: Angles, found: Summary, shows_modes: bool) -> Lines:
    rows = [
        *_mean_rows(units, found),
        ["Rayleigh's p", pvalue_text(found.rayleigh_pvalue)],
        ["p of uniformity", pvalue_text(found.uniformity_pvalue)],
    ]
    if not found.may_be_uniform:
        return rows, []
    if found.uniformity_pvalue > 0.05:
        return rows, ["The rows may be uniform, and then they have no mean."]
    axes = (
        "halve the period" if len(found.mean) == 2 else "use convention='trend_plunge'"
    )
    remedy = f" If they are axes, {axes}."
    return rows, [
        "The rows have several modes, and may have no mean."
        + remedy * (not shows_modes)
    ]


def fabric_rows(units: Angles, found: Summary, axes: Array) -> Lines:
    """`axes` holds the trend and plunge of the three principal axes."""
    assert found.principal_values is not None
    is_girdle = found.fabric_shape < 1
    texts = [", ".join(map(units.text, x)) for x in axes]
    rows = [] if is_girdle else _mean_rows(units, found)
    rows += [
        [f"axis {k + 1} (eigenvalue {value:.3f})", texts[k]]
        for k, value in enumerate(found.principal_values)
    ]
    rows += [
        ["Woodcock's K", f"{found.fabric_shape:.3g}"],
        ["p of uniformity", pvalue_text(found.uniformity_pvalue)],
    ]
    what = "the lines" if units.convention == "trend_plunge" else "the poles"
    verdict = (
        f"The fabric is a girdle, whose pole is {texts[2]}. It has no mean axis."
        if is_girdle
        else "The fabric is a cluster."
    )
    if found.uniformity_pvalue > 0.05:
        verdict = "The rows may be uniform, and then they have no fabric."
    return rows, [
        f"The axes are those of {what}' orientation tensor, as trend and plunge.",
        verdict,
    ]
