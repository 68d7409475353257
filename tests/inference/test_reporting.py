"""Effects, standard errors, and results in the user's own units."""

import numpy as np
import pandas as pd
import pytest
from helpers import M1
from numpy.testing import assert_allclose
from pinned import ml_estimator, ml_regressor
from scipy.optimize import approx_fprime
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from esag_learn import ESAG, GoodnessOfFit
from esag_learn.inference import (
    bootstrap,
    covariate_test,
    effects,
    prediction_region,
    standard_errors,
)
from esag_learn.plotting import EffectsDisplay
from esag_learn.preprocessing import (
    AnglesToSphere,
    CompositionToSphere,
    FlipToHemisphere,
)

RNG, CONSTANT = np.random.default_rng(0), ml_regressor(gamma_features=[])
X = pd.DataFrame(
    {
        "depth": RNG.normal(50, 3, 300),
        "soil": pd.Categorical(
            RNG.choice(["loam", "clay", "peat"], 300), ["peat", "loam", "clay"]
        ),
        "unused": RNG.normal(size=300),
    }
)
MU = (
    np.array([9, 0, 7])
    + np.outer(X.depth - 50, [0, 0.3, 0.1])
    + np.outer(X.soil == "clay", [0, 0, 2])
)
Y = ESAG(MU, [1, 0]).rvs(random_state=1)
W = X[["depth", "unused"]]
ANGLES = AnglesToSphere("dec_inc").fit([[0, 0]]).inverse_transform(Y)
PARTS = pd.DataFrame(np.abs(Y + np.array([0, 1, 0])) ** 4, columns=["<b>", "$x$", "c"])


def wrapped(transformer):
    columns = make_column_transformer(
        (StandardScaler(), ["depth"]), (OneHotEncoder(), ["soil"])
    )
    return TransformedTargetRegressor(
        make_pipeline(columns, CONSTANT), transformer=transformer, check_inverse=False
    )


@pytest.mark.parametrize(
    "transformer, y, units",
    [
        (CompositionToSphere(power=0.25), PARTS, "share"),
        (AnglesToSphere("dec_inc"), ANGLES, "degrees"),
    ],
)
def test_effects_are_average_changes_of_predict(transformer, y, units):
    model = wrapped(transformer).fit(X, y)
    result = effects(model, X, y, n_bootstrap=99, random_state=0)
    assert result.features == ["depth", "soil: loam vs peat", "soil: clay vs peat"]
    at = [model.predict(X.assign(soil=name)) for name in ("peat", "loam", "clay")]
    gaps = np.array(
        [
            model.predict(X.assign(depth=X.depth + 1)) - model.predict(X),
            at[1] - at[0],
            at[2] - at[0],
        ]
    )
    assert_allclose(result.estimate, ((gaps + 180) % 360 - 180).mean(axis=1), atol=1e-9)
    assert (result.low < result.estimate).all() and (
        result.estimate < result.high
    ).all()
    assert (result.high - result.low).max() < 5
    assert result.units == units and result.pvalue.tolist() == [0.001] * 3


def test_effects_by_group_are_wider_and_unused_columns_are_refused():
    copies, options = (
        np.arange(240) // 4,
        {"features": "depth", "n_bootstrap": 199, "random_state": 0},
    )
    by_row, by_group = (
        effects(CONSTANT, W.iloc[copies], Y[copies], groups=x, **options)
        for x in (None, copies)
    )
    assert_allclose(
        (by_group.high - by_group.low) / (by_row.high - by_row.low), 2, rtol=0.35
    )
    with pytest.raises(ValueError, match="does not use the feature 'unused'"):
        effects(wrapped(CompositionToSphere()), X, PARTS, features=["unused"])
    with pytest.warns(UserWarning, match="spans only"):
        effects(CONSTANT, W / 1000, Y, **options)


def test_the_forest_plot_draws_the_intervals():
    result = effects(CONSTANT, W, PARTS, n_bootstrap=20, random_state=0)
    display = EffectsDisplay.from_result(result)
    display.figure_.canvas.draw()
    for ax, low, high in zip(display.ax_, result.low, result.high, strict=True):
        assert_allclose(
            np.array(ax.collections[0].get_segments())[..., 0], np.c_[low, high]
        )
        assert [x.get_text() for x in ax.get_yticklabels()] == list(PARTS)
    with pytest.raises(ValueError, match="already show other lines"):
        EffectsDisplay(result).plot(display.ax_[0])
    display.ax_[0].clear()
    assert len(EffectsDisplay(result).plot(display.ax_[0]).ax_.get_yticklabels()) == 6


def test_mean_angles_wrap_and_a_users_own_draw_a_warning():
    model = make_pipeline(AnglesToSphere("dec_inc"), FlipToHemisphere(), ml_estimator())
    angles = ANGLES - [np.degrees(np.arctan2(*Y.mean(axis=0)[[1, 0]])), 0]
    own = {"dec": lambda fit: fit[0].inverse_transform([fit[-1].mu_])[0, 0]}
    with pytest.warns(UserWarning, match="'dec' looks like an angle that wraps"):
        result = bootstrap(
            model, angles, statistics=own, n_bootstrap=200, random_state=0
        )
    signed = (result.replicates["dec"] + 180) % 360
    assert result.standard_error["mean_angles"][0] == pytest.approx(signed.std(ddof=1))
    assert str(result).splitlines()[2].startswith("mean_angles[declination]")


def test_mean_composition_leads_and_constants_are_left_out():
    model = make_pipeline(
        CompositionToSphere(power=0.25), ml_estimator(shape="isotropic")
    )
    result = bootstrap(model, PARTS, n_bootstrap=20, random_state=0)
    assert next(iter(result.estimate)) == "mean_composition"
    assert_allclose(
        result.estimate["mean_composition"],
        model.fit(PARTS)[0].inverse_transform([model[1].mu_])[0],
    )
    assert "eigenvalues" not in str(result) and "covariance" not in str(result)
    assert result.to_frame().loc[("eigenvalues", "0"), "estimate"] == pytest.approx(1)


def test_a_site_of_four_specimens():
    site = ESAG([0, 0, 10]).rvs(4, 1)
    with pytest.raises(ValueError, match='method="parametric"'):
        bootstrap(ml_estimator(), site, random_state=0)
    region = bootstrap(
        ml_estimator(shape="isotropic"), site, method="parametric", random_state=0
    ).mean_direction_region()
    length = np.linalg.norm(site.sum(axis=0))
    alpha_95 = np.arccos(1 - (4 - length) / length * (20 ** (1 / 3) - 1))
    assert_allclose(region.semi_axes, alpha_95, rtol=0.15)


@pytest.mark.parametrize("df", [np.inf, 5])
def test_marginal_errors_match_finite_differences(df):
    rows = ESAG(M1.mu, M1.gamma, df=6).rvs(300, 0)
    fit = ml_estimator(df=df).fit(rows)
    best = np.append(fit.mu_, fit.gamma_)

    def scores(x):
        ends = [
            [ESAG(z[:4], z[4:], df=df).logpdf(rows) for z in (x + h, x - h)]
            for h in 1e-4 * np.eye(9)
        ]
        return np.array([(up - down) / 2e-4 for up, down in ends])

    inverse = np.linalg.inv(-approx_fprime(best, lambda x: scores(x).sum(axis=1), 1e-5))
    sandwich = inverse @ scores(best) @ scores(best).T @ inverse * 300 / 299
    for robust, covariance in (False, inverse), (True, sandwich):
        found = standard_errors(fit, rows, robust=robust).standard_error
        assert_allclose(found, np.sqrt(covariance.diagonal()[:4]), rtol=2e-3)


@pytest.mark.parametrize(
    "settings",
    [{"gamma_features": []}, {"link": "log"}, {"shape": "isotropic", "df": 6}],
)
def test_regression_errors_match_the_bootstrap(settings):
    model = ml_regressor(mu_features=["depth"], **settings)
    result = standard_errors(model, W, Y)
    resampled = bootstrap(model, W, Y, n_bootstrap=200, random_state=0).standard_error
    assert_allclose(
        result.standard_error,
        np.c_[resampled["mu_intercept"], resampled["mu_coef"]],
        rtol=0.2,
    )
    assert result.to_frame().pvalue["depth"].iloc[1] < 0.05
    # It is no covariate of μ, so only the test of the shape's slopes names it.
    assert "unused" not in str(result).replace("unused: shape", "")


def test_tied_shapes_clusters_and_refusals():
    rows, copies = M1.rvs(400, 0), np.arange(1600) // 4
    model = ml_estimator(shape=(2, 1))
    errors = standard_errors(model, rows).standard_error
    assert_allclose(
        errors,
        bootstrap(model, rows, n_bootstrap=300, random_state=0).standard_error["mu"],
        rtol=0.15,
    )
    assert_allclose(
        standard_errors(model, rows[copies], groups=copies).standard_error,
        errors,
        rtol=1e-3,
    )
    with pytest.raises(ValueError, match="robust=True"):
        standard_errors(model, rows[copies], robust=False, groups=copies)
    with pytest.raises(ValueError, match="not valid after a lasso"):
        standard_errors(ml_regressor(link="log", alpha=0.1, l1_ratio=1), W, Y)


def test_every_result_is_a_table_with_escaped_names():
    table, options = (
        W.set_axis(["<b>", "v"], axis=1),
        {"n_bootstrap": 5, "random_state": 0},
    )
    named = [
        bootstrap(CONSTANT, table, PARTS, **options),
        effects(CONSTANT, table, PARTS, **options),
        standard_errors(CONSTANT, table, PARTS),
        covariate_test(CONSTANT, table, PARTS, features="<b>", method="flip"),
        prediction_region(ml_estimator(), PARTS, **options),
    ]
    for result in [*named, GoodnessOfFit(**options).fit(Y).summary()]:
        page = result._repr_html_()
        assert "<table " in page and "<b>" not in page and len(result.to_frame())
    assert all("&lt;b&gt;" in result._repr_html_() for result in named)
