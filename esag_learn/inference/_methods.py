"""Sentences that say how a report was made, in words that could stand in a paper."""

from collections.abc import Sequence
from typing import Any

from .._design.clusters import FLIPS, PERMUTATIONS, ROTATIONS
from .._study.study import Study
from .._utils.messages import listing
from ._term_tests import Shift

# With fewer effective groups than this, a test has little power, and rests on symmetry.
_FEW_GROUPS = 8
_RAREFIED = (
    "Sequencing depth went with the tested columns, so counts were thinned to a common "
    "depth, and the test averaged over five such subsamples."
)


def _resampling(study: Study, schemes: Sequence[str]) -> str:
    unit = "whole groups" if study.has_groups else "rows"
    words = {
        FLIPS: f"sign flips of {unit} (Hemerik, Goeman and Finos, 2020)",
        PERMUTATIONS: f"permutations of {unit}",
        ROTATIONS: "random rotations of the groups' own contrasts",
    }
    return (
        " or ".join(text for scheme, text in words.items() if scheme in schemes)
        or words[FLIPS]
    )


def method_of_terms(study: Study, tests: Sequence[Shift]) -> str:
    """Describe the score tests of the mean direction."""
    tests = [x for x in tests if x.pvalue == x.pvalue]
    law = (
        "angular Gaussian"
        if study.law.df == float("inf")
        else f"projected t ({study.law.df:g} df)"
    )
    sentences = [
        f"The mean direction was tested by a score test under the null {law} "
        "regression (Goeman et al., 2004), calibrated by "
        f"{_resampling(study, [x.scheme for x in tests])}."
    ]
    if any(x.has_headings for x in tests):
        sentences.append("For what varies inside the groups, each had its own heading.")
    if study.has_groups and not all(x.has_headings for x in tests):
        sentences.append("Groups had a random intercept, by generalised least squares.")
    if any(x.is_rarefied for x in tests):
        sentences.append(_RAREFIED)
    return " ".join(sentences)


def method_of_changes(
    study: Study, tests: Sequence[Shift], estimated: Sequence[Any], baseline: str | None
) -> str:
    """Describe the estimates, their intervals, and the tests."""
    if baseline:
        what = (
            "Fold changes come from censored (Tobit) regressions of each part's amount "
            "over the baseline's, to the power 0.05, and were tested at the power 0.2. "
            "They are close to folds of geometric means."
        )
    else:
        what = "Changes are those of the model's predictions, averaged over the rows."
    how = (
        "Each output was tested by its studentised slope, calibrated by "
        f"{_resampling(study, [x.scheme for x in estimated])}. Its interval "
        "inverts that test, with CR2 errors (Bell and McCaffrey, 2002)."
    )
    sentences = [
        what,
        how,
        "q-values are Benjamini and Hochberg's (1995).",
        method_of_terms(study, tests),
    ]
    if any(x.is_rarefied for x in estimated) and _RAREFIED not in sentences[-1]:
        sentences.append(_RAREFIED)
    return " ".join(sentences)


def remarks(
    study: Study,
    names: Sequence[str],
    tests: Sequence[Shift],
    estimated: Sequence[Any] = (),
) -> list[str]:
    """Return notes, if a few groups carry some tests, or counts were thinned."""
    counts = {name: x.effective_clusters for name, x in zip(names, tests, strict=True)}
    most = min(_FEW_GROUPS, 0.6 * study.clusters.n_groups) * study.has_groups
    notes = []
    if few := {name: count for name, count in counts.items() if count < most}:
        notes.append(
            f"Few groups carry {listing('', few).removeprefix('s').strip()}: in effect "
            f"about {min(few.values()):.0f} of {study.clusters.n_groups}."
        )
    if any(x.is_rarefied for x in (*tests, *estimated)):
        notes.append("Depths differ, so counts were thinned for the tests.")
    return notes
