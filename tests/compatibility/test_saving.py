import inspect
import io
import multiprocessing
import pickle
from importlib import import_module

import joblib
import pytest
from new_process import check_answers
from numpy.testing import assert_array_equal
from saved_models import FOLDER, answer, models
from sklearn.base import clone

import esag_learn
from esag_learn import ESAG, _migrations, _persistence, inference, preprocessing

SAVED = [1, 2, 3, 5, 11]


def load(version):
    return pickle.loads((FOLDER / f"format_{version}.pkl").read_bytes())


class Unopened:
    """A saved object whose state is left as it was, so that it can be sent alone."""

    module: str
    name: str

    def __setstate__(self, state):
        self.state = state

    def __reduce__(self):
        return import_module(self.module)._restore, (self.name,), self.state


def unopened(version):
    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            if name == "_restore":
                return lambda kind: self.find_class(module, kind)()
            if module.startswith("esag_learn"):
                return type(name, (Unopened,), {"module": module, "name": name})
            return super().find_class(module, name)

    return Reader(io.BytesIO((FOLDER / f"format_{version}.pkl").read_bytes())).load()


def check_each_in_a_new_process(records, names):
    """The processes have imported the dependencies, but nothing of this package."""
    method = multiprocessing.get_all_start_methods()[-1]  # forkserver, if there is one
    context = multiprocessing.get_context(method)
    context.set_forkserver_preload(
        ["numpy.testing", "sklearn.compose", "scipy.stats", "formulaic", "narwhals"]
    )
    jobs = [(pickle.dumps(model), answers, names) for model, answers in records]
    with context.Pool(2, maxtasksperchild=1) as pool:
        assert all(pool.starmap(check_answers, jobs, chunksize=1))


@pytest.fixture(scope="module")
def fresh():
    return models()


@pytest.mark.parametrize("version", SAVED)
def test_each_released_object_gives_its_answers_in_a_new_process(version):
    check_each_in_a_new_process(*unopened(version))


@pytest.mark.parametrize("version", SAVED)
def test_migrations_leave_their_input_alone_and_build_no_class(version):
    for model, _ in unopened(version)[0]:
        state = model.state
        for old, migrate in _migrations.MIGRATIONS.items():
            if old >= version:
                before = pickle.dumps(state)
                state, given = migrate(model.name, state), state
                assert pickle.dumps(given) == before
        assert b"esag_learn._" not in pickle.dumps(state)


def test_every_public_class_is_saved(fresh):
    public = {
        getattr(module, name)
        for module in (esag_learn, inference, preprocessing)
        for name in module.__all__
        if name[0].isupper()
    }
    assert {type(model) for model, _ in fresh[0]} == public


@pytest.mark.parametrize("version", SAVED)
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
            lacking = ["mean_share", "prevalence"]
            now = new.to_frame().drop(columns=lacking * (version < 5), errors="ignore")
            if version < 12 and "clumps" in [*now.index]:
                now = now.drop(index="clumps")
            assert old.to_frame().shape == now.shape


def test_pickles_name_no_private_code(fresh):
    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    ours = {"esag_learn", "esag_learn.inference", "esag_learn.preprocessing"}
    for model, _ in fresh[0]:
        # Only a law around a regressor holds scikit-learn's own fitted objects.
        is_around = isinstance(model, esag_learn.ESAGCalibratedRegressor)
        others, modules = ("numpy", "sklearn") if is_around else "numpy", set()
        Watcher(io.BytesIO(pickle.dumps(model))).load()
        assert {name for name in modules if not name.startswith(others)} <= ours


def test_joblib_with_read_only_memory_maps(fresh, tmp_path):
    cases, names = fresh
    joblib.dump(cases, tmp_path / "models")
    loaded = joblib.load(tmp_path / "models", mmap_mode="r")
    for (model, questions), (copy, _) in zip(cases, loaded, strict=True):
        for text in questions.split("; "):
            assert_array_equal(answer(copy, text, names), answer(model, text, names))


@pytest.mark.parametrize("version, remedy", [(99, "Upgrade esag-learn"), (7, "Refit")])
def test_an_unknown_format_is_refused(monkeypatch, version, remedy):
    with monkeypatch.context() as patch:
        patch.setattr(_persistence, "FORMAT_VERSION", version)
        content = pickle.dumps(ESAG([1, 2]))
    with pytest.raises(ValueError, match=remedy):
        pickle.loads(content)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_the_source_is_found_and_every_protocol_is_public(fresh, protocol):
    for model, _ in fresh[0]:
        assert f"class {type(model).__name__}(" in inspect.getsource(type(model))
        content = pickle.dumps(model, protocol)
        assert type(model).__module__.encode() not in content
        assert vars(pickle.loads(content)).keys() == vars(model).keys()
