"""Other models of compositions. Each fits some shares, and scores new ones.

The score is the log-density of the first d - 1 shares.
"""

import numpy as np
from scipy import optimize, special, stats


def log_ratios(parts):
    return np.log(parts[:, :-1] / parts[:, -1:])


def logistic_normal(train, test):
    x = log_ratios(train)
    law = stats.multivariate_normal(x.mean(axis=0), np.cov(x.T, bias=True))
    return law.logpdf(log_ratios(test)) - np.log(test).sum(axis=1)


def fit_t(x, df):
    """Fit a multivariate t by EM."""
    weights = np.ones(len(x))
    for _ in range(100):
        centre = np.average(x, axis=0, weights=weights)
        scatter = np.cov(x.T, aweights=weights, bias=True)
        distances = ((x - centre) * np.linalg.solve(scatter, (x - centre).T).T).sum(
            axis=1
        )
        weights = (df + x.shape[1]) / (df + distances)
    return stats.multivariate_t(centre, scatter, df)


def logistic_t(train, test):
    x = log_ratios(train)
    laws = [fit_t(x, df) for df in (2, 3, 4, 6, 8, 12, 20, 40, 1000)]
    best = max(laws, key=lambda law: law.logpdf(x).sum())
    return best.logpdf(log_ratios(test)) - np.log(test).sum(axis=1)


def dirichlet(train, test):
    mean_logs = np.log(train).mean(axis=0)

    def loss(logs):
        a = np.exp(logs)
        value = special.gammaln(a).sum() - special.gammaln(a.sum()) - a @ mean_logs
        return value, a * (special.digamma(a) - special.digamma(a.sum()) - mean_logs)

    a = np.exp(optimize.minimize(loss, np.zeros(len(mean_logs)), jac=True).x)
    return stats.dirichlet(a).logpdf(test.T)
