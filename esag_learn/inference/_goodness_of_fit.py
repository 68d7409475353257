"""The bootstrap test of fit, as a transformer."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from .._distribution.frame import Frame
from .._estimators.base import Estimator
from .._estimators.marginal import ESAGEstimator
from .._estimators.wrappers import SINGLE, Unwrapped
from .._input.arguments import check_choice
from .._resampling.fit_statistics import (
    PIVOT_PARTS,
    combine_pivot,
    fit_statistics,
    place,
    residuals,
)
from .._resampling.runner import Runner, bootstrap_pvalue
from .._resampling.study import Study
from .._resampling.tasks import goodness_statistics
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from ..metrics import log_likelihood_scorer


def pooled_statistics(
    study: Study, names: tuple[str, ...], runner: Runner
) -> tuple[dict[str, Array], dict[str, float], int]:
    """Return each statistic, the data's first; the pivot's p-values; the failures."""
    observed = fit_statistics(
        names, study.truth.take(None), study.Y[None], runner.own_stream()
    )
    task = partial(goodness_statistics, study.procedure, study.truth, names)
    null, n_failed = runner.run(task, study.procedure.batch_size)
    pooled = {key: np.append(observed[key], null[key]) for key in null}
    if "pivot" not in names:
        return pooled, {}, n_failed
    pooled["pivot"], pvalues = combine_pivot(*(pooled[part] for part in PIVOT_PARTS))
    return pooled, dict(zip(PIVOT_PARTS, pvalues[:, 0].tolist(), strict=True)), n_failed


@public("esag_learn")
class GoodnessOfFit(TransformerMixin, Estimator):
    """Test whether an ESAG model fits, by parametric bootstrap.

    Each replicate is drawn from the fitted model and refitted with the same settings.
    A small `pvalue_` is evidence against the model. Rows must be independent.

    Parameters
    ----------
    estimator : ESAGEstimator or ESAGRegressor, default=None
        It may be inside a `Pipeline` or a `TransformedTargetRegressor`, whose other
        steps are fitted once. None is `ESAGEstimator()`.
    statistic : {"pivot", "ks", "cvm"}, default="pivot"
        "pivot" joins an Anderson–Darling test of the rows' tail probabilities to a
        score test of the variance along μ. "ks" is Yu and Huang's Algorithm 1, and
        "cvm" its Cramér–von Mises variant; these two compare the data with one random
        sample, so their verdict varies with the seed.
    n_bootstrap : int, default=200
    n_jobs : int, default=None
        It does not change the result.
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    statistic_ : float
        Large values reject. For "pivot" it is -log10 of the smaller of two p-values.
    pvalue_ : float
        (1 + the number of replicates at least as large)/(1 + the number fitted).
    null_distribution_ : ndarray of shape (n_bootstrap - n_failed_,)
    component_pvalues_ : dict
        For "pivot", the p-values of "tails" and of "variance"; otherwise empty.
    n_failed_ : int
        The replicates that could not be fitted. If there are any, `fit` warns.
    estimator_ : estimator
        The fitted clone.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when X has column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import GoodnessOfFit
    >>> X = load_iris().data
    >>> GoodnessOfFit(random_state=0).fit(X[100:]).pvalue_ > 0.05  # one species
    True
    >>> GoodnessOfFit(random_state=0).fit(X).pvalue_ > 0.05  # all three
    False
    """

    _wraps_model = True

    def __init__(
        self,
        estimator: Any = None,
        *,
        statistic: str = "pivot",
        n_bootstrap: int = 200,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.statistic = statistic
        self.n_bootstrap = n_bootstrap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def _template(self) -> Any:
        return ESAGEstimator() if self.estimator is None else self.estimator

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self._template)
        tags.input_tags, tags.target_tags = inner.input_tags, inner.target_tags
        return tags

    def fit(self, X: Table, y: Table = None) -> "GoodnessOfFit":
        """Fit a clone of the estimator, and test it.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
            Directions, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression's directions.

        Returns
        -------
        self
        """
        name = check_choice("statistic", self.statistic, ["pivot", "ks", "cvm"])
        runner = Runner(self.n_bootstrap, self.n_jobs, self.random_state, self.verbose)
        study = Study(self._template, X, y, "GoodnessOfFit")
        pooled, parts, n_failed = pooled_statistics(study, (name,), runner)
        self._note_columns(X)
        self.estimator_, self.n_failed_ = study.inner.outer, n_failed
        self.statistic_ = float(pooled[name][0])
        self.null_distribution_ = pooled[name][1:]
        self.component_pvalues_ = parts
        self.pvalue_ = bootstrap_pvalue(self.statistic_, self.null_distribution_)
        return self

    def _rows(self, X: Table, y: Table) -> tuple[Frame, Array]:
        check_is_fitted(self)
        inner = Unwrapped(self.estimator_, SINGLE, "GoodnessOfFit")
        W, Y = inner.data(X, y)
        return inner.frames(W), Y

    def transform(self, X: Table, y: Table = None) -> Array:
        """Return each row's Q, T1 and tail probability.

        Q is the residual's squared Mahalanobis length. T1 scales it to roughly χ² with
        d - 1 degrees of freedom. The tail probability is uniform under the model.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
        y : array-like of shape (n, d), default=None
            A regression needs it.

        Returns
        -------
        ndarray of shape (n, 3)
        """
        rows = place(*self._rows(X, y))
        return np.column_stack([rows.flat(rows.Q), rows.t1(), rows.tails()])

    def fit_transform(self, X: Table, y: Table = None) -> Array:
        """Call `fit`, then `transform`, passing y to both.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
        y : array-like of shape (n, d), default=None

        Returns
        -------
        ndarray of shape (n, 3)
        """
        return self.fit(X, y).transform(X, y)

    def residuals(self, X: Table, y: Table = None) -> Array:
        """Return the part of each direction that is orthogonal to its fitted mean.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
        y : array-like of shape (n, d), default=None
            A regression needs it.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return residuals(*self._rows(X, y))

    def score(self, X: Table, y: Table = None) -> float:
        """Return the fitted model's mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
        y : array-like of shape (n, d), default=None

        Returns
        -------
        float
        """
        return log_likelihood_scorer(self, X, y)

    def get_feature_names_out(self, input_features: Table = None) -> Array:
        """Return the names of `transform`'s columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the columns seen in `fit`.

        Returns
        -------
        ndarray of str, of shape (3,)
        """
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(["Q", "T1", "tail_probability"], dtype=object)
