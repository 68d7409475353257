"""Tables of many parts, under a low rank."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import GIVEN, closed, low_rank_table, survey
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from esag_learn import (
    CompositionEstimator,
    CompositionRegressor,
    GoodnessOfFit,
    inference,
    plotting,
)
from esag_learn.preprocessing import CompositionImputer

FEW = {"n_bootstrap": 3, "random_state": 0}


def sparse_counts(n, d, seed=0):
    rng, site = np.random.default_rng(seed), np.arange(n) % 2
    logs = rng.normal(0, 1, d) + np.outer(site, rng.normal(0, 0.7, d))
    logs += rng.normal(size=(n, 2)) @ rng.normal(0, 0.5, (2, d)) + rng.normal(
        0, 0.5, (n, d)
    )
    counts = rng.multinomial(rng.integers(2 * d, 6 * d, n), closed(np.exp(logs)))
    sheet = pd.DataFrame(
        {"site": np.array(["bog", "dune"])[site], "pH": rng.normal(6, 1, n)}
    )
    return sheet, counts[:, counts.any(axis=0)]


X, COUNTS = sparse_counts(40, 60)


@pytest.fixture(scope="module")
def model():
    return CompositionRegressor().fit(X, COUNTS)


def test_auto_chooses_the_shape(model):
    W, parts, *_ = low_rank_table(100, 6, 1)
    assert CompositionRegressor(power=0.25, df=8).fit(W, parts).rank_ is None
    assert CompositionRegressor(**GIVEN).fit(*survey()).rank_ is None
    assert 1 <= model.rank_ <= 4
    with pytest.raises(ValueError, match="Leave one or the other out"):
        CompositionRegressor(rank=2, shape_formula="pH").fit(X, COUNTS)


def test_expected_shares_average_to_the_observed(model):
    bog = X.site == "bog"
    assert_allclose(
        model.predict(X)[bog].mean(axis=0), closed(COUNTS)[bog].mean(axis=0), atol=1e-5
    )


def test_draws_have_the_tables_zeros(model):
    drawn = np.array([model.sample(X, k, totals=COUNTS.sum(axis=1)) for k in range(20)])
    assert (drawn == 0).mean() == pytest.approx((COUNTS == 0).mean(), abs=0.02)


@pytest.mark.parametrize("total", [1, 100])
def test_shares_answer_as_their_counts(model, total):
    other = CompositionRegressor().fit(X, total * closed(COUNTS))
    assert_allclose(other.predict(X), model.predict(X), rtol=1e-6)
    assert other.score(X, total * closed(COUNTS)) == pytest.approx(
        model.score(X, COUNTS)
    )


def test_limits_by_row(model):
    limits = 0.5 / COUNTS.sum(axis=1, keepdims=True)
    other = CompositionRegressor(detection_limits=limits).fit(X, closed(COUNTS))
    assert_allclose(other.loadings_, model.loadings_, atol=1e-6)


def test_the_order_of_rows_and_parts_does_not_matter(model):
    other = CompositionRegressor().fit(X[::-1], COUNTS[::-1, ::-1])
    assert other.score(X, COUNTS[:, ::-1]) == pytest.approx(
        model.score(X, COUNTS), abs=1e-3
    )


def test_weights():
    model, weights = CompositionRegressor(power=0.25, df=8), np.arange(40) % 5 > 0
    with pytest.warns(UserWarning, match="never above"):
        table = np.c_[COUNTS, ~weights]
        kept = model.fit(X[weights], table[weights]).predict(X)
        assert_allclose(model.fit(X, table, 7.0 * weights).predict(X), kept, rtol=1e-6)
    weights = np.where(X.pH > 6, 3.0, 1.0)
    predicted = model.fit(X, COUNTS, weights).predict(X)
    assert_allclose(weights @ (predicted - closed(COUNTS)), 0, atol=1e-3)


def test_ridge_shrinks_and_lasso_selects():
    def slopes(**options):
        fit = CompositionRegressor(power=0.25, df=8, **options).fit(X, COUNTS)
        rows = pd.DataFrame({"site": ["bog", "dune", "bog"], "pH": [6, 6, 7]})
        return np.abs(np.log(fit.predict(rows)[1:] / fit.predict(rows)[0])).mean(axis=1)

    assert (slopes(alpha=5) < 0.5 * slopes()).all()
    site, acidity = slopes(alpha=1.5, l1_ratio=1)
    assert site > 0.05
    assert acidity == 0


def test_cells_above_a_limit():
    W, parts, *_ = low_rank_table(300, 8, 1)
    limit = float(f"{np.quantile(parts[:, 0], 0.6):.3g}")
    above, table = parts[:, 0] > limit, parts.astype(object)
    table[above, 0] = f">{limit}"
    whole, capped = (
        CompositionRegressor(power=0.25, rank=3).fit(W, x).predict(W)
        for x in (parts, table)
    )
    assert_allclose(capped, whole, rtol=0.05)
    filled = CompositionImputer().fit_transform(table)[above, 0]
    assert filled.min() > limit
    assert abs(np.log(filled / parts[above, 0]).mean()) < 0.05


@pytest.mark.parametrize("rank", [None, 3])
def test_a_block_of_missing_parts_is_unbiased(rank):
    def error(seed):
        rng = np.random.default_rng(seed)
        whole = np.exp(
            rng.normal(0, 0.5, (160, 1)) * (np.arange(8) > 2)
            + rng.normal(0, 0.1, (160, 8))
        )
        site, gaps = np.c_[np.arange(160) >= 80], whole.copy()
        gaps[110:, 3:] = np.nan
        fit = CompositionRegressor(rank=rank).fit(site, gaps)
        return np.log(
            fit.predict(site[-1:])[0, 3:].sum()
            / closed(whole)[80:110, 3:].sum(axis=1).mean()
        )

    assert abs(np.mean([error(seed) for seed in range(5)])) < 0.02


WIDE = sparse_counts(24, 3000)
USES = {
    "fit": lambda m, X, y: m.fit(X, y),
    "predict": lambda m, X, y: (m.predict(X), m.score(X, y), m.sample(X, 0)),
    "pickle": lambda m, X, y: pickle.loads(pickle.dumps(m)),
    "fit test": lambda m, X, y: GoodnessOfFit(m, statistic="omnibus", **FEW).fit(X, y),
    "anova": lambda m, X, y: inference.anova(m, X, y, n_bootstrap=19),
    "effects": lambda m, X, y: plotting.EffectsDisplay.from_estimator(
        m, X, y, features="site", n_bootstrap=50
    ),
    "errors": lambda m, X, y: str(inference.standard_errors(m, X, y)),
    "covariate": lambda m, X, y: inference.covariate_test(
        m, X, y, features="pH", **FEW
    ),
    "isotropy": lambda m, X, y: inference.isotropy_test(m, X, y, **FEW),
    "outliers": lambda m, X, y: str(inference.outliers(m, X, y)),
    "bootstrap": lambda m, X, y: inference.bootstrap(m, X, y, **FEW).standard_error,
    "region": lambda m, X, y: inference.prediction_region(
        m, X, y, at=X[:1], level=0.8
    ).contains(y[:1]),
    "ordination": plotting.OrdinationDisplay.from_estimator,
    "prediction": plotting.PredictionDisplay.from_estimator,
    "qq": plotting.QQDisplay.from_estimator,
    "residuals": plotting.ResidualDisplay.from_estimator,
    "pairs": lambda m, X, y: plotting.RegionDisplay.from_estimator(
        CompositionEstimator(power=0.25, df=8).fit(y), y
    ),
}


@pytest.fixture(scope="module")
def wide_model():
    return CompositionRegressor(power=0.25, df=8).fit(*WIDE)


@pytest.mark.parametrize("use", USES)
def test_nothing_forms_a_square_matrix_of_the_parts(wide_model, use):
    tracemalloc.start()
    try:
        USES[use](wide_model, *WIDE)
        most = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert most < 8 * WIDE[1].shape[1] ** 2


def test_a_sparse_table_is_read_as_a_dense_one(model):
    other = CompositionRegressor().fit(X, sparse.csr_matrix(COUNTS))
    assert_array_equal(other.predict(X), model.predict(X))


@pytest.mark.parametrize(
    ("shape", "limit"), [((10**5, 10**6), "50,000"), ((10**6, 40_000), "cells")]
)
def test_a_vast_sparse_table_is_refused_before_it_is_made_dense(shape, limit):
    for model in CompositionEstimator(), CompositionImputer():
        with pytest.raises(ValueError, match=limit):
            model.fit(sparse.csr_matrix(shape))


def test_a_full_shape_names_its_own_limit():
    with pytest.raises(ValueError, match="at most 1,000 parts"):
        CompositionRegressor(rank=None).fit(*WIDE)


@pytest.mark.parametrize("df", [5, np.inf])
def test_the_nearest_esag_reports_its_own_likelihood(df):
    X, parts, *_ = low_rank_table(60, 30, 2)
    weights = np.arange(60) % 3 + 1
    model = CompositionRegressor(rank=2, power=0.25, df=df)
    sphere = model.fit(X, parts, sample_weight=weights).regressor_
    values = sphere.score_samples(X, parts**0.25)
    assert sphere.log_likelihood_ == pytest.approx(weights @ values, rel=1e-9)
