"""scikit-learn's own checks.

Where a check's data cannot be ours, it runs on a subclass that converts the data first.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from esag_learn import (
    ESAGClassifier,
    ESAGEstimator,
    ESAGMixture,
    ESAGRegressor,
    GoodnessOfFit,
)
from esag_learn.preprocessing import (
    AnglesToSphere,
    CompositionToSphere,
    FlipToHemisphere,
)

# The checks' tiny random tables rightly draw warnings, and some expect to ignore them.
pytestmark = pytest.mark.filterwarnings("ignore")


def without_zero_rows(X):
    """Give all-zero rows, which have no direction, one."""
    dense = X.toarray() if sparse.issparse(X) else np.array(X)
    zero = ~dense.any(axis=1)
    dense[zero] = 1 + (np.flatnonzero(zero)[:, None] + np.arange(dense.shape[1])) % 3
    return type(X)(dense) if sparse.issparse(X) else dense


def as_angles(X):
    """Move finite numbers into 0..180 degrees."""
    if isinstance(X, pd.DataFrame):
        return X.apply(as_angles)
    X = np.asarray(X)
    return np.where(np.isfinite(X), 90 + 50 * np.arctan(X), X)


def adapted(estimator, convert):
    """Return a copy of the estimator whose methods convert X."""
    base = type(estimator)

    def converting(name):
        def method(self, X, *args, **kwargs):
            return getattr(base, name)(self, convert(X), *args, **kwargs)

        return method

    # The other methods pass X on to these.
    names = ["fit", "transform", "score_samples", "predict_log_proba", "predict_proba"]
    methods = {name: converting(name) for name in names if hasattr(base, name)}
    kind = globals()["Adapted"] = type(
        "Adapted", (base,), {**methods, "__module__": __name__}
    )
    return kind(**estimator.get_params(deep=False))


class ScalarTargetRegressor(ESAGRegressor):
    """Turns the checks' one target into a direction, with scatter that hashes X."""

    def _as_directions(self, X, y):
        try:
            rows = X.toarray() if sparse.issparse(X) else np.asarray(X, dtype=float)
            target = np.asarray(y, dtype=float).reshape(len(rows), -1)[:, 0]
            key = np.nan_to_num(rows.reshape(len(rows), -1).astype(np.float32)).sum(
                axis=1, dtype=float
            )
        except (TypeError, ValueError):  # bad on purpose, so the regressor must see it
            return y if y is None else np.eye(3)[np.arange(len(y)) % 3]
        return np.c_[
            4 + 0 * key, target + 0.1 * np.sin(99 * key), 0.1 * np.cos(77 * key)
        ]

    def fit(self, X, y, sample_weight=None):
        return super().fit(
            X, None if y is None else self._as_directions(X, y), sample_weight
        )

    def score(self, X, y):
        return super().score(X, self._as_directions(X, y))

    def score_samples(self, X, y=None):
        y = np.tile([4, 0, 0], (len(X), 1)) if y is None else y
        return super().score_samples(X, y)

    def predict(self, X):
        directions = super().predict(X)
        return 4 * directions[:, 1:2] / directions[:, :1]


class PaddedClassifier(ESAGClassifier):
    """Adds two fixed rows to each class, since one distinct row has no spread."""

    def fit(self, X, y, sample_weight=None):
        X = X.toarray() if sparse.issparse(X) else X
        labels = np.repeat(np.unique(y), 2)
        rows = np.random.default_rng(0).random((len(labels), X.shape[1]))
        weights = np.ones(len(X)) if sample_weight is None else sample_weight
        return super().fit(
            np.r_[X, rows], np.r_[y, labels], np.r_[weights, np.ones(len(rows))]
        )


# alpha > 0, since many checks fit fewer rows than columns.
ESTIMATORS = [
    ESAGEstimator(alpha=1),
    ESAGMixture(alpha=1),
    ESAGClassifier(alpha=1),
    GoodnessOfFit(ESAGEstimator(alpha=1), n_bootstrap=3),
    ScalarTargetRegressor(alpha=1, n_init=2),
    ScalarTargetRegressor(alpha=1, link="log"),
    ESAGEstimator(alpha=1, df=5),
    CompositionToSphere(),
    FlipToHemisphere(),
    AnglesToSphere("hyperspherical"),
]


def cannot_apply(estimator):
    if isinstance(estimator, ESAGRegressor):
        return {
            "check_estimators_empty_data_messages": "no covariates is a valid model"
        }
    if isinstance(estimator, ESAGMixture):
        reason = "it takes whatever has predict_proba for a classifier"
        return {
            f"check_estimator_sparse_{kind}": reason for kind in ("array", "matrix")
        }
    return {}


def run(estimator, check):
    """Run the check as it is, or through an adapter if its data are refused."""
    try:
        check(estimator)
    except (ValueError, AssertionError) as error:
        story = f"{error} {error.__cause__}"
        if "is all zero in row" in story:
            check(adapted(estimator, without_zero_rows))
        elif "must lie in 0..180" in story:
            check(adapted(estimator, as_angles))
        elif "class 0 has 3 rows with identical directions" in story:
            check(
                PaddedClassifier(
                    **estimator.get_params(),
                ).set_params(tol=0)
            )
        else:
            raise


@parametrize_with_checks(ESTIMATORS, expected_failed_checks=cannot_apply)
def test_check(estimator, check):
    name = check.func.__name__ if hasattr(check, "func") else check.__name__
    if isinstance(estimator, ESAGRegressor):
        # These two have about as many covariates as rows, which cannot determine a
        # shape. test_regressor.py checks weights under the full one.
        if name == "check_regressor_multioutput":
            estimator = ESAGRegressor(alpha=1, shape="isotropic")
        elif "sample_weight_equivalence" in name:
            estimator = ScalarTargetRegressor(alpha=1, shape="isotropic", tol=0)
    run(estimator, check)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_name_checks(estimator):
    names = ["check_dataframe_column_names_consistency"]
    if hasattr(estimator, "transform"):
        names += [
            "check_get_feature_names_out_error",
            "check_transformer_get_feature_names_out",
            "check_transformer_get_feature_names_out_pandas",
            "check_set_output_transform",
            "check_set_output_transform_pandas",
            "check_set_output_transform_polars",
            "check_global_output_transform_pandas",
        ]
    for name in names:
        check = getattr(estimator_checks, name)
        run(estimator, lambda x, check=check: check(type(x).__name__, x))
