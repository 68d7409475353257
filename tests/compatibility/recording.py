"""Records the interface and the answers of whichever `esag_learn` is imported.

`python recording.py NAME` runs `program_NAME.py`, and writes `NAME.json`, once.
"""

import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent
MODULES = "", ".datasets", ".inference", ".metrics", ".plotting", ".preprocessing"


def parameters(function):
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def interface():
    """Map each public name, and each public member of our own, to its parameters."""
    found = {}
    for suffix in MODULES:
        module = import_module(f"esag_learn{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            for owner in getattr(value, "__mro__", ()):
                ours = owner.__module__.startswith("esag_learn")
                for member in vars(owner) if ours else ():
                    if not member.startswith(("_", "set_")):
                        item = getattr(value, member)
                        found[f"{path}.{member}"] = (
                            parameters(item) if callable(item) else []
                        )
    return found


def attributes(model, names):
    return [getattr(model, name) for name in names.split()]


def answers(release, part):
    return [
        [float(f"{x:.9g}") for x in np.array(value, dtype=float).ravel()]
        for value in getattr(import_module(f"program_{release}"), part)()
    ]


if __name__ == "__main__":
    release = sys.argv[1]
    parts = [part.__name__ for part in import_module(f"program_{release}").PARTS]
    record = {
        "interface": interface(),
        "answers": {x: answers(release, x) for x in parts},
    }
    with open(FOLDER / f"{release}.json", "x", encoding="utf-8") as file:
        file.write(json.dumps(record).replace("]], ", "]],\n") + "\n")
