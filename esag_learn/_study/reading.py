"""The ways to begin a study."""

import copy
from typing import Any

from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._angles import AngleRegressor
from .._composition import CompositionModel
from .._mixture import ESAGMixture
from .._tables.base import TableModel
from .._utils.typing import Table
from .._validation.arguments import is_auto
from .._validation.data_frames import as_data_frame
from .._validation.sheet import Sheet, is_same_partition, named_groups, paired_groups
from .fitting import check_refittable, fit_clone
from .kinds import SINGLE, Kinds, check_kind, check_study
from .study import Study
from .table_study import PartsStudy, TableStudy
from .wrappers import Unwrapped, layers_of


def read_study(
    estimator: Any, X: Table, y: Table, caller: str, kinds: Kinds = SINGLE
) -> "Study":
    """Take a fitted estimator as it is."""
    inner, X, y = Unwrapped(estimator), as_data_frame(X), as_data_frame(y)
    check_is_fitted(check_kind(inner.model, kinds, caller))
    return check_study(_study_of(inner, X, y), kinds, caller)


def fit_study(
    estimator: Any,
    X: Table,
    y: Table,
    caller: str,
    kinds: Kinds = SINGLE,
    groups: Table = None,
) -> "Study":
    """Fit a clone. Steps before the model are fitted here, and held fixed after."""
    X, y = as_data_frame(X), as_data_frame(y)
    check_refittable(estimator, X, y, kinds, caller)
    groups = _labels(groups, X)
    estimator = estimator if ESAGMixture in kinds else with_one_mode(estimator)
    if study := _already_fitted(estimator, X, y, groups):
        return check_study(study, kinds, caller)
    try:
        inner = fit_clone(estimator, X, y, groups)
    except ValueError:
        # Pairs of angles cannot pay for a heading each, and their tests need none.
        column = (
            _column_that_is(groups, X) if type(estimator) is AngleRegressor else None
        )
        if column is None:
            raise
        inner = fit_clone(clone(estimator).set_params(groups=column), X, y, groups)
    return check_study(_study_of(inner, X, y, groups), kinds, caller)


def with_one_mode(estimator: Any) -> Any:
    """Read n_components="auto" as 1, for whatever refuses mixtures."""
    if not is_auto(getattr(layers_of(estimator)[-1], "n_components", 1)):
        return estimator
    estimator = clone(estimator)
    layers_of(estimator)[-1].set_params(n_components=1)
    return estimator


def _labels(groups: Table, X: Table) -> Table:
    return named_groups(groups, Sheet(X)) if isinstance(groups, str) else groups


def _column_that_is(groups: Table, X: Table) -> str | None:
    if groups is None:
        return None
    sheet = Sheet(X)
    numbers = paired_groups(groups, X, None, len(sheet))
    return next(
        (x.name for x in sheet.columns if is_same_partition(x.values, numbers)), None
    )


def _study_of(inner: Unwrapped, X: Table, y: Table, groups: Table = None) -> Study:
    make = _study_of_table if isinstance(inner.model, TableModel) else Study
    return make(inner, X, y, groups)


def _already_fitted(estimator: Any, X: Table, y: Table, groups: Table) -> Study | None:
    """Return the study of a table model that was fitted to these very rows."""
    if not (isinstance(estimator, TableModel) and hasattr(estimator, "df_")):
        return None
    study = _study_of_table(Unwrapped(copy.copy(estimator)), X, y, groups)
    try:
        return study if study.is_of_fitted_rows() else None
    except ValueError:  # rows that it cannot even read
        return None


def groups_of(estimator: Any) -> Any:
    """Return the column that a table model was given as its groups, or None."""
    model = layers_of(estimator)[-1]
    return model.groups if isinstance(model, TableModel) else None


def _study_of_table(inner: Unwrapped, X: Table, y: Table, groups: Table) -> TableStudy:
    return (PartsStudy if isinstance(inner.model, CompositionModel) else TableStudy)(
        inner, X, y, groups
    )
