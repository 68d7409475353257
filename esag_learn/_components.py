"""Fits a mixture, or a distribution of axes, and says what went wrong."""

from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ._checks.marginal import (
    Wording,
    check_enough_rows,
    check_spread,
    checked_fit,
    report_shrunk_fit,
)
from ._distribution.frames import EigenFrame, Frame
from ._distribution.laws import radial_law
from ._solvers.em import EMResult, MixtureSettings, at_fixed_ends, best_start
from ._solvers.fitted_components import FittedComponents
from ._solvers.marginal.samples import Sample, Shape
from ._solvers.marginal.solver import MAX_ITER
from ._solvers.marginal.tuning import shared_df
from ._solvers.shrunk.fitted_shrunk import shrunk_batch
from ._utils.linalg import leading_axes
from ._utils.messages import remedies, warn
from ._utils.typing import Array
from ._validation.tables import is_uneven


def fit_components(
    settings: MixtureSettings,
    sample: Sample,
    df: float | None,
    wording: Wording,
    rng: np.random.Generator,
    n_init: int = 3,
    start: FittedComponents | None = None,
) -> tuple[FittedComponents, EMResult]:
    """Return the record, and how EM ended. A df of None is chosen."""
    K, alpha, shape = settings.n_components, settings.alpha, settings.shape
    fit, chosen_df = None, np.nan
    if K > 1 or settings.axial:
        fit, chosen_df = _run_em(settings, sample, df, wording, rng, n_init, start)
    if fit is None or (len(fit.shares) == 1 and not settings.axial):
        one = shape, alpha / K, settings.shrinkage, df, wording
        fit, chosen_df = _fit_one_component(sample, *one)
    elif not fit.converged:
        warn(
            f"EM did not converge in {settings.max_iter} steps. "
            + remedies(
                max_iter="raise max_iter or tol", n_components="use fewer components"
            ),
            ConvergenceWarning,
        )
    frames, shares = _heaviest_first(fit, K)
    if settings.axial and isinstance(frames, EigenFrame):  # give each axis's lower end
        frames.axes[frames.direction[:, -1] < 0, -1] *= -1
    fitted = FittedComponents(
        frames=frames,
        shares=shares,
        settings=settings,
        df=chosen_df,
        df_was_chosen=df is None,
        is_weighted=is_uneven(sample.weights),
    )
    return fitted, fit


def _run_em(
    settings: MixtureSettings,
    sample: Sample,
    df: float | None,
    wording: Wording,
    rng: np.random.Generator,
    n_init: int,
    start: FittedComponents | None,
) -> tuple[EMResult, float]:
    em, K = settings.em(sample), settings.n_components
    n = sample.with_mean_weight_1().Y.shape[1]
    if K == 1:
        check_enough_rows(
            on_one_side(sample),
            settings.shape,
            settings.shrinkage or settings.alpha,
            wording,
        )
    elif em.n_distinct < (needed := K * (em.rows_needed + 1)):
        others = () if settings.shrinkage else wording.remedies
        raise ValueError(
            f"X has {n} sample(s), {em.n_distinct} of them distinct, and {K} "
            f"components of this shape need {needed}. "
            + remedies("use fewer components", *others)
        )
    if start:
        return settings.resume(em, start.frames, start.shares, df, n)
    afresh = partial(
        best_start,
        em,
        K,
        n_init if K > 1 else 1,
        rng,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )
    return settings.under_best_df(em, afresh, df, n)


def on_one_side(sample: Sample) -> Sample:
    """Turn axes to the side of their principal axis, whichever ends were given."""
    Y = at_fixed_ends(sample.Y)
    axis = leading_axes(Y * np.sqrt(sample.shares), 1)[1][0]
    return sample._replace(Y=Y * np.where(axis @ Y < 0, -1, 1))


def with_random_signs(rows: Array, rng: np.random.Generator) -> Array:
    """Give either end of (n, d) axes."""
    return rows * rng.choice([-1, 1], (len(rows), 1))


def _fit_one_component(
    sample: Sample,
    shape: Shape,
    alpha: float,
    shrinkage: float | None,
    df: float | None,
    wording: Wording,
) -> tuple[EMResult, float]:
    """Fit all the rows as `ESAGEstimator` would, with its diagnoses."""
    if shrinkage:
        check_spread([sample], wording)
        one = shrunk_batch(sample, shrinkage, df)
        report_shrunk_fit(one.parameters, [sample], one.df[0], [wording.name])
        return EMResult(
            one.parameters, np.ones(1), one.objective.tolist(), True
        ), float(one.df[0])
    check_enough_rows(sample, shape, alpha, wording)
    df = df or shared_df([sample], shape, alpha, MAX_ITER)
    fit = checked_fit(sample, shape, radial_law(df), wording, alpha=alpha)
    objectives, converged = fit.objective.tolist(), bool(fit.converged[0])
    return EMResult(fit.frame, np.ones(1), objectives, converged), df


def _heaviest_first(fit: EMResult, K: int) -> tuple[Frame, Array]:
    """Return K frames and shares. Those that collapsed repeat the first, at share 0."""
    order, n_collapsed = np.argsort(-fit.shares, kind="stable"), K - len(fit.shares)
    if n_collapsed:
        warn(
            f"{n_collapsed} of {K} components collapsed onto a few, "
            "repeated or coplanar rows, and have weight 0. "
            + remedies(
                "use fewer components", alpha="a larger alpha", shape="a simpler shape"
            ),
            ConvergenceWarning,
        )
    frames = fit.frame[[*order, *[order[0]] * n_collapsed]]
    return frames, np.append(fit.shares[order], np.zeros(n_collapsed))
