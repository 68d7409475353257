"""Rows that the model does not expect, and the parts that make them odd."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import fdtri, stdtr, stdtrit

from .._distribution.laws import radial_law
from .._persistence import Saved, public
from .._resampling.runner import Runner
from .._study.kinds import DENSITIES
from .._study.reading import fit_study
from .._study.study import Study
from .._utils.arrays import by_value
from .._utils.messages import warns_caller
from .._utils.reports import Report, Reported, data_frame, shorten, small_pvalue_text
from .._utils.typing import Array, Table
from ._discoveries import DISCOVERY, qvalues
from ._folds import Fold, held_out

_MOST_SHOWN = 15
_FAR = 1.5  # a smaller t decides nothing
_NEAR_EDGE = 1e-3  # a cosine; the tangent plane at the mean holds only one hemisphere


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class OutliersResult(Saved, Reported):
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
        rows = zip(
            self._labels,
            self.pvalue,
            self.qvalue,
            self.part.tolist(),
            self.too_high,
            strict=True,
        )
        return data_frame(
            list(rows), ["row", "pvalue", "qvalue", "part", "too_high"], 1
        )

    def _report(self) -> Report:
        count = int((self.qvalue <= DISCOVERY).sum())
        rows = [["", "p-value", "q-value", "part", ""]]
        for i in np.argsort(self.pvalue)[: np.clip(count, 3, _MOST_SHOWN)]:
            side = "high" if self.too_high[i] else "low"
            rows.append(
                [
                    f"row {self._labels[i]}",
                    small_pvalue_text(self.pvalue[i], 2),
                    small_pvalue_text(self.qvalue[i], 2),
                    shorten(str(self.part[i]), 44),
                    side,
                ]
            )
        return Report(
            f"Outliers: {count} of {len(self.pvalue)} rows have q <= {DISCOVERY}. The "
            "oddest are",
            rows,
        )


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
        CompositionRegressor, AngleEstimator or AngleRegressor.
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
        gaps = study.response.near(
            study.observed - study.response.of_draws(study.row_directions.T), 0.0
        )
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
    at_mean = study.parts is not None
    rho, c, Q, dfs, scores = *np.empty((4, n)), np.empty((n, d))
    for fold in held_out(study, runner, runner.own_stream(), suspect):
        rho[fold.rows], c[fold.rows], Q[fold.rows] = fold.locate()
        dfs[fold.rows], scores[fold.rows] = (
            min(fold.df, 1e6),
            _cell_scores(fold, at_mean),
        )
    # Held-out rows lie further out than the model says, by the error of its estimates.
    shrink = np.maximum(1 - study.linear.leverage, 1e-6)
    distances = (
        shrink
        * rho**2
        * Q
        / (np.maximum(c, _NEAR_EDGE * np.sqrt(Q)) ** 2 if at_mean else c * c + Q)
    )
    excess = max(float(np.median(distances / ((d - 1) * fdtri(d - 1, dfs, 0.5)))), 1)
    tails = by_value(
        dfs,
        lambda df, i: radial_law(df if df < 1e6 else np.inf).tail_probability(
            d, rho[i], c[i], (Q * shrink / excess)[i]
        ),
    )
    scores *= np.sqrt(shrink)[:, None] * ~study.missing.T
    if d == 2 or not study.response.outputs_are_coordinates:
        return tails, scores
    # Given the other cells, one cell's score is Student's t.
    others = np.maximum(distances[:, None] - scores**2, 0)
    freedom = dfs[:, None] + d - 2
    t = np.abs(scores) / np.sqrt((excess * dfs[:, None] + others) / freedom)
    t /= max(float(np.median((t / stdtrit(freedom, 0.75))[~study.missing.T])), 1)
    if study.parts and study.parts.has_censored_cells:
        # A rare part's spread is known only from the few rows that have it.
        rare = 1 / (1 / freedom + 1 / (1 + n * study.parts.prevalence))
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
