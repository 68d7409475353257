import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinned import gamma_regression, ml_regressor
from sklearn.exceptions import ConvergenceWarning

from esag_learn import ESAG

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 40)) * RNG.uniform(0.1, 10, 40)
SLOPES = 0.6 * np.array([[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1]])
y = ESAG(5 + X[:, :3] / X[:, :3].std(axis=0) @ SLOPES, np.ones(5)).rvs(random_state=RNG)


def gradient(model, X, y, part):
    """Differentiate the public score by each standardised slope."""
    slopes, intercepts = (getattr(model, f"{part}_{x}_") for x in ("coef", "intercept"))
    result = np.zeros(slopes.shape)
    for i, j in np.ndindex(slopes.shape):
        for sign in 1, -1:
            old, step = (slopes[i, j], intercepts[i]), sign * 1e-5 / X[:, j].std()
            slopes[i, j] += step
            intercepts[i] -= step * X[:, j].mean()
            result[i, j] += sign * model.score(X, y) / 2e-5
            slopes[i, j], intercepts[i] = old
    return result


@pytest.mark.parametrize("l1_ratio", [1, 0.6])
@pytest.mark.parametrize(
    "settings",
    [
        {"link": "log"},
        {"link": "log", "df": 5},
        {"gamma_features": []},
        {"shape": "isotropic"},
    ],
)
def test_optimality_conditions(settings, l1_ratio):
    W, alpha = X[:, :7], 0.12
    model = ml_regressor(alpha=alpha, l1_ratio=l1_ratio, **settings).fit(W, y)
    assert model.mu_coef_[:, :3].all()
    for part in ["mu", "gamma"] if "link" in settings else ["mu"]:
        slopes = getattr(model, f"{part}_coef_") * W.std(axis=0)
        pull = gradient(model, W, y, part) - 2 * alpha * (1 - l1_ratio) * slopes
        lengths = np.linalg.norm(slopes, axis=0)
        used = lengths > 0
        assert_allclose(
            pull[:, used], alpha * l1_ratio * slopes[:, used] / lengths[used], atol=1e-3
        )
        assert (np.linalg.norm(pull[:, ~used], axis=0) <= alpha * l1_ratio + 1e-4).all()


@pytest.mark.filterwarnings("ignore:The predictions are little or no better")
def test_a_warm_path_holds_the_true_set_and_equals_cold_fits():
    path, supports = ml_regressor(link="log", l1_ratio=1, warm_start=True), []
    for alpha in np.geomspace(2, 0.25, 8):
        path.set_params(alpha=alpha).fit(X, y)
        supports.append(np.flatnonzero(path.mu_coef_.any(axis=0)).tolist())
    assert supports[0] == [] and [0, 1, 2] in supports
    cold = ml_regressor(link="log", l1_ratio=1, alpha=0.25).fit(X, y)
    assert_allclose(path.score_samples(X, y), cold.score_samples(X, y), atol=2e-3)


def test_more_covariates_than_rows():
    model = ml_regressor(gamma_features=[], l1_ratio=1, alpha=0.5, shape_alpha=0.1).fit(
        X[:35], y[:35]
    )
    used = model.mu_coef_.any(axis=0)
    assert used[:3].any() and used.sum() < 15
    assert model.aic(X, y) == pytest.approx(
        2 * (9 + 4 * used.sum()) - 400 * model.score(X, y)
    )


def test_the_gamma_link_is_told_why_it_runs_on():
    with pytest.warns(ConvergenceWarning, match="lasso.*link='log'"):
        ml_regressor(l1_ratio=1, alpha=0.05, max_iter=30).fit(X, y)


@pytest.mark.parametrize("settings", [{"gamma_features": []}, {"link": "log"}])
@pytest.mark.parametrize("signs", [[1, 1, 1, -1], [1, 1, 1, 1.1]])
def test_a_warm_start_on_other_data_reaches_the_cold_fit(settings, signs):
    W, old = gamma_regression(300, link="log", random_state=0)
    cold = ml_regressor(**settings).fit(W, old * signs)
    warm = ml_regressor(warm_start=True, **settings).fit(W, old).fit(W, old * signs)
    assert_allclose(warm.reference_axes_, cold.reference_axes_)
    assert_allclose(
        warm.score_samples(W, old * signs),
        cold.score_samples(W, old * signs),
        atol=2e-3,
    )


def test_bad_settings():
    for name, value in (
        ("l1_ratio", 2),
        ("shape_alpha", -1),
        ("df", 0),
        ("verbose", "yes"),
    ):
        with pytest.raises(ValueError, match=f"{name} must be"):
            ml_regressor(**{name: value}).fit(X[:, :1], y)
