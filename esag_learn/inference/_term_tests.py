"""The score test of whether some columns move the rows' mean direction.

It resamples the tested columns against the null model's scores. This is Goeman's global
test, with the sign flips of Hemerik, Goeman and Finos (2020).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

from .._resampling.columns import (
    at_most_n_columns,
    needs_whitening,
    resample,
    score_statistics,
    standardised,
)
from .._resampling.runner import Runner, bootstrap_pvalue, is_as_extreme
from .._solvers.regression.influence import EffectScores
from .._solvers.regression.likelihood import Specification
from .._solvers.rows import Rows
from .._study.study import Study
from .._tables import contrasts
from .._tables.angles import Angles
from .._tables.contrasts import Clusters, Hypothesis, LeastSquares, residuals
from .._tables.responses import Response
from .._utils import arrays, messages, parallel
from .._utils.arrays import Array, dot, group_sums, row_dot, unit_columns

# Angles inside groups: each is its group's heading, plus the design's turn.
#
# Both are rotations, so they add whatever their sizes. They are fitted to each angle by
# maximising the sum of the residuals' cosines. Angles here are in radians.

# Headings would absorb columns with less than this share of their variance inside
# groups.
_LEAST_WITHIN = 0.1
# The search for a start: turns that are tried for each covariate, and passes over them.
_TRIED_TURNS, _PASSES = 24, 4
_MOST_STEPS, _TOL = 100, 1e-9


def has_headings(units: Response, hypothesis: Hypothesis) -> bool:
    """Tell whether angles can be compared inside the groups, along the columns."""
    is_grouped = isinstance(units, Angles) and not hypothesis.clusters.are_rows
    return is_grouped and bool(hypothesis.shares_within.min() >= _LEAST_WITHIN)


def with_headings(clusters: Clusters) -> Clusters:
    return clusters._replace(ratio=np.inf)


def rough_turns(angles: Array, W: Array, clusters: Clusters) -> Array:
    """Return (n, outputs) turns that are linear in W, by a coordinate search."""
    varies = np.abs(clusters.within(W)).max(axis=0) > 1e-9 * np.abs(W).max(axis=0)
    columns = (W - W.min(axis=0))[:, varies] / np.ptp(W[:, varies], axis=0)
    tried = 2 * np.pi * (np.arange(_TRIED_TURNS) / _TRIED_TURNS - 0.5)
    slopes = np.zeros((columns.shape[1], angles.shape[1]))
    for _ in range(_PASSES if len(slopes) > 1 else 1):
        for slope, x in zip(slopes, columns.T, strict=True):
            slope[:] = 0
            rest = np.exp(1j * (angles - columns @ slopes))
            turned = (rest * np.exp(-1j * turn * x[:, None]) for turn in tried)
            lengths = [np.abs(group_sums(z, clusters.groups)) for z in turned]
            slope[:] = tried[np.sum(lengths, axis=1).argmax(axis=0)]
    return columns @ slopes


def fit_turns(
    angles: Array, start: Array, basis: Array, clusters: Clusters
) -> tuple[Array, Array]:
    """Return the (n, outputs) turns, less their groups' means, and the residual angles.

    `basis` holds orthonormal rows that span the design inside the groups. The headings
    are circular means, and alternate with steps of the turns that cannot overshoot.
    """
    turns = basis.T @ (basis @ start)
    for _ in range(_MOST_STEPS):
        rest = np.exp(1j * (angles - turns))
        headings = group_sums(rest, clusters.groups)[clusters.groups]
        errors = np.angle(rest * headings.conj())
        step = basis.T @ (basis @ np.sin(errors))
        if np.abs(step).max(initial=0) < _TOL:
            break
        turns = turns + step
    return turns, errors


# The rows' scores under a null hypothesis, which the test of a term resamples.
#
# A row's score is the derivative of its log-density by its own mean direction, under
# the fit without the tested columns. A censored cell enters by its hazard, so none is
# filled.

_LEAST_SLOPE = 0.2  # beside the largest
_NUDGE = 1e-5  # in radians


class Scores(NamedTuple):
    """Blocks of (n, m) scores. Those that are not whitened are made orthonormal."""

    blocks: list[Array]
    are_whitened: list[bool]
    is_rarefied: bool = False


def fitted_slopes(slopes: Array, design: Array) -> Array:
    """Smooth the (n,) rates at which scores change with the mean, by a design."""
    fitted = slopes @ design.T @ design
    return np.maximum(fitted, _LEAST_SLOPE * np.abs(fitted).max() + 1e-300)


def tangent_scores(Y: Array, hypothesis: Hypothesis) -> Scores:
    """Return the von Mises–Fisher law's, which need only least squares."""
    means = contrasts.null_directions(hypothesis.null, Y)
    cosines = dot(Y, means)
    # Scattered rows pull less on the mean. Over their mean cosine, all pull alike.
    tangent = ((Y - cosines * means) / fitted_slopes(cosines, hypothesis.design)).T
    return Scores([tangent, arrays.partly_whitened(tangent)], [True, True])


def heading_scores(study: Study, hypothesis: Hypothesis) -> Scores:
    """Return the sines of the angles from each group's heading and the null's turns."""
    angles, clusters = in_radians(study), with_headings(study.clusters)
    start = rough_turns(angles, study.W[:, study.specification.mu_columns], clusters)
    errors = fit_turns(angles, start, clusters.span_of(hypothesis.null), clusters)[1]
    return Scores([arrays.partly_whitened(np.sin(errors))], [True])


def in_radians(study: Study) -> Array:
    return study.observed * (2 * np.pi / study.response.period)


class NullFit:
    """The fit without the tested columns."""

    def __init__(
        self, study: Study, null: Specification, hypothesis: Hypothesis, runner: Runner
    ) -> None:
        model, self._tables = study.comparable(hypothesis.tested)
        self.is_rarefied, weights = len(self._tables) > 1, None
        # Without the random intercept's weights, large groups would set the fit. Their
        # scores would then cancel each other, and flips would take that for an effect.
        if not hypothesis.clusters.are_rows:
            errors = residuals(hypothesis.null, study.points)
            weights = hypothesis.clusters.row_weights(errors)
        rows = replace(self._tables[0], weights=weights)
        self.d = rows.tables[0].is_ever_observed.sum() if rows.tables else rows.d
        rough = model.restricted(null).roughly()
        self.model: Any = rough.refit_to_data(rows, runner.own_stream())

    def scores(self, whitened: bool, with_shape: bool = False) -> EffectScores:
        """Return the rows' scores, averaged over any rarefactions."""
        with parallel.one_thread():
            each = [self.model.scores(x, whitened, with_shape) for x in self._tables]
        return EffectScores(*(np.mean(x, axis=0) for x in zip(*each, strict=True)))


def direction_scores(fit: NullFit, rows: Rows, hypothesis: Hypothesis) -> Scores:
    """Return the null model's own, each over the rate at which it changes.

    That rate is lower among scattered rows, so the error of the null's mean would
    otherwise pass for a shift wherever spreads differ.
    """
    Y, means = rows.Y, unit_columns(fit.model.means(rows.W)[0])
    cosines = dot(Y, means)
    tangent = Y - cosines * means
    sines = np.maximum(np.linalg.norm(tangent, axis=0), 1e-12)
    further = unit_columns(Y + _NUDGE * (cosines * tangent / sines - sines * means))
    scores = fit.scores(True).direction
    with parallel.one_thread():
        nudged = fit.model.scores(Rows(further, W=rows.W), True, False).direction
    sizes, others = np.linalg.norm(scores, axis=1), len(Y) - 2
    along = (np.linalg.norm(nudged, axis=1) - sizes) / _NUDGE
    slopes = fitted_slopes(along + others * sizes * cosines / sines, hypothesis.design)
    # A null model that fits badly may lie any way round. Least squares does not.
    plain = tangent_scores(Y, hypothesis).blocks[0]
    return Scores([scores / slopes[:, None], plain], [True, True])


def composition_scores(fit: NullFit, hypothesis: Hypothesis) -> Scores:
    """Return the null model's own, and its residuals, which see the common parts."""
    whitened = needs_whitening(fit.d - 1, hypothesis.null)
    scores = fit.scores(whitened)
    blocks = [scores.direction, scores.residual]
    return Scores(blocks, [whitened, True], fit.is_rarefied)


# With fewer effective clusters for each column, flips have too few patterns.
_FEW_FOR_SHIFT = 7
_LEAST_VARIANCE = 0.04  # beside the largest
# The draws behind a p-value that is reported beside another result.
SIDE_FLIPS = 999
# G groups have 2^(G - 1) patterns of signs, and it takes 20 to reach p = 0.05.
FEWEST_GROUPS = 6


class Shift(NamedTuple):
    """A test's result, and how it was made."""

    statistic: float = np.nan
    pvalue: float = np.nan
    least_pvalue: float = np.nan  # that the design can give
    scheme: str = contrasts.FLIPS
    effective_clusters: float = np.inf
    is_rarefied: bool = False
    has_headings: bool = False
    null_distribution: Any = None


def hypothesis_of(null: Array, full: Array, clusters: Clusters) -> Hypothesis:
    """Take the orthonormal rows of the two designs."""
    return Hypothesis(null, arrays.orthogonal_directions(full.T, null), clusters)


def score_test(
    parts: Sequence[tuple[Hypothesis, Scores]],
    scheme: str,
    runner: Runner,
    what: str | None = None,
) -> Shift:
    """Decorrelate the rows, and resample each part's columns against its scores.

    Several parts, as μ and the shape, are flipped together. Their scores stay apart,
    since joint ones would cost power in small samples.
    """
    (first, leading), blocks = parts[0], []
    clusters, balanced = first.clusters, len(parts) + len(leading.blocks) > 2
    with parallel.one_thread():
        if not clusters.are_rows:
            clusters = clusters.fitted_to(residuals(first.null, leading.blocks[0]))
        for hypothesis, scores in parts:
            own = hypothesis.decorrelated(clusters)
            pairs = zip(scores.blocks, scores.are_whitened, strict=True)
            U = [
                standardised(clusters.decorrelated(x), is_whitened, own.null, balanced)
                for x, is_whitened in pairs
            ]
            blocks.append((own, at_most_n_columns(np.hstack(U))))
    whole = blocks[0][0]._replace(tested=np.hstack([x.tested for x, _ in blocks]))
    observed, null = resample(whole, scheme, partial(score_statistics, blocks), runner)
    pvalue = bootstrap_pvalue(observed[0], null[:, 0])
    least = is_as_extreme(observed[1], null[:, 1]).mean()
    if scheme == contrasts.FLIPS:
        # Random flips may miss the observed pattern, which enumeration would count.
        G = int((np.bincount(whole.groups, (whole.tested**2).sum(axis=1)) > 1e-9).sum())
        least = 0.5 ** (G - 1)
        pvalue = max(pvalue, least)
        if what and G < FEWEST_GROUPS:
            messages.doubt_inference(
                f"The test of {what} rests on {G} groups, so its p-value cannot fall "
                f"below {least:.3g}. It takes {FEWEST_GROUPS} groups to reach 0.05: "
                "sample more of them."
            )
    shift = Shift(float(observed[0]), pvalue, least, scheme, first.effective_clusters)
    return shift._replace(is_rarefied=leading.is_rarefied, null_distribution=null[:, 0])


@dataclass
class TermTest:
    """The test of some covariates of a model, and of any one contrast among them."""

    study: Study
    full: Specification
    dropped: Array
    runner: Runner

    @cached_property
    def hypothesis(self) -> Hypothesis:
        W, models = self.study.W, (self.full, self._null)
        spans = (LeastSquares(W, x.mu_columns, x.intercept) for x in models)
        after, before = (x.basis for x in spans)
        return hypothesis_of(before, after, self.study.clusters)

    @property
    def _null(self) -> Specification:
        return self.full.without(self.dropped, True, True)

    @cached_property
    def _fit(self) -> NullFit:
        return NullFit(self.study, self._null, self.hypothesis, self.runner)

    @cached_property
    def _composition_scores(self) -> Scores:
        return composition_scores(self._fit, self.hypothesis)

    def whole(self, what: str) -> Shift:
        is_testable = self.hypothesis.tested.size
        return self.of(self.hypothesis, what) if is_testable else Shift()

    def of(self, hypothesis: Hypothesis, what: str | None = None) -> Shift:
        """Test the whole term, or with no further fit one contrast."""
        study, scheme = self.study, hypothesis.scheme(_FEW_FOR_SHIFT)
        test = partial(score_test, scheme=scheme, runner=self.runner, what=what)
        if study.response.has_ratios:
            return test([(hypothesis, self._composition_scores)])
        if has_headings(study.response, hypothesis):
            scores = heading_scores(study, hypothesis)
            clusters = with_headings(hypothesis.clusters)
            shift = test([(hypothesis._replace(clusters=clusters), scores)])
            shift = shift._replace(has_headings=True)
            hypothesis = hypothesis.decorrelated(clusters)
        else:
            if hypothesis is self.hypothesis:
                scores = direction_scores(self._fit, study.rows, hypothesis)
            else:
                scores = tangent_scores(study.Y, hypothesis)
            is_weighted = scheme == contrasts.FLIPS and hypothesis.clusters.are_rows
            own = _by_precision(hypothesis, scores) if is_weighted else None
            shift = test([own or (hypothesis, scores)])

        # Scores vanish at the antipode, so a second test stands beside them.
        other = ANTIPODE_FACTOR * antipode_pvalue(hypothesis, study.Y)
        least = max(1 / (1 + self.runner.n_bootstrap), shift.least_pvalue)
        return shift._replace(pvalue=min(shift.pvalue, max(other, least)))


def _by_precision(hypothesis: Hypothesis, scores: Scores) -> tuple[Hypothesis, Scores]:
    """Weight the rows, or a few scattered ones would move the null's mean too far."""
    squares = (residuals(hypothesis.null, scores.blocks[0]) ** 2).sum(axis=1)
    variances = squares @ hypothesis.design.T @ hypothesis.design
    relative = variances / (variances.max() + 1e-300)
    weights = np.maximum(relative, _LEAST_VARIANCE)[:, None] ** -0.5
    null = np.linalg.qr(weights * hypothesis.null.T)[0].T
    tested = arrays.orthogonal_directions(weights * hypothesis.tested, null)
    weighted = hypothesis._replace(null=null, tested=tested, plain=hypothesis.tested)
    return weighted, scores._replace(blocks=[weights * x for x in scores.blocks])


def warn_if_penalised(model: Specification) -> None:
    if model.lasso:
        messages.doubt_inference(
            "Intervals and p-values are not valid after a lasso has selected "
            "covariates on the same rows. Refit the selected ones on new rows, with "
            "l1_ratio=0."
        )
    elif model.alpha:
        messages.doubt_inference(
            f"The ridge (alpha={model.alpha:g}) shrinks each slope and passes part of "
            "it to correlated covariates, so intervals and p-values do not hold their "
            "level. Refit with alpha=0 to report them."
        )


# A test for shifts of about 180°, at which tangent scores vanish.

# This test's p-value is multiplied by it, so that it adds little to the score test's
# size.
ANTIPODE_FACTOR = 5


def antipode_pvalue(hypothesis: Hypothesis, Y: Array) -> float:
    """Test whether some part of the design points away from the null's mean."""
    if hypothesis.clusters.ratio == np.inf:
        return _inside_groups(hypothesis, Y)
    null, groups = hypothesis.null, hypothesis.groups
    cosines = (Y * contrasts.null_directions(null, Y)).sum(axis=0)
    Z = hypothesis.design.T
    coefficients, leverage = Z.T @ cosines, (Z**2).sum(axis=1)
    rows = arrays.distinct_rows(Z.round(9))[0]
    if (rows @ coefficients).min() >= 0:
        return 1.0
    free = np.maximum(1 - leverage, 1e-9)[:, None]
    errors = residuals(Z.T, cosines[:, None]) / np.sqrt(free)
    sums = group_sums(Z * errors, groups)
    covariance = sums.T @ sums

    def t_of(points: Array) -> Array:
        variances = row_dot(points @ covariance, points)
        return points @ coefficients / np.sqrt(variances + 1e-30)

    # The tested columns must be the cause, and not a null design that fits badly.
    t = np.maximum(t_of(rows), t_of(rows * (np.arange(Z.shape[1]) >= len(null))))
    size = len(groups) / (groups.max() + 1)
    df = np.minimum(1 / ((rows**2).sum(axis=1) * size), groups.max() + 1) - 1
    t, df = np.where(df > 0.5, np.minimum(t, 0), 0), np.maximum(df, 0.5)
    bonferroni = len(rows) * stdtr(df, t)
    scheffe = fdtrc(Z.shape[1], df, t**2 / Z.shape[1])
    return float(np.minimum(bonferroni, scheffe).min())


def _inside_groups(hypothesis: Hypothesis, Y: Array) -> float:
    """With one heading, a group's rows cannot point away from each other on average."""
    pvalues = []
    for x in hypothesis.tested.T:
        high = group_sums((Y * np.maximum(x, 0)).T, hypothesis.groups)
        low = group_sums((Y * np.maximum(-x, 0)).T, hypothesis.groups)
        weights = np.bincount(hypothesis.groups, np.abs(x)) ** 2
        used = weights > 1e-9 * weights.max()
        cosines = (high * low).sum(axis=1)[used] / weights[used]
        if len(cosines) > 2:
            t = cosines.mean() / (cosines.std(ddof=1) + 1e-15) * np.sqrt(len(cosines))
            pvalues.append(stdtr(len(cosines) - 1, t) * hypothesis.tested.shape[1])
    return float(min([1.0, *pvalues]))
