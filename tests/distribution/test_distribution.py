import mpmath
import numpy as np
import pytest
from helpers import M1, random_esag, reference, rotation, unit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from esag_learn import ESAG
from esag_learn._distribution.frames import WhitenedRows
from esag_learn._distribution.laws import moments
from esag_learn._distribution.parameterization import equivalent_signs, gamma_size

TIGHT = {"rtol": 1e-10, "atol": 1e-10}


@pytest.mark.parametrize("case", reference("parameterization"))
def test_agrees_with_the_authors_code(case):
    esag = ESAG(case["mu"], case["gamma"])
    rows = WhitenedRows.in_frames(esag._frame[None], np.transpose(case["Y"])[None])
    assert_allclose(esag.covariance, case["V"], **TIGHT)
    assert_allclose(esag.logpdf(case["Y"]), case["logpdf"], **TIGHT)
    assert_allclose(rows.Q[0], case["Q"], **TIGHT)
    assert_allclose(rows.t1(1 + esag.eigenvalues.sum())[0], case["T1"], **TIGHT)


@pytest.mark.parametrize("case", reference("paine"))
def test_agrees_with_other_software_at_d_3(case):
    esag = ESAG.from_paine(case["mu"], case["paine_gamma"])
    assert_allclose(esag.logpdf(case["Y"]), case["logpdf"], **TIGHT)
    assert_allclose(ESAG(esag.mu, esag.gamma).to_paine(), case["paine_gamma"], **TIGHT)


def test_log_moments():
    for case in reference("log_moment"):
        value = moments(case["k"], np.array([case["a"]], dtype=float)).log_m
        assert_allclose(value, case["log_M"], **TIGHT)


def test_log_tail_probabilities():
    for case in reference("tail_probability"):
        axes, angle = np.eye(case["d"]), case["angle"]
        esag = ESAG(case["norm_mu"] * axes[-1])
        tail = esag.tail_probability(np.cos(angle) * axes[-1] + np.sin(angle) * axes[0])
        assert_allclose(np.log(tail), case["log_tail"], rtol=1e-6, atol=1e-6)


def exact_log_density(d, rho, cosine):
    """Integrate the Gaussian along the ray, about the integrand's mode."""
    a = mpmath.mpf(rho) * cosine
    mode = (a + mpmath.sqrt(a * a + 4 * (d - 1))) / 2
    width = 1 / mpmath.sqrt(1 + (d - 1) / mode**2)

    def log_integrand(r):
        return (d - 1) * mpmath.log(r) - (r * r - 2 * r * a + mpmath.mpf(rho) ** 2) / 2

    knots = sorted({max(mode + k * width, 0) for k in (-40, -8, 0, 8, 80)})
    area = mpmath.quad(
        lambda r: mpmath.exp(log_integrand(r) - log_integrand(mode)), knots
    )
    return log_integrand(mode) + mpmath.log(area) - d * mpmath.log(2 * mpmath.pi) / 2


@pytest.mark.parametrize("d", [2, 3, 14, 500])
@pytest.mark.parametrize("rho", [0, 1e-3, 1, 40, 1e7])
def test_log_density_from_pole_to_antipode(d, rho):
    axes = np.eye(d)
    with mpmath.workdps(40):
        exact = [float(exact_log_density(d, rho, c)) for c in (1, 0, -1)]
    assert_allclose(
        ESAG(rho * axes[0]).logpdf([axes[0], axes[1], -axes[0]]), exact, **TIGHT
    )


def test_density_integrates_to_one():
    z, weights = np.polynomial.legendre.leggauss(200)
    turn = np.linspace(0, 2 * np.pi, 400, endpoint=False)[:, None]
    flat = np.sqrt(1 - z * z)
    grid = np.stack([flat * np.cos(turn), flat * np.sin(turn), z + 0 * turn], axis=-1)
    total = ESAG([1, -2, 0.5], [2, -1]).pdf(grid).mean(axis=0) @ weights * 2 * np.pi
    assert_allclose(total, 1, rtol=1e-9)


@given(st.integers(2, 12), st.integers(0, 10**6), st.floats(0, 0.9), st.floats(0, 0.9))
def test_gamma_and_covariance_round_trip(d, seed, zeros_in_mu, zeros_in_gamma):
    rng = np.random.default_rng(seed)
    mu = rng.standard_normal(d) * (rng.random(d) > zeros_in_mu)
    size = gamma_size(d)
    gamma = rng.standard_normal(size) * (rng.random(size) > zeros_in_gamma)
    V = ESAG(mu, gamma).covariance
    assert_allclose(V @ mu, mu, atol=1e-8)
    assert_allclose(np.linalg.slogdet(V)[1], 0, atol=1e-8)
    back = ESAG.from_covariance(mu, V).gamma
    assert_allclose(ESAG(mu, back).covariance, V, atol=1e-8 * V.max())


@pytest.mark.parametrize("d", [3, 4, 7])
def test_equal_covariances_have_one_gamma(d):
    esag = random_esag(d)
    expected = ESAG.from_covariance(esag.mu, esag.covariance).gamma
    for guide in np.random.default_rng(1).standard_normal((8, gamma_size(d))):
        other = esag.gamma * equivalent_signs(esag.gamma, d, guide)
        assert_allclose(ESAG(esag.mu, other).covariance, esag.covariance, atol=1e-10)
        assert_allclose(other * equivalent_signs(other, d), expected, atol=1e-9)


def test_tied_eigenvalues_keep_their_orientation():
    axes = rotation(4)
    V = axes @ np.diag([0.25, 2, 2, 1]) @ axes.T
    esag = ESAG.from_covariance(3 * axes[:, -1], V)
    assert_allclose(ESAG(esag.mu, esag.gamma).covariance, V, atol=1e-12)


@pytest.mark.parametrize("d, rho", [(2, 0.5), (3, 0), (4, 5), (9, 2), (30, 1e5)])
def test_tail_probabilities_and_regions_are_exact(d, rho):
    esag = random_esag(d, concentration=rho)
    rng = np.random.default_rng(0)
    independent = rng.multivariate_normal(esag.mu, esag.covariance, 5000)
    for Y in independent, esag.rvs(5000, rng):
        tails = esag.tail_probability(Y)
        assert stats.kstest(tails, "uniform").pvalue > 0.001
        assert np.array_equal(esag.region(0.8).contains(Y), tails >= 0.2)


@pytest.mark.parametrize("mu", [[3, 1], [0, 0, 8], [-0.3, 0.1, 0]])
def test_boundary_and_semi_axes_lie_at_the_level(mu):
    esag = ESAG(mu, [2, 1][: 2 * (len(mu) - 2)])
    region = esag.region(0.9)
    assert_allclose(esag.tail_probability(region.boundary(50)), 0.1)
    angles = region.semi_axes[:, None]
    ends = np.cos(angles) * region.center + np.sin(angles) * region.axes.T
    assert_allclose(esag.tail_probability(ends), 0.1)


def test_a_stack_equals_its_members():
    members = [random_esag(3, seed) for seed in range(4)]
    stack = ESAG([x.mu for x in members], [x.gamma for x in members])
    Y = stack.rvs(random_state=0)
    assert stack.rvs(5).shape == (5, 4, 3)
    for i, member in enumerate(members):
        assert_allclose(stack.covariance[i], member.covariance)
        assert_allclose(stack.logpdf(Y)[i], member.logpdf(Y[i]))
        assert_allclose(stack.logpdf(Y[0])[i], member.logpdf(Y[0]))
        assert_allclose(stack.tail_probability(Y)[i], member.tail_probability(Y[i]))
        assert_allclose(
            stack.region(0.5).boundary(9)[i], member.region(0.5).boundary(9)
        )


def test_it_is_frozen():
    mu = np.array([1.0, 2, 3])
    esag = ESAG(mu)
    mu[0] = esag.mu[1] = esag.mean_direction[2] = 9
    assert_allclose(esag.mu, [1, 2, 3])
    assert_allclose(esag.mean_direction, unit(np.array([1, 2, 3])))


@pytest.mark.parametrize("make", [int, np.random.RandomState, np.random.default_rng])
def test_seeds(make):
    assert np.array_equal(M1.rvs(3, make(1)), M1.rvs(3, make(1)))
    assert not np.array_equal(M1.rvs(3, make(1)), M1.rvs(3, make(2)))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ESAG([1]), "at least 2 columns"),
        (lambda: ESAG([1, np.nan]), "NaN"),
        (lambda: ESAG([1, 2, 3], [1]), r"shape \(2,\)"),
        (lambda: ESAG.from_covariance([0, 1], 2 * np.eye(2)), "V mu = mu"),
        (lambda: ESAG.from_covariance([0, 1], np.diag([2, 1])), "determinant 1"),
        (M1.to_paine, "only for d = 3"),
        (lambda: M1.logpdf([[1, 2, 3]]), "3 columns"),
        (lambda: M1.region(95), "between 0 and 1"),
        (lambda: M1.region().boundary(), "d <= 3"),
        (lambda: ESAG(np.eye(3)).logpdf(np.ones((2, 3))), "2 rows for 3"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_batch_can_be_indexed():
    rng = np.random.default_rng(0)
    mu, gamma, y = (
        rng.normal(size=(6, 4)),
        rng.normal(size=(6, 5)),
        rng.normal(size=(6, 4)),
    )
    batch = ESAG(mu, gamma, df=3)
    assert len(batch) == len(list(batch)) == 6
    assert batch[-2].logpdf(y[4]) == pytest.approx(batch.logpdf(y)[4])
    assert np.array_equal(batch[[1, 3]].gamma, gamma[[1, 3]])
    assert np.allclose(batch[2:].covariance, batch.covariance[2:])
    assert batch and batch[0]
    with pytest.raises(TypeError, match="single"):
        len(batch[0])


def test_the_papers_printed_covariance_can_be_entered():
    mu = [3.27, 8.56, 9.01, 5.78]
    V = [
        [0.63, 1.50, -0.71, -0.90],
        [1.50, 5.36, -2.66, -3.17],
        [-0.71, -2.66, 2.43, 2.10],
        [-0.90, -3.17, 2.10, 2.91],
    ]
    with pytest.raises(ValueError, match="project=True"):
        ESAG.from_covariance(mu, V)
    esag = ESAG.from_covariance(mu, V, project=True)
    assert np.allclose(esag.eigenvalues, [0.19, 0.54, 9.61], rtol=0.02)
    assert np.allclose(esag.covariance @ mu, mu)
    assert np.allclose(
        1 + esag.spherical_parameters.r, esag.eigenvalues[1:] / esag.eigenvalues[:-1]
    )
    with pytest.warns(UserWarning, match="more than rounding"):
        ESAG.from_covariance(mu, 2 * np.array(V), project=True)
