"""The effects of covariates, in the user's own units."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._designs.least_squares import CR2, LeastSquares
from .._designs.variables import Variable
from .._input.arguments import check_choice, check_count, check_level
from .._resampling.runner import Runner, is_as_extreme
from .._resampling.shuffles import Shuffles
from .._solvers.procedure import TRACE_WEIGHT
from .._solvers.regression.model import Specification
from .._study.kinds import REGRESSION
from .._study.reading import fit_study
from .._study.study import Study
from .._study.table_study import PartsStudy
from .._support.memory import batch_size
from .._support.messages import listing, warn, warns_caller
from .._support.threads import one_thread
from .._support.typing import Array, Seed, Streams, Table
from ._changes import changes_of
from ._discoveries import qvalues
from ._effect_intervals import by_calibration, by_refitting
from ._effects_result import EffectsResult
from ._flip_test import SIDE_FLIPS, direction_test, warn_if_penalised

# So many shuffles for each output let one alone reach a q-value of 0.05.
_SHUFFLES_PER_OUTPUT = 20
# But past a thousand outputs, shuffles × outputs stays at this.
_MOST_SHUFFLED = 20_000_000


@warns_caller
def effects(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    features: Any = None,
    groups: Table = None,
    reference: Any = None,
    step: Any = None,
    scale: str = "difference",
    level: float = 0.95,
    n_bootstrap: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> EffectsResult:
    """Say how each covariate changes the prediction, on average over the rows.

    A number is raised by a step. A factor, or a column with two values, is set to each
    level in turn, against a reference. The changes are in shares or in angles for a
    table model or behind this package's transformers, and otherwise in coordinates on
    the sphere. They describe the fitted model, and need not be causal. Shares sum to 1,
    so one can fall only because another rose.

    Parameters
    ----------
    estimator : CompositionRegressor, AngleRegressor or ESAGRegressor
    X : array-like of shape (n, p)
    y : array-like of shape (n, d)
    features : list of str, int or bool, default=None
        Columns of X. None is all those that reach μ, but for the groups themselves.
    groups : array-like of shape (n,), default=None
        Labels, such as sites. Whole groups are then resampled, and flipped.
    reference : dict, default=None
        The level that a factor's others are compared with, as in {"site": "control"}.
        None is the formula's own reference, or else the first level.
    step : "sd", float or dict of them, default=None
        How far numbers are raised, as in {"depth": 10}. None is one unit, or for a date
        a day, or a year if the dates span more than two.
    scale : {"difference", "ratio"}, default="difference"
        "ratio" gives the fold changes of the mean shares.
    level : float, default=0.95
        Of the intervals.
    n_bootstrap : int, default=1000
    n_jobs : int, default=None
    random_state : int, RandomState or Generator, default=None
    verbose : bool or "auto", default="auto"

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
    ratio = check_choice("scale", scale, ["difference", "ratio"]) == "ratio"
    study = fit_study(estimator, X, y, "effects", REGRESSION, groups)
    if ratio and not study.response.has_ratios:
        raise ValueError(
            "scale='ratio' needs shares. For angles or vectors, use 'difference'."
        )
    model, design = study.specification, study.design
    warn_if_penalised(model)
    linear = LeastSquares(study.W, model.mu_columns, model.intercept)
    asked, variables = _variables(study, features)
    changes = changes_of(design, variables, asked, reference, step)
    side = runner.with_at_least(SIDE_FLIPS)
    labels = [label for change in changes for label in change.after]
    pvalues = np.repeat(
        [_pvalue(study, model, x, side) for x in variables],
        [len(x.after) for x in changes],
    )
    with one_thread():
        tested = [linear.carrier(x) for change in changes for x in change.contrasts]
        carriers = [None if x is None else linear.cr2(x, study.groups) for x in tested]
        if isinstance(study, PartsStudy):
            found = by_calibration(study, changes, ratio, level, runner, carriers)
        else:
            # A group with a level of its own must stay in the design when not drawn.
            least = (
                TRACE_WEIGHT
                if study.has_groups and linear.absorbs(study.groups)
                else 0.0
            )
            found = by_refitting(study, changes, ratio, level, runner, least)
        part_pvalue = _part_pvalues(study, linear, tested, carriers, side)
    lost = np.array([x is None for x in tested])
    unknown = np.array([x is None or not x.df for x in carriers])
    _warn_if_unknown(
        labels,
        lost & np.isfinite(pvalues),
        unknown & ~lost,
        study,
    )
    return EffectsResult(
        estimate=np.where(lost[:, None] & study.is_table, np.nan, found.estimate),
        low=np.where(unknown[:, None], np.nan, found.low),
        high=np.where(unknown[:, None], np.nan, found.high),
        pvalue=np.where(lost, np.nan, pvalues),
        part_pvalue=part_pvalue,
        part_qvalue=qvalues(part_pvalue),
        features=labels,
        outputs=study.response.outputs,
        units=study.response.label,
        scale=scale,
        level=level,
        n_failed=found.n_failed,
    )


def _variables(study: Study, features: Any) -> tuple[Array, list[Variable]]:
    design = study.design
    columns = design.select(features)
    used = design.dependence[columns][:, study.specification.mu_columns].any(axis=1)
    if not used.any() or (features is not None and not used.all()):
        unused = [design.sheet.names[j] for j in columns[~used]]
        raise ValueError(
            f"The model's mu does not use the {listing('feature', unused or [None])}. "
            "Name covariates that it uses, or check the formula, mu_features and the "
            "pipeline."
        )
    variables = design.variables(columns[used])
    others = [x for x in variables if not _is_the_groups(x, study)]
    return columns, others if features is None and others else variables


def _is_the_groups(variable: Variable, study: Study) -> bool:
    G = study.groups.max() + 1
    pairs = set(zip(variable.values.tolist(), study.groups.tolist(), strict=True))
    return study.has_groups and len(variable.levels or ()) == len(pairs) == G


def _pvalue(
    study: Study, model: Specification, variable: Variable, runner: Runner
) -> float:
    design, what, outcome = study.design, f"feature {variable.name!r}", None
    if not design.mixed_with(variable.columns).size or study.is_table:
        outcome = direction_test(
            study, model, design.covariates_of(variable.columns), what, runner
        )
    if outcome is None:
        warn(
            f"The {what} is collinear with others, or mixed with them by the "
            "pipeline, so its p-value is NaN. Test them together with covariate_test."
        )
    return math.nan if outcome is None else outcome.pvalue


def _part_pvalues(
    study: Study,
    linear: LeastSquares,
    tested: list[Array | None],
    carriers: list[CR2 | None],
    runner: Runner,
) -> Array:
    values = study.observed
    pvalues = np.full((len(tested), values.shape[1]), np.nan)
    usable = {
        k: x / np.linalg.norm(x)
        for k, (x, own) in enumerate(zip(tested, carriers, strict=True))
        if x is not None and own and own.df
    }
    if usable:
        shuffles = Shuffles(
            linear.basis, np.array(list(usable.values())), values, study.groups
        )
        d, observed = values.shape[1], shuffles.observed()
        runner = runner.with_at_least(
            min(_SHUFFLES_PER_OUTPUT * d, _MOST_SHUFFLED // d)
        )
        size = min(4 * batch_size(max(study.n, d)), 256)
        extreme, _ = runner.run(partial(_as_extreme, shuffles, observed), size)
        counts = sum(
            np.unpackbits(x, axis=-1, count=d).sum(axis=0)
            for x in np.array_split(extreme, len(extreme) // size + 1)
        )
        pvalues[list(usable)] = (1 + counts) / (1 + len(extreme))
    return pvalues


def _as_extreme(shuffles: Shuffles, observed: Array, streams: Streams) -> Array:
    """Keep one bit for each shuffle, change and output."""
    return np.packbits(is_as_extreme(observed, shuffles.task(streams)), axis=-1)


def _warn_if_unknown(
    labels: list[str], lost: Array, alone: Array, study: Study
) -> None:
    if lost.any():
        warn(
            f"The {listing('change', np.array(labels)[lost])} cannot be told apart "
            "from other terms, or needs a combination of levels that no row has, so it "
            "is not known. Drop the interaction, or the terms that repeat others."
        )
    if alone.any():
        unit = "group" if study.has_groups else "row"
        warn(
            f"The {listing('change', np.array(labels)[alone])} rests on a single "
            f"{unit}, whose own noise cannot be estimated, so the parts have no "
            "intervals or p-values. Merge the level with another, or choose another "
            "reference."
        )
