"""The changes of covariates whose effects are reported, and their table."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input.arguments import as_list, is_positive
from .._input.sheet import as_numbers, cell_labels, has_scale, is_time, level_name
from .._persistence import public
from .._tables.design import Design, Variable
from .._utils import reports
from .._utils.arrays import Array
from .._utils.messages import doubt_inference, listing, nearest
from .._utils.reports import DISCOVERY, USUAL_LEVEL, Report, Result

# The values of one variable, within each of which a change is reported.

_MOST_VALUES = 100


class Stratum(NamedTuple):
    variable: Variable
    name: str  # of the value
    value: float  # the number, or that of the level

    position: float  # on a scale, such as time; NaN for a category
    sheet: pd.DataFrame  # X, with that value in every row
    members: Array  # the mask of the rows that have the level, or else of all

    @property
    def label(self) -> str:
        return f"{self.variable.name} = {self.name}"


def strata_of(design: Design, by: Any) -> list[Stratum]:
    if isinstance(by, Mapping) and len(by) == 1:
        ((name, wanted),) = by.items()
    elif isinstance(by, str | int):
        name, wanted = by, None
    else:
        raise ValueError(
            f"by must be one column of X, or a dict such as {{'week': [0, 4]}}; "
            f"got {by!r}."
        )
    j = int(design.select([name], "by")[0])
    if not design.dependence[j].any():
        raise ValueError(
            f"by names {name!r}, which the model does not use. Put it in the formula, "
            f"with an interaction such as 'dose * {name}'."
        )
    variable, column = design.variable(j), design.columns[j]
    if wanted is not None:
        wanted = as_list(wanted)
    if variable.levels is None:
        values, labels = _numbers(column, wanted)
    else:
        values, labels = _levels(variable, wanted)

    def stratum(value: float, label: str) -> Stratum:
        members, position = np.ones(len(design.W), bool), value
        if variable.levels:
            members = variable.values == value
            position = as_numbers(column)[members][0] if has_scale(column) else np.nan
        sheet = design.sheet_with(variable, np.full(len(members), value))
        return Stratum(variable, label, value, position, sheet, members)

    return [*map(stratum, values, labels)]


def _levels(variable: Variable, wanted: list[Any] | None) -> tuple[Array, list[str]]:
    levels = variable.levels or []
    labels = levels if wanted is None else [*map(level_name, wanted)]
    unknown = [x for x in labels if x not in levels]
    if unknown or not 0 < len(labels) <= _MOST_VALUES:
        raise ValueError(
            f"by needs 1 to {_MOST_VALUES} levels of {variable.name!r}, and has the "
            f"{listing('level', unknown or labels or [None])}."
            f"{nearest(''.join(unknown[:1]), levels)} Choose from the "
            f"{listing('level', levels, most=20)}."
        )
    return np.array([levels.index(x) for x in labels]), labels


def _numbers(column: pd.Series, wanted: list[Any] | None) -> tuple[Array, list[str]]:
    with suppress(TypeError, ValueError):
        kind = column.dtype if is_time(column) else float
        given = pd.Series(np.array(wanted or [None], dtype=kind))
        if np.isfinite(numbers := as_numbers(given)).all():
            return numbers, cell_labels(given)
    example = cell_labels(column.sort_values().iloc[[0, -1]])
    shown = example if is_time(column) else f"[{', '.join(example)}]"
    raise ValueError(
        f"{column.name!r} is not a factor, so by needs its values, as in "
        f"by={{{column.name!r}: {shown}}}."
    )


# The changes of covariates whose effects are reported.

# A column with more categories than this is probably an identifier.
_MOST_CATEGORIES, _MOST_IN_PAIRS = 100, 30
PAIRWISE, _ALL_PAIRS = "pairwise", object()
How = tuple[Any, Any]  # a call's `reference` and `step`
# One unit of a covariate with a larger spread changes nothing that can be printed.
_VAST_SPREAD = 1e6
_YEAR = 365.25


class ChangeName(NamedTuple):
    """The pieces of a change's label, by which pictures sort and name it."""

    change: str
    level: str = ""  # to which a factor is set
    comparison: str = ""  # that factor against its reference, as in "site vs control"
    within: str = ""  # the value of `by`


class Change(NamedTuple):
    """One variable, set in every row in one way and then in another."""

    name: ChangeName
    variable: Variable
    before: Array  # (n, p) the model's covariates
    after: Array
    compared: Array  # (sides, n) the rows of each of two levels, or else all the rows
    stratum: Stratum | None = None
    # In an interaction: the same change at another level, from which it differs.
    base: "Change | None" = None
    unit: str = ""  # of a slope, if its label does not give it

    @property
    def label(self) -> str:
        return self.name.change + (f" | {self.stratum.label}" if self.stratum else "")

    @property
    def multiples(self) -> Array:
        """The same change, as 1 + p multiples of a linear model's coefficients."""
        own = np.append(0, (self.after - self.before).mean(axis=0))
        return own - self.base.multiples if self.base else own

    @property
    def sides(self) -> tuple[Array, Array]:
        """The masks of the rows from which it starts, and at which it ends."""
        first = self.base.compared[-1] if self.base else self.compared[0]
        return first, self.compared[-1]

    def of(self, measure: Callable[["Change"], Array]) -> Array:
        """Return a measure of the change, less that of its base if it has one."""
        return measure(self) - measure(self.base) if self.base else measure(self)

    def within(self, stratum: Stratum) -> "Change":
        name = ChangeName(self.name.change, within=stratum.name)
        compared = self.compared & stratum.members
        return self._replace(name=name, compared=compared, stratum=stratum)


def changes_of(
    design: Design, variable: Variable, asked: Array, how: How, strata: list[Stratum]
) -> list[Change]:
    """`asked` numbers the columns of X that were asked for."""
    reference, step = how
    if is_pairwise := isinstance(reference, str) and reference == PAIRWISE:
        reference = None
    elif reference is not None and not isinstance(reference, Mapping):
        raise ValueError(
            f"reference must be 'pairwise', or a dict such as {{'site': 'control'}}; "
            f"got {reference!r}."
        )
    references = _by_name(design, reference or {}, "reference", of_factors=True)
    by_name = isinstance(step, Mapping)
    steps = _by_name(design, step, "step", of_factors=False) if by_name else None
    changes = []
    each: list[Stratum | None] = [*strata] or [None]
    for stratum in each:
        rows = stratum.sheet if stratum else None
        if variable.levels is None:
            given = step if steps is None else steps.get(variable.name)
            own = [_raised(design, variable, given, rows)]
        else:
            base = _ALL_PAIRS if is_pairwise else references.get(variable.name)
            own = _between_levels(design, variable, asked, base, rows)
        changes += [x.within(stratum) for x in own] if stratum else own
    return changes


def interactions_of(design: Design, pair: list[Variable], how: How) -> list[Change]:
    """Return how far one variable's changes differ between the levels of a factor."""
    factor, other = pair if pair[0].levels else pair[::-1]
    if not factor.levels:
        raise ValueError(
            f"Neither {factor.name!r} nor {other.name!r} is a factor. Give the changes "
            f"of one at values of the other, with by={{{other.name!r}: [...]}}."
        )
    strata = strata_of(design, {factor.columns[0]: None})
    every = np.array([*factor.columns, *other.columns])
    within = [changes_of(design, other, every, how, [x]) for x in strata]
    found = []
    for between in changes_of(design, factor, every, how, []):
        first, second = (int(factor.values[rows][0]) for rows in between.compared)
        for base, own in zip(within[first], within[second], strict=True):
            name = ChangeName(f"{own.name.change}{own.unit} × {between.label}")
            compared = np.vstack([base.compared, own.compared])
            change = Change(name, other, own.before, own.after, compared)
            found.append(change._replace(base=base))
    return found


def _by_name(
    design: Design, given: Mapping[Any, Any], argument: str, of_factors: bool
) -> dict[str, Any]:
    used = design.used_variables
    known, found = [x.name for x in used if bool(x.levels) == of_factors], {}
    for key, value in given.items():
        name = key
        if key not in known:
            name = design.variable(*design.select([key], argument)).name
        if name not in known:
            kind = "a factor" if of_factors else "a number with more than two values"
            raise ValueError(
                f"{argument} names {key!r}, which is not {kind} in this model. Leave "
                "it out."
            )
        found[name] = value
    return found


def _raised(design: Design, variable: Variable, given: Any, rows: Any) -> Change:
    name, values = variable.name, variable.values
    span = np.nanmax(values) - np.nanmin(values)
    spread = float(np.nanstd(values, ddof=1))
    if is_positive(given):
        step, words = float(given), f"+{given:g}" + " days" * variable.is_time
    elif isinstance(given, str) and given == "sd":
        step, words = spread, f"+1 sd = {spread:.3g}" + " days" * variable.is_time
    elif given is not None:
        raise ValueError(
            "step must be 'sd', a number > 0, or a dict of them by name; got "
            f"{given!r}."
        )
    elif variable.is_time:
        step, words = (_YEAR, "per year") if span > 2 * _YEAR else (1.0, "per day")
    elif spread > _VAST_SPREAD:
        step = 10.0 ** np.floor(np.log10(spread))
        words = f"+{step:g}"
        doubt_inference(
            f"The feature {name!r} has a spread of {spread:.3g}, so one unit more "
            f"changes nothing. Its effect is given for {step:g} more; choose another "
            "with step=."
        )
    else:
        step, words = 1.0, ""
        if span < 0.5:
            doubt_inference(
                f"The feature {name!r} spans only {span:.3g}, so one unit more lies "
                "far outside the data. Give it smaller units, or a step=."
            )
    label, unit = (f"{name} ({words})", "") if words else (name, " (+1)")
    try:
        after = design.with_values(variable, values + step, rows)
    except ValueError as error:  # the rows themselves have been coded already
        raise ValueError(
            f"The effect of {name!r} is that of a step of {step:g}, which takes it "
            f"past the values that its transform allows. It ends at "
            f"{np.nanmax(values):.4g}: give a smaller step=, such as "
            f"{{{name!r}: {span / 100:.1g}}}."
        ) from error
    before = design.W if rows is None else design.covariates(rows)
    every = np.ones((1, len(values)), bool)
    return Change(ChangeName(label), variable, before, after, every, unit=unit)


def _between_levels(
    design: Design, variable: Variable, asked: Array, reference: Any, rows: Any
) -> list[Change]:
    name, levels = variable.name, variable.levels or []
    is_pairwise = reference is _ALL_PAIRS
    if len(levels) > (_MOST_IN_PAIRS if is_pairwise else _MOST_CATEGORIES):
        raise ValueError(
            f"The feature {name!r} has {len(levels)} categories"
            f"{', too many for all pairs' * is_pairwise}. Leave it out of features, or "
            "convert it to numbers."
        )
    usual = design.reference_level(variable)
    base = usual if reference is None or is_pairwise else level_name(reference)
    if base not in levels:
        raise ValueError(
            f"The reference {reference!r} is not a level of "
            f"{name!r}.{nearest(base, levels)} Choose from the "
            f"{listing('level', levels, most=20)}."
        )

    @cache
    def set_to(k: int) -> Array:
        return design.with_values(variable, np.full(len(variable.values), k), rows)

    def between(first: int, second: int) -> Change:
        level, against = levels[second], f"vs {levels[first]}"
        label = ChangeName(f"{name}: {level} {against}", level, f"{name} {against}")
        compared = variable.values == np.array([[first], [second]])
        return Change(label, variable, set_to(first), set_to(second), compared)

    first = levels.index(base)
    if is_pairwise:
        order = [first, *(k for k in range(len(levels)) if k != first)]
        return [between(*pair) for pair in itertools.combinations(order, 2)]
    return [between(first, k) for k in variable.levels_in(asked) if k != first]


# What `effects` and `fold_changes` return.

# With more outputs, only each feature's clearest changes are printed.
_MOST_OUTPUTS, _MOST_LINES = 12, 72
FEWEST_SEEN = 4  # the compared rows that must have a part, for its fold change
# A larger fold, or an absence, counts as this much in the order of the parts.
_VAST_FOLD = 30
_LONGEST_NAME = 44

_CENSORED = "* One side mostly lacks the part, so its fold change means little."


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class EffectsResult(Result):
    """The change of each output. It comes from `effects` or `fold_changes`.

    Attributes
    ----------
    estimate, low, high : ndarray of shape (n_features, n_outputs)
        Each change, and the ends of its confidence interval.
    pvalue : ndarray of shape (n_features,)
        For no effect of the whole column on the mean direction. The categories of one
        column share it.
    contrast_pvalue : ndarray of shape (n_features,)
        Likewise for each change alone. It is the one that is printed.
    part_pvalue, part_qvalue : ndarray of shape (n_features, n_outputs)
        Each output's own p-value, and Benjamini and Hochberg's q-value among the
        outputs of that feature. An interval leaves out "no change"
        just when that p-value is at most 1 - level. They are NaN for a part that
        neither of the compared levels has, or that one of them never measured.
    least_pvalue : ndarray of shape (n_features,)
        About the least that a part's test can give in this design.
    mean_share, prevalence : ndarray of shape (n_outputs,), or None
        Of a table model's parts. The second is the share of rows that have the part.
    baseline : str or None
        Of `fold_changes`: "typical", "total", or the parts that were named.
    baseline_change : ndarray of shape (n_features,), or None
        The fold change of that baseline's own share.
    features, outputs : list of str
        The names along the two axes. A category reads like "river: b vs a".
    units : str
        "share", "degrees", "radians" or "coordinate".
    scale : str
        "difference" or "ratio". A part that is absent on one side has the ratio 0 or
        infinity, with no interval.
    by : str or None
        The variable within whose values the changes lie, as in "dose | week = 4".
    by_values : ndarray of shape (n_features,), or None
        Each change's value, if it is a number or a time (in days). Otherwise NaN.
    level : float
        The coverage of the intervals.
    n_failed : int
        It is 0, since no resample needs a fit.
    method : str
        How the estimates, intervals and tests were made, with references.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import effects
    >>> X, y = make_esag_regression(random_state=0)
    >>> effects(ESAGRegressor(gamma_features=[]), X, y, n_bootstrap=50).features
    ['x0', 'x1']
    """

    estimate: Array
    low: Array
    high: Array
    pvalue: Array
    features: list[str]
    outputs: list[str]
    units: str
    level: float
    n_failed: int = 0
    part_pvalue: Array
    part_qvalue: Array
    scale: str = "difference"
    least_pvalue: Any = np.nan
    mean_share: Array | None = None
    prevalence: Array | None = None
    baseline: str | None = None
    baseline_change: Array | None = None
    contrast_pvalue: Any = None
    by: str | None = None
    by_values: Array | None = None
    method: str = ""
    _remarks: Any = ()
    _slope_units: Any = None  # of each feature whose label lacks one

    _wordings: Any = ()  # each feature's `ChangeName`
    _side_prevalence: Array | None = None  # (2, n_features, n_outputs)

    def to_frame(self) -> Any:
        """Return a row for each feature and output.

        Returns
        -------
        pandas.DataFrame, indexed by feature and output
            "term_pvalue" is that of the whole column, "contrast_pvalue" that of the
            change, and "part_pvalue" the output's own. A table model's parts also have
            "mean_share" and "prevalence".
        """
        (count, d), axes = self.estimate.shape, [self.features, self.outputs]
        index = pd.MultiIndex.from_product(axes, names=["feature", "output"])
        table = self._columns("estimate low high part_pvalue part_qvalue", index)
        table.insert(3, "term_pvalue", np.repeat(self.pvalue, d))
        for name in () if self.mean_share is None else ("mean_share", "prevalence"):
            table[name] = np.tile(getattr(self, name), count)
        return table.assign(contrast_pvalue=np.repeat(self.contrast_pvalue, d))

    def summary_frame(self) -> Any:
        """Return the printed table, whole: a row for each feature and output.

        Returns
        -------
        pandas.DataFrame, indexed by feature and output
            "pvalue" and "qvalue" are the output's own. Fold changes also have each
            side's prevalence, as "prevalence_before" and "prevalence_after", and
            "censored". That marks a fold for which one side mostly lacks the part, so
            that its size is an extrapolation below the limit. "baseline_change" is the
            fold of the baseline's own share.
        """
        own = self.to_frame()[["estimate", "low", "high", "part_pvalue", "part_qvalue"]]
        table = own.rename(columns=lambda name: name.removeprefix("part_"))
        if self.baseline_change is not None and self._side_prevalence is not None:
            before, after = self._side_prevalence.reshape(2, -1)
            table["prevalence_before"], table["prevalence_after"] = before, after
            is_rare = np.minimum(before, after) < 0.5
            table["censored"] = is_rare & np.isfinite(table.estimate)
            moved = np.repeat(self.baseline_change, len(self.outputs))
            table["baseline_change"] = moved
        return table

    def _line(self, row: Any) -> list[Any]:
        """Write a row of `summary_frame`."""
        values, form = [row.estimate, row.low, row.high], "+.3g"
        if self.scale == "ratio":  # one near 1 needs the digits of its distance from 1
            distance = np.nanmax([*np.abs(np.subtract(values, 1)), 1e-9])
            digits = int(np.clip(2 - np.log10(distance), 3, 11))
            form = f".{digits + (digits > 3)}g"
        figures = [x if np.isnan(x) else format(x, form) for x in values]
        return [*figures, row.pvalue, row.qvalue]

    def _report(self) -> Report:
        level, (count, d) = f"{100 * self.level:g}%", self.estimate.shape
        most = int(np.clip(_MOST_LINES // count, 2, _MOST_OUTPUTS))
        table = self.summary_frame()
        names = reports.short_names(self.outputs, _LONGEST_NAME)
        lines, notes = [], [*self._notes(most), *self._remarks]
        for i, feature in enumerate(self.features):
            unit = self._slope_units[i] if self._slope_units else ""
            lines.append([feature + unit, "", "", "", self.contrast_pvalue[i], ""])
            if self.baseline_change is not None and self.baseline != "total":
                moved = self.baseline_change[i]
                lines.append(["  (the baseline's share)", moved, "", "", "", ""])
            for j in range(d) if d <= most else ranking(self, i)[:most]:
                row = table.iloc[i * d + j]
                mark = " *" if row.get("censored") else ""
                lines.append([f"  {names[j]}{mark}", *self._line(row)])
                if mark and _CENSORED not in notes:
                    notes.insert(0, _CENSORED)
        what = "ratio" if self.scale == "ratio" else "change"
        title = f"Average {what} for one step more, or between categories"
        title += f" ({self.units})"
        if self.baseline:
            what, title = "fold", f"Fold changes beside {baseline_words(self.baseline)}"
        columns = ["", what, f"{level} low", f"{level} high", "pvalue", "qvalue"]
        return Report(title, pd.DataFrame(lines, columns=columns).set_index(""), notes)

    def _notes(self, shown: int) -> list[str]:
        notes, outputs = [], len(self.outputs)
        if outputs > shown:
            notes.append(
                f"These are the leading {shown} of {outputs}; summary_frame() has all, "
                f"with {(self.part_qvalue <= DISCOVERY).sum()} at q <= {DISCOVERY}."
            )
        if self.mean_share is not None and np.isnan(self.part_pvalue).any():
            rule = f"detected in {FEWEST_SEEN} of" if self.baseline else "detected in"
            notes.append(
                f"A part is tested only if it is {rule} the compared rows, and was "
                "measured on both sides."
            )
        least = np.broadcast_to(self.least_pvalue, len(self.features))
        if (few := least > USUAL_LEVEL).any():
            features = listing("change", np.array(self.features)[few])
            notes += reports.out_of_reach(f"the {features}", least[few].min())
        if self.units == "share" and self.baseline in (None, "total"):
            notes.append("Shares sum to 1, so one can fall only because another rose.")
        return notes


def baseline_words(baseline: str) -> str:
    usual = {"typical": "the typical part", "total": "the total"}
    return usual.get(baseline, reports.shorten(baseline, _LONGEST_NAME))


def sizes(result: EffectsResult) -> Array:
    """Return how much each change matters: it is large, sure, and in no mere trace."""
    estimate, low, high = result.estimate, result.low, result.high
    if result.scale == "ratio":
        clipped = np.clip([estimate, low, high], 1 / _VAST_FOLD, _VAST_FOLD)
        estimate, low, high = np.log(clipped)
    size = np.nan_to_num(np.abs(estimate))
    assured = np.where(np.isnan(low), size / 2, np.maximum(np.maximum(low, -high), 0))
    if result.scale == "ratio" and result.mean_share is not None:
        return (size + assured) * np.sqrt(result.mean_share)
    return size + assured


def importance(result: EffectsResult) -> Array:
    """Weigh those sizes by how sure they are. Discoveries are all sure enough."""
    check = np.nan_to_num(result.part_pvalue, nan=0.5) + 1e-300
    sureness = np.where(result.part_qvalue <= DISCOVERY, 1e3, np.log(check) ** 2)
    return sizes(result) * sureness


def ranking(result: EffectsResult, i: int) -> Array:
    """Order one feature's outputs: discoveries first, and the untested last."""
    q, p = result.part_qvalue[i], result.part_pvalue[i]
    return np.lexsort([-importance(result)[i], np.isnan(p), ~(q <= DISCOVERY)])
