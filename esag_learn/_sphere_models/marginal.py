"""One ESAG for all rows."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from .._checks.marginal import Wording, check_enough_rows, checked_fit
from .._distribution.eigenframe import EigenFrame
from .._distribution.laws.student import radial_law
from .._distribution.whitened import WhitenedRows
from .._frozen.esag import ESAG, esag_of
from .._input.arguments import check_count, check_flag, df_or_auto, penalty_or_auto
from .._input.labels import column_names
from .._input.pairing import check_row_order
from .._input.tables import as_directions, as_weights, weighted_mean
from .._solvers.marginal.procedure import MarginalProcedure
from .._solvers.marginal.scores import shape_penalty
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import MAX_ITER, TOL
from .._solvers.marginal.stack import Sample
from .._solvers.procedure import Fits
from .._support.messages import warns_caller
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .base import DensityModel, akaike, schwarz, stopping_rule
from .settings import settle_marginal


@public("esag_learn")
class ESAGEstimator(DensityMixin, DensityModel):
    """Maximum-likelihood fit of one ESAG distribution.

    Parameters
    ----------
    shape : {"full", "isotropic"} or tuple of int, default="full"
        A tuple gives the multiplicities of the d - 1 ascending tangent eigenvalues:
        (2, 1) ties the two smallest at d = 4.
    alpha : float or "auto", default=0.0
        Shrinks towards isotropy: `alpha * sum(log(eigenvalues)**2)` is subtracted from
        the mean log-likelihood. It lets fewer rows than columns be fitted. "auto"
        chooses it by held-out likelihood, in five folds that need no seed.
    df : float or "auto", default=inf
        The degrees of freedom of the projected t, 1 or more. Smaller values give
        heavier tails, and infinity is the paper's model. "auto" chooses by likelihood,
        from a grid that ends in infinity, and counts as a parameter in `aic` and `bic`.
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
    alpha_, df_ : float
        As given, or as chosen.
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
        alpha: float | str = 0.0,
        df: float | str = math.inf,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
    ) -> None:
        self.shape = shape
        self.alpha = alpha
        self.df = df
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    @warns_caller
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
        alpha, df = penalty_or_auto("alpha", self.alpha), df_or_auto(self.df)
        options = stopping_rule(self)
        check_row_order(X=X, sample_weight=sample_weight)
        Y = as_directions(X, "X", doubt="columns")
        sample = Sample(Y, as_weights(sample_weight, Y.shape[1]))
        shape, wording = Shape.parse(self.shape, len(Y)), Wording("X", column_names(X))
        warm = check_flag("warm_start", self.warm_start)
        if warm and getattr(self, "_blocks", None) == shape.blocks:
            options["start"] = self._frame[None]
        if alpha != 0 or df is None:
            check_enough_rows(sample, shape, alpha, wording)
            alpha, df = settle_marginal([sample], shape, alpha, df, self.max_iter)
        fit = checked_fit(
            sample, shape, radial_law(df), wording, alpha=alpha, **options
        )

        self._note_columns(X)
        self._note_df(df)
        self._blocks, self.alpha_ = shape.blocks, alpha
        self._store(fit.frame[0], sample.total_weight * fit.log_likelihood(alpha)[0])
        self.n_iter_ = max(int(fit.n_iter[0]), 1)
        self.converged_ = bool(fit.converged[0])
        return self

    def _store(self, frame: EigenFrame, log_likelihood: float) -> None:
        self._axes = frame.axes
        self.mu_ = frame.mu
        self.mean_direction_ = frame.direction.copy()
        self.concentration_ = float(frame.concentration)
        self.eigenvalues_ = frame.eigenvalues
        self.log_likelihood_ = float(log_likelihood)

    @property
    def _frame(self) -> EigenFrame:
        check_is_fitted(self)
        return EigenFrame(np.array(self.concentration_), self.eigenvalues_, self._axes)

    # Computed on use: at large d these cost more than the fit.
    @property
    def distribution_(self) -> ESAG:
        return esag_of(self._frame, self.df_)

    @property
    def gamma_(self) -> Array:
        return self.distribution_.gamma

    @property
    def covariance_(self) -> Array:
        return self._frame.covariance

    def _fitted_in_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        return {**super()._fitted_in_format_1(state), "alpha_": state["alpha"]}

    def _count_parameters(self) -> int:
        return Shape(self._blocks).n_parameters + self._df_was_chosen

    # The members of `Refittable`.
    def _directions(self, W: None) -> Array:
        return self.mean_direction_[:, None]

    def _frames(self, W: None) -> EigenFrame:
        return self._frame[None]

    def _whiten(self, W: None, Y: Array) -> WhitenedRows:
        return WhitenedRows.in_frames(self._frames(W), Y[None])

    def _procedure(self, W: None, n: int) -> MarginalProcedure:
        df = None if self._df_was_chosen else self.df_
        return MarginalProcedure(
            Shape(self._blocks), n, df, self.alpha_, **stopping_rule(self)
        )

    def _fits(self, n: int) -> Fits:
        mean = np.array([self.log_likelihood_ / n])
        objective = mean - shape_penalty(self.eigenvalues_, self.alpha_)
        return Fits(
            np.ones(1, bool), objective, mean, np.array([self.df_]), self._frame[None]
        )

    def _with_fit(self, fit: Fits, n: int) -> "ESAGEstimator":
        model = copy.copy(self)
        model._store(fit.parameters, float(n * fit.log_likelihood))
        model.df_ = float(fit.df)
        return model

    def _coefficient_tables(self) -> dict[str, Array]:
        return {}

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._frame.log_density(self._new_directions(X), self._law)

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
        check_row_order(X=X, sample_weight=sample_weight)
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
        return akaike(self.score_samples(X), self._count_parameters())

    def bic(self, X: Table) -> float:
        """Return the Bayesian criterion; lower is better. It ignores `alpha`.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return schwarz(self.score_samples(X), self._count_parameters())
