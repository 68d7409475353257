"""What users are told about a regression fit that went wrong."""

from typing import Protocol

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw
from .._solvers.marginal.samples import Sample
from .._solvers.marginal.starts import could_be_two_lobed
from .._solvers.regression.design import Specification, link_predictors
from .._solvers.regression.fitted_regression import FittedRegression
from .._solvers.regression.likelihood import Problem
from .._solvers.regression.limits import SIMPLER
from .._solvers.regression.links import Link
from .._solvers.regression.solver import Regression, RegressionMaxima
from .._solvers.regression.starts import AGREEMENT
from .._utils.linalg import polar
from .._utils.messages import listing, remedies, warn
from .._utils.typing import Array
from ..exceptions import FitWarning
from .marginal import Wording, warn_if_mean_misleads

# Past this ρ, rounding hides the curvature along it. Past the second, it is the noise.
_DOUBTFUL, _EXACT = 2e6, 1e8
# The lobe check looks at rows with no more than this many numbers in their frames.
_MOST_CHECKED = 2**21

# Of shapes that vary it decomposes at most so many, which give a share to within 0.03.
_MOST_DECOMPOSED = 250
# Where the log link is singular, a shape turns abruptly. That shows past this ratio of
# its variances.
_FAR_FROM_ROUND = 2.0


class FittedRows(Protocol):
    @property
    def W(self) -> Array: ...

    @property
    def sample(self) -> Sample: ...

    @property
    def wording(self) -> Wording: ...

    @property
    def rows(self) -> Array:
        """Their numbers in the caller's table."""


def report_regression(
    fit: RegressionMaxima, regression: Regression, problem: Problem, data: FittedRows
) -> None:
    """Raise or warn about one fit that cannot be trusted."""
    link, d = regression.link, problem.link.d
    with np.errstate(all="ignore"):  # the fit may have diverged
        mu, shape = link_predictors(fit.coefficients, data.W, d)
        rho, means = polar(mu)
        concentration = float(np.median(rho))
    _report_search(fit, regression.model, concentration, data)
    if regression.model.link == "log":
        _warn_if_opposite(link, regression.marginal, means, shape, data.rows)
    if fit.converged:
        _check_lobes(link, mu, shape, problem.law, data.sample, data.wording.name)


def report_shrunk_regression(fitted: FittedRegression, data: FittedRows) -> None:
    """It predicts as a ridge does, so only the transport of its shape can go wrong."""
    if fitted.link.size and fitted.marginal:
        mu, shape = fitted.predictors(data.W)
        _warn_if_opposite(fitted.link, fitted.marginal, polar(mu)[1], shape, data.rows)


def _check_lobes(
    link: Link, mu: Array, shape: Array, law: RadialLaw, sample: Sample, name: str
) -> None:
    varies, rho = shape.shape[1] > 1, polar(mu)[0]
    rows = np.arange(len(rho))[:: 1 + varies * len(rho) // _MOST_DECOMPOSED]
    logs = link.log_eigenvalues(shape[:, rows] if varies else shape)
    is_suspect = could_be_two_lobed(rho[rows], np.exp(logs.max(axis=0)))
    if is_suspect.sum() < max(0.1 * len(rows), 5):
        return
    rows = rows[is_suspect][:: 1 + is_suspect.sum() * link.d**2 // _MOST_CHECKED]
    frames = link.frames(mu[:, rows], shape[:, rows] if varies else shape)
    weights = None if sample.weights is None else sample.weights[rows]
    warn_if_mean_misleads(frames, Sample(sample.Y[:, rows], weights), law, name)


def _report_search(
    fit: RegressionMaxima, model: Specification, concentration: float, data: FittedRows
) -> None:
    where = listing("row", data.rows[fit.spikes]) if fit.spikes.any() else "the rows"
    shrink = {"alpha": "raise alpha", "shape_alpha": "raise shape_alpha"}
    simpler = {**shrink, "l1_ratio": "use fewer covariates", **SIMPLER}

    def collapse(verb: str) -> str:
        return (
            f"The model fits {where} almost exactly, so the likelihood {verb} no "
            f"maximum. {remedies('drop repeated rows', **simpler)}"
        )

    if fit.degenerate or concentration > _EXACT:
        raise ValueError(collapse("has"))
    shortfalls = data.sample.total_weight * (fit.objective - fit.start_objectives)
    agree = np.abs(shortfalls) < AGREEMENT
    if fit.spikes.any():
        warn(collapse("may have"), ConvergenceWarning)
    elif concentration > _DOUBTFUL:
        warn(
            "The model fits the rows almost exactly (the concentration is about "
            f"{concentration:.0e}), so rounding may decide the fitted spread. "
            "Check that y was not computed from X.",
            ConvergenceWarning,
        )
    elif (
        not fit.converged
        and model.lasso
        and model.link == "gamma"
        and len(model.shape_columns)
    ):
        warn(
            f"The lasso did not converge in {model.max_iter} steps. Under "
            "link='gamma', tiny slopes can turn the shape at almost no penalty, so "
            "there may be no maximum. "
            + remedies(
                "use link='log'", "use gamma_features=[]", "raise alpha or max_iter"
            ),
            ConvergenceWarning,
        )
    elif not fit.converged:
        warn(
            f"The regression did not converge in {model.max_iter} steps. "
            + remedies(max_iter="raise max_iter", **simpler),
            ConvergenceWarning,
        )
    # Random starts often stray. What counts is that the informed ones, or most, agree.
    elif not agree[:2].all() and agree.mean() <= 0.5:
        warn(
            f"The starts disagree: {agree.sum()} of {len(agree)} reached the best "
            f"log-likelihood, and the median one fell {np.median(shortfalls):.3g} "
            "short (see start_log_likelihoods_). A higher maximum may exist, but "
            "more starts tend to fit noise. "
            + remedies(
                "try a constant shape (gamma_features=[])", "try the smooth link='log'"
            ),
            ConvergenceWarning,
        )


def _warn_if_opposite(
    link: Link, marginal: Frame, means: Array, shape: Array, rows: Array
) -> None:
    opposite = marginal.direction[0] @ means < -0.99
    if not opposite.any():
        return
    logs = link.log_eigenvalues(shape[:, opposite] if shape.shape[1] > 1 else shape)
    if np.ptp(logs, axis=0).max() > np.log(_FAR_FROM_ROUND):
        warn(
            f"The mean direction at {listing('row', rows[opposite])} is nearly "
            "opposite to the overall mean, where the log link is singular, so the "
            "shape there turns abruptly. "
            + remedies(
                "fit the two polarities apart",
                link="use link='gamma'",
                shape=SIMPLER["shape"],
            ),
            FitWarning,
        )
