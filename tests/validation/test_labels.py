import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from esag_learn import ESAG, ESAGClassifier, ESAGEstimator, ESAGRegressor, GoodnessOfFit
from esag_learn.inference import bootstrap, covariate_test, effects, prediction_region
from esag_learn.metrics import angular_error, log_likelihood_scorer
from esag_learn.plotting import PredictionDisplay
from esag_learn.preprocessing import CompositionToSphere

RNG, IDS = np.random.default_rng(0), [f"s{i}" for i in range(90)]
X = pd.DataFrame(RNG.normal(size=(90, 2)), IDS, ["u", "v"])
y = pd.DataFrame(
    RNG.normal(np.array([12, 8, 4]) + np.outer(X.u, [1, -1, 0])) ** 2,
    IDS,
    ["sand", "silt", "clay"],
)
SITE = pd.Series(np.arange(90) % 9, IDS)
MODEL = ESAGRegressor(gamma_features=[], link="log")
WRAPPED = TransformedTargetRegressor(
    MODEL, transformer=CompositionToSphere(), check_inverse=False
)
PAIRINGS = {
    "fit": lambda f: MODEL.fit(X, f(y)),
    "score": lambda f: MODEL.fit(X, y).score(X, f(y)),
    "weights": lambda f: ESAGEstimator().fit(y, sample_weight=f(SITE + 1)),
    "score weights": lambda f: ESAGEstimator().fit(y).score(y, sample_weight=f(SITE)),
    "classes": lambda f: ESAGClassifier().fit(y, f(SITE % 2)),
    "accuracy": lambda f: ESAGClassifier().fit(y, SITE % 2).score(y, f(SITE % 2)),
    "groups": lambda f: bootstrap(ESAGEstimator(), y, groups=f(SITE), n_bootstrap=2),
    "flips": lambda f: covariate_test(MODEL, X, y, features="u", groups=f(SITE)),
    "pipeline": lambda f: GoodnessOfFit(
        make_pipeline(StandardScaler(), MODEL), n_bootstrap=1
    ).fit(X, f(y)),
    "scorer": lambda f: log_likelihood_scorer(WRAPPED.fit(X, y), X, f(y)),
    "metric": lambda f: angular_error(y, f(y)),
    "parameters": lambda f: ESAG(y, f(X)),
}


@pytest.mark.parametrize("use", PAIRINGS.values(), ids=PAIRINGS)
def test_the_same_row_labels_in_another_order(use):
    use(lambda table: table)
    use(lambda table: table.reset_index(drop=True))
    with pytest.raises(ValueError, match=r"different order.*'s0'.*\.loc"):
        use(lambda table: table[::-1])


def test_a_fresh_index_beside_a_shuffled_one_is_only_suspect():
    with pytest.warns(UserWarning, match="different order"):
        MODEL.fit(X.reset_index(drop=True), y.set_axis(RNG.permutation(90)))


def test_priors_go_by_label():
    labels = np.where(SITE < 3, "a", "b")
    for priors in (
        {"b": 0.9, "a": 0.1},
        pd.Series([0.9, 0.1], ["b", "a"]),
        pd.Series([0.1, 0.9]),
    ):
        assert_allclose(
            ESAGClassifier(priors=priors).fit(y, labels).priors_, [0.1, 0.9]
        )
    with pytest.raises(ValueError, match="labels 'a' and 'c'"):
        ESAGClassifier(priors={"a": 0.5, "c": 0.5}).fit(y, labels)


@pytest.mark.parametrize("labels", [[1, 2, 3], [0, 1, 2], ["a", 1, 2.5]])
def test_columns_of_any_type_keep_their_order(labels):
    table = y.set_axis(labels, axis=1)
    for call in (
        ESAGEstimator().fit(table).score,
        CompositionToSphere().fit(table).inverse_transform,
    ):
        with pytest.raises(ValueError, match="in that order"):
            call(table.iloc[:, ::-1])
    with pytest.raises(ValueError, match="in that order"):
        MODEL.fit(X, table).score(X, table.iloc[:, ::-1])


def test_ys_columns_inside_a_target_transformer():
    with pytest.warns(UserWarning, match="another order.*'sand', 'silt' and 'clay'"):
        log_likelihood_scorer(WRAPPED.fit(X, y), X, y.sort_index(axis=1))
    with pytest.raises(ValueError, match="in that order"):
        GoodnessOfFit(WRAPPED, n_bootstrap=1).fit(X, y).transform(
            X, y.sort_index(axis=1)
        )


def test_integer_labels_are_not_silently_positions():
    table = X.set_axis([1, 2], axis=1)
    assert (
        ESAGRegressor(mu_features=["1"], shape="isotropic")
        .fit(table, y)
        .mu_coef_[:, 0]
        .all()
    )
    assert (
        ESAGRegressor(mu_features=[2], shape="isotropic")
        .fit(table, y)
        .mu_coef_[:, 1]
        .all()
    )
    with pytest.warns(UserWarning, match="position.*another column is labelled 1"):
        assert (
            "'2'"
            in covariate_test(MODEL, table, y, features=[1], method="flip").hypothesis
        )


def test_arrow_tables_have_names():
    covariates, parts = (pa.table(x.to_dict("list")) for x in (X, y))
    model = ESAGRegressor(mu_features=["u"], gamma_features=[]).fit(covariates, parts)
    with pytest.raises(ValueError, match="in that order"):
        model.score(covariates, parts.select(["clay", "silt", "sand"]))
    result = effects(model, covariates, parts, n_bootstrap=2)
    assert (result.features, result.outputs) == (["u"], ["sand", "silt", "clay"])


def test_at_goes_by_label():
    model = make_pipeline(
        make_column_transformer(("passthrough", ["u", "v"])), MODEL
    ).fit(X, y)
    rows = X[:1], X[["v", "u"]][:1]
    assert_allclose(
        *(
            PredictionDisplay.from_estimator(model, X, feature="u", at=at).prediction
            for at in rows
        )
    )
    assert_allclose(
        *(prediction_region(MODEL, X, y, at=at, n_bootstrap=5).center for at in rows)
    )


def test_categories_are_not_numbers_and_keep_their_order():
    table = pd.DataFrame(
        {"depth": pd.Categorical(SITE % 3, categories=[2, 7, 0, 1])}, IDS
    )
    with pytest.raises(
        ValueError, match=r"categorical in column 'depth'.*OneHotEncoder"
    ):
        MODEL.fit(table, y)
    model = make_pipeline(OneHotEncoder(), MODEL).fit(table, y)
    display = PredictionDisplay.from_estimator(model, table, y)
    assert [x.get_text() for x in display.ax_.get_xticklabels()] == ["2", "0", "1"]
    assert_allclose(display.prediction, model.predict(table.iloc[[2, 0, 1]]))


@pytest.mark.parametrize("unknown", ["error", "ignore"])
def test_codes_that_a_step_encodes_are_categories(unknown):
    codes = pd.DataFrame({"site": SITE % 3 + 1})
    model = make_pipeline(OneHotEncoder(handle_unknown=unknown), MODEL).fit(codes, y)
    assert_allclose(
        PredictionDisplay.from_estimator(model, codes).prediction,
        model.predict(codes[:3]),
    )
    assert effects(model, codes, y, n_bootstrap=2).features == [
        "site: 2 vs 1",
        "site: 3 vs 1",
    ]
    scaled = make_pipeline(StandardScaler(), MODEL)
    assert effects(scaled, codes, y, n_bootstrap=2).features == ["site"]
