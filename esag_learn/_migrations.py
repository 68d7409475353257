"""The migrations of saved state, from each released format to the next.

Each takes the name of a public class and its state, and returns a new dict. None builds
a class of this package, so the code can move without touching them. A setting that a
format added gets the value that keeps the older behaviour.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

State = dict[str, Any]
RECORD = "_record"  # the key under which a record's dict holds its name

_SPHERE_MODELS = "ESAGEstimator", "ESAGRegressor", "ESAGMixture", "ESAGClassifier"
_COMPOSITION_MODELS = "CompositionEstimator", "CompositionRegressor"


def _record(name: str, /, **content: Any) -> State:
    return {RECORD: name, **content}


def is_record(value: Any) -> bool:
    return type(value) is dict and RECORD in value


def _positional(name: str, fields: str, values: Sequence[Any]) -> State:
    """Name the values of a record that an older format kept as a bare sequence."""
    return _record(name, **dict(zip(fields.split(), values, strict=True)))


def _eigenframe(values: Sequence[Any]) -> State:
    return _positional("eigenframe", "concentration eigenvalues axes", values)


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
    state = state | added.get(owner, {})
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
    state = dict(state)
    if owner == "CompositionToSphere" and "power_" in state:
        state["_unit"] = False, 0.0, math.inf  # the totals were not kept, so any pass
    elif owner == "StandardErrors":
        state["units"] = "mu"
    elif owner == "EffectsResult":
        unknown = np.full(state["estimate"].shape, np.nan)
        state |= {"part_pvalue": unknown, "part_qvalue": unknown.copy()}
        state["scale"] = "difference"
    return state


def _in_records(owner: str, state: State) -> State:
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
        state["_frame"] = _eigenframe(state.pop("_parts"))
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
        kept = _popped(state, "_blocks alpha_ log_likelihood_ n_iter_ converged_")
        kept |= {"tol": state["tol"], "max_iter": state["max_iter"], **tails}
        frame = _eigenframe([np.array(rho), *shape])
        return _record("marginal fit", frame=frame, **kept)
    if owner == "ESAGRegressor":
        model = [state.pop("_link_name"), *state.pop("_columns")]
        model += [state["fit_intercept"], state["alpha"], state["l1_ratio"]]
        model += [state.pop("shape_alpha_"), state["n_init"]]
        model += [state["tol"], state["max_iter"]]
        fields = "link mu_columns shape_columns intercept alpha l1_ratio shape_alpha"
        fields += " n_init tol max_iter"
        marginal = state.pop("_marginal_parts")
        return _record(
            "regression fit",
            model=_positional("specification", fields, model),
            marginal=_eigenframe(marginal) if marginal else None,
            names=state.pop("_target_names"),
            **_popped(state, "mu_intercept_ mu_coef_ gamma_intercept_ gamma_coef_"),
            **_popped(state, "reference_axes_ _mean_covariates _objective"),
            **_popped(state, "log_likelihood_ start_log_likelihoods_ _n_parameters"),
            **_popped(state, "n_iter_ converged_"),
            **tails,
        )
    del state["mu_"]
    frames = _eigenframe(state.pop("_parts"))
    shares = state.pop("priors_" if owner == "ESAGClassifier" else "weights_")
    return _record("components", frames=frames, shares=shares, **tails)


def _table_record(owner: str, state: State) -> State:
    del state["df_"], state["_fingerprint"]
    shared = {
        "formula": _formula_record(state.pop("_coding")),
        # The regressor inside is a saved object too, and migrates itself.
        "sphere": _record("fit of", model=state.pop("_sphere")),
    }
    if owner == "AngleRegressor":
        angles, convention = state.pop("_angle_names"), state["convention"]
        unit = {"convention": convention, "degrees": state["degrees"]}
        response = _record("named angles", count=len(angles), given=angles, **unit)
        is_flat = state.pop("_is_flat")
        return _record("angles fit", response=response, is_flat=is_flat, **shared)
    own = {"names": state.pop("parts_"), "power": state.pop("power_")}
    detection = _record("detection", **state.pop("_detection"))
    response = _record("censored composition", detection=detection, **own)
    shared |= {"labels": state.pop("_part_labels"), **_popped(state, "_usual _shifts")}
    return _record("full parts fit", response=response, **shared)


def _formula_record(old: State) -> State:
    """Format 3 kept no reference levels. Only inference needs them, and it refits."""
    names, levels = old["names"], old["levels"]
    used = ([j, names[j], kind, levels.get(j, {})] for j, kind in old["kinds"].items())
    return _record(
        "formula",
        names=names,
        by_name=old["by_name"],
        sources=tuple(_positional("source", "place name kind levels", x) for x in used),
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
    """Add records, groups, periods, and what fold changes report."""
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
    return added.get(owner, {}) | _in_records(owner, dict(state))


def _to_format_11(owner: str, state: State) -> State:
    """Add the shrunk shape, axes, modes, Wald tests, and how a report was made."""
    report = {"method": "", "_remarks": ()}
    added: dict[str, State] = {
        "ESAGEstimator": {"shrinkage": None, "axial": False},
        "ESAGRegressor": {"shrinkage": None},
        "ESAGMixture": {"shrinkage": None, "pooling": 0.0, "axial": False},
        "ESAGClassifier": {"shrinkage": None, "pooling": 0.0, "temperature": 1.0},
        "AngleEstimator": {"n_components": 1},
        "StandardErrors": {"_wald_tests": None},
        "AnovaResult": report,
        "EffectsResult": {**report, "_slope_units": None, "_side_prevalence": None},
    }
    return added.get(owner, {}) | _with_records(state, _renamed_for_11)


def _with_records(state: State, change: Callable[[State], State]) -> State:
    """Apply a change to every record in the state, the inner ones first."""
    records = {name: x for name, x in state.items() if is_record(x)}
    return state | {k: change(_with_records(x, change)) for k, x in records.items()}


def _renamed_for_11(record: State) -> State:
    new_names = {
        "filler": "imputation_model",
        "hides": "has_censored_cells",
        "usual": "average_shares",
    }
    record = {new_names.get(name, name): x for name, x in record.items()}
    if record[RECORD] == "low-rank fit":
        # It needs the rows. Until a refit, the low-rank law's own stands in.
        record["esag_log_likelihood"] = record["log_likelihood"]
    return record


def _to_format_12(owner: str, state: State) -> State:
    """Turn each record of a fit into a `Model`, and add what the defaults report."""
    state = dict(state)
    if owner == "ESAGRegressor":
        state["concentration_features"] = []
    elif owner == "AngleRegressor":
        state["concentration_formula"] = "1"
    elif owner == "ESAGOutlierDetector" and "estimator_" in state:
        state["estimators_"] = [state["estimator_"]]
    elif owner == "GoodnessOfFit" and "pvalue_" in state:
        state |= {"_law": "the model", "_misfits": {}, "_patterns": {}}
    elif owner in ("AnovaResult", "EffectsResult"):  # these were read from `method`
        method = state["method"]
        if "thinned" in method:
            note = "Depths differ, so counts were thinned for the tests."
            state["_remarks"] = [*state["_remarks"], note]
        if owner == "AnovaResult":
            is_rotated = "rotations" in method and "flips" not in method
            usual = "permutations" if np.all(state["shuffled"]) else "sign flips"
            state["_scheme"] = "rotations" if is_rotated else usual
    if owner == "EffectsResult":
        state |= _facts_in_labels(state)
    if (old := state.get("_fitted")) is None:
        return state
    if owner in ("ESAGMixture", "ESAGClassifier"):
        state["_fitted"] = _components_of(owner, old, state)
    else:
        state["_fitted"] = _model_of(old)
    if owner == "AngleEstimator":
        sphere, state["_peaks"] = old["sphere"], None
        if np.count_nonzero(shares := sphere.get("shares", 1)) > 1:
            means = sphere["frames"]["axes"][shares > 0, -1]
            state["_peaks"] = means, shares[shares > 0]
    return state


def _facts_in_labels(state: State) -> State:
    """Before format 5, only a column with a single change had that one's p-value."""
    wordings, features, own = [], state["features"], state["contrast_pvalue"]
    for label in features:
        change, _, within = label.partition(f" | {state['by']} = ")
        split = not within and re.fullmatch(r"(.*?): (.*)( vs .*)", label)
        sides = (split[2], split[1] + split[3]) if split else ("", "")
        wordings.append((change, *sides, within))
    columns = [x.rpartition(": ")[0] or x for x in features]
    alone = np.where([columns.count(x) == 1 for x in columns], state["pvalue"], np.nan)
    return {"_wordings": wordings, "contrast_pvalue": alone if own is None else own}


def _model_of(old: State) -> State:
    kind = old[RECORD]
    if kind in ("marginal fit", "shrunk fit"):
        frame = {k: np.asarray(x)[None] for k, x in old["frame"].items()}
        frame[RECORD] = old["frame"][RECORD]
        is_low_rank = frame[RECORD] != "eigenframe"
        shape = _shape(old["blocks"], is_low_rank, old.get("is_one_step"))
        settings = {x: old[x] for x in ("alpha", "tol", "max_iter")}
        return _model("marginal", old, frame, shape=shape, **settings)
    if kind in ("regression fit", "shrunk regression"):
        return _regression_of(old)
    if kind in ("components", "single component"):
        return _mixture_of(old, old["settings"])
    if kind == "low-rank fit":
        own = old["specification"]
        return _model(
            "factor",
            old,
            _record("objects", items=(_record("solved", law=old["parts"]),)),
            specification=_specification(own["regression"]),
            centre=old["mean_covariates"],
            **{x: own[x] for x in ("terms", "contains", "rank", "pool")},
            **{x: old[x] for x in ("power", "esag_log_likelihood")},
        )
    if kind == "fit of":
        return old
    table = {**old, "sphere": _model_of(old["sphere"])}
    if table["sphere"][RECORD] == "regression":
        imputer = table.get("imputation_model")
        table["sphere"]["penalises_leverage"] = True
        table["sphere"]["imputer"] = imputer and _model_of(imputer)
    table.pop("imputation_model", None)
    moved = "is_flat", "labels", "average_shares", "shifts", "ceilings"
    response = table["response"] | {x: table.pop(x) for x in moved if x in table}
    return {**table, "response": response, RECORD: "table fit"}


def _model(name: str, old: State, parameters: State, **settings: Any) -> State:
    """The total weight was not kept. As 1, it makes the sum stand for the mean."""
    total, converged = old.get("log_likelihood", math.nan), old.get("converged", True)
    results = {
        "dfs": old["df"],
        "objective": old.get("objective", total),
        "log_likelihood": total,
        "n_iter": old.get("n_iter", 1),
        "converged": converged,
        "degenerate": False,
        "ok": converged,
    }
    names = "shrinkage", "is_weighted", "names"
    notes: State = {x: old[x] for x in names if x in old} | settings
    notes |= {key: np.array([x]) for key, x in results.items()}
    df = None if old.get("df_was_chosen") else old["df"]
    return _record(name, df=df, parameters=parameters, total_weight=1.0, **notes)


def _shape(blocks: Sequence[int], is_low_rank: bool, is_one_step: Any) -> State:
    values = blocks, is_low_rank, bool(is_one_step)
    return _positional("shape", "blocks is_low_rank is_one_step", values)


def _specification(old: State) -> State:
    return {name: x for name, x in old.items() if name != "most_starts"}


def _regression_of(old: State) -> State:
    mean = np.c_[old["mu_intercept"], old["mu_coef"]]
    shape = old["gamma_intercept"][:, None]
    if old["model"]["link"] == "isotropic":
        shape = shape[:0]
    elif old["gamma_coef"].any():
        shape = np.c_[shape, old["gamma_coef"]]
    # Format 1 kept only the axes of the fit without covariates.
    axes = np.ones(1), np.ones((1, len(mean) - 1)), old["reference_axes"][None]
    return _model(
        "regression",
        old,
        _record("coefficients", mean=mean[None], shape=shape[None]),
        specification=_specification(old["model"]),
        marginal=old["marginal"] or _eigenframe(axes),
        size=old["n_parameters"] - old.get("df_was_chosen", False),
        centre=old["mean_covariates"],
        start_objectives=old["start_log_likelihoods"],
    )


def _mixture_of(old: State, settings: State) -> State:
    axial = settings.get("axial", False)
    laws = {x: old[x] for x in ("frames", "shares", "df")}
    density = _record("components", axial=axial, **laws)
    kept = "alpha shrinkage pooling axial tol max_iter"
    own = {x: settings[x] for x in kept.split() if x in settings}
    ties = settings.get("is_low_rank", False), settings.get("is_one_step")
    own["n_components"] = len(old["shares"])
    own["shape"] = _shape(settings["blocks"], *ties)
    return _model("mixture", old, _record("objects", items=(density,)), **own)


def _components_of(owner: str, old: State, state: State) -> State:
    """Move a mixture's or a classifier's loose attributes into its model."""
    ending = _popped(state, "n_iter_ converged_")
    if owner == "ESAGMixture":
        ending |= _popped(state, "log_likelihood_")
        own = {"blocks": state.pop("_blocks")}
    else:
        state["temperature_"] = old.get("temperature", 1.0)
        own = {"blocks": (state["n_features_in_"] - 1,), "alpha": state.pop("alpha_")}
    return _mixture_of(old | ending, old.get("settings") or state | own)


# By the format that each reads.
MIGRATIONS = {
    1: _to_format_2,
    2: _to_format_3,
    3: _to_format_5,
    5: _to_format_11,
    11: _to_format_12,
}
