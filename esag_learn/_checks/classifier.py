"""The check that a classifier's probabilities mean what they say."""

import numpy as np
from scipy.special import log_softmax

from .._distribution.eigenframe import EigenFrame
from .._distribution.laws.base import RadialLaw
from .._distribution.laws.choice import tabulated
from .._solvers.alpha_search import FOLD_TOL
from .._solvers.folds import can_fold, enough_folds, make_folds
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.solver import fit_frames
from .._solvers.marginal.stack import Sample, Stack
from .._support.messages import warn

# With more rows than this for each parameter, the fits are too steady to check.
_AMPLE_ROWS = 5
# A loss this many times the base rate's, by this many standard errors, is no chance.
_PLAIN_RATIO, _CLEAR = 1.5, 2.5


def warn_if_overconfident(
    samples: list[Sample],
    frames: EigenFrame,
    shape: Shape,
    law: RadialLaw,
    alpha: float,
) -> None:
    """Compare the held-out log loss of the classes' fits with that of their shares."""
    is_ample = min(x.n_used for x in samples) > _AMPLE_ROWS * shape.n_parameters
    if is_ample or not all(can_fold(*x) for x in samples):
        return
    law = tabulated(law) if shape.is_low_rank else law
    folds = [make_folds(*sample) for sample in samples]
    if len({len(x.train) for x in folds}) > 1:
        return
    used = enough_folds(sum(x.n_used for x in samples))
    Y, held_out = (
        np.hstack([x.Y for x in samples]),
        np.hstack([x.test[used] for x in folds]),
    )
    log_shares = log_softmax(np.log([x.total_weight for x in samples]))
    log_joint = []
    for j, (sample, (train, _, factor)) in enumerate(zip(samples, folds, strict=True)):
        stack = Stack.of(sample.Y[None], train[used], alpha * factor[used])
        fit = fit_frames(
            stack, shape, law, tol=FOLD_TOL, start=frames[[j] * len(held_out)]
        )
        if fit.degenerate.any():
            return
        values = np.zeros(Y.shape[1])
        for fold, is_held_out in enumerate(held_out > 0):
            values[is_held_out] = fit.frame[fold].log_density(Y[:, is_held_out], law)
        log_joint.append(log_shares[j] + values)
    classes = np.repeat(np.arange(len(samples)), [x.Y.shape[1] for x in samples])
    losses = -log_softmax(log_joint, axis=0)[classes, np.arange(len(classes))]
    shares = held_out.sum(axis=0) / held_out.sum()
    loss, base = shares @ losses, -shares @ log_shares[classes]
    if loss > max(
        _PLAIN_RATIO * base, base + _CLEAR * np.linalg.norm(shares * (losses - loss))
    ):
        warn(
            "The classifier is overconfident: on held-out rows its log loss is "
            f"{loss:.2g}, where the classes' base rates score {base:.2g}. Its labels "
            "may still be good. For probabilities, wrap it in "
            "sklearn.calibration.CalibratedClassifierCV."
        )
