"""Fits: exact while the sketch is complete, and honest afterwards."""

import pickle

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest
from scipy.optimize import linprog

import streamsketch as ss
from tests.sketches.rows.common import filled, homes

TABLE = homes(400)
MODEL = {"target": "y", "features": ["x", "z", "city"]}
LOSSES = [ss.L1(), ss.Quantile(0.9), ss.Lp(1.5), ss.Huber(1), ss.Fair(1), ss.L1L2(), ss.TopK(40)]
LOSSES += [ss.SumMix(0.5), ss.MaxMix(0.1), ss.KSupport(20), ss.BoxNorm(0.1, 1, 80)]
LOSSES += [ss.Orlicz(lambda t: t**2), ss.SymmetricNorm(lambda r: np.abs(r).sum())]


def assert_same(found, expected):
    assert (found.features, found.baselines) == (expected.features, expected.baselines)
    assert (found.target, found.exact) == (expected.target, True)
    assert found.cost == pytest.approx(expected.cost, rel=1e-6)
    assert found.rows == pytest.approx(expected.rows)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_changed_table_has_the_optimum_of_highs(weights):
    new = homes(200, seed=1, first_id=300)
    sketch = filled(TABLE, new, size=500, ids="id", weights=weights)
    sketch.delete(range(50))
    sketch.update(60, "y", 100)
    sketch.drop([("x", "<", -2)])
    table = pd.concat([TABLE[50:300], new]).query("x >= -2")
    y, w = table.y + 100 * (table.id == 60), table.w if weights else np.ones(len(table))
    design = np.column_stack([table.x, table.z, pd.get_dummies(table.city)])
    dual = linprog(-y, A_eq=design.T, b_eq=[0] * 6, bounds=np.outer(w, [-0.1, 0.9]))
    fit = sketch.solve(ss.Quantile(0.9), **MODEL)
    assert fit.exact and fit.cost == pytest.approx(-dual.fun, rel=1e-9)
    assert not fit.sketch_error.any()


def test_every_loss_and_lists_of_them():
    sketch, model = filled(TABLE[:120], ids="id"), {"target": "y", "features": ["x"]}
    for loss, fit in zip(LOSSES, sketch.solve(iter(LOSSES), **model), strict=True):
        assert_same(fit, ss.fit(TABLE[:120], loss, **model))
    assert sketch.solve([]) == []


DATED = TABLE.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(TABLE.id % 3, "D"))
DATED = DATED.assign(spelled=TABLE.z.map(str), new=TABLE.x > 0)


@pytest.mark.parametrize(
    "options",
    [
        {"features": ["x", "city"], "intercept": False},
        {"features": ["city"], "baselines": {"city": "Genf"}},
        {"features": ["city=Chur", "id", "new"]},
        {"features": ["w", "day"], "categorical": ["w", "day"]},
        {"features": ["day", "spelled"], "numeric": ["day", "spelled"]},
        {"exclude": ["id", "day", "spelled", "w"]},
        {"features": []},
    ],
    ids=str,
)
def test_data_options_and_predictions_are_those_of_fit(options, tmp_path):
    loss = ss.Lp(2)
    found = filled(DATED, ids="id").solve(loss, "y", **options)
    expected = ss.fit(DATED, loss, target="y", **options)
    assert_same(found, expected)
    assert found.stderr == pytest.approx(expected.stderr, rel=1e-4)
    found.save(tmp_path / "fit.json")
    for fit in (found, ss.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(found))):
        assert fit.predict(DATED) == pytest.approx(expected.predict(DATED))


def test_the_default_model_leaves_out_ids_weights_and_empty_columns():
    table = TABLE[["x", "y", "id", "w"]].assign(empty=None)
    fit = filled(table, ids="id", weights="w").solve()
    assert (fit.features, fit.target) == (["x"], "y")
    matrix = TABLE[["x", "z", "y"]].to_numpy()
    assert_same(filled(matrix).solve(exclude=0), ss.fit(matrix, exclude=0))
    assert filled(matrix).solve().predict(matrix[:, :2]) == pytest.approx(
        ss.fit(matrix).predict(matrix[:, :2])
    )


def test_incomplete_rows_are_skipped_and_counted():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.id < 7), city=TABLE.city.mask(TABLE.id > 396))
    sketch = filled(table, ids="id")
    with pytest.warns(ss.SketchWarning, match="skipped 10 rows"):
        fit = sketch.solve(**MODEL)
    assert fit.skipped == 10
    assert_same(fit, ss.fit(table.dropna(), **MODEL))
    assert sketch.solve(features="z", dropna=False).rows == 400
    with pytest.raises(ss.SketchError, match="'city' has missing values.*dropna"):
        sketch.solve(**MODEL, dropna=False)


def test_where_and_by():
    sketch, model = filled(TABLE, ids="id"), {"target": "y", "features": ["x", "z"]}
    expected = ss.fit(TABLE.query("x > 0 and city != 'Bern'"), **MODEL)
    assert_same(sketch.solve(**MODEL, where=[("x", ">", 0), ("city", "!=", "Bern")]), expected)
    where = (pc.field("x") > 0) & pc.field("city").isin(["Chur", "Genf", "Zug"])
    assert_same(sketch.solve(**MODEL, where=where), expected)
    for by in ("city", "w", ["city", "w"]):
        fits = sketch.solve(**model, by=by, where=[("city", "!=", "Zug")])
        groups = dict(list(TABLE.query("city != 'Zug'").groupby(by)))
        assert list(fits) == list(groups)
        for key, rows in groups.items():
            assert fits[key].rows == len(rows)
            assert fits[key].cost == pytest.approx(ss.fit(rows, **model).cost, abs=1e-8)
    lists = sketch.solve([ss.L1(), ss.Lp(2)], by="city", where=[("city", "<", "Z")])
    assert [fit.features for fit in lists["Chur"]] == [["x", "z", "w"]] * 2


def test_a_sample_fits_nearly_and_knows_its_error():
    """Of 100 intervals at 95%, fewer than 85 cover once in 10,000 runs."""
    table = homes(10_000)
    best, hits = ss.fit(table, **MODEL), []
    for seed in range(20):
        fit = filled(table, size=1500, ids="id", seed=seed).solve(**MODEL)
        assert not fit.exact and fit.rows == pytest.approx(10_000, rel=0.15)
        assert np.abs(table.y - fit.predict(table)).sum() < 1.02 * best.cost
        hits += [np.abs(fit.coef - best.coef) / fit.sketch_error]
    assert (np.array(hits) < 1.96).sum() >= 85 and np.median(hits) > 0.3


def test_a_level_that_the_sample_lacks_has_no_prediction():
    table = pd.DataFrame({"g": [f"g{k % 500}" for k in range(1000)], "y": 1.0})
    fit = filled(table.astype({"g": "category"}), size=40).solve()
    with pytest.raises(ss.SketchError, match="no rows of"):
        fit.predict(table)
    with pytest.warns(ss.SketchWarning, match="no prediction"):
        values = fit.predict(table, strict=False)
    assert 0 < np.isfinite(values).sum() <= 80 and np.nanmax(np.abs(values - 1)) < 1e-9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": "city"}, "text column"),
        ({"features": ["day"]}, "numeric"),
        ({"features": ["nope"]}, "nope"),
        ({"features": ["far"]}, "'far' has infinite"),
        ({"features": ["empty"]}, "no row to use"),
        ({"features": [], "intercept": False}, "nothing to fit"),
        ({"where": [("x", ">", 1e9)]}, "no row"),
        ({"by": "w", "features": "city", "baselines": {"city": "Oslo"}}, "in the group '1'"),
        ({"by": []}, "by must"),
        ({"by": "nope"}, "nope"),
        ({"loss": "l1"}, "loss"),
        ({"dropna": "no"}, "dropna"),
    ],
)
def test_bad_models(options, cause):
    sketch = filled(DATED.assign(far=np.inf, empty=None), ids="id")
    with pytest.raises(ss.SketchError, match=cause):
        sketch.solve(**{"target": "y", "features": ["x"]} | options)
