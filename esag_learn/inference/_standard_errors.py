"""Large-sample standard errors, with no resampling."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, expit, fdtrc, fdtri, logit, ndtr, stdtr, stdtrit

from .._defaults import mean_strays
from .._distribution.parameterization import gamma_size
from .._input.arguments import check_flag
from .._models.regression import MEAN_TABLES
from .._persistence import public
from .._solvers.regression.influence import Influence
from .._solvers.regression.likelihood import predictors
from .._solvers.rows import Rows
from .._study.study import Study, fit_study
from .._tables.angles import Angles
from .._tables.contrasts import CR2, LeastSquares, Sandwich
from .._tables.responses import Response
from .._utils import arrays, messages
from .._utils.arrays import Array, Table, boxed, group_sums, row_dot
from .._utils.reports import Report, Result, shorten
from ._term_tests import warn_if_penalised

# Pointwise confidence bands and ellipses about a regression's mean.
#
# They come from the sandwich, clustered by the groups, with Satterthwaite's degrees of
# freedom. They are NaN where the rows do not determine the mean, or one group does
# alone.

_LEAST_SHARE = 1e-9


def _weights_at(study: Study, W: Array) -> list[Array | None]:
    return [study.linear.contrast_weights(np.append(1, w)) for w in W]


def _errors_of_mu(study: Study, W: Array) -> Iterator[tuple[Array, Array, float]]:
    """Yield μ at each row of W, what each group adds to its error, and their df."""
    found, d = study.model.influence(study.rows), len(study.Y)
    sandwich = Sandwich(study.linear, study.groups, found.rows[:, :d], found.units)
    for w, mu in zip(W, predictors(study.model.parameters.mean[0], W).T, strict=True):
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
    contrasts = _weights_at(study, W)
    at = np.array([basis @ (unknown if x is None else x) for x in contrasts])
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
        tangent = arrays.orthonormal_completion(mu[None] / length)[0, :-1]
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
    contrasts = _weights_at(study, W)
    leverages = np.array([np.inf if x is None else x @ x for x in contrasts])
    return np.pi / 4 * (plane**2).sum(axis=1) > chdtri(2, 0.05) * leverages


# Wald tests of all of a covariate's slopes at once, in μ and in the shape.

# The sandwich takes the Hessian as known. With fewer rows than this for each of the
# model's parameters, its noise raised the size of the test towards 0.09 in simulations.
_ROWS_PER_PARAMETER = 8
# Likewise for the sandwich's degrees of freedom, for each slope that is tested.
_DF_PER_SLOPE = 2


class WaldTest(NamedTuple):
    covariate: str
    part: str  # "mu", "shape" or "concentration"
    df: int  # the number of slopes
    statistic: float = math.nan
    residual_df: float = math.nan
    pvalue: float = math.nan
    note: str = ""  # why there is no test, if there is none


class Slopes(NamedTuple):
    """One covariate's q slopes in one part of the model."""

    estimate: Array  # (q,)
    errors: Array  # (G, q) what each row or group adds to the estimate's error
    model_covariance: Array | None  # (q, q); None asks for the sandwich
    df: float  # Satterthwaite's


def wald_test(
    test: WaldTest, slopes: Slopes, rows_per_parameter: float, d: int, unit: str
) -> WaldTest:
    """Fill in W = bᵀC⁻¹b, and refer it to Hotelling's T².

    C is the sandwich with Bell and McCaffrey's correction, divided by the share of the
    rows' n(d - 1) coordinates that the parameters leave free. It is taken to be a
    Wishart matrix on Satterthwaite's ν degrees of freedom. Then (ν - q + 1) W/(νq) has
    the F distribution on q and ν - q + 1 degrees of freedom.

    That ν assumes Gaussian scores. Heavy-tailed ones let a few rows carry C, so ν is at
    most q(q + 2)/Σh², for their leverages h in C. This is n for n Gaussian rows.
    """
    q, nu = test.df, slopes.df
    if rows_per_parameter < _ROWS_PER_PARAMETER:
        return test._replace(note="too few rows")
    if nu < _DF_PER_SLOPE * q:
        return test._replace(note=f"too few {unit}s")
    covariance = slopes.model_covariance
    if covariance is None:
        errors = slopes.errors
        covariance = errors.T @ errors / (1 - 1 / (rows_per_parameter * (d - 1)))
        leverages = row_dot(errors @ np.linalg.inv(errors.T @ errors), errors)
        nu = min(nu, q * (q + 2) / (leverages @ leverages))
    statistic = float(slopes.estimate @ np.linalg.solve(covariance, slopes.estimate))
    residual_df = nu - q + 1
    pvalue = float(fdtrc(q, residual_df, statistic * residual_df / (nu * q)))
    return test._replace(statistic=statistic, residual_df=residual_df, pvalue=pvalue)


# With fewer groups, even Student's t leaves the clustered errors too small.
_FEWEST_GROUPS = 10
# A coefficient with fewer degrees of freedom gets Bell and McCaffrey's correction.
_FEW_CLUSTERS = 15
_MOSTLY_SEEN = 0.9


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class StandardErrors(Result):
    """μ, or its coefficients, with standard errors. It comes from `standard_errors`.

    Attributes
    ----------
    estimate, standard_error : ndarray of shape (d,) or (d, 1 + p)
        For a regression, the intercept comes first. What the model does not use is 0.
        If the concentration has covariates, their slopes are one more row.
    z, pvalue : ndarray of the same shape
        The two-sided test of 0; NaN for what the model does not use, and for what
        cannot be told from other columns, or rests on one row or group.
    coordinates, terms : list of str
        The names along the two axes. Without covariates there are no terms.
    kind : str
        "Hessian", "sandwich" or "clustered".
    units : str
        "mu", or for a table model "share", "degrees" or "radians".

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import standard_errors
    >>> standard_errors(ESAGEstimator(), load_iris().data[:50]).z.shape
    (4,)
    """

    estimate: Array
    standard_error: Array
    z: Array
    pvalue: Array
    coordinates: list[str]
    terms: list[str]
    kind: str
    units: str = "mu"
    _wald_tests: tuple[WaldTest, ...] | None = None

    def covariate_tests(self) -> Any:
        """Return each covariate's Wald tests: of its slopes in μ, and in the shape.

        The statistic bᵀC⁻¹b takes all the slopes b of one column of X at once. Their
        covariance C is the one that gave the standard errors, so it respects `groups`.
        The p-value is that of Hotelling's T², with Satterthwaite's degrees of freedom.

        A test is left out, and its `note` says why, with fewer than eight rows for each
        of the model's parameters, or too few groups for its slopes. So is that of the
        shape under the γ link, whose likelihood is not smooth. `covariate_test` serves
        in all these cases.

        Returns
        -------
        pandas.DataFrame, indexed by covariate and part ("mu" or "shape")
            Its columns are `df` (the number of slopes), `statistic`, `residual_df`,
            `pvalue` and `note`.
        """
        if self._wald_tests is None:
            raise ValueError(
                "Only the standard errors of an ESAGRegressor hold these tests, and "
                "not if an earlier release saved them. Test a table model with anova."
            )
        table = pd.DataFrame(self._wald_tests, columns=WaldTest._fields)
        return table.set_index(["covariate", "part"])

    def _wald_report(self) -> Report:
        table = self.covariate_tests()
        table["pvalue"] = np.where(table.note == "", table.pvalue, boxed(table.note))
        table.index = [f"{shorten(name, 44)}: {part}" for name, part in table.index]
        title = "Wald tests of each covariate's slopes"
        return Report(title, table[["df", "statistic", "pvalue"]])

    def to_frame(self) -> Any:
        """Return a row for each coefficient that the model uses.

        Returns
        -------
        pandas.DataFrame, indexed by term and coordinate
        """
        terms = self.terms or ["mu" if self.units == "mu" else "mean"]
        index = pd.MultiIndex.from_product([terms, self.coordinates])
        names = "estimate", "standard_error", "z", "pvalue"
        table = pd.DataFrame({x: getattr(self, x).T.ravel() for x in names}, index)
        return table[table.standard_error != 0].rename_axis(["term", "coordinate"])

    def _report(self) -> Report:
        table = self.to_frame()
        table.index = [f"{term}[{shorten(name, 44)}]" for term, name in table.index]
        units = "shares" if self.units == "share" else self.units
        what = "mu" if units == "mu" else f"linear coefficients, in {units}"
        wald = self._wald_report() if self._wald_tests else None
        return Report(f"Standard errors of {what} ({self.kind})", table, then=wald)


@messages.warns_caller
def standard_errors(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    robust: bool = True,
    groups: Table = None,
) -> StandardErrors:
    """Return the standard errors of μ or its coefficients at once, from the Hessian.

    They are those of maximum likelihood, even if the model chose to shrink, and hold
    for many rows to each parameter; with fewer, use `bootstrap`. A slope of μ
    moves the concentration as well as the direction. For changes in shares or degrees,
    use `effects`. For an `ESAGRegressor` the result also tests each covariate as a
    whole: see `StandardErrors.covariate_tests`.

    A table model answers in its own units: with the coefficients of the shares' linear
    regression on its covariates, or of the fitted angles'. The intercept of angles is
    at the reference levels, and at the means of the numbers.

    Parameters
    ----------
    estimator : a model
        ESAGEstimator, ESAGRegressor, CompositionEstimator, CompositionRegressor,
        AngleEstimator or AngleRegressor.
    X : array-like of shape (n, d) or (n, p)
        The rows that the model describes, or a regression's covariates.
    y : array-like of shape (n, d), default=None
        A regression's directions.
    robust : bool, default=True
        The sandwich, which holds when the model is wrong. False is the inverse Hessian.
    groups : array-like of shape (n,), default=None
        Labels, such as sites, by which the sandwich is clustered. With G of them, the
        p-values come from Student's t on G - 1 degrees of freedom. A column that few
        rows or groups carry gets a larger error, and Satterthwaite's degrees.

    Returns
    -------
    StandardErrors

    See Also
    --------
    bootstrap : Serves with few rows, or with `shrinkage`.

    References
    ----------
    Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169–181.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import standard_errors
    >>> X, y = make_esag_regression(300, random_state=0)
    >>> standard_errors(ESAGRegressor(), X, y).standard_error.shape
    (4, 3)
    """
    given = fit_study(estimator, X, y, "standard_errors", groups=groups)
    study = given.for_test("Use bootstrap.")
    chosen = given.directions() if given.has_covariates else None
    if given.is_shrunk and mean_strays(study.directions(), Rows(study.Y), chosen):
        raise ValueError(
            "Maximum likelihood puts the mean far from these rows, so its curvature "
            "gives no errors for the fit that was chosen. Use bootstrap."
        )
    if not check_flag("robust", robust) and study.has_groups:
        raise ValueError("groups cluster the sandwich, which needs robust=True.")
    reported = study.reported
    if isinstance(reported, Angles) and not robust:
        raise ValueError(
            "The errors of angles are a sandwich's, which needs robust=True."
        )
    G, n = study.groups.max() + 1, study.n
    if study.has_groups and G < _FEWEST_GROUPS:
        messages.doubt_inference(
            f"With {G} groups, clustered standard errors are too small. Test with "
            "covariate_test(groups=...), which needs only 6."
        )
    linear = study.linear
    terms = ["intercept", *study.design.names] if study.has_covariates else []
    # Until the end, each coefficient is in units that keep its square in range.
    units = _units(study)
    tested = linear.slope_weights(units)
    wald_tests, names = None, study.reported_names
    if reported.censors:
        weights = _weights(study, tested)
        estimate, rows, variances = _influence_on_shares(study, weights)
    else:
        coefficients, found = _influence(study, units)
        shown = slice(len(study.Y))
        if _has_factor(study) and not isinstance(reported, Angles):
            shown, names = slice(-len(study.Y) - 1, None), [*names, "concentration"]
        estimate, rows = coefficients[shown], found.rows[:, shown]
        variances = found.covariances.diagonal(0, 1, 2).T[shown]
        if isinstance(reported, Angles):
            estimate, rows, variances = _in_angles(study, units, estimate, rows)
        elif terms:
            wald_tests = tuple(_wald_tests(study, coefficients, found, robust))
    if study.has_covariates:
        warn_if_penalised(study.specification)
    dfs = np.full(len(tested), G - 1.0 if study.has_groups else np.inf)
    if robust:  # with the usual corrections for small samples
        correction = G / (G - 1) * (n - 1) / max(n - len(linear.basis), 1)
        sandwich = Sandwich(linear, study.groups, rows, units)
        variances = correction * (sandwich.sums**2).sum(axis=0)
        for k, (errors, df) in enumerate(map(sandwich.errors, np.eye(len(terms)))):
            if df < _FEW_CLUSTERS:
                dfs[k], variances[:, k] = df, (errors**2).sum(axis=0)
    if study.has_censored_cells:
        variances = _with_censored_cells(study, weights, estimate, variances)
    used = [0, *(study.specification.mu_columns + 1 if terms else ())]
    is_used = np.isin(np.arange(len(tested)), used)
    is_reported = is_used & (variances.any(axis=0) | bool(reported.mean_name))
    lost = is_reported & np.array([x is None for x in tested])
    _warn_if_unknown(terms, lost, dfs == 0, "group" if study.has_groups else "row")
    errors = np.where(lost | (dfs == 0), np.nan, np.sqrt(variances))
    z = estimate / np.where(errors > 0, errors, np.nan)
    by_student = stdtr(np.clip(dfs, 0.5, 1e9), -np.abs(z))
    pvalue = 2 * np.where(dfs < np.inf, by_student, ndtr(-np.abs(z)))
    shape = estimate.shape if terms else -1
    return StandardErrors(
        estimate=(estimate * units).reshape(shape),
        standard_error=(errors * units).reshape(shape),
        z=z.reshape(shape),
        pvalue=pvalue.reshape(shape),
        coordinates=names,
        terms=terms,
        kind="clustered" if study.has_groups else "sandwich" if robust else "Hessian",
        units=reported.label if reported.mean_name else "mu",
        _wald_tests=wald_tests,
    )


def _units(study: Study) -> Array:
    """Return (1 + p,) powers of two, each about 1 over the size of its covariate."""
    if not study.has_covariates:
        return np.ones(1)
    return np.append(1, np.ldexp(1.0, 1 - np.frexp(np.abs(study.W).max(axis=0))[1]))


def _influence(study: Study, units: Array) -> tuple[Array, Influence]:
    """Return the (outputs, 1 + p) coefficients and their errors, in these units."""
    found = study.model.influence(study.rows)
    if study.has_covariates:
        a, B, kappa = map(study.model.table, MEAN_TABLES)
        at_origin = np.c_[a, B], np.r_[0, kappa]
        coefficients = np.vstack([study.model.parameters.joined[0], *at_origin])
    else:
        coefficients = study.frames().mu.T
    factors = found.units / units
    covariances = found.covariances * factors[:, None, None] ** 2
    return coefficients / units, Influence(found.rows * factors, covariances, units)


def _has_factor(study: Study) -> bool:
    return study.has_covariates and study.model.parameters.factor.any()


def _wald_tests(
    study: Study, coefficients: Array, found: Influence, robust: bool
) -> list[WaldTest]:
    model, d, tests = study.specification, len(study.Y), []
    unit = "group" if study.has_groups else "row"
    rows_each = study.n / study.model.n_parameters
    parts = (
        ("mu", slice(d), model.mu_columns),
        ("shape", slice(d, d + gamma_size(d)), model.shape_columns),
        ("concentration", slice(-1, None), model.rho_columns),
    )
    for part, outputs, columns in parts[: 2 + _has_factor(study)]:
        linear = study.linear
        if not np.array_equal(columns, model.mu_columns):
            linear = LeastSquares(study.W, columns, model.intercept)
        sandwich = Sandwich(linear, study.groups, found.rows[:, outputs], found.units)
        for j in columns:
            estimate = coefficients[outputs, 1 + j]
            test = WaldTest(study.design.names[j], part, len(estimate))
            errors, df = sandwich.errors(np.arange(len(found.units)) == 1 + j)
            if part == "shape" and model.link == "gamma":
                test = test._replace(note="use covariate_test")
            elif np.isnan(df):
                test = test._replace(note="repeats other columns")
            else:
                by_model = found.covariances[1 + j, outputs, outputs]
                covariance = None if robust else by_model
                slopes = Slopes(estimate, errors, covariance, df)
                test = wald_test(test, slopes, rows_each, d, unit)
            tests.append((j, test))
    return [test for _, test in sorted(tests, key=lambda x: x[0])]


def _influence_on_shares(study: Study, weights: Array) -> tuple[Array, Array, Array]:
    """Return the same for the shares' linear regression."""
    errors = study.linear.residuals(np.where(study.missing.T, np.nan, study.observed))
    estimate = np.einsum("ij,ijk->jk", study.observed, weights)
    variances = _pooled_variances(study, errors, weights)
    return estimate, errors[..., None] * weights, variances


def _weights(study: Study, tested: list[Array | None]) -> Array:
    """Return the (n, d, 1 + p) weights of least squares, on the measured cells."""
    gaps, zeros = study.missing.T, np.zeros(study.n)
    contrasts = (zeros if x is None else x for x in tested)
    own = (study.linear.available_weights(x, gaps) for x in contrasts)
    return np.broadcast_to(np.dstack([*own]), (*gaps.shape, len(tested)))


def _pooled_variances(study: Study, errors: Array, weights: Array) -> Array:
    spare = (~study.missing.T).sum(axis=0) - len(study.linear.basis)
    noise = (errors**2).sum(axis=0) / np.where(spare > 0, spare, np.nan)
    return noise[:, None] * np.einsum("ijk,ijk->jk", weights, weights)


def _with_censored_cells(
    study: Study, weights: Array, estimate: Array, variances: Array
) -> Array:
    """Widen the slopes' errors where censored cells make a level seem sure."""
    recorded_table = study.recorded
    errors = study.linear.residuals(recorded_table.shares)
    pooled = _pooled_variances(study, errors, weights)
    # Rows that mostly lack a part do not show how much it varies.
    is_rare = study.amounts.prevalence[:, None] < _MOSTLY_SEEN
    wider = np.maximum(variances, pooled * is_rare)
    if recorded_table.counting_variance is not None:
        unseen = np.einsum("ij,ijk->jk", recorded_table.counting_variance, weights**2)
        wider += np.maximum(unseen, 0)
    # What the filled cells add to a slope is no evidence, at two standard errors.
    seen = np.nan_to_num(recorded_table.shares)
    filled = estimate - np.einsum("ij,ijk->jk", seen, weights)
    wider = (np.sqrt(wider) + np.abs(filled) / 2) ** 2
    return np.column_stack([variances[:, 0], wider[:, 1:]])


def _in_angles(
    study: Study, scales: Array, coefficients: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """Regress the fitted angles on the covariates, with errors by the delta method."""
    units, Z = study.response, np.c_[np.ones(study.n), study.W]
    assert isinstance(units, Angles)
    is_level, Z = np.isin(Z, [-1, 0, 1]).all(axis=0), Z * scales
    mu = Z @ coefficients.T
    angles, gaps = units.in_one_piece(units.of(mu))
    if gaps.min() < units.period / 8:
        messages.doubt_inference(
            "The fitted angles go right round the circle, so no straight line "
            "describes them, and these coefficients mean little. Use effects, or "
            "PredictionDisplay."
        )
    tested = study.linear.slope_weights(scales)
    weights = np.array([np.zeros(study.n) if x is None else x for x in tested])
    weights[0] += (Z.mean(axis=0) * ~is_level) @ weights
    estimate = (weights @ angles).T
    estimate[:, is_level] = units.near(estimate[:, is_level], 0.0)
    estimate[:, 0] = units.of(units.directions_of(estimate[None, :, 0]))[0]
    jacobian = units.jacobian(mu)
    by_coefficient = np.einsum("ki,ido,iq->okdq", weights, jacobian, Z, optimize=True)
    rows = np.einsum("okdq,ndq->nok", by_coefficient, rows)
    return estimate, rows, (rows**2).sum(axis=0)


def _warn_if_unknown(terms: list[str], lost: Array, alone: Array, unit: str) -> None:
    repeats = (
        "cannot be told apart from other columns. Drop those that repeat others, such "
        "as one dummy of each factor"
    )
    single = (
        f"rests on a single {unit}, whose own noise cannot be estimated. Sample more, "
        "or merge its level with another"
    )
    for mask, cause in (lost, repeats), (alone, single):
        if mask.any():
            what = f"the {messages.listing('term', np.array(terms)[mask])}: it {cause}."
            messages.doubt_inference(f"There is no standard error for {what}")
