"""The record of several distributions, and the `Fit` of a mixture.

A mixture has no single frame for a row. Where one is needed, as for Q and T1, a row is
measured from the component in which it lies least far out.
"""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import minimize

from .._distribution.density import log_density
from .._distribution.frames import Frame
from .._distribution.residuals import WhitenedRows
from .._fit import Estimates, Fit, Fitted, Located
from .._utils.arrays import Stacked, join
from .._utils.linalg import unit_columns
from .._utils.typing import Array, Streams
from .em import MixtureSettings, log_joint, posterior, with_opposites
from .marginal.samples import Sample, samples_of

_NEGLIGIBLE = 1e-6  # a responsibility
_SAME_PEAK = 0.05  # standard deviations apart


@dataclass(slots=True)
class Mixtures(Stacked):
    frames: Frame  # (B, K)
    shares: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedComponents(Fitted):
    """The record of a mixture, or of a classifier's classes."""

    frames: Frame  # (K,)
    shares: Array
    temperature: float = 1.0  # of the posterior probabilities
    # Those of a mixture. One that was saved before format 10 has none.
    settings: MixtureSettings | None = None

    @property
    def d(self) -> int:
        return self.frames.d

    @property
    def axial(self) -> bool:
        return bool(self.settings and self.settings.axial)

    @property
    def shrinkage(self) -> float | None:
        return self.settings.shrinkage if self.settings else None

    def alive(self) -> "FittedComponents":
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

    def log_densities(self, W: Any, Y: Array) -> Array:
        return posterior(self.log_joint(Y))[1]

    def distributions(self, W: Any) -> Frame:
        return self.alive().frames

    @property
    def has_two_lobes(self) -> bool:
        """Whether some component's density rises from its mean, along its long axis."""
        frames = self.distributions(None).in_full()
        points = np.dstack(
            [frames.direction, frames.direction + 0.01 * frames.axes[:, -2]]
        )
        at_mean, beside = log_density(unit_columns(points), frames, self.law).T
        return bool((beside > at_mean).any())

    def peaks(self) -> tuple[Array, Array]:
        """Return the density's (m, d) peaks, and their shares, the heaviest first.

        Each component's share goes to the peak that is reached uphill from its mean.
        """
        own = self.alive()
        found: dict[tuple[float, ...], float] = {}
        for k, share in enumerate(own.shares):
            peak, spread = (
                own._uphill_from(own.frames[k]),
                1 / own.frames.concentration[k],
            )
            cosines = {x: abs(peak @ x) if self.axial else peak @ x for x in found}
            least = np.cos(_SAME_PEAK * min(spread, 1))
            key = next((x for x in found if cosines[x] > least), tuple(peak))
            found[key] = found.get(key, 0.0) + share
        order = sorted(found, key=lambda x: -found[x])
        return np.array(order), np.array([found[x] for x in order])

    def _uphill_from(self, frame: Frame) -> Array:
        # A unit of x is half a standard deviation, so that no step leaps a valley.
        def point(x: Array) -> Array:
            return frame.unwhiten(
                np.r_[x / 2, np.hypot(1, frame.concentration)][:, None]
            )

        top = minimize(
            lambda x: -self.log_densities(None, point(x))[0], np.zeros(self.d - 1)
        )
        return point(top.x)[:, 0]

    def components(self, Y: Array) -> tuple[WhitenedRows, Array]:
        """Place the rows in each of K components, with their (K, m) responsibilities.

        The two copies of an axis share its weight.
        """
        own, copies = self.alive(), 1 + self.axial
        Y = with_opposites(Y) if self.axial else Y
        weights = posterior(log_joint(own.frames, own.shares, Y, self.law), copies)[0]
        # Most copies belong to one component alone, so each keeps only its likeliest.
        kept = np.argsort(-weights)[:, : (weights > _NEGLIGIBLE).sum(axis=1).max()]
        rows = WhitenedRows.in_frames(own.frames, Y[:, kept].swapaxes(0, 1))
        return rows, np.take_along_axis(weights, kept, axis=1) / copies

    def nearest(self, Y: Array) -> tuple[Array, Array]:
        """Return each row's component, and the sign that turns it to that side."""
        frames, signs = self.distributions(None), np.array([1, -1][: 1 + self.axial])
        tails = [WhitenedRows.in_frames(frames, x * Y).tails(self.law) for x in signs]
        sides, labels = np.divmod(np.vstack(tails).argmax(axis=0), frames.count)
        return labels, signs[sides]

    def locate(self, W: Any, Y: Array) -> Located:
        frames, (labels, signs) = self.distributions(None), self.nearest(Y)
        every, n = WhitenedRows.in_frames(frames, Y * signs), np.arange(len(labels))
        own = every.rho[labels, 0], every.c[labels, n], every.w[labels, :, n].T
        means = frames.direction[labels].T * signs
        return Located(WhitenedRows(*own)[None], means, frames.trace[labels])

    def sorted_tails(self, W: Any, Y: Array) -> Array:
        """Return quantiles of the rows' tails in all components, by responsibility."""
        rows, weights = self.components(Y)
        tails = rows.tails(self.law).ravel()
        order = np.argsort(tails)
        counted = np.cumsum(weights.ravel()[order])
        return tails[order[np.searchsorted(counted, np.arange(Y.shape[1]) + 0.5)]]

    def as_fit(self, W: Any, n: int) -> "MixtureFit":
        own = self.alive()
        assert own.settings  # a study refits an older model
        fit = MixtureFit(
            own.settings._replace(n_components=len(own.shares)),
            n,
            None if self.df_was_chosen else self.df,
        )
        return fit.having(
            Estimates.of_one(np.nan, np.nan, self.df, Mixtures(own.frames, own.shares))
        )

    def having(self, estimates: Estimates, n: int) -> "FittedComponents":
        frames, shares = estimates.parameters.parts()
        return replace(self, frames=frames, shares=shares, df=float(estimates.df))


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedAxis(FittedComponents):
    """One distribution of axes, with what `ESAGEstimator` reports of any fit."""

    log_likelihood: float
    n_iter: int
    converged: bool

    @property
    def frame(self) -> Frame:
        return self.frames[0]

    @property
    def n_parameters(self) -> int:
        assert self.settings
        return self.settings.shape.n_parameters + self.df_was_chosen

    @property
    def alpha(self) -> float:
        assert self.settings
        return self.settings.alpha


def refuse_mixture(caller: str = "This") -> NoReturn:
    raise ValueError(
        f"{caller} works on one distribution a row, and this model is a mixture, or is "
        "of axes. Use bootstrap for errors and regions of its means, GoodnessOfFit to "
        "test it, and bic to compare shapes or numbers of components."
    )


class MixtureFit(Fit):
    """Its refits start from its own components, and so keep their labels."""

    batch_size = 1

    def __init__(self, settings: MixtureSettings, n: int, df: float | None) -> None:
        self._settings, self.shape, self.n = settings, settings.shape, n
        self._df = df  # None: chosen again for each replicate

    @property
    def n_parameters(self) -> int:
        return self._settings.n_components * (self.shape.n_parameters + 1) - 1

    @property
    def _record(self) -> FittedComponents:
        frames, shares = self.estimates.parameters[0].parts()
        return FittedComponents(
            frames=frames, shares=shares, df=self.law.df, settings=self._settings
        )

    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: Fit | None
    ) -> Estimates:
        return join([self._one(sample) for sample in samples_of(Y, weights)])

    def _one(self, sample: Sample) -> Estimates:
        settings, start = self._settings, self.estimates.parameters[0]
        if sample.weights is not None:  # a mixture has no levels to keep estimable
            sample = sample._replace(weights=np.floor(sample.weights + 0.5))
        fit, df = settings.resume(
            settings.em(sample), start.frames, start.shares, self._df, self.n
        )
        is_whole = len(fit.shares) == settings.n_components
        found = Mixtures(fit.frame, fit.shares) if is_whole else start
        estimates = Estimates.of_one(fit.objectives[-1], fit.objectives[-1], df, found)
        estimates.ok[0] = is_whole and fit.converged
        return estimates

    def frames(self, at: Array | None = None) -> Frame:
        return self.estimates.parameters.frames

    def sample(self, streams: Streams, n: int | None = None) -> Array:
        frames, shares = self.estimates.parameters[0].parts()

        def one(rng: np.random.Generator) -> Array:
            counts = rng.multinomial(n or self.n, shares)
            return np.hstack(
                [frames[k].sample(rng, m, self.law) for k, m in enumerate(counts)]
            )

        return np.stack([*map(one, streams)])

    def components(self, Y: Array) -> tuple[WhitenedRows, Array]:
        return self._record.components(Y[0])

    def whiten(self, Y: Array) -> WhitenedRows:
        return self._record.locate(None, Y[0]).rows

    def own_frames(self, Y: Array, at: Array | None) -> tuple[Frame, Array]:
        labels, signs = self._record.nearest(Y)
        return self.distributions[labels], Y * signs

    def influence(self, Y: Array) -> NoReturn:
        refuse_mixture()

    def with_shape(self, shape: Any) -> NoReturn:
        refuse_mixture()

    def refit_from(self, Y: Array, nested: Estimates) -> NoReturn:
        refuse_mixture()

    def chi2_obstacle(self) -> str:
        return "for a mixture"
