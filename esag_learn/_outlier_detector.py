"""`ESAGOutlierDetector`: a density, and a threshold on it from held-out rows."""

from typing import Any

import numpy as np
from sklearn.base import OutlierMixin, clone, is_classifier, is_regressor
from sklearn.utils.validation import check_is_fitted

from ._base import Estimator
from ._cross_validated import ESAGEstimatorCV
from ._persistence import public
from ._search import deal_folds
from ._study.fitting import groups_for_search
from ._study.wrappers import layers_of, with_chosen_settings
from ._utils.messages import gathered_warnings, warn, warns_caller
from ._utils.typing import Array, Table
from ._validation.arguments import is_positive
from ._validation.sheet import paired_groups, take_rows
from .exceptions import FitWarning

# Each fold's fit lacks a tenth of the rows, so its scores are a little too low.
_N_FOLDS = 10


@public("esag_learn")
class ESAGOutlierDetector(OutlierMixin, Estimator):
    """Flag the rows whose density is low.

    The threshold is a quantile of held-out log-densities, in ten folds. So about a
    share `contamination` of new rows of the same kind are flagged, even if the model is
    wrong.

    Parameters
    ----------
    estimator : estimator, default=None
        A model with `score_samples(X)`, or a pipeline that ends in one. None is
        `ESAGEstimatorCV()`. A search runs once, and the folds keep its settings.
    contamination : float, default=0.05
        The share of rows to flag, above 0 and at most 0.5.

    Attributes
    ----------
    estimator_ : estimator
        A clone of `estimator`, fitted to all the rows.
    held_out_scores_ : ndarray of shape (n,)
        Each training row's log-density under the fit without its fold. With many
        columns, rows score far higher under their own fit, so find the outliers among
        them by `held_out_scores_ < offset_`.
    offset_ : float
        The `contamination` quantile of those scores.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    See Also
    --------
    esag_learn.inference.outliers : A p-value for each row, which trusts the model.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGOutlierDetector
    >>> X = load_iris().data
    >>> ESAGOutlierDetector().fit(X[:50]).predict(X[[0, 60, 120]]).tolist()
    [1, -1, -1]
    """

    def __init__(self, estimator: Any = None, *, contamination: float = 0.05) -> None:
        self.estimator = estimator
        self.contamination = contamination

    def fit(
        self, X: Table, y: Table = None, groups: Table = None
    ) -> "ESAGOutlierDetector":
        """Fit the density, and set the threshold.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions, or whatever `estimator` takes.
        y : array-like of shape (n,), default=None
            Labels, which only a classifier uses.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites. The rows of one are held out together, so the
            threshold suits new groups.

        Returns
        -------
        self
        """
        if not (is_positive(self.contamination) and self.contamination <= 0.5):
            raise ValueError(
                "contamination must lie in (0, 0.5], such as 0.05; got "
                f"{self.contamination!r}."
            )
        model = ESAGEstimatorCV() if self.estimator is None else clone(self.estimator)
        if not hasattr(model, "score_samples") or is_regressor(model):
            raise ValueError(
                "estimator must give the density of rows by score_samples(X), as "
                f"ESAGEstimatorCV does; got {type(model).__name__}. For a regression, "
                "use esag_learn.inference.outliers."
            )
        y = y if is_classifier(model) else None
        model.fit(X, y, **groups_for_search(layers_of(model), groups))
        scores = _held_out_scores(model, X, y, groups)

        self._note_columns(X)
        self.estimator_, self.held_out_scores_ = model, scores
        self.offset_ = float(np.quantile(scores, self.contamination))
        return self

    @warns_caller
    def fit_predict(self, X: Table, y: Table = None, groups: Table = None) -> Array:
        """Fit, and predict the same rows. It warns if their own fit hides outliers.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions, or whatever `estimator` takes.
        y : array-like of shape (n,), default=None
            Labels, which only a classifier uses.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites.

        Returns
        -------
        ndarray of int, of shape (n,)
        """
        labels = self.fit(X, y, groups).predict(X)
        own, held_out = (labels < 0).sum(), (self.held_out_scores_ < self.offset_).sum()
        if 2 * own + 1 < held_out:
            warn(
                f"The rows score higher under their own fit, so only {own} are "
                f"flagged, where {held_out} are when held out. For the outliers among "
                "these rows, use held_out_scores_ < offset_.",
                FitWarning,
            )
        return labels

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density. Lower is more abnormal.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows, in the form that `fit` took.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self)
        return self.estimator_.score_samples(X)

    def decision_function(self, X: Table) -> Array:
        """Return the log-density less `offset_`, which is negative for an outlier.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows, in the form that `fit` took.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Table) -> Array:
        """Return -1 for an outlier, and 1 for any other row.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows, in the form that `fit` took.

        Returns
        -------
        ndarray of int, of shape (n,)
        """
        return np.where(self.decision_function(X) < 0, -1, 1)


def _held_out_scores(model: Any, X: Table, y: Table, groups: Table) -> Array:
    """Score each row under a fit, with the same settings, that has not seen it."""
    scores = np.array(model.score_samples(X))
    numbers = None if groups is None else paired_groups(groups, X, y, len(scores))
    # Repeated rows have one score, which keeps them together whatever kind X is.
    folds = deal_folds(scores.astype(np.float32)[None] * 1.0, _N_FOLDS, numbers)
    plain = with_chosen_settings(model)
    for fold in range(folds.max() + 1):
        train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        try:
            with gathered_warnings():  # the fit to all the rows has given them
                fit = clone(plain).fit(take_rows(X, train), take_rows(y, train))
        except ValueError as error:
            raise ValueError(
                f"The threshold needs held-out rows, but the model could not be fitted "
                f"to {len(train)} of the {len(scores)} sample(s). Add rows or groups. "
                f"{error}"
            ) from error
        scores[test] = fit.score_samples(take_rows(X, test))
    return scores
