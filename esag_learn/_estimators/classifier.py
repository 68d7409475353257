"""One ESAG for each class."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from .._distribution.frame import join_frames
from .._input.tables import (
    as_directions,
    as_weights,
    check_labelled,
    check_same_length,
    column_names,
)
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import MAX_ITER, TOL
from .._support.messages import listing
from .._support.saving import public
from .._support.typing import Array, Table
from .base import solver_settings
from .checked_fit import Subject, checked_fit
from .components import Components


@public("esag_learn")
class ESAGClassifier(ClassifierMixin, Components):
    """Bayes' rule with one ESAG for each class.

    Parameters
    ----------
    priors : array-like of shape (n_classes,), default=None
        Probabilities in the order of `classes_`. None takes the classes' weighted
        shares of the training rows.
    shape : {"full", "isotropic"} or tuple of int, default="full"
    alpha : float, default=0.0
    tol : float, default=1e-10
    max_iter : int, default=500
        These four apply to each class as in `ESAGEstimator`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that have any weight, sorted.
    priors_ : ndarray of shape (n_classes,)
    mu_ : ndarray of shape (n_classes, d)
    covariance_ : ndarray of shape (n_classes, d, d)
    distributions_ : list of ESAG
    n_iter_ : int
        The most steps that any class took.
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> ESAGClassifier().fit(X, y).predict(X[[0, 60, 120]]).tolist()
    [0, 1, 2]
    """

    def __init__(
        self,
        *,
        priors: Table = None,
        shape: str | Sequence[int] = "full",
        alpha: float = 0.0,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.priors = priors
        self.shape = shape
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Table, y: Table, sample_weight: Table = None) -> "ESAGClassifier":
        """Fit each class.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : array-like of shape (n,)
            Labels.
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        self
        """
        settings = solver_settings(self)
        Y = as_directions(X, "X", fitting=True)
        labels = _as_labels(y)
        check_same_length(Y.shape[1], len(labels))
        weights = as_weights(sample_weight, len(labels))
        weights = np.ones(len(labels)) if weights is None else weights
        classes = np.unique(labels[weights > 0])
        if len(classes) < 2:
            raise ValueError(
                "y has only one class. Pass two or more, or use ESAGEstimator."
            )
        members = [labels == label for label in classes]
        priors = self._check_priors(np.array([weights[m].sum() for m in members]))
        shape, names = Shape.parse(self.shape, len(Y)), column_names(X)
        fits = [
            checked_fit(
                Y[:, m],
                weights[m],
                shape,
                Subject(listing("class", [label]), names),
                **settings,
            )
            for label, m in zip(classes, members, strict=True)
        ]
        self._note_columns(X)
        self._hold(join_frames([fit.frame for fit in fits]))
        self.classes_, self.priors_ = classes, priors
        self.n_iter_ = max(1, *(int(fit.n_iter[0]) for fit in fits))
        self.converged_ = all(fit.converged[0] for fit in fits)
        return self

    def _check_priors(self, totals: Array) -> Array:
        if self.priors is None:
            return totals / totals.sum()
        priors = np.array(self.priors, dtype=float)
        valid = priors.shape == totals.shape and (priors >= 0).all()
        if not valid or abs(priors.sum() - 1) > 1e-6:
            raise ValueError(
                f"priors must be {len(totals)} numbers >= 0 that sum to 1, one for "
                f"each class in sorted order; got {self.priors!r}."
            )
        return priors / priors.sum()

    def predict_log_proba(self, X: Table) -> Array:
        """Return the log of each class's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n, n_classes)
        """
        check_is_fitted(self)
        return log_softmax(self._log_joint(X, self.priors_), axis=0).T

    def predict_proba(self, X: Table) -> Array:
        """Return each class's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n, n_classes)
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Table) -> Array:
        """Return the most probable class.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]


def _as_labels(y: Table) -> Array:
    if y is None:
        raise ValueError(
            "ESAGClassifier requires y to be passed, but the target y is None."
        )
    labels = column_or_1d(y, warn=True)
    check_labelled(labels, "y")
    check_classification_targets(labels)
    return labels
