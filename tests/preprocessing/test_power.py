import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline

from esag_learn import ESAG, ESAGEstimator, ESAGRegressor
from esag_learn.metrics import log_likelihood_scorer, simplex_log_likelihood_scorer
from esag_learn.preprocessing import CompositionToSphere

RNG = np.random.default_rng(0)
SHARES = RNG.dirichlet([9, 5, 2], 200)
SPARSE = np.array([[0, 4, 6], [2, 2, 6], [8, 0, 2], [3, 3, 9]])


@given(st.floats(0.02, 1), st.floats(-100, 100))
def test_it_is_invertible_and_free_of_units(power, log_unit):
    to_sphere = CompositionToSphere(power=power)
    Y = to_sphere.fit_transform(SHARES * 10**log_unit)
    assert_allclose(np.linalg.norm(Y, axis=1), 1)
    assert_allclose(Y[:, 0] / Y[:, 1], (SHARES[:, 0] / SHARES[:, 1]) ** power)
    assert_allclose(to_sphere.inverse_transform(5 * Y), SHARES)


@pytest.mark.parametrize("power", [0.02, 0.5, 1])
def test_the_jacobian_is_the_change_of_area(power):
    to_sphere = CompositionToSphere(power=power).fit(SHARES)
    moves = 1e-6 * np.array([[1, 0, -1], [0, 1, -1]])
    edges = (
        to_sphere.transform(SHARES[0] + moves) - to_sphere.transform(SHARES[0] - moves)
    ) / 2e-6
    area = np.linalg.norm(np.cross(*edges))
    assert to_sphere.log_jacobian(SHARES[:1])[0] == pytest.approx(
        np.log(area), abs=1e-6
    )


def test_the_simplex_density_integrates_to_one():
    model = make_pipeline(CompositionToSphere(power=0.2), ESAGEstimator()).fit(SHARES)
    uniform = RNG.dirichlet([1, 1, 1], 200_000)  # its density is 2
    logs = model.score_samples(uniform) + model[0].log_jacobian(uniform)
    assert np.exp(logs).mean() / 2 == pytest.approx(1, abs=0.02)
    assert simplex_log_likelihood_scorer(model, uniform) == pytest.approx(logs.mean())


def test_the_scorer_sees_through_a_target_transformer():
    X, to_sphere = RNG.normal(size=(200, 1)), CompositionToSphere(power=0.3)
    model = TransformedTargetRegressor(
        ESAGRegressor(link="log"), transformer=to_sphere, check_inverse=False
    ).fit(X, SHARES)
    expected = (
        log_likelihood_scorer(model, X, SHARES)
        + to_sphere.fit(SHARES).log_jacobian(SHARES).mean()
    )
    assert simplex_log_likelihood_scorer(model, X, SHARES) == pytest.approx(expected)
    with pytest.raises(ValueError, match="needs a CompositionToSphere"):
        simplex_log_likelihood_scorer(ESAGEstimator().fit(np.sqrt(SHARES)), SHARES)


@pytest.mark.parametrize("power", [0.1, 0.4, 0.8])
def test_auto_finds_the_power(power):
    parts = np.abs(ESAG([4, 6, 9, 5], df=20).rvs(3000, 0)) ** (1 / power)
    assert CompositionToSphere(power="auto").fit(parts).power_ == pytest.approx(
        power, rel=0.3
    )


def test_auto_with_more_parts_than_rows():
    noise = RNG.normal(size=(15, 20))
    assert CompositionToSphere(power="auto").fit(np.exp(2 * noise)).power_ < 0.15
    assert CompositionToSphere(power="auto").fit(np.abs(3 + noise)).power_ > 0.4


def test_zeros():
    for zeros, value in ("replace", 1), (0.3, 0.3):
        expected = CompositionToSphere().fit_transform(np.where(SPARSE, SPARSE, value))
        assert_allclose(
            CompositionToSphere(zeros=zeros).fit(SPARSE).transform(SPARSE[::2]),
            expected[::2],
        )
    for call in (
        CompositionToSphere(power="auto").fit,
        CompositionToSphere().fit(SPARSE).log_jacobian,
    ):
        with pytest.raises(ValueError, match=r'rows 0 and 2.*zeros="replace"'):
            call(SPARSE)


@pytest.mark.parametrize(
    "name, value",
    [("power", 0), ("power", 1.5), ("power", "log"), ("zeros", 0), ("zeros", "drop")],
)
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        CompositionToSphere(**{name: value}).fit(SHARES)
