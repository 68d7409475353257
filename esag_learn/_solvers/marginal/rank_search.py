"""The choice of how many tangent eigenvalues are free, by held-out likelihood.

One decomposition of each fold's tangent scatter serves every rank.
"""

from typing import NamedTuple

import numpy as np

from ..._distribution.laws.base import RadialLaw
from ..._support.typing import Array
from ..axes import leading_axes
from ..folds import can_fold, enough_folds, make_folds
from .concentration import best_concentration
from .stack import Sample
from .thin import spiked_solver
from .tied_values import spiked_eigenvalues

_RANKS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32])
_PILOT_TOL, _PILOT_STEPS = 1e-3, 10


def shared_rank(
    samples: list[Sample], law: RadialLaw, alpha: float, are_classes: bool = False
) -> int:
    """Return the one rank under which the samples predict their own rows best.

    Classes go by the rows that are told apart, and the likelihood breaks ties.
    """
    samples = [x for x in samples if can_fold(*x)]
    if not samples:
        return 0
    d, sizes = len(samples[0].Y), [x.n_used for x in samples]
    ranks = np.unique(np.minimum(_RANKS, min(d - 2, min(sizes) // 2)))
    folds, pilots = (
        [make_folds(*x) for x in samples],
        [_Pilot.of(x, law) for x in samples],
    )
    likelihood, right = np.zeros((2, len(ranks)))
    for fold in range(min(len(x.train) for x in folds))[enough_folds(sum(sizes))]:
        tests = [x.test[fold] for x in folds]
        held_out = [x.Y[:, w > 0] for x, w in zip(samples, tests, strict=True)]
        owners = np.repeat(range(len(samples)), [x.shape[1] for x in held_out])
        Y, weights, log_joint = (
            np.hstack(held_out),
            np.hstack([w[w > 0] for w in tests]),
            [],
        )
        for j, (pilot, (train, _, factor)) in enumerate(
            zip(pilots, folds, strict=True)
        ):
            own = owners == j
            values = pilot.log_densities(
                train[fold],
                alpha * factor[fold],
                ranks,
                Y if are_classes else Y[:, own],
            )
            likelihood += (values[:, own] if are_classes else values) @ weights[own]
            log_joint.append(values + np.log(samples[j].total_weight))
        if are_classes:
            right += (np.argmax(log_joint, axis=0) == owners) @ weights
    return int(ranks[np.lexsort([np.nan_to_num(likelihood, nan=-np.inf), right])[-1]])


class _Pilot(NamedTuple):
    """The latent radii of an isotropic fit keep wild rows from setting the axes."""

    Y: Array
    radii: Array
    law: RadialLaw

    @classmethod
    def of(cls, sample: Sample, law: RadialLaw) -> "_Pilot":
        Y, weights = sample.Y, sample.weights
        solver = spiked_solver(
            Y, np.ones(Y.shape[1]) if weights is None else weights, 0.0, 0, law
        )
        frame = solver.one_step(_PILOT_TOL, _PILOT_STEPS).end.frame
        density = solver.law.density(len(Y), *frame.locate(Y))
        return cls(Y, density.second_moment() / density.q, solver.law)

    def log_densities(
        self, train: Array, alpha: float, ranks: Array, new: Array
    ) -> Array:
        """Return (ranks, m) values for new rows, under a fit to the weighted ones."""
        d, used = len(self.Y), train > 0
        Y, weights = self.Y[:, used], train[used] / train.sum()
        radii = weights * self.radii[used]
        u = Y @ radii
        u /= np.linalg.norm(u) + 1e-300
        X = (Y - np.outer(u, u @ Y)) * np.sqrt(radii)
        variances, axes = leading_axes(X, max(ranks[-1], 1))
        shapes = [
            spiked_eigenvalues(variances[:k], (X * X).sum(), d, alpha) for k in ranks
        ]

        def located(rows: Array) -> tuple[Array, Array]:
            c, squares = u @ rows, (axes @ rows) ** 2
            Q = [
                np.maximum(1 - c * c - squares[:k].sum(axis=0), 1e-16) / values[0]
                + (1 / values[:0:-1]) @ squares[:k]
                for k, values in zip(ranks, shapes, strict=True)
            ]
            return c, np.array(Q)

        rho = best_concentration(d, *located(Y), weights, self.law).rho
        return self.law.density(d, rho, *located(new)).log()
