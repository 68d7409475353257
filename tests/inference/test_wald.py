import numpy as np
import pandas as pd
import pytest
from helpers import M1
from pinned import gamma_regression, ml_estimator, ml_regressor

from esag_learn.inference import covariate_test, standard_errors

LOG = ml_regressor(link="log")


@pytest.fixture(scope="module")
def rows():
    X, y = gamma_regression(1500, n_features=1, link="log", random_state=0)
    noise = np.random.default_rng(0).normal(size=1500)
    return pd.DataFrame({"dose": X[:, 0], "noise": noise}), y


def test_it_is_near_the_likelihood_ratio(rows):
    errors = standard_errors(LOG, *rows, robust=False)
    table = errors.covariate_tests()
    assert table.df.tolist() == [4, 5, 4, 5]
    assert (table.pvalue["dose"] < 1e-6).all()
    for part, affects in ("mu", "mu"), ("shape", "gamma"):
        ratio = covariate_test(
            LOG, *rows, features=["noise"], affects=affects, method="chi2"
        )
        assert table.statistic["noise", part] == pytest.approx(
            ratio.statistic, rel=0.05
        )
    assert "noise: shape" in repr(errors)
    assert "noise: shape" in errors._repr_html_()


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_nothing_depends_on_the_units(rows, unit):
    X, y = rows
    plain, other = (standard_errors(LOG, X * scale, y) for scale in (1, unit))
    assert np.allclose(other.z, plain.z, rtol=1e-4)
    assert np.allclose(other.standard_error[:, 1] * unit, plain.standard_error[:, 1])
    assert np.allclose(
        other.covariate_tests().statistic, plain.covariate_tests().statistic, rtol=1e-4
    )


def test_copies_of_a_row_count_once_with_groups(rows):
    X, y = rows
    copies = np.arange(1500).repeat(3)
    once = standard_errors(LOG, X, y).covariate_tests()
    thrice = standard_errors(LOG, X.to_numpy()[copies], y[copies], groups=copies)
    assert np.allclose(thrice.covariate_tests().statistic, once.statistic, rtol=0.01)


def test_it_says_what_it_cannot_test(rows):
    X, y = rows

    def notes(*arguments, **options):
        table = standard_errors(*arguments, **options).covariate_tests()
        assert (table.pvalue.isna() == (table.note != "")).all()
        return table.note.tolist()

    assert notes(LOG, X[:100], y[:100]) == ["too few rows"] * 4
    assert notes(LOG, X, y, groups=np.arange(1500) % 10)[1] == "too few groups"
    assert notes(ml_regressor(n_init=1), X[["noise"]], M1.rvs(1500, 0)) == [
        "",
        "use covariate_test",
    ]
    with pytest.raises(ValueError, match="ESAGRegressor"):
        standard_errors(ml_estimator(), y).covariate_tests()
