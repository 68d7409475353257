import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import esag_learn

PACKAGE = Path(esag_learn.__file__).parent
FILES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
# From the bottom up.
LAYERS = [
    {"exceptions", "_utils", "_persistence"},
    {"_validation"},
    {"_distribution"},
    {"_solvers", "_search", "_fit"},
    {"_design", "_responses"},
    {"_checks", "_esag", "_region"},
    {"_base", "_settings", "_regression_data", "preprocessing"},
    {"_estimator", "_regressor", "_mixture", "_classifier"},
    {"_tables", "_angles", "_composition"},
    {"_study"},
    {"_resampling", "metrics"},
    {"inference", "_goodness_of_fit"},
    {"plotting", "datasets"},
]


def height(name):
    part = name.split(".")[1]
    return next(j for j, layer in enumerate(LAYERS) if part in layer)


def imports(parts, text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            module = resolve_name(relative, ".".join(parts[:-1]))
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_imports_point_one_way(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    own = height(".".join(parts))
    for name in imports(parts, path.read_text(encoding="utf-8")):
        if name.startswith("esag_learn"):
            assert height(name) <= own, name
        elif name.startswith("sklearn"):
            assert own > height("esag_learn._solvers") and "._" not in name, name
        elif name.startswith("joblib"):
            assert path.name == "parallel.py"


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_wrappers_and_frames_are_known_in_one_room(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    text = path.read_text(encoding="utf-8")
    homes = {
        ("sklearn.pipeline", "sklearn.compose", "sklearn.frozen"): {"_study"},
        ("sklearn.model_selection", "polars", "pyarrow"): set(),
        ("narwhals",): {"_validation"},
        ("formulaic",): {"_design"},
        ("pandas",): {"_design", "_utils", "datasets"},
    }
    for name in imports(parts, text):
        for libraries, rooms in homes.items():
            assert not name.startswith(libraries) or parts[1] in rooms, name
    assert not re.search(r"_getframe|currentframe|inspect\.stack|f_back", text)


def test_extras_are_not_imported_before_use():
    code = (
        "import sys; from esag_learn import *; "
        "from esag_learn import datasets, inference, metrics, plotting; "
        "print([name for name in ('matplotlib', 'dask') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"[]"


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_private_members_stay_in_their_own_file(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    members = [x for x in nodes if isinstance(x, ast.Attribute)]
    own = {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
    own |= {x.attr for x in members if isinstance(x.ctx, ast.Store)}
    own |= {"_replace", "_asdict", "_fields", "_restore"}  # public in all but name
    foreign = [
        ast.unparse(x)
        for x in members
        if re.match("_[a-z]", x.attr)
        and x.attr not in own
        and ast.unparse(x.value) not in ("self", "cls", "super()")
    ]
    assert not foreign
