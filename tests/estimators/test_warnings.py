"""The sphere models say when the paper's defaults mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import data_file
from helpers import closed
from pinned import ml_estimator, ml_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline

from esag_learn import ESAG
from esag_learn.exceptions import ESAGWarning, FitWarning, InputWarning
from esag_learn.inference import bootstrap, covariate_test, effects, prediction_region
from esag_learn.preprocessing import CompositionToSphere, FlipToHemisphere

RNG, GROUP = np.random.default_rng(0), np.repeat([[0], [1]], 40, axis=0)
SHARES = pd.DataFrame(RNG.dirichlet([15, 30, 30, 30], 80), columns=[*"abcd"])
CONSTANT = ml_regressor(link="log", gamma_features=[])


def behind(**settings):
    return TransformedTargetRegressor(
        CONSTANT, transformer=CompositionToSphere(**settings), check_inverse=False
    )


@pytest.mark.parametrize(
    "zeros, rows, message",
    [
        (0.5, 1, "larger than most"),
        ("replace", 40, "'a' a share of about"),
        ("replace", 80, "always zero in column 'a'"),
    ],
)
def test_a_replacement_that_decides(zeros, rows, message):
    with pytest.warns(UserWarning, match=f"{message}.*CompositionRegressor") as caught:
        CompositionToSphere(zeros=zeros).fit_transform(
            SHARES.assign(a=SHARES.a.mask(SHARES.index < rows, 0))
        )
    assert len(caught) == 1


def test_a_replacement_in_another_unit():
    table = SHARES.assign(a=SHARES.a.mask(SHARES.index < 2, 0))
    with pytest.warns(UserWarning, match="another unit"):
        CompositionToSphere(zeros="replace").fit(100 * table).transform(table)


def test_a_part_that_one_level_lacks():
    table = SHARES.assign(a=SHARES.a * GROUP[:, 0])
    with pytest.warns(UserWarning, match="x0 = '0', the part 'a' is always zero"):
        covariate_test(behind(zeros=1e-4), GROUP, table, features=[0], method="flip")


def test_groups_of_different_depth():
    shares = closed(0.5 ** np.arange(10) * RNG.lognormal(size=(80, 10)))
    counts = RNG.multinomial(500 + 4500 * GROUP[:, 0], shares)
    with pytest.warns(UserWarning, match="totals differ about 10-fold"):
        effects(behind(power=0.1, zeros=0.5), GROUP, counts)


@pytest.mark.parametrize("names", [["dec", "inc"], None])
def test_degrees_are_not_vectors(names):
    angles = pd.DataFrame(RNG.normal([120, 30], 6, (50, 2)), columns=names)
    for model in FlipToHemisphere(), ml_estimator():
        with pytest.warns(UserWarning, match="look like angles.*AnglesToSphere"):
            model.fit(angles)


def test_a_centre_is_not_a_mean():
    model = make_pipeline(CompositionToSphere(power=0.02), ml_estimator())
    with pytest.warns(UserWarning, match="centre.*not the mean"):
        bootstrap(
            model, RNG.lognormal([3, 3, 0], [0.1, 0.1, 1.5], (600, 3)), n_bootstrap=2
        )


def test_a_region_that_misses_its_own_rows():
    Y = ESAG(np.full(8, 20.0), df=4).rvs(600, 0)
    with pytest.warns(UserWarning, match="method='conformal'"):
        prediction_region(
            ml_estimator(),
            Y,
            level=0.99,
            method="bootstrap",
            n_bootstrap=20,
            random_state=0,
        )


def test_a_test_that_trusts_the_wrong_tails():
    soils = pd.read_csv(data_file("gemas.csv")).loc[:199, "Al":"Nb"]
    coin = np.random.default_rng(1).integers(2, size=(200, 1))
    with pytest.warns(UserWarning, match="sign flips.*do not"):
        covariate_test(
            ml_regressor(),
            coin,
            np.sqrt(closed(soils)),
            features=[0],
            statistic="lr",
            n_bootstrap=19,
            random_state=0,
        )


def test_one_class_of_warning_can_be_silenced_alone():
    shares = np.random.default_rng(0).dirichlet([30] * 20, 25)
    shares[:, 0] = shares[:, 1] + 3e-7 * shares[:, 0]
    shares = closed(shares)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ml_estimator().fit(shares)
        both = [x.category for x in caught]
        caught.clear()
        warnings.simplefilter("ignore", InputWarning)
        ml_estimator().fit(shares)
    assert both == [InputWarning, FitWarning]
    assert [x.category for x in caught] == [FitWarning]
    assert all(issubclass(x, ESAGWarning) and issubclass(x, UserWarning) for x in both)
