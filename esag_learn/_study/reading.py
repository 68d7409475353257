"""The ways to begin a study."""

import copy
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone, is_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._angles import AngleEstimator, AngleRegressor
from .._base import Estimator
from .._estimator import ESAGEstimator
from .._mixture import ESAGMixture
from .._model_search import ModelSearch
from .._models.refusals import SmallGroupError
from .._regressor import ESAGRegressor
from .._settings import require_response
from .._tables.base import TableModel
from .._utils.arrays import Array, Table
from .._validation.arguments import is_auto
from .._validation.data_frames import labelled, private_copy
from .._validation.labels import check_row_order, column_labels, column_names
from .._validation.sheet import (
    as_sheet,
    cell_labels,
    columns_of,
    is_same_partition,
    named_groups,
    paired_groups,
    sheet_names,
)
from .._validation.tables import refuse_missing, shape_of
from .kinds import SINGLE, Kinds, check_kind, check_study
from .study import Study
from .wrappers import Unwrapped, as_target, is_search, layers_of, nested_steps

_CHOOSE_BY_GROUPS = ModelSearch, ESAGEstimator, ESAGRegressor, AngleEstimator


def read_study(
    estimator: Any, X: Table, y: Table, caller: str, kinds: Kinds = SINGLE
) -> "Study":
    """Take a fitted estimator as it is."""
    inner = Unwrapped(estimator)
    check_is_fitted(check_kind(inner.model, kinds, caller))
    return check_study(Study(inner, X, y), kinds, caller)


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
    groups = named_groups(groups, as_sheet(X)) if isinstance(groups, str) else groups
    estimator = estimator if ESAGMixture in kinds else with_one_mode(estimator)
    if study := _already_fitted(estimator, X, y, groups):
        return check_study(study, kinds, caller)
    try:
        inner = fit_clone(estimator, X, y, groups)
    except ValueError:
        # Pairs of angles cannot pay for a heading each, and their tests need none.
        is_of_angles = type(estimator) is AngleRegressor
        column = _column_that_is(groups, X) if is_of_angles else None
        if column is None:
            raise
        inner = fit_clone(clone(estimator).set_params(groups=column), X, y, groups)
    return check_study(Study(inner, X, y, groups), kinds, caller)


def with_one_mode(estimator: Any) -> Any:
    """Read n_components="auto" as 1, for whatever refuses mixtures."""
    if not is_auto(getattr(layers_of(estimator)[-1], "n_components", 1)):
        return estimator
    estimator = clone(estimator)
    layers_of(estimator)[-1].set_params(n_components=1)
    return estimator


def _column_that_is(groups: Table, X: Table) -> str | None:
    if groups is None:
        return None
    numbers = paired_groups(groups, X, None, shape_of(X)[0])
    columns = columns_of(as_sheet(X))
    return next((x.name for x in columns if is_same_partition(x, numbers)), None)


def _already_fitted(estimator: Any, X: Table, y: Table, groups: Table) -> Study | None:
    """Return the study of a table model that was fitted to these very rows."""
    if not (isinstance(estimator, TableModel) and hasattr(estimator, "df_")):
        return None
    study = Study(Unwrapped(copy.copy(estimator)), X, y, groups)
    try:
        return study if study.is_of_fitted_rows() else None
    except ValueError:  # rows that it cannot even read
        return None


# Fits a clone of the user's estimator, and words what goes wrong in their terms.


def check_refittable(
    estimator: Any, X: Table, y: Table, kinds: Kinds, caller: str
) -> None:
    *wrappers, model = layers_of(estimator)
    if any(isinstance(layer, FrozenEstimator) for layer in wrappers):
        raise ValueError(
            f"{caller} fits the model to the rows it is given, which a FrozenEstimator "
            "forbids. Pass the model itself (frozen.estimator); steps before it may "
            "stay frozen."
        )
    if is_regressor(check_kind(model, kinds, caller)) and y is None:
        require_response(y)
    if _was_weighted(estimator):
        raise ValueError(
            f"This model was fitted with uneven sample_weight, which {caller} cannot "
            "use. For a test in which every row counts once, pass clone(model), and "
            "only the rows that should count."
        )
    if wrappers:
        check_row_order(X=X, y=y)
    if any(isinstance(layer, TransformedTargetRegressor) for layer in wrappers):
        as_target(y)


def _was_weighted(estimator: Any) -> bool:
    try:
        return Study(Unwrapped(estimator), None, None).chosen.is_weighted
    except NotFittedError:
        return False


def fit_clone(estimator: Any, X: Table, y: Table, groups: Table = None) -> Unwrapped:
    outer = clone(estimator)
    *wrappers, _ = layers_of(outer)
    options = groups_argument(outer, groups)
    if not wrappers:
        return Unwrapped(outer.fit(X, y, **options))
    # Below a search, a transformer must stay where the grid's names point.
    above = itertools.takewhile(lambda layer: not is_search(layer), wrappers)
    targets = [x for x in above if isinstance(x, TransformedTargetRegressor)]
    targets = [x for x in targets if x.transformer]
    for target in targets:
        target.transformer = _NamingTransformer(target.transformer, column_labels(y))
    try:
        outer.fit(private_copy(X), private_copy(y), **options)
    except SmallGroupError as error:
        raise error.named(_level_of(error.rows, as_sheet(X))) from None
    except ValueError as error:
        if "NaN" in str(error):
            _refuse_missing(X)
        raise
    for target in targets:
        target.transformer = target.transformer.transformer
        target.transformer_ = target.transformer_.fitted_
    inner = Unwrapped(outer)
    refuse_missing_labels(inner, X)
    return inner


@dataclass(repr=False, eq=False)
class _NamingTransformer(BaseEstimator):
    """Gives y's transformer the names that a `TransformedTargetRegressor` strips.

    It also gives it the second argument of `fit`, which a frozen one demands.
    """

    transformer: Any
    labels: list[Any] | None

    def fit(self, y: Array) -> "_NamingTransformer":
        first = self.transformer
        first = first.steps[0][1] if isinstance(first, Pipeline) else first
        is_named = isinstance(first, Estimator) and len(self.labels or ()) == y.shape[1]
        table = labelled(y, self.labels) if is_named else y
        self.fitted_ = clone(self.transformer).fit(table, None)
        return self

    def transform(self, y: Array) -> Table:
        return self.fitted_.transform(y)

    def inverse_transform(self, y: Array) -> Table:
        return self.fitted_.inverse_transform(y)


def groups_argument(estimator: Any, groups: Table) -> dict[str, Table]:
    """Return the argument of `fit` that takes the groups to whatever chooses by them.

    The estimator must be a clone, since under metadata routing it is made to ask.
    """
    path, is_routed = "", get_config()["enable_metadata_routing"]
    for layer in layers_of(estimator) if groups is not None else ():
        if isinstance(layer, Pipeline) and not is_routed:
            path += f"{layer.steps[-1][0]}__"
        elif isinstance(layer, _CHOOSE_BY_GROUPS):
            if is_routed:
                layer.set_fit_request(groups=True)
            return {f"{path}groups": groups}
        elif is_search(layer):
            routing = getattr(layer.cv, "get_metadata_routing", None)
            takes_them = routing and routing().consumes("split", ["groups"])
            return {f"{path}groups": groups} if takes_them else {}
    return {}


def _level_of(rows: Array, sheet: pd.DataFrame) -> str | None:
    """Name the level, or the cell of two factors, that has just these rows."""
    shared = {}
    for column in columns_of(sheet):
        labels = np.array(cell_labels(column))
        if len(set(labels[rows])) == 1:
            level = str(labels[rows[0]])
            shared[f"{column.name} = {level!r}"] = labels == level
    for size in 1, 2:
        for names in itertools.combinations(shared, size):
            if np.all([shared[name] for name in names], axis=0).sum() == len(rows):
                return " and ".join(names)
    return None


def _refuse_missing(X: Table, columns: Any = True) -> None:
    refuse_missing(as_sheet(X).isna().to_numpy() & columns, "X", column_names(X))


def refuse_missing_labels(inner: Unwrapped, X: Table) -> None:
    """Encoders take a missing value for one more category, without a word."""
    for step in itertools.chain.from_iterable(map(nested_steps, inner.x_steps)):
        missing = [pd.isna(x).any() for x in getattr(step, "categories_", ())]
        if any(missing):
            names = getattr(step, "feature_names_in_", np.full(len(missing), ""))[
                missing
            ]
            own = np.isin(sheet_names(as_sheet(X)), names)
            _refuse_missing(X, own if own.any() else True)
