"""`fold_changes` beside R's LinDA, with known changes rarefied into real rows."""

import warnings
from functools import partial

import numpy as np
import peers
import tables
from analysis import seconds
from common import ms, run_sections, simulate, table
from threadpoolctl import threadpool_limits

from esag_learn import CompositionRegressor
from esag_learn.inference import anova, fold_changes

ROWS, RUNS = 100, 60
# The treated rows, the fold, the share of parts that change, whether all rise, and the
# treated rows' depth.
DESIGNS = {
    "15% change fourfold": (50, 4, 0.15, False, 1),
    "a quarter rise, the commonest too": (50, 4, 0.25, True, 1),
    "15% change, tenfold depth": (50, 4, 0.15, False, 0.1),
    "15% change, 20 rows against 80": (20, 4, 0.15, False, 1),
    "fiftyfold": (50, 50, 0.15, False, 1),
    "fiftyfold, 20 rows against 80": (20, 50, 0.15, False, 1),
}


def prevalent(counts):
    """Leave out the parts seen in under a tenth of the rows, for LinDA's sake."""
    return counts.loc[:, (counts > 0).mean() >= 0.1].to_numpy().round().astype(int)


def rarefied(seed, counts, design):
    """Return labels, counts and true folds. A part rises if the controls lose it."""
    treated, fold, share, all_rise, depth = DESIGNS[design]
    rng, d = np.random.default_rng([seed, len(design)]), counts.shape[1]
    label = np.arange(ROWS) < treated
    changed, folds = rng.permutation(d)[: round(share * d)], np.ones(d)
    if all_rise:
        changed = np.union1d(changed[1:], counts.sum(axis=0).argmax())
    folds[changed] = fold ** (1.0 if all_rise else rng.choice([-1.0, 1], len(changed)))
    chances = np.where(label[:, None], depth * folds.clip(max=1), 1 / folds.clip(min=1))
    y = rng.binomial(counts[rng.permutation(len(counts))[:ROWS]], chances)
    kept = y.any(axis=1)
    return label[kept], y[kept], folds


def scores(qvalues, folds):
    found = qvalues <= 0.1
    return [found[folds != 1].mean(), found[folds == 1].sum() / max(found.sum(), 1)]


def our_run(seed, counts, design):
    label, y, folds = rarefied(seed, counts, design)
    model = CompositionRegressor(power=0.2, df=6, rank=0)  # it has no say in the folds
    found = fold_changes(model, label[:, None], y, random_state=seed)
    low, high = found.low[0], found.high[0]
    covers = ((low <= folds) & (folds <= high))[(folds != 1) & np.isfinite(low)]
    return [*scores(found.part_qvalue[0], folds), covers.mean()]


def compare(args, populations):
    count = 6 if args.quick else RUNS

    def row(name, counts, design):
        ours = simulate(our_run, count, args, name, counts, design).mean(axis=0)
        theirs = [np.nan] * 2
        if not peers.ABSENT:
            cases = [rarefied(seed, counts, design) for seed in range(count)]
            pairs = zip(peers.linda_qvalues([x[:2] for x in cases]), cases, strict=True)
            theirs = np.mean([scores(q, x[2]) for q, x in pairs], axis=0)
        figures = ours[0], theirs[0], ours[1], theirs[1], ours[2]
        return [name, design, *(f"{x:.3f}" for x in figures)]

    table(
        ["table", "design", "power", "LinDA's", "false", "LinDA's", "coverage"],
        (row(*x, design) for x in populations.items() for design in DESIGNS),
    )


def known(args):
    """Power, the share of discoveries that are false at q = 0.1, and coverage"""
    gut, smokers = tables.gut(args)[1], tables.study(args, "smokers")[1]
    compare(args, {"gut": prevalent(gut), "smokers": prevalent(smokers)})


def unseen(args):
    """The same, on two tables on which no setting was chosen"""
    soil, pyrifos = (prevalent(tables.study(args, x)[1]) for x in ("soil", "pyrifos"))
    compare(args, {"soil, every eighth OTU": soil[:, ::8], "pyrifos": pyrifos})


def times(args):
    """Fit, `anova` and `fold_changes` with all defaults, in processor time"""

    def row(name):
        (X, y), formula = tables.study(args, name), tables.FORMULAS[name]
        model = CompositionRegressor(formula)
        steps = CompositionRegressor.fit, anova, fold_changes
        with threadpool_limits(1):
            runs = [[seconds(partial(x, model, X, y)) for x in steps] for _ in range(3)]
        ours, cells = np.median(runs, axis=0), [peers.ABSENT] * 3
        if name == "soil":
            cells = ["", "needs 36 GB", ""]
        elif not peers.ABSENT:
            theirs = peers.linda_seconds(X, y, formula)
            cells = [*map(ms, theirs), f"{theirs.sum() / ours.sum():.1f}×"]
        return [name, *map(ms, ours), *cells, f"{1e6 * ours.sum() / y.size:.1f} µs"]

    ours, theirs = ["fit", "`anova`", "`fold_changes`"], ["`adonis2`", "`linda`"]
    table(
        ["study", *ours, *theirs, "R over ours", "ours a cell"],
        map(row, tables.FORMULAS),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, known, unseen, times, data=True)
