import numpy as np
import pytest
from helpers import M1, random_esag
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pinned import ml_estimator, ml_mixture
from sklearn.exceptions import ConvergenceWarning

from esag_learn import ESAG

TRUTH = [random_esag(4, seed, concentration=9) for seed in (1, 2, 4)]
SIZES = [500, 300, 200]
Y = np.vstack([esag.rvs(n, n) for esag, n in zip(TRUTH, SIZES, strict=True)])


@pytest.fixture(scope="module")
def mixture():
    return ml_mixture(3, random_state=0).fit(Y)


def test_recovers_the_components(mixture):
    assert_allclose(mixture.weights_, [0.5, 0.3, 0.2], atol=0.02)
    assert_allclose(mixture.mu_, [esag.mu for esag in TRUTH], atol=0.5)
    assert_allclose(mixture.covariance_, [esag.covariance for esag in TRUTH], atol=0.6)
    assert (mixture.predict(Y) == np.repeat(range(3), SIZES)).mean() > 0.97


def test_it_is_a_weighted_sum_of_densities(mixture):
    joint = np.transpose([x.pdf(Y) for x in mixture.distributions_]) * mixture.weights_
    assert_allclose(mixture.score_samples(Y), np.log(joint.sum(axis=1)))
    assert_allclose(
        mixture.predict_proba(Y), joint / joint.sum(axis=1, keepdims=True), atol=1e-12
    )
    assert mixture.lower_bound_ == pytest.approx(mixture.score(Y))
    assert mixture.aic(Y) == pytest.approx(
        2 * (3 * 9 + 2) - 2 * mixture.log_likelihood_
    )
    assert_array_equal(ml_mixture(3, random_state=0).fit_predict(Y), mixture.predict(Y))


# One ESAG for several clusters has its mean far from the rows, and says so.
one_for_several = pytest.mark.filterwarnings("ignore:The mean direction of the fit")


@one_for_several
def test_bic_finds_the_number_of_components():
    criteria = [ml_mixture(k, random_state=0).fit(Y).bic(Y) for k in range(1, 6)]
    assert np.argmin(criteria) + 1 == 3


def test_samples(mixture):
    rows, components = mixture.sample(6000, random_state=0)
    assert_allclose(np.bincount(components) / 6000, mixture.weights_, atol=0.02)
    assert_allclose(
        ml_estimator().fit(rows[components == 2]).mu_, mixture.mu_[2], atol=0.3
    )


@pytest.mark.parametrize("shape", ["full", "isotropic", (2, 1)])
@one_for_several
def test_one_component_is_the_estimator(shape):
    one, single = ml_mixture(shape=shape).fit(Y), ml_estimator(shape=shape).fit(Y)
    assert_allclose(one.mu_[0], single.mu_)
    assert one.bic(Y) == pytest.approx(single.bic(Y))


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.integers(2, 5),
    st.sampled_from([0, 0.05]),
    st.sampled_from(["full", "isotropic", (1, 2)]),
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_em_never_lowers_its_objective(seed, k, alpha, shape):
    model = ml_mixture(
        k, shape=shape, alpha=alpha, n_init=1, max_iter=40, random_state=seed
    )
    assert np.diff(model.fit(M1.rvs(150, seed)).lower_bounds_).min(initial=0) > -1e-12


@pytest.mark.parametrize("alpha", [0, 0.1])
@one_for_several
def test_a_spike_is_retired(alpha):
    rows = np.vstack([ESAG([9, 0, 0]).rvs(100, 0), np.tile([0, 0, 1], (15, 1))])
    with pytest.warns(ConvergenceWarning, match="1 of 2 components collapsed"):
        model = ml_mixture(2, alpha=alpha, random_state=0).fit(rows)
    assert_array_equal(model.weights_, [1, 0])
    assert np.linalg.norm(model.mu_, axis=1).max() < 100
    assert_array_equal(model.predict_proba(rows)[:, 1], 0)


def test_warm_start_goes_on_after_a_warning(mixture):
    model = ml_mixture(3, max_iter=1, warm_start=True, random_state=0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.fit(Y)
    assert not model.converged_
    assert model.set_params(max_iter=100).fit(Y).score(Y) == pytest.approx(
        mixture.score(Y), abs=1e-4
    )


def test_too_many_components():
    with pytest.raises(ValueError, match=r"12 of them distinct.*use fewer components"):
        ml_mixture(4).fit(Y[:12])


def test_two_modes_on_eight_compass_points():
    rng = np.random.default_rng(0)
    wind = np.radians(
        (np.r_[rng.normal(60, 25, 500), rng.normal(220, 30, 500)] / 45).round() * 45
    )
    mixture = ml_mixture(2, random_state=0).fit(np.c_[np.cos(wind), np.sin(wind)])
    modes = np.degrees(np.arctan2(mixture.mu_[:, 1], mixture.mu_[:, 0])) % 360
    assert_allclose(np.sort(modes), [60, 220], atol=5)
