"""Programs written against a release keep working, and keep their answers."""

import json

import pytest
import release_program
from numpy.testing import assert_allclose

RELEASE = json.loads((release_program.FOLDER / "500f2de.json").read_text("utf-8"))
# "auto" is "bootstrap" for every call that the release accepted.
EQUIVALENT_DEFAULTS = {("esag_learn.inference.covariate_test", "method"): "'auto'"}


@pytest.fixture(scope="module")
def interface():
    return release_program.interface()


@pytest.mark.parametrize("path", RELEASE["interface"])
def test_names_and_signatures_stay(interface, path):
    released, now = RELEASE["interface"][path], interface[path]
    by_name = {name: (kind, default) for name, kind, default in now}
    for position, (name, kind, default) in enumerate(released):
        assert by_name[name][0] == kind
        assert by_name[name][1] in (default, EQUIVALENT_DEFAULTS.get((path, name), 0))
        assert kind == "KEYWORD_ONLY" or now[position][0] == name
    added = by_name.keys() - {name for name, _, _ in released}
    assert all(by_name[name][1] is not None for name in added)


@pytest.mark.parametrize("part", RELEASE["answers"])
def test_answers_stay(part):
    pairs = zip(release_program.answers(part), RELEASE["answers"][part], strict=True)
    # Solvers stop at a gain of 1e-10, which fixes parameters to about its root.
    iterative = part not in ("distribution", "transformers", "generators")
    tolerance = 1e-3 if iterative else 1e-8
    for number, (found, recorded) in enumerate(pairs):
        assert_allclose(found, recorded, tolerance, tolerance, err_msg=f"#{number}")
