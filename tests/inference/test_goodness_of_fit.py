import numpy as np
import pandas as pd
import pytest
from helpers import M1, ignore_disagreement, unit
from joblib import Parallel, delayed, parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from pinned import gamma_regression, ml_estimator, ml_mixture, ml_regressor
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from esag_learn import ESAG, GoodnessOfFit
from esag_learn._distribution.frames import WhitenedRows
from esag_learn._resampling.fit_parts import anderson_darling
from esag_learn._resampling.fit_test import two_sample_statistics
from esag_learn._resampling.runner import bootstrap_pvalue
from esag_learn._solvers.rows import Rows
from esag_learn._study.study import fit_study
from esag_learn.datasets import make_paper_sample
from esag_learn.preprocessing import CompositionToSphere

Y = M1.rvs(120, 0)
PARTS = pd.DataFrame(
    ESAG([5, 6, 7, 8], M1.gamma / 4).rvs(80, 0) ** 2, columns=list("abcd")
)
each_statistic = pytest.mark.parametrize("statistic", ["pivot", "ks", "cvm"])


def t1(esag, Y):
    """The paper's definitions, with matrices."""
    u, V = esag.mean_direction, esag.covariance
    r = Y - np.outer(Y @ u, u)
    Q = np.einsum("ni,ij,nj->n", r, np.linalg.inv(V), r)
    return r, Q, (esag.concentration**2 + np.trace(V)) * Q


def test_columns_are_the_papers():
    test = GoodnessOfFit(n_bootstrap=1).fit(3 * Y)
    esag = test.estimator_.distribution_
    r, Q, T1 = t1(esag, Y)
    assert_allclose(test.residuals(Y), r, atol=1e-14)
    assert_allclose(test.transform(Y), np.c_[Q, T1, esag.tail_probability(Y)])
    assert test.score(Y) == pytest.approx(esag.logpdf(Y).mean())


def test_two_sample_statistics_are_scipys():
    samples = t1(M1, Y)[2], t1(M1, M1.rvs(len(Y), 5))[2]
    ours = two_sample_statistics(*samples)
    assert_allclose(ours["ks"], stats.ks_2samp(*samples).statistic)
    assert_allclose(ours["cvm"], stats.cramervonmises_2samp(*samples).statistic)


def test_anderson_darling_is_scipys():
    u = np.random.default_rng(0).random(50)
    known = {"loc": 0, "scale": 1}
    result = stats.goodness_of_fit(stats.uniform, u, known_params=known, n_mc_samples=1)
    assert anderson_darling(u) == pytest.approx(result.statistic)


def test_the_variance_score_is_a_derivative():
    def log_density(variance):
        """The angular Gaussian, by quadrature over the radius."""
        u, r = M1.mean_direction, np.linspace(0, 30, 3001)
        law = stats.multivariate_normal(
            M1.mu, M1.covariance + (variance - 1) * np.outer(u, u)
        )
        return np.log(law.pdf(Y[:5, None] * r[:, None]) @ r**3)

    slope = (log_density(1 + 1e-5) - log_density(1 - 1e-5)) / 2e-5
    scores = (
        WhitenedRows.in_frames(M1._frame[None], Y[:5].T[None])
        .density(M1._law)
        .variance_score()[0]
    )
    assert_allclose(scores, 2 * slope, atol=1e-6)


def test_ties_count_and_no_pvalue_is_zero():
    assert bootstrap_pvalue(0.3, np.array([0.1 + 0.2, 0.3, 0.2])) == 3 / 4
    assert bootstrap_pvalue(9, np.zeros(199)) == 1 / 200


@each_statistic
def test_pvalues_are_uniform_under_the_model(statistic):
    pvalues = np.array(
        [
            GoodnessOfFit(statistic=statistic, n_bootstrap=19, random_state=seed)
            .fit(M1.rvs(100, 1000 + seed))
            .pvalue_
            for seed in range(150)
        ]
    )
    assert (pvalues <= 0.1).mean() < 0.1 + 3 * 0.0245
    assert pvalues.mean() == pytest.approx(0.525, abs=0.1)


@each_statistic
@pytest.mark.parametrize("model, alpha", [("M2", 0.2), ("M4", 5)])
def test_wrong_models_are_rejected(statistic, model, alpha):
    test = GoodnessOfFit(statistic=statistic, n_bootstrap=99, random_state=0)
    test.fit(make_paper_sample(model, 600, alpha=alpha, random_state=0))
    assert test.pvalue_ == 0.01
    assert test.statistic_ > test.null_distribution_.max()


@pytest.mark.parametrize(
    "settings", [{"shape": "isotropic"}, {"shape": (2, 1)}, {"alpha": 0.3}, {}]
)
def test_replicates_refit_the_users_model(settings):
    observed, new = (
        fit_study(ml_estimator(**settings), Y, None, "test"),
        M1.rvs(len(Y), 1),
    )
    fits = observed.model.refit(Rows(new.T[None]), [], source=observed.model)
    assert_allclose(
        fits.parameters.eigenvalues[0],
        ml_estimator(**settings).fit(new).eigenvalues_,
        rtol=1e-4,
    )


def test_every_place_in_a_pipeline():
    def test(*estimator):
        return GoodnessOfFit(*estimator, n_bootstrap=19, random_state=0)

    last = make_pipeline(CompositionToSphere(), test()).fit(PARTS)
    around = test(make_pipeline(CompositionToSphere(), ml_estimator())).fit(PARTS)
    middle = make_pipeline(
        CompositionToSphere(), test(), KMeans(2, n_init=1, random_state=0)
    )
    middle.set_output(transform="pandas").fit(PARTS)
    assert last[-1].pvalue_ == around.pvalue_ == middle[1].pvalue_
    assert_allclose(last.transform(PARTS), around.transform(PARTS))
    assert list(middle[-1].feature_names_in_) == ["Q", "T1", "tail_probability"]
    assert (
        list(middle[1].feature_names_in_)
        == list(around.feature_names_in_)
        == list("abcd")
    )
    assert_array_equal(middle[:2].transform(PARTS[5:9]).index, range(5, 9))


def test_the_given_estimator_is_not_fitted():
    estimator = ml_estimator()
    GoodnessOfFit(estimator, n_bootstrap=1).fit(Y)
    with pytest.raises(NotFittedError):
        estimator.score(Y)


def test_around_a_search():
    search = GridSearchCV(ml_estimator(), {"shape": ["isotropic", "full"]})
    tests = [
        GoodnessOfFit(x, n_bootstrap=9, random_state=0).fit(Y) for x in (search, None)
    ]
    assert_allclose(tests[0].null_distribution_, tests[1].null_distribution_)


def test_failed_replicates_are_counted():
    rows = M1.rvs(20, 0)
    steps = ml_estimator().fit(rows).n_iter_
    test = GoodnessOfFit(ml_estimator(max_iter=steps), n_bootstrap=100, random_state=0)
    with pytest.warns(UserWarning, match=r"\d+ of 100 bootstrap replicates could not"):
        test.fit(rows)
    assert 0 < test.n_failed_ == 100 - len(test.null_distribution_)


@each_statistic
@pytest.mark.parametrize("link", ["gamma", "log"])
@ignore_disagreement
def test_regression(statistic, link):
    X, y = gamma_regression(150, n_features=1, n_dims=3, link=link, random_state=0)
    model = ml_regressor(link=link, n_init=2)
    test = GoodnessOfFit(model, statistic=statistic, n_bootstrap=19, random_state=0)
    tails = test.fit_transform(X, y)[:, 2]
    assert_allclose(tails, test.estimator_.predict_distribution(X).tail_probability(y))
    assert test.pvalue_ > 0.05
    y[::5] = unit(np.random.default_rng(0).standard_normal(y[::5].shape) + y[::5])
    assert test.fit(X, y).pvalue_ == 0.05


def test_regression_in_wrappers():
    X, y = gamma_regression(100, concentration=20, random_state=0)
    y = np.abs(y)
    model = ml_regressor(gamma_features=[])
    wrapped = TransformedTargetRegressor(
        make_pipeline(StandardScaler(), model),
        transformer=CompositionToSphere(),
        check_inverse=False,
    )
    bare = GoodnessOfFit(model, n_bootstrap=9, random_state=0).fit(X, y)
    outer = GoodnessOfFit(wrapped, n_bootstrap=9, random_state=0).fit(X, 100 * y**2)
    assert outer.pvalue_ == bare.pvalue_
    assert_allclose(outer.transform(X, y**2), bare.transform(X, y), rtol=1e-3)
    with pytest.raises(ValueError, match="need its response"):
        bare.transform(X)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"estimator": ml_mixture(), "statistic": "ks"}, "statistic='omnibus'"),
        ({"estimator": ml_regressor()}, "requires y"),
        ({"statistic": "ad"}, "statistic must be one of"),
        ({"n_bootstrap": -1}, "n_bootstrap must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"random_state": "a"}, "random_state must be"),
    ],
)
def test_errors(settings, message):
    with pytest.raises(ValueError, match=message):
        GoodnessOfFit(**settings).fit(Y)


def test_without_replicates_it_only_transforms():
    Y = M1.rvs(80, 0)
    plain = GoodnessOfFit(n_bootstrap=0).fit(Y)
    assert np.isnan(plain.pvalue_)
    assert "no test" in plain.summary()
    assert np.array_equal(
        plain.transform(Y), GoodnessOfFit(n_bootstrap=5).fit_transform(Y)
    )
    with pytest.raises(ValueError, match="past the limit"):
        GoodnessOfFit(n_bootstrap=10**9).fit(Y)


def test_groups_reach_a_search_by_every_way_of_fitting():
    X, y = gamma_regression(240, random_state=0)
    search = GridSearchCV(
        ml_regressor(gamma_features=[]), {"alpha": [0, 0.1]}, cv=GroupKFold(3)
    )
    test, sites = (
        GoodnessOfFit(search, n_bootstrap=9, random_state=0),
        np.arange(240) // 3,
    )
    expected = test.fit(X, y, groups=sites).statistic_
    assert test.fit_transform(X, y, groups=sites).shape == (240, 3)
    assert test.statistic_ == expected
    pipeline = make_pipeline("passthrough", test)
    pipeline.fit_transform(X, y, goodnessoffit__groups=sites)
    assert pipeline[-1].statistic_ == expected
    with pytest.raises(ValueError, match="Pipeline passes y"):
        pipeline.transform(X)


@pytest.mark.parametrize("backend", ["loky", "threading", "sequential"])
def test_any_backend_works_inside_a_loop(backend):
    Y = M1.rvs(60, 0)

    def statistic():
        with parallel_config(backend=backend):
            return GoodnessOfFit(n_bootstrap=5, random_state=0).fit(Y).statistic_

    nested = Parallel(2, backend="threading")(delayed(statistic)() for _ in range(2))
    assert nested == [statistic()] * 2


@pytest.mark.parametrize("df", [np.inf, "auto"])
def test_heavier_tails_are_advised_only_if_they_were_not_tried(df):
    test = GoodnessOfFit(ml_estimator(df=df), statistic="omnibus", random_state=0)
    test.fit(load_iris().data[50:])
    assert test.estimator_.df_ == np.inf and test.component_pvalues_["tails"] < 0.05
    assert ('df="auto"' in test.summary()) == (df != "auto")
