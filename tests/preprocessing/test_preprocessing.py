import numpy as np
import pandas as pd
import pytest
from helpers import unit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esag_learn.preprocessing import AnglesToSphere, CompositionToSphere

COUNTS = np.array([[1, 0, 3], [9, 16, 0], [0, 0, 7]])
SHARES = COUNTS / COUNTS.sum(axis=1, keepdims=True)
HALF = 0.5**0.5


@pytest.mark.parametrize(
    "parts",
    [COUNTS, SHARES, 100 * SHARES, 1e6 * SHARES, 1e-300 * COUNTS, 1e307 * COUNTS],
)
def test_units_do_not_matter(parts):
    to_sphere = CompositionToSphere()
    assert_allclose(to_sphere.fit_transform(parts), np.sqrt(SHARES))
    assert_allclose(to_sphere.inverse_transform(-4 * np.sqrt(SHARES)), SHARES)


@pytest.mark.parametrize(
    "row, message",
    [
        ([-0.05, 1], r"row 1 .*column 'As'.*detection limit"),
        ([0, 0], "all zero in row 1"),
    ],
)
def test_bad_compositions(row, message):
    with pytest.raises(ValueError, match=message):
        CompositionToSphere().fit(pd.DataFrame([[1, 2], row], columns=["As", "Fe"]))


@pytest.mark.parametrize(
    "convention, angles, direction",
    [
        ("lat_lon", [45, -90], [0, -HALF, HALF]),
        ("lon_lat", [-90, 45], [0, -HALF, HALF]),
        ("dec_inc", [270, -45], [0, -HALF, -HALF]),
        ("circular", [225], [-HALF, -HALF]),
        ("hyperspherical", [135, 90, 270], [-HALF, 0, 0, -HALF]),
    ],
)
@pytest.mark.parametrize("degrees", [True, False])
def test_conventions(convention, angles, direction, degrees):
    angles = [angles] if degrees else np.radians([angles])
    to_sphere = AnglesToSphere(convention, degrees=degrees)
    assert_allclose(to_sphere.fit_transform(angles), [direction], atol=1e-15)
    assert_allclose(to_sphere.inverse_transform([direction]), angles)


@given(
    st.sampled_from(
        [
            ("lat_lon", 3),
            ("lon_lat", 3),
            ("dec_inc", 3),
            ("circular", 2),
            ("hyperspherical", 2),
            ("hyperspherical", 6),
        ]
    ),
    st.integers(0, 999),
)
def test_round_trip_with_poles_and_seams(case, seed):
    convention, d = case
    Y = np.vstack(
        [
            unit(np.random.default_rng(seed).standard_normal((9, d))),
            np.eye(d),
            -np.eye(d),
        ]
    )
    to_sphere = AnglesToSphere(convention).fit(np.zeros((1, d - 1)))
    assert_allclose(to_sphere.transform(to_sphere.inverse_transform(Y)), Y, atol=1e-14)


def test_both_ranges_of_longitude_agree():
    east, west = AnglesToSphere().fit_transform([[10, 350], [10, -10]])
    assert_allclose(east, west)


@pytest.mark.parametrize(
    "convention, column", [("lat_lon", "a"), ("lon_lat", "b"), ("dec_inc", "b")]
)
def test_swapped_columns(convention, column):
    with pytest.raises(ValueError, match=rf"±90°.*row 0 .*column '{column}'.*swapped"):
        AnglesToSphere(convention).fit(pd.DataFrame({"a": [120], "b": [-91]}))


def test_degrees_passed_as_radians():
    with pytest.warns(UserWarning, match="look like degrees"):
        AnglesToSphere("circular", degrees=False).fit([[10], [170]])


def test_wrong_width():
    with pytest.raises(ValueError, match="takes 2"):
        AnglesToSphere().fit([[1, 2, 3]])
