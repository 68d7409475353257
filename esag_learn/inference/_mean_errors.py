"""Pointwise confidence bands and ellipses about a regression's mean.

They come from the sandwich, clustered by the groups, with Satterthwaite's degrees of
freedom. They are NaN where the rows do not determine the mean, or one group does alone.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, expit, fdtri, logit, stdtrit

from .._design.contrasts import CR2, Sandwich
from .._responses.angles import Angles
from .._responses.vectors import Response
from .._study.study import Study
from .._utils.arrays import Array, group_sums
from .._utils.linalg import orthonormal_completion

_LEAST_SHARE = 1e-9


def _weights(study: Study, W: Array) -> list[Array | None]:
    return [study.linear.contrast_weights(np.append(1, w)) for w in W]


def _errors_of_mu(study: Study, W: Array) -> Iterator[tuple[Array, Array, float]]:
    """Yield μ at each row of W, what each group adds to its error, and their df."""
    found, d = study.model.influence(study.rows), len(study.Y)
    sandwich = Sandwich(study.linear, study.groups, found.rows[:, :d], found.units)
    for w, mu in zip(W, study.model.means(W)[0].T, strict=True):
        errors, df = sandwich.errors(np.append(1, w) * found.units)
        yield mu, errors, df or np.nan


def direction_margins(study: Study, W: Array, units: Response, level: float) -> Array:
    """Return the (m, outputs) half-widths of the mean direction's band."""
    margins = []
    for mu, errors, df in _errors_of_mu(study, W):
        changes = units.changes(mu, errors)
        margins.append(stdtrit(df, 0.5 + level / 2) * np.linalg.norm(changes, axis=0))
    if not isinstance(units, Angles):
        return np.array(margins)
    # It is the sine of an angle's error that is near normal.
    sines = np.array(margins) / units.in_unit(1.0)
    return units.in_unit(np.arcsin(np.where(sines < 1, sines, np.nan)))


def share_band(study: Study, W: Array, parts: list[int], level: float) -> Array:
    """Return the (2, m, d) ends for some parts' expected shares, and NaN for the rest.

    Each part is taken as a quasi-binomial regression, whose logit is near normal. The
    band ends at the largest share that was seen.
    """
    bounds = _LEAST_SHARE, 1 - _LEAST_SHARE
    fitted, wanted = (np.clip(study.predict(x), *bounds) for x in (study.W, W))
    basis, ends = study.linear.basis, np.full((2, *wanted.shape), np.nan)
    unknown = np.full(study.n, np.nan)
    at = np.array([basis @ (unknown if x is None else x) for x in _weights(study, W)])
    for j in parts:
        roots = np.sqrt(fitted[:, j] * (1 - fitted[:, j]))
        errors = (study.observed[:, j] - fitted[:, j]) / roots
        weighted, triangle = np.linalg.qr((basis * roots * ~study.missing[j]).T)
        cr2, points = CR2(weighted.T, study.groups), at @ np.linalg.pinv(triangle)
        found = [cr2.of(x) for x in points @ weighted.T]
        adjusted, dfs = map(np.array, zip(*found, strict=True))
        error = np.linalg.norm(group_sums((adjusted * errors).T, study.groups), axis=0)
        margin = stdtrit(np.where(dfs > 0.5, dfs, np.nan), 0.5 + level / 2) * error
        ends[..., j] = expit(logit(wanted[:, j]) + np.array([-margin, margin]))
        # Where the rows lack a part, its logit has no error that means anything.
        highest = np.maximum(study.observed[:, j].max(), wanted[:, j])
        ends[1, :, j] = np.minimum(ends[1, :, j], highest)
    return ends


def mean_ellipses(study: Study, W: Array, level: float) -> list[Array]:
    """Return the (3, points) outlines of Hotelling's regions of mean directions."""
    turn, outlines = np.linspace(0, 2 * np.pi, 61), []
    for mu, errors, df in _errors_of_mu(study, W):
        length = np.linalg.norm(mu)
        tangent = orthonormal_completion(mu[None] / length)[0, :-1]
        variances, axes = np.linalg.eigh(tangent @ errors.T @ errors @ tangent.T)
        size = 2 * df / (df - 1) * fdtri(2, df - 1, level) if df > 1 else np.nan
        squares = size * variances
        if np.max(squares) < length**2:
            semi_axes = axes * np.sqrt(np.abs(squares)) / length
            ring = semi_axes @ [np.cos(turn), np.sin(turn)]
            heights = np.sqrt(1 - (ring**2).sum(axis=0))
            outlines.append(tangent.T @ ring + np.outer(mu / length, heights))
    return outlines


def has_clear_bearing(study: Study, W: Array, units: Angles) -> Array:
    """Tell where the mean's part in the plane of its azimuth differs from 0.

    Near 0, each row carries the information π/4 about each of its coordinates.
    """
    mu = study.frames(W).mu
    plane = mu[:, :2] if units.points_down else mu[:, -2:]
    leverages = np.array([np.inf if x is None else x @ x for x in _weights(study, W)])
    return np.pi / 4 * (plane**2).sum(axis=1) > chdtri(2, 0.05) * leverages
