"""The score test of whether some columns move the rows' mean direction.

It resamples the tested columns against the null model's scores. This is Goeman's global
test, with the sign flips of Hemerik, Goeman and Finos (2020).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

from .._design.clusters import FLIPS, Clusters, Hypothesis
from .._design.contrasts import LeastSquares, null_directions, residuals
from .._resampling.columns import (
    at_most_n_columns,
    resample,
    score_statistics,
    standardised,
)
from .._resampling.runner import Runner, bootstrap_pvalue, is_as_extreme
from .._solvers.regression.design import Specification
from .._study.study import Study
from .._utils.arrays import Array, distinct_rows, group_sums
from .._utils.linalg import orthogonal_directions, row_dot
from .._utils.messages import warn
from .._utils.parallel import one_thread
from ..exceptions import InferenceWarning
from ._headings import has_headings, with_headings
from ._null_scores import (
    NullFit,
    Scores,
    composition_scores,
    direction_scores,
    heading_scores,
    tangent_scores,
)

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
    scheme: str = FLIPS
    effective_clusters: float = np.inf
    is_rarefied: bool = False
    has_headings: bool = False
    null_distribution: Any = None


def hypothesis_of(null: Array, full: Array, clusters: Clusters) -> Hypothesis:
    """Take the orthonormal rows of the two designs."""
    return Hypothesis(null, orthogonal_directions(full.T, null), clusters)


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
    with one_thread():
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
    if scheme == FLIPS:
        # Random flips may miss the observed pattern, which enumeration would count.
        G = int((np.bincount(whole.groups, (whole.tested**2).sum(axis=1)) > 1e-9).sum())
        least = 0.5 ** (G - 1)
        pvalue = max(pvalue, least)
        if what and G < FEWEST_GROUPS:
            warn(
                f"The test of {what} rests on {G} groups, so its p-value cannot fall "
                f"below {least:.3g}. It takes {FEWEST_GROUPS} groups to reach 0.05: "
                "sample more of them.",
                InferenceWarning,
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
        spans = (
            LeastSquares(self.study.W, x.mu_columns, x.intercept)
            for x in (self.full, self._null)
        )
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
            is_weighted = scheme == FLIPS and hypothesis.clusters.are_rows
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
    tested = orthogonal_directions(weights * hypothesis.tested, null)
    weighted = hypothesis._replace(null=null, tested=tested, plain=hypothesis.tested)
    return weighted, scores._replace(blocks=[weights * x for x in scores.blocks])


def warn_if_penalised(model: Specification) -> None:
    if model.lasso:
        warn(
            "Intervals and p-values are not valid after a lasso has selected "
            "covariates on the same rows. Refit the selected ones on new rows, with "
            "l1_ratio=0.",
            InferenceWarning,
        )
    elif model.alpha:
        warn(
            f"The ridge (alpha={model.alpha:g}) shrinks each slope and passes part of "
            "it to correlated covariates, so intervals and p-values do not hold their "
            "level. Refit with alpha=0 to report them.",
            InferenceWarning,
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
    cosines = (Y * null_directions(null, Y)).sum(axis=0)
    Z = hypothesis.design.T
    coefficients, leverage = Z.T @ cosines, (Z**2).sum(axis=1)
    rows = distinct_rows(Z.round(9))[0]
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
