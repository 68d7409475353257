"""The scores that follow from each row's log-density."""

import math
from collections.abc import Callable

from sklearn.base import DensityMixin, RegressorMixin
from sklearn.utils import Tags

from .._input.pairing import check_row_order
from .._input.tables import weighted_mean
from .._support.typing import Array, Table
from .base import DensityModel, fitted_of, read_directions


class DensityScore(DensityMixin):
    score_samples: Callable[..., Array]

    def score(self, X: Table, y: Table = None, sample_weight: Table = None) -> float:
        """Return the mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, d)
        y : ignored
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        float
        """
        check_row_order(X=X, sample_weight=sample_weight)
        return weighted_mean(self.score_samples(X), sample_weight)


class RegressionScore(RegressorMixin):
    score_samples: Callable[..., Array]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def score(self, X: Table, y: Table, sample_weight: Table = None) -> float:
        """Return the mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like with n rows
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        float
        """
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        return weighted_mean(self.score_samples(X, y), sample_weight)


class SphereDensity(DensityScore, DensityModel):
    """A density of directions, with no covariates."""

    def _count_parameters(self) -> int:
        return self._fitted.n_parameters

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        return fitted_of(self).log_densities(None, read_directions(self, X))

    def aic(self, X: Table) -> float:
        """Return Akaike's criterion; lower is better. It ignores shrinkage.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return aic(self.score_samples(X), self._count_parameters())

    def bic(self, X: Table) -> float:
        """Return the Bayesian criterion; lower is better. It ignores shrinkage.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return bic(self.score_samples(X), self._count_parameters())


def aic(log_densities: Array, n_parameters: int) -> float:
    return float(2 * n_parameters - 2 * log_densities.sum())


def bic(log_densities: Array, n_parameters: int) -> float:
    return float(math.log(len(log_densities)) * n_parameters - 2 * log_densities.sum())
