"""How a model is refitted to a batch of B replicates.

Fits are `Results` with the keys "ok", "objective" and "log_likelihood" (both per row),
and the parameters. Distributions come as (B, G) frames: G is 1 without covariates, and
otherwise counts the rows.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._distribution.frame import Frame, join_frames
from .._solvers.distinct import count_distinct
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import fit_frames
from .._solvers.regression.design import predictors
from .._solvers.regression.limits import check_enough_data
from .._solvers.regression.links import make_link
from .._solvers.regression.problem import Problem
from .._solvers.regression.solver import Model, pose, solve, theta_of
from .._support.typing import Array
from .runner import Results, Streams

_VALUES_PER_BATCH = 2**16


def select(fits: Results, index: Any) -> Results:
    return {name: rows[index] for name, rows in fits.items()}


class MarginalProcedure(NamedTuple):
    shape: Shape
    n: int
    alpha: float
    tol: float
    max_iter: int

    @property
    def batch_size(self) -> int:
        return max(1, _VALUES_PER_BATCH // (self.shape.d * max(self.n, self.shape.d)))

    @property
    def n_parameters(self) -> int:
        return self.shape.n_parameters

    def frames(self, fits: Results, at: Array | None = None) -> Frame:
        return Frame(*(fits[name][:, None] for name in Frame._fields))

    def refit(
        self,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        floor: Results | None = None,
        truth: Frame | None = None,
    ) -> Results:
        """Fit (B, d, n) columns, or (1, d, n) under (B, n) weights.

        No fit ends below its `floor`. `truth` is what Y was drawn from.
        """
        start = None
        if truth is not None and self._is_ample(truth):
            start = truth.take(np.zeros(len(Y), dtype=int))
        fits = self._climb(Y, weights, start)
        if floor is not None:
            low = np.flatnonzero(fits["objective"] < floor["objective"])
            if low.size:
                start = self.frames(floor).take((low, 0))
                for name, rows in self._climb(Y[low], None, start).items():
                    fits[name][low] = rows
        if weights is not None:
            needed = self.shape.min_rows(penalised=self.alpha > 0)
            fits["ok"] &= count_distinct(Y[0], weights) >= needed
        return fits

    def _is_ample(self, truth: Frame) -> bool:
        """Tell whether the best maximum is all but sure to be the one by the truth."""
        enough = self.n >= 10 * self.n_parameters
        return self.shape.full and enough and self.n * truth.concentration[0] ** 2 > 400

    def _climb(self, Y: Array, weights: Array | None, start: Frame | None) -> Results:
        fit = fit_frames(
            Y,
            self.shape,
            weights=weights,
            alpha=self.alpha,
            tol=self.tol,
            max_iter=self.max_iter,
            start=start,
        )
        return {
            "ok": fit.converged,
            "objective": fit.objective,
            "log_likelihood": fit.log_likelihood(self.alpha),
            **fit.frame._asdict(),
        }


class RegressionProcedure(NamedTuple):
    """Each replicate gets the same search over starts as the data did."""

    model: Model
    W: Array
    marginal: Frame  # of the observed directions
    reference: Array

    @property
    def n(self) -> int:
        return len(self.W)

    @property
    def batch_size(self) -> int:
        return 1

    @property
    def n_parameters(self) -> int:
        return self._outline().size

    def _outline(self) -> Problem:
        """Return the problem without its directions."""
        Y = np.empty((len(self.reference), 0))
        return pose(self.model, self.W, Y, np.ones(self.n), self.reference)

    def is_within(self, other: "RegressionProcedure") -> bool:
        """Tell whether the other's designs span this one's."""
        pairs = zip(self._outline().designs, other._outline().designs, strict=True)
        return all(
            ((a.Z @ b.Z.T / self.n) ** 2).sum() > len(a.Z) - 1e-6 for a, b in pairs
        )

    def frames(self, fits: Results, at: Array | None = None) -> Frame:
        d, W = len(self.reference), self.W if at is None else at
        link = make_link(self.model.link, d, self.reference)
        values = (np.split(predictors(raw, W), [d]) for raw in fits["coefficients"])
        return join_frames([link.frames(*pair).take(None) for pair in values])

    def refit(
        self,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        floor: Results | None = None,
        truth: Frame | None = None,
    ) -> Results:
        """As `MarginalProcedure.refit`, for a batch of one."""
        (rng,), (columns,) = streams, Y
        counts = np.ones(self.n) if weights is None else weights[0]
        rows = np.flatnonzero(counts)
        W, failed = self.W[rows], {"ok": np.array([False])}
        problem = pose(
            self.model, W, columns.take(rows, axis=1), counts[rows], self.reference
        )
        if weights is not None:
            if problem.size < self.n_parameters:  # a category was lost
                return failed
            try:
                check_enough_data(problem, self.model, W, rows, None)
            except ValueError:
                return failed
        least = (
            None if floor is None else theta_of(problem, floor["coefficients"][0], W)
        )
        fit = solve(problem, self.model, self.marginal, rng, floor=least)
        return {
            "ok": np.array([fit.converged and not fit.spikes.size]),
            "objective": np.array([fit.objective]),
            "log_likelihood": np.array([fit.log_likelihood]),
            "coefficients": fit.coefficients[None],
        }


Procedure: TypeAlias = MarginalProcedure | RegressionProcedure
