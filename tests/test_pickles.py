"""What the releases pickled or saved still works, and a new pickle names nothing that can move."""

import copy
import copyreg
import json
import pickle
import pickletools
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from streamsketch import moved, pickles
from streamsketch.readers import Table
from streamsketch.sklearn import SketchRegressor
from tests.golden.released import record

GOLDEN = Path(record.__file__).parent
ANSWERS = {
    f"{path.parent.name}/{name}": answer
    for path in sorted(GOLDEN.glob("*/answers.json"))
    for name, answer in json.loads(path.read_text()).items()
}
PLACE = record.PLACE.encode()
HERE = b".".ljust(len(PLACE), b"/")  # of the same length, so that it can be put in a pickle

pytestmark = pytest.mark.filterwarnings("ignore::streamsketch.SketchWarning")


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    record.write_tables(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(record, "PLACE", str(tmp_path))


def assert_alike(found, expected):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        assert one == (pytest.approx(other, 1e-7, 1e-9) if isinstance(other, float) else other)


def golden(name):
    return (GOLDEN / name).read_bytes().replace(PLACE, HERE)


@pytest.mark.parametrize("name", [name for name in ANSWERS if name.endswith(".pickle")])
def test_a_released_pickle_gives_what_it_gave_and_pickles_again(name):
    _, use = record.PICKLES[Path(name).stem]
    again = pickle.dumps(pickle.loads(golden(name)))
    for data in golden(name), again:
        assert_alike(use(pickle.loads(data)), ANSWERS[name])


@pytest.mark.parametrize("name", [name for name in ANSWERS if name.endswith(".json")])
def test_a_released_fit_file_predicts_what_it_did(name):
    fits = ss.load_fit(GOLDEN / name)
    fits = fits if isinstance(fits, list) else [fits]
    found = np.column_stack([fit.predict(record.HOMES[:5]) for fit in fits])
    assert_alike(found.ravel(), ANSWERS[name])
    assert all("city=Zug" in fit.summary() for fit in fits)


def test_old_pickles_load_in_a_process_that_has_imported_nothing():
    paths = [str(GOLDEN / name) for name in ANSWERS if name.endswith(".pickle")]
    script = "import pickle, sys; [pickle.load(open(path, 'rb')) for path in sys.argv[1:]]"
    for first in "0.1.0/table.pickle", "0.1.0/fit.pickle":
        subprocess.run([sys.executable, "-c", script, GOLDEN / first, *paths], check=True)


def test_a_fit_of_the_first_release_has_errors_from_its_rows():
    old, new = pickle.loads(golden("0.1.0/fit.pickle")), record.PICKLES["fit"][0]()
    np.testing.assert_allclose(old.cov, new.cov)
    assert old.summary() == new.summary()


def test_an_estimator_of_the_first_release_takes_a_penalty():
    for name, before in {"estimator": "fit", "partial": "partial_fit"}.items():
        old = pickle.loads(golden(f"0.1.0/{name}.pickle"))
        new = getattr(SketchRegressor(**old.get_params()), before)(record.X, record.Y)
        for model in old, new:
            model.set_params(alpha=0.3).partial_fit(record.X[:9], record.Y[:9])
        np.testing.assert_allclose(old.coef_, new.coef_)


def test_every_former_name_is_still_to_be_found():
    for module, names in moved.FORMER.items():
        assert all(hasattr(import_module(f"streamsketch.{module}"), n) for n in names.split())


@pytest.mark.parametrize("name", record.PICKLES)
def test_a_new_pickle_names_only_the_stable_function(name, monkeypatch):
    # Dask has tblib pickle every exception in its own way, by the module of its class.
    monkeypatch.delitem(copyreg.dispatch_table, moved.find("SketchValueError"), raising=False)
    make, use = record.PICKLES[name]
    data = pickle.dumps(make())
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("streamsketch.")} == {"streamsketch.pickles"}
    assert_alike(use(pickle.loads(data)), use(make()))
    assert_alike(use(copy.deepcopy(make())), use(make()))


def test_every_public_class_pickles_as_a_record():
    found = map(moved.find, moved.HOMES)
    assert all(issubclass(each, pickles.Recorded) for each in found if isinstance(each, type))


def test_a_record_of_a_later_release_is_refused_by_name(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(pickles, "VERSION", pickles.VERSION + 1)
        data = pickle.dumps(ss.Quantile(0.3))
    with pytest.raises(pickle.UnpicklingError, match="upgrade streamsketch"):
        pickle.loads(data)


class Scaled(SketchRegressor):
    def __getstate__(self):
        return super().__getstate__() | {"twice": True}


def test_a_subclass_stays_itself():
    model = Scaled().fit(record.X, record.Y)
    again = pickle.loads(pickle.dumps(model))
    assert type(again) is Scaled
    np.testing.assert_array_equal(again.coef_, model.coef_)


def test_a_table_loads_without_its_files_and_then_names_them(tmp_path):
    data = pickle.dumps(Table("homes.csv"))
    (tmp_path / "homes.csv").unlink()
    table = pickle.loads(data)
    with pytest.raises(ss.SketchError, match="homes.csv"):
        ss.fit(table)


def test_an_error_keeps_its_fields():
    with pytest.raises(ss.SketchError) as caught:
        ss.fit("homes.csv", target="rent", features=["zip"])
    again = pickle.loads(pickle.dumps(caught.value))
    assert (str(again), again.row, again.column) == (str(caught.value), 2, "rent")
