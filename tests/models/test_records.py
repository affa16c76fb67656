"""A fit that is saved or pickled is the same model, and holds no rows."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss

RNG = np.random.default_rng(0)
TRIPS = pd.DataFrame({"city": list("abc") * 40, "day": pd.date_range("2024", periods=120)})
TRIPS["x"], TRIPS["y"] = RNG.normal(size=(2, 120))
LOSSES = [ss.L1(), ss.Quantile(0.9), ss.Lp(2), ss.Lp(1.5), ss.Lp(np.inf), ss.Huber(), ss.Fair(2)]
LOSSES += [ss.L1L2(), ss.TopK(5), ss.SumMix(2), ss.MaxMix(0.5), ss.KSupport(4), ss.BoxNorm(0, 1, 5)]
FROM_FUNCTIONS = [ss.Orlicz(ss.Huber(1.0)), ss.Orlicz(lambda t: t**2)]


def saved(fit, folder):
    fit.save(folder / "fit.json")
    return ss.load_fit(folder / "fit.json")


def assert_same(found, fit, rows):
    np.testing.assert_array_equal(found.predict(rows), fit.predict(rows))
    assert (found.summary(), repr(found)) == (fit.summary(), repr(fit))


@pytest.mark.parametrize("loss", LOSSES + FROM_FUNCTIONS, ids=lambda loss: type(loss).__name__)
def test_a_fit_under_any_loss_comes_back(loss, tmp_path):
    fit = ss.fit(TRIPS, loss, numeric="day", baselines={"city": "b"})
    found = saved(fit, tmp_path)
    assert_same(found, fit, TRIPS)
    assert_same(saved(found, tmp_path), fit, TRIPS)
    assert (found.loss == fit.loss) == (loss in LOSSES)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_sketchs_estimate_comes_back(intercept, tmp_path):
    rows, sketch = RNG.normal(size=(5000, 3)), ss.RegressionSketch(3, buckets=256)
    sketch.insert(rows)
    fit = sketch.solve(intercept=intercept)
    assert not fit.exact
    assert_same(saved(fit, tmp_path), fit, rows[:, :2])


@pytest.mark.parametrize("kind", [ss.CountSketch, ss.CauchySketch])
def test_an_embeddings_fit_comes_back_without_error_bars(kind, tmp_path):
    sketch = kind(["x", "y"])
    sketch.add_rows(range(120), TRIPS)
    fit = sketch.solve()
    for found in (saved(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(found.predict(TRIPS), fit.coef * TRIPS.x.to_numpy())
        assert repr(found) == repr(fit)
        with pytest.raises(ss.SketchError, match="rows of an embedding are mixtures"):
            found.conf_int()


def test_a_pickle_has_the_errors_and_none_of_the_rows():
    fit = ss.fit(TRIPS, numeric="day")
    data = pickle.dumps(fit)
    assert not any(value.tobytes() in data for value in TRIPS[["x", "y"]].to_numpy().flat)
    assert len(data) < 8 * len(TRIPS) * 4
    assert_same(pickle.loads(data), fit, TRIPS)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"coef": {"x": "2"}}, "'x' is \"2\", not a number"),
        ({"coef": [2]}, 'no "coef"'),
        ({"baselines": "a"}, "not a list of names"),
        ({"schema": {"columns": []}}, "schema is malformed: it lacks 'x'"),
    ],
)
def test_a_file_that_is_no_fit_is_refused(change, cause, tmp_path):
    path = tmp_path / "fit.json"
    ss.fit(TRIPS, features="x").save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=cause) as caught:
        ss.load_fit(path)
    assert caught.value.file == str(path)


GOLDEN = Path(__file__).parent.parent / "golden" / "fits"
PANEL = {
    "unit": ["a", "b", 7] * 8,
    "x": [*range(24)],
    "y": [2 * k + k % 3 + k % 5 / 8 for k in range(24)],
}
NEW_KINDS = {
    "absorbed": {"loss": ss.Lp(2), "absorb": "unit", "errors": "bootstrap", "draws": 20},
    "tukey": {"loss": ss.Tukey(), "features": "x"},
}


@pytest.mark.parametrize("name", NEW_KINDS)
def test_a_stored_fit_with_effects_or_a_scale_is_still_that_fit(name):
    stored, fit = ss.load_fit(GOLDEN / f"{name}.json"), ss.fit(PANEL, **NEW_KINDS[name])
    np.testing.assert_allclose(stored.predict(PANEL), fit.predict(PANEL), 1e-6)
    np.testing.assert_allclose(stored.stderr, fit.stderr, 1e-4)
    assert (stored.scale, stored.effects.keys()) == (pytest.approx(fit.scale), fit.effects.keys())
