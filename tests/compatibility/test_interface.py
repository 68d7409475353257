"""What the latest release offers still exists, or the changelog names it."""

import inspect
import json
from importlib import import_module
from pathlib import Path

FOLDER = Path(__file__).parent
MODULES = "", ".datasets", ".inference", ".metrics", ".plotting", ".preprocessing"


def arguments(value):
    return list(inspect.signature(value).parameters) if callable(value) else []


def interface():
    """Map each public name, and each public member of our own, to its arguments."""
    found = {}
    for suffix in MODULES:
        module = import_module(f"esag_learn{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value)
            for owner in getattr(value, "__mro__", ()):
                ours = owner.__module__.startswith("esag_learn")
                for member in vars(owner) if ours else ():
                    if not member.startswith(("_", "set_")):
                        found[f"{path}.{member}"] = arguments(getattr(value, member))
    return found


def test_released_names_and_arguments_exist_or_are_in_the_changelog():
    released = json.loads((FOLDER / "88c32d7.json").read_text("utf-8"))
    changelog = (FOLDER.parents[1] / "CHANGELOG.md").read_text("utf-8")
    now = interface()
    gone = [path.rpartition(".")[2] for path in released.keys() - now.keys()]
    for path in released.keys() & now.keys():
        gone += set(released[path]) - set(now[path])
    assert len(released) > 200
    assert not [name for name in gone if f"`{name}`" not in changelog]
