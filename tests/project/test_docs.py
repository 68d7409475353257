"""Every snippet of the README, the manual and the docstrings."""

import doctest
import inspect
import itertools
import re
import runpy
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import snippets
from conftest import DATA
from helpers import CATIONS
from sklearn.utils import Bunch

import esag_learn
from esag_learn import ESAG, datasets

MODULES = ["esag_learn", *(f"esag_learn.{name}" for name in esag_learn._SUBMODULES)]
PUBLIC = {
    f"{module}.{name}": getattr(import_module(module), name)
    for module in MODULES
    for name in import_module(module).__all__
}
REAL_RIVERS = (DATA / "Hydrochem.txt").exists()
NUMBER = re.compile(r"-?\d+(?:\.(\d*))?")


def simulated_rivers(as_frame=False):
    rng, rows = np.random.default_rng(0), np.arange(485)
    others = rng.standard_normal((485, 10))
    mu = [3, 8, 9, 6] + others[:, :2] @ [[0, 1, -1, 0], [0, 0, 0.3, 0.3]]
    parts = ESAG(mu, [2, 3, 1, 1, 2]).rvs(random_state=rng) ** 2
    data = np.hstack([parts, np.exp(others)])
    frame = pd.DataFrame(data, columns=[*CATIONS, "Cl", "SO4", *"abcdefgh"]).assign(
        site=rows // 17,
        river=np.array(["a", "b"])[rows // 17 % 2],
        location=np.repeat(["At", "LLt", "other"], [67, 43, 375]),
    )
    return Bunch(data=data, location=frame.location.to_numpy(), frame=frame)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    fetch = datasets.fetch_hydrochem

    def local(**options):
        return fetch(path=DATA / "Hydrochem.txt", **options)

    monkeypatch.setattr(
        datasets, "fetch_hydrochem", local if REAL_RIVERS else simulated_rivers
    )


def assert_same_output(printed, shown):
    """Allow 1 in a decimal's last place, since rounding differs between machines."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(*map(NUMBER.finditer, (printed, shown)), strict=True):
        slack = 1.01 * 10.0 ** -len(theirs[1]) if theirs[1] else 0
        assert abs(float(ours[0]) - float(theirs[0])) <= slack, printed


@pytest.mark.parametrize("page", snippets.PAGES, ids=lambda page: page.name)
def test_page(page):
    text, count = page.read_text(encoding="utf-8"), 0
    for snippet, printed in snippets.run(page):
        count += 1
        if REAL_RIVERS or "fetch_hydrochem(" not in text:
            assert_same_output(printed, snippet["output"] or "")
    assert count == text.count("```python")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, "", 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_api_page_lists_every_public_name():
    text = (snippets.ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: (.*)", text, re.MULTILINE)) == sorted(PUBLIC)


def test_the_readme_main_job(capsys):
    runpy.run_path(str(snippets.ROOT / "docs" / "examples" / "iris.py"))
    printed, readme = capsys.readouterr().out, snippets.PAGES[0].read_text("utf-8")
    assert_same_output(printed, re.search(r"```text\n(.*?)```", readme, re.DOTALL)[1])
    lines = [line.split() for line in printed.splitlines()]
    pvalues = {words[0]: float(words[-1]) for words in lines}
    assert list(pvalues) == ["setosa", "versicolor", "virginica", "pooled"]
    assert pvalues["pooled"] < 0.01 < 0.05 < pvalues["virginica"]


def undescribed(docstring):
    """Yield the parameters and attributes that have a type and nothing else."""
    lines, section = [*inspect.cleandoc(docstring).splitlines(), ""], None
    for line, following in itertools.pairwise(lines):
        if set(following) == {"-"}:
            section = line
        elif section in ("Parameters", "Attributes") and line[:1].isalpha():
            yield from [] if following.startswith(" ") else [line]


def test_every_parameter_and_attribute_is_described():
    documented = [*PUBLIC.values()]
    for value in PUBLIC.values():
        methods = inspect.getmembers(value, inspect.isroutine)
        documented += [x for name, x in methods if not name.startswith(("_", "set_"))]
    ours = [x for x in documented if getattr(x, "__module__", "").startswith("esag")]
    ours = [x for x in ours if x.__name__ != "get_metadata_routing"]
    assert len(ours) > 100
    assert not [(x.__qualname__, y) for x in ours for y in undescribed(x.__doc__)]
