"""Average changes of the expected shares. Their intervals invert their tests."""

import numpy as np

from .._design.contrasts import Contrast
from .._resampling.runner import Runner
from .._solvers.censored.rarefaction import RecordedTable
from .._study.parts_study import PartsStudy
from .._utils.arrays import group_means
from .._utils.typing import Array
from ._changes import Change
from ._findings import Finding
from ._part_tests import WIDEST, PartTest, part_test

# An expected share this far below the part's mean is an absence, which has no ratio.
_ABSENT = 1e-4


def share_change(
    study: PartsStudy,
    ratio: bool,
    level: float,
    runner: Runner,
    change: Change,
    contrast: Contrast,
) -> Finding:
    recorded_table, linear = study.recorded_table, contrast.linear
    before, after, errors = study.mean_shares_at(
        change.before, change.after, contrast.is_within_clusters
    )
    weights = linear.available_weights(contrast.weights, recorded_table.missing)
    has_rows = is_measured(recorded_table, change, weights)
    is_known = has_rows & (recorded_table.times_detected_in(change.compared) > 0)
    estimate = _ratio(study, before, after) if ratio else after - before
    estimate = np.where(is_known if ratio else has_rows, estimate, np.nan)
    if not contrast.cr2.df or not is_known.any():
        return Finding(estimate)

    test = _test(recorded_table, contrast, is_known, level, runner).about(
        after - before
    )
    variance = contrast.variance(weights * errors)
    # What the filled cells add to the estimate is no evidence.
    filled = (weights * np.nan_to_num(study.observed - recorded_table.shares)).sum(
        axis=0
    )
    margin = test.critical * np.maximum(np.sqrt(variance), test.error) + np.abs(filled)
    if not ratio:
        low, high = test.agreeing(estimate, estimate - margin, estimate + margin)
        return Finding(estimate, low, high, test.pvalue, test.least_pvalue)

    own = study.linear.contrast_weights(np.append(1, change.before.mean(axis=0)))
    own = 1 / study.n - contrast.weights / 2 if own is None else own
    first = study.linear.available_weights(own, recorded_table.missing) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(estimate)
        relative = (first + weights * errors) / after - first / before
        # Over the logarithmic mean, the margin reaches 1 just when the difference's
        # reaches 0. The far end also allows for the noise of the smaller mean.
        near = margin * np.where(
            np.abs(logs) > 1e-9, logs / (after - before), 1 / before
        )
        far = np.maximum(near, test.critical * np.sqrt(contrast.variance(relative)))
        down, up = np.minimum(np.where(logs >= 0, [near, far], [far, near]), WIDEST)
        ends = np.exp(test.agreeing(logs, logs - down, logs + up))
    low, high = np.where(np.isfinite(logs), ends, np.nan)
    return Finding(estimate, low, high, test.pvalue, test.least_pvalue)


def _test(
    recorded_table: RecordedTable,
    contrast: Contrast,
    is_known: Array,
    level: float,
    runner: Runner,
) -> PartTest:
    settings = is_known, level, runner
    if not contrast.is_within_clusters:
        return part_test(
            contrast, recorded_table.shares, *settings, recorded_table.counting_variance
        )
    # Beside its own group's mean, a share varies alike in all groups, as its log does.
    shares = recorded_table.rarefied(
        contrast.unit[:, None], runner.own_stream()[0]
    ).shares
    relative = shares / (group_means(shares, contrast.layout.groups) + 1e-300)
    return part_test(contrast, relative, *settings)._replace(error=np.zeros(1))


def is_measured(recorded_table: RecordedTable, change: Change, weights: Array) -> Array:
    """Tell for each part whether the rows that measured it determine a change."""
    sides = change.compared[change.compared.any(axis=1)]
    return np.isfinite(weights[0]) & (sides @ ~recorded_table.missing).all(axis=0)


def _ratio(study: PartsStudy, before: Array, after: Array) -> Array:
    usual = study.observed.mean(axis=0)
    floor = _ABSENT * np.where(usual > 0, usual, 1e-9)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (after * (after > floor)) / (before * (before > floor))
