"""Compositions, outliers, classifiers, and the γ link's search."""

import time
import warnings

import numpy as np
import tables
from common import ms, run_sections, simulate, table
from pinned import ml_classifier, ml_estimator, ml_regressor
from rivals import dirichlet, log_ratios, logistic_normal, logistic_t
from scipy.stats import vonmises_fisher
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.datasets import load_iris
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    StratifiedKFold,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from esag_learn.metrics import angular_error, simplex_log_likelihood_scorer
from esag_learn.preprocessing import CompositionToSphere


def without_zeros(parts):
    parts = np.array(parts, dtype=float)
    return np.where(parts > 0, parts, 0.5 * parts[parts > 0].min())


def compositions(args):
    """Held-out log-likelihood per row on the simplex, in five shuffled folds"""
    rivers, soils = tables.rivers(args).data, tables.read(args, "gemas.csv")
    cases = {
        "rivers, 4 cations": rivers[tables.CATIONS],
        "rivers, all 14": rivers,
        "soils, sand silt clay": soils[["sand", "silt", "clay"]].dropna(),
        "soils, 18 elements": tables.soil_elements(args),
        "gut, 4 genera": tables.genera(args, 4),
        "gut, 10 genera": tables.genera(args, 10),
    }
    folds = KFold(5, shuffle=True, random_state=0)

    def row(name):
        parts = without_zeros(cases[name])
        yield name
        for power, df in (
            (0.5, np.inf),
            (0.5, "auto"),
            ("auto", np.inf),
            ("auto", "auto"),
        ):
            model = make_pipeline(CompositionToSphere(power=power), ml_estimator(df=df))
            scores = cross_val_score(
                model, parts, cv=folds, scoring=simplex_log_likelihood_scorer
            )
            yield f"{scores.mean():.2f}"
        shares = parts / parts.sum(axis=1, keepdims=True)
        for rival in logistic_normal, logistic_t, dirichlet:
            scores = [
                rival(shares[a], shares[b]).mean() for a, b in folds.split(shares)
            ]
            yield f"{np.mean(scores):.2f}"

    ours = ["ESAG", "with `df`", "with `power`", "both"]
    table(
        ["data", *ours, "logistic-normal", "logistic-t", "Dirichlet"], map(row, cases)
    )


def outlier_error(seed, df):
    rng = np.random.default_rng(seed)
    Y = np.array([0, 0, 20]) + rng.standard_normal((100, 3))
    X = rng.standard_normal((100, 1))
    Y[:5] = rng.standard_normal((5, 3))
    regressor = ml_regressor(gamma_features=[], link="log", df=df).fit(X, Y)
    means = [ml_estimator(df=df).fit(Y).mu_, regressor.predict([[0]])[0]]
    return angular_error(means, [[0, 0, 1]] * 2, degrees=True)


def outlying_rows(args):
    """Median error of the mean, with 5 uniform rows in 100 about μ = (0, 0, 20)"""

    def row(df):
        errors = simulate(outlier_error, 10 if args.quick else 200, args, str(df), df)
        return [df, *(f"{x:.2f}°" for x in np.median(errors, axis=0))]

    table(["`df`", "estimator", "regressor"], map(row, [np.inf, 4, "auto"]))


class VonMisesFisherClassifier(ClassifierMixin, BaseEstimator):
    def fit(self, Y, labels):
        self.classes_, self.counts_ = np.unique(labels, return_counts=True)
        self.fits_ = [vonmises_fisher.fit(Y[labels == k]) for k in self.classes_]
        return self

    def predict(self, Y):
        densities = np.column_stack([vonmises_fisher(*f).logpdf(Y) for f in self.fits_])
        return self.classes_[(densities + np.log(self.counts_)).argmax(axis=1)]


def classifiers(args):
    """Cross-validated accuracy"""
    rivers, iris = tables.rivers(args), load_iris()
    by_site = {"cv": LeaveOneGroupOut(), "groups": rivers.site}
    ten_folds = {"cv": StratifiedKFold(10, shuffle=True, random_state=0)}
    cases = [
        ("rivers", rivers.data.drop(columns="H"), rivers.river, by_site),
        (
            "gut, 60 genera",
            tables.genera(args),
            tables.read(args, "hiv.csv").hiv,
            ten_folds,
        ),
        ("iris", iris.data, iris.target, ten_folds),
    ]
    root, ratios = CompositionToSphere(), FunctionTransformer(log_ratios)
    models = {
        "ESAG, defaults": [root, ml_classifier()],
        'ESAG, all `"auto"`': [
            CompositionToSphere(power="auto"),
            ml_classifier(alpha="auto", df="auto"),
        ],
        "logistic regression": [
            FunctionTransformer(
                lambda x: np.log(x) - np.log(x).mean(axis=1, keepdims=True)
            ),
            StandardScaler(),
            LogisticRegressionCV(max_iter=2000),
        ],
        "QDA": [ratios, QuadraticDiscriminantAnalysis(tol=1e-12)],
        "von Mises–Fisher": [root, VonMisesFisherClassifier()],
        "majority class": [DummyClassifier()],
    }

    def row(name, parts, labels, folds):
        yield name
        for steps in models.values():
            try:
                predicted = cross_val_predict(
                    make_pipeline(*steps),
                    without_zeros(parts),
                    np.asarray(labels),
                    n_jobs=args.jobs,
                    **folds,
                )
                yield f"{np.mean(predicted == labels):.3f}"
            except ValueError:
                yield "too few rows"

    table(["data", *models], (row(*case) for case in cases))


def links(args):
    """Held-out log-likelihood of the cations on log Cl and log SO4, in folds by site"""
    rivers = tables.rivers(args)
    X = np.log(rivers.data[["Cl", "SO4"]])
    y = CompositionToSphere().fit_transform(rivers.data[tables.CATIONS])
    models = {
        "constant shape": ml_regressor(gamma_features=[], link="log"),
        "log link": ml_regressor(link="log"),
        "γ link, 1 start": ml_regressor(n_init=1),
        "γ link, 10 starts": ml_regressor(n_init=10),
    }
    folds = {"cv": GroupKFold(5), "groups": rivers.site}
    table(
        models,
        [[f"{cross_val_score(x, X, y, **folds).mean():.2f}" for x in models.values()]],
    )


def starts(args):
    """Log-likelihood of the γ link, with log Cl and log SO4 in μ and the shape"""
    rivers = tables.rivers(args).data
    X, four = np.log(rivers[["Cl", "SO4"]]), ["K", "Na", "Ca", "Mg"]

    def fit(parts, **settings):
        y = CompositionToSphere().fit_transform(rivers[parts])
        start = time.process_time()
        value = ml_regressor(**settings).fit(X, y).log_likelihood_
        return value, time.process_time() - start

    def row(parts):
        yield ", ".join(parts)
        for n_init in 1, None, 20 if args.quick else 100:
            value, seconds = fit(parts, n_init=n_init)
            yield f"{value:.1f} ({ms(seconds)})"
        others = [fit(parts, random_state=seed)[0] for seed in range(1, 11)]
        yield f"{min(others):.1f} to {max(others):.1f}"

    table(
        ["parts", "one start", "defaults", "`n_init=100`", "defaults, ten other seeds"],
        map(row, [four, [*four, "Sr", "NH4"]]),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(
        __doc__, compositions, outlying_rows, classifiers, links, starts, data=True
    )
