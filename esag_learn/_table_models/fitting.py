"""The steps of a table model's fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks.design import check_rows_suffice, warn_if_aliased
from .._checks.low_rank import warn_if_not_converged
from .._checks.marginal import Wording
from .._designs.declared import FormulaDesign
from .._designs.learning import learn_formula
from .._input.arguments import (
    as_generator,
    check_n_jobs,
    check_non_negative,
    check_share,
    check_verbose,
    df_or_auto,
    penalty_or_auto,
    power_or_auto,
)
from .._input.groups import groups_column, named_groups
from .._input.sheet import Sheet
from .._input.tables import check_same_length, is_uneven
from .._solvers.censored.rows import Amounts
from .._solvers.distinct import label_distinct
from .._solvers.low_rank.fitted import FittedLowRank
from .._solvers.low_rank.specification import LowRank
from .._solvers.marginal.solver import TOL
from .._solvers.marginal.stack import Sample, as_shares
from .._solvers.regression.anchors import leverage_penalty_weights
from .._solvers.regression.design import ModelMatrix, make_design
from .._solvers.regression.fitted import FittedRegression
from .._solvers.regression.limits import MAX_PARAMETERS, check_size
from .._solvers.regression.model import Specification
from .._solvers.tables.search import Settings, TableSearch
from .._sphere_models.regression_data import RegressionData
from .._support.messages import warn
from .._support.progress import progress_bar
from .._support.threads import one_thread
from .._support.typing import Array, Table
from .options import Options

# The completions' own noise is far above this much a row.
_STACKED_TOL, _MAX_ITER = 1e-6, 2000
_REMEDY = "or leave the shrinkage on 'auto'"


def learn_design(
    options: Options, X: Table, weights: Array, most: int
) -> FormulaDesign:
    """Refuse more than the `most` covariates."""
    sheet = Sheet(X)
    check_same_length(len(sheet), len(weights))
    is_penalised = bool(check_non_negative("alpha", options.alpha))
    texts = options.formula, options.shape_formula
    groups = None if options.groups is None else groups_column(options.groups, sheet)
    if groups is not None:
        named_groups(groups, sheet)  # for its refusals
    grouping = groups, options.convention is None
    formula = learn_formula(sheet, *texts, most, is_penalised, weights > 0, *grouping)
    return FormulaDesign(sheet, formula)


def most_for_full_shape(d: int) -> int:
    return MAX_PARAMETERS // d - 1


@contextmanager
def fitting(options: Options) -> Iterator[Callable[[int], Any]]:
    """Hold BLAS to one thread, and yield what advances the bar."""
    check_n_jobs(options.n_jobs)
    with (
        one_thread(),
        progress_bar(4, "Fit", check_verbose(options.verbose)) as advance,
    ):
        yield advance


class TableRegression(NamedTuple):
    """The rows that have weight, checked against the design."""

    design: FormulaDesign
    model: Specification
    rows: Array  # their numbers in the caller's table
    W: Array
    weights: Array
    outline: ModelMatrix
    labels: Array  # repeats have the same
    wording: Wording
    is_weighted: bool

    @classmethod
    def of(
        cls,
        options: Options,
        design: FormulaDesign,
        Y: Array,
        weights: Array,
        wording: Wording,
    ) -> "TableRegression":
        """Y holds the (d, n) directions or shares of the rows that have weight."""
        model, rows = _specify(options, design, len(Y)), np.flatnonzero(weights)
        outline = make_design(
            design.W[rows], model.mu_columns, as_shares(weights[rows]), True
        )
        labels = label_distinct(np.vstack([Y, outline.Z[0]]), tolerance=1e-12)
        directions = len(set(label_distinct(Y)))
        check_rows_suffice(
            len(rows), directions, labels.max() + 1, outline.rank, model.alpha
        )
        warn_if_aliased(outline, design.names[: len(model.mu_columns)])
        own = design.W[rows], weights[rows], outline, labels
        return cls(
            design,
            model,
            rows,
            *own,
            wording._replace(remedy=_REMEDY),
            is_uneven(weights),
        )

    @property
    def n_distinct(self) -> int:
        return int(self.labels.max()) + 1

    def fit_low_rank(
        self,
        amounts: Amounts,
        given: Settings,
        rank: int,
        advance: Callable[[int], Any],
    ) -> FittedLowRank:
        terms = [x for x in self.design.formula.terms if x.in_mean]
        owners = np.repeat(np.arange(len(terms)), [len(x.covariates) for x in terms])
        contains = np.array([[x.contains(y) for y in terms] for x in terms], bool)
        specification = LowRank(self.model, owners, contains, rank)
        # The priors count rows, so the weights' own scale must not matter.
        counts = self.n_distinct * as_shares(self.weights)
        fitted = FittedLowRank.of(
            specification, self.W, amounts, counts, *given[:2], advance
        )
        warn_if_not_converged(fitted)
        return replace(
            fitted,
            names=self.wording.columns,
            is_weighted=self.is_weighted,
            log_likelihood=fitted.log_likelihood * self.weights.sum() / self.n_distinct,
        )

    def fit_full_shape(
        self,
        options: Options,
        tables: list[Any],
        given: Settings,
        advance: Callable[[int], Any],
    ) -> tuple[FittedRegression, float]:
        """Fit whole amounts, or a stack of (d, n) directions. Also return the power."""
        d, count = len(self.wording.columns or ()), len(tables)
        check_size(self.model, d)
        leverage_weights = leverage_penalty_weights(
            self.outline, as_shares(self.weights), d, self.labels
        )
        groups = None
        if options.groups is not None:
            groups = named_groups(options.groups, self.design.sheet)[self.rows]
        search = TableSearch(
            self.model,
            self.W,
            self.weights,
            leverage_weights,
            tables[0],
            self.n_distinct,
            groups,
        )
        given = given._replace(shape_alpha=0.0) if d == 2 else given
        best = search.run(given, d, options.n_jobs, advance)
        model = self.model._replace(shape_alpha=best.settings.shape_alpha)
        data = RegressionData(
            np.tile(self.W, (count, 1)),
            Sample(
                np.hstack([best.problem.Y[0], *tables[1:]]),
                np.tile(self.weights, count) / count,
            ),
            np.tile(self.rows, count),
            self.design.names,
            self.wording,
            np.tile(leverage_weights, count),
        )
        loose = model._replace(tol=_STACKED_TOL) if count > 1 else model
        fitted = data.fit(
            loose, best.settings.df, [as_generator(options.random_state)], best.start
        )
        names, is_weighted = self.wording.columns, self.is_weighted
        return replace(
            fitted, model=model, names=names, is_weighted=is_weighted
        ), best.settings.power


def given_settings(options: Options) -> Settings:
    shape_alpha = penalty_or_auto("shape_alpha", options.shape_alpha)
    return Settings(power_or_auto(options.power), df_or_auto(options.df), shape_alpha)


def _specify(options: Options, design: FormulaDesign, d: int) -> Specification:
    columns = np.split(np.arange(len(design.names)), [design.formula.n_mean])
    if d == 2 and len(columns[1]):
        warn(
            "shape_formula does nothing for one angle or two parts, since a circle has "
            "no shape. Put its terms in formula, where they also change the spread."
        )
    return Specification(
        "log" if d > 2 else "isotropic",
        columns[0],
        columns[1] if d > 2 else np.arange(0),
        True,
        check_non_negative("alpha", options.alpha),
        check_share("l1_ratio", options.l1_ratio),
        0.0,
        None,
        TOL,
        _MAX_ITER,
    )
