"""The changes of covariates whose effects are reported."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._designs.design import Design
from .._designs.variables import Variable
from .._input.arguments import is_positive
from .._input.sheet import level_name
from .._support.messages import listing, nearest, warn
from .._support.typing import Array

# A column with more categories than this is probably an identifier.
_MOST_CATEGORIES = 100
# One unit of a covariate with a larger spread changes nothing that can be printed.
_VAST_SPREAD = 1e6
_YEAR = 365.25


class Change(NamedTuple):
    """One variable, set in every row in one way and then in another."""

    label: str
    variable: Variable
    before: Array  # (n, p) the model's covariates
    after: Array
    compared: Array  # (sides, n) the rows of each of two levels, or else all the rows

    @property
    def multiples(self) -> Array:
        """The same change, as 1 + p multiples of a linear model's coefficients."""
        return np.append(0, (self.after - self.before).mean(axis=0))


def changes_of(
    design: Design, variables: list[Variable], asked: Array, reference: Any, step: Any
) -> list[Change]:
    """`asked` numbers the columns of X that were asked for."""
    if reference is not None and not isinstance(reference, Mapping):
        raise ValueError(
            f"reference must be a dict, such as {{'site': 'control'}}; got "
            f"{reference!r}."
        )
    references = _by_name(design, reference or {}, "reference", of_factors=True)
    steps = (
        _by_name(design, step, "step", of_factors=False)
        if isinstance(step, Mapping)
        else None
    )
    changes = []
    for variable in variables:
        if variable.levels is None:
            given = step if steps is None else steps.get(variable.name)
            changes.append(_raised(design, variable, given))
        else:
            base = references.get(variable.name)
            changes += _between_levels(design, variable, asked, base)
    return changes


def _by_name(
    design: Design, given: Mapping[Any, Any], argument: str, of_factors: bool
) -> dict[str, Any]:
    used = design.variables(np.flatnonzero(design.dependence.any(axis=1)))
    known, found = [x.name for x in used if bool(x.levels) == of_factors], {}
    for key, value in given.items():
        name = (
            key
            if key in known
            else design.variable(design.select([key], argument)[0]).name
        )
        if name not in known:
            kind = "a factor" if of_factors else "a number with more than two values"
            raise ValueError(
                f"{argument} names {key!r}, which is not {kind} in this model. Leave "
                "it out."
            )
        found[name] = value
    return found


def _raised(design: Design, variable: Variable, given: Any) -> Change:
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
        warn(
            f"The feature {name!r} has a spread of {spread:.3g}, so one unit more "
            f"changes nothing. Its effect is given for {step:g} more; choose another "
            "with step=."
        )
    else:
        step, words = 1.0, ""
        if span < 0.5:
            warn(
                f"The feature {name!r} spans only {span:.3g}, so one unit more lies "
                "far outside the data. Give it smaller units, or a step=."
            )
    label = f"{name} ({words})" if words else name
    try:
        after = design.with_values(variable, values + step)
    except ValueError as error:  # the rows themselves have been coded already
        raise ValueError(
            f"The effect of {name!r} is that of a step of {step:g}, which takes it "
            f"past the values that its transform allows. It ends at "
            f"{np.nanmax(values):.4g}: give a smaller step=, such as "
            f"{{{name!r}: {span / 100:.1g}}}."
        ) from error
    return Change(label, variable, design.W, after, np.ones((1, len(values)), bool))


def _between_levels(
    design: Design, variable: Variable, asked: Array, reference: Any
) -> list[Change]:
    name, levels = variable.name, variable.levels or []
    if len(levels) > _MOST_CATEGORIES:
        raise ValueError(
            f"The feature {name!r} has {len(levels)} categories. Leave it out of "
            "features, or convert it to numbers."
        )
    base = (
        design.reference_level(variable) if reference is None else level_name(reference)
    )
    if base not in levels:
        raise ValueError(
            f"The reference {reference!r} is not a level of "
            f"{name!r}.{nearest(base, levels)} Choose from the "
            f"{listing('level', levels, most=20)}."
        )

    @cache
    def set_to(k: int) -> Array:
        return design.with_values(variable, np.full(len(variable.values), k))

    def between(first: int, second: int) -> Change:
        label = f"{name}: {levels[second]} vs {levels[first]}"
        compared = variable.values == np.array([[first], [second]])
        return Change(label, variable, set_to(first), set_to(second), compared)

    first = levels.index(base)
    return [between(first, k) for k in variable.levels_in(asked) if k != first]
