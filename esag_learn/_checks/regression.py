"""What users are told about a regression fit that went wrong."""

from typing import Protocol

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._distribution.laws import RadialLaw
from .._distribution.residuals import directional_residuals
from .._solvers.marginal.samples import Sample
from .._solvers.marginal.starts import could_be_two_lobed
from .._solvers.regression.design import Specification, link_predictors, make_design
from .._solvers.regression.fitted_regression import FittedRegression
from .._solvers.regression.likelihood import Problem
from .._solvers.regression.limits import SIMPLER
from .._solvers.regression.links import Link
from .._solvers.regression.solver import Regression, RegressionMaxima
from .._solvers.regression.starts import AGREEMENT
from .._solvers.shrunk.regression import Ridge
from .._utils.arrays import as_shares
from .._utils.linalg import angles, polar
from .._utils.messages import fit_remedies, listing, remedies, warn
from .._utils.typing import Array
from ..exceptions import FitWarning
from .marginal import Wording, warn_if_mean_misleads

# Past this ρ, rounding hides the curvature along it. Past the second, it is the noise.
_DOUBTFUL, _EXACT = 2e6, 1e8
# The lobe check looks at rows with no more than this many numbers in their frames.
_MOST_CHECKED = 2**21

# Of shapes that vary it decomposes at most so many, which give a share to within 0.03.
_MOST_DECOMPOSED = 250
# A mean residual that misleads, in standard deviations; and one past chance, in errors.
_PLAIN_BIAS, _CHANCE_BIAS = 0.3, 4.0
_LEAST_SHARE = 1e-8  # of the residual variance, that any column is taken to have
_FEWEST_FOR_BIAS = 30  # with fewer rows, the fit leaves too little spread to judge by
# A fit must gain this share of what a ridge gains, under the best of these penalties.
_LEAST_GAIN, _RIDGES = 0.5, (0.001, 0.1, 1.0, 10.0)


class FittedRows(Protocol):
    @property
    def W(self) -> Array: ...

    @property
    def sample(self) -> Sample: ...

    @property
    def leverage_weights(self) -> Array | None:
        """A table model has them."""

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
        _warn_if_opposite(regression.marginal.direction[0], means, data.rows)
    if not fit.converged:
        return
    has_lobes = _check_lobes(
        link, mu, shape, problem.law, data.sample, data.wording.name
    )
    # A table model calibrates its shares.
    if has_lobes or data.leverage_weights is not None or not regression.model.intercept:
        return
    if not _warn_if_ridge_predicts_better(means, regression, data):
        _warn_if_off_centre(means, data)


def report_shrunk_regression(fitted: FittedRegression, data: FittedRows) -> None:
    """It predicts as a ridge does, so only the transport of its shape can go wrong."""
    if fitted.link.size:
        _warn_if_opposite(
            fitted.reference_axes[-1], fitted.directions(data.W), data.rows
        )


def _warn_if_ridge_predicts_better(
    means: Array, regression: Regression, data: FittedRows
) -> bool:
    """Compare what the fit and a ridge gain, in angle, over the rows' mean direction.

    On diffuse rows, maximum likelihood can use μ to aim the shape, and predict badly.
    The ridge is judged on left-out rows. Tell whether a warning was given.
    """
    Y, shares, model = data.sample.Y, data.sample.shares, regression.model
    design = regression.designs[0]
    if model.lasso:
        design = make_design(data.W, model.mu_columns, shares, True)
    ridge = Ridge(design[0], Y, shares)
    constant, fitted = angles((Y @ shares)[:, None], Y), angles(means, Y) @ shares
    gain = constant @ shares - fitted
    at_most = (constant - angles(ridge.at(0, design.Z[0]), Y)) @ shares
    if gain >= _LEAST_GAIN * at_most:
        return False
    gains = [constant - angles(ridge.left_out(x)[0], Y) for x in _RIDGES]
    best = max(gains, key=shares.dot)
    error = np.linalg.norm(shares * (best - best @ shares))
    if gain >= _LEAST_GAIN * (best @ shares) or best @ shares < _CHANCE_BIAS * error:
        return False
    misses = np.degrees([fitted, constant @ shares, (constant - best) @ shares])
    warn(
        "The predictions are little or no better than a constant. They miss the rows "
        "of y by {:.3g}° on average, where the mean direction misses by {:.3g}°, and a "
        "ridge regression by {:.3g}°. ".format(*misses)
        + fit_remedies(*["lower alpha"] * bool(model.alpha), "use shape='isotropic'"),
        FitWarning,
    )
    return True


def _warn_if_off_centre(means: Array, data: FittedRows) -> None:
    """Under the model the residuals are symmetric about 0, whatever its tails."""
    Y, shares = data.sample.Y, as_shares(np.asarray(data.sample.weights))
    if shares @ shares > 1 / _FEWEST_FOR_BIAS:
        return
    residuals = directional_residuals(Y, means)
    bias = residuals @ shares
    variances = (residuals - bias[:, None]) ** 2 @ shares
    # A column that hardly varies is judged on the scale of the others.
    gaps = np.abs(bias) / np.sqrt(variances + _LEAST_SHARE * variances.sum() + 1e-300)
    j = int(gaps.argmax())
    if gaps[j] > max(_PLAIN_BIAS, _CHANCE_BIAS * np.sqrt(shares @ shares)):
        name = listing(
            "column", [data.wording.columns[j] if data.wording.columns else j]
        )
        side = "above" if bias[j] > 0 else "below"
        warn(
            f"The fitted centre lies far from the rows of y: in {name}, they are on "
            f"average {gaps[j]:.2g} standard deviations {side} it, so predictions will "
            "mislead. "
            + fit_remedies(
                "set df='auto'",
                "set shape_alpha='auto'",
                "for shares, use CompositionRegressor, whose predictions average to "
                "the observed ones",
            ),
            FitWarning,
        )


def _check_lobes(
    link: Link, mu: Array, shape: Array, law: RadialLaw, sample: Sample, name: str
) -> bool:
    """Tell whether a warning was given."""
    varies, rho = shape.shape[1] > 1, polar(mu)[0]
    rows = np.arange(len(rho))[:: 1 + varies * len(rho) // _MOST_DECOMPOSED]
    logs = link.log_eigenvalues(shape[:, rows] if varies else shape)
    is_suspect = could_be_two_lobed(rho[rows], np.exp(logs.max(axis=0)))
    if is_suspect.sum() < max(0.1 * len(rows), 5):
        return False
    rows = rows[is_suspect][:: 1 + is_suspect.sum() * link.d**2 // _MOST_CHECKED]
    frames = link.frames(mu[:, rows], shape[:, rows] if varies else shape)
    weights = None if sample.weights is None else sample.weights[rows]
    return warn_if_mean_misleads(frames, Sample(sample.Y[:, rows], weights), law, name)


def _report_search(
    fit: RegressionMaxima, model: Specification, concentration: float, data: FittedRows
) -> None:
    where = listing("row", data.rows[fit.spikes]) if fit.spikes.any() else "the rows"
    shrink = {"alpha": "raise alpha", "shape_alpha": "raise shape_alpha"}
    simpler = {**shrink, "l1_ratio": "use fewer covariates", **SIMPLER}

    def collapse(verb: str) -> str:
        return (
            f"The model fits {where} almost exactly, so the likelihood {verb} no "
            f"maximum. {fit_remedies('drop repeated rows', **simpler)}"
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
            + fit_remedies(
                "use link='log'", "use gamma_features=[]", "raise alpha or max_iter"
            ),
            ConvergenceWarning,
        )
    elif not fit.converged:
        warn(
            f"The regression did not converge in {model.max_iter} steps. "
            + fit_remedies(max_iter="raise max_iter", **simpler),
            ConvergenceWarning,
        )
    # Random starts often stray. What counts is that the informed ones, or most, agree.
    elif not agree[:2].all() and agree.mean() <= 0.5:
        warn(
            f"The starts disagree: {agree.sum()} of {len(agree)} reached the best "
            f"log-likelihood, and the median one fell {np.median(shortfalls):.3g} "
            "short (see start_log_likelihoods_). A higher maximum may exist, but "
            "more starts tend to fit noise. "
            + fit_remedies(
                "try a constant shape (gamma_features=[])", "try the smooth link='log'"
            ),
            ConvergenceWarning,
        )


def _warn_if_opposite(reference: Array, means: Array, rows: Array) -> None:
    opposite = reference @ means < -0.99
    if opposite.any():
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
