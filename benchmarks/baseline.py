"""The paper, transcribed plainly. It shares no code with the package.

It is the reference of `tests/distribution/test_paper.py`, and its `fit`, by BFGS with
finite differences from μ = 1 and γ = 0, is the baseline of the benchmarks.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr
from scipy.stats import ks_2samp


def basis(mu):
    """Equation (5), as columns, for a μ none of whose u_j is 0."""
    d = len(mu)
    columns = np.zeros((d, d))
    columns[:2, 0] = -mu[1], mu[0]
    for j in range(2, d):
        columns[:j, j - 1] = mu[:j] * mu[j]
        columns[j, j - 1] = -mu[:j] @ mu[:j]
    columns[:, -1] = mu
    return columns / np.linalg.norm(columns, axis=0)


def plane_rotation(k, i, angle):
    rotation = np.eye(k)
    cos, sin = np.cos(angle), np.sin(angle)
    rotation[i : i + 2, i : i + 2] = [[cos, -sin], [sin, cos]]
    return rotation


def groups_of(gamma, d):
    return np.split(gamma, np.cumsum(np.arange(2, d - 1)))


def spherical_parameters(gamma, d):
    """Section 2.3: the radial parameters, the longitudes and the latitudes."""
    r, theta, phi = [], [], []
    for group in groups_of(gamma, d):
        r.append(np.linalg.norm(group))
        theta.append(np.arctan2(group[-1], group[-2]))
        for k in range(len(group) - 2):
            phi.append(np.arctan2(np.linalg.norm(group[k + 1 :]), group[k]))
    return np.array(r), np.array(theta), np.array(phi)


def rotation(theta, phi):
    """Equation (6), with its indices less 1."""
    d = len(theta) + 2
    product = np.eye(d - 1)
    for m in range(1, d - 2):
        product = product @ plane_rotation(d - 1, 0, theta[d - m - 2])
        for j in range(1, d - m - 1):
            index = 1 - j + (d - m - 1) * (d - m - 2) // 2
            product = product @ plane_rotation(d - 1, j, phi[index - 1])
    return product @ plane_rotation(d - 1, 0, theta[0])


def eigenvalues(r):
    """Equation (7), and then λ_d = 1."""
    d = len(r) + 2
    first = np.prod((r + 1) ** (d - np.arange(2, d))) ** (-1 / (d - 1))
    return np.r_[first, first * np.cumprod(r + 1), 1]


def spectrum(mu, gamma):
    """Return V's eigenvalues, and its eigenvectors as columns."""
    r, theta, phi = spherical_parameters(gamma, len(mu))
    vectors = basis(mu)
    vectors[:, :-1] = vectors[:, :-1] @ rotation(theta, phi)
    return eigenvalues(r), vectors


def covariance(mu, gamma):
    """Equation (4)."""
    values, vectors = spectrum(mu, gamma)
    return vectors * values @ vectors.T


def precision(mu, gamma):
    values, vectors = spectrum(mu, gamma)
    return vectors / values @ vectors.T


def log_density(mu, gamma, Y):
    """Equation (3), for unit rows."""
    d = len(mu)
    q = ((Y @ precision(mu, gamma)) * Y).sum(axis=1)
    a = Y @ mu / np.sqrt(q)
    lower = ndtr(a)
    moment = a * lower + np.exp(-a * a / 2) / np.sqrt(2 * np.pi)
    for k in range(1, d - 1):
        lower, moment = moment, a * moment + k * lower
    terms = np.log(moment) - d / 2 * np.log(q) + (a * a - mu @ mu) / 2
    return terms - (d - 1) / 2 * np.log(2 * np.pi)


def maximise(Y):
    """Section 3: return μ, γ and the log-likelihood that BFGS reaches."""
    d = Y.shape[1]
    start = np.append(np.ones(d), np.zeros((d - 2) * (d + 1) // 2))
    with np.errstate(all="ignore"):
        end = minimize(lambda x: -log_density(x[:d], x[d:], Y).sum(), start)
    return end.x[:d], end.x[d:], -end.fun


def fit(Y):
    """Return the log-likelihood reached."""
    return maximise(Y)[2]


def residuals(mu, Y):
    """Equation (8)."""
    prediction = mu / np.linalg.norm(mu)
    return Y @ (np.eye(len(mu)) - np.outer(prediction, prediction))


def q_statistic(mu, gamma, Y):
    """Equation (9)."""
    r = residuals(mu, Y)
    return ((r @ precision(mu, gamma)) * r).sum(axis=1)


def t1_statistic(mu, gamma, Y):
    """Equation (11)."""
    return (mu @ mu + spectrum(mu, gamma)[0].sum()) * q_statistic(mu, gamma, Y)


def algorithm_1(Y, B, draw):
    """Return the KS tests of the data and of the replicates, and the p-value s/B.

    `draw(purpose, mu, gamma)` gives a "reference" sample or a "replicate".
    """

    def compare(Y):
        mu, gamma, _ = maximise(Y)
        reference = draw("reference", mu, gamma)
        test = ks_2samp(t1_statistic(mu, gamma, Y), t1_statistic(mu, gamma, reference))
        return test, mu, gamma

    observed, mu, gamma = compare(Y)
    replicates = [compare(draw("replicate", mu, gamma))[0] for _ in range(B)]
    s = sum(replicate.pvalue < observed.pvalue for replicate in replicates)
    return observed, replicates, s / B
