"""What the benchmarks share. Run them from the repository's top folder."""

import argparse
import itertools
import math
import time
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm


def options(description, sections, data=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(sections)}")
    parser.add_argument("--quick", action="store_true", help="a short, rough run")
    parser.add_argument("--jobs", type=int, default=-1, help="for the simulations")
    if data:
        parser.add_argument(
            "--data",
            type=Path,
            help="the folder of tables that docs/evidence.md lists",
        )
    args = parser.parse_args()
    if not set(args.sections) <= set(sections):
        parser.error(f"the sections are {', '.join(sections)}")
    return args


def run_sections(description, *functions, data=False):
    sections = {function.__name__: function for function in functions}
    args = options(description, sections, data)
    for name in args.sections or sections:
        print(f"\n## {sections[name].__doc__}\n", flush=True)
        sections[name](args)


def table(header, rows):
    """Print Markdown, each row as soon as it is ready."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def race(*contenders, rounds=5, seconds=0.2):
    """Return each contender's median time and its last result.

    They take turns, so that a change in the machine's load falls on all alike.
    """
    times, results = [[] for _ in contenders], [None] * len(contenders)
    for _ in range(rounds):
        for j, contender in enumerate(contenders):
            deadline = time.perf_counter() + seconds
            while (start := time.perf_counter()) < deadline or not times[j]:
                results[j] = contender()
                times[j].append(time.perf_counter() - start)
    return [(float(np.median(t)), r) for t, r in zip(times, results, strict=True)]


def ms(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


def simulate(function, count, args, label, *settings):
    """Return function(seed, *settings) for each of `count` seeds."""
    calls = (delayed(quietly)(function, seed, *settings) for seed in range(count))
    results = Parallel(n_jobs=args.jobs, return_as="generator")(calls)
    return np.array(list(tqdm(results, total=count, desc=label, leave=False)))


def share(values):
    """Format a mean with its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.3f} ± {values.std() / math.sqrt(len(values)):.3f}"
