"""Each case gives a fit at least as likely as the truth, or says what is wrong."""

import warnings

import numpy as np
import pytest
from helpers import ignore_lobes, rotation, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from pinned import ml_estimator, ml_mixture, ml_regressor
from sklearn.exceptions import ConvergenceWarning

from esag_learn import ESAG, GoodnessOfFit
from esag_learn._distribution.frames import EigenFrame
from esag_learn._esag import esag_of


@st.composite
def distributions(draw, largest=50):
    d = draw(st.integers(2, 6) | st.integers(2, largest))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    u = rng.standard_normal(d) * draw(st.sampled_from([0, 1e-12, 1e-6, 100]))
    u[draw(st.integers(0, d - 1))] += draw(st.sampled_from([-1, 1]))
    axes = (
        np.linalg.qr(np.column_stack([u, rng.standard_normal((d, d - 1))]))[0]
        .T[::-1]
        .copy()
    )
    axes[-1] = unit(u)
    logs = np.sort(rng.random(d - 1))
    logs = logs.round() if draw(st.booleans()) else logs  # ties
    logs = (logs - logs.mean()) / (np.ptp(logs) or 1) * draw(st.floats(0, 10))
    rho = np.array(10 ** draw(st.floats(-3, 6)))
    return esag_of(EigenFrame(rho, 10**logs, axes)), rng


def check_fit(truth, Y):
    fit = ml_estimator().fit(Y)
    assert np.isfinite(fit.gamma_).all()
    assert np.isfinite(fit.distribution_.tail_probability(Y)).all()
    assert fit.score(Y) >= truth.logpdf(Y).mean() - 1e-7


@settings(max_examples=150)
@given(distributions(), st.integers(5, 20), st.booleans())
@pytest.mark.filterwarnings("ignore:The rows of X lie almost in a subspace")
@ignore_lobes
def test_extreme_parameters(case, rows_per_column, repeat):
    truth, rng = case
    Y = truth.rvs(rows_per_column * len(truth.mu), rng)
    check_fit(truth, np.repeat(Y, rng.integers(1, 3, len(Y)), axis=0) if repeat else Y)


@settings(max_examples=40)
@given(st.integers(2, 20), st.floats(0, 2), st.floats(0, 0.5), st.integers(0, 10**6))
@ignore_lobes
@pytest.mark.filterwarnings("ignore:The mean direction of the fit")
def test_two_opposite_modes(d, log_rho, share, seed):
    rng = np.random.default_rng(seed)
    mode = ESAG(10**log_rho * rotation(d, seed)[0])
    Y = mode.rvs(15 * d, rng) * np.where(rng.random((15 * d, 1)) < share, -1, 1)
    check_fit(mode, Y)
    check_fit(ESAG(np.zeros(d)), Y)


@pytest.mark.parametrize("d", [2, 3, 10, 50])
def test_uniform_and_exactly_symmetric_rows(d):
    uniform = ESAG(np.zeros(d))
    Y = uniform.rvs(10 * d, 0)
    for rows in Y, np.vstack([Y, -Y]), np.vstack([np.eye(d), -np.eye(d)]):
        check_fit(uniform, rows)


@pytest.mark.parametrize("seed", range(20))
@ignore_lobes
def test_rows_along_a_long_arc(seed):
    """Here the mean of the rows points along the wrong axis."""
    truth = esag_of(
        EigenFrame(np.array(40.0), np.array([1e-5, 1, 1e5]), rotation(4, seed))
    )
    check_fit(truth, truth.rvs(25, seed))


@settings(max_examples=30)
@given(distributions(largest=6), st.sampled_from(["gamma", "log"]))
def test_the_other_estimators_give_no_nan_and_no_raw_warning(case, link):
    truth, rng = case
    Y, X = truth.rvs(80, rng), rng.standard_normal((80, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", ".*(subspace|bootstrap replicates|opposite)")
        regression = ml_regressor(link=link, n_init=2, max_iter=200).fit(X, Y)
        mixture = ml_mixture(2, n_init=1, max_iter=20, random_state=0).fit(Y)
        test = GoodnessOfFit(n_bootstrap=5, random_state=0).fit(Y)
    assert regression.log_likelihood_ >= truth.logpdf(Y).sum() - 1e-3
    assert np.isfinite(
        [mixture.score(Y), test.statistic_, regression.score(X, Y)]
    ).all()


def one_lobe(d):
    """Return a two-lobed ESAG along the first axis, and its rows folded onto one."""
    logs = np.append(np.zeros(d - 2), 8.0)
    axes = np.roll(np.eye(d), -2, axis=0)
    truth = esag_of(EigenFrame(np.array(0.5), np.exp(logs - logs.mean()), axes))
    Y = truth.rvs(400, 0)
    return truth, Y * np.sign(Y[:, :1])


@pytest.mark.parametrize("d", [8, 20])
def test_a_maximum_with_an_empty_lobe_is_passed_over(d):
    truth, Y = one_lobe(d)
    Y = Y[Y[:, 0] > 0.3]
    fit = ml_estimator().fit(Y)
    assert fit.score(Y) < truth.logpdf(Y).mean()
    assert fit.converged_ and fit.mean_direction_[0] > 0.99
    assert GoodnessOfFit(n_bootstrap=19, random_state=0).fit(Y).pvalue_ == 0.05


def test_a_nearly_empty_lobe_gets_a_warning():
    truth, Y = one_lobe(8)
    Y[:8] *= -1
    with pytest.warns(UserWarning, match=r"two opposite lobes.*holds 2% of the rows"):
        check_fit(truth, Y)


def test_mostly_repeated_rows_have_no_maximum():
    Y = ESAG([3, 3, 3]).rvs(40, 0)
    Y[:36] = Y[0]
    with pytest.raises(ValueError, match=r"Most rows of X are identical.*alpha"):
        ml_estimator().fit(Y)


def test_limits_are_checked_before_anything_is_allocated():
    transposed = np.broadcast_to(1.0, (10**6, 50_000))  # 400 GB if it were copied
    with pytest.raises(ValueError, match=r"50,000 columns.*2,000.*transpose"):
        ml_estimator().fit(transposed)
    with pytest.raises(ValueError, match=r"450,009 parameters.*5,000"):
        ml_regressor().fit(transposed, np.ones((9, 4)))


def test_outliers_do_not_slow_a_factor_of_many_levels():
    rng, levels = np.random.default_rng(0), np.arange(1200) % 20
    means = 1 + 0.02 * rng.standard_normal((20, 8))
    mu = means[levels] * rng.uniform(30, 150, 20)[levels, None]
    y = ESAG(mu, df=2.5).rvs(random_state=rng)
    model = ml_regressor(link="log", gamma_features=[])
    assert model.fit(np.eye(20)[levels], y).n_iter_ < 40
