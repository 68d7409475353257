"""ESAG's law of the whitened angle θ = atan2(√Q, c), which depends on ρ and d alone.

Its tail is G_k(θ) = E Φ(s cot θ - ρ) for s ~ χ_k.
"""

import math

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr, owens_t

from ..._support.memory import row_chunks
from ..._support.typing import Array
from .moments import first_moments

# Trapezoid nodes for log s, in units of 1/√k about the mode. They spread out
# towards the long left tail.
_GRID = np.arange(-9.4, 5.5, 0.2)
_NODES = 3 * np.sinh(_GRID / 3)
_LOG_WEIGHTS = np.log(0.2 * np.cosh(_GRID / 3))


def gaussian_tail(d: int, rho: Array, c: Array, Q: Array) -> Array:
    """Return the chance of a whitened angle above atan2(√Q, c)."""
    length = np.sqrt(c * c + Q)
    # The floor keeps cot θ and log sin θ finite at the two poles.
    sin = np.maximum(np.sqrt(Q) / length, 1e-150)
    rho, cos, sin = np.broadcast_arrays(rho, c / length, sin)
    tail = _acute_tail(d - 1, rho, np.abs(cos), sin)
    obtuse = np.flatnonzero(cos < 0)
    for rows in row_chunks(len(obtuse), len(_NODES)):
        at = obtuse[rows]
        tail.flat[at] = _obtuse_tail(d - 1, rho.flat[at], -cos.flat[at] / sin.flat[at])
    return np.minimum(tail, 1.0)


def _acute_tail(k: int, rho: Array, cos: Array, sin: Array) -> Array:
    """Sum a finite series of positive terms.

    G_0 = Φ(-ρ), G_1 = Φ(-h) + 2T(h, cot θ) with h = ρ sin θ and Owen's T, and
    G_{j+2} - G_j = cos θ sin^j θ exp(-h²/2) M_j(ρ cos θ) / (2^{j/2} Γ(j/2 + 1)).
    """
    h, a = rho * sin, rho * cos
    tail = ndtr(-h) + 2 * owens_t(h, cos / sin) if k % 2 else ndtr(-rho)
    if k == 1:
        return tail
    mass, excess = first_moments(a)
    log_term = np.log(mass) - 0.5 * h * h
    for j in range(k - 1):
        if j:
            ratio = a + excess
            excess = j / ratio
            log_term += np.log(sin * ratio)
        if (k - j) % 2 == 0:
            tail += cos * np.exp(log_term - j / 2 * math.log(2) - gammaln(j / 2 + 1))
    return tail


def _obtuse_tail(k: int, rho: Array, slope: Array) -> Array:
    """Integrate E Φ(-slope·s - ρ), where the series would cancel."""
    # The mode, with the normal hazard at x taken as linear from its value at ρ.
    pull = slope * 0.5 * (rho + np.sqrt(rho * rho + 2.5))
    mode = 2 * k / (pull + np.hypot(pull, 2 * math.sqrt(k) * np.hypot(1, slope)))
    log_s = np.log(mode)[:, None] + _NODES / math.sqrt(k)
    s = np.exp(log_s)
    terms = k * log_s - 0.5 * s * s + log_ndtr(-slope[:, None] * s - rho[:, None])
    constant = (k / 2 - 1) * math.log(2) + gammaln(k / 2) + 0.5 * math.log(k)
    return np.exp(terms + (_LOG_WEIGHTS - constant)).sum(axis=1)
