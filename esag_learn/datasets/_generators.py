"""Simulated directions."""

import numpy as np

from .._distribution.parameterization import frame_from_gamma, gamma_groups, gamma_size
from .._esag import ESAG, esag_of
from .._solvers.regression.links import make_link
from .._utils.arrays import Array, Seed
from .._utils.linalg import unit_columns
from .._validation.arguments import (
    as_generator,
    check_choice,
    check_count,
    check_non_negative,
)

_M1 = np.array([2.0, -2, 3, -3]), np.array([2.0, 3, 5, 8, 2])


def make_paper_sample(
    model: str = "M1",
    n_samples: int = 250,
    *,
    alpha: float | None = None,
    random_state: Seed = None,
) -> Array:
    """Draw from one of the four models in Yu and Huang's simulations.

    Parameters
    ----------
    model : {"M1", "M2", "M3", "M4"}, default="M1"
        M1 is ESAG with μ = (2, -2, 3, -3) and γ = (2, 3, 5, 8, 2). In M2 a row comes,
        with probability `alpha`, from a Cauchy about μ whose scale matrix is I. M3
        scales the tangent eigenvalues so that det V = `alpha`. M4 has Vμ = `alpha` μ
        and det V = 1.
    n_samples : int, default=250
        The number of rows to draw.
    alpha : float, default=None
        Needed for all but M1.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.

    Returns
    -------
    ndarray of shape (n_samples, 4)

    Examples
    --------
    >>> from esag_learn.datasets import make_paper_sample
    >>> make_paper_sample("M3", 100, alpha=5, random_state=0).shape
    (100, 4)
    """
    check_choice("model", model, ["M1", "M2", "M3", "M4"])
    n, rng = check_count("n_samples", n_samples), as_generator(random_state)
    if (alpha is None) != (model == "M1"):
        raise ValueError("M2, M3 and M4 need alpha, and M1 takes none.")
    alpha = 1.0 if alpha is None else check_non_negative("alpha", alpha)
    if alpha > 1 if model == "M2" else alpha == 0:
        raise ValueError(
            f"alpha must be <= 1 in M2, and > 0 in M3 and M4; got {alpha}."
        )
    frame, noise = frame_from_gamma(*_M1), rng.standard_normal((4, n))
    if model == "M3":
        noise[:-1] *= alpha ** (1 / 6)
    elif model == "M4":
        noise[:-1] *= alpha ** (-1 / 6)
        noise[-1] *= alpha**0.5
    noise = frame.root() @ noise
    if model == "M2":
        cauchy = rng.standard_normal((4, n)) / np.abs(rng.standard_normal(n))
        noise = np.where(rng.random(n) < alpha, cauchy, noise)
    return np.ascontiguousarray(unit_columns(frame.mu[:, None] + noise).T)


def make_esag_regression(
    n_samples: int = 200,
    *,
    n_features: int = 2,
    n_dims: int = 4,
    link: str = "log",
    concentration: float = 10.0,
    mu_effect: float = 1.0,
    gamma_effect: float = 1.0,
    return_distribution: bool = False,
    random_state: Seed = None,
) -> tuple[Array, Array] | tuple[Array, Array, ESAG]:
    """Draw standard normal covariates, and directions that depend on them.

    At x = 0 the mean direction is the diagonal, and each tangent eigenvalue is three
    times the one before (less above d = 4). The slopes point in random directions.

    Parameters
    ----------
    n_samples : int, default=200
        The number of rows to draw.
    n_features : int, default=2
        The number of covariates.
    n_dims : int, default=4
        The dimension d of the directions.
    link : {"log", "gamma"}, default="log"
        How the shape depends on the covariates, as in `ESAGRegressor`.
    concentration : float, default=10.0
        ‖μ‖ at x = 0.
    mu_effect, gamma_effect : float, default=1.0
        At 1, each covariate's slope is 15% as long as μ, or 25% as long as the shape's
        parameters. At 0 there is no effect.
    return_distribution : bool, default=False
        Whether also to return the rows' true distributions.
    random_state : int, RandomState or Generator, default=None
        One seed gives the same coefficients for every `n_samples`.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
    y : ndarray of shape (n_samples, n_dims)
    distribution : ESAG
        The rows' true distributions, if `return_distribution`.

    Examples
    --------
    >>> from esag_learn.datasets import make_esag_regression
    >>> X, y = make_esag_regression(50, n_dims=3, random_state=0)
    >>> X.shape, y.shape
    ((50, 2), (50, 3))
    """
    n, p = check_count("n_samples", n_samples), check_count("n_features", n_features)
    d, rng = check_count("n_dims", n_dims, 2), as_generator(random_state)
    check_choice("link", link, ["gamma", "log"])
    mu = np.full(d, check_non_negative("concentration", concentration) / np.sqrt(d))
    gamma = rng.standard_normal(gamma_size(d))
    for group in gamma_groups(d):
        gamma[group] *= (3 ** min(1, 2 / (d - 2)) - 1) / np.linalg.norm(gamma[group])
    centre = frame_from_gamma(mu[None], gamma[None])
    mapping = make_link(link if d > 2 else "isotropic", centre.axes[0])
    intercepts = mu[:, None], mapping.shape_of(centre)
    sizes = (
        0.15 * check_non_negative("mu_effect", mu_effect),
        0.25 * check_non_negative("gamma_effect", gamma_effect),
    )
    moves = [unit_columns(rng.standard_normal((len(x), p))) for x in intercepts]
    slopes = [sizes[k] * np.linalg.norm(x) * moves[k] for k, x in enumerate(intercepts)]
    X = rng.standard_normal((n, p))
    values = (a + b @ X.T for a, b in zip(intercepts, slopes, strict=True))
    distribution = esag_of(mapping.frames(*values))
    y = distribution.rvs(random_state=rng)
    return (X, y, distribution) if return_distribution else (X, y)
