import numpy as np
import pytest
from helpers import M1
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from esag_learn import ESAGEstimator, ESAGRegressor
from esag_learn.datasets import make_esag_regression
from esag_learn.metrics import (
    angular_error,
    log_likelihood_scorer,
    mean_angular_error,
    neg_angular_error_scorer,
)
from esag_learn.preprocessing import CompositionToSphere

X, y = make_esag_regression(150, concentration=20, random_state=0)


def on_compositions(model):
    return TransformedTargetRegressor(
        model, transformer=CompositionToSphere(), check_inverse=False
    )


def test_angles_keep_their_digits():
    angles = np.array([0, 1e-12, 1, np.pi - 1e-9, np.pi])
    turned = 5 * np.c_[np.cos(angles), np.sin(angles)]
    assert_allclose(angular_error([[1, 0]] * 5, turned), angles, rtol=1e-14)
    weighted = mean_angular_error([[1, 0]] * 5, turned, sample_weight=[1, 0, 3, 0, 0])
    assert weighted == pytest.approx(0.75)
    with pytest.raises(ValueError, match="one prediction for each"):
        angular_error([[1, 0]], turned)


@pytest.mark.parametrize(
    "scorer, direct",
    [
        (log_likelihood_scorer, None),
        (
            neg_angular_error_scorer,
            lambda fit, X, y: -np.arccos((fit.predict(X) * y).sum(axis=1)).mean(),
        ),
    ],
)
def test_scorers_see_through_wrappers(scorer, direct):
    model = ESAGRegressor(gamma_features=[])
    expected = cross_val_score(model, X, y, scoring=direct)
    for wrapped in (
        on_compositions(make_pipeline(StandardScaler(), model)),
        make_pipeline(StandardScaler(), on_compositions(model)),
    ):
        scores = cross_val_score(wrapped, X, 100 * y**2, scoring=scorer)
        assert_allclose(scores, expected, rtol=1e-4)


def test_a_search_finds_the_covariates():
    model = on_compositions(ESAGRegressor(gamma_features=[]))
    grid = {"regressor__mu_features": [[], [0], [0, 1]]}
    search = GridSearchCV(model, grid, scoring=log_likelihood_scorer).fit(X, y**2)
    assert search.best_params_ == {"regressor__mu_features": [0, 1]}


def test_scorers_without_covariates():
    Y = M1.rvs(50, 0)
    fit = ESAGEstimator().fit(Y)
    assert log_likelihood_scorer(fit, Y) == fit.score(Y)
    assert neg_angular_error_scorer(fit, Y) == pytest.approx(
        -np.arccos(Y @ fit.mean_direction_).mean()
    )
