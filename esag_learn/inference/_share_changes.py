"""Average changes of the expected shares. Their intervals invert their tests."""

from functools import cached_property

import numpy as np

from .._design.contrasts import Contrast, GeneralisedContrast, residuals
from .._resampling.runner import Runner
from .._solvers.censored.rarefaction import RecordedTable
from .._study.study import Study
from .._utils.arrays import Array, as_shares, group_sums
from ._changes import Change
from ._contrasts import EstimatedChange
from ._part_tests import WIDEST, part_test

# An expected share this far below the part's mean is an absence, which has no ratio.
_ABSENT = 1e-4
# Beside the part's mean, this keeps a group that hardly has it from counting in full.
_LOW_LEVEL = 0.02
# Two sides' variances count as alike up to this ratio. Of what lies beyond it, this
# share is assumed before it is seen.
ALIKE, _MODERATION = 2.0, 0.6


class ShareChanges:
    """What the changes of one study have in common."""

    def __init__(self, study: Study, ratio: bool, level: float, runner: Runner) -> None:
        self._study, self._table = study, study.recorded
        self._ratio, self._options = ratio, (level, runner)
        self._means: dict[int, Array] = {}

    def find(self, change: Change, contrast: Contrast) -> EstimatedChange:
        study, table = self._study, self._table
        weights = contrast.linear.available_weights(contrast.weights, table.missing)
        has_rows = is_measured(table, change, weights)
        is_known = has_rows & (table.times_detected_in(change.compared) > 0)
        versions = self._tested_shares(contrast)
        shares, is_rarefied = np.mean(versions, axis=0), len(versions) > 1
        clusters = study.clusters
        if not clusters.are_rows:
            clusters = clusters.fitted_to(study.linear.residuals(shares))
        own = contrast.generalised(clusters)

        # Estimate the change.
        before, after = self._mean_shares(change)
        if not clusters.are_rows:
            before, after = self._moved_apart(before, after, own, shares, weights)
        difference, logs = after - before, self._log_ratio(before, after)
        if change.base:
            first, second = self._mean_shares(change.base)
            with np.errstate(invalid="ignore"):  # the part may be absent at both levels
                difference = difference - (second - first)
                logs = logs - self._log_ratio(first, second)
        estimate = np.exp(logs) if self._ratio else difference
        estimate = np.where(is_known if self._ratio else has_rows, estimate, np.nan)
        if not own.df or not is_known.any():
            return EstimatedChange(estimate, is_alone=not own.df)

        # Test that it is 0, and invert that test.
        if self._ratio and change.base:
            finite = np.nan_to_num(logs, posinf=0, neginf=0)
            values = self._relative_shares + np.outer(contrast.column, finite)
            is_tested = is_known & np.isfinite(logs)
            test = part_test(own, [values], is_tested, *self._options).about(logs)
            error = test.error
        else:
            unseen = None if is_rarefied else table.counting_variance
            inflation = _unseen_spread(change, contrast, shares)
            options = *self._options, unseen
            test = part_test(own, versions, is_known, *options, inflation=inflation)
            test = test.about(difference)
            errors = self._residuals if clusters.are_rows else shares
            # What imputed cells add to the estimate is no evidence, at two errors.
            imputed = (weights * self._imputed).sum(axis=0)
            error = np.maximum(own.error(errors), test.error) + np.abs(imputed) / 2
            if self._ratio:
                delta = self._error_of_log(change, contrast, own, errors, before, after)
                error = np.fmax(delta, 2 * error / (before + after + 1e-300))
        low, high = test.interval(logs if self._ratio else estimate, error)
        if self._ratio:
            low, high = _as_ratios(logs, low, high)
        return EstimatedChange(estimate, low, high, test, is_rarefied)

    def _mean_shares(self, change: Change) -> list[Array]:
        """Return them before and after. A factor's changes share their reference."""
        for W in change.before, change.after:
            if id(W) not in self._means:
                self._means[id(W)] = self._study.predict(W).mean(axis=0)
        return [self._means[id(W)] for W in (change.before, change.after)]

    @cached_property
    def _imputed(self) -> Array:
        return np.nan_to_num(self._study.observed - self._table.shares)

    @cached_property
    def _residuals(self) -> Array:
        """The (n, d) shares less the model's, with NaN in missing cells."""
        return np.where(self._table.missing, np.nan, self._study.residuals())

    @cached_property
    def _relative_shares(self) -> Array:
        """The shares over the model's. A ratio of ratios is linear in these."""
        expected = self._study.predict(self._study.W)
        floor = _ABSENT * expected.mean(axis=0) + 1e-300
        return self._table.shares / np.maximum(expected, floor)

    def _tested_shares(self, contrast: Contrast) -> list[Array]:
        """Return the (n, d) recorded shares, or those of several rarefactions.

        A share is unbiased at any depth, but not once it is divided by its group's.
        """
        clusters, x = self._study.clusters, contrast.hypothesis.tested
        if contrast.hypothesis.shares_within[0] < 1e-9:
            return [self._table.shares]
        rarefied = [RecordedTable(amounts) for amounts in self._table.rarefactions(x)]
        versions = [x.shares for x in rarefied or [self._table]]
        return [clusters.on_common_scale(x, x, _LOW_LEVEL) for x in versions]

    def _moved_apart(
        self,
        before: Array,
        after: Array,
        own: GeneralisedContrast,
        shares: Array,
        weights: Array,
    ) -> tuple[Array, Array]:
        """Add what generalised least squares adds to the ordinary estimate.

        Each side takes its share of that, so that neither falls below 0.
        """
        shares = own.hypothesis.clusters.decorrelated(shares)
        measured = np.where(np.isnan(shares), np.nan, own.weights[:, None])
        x = residuals(own.hypothesis.null, measured)
        scale = own.weights @ own.weights / ((x * x).sum(axis=0) + 1e-300)
        gain = np.nansum(scale * x * shares - weights * self._table.shares, axis=0)
        gain = np.clip(gain / (before + after + 1e-300), -0.99, 0.99)
        return before * (1 - gain), after * (1 + gain)

    def _log_ratio(self, before: Array, after: Array) -> Array:
        usual = self._study.observed.mean(axis=0)
        floor = _ABSENT * np.where(usual > 0, usual, 1e-9)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log((after * (after > floor)) / (before * (before > floor)))

    def _error_of_log(
        self,
        change: Change,
        contrast: Contrast,
        own: GeneralisedContrast,
        errors: Array,
        before: Array,
        after: Array,
    ) -> Array:
        """Return the log ratio's, from the difference's and the first mean's."""
        study, hypothesis = self._study, own.hypothesis
        first = study.linear.contrast_weights(np.append(1, change.before.mean(axis=0)))
        first = 1 / study.n - contrast.weights / 2 if first is None else first
        of_first = first[:, None] * study.linear.residuals(errors)
        errors = residuals(hypothesis.design, hypothesis.clusters.decorrelated(errors))
        with np.errstate(divide="ignore", invalid="ignore"):
            of_second = own.adjusted[:, None] * errors + of_first
            rows = of_second / after - of_first / before
            return np.linalg.norm(group_sums(rows, study.groups), axis=0)


def side_variances(
    change: Change, contrast: Contrast, values: Array
) -> tuple[Array, Array]:
    """Return the (2, n) squared weights of each side, and (2, d) residual variances."""
    x = contrast.weights
    sides = np.array([x > 0, x < 0]) * change.compared.any(axis=0) * x**2
    return sides, as_shares(sides + 1e-300) @ contrast.linear.residuals(values) ** 2


def _unseen_spread(change: Change, contrast: Contrast, shares: Array) -> Array:
    """Return the factor for each part's variance, if one side's rows spread more.

    Shares are skewed, so the wider side looks too sure until it has shown its rare
    large values. So its variance is raised towards what the other side's implies, by
    the ratio of their squared coefficients of variation over all the parts.
    """
    sides, variances = side_variances(change, contrast, shares)
    totals = sides.sum(axis=1, keepdims=True) + 1e-300
    means = sides @ np.nan_to_num(shares) / totals
    is_seen = (means > 0).all(axis=0)
    spreads = (variances[:, is_seen] / means[:, is_seen] ** 2).sum(axis=1)[:, None]
    excess = np.maximum(spreads / (spreads[::-1] + 1e-300) - ALIKE, 0)
    assumed = variances.min(axis=0) + _MODERATION * excess * variances[::-1]
    raised = np.maximum(variances, assumed)
    after, before = ((totals * v).sum(axis=0) + 1e-300 for v in (raised, variances))
    return after / before


def _as_ratios(logs: Array, low: Array, high: Array) -> Array:
    """A part that is absent on one side has no interval."""
    with np.errstate(invalid="ignore"):
        ends = np.clip([low, high], logs - WIDEST, logs + WIDEST)
    return np.where(np.isfinite(logs), np.exp(ends), np.nan)


def is_measured(recorded_table: RecordedTable, change: Change, weights: Array) -> Array:
    """Tell for each part whether the rows that measured it determine a change."""
    sides = change.compared[change.compared.any(axis=1)]
    return np.isfinite(weights[0]) & (sides @ ~recorded_table.missing).all(axis=0)
