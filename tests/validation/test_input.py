import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pinned import ml_classifier, ml_estimator, ml_mixture, ml_regressor
from scipy import sparse

from esag_learn import (
    GoodnessOfFit,
)
from esag_learn.preprocessing import CompositionToSphere

COUNTS = np.random.default_rng(0).integers(1, 200, size=(40, 3))
NAMES = ["Na", "K", "Ca"]
OTHER = np.arange(40) % 2


def frozen(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "int": np.asarray,
    "uint8": lambda x: x.astype(np.uint8),
    "float32": lambda x: x.astype(np.float32),
    "read-only": frozen,
    "fortran": lambda x: np.asfortranarray(x, dtype=float),
    "sparse": sparse.csr_matrix,
    "pandas": lambda x: pd.DataFrame(x, columns=NAMES, index=np.arange(len(x))[::-1]),
    "nullable": lambda x: pd.DataFrame(x, columns=NAMES).astype(
        {"Na": "Int64", "K": "Float32"}
    ),
    "polars": lambda x: pl.DataFrame(x, schema=NAMES, orient="row"),
    "tiny": lambda x: x * 1e-200,
    "huge": lambda x: x * 1e200,
    "mixed lengths": lambda x: x * 10.0 ** np.linspace(-200, 200, len(x))[:, None],
}
USES = {
    "estimator": lambda T: ml_estimator().fit(T).score_samples(T),
    "mixture": lambda T: ml_mixture(2, random_state=0).fit(T).score_samples(T),
    "classifier": lambda T: ml_classifier().fit(T, OTHER).predict_proba(T),
    "test": lambda T: GoodnessOfFit(n_bootstrap=2).fit_transform(T),
    "response": lambda T: (
        ml_regressor(link="log").fit(OTHER[:, None], T).predict([[1]])
    ),
    "compositions": lambda T: CompositionToSphere().fit_transform(T),
}
every_use = pytest.mark.parametrize("use", USES.values(), ids=USES)


@every_use
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_one_result(use, form):
    assert_allclose(use(form(COUNTS)), use(COUNTS.astype(float)), rtol=1e-6, atol=1e-9)


@every_use
def test_the_callers_array_is_untouched(use):
    table = np.asfortranarray(COUNTS, dtype=float)
    use(table)
    assert np.array_equal(table, COUNTS)


def spoiled(value, column="K", dtype=float):
    table = pd.DataFrame(COUNTS, columns=NAMES).astype(dtype)
    table.loc[[3, 7], column] = value
    return table


@every_use
@pytest.mark.parametrize(
    "table, message",
    [
        (spoiled(np.nan), "NaN.*rows 3 and 7.*column 'K'.*impute"),
        (spoiled(pd.NA, dtype="Int64"), "NaN.*rows 3 and 7.*column 'K'"),
        (
            pl.DataFrame(spoiled(np.nan).to_dict("list")).fill_nan(None),
            "NaN.*rows 3 and 7.*'K'",
        ),
        (spoiled(np.inf), "infinity.*rows 3 and 7.*column 'K'"),
        (spoiled(0, NAMES), "all zero in rows 3 and 7"),
        (spoiled("<0.01", dtype=object), "text.*<0.01.*column 'K'"),
        (spoiled(1).assign(site="Anoia"), "text.*column 'site'"),
        (spoiled(1).assign(day=pd.Timestamp(0)), "column 'day'"),
        ([[1, 2, 3], [1, 2]] * 20, "differ in length"),
    ],
)
def test_bad_cells_are_named(use, table, message):
    with pytest.raises(ValueError, match=message):
        use(table)


@pytest.mark.parametrize(
    "table, message",
    [
        (COUNTS[:3], "too few rows: 3 distinct.*alpha"),
        (np.tile(COUNTS[:2], (9, 1)), "too few rows: 2 distinct.*alpha"),
        (np.outer(np.arange(1, 9), [1, 2, 3]), "identical.*alpha"),
        (spoiled(1).assign(K=0), "subspace.*column 'K' is always zero.*alpha"),
        (spoiled(1).eval("total = Na + Ca"), "subspace.*'Na', 'Ca' and 'total'.*alpha"),
        (COUNTS[0], "2D"),
        (COUNTS[:, :1], "AnglesToSphere"),
    ],
)
def test_rows_that_cannot_be_fitted(table, message):
    with pytest.raises(ValueError, match=message):
        ml_estimator().fit(table)


def test_alpha_is_a_remedy_for_a_subspace():
    assert ml_estimator(alpha=0.1).fit(spoiled(1).assign(K=0)).converged_


@pytest.mark.parametrize("total, digits", [(1, 12), (100, 1), (1e6, 0)])
@pytest.mark.parametrize("d", [2, 3])
def test_raw_compositions_get_a_warning(total, digits, d):
    parts = (total * COUNTS[:, :d] / COUNTS[:, :d].sum(axis=1, keepdims=True)).round(
        digits
    )
    with pytest.warns(UserWarning, match="CompositionToSphere") as caught:
        ml_estimator().fit(parts)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "weights, message",
    [
        (-OTHER, "negative in rows 1, 3"),
        (OTHER[1:], "one weight a row"),
        (0 * OTHER, "zero"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        ml_estimator().fit(COUNTS, sample_weight=weights)


def test_reordered_columns_are_refused():
    table = spoiled(1)
    with pytest.raises(ValueError, match="same order"):
        ml_estimator().fit(table).score(table[NAMES[::-1]])
    X = OTHER[:, None]
    with pytest.raises(ValueError, match="in that order"):
        ml_regressor(link="log").fit(X, table).score(X, table[NAMES[::-1]])
