"""Scoring functions that take part in scikit-learn's routing of weights."""

from collections.abc import Callable
from functools import update_wrapper
from importlib import import_module
from operator import methodcaller
from typing import Any

from sklearn.utils.metadata_routing import MetadataRequest

from .._utils.arrays import Table
from .._validation.labels import check_row_order


class Scorer:
    """Wraps a function of (estimator, X, y, sample_weight). It asks for the weights."""

    __name__: str

    def __init__(self, function: Callable[..., float]) -> None:
        self._function = function
        self._request: bool | str | None = True
        update_wrapper(self, function)

    def __call__(
        self, estimator: Any, X: Table, y: Table = None, sample_weight: Table = None
    ) -> float:
        if self._request is False:  # without routing, a search passes them regardless
            sample_weight = None
        check_row_order(X=X, sample_weight=sample_weight)
        check_row_order(y=y, sample_weight=sample_weight)
        return self._function(estimator, X, y, sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> "Scorer":
        """Return a copy that declines routed weights, or takes them by another name."""
        scorer = Scorer(self._function)
        scorer._request = sample_weight
        return scorer

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=self.__name__)
        request.score.add_request(param="sample_weight", alias=self._request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Searches ask this of each scorer in a dictionary."""
        return True

    def __reduce__(self) -> Any:
        """Pickle by the public name, as a function would."""
        if self is self._public():
            return self.__name__
        request = methodcaller("set_score_request", sample_weight=self._request)
        return request, (self._public(),)

    def _public(self) -> "Scorer":
        return getattr(import_module(self.__module__), self.__name__)

    def __repr__(self) -> str:
        return self.__name__
