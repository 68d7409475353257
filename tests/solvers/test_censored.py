"""The solver of censored cells, against direct integration and known parameters."""

import numpy as np
import pytest
from helpers import rotation
from numpy.testing import assert_allclose
from pinned import ml_regressor
from scipy import integrate

from esag_learn import ESAG, CompositionEstimator, CompositionRegressor
from esag_learn._defaults import shrunken_logs
from esag_learn._distribution.frames import log_density
from esag_learn._distribution.laws import radial_law
from esag_learn._solvers.amounts import Amounts
from esag_learn._solvers.censored import (
    Latent,
    censored_log_density,
    draw_censored_cells,
)
from esag_learn._solvers.regression.likelihood import leverage_penalty
from esag_learn._solvers.regression.links import make_link

LINK = make_link(
    "log", np.linalg.qr(np.c_[[1, 1, 1, 2.0], rotation(4)[:, :3]])[0].T[::-1] * -1
)
MU, SHAPE = np.array([4.0, 5, 1, 0.5]), np.array([0.5, -0.4, 0.6, 0.3, -0.5])


def latent(df, n=1):
    return Latent(LINK, np.tile(MU[:, None], (1, 1, n)), SHAPE[None, :, None], df)


def plane_density(df):
    """Return the density of (a₂, a₃, a₄)/a₁, from the density on the sphere."""
    frame, law = LINK.frames(MU[:, None], SHAPE[:, None])[0], radial_law(df)

    def density(points):
        lengths = np.linalg.norm(points, axis=0)
        return np.exp(log_density(points / lengths, frame, law)) / lengths**4

    return density


def nodes(upper, count=300):
    """Return Gauss–Legendre nodes and weights below `upper`, by way of the tangent."""
    x, w = np.polynomial.legendre.leggauss(count)
    half = (np.arctan(upper) + np.pi / 2) / 2
    angles = half * (x + 1) - np.pi / 2
    return np.tan(angles), w * half / np.cos(angles) ** 2


@pytest.mark.parametrize("df", [2, 6, np.inf])
@pytest.mark.parametrize("last", [0.0, np.nan])
def test_the_likelihood_against_direct_integration(df, last):
    amounts = Amounts(
        np.array([[1, 1.3, 0, last]]), np.array([[1, 1, 0.15, 0.05]]), False
    )
    (x, wx), (y, wy) = nodes(0.15), nodes(0.05 if last == 0 else np.inf)
    grid = np.array(
        [np.ones(300**2), np.full(300**2, 1.3), np.repeat(x, 300), np.tile(y, 300)]
    )
    mass = plane_density(df)(grid) @ np.outer(wx, wy).ravel()
    found = censored_log_density(amounts.on_sphere(1.0), latent(df))[0, 0]
    assert found == pytest.approx(np.log(mass * (1 + 1.3**2)), abs=0.01)


@pytest.mark.parametrize("df", [3, np.inf])
def test_draws_follow_the_conditional_law(df):
    values = np.tile([1, 1.3, 0.3, 0], (4000, 1))
    rows = Amounts(values, np.full(values.shape, 0.1), False).on_sphere(1.0)
    Y = draw_censored_cells(rows, latent(df, 4000), [np.random.default_rng(0)])[0, 0]
    density, ends = plane_density(df), [-0.3, -0.1, 0, 0.1]
    mass = [
        integrate.quad(lambda x: density(np.c_[[1, 1.3, 0.3, x]])[0], -np.inf, end)[0]
        for end in ends
    ]
    assert_allclose(
        (Y[3] / Y[0] <= np.c_[ends]).mean(axis=1), np.divide(mass, mass[-1]), atol=0.025
    )
    assert_allclose(Y[1] / Y[0], 1.3)


def test_draws_of_several_cells_against_rejection_sampling():
    """One cell lies below its limit, one above, and one is missing."""
    values, n = [1, 0, np.nan, np.nan], 6000
    limits, above = (
        np.tile([1, 1.0, 0.4, 1], (n, 1)),
        np.tile(np.arange(4) == 2, (n, 1)),
    )
    rows = Amounts(np.tile(values, (n, 1)), limits, False, above).on_sphere(1.0)
    rng = np.random.default_rng(0)
    Y = draw_censored_cells(rows, latent(5, n), [rng])[0, 0]
    X = LINK.frames(MU[:, None], SHAPE[:, None])[0].sample(rng, 10**6, radial_law(5))
    X = X[:, (X[0] > 0) & (X[1] < X[0]) & (X[2] > 0.4 * X[0])]
    found, exact = (np.quantile(x[1:] / x[0], [0.1, 0.5, 0.9], axis=1) for x in (Y, X))
    assert_allclose(found, exact, rtol=0.05, atol=0.03)


def test_each_rows_matrix_is_its_frames():
    mu = MU[:, None] + np.random.default_rng(0).normal(size=(4, 5))
    expected = LINK.frames(mu, SHAPE[:, None]).covariance
    for shape in SHAPE[:, None], np.tile(SHAPE[:, None], 5):
        found = Latent(LINK, mu[None], shape[None], 5)
        assert_allclose(found.covariance().dense(0, np.arange(5)), expected, atol=1e-12)
        root = found.root().dense(0, np.arange(5))
        assert_allclose(root @ root, expected, atol=1e-12)


@pytest.mark.parametrize("df", [5, np.inf])
def test_parameters_are_recovered_from_a_censored_table(df):
    rng, slope = np.random.default_rng(0), np.array([0.5, -0.5, 0.8, 0])
    X = rng.integers(2, size=(4000, 1))
    Y = ESAG([6, 5, 1.2, 1] + X * slope, [1, 0.5, 0.3, 0.2, 0.6], df=df).rvs(
        random_state=rng
    )
    parts = np.maximum(Y, 0) ** 2
    parts[parts < 0.01] = 0
    parts[::10, 1] = np.nan
    kept = (parts > 0).any(axis=1)
    assert (parts == 0).mean() > 0.15
    model = CompositionRegressor(detection_limits=0.01, power=0.5, df=df).fit(
        X[kept], parts[kept]
    )
    whole = ml_regressor(link="log", gamma_features=[], df=df).fit(X, Y)
    ours, theirs = (
        x.predict_distribution([[0], [1]]) for x in (model.regressor_, whole)
    )
    assert_allclose(ours.mu, theirs.mu, atol=0.2)
    assert_allclose(ours.covariance, theirs.covariance, atol=0.15)


@pytest.mark.parametrize("power, df", [(0.1, 4.0), (0.5, np.inf)])
def test_the_power_and_the_tails_are_found(power, df):
    Y = ESAG(np.array([3, 2.5, 1.5, 1, 1.2]) ** (2 * power) * 1.3 / power, df=df).rvs(
        1500, 0
    )
    parts = np.maximum(Y, 0) ** (1 / power)
    parts /= parts.sum(axis=1, keepdims=True) + 1e-300
    parts = parts[parts.any(axis=1)]
    model = CompositionEstimator(detection_limits=0.002).fit(parts * (parts > 0.002))
    assert model.power_ == pytest.approx(power, rel=0.5)
    assert 1 / model.df_ == pytest.approx(1 / df, abs=0.09)


def test_the_gradient_of_the_leverage_penalty():
    rng = np.random.default_rng(0)
    mu, step = rng.normal(3, 1, (2, 4, 1, 6))
    rest = rng.random((1, 6)), np.full((1, 6), 1 / 6)
    up, down = (leverage_penalty(mu + x * step, *rest)[0] for x in (1e-6, -1e-6))
    assert_allclose(
        (leverage_penalty(mu, *rest)[1] * step).sum(), (up - down) / 2e-6, rtol=1e-5
    )


def test_shrunken_variances_are_stationary():
    variances, alphas = np.array([1e-9, 1e-6, 0.1, 3, 500]), np.array([1e-3, 0.1, 50])
    logs = shrunken_logs(variances, alphas)
    pull = 2 * alphas[:, None] * (logs - logs.mean(axis=1, keepdims=True))
    assert_allclose(0.5 * (variances * np.exp(-logs) - 1), pull, atol=1e-6)


def test_the_pooled_curvature_reaches_the_dense_ones_maximum(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.eye(12)[np.arange(480) % 12, 1:]
    y = ESAG(8 + X @ rng.normal(0, 0.7, (11, 10)), rng.normal(0, 0.3, 44)).rvs(
        random_state=rng
    )
    model = ml_regressor(link="log", gamma_features=[])
    pooled = model.fit(X, y).log_likelihood_
    monkeypatch.setattr("esag_learn._solvers.regression.bfgs.MOST_DENSE", 1000)
    assert model.fit(X, y).log_likelihood_ == pytest.approx(pooled, abs=1e-4)
