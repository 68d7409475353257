"""Large-sample standard errors, with no resampling."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from .._persistence import Saved, public
from .._responses.angles import Angles
from .._study.parts_study import PartsStudy
from .._study.reading import fit_study
from .._study.study import Study
from .._utils.arrays import group_sums
from .._utils.messages import listing, warn, warns_caller
from .._utils.reports import (
    Report,
    Reported,
    data_frame,
    figures,
    shorten,
    small_pvalue_text,
)
from .._utils.typing import Array, Table
from .._validation.arguments import check_flag
from ..exceptions import InferenceWarning
from ._flip_test import warn_if_penalised

# With fewer groups, even Student's t leaves the clustered errors too small.
_FEWEST_GROUPS = 10
# A coefficient with fewer degrees of freedom gets Bell and McCaffrey's correction.
_FEW_CLUSTERS = 15
_MOSTLY_SEEN = 0.9


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class StandardErrors(Saved, Reported):
    """μ, or its coefficients, with standard errors. It comes from `standard_errors`.

    Attributes
    ----------
    estimate, standard_error : ndarray of shape (d,) or (d, 1 + p)
        For a regression, the intercept comes first. What the model does not use is 0.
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

    def _rows(self) -> list[list[Any]]:
        columns = self.estimate, self.standard_error, self.z, self.pvalue
        values = np.column_stack([x.T.ravel() for x in columns]).tolist()
        names = itertools.product(
            self.terms or ["mu" if self.units == "mu" else "mean"], self.coordinates
        )
        return [
            [*pair, *row] for pair, row in zip(names, values, strict=True) if row[1]
        ]

    def to_frame(self) -> Any:
        """Return a row for each coefficient that the model uses.

        Returns
        -------
        pandas.DataFrame, indexed by term and coordinate
        """
        columns = ["term", "coordinate", "estimate", "standard_error", "z", "pvalue"]
        return data_frame(self._rows(), columns, 2)

    def _report(self) -> Report:
        rows = [
            [f"{term}[{shorten(name, 44)}]", *figures(*row), small_pvalue_text(p, 4)]
            for term, name, *row, p in self._rows()
        ]
        header = ["", "estimate", "std. error", "z", "p-value"]
        units = "shares" if self.units == "share" else self.units
        what = "mu" if units == "mu" else f"linear coefficients, in {units}"
        return Report(f"Standard errors of {what} ({self.kind})", [header, *rows])


@warns_caller
def standard_errors(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    robust: bool = True,
    groups: Table = None,
) -> StandardErrors:
    """Return the standard errors of μ or its coefficients at once, from the Hessian.

    They hold for many rows to each parameter; with fewer, use `bootstrap`. A slope of μ
    moves the concentration as well as the direction. For changes in shares or degrees,
    use `effects`.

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

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import standard_errors
    >>> X, y = make_esag_regression(300, random_state=0)
    >>> standard_errors(ESAGRegressor(link="log"), X, y).standard_error.shape
    (4, 3)
    """
    study = fit_study(estimator, X, y, "standard_errors", groups=groups)
    if not check_flag("robust", robust) and study.has_groups:
        raise ValueError("groups cluster the sandwich, which needs robust=True.")
    if study.is_table and not study.response.outputs_are_coordinates and not robust:
        raise ValueError(
            "The errors of angles come from the sandwich, which needs robust=True."
        )
    G, n = study.groups.max() + 1, study.n
    if study.has_groups and G < _FEWEST_GROUPS:
        warn(
            f"With {G} groups, clustered standard errors are too small. Test with "
            "covariate_test(groups=...), which needs only 6.",
            InferenceWarning,
        )
    linear = study.linear
    terms = ["intercept", *study.design.names] if study.has_covariates else []
    tested = [linear.contrast_weights(x) for x in np.eye(len(terms) or 1)]
    if isinstance(study, PartsStudy):
        weights = _weights(study, tested)
        estimate, rows, variances = _influence_on_shares(study, weights)
    else:
        estimate, rows, variances = _influence(study, tested)
    if study.has_covariates:
        warn_if_penalised(study.specification)
    dfs = np.full(len(tested), G - 1.0 if study.has_groups else np.inf)
    if robust:  # with the usual corrections for small samples
        correction = G / (G - 1) * (n - 1) / max(n - len(linear.basis), 1)
        sums = group_sums(rows.reshape(n, -1), study.groups).reshape(G, *estimate.shape)
        variances = correction * (sums**2).sum(axis=0)
        for k, x in enumerate(tested if terms else ()):
            if (
                x is not None
                and (own := linear.cr2(x, study.groups)).df < _FEW_CLUSTERS
            ):
                dfs[k], variances[:, k] = own.df, own.scales**2 @ sums[..., k] ** 2
    if isinstance(study, PartsStudy) and study.has_censored_cells:
        variances = _with_censored_cells(study, weights, estimate, variances)
    is_used = np.isin(
        np.arange(len(tested)),
        [0, *(study.specification.mu_columns + 1 if terms else ())],
    )
    lost = (
        is_used
        & np.array([x is None for x in tested])
        & (variances.any(axis=0) | study.is_table)
    )
    _warn_if_unknown(terms, lost, dfs == 0, "group" if study.has_groups else "row")
    errors = np.where(lost | (dfs == 0), np.nan, np.sqrt(variances))
    z = estimate / np.where(errors > 0, errors, np.nan)
    pvalue = 2 * np.where(
        dfs < np.inf, stdtr(np.clip(dfs, 0.5, 1e9), -np.abs(z)), ndtr(-np.abs(z))
    )
    shape = estimate.shape if terms else -1
    return StandardErrors(
        estimate=estimate.reshape(shape),
        standard_error=errors.reshape(shape),
        z=z.reshape(shape),
        pvalue=pvalue.reshape(shape),
        coordinates=study.response.outputs if study.is_table else study.response.names,
        terms=terms,
        kind="clustered" if study.has_groups else "sandwich" if robust else "Hessian",
        units=study.response.label if study.is_table else "mu",
    )


def _influence(study: Study, tested: list[Array | None]) -> tuple[Array, Array, Array]:
    """Return (outputs, 1 + p) estimates, each row's errors, and a model's variances."""
    found, d = study.procedure.influence(study.fit, study.Y), len(study.Y)
    rows = found.rows[:, :d] * found.units
    variances = found.covariances.diagonal(0, 1, 2).T[:d] * found.units**2
    tables = study.coefficient_tables()
    estimate = (
        np.column_stack([tables["mu_intercept"], tables["mu_coef"]])
        if tables
        else study.frames().mu.T
    )
    rows = rows.reshape(study.n, *estimate.shape)
    variances = variances.reshape(estimate.shape)
    return (
        _in_angles(study, tested, estimate, rows)
        if study.is_table
        else (estimate, rows, variances)
    )


def _influence_on_shares(
    study: PartsStudy, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the same for the shares' linear regression."""
    errors = study.linear.residuals(
        np.where(study.recorded_table.missing, np.nan, study.observed)
    )
    return (
        np.einsum("ij,ijk->jk", study.observed, weights),
        errors[..., None] * weights,
        _pooled_variances(study, errors, weights),
    )


def _weights(study: PartsStudy, tested: list[Array | None]) -> Array:
    """Return the (n, d, 1 + p) weights of least squares, on the measured cells."""
    gaps, zeros = study.recorded_table.missing, np.zeros(study.n)
    own = (
        study.linear.available_weights(zeros if x is None else x, gaps) for x in tested
    )
    return np.broadcast_to(np.dstack([*own]), (*gaps.shape, len(tested)))


def _pooled_variances(study: PartsStudy, errors: Array, weights: Array) -> Array:
    spare = (~study.recorded_table.missing).sum(axis=0) - len(study.linear.basis)
    noise = (errors**2).sum(axis=0) / np.where(spare > 0, spare, np.nan)
    return noise[:, None] * np.einsum("ijk,ijk->jk", weights, weights)


def _with_censored_cells(
    study: PartsStudy, weights: Array, estimate: Array, variances: Array
) -> Array:
    """Widen the slopes' errors where censored cells make a level seem sure."""
    recorded_table = study.recorded_table
    errors = study.linear.residuals(recorded_table.shares)
    pooled = _pooled_variances(study, errors, weights)
    # Rows that mostly lack a part do not show how much it varies.
    wider = np.maximum(variances, pooled * (study.prevalence[:, None] < _MOSTLY_SEEN))
    if recorded_table.counting_variance is not None:
        unseen = np.einsum(
            "ij,ijk,ijk->jk", recorded_table.counting_variance, weights, weights
        )
        wider += np.maximum(unseen, 0)
    # What the filled cells add to a slope is no evidence, at two standard errors.
    filled = estimate - np.einsum(
        "ij,ijk->jk", np.nan_to_num(recorded_table.shares), weights
    )
    wider = (np.sqrt(wider) + np.abs(filled) / 2) ** 2
    return np.column_stack([variances[:, 0], wider[:, 1:]])


def _in_angles(
    study: Study, tested: list[Array | None], coefficients: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """Regress the fitted angles on the covariates, with errors by the delta method."""
    units, Z = study.response, np.c_[np.ones(study.n), study.W]
    assert isinstance(units, Angles)
    mu = Z @ coefficients.T
    angles, gaps = units.in_one_piece(units.of(mu))
    if gaps.min() < units.period / 8:
        warn(
            "The fitted angles go right round the circle, so no straight line "
            "describes them, and these coefficients mean little. Use effects, or "
            "PredictionDisplay.",
            InferenceWarning,
        )
    is_level = np.isin(Z, [-1, 0, 1]).all(axis=0)
    weights = np.array([np.zeros(study.n) if x is None else x for x in tested])
    weights[0] += (Z.mean(axis=0) * ~is_level) @ weights
    estimate = (weights @ angles).T
    estimate[:, is_level] = units.near(estimate[:, is_level], 0.0)
    estimate[:, 0] = units.of(units.directions_of(estimate[None, :, 0]))[0]
    by_coefficient = np.einsum(
        "ki,ido,iq->okdq", weights, units.jacobian(mu), Z, optimize=True
    )
    rows = np.einsum("okdq,ndq->nok", by_coefficient, rows)
    return estimate, rows, (rows**2).sum(axis=0)


def _warn_if_unknown(terms: list[str], lost: Array, alone: Array, unit: str) -> None:
    for mask, cause in (
        (
            lost,
            "cannot be told apart from other columns. Drop those that repeat "
            "others, such as one dummy of each factor",
        ),
        (
            alone,
            f"rests on a single {unit}, whose own noise cannot be estimated. "
            "Sample more, or merge its level with another",
        ),
    ):
        if mask.any():
            warn(
                "There is no standard error for the "
                f"{listing('term', np.array(terms)[mask])}: it {cause}.",
                InferenceWarning,
            )
