"""The low-rank law's derivatives and likelihood, against independent numbers."""

from unittest.mock import patch

import numpy as np
import pytest
from helpers import low_rank_table, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from esag_learn import CompositionEstimator, CompositionRegressor
from esag_learn._distribution.frames import log_density
from esag_learn._distribution.laws import radial_law
from esag_learn._solvers.amounts import Amounts
from esag_learn._solvers.factor_em import LatentMoments, quadratic
from esag_learn._solvers.factor_likelihood import (
    FactorParameters,
    Posterior,
    PoweredTable,
    RowLikelihood,
    frames_of,
    normal_hazard,
)

POWER, DF = 0.3, 6.0


def case(seed=0, n=6, d=12, k=2, hide=True):
    """Return rows with cells of all four kinds, and their table."""
    rng = np.random.default_rng(seed)
    Z = np.c_[np.ones(n), rng.normal(size=n)]
    b = np.c_[rng.uniform(5, 9, d), rng.normal(0, 0.5, d)]
    parts = FactorParameters(rng.uniform(0.7, 1.5, d), b, rng.normal(0, 0.7, (d, k)))
    noise = rng.normal(size=(n, k)) @ parts.loadings.T + rng.normal(size=(n, d))
    values = np.abs((Z @ b.T + noise) / parts.precisions) ** (1 / POWER)
    limits, above = values * rng.uniform(0.6, 1.6, (n, d)), np.zeros((n, d), bool)
    if hide:
        values[:, :3], values[:, 3:5], above[:, 3] = 0, np.nan, True
    amounts = Amounts(values, limits, False, above)
    return RowLikelihood(PoweredTable.of(amounts, POWER), Z, parts, DF), amounts


def differences(function, x, step=1e-5):
    """Differentiate along the last axis of x, which becomes the result's last."""
    moves = step * np.eye(x.shape[-1])
    return np.stack([function(x + h) - function(x - h) for h in moves], -1) / (2 * step)


def exact_hazard(x):
    hazard = np.exp(stats.norm.logpdf(x) - stats.norm.logcdf(x))
    return hazard, hazard * (hazard + x)


# The table is piecewise linear, so differences of it would not give the curvature.
untabulated = patch("esag_learn._solvers.factor_likelihood.normal_hazard", exact_hazard)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), k=st.integers(0, 3))
@untabulated
def test_a_rows_gradient_and_hessian(seed, k):
    rows, _ = case(seed, k=k)
    mode = rows.first_guess() + np.random.default_rng(seed).uniform(0, 0.3, (6, 2 + k))
    gradient, H = rows.slope(mode)
    assert_allclose(gradient, differences(rows.objective, mode), rtol=1e-5, atol=1e-5)
    assert_allclose(
        -H, differences(lambda x: rows.slope(x)[0], mode), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
@untabulated
def test_a_parts_gradient_and_hessian(seed):
    rows, _ = case(seed)
    mode, weights = rows.posterior().mode, np.arange(1.0, 7)
    moments = LatentMoments.of(Posterior(mode, np.zeros((6, 4, 4))), rows.Z, weights)

    def at(theta):
        theta = theta.reshape(12, 5)
        return rows._replace(
            parts=FactorParameters(theta[:, 0], theta[:, 1:3], theta[:, 3:])
        )

    def gradient(theta):
        count, force, H, _ = quadratic(at(theta), rows.cells.blocks[0], moments, None)
        theta = theta.reshape(12, 5)
        force[:, 0] += count / theta[:, 0]
        return (force - (H @ theta[..., None])[..., 0]).ravel()

    theta = np.column_stack(rows.parts.parts()).ravel()
    numeric = differences(lambda x: weights @ at(x).objective(mode), theta)
    assert_allclose(gradient(theta), numeric, rtol=1e-5, atol=1e-5)
    count, _, H, _ = quadratic(rows, rows.cells.blocks[0], moments, None)
    H[:, 0, 0] += count / rows.parts.precisions**2
    second = differences(gradient, theta).reshape(12, 5, 12, 5)
    assert_allclose(-H, second[range(12), :, range(12)], rtol=1e-5, atol=1e-4)


def sampled_log_density(rows, amounts, found, i, draws=100_000):
    """Integrate the law as it is defined, over log s, log w and φ."""
    (alpha, beta, *phi), k = found.mode[i], rows.parts.loadings.shape[1]
    seen, sides = amounts.values[i] > 0, amounts.sides[i]
    a = np.where(seen, amounts.values[i], amounts.limits[i]) ** POWER
    a /= np.linalg.norm(a[seen])
    length = np.linalg.norm(amounts.observed_shares[i] ** POWER)
    change = np.eye(2 + k)
    change[:2, :2] = [[1 / alpha, -1 / beta], [0, 2 / beta]]
    centre = [np.log(length * alpha / beta), 2 * np.log(beta), *phi]
    proposal = stats.multivariate_t(
        centre, 1.5 * change @ found.covariance[i] @ change.T, df=6, seed=i
    )
    x = proposal.rvs(draws)
    s, w, phi = np.exp(x[:, :1]), np.exp(x[:, 1:2]), x[:, 2:]
    tau, b, loadings = rows.parts.parts()
    cell = stats.norm(
        (b @ rows.Z[i] + phi @ loadings.T / np.sqrt(w)) / tau, 1 / (tau * np.sqrt(w))
    )
    terms = np.select(
        [seen, sides > 0, sides < 0],
        [cell.logpdf(s * a), cell.logcdf(s * a), cell.logsf(s * a)],
        0,
    )
    logs = terms.sum(axis=1) + seen.sum() * x[:, 0] + stats.norm.logpdf(phi).sum(axis=1)
    logs += stats.gamma(DF / 2, scale=2 / DF).logpdf(w[:, 0]) + x[:, 1]
    return logsumexp(logs - proposal.logpdf(x)) - np.log(draws)


def test_laplace_against_importance_sampling():
    rows, amounts = case(n=4)
    found = rows.posterior()
    sampled = [sampled_log_density(rows, amounts, found, i) for i in range(4)]
    assert_allclose(rows.log_densities(found), sampled, atol=0.03)


@pytest.mark.parametrize("df", [3.0, 12.0, np.inf])
def test_laplace_against_the_exact_density_of_whole_rows(df):
    rows, amounts = case(hide=False)
    rows, Y = rows._replace(df=df), unit(amounts.values**POWER)
    frames = frames_of(rows.parts, rows.Z[:, 1:])
    exact = log_density(Y[..., None], frames, radial_law(df))[:, 0]
    assert_allclose(rows.log_densities(rows.posterior()), exact, atol=0.02)


@pytest.mark.parametrize(("n", "d", "k"), [(300, 30, 0), (300, 30, 3), (80, 300, 3)])
def test_the_rank_is_recovered(n, d, k):
    X, parts, *_ = low_rank_table(n, d, k)
    model = CompositionRegressor(rank=8, power=0.25).fit(X, parts)
    assert model.rank_ == k
    assert model.loadings_.shape == (d, k)


@pytest.mark.parametrize("censored", [0, 0.3])
def test_known_parameters_are_recovered(censored):
    X, parts, means, covariance = low_rank_table(1500, 25, 2, df=6)
    # A limit on the scale of each row's latent vector is one for each cell.
    limits = np.quantile(parts, censored, axis=0) * np.r_[np.full(5, 1e-9), np.ones(20)]
    model = CompositionRegressor(
        rank=2, detection_limits=np.maximum(limits, 1e-9), power=0.25
    )
    model.fit(X, parts * (parts >= limits))
    assert model.df_ in (4, 6, 8)
    assert np.abs(model.regressor_.predict(X) - unit(means)).max() < 0.005
    # Only the spread across the mean can be known, and only beside the mean's length.
    u = means.mean(axis=0)
    across = np.eye(25) - np.outer(u, u) / (u @ u)
    truth = across @ covariance @ across / (u @ u)
    fitted = model.regressor_.predict_distribution(np.zeros((1, 1)))
    found = (
        across @ np.reshape(fitted.covariance, (25, 25)) @ across / np.sum(fitted.mu**2)
    )
    assert np.linalg.norm(found - truth) < 0.15 * np.linalg.norm(truth)


def test_rows_that_the_design_fits_exactly_do_not_take_all_the_weight():
    X, parts, *_ = low_rank_table(40, 80, 1, df=4)
    cells = np.eye(20)[np.arange(40) % 20][:, 1:] + 0.0
    X = cells * np.random.default_rng(0).normal(size=(40, 1))
    model = CompositionRegressor(power=0.25, df=2).fit(X, parts)
    flat = CompositionEstimator(power=0.25, df=2).fit(parts)
    assert model.score_samples(X, parts).max() < flat.score_samples(parts).max() + 80


def test_the_tabulated_hazard():
    x = np.linspace(-30, 30, 100_001)
    hazard, curvature = normal_hazard(x)
    exact = np.exp(stats.norm.logpdf(x) - stats.norm.logcdf(x))
    assert_allclose(hazard, exact, atol=5e-8)
    assert_allclose(curvature, exact * (exact + x), atol=1e-6)
