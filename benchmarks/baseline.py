"""The paper's recipe: BFGS with finite differences, from μ = 1 and γ = 0.

The likelihood is vectorised over rows, and shares no code with the package.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr


def basis(mu):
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


def precision(mu, gamma):
    d = len(mu)
    groups = np.split(gamma, np.cumsum(np.arange(2, d - 1)))
    values = np.cumprod([1] + [1 + np.linalg.norm(group) for group in groups])
    values /= np.prod(values) ** (1 / (d - 1))
    rotation = np.eye(d - 1)
    for group in reversed(groups):
        rotation = rotation @ plane_rotation(d - 1, 0, np.arctan2(group[-1], group[-2]))
        for i in range(1, len(group) - 1):
            angle = np.arctan2(np.linalg.norm(group[-i - 1 :]), group[-i - 2])
            rotation = rotation @ plane_rotation(d - 1, i, angle)
    vectors = basis(mu)
    vectors[:, :-1] = vectors[:, :-1] @ rotation
    return vectors / np.append(values, 1) @ vectors.T


def log_likelihood(mu, gamma, Y):
    d = len(mu)
    q = ((Y @ precision(mu, gamma)) * Y).sum(axis=1)
    a = Y @ mu / np.sqrt(q)
    lower = ndtr(a)
    moment = a * lower + np.exp(-a * a / 2) / np.sqrt(2 * np.pi)
    for k in range(1, d - 1):
        lower, moment = moment, a * moment + k * lower
    terms = np.log(moment) - d / 2 * np.log(q) + (a * a - mu @ mu) / 2
    return terms.sum() - len(Y) * (d - 1) / 2 * np.log(2 * np.pi)


def fit(Y):
    """Return the log-likelihood reached."""
    d = Y.shape[1]
    start = np.append(np.ones(d), np.zeros((d - 2) * (d + 1) // 2))
    with np.errstate(all="ignore"):
        return -minimize(lambda x: -log_likelihood(x[:d], x[d:], Y), start).fun
