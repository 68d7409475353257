"""Classifiers, and the search of the γ link, on the river data and on iris."""

import time
import warnings

import numpy as np
from common import ms, run_sections, table
from scipy.stats import vonmises_fisher
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.datasets import load_iris
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.model_selection import (
    LeaveOneGroupOut,
    StratifiedKFold,
    cross_val_predict,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer

from esag_learn import ESAGClassifier, ESAGRegressor
from esag_learn.datasets import fetch_hydrochem
from esag_learn.preprocessing import CompositionToSphere


class VonMisesFisherClassifier(ClassifierMixin, BaseEstimator):
    def fit(self, Y, labels):
        self.classes_, self.counts_ = np.unique(labels, return_counts=True)
        self.fits_ = [vonmises_fisher.fit(Y[labels == k]) for k in self.classes_]
        return self

    def predict(self, Y):
        densities = np.column_stack([vonmises_fisher(*f).logpdf(Y) for f in self.fits_])
        return self.classes_[(densities + np.log(self.counts_)).argmax(axis=1)]


def log_ratios(parts):
    return np.log(parts[:, :-1] / parts[:, -1:])


def classifiers(args):
    """Cross-validated accuracy"""
    rivers, iris = fetch_hydrochem(path=args.hydrochem), load_iris()
    by_site = {"cv": LeaveOneGroupOut(), "groups": rivers.site}
    ten_folds = {"cv": StratifiedKFold(10, shuffle=True, random_state=0)}
    cases = [
        ("rivers", rivers.data[:, 1:], rivers.river, CompositionToSphere(), by_site),
        ("iris", iris.data, iris.target, Normalizer(), ten_folds),
    ]

    def row(name, X, labels, to_sphere, folds):
        yield name
        for steps in [
            (to_sphere, ESAGClassifier()),
            (FunctionTransformer(log_ratios), QuadraticDiscriminantAnalysis(tol=1e-12)),
            (to_sphere, VonMisesFisherClassifier()),
        ]:
            predicted = cross_val_predict(make_pipeline(*steps), X, labels, **folds)
            yield f"{np.mean(predicted == labels):.3f}"

    header = ["data", "`ESAGClassifier`", "QDA on log-ratios", "von Mises–Fisher"]
    table(header, (row(*case) for case in cases))


def starts(args):
    """Log-likelihood of the γ link, with log Cl and log SO4 in μ and the shape"""
    rivers = fetch_hydrochem(path=args.hydrochem, as_frame=True).data
    X, four = np.log(rivers[["Cl", "SO4"]]), ["K", "Na", "Ca", "Mg"]
    warnings.filterwarnings("ignore", "The starts disagree")

    def fit(parts, **settings):
        y = CompositionToSphere().fit_transform(rivers[parts])
        start = time.process_time()
        value = ESAGRegressor(**settings).fit(X, y).log_likelihood_
        return value, time.process_time() - start

    def row(parts):
        yield ", ".join(parts)
        for n_init in 1, None, 20 if args.quick else 250:
            value, seconds = fit(parts, n_init=n_init)
            yield f"{value:.1f} ({ms(seconds)})"
        others = [fit(parts, random_state=seed)[0] for seed in range(1, 11)]
        yield f"{min(others):.1f} to {max(others):.1f}"

    table(
        ["parts", "one start", "defaults", "`n_init=250`", "defaults, ten other seeds"],
        map(row, [four, [*four, "Sr", "NH4"]]),
    )


if __name__ == "__main__":
    run_sections(__doc__, classifiers, starts, data=True)
