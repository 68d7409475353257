"""`ESAGClassifier`: one ESAG for each class, and Bayes' rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from . import _base as base
from ._base import SeveralDensities, attribute, fitted_of
from ._candidates import least_log_loss
from ._input.arguments import df_or_auto, is_auto, is_positive
from ._input.cells import as_directions, as_weights, check_same_length, shape_of
from ._input.containers import as_array
from ._input.misread_files import reads_tables
from ._input.sheet import check_labelled, in_order_of
from ._models.checks import checked_fit
from ._models.mixture import Components, Mixture
from ._models.refusals import check_spread
from ._persistence import public
from ._solvers.marginal import MAX_ITER, TOL
from ._solvers.rows import Rows
from ._solvers.scoring import Shape
from ._utils.arrays import Array, Table
from ._utils.messages import listing


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
class ESAGClassifier(ClassifierMixin, SeveralDensities):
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

    priors_ = attribute(lambda x: x.first.shares)
    alpha_ = attribute(lambda x: x.alpha)

    priors: Table = None
    shape: str | Sequence[int] = "full"
    rank: int | str | None = None
    alpha: float | str = 0.0
    df: float | str = "auto"
    shrinkage: float | str | None = "auto"
    pooling: float | str = "auto"
    temperature: float | str = "auto"
    tol: float = TOL
    max_iter: int = MAX_ITER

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
        (shrinkage, pooling), df = base.read_shrinkage(self), df_or_auto(self.df)
        temperature: Any = None if is_auto(self.temperature) else self.temperature
        if not (is_auto(self.temperature) or is_positive(temperature)):
            raise ValueError(
                "temperature must be 'auto' or a finite number > 0; got "
                f"{temperature!r}."
            )

        most = base.most_columns(self)
        rows, classes, totals = read_classes(X, y, sample_weight, None, most)
        priors, K = self._check_priors(classes, totals), np.count_nonzero(totals)

        # Choose whatever is "auto" for all classes, and fit each.
        if is_auto(shrinkage):
            check_spread(rows)
            best = least_log_loss(rows, pooling, df, temperature)
            shrinkage, pooling, df, temperature = best
        settings = {"df": df, "shrinkage": shrinkage, "pooling": pooling}
        settings |= base.stopping_rule(self)
        model = Mixture(n_components=int(K), shape=Shape((rows.d - 1,)), **settings)
        model, rank = base.with_shape(model, self, rows)
        fitted = checked_fit(model, rows)

        # A class with no weight borrows the first one's distribution.
        frames = fitted.first.frames[np.where(totals > 0, np.cumsum(totals > 0) - 1, 0)]
        classes_laws = Components(frames, priors, fitted.first.df)
        self._keep(X, fitted.with_components(classes_laws))
        self.classes_ = classes
        self.rank_ = rank
        self.temperature_ = float(temperature or 1)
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
        return fitted_of(self).first.log_densities(base.read_directions(self, X))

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

    @reads_tables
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

        labels = _as_labels(y)
        return super().score(X, labels, as_weights(sample_weight, len(labels)))


def read_classes(
    X: Table, y: Table, sample_weight: Table, groups: Table, most: int
) -> tuple[Rows, Array, Array]:
    """Return the rows with their classes, the sorted labels, and their weights."""

    Y = as_directions(X, "X", check="columns", most=most)
    rows, labels = base.read_rows(X, None, Y, sample_weight, groups)[0], _as_labels(y)
    check_same_length(shape_of(X)[0], len(labels))
    classes, members = np.unique(labels, return_inverse=True)
    totals = np.bincount(members[rows.numbers], rows.weights, len(classes))
    if np.count_nonzero(totals) < 2:
        raise ValueError(
            "y has only one class. Pass two or more, or use ESAGEstimator."
        )
    rows.classes = (np.cumsum(totals > 0) - 1)[members[rows.numbers]]
    rows.wording = rows.wording._replace(classes=classes[totals > 0].tolist())
    return rows, classes, totals


def _as_labels(y: Table) -> Array:
    if y is None:
        raise ValueError(
            "ESAGClassifier requires y to be passed, but the target y is None."
        )
    labels = column_or_1d(y if sparse.issparse(y) else as_array(y, "y"), warn=True)
    check_labelled(labels, "y")
    check_classification_targets(labels)
    texts = [x for x in np.unique(labels).tolist() if isinstance(x, str)]
    stripped = [x.strip() for x in texts]
    if stray := [x for x in texts if x != x.strip() and stripped.count(x.strip()) > 1]:
        raise ValueError(
            f"In y, only outer spaces tell the {listing('label', stray)} from another "
            "class. Strip them, as with y.str.strip()."
        )
    return labels
