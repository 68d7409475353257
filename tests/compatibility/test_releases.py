"""Programs written against a release keep working, and keep their answers."""

import json
from importlib import import_module

import pytest
import recording
from numpy.testing import assert_allclose

RELEASES = {
    name: json.loads((recording.FOLDER / f"{name}.json").read_text("utf-8"))
    for name in ("500f2de", "f37f037", "edb62e6", "f909e68")
}
# "auto" is "bootstrap" for every call that the release accepted.
EQUIVALENT_DEFAULTS = {("esag_learn.inference.covariate_test", "method"): "'auto'"}


def each(section):
    return [
        (name, key) for name, release in RELEASES.items() for key in release[section]
    ]


@pytest.fixture(scope="module")
def interface():
    return recording.interface()


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_signatures_stay(interface, release):
    for path, released in RELEASES[release]["interface"].items():
        now = interface[path]
        by_name = {name: (kind, default) for name, kind, default in now}
        for position, (name, kind, default) in enumerate(released):
            assert by_name[name][0] == kind, (path, name)
            # A progress bar is no answer, and under "auto" it reaches no file or pipe.
            equivalent = EQUIVALENT_DEFAULTS.get((path, name), 0)
            equivalent = "'auto'" if name == "verbose" else equivalent
            assert by_name[name][1] in (default, equivalent), (path, name)
            assert kind == "KEYWORD_ONLY" or now[position][0] == name, (path, name)
        added = by_name.keys() - {name for name, _, _ in released}
        assert all(by_name[name][1] is not None for name in added), path


@pytest.mark.parametrize("release, part", each("answers"))
def test_answers_stay(release, part):
    pairs = zip(
        recording.answers(release, part),
        RELEASES[release]["answers"][part],
        strict=True,
    )
    # Solvers stop at a gain of 1e-10, which fixes parameters to about its root.
    iterative = part not in ("distribution", "transformers", "generators")
    tolerance = 1e-3 if iterative else 1e-8
    noise = getattr(import_module(f"program_{release}"), "NOISE", {})
    tolerances = noise.get(part, (tolerance, tolerance))
    for number, (found, recorded) in enumerate(pairs):
        assert_allclose(found, recorded, *tolerances, err_msg=f"#{number}")
