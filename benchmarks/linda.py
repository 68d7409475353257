"""`fold_changes` beside R's LinDA, and the time of whole studies."""

from functools import partial

import numpy as np
import peers
import tables
from analysis import seconds
from common import ms, run_sections, simulate, table
from designs.fold_changes import DESIGNS, RUNS, our_run, populations, rarefied, scores
from threadpoolctl import threadpool_limits

from esag_learn import CompositionRegressor
from esag_learn.inference import anova, fold_changes

HMP2 = "diagnosis + dysbiosisnonIBD + dysbiosisUC + dysbiosisCD + antibiotics + age"


def known_changes(args):
    """Power, the share of discoveries that are false at q = 0.1, and coverage"""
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
        (row(*x, design) for x in populations(args).items() for design in DESIGNS),
    )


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


def visits(args):
    """The whole analysis of hmp2 by subject, in processor time"""
    X, y = tables.study(args, "hmp2")
    model = CompositionRegressor(HMP2, groups="subject")
    steps = CompositionRegressor.fit, anova, partial(fold_changes, baseline="total")
    times = [ms(seconds(partial(x, model, X, y))) for x in steps]
    table(["fit", "`anova`", "`fold_changes`"], [times])


if __name__ == "__main__":
    run_sections(__doc__, known_changes, times, visits, data=True)
