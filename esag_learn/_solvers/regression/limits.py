"""Regressions that are too large to attempt, or that the data cannot determine."""

from collections.abc import Iterator

import numpy as np

from ..._distribution.parameterization import gamma_size
from ..._utils.arrays import distinct_up_to, label_distinct
from ..._utils.messages import listing, remedies
from ..._utils.typing import Array
from .design import Specification
from .likelihood import Problem

# The side of the largest curvature matrix: 200 MB, and seconds to invert.
MAX_PARAMETERS = 5000
# Remedies, by the argument that each needs.
SIMPLER = {
    "gamma_features": "keep the shape constant with gamma_features=[]",
    "shape_formula": "drop any shape_formula",
    "shape": "use shape='isotropic'",
}


class SmallGroupError(ValueError):
    """Some rows have parameters of their own, and are too few for them."""

    def __init__(self, group: str, rows: Array, problem: str) -> None:
        super().__init__(group, rows, problem)
        self.group, self.rows, self.problem = group, rows, problem

    def __str__(self) -> str:
        return f"The group {self.group}({listing('row', self.rows)}) {self.problem}"

    def named(self, level: str | None) -> "SmallGroupError":
        """Return the error with the name that the user knows the group by."""
        return (
            SmallGroupError(f"with {level} ", self.rows, self.problem)
            if level
            else self
        )


def check_size(model: Specification, d: int) -> None:
    """Refuse a model past the limit, before anything is allocated for it."""
    if model.link == "isotropic" and not model.lasso:  # it needs no matrix over them
        return
    mu_columns, shape_columns = len(model.mu_columns), len(model.shape_columns)
    varying = gamma_size(d) if shape_columns else 0
    if model.lasso:
        count = max(mu_columns, shape_columns, d + varying)
        what = "covariates or outputs"
    else:
        count, what = d * (1 + mu_columns) + varying * (1 + shape_columns), "parameters"
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"This model has {count:,} {what}, and the limit is {MAX_PARAMETERS:,}, "
            "not counting a constant shape. Check that X and y have one sample a row. "
            + remedies("select covariates with l1_ratio", "use fewer", **SIMPLER)
        )


def check_hessian_size(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"The Hessian of {count:,} parameters is past the limit of "
            f"{MAX_PARAMETERS:,}. {remedies('use bootstrap', shape=SIMPLER['shape'])}"
        )


def check_enough_data(
    problem: Problem,
    model: Specification,
    W: Array,
    rows: Array,
    names: list[str] | None,
) -> None:
    """Refuse one data set if it leaves the likelihood unbounded.

    `rows` numbers the caller's rows.
    """
    used = problem.weights[0] > 0
    W, rows, weights = W.compress(used, axis=0), rows[used], problem.weights[0, used]
    Y = problem.Y[0].compress(used, axis=1)
    d, n = Y.shape
    if not problem.mean.rank:
        raise ValueError(
            "The covariates of mu are all zero and there is no intercept. Set "
            "fit_intercept=True."
        )
    if model.alpha:
        return
    widest = max(problem.mean.rank, problem.shape.rank)
    free = problem.size - (problem.link.size if model.shape_alpha else 0)
    if widest > 1 and (free > n * (d - 1) or widest >= n):
        raise ValueError(
            f"This model has {problem.size} parameters, more than {n} sample(s) of "
            f"{d} columns can hold. "
            + remedies(
                "add rows",
                "set alpha > 0",
                "set shape_alpha='auto'",
                "use fewer covariates",
                **SIMPLER,
            )
        )
    parts = [(problem.mean, model.mu_columns, "mean", "mu_features", 2)]
    if problem.leverage_weights is not None:  # they bound a small group's concentration
        parts.clear()
    if problem.link.size:
        parts.append(
            (
                problem.shape,
                model.shape_columns,
                "shape",
                "gamma_features"
                if problem.leverage_weights is None
                else "shape_formula",
                d + 1,
            )
        )
    for design, columns, what, argument, needed in parts:
        Z = design.Z[0].compress(used, axis=1)
        for members, label in _free_groups(Z, weights, W, columns, names):
            distinct = distinct_up_to(needed, Y, members)
            if distinct < needed:
                raise SmallGroupError(
                    label,
                    rows[members],
                    f"is too small for its own {what}: it has {distinct} distinct "
                    f"direction(s) and needs {needed}. "
                    + remedies(
                        "merge it with another group",
                        f"leave it out of {argument}",
                        "set alpha > 0",
                    ),
                )


def _free_groups(
    Z: Array, weights: Array, W: Array, columns: Array, names: list[str] | None
) -> Iterator[tuple[Array, str]]:
    """Yield a mask and a label for each set of rows that has parameters of its own."""
    if len(Z) < 2:
        return
    covered, remainder = np.zeros(len(weights), dtype=int), []
    for j, values in zip(columns, W.T[columns], strict=True):
        low, high = values.min(), values.max()
        if low < high and np.all((values == low) | (values == high)):
            covered += values == high
            name = listing("column", [names[j] if names else j])
            remainder += [(values == x, f"with {name} = {x:g} ") for x in (high, low)]
    # The category that a one-hot coding drops, and cells of crossed factors.
    remainder.append((covered == 0, "of the reference category "))
    cells = label_distinct(Z)
    leverage = np.bincount(cells, weights=weights * (Z * Z).sum(axis=0))
    remainder += [(cells == cell, "") for cell in np.flatnonzero(leverage > 1 - 1e-8)]
    for members, label in remainder:
        share, explained = weights @ members, ((Z @ (weights * members)) ** 2).sum()
        if share and explained > (1 - 1e-8) * share:
            yield members, label
