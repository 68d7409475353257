"""Paired designs beside Student's paired test, and a study of repeated visits."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

from esag_learn import AngleRegressor, CompositionRegressor
from esag_learn.inference import anova, effects, fold_changes, prediction_region

RUNS, PARTS, SUBJECTS, NOISE = 400, 8, 0.7, 0.3


def sheet(pairs):
    return pd.DataFrame({"id": np.arange(2 * pairs) // 2, "after": [0, 1] * pairs})


def shift_for(pairs):
    """In noise units. The paired test then has a power of about 0.6."""
    return np.sqrt(2 / pairs) * (stats.t.ppf(0.975, pairs - 1) + 0.2)


def parts_run(seed, pairs, is_real):
    """Odd seeds also have the subject as a term."""
    rng, X = np.random.default_rng([seed, pairs]), sheet(pairs)
    change = np.eye(PARTS)[0] * NOISE * shift_for(pairs) * is_real
    logs = rng.normal(0, SUBJECTS, (pairs, PARTS))[X.id] + np.outer(X.after, change)
    y, *others = softmax(logs + rng.normal(0, NOISE, (300, *logs.shape)), axis=2)
    means = np.mean(others, axis=0)[:, 0]
    formula = "after + C(id)" if seed % 2 else "after"
    model = CompositionRegressor(formula, groups="id", power=0.1, df=20, rank=1).fit(
        X, y
    )
    ratio = np.log(y[:, 0]) - np.log(y[:, 1:]).mean(axis=1)
    found = [
        f(model, X, y, random_state=seed)
        for f in (partial(effects, scale="ratio"), fold_changes)
    ]
    truths = means[1::2].mean() / means[::2].mean() if is_real else 1, np.exp(change[0])
    return [
        stats.ttest_rel(ratio[1::2], ratio[::2]).pvalue <= 0.05,
        found[0].pvalue[0] <= 0.05,
        *(x.part_pvalue[0, 0] <= 0.05 for x in found),
        *(x.low[0, 0] <= t <= x.high[0, 0] for x, t in zip(found, truths, strict=True)),
    ]


def angles_run(seed, pairs, is_real):
    rng, X = np.random.default_rng([seed, pairs]), sheet(pairs)
    turn = 15 * shift_for(pairs) * is_real
    y = rng.normal(rng.uniform(0, 360, pairs)[X.id] + turn * X.after, 15)
    formula = "after + C(id)" if seed % 2 else "after"
    model = AngleRegressor(formula, convention="compass", groups="id", df=np.inf)
    found = effects(model.fit(X, y % 360), X, y % 360, random_state=seed)
    return [
        stats.ttest_rel(y[1::2], y[::2]).pvalue <= 0.05,
        anova(model, X, y % 360, random_state=seed).pvalue[0] <= 0.05,
        found.part_pvalue[0, 0] <= 0.05,
        found.low[0, 0] <= turn <= found.high[0, 0],
    ]


def region_run(seed, pairs, formula):
    rng, X = np.random.default_rng([seed, pairs]), sheet(pairs)
    centres, at = rng.normal(0, SUBJECTS, (pairs, 3)), pd.concat([X] * 10)
    later = centres[at.id] if "id" in formula else rng.normal(0, SUBJECTS, (len(at), 3))
    y, new = rng.lognormal(centres[X.id], NOISE), rng.lognormal(later, NOISE)
    model = CompositionRegressor(
        formula, groups="id", power=0.02, df=np.inf, shape_alpha=0.05
    )
    try:
        region = prediction_region(model, X, y, at=at, level=0.9, random_state=seed)
    except ValueError:  # too few rows for the terms
        return np.nan
    return region.contains(new).mean()


def designs(args):
    of_parts = (
        "paired t; anova; effects; fold_changes; effects cover; fold changes cover"
    )
    for pairs in 6, 12, 30:
        for is_real in False, True:
            name = f"{pairs} pairs, {'a' if is_real else 'no'} change"
            yield f"{name}, parts", of_parts, RUNS, parts_run, pairs, is_real
            outputs = "paired t; anova; effects; covers"
            yield f"{name}, angles", outputs, RUNS, angles_run, pairs, is_real
        for formula in "after", "after + C(id)":
            yield (
                f"{pairs} pairs, {formula}",
                "90% region",
                40,
                region_run,
                pairs,
                formula,
            )
