"""Angles that depend on covariates."""

from typing import Any

import numpy as np

from .._input.pairing import check_row_order
from .._responses.angles import Angles
from .._sphere_models.base import FittedAttribute, fitted_of
from .._support.messages import warns_caller
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .angles_fitting import fit_angles
from .base import TableRegressor, require_response
from .fitted import FittedAngles


@public("esag_learn")
class AngleRegressor(TableRegressor):
    """Regression of bearings, times, or pairs such as declination and inclination.

    Parameters
    ----------
    formula : str, default=None
        A right-hand side, such as "site + bs(age, df=4) + periodic(hour, 24)". None is
        every column of X. Text is a factor, and a date counts days. A formula is code:
        never take one from someone you do not trust.
    convention : str
        As in `esag_learn.preprocessing.AnglesToSphere`, such as "compass", "clock" or
        "dec_inc".
    degrees : bool, default=True
        False means radians.
    period : float, default=None
        Of one angle, in its own unit: 180 for strikes, or 365.25 for days of the year.
        Answers come in that unit. None is a whole turn, or 24 on a clock.
    shape_formula : str, default=None
        The formula of the shape, under the log link. None is a constant shape. A circle
        has no shape: there the spread varies with the terms of `formula`.
    df : float or "auto", default="auto"
        The tails' degrees of freedom; infinity is Gaussian.
    alpha, l1_ratio : float, default=0.0
        The ridge and the group lasso of `ESAGRegressor`.
    shape_alpha : float or "auto", default="auto"
        The shrinkage of the shape towards isotropy.
    groups : str, default=None
        A column of X, such as "subject", whose rows are not independent. Every test,
        interval, region and plot then uses it, unless it is given another. As a
        term it is left out, since a linear μ cannot turn each group by the same angle.
    n_jobs : int, default=None
        Spreads the search over settings. It does not change the result.
    random_state : int, RandomState or Generator, default=0
    verbose : bool or "auto", default="auto"
        "auto" shows a progress bar after three seconds, in a terminal or a notebook.

    Attributes
    ----------
    terms_ : list of str
    df_, shape_alpha_ : float
        As given, or as chosen.
    regressor_ : ESAGRegressor
        The model on the sphere, on the formula's covariates.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (p,)
        Only when X has column names.

    Examples
    --------
    >>> import numpy as np
    >>> from esag_learn import AngleRegressor
    >>> X = np.repeat([[0], [1]], 200, axis=0)
    >>> bearings = np.random.default_rng(0).normal(350 + 40 * X[:, 0], 10) % 360
    >>> model = AngleRegressor(convention="compass").fit(X, bearings)
    >>> model.predict([[0], [1]]).round(-1).tolist()
    [350.0, 30.0]
    """

    _fitted: FittedAngles
    shape_alpha_ = FittedAttribute("sphere.model.shape_alpha")
    _SEARCHED = "df", "shape_alpha"
    period: float | None = None
    _ADDED_IN_FORMAT_5 = "groups", "period"

    def __init__(
        self,
        formula: str | None = None,
        *,
        convention: str,
        degrees: bool = True,
        period: float | None = None,
        shape_formula: str | None = None,
        df: float | str = "auto",
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        shape_alpha: float | str = "auto",
        groups: str | None = None,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        verbose: bool | str = "auto",
    ) -> None:
        self.formula = formula
        self.convention = convention
        self.degrees = degrees
        self.period = period
        self.shape_formula = shape_formula
        self.df = df
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.shape_alpha = shape_alpha
        self.groups = groups
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @warns_caller
    def fit(self, X: Table, y: Table, sample_weight: Table = None) -> "AngleRegressor":
        """Fit the regression.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like of shape (n,) or (n, d - 1)
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        self
        """
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        X = np.asarray(X) if X is None else X
        self._keep(
            X, fit_angles(self._options(), X, require_response(y), "y", sample_weight)
        )
        return self

    def _record_of_format_3(self, state: dict[str, Any], **shared: Any) -> Any:
        names, unit = state.pop("_angle_names"), (state["convention"], state["degrees"])
        response = Angles.named(*unit, len(names), names)
        return FittedAngles(response=response, is_flat=state.pop("_is_flat"), **shared)

    @warns_caller
    def predict(self, X: Table) -> Array:
        """Return the angles of the mean directions.

        Parameters
        ----------
        X : array-like of shape (n, p)

        Returns
        -------
        ndarray of shape (n,) or (n, d - 1), as y was
        """
        return fitted_of(self).as_given(fitted_of(self).predict(self._covariates(X)))

    @warns_caller
    def sample(self, X: Table, random_state: Seed = None) -> Array:
        """Draw angles for each row.

        Parameters
        ----------
        X : array-like of shape (n, p)
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        ndarray of shape (n,) or (n, d - 1), as y was
        """
        directions = self.regressor_.sample(self._covariates(X), random_state)
        return self._fitted.as_given(self._fitted.response.of(directions))

    @warns_caller
    def score_samples(self, X: Table, y: Table) -> Array:
        """Return each row's log-density on the circle or the sphere.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like of shape (n,) or (n, d - 1)

        Returns
        -------
        ndarray of shape (n,)
        """
        check_row_order(X=X, y=y)
        W, fitted = self._covariates(X), self._fitted
        return fitted.log_densities(W, fitted.read(require_response(y), "y", len(W)))
