"""Control of false discoveries among many tests."""

import numpy as np

from .._utils.typing import Array

# Tables and pictures call a q-value of at most this a discovery.
DISCOVERY = 0.1
USUAL_LEVEL = 0.05


def qvalues(pvalues: Array) -> Array:
    """Return Benjamini and Hochberg's values, among all that are not NaN."""
    flat, result = pvalues.ravel(), np.full(pvalues.size, np.nan)
    count = np.isfinite(flat).sum()
    order = np.argsort(-flat)[:count]
    result[order] = np.minimum.accumulate(flat[order] * count / np.arange(count, 0, -1))
    return result.reshape(pvalues.shape)


def out_of_reach(what: str, least_pvalue: float) -> list[str]:
    """Return a note, if a design is too small for any finding."""
    note = (
        f"So few rows carry {what} that no p-value can fall below about "
        f"{least_pvalue:.1g}. It cannot reach {USUAL_LEVEL}."
    )
    return [note] if least_pvalue > USUAL_LEVEL else []


def thinning_note(method: str) -> list[str]:
    """Return a note, if a result's method says that counts were thinned."""
    return ["Depths differ, so counts were thinned for the tests."] * (
        "thinned" in method
    )
