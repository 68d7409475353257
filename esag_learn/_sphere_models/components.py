"""The fitted state of models that hold several distributions."""

from sklearn.utils.validation import check_is_fitted

from .._distribution.frame import Frame
from .._frozen.esag import ESAG
from .._solvers.mixture.em import log_joint
from .._support.typing import Array, Table
from .base import DensityModel


class Components(DensityModel):
    def _hold(self, frame: Frame) -> None:
        self._parts = frame.parts()
        self.mu_ = frame.mu

    @property
    def _frame(self) -> Frame:
        check_is_fitted(self)
        return Frame(*self._parts)

    @property
    def covariance_(self) -> Array:
        return self._frame.covariance

    @property
    def distributions_(self) -> list[ESAG]:
        frame = self._frame
        return [ESAG._from_frame(frame[j], self.df_) for j in range(len(frame.axes))]

    def _log_joint(self, X: Table, shares: Array) -> Array:
        return log_joint(self._frame, shares, self._new_directions(X), self._law)
