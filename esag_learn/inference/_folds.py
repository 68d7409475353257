"""Each row under a fit that left it out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._distribution.frames import Frame
from .._resampling.replicates import refit_without
from .._resampling.runner import Runner
from .._select import deal_folds, deal_within, fold_masks
from .._study.study import Study
from .._utils.messages import listing
from .._utils.typing import Array, Streams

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
    fits = runner.map(
        partial(refit_without, study.model, study.rows),
        [x | suspect for x in masks],
        "Folds",
    )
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
        if study.parts:
            Y = study.parts.completed(rows, frames, df, streams)
        yield Fold(rows, frames, df, Y, study.linear.determines(~mask)[rows])
