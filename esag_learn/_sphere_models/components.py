"""What the models that hold several distributions share."""

from typing import Any

from scipy.special import softmax

from .._distribution.eigenframe import EigenFrame
from .._frozen.esag import ESAG, esag_of
from .._solvers.mixture.fitted import FittedComponents
from .._support.typing import Array, Table
from .base import DensityModel, FittedAttribute, fitted_of, read_directions
from .settings import with_rank


class Components(DensityModel):
    _fitted: FittedComponents
    mu_ = FittedAttribute("frames.mu")

    @property
    def covariance_(self) -> Array:
        return fitted_of(self).frames.in_full().covariance

    @property
    def distributions_(self) -> list[ESAG]:
        frames = fitted_of(self).frames
        return [esag_of(frames[j], self.df_) for j in range(frames.count)]

    def predict_proba(self, X: Table) -> Array:
        """Return each class's or component's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n, n_classes) or (n, n_components)
        """
        return softmax(self._log_joint(X), axis=0).T

    def _log_joint(self, X: Table) -> Array:
        return fitted_of(self).log_joint(read_directions(self, X))

    def _from_format_3(self, state: dict[str, Any]) -> dict[str, Any]:
        return super()._from_format_3(with_rank(state))

    def _record_of_format_3(self, state: dict[str, Any], tails: dict[str, Any]) -> Any:
        del state["mu_"]
        shares = state.pop("priors_" if "priors_" in state else "weights_")
        frames = EigenFrame(*state.pop("_parts"))
        return FittedComponents(frames=frames, shares=shares, **tails)
