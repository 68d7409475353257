"""Other models of compositions, written apart from the package.

Those that take two tables of shares fit the first, and return the log-densities of the
first d - 1 shares of the second.
"""

import numpy as np
from scipy import optimize, special, stats
from scipy.spatial import distance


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


def _with_intercept(train, test):
    centre, spread = train.mean(axis=0), train.std(axis=0)
    return (np.c_[np.ones(len(x)), (x - centre) / spread] for x in (train, test))


def multinomial_logit(train, shares, test):
    """Return the expected shares at the test covariates."""
    (Z, new), usual = _with_intercept(train, test), shares.mean(axis=0) + 1e-12

    def loss(x):  # each part's coefficients are scaled, so that rare ones converge
        logs = special.log_softmax(
            Z @ (x.reshape(Z.shape[1], -1) / np.sqrt(usual)) + np.log(usual), axis=1
        )
        return -(shares * logs).sum(), (
            Z.T @ (np.exp(logs) - shares) / np.sqrt(usual)
        ).ravel()

    x = optimize.minimize(
        loss, np.zeros(Z.shape[1] * len(usual)), jac=True, method="L-BFGS-B"
    ).x
    return special.softmax(
        new @ (x.reshape(Z.shape[1], -1) / np.sqrt(usual)) + np.log(usual), axis=1
    )


def dirichlet_multinomial(train, counts, test):
    """Return the Dirichlet's parameters at the test covariates, under a log link."""
    (Z, new), totals = _with_intercept(train, test), counts.sum(axis=1, keepdims=True)

    def loss(x):
        a = np.exp(np.clip(Z @ x.reshape(Z.shape[1], -1), -25, 25))
        size = a.sum(axis=1, keepdims=True)
        value = (special.gammaln(size) - special.gammaln(size + totals)).sum()
        value += (special.gammaln(a + counts) - special.gammaln(a)).sum()
        slope = special.digamma(size) - special.digamma(size + totals)
        slope = slope + special.digamma(a + counts) - special.digamma(a)
        return -value, -(Z.T @ (a * slope)).ravel()

    x = optimize.minimize(
        loss, np.zeros(Z.shape[1] * counts.shape[1]), jac=True, method="L-BFGS-B"
    ).x
    return np.exp(np.clip(new @ x.reshape(Z.shape[1], -1), -25, 25))


def permanova(parts, labels, metric, rng, count=199):
    """Return the p-value that `adonis2` gives for two groups."""
    parts = np.asarray(parts, dtype=float)
    if metric == "braycurtis":
        points = parts / parts.sum(axis=1, keepdims=True)
    else:  # centred log-ratios, with half a count in place of a zero
        points = np.log(np.where(parts > 0, parts, 0.5))
        points -= points.mean(axis=1, keepdims=True)
    squares = distance.squareform(distance.pdist(points, metric) ** 2)
    x = np.array([labels, *(rng.permutation(labels) for _ in range(count))], float)
    x -= x.mean(axis=1, keepdims=True)
    between = -((x @ squares) * x).sum(axis=1)
    return np.mean(between >= between[0] - 1e-9)
