"""`ESAGMixture`: a mixture of ESAG distributions, by EM."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ._base import Components, FittedAttribute, SphereDensity, stopping_rule
from ._checks.marginal import Wording, warn_about_mean
from ._components import fit_components, on_one_side, with_random_signs
from ._distribution.frames import EigenFrame
from ._distribution.low_rank_frames import SpikedFrame
from ._persistence import public
from ._settings import choose_shape, most_columns, read_shrinkage
from ._solvers.em import (
    DISAGREEMENT,
    EMResult,
    MixtureSettings,
    posterior,
    with_both_ends,
)
from ._solvers.fitted_components import FittedComponents
from ._solvers.k_means import axial_k_means, k_means
from ._solvers.marginal.samples import FEW_ROWS, Sample, Shape
from ._solvers.shrunk.closed_form import ShrunkFrames
from ._utils.messages import attempt, warn
from ._utils.typing import Array, Seed, Table
from ._validation.arguments import (
    MAX_DIMENSION,
    as_generator,
    check_count,
    check_flag,
    check_non_negative,
    df_or_auto,
    is_auto,
)
from ._validation.labels import check_row_order, column_names
from ._validation.misread_files import reads_tables
from ._validation.tables import as_directions, is_uneven, weights_of

_SHRINK = (
    "set shrinkage='auto'",
    "set alpha > 0",
    "set rank='auto'",
    "use shape='isotropic'",
)


# Held-out likelihood does not pick the best clusters, so these are fixed. They were set
# on scikit-learn's digits.
_SHRINKAGE, _POOLING = 0.1, 0.5


@public("esag_learn")
class ESAGMixture(SphereDensity, Components):
    """A mixture of ESAG distributions, fitted by EM.

    A component that collapses onto a few, repeated or coplanar rows is dropped. If
    that happens from every start, and shrinking is ruled out or does not help, it is
    kept with weight 0, and the fit warns. It still counts in `aic` and `bic`.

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
    df : float or "auto", default="auto"
        As in `ESAGEstimator`. All components share it.
    shrinkage, pooling : float, "auto" or None, default="auto"
        As in `ESAGClassifier`, with the responsibilities as weights. "auto" is maximum
        likelihood, unless a component has under two rows a column or collapses: then
        it is `shrinkage=0.1, pooling=0.5`. Set `shrinkage=None` to compare likelihoods.
    axial : bool, default=False
        Whether y and -y are one axis, as for lineations or the poles of planes. The
        density is then (f(y) + f(-y))/2, and `mu_` gives one end of the mean axis.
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
    shrinkage_, pooling_ : float
        As given, or as chosen. A `shrinkage_` of None is maximum likelihood.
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

    See Also
    --------
    GoodnessOfFit : Tests the whole mixture.
    AngleEstimator : Takes angles, and can choose the number of components.

    Notes
    -----
    The density is Σ w_k f_k(y), for weights w_k and ESAG densities f_k. EM finds a
    local maximum of its likelihood. Compare numbers of components by `bic`.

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
        df: float | str = "auto",
        shrinkage: float | str | None = "auto",
        pooling: float | str = "auto",
        axial: bool = False,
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
        self.axial = axial
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state

    @reads_tables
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
        n_init, axial = (
            check_count("n_init", self.n_init),
            check_flag("axial", self.axial),
        )
        check_flag("warm_start", self.warm_start)
        alpha, df = check_non_negative("alpha", self.alpha), df_or_auto(self.df)
        options, (shrinkage, pooling) = stopping_rule(self), read_shrinkage(self)

        # Scale the rows to length 1. A rank is chosen on the clusters of k-means.
        check_row_order(X=X, sample_weight=sample_weight)
        Y = as_directions(X, "X", check="columns", most=most_columns(self))
        weights = weights_of(sample_weight, Y.shape[1])
        sample, wording = (
            Sample(Y[:, weights > 0], weights[weights > 0]),
            Wording("X", column_names(X), _SHRINK),
        )
        rng = as_generator(self.random_state)
        clusters = partial(_clusters, sample.with_mean_weight_1(), K, rng, axial)
        shape, rank = choose_shape(
            self, len(Y), lambda: sample.n_distinct / K, clusters, alpha, df
        )

        # Run EM from each start.
        plain = MixtureSettings.of(K, shape, alpha=alpha, axial=axial, **options)

        def run(shrinkage: Any, pooling: Any) -> tuple[FittedComponents, EMResult]:
            settings = plain._replace(shrinkage=shrinkage, pooling=pooling)
            start = self._warm_start(settings)
            return fit_components(settings, sample, df, wording, rng, n_init, start)

        found = None
        if is_auto(shrinkage) and not pooling and _may_hold(sample, K):
            found = attempt(partial(run, None, 0.0), lambda x: _has_rows(x[0], sample))
        if is_auto(shrinkage):
            shrinkage = None if found else _SHRINKAGE
            pooling = _POOLING if pooling is None and not found else pooling or 0.0
        fitted, fit = found or run(shrinkage, pooling)
        if fit.converged and fit.lead > DISAGREEMENT:
            warn(
                f"The starts disagree: the best is {fit.lead:.2g} a row ahead of all "
                "the others, so a better clustering may exist. Raise n_init, or try "
                "another n_components.",
                ConvergenceWarning,
            )

        self._keep(X, replace(fitted, is_weighted=is_uneven(weights)))
        self._blocks, self.rank_ = shape.blocks, rank
        self.shrinkage_, self.pooling_ = shrinkage, pooling
        self.lower_bounds_, self.lower_bound_ = fit.objectives, fit.objectives[-1]
        self.n_iter_, self.converged_ = len(fit.objectives), fit.converged
        responsibilities, log_densities = posterior(fitted.log_joint(Y))
        self.log_likelihood_ = float(log_densities @ weights)

        if len(fit.shares) > 1 and not shrinkage and not axial:
            for j in np.flatnonzero(fitted.shares):
                members = Sample(Y, responsibilities[j] * weights)
                warn_about_mean(
                    fitted.frames[[j]], members, fitted.law, f"component {j}"
                )
        return self

    def _warm_start(self, settings: MixtureSettings) -> FittedComponents | None:
        """Return the last fit, if it is wanted as a start and is of this kind."""
        if not self.warm_start or getattr(self, "_blocks", None) != settings.blocks:
            return None
        last, plain = self._fitted, SpikedFrame if settings.is_low_rank else EigenFrame
        is_whole = (
            np.count_nonzero(last.shares) == len(last.shares) == settings.n_components
        )
        kind = ShrunkFrames if settings.shrinkage else plain
        return last if is_whole and isinstance(last.frames, kind) else None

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
        rows = (
            with_random_signs(np.vstack(draws), rng)
            if self._fitted.axial
            else np.vstack(draws)
        )
        return rows, np.repeat(np.arange(len(counts)), counts)

    def _count_parameters(self) -> int:
        each = Shape(self._blocks).n_parameters + 1  # with its weight
        return len(self.weights_) * each - 1 + self._fitted.df_was_chosen


def _may_hold(sample: Sample, K: int) -> bool:
    """Tell whether the rows are enough for K full shapes, and span all the columns."""
    d = len(sample.Y)
    has_rows = d <= MAX_DIMENSION and sample.n_distinct >= FEW_ROWS * d * K
    return has_rows and sample.spans_all_columns


def _has_rows(fitted: FittedComponents, sample: Sample) -> bool:
    return bool(fitted.shares.min() * sample.n_rows >= FEW_ROWS * fitted.d)


def _clusters(
    sample: Sample, K: int, rng: np.random.Generator, axial: bool
) -> list[Sample]:
    if K == 1:
        return [on_one_side(sample) if axial else sample]
    (Y, weights), n = sample, sample.Y.shape[1]
    if axial:
        Y, weights = with_both_ends(sample)
        members = axial_k_means(Sample(Y, weights), K, rng)[1] > 0.5
    else:
        members = k_means(sample, K, rng, is_wide=True)[1] > 0.5
    # A stray row or two must not set the rank for all.
    return [
        Sample(Y[:, x], None if weights is None else weights[x])
        for x in members
        if x.sum() >= n / (4 * K)
    ]
