"""Models that are too large to attempt, or that the rows cannot determine."""

import math
from collections.abc import Iterator

import numpy as np

from .._distribution.parameterization import gamma_size
from .._solvers.regression.likelihood import Problem, Specification
from .._solvers.rows import Rows, Wording
from .._solvers.scoring import Shape
from .._solvers.shrunk import has_spread
from .._utils.arrays import Array, distinct_up_to, label_distinct
from .._utils.messages import caller_has, listing, remedies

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
        group = f"with {level} " if level else self.group
        return SmallGroupError(group, self.rows, self.problem)


def check_size(model: Specification, d: int) -> None:
    """Refuse a model past the limit, before anything is allocated for it."""
    if model.lasso and len(model.rho_columns):
        raise ValueError(
            "A lasso cannot select the concentration's own covariates. Give it none, "
            "or set l1_ratio=0."
        )
    if model.link == "isotropic" and not (model.lasso or len(model.rho_columns)):
        return  # it needs no matrix over them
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


def check_enough_data(problem: Problem, model: Specification, given: Rows) -> None:
    """Refuse one data set if it leaves the likelihood unbounded."""
    used, names = problem.weights[0] > 0, given.wording.covariates
    W, rows = given.W.compress(used, axis=0), given.numbers[used]
    Y, weights = problem.Y[0].compress(used, axis=1), problem.weights[0, used]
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
        penalties = "set alpha > 0", "set shape_alpha='auto'"
        remedy = remedies("add rows", *penalties, "use fewer covariates", **SIMPLER)
        raise ValueError(
            f"This model has {problem.size} parameters, more than {n} sample(s) of "
            f"{d} columns can hold. {remedy}"
        )
    parts = [(problem.mean, model.mu_columns, "mean", "mu_features", 2)]
    if problem.leverage_weights is not None:  # they bound a small group's concentration
        parts.clear()
    if problem.link.size:
        setting = "shape_formula" if caller_has("shape_formula") else "gamma_features"
        parts.append((problem.shape, model.shape_columns, "shape", setting, d + 1))
    for design, columns, what, argument, needed in parts:
        Z = design.Z[0].compress(used, axis=1)
        for members, label in _free_groups(Z, weights, W, columns, names):
            distinct = distinct_up_to(needed, Y, members)
            if distinct < needed:
                ways = "merge it with another group", f"leave it out of {argument}"
                trouble = (
                    f"is too small for its own {what}: it has {distinct} distinct "
                    f"direction(s) and needs {needed}. "
                ) + remedies(*ways, "set alpha > 0")
                raise SmallGroupError(label, rows[members], trouble)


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


def check_enough_rows(rows: Rows, shape: Shape, alpha: float | None) -> None:
    """Refuse too few rows. An `alpha` of None is yet to be chosen."""
    Y, weights, wording = rows.Y, rows.weights, rows.wording
    needed = shape.min_rows(penalised=alpha != 0)
    distinct = distinct_up_to(needed, Y, weights)
    if distinct >= needed:
        return
    n = Y.shape[1] if weights is None else np.count_nonzero(weights)
    if distinct < 2:
        cause = f"{n} sample(s)" if n < 2 else f"{n} rows with identical directions"
        raise ValueError(
            f"{wording.name} has {cause}, so there is no spread to estimate. Add rows "
            "that differ: alpha and shrinkage help only from two distinct rows on."
        )
    raise ValueError(
        f"{wording.name} has too few rows: {distinct} distinct, where this shape needs "
        f"{needed} for {shape.d} columns. {wording.advice('add rows')}"
    )


def check_spread(rows: Rows) -> None:
    """Refuse a shrunk fit unless some class has two rows that differ."""
    if not any(map(has_spread, classes := rows.by_class())):
        check_enough_rows(classes[0], Shape.of_rank(0, rows.d), 0.0)
        raise ValueError(
            f"Nearly all the weight of {rows.wording.name} is on one row, so there is "
            "no spread to estimate. Use more even weights."
        )


def collapse_message(rows: Rows, shape: Shape, df: float) -> str:
    """Say why the likelihood has no maximum, and what to do."""
    cause = _collapse(rows.Y, shape, rows.wording)
    if rows.n_distinct > 2 * (effective := 1 / (rows.shares**2).sum()):
        cause += f" Under these weights, it rests on about {effective:.0f} rows."
    if df < math.inf:
        cause += " Heavy tails make that likelier, so a larger df may help."
    return f"{cause} {advice_on_subspace(rows)}"


# Rows that were centred and then rounded for print still sum to less than this, beside
# the typical sum of a random unit vector, which is 1.
_CENTRED = 1e-3
PROFILES = (
    "Each row sums to 0, as centred profiles do. Put "
    "esag_learn.preprocessing.ProfilesToSphere before the model, which drops the "
    "direction in which they cannot vary."
)


def is_centred(Y: Array) -> bool:
    return bool(np.abs(Y.sum(axis=0)).max() < _CENTRED)


def advice_on_subspace(rows: Rows) -> str:
    if is_centred(rows.Y):
        return PROFILES
    return rows.wording.advice("drop redundant columns")


def _collapse(Y: Array, shape: Shape, wording: Wording) -> str:
    """Say why the likelihood has no maximum."""
    if shape.is_low_rank:
        return (
            f"Most rows of {wording.name} are identical or vary along no more than "
            f"rank={shape.rank} axes, so the likelihood has no maximum."
        )
    _, sizes, axes = np.linalg.svd(np.linalg.qr(Y.T, mode="r"))
    rank = np.count_nonzero(sizes > 1e-7 * sizes[0])
    if rank == len(Y):
        return (
            f"Most rows of {wording.name} are identical or lie in a subspace (as when "
            "a part is nearly always zero), so the likelihood has no maximum."
        )
    involved = np.flatnonzero(np.abs(axes[rank:]).max(axis=0) > 1e-4)
    labels = [wording.columns[j] for j in involved] if wording.columns else involved
    state = "is always zero" if len(involved) == 1 else "are zero or linearly dependent"
    return (
        f"The rows of {wording.name} lie in a subspace of dimension {rank}, not "
        f"{len(Y)}: {listing('column', labels)} {state}. So the likelihood has no "
        "maximum."
    )


def refuse_errors(shrinkage: float | None) -> None:
    if shrinkage:
        raise ValueError(
            "A fit with shrinkage is no maximum of the likelihood, so its curvature "
            "gives no errors. Use bootstrap, or fit a plain model with shrinkage=None."
        )
