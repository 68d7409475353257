import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pinned import ml_classifier, ml_estimator
from sklearn.datasets import load_iris
from sklearn.model_selection import cross_val_score

X, y = load_iris(return_X_y=True)


@pytest.mark.parametrize("settings", [{}, {"shape": "isotropic"}, {"alpha": 0.1}])
@pytest.mark.parametrize("priors", [None, [0.7, 0.2, 0.1]])
def test_it_is_bayes_rule(settings, priors):
    model = ml_classifier(priors=priors, **settings).fit(X[20:], y[20:])
    fits = [ml_estimator(**settings).fit(X[20:][y[20:] == j]) for j in range(3)]
    joint = np.transpose([fit.distribution_.pdf(X) for fit in fits]) * (
        priors or [30, 50, 50]
    )
    assert_allclose(
        model.predict_proba(X), joint / joint.sum(axis=1, keepdims=True), atol=1e-6
    )
    assert model.score(X, y) == (joint.argmax(axis=1) == y).mean()


def test_cross_validated_accuracy():
    assert cross_val_score(ml_classifier(), X, y).mean() > 0.95


@pytest.mark.parametrize("kind", [list, np.array, pd.Categorical, pd.Series])
@pytest.mark.parametrize("names", [["c", "a", "b"], [7, -1, 3], [True, False, False]])
def test_labels(kind, names):
    labels = [names[j] for j in y]
    predicted = ml_classifier().fit(X, kind(labels)).predict(X[[0, 60]])
    assert predicted.tolist() == names[:2]


def test_weights_are_repeats():
    counts = np.random.default_rng(0).integers(4, size=len(X)) * (y > 0)
    weighted = ml_classifier().fit(X, y, counts)
    repeated = ml_classifier().fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_array_equal(weighted.classes_, [0, 1, 2])
    expected = np.c_[np.zeros(len(X)), repeated.predict_proba(X)]
    assert_allclose(weighted.predict_proba(X), expected, atol=1e-6)


def test_far_rows_keep_finite_log_probabilities():
    logs = (
        ml_classifier().fit(X, y).predict_log_proba([[-1, -1, -1, -1], [1, -1, 1, -1]])
    )
    assert np.isfinite(logs).all()
    assert_allclose(np.exp(logs).sum(axis=1), 1)


def test_a_small_class_is_named_and_the_remedy_works():
    labels = np.array(["a", "b", "rare"])[y[:103]]
    with pytest.raises(
        ValueError, match=r"class 'rare' has too few rows.*alpha='auto'"
    ):
        ml_classifier().fit(X[:103], labels)
    assert (
        ml_classifier(alpha="auto").fit(X[:103], labels).score(X[:103], labels) > 0.95
    )


@pytest.mark.parametrize(
    "priors, labels, message",
    [
        ([0.5, 0.5], y, "priors must be 3 numbers"),
        ([1, 1, -1], y, "priors must be"),
        (None, y * 0, "only one class"),
        (None, y[1:], "150 rows and y has 149"),
        (None, [None, *"a" * 70, *"b" * 79], "row 0"),
    ],
)
def test_errors(priors, labels, message):
    with pytest.raises(ValueError, match=message):
        ml_classifier(priors=priors).fit(X, labels)
