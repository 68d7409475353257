"""From a call's choice of features to its table of changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._design.contrasts import Contrast, LeastSquares
from .._design.design import Design, Variable
from .._resampling.runner import Runner
from .._study.parts_study import PartsStudy
from .._study.study import Study
from .._utils.messages import listing, warn
from .._utils.typing import Array
from ..exceptions import InferenceWarning
from ._changes import Change, changes_of
from ._discoveries import qvalues
from ._effects_result import EffectsResult
from ._flip_test import warn_if_penalised
from ._strata import strata_of
from ._term_tests import direction_test, linear_test


class Finding(NamedTuple):
    """What one change does to each output."""

    estimate: Array
    low: Any = np.nan
    high: Any = np.nan
    pvalue: Any = np.nan
    least_pvalue: float = np.nan
    baseline_change: float = np.nan


class Questions(NamedTuple):
    study: Study
    changes: list[Change]
    contrasts: list[Contrast | None]  # None where the rows do not determine one
    pvalues: Array  # of each change's whole variable
    own_pvalues: Array

    @classmethod
    def of(
        cls,
        study: Study,
        features: Any,
        reference: Any,
        step: Any,
        by: Any,
        runner: Runner,
    ) -> "Questions":
        model, layout = study.specification, study.layout
        warn_if_penalised(model)
        strata = [] if by is None else strata_of(study.design, by)
        asked, variables = _variables(study, features)
        if strata:
            variables = _besides(strata[0].variable, variables, study.design)
        changes = changes_of(study.design, variables, asked, reference, step, strata)
        W = layout.within_covariates
        within = None if W is None else LeastSquares(W, model.mu_columns)
        contrasts = [
            Contrast.of(study.linear, within, x.multiples, layout) for x in changes
        ]
        whole = {x.name: _pvalue(study, x, runner) for x in variables}
        pvalues = np.array([whole[x.variable.name] for x in changes])
        own = [
            _own_pvalue(study, *x, runner)
            for x in zip(changes, contrasts, pvalues, strict=True)
        ]
        return cls(study, changes, contrasts, pvalues, np.array(own))

    def result(
        self, findings: list[Finding], pooled: bool, **rest: Any
    ) -> EffectsResult:
        """`pooled` q-values allow for all of a variable's changes together."""
        study, d = self.study, len(self.study.response.outputs)
        estimate, low, high, pvalues = (
            np.array([np.broadcast_to(x[k], d) for x in findings]) for k in range(4)
        )
        names = np.array([x.variable.name for x in self.changes])
        qvalue = pvalues.copy()
        for rows in names == np.unique(names)[:, None] if pooled else range(len(names)):
            qvalue[rows] = qvalues(pvalues[rows])
        lost = np.array([x is None for x in self.contrasts])
        self._warn_if_unknown(lost & np.isfinite(self.pvalues))
        strata = [x.stratum for x in self.changes if x.stratum]
        if strata:
            rest.update(
                by=strata[0].variable.name,
                by_values=np.array([x.position for x in strata]),
            )
        if isinstance(study, PartsStudy):
            rest.update(mean_share=study.mean_shares, prevalence=study.prevalence)
        return EffectsResult(
            estimate=estimate,
            low=low,
            high=high,
            pvalue=np.where(lost, np.nan, self.pvalues),
            contrast_pvalue=self.own_pvalues,
            part_pvalue=pvalues,
            part_qvalue=qvalue,
            least_pvalue=np.array([x.least_pvalue for x in findings]),
            features=[x.label for x in self.changes],
            outputs=study.response.outputs,
            units=study.response.label,
            **rest,
        )

    def each(self, find: Callable[[Change, Contrast], Finding]) -> list[Finding]:
        return [
            find(change, contrast) if contrast else Finding(np.array(np.nan))
            for change, contrast in zip(self.changes, self.contrasts, strict=True)
        ]

    def _warn_if_unknown(self, lost: Array) -> None:
        labels = np.array([x.label for x in self.changes])
        if lost.any():
            warn(
                f"The {listing('change', labels[lost])} cannot be told apart from "
                "other terms, or needs a combination of levels that no row has, so it "
                "is not known. Drop the interaction, or the terms that repeat others.",
                InferenceWarning,
            )
        alone = np.array([x is not None and not x.cr2.df for x in self.contrasts])
        if alone.any():
            unit = "group" if self.study.has_groups else "row"
            warn(
                f"The {listing('change', labels[alone])} rests on a single {unit}, "
                "whose own noise cannot be estimated, so the parts have no intervals "
                "or p-values. Merge the level with another, or choose another "
                "reference.",
                InferenceWarning,
            )


def _variables(study: Study, features: Any) -> tuple[Array, list[Variable]]:
    design = study.design
    columns = design.select(features)
    used = design.dependence[columns][:, study.specification.mu_columns].any(axis=1)
    if not used.any() or (features is not None and not used.all()):
        unused = [design.sheet.names[j] for j in columns[~used]]
        raise ValueError(
            f"The model's mu does not use the {listing('feature', unused or [None])}. "
            "Name covariates that it uses, or check the formula, mu_features and the "
            "pipeline."
        )
    variables = design.variables(columns[used])
    others = [x for x in variables if not study.is_grouped_by(x)]
    return columns, others if features is None and others else variables


def is_curve(study: Study, change: Change) -> bool:
    """Tell whether angles follow a number along a curve, which may go right round.

    Their average turn is then no contrast of the covariates.
    """
    if not study.is_table_of_angles or change.variable.levels:
        return False
    own = study.design.covariates_of(change.variable.columns)
    alone = study.design.dependence[:, own].sum(axis=0) == 1
    return bool(alone.sum() > 1)


def _besides(by: Variable, variables: list[Variable], design: Design) -> list[Variable]:
    others = [x for x in variables if x.columns != by.columns]
    if not others:
        raise ValueError(
            f"by={by.name!r} gives the changes of other features within its values. "
            "Name one of those in features."
        )
    own = design.covariates_of(by.columns)
    if not any(np.isin(design.covariates_of(x.columns), own).any() for x in others):
        warn(
            f"The model has no interaction with {by.name!r}, so it takes each change "
            f"to be alike at every value. Write '{others[0].name} * {by.name}'.",
            InferenceWarning,
        )
    return others


def _pvalue(study: Study, variable: Variable, runner: Runner) -> float:
    design, what, pvalue = study.design, f"feature {variable.name!r}", np.nan
    if not design.mixed_with(variable.columns).size or study.is_table:
        dropped = design.covariates_of(variable.columns)
        pvalue = direction_test(
            study, study.specification, dropped, what, runner
        ).pvalue
    if np.isnan(pvalue):
        warn(
            f"The {what} is collinear with others, or mixed with them by the "
            "pipeline, so its p-value is NaN. Test them together with covariate_test.",
            InferenceWarning,
        )
    return pvalue


def _own_pvalue(
    study: Study,
    change: Change,
    contrast: Contrast | None,
    whole: float,
    runner: Runner,
) -> float:
    """A change that is all that its variable does has that variable's test."""
    if contrast is None:
        return np.nan
    covariates = study.design.covariates_of(change.variable.columns)
    is_all = np.isin(covariates, study.specification.mu_columns).sum() == 1
    if is_all or np.isnan(whole) or (is_curve(study, change) and not change.stratum):
        return whole
    return linear_test(study, contrast.hypothesis, None, runner).pvalue
