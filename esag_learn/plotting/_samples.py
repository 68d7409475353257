"""Samples of angles, level by level, each with its mean."""

from typing import Any, NamedTuple

import numpy as np

from .._distribution.thin_frame import SpikedFrame
from .._responses.angles import Angles
from .._solvers.angles.summary import Summary
from .._solvers.mixture.fitted import FittedComponents
from .._study.study import Study
from .._support.typing import Array
from ._levels import levels_of


class Mean(NamedTuple):
    frame: SpikedFrame
    half_width: float
    text: str


def split_by_level(
    study: Study, by: Any
) -> tuple[FittedComponents, Array, list[str], list[Mean]]:
    """A level's distribution is the model's at its mean covariates."""
    names, codes = levels_of(study, by)
    members = [codes == k for k in range(len(names) or 1)]
    W = np.array([study.W[rows].mean(axis=0) for rows in members])
    frames = study.frames(W)
    density = FittedComponents(
        frames=frames[np.arange(len(W)) % frames.count],
        shares=np.mean(members, axis=1),
        df=study.sphere.df,
    )
    return density, codes, names, [_mean(study, rows) for rows in members]


def _mean(study: Study, rows: Array) -> Mean:
    units, groups = (
        study.response,
        np.unique(study.groups[rows], return_inverse=True)[1],
    )
    assert isinstance(units, Angles)
    found = Summary.of(study.Y[:, rows], groups=groups if study.has_groups else None)
    angles, width = units.of(found.mean), units.in_unit(found.half_width)
    if np.isnan(width):
        bounds = (
            "no single mode" if found.uniformity_pvalue <= 0.05 else "may be uniform"
        )
    elif len(angles) == 1:
        bounds = units.arc_text(angles[0], width)
    else:
        bounds = f"α95 {units.text(width)}" + ", may be uniform" * found.may_be_uniform
    text = f"{', '.join(map(units.text, angles))} ({bounds})"
    return Mean(
        SpikedFrame(np.array(1.0), np.ones(1), found.mean[None]), found.half_width, text
    )
