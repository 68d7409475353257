"""The series for the matrix exponential, and the Hessian, against plainer routes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pinned import gamma_regression, ml_regressor
from scipy.linalg import expm, expm_frechet

from esag_learn import ESAG
from esag_learn._solvers.regression.links import (
    TracelessCoordinates,
    exp_products,
    norm_bounds,
)
from esag_learn.inference import standard_errors


@given(st.integers(2, 9), st.floats(0, 14), st.integers(0, 10**6))
def test_the_series_agrees_with_the_whole_exponential(k, size, seed):
    rng = np.random.default_rng(seed)
    shape = rng.standard_normal((k * (k + 1) // 2 - 1, 1, 5))
    shape *= size * np.linspace(0, 1, 5) / np.linalg.norm(shape, axis=0)
    S, z = TracelessCoordinates(k).matrices(shape), rng.standard_normal((k, 1, 5))
    found = exp_products(S, norm_bounds(shape, k), z, True)
    for i in range(5):
        own, vector = S[..., 0, i], z[:, 0, i]
        logs, axes = np.linalg.eigh(own)
        whitened = axes @ (np.exp(-logs / 2) * (axes.T @ vector))
        integral = found.integral[..., 0, i]
        for value, truth in (
            (found.whitened[:, 0, i], whitened),
            (found.solved[:, 0, i], expm(-own) @ vector),
            (
                integral + integral.T,
                2 * expm_frechet(-own, np.outer(vector, vector))[1],
            ),
        ):
            assert np.abs(value - truth).max() < 1e-6 * np.abs(truth).max()


@pytest.mark.parametrize("df", [np.inf, 4])
@pytest.mark.parametrize("link", ["gamma", "log"])
@pytest.mark.parametrize("mu_features", [None, []])
def test_the_hessian_is_that_of_the_likelihood(link, df, mu_features):
    X, y = gamma_regression(
        300, n_features=1, n_dims=3, mu_effect=0.1, gamma_effect=0.2, random_state=1
    )
    model = ml_regressor(link=link, df=df, n_init=1, mu_features=mu_features)
    errors = standard_errors(model, X, y, robust=False).standard_error
    model.fit(X, y)
    table = np.vstack(
        [
            np.c_[model.mu_intercept_, model.mu_coef_],
            np.c_[model.gamma_intercept_, model.gamma_coef_],
        ]
    )
    free = np.flatnonzero(table)

    def log_likelihood(step):
        moved = table.copy()
        moved.flat[free] += step
        model.mu_intercept_, model.gamma_intercept_ = np.split(moved[:, 0], [3])
        model.mu_coef_, model.gamma_coef_ = np.split(moved[:, 1:], [3])
        return model.score_samples(X, y).sum()

    steps = 1e-3 * np.eye(len(free))
    hessian = [
        [
            log_likelihood(a + b)
            - log_likelihood(a - b)
            - log_likelihood(b - a)
            + log_likelihood(-a - b)
            for a in steps
        ]
        for b in steps
    ]
    expected = np.sqrt(np.linalg.inv(np.array(hessian) / -4e-6).diagonal())
    assert np.allclose(errors[errors > 0], expected[: (errors > 0).sum()], rtol=2e-3)


def test_an_extreme_shape_is_recovered():
    rng = np.random.default_rng(0)
    X, mu = rng.uniform(-1, 1, (1500, 1)), np.r_[0, 0, 0, 3e3]
    logs = np.array([-6, 0, 6]) + X * [-2, 1, 1]
    V = np.exp(np.c_[logs, np.zeros(1500)])[:, None] * np.eye(4)
    truth = ESAG.from_covariance(mu, V)
    y = truth.rvs(random_state=0)
    model = ml_regressor(link="log").fit(X, y)
    assert 0 < model.log_likelihood_ - truth.logpdf(y).sum() < 25  # 18 parameters
    fitted = model.predict_distribution(X).eigenvalues
    assert np.abs(np.log(fitted) - logs).max() < 0.3
