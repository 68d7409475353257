"""Sizes, powers and coverages in all the simulated designs, against the recorded ones.

It fails if a rate has moved by more than its Monte Carlo error allows. By default each
design is run as often as it was for `rates.csv`.
"""

import argparse
import re
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from common import quietly, simulate, table
from threadpoolctl import threadpool_limits

FAMILIES = sorted(x.stem for x in Path(__file__).with_name("designs").glob("[a-z]*.py"))
RECORD = Path(__file__).with_name("rates.csv")
COLUMNS = ["design", "output", "runs", "rate", "error"]
# Of a difference of two runs. Among 700 outputs, chance passes it once in 20 times.
STANDARD_ERRORS = 4


def designs(args):
    for family in FAMILIES:
        for name, *rest in quietly(
            list, import_module(f"designs.{family}").designs(args)
        ):
            if re.search(args.only, f"{family}: {name}"):
                yield f"{family}: {name}", *rest


def measured(name, outputs, values):
    """Return a row for each output. A run that was refused gives NaN."""
    frame = pd.DataFrame(np.reshape(values, (len(values), -1)).astype(float))
    errors = frame.std(ddof=0) / np.sqrt(frame.count())
    rows = zip(outputs.split("; "), frame.mean(), errors, strict=True)
    return [[name, output, len(frame), rate, error] for output, rate, error in rows]


def record(args):
    rows = []
    for name, outputs, runs, function, *settings in designs(args):
        deadline, values = time.process_time() + args.record, []
        while len(values) < runs and (
            len(values) < 2 or time.process_time() < deadline
        ):
            values.append(quietly(function, len(values), *settings))
        rows += measured(name, outputs, values)
    new = pd.DataFrame(rows, columns=COLUMNS)
    old = pd.read_csv(RECORD) if RECORD.exists() else new
    kept = old[~old.design.isin(new.design)]
    pd.concat([kept, new]).to_csv(RECORD, index=False, float_format="%.4f")


def check(args):
    recorded, moved = pd.read_csv(RECORD).set_index(["design", "output"]), []

    def rows():
        for name, outputs, runs, function, *settings in designs(args):
            count = runs if args.full else recorded.runs[name].iloc[0]
            values = simulate(function, count, args, name, *settings)
            for _, output, _, rate, error in measured(name, outputs, values):
                old = recorded.loc[name, output]
                bound = STANDARD_ERRORS * np.hypot(error, old.error) + 1 / old.runs
                moved.append(abs(rate - old.rate) > bound)
                figures = (
                    f"{rate:.3f} ± {error:.3f}",
                    f"{old.rate:.3f} ± {old.error:.3f}",
                )
                yield name, output, count, *figures, "MOVED" if moved[-1] else ""

    table(["design", "output", "runs", "now", "recorded", ""], rows())
    sys.exit(f"{sum(moved)} of {len(moved)} rates have moved." if any(moved) else 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public tables")
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    parser.add_argument("--full", action="store_true", help="all of each design's runs")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--record",
        type=float,
        help="write the rates, with so many seconds for each design",
    )
    arguments = parser.parse_args()
    with threadpool_limits(1):
        (record if arguments.record else check)(arguments)
