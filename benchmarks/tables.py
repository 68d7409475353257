"""The public tables. Only the rivers can be downloaded; the rest need --data."""

import sys

import pandas as pd

from esag_learn.datasets import fetch_hydrochem

CATIONS = ["K", "Na", "Ca", "Mg"]


def rivers(args):
    return fetch_hydrochem(
        path=args.data and args.data / "Hydrochem.txt", as_frame=True
    )


def read(args, name, **options):
    if not args.data:
        sys.exit(f"This section needs {name}: give its folder with --data.")
    return pd.read_csv(args.data / name, **options)


def soil_elements(args):
    return read(args, "gemas.csv").loc[:, "Al":].dropna()


def genera(args, count=60):
    """Return the genera of highest mean share."""
    counts = read(args, "hiv.csv").drop(columns="hiv")
    shares = counts.div(counts.sum(axis=1), axis=0)
    return counts[shares.mean().nlargest(count).index]


def commonest(X, counts, parts):
    """Keep the parts of highest mean share, and the rows with 20 counts of them."""
    shares = counts.div(counts.sum(axis=1), axis=0)
    counts = counts[shares.mean().nlargest(parts).index]
    enough = counts.sum(axis=1) >= 20
    return X[enough], counts[enough]


def mite(args, parts=35):
    table = read(args, "mite.csv")
    return commonest(table[["SubsDens", "WatrCont", "Topo"]], table.iloc[:, 5:], parts)


def gut(args, parts=60):
    return commonest(read(args, "hiv_samples.csv"), genera(args), parts)


def river_parts(args):
    """Return the frame of the rivers, and their 13 parts without H."""
    found = rivers(args)
    return found.frame, found.data.drop(columns="H")


FORMULAS = {
    "haber": "condition",
    "dune": "Management + A1",
    "pyrifos": "C(week) * C(dose)",
    "smokers": "smoker + sex",
    "soil": "C(day) * C(amendment)",
    "hmp2": "diagnosis + antibiotics + age",
}


def study(args, name):
    """Return the samples and the untrimmed table of one of the studies in FORMULAS."""
    suffix = ".gz" if name in ("smokers", "soil", "hmp2") else ""
    files = f"{name}_samples.csv", f"{name}.csv{suffix}"
    return tuple(read(args, x, index_col=0) for x in files)
