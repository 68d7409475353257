"""`ESAGOutlierDetector`: a density, and a threshold on it from held-out rows."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import OutlierMixin, clone, is_classifier, is_regressor
from sklearn.utils.validation import check_is_fitted

from ._base import Estimator
from ._cross_validated import ESAGEstimatorCV
from ._input.arguments import is_positive
from ._input.containers import as_array
from ._input.sheet import paired_groups, take_rows
from ._models.marginal import Marginal
from ._persistence import public
from ._select import ROBUST_DF, deal_folds, fold_masks
from ._solvers.rows import Rows
from ._solvers.scoring import Shape
from ._study.study import WITH_REGIONS, groups_argument, read_study
from ._study.wrappers import is_frozen, layers_of, with_chosen_settings
from ._utils.arrays import Array, Table
from ._utils.messages import gathered_warnings, warns_caller

_N_FOLDS = 10
# The rough fit only ranks the rows.
_RANKING_TOL = 1e-4


@public("esag_learn")
@dataclass(repr=False, eq=False)
class ESAGOutlierDetector(OutlierMixin, Estimator):
    """Flag the rows whose density is low.

    A tight batch of outliers would become an axis of the fitted shape. So the share
    `contamination` that lies farthest out under a round fit with heavy tails is set
    aside, in each class or component, and the rest is fitted in ten folds. The
    threshold is a quantile of all the rows' held-out log-densities. New rows are scored
    by the same ten fits, so about `contamination` of them are flagged, even if the
    model is wrong. A `FrozenEstimator` is not fitted again, and the rows only set the
    threshold.

    Parameters
    ----------
    estimator : estimator, default=None
        A model with `score_samples(X)`, or a pipeline that ends in one. None is
        `ESAGEstimatorCV()`. A search, or "auto", runs once, and the folds keep its
        settings.
    contamination : float, default=0.05
        The share of rows to flag, above 0 and at most 0.5.

    Attributes
    ----------
    estimator_ : estimator
        A clone of `estimator`, fitted to the rows that were not set aside.
    estimators_ : list of estimator
        The folds' fits. A new row's score is the mean of theirs.
    held_out_scores_ : ndarray of shape (n,)
        Each training row's log-density under the fit without its fold. Rows score
        higher under their own fit, so `fit_predict` goes by these.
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

    estimator: Any = None
    _: KW_ONLY
    contamination: float = 0.05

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
        if is_frozen(model):
            fits, scores = [model], np.array(model.score_samples(X))
        else:
            y = y if is_classifier(model) else None
            model, fits, scores = self._cross_fit(model, X, y, groups)
        self._note_columns(X)
        self.estimator_, self.estimators_, self.held_out_scores_ = model, fits, scores
        self.offset_ = float(np.quantile(scores, self.contamination))
        return self

    def _cross_fit(self, model: Any, X: Table, y: Table, groups: Table) -> Any:
        """Return the fit to the rows that are kept, the folds' fits, and the scores."""
        first = clone(model)
        first.fit(X, y, **groups_argument(first, groups))
        # Repeated rows have one score, which keeps them together whatever kind X is.
        scores = np.array(first.score_samples(X))
        numbers = None if groups is None else paired_groups(groups, X, y, len(scores))
        folds = deal_folds(scores.astype(np.float32)[None] * 1.0, _N_FOLDS, numbers)

        is_kept = ~_farthest(first, X, y, len(scores), self.contamination)
        kept = None if numbers is None else numbers[is_kept]
        model = _fit_part(model, X, y, is_kept, kept) if not is_kept.all() else first
        plain, fits = with_chosen_settings(model), []
        for is_out in fold_masks(folds):
            fits.append(_fit_part(plain, X, y, is_kept & ~is_out))
            held_out = take_rows(X, np.flatnonzero(is_out))
            scores[is_out] = fits[-1].score_samples(held_out)
        return model, fits, scores

    @warns_caller
    def fit_predict(self, X: Table, y: Table = None, groups: Table = None) -> Array:
        """Fit, and flag the same rows by their held-out scores.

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
        self.fit(X, y, groups)
        return np.where(self.held_out_scores_ < self.offset_, -1, 1)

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
        return np.mean([fit.score_samples(X) for fit in self.estimators_], axis=0)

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


def _farthest(model: Any, X: Table, y: Table, n: int, share: float) -> Array:
    """Mask that share of each class's or component's rows which lies farthest out."""
    is_far = np.zeros(n, bool)
    if not isinstance(layers_of(model)[-1], WITH_REGIONS):  # its rows are no directions
        return is_far
    study = read_study(model, X, None, "ESAGOutlierDetector", WITH_REGIONS)
    Y, labels = study.typical_directions, np.zeros(n, np.intp)
    if y is not None:
        labels = np.unique(as_array(y, "y").ravel(), return_inverse=True)[1]
    elif study.mixture:
        labels, signs = study.mixture.nearest(Y)
        Y = Y * signs
    ranking = Marginal(shape=Shape.of_rank(0, len(Y)), df=ROBUST_DF)
    for rows in (np.flatnonzero(labels == x) for x in np.unique(labels)):
        if count := int(share * len(rows)):
            fit = ranking.fit(Rows(Y[:, rows]), tol=_RANKING_TOL)
            cosines = fit.directions()[:, 0] @ Y[:, rows]
            is_far[rows] = cosines < np.sort(cosines)[count]
    return is_far


def _fit_part(model: Any, X: Table, y: Table, mask: Array, groups: Table = None) -> Any:
    model, rows = clone(model), np.flatnonzero(mask)
    try:
        with gathered_warnings():  # the fit to all the rows has given them
            options = groups_argument(model, groups)
            return model.fit(take_rows(X, rows), take_rows(y, rows), **options)
    except ValueError as error:
        raise ValueError(
            "The threshold needs held-out rows, but the model could not be fitted to "
            f"{len(rows)} of the {len(mask)} sample(s). Add rows or groups. {error}"
        ) from error
