"""What keeps a pickle readable by later releases, and every migration of one.

A pickle holds plain arrays, numbers and strings. It names its class by the public
module, and each record inside by the name that `stored` gave it. So private code can
move freely. When what is stored changes, `FORMAT_VERSION` rises, and one more function
at the end of this file turns the old state into the new.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

FORMAT_VERSION = 11

_Class = TypeVar("_Class", bound=type)
_RECORD = "_record"
_RECORDS: dict[str, Any] = {}
_NAMES: dict[type, str] = {}
_PUBLIC_CLASSES: set[type] = set()

State = dict[str, Any]


def restorer(module: str) -> Callable[[str], Any]:
    """Return a public module's `_restore`. Pickles call it, so it must stay."""

    def restore(name: str) -> Any:
        return object.__new__(getattr(import_module(module), name))

    restore.__module__, restore.__name__ = module, "_restore"
    restore.__qualname__ = restore.__name__
    return restore


def public(module: str) -> Callable[[_Class], _Class]:
    """Make pickles name a class by its public module, so that its file can move.

    `__module__` stays true, since `inspect` finds the source by it.
    """

    def decorate(cls: Any) -> Any:
        def reduce(self: Any, protocol: int) -> Any:
            usual = object.__reduce_ex__(self, max(protocol, 2))
            if type(self) is not cls:  # a user's subclass has its own home
                return usual
            return import_module(module)._restore, (cls.__name__,), *usual[2:]

        cls.__reduce_ex__ = reduce
        _PUBLIC_CLASSES.add(cls)
        return cls

    return decorate


def stored(name: str) -> Callable[[_Class], _Class]:
    """Let pickles hold a record as a plain dict, under a name that must not change."""

    def register(cls: _Class) -> _Class:
        _RECORDS[name], _NAMES[cls] = cls, name
        return cls

    return register


def _fields(record: Any) -> Sequence[str]:
    return [x.name for x in fields(record)] if is_dataclass(record) else record._fields


def _plain(value: Any) -> Any:
    if type(value) in _NAMES:
        content = {name: _plain(getattr(value, name)) for name in _fields(value)}
        return {_RECORD: _NAMES[type(value)], **content}
    return tuple(map(_plain, value)) if type(value) is tuple else value


def _typed(value: Any) -> Any:
    if type(value) is dict and _RECORD in value:
        content = {name: _typed(x) for name, x in value.items() if name != _RECORD}
        return _RECORDS[value[_RECORD]](**content)
    return tuple(map(_typed, value)) if type(value) is tuple else value


class Saved:
    """An object whose pickles carry a format version, and are migrated on loading."""

    def __getstate__(self) -> State:
        state = {name: _plain(value) for name, value in vars(self).items()}
        return {**state, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this "
                f"release reads formats up to {FORMAT_VERSION}. Upgrade esag-learn."
            )
        # A user's subclass is migrated as the public class from which it derives.
        owner = next(x for x in type(self).__mro__ if x in _PUBLIC_CLASSES).__name__
        for migrate in _MIGRATIONS[version - 1 :]:
            state = migrate(owner, state)
        self.__dict__.update({name: _typed(value) for name, value in state.items()})


# Each migration takes the name of a public class and its plain state. A setting that a
# format added gets the value that keeps the older behaviour.

_SPHERE_MODELS = "ESAGEstimator", "ESAGRegressor", "ESAGMixture", "ESAGClassifier"
_COMPOSITION_MODELS = "CompositionEstimator", "CompositionRegressor"


def _record(name: str, /, **content: Any) -> State:
    return {_RECORD: name, **content}


def _positional(name: str, values: Sequence[Any]) -> Any:
    """Rebuild a record that an older format kept as a bare sequence."""
    return _RECORDS[name](*values)


def _popped(state: State, names: str) -> State:
    """Take attributes out of the state, under their names without underscores."""
    return {name.strip("_"): state.pop(name) for name in names.split()}


def _to_format_2(owner: str, state: State) -> State:
    """Add heavy tails, shrinkage, the lasso and the power of compositions."""
    added: dict[str, State] = {
        "ESAG": {"_df": math.inf},
        "Region": {"_origin": {}},
        "BootstrapResult": {"_origin": {}},
        "ESAGRegressor": {"l1_ratio": 0.0, "shape_alpha": 0.0, "verbose": False},
        "CompositionToSphere": {"power": 0.5, "zeros": "keep"},
    }
    state |= added.get(owner, {})
    if owner in _SPHERE_MODELS:
        state["df"] = math.inf
    if owner == "HypothesisResult":
        method = "chi2" if state["null_distribution"] is None else "bootstrap"
        state |= {"method": method, "robust_pvalue": None}
    if "n_features_in_" not in state:  # it is not a fitted estimator
        return state

    state.setdefault("_labels", None)
    if owner in _SPHERE_MODELS:
        state |= {"df_": math.inf, "_df_was_chosen": False}
    if owner in ("ESAGEstimator", "ESAGClassifier"):
        state["alpha_"] = state["alpha"]
    elif owner == "ESAGRegressor":
        # Only inference needs the columns and the marginal fit, and it refits.
        none = np.arange(0)
        state |= {"shape_alpha_": 0.0, "_columns": [none, none], "_marginal_parts": ()}
    elif owner == "CompositionToSphere":
        state |= {"power_": 0.5, "_replacement": 0.0}
    return state


def _to_format_3(owner: str, state: State) -> State:
    """Add the units of a table, and each output's own p-value."""
    if owner == "CompositionToSphere" and "power_" in state:
        state["_unit"] = False, 0.0, math.inf  # the totals were not kept, so any pass
    elif owner == "StandardErrors":
        state["units"] = "mu"
    elif owner == "EffectsResult":
        unknown = np.full(state["estimate"].shape, np.nan)
        state |= {"part_pvalue": unknown, "part_qvalue": unknown.copy()}
        state["scale"] = "difference"
    return state


def _to_format_4(owner: str, state: State) -> State:
    """Gather a fit's loose attributes into one record, and add `rank`."""
    if owner in _SPHERE_MODELS and owner != "ESAGRegressor":
        state["rank"] = None
        if "n_features_in_" in state:
            is_isotropic = isinstance(state["shape"], str) and state["shape"] != "full"
            state["rank_"] = 0 if is_isotropic else None
    elif owner in _COMPOSITION_MODELS:
        state["rank"] = "auto"

    if "_sphere" in state:
        state["_fitted"] = _table_record(owner, state)
    elif owner in _SPHERE_MODELS and "df_" in state:
        state["_fitted"] = _sphere_record(owner, state)
    elif "_parts" in state:
        state["_frame"] = _positional("eigenframe", state.pop("_parts"))
    if "_origin" in state:
        state["_response"] = _response_record(state.pop("_origin") or {})
    if "_detection" in state:  # an imputer's
        state["_detection"] = _record("detection", **state["_detection"])
    return state


def _sphere_record(owner: str, state: State) -> State:
    tails = _popped(state, "df_ _df_was_chosen")
    if owner == "ESAGEstimator":
        del state["mu_"], state["mean_direction_"]
        rho, *shape = _popped(state, "concentration_ eigenvalues_ _axes").values()
        return _record(
            "marginal fit",
            frame=_positional("eigenframe", [np.array(rho), *shape]),
            tol=state["tol"],
            max_iter=state["max_iter"],
            **_popped(state, "_blocks alpha_ log_likelihood_ n_iter_ converged_"),
            **tails,
        )
    if owner == "ESAGRegressor":
        model = [state.pop("_link_name"), *state.pop("_columns")]
        model += [state["fit_intercept"], state["alpha"], state["l1_ratio"]]
        model += [state.pop("shape_alpha_"), state["n_init"]]
        model += [state["tol"], state["max_iter"]]
        marginal = state.pop("_marginal_parts")
        return _record(
            "regression fit",
            model=_positional("specification", model),
            marginal=_positional("eigenframe", marginal) if marginal else None,
            names=state.pop("_target_names"),
            **_popped(state, "mu_intercept_ mu_coef_ gamma_intercept_ gamma_coef_"),
            **_popped(state, "reference_axes_ _mean_covariates _objective"),
            **_popped(state, "log_likelihood_ start_log_likelihoods_ _n_parameters"),
            **_popped(state, "n_iter_ converged_"),
            **tails,
        )
    del state["mu_"]
    return _record(
        "components",
        frames=_positional("eigenframe", state.pop("_parts")),
        shares=state.pop("priors_" if owner == "ESAGClassifier" else "weights_"),
        **tails,
    )


def _table_record(owner: str, state: State) -> State:
    del state["df_"], state["_fingerprint"]
    shared = {
        "formula": _formula_record(state.pop("_coding")),
        # The regressor inside has been loaded, and migrated, by now.
        "sphere": vars(state.pop("_sphere"))["_fitted"],
    }
    if owner == "AngleRegressor":
        names, unit = state.pop("_angle_names"), (state["convention"], state["degrees"])
        response = _RECORDS["angles"].named(*unit, len(names), names)
        is_flat = state.pop("_is_flat")
        return _record("angles fit", response=response, is_flat=is_flat, **shared)
    response = _record(
        "censored composition",
        names=state.pop("parts_"),
        power=state.pop("power_"),
        detection=_record("detection", **state.pop("_detection")),
    )
    return _record(
        "full parts fit",
        response=response,
        labels=state.pop("_part_labels"),
        **_popped(state, "_usual _shifts"),
        **shared,
    )


def _formula_record(old: State) -> State:
    """Format 3 kept no reference levels. Only inference needs them, and it refits."""
    names, levels = old["names"], old["levels"]
    return _record(
        "formula",
        names=names,
        by_name=old["by_name"],
        sources=tuple(
            _positional("source", [j, names[j], kind, levels.get(j, {})])
            for j, kind in old["kinds"].items()
        ),
        sides=tuple(_record("side", **side) for side in old["sides"]),
        covariates=tuple(old["covariates"]),
        terms=tuple(_record("term", **term) for term in old["terms"]),
    )


def _response_record(origin: State) -> State:
    kept: State = {"names": [], **origin}
    if "convention" in kept:
        kept = {"degrees": None, "angle_names": kept.pop("outputs", []), **kept}
        return _record("angles", **kept)
    if "detection" in kept:
        kept["detection"] = _record("detection", **kept["detection"])
        return _record("censored composition", **kept)
    return _record("composition" if "power" in kept else "vectors", **kept)


def _to_format_5(owner: str, state: State) -> State:
    """Add groups, periods, and what fold changes report."""
    reported = "mean_share prevalence baseline baseline_change contrast_pvalue by"
    added: dict[str, State] = {
        "AnglesToSphere": {"period": None},
        "AngleRegressor": {"groups": None, "period": None},
        "CompositionRegressor": {"groups": None},
        "AnovaResult": {"shuffled": False, "least_pvalue": math.nan},
        "EffectsResult": {
            "least_pvalue": math.nan,
            **dict.fromkeys([*reported.split(), "by_values"]),
        },
    }
    return added.get(owner, {}) | state


def _to_format_6(owner: str, state: State) -> State:
    """Rename three fields, and add the likelihood of a low rank's nearest ESAG."""
    new_names = {
        "filler": "imputation_model",
        "hides": "has_censored_cells",
        "usual": "average_shares",
    }

    def migrated(value: Any) -> Any:
        if type(value) is not dict or _RECORD not in value:
            return value
        content = {new_names.get(name, name): migrated(x) for name, x in value.items()}
        if content[_RECORD] == "low-rank fit":
            # It needs the rows. Until a refit, the low-rank law's own stands in.
            content["esag_log_likelihood"] = content["log_likelihood"]
        return content

    return {name: migrated(value) for name, value in state.items()}


def _to_format_7(owner: str, state: State) -> State:
    """Add Wald tests. Isotropic frames are new too, and need no migration."""
    return {"_wald_tests": None, **state} if owner == "StandardErrors" else state


def _to_format_8(owner: str, state: State) -> State:
    """Add the shrunk shape, and the classifier's temperature."""
    added: dict[str, State] = {
        "ESAGEstimator": {"shrinkage": None},
        "ESAGRegressor": {"shrinkage": None},
        "ESAGMixture": {"shrinkage": None, "pooling": 0.0},
        "ESAGClassifier": {"shrinkage": None, "pooling": 0.0, "temperature": 1.0},
    }
    return added.get(owner, {}) | state


def _to_format_9(owner: str, state: State) -> State:
    """Add how a report was made. An older table model draws its rows independently."""
    added: dict[str, State] = {
        "AnovaResult": {"method": "", "_remarks": ()},
        "EffectsResult": {
            "method": "",
            "_remarks": (),
            "_slope_units": None,
            "_side_prevalence": None,
        },
    }
    return added.get(owner, {}) | state


def _to_format_10(owner: str, state: State) -> State:
    """Add axes, and angles with several modes."""
    added: dict[str, State] = {
        "ESAGEstimator": {"axial": False},
        "ESAGMixture": {"axial": False},
        "AngleEstimator": {"n_components": 1},
    }
    return added.get(owner, {}) | state


def _to_format_11(owner: str, state: State) -> State:
    """Add ceilings to the calibration of shares. An older model keeps its answers."""
    return state


_MIGRATIONS = (
    _to_format_2,
    _to_format_3,
    _to_format_4,
    _to_format_5,
    _to_format_6,
    _to_format_7,
    _to_format_8,
    _to_format_9,
    _to_format_10,
    _to_format_11,
)
