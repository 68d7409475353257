"""Every output, on the untrimmed tables, with labels that are drawn at random.

Odd seeds pass counts as shares. The power and the tails are chosen once for a table.
"""

import numpy as np
import pandas as pd
import tables
from matplotlib.figure import Figure
from scipy import stats

from esag_learn import CompositionEstimator, CompositionRegressor
from esag_learn.inference import anova, effects, fold_changes, outliers, standard_errors
from esag_learn.plotting import OrdinationDisplay

DESIGNS = [
    "two levels",
    "three levels",
    "two levels, tenfold depth",
    "three levels, tenfold depth",
    "limits by level",
    "unmeasured cells",
]
RUNS = {"haber": 50, "dune": 50, "mite": 50, "gut": 50, "pyrifos": 50, "hmp2": 30}
RUNS |= {"smokers": 20, "soil": 10}
MOST_ROWS, HMP2_READS = 400, 5000


def counts_of(args, name):
    if name in ("mite", "gut"):
        return getattr(tables, name)(args)[1].to_numpy()
    return tables.study(args, name)[1].to_numpy()


def labelled(seed, y, design):
    """Return a sheet, a table and its limits. The first level is the odd one out."""
    rng = np.random.default_rng([seed, DESIGNS.index(design)])
    y = y[rng.permutation(len(y))[:MOST_ROWS]].astype(float)
    cuts = [0.25, 0.6] if "three" in design else [0.5]
    codes = np.digitize((np.arange(len(y)) + 0.5) / len(y), cuts)
    is_odd, limits = (codes == 0)[:, None], None
    if "depth" in design:
        is_counts = y.sum(axis=1).max() > 1.5
        counts = np.rint(y).astype(int) if is_counts else rng.poisson(HMP2_READS * y)
        y = rng.binomial(counts, np.where(is_odd, 0.1, 1)).astype(float)
    if seed % 2 or "limits" in design:
        y /= np.maximum(y.sum(axis=1, keepdims=True), 1e-9)
    if "limits" in design:
        limits = np.where(is_odd, *np.quantile(y[y > 0], [0.5, 0.1]))
        y[y < limits] = 0
    if "unmeasured" in design:
        chances = rng.choice([0, 0.5, 1], y.shape[1], p=[0.8, 0.1, 0.1])
        y[rng.random(y.shape) < np.maximum(chances * is_odd, 0.05)] = np.nan
    kept = (y > 0).any(axis=1)
    sheet = pd.DataFrame({"label": np.array([*"cab"])[codes[kept]]})
    return sheet, y[kept], None if limits is None else limits[kept]


def rejections(pvalues):
    known = pvalues[np.isfinite(pvalues)]
    return (known <= 0.05).mean() if known.size else 0


def null_run(seed, settings, y, design):
    X, y, limits = labelled(seed, y, design)
    model = CompositionRegressor(detection_limits=limits, **settings).fit(X, y)
    terms = anova(model, X, y, n_bootstrap=199, random_state=seed)
    found = [f(model, X, y, random_state=seed) for f in (effects, fold_changes)]
    picture = OrdinationDisplay.from_estimator(model, X, y, ax=Figure().subplots())
    sides = [picture.scores[picture.groups == k] for k in set(picture.groups)]
    return [
        terms.pvalue[0] <= 0.05,
        terms.spread_pvalue[0] <= 0.05,
        rejections(stats.f_oneway(*sides).pvalue),
        *(rejections(x.part_pvalue) for x in found),
        rejections(standard_errors(model, X, y).pvalue[:, 1:]),
        (found[0].part_qvalue <= 0.1).any(axis=1).mean(),  # a family for each contrast
        (found[1].part_qvalue <= 0.1).any(),
    ]


def settings_for(y):
    fit = CompositionEstimator().fit(y[:MOST_ROWS])
    return {"power": fit.power_, "df": fit.df_}


def outlier_run(seed, settings, y):
    X, y, limits = labelled(seed // 6, y, DESIGNS[seed % 6])
    model = CompositionRegressor(detection_limits=limits, **settings).fit(X, y)
    is_named, is_odd = outliers(model, X, y).qvalue <= 0.1, X.label == "c"
    cells = [[sum((is_named == a) & (is_odd == b)) for a in (0, 1)] for b in (0, 1)]
    counts = model.sample(X, seed, totals=1000 if y.shape[1] > 30 else 100)
    own = outliers(CompositionRegressor(**settings), X, counts).qvalue <= 0.1
    return [is_named.mean(), stats.fisher_exact(cells).pvalue <= 0.05, own.any()]


def designs(args):
    outputs = "anova; spread; ordination; effects; fold_changes; errors"
    outputs += "; a discovery in effects; a discovery in fold_changes"
    for name, runs in RUNS.items():
        y = counts_of(args, name)
        settings = settings_for(y)
        for design in DESIGNS:
            yield f"{name}, {design}", outputs, runs, null_run, settings, y, design
        odd = "rows named; they go with the label; any in own draws"
        yield f"{name}, outliers", odd, runs, outlier_run, settings, y
