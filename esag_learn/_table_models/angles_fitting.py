"""The fit of a model of angles."""

from typing import Any

import numpy as np

from .._checks.marginal import Wording
from .._checks.turning import warn_if_turning
from .._input.labels import column_names
from .._input.misreading import explain_misread_files
from .._input.tables import as_columns, shape_of, table_width, weights_of
from .._responses.angles import Angles
from .._support.typing import Table
from .fitted import FittedAngles
from .fitting import (
    TableRegression,
    fitting,
    given_settings,
    learn_design,
    most_for_full_shape,
)
from .options import Options


def fit_angles(
    options: Options, X: Table, angles: Table, name: str, sample_weight: Table
) -> FittedAngles:
    """X is None without covariates."""
    table = as_columns(angles)
    with explain_misread_files(**{"X": X, name: angles}):
        unit: tuple[Any, bool] = options.convention, options.degrees
        width, names = table_width(table, name), column_names(table)
        response = Angles.named(*unit, width, names, options.period)
        Y = response.directions(table, name).T
        response.warn_if_misread(table, name)
        weights = weights_of(sample_weight, Y.shape[1])
        sheet = np.empty((Y.shape[1], 0)) if X is None else X
        design = learn_design(options, sheet, weights, most_for_full_shape(len(Y)))
    used = Y[:, weights > 0]
    rows = TableRegression.of(
        options, design, used, weights, Wording(name, response.names)
    )
    given = given_settings(options)
    with fitting(options) as advance:
        try:
            sphere, _ = rows.fit_full_shape(options, [used], given, advance)
        except ValueError:
            if given.df is not None:
                raise
            # Heavy tails can close in on a heap of rounded angles.
            sphere, _ = rows.fit_full_shape(
                options, [used], given._replace(df=np.inf), bool
            )
    warn_if_turning(design, rows.rows, used, sphere.directions(rows.W))
    return FittedAngles(
        formula=design.formula,
        response=response,
        sphere=sphere,
        is_flat=len(shape_of(angles)) == 1,
        fingerprint=options.fingerprint(design.W, Y.astype(np.float32), weights),
    )
