"""A whole analysis beside R's, in processor time on one core."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import peers
import tables
from common import ms, run_sections, table
from scale import peak
from threadpoolctl import threadpool_limits

from esag_learn import CompositionRegressor, GoodnessOfFit
from esag_learn.inference import anova, effects


def seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def analyse(X, y):
    """Return the times of the fit, of `anova` and of `effects`."""
    model = CompositionRegressor()
    return [
        seconds(partial(step, model, X, y))
        for step in (CompositionRegressor.fit, anova, effects)
    ]


def simulated(n, d, zeros):
    """Return one factor, and counts at the depth that gives this share of zeros."""
    rng, group = np.random.default_rng(0), np.arange(n) % 3
    logs = rng.normal(0, 1.5, d) + rng.normal(0, 0.4, (3, d))[group]
    logs = (
        logs
        + rng.normal(size=(n, 3)) @ rng.normal(0, 0.5, (3, d))
        + rng.normal(size=(n, d))
    )
    shares = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    depths = np.geomspace(20, 1e5, 200)
    depth = min(depths, key=lambda x: abs(np.exp(-x * shares).mean() - zeros))
    return pd.DataFrame({"group": np.array([*"abc"])[group]}), pd.DataFrame(
        rng.multinomial(int(depth), shares)
    )


def compare(cases):
    def row(name, X, y, permutations=999):
        ours, theirs = [], []
        # They take turns, so that a change in the machine's load falls on both.
        rounds, ours_a_round = (5, 1) if len(y) < 1000 else (1, 3)
        for _ in range(rounds):
            ours += [analyse(X, y) for _ in range(ours_a_round)]
            if not peers.ABSENT:
                theirs.append(peers.analysis_seconds(X, y, permutations))
        ours = np.median(ours, axis=0)
        cells = [peers.ABSENT] * 3
        if not peers.ABSENT:
            theirs = np.median(theirs, axis=0)
            cells = [*map(ms, theirs), f"{theirs.sum() / ours.sum():.1f}×"]
            if theirs[0] >= 0.95 * peers.PATIENCE:
                cells[0], cells[2] = f"stopped at {cells[0]}", f"over {cells[2]}"
        return [name, *map(ms, ours), *cells]

    table(
        [
            "table",
            "fit",
            "`anova`",
            "`effects`",
            "`DirichReg`",
            "`adonis2`",
            "R over ours",
        ],
        (row(*x) for x in cases),
    )


def small(args):
    """Fit, `anova` and `effects` with all defaults, against R"""
    frame, parts = tables.river_parts(args)
    compare(
        [
            ("mite, 68 × 35", *tables.mite(args)),
            ("gut, 155 × 60", *tables.gut(args)),
            ("rivers, 485 × 13", frame[["river"]], parts),
            ("simulated, 1,000 × 50, 30% zeros", *simulated(1000, 50, 0.3)),
        ]
    )


def soils(args):
    """The same on country and temperature; `adonis2` is scaled from 20 permutations"""
    rows = tables.read(args, "gemas.csv")
    compare(
        [("soils, 2,108 × 18", rows[["country", "MeanTemp"]], rows.loc[:, "Al":], 20)]
    )


def growth(args):
    """The fit test, and ten times the rows"""
    X, y = tables.gut(args)
    model = CompositionRegressor()
    fit = np.median([seconds(partial(model.fit, X, y)) for _ in range(3)])
    test = seconds(partial(GoodnessOfFit(model, statistic="omnibus").fit, X, y))
    print(f"Omnibus test of the gut: {ms(test)}, or {test / fit:.1f} fits", flush=True)
    both = [partial(analyse, *simulated(n, 20, 0.3)) for n in (500, 5000)]
    (few, many), (less, more) = map(seconds, both), map(peak, both)
    print(
        f"5,000 rows over 500: time {many / few:.1f}×, memory {more / less:.1f}×",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        run_sections(__doc__, small, soils, growth, data=True)
