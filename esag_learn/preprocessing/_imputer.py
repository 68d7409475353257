"""Imputes values that lie below their limits, or are missing."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator
from .._checks.tables import check_rows_suffice, warn_if_not_converged
from .._models.factor import Factor
from .._persistence import public
from .._responses.detection_limits import learn_amounts
from .._responses.parts_table import read_parts
from .._rows import Rows
from .._solvers.censored.amounts import Amounts
from .._solvers.censored.likelihood import impute
from .._solvers.low_rank.solver import generous_rank
from .._solvers.regression.design import Specification
from .._utils.arrays import Array, Seed, Streams, Table, distinct_up_to
from .._utils.parallel import one_thread
from .._validation.arguments import as_generator, check_count, check_df
from .._validation.labels import check_same_names
from .._validation.misread_files import reads_tables
from .._validation.tables import check_width


@public("esag_learn.preprocessing")
@dataclass(repr=False, eq=False, kw_only=True)
class CompositionImputer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Replace zeros, non-detects and NaN by what the rest of their rows suggest.

    The other cells, and the units, stay exactly as they were. It is for analyses of
    log-ratios: the table models need no imputation.

    Parameters
    ----------
    detection_limits : float, list, dict or table, default=None
        In the table's units: one for all cells, for each column (a dict goes by name),
        for each row, as (n, 1), or for each cell. None is half a read for counts, also
        as shares, and otherwise each column's smallest positive value. A 0 or "n.d."
        lies below its limit, "<0.01" below 0.01, ">5" above 5; NaN was not measured.
    df : float, default=inf
        The tails' degrees of freedom. Heavy tails put some cells far lower.
    n_imputations : int, default=5
        The number of tables that `sample` draws.
    random_state : int, RandomState or Generator, default=0
        For `sample`.

    Attributes
    ----------
    detection_limits_ : ndarray of shape (d,)
        For the cells that state none of their own.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn.preprocessing import CompositionImputer
    >>> X = load_iris().data
    >>> X[X < 0.15] = 0
    >>> filled = CompositionImputer(detection_limits=0.15).fit_transform(X)
    >>> X[9].tolist(), bool(0.05 < filled[9, 3] < 0.15)
    ([4.9, 3.1, 1.5, 0.0], True)
    """

    detection_limits: Any = None
    df: float = math.inf
    n_imputations: int = 5
    random_state: Seed = 0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.allow_nan = True
        return tags

    @reads_tables
    def fit(self, X: Table, y: Table = None) -> "CompositionImputer":
        """Fit a model of the parts.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The parts, as counts, concentrations or shares.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
        """
        df, cells = check_df(self.df), read_parts(X, "X")
        check_count("n_imputations", self.n_imputations)
        detection, amounts = learn_amounts(cells, self.detection_limits, X, "X")
        distinct = distinct_up_to(3, amounts.observed_shares.T)
        check_rows_suffice(len(cells.values), distinct, distinct, 1, 0.0)
        sizes = typical_sizes(amounts)
        with one_thread():
            fitted = fit_for_imputation(in_units(amounts, sizes), df)
        warn_if_not_converged(fitted)
        frame = fitted.distributions(np.empty((1, 0)))
        self._note_columns(X)
        self._frame, self._sizes, self._detection = frame, sizes, detection
        self.detection_limits_ = detection.limits.copy()
        return self

    def _read(self, X: Table) -> Amounts:
        check_is_fitted(self)
        check_width(X, "X", self.n_features_in_, type(self).__name__)
        check_same_names(X, "X", self._labels)
        return self._detection.read(X, "X", self.detection_limits)

    def _filled(self, amounts: Amounts, streams: Streams) -> Array:
        scaled = in_units(amounts, self._sizes)
        with one_thread():
            Y = impute(self._frame, self.df, scaled, POWER, streams, by_means=True)
        filled = np.maximum(scaled.completed(Y, POWER) * self._sizes, 1e-300)
        return np.where(amounts.censored, filled, amounts.values)

    @reads_tables
    def transform(self, X: Table) -> Array:
        """Fill each censored cell with the value whose logarithm is expected.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The parts, as counts, concentrations or shares.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return self._filled(self._read(X), [])

    @reads_tables
    def sample(self, X: Table, random_state: Seed = None) -> Array:
        """Draw several imputations. They take the fitted model as known.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The parts, as counts, concentrations or shares.
        random_state : int, RandomState or Generator, default=None
            None uses the imputer's own.

        Returns
        -------
        ndarray of shape (n_imputations, n, d)
        """
        amounts = self._read(X)
        rng = as_generator(self.random_state if random_state is None else random_state)
        count = check_count("n_imputations", self.n_imputations)
        return np.array([self._filled(amounts, [rng]) for _ in range(count)])


# Near the logarithm. Larger powers put too many censored cells near 0.
POWER = 0.02
# In their typical sizes the parts have like spreads, so these are pooled more strongly.
_POOL = 30.0


def typical_sizes(amounts: Amounts) -> Array:
    """Return each part's geometric mean. In these units, isotropy suits log-ratios."""
    guesses = amounts.on_sphere(1.0).Y[0]
    return np.exp(np.log(guesses).mean(axis=1))


def in_units(amounts: Amounts, sizes: Array) -> Amounts:
    return Amounts(amounts.values / sizes, amounts.limits / sizes, False, amounts.above)


def fit_for_imputation(amounts: Amounts, df: float) -> Factor:
    """Fit rows that are in their typical sizes."""
    (n, d), none = amounts.values.shape, np.arange(0)
    settings: Any = {"rank": generous_rank(n, d), "pool": _POOL, "power": POWER}
    settings["df"] = df
    model = Factor.of([], specification=Specification("log", none, none), **settings)
    return model.fit(Rows(amounts.values.T, W=np.empty((n, 0)), tables=[amounts]))
