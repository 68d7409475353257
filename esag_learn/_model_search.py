"""The search that the cross-validated classes share: folds, results and the refit."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, ClassVar

import numpy as np
from scipy.stats import rankdata
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted

from ._base import Estimator
from ._rows import Rows
from ._select import N_FOLDS, make_folds, run_all
from ._utils.arrays import Array, Table
from ._utils.messages import attempt, gathered_warnings, warn
from ._utils.parallel import one_thread, progress_bar
from ._validation.arguments import check_count, check_n_jobs, check_verbose, is_integer
from ._validation.tables import shape_of
from .exceptions import FitWarning


class Results:
    """The candidates, with their (folds, candidates, m) sums over held-out rows.

    The first of the m measures is the rows' weight, and the second the score.
    """

    def __init__(self, settings: list[dict[str, Any]], sums: Array) -> None:
        self.settings, self._sums = settings, sums[sums[:, 0, 0] > 0]
        self.scores = self.mean(1)
        self.eligible = np.ones(len(settings), dtype=bool)
        self.columns: dict[str, Any] = {}

    def mean(self, measure: int) -> Array:
        """Return each candidate's mean over all the held-out rows."""
        if not len(self._sums):
            return np.full(len(self.settings), np.nan)
        return self._sums[..., measure].sum(axis=0) / self._sums[..., 0].sum(axis=0)

    @property
    def _by_fold(self) -> Array:
        return self._sums[..., 1] / self._sums[..., 0]

    def _in_order(self) -> Array:
        """Return the eligible candidates, best first. Ties keep the grid's order."""
        order = np.argsort(-self.scores, kind="stable")
        return order[self.eligible[order]]

    def best(self) -> int:
        return int(self._in_order()[0])

    def near_best(self) -> Array:
        """Return those within one standard error of the best, best first.

        The error is that of their difference from it, over the folds.
        """
        order = self._in_order()
        order = order[np.isfinite(self.scores[order]) | (order == order[0])]
        if len(self._sums) < 2 or len(order) < 2:
            return order[:1]
        gaps = self._by_fold[:, order[:1]] - self._by_fold[:, order]
        errors = gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps))
        return order[self.scores[order[0]] - self.scores[order] <= errors]

    def as_columns(self) -> dict[str, Any]:
        by_fold, known = self._by_fold, np.nan_to_num(self.scores, nan=-np.inf)
        with np.errstate(invalid="ignore"):  # a score may be -inf
            spread = by_fold.std(axis=0) if len(by_fold) else self.scores
        return {
            "params": self.settings,
            **{
                f"param_{key}": [x[key] for x in self.settings]
                for key in self.settings[0]
            },
            **{f"split{j}_test_score": x for j, x in enumerate(by_fold)},
            "mean_test_score": self.scores,
            "std_test_score": spread,
            "rank_test_score": rankdata(-known, method="min"),
            **self.columns,
            "eligible": self.eligible,
        }


def delegated(plain: type, names: str) -> list[Any]:
    """Return methods that call those of `best_estimator_`, under their docstrings."""

    def method(name: str) -> Callable[..., Any]:
        @wraps(getattr(plain, name))
        def call(self: "ModelSearch", *args: Any, **kwargs: Any) -> Any:
            check_is_fitted(self)
            return getattr(self.best_estimator_, name)(*args, **kwargs)

        return call

    return [method(name) for name in names.split()]


class ModelSearch(Estimator):
    """A model that holds a plain one, whose settings it chose on held-out rows."""

    # Under metadata routing, they go to the folds unasked, as in `LassoCV`.
    __metadata_request__fit: ClassVar = {"groups": True}
    _PLAIN: ClassVar[type]
    cv: Any
    n_jobs: int | None
    verbose: bool | str

    @property
    def _template(self) -> Any:
        return self._PLAIN()

    def __getattr__(self, name: str) -> Any:
        """Lend out the fitted attributes of the plain model."""
        is_learnt = name.endswith("_") and not name.startswith("_")
        if is_learnt and "best_estimator_" in vars(self):
            return getattr(self.best_estimator_, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def _grid(
        self, name: str, default: Sequence[Any], check: Callable[..., Any]
    ) -> Any:
        """Return the values to try, each checked as the plain class would."""
        given = default if getattr(self, name) is None else getattr(self, name)
        if isinstance(given, str) or not np.iterable(given) or not (values := [*given]):
            raise ValueError(
                f"{name} must be None, for the default grid, or a list of the values "
                f"to try; got {given!r}."
            )
        try:
            return [check(x) for x in values]
        except ValueError as error:
            raise ValueError(f"In {name}, each {error}") from None

    def _folds(self, rows: Rows, X: Table, y: Table, groups: Table) -> list[Any]:
        """Return each fold's training weights and held-out ones."""
        if self.cv is None or is_integer(self.cv):
            return make_folds(rows, check_count("cv", self.cv or N_FOLDS, least=2))
        gives_folds = hasattr(self.cv, "split") or np.iterable(self.cv)
        if isinstance(self.cv, str) or not gives_folds:
            raise ValueError(
                "cv must be a number of folds, a splitter such as GroupKFold(), or a "
                f"list of (train, test) indices; got {self.cv!r}."
            )
        n = shape_of(X)[0]
        try:
            pairs = check_cv(self.cv).split(X, y, groups)
            splits = [[np.arange(n)[x] for x in pair] for pair in pairs]
        except IndexError:
            raise ValueError(
                f"cv lists rows beyond these {n}, as when a test fits only some rows. "
                "Give a number of folds or a splitter."
            ) from None
        if not splits:
            raise ValueError(
                "cv gave no folds, as a generator does once it is spent. Give a list."
            )
        counts = [
            [np.bincount(x, minlength=n)[rows.numbers] for x in s] for s in splits
        ]
        return [x * rows.counts for x in np.array(counts) if x.any(axis=1).all()]

    def _cross_validate(
        self, criteria: Any, rows: Rows, folds: Any, *shape: int
    ) -> Array:
        """Return the (folds, *shape) sums, with each criterion's settings in turn."""
        check_n_jobs(self.n_jobs)
        sums, verbose = [np.zeros((0, shape[1]))], check_verbose(self.verbose)
        tasks = [partial(_in_fold, x, rows, fold) for fold in folds for x in criteria]
        with progress_bar(len(tasks), "Cross-validation", verbose) as advance:
            for found in run_all(tasks, self.n_jobs):
                sums.append(found)
                advance(1)
        return np.concatenate(sums).reshape(len(folds), *shape)

    def _refit(
        self,
        results: Results,
        choose: Callable[[], int],
        X: Table,
        y: Table,
        is_sound: Callable[[Any], bool] = bool,
        **options: Table,
    ) -> None:
        """Fit all the rows under the chosen settings, and keep the results.

        Maximum likelihood may fail on all the rows, or leave its mean far from them. It
        is then passed over, if any other candidate is left.
        """

        def is_good(model: Any) -> bool:
            return model.converged_ and is_sound(model)

        while True:
            best = choose()
            settings = results.settings[best]
            is_same = np.array([x == settings for x in results.settings])
            fit = partial(self._PLAIN(**settings).fit, X, y, **options)
            has_rivals = (results.eligible & ~is_same).any()
            may_fail = settings["shrinkage"] is None and has_rivals
            with one_thread():
                model = attempt(fit, is_good) if may_fail else fit()
            if model:
                break
            results.eligible &= ~is_same
        if np.isnan(results.scores[best]):
            warn(
                "No candidate could be fitted to every fold, so nothing was compared, "
                f"and the first was taken: {settings}. Add rows that differ.",
                FitWarning,
            )
        self._note_columns(X)
        self.best_estimator_, self.best_params_ = model, dict(settings)
        self.best_index_, self.best_score_ = best, float(results.scores[best])
        self.cv_results_ = results.as_columns()


def _in_fold(criterion: Callable[[Rows, Rows], Array], rows: Rows, fold: Any) -> Array:
    with gathered_warnings():
        return criterion(*map(rows.weighted, fold))
