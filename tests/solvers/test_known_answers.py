"""Published and independently computed figures on the public data sets."""

import numpy as np
import pytest
from helpers import CATIONS, ignore_disagreement, ignore_lobes, roots, unit
from numpy.testing import assert_allclose
from pinned import ml_estimator, ml_mixture, ml_regressor
from sklearn.pipeline import make_pipeline

from esag_learn import GoodnessOfFit
from esag_learn.inference import bootstrap, isotropy_test
from esag_learn.preprocessing import AnglesToSphere, CompositionToSphere

SECTION_6 = {
    "At": {
        "mu": [1.99, 5.74, 7.95, 4.59],
        "V": [0.93, 1.15, -0.76, -0.09, 2.77, -1.41, -0.27, 1.99, 0.38, 0.73],
        "eigenvalues": [0.37, 0.62, 4.44],
        "norm": 6.24,
        "log_likelihood": 200.205857,
        "composition": [0.03, 0.27, 0.52, 0.18],
        "errors": [0.05, 0.10, 0.69],
        "at the maximum": {},
    },
    "LLt": {
        "mu": [3.27, 8.56, 9.01, 5.78],
        "V": [0.63, 1.50, -0.71, -0.90, 5.36, -2.66, -3.17, 2.43, 2.10, 2.91],
        "eigenvalues": [0.19, 0.54, 9.61],
        "norm": 17.03,
        "log_likelihood": 161.609474,
        "composition": [0.05, 0.37, 0.41, 0.17],
        "errors": [0.04, 0.13, 1.75],
        # Three printed entries are one off in the last digit. SciPy's BFGS, started
        # from the paper's μ, also ends here.
        "at the maximum": {3: 5.78517, 5: 1.49441, 13: 2.91511},
    },
}


def cations(rivers, *locations):
    return roots(rivers.loc[rivers.location.isin(locations), CATIONS])


@pytest.mark.parametrize("location", SECTION_6)
def test_section_6(rivers, location):
    paper, parts = SECTION_6[location], rivers.loc[rivers.location == location, CATIONS]
    to_sphere, fit = make_pipeline(CompositionToSphere(), ml_estimator()).fit(parts)
    assert_allclose(fit.log_likelihood_, paper["log_likelihood"], atol=1e-6, rtol=0)
    ours = np.append(fit.mu_, fit.covariance_[np.triu_indices(4)])
    printed = np.append(paper["mu"], paper["V"])
    exact = paper["at the maximum"]
    assert_allclose(ours[list(exact)], list(exact.values()), atol=1e-4)
    printed[list(exact)] = list(exact.values())
    assert_allclose(ours, printed, atol=0.005)
    assert_allclose(fit.eigenvalues_, paper["eigenvalues"], atol=0.0051)
    assert_allclose(np.linalg.norm(fit.gamma_), paper["norm"], atol=0.0051)
    # The paper rounds these so that they sum to 1.
    assert_allclose(
        to_sphere.inverse_transform([fit.mu_])[0], paper["composition"], atol=0.0065
    )


@pytest.mark.parametrize("location", SECTION_6)
def test_standard_errors_and_isotropy(rivers, location):
    Y = cations(rivers, location)
    result = bootstrap(ml_estimator(), Y, n_bootstrap=2000, random_state=0)
    errors = result.standard_error["eigenvalues"]
    assert_allclose(errors, SECTION_6[location]["errors"], rtol=0.06, atol=0.005)
    for shape in "isotropic", (1, 2):
        assert (
            isotropy_test(ml_estimator(), Y, shape=shape, random_state=0).pvalue < 0.01
        )


def test_tail_pvalues(rivers):
    test = GoodnessOfFit(n_bootstrap=2000, random_state=0)
    pvalues = [
        test.fit(cations(rivers, *locations)).component_pvalues_["tails"]
        for locations in (["At"], ["LLt"], ["At", "LLt"])
    ]
    assert pvalues[0] == pytest.approx(0.33, abs=0.04)
    assert pvalues[1] == pytest.approx(0.03, abs=0.015)
    assert pvalues[2] < 0.002


def test_river_log_likelihoods(rivers):
    def reached(Y):
        return ml_estimator().fit(Y).log_likelihood_

    assert reached(cations(rivers, "At", "LLt")) == pytest.approx(325.882386, abs=1e-6)
    assert reached(roots(rivers.loc[:, "Na":])) >= 13306.474
    assert reached(roots(rivers.loc[:, "H":])) >= 19091.51


@pytest.mark.parametrize("first", ["H", "Na"])
def test_the_fit_to_many_parts_stays_with_the_rows(rivers, first):
    Y = roots(rivers.loc[:, first:])
    assert ml_estimator().fit(Y).mean_direction_ @ unit(Y.mean(axis=0)) > 0.999


@ignore_lobes
def test_palaeomagnetic_log_likelihoods(poles, polarities):
    for angles, convention, value in (
        (poles, "lat_lon", -64.61880),
        (polarities, "dec_inc", -42.57966),
    ):
        fit = make_pipeline(AnglesToSphere(convention), ml_estimator()).fit(angles)[-1]
        assert fit.log_likelihood_ == pytest.approx(value, abs=1e-5)


def test_the_polarities_are_separated(polarities):
    model = make_pipeline(AnglesToSphere("dec_inc"), ml_mixture(2, random_state=0))
    northerly = np.cos(np.radians(polarities[:, 0])) > 0
    assert np.array_equal(model.fit_predict(polarities) == 0, northerly)


@pytest.mark.parametrize(
    "link, shape_features, value",
    [
        ("gamma", None, 361.8153),
        ("log", None, 361.8153),
        ("gamma", [], 333.036),
        ("log", [], 336.999),
    ],
)
def test_regression_on_location(rivers, link, shape_features, value):
    both = rivers[rivers.location.isin(["At", "LLt"])]
    model = ml_regressor(link=link, gamma_features=shape_features)
    model.fit(both[["location"]] == "At", roots(both[CATIONS]))
    assert model.log_likelihood_ == pytest.approx(value, abs=5e-4)


@ignore_disagreement
@pytest.mark.parametrize(
    "link, shape_features, more, least",
    [
        ("gamma", [], [], 2094.6915),
        ("log", [], [], 2089.2125),
        ("gamma", None, [], 2240),
        ("log", None, [], 2214.0745),
        ("gamma", None, ["Sr", "NH4"], 4780),
        ("log", None, ["Sr", "NH4"], 4800.7735),
    ],
)
def test_regression_on_anions(rivers, link, shape_features, more, least):
    X, y = np.log(rivers[["Cl", "SO4"]]), roots(rivers[CATIONS + more])
    n_init = 10 if link == "gamma" and shape_features is None else None
    model = ml_regressor(link=link, gamma_features=shape_features, n_init=n_init).fit(
        X, y
    )
    assert model.predict_distribution(X).logpdf(y).sum() >= least
