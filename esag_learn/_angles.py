"""`AngleEstimator` and `AngleRegressor`: bearings, times of day, and poles."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ._base import DensityScore, fitted_of, require_response
from ._defaults import with_concentration_covariates
from ._input.arguments import as_generator, check_count, df_or_auto, is_auto, is_integer
from ._input.cells import is_uneven, table_width, weights_of
from ._input.misread_files import reads_tables
from ._input.sheet import paired_groups
from ._models.base import Model
from ._models.checks import checked_fit
from ._models.mixture import Mixture
from ._models.regression import Regression
from ._persistence import public
from ._select import select_one
from ._solvers.circular import Summary
from ._solvers.rows import Rows, Wording
from ._solvers.scoring import Shape
from ._tables import checks
from ._tables import model as table_model
from ._tables.angles import Angles, read_angles
from ._tables.checks import warn_if_levels_have_modes, warn_if_several_modes
from ._tables.contrasts import Clusters
from ._tables.formula import FormulaDesign
from ._tables.model import Options, TableModel, TableRecord, TableRegressor
from ._utils.arrays import Array, Seed, Table, evenly_spread
from ._utils.messages import attempt, gathered_warnings, give
from ._utils.reports import Report, pvalue_text

# The fit of a model of angles, a regression or a mixture, and its summary.

# "auto" tries up to so many components, and stops after two that do not lower BIC.
_MOST_COMPONENTS = 12


def fit_angles(
    options: Options, X: Table, angles: Table, sample_weight: Table, groups: Table
) -> TableRecord:
    """Fit a model of angles. X is None without covariates."""
    # Turn the angles into unit vectors, and code the covariates by the formula.
    unit = options.convention, options.degrees, options.period
    name = "X" if X is None else "y"
    Y, response = read_angles(angles, name, *unit)
    weights = weights_of(sample_weight, Y.shape[1])
    weights = Rows(Y, weights).counts if X is None else weights
    if groups is not None:
        groups = paired_groups(groups, angles, None, len(weights))
    sheet = np.empty((Y.shape[1], 0)) if X is None else X
    most = table_model.most_for_full_shape(len(Y))
    design = table_model.learn_design(options, sheet, weights, most)
    used = Rows(Y, wording=Wording(name, response.names, ())).weighted(weights)
    if X is not None and response.is_fabric:
        raise ValueError(
            f"Under convention={response.convention!r} the rows have no sign, and a "
            "regression needs one. Fit AngleEstimator to each level; or if the axes "
            "form one cluster, regress them with ESAGRegressor after AnglesToSphere "
            "and FlipToHemisphere."
        )
    sphere: Model
    ratio = 0.0
    if X is not None:
        sphere, ratio = _fit_regression(options, design, used, weights)
        if options.groups is None:  # groups have headings of their own
            means = sphere.directions(design.W[used.numbers])
            warn_if_levels_have_modes(design, used.numbers, used.Y, used.weights, means)
    else:
        independent = _as_independent(_without_ridges(used, response), groups)
        most = max(min(_MOST_COMPONENTS, used.n_distinct // 3), 1)
        choice = _choose_modes(options, independent, response.is_fabric, most)
        sphere = _fit_sample(options, design, used, weights, choice)
    return TableRecord(
        formula=design.formula,
        response=response,
        sphere=replace(sphere, is_weighted=is_uneven(weights), names=response.names),
        group_ratio=ratio,
        fingerprint=options.fingerprint(design.W, Y, weights),
    )


def _without_ridges(rows: Rows, units: Angles) -> Rows:
    """Undo the rounding of several angles, whose lines of rows pass for modes."""
    places = np.argsort(np.lexsort(rows.Y.round(9)))
    offsets = evenly_spread(rows.d - 1, rows.n).T[None, places] - 0.5
    cells = units.within_rounding(rows.Y, offsets) if rows.d > 2 else None
    return replace(rows, Y=cells[0][0]) if cells else rows


def _as_independent(sample: Rows, groups: Array | None) -> Rows:
    """Weight a group's rows down, as far as their first two moments go together."""
    if groups is None:
        return sample
    Y = sample.Y
    moments = np.vstack([Y, Y * Y, Y * np.roll(Y, 1, axis=0)]).T
    r = Clusters(groups).fitted_to(moments - moments.mean(axis=0)).ratio
    return sample.weighted((1 + r) / (1 + r * np.bincount(groups)[groups]))


class _Modes(NamedTuple):
    number: int
    shape: str
    axial: bool


def _fit_sample(
    options: Options, design: FormulaDesign, used: Rows, weights: Array, choice: _Modes
) -> Model:
    """One mode of directions is the regression without covariates."""
    is_single, is_pair, sphere = choice.number == 1, used.n == 2, None
    with gathered_warnings() as doubts:
        if is_single and not choice.axial and not is_pair:
            sphere = _fit_regression(options, design, used, weights)[0]
    is_doubted = is_single and not is_auto(options.n_components)
    # Any other doubt about a single mode would follow from this one.
    if not (is_doubted and warn_if_several_modes(used.Y, used.weights, choice.axial)):
        give(doubts)
    if sphere:
        return sphere
    df = df_or_auto(options.df) or (np.inf if is_pair else None)
    modes = _fit_modes(options, used, choice, df)
    # Components with one peak only trace the tails or the skew of a single mode.
    is_chosen = is_auto(options.n_components) and not is_single
    if is_chosen and len(modes.first.peaks()[1]) == 1:
        single = _Modes(1, "full", choice.axial)
        return _fit_sample(options, design, used, weights, single)
    return modes


def _fit_regression(
    options: Options, design: FormulaDesign, used: Rows, weights: Array
) -> tuple[Regression, float]:
    """Choose the tails and the shrinkage, and fit. Also return the groups' ratio."""
    rows, model = table_model.table_rows(options, design, used.Y, weights, used.wording)
    given = table_model.given_settings(options)
    is_set = options.shape_formula is not None or model.alpha
    selects = is_auto(options.concentration_formula) and not is_set

    def fit_linear() -> Regression:
        fit = partial(table_model.fit_full_shape, options, model, rows, [used.Y])
        fit = partial(fit, advance=advance)
        # Heavy tails can close in on a heap of rounded angles.
        found = None
        if not given.df:
            found = attempt(partial(fit, given), lambda x: x[0].converged[0])
        return (found or fit(given._replace(df=given.df or np.inf)))[0]

    with table_model.fitting(options) as advance:
        main = [x for x in design.formula.terms if selects and len(x.factors) == 1]
        terms = [x.covariates for x in main if len(x.covariates)]
        sphere = with_concentration_covariates(fit_linear, rows, terms, given.df)
    checks.warn_if_turning(design, rows.numbers, used.Y, sphere.directions(rows.W))
    return sphere, table_model.group_ratio(rows, model, used.Y.T)


def _fit_modes(options: Options, rows: Rows, choice: _Modes, df: Any) -> Mixture:
    """Fit a mixture. Each log-eigenvalue of a shape has a standard normal prior."""
    shape = Shape.parse(choice.shape, rows.d)
    alpha = 0.0 if shape.isotropic else 0.5 * choice.number / rows.total_weight
    model = Mixture(n_components=choice.number, shape=shape, alpha=alpha, df=df)
    model = replace(model, axial=choice.axial)
    streams = [as_generator(options.random_state)]
    return checked_fit(model, rows, streams).heaviest_first()


def _choose_modes(options: Options, rows: Rows, axial: bool, most: int) -> _Modes:
    """Return the shape, and the number if it is "auto", with the least BIC."""
    given, n = options.n_components, rows.total_weight
    if not (is_auto(given) or (is_integer(given) and given >= 1)):
        raise ValueError(
            f"n_components must be 'auto' or a whole number >= 1; got {given!r}."
        )
    if rows.n == 2 or given == 1:  # two rows show a spread, but no shape
        shape = "isotropic" if rows.n == 2 else "full"
        return _Modes(1 if is_auto(given) else given, shape, axial)

    def merit(choice: _Modes) -> float:
        size = choice.number * (Shape.parse(choice.shape, rows.d).n_parameters + 1) - 1
        if is_auto(given) and size >= n - 1:
            return -np.inf
        with gathered_warnings():  # only the chosen fit's own matter
            df = df_or_auto(options.df) or np.inf
            fitted = _fit_modes(options, rows, choice, df)
        # The mean of a component with two lobes is no mode.
        own = fitted.first
        if choice.number > 1 and (not own.shares.all() or own.has_two_lobes):
            return -np.inf
        # Hurvich and Tsai's factor keeps a few close rows from passing for a mode.
        return 2 * fitted.log_likelihood[0] - size * np.log(n) / max(n - size - 1, 1)

    def best_of(count: int, _: Any = None) -> tuple[float, _Modes]:
        shapes = ["isotropic", "full"] if count > 1 and rows.d > 2 else ["full"]
        choices = [_Modes(count, x, axial) for x in shapes]
        return max((merit(x), x) for x in choices)

    if not is_auto(given):
        return best_of(given)[1]
    return select_one(range(1, most + 1), 1, best_of, moves=((1,), (2,)))


# What a paper reports of one sample of angles: rows of a table, and its notes.

Lines = tuple[list[list[str]], list[str]]


def _mean_rows(units: Angles, found: Summary) -> list[list[str]]:
    mean = units.of(found.mean)
    d = len(found.mean)
    width = units.in_unit(found.half_width)
    rows = [[f"mean {x}", units.text(mean[j])] for j, x in enumerate(units.outputs)]
    bounds = "none"
    if not np.isnan(width):
        bounds = units.arc_text(mean[0], width) if d == 2 else units.text(width)
    is_fishers = d == 3 and not units.is_fabric
    return [
        *rows,
        ["95% arc" if d == 2 else "α95" if is_fishers else "95% cone", bounds],
        ["R" if d != 3 else "R/n", f"{found.resultant_length:.3f}"],
        ["κ" if d != 3 else "k", f"{found.kappa:.4g}"],
    ]


def sample_rows(units: Angles, found: Summary, shows_modes: bool) -> Lines:
    rows = _mean_rows(units, found)
    rows.append(["Rayleigh's p", pvalue_text(found.rayleigh_pvalue)])
    rows.append(["p of uniformity", pvalue_text(found.uniformity_pvalue)])
    if not found.may_be_uniform:
        return rows, []
    if found.uniformity_pvalue > 0.05:
        return rows, ["The rows may be uniform, and then they have no mean."]
    is_circle = len(found.mean) == 2
    axes = "halve the period" if is_circle else "use convention='trend_plunge'"
    remedy = "" if shows_modes else f" If they are axes, {axes}."
    return rows, [f"The rows have several modes, and may have no mean.{remedy}"]


def fabric_rows(units: Angles, found: Summary, axes: Array) -> Lines:
    """`axes` holds the trend and plunge of the three principal axes."""
    assert found.principal_values is not None
    is_girdle = found.fabric_shape < 1
    texts = [", ".join(map(units.text, x)) for x in axes]
    rows = [] if is_girdle else _mean_rows(units, found)
    for k, value in enumerate(found.principal_values):
        rows.append([f"axis {k + 1} (eigenvalue {value:.3f})", texts[k]])
    rows.append(["Woodcock's K", f"{found.fabric_shape:.3g}"])
    rows.append(["p of uniformity", pvalue_text(found.uniformity_pvalue)])
    what = "the lines" if units.convention == "trend_plunge" else "the poles"
    girdle = f"The fabric is a girdle, whose pole is {texts[2]}. It has no mean axis."
    verdict = girdle if is_girdle else "The fabric is a cluster."
    if found.uniformity_pvalue > 0.05:
        verdict = "The rows may be uniform, and then they have no fabric."
    key = f"The axes are those of {what}' orientation tensor, as trend and plunge."
    return rows, [key, verdict]


_NO_COVARIATES = np.empty((1, 0))


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
class AngleEstimator(DensityScore, TableModel):
    """One sample of bearings, times, axes, or declinations and inclinations.

    Once fitted, it prints what a paper reports: n, the mean with its 95% arc or cone,
    R, κ and the test of uniformity. For lines and planes it prints their orientation
    tensor, and whether they form a cluster or a girdle.

    Parameters
    ----------
    convention : str
        As in `esag_learn.preprocessing.AnglesToSphere`, such as "compass", "clock" or
        "dec_inc". Under "trend_plunge", "strike_dip" and "dip_direction_dip" the rows
        are axes. Planes are fitted by their poles, and answered as planes.
    degrees : bool, default=True
        False means radians.
    period : float, default=None
        Of one angle, in its own unit: 180 for strikes, or 365.25 for days of the year.
        Answers come in that unit. None is a whole turn, or 24 on a clock.
    n_components : int or "auto", default="auto"
        The number of components, for peaks of activity or sets of joints. "auto" takes
        the mixture with the least BIC, if its density has several peaks. Whatever
        needs a single distribution, such as `prediction_region`, reads "auto" as 1.
    df : float or "auto", default="auto"
        The tails' degrees of freedom; infinity is Gaussian. All components share it.
    random_state : int, RandomState or Generator, default=0
        The seed of a mixture's starts.

    Attributes
    ----------
    mean_ : float or ndarray of shape (d - 1,)
        The angles of the rows' resultant. It is a float if X had one axis. For axes it
        is the first of `principal_axes_`.
    centre_ : float or ndarray of shape (d - 1,)
        Those of the model's mean, on which outliers pull less. In a mixture it is the
        first of `modes_`.
    n_components_ : int
        As given, or as chosen.
    modes_ : ndarray of shape (n_modes,) or (n_modes, d - 1)
        The angles of the density's peaks, the heaviest first. Components that share a
        peak are one mode. For a girdle that is fitted as one component it is `mean_`.
    weights_ : ndarray of shape (n_modes,)
        Their shares of the rows.
    median_, std_ : float
        For one angle: the median, and the circular standard deviation √(-2 log R), in
        the unit of X.
    principal_values_ : ndarray of shape (3,)
        For two angles: the eigenvalues of the orientation tensor, the largest first.
    principal_axes_ : ndarray of shape (3, 2)
        Its eigenvectors, as trend and plunge. The last is the pole of a girdle.
    resultant_length_ : float
        The mean one, from 0 to 1.
    kappa_ : float
        Von Mises's by maximum likelihood on a circle, and Fisher's k on a sphere. Axes
        are first turned to one side, as they are for `resultant_length_`.
    alpha95_ : float
        Half the width of the mean's 95% arc, or the radius of its cone, in the unit of
        X. For directions on a sphere it is Fisher's α95. Otherwise it needs no model,
        and is NaN if the rows may have no mean.
    df_ : float
        The degrees of freedom, as given or as chosen. Infinity is Gaussian tails.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d - 1,)
        Only when X has column names.

    See Also
    --------
    AngleRegressor : Takes covariates.
    esag_learn.inference.uniformity_test : Tests whether there is any preferred
        direction.

    Notes
    -----
    The mean, R, κ and the arc or cone are the textbook statistics of the rows. The
    modes, the density and the draws are those of the fitted projected t, or of a
    mixture of them.

    References
    ----------
    Fisher and Lewis (1983). Estimating the common mean direction of several circular or
    spherical distributions with differing dispersions. Biometrika 70, 333–341.

    Woodcock (1977). Specification of fabric shapes using an eigenvalue method.
    Geological Society of America Bulletin 88(9), 1231–1236.

    Examples
    --------
    >>> from esag_learn import AngleEstimator
    >>> times = ["22:40", "23:15", "23:50", "00:20", "00:35", "01:30", "21:55", "02:10"]
    >>> round(AngleEstimator(convention="clock").fit(times).mean_, 1)
    0.0
    """

    _SEARCHED = ("df",)

    convention: str
    degrees: bool = True
    period: float | None = None
    n_components: int | str = "auto"
    df: float | str = "auto"
    random_state: Seed = 0

    @reads_tables
    def fit(
        self,
        X: Table,
        y: Table = None,
        sample_weight: Table = None,
        groups: Table = None,
    ) -> "AngleEstimator":
        """Fit the distribution.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, d - 1)
            The angles.
        y : ignored
            It is accepted for the sake of pipelines.
        sample_weight : array-like of shape (n,), default=None
            Whole weights count rows, as for the bins of a histogram. Others, such as
            wind speeds, count together as Kish's effective number of rows.
        groups : array-like of shape (n,), default=None
            Labels, such as animals or nights, of rows that are not independent. The
            modes, the arc or cone, and the tests of uniformity then allow for them.

        Returns
        -------
        self
        """
        if groups is not None and sample_weight is not None:
            raise ValueError(
                "groups and sample_weight cannot be given together. Repeat the rows "
                "that count more."
            )
        fitted = fit_angles(self._options(), None, X, sample_weight, groups)
        Y, sphere = fitted.response.read(X, "X", self), fitted.sphere
        counts: Any = Rows(Y, weights_of(sample_weight, Y.shape[1])).counts
        numbers = None
        if groups is not None:
            counts, numbers = None, paired_groups(groups, X, None, Y.shape[1])
        self._sample = Summary.of(Y, counts, numbers, fitted.response.is_fabric)
        self._peaks = None
        if isinstance(sphere, Mixture) and sphere.first.shares[1:].any():
            self._peaks = sphere.first.peaks()
        self._keep(X, fitted)
        return self

    def _angles(self, direction: Array) -> Any:
        angles = self._fitted.response.as_given(self._fitted.response.of(direction))
        return angles if np.ndim(angles) else float(angles)

    @property
    def _summed_up(self) -> Summary:
        fitted_of(self)
        return self._sample

    @property
    def mean_(self) -> Any:
        return self._angles(self._summed_up.mean)

    @property
    def _modes(self) -> Array:
        """A single law of axes may model a girdle by two lobes, about any mean."""
        sphere = fitted_of(self).sphere
        if self._peaks:
            return self._peaks[0]
        if isinstance(sphere, Mixture) and sphere.first.has_two_lobes:
            return self._sample.mean[None]
        return sphere.directions(_NO_COVARIATES).T

    @property
    def centre_(self) -> Any:
        return self._angles(self._modes[0])

    @property
    def weights_(self) -> Array:
        fitted_of(self)
        return self._peaks[1] if self._peaks else np.ones(1)

    @property
    def n_components_(self) -> int:
        return fitted_of(self).sphere.distributions(_NO_COVARIATES).count

    @property
    def modes_(self) -> Array:
        return self._angles(self._modes)

    def _summary_for(self, count: int, name: str) -> Summary:
        if len(self._summed_up.mean) != count + 1:
            raise AttributeError(f"{name} is for rows of {count} angle(s).")
        return self._sample

    @property
    def median_(self) -> float:
        median = self._summary_for(1, "median_").median
        direction = np.array([np.cos(median), np.sin(median)])
        return float(self._fitted.response.of(direction)[0])

    @property
    def std_(self) -> float:
        R = self._summary_for(1, "std_").resultant_length
        radians = np.sqrt(-2 * np.log(R)) if R else np.inf
        return float(self._fitted.response.in_unit(radians))

    @property
    def principal_values_(self) -> Array:
        values = self._summary_for(2, "principal_values_").principal_values
        return np.full(3, np.nan) if values is None else values

    @property
    def principal_axes_(self) -> Array:
        axes = self._summary_for(2, "principal_axes_").principal_axes
        lines = replace(self._fitted.response, convention="trend_plunge")
        return np.full((3, 2), np.nan) if axes is None else lines.of(axes)

    @property
    def resultant_length_(self) -> float:
        return self._summed_up.resultant_length

    @property
    def kappa_(self) -> float:
        return float(self._summed_up.kappa)

    @property
    def alpha95_(self) -> float:
        return float(fitted_of(self).response.in_unit(self._sample.half_width))

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density on the circle or the sphere.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, d - 1)
            The angles.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._log_densities(None, X, "X")

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw angles.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows to draw.
        random_state : int, RandomState or Generator, default=None
            The seed of the random draws. An integer gives the same result every time.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, d - 1), as X was
        """
        sphere, count = fitted_of(self).sphere, check_count("n_samples", n_samples)
        rng = as_generator(random_state)
        Y = sphere.draws(Rows.to_draw(count), [rng])[0]
        return self._angles(rng.permutation(Y.T))

    def _summary(self) -> Report:
        units, found = self._fitted.response, self._sample
        if units.is_fabric:
            rows, notes = fabric_rows(units, found, self.principal_axes_)
        else:
            rows, notes = sample_rows(units, found, len(self.weights_) > 1)
            if len(found.mean) == 2 and not np.isnan(found.median):
                spread = f"{self.std_:.3g} {units.label}".replace(" degrees", "°")
                if units.hours:
                    spread = f"{units.hours * self.std_ / units.period:.3g} hours"
                median = units.text(self.median_)
                rows[4:4] = [["median", median], ["circular SD", spread]]
        if len(self.weights_) > 1:
            modes = self.modes_.reshape(len(self.weights_), -1)
            for k, share in enumerate(self.weights_):
                angles = ", ".join(map(units.text, modes[k]))
                rows.append([f"mode {k + 1} ({share:.0%})", angles])
        sphere = self._fitted.sphere
        if isinstance(sphere, Mixture) and sphere.d > 2 and sphere.shape.isotropic:
            notes.append("The fitted law is isotropic about each mode.")
        is_whole = abs(found.n - round(found.n)) < 1e-6
        n = f"{found.n:.0f}" if is_whole else f"{found.n:.1f} (effective)"
        return Report("One sample of angles", dict([["n", n], *rows]), notes)


@public("esag_learn")
@dataclass(repr=False, eq=False)
class AngleRegressor(TableRegressor):
    """Regression of bearings, times, or pairs such as declination and inclination.

    The model has one mode, and its tests compare mean directions only. It warns if the
    rows of a level have several.

    Parameters
    ----------
    formula : str, default=None
        A right-hand side, such as "site + bs(age, df=4) + periodic(hour, 24)". None is
        every column of X. Text is a factor, and a date counts days. A formula is code:
        never take one from someone you do not trust.
    convention : str
        As in `esag_learn.preprocessing.AnglesToSphere`, such as "compass", "clock" or
        "dec_inc".
    degrees : bool, default=True
        False means radians.
    period : float, default=None
        Of one angle, in its own unit: 180 for strikes, or 365.25 for days of the year.
        Answers come in that unit. None is a whole turn, or 24 on a clock.
    shape_formula : str, default=None
        The formula of the shape, under the log link. None is a constant shape. A circle
        has no shape.
    concentration_formula : str, default="auto"
        That of a factor on μ, which changes the spread and not the direction. "1" is
        none. "auto" selects among the main effects of `formula`, as `ESAGRegressor`
        does, unless `shape_formula` or `alpha` is set.
    df : float or "auto", default="auto"
        The tails' degrees of freedom; infinity is Gaussian.
    alpha, l1_ratio : float, default=0.0
        The ridge and the group lasso of `ESAGRegressor`.
    shape_alpha : float or "auto", default="auto"
        The shrinkage of the shape towards isotropy.
    groups : str, default=None
        A column of X, such as "subject", whose rows are not independent. Every test,
        interval, region and plot then uses it, unless it is given another. As a
        term it is left out, since a linear μ cannot turn each group by the same angle.
    n_jobs : int, default=None
        Spreads the search over settings. It does not change the result.
    random_state : int, RandomState or Generator, default=0
        It is accepted as in the other models. The fit draws nothing at random.
    verbose : bool or "auto", default="auto"
        "auto" shows a progress bar after three seconds, in a terminal or a notebook.

    Attributes
    ----------
    terms_ : list of str
        The names of the terms of the formula.
    df_, shape_alpha_ : float
        As given, or as chosen.
    regressor_ : ESAGRegressor
        The model on the sphere, on the formula's covariates.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (p,)
        Only when X has column names.

    See Also
    --------
    esag_learn.inference.anova : Tests each term.
    esag_learn.inference.effects : Gives turns, in the unit of the angles.

    Notes
    -----
    The angles become unit vectors, which follow a projected t whose μ is linear in the
    formula's covariates. On a circle with Gaussian tails, this is projected normal
    regression.

    Examples
    --------
    >>> import numpy as np
    >>> from esag_learn import AngleRegressor
    >>> X = np.repeat([[0], [1]], 200, axis=0)
    >>> bearings = np.random.default_rng(0).normal(350 + 40 * X[:, 0], 10) % 360
    >>> model = AngleRegressor(convention="compass").fit(X, bearings)
    >>> model.predict([[0], [1]]).round(-1).tolist()
    [350.0, 30.0]
    """

    _SEARCHED = "df", "shape_alpha"

    formula: str | None = None
    _: KW_ONLY
    convention: str
    degrees: bool = True
    period: float | None = None
    shape_formula: str | None = None
    concentration_formula: str = "auto"
    df: float | str = "auto"
    alpha: float = 0.0
    l1_ratio: float = 0.0
    shape_alpha: float | str = "auto"
    groups: str | None = None
    n_jobs: int | None = None
    random_state: Seed = 0
    verbose: bool | str = "auto"

    @reads_tables
    def fit(self, X: Table, y: Table, sample_weight: Table = None) -> "AngleRegressor":
        """Fit the regression.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n,) or (n, d - 1)
            The angles.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        require_response(y)
        table_width(X, "X")  # None would mean a model without covariates
        self._keep(X, fit_angles(self._options(), X, y, sample_weight, None))
        return self

    @reads_tables
    def predict(self, X: Table) -> Array:
        """Return the angles of the mean directions.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.

        Returns
        -------
        ndarray of shape (n,) or (n, d - 1), as y was
        """
        return fitted_of(self).response.as_given(self._predict(X))

    @reads_tables
    def sample(self, X: Table, random_state: Seed = None) -> Array:
        """Draw angles for each row.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        random_state : int, RandomState or Generator, default=None
            The seed of the random draws. An integer gives the same result every time.

        Returns
        -------
        ndarray of shape (n,) or (n, d - 1), as y was
        """
        response = fitted_of(self).response
        return response.as_given(response.of(self._points(X, random_state)))

    @reads_tables
    def score_samples(self, X: Table, y: Table) -> Array:
        """Return each row's log-density on the circle or the sphere.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n,) or (n, d - 1)
            The angles.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._log_densities(self._covariates(X)[0], require_response(y), "y")
