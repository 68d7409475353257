"""The effects of covariates, in the user's own units."""

from typing import Any

from .._resampling.runner import Runner
from .._study.kinds import REGRESSION
from .._study.reading import fit_study
from .._utils.messages import warns_caller
from .._utils.parallel import one_thread
from .._utils.typing import Seed, Table
from .._validation.arguments import check_choice, check_count, check_level
from ._contrasts import Contrasts
from ._effects_result import EffectsResult
from ._mean_changes import MeanChanges
from ._share_changes import ShareChanges
from ._term_tests import SIDE_FLIPS


@warns_caller
def effects(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    features: Any = None,
    groups: Table = None,
    reference: Any = None,
    step: Any = None,
    by: Any = None,
    scale: str = "difference",
    level: float = 0.95,
    n_bootstrap: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> EffectsResult:
    """Say how each covariate changes the prediction, on average over the rows.

    A number is raised by a step. A factor, or a column with two values, is set to each
    level in turn, against a reference. The changes are in shares or in angles for a
    table model or behind this package's transformers, and otherwise in coordinates on
    the sphere. They describe the fitted model, and need not be causal. Shares sum to 1,
    so one can fall only because another rose: `fold_changes` tells those apart.

    Parameters
    ----------
    estimator : CompositionRegressor, AngleRegressor or ESAGRegressor
        The model, fitted or not.
    X : array-like of shape (n, p)
        The covariates.
    y : array-like of shape (n, d)
        The response: directions, angles or parts, as the model takes them.
    features : list of str, int or bool, default=None
        Columns of X. None is all those that reach μ, but for the groups themselves.
        "arm:month" asks how far the change with one differs between the levels of the
        other.
    groups : str or array-like of shape (n,), default=None
        A column of X, or labels such as sites. None is the model's own. Each group has
        a random intercept, or for angles a heading of its own.
    reference : dict or "pairwise", default=None
        The level that a factor's others are compared with, as in {"site": "control"}.
        None is the formula's own reference, or else the first level. "pairwise" gives
        all pairs of levels.
    step : "sd", float or dict of them, default=None
        How far numbers are raised, as in {"depth": 10}. None is one unit, or for a date
        a day, or a year if the dates span more than two.
    by : str or dict, default=None
        A factor, or values of any column as in {"week": [0, 4]}. Each change is given
        within each value. With this or "pairwise", q-values allow for all the changes
        of a feature together.
    scale : {"difference", "ratio"}, default="difference"
        "ratio" gives the fold changes of the mean shares.
    level : float, default=0.95
        Of the intervals.
    n_bootstrap : int, default=1000
        The number of resamples. It is at least 999.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    EffectsResult

    See Also
    --------
    anova : Tests whole terms.
    esag_learn.plotting.EffectsDisplay : Draws the result.

    Notes
    -----
    The estimate is an average marginal effect. Each interval inverts a resampling test
    of the output's studentised slope, with CR2 errors.

    References
    ----------
    Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169–181.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import effects
    >>> X, y = make_esag_regression(random_state=0)
    >>> result = effects(ESAGRegressor(), X, y, random_state=0)
    >>> result.estimate.shape, result.pvalue.tolist()
    ((2, 4), [0.001, 0.001])
    """
    level = check_level(level)
    runner = Runner(
        check_count("n_bootstrap", n_bootstrap, 2), n_jobs, random_state, verbose
    )
    ratio = check_choice("scale", scale, ["difference", "ratio"]) == "ratio"
    study = fit_study(estimator, X, y, "effects", REGRESSION, groups).for_test(None)
    if ratio and not study.response.has_ratios:
        raise ValueError(
            "scale='ratio' needs shares. For angles or vectors, use 'difference'."
        )
    side = runner.with_at_least(SIDE_FLIPS)
    contrasts = Contrasts.of(study, features, reference, step, by, side)
    changes = ShareChanges if study.parts else MeanChanges
    with one_thread():
        estimated = contrasts.each(changes(study, ratio, level, side).find)
    pooled = by is not None or isinstance(reference, str)
    return contrasts.result(estimated, pooled=pooled, scale=scale, level=level)
