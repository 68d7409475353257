"""Single parts, where the levels differ only in spread; and power where they do not."""

import numpy as np

from esag_learn import CompositionRegressor
from esag_learn.inference import effects, fold_changes

RUNS = 300
# Each level's rows and the spread of its logs; the parts, and the reads of a row. No
# constant was chosen on those after the first two.
DESIGNS = {
    "threefold, 30 and 30 rows": ((30, 30), (0.5, 1.5), 12, 200),
    "equal, 30 and 30 rows": ((30, 30), (1.0, 1.0), 12, 200),
    "threefold, the wider level has 20 of 70 rows": ((50, 20), (0.5, 1.5), 25, 2000),
    "threefold, the wider level has 60 of 80 rows": ((20, 60), (0.4, 1.2), 40, 500),
    "twofold, 60 and 60 rows": ((60, 60), (0.8, 1.6), 30, 10_000),
    "equal, 20 and 45 rows": ((20, 45), (0.9, 0.9), 30, 1000),
}


def run(seed, sizes, spreads, d, depth):
    """With equal spreads, a sixth of the parts rise or fall 2.2-fold."""
    rng, level = np.random.default_rng([seed, d]), np.repeat([0, 1], sizes)
    changed = np.arange(d) < d // 6 * (spreads[0] == spreads[1])
    logs = rng.normal(size=(len(level), d)) * np.take(spreads, level)[:, None]
    logs += np.log(2.2) * np.outer(level, changed * (-1) ** np.arange(d))
    y = rng.multinomial(depth, np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True))
    model = CompositionRegressor(power=0.25, df=8, rank=1).fit(level[:, None], y)
    found = (
        report(model, level[:, None], y, random_state=seed).part_qvalue[0] <= 0.1
        for report in (effects, fold_changes)
    )
    return [x[changed].mean() if changed.any() else x.any() for x in found]


def designs(args):
    for name, settings in DESIGNS.items():
        what = "power" if name.startswith("equal") else "a discovery"
        yield name, f"effects, {what}; folds, {what}", RUNS, run, *settings
