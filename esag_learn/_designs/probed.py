"""A design made by the user's own steps. What they do is found by trying them."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from .._support.typing import Array
from .design import Design


class ProbedDesign(Design):
    @cached_property
    def dependence(self) -> Array:
        """Shuffle each column of X, and see which covariates change."""
        sheet, (n, p) = self.sheet, self.sheet.shape
        noise = 1e-9 * np.ptp(self.W, axis=0)
        dependence = np.zeros((p, self.W.shape[1]), dtype=bool)
        for order in np.roll(np.arange(n), 1), np.random.default_rng(0).permutation(n):
            for j in range(p):
                shuffled = self.covariates(sheet.with_cells(j, sheet, order))
                dependence[j] |= (np.abs(shuffled - self.W) > noise).any(axis=0)
        return dependence

    def _is_factor(self, j: int) -> bool:
        return super()._is_factor(j) or (
            self.dependence[j].any() and self._is_encoded(j)
        )

    def _is_encoded(self, j: int) -> bool:
        """An encoder refuses what lies between its codes, or takes it all for one."""
        values = self.sheet.columns[j].numbers()
        codes = np.unique(values[~np.isnan(values)])
        gaps = codes[:-1] + np.diff(codes) / 2
        between = gaps[np.searchsorted(codes, values).clip(max=len(gaps) - 1)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the unknown categories
            try:
                moved, constant = (
                    self.covariates(self.sheet.with_numbers(j, x))
                    for x in (between, np.full(len(values), gaps[0]))
                )
            except ValueError:
                return True
        return np.array_equal(moved, constant)

    def _named_covariates(self, names: list[Any]) -> Array | None:
        if not names or not all(name in self.names for name in names):
            return None
        return np.flatnonzero([name in names for name in self.names])
