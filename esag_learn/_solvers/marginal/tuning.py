"""The choice of df, of the penalty and of the rank, for fits without covariates.

df goes by BIC, and the other two by held-out likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import wrightomega

from ..._distribution.density import log_density
from ..._distribution.frames import EigenFrame
from ..._distribution.laws import RadialLaw, radial_law
from ..._search import (
    ALPHA_GRID,
    FOLD_TOL,
    SEARCH_TOL,
    Folds,
    can_fold,
    choose_alpha,
    choose_df,
    cross_validate,
    enough_folds,
    make_folds,
)
from ..._utils.arrays import Stacked, by_value, join
from ..._utils.linalg import leading_axes
from ..._utils.typing import Array
from .samples import Sample, Shape, Stack
from .scoring import FrameFit
from .solver import fit_frames
from .spiked import best_concentration, spiked_eigenvalues, spiked_solver
from .starts import has_ambiguous_mean


def fit_with_best_df(
    stack: Stack,
    shape: Shape,
    least: float,
    n: float,
    *,
    tol: float,
    max_iter: int,
    start: EigenFrame | None = None,
) -> tuple[FrameFit, Array]:
    """Return each data set's fit, and its df."""

    def fit(
        law: RadialLaw, index: Array, near: FrameFit | None, tol: float
    ) -> FrameFit:
        first = None if start is None else start[index]
        first = first if near is None else near.frame
        return fit_frames(
            stack[index], shape, law, tol=tol, max_iter=max_iter, start=first
        )

    def finish(df: float, index: Array) -> FrameFit:
        law, first = radial_law(df), rough.frame[index]
        final = fit_frames(
            stack[index], shape, law, tol=tol, max_iter=max_iter, start=first
        )
        final.n_iter += rough.n_iter[index]
        return final

    rough, dfs = choose_df(
        fit, len(stack), least, n, shape.d, lambda x: has_ambiguous_mean(x.frame)
    )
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

    def fit(law: RadialLaw, _: Array, near: _JointFit | None, tol: float) -> _JointFit:
        starts = [
            None if near is None else near.fits.frame[:, j] for j in range(len(stacks))
        ]
        fits = join(
            [
                fit_frames(x, shape, law, tol=tol, max_iter=max_iter, start=start)
                for x, start in zip(stacks, starts, strict=True)
            ]
        )[None]
        objective = np.average(fits.objective, axis=1, weights=totals)
        return _JointFit(fits, objective, ~fits.converged.all(axis=1))

    def is_doubtful(joint: _JointFit) -> bool:
        return bool(has_ambiguous_mean(joint.fits.frame[0]).any())

    least, n = max(x.least_df for x in samples), sum(x.n_rows for x in samples)
    return float(choose_df(fit, 1, least, n, shape.d, is_doubtful)[1][0])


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
        return float((log_density(self._Y, fit.frame, self._law) * folds.test).sum())


def shared_alpha(samples: list[Sample], shape: Shape, law: RadialLaw) -> float:
    """Return the one alpha under which the samples predict their own rows best."""
    if shape.isotropic:
        return 0.0
    scores = [HeldOut(x, shape, law) for x in samples if can_fold(x.Y, x.weights)]
    return choose_alpha(lambda alpha: sum(score(alpha) for score in scores))


# The ranks that "auto" tries: about evenly spaced in the logarithm, from 6 on.
_RANKS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32])
# The pilot fit only supplies weights, so it can be rough.
_PILOT_TOL, _PILOT_STEPS = 1e-3, 10


def shared_rank(
    samples: list[Sample], law: RadialLaw, alpha: float, are_classes: bool, n: float
) -> int:
    """Return the one rank under which the samples predict held-out rows best.

    For classes it goes by accuracy, and the likelihood breaks ties. A rank is passed
    over if it leaves some sample without a fit; the smallest has n distinct rows.
    """
    foldable = [x for x in samples if can_fold(*x)]
    if not foldable:
        return 0
    d, sizes = len(samples[0].Y), [x.n_distinct for x in foldable]
    ranks = np.unique(np.minimum(_RANKS, min(d - 2, min(sizes) // 2)))
    each = [make_folds(*x) for x in foldable]
    used = range(min(len(x.train) for x in each))[enough_folds(sum(sizes))]
    folds = Folds.of(*(np.hstack([x[part][used] for x in each]) for part in (0, 1)))
    pilots = [_Pilot.of(x, law) for x in foldable]
    criterion = partial(_held_out_ranks, pilots, ranks, alpha, are_classes)
    likelihood, right = cross_validate([criterion], folds, n_jobs=1).sum(axis=0).T
    order = np.lexsort([np.nan_to_num(likelihood, nan=-np.inf), right])[::-1]
    for rank in ranks[order].tolist():
        shape = Shape.of_rank(rank, d, n)
        if not rank or all(_has_maximum(x, shape, law, alpha) for x in samples):
            break
    return int(rank)


def _has_maximum(sample: Sample, shape: Shape, law: RadialLaw, alpha: float) -> bool:
    if sample.n_distinct < shape.min_rows(penalised=alpha > 0):
        return False
    return not fit_frames(sample.stack(alpha), shape, law, tol=SEARCH_TOL).degenerate[0]


def _held_out_ranks(
    pilots: list["_Pilot"],
    ranks: Array,
    alpha: float,
    are_classes: bool,
    train: Array,
    test: Array,
) -> Array:
    """Return each rank's held-out log-likelihood, and its weight of right labels.

    One decomposition of each sample's tangent scatter serves every rank.
    """
    samples = np.repeat(range(len(pilots)), [x.Y.shape[1] for x in pilots])
    Y = np.hstack([x.Y[:, test[samples == j] > 0] for j, x in enumerate(pilots)])
    owners, weights = samples[test > 0], test[test > 0]
    likelihood, highest = (
        np.zeros(len(ranks)),
        np.full((len(ranks), len(owners)), -np.inf),
    )
    labels = np.zeros(highest.shape, dtype=int)
    for j, pilot in enumerate(pilots):
        own, own_train = owners == j, train[samples == j]
        total = own_train.sum() + weights[own].sum()
        penalty = alpha * total / own_train.sum()
        values = pilot.log_densities(
            own_train, penalty, ranks, Y if are_classes else Y[:, own]
        )
        likelihood += (values[:, own] if are_classes else values) @ weights[own]
        if are_classes:  # a running maximum, since classes by rows can be huge
            labels[values + np.log(total) > highest] = j
            highest = np.fmax(highest, values + np.log(total))
    return np.c_[likelihood, (labels == owners) @ weights * are_classes]


class _Pilot(NamedTuple):
    """An isotropic fit's expected latent radii, which weight outliers down."""

    Y: Array
    radii: Array
    law: RadialLaw

    @classmethod
    def of(cls, sample: Sample, law: RadialLaw) -> "_Pilot":
        Y, weights = sample.Y, sample.weights
        solver = spiked_solver(
            Y, np.ones(Y.shape[1]) if weights is None else weights, 0.0, 0, law
        )
        frame = solver.one_step(_PILOT_TOL, _PILOT_STEPS).end.frame
        density = solver.law.density(len(Y), *frame.locate(Y))
        return cls(Y, density.second_moment() / density.q, solver.law)

    def log_densities(
        self, train: Array, alpha: float, ranks: Array, new: Array
    ) -> Array:
        """Return (ranks, m) values for new rows, under a fit to the weighted ones."""
        d, used = len(self.Y), train > 0
        Y, weights = self.Y[:, used], train[used] / train.sum()
        radii = weights * self.radii[used]
        u = Y @ radii
        u /= np.linalg.norm(u) + 1e-300
        X = (Y - np.outer(u, u @ Y)) * np.sqrt(radii)
        variances, axes = leading_axes(X, max(ranks[-1], 1))
        shapes = [
            spiked_eigenvalues(variances[:k], (X * X).sum(), d, alpha) for k in ranks
        ]

        def located(rows: Array) -> tuple[Array, Array]:
            c, squares = u @ rows, (axes @ rows) ** 2
            Q = [
                np.maximum(1 - c * c - squares[:k].sum(axis=0), 1e-16) / values[0]
                + (1 / values[:0:-1]) @ squares[:k]
                for k, values in zip(ranks, shapes, strict=True)
            ]
            return c, np.array(Q)

        rho = best_concentration(d, *located(Y), weights, self.law).rho
        return self.law.density(d, rho, *located(new)).log()


# For the logs' common mean, whose equation is nearly linear.
_NEWTON_STEPS = 12


def shrunken_logs(variances: Array, alphas: Array) -> Array:
    """Return the (m, k) logs x that are best for k variances s, under m penalties.

    They maximise -Σ (s exp(-x) + x)/2 - alpha Σ (x - mean x)².
    """
    room = 0.25 / alphas[:, None]
    logs = np.log(np.maximum(variances, 1e-16 * variances.max()))
    centre = np.full(room.shape, logs.mean())
    for _ in range(_NEWTON_STEPS):
        omega = wrightomega(np.log(room) + logs + room - centre).real
        slope = (omega / (1 + omega)).mean(axis=1, keepdims=True)
        centre += (omega.mean(axis=1, keepdims=True) - room) / slope
    return centre - room + omega


def held_out_scores(
    sample: Sample,
    Z: Array,
    residuals: Array,
    distances: Array,
    df: float,
    alphas: Sequence[float],
    groups: Array | None = None,
) -> Array:
    """Cross-validate the penalties of a constant shape, in the tangent space.

    There a penalised shape has the eigenvectors of the residuals' scatter, so one
    decomposition for each fold serves every penalty. Z is the (n, r) design, and
    `distances` are the squared whitened lengths of the (n, k) residuals. Return each
    penalty's held-out log-likelihood per row, up to a constant.
    """
    df, k, scores = min(df, 1e9), residuals.shape[1], np.zeros(len(alphas))
    tail_weights = (df + k) / (df + distances)
    for train, test, factor in zip(*make_folds(*sample, groups), strict=True):
        roots = np.sqrt(train * tail_weights / train.sum())[:, None]
        errors = (
            residuals - Z @ np.linalg.lstsq(roots * Z, roots * residuals, rcond=1e-6)[0]
        )
        variances, axes = np.linalg.eigh((roots * errors).T @ (roots * errors))
        logs = shrunken_logs(variances + 1e-300, factor * np.array(alphas))
        held_out = (errors[test > 0] @ axes) ** 2 @ np.exp(-logs).T
        scores -= test[test > 0] @ (
            logs.sum(axis=1) + (df + k) * np.log1p(held_out / df)
        )
    return 0.5 * scores / sample.total_weight


def best_of(scores: Array) -> float:
    """Return the penalty whose score is highest, given those of the whole grid."""
    return ALPHA_GRID[int(np.nanargmax(scores))]
