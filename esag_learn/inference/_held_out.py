"""Rows under fits that left them out: prediction regions, and outliers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, fdtri, stdtr, stdtrit

from .._distribution.frames import Frame
from .._distribution.laws import radial_law
from .._esag import Region
from .._input.arguments import check_choice, check_level
from .._persistence import public
from .._resampling.runner import Runner, future_tails, parametric_task, refit_without
from .._select import deal_folds, deal_within, fold_masks
from .._solvers.censored import impute
from .._study.study import DENSITIES, LAWS, Study, fit_study
from .._utils.arrays import Array, Seed, Streams, Table, batch_size, by_value
from .._utils.messages import attempt, doubt_inference, listing, warns_caller
from .._utils.reports import DISCOVERY, Report, Result, qvalues, shorten

# Each row under a fit that left it out.

_N_FOLDS = 10


class Fold(NamedTuple):
    rows: Array
    frames: Frame  # one for each of the rows, or one for all
    df: float
    Y: Array  # (d, rows), completed under those frames
    is_foreseen: Array  # whether the other rows determine each one's mean

    def locate(self) -> tuple[Array, Array, Array]:
        """Return each row's ρ, c and Q."""
        rho, c, Q = self.frames.locate(self.Y.T[..., None])
        return np.broadcast_to(rho, c.shape)[:, 0], c[:, 0], Q[:, 0]


def held_out(
    study: Study,
    runner: Runner,
    streams: Streams,
    suspect: Array | bool = False,
    shuffle: np.random.Generator | None = None,
    may_skip: bool = False,
) -> Iterator[Fold]:
    """Hold out whole groups, unless each has a term of its own to be fitted.

    `suspect` rows are left out of every fit. If some folds fail and most do not, those
    `may_skip`.
    """
    if not study.has_groups:
        folds = deal_folds(study.row_keys, _N_FOLDS, None, shuffle)
    else:
        deal = deal_within if study.has_group_terms else deal_folds
        folds = deal(study.row_keys, _N_FOLDS, study.groups, shuffle)
    masks = fold_masks(folds)
    refit = partial(refit_without, study.model.with_law_held(), study.rows)
    fits = runner.map(refit, [x | suspect for x in masks], "Folds")
    may_skip = may_skip and np.mean([fit.ok[0] for fit in fits]) > 0.5
    for mask, fit in zip(masks, fits, strict=True):
        rows = np.flatnonzero(mask)
        if may_skip and not fit.ok[0]:
            continue
        if not fit.ok[0]:
            raise ValueError(
                f"The model cannot be fitted without {listing('row', rows)}, so they "
                "cannot be held out. Use more rows or groups, or a simpler model."
            )
        df = fit.dfs[0]
        frames, Y = fit.own_frames(replace(study.rows, tables=()).take(rows))
        if study.response.censors:
            amounts = study.amounts.take(rows)
            Y = impute(frames, df, amounts, study.response.power, streams)
        yield Fold(rows, frames, df, Y, study.linear.determines(~mask)[rows])


# Prediction regions that allow for estimated parameters.

# The number of simulated directions that should fall beyond the region's edge.
_EXCEEDANCES = 400
_MOST_TAILS = 1e8
_IMPLAUSIBLE = 0.05


@warns_caller
def prediction_region(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    at: Table = None,
    level: float = 0.95,
    method: str = "auto",
    groups: Table = None,
    n_bootstrap: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> Region:
    """Return the region in which a new row falls with probability `level`.

    `ESAG.region` takes the parameters as known, so on fitted ones it covers too little.
    This region has the same centre and shape, and is widened until it covers `level`.
    A `FrozenEstimator` is not fitted again: the rows must be new to it, and the region
    is split conformal.

    Parameters
    ----------
    estimator : a model
        ESAGEstimator, ESAGRegressor, CompositionEstimator, CompositionRegressor,
        AngleEstimator, AngleRegressor or ESAGCalibratedRegressor.
    X : array-like of shape (n, d) or (n, p)
        The rows that the model describes, or a regression's covariates.
    y : array-like of shape (n, d), default=None
        A regression's directions.
    at : array-like of shape (m, p), default=None
        For a regression, the covariates of the new directions, in X's columns. None is
        X itself.
    level : float, default=0.95
        The coverage, between 0 and 1.
    method : {"auto", "conformal", "bootstrap"}, default="auto"
        "conformal" takes the edge from held-out rows, in ten folds, and needs no true
        model. "bootstrap" takes it from draws of the fitted model. "auto" is
        "conformal" unless the rows are too few for it, as under 19 are at 0.95.
    groups : array-like of shape (n,), default=None
        Labels, such as sites. Whole groups are held out, so the region is for a row of
        a new group; or of a known one, if the groups are also a term.
    n_bootstrap : int, default=200
        The number of bootstrap replicates.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    Region
        For a regression it stands for m regions. Its `contains` takes rows in the
        table's own units, or directions.

    See Also
    --------
    esag_learn.ESAG.region : Takes the parameters as known.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import prediction_region
    >>> X = load_iris().data
    >>> region = prediction_region(ESAGEstimator(), X[:30], random_state=0)
    >>> region.contains(X[[39, 50]]).tolist()
    [True, False]
    """
    level = check_level(level)
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    check_choice("method", method, ["auto", "conformal", "bootstrap"])
    study = fit_study(estimator, X, y, "prediction_region", LAWS, groups)
    if method == "bootstrap" and study.has_groups:
        raise ValueError(
            "method='bootstrap' takes the rows as independent, so groups need "
            "'conformal'."
        )
    covariates = study.covariates_at(at)
    frames = study.frames(covariates)
    conformal = partial(_conformal_tail, study, level, runner)
    tail = None
    if method == "conformal" or study.has_groups:
        tail = conformal()
    elif method == "auto":
        tail = attempt(conformal, np.isfinite)
    if tail is None:
        tail = _bootstrap_tail(study, covariates, frames, level, runner)
    angle = study.law.angle_with_tail(frames.d, frames.concentration, tail)
    angle = np.where(tail > 0, angle, np.pi)
    if study.has_covariates:
        return Region(frames, angle, level, study.response)
    return Region(frames[0], angle[0], level, study.response)


def _conformal_tail(study: Study, level: float, runner: Runner) -> Array:
    """Return the tail probability that all but 1 - level of held-out rows exceed."""
    # With a term for each of a few pairs, some folds leave too little to fit.
    shuffle, may_skip = runner.own_stream()[0], study.has_group_terms
    folds = [*held_out(study, runner, [], shuffle=shuffle, may_skip=may_skip)]
    # A held-out row's mean has the variance h/(1 - h), and a new row's only h. That
    # matters where each group has a term.
    shrink = 1 - study.has_group_terms * study.linear.leverage**2

    def tails_of(fold: Fold) -> Array:
        rho, c, Q = fold.locate()
        Q = Q * np.maximum(shrink[fold.rows], 1e-6)
        return radial_law(fold.df).tail_probability(len(fold.Y), rho, c, Q)

    tails = np.hstack([*map(tails_of, folds)])
    # The other rows fitted their own means, and would make the region too small.
    tails = tails[np.hstack([fold.is_foreseen for fold in folds])]
    rank = math.floor((1 - level) * (len(tails) + 1) + 1e-9)
    if not rank:
        which = " that the others can predict" * (len(tails) < study.n)
        more_rows = "add rows or drop terms"
        remedy = more_rows if study.has_groups else "use method='bootstrap'"
        raise ValueError(
            f"A conformal region at level={level} needs "
            f"{math.ceil(level / (1 - level) - 1e-9)} rows{which}, and there are "
            f"{len(tails)}. Lower the level, or {remedy}."
        )
    return np.sort(tails)[rank - 1]


def _bootstrap_tail(
    study: Study, covariates: Array | None, frames: Frame, level: float, runner: Runner
) -> Array:
    """Return, for each region, the tail at which refits cover `level` of new draws."""
    fit, count = study.model.with_law_held(), frames.count
    n_draws = math.ceil(_EXCEEDANCES / (min(level, 1 - level) * runner.n_bootstrap))
    if n_draws * runner.n_bootstrap * count > _MOST_TAILS:
        raise ValueError(
            f"Calibrating {count} region(s) at level={level} would take "
            f"over {_MOST_TAILS:.0e} draws. Use a less extreme level, or fewer rows "
            "in at."
        )
    sample = partial(frames.sample, n=n_draws, law=fit.law)
    summarise = partial(future_tails, covariates, sample)
    size = min(fit.batch_size(study.rows), batch_size(frames.d * count * n_draws))
    tails, _ = runner.run(partial(parametric_task, fit, study.rows, summarise), size)
    _warn_if_rows_stray(study, float(np.quantile(tails, 1 - level)), level)
    return np.quantile(tails, 1 - level, axis=(0, 2))


def _warn_if_rows_stray(study: Study, tail: float, level: float) -> None:
    """The fitted rows themselves should lie outside less often than new ones do."""
    outside = int((study.tails() < tail).sum())
    if outside and bdtrc(outside - 1, study.n, 1 - level) < _IMPLAUSIBLE:
        doubt_inference(
            f"This region holds only {1 - outside / study.n:.0%} of the rows that it "
            "was fitted to, so the model's tails are wrong and it will cover too "
            "little. Use method='conformal', with groups if rows share a site."
        )


# Rows that the model does not expect, and the parts that make them odd.

_MOST_SHOWN = 15
_FAR = 1.5  # a smaller t decides nothing
_NEAR_EDGE = 1e-3  # a cosine; the tangent plane at the mean holds only one hemisphere


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class OutliersResult(Result):
    """A test of each row. It comes from `outliers`.

    Attributes
    ----------
    pvalue, qvalue : ndarray of shape (n,)
        The q-value is Benjamini and Hochberg's, among the rows.
    part : ndarray of str, of shape (n,)
        The part, angle or coordinate that most makes each row odd.
    too_high : ndarray of bool, of shape (n,)
        Whether it is higher than the rest of its row suggests.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from esag_learn import CompositionRegressor
    >>> from esag_learn.inference import outliers
    >>> wine = load_wine(as_frame=True).frame
    >>> phenols = wine[["flavanoids", "nonflavanoid_phenols", "proanthocyanins"]]
    >>> outliers(CompositionRegressor("C(target)"), wine, phenols).qvalue.shape
    (178,)
    """

    pvalue: Array
    qvalue: Array
    part: Array
    too_high: Array
    _labels: list[Any]

    def to_frame(self) -> Any:
        """Return the attributes, under the table's own row labels.

        Returns
        -------
        pandas.DataFrame with n rows
        """
        index = pd.Index(self._labels, name="row")
        return self._columns("pvalue qvalue part too_high", index)

    def _report(self) -> Report:
        count, n = int((self.qvalue <= DISCOVERY).sum()), len(self.qvalue)
        table = self.to_frame().nsmallest(np.clip(count, 3, _MOST_SHOWN), "pvalue")
        table["part"] = [shorten(x, 44) for x in table.part]
        table[""] = np.where(table.pop("too_high"), "high", "low")
        title = f"Outliers: {count} of {n} rows have q <= {DISCOVERY}. The oddest are"
        return Report(title, table.rename("row {}".format))


@warns_caller
def outliers(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    n_jobs: int | None = None,
    verbose: bool | str = "auto",
) -> OutliersResult:
    """Find rows that lie far from the model, or have one cell at odds with the rest.

    Each row is judged by a fit that leaves out both it and the rows found odd at first,
    so a wrong cell cannot hide by bending the fit. The p-values trust the model's
    tails: a small one is a reason to look at a row, and not to drop it. In a mixture,
    a row is judged by the component in which it lies least far out.

    Parameters
    ----------
    estimator : a model
        ESAGEstimator, ESAGRegressor, ESAGMixture, CompositionEstimator,
        CompositionRegressor, AngleEstimator, AngleRegressor or
        ESAGCalibratedRegressor.
    X : array-like of shape (n, d) or (n, p)
        The rows that the model describes, or a regression's covariates.
    y : array-like of shape (n, d), default=None
        A regression's response.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    OutliersResult

    See Also
    --------
    esag_learn.ESAGOutlierDetector : Flags new rows, without trusting the model.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from esag_learn import CompositionRegressor
    >>> from esag_learn.inference import outliers
    >>> wine = load_wine(as_frame=True).frame
    >>> phenols = wine[["flavanoids", "nonflavanoid_phenols", "proanthocyanins"]]
    >>> phenols = phenols.copy()
    >>> phenols.iloc[7, 1] *= 1000
    >>> found = outliers(CompositionRegressor("C(target)"), wine, phenols)
    >>> int(found.qvalue.argmin()), str(found.part[7])
    (7, 'nonflavanoid_phenols')
    """
    runner = Runner(1, n_jobs, 0, verbose)
    study = fit_study(estimator, X, y, "outliers", DENSITIES)
    pvalue, scores = _judge(study, runner, False)
    if (suspect := qvalues(pvalue) <= DISCOVERY).any() and suspect.mean() < 0.2:
        pvalue, scores = _judge(study, runner, suspect)
    if not study.response.outputs_are_coordinates:
        means = study.response.of_draws(study.row_directions.T)
        gaps = study.response.near(study.observed - means, 0.0)
        scores = gaps / np.maximum(np.median(np.abs(gaps), axis=0), 1e-300)
    odd = np.abs(scores).argmax(axis=1)
    return OutliersResult(
        pvalue=pvalue,
        qvalue=qvalues(pvalue),
        part=np.array(study.response.outputs)[odd],
        too_high=scores[np.arange(study.n), odd] > 0,
        _labels=study.row_labels,
    )


def _judge(study: Study, runner: Runner, suspect: Array | bool) -> tuple[Array, Array]:
    """Return each row's p-value, and its cells' (n, d) scores."""
    d, n = study.Y.shape
    # Rows of many parts lie far from their mean. In a row's own tangent plane, the
    # commonest part would then always look too low.
    at_mean = study.response.censors
    rho, c, Q, dfs, scores = *np.empty((4, n)), np.empty((n, d))
    for fold in held_out(study, runner, runner.own_stream(), suspect):
        rho[fold.rows], c[fold.rows], Q[fold.rows] = fold.locate()
        dfs[fold.rows] = min(fold.df, 1e6)
        scores[fold.rows] = _cell_scores(fold, at_mean)
    # Held-out rows lie further out than the model says, by the error of its estimates.
    shrink = np.maximum(1 - study.linear.leverage, 1e-6)
    lengths = np.maximum(c, _NEAR_EDGE * np.sqrt(Q)) ** 2 if at_mean else c * c + Q
    distances = shrink * rho**2 * Q / lengths
    excess = max(float(np.median(distances / ((d - 1) * fdtri(d - 1, dfs, 0.5)))), 1)
    Q, laws = Q * shrink / excess, np.where(dfs < 1e6, dfs, np.inf)
    tails = by_value(
        laws, lambda df, i: radial_law(df).tail_probability(d, rho[i], c[i], Q[i])
    )
    scores *= np.sqrt(shrink)[:, None] * ~study.missing.T
    if d == 2 or not study.response.outputs_are_coordinates:
        return tails, scores
    # Given the other cells, one cell's score is Student's t.
    others = np.maximum(distances[:, None] - scores**2, 0)
    freedom = dfs[:, None] + d - 2
    t = np.abs(scores) / np.sqrt((excess * dfs[:, None] + others) / freedom)
    t /= max(float(np.median((t / stdtrit(freedom, 0.75))[~study.missing.T])), 1)
    if study.has_censored_cells:
        # A rare part's spread is known only from the few rows that have it.
        rare = 1 / (1 / freedom + 1 / (1 + n * study.amounts.prevalence))
        is_far = t > _FAR
        tails_of_cells = np.maximum(stdtr(rare[is_far], -t[is_far]), 1e-100)
        t[is_far] = -stdtrit(np.broadcast_to(freedom, t.shape)[is_far], tails_of_cells)
        scores = np.sign(scores) * t
    cells = 2 * stdtr(freedom[:, 0], -t.max(axis=1))
    return np.minimum(2 * np.minimum(tails, d * cells), 1), scores


def _cell_scores(fold: Fold, at_mean: bool) -> Array:
    """Return (rows, d) roots of what each row's distance loses if one cell is free.

    Rows are compared with their means in the tangent plane of one or the other.
    """
    frames, Y = fold.frames, fold.Y.T
    solved, pulled = (frames.times(x[..., None], -1)[..., 0] for x in (Y, frames.mu))

    def row_sum(a: Array, b: Array) -> Array:
        return (a * b).sum(axis=1, keepdims=True)

    own = row_sum(Y, solved)
    shared = row_sum(Y, pulled)
    mean = row_sum(frames.mu, pulled)
    if at_mean:
        radius = mean / np.maximum(shared, _NEAR_EDGE * np.sqrt(own * mean))
        along = pulled**2 / mean
    else:
        radius, along = shared / own, solved**2 / own
    variances = np.maximum(frames.precisions() - along, 1e-300)
    return (radius * solved - pulled) / np.sqrt(variances)
