"""The record of a mixture, or of a classifier's classes."""

from dataclasses import dataclass

from ..._distribution.frame import Frame
from ..._support.saving import stored
from ..._support.typing import Array
from ..fitted import Fitted
from .em import log_joint, posterior


@stored("components")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedComponents(Fitted):
    frames: Frame  # (K,)
    shares: Array

    def log_joint(self, Y: Array) -> Array:
        return log_joint(self.frames, self.shares, Y, self.law)

    def log_densities(self, W: None, Y: Array) -> Array:
        return posterior(self.log_joint(Y))[1]
