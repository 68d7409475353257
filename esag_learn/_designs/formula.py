"""All that a table model learns of X. It is plain data, so it outlives formulaic's."""

import copy
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._input.frames import NamedArray
from .._input.labels import locate
from .._input.misreading import check_header, check_rows
from .._input.sheet import Column, Sheet
from .._input.tables import as_matrix
from .._support.messages import listing, nearest
from .._support.saving import stored
from .._support.typing import Array
from .aliases import alias, columns_in, factors_in, with_aliases, with_names
from .covariates import check_factor, check_number, read_covariate

# The used columns by their place in X: numbers, days, or the numbers of levels.
Values = dict[int, Array]


@stored("formula")
class Formula(NamedTuple):
    """The right-hand sides of μ and of the shape. Their covariates lie side by side."""

    names: list[str]  # of X's columns
    by_name: bool  # or else by position
    kinds: dict[int, str]  # "number", "time" or "factor", for each column in use
    levels: dict[int, dict[str, Any]]  # each factor's labels, and their own values
    sides: list[dict[str, Any]]  # the text, with its knots and categories
    covariates: list[str]
    n_mean: int  # how many of them are μ's
    terms: list[dict[str, Any]]  # name, covariates, factors, columns

    @property
    def term_names(self) -> list[str]:
        return [term["name"] for term in self.terms if term["in_mean"]]

    def check_width(self, sheet: Sheet, model: str = "the model") -> None:
        """Columns that are not found by name must all be there."""
        is_named = self.by_name and sheet.given_names is not None
        if not is_named and sheet.shape[1] != len(self.names):
            raise ValueError(
                f"X has {sheet.shape[1]} features, but {model} is expecting "
                f"{len(self.names)} features as input. Pass the columns of fit."
            )

    def read(self, sheet: Sheet) -> dict[int, Column]:
        """Find and check the columns in use."""
        self.check_width(sheet)
        given = sheet.given_names if self.by_name else None
        columns = {}
        for j, kind in self.kinds.items():
            name = self.names[j]
            if given is not None and name not in given:
                check_header(given, "X")
                raise ValueError(
                    f"X lacks the covariate {name!r}, which the model needs."
                    f"{nearest(name, given)} Add that column."
                )
            column = sheet.column(j if given is None else given.index(name))
            columns[j] = read_covariate(column._replace(name=name), kind == "factor")
        return columns

    def values(self, columns: dict[int, Column]) -> Values:
        return {j: self._values_of(j, column) for j, column in columns.items()}

    def _values_of(self, j: int, column: Column) -> Array:
        if self.kinds[j] != "factor":
            if column.is_time != (self.kinds[j] == "time"):
                raise ValueError(
                    f"The column {column.name!r} of X was a {self.kinds[j]} in fit, "
                    "and is not one here. Give it the same type."
                )
            if column.values.dtype.kind == "O":
                return as_matrix(
                    NamedArray(column.values[:, None], [column.name]), "X"
                )[:, 0]
            return column.numbers()
        number = {level: k for k, level in enumerate(self.levels[j])}
        codes = np.array([number.get(label, -1) for label in column.labels()])
        if (unseen := np.flatnonzero(codes < 0)).size:
            labels = list(dict.fromkeys(np.array(column.labels())[unseen].tolist()))
            raise ValueError(
                f"The column {column.name!r} of X has the {listing('level', labels)} "
                f"({listing('row', unseen)}), which the model was not fitted to."
                f"{nearest(labels[0], number)} Correct it, or merge rare levels before "
                "fitting or cross-validating."
            )
        return codes

    def matrix(self, values: Values, n: int) -> Array:
        """Return the (n, p) covariates."""
        parts = [self._side(side, values, n)[0] for side in self.sides]
        return _checked(np.hstack(parts), self.covariates)

    def _side(self, side: dict[str, Any], values: Values, n: int) -> tuple[Array, Any]:
        used = columns_in(side["text"])
        if side["is_plain"]:  # so that arrays of numbers need no formulaic
            return np.array([values[j] for j in used]).reshape(-1, n).T, None
        import pandas as pd

        def cells(j: int) -> Any:
            if j not in self.levels:
                return values[j]
            own, codes = list(self.levels[j].values()), values[j].astype(int)
            return (
                np.array(own)[codes]
                if j in side["numeric_factors"]
                else pd.Categorical.from_codes(codes, own)
            )

        frame = pd.DataFrame({alias(j): cells(j) for j in used}, index=range(n))
        matrix = _evaluate(side, frame, self.names)
        return np.asarray(matrix, dtype=float)[:, 1:], matrix.model_spec


def learn_formula(
    sheet: Sheet, formula: str | None, shape_formula: str | None, most_covariates: int
) -> Formula:
    """`most_covariates` is checked before any matrix is made."""
    names, every = sheet.names, " + ".join(map(alias, range(sheet.shape[1]))) or "1"
    check_header(sheet.given_names or [], "X")
    texts = [every if formula is None else with_aliases(formula, names, "formula")]
    if shape_formula is not None:
        texts.append(with_aliases(shape_formula, names, "shape_formula"))
    forced = factors_in(" ".join(texts))
    check_rows(sheet.columns, "X")
    columns = {
        j: read_covariate(sheet.columns[j], j in forced)
        for j in columns_in(" ".join(texts))
    }
    kinds, levels = {}, {}
    for j, column in columns.items():
        kinds[j] = (
            "factor"
            if j in forced or not column.has_scale
            else "time"
            if column.is_time
            else "number"
        )
        if kinds[j] == "factor":
            levels[j] = _learn_levels(column)
        else:
            check_number(column)
    learnt = Formula(names, sheet.given_names is not None, kinds, levels, [], [], 0, [])
    values, n_mean = learnt.values(columns), None
    for text in texts:
        side = {
            "text": text,
            "is_plain": text == every and not levels,
            "numeric_factors": [
                j for j in levels if columns[j].has_scale and not columns[j].is_time
            ],
            "transforms": {},
            "categories": {},
        }
        _learn_side(learnt, side, values, len(sheet), most_covariates)
        n_mean = len(learnt.covariates) if n_mean is None else n_mean
    return learnt._replace(n_mean=n_mean or 0)


def _learn_levels(column: Column) -> dict[str, Any]:
    labels, codes = column.levels()
    check_factor(column.name, labels, codes)
    if column.values.dtype.kind not in "fiub":
        return dict(zip(labels, labels, strict=True))
    own = column.values[np.unique(codes, return_index=True)[1]].tolist()
    return {
        label: int(x) if isinstance(x, float) and x.is_integer() else x
        for label, x in zip(labels, own, strict=True)
    }


def _learn_side(
    learnt: Formula, side: dict[str, Any], values: Values, n: int, most: int
) -> None:
    """Add one right-hand side to the formula, with its covariates and terms."""
    if side["is_plain"]:
        terms = {alias(j): ([alias(j)], [alias(j)]) for j in values}
        _check_width(len(terms), most, "X")
    else:
        _check_terms(side["text"], learnt, most)
        spec = learnt._side(side, values, n)[1]
        side["transforms"] = spec.transform_state
        side["categories"] = {
            factor: list(state["categories"])
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        terms = {
            str(term): (
                [spec.column_names[k] for k in columns],
                [x.expr for x in term.factors],
            )
            for term, columns in spec.term_indices.items()
            if term.degree
        }
    for text, (covariates, factors) in terms.items():
        name, first = with_names(text, learnt.names), len(learnt.covariates)
        prefix = "shape: " if learnt.sides else ""
        learnt.covariates.extend(
            prefix + with_names(x, learnt.names) for x in covariates
        )
        learnt.terms.append(
            {
                "name": name,
                "covariates": list(range(first, len(learnt.covariates))),
                "factors": factors,
                "columns": columns_in(text),
                "in_mean": not learnt.sides,
            }
        )
    learnt.sides.append(side)


def _check_width(count: int, most: int, what: str) -> None:
    if count > most:
        raise ValueError(
            f"{what} makes {count:,} covariates, and with this y the limit is "
            f"{most:,}. Merge levels, drop terms, or merge rare parts."
        )


def _check_terms(text: str, learnt: Formula, most: int) -> None:
    import formulaic

    shown = with_names(text, learnt.names)
    try:
        terms = list(formulaic.SimpleFormula(formulaic.Formula(text)))
    except (
        formulaic.errors.FormulaicError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"The formula {shown!r} cannot be read. Join terms with +, : or *, as in "
            "'site * log(depth)'."
        ) from error
    if all(term.degree for term in terms):
        raise ValueError(
            f"The formula {shown!r} has no intercept, which a direction needs. Take "
            "out the 0 or the -1."
        )
    counts = {j: len(levels) - 1 for j, levels in learnt.levels.items()}
    width = sum(
        math.prod(counts.get(j, 1) for j in columns_in(str(x)))
        for x in terms
        if x.degree
    )
    _check_width(width, most, f"The formula {shown!r}")


def _evaluate(side: dict[str, Any], frame: Any, names: list[str]) -> Any:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor

    spec = ModelSpec(
        formula=side["text"],
        output="numpy",
        na_action="ignore",  # or it would drop rows
        transform_state=copy.deepcopy(side["transforms"]),
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": categories})
            for factor, categories in side["categories"].items()
        },
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)  # an unseen category
            return spec.get_model_matrix(frame, context=_functions())
    except (FormulaicError, DataMismatchWarning, ValueError) as error:
        raise ValueError(
            with_names(
                f"The formula {side['text']!r} cannot be applied to X: {error}", names
            )
        ) from error


def _functions() -> dict[str, Any]:
    """Return all that a formula sees, besides its columns and formulaic's own."""
    from formulaic.transforms import basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        # Held-out rows often lie past the last knot. The curve stays level there.
        return basis_spline(
            x, *arguments, **{"extrapolation": "clip", **options}, _state=_state
        )

    return {"bs": bs, "sqrt": np.sqrt, "log1p": np.log1p}


def _checked(W: Array, covariates: list[str]) -> Array:
    if not np.isfinite(W).all():
        raise ValueError(
            "The formula gives NaN or infinity in "
            f"{locate(~np.isfinite(W), covariates)}, as the log of 0 or of a negative "
            "number does. Change the transform."
        )
    return W
