"""Angles that depend on covariates."""

from .._input.cells import as_array
from .._input.frames import NamedArray
from .._input.labels import check_column_order, column_names
from .._input.pairing import check_row_order
from .._input.tables import shape_of, table_width
from .._responses.angles import Angles
from .._solvers.regression.procedure import RegressionProcedure
from .._support.messages import warns_caller
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .base import weights_of
from .regression import TableRegressor, require_response


@public("esag_learn")
class AngleRegressor(TableRegressor):
    """Regression of bearings, or of pairs such as declination and inclination.

    Parameters
    ----------
    formula : str, default=None
        A right-hand side, such as "site + log(depth) + bs(age, df=4)". None is every
        column of X. Text is a factor, and a date counts days. A formula is code: never
        take one from someone you do not trust.
    convention : str
        As in `esag_learn.preprocessing.AnglesToSphere`, such as "compass" or "dec_inc".
    degrees : bool, default=True
        False means radians.
    shape_formula : str, default=None
        The formula of the shape, under the log link. None is a constant shape.
    df : float or "auto", default="auto"
        The tails' degrees of freedom; infinity is Gaussian.
    alpha, l1_ratio : float, default=0.0
        The ridge and the group lasso of `ESAGRegressor`.
    shape_alpha : float or "auto", default="auto"
        The shrinkage of the shape towards isotropy.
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

    _SEARCHED = "df", "shape_alpha"

    def __init__(
        self,
        formula: str | None = None,
        *,
        convention: str,
        degrees: bool = True,
        shape_formula: str | None = None,
        df: float | str = "auto",
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        shape_alpha: float | str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = 0,
        verbose: bool | str = "auto",
    ) -> None:
        self.formula = formula
        self.convention = convention
        self.degrees = degrees
        self.shape_formula = shape_formula
        self.df = df
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.shape_alpha = shape_alpha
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
        table = _as_columns(y)
        response = Angles.named(
            self.convention, self.degrees, table_width(table, "y"), column_names(table)
        )
        Y = response.directions(table, "y").T
        response.warn_if_misread(table, "y")
        design = self._learn_design(X, *Y.T.shape)
        weights = weights_of(sample_weight, Y.shape[1])
        sphere, _ = self._fit_sphere(design, Y, response.names, weights, power=1.0)
        self._keep(X, design, sphere, Y, weights)
        self._angle_names, self._is_flat = response.outputs, len(shape_of(y)) == 1
        return self

    @property
    def _response(self) -> Angles:
        return Angles.named(
            self.convention, self.degrees, len(self._angle_names), self._angle_names
        )

    def _read(self, y: Table, n: int) -> Array:
        """Return the (d, n) directions that a fitted model is asked about."""
        table = _as_columns(y)
        check_column_order(table, "y", self._angle_names)
        return self._sphere._new_response(self._response.directions(table, "y"), n)

    def _in_angles(self, directions: Array) -> Array:
        angles = self._response.of(directions)
        return angles[:, 0] if self._is_flat else angles

    def _predict(self, W: Array) -> Array:
        return self._response.of(self._sphere._directions(W).T)

    def _procedure(self, W: Array, Y: Array) -> RegressionProcedure:
        return RegressionProcedure(*self._specification(W), anchored=True)

    def _log_densities(self, W: Array, Y: Array) -> Array:
        return self._sphere._log_densities(W, Y)

    def predict(self, X: Table) -> Array:
        """Return the angles of the mean directions.

        Parameters
        ----------
        X : array-like of shape (n, p)

        Returns
        -------
        ndarray of shape (n,) or (n, d - 1), as y was
        """
        W = self._design(X).W
        return self._in_angles(self._sphere._directions(W).T)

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
        W = self._design(X).W
        return self._in_angles(self._sphere.sample(W, random_state))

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
        W = self._design(X).W
        return self._log_densities(W, self._read(y, len(W)))


def _as_columns(y: Table) -> Table:
    if len(shape_of(require_response(y))) != 1:
        return y
    name = getattr(y, "name", None)
    return NamedArray(as_array(y, "y")[:, None], [name] if name else None)
