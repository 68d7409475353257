"""Several distributions: the components of a mixture, or a classifier's classes.

A mixture has no single frame for a row. Where one is needed, as for Q and T1, a row is
measured from the component in which it lies least far out.
"""

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .._distribution.frames import EigenFrame, Frame, WhitenedRows, draw, log_density
from .._distribution.laws import RadialLaw, radial_law
from .._select import least_df
from .._solvers.em import (
    EM,
    EMResult,
    at_fixed_ends,
    log_joint,
    posterior,
    with_opposites,
)
from .._solvers.marginal import MAX_ITER, has_ambiguous_mean
from .._solvers.rows import Rows
from .._solvers.scoring import Shape, shape_penalty
from .._solvers.shrunk import Residuals, fit_shrunk
from .._utils import arrays
from .._utils.arrays import Array, Streams, as_shares, boxed, join, unit_columns
from .base import TRACE_WEIGHT, Located, Model
from .marginal import Marginal

_NEGLIGIBLE = 1e-6  # a responsibility
_SAME_PEAK = 0.05  # standard deviations apart
# Larger than any gap in log-likelihood per row, so it ranks fewer components last.
_COLLAPSE_HANDICAP = 1e6


@dataclass(frozen=True, eq=False)
class Components:
    """One density: K distributions, with their shares."""

    frames: Frame  # (K,)
    shares: Array
    df: float
    axial: bool = False
    ending: Any = None  # until an estimator keeps it: EM's, or each class's `Marginal`

    @property
    def law(self) -> RadialLaw:
        return radial_law(self.df)

    def alive(self) -> "Components":
        """Leave out the components that have no weight."""
        kept = np.flatnonzero(self.shares)
        return replace(self, frames=self.frames[kept], shares=self.shares[kept])

    def log_joint(self, Y: Array, temperature: float = 1.0) -> Array:
        """Return the (K, n) logs of share times density."""
        joint = log_joint(self.frames, self.shares, Y, self.law, temperature)
        if not self.axial:
            return joint
        opposite = log_joint(self.frames, self.shares, -Y, self.law, temperature)
        return np.logaddexp(joint, opposite) - np.log(2)

    def log_densities(self, Y: Array) -> Array:
        return posterior(self.log_joint(Y))[1]

    @property
    def has_two_lobes(self) -> bool:
        """Whether some component's density rises from its mean, along its long axis."""
        frames = self.alive().frames.in_full()
        means, long_axes = frames.direction, frames.axes[:, -2]
        points = np.dstack([means, means + 0.01 * long_axes])
        at_mean, beside = log_density(unit_columns(points), frames, self.law).T
        return bool((beside > at_mean).any())

    def peaks(self) -> tuple[Array, Array]:
        """Return the density's (m, d) peaks, and their shares, the heaviest first.

        Each component's share goes to the peak that is reached uphill from its mean.
        """
        own = self.alive()
        found: dict[tuple[float, ...], float] = {}
        for k, share in enumerate(own.shares):
            peak = own._uphill_from(own.frames[k])
            spread = 1 / own.frames.concentration[k]
            cosines = {x: abs(peak @ x) if self.axial else peak @ x for x in found}
            least = np.cos(_SAME_PEAK * min(spread, 1))
            key = next((x for x in found if cosines[x] > least), tuple(peak))
            found[key] = found.get(key, 0.0) + share
        order = sorted(found, key=lambda x: -found[x])
        return np.array(order), np.array([found[x] for x in order])

    def _uphill_from(self, frame: Frame) -> Array:
        # A unit of x is half a standard deviation, so that no step leaps a valley.
        def point(x: Array) -> Array:
            whitened = np.r_[x / 2, np.hypot(1, frame.concentration)]
            return frame.unwhiten(whitened[:, None])

        origin = np.zeros(frame.d - 1)
        top = minimize(lambda x: -self.log_densities(point(x))[0], origin)
        return point(top.x)[:, 0]

    def components(self, Y: Array) -> tuple[WhitenedRows, Array, Array]:
        """Place the rows in each of K components, with their (K, m) responsibilities.

        The two copies of an axis share its weight.
        """
        own, copies = self.alive(), 1 + self.axial
        Y = with_opposites(Y) if self.axial else Y
        weights = posterior(log_joint(own.frames, own.shares, Y, self.law), copies)[0]
        # Most copies belong to one component alone, so each keeps only its likeliest.
        kept = np.argsort(-weights)[:, : (weights > _NEGLIGIBLE).sum(axis=1).max()]
        Y, weights = Y[:, kept].swapaxes(0, 1), np.take_along_axis(weights, kept, 1)
        return WhitenedRows.in_frames(own.frames, Y), Y, weights / copies

    def nearest(self, Y: Array) -> tuple[Array, Array]:
        """Return each row's component, and the sign that turns it to that side."""
        frames, signs = self.alive().frames, np.array([1, -1][: 1 + self.axial])
        tails = [WhitenedRows.in_frames(frames, x * Y).tails(self.law) for x in signs]
        sides, labels = np.divmod(np.vstack(tails).argmax(axis=0), frames.count)
        return labels, signs[sides]

    def locate(self, Y: Array) -> Located:
        frames, (labels, signs) = self.alive().frames, self.nearest(Y)
        every, n = WhitenedRows.in_frames(frames, Y * signs), np.arange(len(labels))
        own = every.rho[labels, 0], every.c[labels, n], every.w[labels, :, n].T
        means = frames.direction[labels].T * signs
        return Located(WhitenedRows(*own)[None], means, frames.trace[labels])

    def sorted_tails(self, Y: Array) -> Array:
        """Return quantiles of the rows' tails in all components, by responsibility."""
        rows, _, weights = self.components(Y)
        tails = rows.tails(self.law).ravel()
        order = np.argsort(tails)
        counted = np.cumsum(weights.ravel()[order])
        return tails[order[np.searchsorted(counted, np.arange(Y.shape[1]) + 0.5)]]

    def draws(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return (d, n) directions, in the order of their (n,) components."""
        counts = rng.multinomial(n, self.shares)
        each = [self.frames[k].sample(rng, m, self.law) for k, m in enumerate(counts)]
        signs = rng.choice([-1, 1], n) if self.axial else 1
        return np.hstack(each) * signs, np.arange(len(counts)).repeat(counts)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Model):
    """Its parameters are `Components`. Rows with `classes` need no EM.

    Refits start from its own components, and so keep their labels.
    """

    n_components: int
    shape: Shape
    alpha: float = 0.0
    pooling: float = 0.0
    axial: bool = False
    n_init: int = 3
    tol: float = 1e-5
    max_iter: int = MAX_ITER

    @property
    def first(self) -> Components:
        return self.parameters[0]

    @property
    def d(self) -> int:
        return self.shape.d

    @property
    def n_parameters(self) -> int:
        return self.n_components * (self.shape.n_parameters + 1) - 1

    @property
    def rows_needed(self) -> int:
        """The fewest that bound a component's likelihood."""
        return self.shape.min_rows(penalised=bool(self.alpha or self.shrinkage))

    def least_df(self, rows: Rows) -> float:
        if self._has_labels(rows):
            return max(map(super().least_df, rows.by_class()))
        return least_df(rows.n, self.n_components, rows.d)

    def penalised(self, alpha: float) -> "Mixture":
        return replace(self, alpha=alpha)

    def with_components(self, components: Components) -> "Mixture":
        return replace(self, parameters=boxed([replace(components, ending=None)]))

    def alive(self) -> "Mixture":
        """Leave out the components that have no weight."""
        own = self.first.alive()
        return replace(self.with_components(own), n_components=len(own.shares))

    def heaviest_first(self) -> "Mixture":
        """Order the components. Those that collapsed repeat the first, at share 0."""
        own = self.first
        order = np.argsort(-own.shares, kind="stable")
        lost = self.n_components - len(order)
        frames = own.frames[[*order, *[order[0]] * lost]]
        if self.axial and isinstance(frames, EigenFrame):  # give each axis's lower end
            frames.axes[frames.direction[:, -1] < 0, -1] *= -1
        shares = np.append(own.shares[order], np.zeros(lost))
        return self.with_components(replace(own, frames=frames, shares=shares))

    # Fitting.

    def _has_labels(self, rows: Rows) -> bool:
        return rows.classes is not None or (self.n_components == 1 and not self.axial)

    def start_for(self, rows: Rows, source: Any) -> Model | None:
        return None if self._has_labels(rows) else self

    def fit(
        self, rows: Rows, streams: Streams = (), start: Any = None, tol: float = 0.0
    ) -> "Mixture":
        if rows.has_own_weights:  # a mixture has no levels to keep estimable
            rows = replace(rows, weights=rows.weights * (rows.weights > TRACE_WEIGHT))
        if self.shrinkage and self._has_labels(rows):  # the closed form chooses its df
            return self._fit(rows, self.df, streams, start, tol)
        return super().fit(rows, streams, start, tol)

    def _fit(
        self, rows: Rows, df: Any, streams: Streams, start: Any, tol: float
    ) -> "Mixture":
        fits = []
        for b, one in enumerate(rows.each()):
            near = start and start.parameters[b % len(start)]
            one = one.weighted(one.counts)
            if self._has_labels(rows):
                fits.append(self._of_classes(one, df, near, tol))
            else:
                fits.append(self._by_em(one, df, near, streams[b : b + 1]))
        return join(fits)

    def _by_em(self, rows: Rows, df: float, near: Any, streams: Streams) -> "Mixture":
        em = EM(self, rows, radial_law(df))
        if near:
            end = em.run(deepcopy(near.frames), near.shares, self.max_iter)
            end = end._replace(lead=getattr(near.ending, "lead", 0.0))
        else:
            end = em.best_start(streams[0])
        is_whole = len(end.shares) == self.n_components
        if len(end.shares) == 1 and not self.axial:
            one = self.penalised(em.alpha_each)._of_classes(rows, df, None, 0.0)
            return replace(one, alpha=self.alpha, ok=np.array([False]))
        found = Components(end.frame, end.shares, df, self.axial, end)
        scores = end.objectives[-1], self._log_likelihood(found, rows)
        status = len(end.objectives), end.converged
        return self._ended(boxed([found]), df, *scores, *status, is_usable=is_whole)

    def _log_likelihood(self, found: Components, rows: Rows) -> float:
        penalty = 0.0
        if self.alpha:
            eigenvalues = found.frames.tangent_eigenvalues()
            penalty = shape_penalty(eigenvalues, self.alpha).sum()
        return found.ending.objectives[-1] + penalty / self.n_components

    def _of_classes(self, rows: Rows, df: Any, near: Any, tol: float) -> "Mixture":
        classes = rows.by_class()
        if rows.classes is not None:
            classes = [replace(x, groups=None) for x in classes]
        shares = as_shares(np.array([x.total_weight for x in classes]))
        if self.shrinkage:
            residuals = [*map(Residuals.about_mean, classes)]
            settings = self.shrinkage, self.pooling, df
            frames, df = fit_shrunk(residuals, *settings, rows.n_rows)
            found = Components(frames, shares, df)
            mean = math.nan
            if len(classes) == 1:
                mean = float(found.log_densities(rows.Y) @ rows.shares)
            return self._ended(boxed([found]), df, mean, mean)
        plain = Marginal(shape=self.shape, alpha=self.alpha, df=df)
        if rows.classes is not None:  # otherwise these two are EM's
            plain = replace(plain, tol=self.tol, max_iter=self.max_iter)
        starts = near.ending if near and isinstance(near.ending, Marginal) else None
        nearest = [starts and starts[[k]] for k in range(len(classes))]
        pairs = zip(classes, nearest, strict=True)
        each = join([plain.fit(x, (), start, tol) for x, start in pairs])
        found = Components(each.parameters, shares, df, ending=each)
        scores = shares @ each.objective, shares @ each.log_likelihood
        status = each.n_iter.max(), each.converged.all(), each.degenerate.any()
        return self._ended(boxed([found]), df, *scores, *status)

    def _is_doubtful(self) -> Array:
        """Under Gaussian tails, outliers can also take a component of their own."""
        is_by_em = [isinstance(x.ending, EMResult) for x in self.parameters]
        if any(is_by_em):
            return np.ones(len(self), bool)
        return np.array([has_ambiguous_mean(x.frames).any() for x in self.parameters])

    def _merit(self) -> Array:
        lost = [self.n_components - len(x.shares) for x in self.parameters]
        return super()._merit() - _COLLAPSE_HANDICAP * np.array(lost)

    def _finish(self, rows: Rows, streams: Streams, rough: "Mixture") -> "Mixture":
        is_final = not self._has_labels(rows)  # EM has a tolerance of its own
        return rough if is_final else super()._finish(rows, streams, rough)

    # Distributions.

    def frames(self, W: Any = None) -> Frame:
        return join([x.frames[None] for x in self.parameters])

    def distributions(self, W: Any = None) -> Frame:
        return self.first.alive().frames

    def draws(self, rows: Rows, streams: Streams) -> Array:
        """Rows in groups keep to their likely components, as a group's tend to."""
        if not rows.correlation:
            return np.stack([self.first.draws(rows.n, rng)[0] for rng in streams])
        joint = self.first.log_joint(rows.Y)
        labels = [(joint + x.gumbel(size=joint.shape)).argmax(axis=0) for x in streams]
        frames, given = self.first.frames, (rows.n, self.law, rows.dependence)
        each = zip(labels, streams, strict=True)
        return np.vstack([draw(frames[k], [rng], *given) for k, rng in each])

    def log_density(self, rows: Rows) -> Array:
        """Rows with `classes` are each scored in their own."""
        if rows.classes is None:
            return self.first.log_densities(rows.Y)
        in_each = log_density(rows.Y, self.first.frames, self.law)
        return in_each[rows.classes, range(rows.n)]

    def components(self, rows: Rows) -> tuple[WhitenedRows, Array, Array]:
        return self.first.components(rows.stack().Y[0])

    def locate(self, rows: Rows) -> Located:
        return self.first.locate(rows.stack().Y[0])

    def sorted_tails(self, rows: Rows) -> Array:
        return self.first.sorted_tails(rows.Y)

    def own_frames(self, rows: Rows) -> tuple[Frame, Array]:
        labels, signs = self.first.nearest(rows.Y)
        return self.distributions()[labels], rows.Y * signs


def on_one_side(rows: Rows) -> Rows:
    """Turn axes to the side of their principal axis, whichever ends were given."""
    Y = at_fixed_ends(rows.Y)
    axis = arrays.leading_axes(Y * np.sqrt(rows.shares), 1)[1][0]
    return replace(rows, Y=Y * np.where(axis @ Y < 0, -1, 1))
