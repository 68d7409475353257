"""`ESAGMixture`: a mixture of ESAG distributions, by EM."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ._base import Components, FittedAttribute, SphereDensity, stopping_rule
from ._checks.marginal import (
    Wording,
    check_enough_rows,
    checked_fit,
    warn_if_mean_misleads,
)
from ._distribution.frames import Frame
from ._distribution.laws import RadialLaw, radial_law
from ._distribution.low_rank_frames import SpikedFrame
from ._persistence import public
from ._search import least_df
from ._settings import choose_shape, most_columns
from ._solvers.em import (
    EM,
    FittedComponents,
    MixtureFit,
    SpikedEM,
    best_start,
    k_means_start,
    mixture_with_best_df,
    posterior,
)
from ._solvers.k_means import k_means
from ._solvers.marginal.samples import Sample, Shape
from ._solvers.marginal.solver import MAX_ITER
from ._solvers.marginal.starts import has_ambiguous_mean
from ._solvers.marginal.tuning import shared_df
from ._utils.messages import warn, warns_caller
from ._utils.typing import Array, Seed, Table
from ._validation.arguments import (
    as_generator,
    check_count,
    check_flag,
    check_non_negative,
    df_or_auto,
)
from ._validation.labels import column_names
from ._validation.tables import as_directions

_SHRINK = "set alpha > 0, give a small rank, or use shape='isotropic'"


@public("esag_learn")
class ESAGMixture(SphereDensity, Components):
    """A mixture of ESAG distributions, fitted by EM.

    A component that collapses onto a few, repeated or coplanar rows is dropped. If
    that happens from every start, it is kept with weight 0, and the fit warns. It
    still counts in `aic` and `bic`.

    Parameters
    ----------
    n_components : int, default=1
        The number of components.
    shape : {"full", "isotropic"} or tuple of int, default="full"
        Each component's shape, as in `ESAGEstimator`.
    rank : int, "auto" or None, default=None
        As in `ESAGEstimator`. "auto" chooses one for all components, on the clusters
        of spherical k-means.
    alpha : float, default=0.0
        The penalty of `ESAGEstimator`, averaged over the components.
    df : float or "auto", default=inf
        As in `ESAGEstimator`. All components share it.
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
        Each component's μ.
    covariance_ : ndarray of shape (n_components, d, d)
        Each component's V, built when it is asked for.
    distributions_ : list of ESAG
        The fitted distributions, in the order of `mu_`.
    df_ : float
        The degrees of freedom, as given or as chosen. Infinity is Gaussian tails.
    rank_ : int or None
        The rank, as given or as chosen. None for a `shape` other than "isotropic".
    log_likelihood_ : float
        The sum over the training rows, without the penalty.
    lower_bound_ : float
        The objective: the mean log-likelihood less the penalty.
    lower_bounds_ : list of float
        The objective after each step, since the last component collapsed.
    n_iter_ : int
        The number of EM steps from the best start.
    converged_ : bool
        Whether the optimiser met `tol` within `max_iter` steps.
    n_features_in_ : int
        The number of columns of X in `fit`.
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

    weights_ = FittedAttribute("shares")

    def __init__(
        self,
        n_components: int = 1,
        *,
        shape: str | Sequence[int] = "full",
        rank: int | str | None = None,
        alpha: float = 0.0,
        df: float | str = math.inf,
        n_init: int = 3,
        tol: float = 1e-5,
        max_iter: int = 500,
        warm_start: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.shape = shape
        self.rank = rank
        self.alpha = alpha
        self.df = df
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state

    @warns_caller
    def fit(self, X: Table, y: Table = None) -> "ESAGMixture":
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
        """
        K = check_count("n_components", self.n_components)
        check_count("n_init", self.n_init)
        check_flag("warm_start", self.warm_start)
        stopping_rule(self)
        alpha, df = check_non_negative("alpha", self.alpha), df_or_auto(self.df)

        # Scale the rows to length 1. A rank is chosen on the clusters of k-means.
        Y = as_directions(X, "X", check="columns", most=most_columns(self))
        rng = as_generator(self.random_state) if K > 1 else None
        clusters = partial(_clusters, Y, K, rng)
        shape, rank = choose_shape(
            self, len(Y), lambda: Sample(Y).n_distinct / K, clusters, alpha, df
        )

        # Run EM from each start. One component needs no EM.
        fit, chosen_df = self._run_em(Y, shape, df, rng) if rng else (None, math.nan)
        if fit is None or len(fit.shares) == 1:
            wording = Wording("X", column_names(X), _SHRINK)
            fit, chosen_df = _fit_one_component(Y, shape, alpha / K, df, wording)
        elif not fit.converged:
            warn(
                f"EM did not converge in {self.max_iter} steps. Raise max_iter or tol, "
                "or use fewer components.",
                ConvergenceWarning,
            )

        frames, shares = _heaviest_first(fit, K)
        fitted = FittedComponents(
            frames=frames, shares=shares, df=chosen_df, df_was_chosen=df is None
        )
        self._keep(X, fitted)
        self._blocks, self.rank_ = shape.blocks, rank
        self.lower_bounds_, self.lower_bound_ = fit.objectives, fit.objectives[-1]
        self.n_iter_, self.converged_ = len(fit.objectives), fit.converged
        responsibilities, log_densities = posterior(fitted.log_joint(Y))
        self.log_likelihood_ = float(log_densities.sum())

        if len(fit.shares) > 1:
            for j in np.flatnonzero(has_ambiguous_mean(frames) & (shares > 0)):
                sample = Sample(Y, responsibilities[j])
                warn_if_mean_misleads(frames[[j]], sample, fitted.law, f"component {j}")
        return self

    def _run_em(
        self, Y: Array, shape: Shape, df: float | None, rng: np.random.Generator
    ) -> tuple[MixtureFit, float]:
        K, (d, n) = self.n_components, Y.shape
        em = (SpikedEM if shape.is_low_rank else EM)(Y, K, shape, self.alpha)
        needed = K * (em.rows_needed + 1)
        if em.n_distinct < needed:
            raise ValueError(
                f"X has {n} sample(s), {em.n_distinct} of them distinct, "
                f"and {K} components of this shape need {needed}. Use fewer "
                f"components, {_SHRINK}."
            )
        resume = partial(em.run, tol=self.tol, max_iter=self.max_iter)
        warm = self.warm_start and getattr(self, "_blocks", None) == shape.blocks
        warm = warm and np.count_nonzero(self.weights_) == len(self.weights_) == K
        warm = (
            warm and isinstance(self._fitted.frames, SpikedFrame) == shape.is_low_rank
        )

        def fit_afresh(law: RadialLaw) -> MixtureFit:
            if warm:
                return resume(self._fitted.frames, self.weights_, law)
            draw_start = partial(k_means_start, Y, K, shape, self.alpha, rng)
            return best_start(partial(resume, law=law), draw_start, K, self.n_init)

        if df is None:
            return mixture_with_best_df(fit_afresh, resume, least_df(n, K, d))
        return fit_afresh(radial_law(df)), df

    def fit_predict(self, X: Table, y: Table = None) -> Array:
        """Fit the mixture, and return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
            It is accepted for the sake of pipelines.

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
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self.predict_proba(X).argmax(axis=1)

    def sample(
        self, n_samples: int = 1, random_state: Seed = None
    ) -> tuple[Array, Array]:
        """Draw directions from the mixture.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows to draw.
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

    def _count_parameters(self) -> int:
        each = Shape(self._blocks).n_parameters + 1  # with its weight
        return len(self.weights_) * each - 1 + self._fitted.df_was_chosen


def _fit_one_component(
    Y: Array, shape: Shape, alpha: float, df: float | None, wording: Wording
) -> tuple[MixtureFit, float]:
    """Fit all the rows as `ESAGEstimator` would, with its diagnoses."""
    check_enough_rows(Sample(Y), shape, alpha, wording)
    df = df or shared_df([Sample(Y)], shape, alpha, MAX_ITER)
    fit = checked_fit(Sample(Y), shape, radial_law(df), wording, alpha=alpha)
    objectives, converged = fit.objective.tolist(), bool(fit.converged[0])
    return MixtureFit(fit.frame, np.ones(1), objectives, converged), df


def _heaviest_first(fit: MixtureFit, K: int) -> tuple[Frame, Array]:
    """Return K frames and shares. Those that collapsed repeat the first, at share 0."""
    order, n_collapsed = np.argsort(-fit.shares, kind="stable"), K - len(fit.shares)
    if n_collapsed:
        warn(
            f"{n_collapsed} of {K} components collapsed onto a few, "
            "repeated or coplanar rows, and have weight 0. Use fewer components, "
            "a larger alpha or a simpler shape.",
            ConvergenceWarning,
        )
    frames = fit.frame[[*order, *[order[0]] * n_collapsed]]
    return frames, np.append(fit.shares[order], np.zeros(n_collapsed))


def _clusters(Y: Array, K: int, rng: np.random.Generator | None) -> list[Sample]:
    if rng is None:
        return [Sample(Y)]
    members = k_means(Y, K, rng, is_low_rank=True)[1] > 0.5
    # A stray row or two must not set the rank for all.
    return [Sample(Y[:, x]) for x in members if x.sum() >= Y.shape[1] / (4 * K)]
