"""`ESAGClassifier`: one ESAG for each class, and Bayes' rule."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from ._base import (
    Components,
    FittedAttribute,
    fitted_of,
    read_directions,
    stopping_rule,
)
from ._checks.marginal import Wording, check_spread, checked_fit, report_shrunk_fit
from ._distribution.frames import Frame
from ._distribution.laws import radial_law
from ._persistence import public
from ._search import CLASS_DFS, CLASS_SHRINKAGES, POOLINGS, enough_folds, split_classes
from ._settings import choose_all, most_columns, read_shrinkage
from ._solvers.candidates import TEMPERATURES, ShrunkFamily, held_out_log_loss
from ._solvers.fitted_components import FittedComponents
from ._solvers.marginal.samples import Sample, by_class
from ._solvers.marginal.solver import MAX_ITER, TOL
from ._solvers.shrunk.closed_form import Residuals, fit_shrunk
from ._utils.arrays import join
from ._utils.messages import listing
from ._utils.parallel import one_thread
from ._utils.typing import Array, Table
from ._validation.arguments import df_or_auto, is_auto, is_positive, penalty_or_auto
from ._validation.cells import as_array
from ._validation.labels import check_row_order, column_names
from ._validation.misread_files import reads_tables
from ._validation.sheet import check_labelled, in_order_of
from ._validation.tables import as_directions, as_weights, check_same_length, weights_of


@public("esag_learn")
class ESAGClassifier(ClassifierMixin, Components):
    """Bayes' rule with one ESAG for each class.

    Parameters
    ----------
    priors : array-like of shape (n_classes,), dict or Series, default=None
        Probabilities in the order of `classes_`, or by label. None takes the classes'
        weighted shares of the training rows.
    shape : {"full", "isotropic"} or tuple of int, default="full"
        Which of each class's eigenvalues are tied, as in `ESAGEstimator`.
    rank : int, "auto" or None, default=None
        The number of free eigenvalues. "auto" chooses one for all classes, by held-out
        accuracy.
    alpha : float or "auto", default=0.0
        The shrinkage towards isotropy. "auto" chooses one value for all classes.
    df : float or "auto", default="auto"
        The degrees of freedom. "auto" chooses one value for all classes.
    shrinkage : float, "auto" or None, default="auto"
        None is maximum likelihood. A number δ in (0, 1] gives class k the shape of
        (1 - δ)(π S + (1 - π) S_k) + δ s² I. S_k is its tangent scatter, S is the pool
        of those, with the mean eigenvalue s², and π is `pooling`. It fits even a class
        of one row. "auto" chooses it with `df` and the next two, by held-out log-loss
        on folds that need no seed. It is None once `shape`, `rank` or `alpha` is set.
    pooling : float or "auto", default="auto"
        From 0, for each class's own scatter, to 1, for a shared one. "auto" is 0 under
        maximum likelihood, and beside a given `shrinkage`.
    temperature : float or "auto", default="auto"
        The log-densities are divided by it before Bayes' rule, since in many dimensions
        they are far too sure. "auto" is 1 where `pooling` is 0 by that rule.
        `score_samples` ignores it.
    tol : float, default=1e-10
        Stop when a further step would gain less than this, per row.
    max_iter : int, default=500
        The most steps for each class.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted. A class with no weight has the prior 0, and borrows the
        first fitted class's distribution.
    priors_ : ndarray of shape (n_classes,)
        The classes' prior probabilities.
    mu_ : ndarray of shape (n_classes, d)
        Each class's μ.
    covariance_ : ndarray of shape (n_classes, d, d)
        Each class's V, built when it is asked for.
    distributions_ : list of ESAG
        The fitted distributions, in the order of `mu_`.
    alpha_, df_ : float
        The penalty and the degrees of freedom, as given or as chosen.
    shrinkage_, pooling_, temperature_ : float
        As given, or as chosen. A `shrinkage_` of None is maximum likelihood.
    rank_ : int or None
        The rank, as given or as chosen. None for a `shape` other than "isotropic".
    n_iter_ : int
        The most steps that any class took.
    converged_ : bool
        Whether the optimiser met `tol` within `max_iter` steps.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    See Also
    --------
    ESAGClassifierCV : Takes other grids, folds and groups.

    Notes
    -----
    This is the counterpart of quadratic discriminant analysis on the sphere. With
    `shrinkage`, it is that of Friedman's regularised discriminant analysis.

    References
    ----------
    Friedman (1989). Regularized discriminant analysis. Journal of the American
    Statistical Association 84(405), 165–175.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> ESAGClassifier().fit(X, y).predict(X[[0, 60, 120]]).tolist()
    [0, 1, 2]
    """

    priors_, temperature_ = FittedAttribute("shares"), FittedAttribute()

    def __init__(
        self,
        *,
        priors: Table = None,
        shape: str | Sequence[int] = "full",
        rank: int | str | None = None,
        alpha: float | str = 0.0,
        df: float | str = "auto",
        shrinkage: float | str | None = "auto",
        pooling: float | str = "auto",
        temperature: float | str = "auto",
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.priors = priors
        self.shape = shape
        self.rank = rank
        self.alpha = alpha
        self.df = df
        self.shrinkage = shrinkage
        self.pooling = pooling
        self.temperature = temperature
        self.tol = tol
        self.max_iter = max_iter

    @reads_tables
    def fit(self, X: Table, y: Table, sample_weight: Table = None) -> "ESAGClassifier":
        """Fit each class.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : array-like of shape (n,)
            Labels.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        alpha, df = penalty_or_auto("alpha", self.alpha), df_or_auto(self.df)
        (shrinkage, pooling), options = read_shrinkage(self), stopping_rule(self)
        temperature: Any = None if is_auto(self.temperature) else self.temperature
        if not (is_auto(self.temperature) or is_positive(temperature)):
            raise ValueError(
                "temperature must be 'auto' or a finite number > 0; got "
                f"{temperature!r}."
            )

        # Scale the rows to length 1, and split them by class.
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        Y = as_directions(X, "X", check="columns", most=most_columns(self))
        classes, members, weights = read_classes(y, sample_weight, Y.shape[1])
        totals = np.bincount(members, weights)
        priors, present = self._check_priors(classes, totals), np.flatnonzero(totals)
        samples = by_class(Y, weights, members)
        names = [listing("class", [classes[j]]) for j in present]
        wordings = [Wording(name, column_names(X)) for name in names]

        frames: Frame
        if shrinkage is None:
            # Choose whatever is "auto" for all classes, and maximise each likelihood.
            shape, rank, alpha, df = choose_all(self, samples, wordings, alpha, df)
            fits = join(
                [
                    checked_fit(
                        sample, shape, radial_law(df), wording, alpha=alpha, **options
                    )
                    for sample, wording in zip(samples, wordings, strict=True)
                ]
            )
            frames, n_iter, converged = (
                fits.frame,
                fits.n_iter.max(),
                fits.converged.all(),
            )
        else:
            check_spread(samples, wordings[0])
            if is_auto(shrinkage):
                shrinkage, pooling, df, temperature = _least_log_loss(
                    Sample(Y, weights), members, pooling, df, temperature
                )
            rows = [Residuals.about_mean(*sample) for sample in samples]
            n = sum(sample.n_rows for sample in samples)
            frames, df = fit_shrunk(rows, shrinkage, pooling, df, n)
            rank, n_iter, converged = None, 1, True
            report_shrunk_fit(frames, samples, df, names)

        # A class with no weight borrows the first one's distribution.
        frames = frames[np.where(totals > 0, np.cumsum(totals > 0) - 1, 0)]
        fitted = FittedComponents(
            frames=frames, shares=priors, df=df, temperature=float(temperature or 1)
        )
        self._keep(X, fitted)
        self.classes_, self.alpha_, self.rank_ = classes, alpha, rank
        self.shrinkage_, self.pooling_ = shrinkage, pooling
        self.n_iter_, self.converged_ = max(1, int(n_iter)), bool(converged)
        return self

    def _check_priors(self, classes: Array, totals: Array) -> Array:
        if self.priors is None:
            return totals / totals.sum()
        given, present = np.zeros(0), totals > 0
        if not isinstance(self.priors, str):
            given = in_order_of(classes, self.priors, "priors")
        priors = given
        if len(given) == present.sum():  # one for each class that has any weight
            priors = np.zeros(len(classes))
            priors[present] = given
        valid = priors.shape == totals.shape and (priors >= 0).all()
        if not valid or abs(priors.sum() - 1) > 1e-6 or not priors[present].any():
            raise ValueError(
                f"priors must be {len(totals)} numbers >= 0 that sum to 1, one for "
                f"each class in sorted order; got {self.priors!r}."
            )
        return priors * present / priors[present].sum()

    def score_samples(self, X: Table) -> Array:
        """Return the log-density of the classes together, weighted by `priors_`.

        It is low for rows that belong to no class.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n,)
        """
        return fitted_of(self).log_densities(None, read_directions(self, X))

    def predict_log_proba(self, X: Table) -> Array:
        """Return the log of each class's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n, n_classes)
        """
        return log_softmax(self._log_odds(X), axis=0).T

    def predict(self, X: Table) -> Array:
        """Return the most probable class.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n,)
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Table, y: Table, sample_weight: Table = None) -> float:
        """Return the share of rows whose class is predicted rightly.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : array-like of shape (n,)
            The true labels.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        float
        """
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        labels = _as_labels(y)
        return super().score(X, labels, as_weights(sample_weight, len(labels)))


def _least_log_loss(
    sample: Sample,
    classes: Array,
    pooling: float | None,
    df: float | None,
    temperature: float | None,
) -> tuple[float, float, float, float]:
    """Return the best shrinkage, and those three, on as many folds as are needed."""
    poolings = POOLINGS if pooling is None else [pooling]
    family = ShrunkFamily(CLASS_SHRINKAGES, poolings, [df] if df else CLASS_DFS)
    temperatures = np.array([temperature], float) if temperature else TEMPERATURES
    folds, n = (
        split_classes(sample.Y, sample.shares, 5, None, classes),
        sample.n_distinct,
    )
    scores = np.zeros((len(family.settings), len(temperatures)))
    with one_thread():
        for train, test, _ in [*zip(*folds, strict=True)][enough_folds(n // 4 + 1)]:
            sums = held_out_log_loss(
                family, sample.Y, classes, 1 / n, temperatures, train, test
            )
            scores += np.nan_to_num(sums[:, 1:])
    j, k = np.unravel_index(scores.argmax(), scores.shape)
    best = family.settings[j]
    return best["shrinkage"], best["pooling"], best["df"], temperatures[k]


def read_classes(y: Table, sample_weight: Table, n: int) -> tuple[Array, Array, Array]:
    """Return the sorted labels, each row's place among them, and the rows' weights."""
    labels = _as_labels(y)
    check_same_length(n, len(labels))
    weights = weights_of(sample_weight, n)
    classes, members = np.unique(labels, return_inverse=True)
    if np.count_nonzero(np.bincount(members, weights)) < 2:
        raise ValueError(
            "y has only one class. Pass two or more, or use ESAGEstimator."
        )
    return classes, members, weights


def _as_labels(y: Table) -> Array:
    if y is None:
        raise ValueError(
            "ESAGClassifier requires y to be passed, but the target y is None."
        )
    labels = column_or_1d(y if sparse.issparse(y) else as_array(y, "y"), warn=True)
    check_labelled(labels, "y")
    check_classification_targets(labels)
    return labels
