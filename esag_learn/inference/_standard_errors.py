"""Large-sample standard errors, with no resampling."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from .._input.arguments import check_flag
from .._input.groups import group_sums
from .._study.study import fit_study
from .._support.messages import warn, warns_caller
from .._support.reports import Report, Reported, data_frame, figures
from .._support.saving import Saved, public
from .._support.typing import Array, Table

# With fewer groups, even Student's t leaves the clustered errors too small.
_FEWEST_GROUPS = 10


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class StandardErrors(Saved, Reported):
    """μ, or its coefficients, with standard errors. It comes from `standard_errors`.

    Attributes
    ----------
    estimate, standard_error : ndarray of shape (d,) or (d, 1 + p)
        For a regression, the intercept comes first. What the model does not use is 0.
    z, pvalue : ndarray of the same shape
        The two-sided test of 0; NaN for what the model does not use.
    coordinates, terms : list of str
        The names along the two axes. Without covariates there are no terms.
    kind : str
        "Hessian", "sandwich" or "clustered".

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

    def _rows(self) -> list[list[Any]]:
        columns = self.estimate, self.standard_error, self.z, self.pvalue
        values = np.column_stack([x.T.ravel() for x in columns]).tolist()
        names = itertools.product(self.terms or ["mu"], self.coordinates)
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
            [f"{term}[{name}]", *figures(*row)] for term, name, *row in self._rows()
        ]
        header = ["", "estimate", "std. error", "z", "p-value"]
        return Report(f"Standard errors of mu ({self.kind})", [header, *rows])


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

    Parameters
    ----------
    estimator : ESAGEstimator or ESAGRegressor
    X : array-like of shape (n, d) or (n, p)
    y : array-like of shape (n, d), default=None
        A regression's directions.
    robust : bool, default=True
        The sandwich, which holds when the model is wrong. False is the inverse Hessian.
    groups : array-like of shape (n,), default=None
        Labels, such as sites, by which the sandwich is clustered. With G of them, the
        p-values come from Student's t on G - 1 degrees of freedom.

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
    if not check_flag("robust", robust) and groups is not None:
        raise ValueError("groups cluster the sandwich, which needs robust=True.")
    study = fit_study(estimator, X, y, "standard_errors", groups=groups)
    numbered, procedure = study.groups, study.procedure
    rows, variances = procedure.influence(study.fit, study.Y)
    G, n, covariates = numbered.max() + 1, study.n, procedure.covariates
    if groups is not None and G < _FEWEST_GROUPS:
        warn(
            f"With {G} groups, clustered standard errors are too small. Test with "
            "covariate_test(groups=...), which needs only 6."
        )
    if robust:  # with the usual corrections for small samples
        rank = 1 if covariates is None else len(covariates.mean_basis)
        correction = G / (G - 1) * (n - 1) / max(n - rank, 1)
        variances = correction * (group_sums(rows, numbered) ** 2).sum(axis=0)
    tables = study.coefficient_tables()
    if tables:
        estimate = np.column_stack([tables["mu_intercept"], tables["mu_coef"]])
    else:
        estimate = study.truth.frames.mu[0]
    errors = np.sqrt(variances).reshape(estimate.shape)
    z = estimate / np.where(errors > 0, errors, np.nan)
    return StandardErrors(
        estimate=estimate,
        standard_error=errors,
        z=z,
        pvalue=2 * (ndtr(-np.abs(z)) if groups is None else stdtr(G - 1, -np.abs(z))),
        coordinates=study.response.names,
        terms=["intercept", *study.design.names] if tables else [],
        kind="clustered" if groups is not None else "sandwich" if robust else "Hessian",
    )
