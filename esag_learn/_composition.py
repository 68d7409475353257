"""`CompositionEstimator` and `CompositionRegressor`: counts, amounts and shares."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ._base import VECTOR_TARGET, DensityScore, attribute, fitted_of, require_response
from ._input import arguments, containers, misread_files
from ._input.cells import is_uneven, table_width, weights_of
from ._models.factor import Factor
from ._persistence import public
from ._solvers.amounts import Amounts
from ._solvers.factor_em import generous_rank
from ._solvers.regression.likelihood import Specification
from ._solvers.rows import Rows, Wording
from ._tables import model as table_model
from ._tables.checks import warn_if_not_converged
from ._tables.detection_limits import learn_amounts, parts_shape, read_parts
from ._tables.model import Options, TableModel, TableRecord, TableRegressor
from ._tables.responses import CensoredComposition, usual_shares
from ._utils.arrays import Array, Seed, Table

# A full shape has d²/2 parameters, and each step decomposes a d × d matrix.
_MOST_PARTS_IN_FULL = 1000
# Under a low rank, each part has a matrix over the covariates.
_MOST_COVARIATES, _MOST_VALUES = 500, 1e8
# "auto" is the full shape with at most so many parts and so large a share of censored
# cells, and with so many spare rows for each part.
_FEW_PARTS, _FEW_CENSORED, _ROWS_PER_PART = 100, 0.02, 2.5
_COMPLETIONS = 6  # to which a full shape is fitted


def fit_composition(
    options: Options, X: Table, table: Table, name: str, sample_weight: Table
) -> TableRecord:
    """Fit a model of compositions. X is None without covariates."""
    rank = _given_rank(options)

    # Code the covariates by the formula, and find each cell's detection limit.
    n, d = parts_shape(table, name)
    weights = weights_of(sample_weight, n)
    sheet = np.empty((n, 0)) if X is None else X
    widest = _most_covariates(rank, d)
    design = table_model.learn_design(options, sheet, weights, widest)
    cells = read_parts(table, name)
    limits = options.detection_limits
    detection, amounts = learn_amounts(cells, limits, table, name, weights > 0)
    parts = cells.names or [f"{name.lower()}{j}" for j in range(d)]
    wording = Wording(name, parts)
    Y = amounts.observed_shares.T
    rows, model = table_model.table_rows(options, design, Y, weights, wording)

    # Choose between a full shape and a low rank, and fit it on the sphere.
    n_distinct = rows.repeats.max() + 1
    if rank == "auto" and _suits_full_shape(rows, model, amounts):
        rank = None
    most = min(rank, d - 1) if isinstance(rank, int) else generous_rank(n_distinct, d)
    given, low = table_model.given_settings(options), None
    with table_model.fitting(options) as advance:
        if rank is not None or amounts.censored.any():
            factors = Factor.of(design.formula.terms, specification=model, rank=most)
            factors = replace(factors, power=given.power, df=given.df)
            low = _fit_factors(factors, replace(rows, tables=[amounts]))
            given = given._replace(power=low.power, df=low.df)
        sphere: Any = low
        power = given.power
        if rank is None:
            tables: Any = [amounts]
            if low:
                rng = arguments.as_generator(options.random_state)
                censored = replace(rows, tables=tables)
                tables = low.completions(censored, rng, _COMPLETIONS)
            data = model, rows, tables
            sphere, power = table_model.fit_full_shape(options, *data, given, advance)
            sphere = replace(sphere, imputer=low)
        # Calibrate the expected shares, so that they average to the observed ones.
        response = CensoredComposition(parts, power, detection=detection)
        levels = [x._replace(values=x.values[rows.numbers]) for x in design.factors]
        shares = response.observed(sphere, rows.W, amounts, levels)
        usual, labels = usual_shares(shares, rows.shares), containers.label_texts(table)
        response = replace(response, average_shares=usual, labels=labels)
        response = response.calibrated(sphere, rows.W, shares, rows.weights)
        return TableRecord(
            formula=design.formula,
            response=response,
            sphere=replace(sphere, names=parts, is_weighted=is_uneven(weights)),
            shape_alpha=None if rank is None else min(d / n_distinct, 1.0),
            fingerprint=options.fingerprint(design.W, amounts, weights),
            group_ratio=table_model.group_ratio(
                rows, model, _as_points(amounts, power)
            ),
        )


def _fit_factors(model: Factor, rows: Rows) -> Factor:
    # The priors count rows, so the weights' own scale must not matter.
    counted = replace(rows, weights=(rows.repeats.max() + 1) * rows.shares)
    fitted = model.fit(counted)
    warn_if_not_converged(fitted)
    return replace(fitted.for_keeping(counted), total_weight=rows.total_weight)


def _as_points(amounts: Amounts, power: float) -> Array:
    """Return the (n, d) shares to the power, with NaN where nothing was measured."""
    return np.where(np.isnan(amounts.values), np.nan, amounts.observed_shares**power)


def _given_rank(options: Options) -> int | str | None:
    rank = arguments.rank_or_auto(options.rank)
    if options.shape_formula is None and arguments.is_auto(options.shape_alpha):
        return rank
    if isinstance(rank, int):
        raise ValueError(
            f"rank={rank} is a low rank, but a shape_formula, and a number for the "
            "shape's shrinkage, are for a full shape. Leave one or the other out."
        )
    return None


def _most_for_low_rank(d: int) -> int:
    return min(_MOST_COVARIATES, int(math.sqrt(_MOST_VALUES / d)))


def _most_covariates(rank: int | str | None, d: int) -> int:
    if rank is None and d > _MOST_PARTS_IN_FULL:
        raise ValueError(
            f"A full shape takes at most {_MOST_PARTS_IN_FULL:,} parts, and the table "
            f"has {d:,}. Leave rank and the shape's shrinkage on 'auto', with no "
            "shape_formula."
        )
    full, low = table_model.most_for_full_shape(d), _most_for_low_rank(d)
    return full if rank is None else max(full, low) if rank == "auto" else low


def _suits_full_shape(rows: Rows, model: Specification, amounts: Amounts) -> bool:
    d, p = amounts.values.shape[1], rows.W.shape[1]
    if p > table_model.most_for_full_shape(d) or p > _most_for_low_rank(d):
        return p <= table_model.most_for_full_shape(d)
    spare = rows.repeats.max() + 1 - len(model.bases(rows.W)[0])
    has_rows = spare >= _ROWS_PER_PART * d
    censored = rows.shares @ amounts.censored.mean(axis=1)
    return d <= _FEW_PARTS and has_rows and censored <= _FEW_CENSORED


class CompositionModel(TableModel):
    detection_limits: Any
    parts_ = attribute(lambda x: x.response.names)
    power_ = attribute(lambda x: x.response.power)
    loadings_ = attribute(lambda x: getattr(x.sphere, "loadings", None))

    @property
    def rank_(self) -> int | None:
        return None if self.loadings_ is None else self.loadings_.shape[1]

    def _shown_settings(self) -> tuple[str, ...]:
        return self._SEARCHED if self.rank_ is None else ("power", "df", "rank")


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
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
        The power of the shares and the degrees of freedom, as in
        `CompositionRegressor`.
    alpha : float or "auto", default="auto"
        The shrinkage of a full shape towards isotropy.
    rank : int, None or "auto", default="auto"
        A number is the most latent axes, given which the parts are independent. None is
        the full ESAG shape. "auto" is the full shape for many rows of few parts with
        few censored cells, and wherever `alpha` is given.
    random_state : int, RandomState or Generator, default=0
        For the draws of censored cells, to which a full shape is fitted.

    Attributes
    ----------
    mean_ : ndarray of shape (d,)
        The expected shares.
    centre_ : ndarray of shape (d,)
        The shares of the mean direction: a typical row, like the geometric mean.
    parts_ : list of str
        The names of the parts.
    power_, df_, alpha_ : float
        As given, or as chosen.
    rank_ : int or None
        The latent axes that were needed. It is None for a full shape.
    loadings_ : ndarray of shape (d, rank_), or None
        How far each axis moves each part, in units of that part's own noise.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import CompositionEstimator
    >>> CompositionEstimator().fit(load_iris().data).mean_.round(2).tolist()
    [0.43, 0.24, 0.26, 0.08]
    """

    _INPUT_TAGS: ClassVar = {"positive_only": True, "allow_nan": True}

    alpha_ = attribute(table_model.shape_penalty_of)

    _SEARCHED = "power", "df", "alpha"

    detection_limits: Any = None
    power: float | str = "auto"
    df: float | str = "auto"
    alpha: float | str = "auto"
    rank: int | str | None = "auto"
    random_state: Seed = 0

    def _options(self) -> Options:
        # So that a message has this name for it.
        arguments.penalty_or_auto("alpha", self.alpha)
        return super()._options()._replace(alpha=0.0, shape_alpha=self.alpha)

    @misread_files.reads_tables
    def fit(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> "CompositionEstimator":
        """Fit the distribution.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The parts.
        y : ignored
            It is accepted for the sake of pipelines.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        self._keep(X, fit_composition(self._options(), None, X, "X", sample_weight))
        return self

    @property
    def mean_(self) -> Array:
        record = fitted_of(self)
        return record.response.predict(record.sphere, np.empty((1, 0)))[0]

    @property
    def centre_(self) -> Array:
        direction = fitted_of(self).sphere.directions(np.empty((1, 0)))[:, 0]
        return self._fitted.response.of_draws(direction)

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-likelihood on the simplex, allowing for censored cells.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The parts, as counts, concentrations or shares.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._log_densities(None, X, "X")

    def sample(
        self, n_samples: int = 1, random_state: Seed = None, *, totals: Table = None
    ) -> Array:
        """Draw compositions, with zeros as the table had them.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows to draw.
        random_state : int, RandomState or Generator, default=None
            The seed of the random draws. An integer gives the same result every time.
        totals : int or array-like of shape (n_samples,), default=None
            With them, the draws are whole counts that have these sums.

        Returns
        -------
        ndarray of shape (n_samples, d)
        """
        rows = Rows.to_draw(arguments.check_count("n_samples", n_samples))
        Y = fitted_of(self).sphere.draws(rows, [arguments.as_generator(random_state)])
        return self._fitted.response.recorded(Y[0].T, totals)


@public("esag_learn")
@dataclass(repr=False, eq=False)
class CompositionRegressor(TableRegressor, CompositionModel):
    """Regression of counts, concentrations or shares on a sheet of samples.

    The shares, raised to a power, follow an angular Gaussian with heavy tails. A zero
    is a value below its limit. For counts that limit is half a read, so a zero says
    more in a deep row than in a shallow one, and the fit depends on the rows' totals.

    Parameters
    ----------
    formula : str, default=None
        A right-hand side, such as "site + log(depth) + bs(age, df=4)". None is every
        column of X. Text is a factor, and a date counts days. A formula is code: never
        take one from someone you do not trust.
    shape_formula : str, default=None
        Likewise for the shape, under the log link. None is a constant shape.
    detection_limits : float, list, dict or table, default=None
        In the table's units: one for all cells, for each column (a dict goes by name),
        for each row, as (n, 1), or for each cell. None is half a read for counts, also
        as shares, and otherwise each column's smallest positive value. A 0 or "n.d."
        lies below its limit, "<0.01" below 0.01, ">5" above 5; NaN was not measured.
    power : float in (0, 1] or "auto", default="auto"
        0.5 is the square root. Towards 0 the model becomes one of log-ratios.
    df : float or "auto", default="auto"
        The tails' degrees of freedom; infinity is Gaussian.
    alpha, l1_ratio : float, default=0.0
        The ridge and the group lasso of `ESAGRegressor`.
    shape_alpha : float or "auto", default="auto"
        The shrinkage of a full shape towards isotropy.
    rank : int, None or "auto", default="auto"
        A number is the most latent axes, given which the parts are independent. None is
        the full ESAG shape. "auto" is the full shape for many rows of few parts with
        few censored cells, and wherever `shape_formula` or `shape_alpha` is given.
    groups : str, default=None
        A column of X, such as "subject", whose rows are not independent. Every test,
        interval, region and plot then uses it, unless it is given another. Each
        group has a random intercept, which `sample` draws anew. It need not be a term.
    n_jobs : int, default=None
        Spreads a full shape's search over settings. It does not change the result.
    random_state : int, RandomState or Generator, default=0
        For the draws of censored cells, to which a full shape is fitted.
    verbose : bool or "auto", default="auto"
        "auto" shows a progress bar after three seconds, in a terminal or a notebook.

    Attributes
    ----------
    parts_, terms_ : list of str
        The names of the parts, and of the terms of the formula.
    power_, df_, shape_alpha_ : float
        As given, or as chosen. A low rank has no use for `shape_alpha_`, which is then
        where a full shape would start: the parts over the rows, up to 1.
    regressor_ : ESAGRegressor
        The model on the sphere, on the formula's covariates. Under a low rank it is
        the nearest ESAG, which is d × d, and is built when it is asked for.
    rank_ : int or None
        The latent axes that were needed. It is None for a full shape.
    loadings_ : ndarray of shape (d, rank_), or None
        How far each axis moves each part, in units of that part's own noise.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (p,)
        Only when X has column names.

    See Also
    --------
    esag_learn.inference.anova : Tests each term.
    esag_learn.inference.effects : Gives changes of the mean shares.
    esag_learn.inference.fold_changes : Says which parts change.

    Notes
    -----
    Counts have no counting noise in the model, beyond their censoring. So the tests
    rarefy them where depth differs with the tested term.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from esag_learn import CompositionRegressor
    >>> wine = load_wine(as_frame=True).frame
    >>> phenols = wine[["flavanoids", "nonflavanoid_phenols", "proanthocyanins"]]
    >>> model = CompositionRegressor("C(target)").fit(wine, phenols)
    >>> model.predict(wine.iloc[[0, -1]]).round(2).tolist()
    [[0.58, 0.06, 0.36], [0.33, 0.2, 0.48]]
    """

    _TARGET_TAGS: ClassVar = {**VECTOR_TARGET, "positive_only": True}

    _SEARCHED = "power", "df", "shape_alpha"

    formula: str | None = None
    _: KW_ONLY
    shape_formula: str | None = None
    detection_limits: Any = None
    power: float | str = "auto"
    df: float | str = "auto"
    alpha: float = 0.0
    l1_ratio: float = 0.0
    shape_alpha: float | str = "auto"
    n_jobs: int | None = None
    rank: int | str | None = "auto"
    groups: str | None = None
    random_state: Seed = 0
    verbose: bool | str = "auto"

    @misread_files.reads_tables
    def fit(
        self, X: Table, y: Table, sample_weight: Table = None
    ) -> "CompositionRegressor":
        """Fit the regression.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The sheet of samples. An array's columns are called x0, x1 and so on.
        y : array-like of shape (n, d)
            The parts.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        require_response(y)
        table_width(X, "X")  # None would mean a model without covariates
        self._keep(X, fit_composition(self._options(), X, y, "y", sample_weight))
        return self

    @misread_files.reads_tables
    def predict(self, X: Table) -> Array:
        """Return the expected shares. They average to those observed in `fit`.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return self._predict(X)

    @misread_files.reads_tables
    def sample(
        self, X: Table, random_state: Seed = None, *, totals: Table = None
    ) -> Array:
        """Draw one composition for each row, with zeros as the table had them.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        random_state : int, RandomState or Generator, default=None
            The seed of the random draws. An integer gives the same result every time.
        totals : int or array-like of shape (n,), default=None
            With them, the draws are whole counts that have these sums.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return fitted_of(self).response.recorded(self._points(X, random_state), totals)

    @misread_files.reads_tables
    def score_samples(self, X: Table, y: Table) -> Array:
        """Return each row's log-likelihood on the simplex.

        It is the density of the observed parts' shares, times the chance that the
        censored cells lie below their limits.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d)
            The parts, as counts, concentrations or shares.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._log_densities(self._covariates(X)[0], require_response(y), "y")
