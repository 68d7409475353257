"""Statistics that compare a restricted model with a full one."""

from typing import NamedTuple

import numpy as np

from .._distribution.pairing import Population
from .._solvers.procedure import Fits, Procedure, refit_above
from .._support.typing import Array, Streams
from .tasks import population_of

# M's expectations are simulated from about this many times as many rows as the data's.
_DRAWS_PER_ROW = 10


class ModelComparison(NamedTuple):
    statistic: str  # "lr", "roc", "d" or "m"
    null: Procedure
    full: Procedure

    def between(self, Y: Array, low: Fits, high: Fits, streams: Streams) -> Array:
        """Return the (B,) statistics, from the restricted fits and the full ones."""
        if self.statistic == "m":
            return self._moment_gaps(Y, low, streams)
        if self.statistic == "lr":
            return 2 * self.full.n * np.maximum(high.objective - low.objective, 0)
        before, after = self.null.means(low), self.full.means(high)
        length = np.maximum(np.linalg.norm(before, axis=1), 1e-100)
        ratio = np.linalg.norm(after, axis=1) / length
        if self.statistic == "d":  # the ratio times 2 - cos
            ratio = 2 * ratio - (before * after).sum(axis=1) / length**2
        return ratio.mean(axis=1)

    def _moment_gaps(self, Y: Array, low: Fits, streams: Streams) -> Array:
        """Return M, the squared length of the mean of y² - E₀y²."""
        expected = []
        for b, rng in enumerate(streams):
            truth = population_of(self.null, low[[b]])
            drawn = truth.draw([rng], _DRAWS_PER_ROW * self.null.n)[0]
            expected.append((drawn * drawn).mean(axis=1))
        return (((Y * Y).mean(axis=2) - expected) ** 2).sum(axis=1)

    def of_replicates(
        self, truth: Population, Y: Array, low: Fits, streams: Streams
    ) -> Array | None:
        """Fit the full model too, if the statistic needs it."""
        if self.statistic == "m":
            return self._moment_gaps(Y, low, streams)
        high = refit_above(
            self.full, Y, self.full.refit(Y, streams, truth=truth.frames), low
        )
        ok = high.ok
        return self.between(Y[ok], low[ok], high[ok], []) if ok.any() else None
