"""`ESAGMixture`: a mixture of ESAG distributions, by EM."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from . import _base as base
from ._base import SeveralDensities, SphereDensity, attribute, fitted_of
from ._input import arguments, cells, misread_files
from ._input.arguments import is_auto
from ._models.checks import checked_fit, report_components
from ._models.mixture import Mixture, on_one_side
from ._persistence import public
from ._solvers.em import spherical_clusters, with_both_ends
from ._solvers.rows import Rows
from ._solvers.scoring import FEW_ROWS, Shape
from ._utils.arrays import Array, Seed, Table
from ._utils.messages import attempt

# Held-out likelihood does not pick the best clusters, so these are fixed. They were set
# on scikit-learn's digits.
_SHRINKAGE, _POOLING = 0.1, 0.5


@public("esag_learn")
@dataclass(repr=False, eq=False)
class ESAGMixture(SphereDensity, SeveralDensities):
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

    weights_ = attribute(lambda x: x.first.shares)

    n_components: int = 1
    _: KW_ONLY
    shape: str | Sequence[int] = "full"
    rank: int | str | None = None
    alpha: float = 0.0
    df: float | str = "auto"
    shrinkage: float | str | None = "auto"
    pooling: float | str = "auto"
    axial: bool = False
    n_init: int = 3
    tol: float = 1e-5
    max_iter: int = 500
    warm_start: bool = False
    random_state: Seed = None

    @misread_files.reads_tables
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
        arguments.check_non_negative("alpha", self.alpha)
        shrinkage, pooling = base.read_shrinkage(self)
        Y = cells.as_directions(X, "X", check="columns", most=base.most_columns(self))
        rows, is_weighted = base.read_rows(X, None, Y, sample_weight, None)
        rows.wording = rows.wording._replace(
            remedies=("set alpha > 0", "set rank='auto'", "use shape='isotropic'")
        )
        model = Mixture(
            n_components=arguments.check_count("n_components", self.n_components),
            shape=Shape((rows.d - 1,)),
            df=arguments.df_or_auto(self.df),
            axial=arguments.check_flag("axial", self.axial),
            n_init=arguments.check_count("n_init", self.n_init),
            **base.stopping_rule(self),
        )

        # A rank is chosen on the clusters of k-means.
        K, rng = model.n_components, arguments.as_generator(self.random_state)
        clusters = _clusters(rows, K, rng, model.axial) if is_auto(self.rank) else rows
        model, rank = base.with_shape(model, self, clusters, rows.n_distinct / K)

        def run(shrinkage: Any, pooling: float) -> Mixture:
            own = replace(model, shrinkage=shrinkage, pooling=pooling)
            last = self._last_fit()
            kind = own.shape, bool(shrinkage)
            is_alike = last and (last.shape, bool(last.shrinkage)) == kind
            is_start = is_alike and last.alive().n_components == last.n_components == K
            return checked_fit(own, rows, [rng], last if is_start else None)

        def has_rows(fitted: Mixture) -> bool:
            shares = fitted.first.shares
            return len(shares) == K and shares.min() * rows.n_rows >= FEW_ROWS * rows.d

        # Run EM from each start.
        if not is_auto(shrinkage):
            fitted = run(shrinkage, pooling)
        else:
            needed = FEW_ROWS * rows.d * K
            is_enough = rows.d <= arguments.MAX_DIMENSION and rows.n_distinct >= needed
            may_hold = not pooling and is_enough and rows.spans_all_columns
            plain = attempt(partial(run, None, 0.0), has_rows) if may_hold else None
            fitted = plain or run(_SHRINKAGE, _POOLING if pooling is None else pooling)
        report_components(fitted, rows)

        self._keep(X, replace(fitted.heaviest_first(), is_weighted=is_weighted))
        ending, self.rank_ = fitted.first.ending, rank
        self.lower_bounds_ = getattr(ending, "objectives", fitted.objective.tolist())
        self.lower_bound_ = self.lower_bounds_[-1]
        return self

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
        seed = self.random_state if random_state is None else random_state
        rng = arguments.as_generator(seed)
        count = arguments.check_count("n_samples", n_samples)
        Y, labels = fitted_of(self).first.draws(count, rng)
        return Y.T, labels


def _clusters(rows: Rows, K: int, rng: np.random.Generator, axial: bool) -> Rows:
    if K == 1:
        return on_one_side(rows) if axial else rows
    n, rows = rows.n, with_both_ends(rows) if axial else rows
    is_member = spherical_clusters(rows, K, rng, axial, is_wide=True)[1] > 0.5
    # A stray row or two must not set the rank for all.
    is_member &= is_member.sum(axis=1, keepdims=True) >= n / (4 * K)
    return replace(rows, classes=is_member.argmax(axis=0)).take(is_member.any(axis=0))
