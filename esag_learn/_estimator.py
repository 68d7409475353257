"""`ESAGEstimator`: one ESAG for all rows (Section 3)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ._base import FittedAttribute, SphereDensity, fitted_of, stopping_rule
from ._checks.marginal import (
    Wording,
    check_spread,
    report_marginal_fit,
    report_shrunk_fit,
    warn_if_centred,
)
from ._components import fit_components, on_one_side, with_random_signs
from ._distribution.frames import Frame
from ._distribution.laws import radial_law
from ._esag import ESAG, esag_of
from ._persistence import public
from ._settings import choose_all, most_columns, read_shrinkage
from ._solvers.candidates import LikelihoodFamily
from ._solvers.defaults import Pilot, has_ample_rows, left_out_score, mean_strays
from ._solvers.em import MixtureSettings
from ._solvers.fitted_components import FittedAxis
from ._solvers.marginal.fitted_marginal import FittedMarginal
from ._solvers.marginal.samples import Sample, Shape
from ._solvers.marginal.solver import DOUBTFUL_RATIO, MAX_ITER, TOL, fit_frames
from ._solvers.shrunk.closed_form import Residuals
from ._solvers.shrunk.fitted_shrunk import FittedShrunk
from ._utils.messages import attempt
from ._utils.typing import Array, Seed, Table
from ._validation.arguments import (
    MAX_DIMENSION,
    as_generator,
    check_count,
    check_flag,
    df_or_auto,
    is_auto,
    penalty_or_auto,
)
from ._validation.labels import check_row_order, column_names
from ._validation.misread_files import reads_tables
from ._validation.tables import as_directions, as_weights, is_uneven

# EM nears the maximum of a girdle so slowly that smaller gains are not worth its steps.
_LEAST_EM_TOL = 1e-7


@public("esag_learn")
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
    ESAGEstimatorCV : Chooses the settings by cross-validation, with groups too.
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

    _fitted: FittedMarginal | FittedAxis
    mu_, mean_direction_ = (
        FittedAttribute("frame.mu"),
        FittedAttribute("frame.direction"),
    )
    alpha_, log_likelihood_, n_iter_, converged_ = (
        FittedAttribute(),
        FittedAttribute(),
        FittedAttribute(),
        FittedAttribute(),
    )

    def __init__(
        self,
        *,
        shape: str | Sequence[int] = "full",
        rank: int | str | None = None,
        alpha: float | str = 0.0,
        df: float | str = "auto",
        shrinkage: float | str | None = "auto",
        axial: bool = False,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
    ) -> None:
        self.shape = shape
        self.rank = rank
        self.alpha = alpha
        self.df = df
        self.shrinkage = shrinkage
        self.axial = axial
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    @reads_tables
    def fit(
        self, X: Table, y: Table = None, sample_weight: Table = None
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

        Returns
        -------
        self
        """
        alpha, df = penalty_or_auto("alpha", self.alpha), df_or_auto(self.df)
        shrinkage, options = read_shrinkage(self)[0], stopping_rule(self)

        # Scale the rows to length 1.
        check_row_order(X=X, sample_weight=sample_weight)
        Y = as_directions(X, "X", check="columns", most=most_columns(self))
        sample = Sample(Y, as_weights(sample_weight, Y.shape[1]))
        wording = Wording("X", column_names(X))

        fitted: FittedMarginal | FittedAxis
        if check_flag("axial", self.axial):
            fitted, rank = self._fit_axes(sample, alpha, df, wording, options)
        elif shrinkage is None:
            fitted, rank = self._maximise(sample, alpha, df, wording, options)
        else:
            check_spread([sample], wording)
            fitted, rank = self._shrink(sample, shrinkage, df, wording, options), None
        if isinstance(fitted, FittedShrunk) or fitted.alpha:
            warn_if_centred(Y, "X")

        flags: Any = {
            "df_was_chosen": df is None,
            "is_weighted": is_uneven(sample.weights),
        }
        self._keep(X, replace(fitted, **flags))
        self.rank_ = rank
        return self

    def _shrink(
        self,
        sample: Sample,
        shrinkage: Any,
        df: float | None,
        wording: Wording,
        options: Any,
    ) -> FittedMarginal:
        """Return the closed form; or under "auto", a sound likelihood maximum."""
        if is_auto(shrinkage):
            rows = cache(lambda: Residuals.about_mean(*sample))
            pilot, d = cache(lambda: Pilot.of(rows(), df)), len(sample.Y)
            n = min(sample.n_rows, sample.n_distinct)
            is_ample = has_ample_rows(n, d * (d + 1) // 2 - 1)
            if is_ample or (d <= MAX_DIMENSION and LikelihoodFamily.suits([sample])):

                def is_best(found: tuple[FittedMarginal, Any]) -> bool:
                    if not (is_sound := _is_sound(found[0], sample)) or is_ample:
                        return is_sound
                    placed = found[0].locate(None, sample.Y).rows, found[0].law
                    score = left_out_score(*placed, rows().shares, rows().inflation)
                    return not pilot().beats(score)

                fit = partial(self._maximise, sample, 0.0, df, wording, options)
                if found := attempt(fit, is_best):
                    return found[0]
            shrinkage = pilot().shrinkage
        fitted = FittedShrunk.of(sample, shrinkage, df)
        report_shrunk_fit(fitted.frames(None), [sample], fitted.df, ["X"])
        return fitted

    def _maximise(
        self,
        sample: Sample,
        alpha: float | None,
        df: float | None,
        wording: Wording,
        options: Any,
    ) -> tuple[FittedMarginal, int | None]:
        """Return the maximum-likelihood fit, and its rank if it has one."""
        # Choose whatever is "auto": the rank, the penalty and the tails.
        shape, rank, alpha, df = choose_all(self, [sample], [wording], alpha, df)

        # Maximise the likelihood by Fisher scoring, and say if that went wrong.
        law, start = radial_law(df), self._warm_start(shape)
        fit = fit_frames(
            sample.stack(alpha),
            shape,
            law,
            start=start,
            try_other_starts=True,
            **options,
        )
        report_marginal_fit(fit, sample, shape, law, alpha, wording)

        fitted = FittedMarginal(
            frame=fit.frame[0],
            blocks=shape.blocks,
            is_one_step=shape.is_one_step,
            alpha=alpha,
            df=df,
            log_likelihood=float(sample.total_weight * fit.log_likelihood(alpha)[0]),
            n_iter=max(int(fit.n_iter[0]), 1),
            converged=bool(fit.converged[0]),
            **options,
        )
        return fitted, rank

    def _fit_axes(
        self,
        sample: Sample,
        alpha: float | None,
        df: float | None,
        wording: Wording,
        options: Any,
    ) -> tuple[FittedAxis, int | None]:
        """Return the fit to axes, and its rank if it has one."""
        # The rank and the penalty are chosen on the rows turned to one side.
        turned, shrinkage = on_one_side(sample), read_shrinkage(self)[0]
        if shrinkage:
            shape, rank, alpha = Shape.of_rank(len(sample.Y), len(sample.Y)), None, 0.0
        else:
            shape, rank, alpha, _ = choose_all(self, [turned], [wording], alpha, df)
        options = {**options, "tol": max(options["tol"], _LEAST_EM_TOL)}
        settings = MixtureSettings.of(
            1, shape, alpha=alpha, shrinkage=shrinkage, axial=True, **options
        )
        fitted, fit = fit_components(
            settings, sample, df, wording, np.random.default_rng(0)
        )
        total = (
            sample.total_weight * sample.shares @ fitted.log_densities(None, sample.Y)
        )
        ending: Any = {"n_iter": len(fit.objectives), "converged": fit.converged}
        return FittedAxis(**vars(fitted), **ending, log_likelihood=float(total)), rank

    def _warm_start(self, shape: Shape) -> Frame | None:
        """Return the last fit, if it is wanted as a start and has this shape."""
        last = getattr(self, "_fitted", None)
        if not (check_flag("warm_start", self.warm_start) and last):
            return None
        if isinstance(last, FittedShrunk | FittedAxis):
            return None
        return last.frames(None) if last.blocks == shape.blocks else None

    @property
    def shrinkage_(self) -> float | None:
        return getattr(fitted_of(self), "shrinkage", None)

    @property
    def distribution_(self) -> ESAG:
        return esag_of(fitted_of(self).frame, self.df_)

    @property
    def concentration_(self) -> float:
        return float(fitted_of(self).frame.concentration)

    @property
    def eigenvalues_(self) -> Array:
        return self.distribution_.eigenvalues

    @property
    def eigenvectors_(self) -> Array:
        return self.distribution_.eigenvectors

    @property
    def gamma_(self) -> Array:
        return self.distribution_.gamma

    @property
    def covariance_(self) -> Array:
        return self.distribution_.covariance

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
        count = check_count("n_samples", n_samples)
        if not isinstance(fitted_of(self), FittedAxis):
            return self.distribution_.rvs(count, random_state)
        rng = as_generator(random_state)
        return with_random_signs(self.distribution_.rvs(count, rng), rng)


def _is_sound(fitted: FittedMarginal, sample: Sample) -> bool:
    values = fitted.frame.tangent_eigenvalues()
    has_maximum = values[-1] < DOUBTFUL_RATIO * values[0] and fitted.n_iter < MAX_ITER
    return has_maximum and not mean_strays(fitted.frame.direction[:, None], sample)
