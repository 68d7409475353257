"""Compositions: the power map to the sphere, and the imputation of their zeros."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator
from .._defaults import best_shrinkage
from .._input import arguments
from .._input.arguments import MAX_DIMENSION, MAX_LOW_RANK_DIMENSION, check_count
from .._input.cells import as_directions, as_matrix, check_width
from .._input.containers import (
    check_column_order,
    check_same_names,
    column_names,
    locate,
    row_index,
)
from .._input.doubts import Seen, is_whole, warn_of_doubts
from .._input.misread_files import reads_tables
from .._models.factor import Factor
from .._models.marginal import Marginal
from .._persistence import public
from .._select import PILOT_DF, PILOT_POWER, POWERS, SEARCH_TOL, can_fold, select_one
from .._solvers.amounts import (
    Amounts,
    power_log_jacobian,
    shares_to_sphere,
    sphere_to_shares,
)
from .._solvers.censored import impute
from .._solvers.factor_em import generous_rank
from .._solvers.regression.likelihood import Specification
from .._solvers.rows import Rows
from .._solvers.scoring import FEW_ROWS, Shape
from .._solvers.shrunk import Residuals
from .._tables import checks
from .._tables.detection_limits import (
    check_amounts,
    is_other_unit,
    learn_amounts,
    read_parts,
)
from .._utils.arrays import Array, Seed, Streams, Table, distinct_up_to
from .._utils.messages import doubt_input
from .._utils.parallel import one_thread

# Imputes values that lie below their limits, or are missing.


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

    _INPUT_TAGS: ClassVar = {"positive_only": True, "allow_nan": True}

    detection_limits: Any = None
    df: float = math.inf
    n_imputations: int = 5
    random_state: Seed = 0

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
        df, cells = arguments.check_df(self.df), read_parts(X, "X")
        check_count("n_imputations", self.n_imputations)
        detection, amounts = learn_amounts(cells, self.detection_limits, X, "X")
        distinct = distinct_up_to(3, amounts.observed_shares.T)
        checks.check_rows_suffice(len(cells.values), distinct, distinct, 1, 0.0)
        sizes = typical_sizes(amounts)
        with one_thread():
            fitted = fit_for_imputation(in_units(amounts, sizes), df)
        checks.warn_if_not_converged(fitted)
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
        seed = self.random_state if random_state is None else random_state
        rng = arguments.as_generator(seed)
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
    constant = Specification("log", none, none)
    model = Factor.of([], specification=constant, df=df, **settings)
    return model.fit(Rows(amounts.values.T, W=np.empty((n, 0)), tables=[amounts]))


# The power map from compositions to the sphere, and the choice of its power.

_CODES = (
    "They are often codes for values below the detection limit: replace them by 0 or "
    "a fraction of the limit."
)


@public("esag_learn.preprocessing")
@dataclass(repr=False, eq=False, kw_only=True)
class CompositionToSphere(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Close each row to shares p, raise them to a power, and scale to length 1.

    Proportions, percentages, counts and ppm give the same result. The inverse drops
    signs, so a direction outside the positive orthant is folded back into it.

    Parameters
    ----------
    power : float in (0, 1] or "auto", default=0.5
        0.5 is the paper's square root. Towards 0, ESAG becomes the logistic-normal.
        "auto" chooses from 0.02 to 1 by likelihood on the simplex, and needs positive
        shares. To compare powers yourself, use
        `esag_learn.metrics.simplex_log_likelihood_scorer`: the default score is a
        density on the sphere, and a grid search by it always picks the smallest power.
    zeros : "keep", "replace" or float, default="keep"
        "replace" puts half the smallest positive value seen in `fit` in place of each
        zero. A number is put there as it is, in X's units.

    Attributes
    ----------
    power_ : float
        The power, as given or as chosen.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from esag_learn.preprocessing import CompositionToSphere
    >>> to_sphere = CompositionToSphere()
    >>> to_sphere.fit_transform([[36, 64, 0]]).tolist()
    [[0.6, 0.8, 0.0]]
    >>> to_sphere.inverse_transform([[0.6, -0.8, 0]]).round(2).tolist()
    [[0.36, 0.64, 0.0]]
    """

    _INPUT_TAGS: ClassVar = {"positive_only": True}

    power: float | str = 0.5
    zeros: float | str = "keep"

    @reads_tables
    def fit(self, X: Table, y: Table = None) -> "CompositionToSphere":
        """Check the compositions, and settle the power and the value for zeros.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Parts >= 0.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
        """
        power = arguments.power_or_auto(self.power)
        parts = _as_parts(X)
        warn_of_doubts(Seen(parts, "X", column_names(X), row_index(X)), "amounts")
        replacement = self._value_for_zeros(parts)
        checks.warn_about_replacement(parts, replacement, column_names(X))
        if power is None:
            if parts.shape[1] > MAX_DIMENSION:
                raise ValueError(
                    f"power='auto' fits a full shape, which takes {MAX_DIMENSION:,} "
                    f"columns, and X has {parts.shape[1]:,}. Give the power, or use "
                    "CompositionEstimator, which chooses it at any width."
                )
            shares = _close(parts, replacement)
            _require_positive(shares, X, "power='auto'")
            power = best_power(shares)
        self._note_columns(X)
        self.power_, self._replacement = power, replacement
        totals = parts.sum(axis=1) if replacement else np.zeros(1)
        self._unit = is_whole(parts), float(totals.min()), float(totals.max())
        return self

    def _value_for_zeros(self, parts: Array) -> float:
        if arguments.is_positive(self.zeros):
            return float(self.zeros)
        if not isinstance(self.zeros, str) or self.zeros not in ("keep", "replace"):
            raise ValueError(
                f"zeros must be 'keep', 'replace' or a number > 0; got {self.zeros!r}."
            )
        return 0.0 if self.zeros == "keep" else 0.5 * float(parts[parts > 0].min())

    def _shares(self, X: Table) -> Array:
        self._check_columns(X)
        parts = _as_parts(X)
        if self._replacement and not parts.all() and is_other_unit(parts, *self._unit):
            doubt_input(
                f"Zeros are replaced by {self._replacement:.3g}, which was fitted to a "
                "table in another unit than this one seems to be. Pass it in the unit "
                "of fit."
            )
        return _close(parts, self._replacement)

    @reads_tables
    def transform(self, X: Table) -> Array:
        """Map compositions to unit vectors.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The parts, as counts, concentrations or shares.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return shares_to_sphere(self._shares(X), self.power_)

    @reads_tables
    def inverse_transform(self, X: Table) -> Array:
        """Map directions to proportions that sum to 1.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions of any length, so `[model.mu_]` gives the mean composition.

        Returns
        -------
        ndarray of shape (n, d)
        """
        check_is_fitted(self)
        check_column_order(X, "X", self._labels)
        directions = as_directions(X, "X", d=self.n_features_in_, check="").T
        return sphere_to_shares(directions, self.power_)

    @reads_tables
    def log_jacobian(self, X: Table) -> Array:
        """Return what turns a log-density on the sphere into that of d - 1 shares.

        It is (d - 1) log λ + Σ log(y_j/p_j), for the power λ and the transformed row y.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Positive parts, unless zeros are replaced.

        Returns
        -------
        ndarray of shape (n,)
        """
        shares = self._shares(X)
        _require_positive(shares, X, "A density on the simplex")
        return power_log_jacobian(shares, self.power_)


def _as_parts(X: Table) -> Array:
    parts = as_matrix(X, "X")
    arguments.check_dimension(parts.shape[1], "X", MAX_LOW_RANK_DIMENSION)
    check_amounts(parts, "X", column_names(X), _CODES)
    return parts


def _close(parts: Array, replacement: float) -> Array:
    parts = np.where(parts > 0, parts, replacement)
    parts /= parts.max(axis=1, keepdims=True)  # so that the sum cannot overflow
    return parts / parts.sum(axis=1, keepdims=True)


def _require_positive(shares: Array, X: Table, purpose: str) -> None:
    if not shares.all():
        raise ValueError(
            f"{purpose} needs positive shares, but X is zero in "
            f'{locate(shares == 0, column_names(X))}. Set zeros="replace" in '
            "CompositionToSphere, or give it a number such as half the detection limit."
        )


def best_power(shares: Array) -> float:
    """Return the power under which a projected t gives (n, d) shares most density.

    Choosing it under moderate tails, and df later, matches a joint search.
    """
    rough = Rows(shares_to_sphere(shares, 0.5).T)
    if not can_fold(rough):
        raise ValueError(
            f"power='auto' needs three distinct rows, and X has {len(shares)} "
            "sample(s) that do not give them. Add rows, or give the power."
        )
    model = Marginal(shape=Shape.parse("full", rough.d), df=PILOT_DF)

    def score(is_shrunk: bool, power: float, _: Any = None) -> tuple[float, float]:
        rows = Rows(np.ascontiguousarray(shares_to_sphere(shares, power).T))
        if is_shrunk:  # such a fit flatters its own rows, so they are left out
            mean = best_shrinkage(Residuals.about_mean(rows), PILOT_DF)[1]
        else:
            fit = model.fit(rows, tol=SEARCH_TOL)
            mean = -np.inf if fit.degenerate[0] else fit.objective[0]
        return mean + power_log_jacobian(shares, power).mean(), power

    is_few = rough.n_distinct < FEW_ROWS * rough.d
    is_shrunk = is_few or score(False, PILOT_POWER)[0] == -np.inf
    return select_one(POWERS, PILOT_POWER, partial(score, is_shrunk))
