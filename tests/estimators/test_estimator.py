import numpy as np
import pytest
from helpers import M1, random_esag, rotation, unit
from numpy.testing import assert_allclose
from pinned import ml_estimator
from scipy.linalg import expm
from scipy.optimize import minimize
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from esag_learn import ESAG
from esag_learn._distribution.frames import EigenFrame, log_density
from esag_learn._distribution.laws import GAUSSIAN
from esag_learn._solvers.marginal import fit_frames
from esag_learn._solvers.rows import Rows
from esag_learn._solvers.scoring import Shape
from esag_learn.preprocessing import CompositionToSphere

Y = M1.rvs(200, 0)
SHAPES = ["full", "isotropic", (2, 1), (1, 2)]


def test_iris():
    fit = ml_estimator().fit(load_iris().data)
    assert fit.log_likelihood_ == pytest.approx(696.90998, abs=1e-5)


@pytest.mark.parametrize("alpha", [0, 0.3])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_general_optimiser_finds_nothing_better(shape, alpha):
    fit = ml_estimator(shape=shape, alpha=alpha).fit(Y)
    blocks = Shape.parse(shape, 4).blocks
    assert len(np.unique(fit.eigenvalues_.round(10))) == len(blocks)

    def loss(x):
        skew = np.zeros((4, 4))
        skew[np.triu_indices(4, 1)] = x[:6]
        logs = np.log(fit.eigenvalues_) + np.repeat(x[7:], blocks)
        logs -= logs.mean()
        frame = EigenFrame(
            np.array(fit.concentration_ + x[6]),
            np.exp(logs),
            fit._fitted.parameters.axes[0] @ expm(skew - skew.T),
        )
        return alpha * logs @ logs - log_density(Y.T, frame, GAUSSIAN).mean()

    origin = np.zeros(7 + len(blocks))
    assert minimize(loss, origin + 0.01).fun > loss(origin) - 1e-8


@pytest.mark.parametrize("d", [2, 3, 6, 20])
def test_recovers_the_parameters(d):
    esag = random_esag(d)
    fit = ml_estimator().fit(esag.rvs(40_000, 1))
    assert_allclose(fit.mu_, esag.mu, atol=0.1)
    assert_allclose(fit.covariance_, esag.covariance, atol=0.03 * esag.covariance.max())
    assert_allclose(ESAG(fit.mu_, fit.gamma_).covariance, fit.covariance_, atol=1e-9)


@pytest.mark.parametrize("turn", [rotation(4), np.eye(4)[[2, 0, 3, 1]]])
@pytest.mark.parametrize("alpha", [0, 0.1])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_fit_turns_with_the_data(shape, alpha, turn):
    fit, turned = (
        ml_estimator(shape=shape, alpha=alpha).fit(X) for X in (Y, Y @ turn.T)
    )
    assert_allclose(turned.mu_, turn @ fit.mu_, atol=1e-9)
    assert_allclose(turned.covariance_, turn @ fit.covariance_ @ turn.T, atol=1e-9)


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_weights_are_repeats(alpha):
    counts = np.random.default_rng(0).integers(4, size=len(Y))
    weighted = ml_estimator(alpha=alpha).fit(Y, sample_weight=counts)
    repeated = ml_estimator(alpha=alpha).fit(np.repeat(Y, counts, axis=0))
    assert_allclose(weighted.gamma_, repeated.gamma_, atol=1e-8)
    assert_allclose(weighted.log_likelihood_, repeated.log_likelihood_)
    assert_allclose(
        weighted.score(Y, sample_weight=counts) * counts.sum(), weighted.log_likelihood_
    )


def test_alpha_shrinks_and_fits_fewer_rows_than_columns():
    wide = random_esag(30, concentration=20).rvs(10, 0)
    fits = [ml_estimator(alpha=alpha).fit(wide) for alpha in (0.5, 5, 1e5)]
    ratios = [fit.eigenvalues_[-1] / fit.eigenvalues_[0] for fit in fits]
    assert ratios[0] > ratios[1] > ratios[2] == pytest.approx(1, abs=1e-3)


def test_a_stack_equals_separate_fits():
    sets = np.stack(
        [random_esag(4, j, rho).rvs(60, j).T for j, rho in enumerate([0.1, 2, 50])]
    )
    together = fit_frames(Rows(sets).stack(), Shape((1, 1, 1)), GAUSSIAN)
    for j, columns in enumerate(sets):
        alone = ml_estimator().fit(columns.T)
        assert_allclose(together.frame.mu[j], alone.mu_, atol=1e-7)


@pytest.mark.parametrize("shape, count", list(zip(SHAPES, [9, 4, 7, 7], strict=True)))
def test_criteria(shape, count):
    fit = ml_estimator(shape=shape).fit(Y)
    assert_allclose(fit.aic(Y), 2 * count - 2 * fit.log_likelihood_)
    assert_allclose(fit.bic(Y), np.log(200) * count - 2 * fit.log_likelihood_)


def test_samples_come_from_the_fit():
    fit = ml_estimator().fit(Y)
    assert fit.sample().shape == (1, 4)
    assert_allclose(ml_estimator().fit(fit.sample(20_000, 0)).mu_, fit.mu_, atol=0.06)


def test_warm_start_goes_on_after_a_warning():
    model = ml_estimator(max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        first = model.fit(Y).log_likelihood_
    assert not model.converged_
    with pytest.warns(ConvergenceWarning):
        assert model.fit(Y).log_likelihood_ > first
    assert model.set_params(max_iter=50).fit(Y[:, :3]).converged_


def test_model_selection():
    parts = ESAG([12, 12, 12, 12], [0, 0, 0, 0, 6]).rvs(300, 0) ** 2
    pipeline = make_pipeline(CompositionToSphere(), ml_estimator())
    grid = {"esagestimator__shape": SHAPES, "esagestimator__alpha": [0, 10]}
    best = GridSearchCV(pipeline, grid).fit(parts).best_params_
    assert best == {"esagestimator__shape": (2, 1), "esagestimator__alpha": 0}
    first = ml_estimator().fit(unit(Y[100:])).score(Y[:100])
    assert_allclose(cross_val_score(ml_estimator(), Y, cv=2)[0], first)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"shape": (2, 2)}, "sum to 3"),
        ({"shape": "round"}, "shape must be"),
        ({"alpha": -1}, "alpha must be"),
        ({"max_iter": 0}, "max_iter must be"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ml_estimator(**settings).fit(Y)
