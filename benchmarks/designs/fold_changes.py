"""`fold_changes` beside R's LinDA, with known changes rarefied into real rows."""

import numpy as np
import tables

from esag_learn import CompositionRegressor
from esag_learn.inference import fold_changes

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


def designs(args):
    for name, counts in populations(args).items():
        for design in DESIGNS:
            yield (
                f"{name}, {design}",
                "power; false; covers",
                RUNS,
                our_run,
                counts,
                design,
            )


def populations(args):
    """No setting was chosen on the last two."""
    found = {"gut": prevalent(tables.gut(args)[1])}
    for name in "smokers", "soil", "pyrifos":
        found[name] = prevalent(tables.study(args, name)[1])
    return found | {"soil": found["soil"][:, ::8]}
