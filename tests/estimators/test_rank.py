"""`rank=` in the sphere models: an exact ESAG, held thin."""

import pickle
import warnings

import numpy as np
import pytest
from helpers import unit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pinned import ml_classifier, ml_estimator, ml_mixture
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from esag_learn import (
    ESAG,
    GoodnessOfFit,
    inference,
    plotting,
)


def spiked(n, d, spreads=(3, 5), seed=0, length=None):
    """Return rows of an ESAG with a few long axes, its mean, and those axes."""
    rng, k = np.random.default_rng(seed), len(spreads)
    u, *axes = np.linalg.qr(rng.normal(size=(d, k + 1)))[0].T
    axes, noise = np.reshape(axes, (k, d)), rng.normal(size=(n, d))
    noise += (noise @ axes.T * (np.array(spreads) - 1)) @ axes
    return unit((length or 2 * np.sqrt(d)) * u + noise), u, axes


@pytest.mark.parametrize("options", [{}, {"df": 5}, {"alpha": 0.02}])
@pytest.mark.parametrize("rank", [0, 2])
def test_a_rank_is_the_shape_with_those_ties(rank, options):
    Y, weights = spiked(400, 70)[0], np.arange(400) % 3
    thin = ml_estimator(rank=rank, **options).fit(Y, sample_weight=weights)
    full = ml_estimator(shape=(69 - rank, *[1] * rank), **options).fit(
        Y, sample_weight=weights
    )
    assert thin.rank_ == rank
    assert thin.score(Y, sample_weight=weights) == pytest.approx(
        full.score(Y, sample_weight=weights), abs=1e-5
    )
    assert_allclose(thin.mu_, full.mu_, atol=2e-3)
    assert_allclose(thin.covariance_, full.covariance_, atol=5e-3)
    assert thin.bic(Y) == pytest.approx(full.bic(Y), abs=0.5)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(12, 200))
def test_a_low_rank_fit_is_an_exact_esag(seed, rank, n):
    Y = spiked(n, 66, seed=seed)[0]
    model = ml_estimator(rank=rank).fit(Y)
    assert_allclose(model.covariance_ @ model.mu_, model.mu_, atol=1e-8)
    assert np.linalg.slogdet(model.covariance_)[1] == pytest.approx(0, abs=1e-8)
    full = ESAG.from_covariance(model.mu_, model.covariance_)
    assert_allclose(model.score_samples(Y), full.logpdf(Y), atol=1e-6)
    assert_allclose(
        model.distribution_.tail_probability(Y), full.tail_probability(Y), atol=1e-7
    )


@pytest.mark.parametrize(("n", "d"), [(600, 100), (150, 400)])
def test_the_rank_and_the_axes_are_recovered(n, d):
    Y, u, axes = spiked(n, d, (5, 8))
    model = ml_estimator(rank="auto").fit(Y)
    assert model.rank_ == 2
    assert model.mean_direction_ @ u > 0.995
    found = np.linalg.eigh(model.covariance_)[1][:, -2:]
    assert np.linalg.svd(axes @ found)[1].min() > 0.9


def test_draws_follow_the_fit():
    model = ml_estimator(rank=2).fit(spiked(300, 80)[0])
    tails = model.distribution_.tail_probability(model.sample(4000, 0))
    assert_allclose(np.quantile(tails, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.03)


@pytest.mark.parametrize("options", [{"rank": 2}, {"shape": "isotropic"}])
def test_fifty_thousand_columns(options):
    """One square matrix would take 20 GB."""
    Y, u, _ = spiked(12, 50_000, (40, 60))
    model = ml_estimator(**options).fit(Y)
    assert model.mean_direction_ @ u > 0.98
    assert np.isfinite(model.score(model.sample(3, 0)))
    assert len(pickle.dumps(model)) < 3e6
    assert 0 < GoodnessOfFit(model, n_bootstrap=3).fit(Y).pvalue_ <= 1
    with pytest.raises(ValueError, match="too many"):
        _ = model.covariance_
    with pytest.raises(ValueError, match="50,000"):
        model.fit(np.ones((3, 50_001)))


@pytest.mark.parametrize("n", [60, 300])
@pytest.mark.parametrize("statistic", ["pivot", "omnibus"])
def test_the_fit_test_passes_the_model_and_fails_heavy_tails(n, statistic):
    Y, u, _ = spiked(n, 80)
    heavy = unit(u + (Y - u) * np.random.default_rng(0).lognormal(0, 0.4, (n, 1)))
    test = GoodnessOfFit(
        ml_estimator(rank=2), statistic=statistic, n_bootstrap=39, random_state=0
    )
    assert test.fit(Y).pvalue_ > 0.05
    assert test.fit(heavy).pvalue_ <= 0.05


@pytest.mark.parametrize("method", ["cases", "parametric"])
def test_the_bootstrap_gives_the_spread_of_fits(method):
    Y = spiked(6000, 80)[0].reshape(40, 150, 80)
    model = ml_estimator(rank=2)
    spread = np.std([model.fit(x).mean_direction_ for x in Y], axis=0).mean()
    result = inference.bootstrap(
        model, Y[0], method=method, n_bootstrap=40, random_state=0
    )
    assert result.standard_error["mean_direction"].mean() == pytest.approx(
        spread, rel=0.15
    )
    assert result.mean_direction_region(0.9).contains(model.fit(Y[0]).mean_direction_)


def test_other_reports_take_a_low_rank_fit():
    Y, model = spiked(100, 80)[0], ml_estimator(rank=2)
    assert (
        inference.isotropy_test(model, Y, n_bootstrap=19, random_state=0).pvalue == 0.05
    )
    with_outlier = np.vstack([Y, unit(np.ones(80))])
    assert inference.outliers(model, with_outlier).pvalue.argmin() == 100
    region = inference.prediction_region(model, Y, level=0.8, method="conformal")
    assert region.contains(spiked(1000, 80)[0][100:]).mean() == pytest.approx(
        0.8, abs=0.12
    )
    for display in (
        plotting.QQDisplay,
        plotting.RegionDisplay,
        plotting.OrdinationDisplay,
    ):
        assert display.from_estimator(model.fit(Y), Y).figure_
    with pytest.raises(ValueError, match="bootstrap"):
        inference.standard_errors(model, Y)


def classes(n, d=150, count=4):
    rows = np.vstack(
        [spiked(n, d, seed=j, length=0.8 * np.sqrt(d))[0] for j in range(count)]
    )
    return rows, np.repeat(range(count), n)


@pytest.mark.parametrize("rank", [0, 2, "auto"])
def test_the_classifier_knows_rows_of_no_class(rank):
    Y, labels = classes(80)
    model = ml_classifier(rank=rank).fit(Y[::2], labels[::2])
    assert model.score(Y[1::2], labels[1::2]) > 0.98
    each = [x.logpdf(Y) for x in model.distributions_]
    assert_allclose(model.score_samples(Y), logsumexp(each, axis=0) - np.log(4))
    strangers = model.score_samples(spiked(50, 150, seed=9)[0])
    assert strangers.max() < np.quantile(model.score_samples(Y[1::2]), 0.05)


@pytest.mark.parametrize(
    "options",
    [{"rank": 2}, {"rank": "auto"}, {"rank": 2, "df": "auto"}, {"shape": "isotropic"}],
)
def test_the_mixture_finds_the_classes(options):
    Y, labels = classes(60)
    model = ml_mixture(4, random_state=0, warm_start=True, **options).fit(Y)
    assert adjusted_rand_score(labels, model.predict(Y)) > 0.97
    assert model.converged_
    before = model.score(Y)
    assert model.fit(Y).score(Y) == pytest.approx(before, abs=0.1)
    assert model.sample(5)[0].shape == (5, 150)


@pytest.mark.parametrize("rank", [-1, 1.5, "full", True])
def test_a_bad_rank_is_refused(rank):
    with pytest.raises(ValueError, match="rank must be"):
        ml_estimator(rank=rank).fit(spiked(20, 5)[0])


def test_a_rank_and_a_shape_are_refused_together():
    with pytest.raises(ValueError, match="only one of them"):
        ml_estimator(rank=1, shape=(2, 2)).fit(spiked(20, 5)[0])


def test_no_lapack_failure_is_bare(monkeypatch):
    def fail(*args, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    Y = spiked(30, 40)[0]
    expected = ml_estimator(alpha=1).fit(Y).score(Y)
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert ml_estimator(alpha=1).fit(Y).score(Y) == pytest.approx(expected)
    monkeypatch.setattr(np.linalg, "eigh", fail)
    with pytest.raises(ValueError, match="rank") as raised:
        ml_estimator(alpha=1).fit(Y)
    assert type(raised.value) is ValueError


@pytest.mark.parametrize("rank", [5, "auto"])
def test_weights_are_repeats_under_a_rank(rank):
    Y = np.random.default_rng(0).normal(size=(24, 20)) + 4 * np.eye(20)[-1]
    labels, counts = np.arange(24) % 2, np.arange(24) % 3 + 3
    for model in ml_estimator(rank=rank), ml_classifier(rank=rank):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The classifier is overconfident")
            weighted = clone(model).fit(Y, labels, sample_weight=counts)
            repeated = model.fit(Y.repeat(counts, axis=0), labels.repeat(counts))
        assert weighted.rank_ == repeated.rank_
        assert_allclose(weighted.score_samples(Y), repeated.score_samples(Y), rtol=1e-6)
