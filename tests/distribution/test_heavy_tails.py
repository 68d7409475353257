import numpy as np
import pytest
from helpers import M1, random_esag, reference, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from esag_learn import ESAG
from esag_learn._distribution.laws import radial_law


@pytest.mark.parametrize("case", reference("heavy_tails"))
def test_agrees_with_high_precision(case):
    u, v = np.eye(case["d"])[[-1, 0]]
    esag = ESAG(case["concentration"] * u, df=case["df"])
    y = np.cos(case["angle"]) * u + np.sin(case["angle"]) * v
    assert esag.logpdf(y) == pytest.approx(case["log_density"], abs=1e-8, rel=0)
    assert np.log(esag.tail_probability(y)) == pytest.approx(
        case["log_tail"], abs=1e-6, rel=0
    )


@pytest.mark.parametrize("df", [1, 2.5, 30])
def test_the_density_is_a_projected_t(df):
    esag, Y = (
        ESAG(M1.mu, M1.gamma, df=df),
        unit(np.random.default_rng(0).normal(size=(4, 4))),
    )
    law = stats.multivariate_t(M1.mu, M1.covariance, df)
    for y in Y:
        radial = integrate.quad(lambda r, y=y: r**3 * law.pdf(r * y), 0, np.inf)[0]
        assert esag.pdf(y) == pytest.approx(radial, rel=1e-6)


@settings(max_examples=40)
@given(st.integers(2, 60), st.sampled_from([0, 1e-6, 1, 40, 1e7]), st.floats(1, 1e4))
def test_everything_is_finite_from_the_mean_to_the_antipode(d, rho, df):
    u, v = np.eye(d)[[-1, 0]]
    esag, Y = ESAG(rho * u, df=df), [u, u + 1e-7 * v, v, v - u, -u]
    assert np.isfinite(esag.logpdf(Y)).all()
    tails = esag.tail_probability(Y)
    assert_allclose(tails[[0, -1]], [1, 0], atol=1e-9)
    assert (np.diff(tails) <= 1e-9).all()


def test_it_tends_to_esag():
    Y = M1.rvs(50, 0)
    for df in 1e4, 1e7, 1e10:
        esag = ESAG(M1.mu, M1.gamma, df=df)
        assert_allclose(esag.logpdf(Y), M1.logpdf(Y), atol=100 / df + 1e-8, rtol=0)
        assert_allclose(
            esag.tail_probability(Y), M1.tail_probability(Y), atol=10 / df + 1e-6
        )


@pytest.mark.parametrize("d, rho, df", [(2, 1, 1), (4, 6, 3), (12, 300, 8)])
def test_samples_tails_and_regions_agree(d, rho, df):
    base = random_esag(d, concentration=rho)
    esag = ESAG(base.mu, base.gamma, df=df)
    Y = esag.rvs(5000, 0)
    assert stats.kstest(esag.tail_probability(Y), "uniform").pvalue > 0.01
    assert esag.region(0.8).contains(Y).mean() == pytest.approx(0.8, abs=0.02)


def test_one_distribution_a_row():
    mu = np.random.default_rng(0).normal(size=(3000, 3)) * 4
    many = ESAG(mu, [1, 2], df=2)
    Y = many.rvs(random_state=1)
    assert many.logpdf(Y)[7] == pytest.approx(ESAG(mu[7], [1, 2], df=2).logpdf(Y[7]))
    assert many.region(0.9).contains(Y).mean() == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("df", [1, 4, np.inf])
def test_the_scores_are_derivatives(df):
    law, step = radial_law(df), 1e-5
    rho, c, Q = np.array([[0.3, 4, 30], [-0.6, 0.9, 0.99], [0.5, 0.3, 0.01]])

    def slope(j):
        up, down = ([rho, c, Q] + x * np.eye(3)[:, j, None] for x in (step, -step))
        return (law.density(5, *up).log() - law.density(5, *down).log()) / (2 * step)

    rows = law.density(5, rho, c, Q)
    expected = (
        rows.rho_score(),
        rows.cosine_score() / rows.root_q,
        -rows.second_moment() / (2 * rows.q),
    )
    assert_allclose([slope(j) for j in range(3)], expected, rtol=1e-4)


def test_the_other_constructors_take_df():
    assert ESAG.from_covariance(M1.mu, M1.covariance, df=3).df == 3
    assert ESAG.from_paine([1, 2, 3], [1, 1], df=3).df == 3


@pytest.mark.parametrize("df", [0.5, np.nan, "auto", None, True])
def test_bad_df(df):
    with pytest.raises(ValueError, match="df must be a number >= 1"):
        ESAG([1, 2], df=df)
