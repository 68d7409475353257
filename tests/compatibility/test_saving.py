import inspect
import io
import pickle

import joblib
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saved_models import FOLDER, answer, models
from sklearn.base import clone

import esag_learn
from esag_learn import ESAG, _persistence, inference, preprocessing

SAVED = range(1, _persistence.FORMAT_VERSION + 1)


def load(version):
    return pickle.loads((FOLDER / f"format_{version}.pkl").read_bytes())


@pytest.fixture(scope="module")
def fresh():
    return models()


@pytest.mark.parametrize("version", SAVED)
def test_saved_models_give_their_saved_answers(version):
    records, names = load(version)
    for model, answers in records:
        assert repr(model)
        for text, expected in answers.items():
            actual = answer(model, text, names)
            assert_allclose(actual, expected, rtol=1e-7, atol=1e-10, err_msg=text)


def test_every_public_class_is_saved():
    public = {
        getattr(module, name)
        for module in (esag_learn, inference, preprocessing)
        for name in module.__all__
        if name[0].isupper()
    }
    assert {type(model) for model, _ in load(SAVED[-1])[0]} == public


def test_a_change_of_stored_state_needs_a_new_format(fresh):
    saved = load(SAVED[-1])[0]
    for (old, _), (new, _) in zip(saved, fresh[0], strict=True):
        assert vars(old).keys() == vars(new).keys()


@pytest.mark.parametrize("version", range(1, _persistence.FORMAT_VERSION))
def test_older_formats_open_whole(fresh, version):
    for (old, _), (new, _) in zip(load(version)[0], fresh[0], strict=False):
        assert vars(old).keys() == vars(new).keys()
        if hasattr(old, "get_params"):
            # They keep the silence that was their default.
            quiet = {x: False for x in new.get_params() if x.endswith("verbose")}
            quiet = quiet if version < 3 else {}
            assert repr(clone(old)) == repr(clone(new).set_params(**quiet))
        if hasattr(old, "to_frame"):
            # These come from the rows, which a result does not keep.
            lacking = ["mean_share", "prevalence", "contrast_pvalue"]
            now = new.to_frame().drop(columns=lacking * (version < 5), errors="ignore")
            assert old.to_frame().shape == now.shape


def test_pickles_name_no_private_code(fresh):
    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    modules = set()
    Watcher(io.BytesIO(pickle.dumps(fresh))).load()
    assert {name for name in modules if not name.startswith("numpy")} == {
        "esag_learn",
        "esag_learn.inference",
        "esag_learn.preprocessing",
    }


def test_joblib_with_read_only_memory_maps(fresh, tmp_path):
    cases, names = fresh
    joblib.dump(cases, tmp_path / "models")
    loaded = joblib.load(tmp_path / "models", mmap_mode="r")
    for (model, questions), (copy, _) in zip(cases, loaded, strict=True):
        for text in questions.split("; "):
            assert_array_equal(answer(copy, text, names), answer(model, text, names))


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_persistence, "FORMAT_VERSION", _persistence.FORMAT_VERSION + 1)
        content = pickle.dumps(ESAG([1, 2]))
    with pytest.raises(ValueError, match="Upgrade esag-learn"):
        pickle.loads(content)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_the_source_is_found_and_every_protocol_is_public(fresh, protocol):
    for model, _ in fresh[0]:
        assert f"class {type(model).__name__}(" in inspect.getsource(type(model))
        content = pickle.dumps(model, protocol)
        assert type(model).__module__.encode() not in content
        assert vars(pickle.loads(content)).keys() == vars(model).keys()
