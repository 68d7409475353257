"""Goodness-of-fit statistics, for (..., G) frames and (..., d, n) directions."""

from typing import NamedTuple

import numpy as np

from .._distribution.density import Density
from .._distribution.frame import Frame
from .._distribution.laws.gaussian_tail import tail_probability
from .._distribution.pairing import draw, paired
from .._support.typing import Array

PIVOT_PARTS = "tails", "variance"


class Placed(NamedTuple):
    """Where each row lies in its distribution. Methods return (..., n) arrays."""

    frames: Frame
    rho: Array
    c: Array
    Q: Array

    def flat(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-2], -1)

    def t1(self) -> Array:
        """Return the paper's (‖μ‖² + the sum of all d eigenvalues) Q."""
        trace = 1 + self.frames.eigenvalues.sum(axis=-1, keepdims=True)
        return self.flat((self.rho**2 + trace) * self.Q)

    def tails(self) -> Array:
        return self.flat(tail_probability(self.frames.d, self.rho, self.c, self.Q))

    def variance_scores(self) -> Array:
        """Return twice the score for V's eigenvalue along μ, which ESAG fixes at 1."""
        rows = Density(self.frames.d, self.rho, self.c, self.Q)
        return self.flat(rows.rho_score() ** 2 - rows.rho_curvature())


def place(frames: Frame, Y: Array) -> Placed:
    return Placed(frames, *frames.locate(paired(frames, Y)))


def residuals(frames: Frame, Y: Array) -> Array:
    """Return the (n, d) parts of the rows that are orthogonal to their means."""
    return Y.T - (Y.T * frames.direction).sum(axis=1, keepdims=True) * frames.direction


def anderson_darling(uniforms: Array) -> Array:
    n = uniforms.shape[-1]
    u = np.sort(np.clip(uniforms, 1e-300, 1 - 1e-16), axis=-1)
    odd = np.arange(1, 2 * n, 2) / n
    return -n - (np.log(u) * odd + np.log1p(-u) * odd[::-1]).sum(axis=-1)


def _ecdf_gaps(first: Array, second: Array) -> Array:
    """Return the gap between two empirical CDFs at each of the pooled values."""
    n = first.shape[-1]
    order = np.argsort(np.concatenate([first, second], axis=-1), axis=-1)
    return np.cumsum(np.where(order < n, 1, -1), axis=-1) / n


def fit_statistics(
    names: tuple[str, ...], frames: Frame, Y: Array, streams: list[np.random.Generator]
) -> dict[str, Array]:
    """Return (B,) values of "ks" and "cvm", or of the two parts of "pivot"."""
    rows, results = place(frames, Y), {}
    if "pivot" in names:
        results["tails"] = anderson_darling(rows.tails())
        results["variance"] = rows.variance_scores().sum(axis=-1)
    if "ks" in names or "cvm" in names:
        n = Y.shape[-1]
        drawn = [draw(frames.take(b), rng, n) for b, rng in enumerate(streams)]
        gaps = _ecdf_gaps(rows.t1(), place(frames, np.stack(drawn)).t1())
        results["ks"] = np.abs(gaps).max(axis=-1)
        results["cvm"] = 0.25 * (gaps * gaps).sum(axis=-1)
    return results


def combine_pivot(tails: Array, variance: Array) -> tuple[Array, Array]:
    """Return -log10 of each sample's smaller p-value, and the (2, B + 1) p-values.

    The arguments pool the data with the B replicates, and treat them all alike, which
    keeps the size. Equal ranks are ordered by how far out the statistic lies.
    """
    logs = np.log(tails)
    parts = np.array([logs - logs.mean(), np.abs(variance - variance.mean())])
    parts /= np.sqrt((parts * parts).mean(axis=1, keepdims=True)) + 1e-300
    ranks = len(tails) - np.array([np.searchsorted(np.sort(x), x) for x in parts])
    nudge = 0.5 - 0.5 / (1 + parts.max(axis=0))
    return -np.log10((ranks.min(axis=0) - nudge) / len(tails)), ranks / len(tails)
