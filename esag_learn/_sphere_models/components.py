"""The fitted state of models that hold several distributions."""

from sklearn.utils.validation import check_is_fitted

from .._distribution.eigenframe import EigenFrame
from .._frozen.esag import ESAG, esag_of
from .._solvers.mixture.em import log_joint
from .._support.typing import Array, Table
from .base import DensityModel


class Components(DensityModel):
    def _hold(self, frame: EigenFrame) -> None:
        self._parts = frame.parts()
        self.mu_ = frame.mu

    @property
    def _frame(self) -> EigenFrame:
        check_is_fitted(self)
        return EigenFrame(*self._parts)

    @property
    def covariance_(self) -> Array:
        return self._frame.covariance

    @property
    def distributions_(self) -> list[ESAG]:
        frame = self._frame
        return [esag_of(frame[j], self.df_) for j in range(frame.count)]

    def _log_joint(self, X: Table, shares: Array) -> Array:
        return log_joint(self._frame, shares, self._new_directions(X), self._law)
