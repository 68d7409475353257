"""`ESAGEstimator`: one ESAG for all rows (Section 3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from . import _base as base
from ._base import SphereDensity, attribute, fitted_of
from ._defaults import likeliest_or_shrunk
from ._esag import esag_of
from ._input.arguments import as_generator, check_count, check_flag, df_or_auto, is_auto
from ._input.cells import as_directions
from ._input.misread_files import reads_tables
from ._models.checks import checked_fit, warn_if_centred
from ._models.marginal import Marginal
from ._models.mixture import Mixture, on_one_side
from ._models.refusals import check_spread
from ._persistence import public
from ._solvers.marginal import MAX_ITER, TOL
from ._solvers.rows import Rows
from ._solvers.scoring import Shape
from ._utils.arrays import Array, Seed, Table

# EM nears the maximum of a girdle so slowly that smaller gains are not worth its steps.
_LEAST_EM_TOL = 1e-7


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
class ESAGEstimator(SphereDensity):
    """One ESAG distribution, by maximum likelihood wherever that is sound.

    Parameters
    ----------
    shape : {"full", "isotropic"} or tuple of int, default="full"
        A tuple gives the multiplicities of the d - 1 ascending tangent eigenvalues:
        (2, 1) ties the two smallest at d = 4.
    rank : int, "auto" or None, default=None
        The number of largest tangent eigenvalues that are free, the rest being tied.
        The fit is still an exact ESAG, but holds only those axes, so it takes up to
        50,000 columns. With at most two rows for each column the likelihood may have
        no maximum, so the fit is one EM step from the isotropic one. "auto" chooses up
        to 32 by held-out likelihood. None leaves the ties to `shape`, whose
        "isotropic" is rank 0.
    alpha : float or "auto", default=0.0
        Shrinks towards isotropy: `alpha * sum(log(eigenvalues)**2)` is subtracted from
        the mean log-likelihood. It lets fewer rows than columns be fitted. "auto"
        chooses it by held-out likelihood, in five folds that need no seed.
    df : float or "auto", default="auto"
        The degrees of freedom of the projected t, 1 or more. Smaller values give
        heavier tails, and infinity is the paper's model. "auto" keeps infinity unless
        BIC prefers a finite value, and counts as a parameter in `aic` and `bic`.
    shrinkage : float, "auto" or None, default="auto"
        None is maximum likelihood. A number δ in (0, 1] takes the mean direction from
        the rows, and the shape from (1 - δ) S + δ s² I, for their tangent scatter S
        with the mean eigenvalue s². This needs no iteration, suits few rows, and takes
        up to 50,000 columns. "auto" shrinks if that predicts left-out rows clearly
        better, if the likelihood has no maximum, or if its mean strays from the rows.
        It is None once `shape`, `rank`, `alpha` or `axial` is set. Set None to compare
        models by `log_likelihood_`, `aic` or `bic`.
    axial : bool, default=False
        Whether y and -y are one axis, as for lineations or the poles of planes. The
        density is then (f(y) + f(-y))/2, and `mu_` gives one end of the mean axis.
        It is fitted by EM, and `distribution_` is f.
    tol : float, default=1e-10
        Stop when a further step would gain less than this, per row.
    max_iter : int, default=500
        The most steps.
    warm_start : bool, default=False
        Start from the previous fit, if it has the same dimension and shape.

    Attributes
    ----------
    mu_ : ndarray of shape (d,)
        μ, the mean of the latent Gaussian vector.
    gamma_ : ndarray of shape ((d - 2)(d + 1)/2,)
        Of the γ that give `covariance_`, the one in which each group's largest entry
        is positive.
    covariance_ : ndarray of shape (d, d)
        Like `gamma_`, it is built when asked for.
    eigenvalues_ : ndarray of shape (d - 1,)
        The tangent eigenvalues, ascending.
    eigenvectors_ : ndarray of shape (d, d - 1)
        Their eigenvectors, as columns. Like `gamma_`, it is built when asked for.
    mean_direction_ : ndarray of shape (d,)
        The unit vector along `mu_`.
    concentration_ : float
        The length of `mu_`.
    distribution_ : ESAG
        The fitted distribution, with its density, regions and draws.
    alpha_, df_ : float
        As given, or as chosen.
    shrinkage_ : float or None
        As given, or as chosen. None is maximum likelihood.
    rank_ : int or None
        At most d - 2. None for a `shape` other than "isotropic".
    log_likelihood_ : float
        The weighted sum over the training rows, without the penalty.
    n_iter_ : int
        The number of steps that the optimiser took.
    converged_ : bool
        Whether the optimiser met `tol` within `max_iter` steps.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    See Also
    --------
    ESAGEstimatorCV : Chooses the settings on grids and folds of your own.
    GoodnessOfFit : Tests the fit.
    esag_learn.inference.bootstrap : Gives intervals and regions.

    Notes
    -----
    The rows are taken as independent draws of X/‖X‖, for X ~ N(μ, V) with Vμ = μ and
    det V = 1. So μ/‖μ‖ is the mean direction, and the angular spread along V's j-th
    axis is about √λ_j/‖μ‖. The likelihood is maximised by Fisher scoring.

    The paper's model is `ESAGEstimator(df=np.inf, shrinkage=None)`.

    References
    ----------
    Yu and Huang (2024). A new parameterization for elliptically symmetric angular
    Gaussian distributions of arbitrary dimension. Electronic Journal of Statistics
    18(1), 301–334.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> model = ESAGEstimator().fit(load_iris().data)
    >>> model.df_, model.shrinkage_, round(model.log_likelihood_, 2)
    (inf, None, 696.91)
    >>> model.mean_direction_.round(2).tolist()
    [0.77, 0.42, 0.46, 0.14]
    """

    # Under metadata routing, groups that are meant for a splitter must not be refused.
    __metadata_request__fit: ClassVar = {"groups": False}
    mu_ = attribute(lambda x: x.distributions().mu[0])
    mean_direction_ = attribute(lambda x: x.distributions().direction[0])
    concentration_ = attribute(lambda x: float(x.distributions().concentration[0]))
    alpha_ = attribute(lambda x: x.alpha)
    distribution_ = attribute(lambda x: esag_of(x.distributions()[0], x.dfs[0]))
    eigenvalues_ = property(attrgetter("distribution_.eigenvalues"))
    eigenvectors_ = property(attrgetter("distribution_.eigenvectors"))
    gamma_ = property(attrgetter("distribution_.gamma"))
    covariance_ = property(attrgetter("distribution_.covariance"))

    shape: str | Sequence[int] = "full"
    rank: int | str | None = None
    alpha: float | str = 0.0
    df: float | str = "auto"
    shrinkage: float | str | None = "auto"
    axial: bool = False
    tol: float = TOL
    max_iter: int = MAX_ITER
    warm_start: bool = False

    @reads_tables
    def fit(
        self,
        X: Table,
        y: Table = None,
        sample_weight: Table = None,
        groups: Table = None,
    ) -> "ESAGEstimator":
        """Fit the distribution.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
            It is accepted for the sake of pipelines.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites. The choice of a shrinkage leaves them out
            whole, so that it and the spread suit new groups.

        Returns
        -------
        self
        """
        shrinkage, limits = base.read_shrinkage(self)[0], base.stopping_rule(self)
        Y = as_directions(X, "X", check="columns", most=base.most_columns(self))
        rows, is_weighted = base.read_rows(X, None, Y, sample_weight, groups)

        # Choose whatever is "auto" of the rank and the penalty.
        is_axial = check_flag("axial", self.axial)
        df = df_or_auto(self.df)
        model: Any = Marginal(shape=Shape((rows.d - 1,)), df=df, **limits)
        turned = on_one_side(rows) if is_axial else rows
        model, rank = base.with_shape(model, self, turned)

        # Maximise the likelihood by Fisher scoring, or take the shrunk closed form.
        last = self._last_fit()
        is_start = isinstance(last, Marginal) and last.shape == model.shape
        start = last if is_start and not last.shrinkage else None
        if is_axial:
            fitted = _fit_axes(replace(model, shrinkage=shrinkage), rows)
        elif is_auto(shrinkage):
            check_spread(rows)
            maximise = partial(checked_fit, model, rows, (), start)
            fitted = likeliest_or_shrunk(model, rows, maximise)
        else:
            fitted = checked_fit(replace(model, shrinkage=shrinkage), rows, (), start)
        if fitted.shrinkage or fitted.alpha:
            warn_if_centred(rows)

        self._keep(X, replace(fitted, is_weighted=is_weighted))
        self.rank_ = rank
        return self

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw directions from the fitted distribution.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows to draw.
        random_state : int, RandomState or Generator, default=None
            The seed of the random draws. An integer gives the same result every time.

        Returns
        -------
        ndarray of shape (n_samples, d)
        """
        rows = Rows.to_draw(check_count("n_samples", n_samples))
        return fitted_of(self).draws(rows, [as_generator(random_state)])[0].T


def _fit_axes(model: Marginal, rows: Rows) -> Mixture:
    """Fit the same law by EM, on both ends of each axis."""
    names = "shape", "alpha", "df", "shrinkage", "max_iter"
    shared = {x: getattr(model, x) for x in names}
    tol = max(model.tol, _LEAST_EM_TOL)
    axes = Mixture(n_components=1, axial=True, tol=tol, **shared)
    return checked_fit(axes, rows, [np.random.default_rng(0)]).heaviest_first()
