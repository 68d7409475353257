"""The fit of a model of angles, a regression or a mixture, and its summary."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks.fits import checked_fit
from .._checks.tables import (
    warn_if_levels_have_modes,
    warn_if_several_modes,
    warn_if_turning,
)
from .._design.clusters import Clusters
from .._design.formula import FormulaDesign
from .._models.base import Model
from .._models.mixture import Mixture
from .._models.regression import Regression
from .._responses.angles import Angles, read_angles
from .._rows import Rows, Wording
from .._select import select_one
from .._solvers.circular import Summary
from .._solvers.marginal.shape import Shape
from .._utils.arrays import Array, Table
from .._utils.messages import attempt, gathered_warnings, give
from .._utils.reports import pvalue_text
from .._validation.arguments import as_generator, df_or_auto, is_auto, is_integer
from .._validation.sheet import paired_groups
from .._validation.tables import is_uneven, weights_of
from .base import Options, TableRecord
from .regression import (
    fit_full_shape,
    fitting,
    given_settings,
    group_ratio,
    learn_design,
    most_for_full_shape,
    table_rows,
)

# "auto" tries up to so many components, and stops after two that do not lower BIC.
_MOST_COMPONENTS = 12


def fit_angles(
    options: Options,
    X: Table,
    angles: Table,
    name: str,
    sample_weight: Table,
    groups: Table = None,
) -> TableRecord:
    """Fit a model of angles. X is None without covariates."""
    # Turn the angles into unit vectors, and code the covariates by the formula.
    unit = options.convention, options.degrees, options.period
    Y, response = read_angles(angles, name, *unit)
    weights = weights_of(sample_weight, Y.shape[1])
    weights = Rows(Y, weights).counts if X is None else weights
    if groups is not None:
        groups = paired_groups(groups, angles, None, len(weights))
    sheet = np.empty((Y.shape[1], 0)) if X is None else X
    design = learn_design(options, sheet, weights, most_for_full_shape(len(Y)))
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
        axial = response.is_fabric
        choice = _choose_modes(options, _as_independent(used, groups), axial)
        sphere = _fit_sample(options, design, used, weights, choice, axial)
    return TableRecord(
        formula=design.formula,
        response=response,
        sphere=replace(sphere, is_weighted=is_uneven(weights), names=response.names),
        group_ratio=ratio,
        fingerprint=options.fingerprint(design.W, Y, weights),
    )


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


def _fit_sample(
    options: Options,
    design: FormulaDesign,
    used: Rows,
    weights: Array,
    choice: _Modes,
    axial: bool,
) -> Model:
    """One mode of directions is the regression without covariates."""
    is_single, is_pair, sphere = choice.number == 1, used.n == 2, None
    with gathered_warnings() as doubts:
        if is_single and not axial and not is_pair:
            sphere = _fit_regression(options, design, used, weights)[0]
    is_doubted = is_single and not is_auto(options.n_components)
    # Any other doubt about a single mode would follow from this one.
    if not (is_doubted and warn_if_several_modes(used.Y, used.weights, axial)):
        give(doubts)
    if sphere:
        return sphere
    df = df_or_auto(options.df) or (np.inf if is_pair else None)
    modes = _fit_modes(options, used, choice, axial, df)
    # Components with one peak only trace the tails or the skew of a single mode.
    is_chosen = is_auto(options.n_components) and not is_single
    if is_chosen and len(modes.first.peaks()[1]) == 1:
        return _fit_sample(options, design, used, weights, _Modes(1, "full"), axial)
    return modes


def _fit_regression(
    options: Options, design: FormulaDesign, used: Rows, weights: Array
) -> tuple[Regression, float]:
    """Choose the tails and the shrinkage, and fit. Also return the groups' ratio."""
    rows, model = table_rows(options, design, used.Y, weights, used.wording)
    given = given_settings(options)
    with fitting(options) as advance:
        fit = partial(fit_full_shape, options, model, rows, [used.Y], advance=advance)
        # Heavy tails can close in on a heap of rounded angles.
        found = None
        if not given.df:
            found = attempt(partial(fit, given), lambda x: x[0].converged[0])
        sphere = (found or fit(given._replace(df=given.df or np.inf)))[0]
    warn_if_turning(design, rows.numbers, used.Y, sphere.directions(rows.W))
    return sphere, group_ratio(rows, model, used.Y.T)


def _fit_modes(
    options: Options, rows: Rows, choice: _Modes, axial: bool, df: float | None
) -> Mixture:
    """Fit a mixture. Each log-eigenvalue of a shape has a standard normal prior."""
    shape = Shape.parse(choice.shape, rows.d)
    alpha = 0.0 if shape.isotropic else 0.5 * choice.number / rows.total_weight
    model = Mixture(n_components=choice.number, shape=shape, alpha=alpha, df=df)
    model = replace(model, axial=axial)
    streams = [as_generator(options.random_state)]
    return checked_fit(model, rows, streams).heaviest_first()


def _choose_modes(options: Options, rows: Rows, axial: bool) -> _Modes:
    """Return the shape, and the number if it is "auto", with the least BIC."""
    given, n = options.n_components, rows.total_weight
    if not (is_auto(given) or (is_integer(given) and given >= 1)):
        raise ValueError(
            f"n_components must be 'auto' or a whole number >= 1; got {given!r}."
        )
    if rows.n == 2 or given == 1:  # two rows show a spread, but no shape
        shape = "isotropic" if rows.n == 2 else "full"
        return _Modes(1 if is_auto(given) else given, shape)

    def merit(choice: _Modes) -> float:
        size = choice.number * (Shape.parse(choice.shape, rows.d).n_parameters + 1) - 1
        if is_auto(given) and size >= n - 1:
            return -np.inf
        with gathered_warnings():  # only the chosen fit's own matter
            df = df_or_auto(options.df) or np.inf
            fitted = _fit_modes(options, rows, choice, axial, df)
        # The mean of a component with two lobes is no mode.
        own = fitted.first
        if choice.number > 1 and (not own.shares.all() or own.has_two_lobes):
            return -np.inf
        # Hurvich and Tsai's factor keeps a few close rows from passing for a mode.
        return 2 * fitted.log_likelihood[0] - size * np.log(n) / max(n - size - 1, 1)

    def best_of(count: int, _: Any = None) -> tuple[float, _Modes]:
        shapes = ["isotropic", "full"] if count > 1 and rows.d > 2 else ["full"]
        return max((merit(_Modes(count, x)), _Modes(count, x)) for x in shapes)

    if not is_auto(given):
        return best_of(given)[1]
    counts = range(1, max(min(_MOST_COMPONENTS, rows.n_distinct // 3), 1) + 1)
    return select_one(counts, 1, best_of, moves=((1,), (2,)))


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
    axes = (
        "halve the period" if len(found.mean) == 2 else "use convention='trend_plunge'"
    )
    remedy = f" If they are axes, {axes}."
    return rows, [
        "The rows have several modes, and may have no mean."
        + remedy * (not shows_modes)
    ]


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
    return rows, [
        f"The axes are those of {what}' orientation tensor, as trend and plunge.",
        verdict,
    ]
