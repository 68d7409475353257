import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import esag_learn

PACKAGE = Path(esag_learn.__file__).parent
# The text and the tree of each module, by its name.
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): (
        text := path.read_text(encoding="utf-8"),
        ast.parse(text),
    )
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
}
# From the bottom up.
LAYERS = [
    {"exceptions", "_utils", "_persistence", "_migrations"},
    {"_input"},
    {"_distribution"},
    {"_solvers", "_select"},
    {"_models"},
    {"_defaults", "_candidates"},
    {"_tables", "_esag", "_base", "_estimator", "_regressor"},
    {"preprocessing", "_mixture", "_classifier"},
    {"_cross_validated", "_calibrated", "_angles", "_composition"},
    {"_study"},
    {"_resampling", "metrics"},
    {"inference", "_goodness_of_fit", "_outlier_detector"},
    {"plotting", "datasets"},
]


def height(name):
    part = name.split(".")[1]
    return next(j for j, layer in enumerate(LAYERS) if part in layer)


def imports():
    """Yield each module, with each name that it imports."""
    for module, (_, tree) in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                source = resolve_name(relative, module.rpartition(".")[0])
                yield from ((module, f"{source}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    for module, name in imports():
        if name.startswith("esag_learn"):
            assert height(name) <= height(module), (module, name)
        elif name.startswith("sklearn"):
            assert "._" not in name, (module, name)


def test_no_modules_import_each_other():
    graph = {module: set() for module in MODULES}
    for module, name in imports():
        graph[module] |= {name, name.rpartition(".")[0]} & MODULES.keys()
    assert len([*TopologicalSorter(graph).static_order()]) == len(MODULES)


def test_extras_are_not_imported_before_use():
    code = (
        "import sys; from esag_learn import *; "
        "from esag_learn import datasets, inference, metrics, plotting; "
        "print([name for name in ('matplotlib', 'dask') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"[]"


def test_no_warning_filter_is_touched():
    """Filters belong to the whole process, and users fit in threads."""
    for name, (_, tree) in MODULES.items():
        used = {x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute)}
        assert not used & {"catch_warnings", "simplefilter", "filterwarnings"}, name
