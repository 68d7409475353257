"""One distribution for a table of compositions."""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from .._input.arguments import as_generator, check_count, penalty_or_auto
from .._input.pairing import check_row_order
from .._sphere_models.base import FittedAttribute, fitted_of
from .._sphere_models.scores import DensityScore
from .._support.messages import warns_caller
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .base import CompositionModel
from .options import Options
from .parts_fitting import fit_composition


@public("esag_learn")
class CompositionEstimator(DensityScore, CompositionModel):
    """`CompositionRegressor` without covariates.

    Parameters
    ----------
    detection_limits : float, list, dict or table, default=None
        In the table's units: one for all cells, for each column (a dict goes by name),
        for each row, as (n, 1), or for each cell. None is half a read for counts, also
        as shares, and otherwise each column's smallest positive value. A 0 or "n.d."
        lies below its limit, "<0.01" below 0.01, ">5" above 5; NaN was not measured.
    power, df : float or "auto", default="auto"
    alpha : float or "auto", default="auto"
        The shrinkage of a full shape towards isotropy.
    rank : int, None or "auto", default="auto"
        A number is the most latent axes, given which the parts are independent. None is
        the full ESAG shape. "auto" is the full shape for many rows of few parts with
        few hidden cells, and wherever `alpha` is given.
    random_state : int, RandomState or Generator, default=0
        For the draws of hidden cells, to which a full shape is fitted.

    Attributes
    ----------
    mean_ : ndarray of shape (d,)
        The expected shares.
    centre_ : ndarray of shape (d,)
        The shares of the mean direction: a typical row, like the geometric mean.
    parts_ : list of str
    power_, df_, alpha_ : float
        As given, or as chosen.
    rank_ : int or None
        The latent axes that were needed. It is None for a full shape.
    loadings_ : ndarray of shape (d, rank_), or None
        How far each axis moves each part, in units of that part's own noise.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import CompositionEstimator
    >>> CompositionEstimator().fit(load_iris().data).mean_.round(2).tolist()
    [0.43, 0.24, 0.26, 0.08]
    """

    alpha_ = FittedAttribute("shape_alpha")

    _SEARCHED = "power", "df", "alpha"

    def __init__(
        self,
        *,
        detection_limits: Any = None,
        power: float | str = "auto",
        df: float | str = "auto",
        alpha: float | str = "auto",
        rank: int | str | None = "auto",
        random_state: Seed = 0,
    ) -> None:
        self.detection_limits = detection_limits
        self.power = power
        self.df = df
        self.alpha = alpha
        self.rank = rank
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.allow_nan = True
        return tags

    def _options(self) -> Options:
        penalty_or_auto("alpha", self.alpha)  # so that a message has this name for it
        return super()._options()._replace(alpha=0.0, shape_alpha=self.alpha)

    @warns_caller
    def fit(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> "CompositionEstimator":
        """Fit the distribution.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The parts.
        y : ignored
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        self
        """
        check_row_order(X=X, sample_weight=sample_weight)
        self._keep(X, fit_composition(self._options(), None, X, "X", sample_weight))
        return self

    @property
    def mean_(self) -> Array:
        return fitted_of(self).predict(np.empty((1, 0)))[0]

    @property
    def centre_(self) -> Array:
        fitted = fitted_of(self)
        return fitted.response.of_draws(
            fitted.sphere.directions(np.empty((1, 0)))[:, 0]
        )

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-likelihood on the simplex, allowing for hidden cells.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        amounts = self._read(X, "X")
        return self._fitted.log_densities(np.empty((len(amounts.values), 0)), amounts)

    def sample(
        self, n_samples: int = 1, random_state: Seed = None, *, totals: Table = None
    ) -> Array:
        """Draw compositions, with zeros as the table had them.

        Parameters
        ----------
        n_samples : int, default=1
        random_state : int, RandomState or Generator, default=None
        totals : int or array-like of shape (n_samples,), default=None
            With them, the draws are whole counts that have these sums.

        Returns
        -------
        ndarray of shape (n_samples, d)
        """
        W = np.empty((check_count("n_samples", n_samples), 0))
        return fitted_of(self).draw(W, as_generator(random_state), totals)
