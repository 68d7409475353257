"""The levels by which a picture splits the rows."""

from typing import Any

import numpy as np

from .._input.cells import as_array
from .._input.frames import with_inferred_dtype
from .._input.groups import check_labelled
from .._input.sheet import Column
from .._study.study import Study
from .._support.typing import Array


def levels_of(study: Study, by: Any) -> tuple[list[str], Array]:
    if by is not None and not np.isscalar(by):
        labels = as_array(by, "by")
        if labels.shape != (study.n,):
            raise ValueError(
                f"by has shape {labels.shape}, but there are {study.n} rows. Pass one "
                "label a row."
            )
        column = Column("by", with_inferred_dtype(labels.astype(object)))
    elif not study.has_covariates:
        if by is not None:
            raise ValueError(
                "by names a column, but this model has no covariates. Pass one label a "
                "row."
            )
        return [], np.zeros(study.n, dtype=int)
    elif by is not None:
        column = study.design.columns[study.design.select([by], "by")[0]]
    else:
        used = study.design.used_variables
        first = next((x for x in used if x.levels and not study.is_grouped_by(x)), None)
        return (
            (first.levels or [], first.values.astype(int))
            if first
            else ([], np.zeros(study.n, dtype=int))
        )
    check_labelled(column.values, "by")
    levels, codes = column.levels()
    if 2 * len(levels) > study.n:
        raise ValueError(
            f"by has {len(levels)} values in {study.n} rows. Pass a factor, or cut a "
            "number into bands."
        )
    return levels, codes.astype(int)
