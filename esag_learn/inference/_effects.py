"""The effects of covariates, in the user's own units."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._designs.design import Design
from .._designs.variables import Variable
from .._distribution.frame import unit_columns
from .._input.arguments import check_count, check_level
from .._resampling.runner import Runner
from .._resampling.tasks import case_task
from .._solvers.procedure import Fits
from .._solvers.regression.procedure import RegressionProcedure
from .._study.kinds import REGRESSION
from .._study.study import Study, fit_study
from .._support.memory import batch_size
from .._support.messages import listing, warn, warns_caller
from .._support.typing import Array, Seed, Table
from ._comparison import fit_restricted
from ._effects_result import EffectsResult
from ._flip_test import SIDE_FLIPS, Restriction, flip_test, warn_if_too_few_groups

# A column with more categories than this is probably an identifier.
_MOST_CATEGORIES = 100


class _Change(NamedTuple):
    """One variable, set two ways in every row."""

    variable: str
    label: str
    before: Array  # (n, p) the model's covariates
    after: Array


@warns_caller
def effects(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    features: Any = None,
    groups: Table = None,
    level: float = 0.95,
    n_bootstrap: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> EffectsResult:
    """Say how each covariate changes the prediction, on average over the rows.

    A numeric column is raised by one unit. A categorical one, or one with two values,
    is set to each category in turn, against the first. Behind this package's
    transformers the changes are in shares or in angles, and otherwise in coordinates
    on the sphere. They describe the fitted model, and need not be causal.

    Parameters
    ----------
    estimator : ESAGRegressor
    X : array-like of shape (n, p)
    y : array-like of shape (n, d)
    features : list of str, int or bool, default=None
        Columns of X. None is all those that reach μ.
    groups : array-like of shape (n,), default=None
        Labels, such as sites. Whole groups are then resampled, and flipped.
    level : float, default=0.95
        Of the percentile intervals.
    n_bootstrap : int, default=1000
    n_jobs : int, default=None
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False

    Returns
    -------
    EffectsResult

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import effects
    >>> X, y = make_esag_regression(random_state=0)
    >>> model = ESAGRegressor(gamma_features=[])
    >>> result = effects(model, X, y, n_bootstrap=200, random_state=0)
    >>> result.estimate.shape, result.pvalue.tolist()
    ((2, 4), [0.001, 0.001])
    """
    level = check_level(level)
    runner = Runner(
        check_count("n_bootstrap", n_bootstrap, 2), n_jobs, random_state, verbose
    )
    study = fit_study(estimator, X, y, "effects", REGRESSION, groups)
    numbered, procedure = study.groups, study.procedure
    assert isinstance(procedure, RegressionProcedure)
    if procedure.model.lasso:
        warn(
            "Intervals and p-values are not valid after a lasso has selected "
            "covariates on the same rows. Refit the selected ones on new rows, with "
            "l1_ratio=0."
        )
    design = study.design
    columns, labels = design.select(features), design.sheet.names
    used = design.reach[columns][:, procedure.model.mu_columns].any(axis=1)
    if not used.any() or (features is not None and not used.all()):
        raise ValueError(
            "The model's mu does not use the "
            f"{listing('feature', [labels[j] for j in columns[~used]] or [None])}. "
            "Name covariates that it uses, or check mu_features and the pipeline."
        )
    variables = design.variables(columns[used])
    changes = [x for v in variables for x in _changes(design, v, columns)]
    side = runner.with_at_least(SIDE_FLIPS)
    pvalues = {v.name: _flip_pvalue(study, v, side) for v in variables}

    task = partial(case_task, procedure, study.Y, numbered)
    fits, n_failed = runner.run(task, procedure.batch_size, cases=True)
    replicates = _average_changes(study, fits, changes)
    ends = np.quantile(
        replicates, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull"
    )
    return EffectsResult(
        estimate=_average_changes(study, study.fit, changes)[0],
        low=ends[0],
        high=ends[1],
        pvalue=np.array([pvalues[change.variable] for change in changes]),
        features=[change.label for change in changes],
        outputs=study.response.outputs,
        units=study.response.label,
        level=level,
        n_failed=n_failed,
    )


def _changes(design: Design, variable: Variable, asked: Array) -> list[_Change]:
    name, values, levels = variable.name, variable.values, variable.levels
    if levels is None:
        span = np.nanmax(values) - np.nanmin(values)
        if span < 0.5:
            warn(
                f"The feature {name!r} spans only {span:.3g}, so one unit more lies "
                "far outside the data. Give it smaller units."
            )
        return [_Change(name, name, design.W, design.with_values(variable, values + 1))]
    if len(levels) > _MOST_CATEGORIES:
        raise ValueError(
            f"The feature {name!r} has {len(levels)} categories. Leave it out of "
            "features, or convert it to numbers."
        )
    first, *others = (
        design.with_values(variable, np.full(len(values), k))
        for k in range(len(levels))
    )
    return [
        _Change(name, f"{name}: {levels[k]} vs {levels[0]}", first, others[k - 1])
        for k in variable.levels_in(asked)
    ]


def _average_changes(study: Study, fits: Fits, changes: list[_Change]) -> Array:
    """Return (B, changes, outputs) means over the rows."""
    units, size = study.response, 4 * batch_size(study.Y.size)

    def predict(fits: Fits, W: Array) -> Array:
        return units.of(unit_columns(study.procedure.means(fits, W)).swapaxes(1, 2))

    def average(fits: Fits, change: _Change) -> Array:
        gaps = predict(fits, change.after) - predict(fits, change.before)
        return units.near(gaps, centres.get(change.label, 0.0)).mean(axis=1)

    # An angle's change near half a turn must fall on one side in every row and refit.
    centres: dict[str, Array] = {}
    for change in changes if units.period else ():
        gaps = predict(study.fit, change.after) - predict(study.fit, change.before)
        mean = np.exp(2j * np.pi * gaps[0] / units.period).mean(axis=0)
        centres[change.label] = np.angle(mean) * units.period / (2 * np.pi)
    batches = (fits[i : i + size] for i in range(0, len(fits), size))
    return np.vstack(
        [np.stack([average(x, c) for c in changes], axis=1) for x in batches]
    )


def _flip_pvalue(study: Study, variable: Variable, runner: Runner) -> float:
    design, name, groups = study.design, variable.name, study.groups
    full, outcome = study.procedure, None
    assert isinstance(full, RegressionProcedure)
    if not design.mixed_with(variable.columns).size:
        restriction = Restriction(
            full.model, design.covariates_of(variable.columns), "direction"
        )
        null = full.restricted(restriction.null)
        fit = fit_restricted(null, study.Y, runner.own_stream())
        outcome = flip_test(restriction, null, fit, study.Y, groups, runner)
    if outcome is None:
        warn(
            f"The feature {name!r} is collinear with others, or mixed with them by the "
            "pipeline, so its p-value is NaN. Test them together with covariate_test."
        )
        return math.nan
    warn_if_too_few_groups(outcome, f"feature {name!r}")
    return outcome.pvalue
