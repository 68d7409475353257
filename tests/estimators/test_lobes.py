import numpy as np
import pytest
from pinned import ml_classifier, ml_estimator, ml_mixture, ml_regressor

from esag_learn import ESAG

RNG = np.random.default_rng(0)
WILD = np.vstack([RNG.normal(size=(5, 3)), RNG.normal([0, 0, 20], size=(95, 3))])
BOTH = RNG.normal([0, 0, 8], size=(100, 3)) * np.repeat([1, -1], [55, 45])[:, None]
X, CLEAN = RNG.normal(size=(100, 1)), RNG.normal([9, 0, 0], size=(100, 3))
FITS = {
    "estimator": lambda Y: ml_estimator().fit(Y),
    "mixture": lambda Y: ml_mixture().fit(Y),
    "class": lambda Y: ml_classifier().fit(np.r_[CLEAN, Y], np.repeat([0, 1], 100)),
    "log link": lambda Y: ml_regressor(link="log", gamma_features=[]).fit(X, Y),
    "gamma link": lambda Y: ml_regressor(gamma_features=[]).fit(X, Y),
}


@pytest.mark.filterwarnings("ignore:The mean direction at")
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize(
    "Y, advice", [(WILD, "df='auto'"), (BOTH, "FlipToHemisphere.*ESAGMixture")]
)
def test_a_mean_that_describes_no_rows(fit, Y, advice):
    with pytest.warns(UserWarning, match=f"two opposite lobes.*{advice}"):
        fit(Y)


def test_two_polarities_on_a_circle():
    with pytest.warns(UserWarning, match="opposite modes: fit both with ESAGMixture"):
        ml_estimator().fit(BOTH[:, 1:])


def test_a_component_that_spans_both_polarities():
    with pytest.warns(UserWarning, match="component . has two opposite lobes"):
        ml_mixture(2, random_state=0, n_init=10).fit(
            np.r_[BOTH, np.repeat(CLEAN, 2, axis=0) + np.array([40, 0, 0])]
        )


@pytest.mark.parametrize("d", [2, 3, 8])
@pytest.mark.parametrize("rho", [0, 1])
def test_diffuse_rows_stay_quiet(d, rho):
    for seed in range(10):
        assert ml_estimator().fit(ESAG(rho * np.eye(d)[0]).rvs(15 * d, seed)).converged_
