"""Each construction of the paper, against the transcription in the benchmarks."""

import baseline
import numpy as np
import pytest
from helpers import unit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esag_learn import ESAG, GoodnessOfFit
from esag_learn._distribution import frames, parameterization
from esag_learn._distribution.frames import log_density
from esag_learn._distribution.laws import GAUSSIAN
from esag_learn._models import base
from esag_learn._resampling import fit_test
from esag_learn._solvers.regression.links import GammaRotation

TIGHT = {"rtol": 1e-9, "atol": 1e-11}
cases = given(st.integers(3, 9), st.integers(0, 10**6))


def parameters(d, seed):
    """Return μ, γ and some rows that they make likely."""
    rng = np.random.default_rng(seed)
    mu = 5 * unit(rng.standard_normal(d))
    gamma = rng.standard_normal(parameterization.gamma_size(d)) * 3 / d
    return mu, gamma, ESAG(mu, gamma).rvs(20, rng)


@cases
def test_the_basis_the_rotation_and_the_map_from_gamma(d, seed):
    mu, gamma, _ = parameters(d, seed)
    assert_allclose(parameterization.mean_basis(mu).T, baseline.basis(mu), **TIGHT)
    spherical = parameterization.spherical_parameters(gamma, d)
    expected = baseline.spherical_parameters(gamma, d)
    for ours, theirs in zip(spherical, expected, strict=True):
        assert_allclose(ours, theirs, **TIGHT)
    rotation = parameterization.rotation_matrix(spherical.theta, spherical.phi)
    assert_allclose(rotation, baseline.rotation(*expected[1:]), **TIGHT)
    V = parameterization.frame_from_gamma(mu, gamma).covariance
    assert_allclose(V, baseline.covariance(mu, gamma), **TIGHT)


@pytest.mark.parametrize(
    "mu, rows",
    [
        ([0, 0, -2], [[1, 0, 0], [0, 1, 0], [0, 0, -1]]),
        ([0, 3, 0], [[-1, 0, 0], [0, 0, -1], [0, 1, 0]]),
        ([0, 0, 0], np.eye(3)),
        ([1e-200, 0, 0], [[0, 1, 0], [0, 0, -1], [1, 0, 0]]),
    ],
)
def test_the_basis_where_mu_has_zeros(mu, rows):
    assert_allclose(parameterization.mean_basis(np.array(mu, float)), rows)


@cases
def test_the_regression_applies_the_same_rotation_without_matrices(d, seed):
    mu, gamma, Y = parameters(d, seed)
    rng = np.random.default_rng(seed)
    mu, gamma = (x * rng.integers(2, size=len(x)) for x in (mu, gamma))
    coordinates = Y.T.copy()
    GammaRotation(mu[:, None], gamma[:, None]).apply(coordinates)
    axes = parameterization.frame_from_gamma(mu, gamma).axes
    assert_allclose(coordinates, axes @ Y.T, **TIGHT)


@cases
def test_the_density_the_residuals_q_and_t1(d, seed):
    mu, gamma, Y = parameters(d, seed)
    frame = parameterization.frame_from_gamma(mu, gamma)
    expected = baseline.log_density(mu, gamma, Y)
    assert_allclose(log_density(Y.T, frame, GAUSSIAN), expected, rtol=1e-7, atol=1e-7)
    r = frames.directional_residuals(Y.T, frame.direction[:, None])
    assert_allclose(r.T, baseline.residuals(mu, Y), **TIGHT)
    Q = frames.q_statistic(frame.to_whitened(r)[:-1])
    assert_allclose(Q, baseline.q_statistic(mu, gamma, Y), **TIGHT)
    T1 = frames.t1_statistic(frame.concentration, frame.trace, Q)
    assert_allclose(T1, baseline.t1_statistic(mu, gamma, Y), **TIGHT)


def test_algorithm_1_on_the_same_random_samples(monkeypatch):
    samples, draw, B = {"reference": [], "replicate": []}, frames.draw, 9

    def noting(purpose):
        def noted_draw(*arguments):
            drawn = draw(*arguments)
            samples[purpose] += [sample.T for sample in drawn]
            return drawn

        return noted_draw

    monkeypatch.setattr(fit_test, "draw", noting("reference"))
    monkeypatch.setattr(base, "draw", noting("replicate"))
    Y = ESAG([1, 3, 5], [2, 1]).rvs(60, random_state=0)
    test = GoodnessOfFit(statistic="ks", n_bootstrap=B, random_state=0).fit(Y)
    observed, replicates, pvalue = baseline.algorithm_1(
        Y, B, lambda purpose, mu, gamma: samples[purpose].pop(0)
    )
    distances = np.array([x.statistic for x in replicates])
    assert test.statistic_ == pytest.approx(observed.statistic)
    assert_allclose(test.null_distribution_, distances)
    n_ties = np.isclose(distances, observed.statistic).sum()
    assert test.pvalue_ == pytest.approx((1 + B * pvalue + n_ties) / (B + 1))
