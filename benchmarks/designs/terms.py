"""Size, power and coverage of the table models' reports, in designs that are hard.

Each design draws one table. Its settings were fixed before any method was tuned on it,
so do not change them. To measure another checkout, put that on PYTHONPATH.
"""

import numpy as np
import pandas as pd
import tables
from rivals import permanova

from esag_learn import AngleRegressor, CompositionRegressor
from esag_learn.inference import anova, effects, fold_changes

GIVEN = {"power": 0.25, "df": 8, "rank": 2}
PARTS, RUNS = 12, 1000


def levels(is_second):
    return np.where(is_second, "b", "a")


def counts_of(logs, depths, rng):
    shares = np.exp(logs)
    return rng.multinomial(depths, shares / shares.sum(axis=1, keepdims=True))


def study(rng, is_second, subject=None, shift=0.0, between=0.5, memory=0.0, spread=0.5):
    """Return amounts whose first part has the log fold `shift` at the second level."""
    n = len(is_second)
    noise, X = rng.normal(size=(n, PARTS)), pd.DataFrame({"x": levels(is_second)})
    for i in range(1, n if memory else 0):
        if subject[i] == subject[i - 1]:
            noise[i] = memory * noise[i - 1] + np.sqrt(1 - memory**2) * noise[i]
    logs = rng.normal(size=PARTS) + spread * noise
    logs[:, 0] += shift * is_second
    if subject is not None:
        X["subject"] = subject
        logs += rng.normal(0, between, (subject.max() + 1, PARTS))[subject]
    groups = None if subject is None else "subject"
    return CompositionRegressor("x", groups=groups, **GIVEN), X, np.exp(logs)


def few_switchers(rng, _):
    subject, visit = np.divmod(np.arange(160), 8)
    starts = (subject < 5) & (visit >= rng.integers(2, 7, 20)[subject])
    return study(rng, starts, subject, memory=0.8)


def two_long_subjects(rng, _):
    subject = np.repeat(np.arange(16), [55, 55, *rng.integers(1, 4, 14)])
    return study(rng, subject % 2 == 1, subject)


def pairs(rng, _, shift=0.0):
    subject, visit = np.divmod(np.arange(16), 2)
    return study(rng, visit == 1, subject, shift, between=1.0, spread=0.3)


def converts(rng, _, shift=0.0):
    subject, visit = np.divmod(np.arange(96), 4)
    is_case = (subject < 12) | ((subject < 15) & (visit >= 2))
    return study(rng, is_case, subject, shift, between=0.25, spread=0.7)


def spread_alone(rng, _):
    is_second = np.arange(60) >= 30
    logs = rng.normal(size=(60, PARTS)) * np.where(is_second, 1.5, 0.5)[:, None]
    X = pd.DataFrame({"x": levels(is_second)})
    return CompositionRegressor("x"), X, counts_of(logs, 200, rng)


def noisy_third_level(rng, _, shift=0.0):
    level = np.arange(90) // 30
    spread = np.where(level == 2, 0.6, 0.05)[:, None]
    model, X, y = study(rng, level == 1, shift=shift, spread=spread)
    return model, X.assign(x=np.array([*"abc"])[level]), y


def tenfold_depth(rng, _):
    is_second = np.arange(600) % 2 == 1
    logs = rng.normal(0, 2, 30) + rng.standard_t(5, (600, 30))
    y = counts_of(logs, np.where(is_second, 5000, 500), rng)
    return CompositionRegressor("x", **GIVEN), pd.DataFrame({"x": levels(is_second)}), y


def one_zero(rng, _):
    is_second = np.arange(60) >= 30
    noise = rng.normal(size=(60, 1)) * rng.normal(0, 0.6, 8) + rng.normal(
        0, 0.25, (60, 8)
    )
    noise /= np.sqrt(rng.chisquare(3, (60, 1)) / 3)
    y = np.exp(rng.normal(size=8) + noise + np.outer(is_second, rng.normal(0, 0.11, 8)))
    model = CompositionRegressor("x", power=0.1, df=3, rank=3)
    return model, pd.DataFrame({"x": levels(is_second)}), y * (y > y.min())


def real(name, n, has_effect=False, thinned=False):
    """Return a design of n real rows, under their own labels or random ones."""

    def design(rng, found):
        labels, y = found[name]
        sides = [np.flatnonzero(labels == x) for x in (False, True)]
        rows = (
            np.concatenate([rng.choice(x, n // 2, replace=False) for x in sides])
            if has_effect
            else rng.choice(len(y), n, replace=False)
        )
        is_second, y = np.arange(n) >= n // 2, y[rows]
        if thinned:
            y = np.where(is_second[:, None], y, rng.binomial(y, 0.1))
        is_kept = (y > 0).sum(axis=1) > 1
        X = pd.DataFrame({"x": levels(is_second)})
        return CompositionRegressor("x"), X[is_kept], y[is_kept]

    return design


def real_tables(args):
    mite, soils = tables.read(args, "mite.csv"), tables.read(args, "gemas.csv")
    soils = soils.loc[tables.soil_elements(args).index].dropna(subset="AnnPrec")
    pyrifos, hmp2 = tables.study(args, "pyrifos"), tables.study(args, "hmp2")
    found = {
        "gut": (tables.read(args, "hiv.csv").hiv == 1, tables.genera(args)),
        "mite": (mite.Topo == "Hummock", mite.iloc[:, 5:]),
        "soils": (soils.AnnPrec > soils.AnnPrec.median(), soils.loc[:, "Al":]),
        "pyrifos": (pyrifos[0].dose > 1, pyrifos[1].round().astype(int)),
        "hmp2": (hmp2[0].diagnosis == "CD", hmp2[1]),
    }
    return {name: (x.to_numpy(), y.to_numpy()) for name, (x, y) in found.items()}


NO_EFFECT = {
    "5 of 20 subjects switch; correlated visits": few_switchers,
    "two subjects hold most rows": two_long_subjects,
    "eight pairs": pairs,
    "3 of 12 controls convert": converts,
    "spread alone": spread_alone,
    "a noisy third level": noisy_third_level,
    "tenfold depth, 600 rows": tenfold_depth,
    "gut, 150 rows, tenfold depth": real("gut", 150, thinned=True),
    "mite, 16 rows": real("mite", 16),
    "hmp2, 60 rows": real("hmp2", 60),
}
EFFECT = {
    "heavy tails, one zero": one_zero,
    "eight pairs": lambda rng, _: pairs(rng, _, 0.45),
    "3 of 12 controls convert": lambda rng, _: converts(rng, _, 0.6),
    "a noisy third level": lambda rng, _: noisy_third_level(rng, _, 0.04),
    "gut, HIV status, 40 rows": real("gut", 40, True),
    "mite, hummocks, 16 rows": real("mite", 16, True),
    "soils, wet or dry, 40 rows": real("soils", 40, True),
    "pyrifos, dose, 30 rows": real("pyrifos", 30, True),
    "hmp2, Crohn's disease, 40 rows": real("hmp2", 40, True),
}


def of_terms(seed, design, found):
    model, X, y = design(np.random.default_rng(seed), found)
    result = anova(model, X, y, n_bootstrap=199, random_state=seed)
    return result.pvalue[0] <= 0.05, result.spread_pvalue[0] <= 0.05


def beside_permanova(seed, design, found):
    rng = np.random.default_rng(seed)
    _, X, y = design(rng, found)
    rivals = (permanova(y, X.x == "b", x, rng) for x in ("braycurtis", "euclidean"))
    return of_terms(seed, design, found)[0], *(p <= 0.05 for p in rivals)


def of_parts(seed, design, found):
    """Return for each report: parts rejected, any discovery, the first rejected."""
    model, X, y = design(np.random.default_rng(seed), found)
    model, figures = model.fit(X, y), []
    for report in fold_changes, effects:
        result = report(model, X, y, random_state=seed)
        p, q = result.part_pvalue[0], result.part_qvalue[0]
        figures += [np.mean(p[np.isfinite(p)] <= 0.05), (q <= 0.1).any(), p[0] <= 0.05]
    return figures


def of_estimates(seed, design, _):
    """Return the squared errors of the first part's log fold, and of the others'."""
    make, shift = design
    model, X, y = make(np.random.default_rng(seed), None, shift)
    logs = np.log(fold_changes(model, X, y, random_state=seed).estimate[0])
    return (logs[0] - shift) ** 2, np.mean(logs[1:] ** 2)


def bearings(sizes, kappas, turns, birds=False):
    """Return a design of levels with these turns, in degrees, from the first."""

    def design(rng, _):
        level = np.repeat(np.arange(len(sizes)), sizes)
        y = (
            np.degrees(rng.vonmises(0, np.array(kappas)[level]))
            + np.array(turns)[level]
        )
        X = pd.DataFrame(
            {"x": np.array([*"abcd"])[level], "bird": np.arange(len(y)) % sizes[0]}
        )
        y += rng.uniform(0, 360, sizes[0])[X.bird] if birds else rng.uniform(0, 360)
        model = AngleRegressor(
            "x", convention="compass", groups="bird" if birds else None
        )
        return model, X, y % 360, turns[1]

    return design


ANGLES = {
    "none, κ = 4": bearings([20, 10], [4, 4], [0, 0]),
    "none, κ = 16 and 2": bearings([20, 10], [16, 2], [0, 0]),
    "none, κ = 2 and 16": bearings([20, 10], [2, 16], [0, 0]),
    "none, κ = 0.7": bearings([20, 20], [0.7, 0.7], [0, 0]),
    "45°, κ = 4": bearings([20, 10], [4, 4], [0, 45]),
    "180°, κ = 4": bearings([20, 10], [4, 4], [0, 180]),
    "8 birds, none": bearings([8, 8], [8, 8], [0, 0], True),
    "8 birds, 25°": bearings([8, 8], [8, 8], [0, 25], True),
    "8 birds, 180°": bearings([8, 8], [8, 8], [0, 180], True),
    "12 birds, quarter turns": bearings([12] * 4, [8] * 4, [0, 90, 180, 270], True),
}


def of_angles(seed, design, _):
    model, X, y, turn = design(np.random.default_rng(seed), None)
    result = effects(model, X, y, n_bootstrap=199, random_state=seed)
    low, high = result.low[0, 0], result.high[0, 0]
    return (
        result.pvalue[0] <= 0.05,
        result.part_pvalue[0, 0] <= 0.05,
        (turn - low) % 360 <= high - low,
    )


def designs(args):
    found = real_tables(args)
    parts = "fold_changes; its discovery; its first; effects; a discovery; the first"
    for name, design in NO_EFFECT.items():
        yield f"no effect, {name}", "shift; spread", RUNS, of_terms, design, found
        yield f"no effect on parts, {name}", parts, RUNS // 2, of_parts, design, found
    for number, (name, design) in enumerate(EFFECT.items()):
        outputs = "anova; Bray–Curtis; log-ratios"
        if number < 4:
            yield f"an effect, {name}", "shift; spread", RUNS, of_terms, design, found
        else:
            yield (
                f"an effect, {name}",
                outputs,
                RUNS // 2,
                beside_permanova,
                design,
                found,
            )
        if 0 < number < 4:
            yield f"one part changes, {name}", parts, RUNS // 2, of_parts, design, found
    for make in pairs, converts, noisy_third_level:
        name, outputs = (
            f"squared errors, {make.__name__}",
            "the changed part; the others",
        )
        yield name, outputs, RUNS // 20, of_estimates, (make, 1.5), None
    for name, design in ANGLES.items():
        outputs = "the term; the first contrast; covers"
        yield f"a turn, {name}", outputs, RUNS // 2, of_angles, design, None
