"""The fit of a model of angles: a regression on the sphere, or a mixture."""

from typing import Any, NamedTuple

import numpy as np

from .._checks.marginal import Wording
from .._checks.tables import (
    warn_if_levels_have_modes,
    warn_if_several_modes,
    warn_if_turning,
)
from .._components import fit_components
from .._design.clusters import Clusters
from .._design.formula import FormulaDesign
from .._responses.angles import Angles
from .._solvers.em import MixtureSettings
from .._solvers.fitted_components import FittedComponents
from .._solvers.marginal.samples import Sample, Shape
from .._solvers.regression.fitted_regression import FittedRegression
from .._utils.messages import gathered_warnings, warn
from .._utils.typing import Array, Table
from .._validation.arguments import as_generator, df_or_auto, is_auto, is_integer
from .._validation.labels import column_names
from .._validation.sheet import paired_groups
from .._validation.tables import as_columns, shape_of, table_width, weights_of
from .base import FittedAngles, Options
from .regression import (
    TableRegression,
    fitting,
    given_settings,
    learn_design,
    most_for_full_shape,
)

# "auto" tries up to so many components, and stops after so many that do not lower BIC.
_MOST_COMPONENTS, _PATIENCE = 12, 2


def fit_angles(
    options: Options,
    X: Table,
    angles: Table,
    name: str,
    sample_weight: Table,
    groups: Table = None,
) -> FittedAngles:
    """Fit a model of angles. X is None without covariates."""
    # Turn the angles into unit vectors, and code the covariates by the formula.
    table = as_columns(angles)
    unit: tuple[Any, bool] = options.convention, options.degrees
    width, names = table_width(table, name), column_names(table)
    response = Angles.named(*unit, width, names, options.period)
    Y = response.directions(table, name).T
    response.warn_if_misread(table, name)
    weights = weights_of(sample_weight, Y.shape[1])
    weights = Sample(Y, weights).counts if X is None else weights
    groups = (
        None if groups is None else paired_groups(groups, angles, None, len(weights))
    )
    sheet = np.empty((Y.shape[1], 0)) if X is None else X
    design = learn_design(options, sheet, weights, most_for_full_shape(len(Y)))
    used, wording = (
        Sample(Y[:, weights > 0], weights[weights > 0]),
        Wording(name, response.names, ()),
    )

    if X is not None and response.is_fabric:
        raise ValueError(
            f"Under convention={response.convention!r} the rows have no sign, and a "
            "regression needs one. Fit AngleEstimator to each level; or if the axes "
            "form one cluster, regress them with ESAGRegressor after AnglesToSphere "
            "and FlipToHemisphere."
        )
    sphere: FittedRegression | FittedComponents
    ratio = 0.0
    if X is not None:
        sphere, ratio = _fit_regression(options, design, used.Y, weights, wording)
        if options.groups is None:  # groups have headings of their own
            rows = np.flatnonzero(weights)
            means = sphere.directions(design.W[rows])
            warn_if_levels_have_modes(design, rows, used.Y, weights[rows], means)
    else:
        axial, voters = response.is_fabric, _as_independent(used, groups)
        choice = _choose_modes(options, voters, axial, wording)
        sphere = _fit_sample(options, design, used, weights, choice, axial, wording)
    return FittedAngles(
        formula=design.formula,
        response=response,
        sphere=sphere,
        is_flat=len(shape_of(angles)) == 1,
        group_ratio=ratio,
        fingerprint=options.fingerprint(design.W, Y.astype(np.float32), weights),
    )


def _as_independent(sample: Sample, groups: Array | None) -> Sample:
    """Weight a group's rows down, as far as their first two moments go together."""
    if groups is None:
        return sample
    Y = sample.Y
    moments = np.vstack([Y, Y * Y, Y * np.roll(Y, 1, axis=0)]).T
    r = Clusters(groups, True).fitted_to(moments - moments.mean(axis=0)).ratio
    return Sample(Y, (1 + r) / (1 + r * np.bincount(groups)[groups]))


def _fit_sample(
    options: Options,
    design: FormulaDesign,
    used: Sample,
    weights: Array,
    choice: "_Candidate",
    axial: bool,
    wording: Wording,
) -> FittedRegression | FittedComponents:
    """One mode of directions is the regression without covariates."""
    sphere = None
    is_single, is_pair = choice.n_components == 1, used.Y.shape[1] == 2
    with gathered_warnings() as doubts:
        if is_single and not axial and not is_pair:
            sphere = _fit_regression(options, design, used.Y, weights, wording)[0]
    is_doubted = is_single and not is_auto(options.n_components)
    # Any other doubt about a single mode would follow from this one.
    if not (is_doubted and warn_if_several_modes(used.Y, weights[weights > 0], axial)):
        for message, category in doubts.items():
            warn(message, category)
    df = df_or_auto(options.df) or (np.inf if is_pair else None)
    fitted = sphere or _fit_modes(options, used, choice, axial, df, wording)
    # Components with one peak only trace the tails or the skew of a single mode.
    is_chosen = is_auto(options.n_components) and not is_single
    if (
        is_chosen
        and isinstance(fitted, FittedComponents)
        and len(fitted.peaks()[1]) == 1
    ):
        return _fit_sample(options, design, used, weights, _SINGLE, axial, wording)
    return fitted


def _fit_regression(
    options: Options,
    design: FormulaDesign,
    used: Array,
    weights: Array,
    wording: Wording,
) -> tuple[FittedRegression, float]:
    """Choose the tails and the shrinkage, and fit. Also return the groups' ratio."""
    rows, given = (
        TableRegression.of(options, design, used, weights, wording),
        given_settings(options),
    )
    with fitting(options) as advance:
        try:
            sphere, _ = rows.fit_full_shape(options, [used], given, advance)
        except ValueError:
            if given.df is not None:
                raise
            # Heavy tails can close in on a heap of rounded angles.
            sphere, _ = rows.fit_full_shape(
                options, [used], given._replace(df=np.inf), bool
            )
    warn_if_turning(design, rows.rows, used, sphere.directions(rows.W))
    return sphere, rows.group_ratio(options, used.T)


class _Candidate(NamedTuple):
    bic: float
    n_components: int
    shape: str


_SINGLE = _Candidate(0.0, 1, "full")


def _fit_modes(
    options: Options,
    sample: Sample,
    choice: _Candidate,
    axial: bool,
    df: float | None,
    wording: Wording,
) -> FittedComponents:
    """Fit a mixture. Each log-eigenvalue of a shape has a standard normal prior."""
    shape = Shape.parse(choice.shape, len(sample.Y))
    alpha = 0.0 if shape.isotropic else 0.5 * choice.n_components / sample.total_weight
    settings = MixtureSettings.of(choice.n_components, shape, alpha=alpha, axial=axial)
    return fit_components(
        settings, sample, df, wording, as_generator(options.random_state)
    )[0]


def _choose_modes(
    options: Options, sample: Sample, axial: bool, wording: Wording
) -> _Candidate:
    """Return the shape, and the number if it is "auto", with the least BIC."""
    given, (d, n_rows), n = options.n_components, sample.Y.shape, sample.total_weight
    if not (is_auto(given) or (is_integer(given) and given >= 1)):
        raise ValueError(
            f"n_components must be 'auto' or a whole number >= 1; got {given!r}."
        )
    if n_rows == 2 or given == 1:  # two rows show a spread, but no shape
        return _Candidate(
            0.0, 1 if is_auto(given) else given, "isotropic" if n_rows == 2 else "full"
        )

    def scored(count: int, shape: str) -> _Candidate:
        choice, df = _Candidate(np.inf, count, shape), df_or_auto(options.df) or np.inf
        size = count * (Shape.parse(shape, d).n_parameters + 1) - 1
        if is_auto(given) and size >= n - 1:
            return choice
        with gathered_warnings():  # only the chosen fit's own matter
            fitted = _fit_modes(options, sample, choice, axial, df, wording)
        # The mean of a component with two lobes is no mode.
        if count > 1 and (not fitted.shares.all() or fitted.has_two_lobes):
            return choice
        total = n * sample.shares @ fitted.log_densities(None, sample.Y)
        # Hurvich and Tsai's factor keeps a few close rows from passing for a mode.
        penalty = size * np.log(n) * n / max(n - size - 1, 1)
        return choice._replace(bic=penalty - 2 * total)

    def best_of(count: int) -> _Candidate:
        shapes = ["isotropic", "full"] if count > 1 and d > 2 else ["full"]
        return min((scored(count, x) for x in shapes), key=lambda x: x.bic)

    if not is_auto(given):
        return best_of(given)
    best = best_of(1)
    for count in range(2, min(_MOST_COMPONENTS, sample.n_distinct // 3) + 1):
        if count > best.n_components + _PATIENCE:
            break
        best = min(best, best_of(count))
    return best
