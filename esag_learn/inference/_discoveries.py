"""Control of false discoveries among many tests."""

import numpy as np
from scipy.stats import false_discovery_control

from .._utils.arrays import Array

# Tables and pictures call a q-value of at most this a discovery.
DISCOVERY = 0.1
USUAL_LEVEL = 0.05


def qvalues(pvalues: Array) -> Array:
    """Return Benjamini and Hochberg's values, among all that are not NaN."""
    result, is_tested = pvalues.copy(), np.isfinite(pvalues)
    result[is_tested] = false_discovery_control(pvalues[is_tested])
    return result


def out_of_reach(what: str, least_pvalue: float) -> list[str]:
    """Return a note, if a design is too small for any finding."""
    note = (
        f"So few rows carry {what} that no p-value can fall below about "
        f"{least_pvalue:.1g}. It cannot reach {USUAL_LEVEL}."
    )
    return [note] if least_pvalue > USUAL_LEVEL else []
