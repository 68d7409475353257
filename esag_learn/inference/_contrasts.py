"""From a call's choice of features to its table of changes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from .._input.sheet import sheet_names
from .._resampling.columns import StudentisedSlopes, resample
from .._resampling.runner import Runner
from .._study.study import Study
from .._tables.angles import Angles
from .._tables.contrasts import (
    FLIPS,
    PERMUTATIONS,
    ROTATIONS,
    Contrast,
    GeneralisedContrast,
    residuals,
)
from .._tables.design import Design, Variable
from .._utils.arrays import Array
from .._utils.messages import doubt_inference, listing
from .._utils.reports import qvalues
from ._changes import Change, EffectsResult, How, changes_of, interactions_of, strata_of
from ._term_tests import Shift, TermTest, warn_if_penalised

# A test of each output alone, and the interval that inverts it.

# Where fewer of an output's own permutations are as extreme, all the outputs' are
# pooled.
_FEW_EXTREME = 2
# With fewer degrees of freedom, permutations are too liberal if spreads differ.
_FEW_DF = 25
WIDEST = 50  # margin of a log


class PartTest(NamedTuple):
    t: Any = np.nan  # (outputs,) the slope over its error; NaN if it is not tested
    pvalue: Any = np.nan
    critical: Any = np.nan  # the |t| at which the level is reached
    error: Any = np.nan  # of the slope
    least_pvalue: float = np.nan  # that the design can give
    scheme: str = ""

    def about(self, estimate: Array) -> "PartTest":
        """A slope of the other sign is no evidence for an estimate."""
        is_other = (estimate * self.t < 0) | ((estimate == 0) & np.isfinite(self.t))
        t = np.where(is_other, 0.0, self.t)
        pvalue = np.where(is_other, 1.0, self.pvalue)
        return self._replace(t=t, pvalue=pvalue)

    def confirmed_by(self, t: Array, df: float, level: float) -> "PartTest":
        """Require Student's test of another statistic to reject too, on this side."""
        size = np.maximum(t * np.sign(self.t), 0)
        bound = size * self.critical / stdtrit(df, 0.5 + level / 2)
        pvalue = np.maximum(self.pvalue, 2 * stdtr(df, -size))
        return self._replace(t=np.clip(self.t, -bound, bound), pvalue=pvalue)

    def interval(
        self, estimate: Array, error: Array, beyond: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return the values of the contrast at which |t| is at most the critical one.

        t is 0 at the estimate, and leaves it at the rate 1/error. At "no change" it has
        the tested value. Between the two it is interpolated by a rational function, and
        beyond them it is linear. If t is the estimate over its error, this is the usual
        estimate ± critical × error. Resamples say nothing of the side away from "no
        change", so there the critical value is at least `beyond`.
        """
        size, t, c = np.abs(estimate), np.abs(self.t), self.critical
        with np.errstate(divide="ignore", invalid="ignore"):
            between = c * error * size / (size * (1 - c / t) + c * error)
            near = np.where(c < t, np.nan_to_num(between), size + (c - t) * error)
            far = np.maximum(c, beyond) * error
            down, up = np.where(estimate >= 0, [near, far], [far, near])
            return estimate - down, estimate + up


def part_test(
    contrast: GeneralisedContrast,
    versions: list[Array],
    is_tested: Array,
    level: float,
    runner: Runner,
    unseen: Array | None = None,
    by_logs: Array | None = None,
    has_floor: bool = True,
    inflation: Array | None = None,
) -> PartTest:
    """Resample a studentised slope. With few rows, Student's t must agree.

    `versions` hold (n, outputs) values, with NaN where nothing was measured: one, or
    one for each rarefaction. Their slopes and variances are averaged. Only the first is
    resampled, since rows that were averaged would differ in spread with their depth.
    The next three are as in `StudentisedSlopes`. `inflation` multiplies the variances.
    """
    hypothesis, x = contrast.hypothesis, contrast.hypothesis.tested[:, 0]
    # Single parts are too skewed for flips, so these are taken only where they must be.
    scheme, scale = hypothesis.scheme(fewest=np.inf), np.linalg.norm(contrast.weights)
    unseen, by_logs = (
        None if own is None else np.column_stack([own[:, is_tested], 0 * x])
        for own in (unseen, by_logs)
    )

    def statistic_of(values: Array) -> StudentisedSlopes:
        errors = residuals(hypothesis.null, hypothesis.clusters.decorrelated(values))
        # What the null design fits to rounding has no slope.
        errors *= (errors**2).sum(axis=0) > 1e-24 * np.nansum(values**2, axis=0)
        # The column itself, as one more output, shows how low a p-value can go.
        errors = np.column_stack([errors, x])
        return StudentisedSlopes(hypothesis, errors, unseen, has_floor, by_logs)

    def moments(own: StudentisedSlopes) -> Array:
        (slopes,), (plain,) = own.moments(x[None, None])
        corrected = contrast.variance(own.errors - np.outer(x, x @ own.errors))
        return np.array([slopes, plain, corrected / scale**2])

    statistics = [statistic_of(values[:, is_tested]) for values in versions]
    slopes, plain, corrected = np.mean([*map(moments, statistics)], axis=0)
    if inflation is not None:
        plain, corrected = np.append(inflation[is_tested], 1) * [plain, corrected]
    plain = np.maximum(plain, 1e-12 * slopes**2 + 1e-300)
    error, first = np.sqrt(np.maximum(corrected, plain)), statistics[0]
    null = resample(hypothesis, scheme, first, runner, max(first.errors.shape))[1]
    least = float(np.mean(null[:, -1] > 1e6))
    pvalue, critical = _against_resamples((slopes**2 / plain)[:-1], null[:, :-1], level)
    t, critical = (slopes / error)[:-1], critical * (np.sqrt(plain) / error)[:-1]
    if contrast.df < _FEW_DF and scheme != ROTATIONS:
        pvalue = np.maximum(pvalue, 2 * stdtr(contrast.df, -np.abs(t)))
        critical = np.maximum(critical, stdtrit(contrast.df, 0.5 + level / 2))
    found = np.full((4, len(is_tested)), np.nan)
    found[:, is_tested] = t, pvalue, critical, error[:-1] * scale
    return PartTest(found[0], found[1], found[2], found[3], least, scheme)


def _against_resamples(
    observed: Array, null: Array, level: float
) -> tuple[Array, Array]:
    """Return the p-values of squared statistics, and the critical roots."""
    B, bars = len(null), (np.minimum(observed, 1e8) * (1 - 1e-5)).astype(np.float32)
    counts = np.count_nonzero(null >= bars, axis=0)
    pvalues, is_far = (1 + counts) / (1 + B), counts < _FEW_EXTREME
    if is_far.any():
        tail = np.sort(null[null >= bars[is_far].min()])
        pooled = (1 + len(tail) - np.searchsorted(tail, bars[is_far])) / (1 + null.size)
        pvalues[is_far] = np.maximum(counts[is_far] / (1 + B), pooled)
    # The level is reached by passing all but this many of an output's own resamples.
    beyond = int((np.arange(2, B + 1) / (1 + B) <= 1 - level).sum())
    ends = np.partition(np.ascontiguousarray(null.T), B - 1 - beyond, axis=1)
    return pvalues, np.sqrt(ends[:, B - 1 - beyond].astype(float) / (1 - 1e-5))


class EstimatedChange(NamedTuple):
    """What one change does to each output."""

    estimate: Array
    low: Any = np.nan
    high: Any = np.nan
    test: PartTest = PartTest()
    is_rarefied: bool = False
    baseline_change: float = np.nan
    is_alone: bool = False  # it rests on one row or group


class Contrasts(NamedTuple):
    study: Study
    changes: list[Change]
    contrasts: list[Contrast | None]  # None where the rows do not determine one
    pvalues: Array  # of each change's whole variable
    own_tests: list[Shift]  # of each change alone
    families: list[str]  # the variable or interaction of each change
    runner: Runner

    @classmethod
    def of(
        cls, study: Study, features: Any, how: How, by: Any, runner: Runner
    ) -> "Contrasts":
        model, design = study.specification, study.design
        warn_if_penalised(model)
        pairs, features = _interactions(study, features, by)
        strata = [] if by is None else strata_of(design, by)
        are_pairs_alone = pairs and not features
        none: Any = np.arange(0), []
        asked, variables = none if are_pairs_alone else _variables(study, features)
        if strata:
            variables = _besides(strata[0].variable, variables, design)

        # Each variable or interaction is a family of changes, with one fit of its null
        # model.
        families = []
        for variable in variables:
            changes = changes_of(design, variable, asked, how, strata)
            if not changes:
                raise ValueError(
                    f"The feature is the reference level of {variable.name!r}. Name "
                    "its other dummies, or choose another with reference=."
                )
            families.append((variable.name, design.dropped_with(variable), changes))
        for name, pair in pairs.items():
            dropped = _shared_covariates(design, pair)
            families.append((name, dropped, interactions_of(design, pair, how)))

        found: list[tuple[Any, ...]] = []
        with runner.progress("Tests", sum(len(x[2]) for x in families)) as advance:
            for name, dropped, changes in families:
                test = TermTest(study, model, dropped, runner)
                study.warn_if_zeros_decide(dropped, f"feature {name!r}")
                whole = _whole(test, name)
                is_single = np.isin(dropped, model.mu_columns).sum() == 1
                for change in changes:
                    compared = change.compared.sum(axis=0) > 0
                    linear, clusters = study.linear, study.clusters
                    contrast = Contrast.of(linear, change.multiples, clusters, compared)
                    # A change that is all that its variable does has that variable's
                    # test.
                    is_bent = is_curve(study, change) and not change.stratum
                    is_whole = is_single or is_bent
                    own = whole if contrast else Shift()
                    if contrast and not is_whole and np.isfinite(whole.pvalue):
                        own = test.of(contrast.hypothesis)
                    found.append((change, contrast, whole.pvalue, own, name))
                    advance(1)
        changes, contrasts, pvalues, tests, names = map(list, zip(*found, strict=True))
        return cls(study, changes, contrasts, np.array(pvalues), tests, names, runner)

    def result(
        self, estimated: list[EstimatedChange], pooled: bool, **rest: Any
    ) -> EffectsResult:
        """`pooled` q-values allow for all of a variable's changes together."""
        study, d = self.study, len(self.study.response.outputs)
        each = [[np.full(d, y) for y in (*x[:3], x.test.pvalue)] for x in estimated]
        estimate, low, high, pvalues = np.swapaxes(each, 0, 1).astype(float)
        names = np.array(self.families)
        qvalue = pvalues.copy()
        for rows in names == np.unique(names)[:, None] if pooled else range(len(names)):
            qvalue[rows] = qvalues(pvalues[rows])
        lost = np.array([x is None for x in self.contrasts])
        is_alone = np.array([x.is_alone for x in estimated])
        self._warn_if_unknown(lost & np.isfinite(self.pvalues), is_alone)
        strata = [x.stratum for x in self.changes if x.stratum]
        if strata:
            rest["by"] = strata[0].variable.name
            rest["by_values"] = np.array([x.position for x in strata])
        if study.response.censors:
            parts = study.amounts
            rest["mean_share"] = parts.observed_shares.sum(axis=0) / parts.n_measured
            rest["prevalence"] = parts.prevalence
            shares = [[parts.take(k).prevalence for k in x.sides] for x in self.changes]
            rest["_side_prevalence"] = np.swapaxes(shares, 0, 1)
        labels, tests = [x.label for x in self.changes], self.own_tests
        return EffectsResult(
            estimate=estimate,
            low=low,
            high=high,
            pvalue=np.where(lost, np.nan, self.pvalues),
            contrast_pvalue=np.array([x.pvalue for x in tests]),
            method=method_of_changes(study, tests, estimated, rest.get("baseline")),
            _slope_units=[x.unit for x in self.changes],
            _wordings=[tuple(x.name) for x in self.changes],
            _remarks=remarks(study, labels, tests, estimated),
            part_pvalue=pvalues,
            part_qvalue=qvalue,
            least_pvalue=np.array([x.test.least_pvalue for x in estimated]),
            features=labels,
            outputs=study.response.outputs,
            units=study.response.label,
            **rest,
        )

    def each(
        self, find: Callable[[Change, Contrast], EstimatedChange]
    ) -> list[EstimatedChange]:
        estimated = []
        with self.runner.progress("Changes", len(self.changes)) as advance:
            for change, contrast in zip(self.changes, self.contrasts, strict=True):
                unknown = EstimatedChange(np.array(np.nan))
                estimated.append(find(change, contrast) if contrast else unknown)
                advance(1)
        return estimated

    def _warn_if_unknown(self, lost: Array, alone: Array) -> None:
        labels = np.array([x.label for x in self.changes])
        if lost.any():
            doubt_inference(
                f"The {listing('change', labels[lost])} cannot be told apart from "
                "other terms, or needs a combination of levels that no row has, so it "
                "is not known. Drop the interaction, or the terms that repeat others."
            )
        if alone.any():
            unit = "group" if self.study.has_groups else "row"
            doubt_inference(
                f"The {listing('change', labels[alone])} rests on a single {unit}, "
                "whose own noise cannot be estimated, so the parts have no intervals "
                "or p-values. Merge the level with another, or choose another "
                "reference."
            )


def _variables(study: Study, features: Any) -> tuple[Array, list[Variable]]:
    design = study.design
    columns = design.select(features)
    used = design.dependence[columns][:, study.specification.mu_columns].any(axis=1)
    if not used.any() or (features is not None and not used.all()):
        unused = [design.columns[j].name for j in columns[~used]]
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
    if not isinstance(study.response, Angles) or change.variable.levels:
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
        doubt_inference(
            f"The model has no interaction with {by.name!r}, so it takes each change "
            f"to be alike at every value. Write '{others[0].name} * {by.name}'."
        )
    return others


def _interactions(
    study: Study, features: Any, by: Any
) -> tuple[dict[str, list[Variable]], Any]:
    """Split off the features that name an interaction, such as "arm:month"."""
    design, names = study.design, sheet_names(study.design.sheet)
    asked = [features] if isinstance(features, str) else features
    if not isinstance(asked, list | tuple):
        return {}, features
    pairs, others = {}, []
    for name in asked:
        parts = [x.strip() for x in name.split(":")] if isinstance(name, str) else []
        if len(parts) != 2 or name in names:
            others.append(name)
            continue
        pair = [design.variable(int(design.select([x])[0])) for x in parts]
        shared = _shared_covariates(design, pair)
        if by is not None:
            raise ValueError(
                f"The interaction {name!r} takes no by. Ask for "
                f"features={parts[1]!r} with by={parts[0]!r} instead."
            )
        is_in_mu = np.isin(shared, study.specification.mu_columns).any()
        if parts[0] == parts[1] or not is_in_mu:
            raise ValueError(
                f"The model has no interaction {name!r}. Write '{parts[0]} * "
                f"{parts[1]}' in its formula."
            )
        pairs[name] = pair
    return pairs, others


def _shared_covariates(design: Design, pair: list[Variable]) -> Array:
    first, second = (design.covariates_of(x.columns) for x in pair)
    return np.intersect1d(first, second)


def _whole(test: TermTest, name: str) -> Shift:
    shift = test.whole(f"feature {name!r}")
    if np.isnan(shift.pvalue):
        doubt_inference(
            f"The feature {name!r} is collinear with others, or mixed with them by the "
            "pipeline, so its p-value is NaN. Test them together with covariate_test."
        )
    return shift


# Sentences that say how a report was made, in words that could stand in a paper.

# With fewer effective groups than this, a test has little power, and rests on symmetry.
_FEW_GROUPS = 8
_RAREFIED = (
    "Sequencing depth went with the tested columns, so counts were thinned to a common "
    "depth, and the test averaged over five such subsamples."
)


def _resampling(study: Study, schemes: Sequence[str]) -> str:
    unit = "whole groups" if study.has_groups else "rows"
    words = {
        FLIPS: f"sign flips of {unit} (Hemerik, Goeman and Finos, 2020)",
        PERMUTATIONS: f"permutations of {unit}",
        ROTATIONS: "random rotations of the groups' own contrasts",
    }
    used = [text for scheme, text in words.items() if scheme in schemes]
    return " or ".join(used) or words[FLIPS]


def method_of_terms(study: Study, tests: Sequence[Shift]) -> str:
    """Describe the score tests of the mean direction."""
    tests = [x for x in tests if x.pvalue == x.pvalue]
    df = study.law.df
    law = "angular Gaussian" if df == np.inf else f"projected t ({df:g} df)"
    sentences = [
        f"The mean direction was tested by a score test under the null {law} "
        "regression (Goeman et al., 2004), calibrated by "
        f"{_resampling(study, [x.scheme for x in tests])}."
    ]
    if any(x.has_headings for x in tests):
        sentences.append("For what varies inside the groups, each had its own heading.")
    if study.has_groups and not all(x.has_headings for x in tests):
        sentences.append("Groups had a random intercept, by generalised least squares.")
    if any(x.is_rarefied for x in tests):
        sentences.append(_RAREFIED)
    return " ".join(sentences)


def method_of_changes(
    study: Study, tests: Sequence[Shift], estimated: Sequence[Any], baseline: str | None
) -> str:
    """Describe the estimates, their intervals, and the tests."""
    if baseline:
        what = (
            "Fold changes come from censored (Tobit) regressions of each part's amount "
            "over the baseline's, to the power 0.05, and were tested at the power 0.2. "
            "They are close to ratios of geometric means."
        )
    else:
        what = "Changes are those of the model's predictions, averaged over the rows."
    how = (
        "Each output was tested by its studentised slope, calibrated by "
        f"{_resampling(study, [x.test.scheme for x in estimated])}. Its interval "
        "inverts that test, with CR2 errors (Bell and McCaffrey, 2002)."
    )
    corrected = "q-values are Benjamini and Hochberg's (1995)."
    sentences = [what, how, corrected, method_of_terms(study, tests)]
    if any(x.is_rarefied for x in estimated) and _RAREFIED not in sentences[-1]:
        sentences.append(_RAREFIED)
    return " ".join(sentences)


def remarks(
    study: Study,
    names: Sequence[str],
    tests: Sequence[Shift],
    estimated: Sequence[Any] = (),
) -> list[str]:
    """Return notes, if a few groups carry some tests, or counts were thinned."""
    counts = {name: x.effective_clusters for name, x in zip(names, tests, strict=True)}
    most = min(_FEW_GROUPS, 0.6 * study.clusters.n_groups) * study.has_groups
    notes = []
    if few := {name: count for name, count in counts.items() if count < most}:
        notes.append(
            f"Few groups carry {listing('', few).removeprefix('s').strip()}: in effect "
            f"about {min(few.values()):.0f} of {study.clusters.n_groups}."
        )
    if any(x.is_rarefied for x in (*tests, *estimated)):
        notes.append("Depths differ, so counts were thinned for the tests.")
    return notes
