"""A mixture of ESAG distributions."""

from collections.abc import Sequence

import numpy as np
from sklearn.base import DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._input.arguments import as_generator, check_count, check_flag
from .._input.tables import as_directions, column_names
from .._solvers.distinct import label_distinct
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import MAX_ITER, TOL
from .._solvers.mixture.em import MixtureFit, posterior, run_em, spread_start
from .._support.messages import warn
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .base import akaike, schwarz, solver_settings
from .checked_fit import Subject, checked_fit
from .components import Components

_SPARE_STARTS = 3


@public("esag_learn")
class ESAGMixture(DensityMixin, Components):
    """A mixture of ESAG distributions, fitted by EM.

    A component that collapses onto a few, repeated or coplanar rows is retired. If
    that happens from every start, it is kept with weight 0, and the fit warns.

    Parameters
    ----------
    n_components : int, default=1
    shape : {"full", "isotropic"} or tuple of int, default="full"
        Each component's shape, as in `ESAGEstimator`.
    alpha : float, default=0.0
        The penalty of `ESAGEstimator`, averaged over the components.
    n_init : int, default=3
        The number of starts, each from spherical k-means. The best is kept.
    tol : float, default=1e-5
        Stop when a step gains less than this, per row.
    max_iter : int, default=500
        The most EM steps from one start.
    warm_start : bool, default=False
        Go on from the previous fit, if it has the same size and shape.
    random_state : int, RandomState or Generator, default=None
        For the starts and for `sample`.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        In descending order.
    mu_ : ndarray of shape (n_components, d)
    covariance_ : ndarray of shape (n_components, d, d)
    distributions_ : list of ESAG
    log_likelihood_ : float
        The sum over the training rows, without the penalty.
    lower_bound_ : float
        The objective: the mean log-likelihood less the penalty.
    lower_bounds_ : list of float
        The objective after each step, since the last component was retired.
    n_iter_ : int
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGMixture
    >>> mixture = ESAGMixture(2, random_state=0).fit(load_iris().data)
    >>> mixture.weights_.round(2).tolist()
    [0.67, 0.33]
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        shape: str | Sequence[int] = "full",
        alpha: float = 0.0,
        n_init: int = 3,
        tol: float = 1e-5,
        max_iter: int = 500,
        warm_start: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.shape = shape
        self.alpha = alpha
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state

    def fit(self, X: Table, y: Table = None) -> "ESAGMixture":
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored

        Returns
        -------
        self
        """
        K = check_count("n_components", self.n_components)
        check_count("n_init", self.n_init)
        check_flag("warm_start", self.warm_start)
        alpha = solver_settings(self)["alpha"]
        Y = as_directions(X, "X", fitting=True)
        shape, subject = Shape.parse(self.shape, len(Y)), Subject("X", column_names(X))
        fit = self._best_start(Y, shape) if K > 1 else None
        if fit is None or len(fit.shares) == 1:
            # One component needs no EM, and may need the single fit's diagnosis.
            one = checked_fit(
                Y, None, shape, subject, alpha=alpha / K, tol=TOL, max_iter=MAX_ITER
            )
            fit = MixtureFit(
                one.frame, np.ones(1), one.objective.tolist(), bool(one.converged[0])
            )
        elif not fit.converged:
            warn(
                f"EM did not converge in {self.max_iter} steps. Raise max_iter or tol, "
                "or use fewer components.",
                ConvergenceWarning,
            )
        retired = K - len(fit.shares)
        if retired:
            warn(
                f"{retired} of {K} components collapsed onto a few, "
                "repeated or coplanar rows, and have weight 0. Use fewer components, "
                "a larger alpha or a simpler shape.",
                ConvergenceWarning,
            )
        self._note_columns(X)
        order = np.argsort(-fit.shares, kind="stable")
        # A retired component takes the first one's parameters, so that none is a spike.
        self._hold(fit.frame.take([*order, *[order[0]] * retired]))
        self._blocks = shape.blocks
        self.weights_ = np.append(fit.shares[order], np.zeros(retired))
        self.lower_bounds_, self.lower_bound_ = fit.objectives, fit.objectives[-1]
        self.n_iter_, self.converged_ = len(fit.objectives), fit.converged
        self.log_likelihood_ = float(self.score_samples(X).sum())
        return self

    def _best_start(self, Y: Array, shape: Shape) -> MixtureFit:
        K, labels = self.n_components, label_distinct(Y)
        needed = K * (shape.min_rows(penalised=self.alpha > 0) + 1)
        if labels.max() + 1 < needed:
            raise ValueError(
                f"X has {len(labels)} sample(s), {labels.max() + 1} of them distinct, "
                f"and {K} components of this shape need {needed}. Use fewer "
                "components, set alpha > 0, or use shape='isotropic'."
            )
        settings = solver_settings(self)
        warm = self.warm_start and getattr(self, "_blocks", None) == shape.blocks
        if warm and np.count_nonzero(self.weights_) == len(self.weights_) == K:
            return run_em(Y, labels, (self._frame, self.weights_), shape, **settings)
        rng, fits = as_generator(self.random_state), []
        for attempt in range(1, self.n_init + _SPARE_STARTS + 1):
            start = spread_start(Y, K, shape, self.alpha, rng)
            fits.append(run_em(Y, labels, start, shape, **settings))
            if attempt >= self.n_init and any(len(fit.shares) == K for fit in fits):
                break
        return max(fits, key=lambda f: (len(f.shares), f.objectives[-1]))

    def _posterior(self, X: Table) -> tuple[Array, Array]:
        check_is_fitted(self)
        return posterior(self._log_joint(X, self.weights_))

    def fit_predict(self, X: Table, y: Table = None) -> Array:
        """Fit the mixture, and return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n, d)
        y : ignored

        Returns
        -------
        ndarray of shape (n,)
        """
        return self.fit(X).predict(X)

    def predict(self, X: Table) -> Array:
        """Return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: Table) -> Array:
        """Return each component's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n, n_components)
        """
        return self._posterior(X)[0].T * (self.weights_ > 0)

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density under the mixture.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._posterior(X)[1]

    def score(self, X: Table, y: Table = None) -> float:
        """Return the mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, d)
        y : ignored

        Returns
        -------
        float
        """
        return float(self.score_samples(X).mean())

    def sample(
        self, n_samples: int = 1, random_state: Seed = None
    ) -> tuple[Array, Array]:
        """Draw directions from the mixture.

        Parameters
        ----------
        n_samples : int, default=1
        random_state : int, RandomState or Generator, default=None
            None uses the estimator's own.

        Returns
        -------
        X : ndarray of shape (n_samples, d)
        components : ndarray of shape (n_samples,)
            The component of each row, ascending.
        """
        distributions = self.distributions_
        rng = as_generator(self.random_state if random_state is None else random_state)
        counts = rng.multinomial(check_count("n_samples", n_samples), self.weights_)
        draws = [
            esag.rvs(n, rng) for esag, n in zip(distributions, counts, strict=True)
        ]
        return np.vstack(draws), np.repeat(np.arange(len(counts)), counts)

    def _n_parameters(self) -> int:
        return len(self.weights_) * (Shape(self._blocks).n_parameters + 1) - 1

    def aic(self, X: Table) -> float:
        """Return Akaike's criterion; lower is better. Retired components count too.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return akaike(self.score_samples(X), self._n_parameters())

    def bic(self, X: Table) -> float:
        """Return the Bayesian criterion; lower is better. Retired components count too.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return schwarz(self.score_samples(X), self._n_parameters())
