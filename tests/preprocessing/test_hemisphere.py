import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esag_learn import ESAG
from esag_learn.preprocessing import AnglesToSphere, FlipToHemisphere


@pytest.mark.parametrize("d", [2, 3, 7])
def test_reversed_rows_are_turned_back(d):
    Y, signs = ESAG(-4 * np.ones(d)).rvs(100, 0), np.repeat([1, -1], [60, 40])
    flip = FlipToHemisphere().fit(3 * Y * signs[:, None])
    assert_array_equal(flip.polarity(Y * signs[:, None]), signs)
    assert_allclose(flip.transform(3 * Y * signs[:, None]), Y)
    assert_allclose(flip.axis_, -np.ones(d) / np.sqrt(d), atol=0.05)


def test_rows_without_an_axis():
    with pytest.warns(UserWarning, match="no clear main axis"):
        FlipToHemisphere().fit(ESAG(np.zeros(3)).rvs(500, 0))


def test_compass_bearings():
    compass = AnglesToSphere("compass").fit([[90]])
    assert compass.get_feature_names_out().tolist() == ["north", "east"]
    assert_allclose(compass.transform([[90], [180]]), [[0, 1], [-1, 0]], atol=1e-15)
    assert_allclose(compass.inverse_transform([[0, -2]]), [[270]])
