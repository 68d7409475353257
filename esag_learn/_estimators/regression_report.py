"""What users are told about a regression fit that went wrong."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._solvers.regression.limits import SIMPLER
from .._solvers.regression.links import LogLink, polar
from .._solvers.regression.solver import Model, RegressionFit
from .._support.messages import listing, warn
from .._support.typing import Array

# Past this ρ, rounding hides the curvature along it. Past the second, it is the noise.
_DOUBTFUL, _EXACT = 2e6, 1e8


def report(fit: RegressionFit, model: Model, rows: Array, total_weight: float) -> None:
    """Raise or warn about a fit that cannot be trusted."""
    where = listing("row", rows[fit.spikes]) if fit.spikes.size else "the rows"
    collapse = (
        f"The model fits {where} almost exactly, so the likelihood has no maximum. "
        f"Raise alpha, drop repeated rows, {SIMPLER}."
    )
    if fit.degenerate or fit.concentration > _EXACT:
        raise ValueError(collapse)
    shortfalls = total_weight * (fit.objective - fit.start_objectives)
    agree = np.abs(shortfalls) < 0.05
    if fit.spikes.size:
        warn(collapse.replace("has no", "may have no"), ConvergenceWarning)
    elif fit.concentration > _DOUBTFUL:
        warn(
            "The model fits the rows almost exactly (the concentration is about "
            f"{fit.concentration:.0e}), so rounding may decide the fitted spread. "
            "Check that y was not computed from X.",
            ConvergenceWarning,
        )
    elif not fit.converged:
        warn(
            f"The regression did not converge in {model.max_iter} steps. Raise "
            f"max_iter, raise alpha, {SIMPLER}.",
            ConvergenceWarning,
        )
    # Random starts often stray. What counts is that the informed ones, or most, agree.
    elif not agree[:2].all() and agree.mean() <= 0.5:
        warn(
            f"The starts disagree: {agree.sum()} of {len(agree)} reached the best "
            f"log-likelihood, and the median one fell {np.median(shortfalls):.3g} "
            "short (see start_log_likelihoods_). A higher maximum may exist. Raise "
            "n_init, raise alpha, or use the smooth link='log'.",
            ConvergenceWarning,
        )


def warn_if_opposite(link: LogLink, mu: Array, rows: Array) -> None:
    opposite = link.reference[-1] @ polar(mu)[1] < -0.99
    if opposite.any():
        warn(
            f"The mean direction at {listing('row', rows[opposite])} is nearly "
            "opposite to the overall mean, where the log link is singular, so the "
            "shape there turns abruptly. Use link='gamma' or shape='isotropic', or fit "
            "the two polarities apart."
        )
