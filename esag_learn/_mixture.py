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
    check_spread,
    checked_fit,
    report_shrunk_fit,
    warn_about_mean,
)
from ._distribution.frames import EigenFrame, Frame
from ._distribution.laws import RadialLaw, radial_law
from ._distribution.low_rank_frames import SpikedFrame
from ._persistence import public
from ._search import least_df
from ._settings import choose_shape, most_columns, read_shrinkage
from ._solvers.em import (
    DISAGREEMENT,
    EM,
    EMResult,
    ShrunkEM,
    SpikedEM,
    best_start,
    mixture_with_best_df,
    posterior,
)
from ._solvers.fitted_components import FittedComponents
from ._solvers.k_means import k_means
from ._solvers.marginal.samples import Sample, Shape
from ._solvers.marginal.solver import MAX_ITER
from ._solvers.marginal.tuning import shared_df
from ._solvers.shrunk.closed_form import ShrunkFrames
from ._solvers.shrunk.fitted_shrunk import shrunk_batch
from ._utils.arrays import as_shares
from ._utils.messages import remedies, warn, warns_caller
from ._utils.typing import Array, Seed, Table
from ._validation.arguments import (
    as_generator,
    check_count,
    check_flag,
    check_non_negative,
    df_or_auto,
)
from ._validation.labels import check_row_order, column_names
from ._validation.tables import as_directions, is_uneven, weights_of

_SHRINK = (
    "set shrinkage=0.1 with pooling=0.5",
    "set alpha > 0",
    "set rank='auto'",
    "use shape='isotropic'",
)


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
    shrinkage, pooling : float, default=None and 0.0
        As in `ESAGClassifier`, with the responsibilities as weights. With many columns,
        start from `shrinkage=0.1, pooling=0.5, df=16`.
    n_init : int, default=3
        The number of starts from spherical k-means. Others, for thin clusters, are
        followed if they promise more. The best is kept, and the fit warns if no other
        came near it.
    tol : float, default=1e-5
        Stop when a step gains less than this, per row. With `shrinkage`, stop when it
        moves less than 100 times this share of the rows.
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
        The weighted sum over the training rows, without the penalty.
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
        shrinkage: float | None = None,
        pooling: float = 0.0,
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
        self.shrinkage = shrinkage
        self.pooling = pooling
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state

    @warns_caller
    def fit(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> "ESAGMixture":
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
            It is accepted for the sake of pipelines.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        K = check_count("n_components", self.n_components)
        check_count("n_init", self.n_init)
        check_flag("warm_start", self.warm_start)
        stopping_rule(self)
        alpha, df = check_non_negative("alpha", self.alpha), df_or_auto(self.df)
        shrinkage, pooling = read_shrinkage(self)

        # Scale the rows to length 1. A rank is chosen on the clusters of k-means.
        check_row_order(X=X, sample_weight=sample_weight)
        Y = as_directions(X, "X", check="columns", most=most_columns(self))
        weights = weights_of(sample_weight, Y.shape[1])
        sample, wording = (
            _with_mean_weight_1(Y, weights),
            Wording("X", column_names(X), _SHRINK),
        )
        rng = as_generator(self.random_state) if K > 1 else None
        clusters = partial(_clusters, sample, K, rng)
        shape, rank = choose_shape(
            self, len(Y), lambda: sample.n_distinct / K, clusters, alpha, df
        )

        # Run EM from each start. One component needs no EM.
        fit, chosen_df = None, math.nan
        if rng:
            em = (
                ShrunkEM(sample, K, shrinkage, pooling)
                if shrinkage
                else (SpikedEM if shape.is_low_rank else EM)(sample, K, shape, alpha)
            )
            fit, chosen_df = self._run_em(em, sample, shape, df, rng, wording)
        if fit is None or len(fit.shares) == 1:
            fit, chosen_df = _fit_one_component(
                sample, shape, alpha / K, shrinkage, df, wording
            )
        else:
            self._report_search(fit)

        frames, shares = _heaviest_first(fit, K)
        fitted = FittedComponents(
            frames=frames,
            shares=shares,
            df=chosen_df,
            df_was_chosen=df is None,
            is_weighted=is_uneven(weights),
        )
        self._keep(X, fitted)
        self._blocks, self.rank_ = shape.blocks, rank
        self.lower_bounds_, self.lower_bound_ = fit.objectives, fit.objectives[-1]
        self.n_iter_, self.converged_ = len(fit.objectives), fit.converged
        responsibilities, log_densities = posterior(fitted.log_joint(Y))
        self.log_likelihood_ = float(log_densities @ weights)

        if len(fit.shares) > 1 and not shrinkage:
            for j in np.flatnonzero(shares):
                members = Sample(Y, responsibilities[j] * weights)
                warn_about_mean(frames[[j]], members, fitted.law, f"component {j}")
        return self

    def _run_em(
        self,
        em: EM,
        sample: Sample,
        shape: Shape,
        df: float | None,
        rng: np.random.Generator,
        wording: Wording,
    ) -> tuple[EMResult, float]:
        K, (d, n) = self.n_components, sample.Y.shape
        needed = K * (em.rows_needed + 1)
        if em.n_distinct < needed:
            others = () if self.shrinkage else wording.remedies
            raise ValueError(
                f"X has {n} sample(s), {em.n_distinct} of them distinct, and {K} "
                f"components of this shape need {needed}. "
                + remedies("use fewer components", *others)
            )
        resume = partial(em.run, tol=self.tol, max_iter=self.max_iter)
        kind = (
            ShrunkFrames
            if self.shrinkage
            else SpikedFrame
            if shape.is_low_rank
            else EigenFrame
        )
        warm = self.warm_start and getattr(self, "_blocks", None) == shape.blocks
        warm = warm and np.count_nonzero(self.weights_) == len(self.weights_) == K
        warm = warm and isinstance(self._fitted.frames, kind)

        def fit_afresh(law: RadialLaw) -> EMResult:
            if warm:
                return resume(self._fitted.frames, self.weights_, law)
            return best_start(em, K, self.n_init, rng, law, self.tol, self.max_iter)

        if df is None:
            return mixture_with_best_df(fit_afresh, resume, least_df(n, K, d))
        return fit_afresh(radial_law(df)), df

    def _report_search(self, fit: EMResult) -> None:
        if not fit.converged:
            warn(
                f"EM did not converge in {self.max_iter} steps. Raise max_iter or tol, "
                "or use fewer components.",
                ConvergenceWarning,
            )
        elif fit.lead > DISAGREEMENT:
            warn(
                f"The starts disagree: the best is {fit.lead:.2g} a row ahead of all "
                "the others, so a better clustering may exist. Raise n_init, or try "
                "another n_components.",
                ConvergenceWarning,
            )

    def fit_predict(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> Array:
        """Fit the mixture, and return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
            It is accepted for the sake of pipelines.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self.fit(X, y, sample_weight).predict(X)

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


def _with_mean_weight_1(Y: Array, weights: Array) -> Sample:
    if not is_uneven(weights):
        return Sample(Y)
    used = weights > 0
    return Sample(Y.compress(used, axis=1), as_shares(weights[used]) * used.sum())


def _fit_one_component(
    sample: Sample,
    shape: Shape,
    alpha: float,
    shrinkage: float | None,
    df: float | None,
    wording: Wording,
) -> tuple[EMResult, float]:
    """Fit all the rows as `ESAGEstimator` would, with its diagnoses."""
    if shrinkage:
        check_spread([sample], wording)
        one = shrunk_batch(sample, shrinkage, df)
        report_shrunk_fit(one.parameters, [sample], one.df[0], [wording.name])
        return EMResult(
            one.parameters, np.ones(1), one.objective.tolist(), True
        ), float(one.df[0])
    check_enough_rows(sample, shape, alpha, wording)
    df = df or shared_df([sample], shape, alpha, MAX_ITER)
    fit = checked_fit(sample, shape, radial_law(df), wording, alpha=alpha)
    objectives, converged = fit.objective.tolist(), bool(fit.converged[0])
    return EMResult(fit.frame, np.ones(1), objectives, converged), df


def _heaviest_first(fit: EMResult, K: int) -> tuple[Frame, Array]:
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


def _clusters(sample: Sample, K: int, rng: np.random.Generator | None) -> list[Sample]:
    if rng is None:
        return [sample]
    (Y, weights), members = sample, k_means(sample, K, rng, is_wide=True)[1] > 0.5
    # A stray row or two must not set the rank for all.
    return [
        Sample(Y[:, x], None if weights is None else weights[x])
        for x in members
        if x.sum() >= Y.shape[1] / (4 * K)
    ]
