"""What cross-validation compares for one sample or for classes, and by what criterion.

A *family* of candidates is fitted to a fold's classes all at once, so that its settings
share their work. It then gives the (settings, classes, rows) log-densities of new rows.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._distribution.density import log_density
from .._distribution.laws import radial_law, tabulated
from .._search import FOLD_TOL, ROWS_FOR_RHO
from .._utils.arrays import batch_size, join
from .._utils.typing import Array
from .marginal.samples import FEW_ROWS, Sample, Shape, by_class
from .marginal.solver import fit_frames
from .shrunk.closed_form import Residuals, Training, has_spread

LogDensities: TypeAlias = Callable[[Array], Array]


class ShrunkFamily(NamedTuple):
    """The shrunk shapes, under every combination of these settings."""

    shrinkages: Sequence[float]
    poolings: Sequence[float]
    dfs: Sequence[float]

    @property
    def settings(self) -> list[dict[str, Any]]:
        grid = itertools.product(self.dfs, self.shrinkages, self.poolings)
        return [{"shrinkage": x, "pooling": y, "df": df} for df, x, y in grid]

    def fit(self, classes: list[Sample]) -> LogDensities | None:
        if not any(has_spread(*x) for x in classes):
            return None
        rows = [Residuals.about_mean(*x) for x in classes]
        training = Training(rows, pools_all=min(self.poolings) == 1)
        pairs = np.array(list(itertools.product(self.shrinkages, self.poolings)))
        shapes = training.scatters.shapes(*pairs.T)
        rhos = [x for x, _ in training.concentrations(shapes, self.dfs, ROWS_FOR_RHO)]

        def log_densities(Y: Array) -> Array:
            c, Q = shapes.locate(Y)
            values = [
                tabulated(radial_law(df)).density(len(Y), rho[..., None], c, Q).log()
                for df, rho in zip(self.dfs, rhos, strict=True)
            ]
            return np.hstack(values).swapaxes(0, 1)

        return log_densities


# A step of maximum likelihood costs nd² for n rows. Up to here, the search takes
# seconds. In a few dimensions it costs no more than the shrunk shapes, whatever n is.
_MOST_WORK, _ALWAYS_CHEAP = 1e8, 20


class LikelihoodFamily(NamedTuple):
    """Maximum likelihood for each class's full shape, under each df."""

    dfs: Sequence[float]

    @staticmethod
    def suits(classes: list[Sample]) -> bool:
        """Tell whether the fits exist, with rows to spare, and are affordable."""
        d, sizes = len(classes[0].Y), [x.n_distinct for x in classes]
        if min(sizes) <= FEW_ROWS * d or (
            d > _ALWAYS_CHEAP and sum(sizes) * d * d > _MOST_WORK
        ):
            return False
        return all(x.spans_all_columns for x in classes)

    @property
    def settings(self) -> list[dict[str, Any]]:
        return [{"shrinkage": None, "pooling": 0.0, "df": df} for df in self.dfs]

    def fit(self, classes: list[Sample]) -> LogDensities | None:
        shape, paths = Shape.parse("full", len(classes[0].Y)), []
        for sample in classes:
            if sample.n_distinct < shape.min_rows(penalised=False):
                return None
            path, start = [], None
            for df in self.dfs:
                path.append(
                    fit_frames(
                        sample.stack(), shape, radial_law(df), tol=FOLD_TOL, start=start
                    )
                )
                start = None if path[-1].degenerate[0] else path[-1].frame
            paths.append(path)
        fits = [join(each) for each in zip(*paths, strict=True)]

        def log_densities(Y: Array) -> Array:
            values = np.full((len(fits), len(classes), Y.shape[1]), np.nan)
            for own, fit, df in zip(values, fits, self.dfs, strict=True):
                if not fit.degenerate.any():
                    own[:] = log_density(Y, fit.frame, radial_law(df))
            return values

        return log_densities


Family: TypeAlias = ShrunkFamily | LikelihoodFamily
# Held-out rows are scored in runs of this many cache sizes, which bounds the memory.
_RUN = 16


def _runs(rows: Array, values_each: int) -> list[Array]:
    return np.array_split(rows, 1 + len(rows) // (_RUN * batch_size(values_each)))


def held_out_likelihood(family: Family, Y: Array, train: Array, test: Array) -> Array:
    """Return each setting's sums of the held-out weights and log-densities."""
    count = len(family.settings)
    sums = np.c_[np.full(count, test.sum()), np.zeros(count)]
    log_densities = family.fit([Sample(Y[:, train > 0], train[train > 0])])
    for rows in _runs(np.flatnonzero(test), count):
        sums[:, 1] += (
            log_densities(Y[:, rows])[:, 0] @ test[rows] if log_densities else np.nan
        )
    return sums


# From 1 to 4,096 in steps of √2. The best one grows about as the number of columns.
TEMPERATURES = 2 ** np.arange(0, 12.5, 0.5)


def held_out_log_loss(
    family: Family,
    Y: Array,
    classes: Array,
    doubt: float,
    temperatures: Array,
    train: Array,
    test: Array,
) -> Array:
    """Return each setting's sums of weights, and of minus the loss at each temperature.

    Each label is doubted by a share `doubt`, which is spread over all the classes
    (label smoothing). Otherwise, folds without an error would ask for certainty.
    """
    totals = np.bincount(classes, train)
    present = np.flatnonzero(totals)
    scored = np.flatnonzero(test * np.isin(classes, present))
    priors = (totals[present] / totals.sum()).astype(np.float32)
    sums = np.zeros((len(family.settings), 1 + len(temperatures)))
    sums[:, 0] = test[scored].sum()
    log_densities = family.fit(by_class(Y, train, classes))
    if log_densities is None:
        return sums * np.r_[1, temperatures * np.nan]
    for rows in _runs(scored, len(sums) * len(present)) if scored.size else ():
        values, own = log_densities(Y[:, rows]), np.searchsorted(present, classes[rows])
        values -= values.max(axis=1, keepdims=True)
        targets = (1 - doubt) * (own == np.c_[: len(present)]) + doubt / len(present)
        targets *= test[rows]
        of_density = np.tensordot(values, targets, 2)
        of_prior = np.log(priors) @ targets.sum(axis=1)
        values = values.astype(np.float32)  # which halves the time of what follows
        for j, temperature in enumerate(temperatures.tolist(), 1):
            # The floor avoids subnormal numbers, which are slow.
            total = priors @ np.exp(np.maximum(values / temperature, -60))
            sums[:, j] += (
                of_density / temperature + of_prior - np.log(total) @ test[rows]
            )
    return sums
