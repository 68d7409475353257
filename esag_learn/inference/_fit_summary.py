"""A fitted test of fit, in words."""

import math
from typing import Any

from .._support.reports import Report, data_frame, pvalue_text

_LEVEL = 0.05
# What may mend each part's failure.
_REMEDIES = {
    "tails": ["df", "power", "mixture"],
    "variance": ["df", "power", "mixture"],
    "skewness": ["power", "mixture"],
    "trend": ["splines"],
    "spread": ["shape"],
}
_WORDS = {
    "df": 'df="auto"',
    "power": 'another power (power="auto")',
    "mixture": "a mixture, or a missing covariate",
    "splines": "splines or interactions of the covariates",
    "shape": "shape covariates (gamma_features), or splines",
}


class FitSummary(str):
    """Text that can also be a table. It is made by `summarise_fit`."""

    _report: Report
    _rows: list[list[Any]]

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)  # so that no pickle names this private class

    def _repr_html_(self) -> str:
        return self._report.html()

    def to_frame(self) -> Any:
        return data_frame(self._rows, ["part", "pvalue", "suggestion"], 1)


def summarise_fit(test: Any, df: float, has_power: bool, is_table: bool) -> FitSummary:
    """Take a fitted `GoodnessOfFit`, and what its model is like."""
    rejected, parts = test.pvalue_ <= _LEVEL, test.component_pvalues_
    # Tails that are heavy already, and directions that are no compositions, rule these
    # out.
    open_to = {"df": df == math.inf, "power": has_power}
    words = {**_WORDS, "shape": "a shape_formula, or splines"} if is_table else _WORDS
    if is_table:  # it has chosen both already, as a rule
        open_to = {"df": False, "power": False}
    rows = [["overall", test.pvalue_, ""]]
    for part, pvalue in parts.items():
        failed = rejected and pvalue <= _LEVEL
        remedies = [
            words[x] for x in _REMEDIES[part] if failed and open_to.get(x, True)
        ]
        rows.append([part, pvalue, "; ".join(remedies)])
    verdict = "is rejected" if rejected else "is not rejected"
    title = (
        f"Goodness of fit ({test.statistic}, {len(test.null_distribution_)} "
        f"replicates): the model {verdict} at {_LEVEL}"
    )
    notes = [f"For {part}, try {advice}." for part, _, advice in rows if advice]
    if rejected and not parts:
        notes = ['To see why, use statistic="omnibus".']
    report = Report(
        title,
        [["", "p-value"], *([x, pvalue_text(float(p))] for x, p, _ in rows)],
        notes,
    )
    summary = FitSummary(report.text())
    summary._report, summary._rows = report, rows
    return summary
