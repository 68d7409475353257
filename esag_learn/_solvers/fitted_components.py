"""The record of several distributions: a mixture, or a classifier's classes."""

from dataclasses import dataclass

from .._distribution.frames import Frame
from .._fit import Fitted
from .._persistence import stored
from .._utils.typing import Array
from .em import log_joint, posterior


@stored("components")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedComponents(Fitted):
    """The record of a mixture, or of a classifier's classes."""

    frames: Frame  # (K,)
    shares: Array
    temperature: float = 1.0  # of the posterior probabilities

    @property
    def d(self) -> int:
        return self.frames.d

    def log_joint(self, Y: Array) -> Array:
        return log_joint(self.frames, self.shares, Y, self.law)

    def log_densities(self, W: None, Y: Array) -> Array:
        return posterior(self.log_joint(Y))[1]
