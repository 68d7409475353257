"""scikit-learn's own checks, on the real classes.

The regressors are dealt targets of their own kind. Where a check's X cannot be ours, as
with a row of zeros, it is converted on its way in.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import is_regressor
from sklearn.linear_model import Ridge
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from esag_learn import (
    AngleEstimator,
    AngleRegressor,
    CompositionEstimator,
    CompositionRegressor,
    ESAGCalibratedRegressor,
    ESAGClassifier,
    ESAGClassifierCV,
    ESAGEstimator,
    ESAGEstimatorCV,
    ESAGMixture,
    ESAGOutlierDetector,
    ESAGRegressor,
    ESAGRegressorCV,
    GoodnessOfFit,
)
from esag_learn.preprocessing import (
    AnglesToSphere,
    CompositionImputer,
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
    if sparse.issparse(X):
        return X
    X = np.asarray(X)
    if X.dtype.kind == "O":
        return np.frompyfunc(lambda x: abs(x) if isinstance(x, float) else x, 1, 1)(X)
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
    names += ["predict"] * hasattr(estimator, "cv")
    methods = {name: converting(name) for name in names if hasattr(base, name)}
    kind = globals()["Adapted"] = type(
        "Adapted", (base,), {**methods, "__module__": __name__}
    )
    return kind(**estimator.get_params(deep=False))


def with_two_parts(X):
    """Give the checks' emptiest rows a composition."""
    if isinstance(X, pd.DataFrame):
        return pd.DataFrame(with_two_parts(X.to_numpy()), columns=X.columns)
    dense = X.toarray() if sparse.issparse(X) else np.array(X)
    few = np.flatnonzero((dense > 0).sum(axis=1) < 2)
    dense[few] = 1 + (few[:, None] + np.arange(dense.shape[1])) % 3
    return type(X)(dense) if sparse.issparse(X) else dense


@pytest.fixture(autouse=True)
def own_targets(monkeypatch):
    """scikit-learn has no tag for these, so replace the step that adapts its y."""
    usual = estimator_checks._enforce_estimator_tags_y

    def target(estimator, y):
        if not is_regressor(estimator):
            return usual(estimator, y)
        y = np.asarray(y).reshape(len(y), -1)[:, :1]
        if not np.isfinite(y.astype(float)).all():
            return y + np.ones(2)  # bad on purpose
        trend = np.arctan(y.astype(float))
        values = trend + np.random.default_rng(0).normal(0, 0.3, (len(y), 3))
        is_angles = isinstance(estimator, AngleRegressor)
        return 40 + 10 * values[:, :2] if is_angles else 4 + values

    monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_y", target)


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


# Maximum likelihood gets alpha > 0, since many checks fit fewer rows than columns.
ESTIMATORS = [
    ESAGEstimator(),
    ESAGMixture(),
    ESAGClassifier(),
    ESAGRegressor(),
    GoodnessOfFit(n_bootstrap=3),
    ESAGOutlierDetector(),
    ESAGClassifier(alpha=1, df=np.inf),
    ESAGRegressor(alpha=1, link="gamma", df=np.inf, max_iter=200),
    ESAGEstimator(alpha=1, rank=1),
    CompositionEstimator(power=0.5, df=8, alpha=1),
    CompositionRegressor(power=0.5, df=8, shape_alpha=1, alpha=1),
    CompositionRegressor(power=0.5, df=8, rank=1, alpha=1),
    AngleRegressor(convention="lat_lon", df=8, shape_alpha=1, alpha=1),
    AngleEstimator(convention="hyperspherical", df=8),
    CompositionImputer(),
    ESAGEstimator(alpha=1, df=5),
    ESAGEstimatorCV(dfs=[8]),
    ESAGClassifierCV(dfs=[8]),
    ESAGRegressorCV(dfs=[8]),
    ESAGCalibratedRegressor(Ridge(), cv=2),
    CompositionToSphere(),
    FlipToHemisphere(),
    AnglesToSphere("hyperspherical"),
]


NOT_FOR_REGRESSORS = {
    "no covariates is a valid model": "estimators_empty_data_messages",
    "it calls score_samples without y": (
        "methods_sample_order_invariance methods_subset_invariance"
    ),
    "it makes a target of its own, or expects a 1-D one": (
        "sample_weights_pandas_series sample_weights_not_an_array supervised_y_2d "
        "estimator_sparse_array estimator_sparse_matrix regressor_multioutput "
        "complex_data"
    ),
    "its repeated rows are dealt other targets; test_models.py has weights": (
        "sample_weight_equivalence_on_dense_data "
        "sample_weight_equivalence_on_sparse_data"
    ),
}


def cannot_apply(estimator):
    if is_regressor(estimator):
        return {
            f"check_{name}": reason
            for reason, names in NOT_FOR_REGRESSORS.items()
            for name in names.split()
            if name != "regressor_multioutput"
            or not isinstance(
                estimator, ESAGRegressor | ESAGRegressorCV | ESAGCalibratedRegressor
            )
        }
    if isinstance(estimator, AngleEstimator):
        heaped = "nearly all its angles are 0, so the likelihood has no maximum"
        return {
            "check_dtype_object": "ten angles under 1° make the rows all but identical",
            "check_fit1d": "a vector is one angle a row",
            **{
                f"check_estimator_sparse_{x}": heaped
                for x in ("tag", "array", "matrix")
            },
            **{
                f"check_sample_weight_equivalence_on_{x}_data": "it has 30 angles and "
                "15 rows"
                for x in ("dense", "sparse")
            },
        }
    if isinstance(estimator, ESAGOutlierDetector):
        reason = "the threshold comes from held-out scores, not from the training ones"
        return {f"check_outliers_{x}": reason for x in ("train", "fit_predict")}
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
        story = f"{error} {error.__cause__} {error.__context__}"
        if "such a row has no direction" in story:
            check(adapted(estimator, without_zero_rows))
        elif "there is no composition there" in story:
            check(adapted(estimator, with_two_parts))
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


# Older scikit-learn gives a generator, which newer pytest refuses.
CHECKS = parametrize_with_checks(ESTIMATORS, expected_failed_checks=cannot_apply)


@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_check(estimator, check):
    run(estimator, check)


# The table models word their own refusals, and the regressors' score_samples needs y.
NAMED = [
    x
    for x in ESTIMATORS
    if not (
        is_regressor(x)
        or hasattr(x, "detection_limits")
        or isinstance(x, AngleEstimator)
    )
]


@pytest.mark.parametrize("estimator", NAMED, ids=repr)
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
