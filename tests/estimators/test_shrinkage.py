"""The shrunk shape, against a plain transcription with d × d matrices."""

import numpy as np
import pytest
from helpers import M1, rotation, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pinned import (
    gamma_regression,
    ml_classifier,
    ml_estimator,
    ml_mixture,
    ml_regressor,
)
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score

from esag_learn import (
    ESAG,
    ESAGRegressor,
    GoodnessOfFit,
)
from esag_learn.exceptions import InferenceWarning
from esag_learn.inference import (
    anova,
    bootstrap,
    covariate_test,
    isotropy_test,
    standard_errors,
)

RIDGE = {"link": "log", "gamma_features": []}


def classes(n, d, K, seed):
    rng, labels = np.random.default_rng(seed), np.arange(n) % K
    noise = rng.normal(size=(n, d)) * np.linspace(0.2, 1, d) * (1 + labels[:, None])
    return unit(noise + 20 * unit(rng.normal(size=(K, d)) + 1)[labels]), labels


def plain_shapes(Y, labels, shrinkage, pooling):
    """Yield each class's mean direction and V."""
    d, groups = Y.shape[1], [Y[labels == k] for k in np.unique(labels)]
    means = [unit(x.mean(axis=0)) for x in groups]
    residuals = [x - np.outer(x @ u, u) for x, u in zip(groups, means, strict=True)]
    pool = sum(z.T @ z for z in residuals) / (len(Y) - len(groups))
    for u, z in zip(means, residuals, strict=True):
        own = pooling * pool + (1 - pooling) * z.T @ z / (len(z) - 1)
        sigma = (1 - shrinkage) * own + shrinkage * np.trace(pool) / (d - 1) * np.eye(d)
        B = null_space(u[None])
        tangent = B.T @ sigma @ B
        tangent /= np.exp(np.linalg.slogdet(tangent)[1] / (d - 1))
        yield u, B @ tangent @ B.T + np.outer(u, u)


@settings(max_examples=25)
@given(
    st.integers(2, 30),
    st.integers(6, 40),
    st.sampled_from([1e-4, 0.3, 1.0]),
    st.sampled_from([0.0, 0.4, 1.0]),
    st.integers(0, 99),
)
def test_the_classes_have_the_closed_form_and_are_exact_esags(
    d, n, shrinkage, pooling, seed
):
    Y, labels = classes(n, d, 3, seed)
    model = ml_classifier(shrinkage=shrinkage, pooling=pooling, df=6).fit(Y, labels)
    new, densities = classes(5, d, 3, seed + 1)[0], []
    for k, (u, V) in enumerate(plain_shapes(Y, labels, shrinkage, pooling)):
        assert_allclose(unit(model.mu_[k]), u, atol=1e-12)
        assert_allclose(model.covariance_[k], V, atol=1e-7 * np.abs(V).max())
        densities.append(
            ESAG.from_covariance(model.mu_[k], V, df=6, project=True).logpdf(new)
        )
    expected = np.logaddexp.reduce(np.log(model.priors_)[:, None] + densities)
    assert_allclose(model.score_samples(new), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n, d", [(40, 6), (15, 30)])
def test_the_concentration_is_that_of_refits_without_each_row(n, d):
    Y, zeros = classes(n, d, 1, 0)[0], np.zeros(n - 1)
    shapes = [next(plain_shapes(np.delete(Y, i, 0), zeros, 0.3, 1)) for i in range(n)]
    size = np.mean([np.linalg.slogdet(V)[1] for _, V in shapes])
    assert abs(size) < 1e-8

    def loss(rho):
        pairs = zip(shapes, Y, strict=True)
        return -sum(ESAG.from_covariance(rho * u, V).logpdf(y) for (u, V), y in pairs)

    best = minimize_scalar(loss, bounds=(1, 200), options={"xatol": 0.1}).x
    # The formula keeps s² and the determinant of the fit to all the rows.
    assert ml_estimator(shrinkage=0.3).fit(Y).concentration_ == pytest.approx(
        best, rel=0.05
    )


def test_with_many_tight_rows_it_nears_the_truth():
    truth = ESAG(20 * M1.mu, M1.gamma)
    model = ml_estimator(shrinkage=1e-6).fit(truth.rvs(20_000, 0))
    assert_allclose(model.mu_, truth.mu, rtol=0.02)
    assert_allclose(model.eigenvalues_, truth.eigenvalues, rtol=0.06)


MODELS = [
    ml_estimator(shrinkage=0.2, df="auto"),
    ml_classifier(shrinkage=0.2, pooling=0.5),
    ml_mixture(2, shrinkage=0.2, pooling=0.5, tol=1e-10, random_state=0),
    ml_mixture(2, tol=1e-12, random_state=0),
    ml_mixture(2, rank=1, random_state=0),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_weights_are_repeats_at_any_scale(model):
    is_wide = getattr(model, "rank", None)
    Y, labels = classes(60, 70 if is_wide else 5, 2, 1)
    counts = np.random.default_rng(0).integers(0, 4, 60)
    repeated = model.fit(Y.repeat(counts, axis=0), labels.repeat(counts)).mu_
    for scale in 1, 1e-3:
        weighted = model.fit(Y, labels, sample_weight=scale * counts).mu_
        assert_allclose(weighted, repeated, rtol=2e-3 if is_wide else 1e-4, atol=1e-3)


def test_it_turns_with_the_rows_and_takes_any_width():
    (Y, _), R = classes(12, 40, 1, 0), rotation(40)
    model = ml_estimator(shrinkage=0.1)
    assert model.fit(Y).score(Y) == pytest.approx(model.fit(Y @ R).score(Y @ R))
    wide = classes(12, 5000, 1, 0)[0]
    assert model.fit(wide[:9]).score(wide[9:]) > model.score(
        np.roll(wide[9:], 1, axis=1)
    )


def test_a_class_of_one_row_borrows_the_others_spread():
    Y, labels = classes(41, 8, 2, 0)
    labels[-1], Y[-1] = 2, -Y[-1]
    model = ml_classifier(shrinkage=0.2).fit(Y, labels)
    rho = np.linalg.norm(model.mu_, axis=1)
    assert rho[1] < rho[2] < rho[0]
    assert model.predict(Y[-1:] + 0.01) == [2]


def test_temperature_divides_the_log_densities_alone():
    Y, labels = classes(61, 4, 2, 0)
    cold, warm = (ml_classifier(temperature=x).fit(Y, labels) for x in (1, 8))
    prior = np.diff(np.log(cold.priors_))
    odds = [np.diff(x.predict_log_proba(Y)) - prior for x in (cold, warm)]
    assert_allclose(odds[0], 8 * odds[1])
    assert_allclose(cold.score_samples(Y), warm.score_samples(Y))


@pytest.mark.parametrize("n, p", [(80, 3), (20, 30)])
def test_the_regression_predicts_as_the_ridge(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(5, np.arange(1, p + 1), (n, p))
    y = unit(6 + X[:, :1] * [1, 0, -1, 0] + rng.normal(size=(n, 4)))
    Z, weights = (X - X.mean(axis=0)) / X.std(axis=0), np.ones(n)
    model = ml_regressor(shrinkage=0.2, alpha=0.3, **RIDGE).fit(X, y, weights)
    assert_allclose(model.predict(X), unit(Ridge(0.3 * n).fit(Z, y).predict(Z)))
    assert model.log_likelihood_ == pytest.approx(n * model.score(X, y))
    assert model.predict_distribution(X).logpdf(y).mean() == pytest.approx(
        model.score(X, y)
    )
    assert model.gamma_coef_.shape == (5, p) and not model.gamma_coef_.any()


def test_the_regression_scores_new_rows_as_maximum_likelihood_does():
    X, y = gamma_regression(
        4000, concentration=40, mu_effect=0.3, link="log", random_state=0
    )
    scores = [
        ml_regressor(shrinkage=x, **RIDGE).fit(X[::2], y[::2]).score(X[1::2], y[1::2])
        for x in (None, 1e-4)
    ]
    assert scores[1] == pytest.approx(scores[0], abs=0.05)


def test_a_shrunk_mixture_finds_clusters_in_more_columns_than_rows():
    Y, labels = classes(60, 100, 3, 0)
    model = ml_mixture(3, shrinkage=0.5, pooling=0.5, df=16, random_state=0)
    assert adjusted_rand_score(labels, model.fit_predict(Y)) == 1 and model.converged_


@pytest.mark.parametrize(
    "model, message",
    [
        (ml_estimator(shrinkage="best"), "'auto', None .* number in .0, 1"),
        (ml_estimator(shrinkage=0), "number in .0, 1"),
        (ml_estimator(shrinkage=0.1, rank=2), "takes the place of rank"),
        (ml_estimator(shrinkage=0.1, alpha="auto"), "takes the place of alpha"),
        (ml_mixture(shrinkage=0.1, shape=(2, 1)), "takes the place of shape"),
        (ml_mixture(pooling=0.5), "needs a shrinkage"),
        (ml_classifier(shrinkage=0.1, pooling=2), "pooling must be"),
        (ml_classifier(temperature=0), "temperature must be"),
        (ml_regressor(shrinkage=0.1), "Leave link, gamma_features and"),
        (ml_regressor(shrinkage=0.1, shape_alpha=1, **RIDGE), "place of shape_alpha"),
    ],
)
def test_clashes_are_refused(model, message):
    Y, labels = classes(30, 4, 2, 0)
    with pytest.raises(ValueError, match=message):
        model.fit(Y, Y if isinstance(model, ESAGRegressor) else labels)


def test_inference_takes_a_shrunk_fit_or_says_why_not():
    Y, seeded = classes(50, 5, 1, 0)[0], {"n_bootstrap": 99, "random_state": 0}
    model = ml_estimator(shrinkage=0.05)
    assert GoodnessOfFit(model, **seeded).fit(Y).pvalue_ > 0.05
    errors = bootstrap(model, Y, **seeded).standard_error["mean_direction"]
    assert_allclose(errors, Y.std(axis=0) / np.sqrt(50), rtol=0.3)
    with pytest.raises(ValueError, match="Use bootstrap"):
        standard_errors(model, Y)
    with pytest.raises(ValueError, match="towards isotropy"):
        isotropy_test(model, Y)
    with pytest.warns(InferenceWarning, match="rounder than the rows"):
        GoodnessOfFit(model, **seeded).fit(np.vstack([Y, Y[:3] + 0.3]))

    X, y = gamma_regression(80, concentration=20, link="log", random_state=0)
    X[:, 1] = np.random.default_rng(1).normal(size=80)
    model = ml_regressor(shrinkage=0.05, df=8, **RIDGE)
    assert (anova(model, X, y, **seeded).pvalue < 0.05).tolist() == [True, False]
    assert covariate_test(model, X, y, features=[1], **seeded).pvalue > 0.05
