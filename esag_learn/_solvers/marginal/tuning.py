"""Marginal fits whose df or shrinkage is chosen from the data."""

from dataclasses import dataclass

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.laws.base import RadialLaw
from ..._distribution.laws.choice import radial_law
from ..._support.stacked import Stacked, by_value, join
from ..._support.typing import Array
from ..alpha_search import FOLD_TOL, choose_alpha
from ..df_search import SEARCH_TOL, choose_df
from ..folds import can_fold, make_folds
from .climb import FrameFit
from .shapes import Shape
from .solver import fit_frames
from .stack import Sample, Stack


def fit_with_best_df(
    stack: Stack,
    shape: Shape,
    least: float,
    *,
    tol: float,
    max_iter: int,
    start: EigenFrame | None = None,
) -> tuple[FrameFit, Array]:
    """Return each data set's fit, and its df."""

    def fit(law: RadialLaw, index: Array, near: FrameFit | None) -> FrameFit:
        first = None if start is None else start[index]
        first = first if near is None else near.frame
        return fit_frames(
            stack[index], shape, law, tol=SEARCH_TOL, max_iter=max_iter, start=first
        )

    def finish(df: float, index: Array) -> FrameFit:
        law, first = radial_law(df), rough.frame[index]
        final = fit_frames(
            stack[index], shape, law, tol=tol, max_iter=max_iter, start=first
        )
        final.n_iter += rough.n_iter[index]
        return final

    rough, dfs = choose_df(fit, len(stack), least)
    return by_value(dfs, finish), dfs


@dataclass(slots=True)
class _JointFit(Stacked):
    """The fits of several samples, as one data set."""

    fits: FrameFit  # (1, samples)
    objective: Array  # (1,)
    degenerate: Array  # also if a fit is still running away when its steps end


def shared_df(
    samples: list[Sample], shape: Shape, alpha: float, max_iter: int
) -> float:
    """Return the one df that suits several samples best, such as a model's classes."""
    stacks = [sample.stack(alpha) for sample in samples]
    totals = [sample.total_weight for sample in samples]

    def fit(law: RadialLaw, _: Array, near: _JointFit | None) -> _JointFit:
        starts = [
            None if near is None else near.fits.frame[:, j] for j in range(len(stacks))
        ]
        fits = join(
            [
                fit_frames(
                    x, shape, law, tol=SEARCH_TOL, max_iter=max_iter, start=start
                )
                for x, start in zip(stacks, starts, strict=True)
            ]
        )[None]
        objective = np.average(fits.objective, axis=1, weights=totals)
        return _JointFit(fits, objective, ~fits.converged.all(axis=1))

    return float(choose_df(fit, 1, max(x.least_df for x in samples))[1][0])


class HeldOut:
    """The cross-validated log-likelihood of one sample, as a function of alpha."""

    def __init__(self, sample: Sample, shape: Shape, law: RadialLaw) -> None:
        self._Y, self._shape, self._law = sample.Y, shape, law
        self._folds = make_folds(sample.Y, sample.weights)
        self._last: EigenFrame | None = None

    def __call__(self, alpha: float) -> float:
        """Return the weighted sum. Each call starts from the fits of the one before."""
        folds = self._folds
        stack = Stack.of(self._Y[None], folds.train, alpha * folds.penalty_factor)
        fit = fit_frames(stack, self._shape, self._law, tol=FOLD_TOL, start=self._last)
        if fit.degenerate.any():
            return -np.inf
        self._last = fit.frame
        return float((fit.frame.log_density(self._Y, self._law) * folds.test).sum())


def shared_alpha(samples: list[Sample], shape: Shape, law: RadialLaw) -> float:
    """Return the one alpha under which the samples predict their own rows best."""
    if shape.isotropic:
        return 0.0
    scores = [HeldOut(x, shape, law) for x in samples if can_fold(x.Y, x.weights)]
    return choose_alpha(lambda alpha: sum(score(alpha) for score in scores))
