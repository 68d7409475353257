"""What the regressions on tables share."""

from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._input.pairing import check_row_order
from .._input.tables import weighted_mean
from .._sphere_models.regressor import ESAGRegressor
from .._support.typing import Array, Table
from .base import TableModel


class TableRegressor(RegressorMixin, TableModel):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @property
    def regressor_(self) -> ESAGRegressor:
        check_is_fitted(self)
        return self._sphere

    @property
    def shape_alpha_(self) -> float:
        return self.regressor_.shape_alpha_

    @property
    def terms_(self) -> list[str]:
        check_is_fitted(self)
        return self._terms

    def score_samples(self, X: Table, y: Table) -> Array:
        raise NotImplementedError

    def score(self, X: Table, y: Table, sample_weight: Table = None) -> float:
        """Return the mean of `score_samples`.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like with n rows
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        float
        """
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        return weighted_mean(self.score_samples(X, y), sample_weight)


def require_response(y: Table) -> Table:
    if y is None:
        raise ValueError(
            "A regression requires y to be passed, but the target y is None. Pass the "
            "sheet of samples as X, and the parts or angles as y."
        )
    return y
