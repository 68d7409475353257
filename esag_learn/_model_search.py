"""The search that the cross-validated classes share: folds, results and the refit."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ClassVar

import numpy as np
from scipy.stats import rankdata
from sklearn.utils.validation import check_is_fitted

from ._base import Estimator
from ._search import Criterion, Folds, cross_validate, split_classes
from ._utils.arrays import as_shares
from ._utils.messages import gathered_warnings, warn
from ._utils.parallel import one_thread, progress_bar
from ._utils.typing import Array, Table
from ._validation.arguments import check_count, check_n_jobs, check_verbose, is_integer
from ._validation.sheet import paired_groups
from .exceptions import FitWarning, InputWarning


def read_grid(
    name: str, given: Any, default: Sequence[Any], check: Callable[[Any], Any]
) -> list[Any]:
    """Return the values to try, each checked as the plain class would."""
    if given is None:
        return list(default)
    if isinstance(given, str) or not np.iterable(given) or not (values := list(given)):
        raise ValueError(
            f"{name} must be None, for the default grid, or a list of the values to "
            f"try; got {given!r}."
        )
    try:
        return [check(x) for x in values]
    except ValueError as error:
        raise ValueError(f"In {name}, each {error}") from None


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

    _PLAIN: ClassVar[type]
    cv: Any
    n_jobs: int | None
    verbose: bool | str

    @property
    def _template(self) -> Any:
        return self._PLAIN()

    def __getattr__(self, name: str) -> Any:
        """Lend out the fitted attributes of the plain model."""
        if (
            name.endswith("_")
            and not name.startswith("_")
            and "best_estimator_" in vars(self)
        ):
            return getattr(self.best_estimator_, name)
        raise AttributeError(
            f"{type(self).__name__!r} object has no attribute {name!r}"
        )

    def _folds(
        self,
        X: Table,
        y: Table,
        groups: Table,
        keys: Array,
        weights: Array,
        classes: Array | None = None,
    ) -> Folds:
        """Return the folds. The (m, n) `keys` tell the rows apart."""
        n, weights = len(weights), as_shares(weights)
        numbers = None if groups is None else paired_groups(groups, X, y, n)
        if is_integer(self.cv):
            count = check_count("cv", self.cv, least=2)
            if numbers is not None and not np.ptp(numbers[weights > 0]):
                raise ValueError(
                    "groups has only one label, so no group can be held out. Leave "
                    "groups out, or pass labels that differ."
                )
            classes = np.zeros(n, dtype=int) if classes is None else classes
            return split_classes(keys, weights, count, numbers, classes)
        if isinstance(self.cv, str) or not (
            hasattr(self.cv, "split") or np.iterable(self.cv)
        ):
            raise ValueError(
                "cv must be a number of folds, a splitter such as GroupKFold(), or a "
                f"list of (train, test) indices; got {self.cv!r}."
            )
        splits = self.cv.split(X, y, groups) if hasattr(self.cv, "split") else self.cv
        counts = [
            [np.bincount(np.arange(n)[x], minlength=n) for x in pair] for pair in splits
        ]
        parts = np.reshape(counts, (-1, 2, n)) * weights
        parts = parts[parts.any(axis=2).all(axis=1)]
        return Folds.of(parts[:, 0], parts[:, 1])

    def _cross_validate(
        self, criteria: Sequence[Criterion], folds: Folds, *shape: int
    ) -> Array:
        """Return the (folds, *shape) sums of the criteria."""
        check_n_jobs(self.n_jobs)
        total, verbose = len(criteria) * len(folds.train), check_verbose(self.verbose)
        if not total:
            return np.zeros((0, *shape))
        with progress_bar(total, "Cross-validation", verbose) as advance:
            return cross_validate(criteria, folds, self.n_jobs, advance)

    def _strays(self, model: Any, X: Table, sample_weight: Table) -> bool:
        return False

    def _refit(
        self,
        results: Results,
        choose: Callable[[], int],
        X: Table,
        y: Table,
        sample_weight: Table,
    ) -> None:
        """Fit all the rows under the chosen settings, and keep the results.

        Maximum likelihood may fail on all the rows, or leave its mean far from them. It
        is then passed over, if any other candidate is left.
        """
        while True:
            best = choose()
            settings = results.settings[best]
            is_same = np.array([_same(x, settings) for x in results.settings])
            may_fail = (
                settings["shrinkage"] is None and (results.eligible & ~is_same).any()
            )
            model, is_sound = self._PLAIN(**settings), True
            with gathered_warnings() as warnings, one_thread():
                try:
                    model.fit(X, y, sample_weight)
                    is_sound = not self._strays(model, X, sample_weight)
                except ValueError:
                    if not may_fail:
                        raise
                    is_sound = False
            if not may_fail or (is_sound and set(warnings.values()) <= {InputWarning}):
                break
            results.eligible &= ~is_same
        for message, category in warnings.items():
            warn(message, category)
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


def _same(a: dict[str, Any], b: dict[str, Any]) -> bool:
    return all(a[key] is b[key] or a[key] == b[key] for key in a)
