"""What every kind of model is to the rest of the package."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._distribution.frames import Frame, WhitenedRows, draw
from .._distribution.laws import RadialLaw, radial_law
from .._select import DFS, ROBUST_DF, cost_of_tails, first_df, least_df, select
from .._solvers.rows import Rows
from .._utils.arrays import Array, Stacked, Streams, by_value, label_distinct
from .._utils.messages import remedies
from .._utils.parallel import one_thread

# The weight of a left-out row. It is too small to move the fit, but keeps a level that
# has no other rows estimable.
TRACE_WEIGHT = 1e-6
# Past this d, quantities that are d × d are left out of reports and displays.
MOST_REPORTED_IN_FULL = 100
# Of the whole log-likelihood, for fits that compare values of df.
_DF_TOL = 0.01

_RESULTS = "objective", "log_likelihood", "n_iter", "converged", "degenerate", "ok"
_STACKED = "parameters", "dfs", *_RESULTS

_Model = TypeVar("_Model", bound="Model")


class Located(NamedTuple):
    """n rows in their own distributions. What all share has a last axis of length 1."""

    rows: WhitenedRows  # a batch of one
    directions: Array  # (d, n) the means
    traces: Array  # (n,) of V

    @property
    def t1(self) -> Array:
        return self.rows.t1(self.traces)[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Stacked, ABC):
    """Settings, and once they are fitted, a stack of B sets of parameters.

    B is 1 for the fit to the data, and counts the replicates of a bootstrap. The same
    `fit` makes both. A method that speaks of one fit takes the first.
    """

    df: float | None = math.inf  # None: each fit chooses it
    shrinkage: float | None = None  # None: maximum likelihood
    is_rough: bool = False  # then censored rows get no likelihood, which is dear
    is_frozen: bool = False  # the rows are new, so a refit changes nothing

    # Each of these is None until `fit`, and then has a leading axis of length B.
    parameters: Any = None
    dfs: Any = None
    objective: Any = None  # the log-likelihood less the penalties
    log_likelihood: Any = None  # the mean over the rows
    n_iter: Any = None
    converged: Any = None
    degenerate: Any = None  # the likelihood has no maximum
    ok: Any = None  # a replicate can be used

    # What an estimator notes of its table.
    total_weight: float = math.nan
    is_weighted: bool = False
    names: list[str] | None = None  # of the directions' columns

    def parts(self) -> tuple[Any, ...]:
        return tuple([getattr(self, name) for name in _STACKED])

    def with_parts(self: _Model, parts: Iterable[Any]) -> _Model:
        return replace(self, **dict(zip(_STACKED, parts, strict=True)))

    def __len__(self) -> int:
        return 1 if self.dfs is None else len(self.dfs)

    @property
    def law(self) -> RadialLaw:
        return radial_law(self.dfs[0])

    # What each kind supplies.

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """Count those of a fit, apart from df."""

    @abstractmethod
    def _fit(
        self: _Model, rows: Rows, df: float, streams: Streams, start: Any, tol: float
    ) -> _Model:
        """Fit under one df. A `tol` above 0 asks for a rough fit, from one start."""

    @abstractmethod
    def frames(self, W: Any = None) -> Frame:
        """Return (B, G) distributions. G counts rows of covariates, or components."""

    def batch_size(self, rows: Rows) -> int:
        """Return the number of replicates that are best fitted as one stack."""
        return 1

    def least_df(self, rows: Rows) -> float:
        """Return the least df at which no fit closes in on the most repeated row."""
        ties = np.bincount(label_distinct(rows.Y), rows.weights)
        return least_df(ties.sum(), ties.max(), rows.d)

    def _is_doubtful(self) -> Array | bool:
        """Tell where a Gaussian fit may be far from those with heavy tails."""
        return True

    def _merit(self) -> Array:
        return np.where(self.degenerate, -np.inf, self.objective)

    def _finish(self: _Model, rows: Rows, streams: Streams, rough: _Model) -> _Model:
        """Turn the rough fits of a search into final ones."""
        return self._fit(rows, rough.dfs[0], streams, rough, 0.0)

    def start_for(self, rows: Rows, source: "Model | None") -> "Model | None":
        """Return the one start for resampled rows, or for draws from a `source`."""
        return None

    def roughly(self: _Model) -> _Model:
        """Return the model without the work that a fit test does not need."""
        return replace(self, is_rough=True)

    def with_law_held(self: _Model) -> _Model:
        """Hold a choice of Gaussian tails. A finite df is estimated by each refit."""
        return replace(self, df=math.inf) if math.isinf(self.dfs[0]) else self

    # Fitting.

    def fit(
        self: _Model,
        rows: Rows,
        streams: Streams = (),
        start: "Model | None" = None,
        tol: float = 0.0,
    ) -> _Model:
        """Fit each data set, and choose its df by BIC if that is None."""
        if self.df is not None:
            return self._fit(rows, self.df, streams, start, tol)
        rough = self._with_best_df(rows, streams, start)

        def finish(df: float, index: Array) -> _Model:
            return self._finish(rows[index], _of(streams, index), rough[index])

        return by_value(rough.dfs, finish)

    def _with_best_df(self: _Model, rows: Rows, streams: Streams, start: Any) -> _Model:
        """Search the heavy tails only if a slightly heavier one gains on the Gaussian.

        The log-likelihood is nearly a parabola in 1/df, with the information (d² - 1)/2
        a row. One that peaks above BIC's log(n)/2 is past log(n)/5 from 0.25 to 1.75
        times √(log n) standard errors. Diffuse rows have less, so it probes at 1.5.
        The search begins at the top of that parabola.
        """
        first, information = next(rows.each()), (rows.d**2 - 1) / 2
        n, least = max(first.n_units, 2), self.least_df(first)
        grid, tol = [df for df in DFS if df >= least], _DF_TOL / n

        def fit(sets: Array, tol: float, df: float, index: Any, near: Any) -> Any:
            at = sets[index]
            if near is None or near.degenerate.any():
                near = start and start[at % len(start)]
            found = self._fit(rows[at], df, _of(streams, at), near, tol)
            return found._merit(), found

        every = np.arange(len(rows))
        merits, best = fit(every, tol, math.inf, every, None)
        is_open = best.degenerate | best._is_doubtful()
        # These begin at a heavy tail, where outliers cannot mislead the first fit.
        starts = np.full(len(rows), first_df(least))
        if (index := np.flatnonzero(~is_open)).size:
            probe = math.sqrt(n * information / math.log(n)) / 1.5
            probe = first_df(least, min(probe, DFS[-2]))
            gains = fit(every, 10 * tol, probe, index, best[index])[0] - merits[index]
            is_open[index] = gains > 0.2 * math.log(n) / n
            tops = np.fmax(gains, 0) * probe / information + 0.5 / probe
            starts[index] = [first_df(least, max(0.7 / x, ROBUST_DF)) for x in tops]
        for df in np.unique(starts[is_open]):
            index = np.flatnonzero(is_open & (starts == df))
            moves = ((2,), (-1,), (1,)) if df == first_df(least) else ((-1,), (1,))
            heavy = select(grid, df, partial(fit, index, tol), len(index), moves)
            wins = heavy._merit() - cost_of_tails(heavy.dfs, n) > merits[index]
            best[index[wins]] = heavy[wins]
        return best

    def _ended(
        self: _Model,
        parameters: Any,
        df: Any,
        objective: Any,
        log_likelihood: Any,
        n_iter: Any = 1,
        converged: Any = True,
        degenerate: Any = False,
        is_usable: Any = True,
    ) -> _Model:
        """Return the model with these results. A number serves every data set."""
        values = df, objective, log_likelihood, n_iter, converged, degenerate
        B, ok = np.size(objective), converged & is_usable
        return self.with_parts([parameters, *(np.full(B, x) for x in (*values, ok))])

    def refit(
        self: _Model, rows: Rows, streams: Streams, source: "Model | None" = None
    ) -> _Model:
        """Fit replicates in the same way. `source` is the fit that they came from."""
        if self.is_frozen:
            return self[np.zeros(len(rows), int)]
        return self.fit(rows, streams, self.start_for(rows, source))

    def refit_to_data(self: _Model, rows: Rows, streams: Streams) -> _Model:
        """Fit the observed rows, or say that it failed."""
        with one_thread():
            fit = self.refit(rows, streams)
        if not (fit.ok[0] or rows.tables):  # a rough fit to censored cells may go on
            raise ValueError(
                "The restricted model did not converge. "
                + remedies("add rows", max_iter="raise max_iter", alpha="raise alpha")
            )
        return fit

    def at_least(self: _Model, nested: "Model", rows: Rows) -> _Model:
        """Refit, from a nested model's parameters, those that ended below them."""
        low = np.flatnonzero(self.objective < nested.objective)
        if rows.tables or not low.size:  # only noise or shrinkage puts it ahead there
            return self

        def refit(df: float, index: Array) -> _Model:
            return replace(self, df=df).fit(rows[low[index]], (), nested[low[index]])

        fits = self[np.arange(len(self))]
        fits[low] = by_value(nested.dfs[low], refit)
        return fits

    # Distributions, draws, and the rows' places in them.

    def distributions(self, W: Any = None) -> Frame:
        """Return one for each row of W or component, or a stack of the only one."""
        return self[:1].frames(W)[0]

    def directions(self, W: Any = None) -> Array:
        """Return their mean directions, as columns."""
        return self.distributions(W).direction.T

    def means(self, W: Any = None) -> Array:
        """Return the (B, d, G) μ."""
        return self.frames(W).mu.swapaxes(1, 2)

    def draws(self, rows: Rows, streams: Streams) -> Array:
        """Return (B, d, n) directions, at the rows' covariates and in their groups."""
        frames = self.distributions(rows.W)
        return draw(frames, streams, rows.n, self.law, rows.dependence)

    def sample(self, rows: Rows, streams: Streams) -> Rows:
        """Draw a data set for each stream, censored and rounded as the rows were."""
        Y = self.draws(rows, streams)
        tables = [x.recorded(y, rows.power) for x in rows.tables for y in Y]
        return replace(rows, Y=Y, tables=tables)

    def completed(self, rows: Rows, streams: Streams) -> Array:
        """Return the (B, d, n) directions, with any censored cells drawn."""
        return rows.stack().Y

    def whiten(self, rows: Rows) -> WhitenedRows:
        """Place each data set in its own fit."""
        return WhitenedRows.each_in_own(self.frames(rows.W), rows.stack().Y)

    def components(self, rows: Rows) -> tuple[WhitenedRows, Array, Array | None]:
        """Return `whiten` and Y; or for a mixture each component's, with weights."""
        return self.whiten(rows), rows.stack().Y, None

    def locate(self, rows: Rows) -> Located:
        frames = self.distributions(rows.W)
        return Located(self.whiten(rows), frames.direction.T, frames.trace)

    def own_frames(self, rows: Rows) -> tuple[Frame, Array]:
        """Return the rows' distributions, or one for all; and the (d, n) rows."""
        return self.distributions(rows.W), rows.Y

    @abstractmethod
    def log_density(self, rows: Rows) -> Array:
        """Return the (n,) values on the sphere of each row's observed cells."""

    def sorted_tails(self, rows: Rows) -> Array:
        """Return n ascending tail probabilities, which are uniform under the model."""
        return np.sort(self.locate(rows).rows.tails(self.law)[0])

    def tail_probabilities(self, Y: Array, W: Any = None) -> Array:
        """Return the (B, G, m) chances of lying further out than (B, G, d, m) rows."""

        def under(df: float, index: Array) -> Array:
            frames = self[index].frames(W)
            return radial_law(df).tail_probability(frames.d, *frames.locate(Y[index]))

        return by_value(self.dfs, under)

    def coefficient_tables(self, guide: Any = None) -> dict[str, Array]:
        """Return what no one distribution shows, in a `guide` fit's coordinates."""
        return {}


def _of(streams: Streams, index: Array) -> Streams:
    return [streams[b] for b in index] if streams else ()
