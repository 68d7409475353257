"""One ESAG for all rows."""

from collections.abc import Sequence

import numpy as np
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from .._distribution.esag import ESAG
from .._distribution.frame import Frame
from .._input.arguments import check_count, check_flag
from .._input.tables import as_directions, as_weights, column_names, weighted_mean
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import MAX_ITER, TOL
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .base import Estimator, akaike, schwarz, solver_settings
from .checked_fit import Subject, checked_fit


@public("esag_learn")
class ESAGEstimator(DensityMixin, Estimator):
    """Maximum-likelihood fit of one ESAG distribution.

    Parameters
    ----------
    shape : {"full", "isotropic"} or tuple of int, default="full"
        A tuple gives the multiplicities of the d - 1 ascending tangent eigenvalues:
        (2, 1) ties the two smallest at d = 4.
    alpha : float, default=0.0
        Shrinks towards isotropy: `alpha * sum(log(eigenvalues)**2)` is subtracted from
        the mean log-likelihood. It lets fewer rows than columns be fitted.
    tol : float, default=1e-10
        Stop when a further step would gain less than this, per row.
    max_iter : int, default=500
        The most steps.
    warm_start : bool, default=False
        Climb from the previous fit, if it has the same dimension and shape.

    Attributes
    ----------
    mu_ : ndarray of shape (d,)
    gamma_ : ndarray of shape ((d - 2)(d + 1)/2,)
        Of the γ that give `covariance_`, the one in which each group's largest entry
        is positive.
    covariance_ : ndarray of shape (d, d)
    eigenvalues_ : ndarray of shape (d - 1,)
        The tangent eigenvalues, ascending.
    mean_direction_ : ndarray of shape (d,)
    concentration_ : float
        The length of `mu_`.
    distribution_ : ESAG
    log_likelihood_ : float
        The weighted sum over the training rows, without the penalty.
    n_iter_ : int
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> model = ESAGEstimator().fit(load_iris().data)
    >>> round(model.log_likelihood_, 2)
    696.91
    >>> model.mean_direction_.round(2).tolist()
    [0.77, 0.42, 0.46, 0.14]
    """

    def __init__(
        self,
        *,
        shape: str | Sequence[int] = "full",
        alpha: float = 0.0,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
    ) -> None:
        self.shape = shape
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    def fit(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> "ESAGEstimator":
        """Fit the distribution.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        settings = solver_settings(self)
        Y = as_directions(X, "X", fitting=True)
        weights = as_weights(sample_weight, Y.shape[1])
        shape = Shape.parse(self.shape, len(Y))
        warm = check_flag("warm_start", self.warm_start)
        if warm and getattr(self, "_blocks", None) == shape.blocks:
            settings["start"] = self._frame.take(None)
        subject = Subject("X", column_names(X))
        fit = checked_fit(Y, weights, shape, subject, **settings)
        self._note_columns(X)
        total = Y.shape[1] if weights is None else weights.sum()
        self._store(fit.frame.take(0), total * fit.log_likelihood(self.alpha)[0])
        self._blocks = shape.blocks
        self.n_iter_ = max(int(fit.n_iter[0]), 1)
        self.converged_ = bool(fit.converged[0])
        return self

    def _store(self, frame: Frame, log_likelihood: float) -> None:
        self._axes = frame.axes
        self.mu_ = frame.mu
        self.mean_direction_ = frame.direction.copy()
        self.concentration_ = float(frame.concentration)
        self.eigenvalues_ = frame.eigenvalues
        self.log_likelihood_ = float(log_likelihood)

    @property
    def _frame(self) -> Frame:
        check_is_fitted(self)
        return Frame(np.array(self.concentration_), self.eigenvalues_, self._axes)

    # Computed on use: at large d these cost more than the fit.
    @property
    def distribution_(self) -> ESAG:
        return ESAG._from_frame(self._frame)

    @property
    def gamma_(self) -> Array:
        return self.distribution_.gamma

    @property
    def covariance_(self) -> Array:
        return self._frame.covariance

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._frame.log_density(self._new_directions(X))

    def score(self, X: Table, y: Table = None, sample_weight: Table = None) -> float:
        """Return the mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, d)
        y : ignored
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        float
        """
        return weighted_mean(self.score_samples(X), sample_weight)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw directions from the fitted distribution.

        Parameters
        ----------
        n_samples : int, default=1
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        ndarray of shape (n_samples, d)
        """
        return self.distribution_.rvs(check_count("n_samples", n_samples), random_state)

    def aic(self, X: Table) -> float:
        """Return Akaike's criterion; lower is better. It ignores `alpha`.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return akaike(self.score_samples(X), Shape(self._blocks).n_parameters)

    def bic(self, X: Table) -> float:
        """Return the Bayesian criterion; lower is better. It ignores `alpha`.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return schwarz(self.score_samples(X), Shape(self._blocks).n_parameters)
