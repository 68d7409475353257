"""The papers' models: maximum likelihood, Gaussian tails, and the γ link.

The benchmarks and the tests take these where nothing is to be chosen by "auto".
"""

from functools import partial

import numpy as np

from esag_learn import ESAGClassifier, ESAGEstimator, ESAGMixture, ESAGRegressor
from esag_learn.datasets import make_esag_regression

ML = {"df": np.inf, "shrinkage": None}
ml_estimator = partial(ESAGEstimator, **ML)
ml_mixture = partial(ESAGMixture, pooling=0.0, **ML)
ml_classifier = partial(ESAGClassifier, pooling=0.0, temperature=1.0, **ML)
ml_regressor = partial(
    ESAGRegressor,
    link="gamma",
    gamma_features=None,
    concentration_features=[],
    alpha=0.0,
    **ML,
)
gamma_regression = partial(make_esag_regression, link="gamma")
