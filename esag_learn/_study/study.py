"""All that inference and plots know of a call's model and tables."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._designs.design import Design
from .._designs.probed import ProbedDesign
from .._distribution.frame import Frame
from .._distribution.laws.base import RadialLaw
from .._distribution.pairing import Truth
from .._distribution.whitened import WhitenedRows
from .._input.frames import NamedArray
from .._input.groups import paired_groups
from .._input.labels import column_names
from .._input.pairing import check_row_order
from .._input.sheet import Sheet
from .._responses.vectors import Response
from .._solvers.procedure import Fits, Procedure
from .._solvers.regression.model import Specification
from .._support.typing import Array, Table
from .column_check import warn_if_reordered
from .fitting import check_refittable, fit_clone
from .kinds import REGRESSION, SINGLE, Kinds, check_kind
from .units import log_jacobian, response_of
from .wrappers import Unwrapped, is_search, layers_of


def read_study(
    estimator: Any, X: Table, y: Table, caller: str, kinds: Kinds = SINGLE
) -> "Study":
    """Take a fitted estimator as it is."""
    inner = Unwrapped(estimator)
    check_is_fitted(check_kind(inner.model, kinds, caller))
    return Study(inner, X, y)


def fit_study(
    estimator: Any,
    X: Table,
    y: Table,
    caller: str,
    kinds: Kinds = SINGLE,
    groups: Table = None,
) -> "Study":
    """Fit a clone. Steps before the model are fitted here, and held fixed after."""
    check_refittable(estimator, X, y, kinds, caller)
    return Study(fit_clone(estimator, X, y, groups), X, y, groups)


def outline_study(
    estimator: Any, X: Table, y: Table, caller: str, groups: Table
) -> "Study":
    """Fit the steps about a regression at least cost, for `Study.restricted` alone."""
    check_refittable(estimator, X, y, REGRESSION, caller)
    outline = clone(estimator)
    *wrappers, model = layers_of(outline)
    if any(is_search(x) or hasattr(x, "_wraps_model") for x in wrappers):
        return fit_study(estimator, X, y, caller, REGRESSION, groups)
    settings = clone(model)
    model._simplify()
    study = Study(fit_clone(outline, X, y), X, y, groups)
    study._settings = settings
    return study


class Study:
    """A fitted model, its design and response, the rows and their groups.

    Each part is worked out when it is first asked for, and once.
    """

    def __init__(
        self, inner: Unwrapped, X: Table, y: Table, groups: Table = None
    ) -> None:
        self._inner, self._X, self._y, self._groups = inner, X, y, groups
        self.estimator = inner.outer  # as the user wrapped it
        self.model = self._settings = inner.model  # on the sphere
        self.has_covariates: bool = inner.model._has_covariates
        self.has_groups = groups is not None

    @cached_property
    def _features(self) -> Table:
        return self._inner.features(self._X)

    @cached_property
    def W(self) -> Any:
        """The (n, p) covariates, or None."""
        return (
            self.model._new_covariates(self._features) if self.has_covariates else None
        )

    @cached_property
    def Y(self) -> Array:
        """The (d, n) directions."""
        inner, y = self._inner, self._y
        if not self.has_covariates:
            return self.model._new_directions(self._features)
        check_row_order(X=self._X, y=y)
        Y = self.model._new_response(inner.response(y), len(self.W))
        if (
            inner.y_steps
            and column_names(y)
            and not getattr(inner.y_steps[0], "_labels", None)
        ):
            warn_if_reordered(self.model, inner.y_steps, self.W, y)
        return Y

    @property
    def n(self) -> int:
        return self.Y.shape[1]

    @cached_property
    def groups(self) -> Array:
        """Each row's group, numbered from 0. Without groups, each row is its own."""
        return paired_groups(self._groups, self._X, self._y, self.n)

    @cached_property
    def design(self) -> Design:
        inner = self._inner

        def encode(table: Table) -> Array:
            return self.model._new_covariates(inner.features(table))

        kind = ProbedDesign if inner.x_steps else Design
        return kind(Sheet(self._X), encode, inner.feature_names(self._X), self.W)

    @cached_property
    def response(self) -> Response:
        return response_of(self._inner, self._X, self._y)

    @property
    def law(self) -> RadialLaw:
        return self.model._law

    def covariates_at(self, at: Table) -> Array | None:
        """Return the model's covariates for rows given in X's own columns."""
        if at is None:
            return None
        if not self.has_covariates:
            raise ValueError(
                "at gives covariates, but this model has none. Leave at out, or use a "
                "regression."
            )
        return self.design.covariates(self.design.rows_of(at))

    def frames(self, W: Array | None = None) -> Frame:
        """Return the distribution of each row, or a stack of the only one."""
        return self.model._frames(self.W if W is None else W)

    def directions(self, W: Array | None = None) -> Array:
        """Return the (d, n) mean directions, or the (d, 1) only one."""
        return self.model._directions(self.W if W is None else W)

    def whitened(self, Y: Array | None = None) -> WhitenedRows:
        return self.model._whiten(self.W, self.Y if Y is None else Y)

    def log_densities(self) -> Array:
        """Return each row's log-density on the sphere."""
        if not self.has_covariates:
            return self.model.score_samples(self._features)
        return self.whitened().density(self.law).log()[0]

    def simplex_log_densities(self) -> Array:
        return log_jacobian(self._inner, self._X, self._y) + self.log_densities()

    # What resampling needs.
    @cached_property
    def procedure(self) -> Procedure:
        return self.model._procedure(self.W, self.n)

    @cached_property
    def fit(self) -> Fits:
        """The fit to the rows, as the procedure's batch of one."""
        return self.model._fits(self.n)

    @cached_property
    def truth(self) -> Truth:
        return Truth(self.frames(), self.law)

    def coefficient_tables(self, fit: Fits | None = None) -> dict[str, Array]:
        model = self.model if fit is None else self.model._with_fit(fit, self.n)
        return model._coefficient_tables()

    def estimator_with(self, fit: Fits) -> Any:
        """Return the user's wrappers around one of the procedure's fits."""
        return self._inner.around(self.model._with_fit(fit, self.n))

    @cached_property
    def specification(self) -> Specification:
        """What a regression's settings mean for these covariates."""
        return self._settings._specify(
            column_names(self._features), self.W.shape[1], len(self.Y)
        )

    def restricted(self, null: Specification) -> "Study":
        """Fit the same rows with fewer covariates, choosing what is "auto" anew."""
        every = np.arange(self.W.shape[1])
        masks = (np.isin(every, x) for x in (null.mu_columns, null.shape_columns))
        study = copy.copy(self)
        study.model = self._settings._on_columns(*masks).fit(
            NamedArray(self.W, list(self.design.names)),
            NamedArray(self.Y.T, list(self.response.names)),
        )
        for stale in "procedure", "fit", "truth":
            vars(study).pop(stale, None)
        return study
