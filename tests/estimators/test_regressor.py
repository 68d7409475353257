import numpy as np
import pandas as pd
import pytest
from helpers import M1, ignore_disagreement, random_esag, rotation, unit
from numpy.testing import assert_allclose
from pinned import gamma_regression, ml_estimator, ml_regressor
from scipy.linalg import expm
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from esag_learn import ESAG
from esag_learn._distribution.frames import log_density
from esag_learn._distribution.laws import radial_law
from esag_learn._solvers.regression.links import make_link

X, y = gamma_regression(200, random_state=0)
both_links = pytest.mark.parametrize("link", ["gamma", "log"])


def multimodal_data():
    """The shape turns with the covariates faster than a linear γ can follow."""
    rng = np.random.default_rng(1)
    X = rng.standard_normal((120, 2))
    gamma = 3 * np.sin(2 * X @ rng.standard_normal((2, 5)))
    return X, ESAG([8, 8, 8, 8], gamma).rvs(random_state=rng)


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("d", [3, 4, 7])
@pytest.mark.parametrize("name", ["gamma", "log", "isotropic"])
@pytest.mark.parametrize("df", [np.inf, 3])
def test_scores_match_finite_differences(name, d, constant, df):
    law = radial_law(df)
    rng, link = np.random.default_rng(d), make_link(name, rotation(d))
    mu = 2 * rng.standard_normal((d, 6))
    shape = 0.5 * rng.standard_normal((link.size, 1 if constant else 6))
    Y = unit(rng.standard_normal((6, d))).T
    log_f, scores = link.scores(mu[:, None], shape[:, None], Y[:, None], law)
    log_f, scores = log_f[0], scores[:, 0]
    frames = link.frames(mu, shape)
    assert_allclose(log_f, log_density(Y.T[..., None], frames, law)[:, 0], atol=1e-9)
    for step, score in zip(
        1e-6 * np.eye(d + link.size)[..., None], scores, strict=True
    ):
        up = link.log_density(mu + step[:d], shape + step[d:], Y, law)
        down = link.log_density(mu - step[:d], shape - step[d:], Y, law)
        assert_allclose(score, (up - down) / 2e-6, rtol=1e-5, atol=1e-5)


@both_links
@pytest.mark.parametrize("d", [2, 3, 5])
def test_without_covariates_it_is_the_estimator(link, d):
    Y = random_esag(d).rvs(200, 0)
    plain = ml_estimator().fit(Y)
    for model, W in (
        (ml_regressor(link=link, mu_features=[], gamma_features=[]), X),
        (ml_regressor(link=link), X[:, :0]),
    ):
        model.fit(W, Y)
        assert_allclose(model.bic(W, Y), plain.bic(Y), atol=1e-6, rtol=0)
        assert_allclose(model.mu_intercept_, plain.mu_, atol=1e-3)
        assert_allclose(
            model.predict_distribution(W[:1]).gamma[0], plain.gamma_, atol=1e-3
        )


@both_links
@pytest.mark.parametrize("intercept", [True, False])
def test_group_indicators_give_the_separate_fits(link, intercept):
    groups = [
        ESAG([6, 5, 4, 3 + j], random_esag(4, j).gamma).rvs(60, j) for j in range(3)
    ]
    indicators = np.repeat(np.eye(3), 60, axis=0)
    model = ml_regressor(link=link, fit_intercept=intercept).fit(
        indicators, np.vstack(groups)
    )
    total = sum(ml_estimator().fit(Y).log_likelihood_ for Y in groups)
    assert_allclose(model.log_likelihood_, total, atol=1e-5, rtol=0)
    assert intercept or not model.mu_intercept_.any()


@both_links
def test_recovers_mu_and_V(link):
    X, y, truth = gamma_regression(
        20_000, link=link, return_distribution=True, random_state=2
    )
    found = ml_regressor(link=link, n_init=1).fit(X, y).predict_distribution(X)
    assert np.abs(found.mu - truth.mu).mean() < 0.04
    assert np.abs(found.covariance - truth.covariance).mean() < 0.03


def test_gamma_coefficients_are_the_papers():
    model = ml_regressor().fit(X, y)
    mu = model.mu_intercept_ + X @ model.mu_coef_.T
    gamma = model.gamma_intercept_ + X @ model.gamma_coef_.T
    assert_allclose(ESAG(mu, gamma).logpdf(y).sum(), model.log_likelihood_)
    assert_allclose(model.predict(X), unit(mu))
    assert_allclose(np.linalg.norm(model.sample(X, 0), axis=1), 1)


def test_log_coefficients_are_as_documented():
    model = ml_regressor(link="log").fit(X, y)
    s = (model.gamma_intercept_ + model.gamma_coef_ @ X[0]) / np.sqrt([2, 6, 2, 2, 2])
    S = [[s[0] + s[1], s[2], s[3]], [s[2], s[1] - s[0], s[4]], [s[3], s[4], -2 * s[1]]]
    basis, u0, u = (
        model.reference_axes_[:-1],
        model.reference_axes_[-1],
        model.predict(X)[0],
    )
    carried = basis - np.outer(basis @ u, u + u0) / (1 + u0 @ u)
    V = carried.T @ expm(np.array(S)) @ carried + np.outer(u, u)
    assert_allclose(model.predict_distribution(X).covariance[0], V, atol=1e-10)


def test_the_log_link_turns_with_the_data():
    turn = rotation(4)
    fit, turned = (ml_regressor(link="log").fit(X, Y) for Y in (y, y @ turn.T))
    assert_allclose(
        turned.score_samples(X, y @ turn.T), fit.score_samples(X, y), atol=1e-3
    )


@ignore_disagreement
@both_links
@pytest.mark.parametrize("alpha", [0, 0.01])
def test_units_and_redundant_columns_change_nothing(link, alpha):
    X, y = multimodal_data()
    expected = ml_regressor(link=link, alpha=alpha).fit(X, y).score_samples(X, y)
    forms = [
        X * [1e-9, 1e7] + [0, 1.7e9],
        X * [1e200, -1e-200],
        np.c_[X, np.full(120, 0.1)],
    ]
    for W in forms if alpha else [*forms, np.c_[X, X.sum(axis=1)]]:
        found = ml_regressor(link=link, alpha=alpha).fit(W, y).score_samples(W, y)
        assert_allclose(found, expected, atol=1e-3)


@both_links
def test_weights_are_repeats(link):
    counts = np.random.default_rng(0).integers(3, size=200)
    model = ml_regressor(link=link, alpha=0.01)
    weighted = model.fit(X, y, sample_weight=counts).mu_coef_, model.log_likelihood_
    model.fit(X.repeat(counts, axis=0), y.repeat(counts, axis=0))
    assert_allclose(weighted[0], model.mu_coef_, atol=1e-3)
    assert_allclose(weighted[1], model.log_likelihood_, atol=1e-2)


def test_the_ridge_is_on_standardised_slopes():
    W, alpha = X * [10, 0.1], 0.05
    model = ml_regressor(shape="isotropic", alpha=alpha).fit(W, y)
    Z = np.c_[np.ones(200), (W - W.mean(axis=0)) / W.std(axis=0)]

    def loss(numbers):
        A = numbers.reshape(3, 4)
        return alpha * (A[1:] ** 2).sum() - ESAG(Z @ A).logpdf(y).mean()

    mu = Z @ minimize(loss, np.ones(12), tol=1e-9).x.reshape(3, 4)
    assert_allclose(model.predict(W), ESAG(mu).mean_direction, atol=1e-4)
    full = ml_regressor(link="log", alpha=alpha)
    assert_allclose(full.fit(W, y).predict(W), full.fit(X, y).predict(X), atol=1e-4)


def test_features_by_name_index_or_mask():
    table = pd.DataFrame(X, columns=["depth", "pH"])
    fits = [
        ml_regressor(link="log", mu_features=a, gamma_features=b).fit(table, y)
        for a, b in [
            (["pH"], "depth"),
            ([-1], [0]),
            ([False, True], np.array([True, False])),
        ]
    ]
    for fit in fits:
        assert np.array_equal(fit.mu_coef_, fits[0].mu_coef_)
        assert (fit.mu_coef_ != 0).tolist() == [[False, True]] * 4
        assert (fit.gamma_coef_ != 0).tolist() == [[True, False]] * 5
        assert_allclose(fit.aic(table, y), 36 - 2 * fit.log_likelihood_)


def test_isotropic():
    model = ml_regressor(shape="isotropic").fit(X, y)
    assert_allclose(model.predict_distribution(X).eigenvalues, 1)
    assert not model.gamma_coef_.any()
    assert_allclose(model.aic(X, y), 24 - 2 * model.log_likelihood_)


def test_disagreeing_starts_are_reported_and_the_best_is_kept():
    X, y = multimodal_data()
    fits = []
    for n_jobs in None, 2:
        with pytest.warns(ConvergenceWarning, match="starts disagree.*link='log'"):
            fits.append(ml_regressor(n_init=10, n_jobs=n_jobs).fit(X, y))
    reached = fits[0].start_log_likelihoods_
    assert len(reached) == 10
    assert_allclose(fits[0].log_likelihood_, reached.max(), atol=0.01, rtol=0)
    assert np.array_equal(reached, fits[1].start_log_likelihoods_)


@both_links
@pytest.mark.parametrize("seed", range(6))
def test_never_worse_than_a_constant_shape(link, seed):
    X, y = gamma_regression(150, mu_effect=seed, gamma_effect=0, random_state=seed)
    full = ml_regressor(link=link, n_init=1).fit(X, y)
    assert (
        full.log_likelihood_
        >= ml_regressor(link=link, gamma_features=[]).fit(X, y).log_likelihood_
    )


@both_links
def test_warm_start_goes_on_after_a_warning(link):
    model = ml_regressor(link=link, n_init=1, max_iter=3, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        first = model.fit(X, y).log_likelihood_
    with pytest.warns(ConvergenceWarning):
        assert model.fit(X, y).log_likelihood_ > first
    assert model.set_params(max_iter=500).fit(X, y).converged_


SMALL = pd.DataFrame({"rare": np.arange(200) < 3, "x": X[:, 0]})
CODED = np.c_[np.arange(200) >= 100, (np.arange(200) < 100) & (np.arange(200) > 1), X]


@pytest.mark.parametrize(
    "settings, X, y, message",
    [
        ({}, X, y[:, 0], "y is 1-D.*AnglesToSphere"),
        ({}, X, y[1:], "200 rows and y has 199"),
        ({"mu_features": ["z"]}, SMALL, y, "unknown feature 'z'.*'rare' and 'x'"),
        ({"mu_features": ["z"]}, X, y, "no column names.*set_output"),
        ({"gamma_features": [2]}, X, y, "column 2, but X has 2"),
        ({"gamma_features": [True]}, X, y, "mask of length 1"),
        ({}, SMALL, y, "'rare' = 1.*rows 0, 1 and 2.*own shape.*gamma_features"),
        ({}, CODED, y, "reference category.*rows 0 and 1.*own shape"),
        ({"gamma_features": []}, np.eye(200)[:, :1], y, "row 0.*own mean"),
        ({}, X[:8], y[:8], "27 parameters, more than 8.*alpha"),
        ({"link": "logit"}, X, y, "link must be"),
        ({"shape": (2, 1)}, X, y, "shape must be"),
        ({"gamma_features": []}, X, M1.mu + X @ np.eye(2, 4), "subspace"),
        ({"shape": "isotropic"}, X, M1.mu + X @ np.eye(2, 4), "almost exactly"),
    ],
)
def test_errors(settings, X, y, message):
    with pytest.raises(ValueError, match=message):
        ml_regressor(**settings).fit(X, y)


def test_the_remedies_work():
    assert ml_regressor(link="log", alpha=0.1).fit(SMALL, y).converged_
    assert ml_regressor(link="log", gamma_features=["x"]).fit(SMALL, y).converged_
    assert ml_regressor(link="log", alpha=0.1).fit(X[:8], y[:8]).converged_


def test_the_log_link_warns_opposite_its_reference_unless_the_shape_is_round():
    X = np.random.default_rng(0).normal(size=(1000, 3))
    model = ml_regressor(link="log", gamma_features=[])
    model.fit(X, ESAG(8 * X + [0, 0, 3]).rvs(random_state=1))
    noise = np.random.default_rng(1).normal(0, [3, 0.3, 1], X.shape)
    mu = 8 * X + [0, 0, 8]
    mirror = unit(unit(mu) + np.array([0, 0, 1]))  # it carries the noise to each mean
    noise -= 2 * mirror * (mirror * noise).sum(axis=1, keepdims=True)
    with pytest.warns(UserWarning, match="opposite.*link='gamma'"):
        model.fit(X, mu + noise)


def test_covariates_that_overflow_are_refused():
    with pytest.raises(ValueError, match=r"row 1 .*units"):
        ml_regressor(link="log").fit(X, y).predict_distribution([[0, 0], [1e9, 0]])


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("scale", [1e2, 1e4, 1e5])
def test_precise_data_with_strong_effects(d, scale):
    mu = scale * (M1.mu[:d] + X @ np.eye(2, d) + 0.3 * X[:, :1])
    truth = ESAG(mu, M1.gamma[: (d - 2) * (d + 1) // 2])
    Y = truth.rvs(random_state=1)
    fit = ml_regressor(gamma_features=[], max_iter=100).fit(X, Y)
    assert fit.log_likelihood_ > truth.logpdf(Y).sum()


@pytest.mark.parametrize("d", [2, 3])
def test_directions_computed_from_the_covariates(d):
    mu = M1.mu[:d] + X @ np.eye(2, d)
    with pytest.raises(ValueError, match="almost exactly"):
        ml_regressor(link="log").fit(X, mu)
    with pytest.warns(ConvergenceWarning, match="rounding may decide"):
        ml_regressor(shape="isotropic").fit(X, ESAG(2e6 * mu).rvs(random_state=0))


@both_links
@pytest.mark.parametrize("d", [3, 6])
def test_a_constant_shape_is_at_a_maximum(link, d):
    X, y = gamma_regression(200, n_dims=d, link=link, random_state=1)
    model = ml_regressor(link=link, gamma_features=[]).fit(X, y)
    best, rng = model.score(X, y), np.random.default_rng(0)
    for name in "mu_intercept_", "mu_coef_", "gamma_intercept_":
        values = getattr(model, name)
        step = 1e-3 * rng.standard_normal(values.shape)
        for change in step, -step:
            setattr(model, name, values + change)
            assert model.score(X, y) < best
        setattr(model, name, values)


def test_a_constant_shape_does_not_count_towards_the_limit():
    X, y = gamma_regression(
        500, n_dims=101, link="log", gamma_effect=0, concentration=60, random_state=0
    )
    model = ml_regressor(gamma_features=[], link="log").fit(X, y)
    assert model.converged_ and model.gamma_intercept_.size > 5000


def test_an_explicit_number_of_starts_is_made_and_shown(capsys):
    assert len(ml_regressor().fit(X, y).start_log_likelihoods_) < 7
    assert capsys.readouterr().err == ""
    assert (
        len(ml_regressor(n_init=7, verbose=True).fit(X, y).start_log_likelihoods_) == 7
    )
    assert "7/7" in capsys.readouterr().err
