"""The table models on held-out rows of the public tables, with their defaults."""

import time
import warnings

import numpy as np
import pandas as pd
import peers
import tables
from common import ms, run_sections, share, simulate, table
from rivals import dirichlet_multinomial, multinomial_logit, permanova
from sklearn.model_selection import KFold

from esag_learn import CompositionRegressor
from esag_learn.inference import anova
from esag_learn.preprocessing import CompositionImputer

FOLDS = KFold(5, shuffle=True, random_state=0)
DRAWS = 200


def closed(parts):
    parts = np.asarray(parts, dtype=float)
    return parts / parts.sum(axis=-1, keepdims=True)


def count_tables(args):
    yield from ((f"mite {k}", *tables.mite(args, k)) for k in (10, 15, 35))
    yield from ((f"gut {k}", *tables.gut(args, k)) for k in (10, 15, 35, 60))


def other_tables(args):
    (frame, parts), soils = tables.river_parts(args), tables.read(args, "gemas.csv")
    yield "rivers 4", frame[["river"]], parts[tables.CATIONS]
    yield "rivers 13", frame[["river"]], parts
    for name, y in (
        ("soils 3", soils.loc[:, "sand":"clay"]),
        ("soils 18", soils.loc[:, "Al":]),
    ):
        both = soils[["MeanTemp", "AnnPrec"]].join(y).dropna()
        yield name, both.iloc[:, :2], both.iloc[:, 2:]


def energy_scores(draws, counts):
    """Take (draws, n, d) counts. The distance is Hellinger's, times √2."""
    roots, observed = np.sqrt(closed(draws)), np.sqrt(closed(counts))
    apart = np.linalg.norm(roots - np.roll(roots, 1, axis=0), axis=2).mean(axis=0)
    return np.linalg.norm(roots - observed, axis=2).mean(axis=0) - apart / 2


def held_out(X, y, with_draws):
    """Return each method's R², and for counts the zeros and the energy scores."""
    W, shares = pd.get_dummies(X, drop_first=True).to_numpy(float), closed(y)
    predicted, scores, zeros = np.full((4, *y.shape), np.nan), np.zeros((2, len(y))), []
    rng = np.random.default_rng(0)
    for a, b in FOLDS.split(X):
        model = CompositionRegressor().fit(X.iloc[a], y.iloc[a])
        predicted[0, b] = model.predict(X.iloc[b])
        predicted[3, b] = shares[a].mean(axis=0)
        predicted[1, b] = multinomial_logit(W[a], shares[a], W[b])
        if not peers.ABSENT:
            predicted[2, b] = peers.dirichreg_shares(X.iloc[a], y.iloc[a], X.iloc[b])
        if with_draws:
            rows = np.tile(b, DRAWS)
            totals = y.to_numpy().sum(axis=1)[rows]
            ours = model.sample(X.iloc[rows], rng, totals=totals)
            sizes = dirichlet_multinomial(W[a], y.to_numpy()[a], W[rows])
            theirs = rng.multinomial(totals, closed(rng.gamma(sizes) + 1e-300))
            for j, draws in enumerate([ours, theirs]):
                scores[j, b] = energy_scores(
                    draws.reshape(DRAWS, len(b), -1), y.iloc[b]
                )
            zeros += list((ours == 0).reshape(DRAWS, len(b), -1).mean(axis=(0, 2)))
    errors = ((predicted - shares) ** 2).sum(axis=(1, 2))
    cells = [
        peers.ABSENT if np.isnan(x) else f"{x:.3f}" for x in 1 - errors[:3] / errors[3]
    ]
    if not with_draws:
        return cells + [""] * 4
    seen = (y == 0).to_numpy().mean()
    return [
        *cells,
        f"{seen:.2f}",
        f"{np.mean(zeros):.2f}",
        *(f"{x:.3f}" for x in scores.mean(axis=1)),
    ]


def prediction(args):
    """R² of shares against the training mean, zeros, and energy scores: five folds"""
    header = [
        "R²",
        "multinomial logit",
        "`DirichReg`",
        "zeros seen",
        "drawn",
        "energy score",
        "Dirichlet-multinomial",
    ]
    cases = [(x, True) for x in count_tables(args)] + [
        (x, False) for x in other_tables(args)
    ]
    table(
        ["table", *header],
        ([name, *held_out(X, y, draws)] for (name, X, y), draws in cases),
    )


def rarefied_run(seed, X, counts, n, real):
    """Thin one group to a tenth of its reads. It differs otherwise only if `real`."""
    rng = np.random.default_rng([seed, n])
    rows = rng.permutation(len(counts))[:n]
    if real:
        pools = (np.flatnonzero(X.status == x) for x in ("Neg", "Pos"))
        rows = np.concatenate([rng.permutation(x)[: n // 2] for x in pools])
    label = np.arange(n) >= n // 2
    y = rng.binomial(counts.to_numpy()[rows], np.where(label, 0.1, 1)[:, None])
    ours = anova(
        CompositionRegressor(), label[:, None], y, n_bootstrap=199, random_state=rng
    )
    return [
        ours.pvalue[0],
        *(permanova(y, label, x, rng) for x in ("braycurtis", "euclidean")),
    ]


def depth(args):
    """Rejections at 0.05 when half of 50 gut samples, of 60 genera, are rarefied"""

    def row(label, real, count):
        runs = simulate(
            rarefied_run,
            count // (50 if args.quick else 1),
            args,
            label,
            *tables.gut(args),
            50,
            real,
        )
        return [label, len(runs), *(share(x <= 0.05) for x in runs.T)]

    cases = ("one population", False, 400), ("HIV status differs", True, 100)
    table(
        ["groups", "runs", "`anova`", "Bray–Curtis", "log-ratios"],
        (row(*x) for x in cases),
    )


def imputation(args):
    """RMS error of the log, with the lowest quarter of two parts in three censored"""
    soils = tables.soil_elements(args)
    cases = {
        "rivers 13": tables.river_parts(args)[1],
        "500 soils": soils.sample(500, random_state=0),
        "40 soils": soils.sample(40, random_state=0),
    }

    def row(name):
        truth = cases[name].to_numpy()
        limits = np.quantile(truth, 0.25, axis=0)
        limits[2::3] = 0.99 * truth[:, 2::3].min(axis=0)
        censored, times = truth < limits, []
        for _ in range(5):
            start = time.process_time()
            ours = CompositionImputer(detection_limits=limits).fit_transform(
                truth * ~censored
            )
            times.append(time.process_time() - start)
        theirs, seconds = (
            (np.nan, np.nan) if peers.ABSENT else peers.lr_em(truth * ~censored, limits)
        )
        errors = [
            np.sqrt(np.mean(np.log(x / truth)[censored] ** 2))
            for x in (ours, theirs, 0.65 * limits)
        ]
        cells = [
            *(f"{x:.3f}" for x in errors),
            ms(np.median(times)),
            f"{seconds / np.median(times):.0f}×",
        ]
        return [name, *(peers.ABSENT if "nan" in x else x for x in cells)]

    table(
        [
            "table",
            "`CompositionImputer`",
            "`lrEM`",
            "0.65 L",
            "our time",
            "`lrEM`'s over ours",
        ],
        map(row, cases),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, prediction, depth, imputation, data=True)
