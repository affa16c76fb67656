"""How a sketch with a focus takes changes, merges and is saved, and what it refuses."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from tests.sketches.model import parse
from tests.sketches.rows.common import column, filled, homes

MODEL = {"target": "y", "features": ["x", "z", "city"]}
TABLE, OTHERS = homes(4000), homes(4000, seed=1)
FOCUS = ss.fit(TABLE, ss.Quantile(0.75), **MODEL)
SETTINGS = {"size": 1000, "ids": "id", "focus": FOCUS}


def focused(*sources):
    return filled(*sources, **SETTINGS)


def sums(sketch):
    return [array.tolist() for array in sketch.copy()._table.store.ledger.arrays]


def assert_follows(sketch, table):
    assert sums(sketch) == sums(focused(table))
    fit = sketch.solve()
    assert fit.exact and fit.cost == pytest.approx(ss.fit(table, fit.loss, **MODEL).cost, 1e-12)


def feed(sketch, shard):
    sketch.insert(TABLE[shard::3])


def test_any_order_batching_or_sharding_gives_the_same_bytes():
    expected, shuffled = focused(TABLE).to_bytes(), TABLE.sample(frac=1, random_state=0)
    a, b, c = focused(shuffled[:50]), focused(shuffled[50:900]), focused(shuffled[900:])
    assert a.complete and not c.complete
    for sketch in (
        (a + b) + c,
        c + ss.from_bytes(b.to_bytes()) + a,
        focused(*shuffled[:300].to_dict("records"), shuffled[300:]),
        ss.parallel.build(focused(), range(3), feed, executor=2),
        ss.parallel.from_dask(dd.from_pandas(TABLE, npartitions=3), focused()),
    ):
        assert sketch.to_bytes() == expected


@pytest.mark.parametrize("features", [["x", "z"], ["x", "city"]])
def test_guessed_limits_change_nothing(features):
    table = homes(30_000)
    settings = SETTINGS | {"focus": ss.fit(table, target="y", features=features)}
    assert filled(table, **settings) == filled((table[k::20] for k in range(20)), **settings)


def test_a_deleted_row_leaves_no_trace_in_the_sums():
    wild = OTHERS[:4].assign(id=[-1, -2, -3, -4], x=[1e200, np.inf, 5e-324, np.nan])
    sketch = focused(TABLE, wild)
    sketch.delete(wild)
    sketch.delete(TABLE[:100].to_dict("records"))
    sketch.insert(OTHERS[:100])
    sketch.delete([])
    assert_follows(sketch, pd.concat([OTHERS[:100], TABLE[100:]]))


def debezium(pairs):
    for number, (old, new) in enumerate(pairs):
        source = {"connector": "postgresql", "table": "t", "lsn": number + 1, "txId": number}
        source["sequence"] = json.dumps([str(number), str(number + 1)])
        op = "c" if old is None else "d" if new is None else "u"
        yield {"before": old, "after": new, "op": op, "source": source}


OLD, NEW = TABLE.to_dict("records"), OTHERS.to_dict("records")
PAIRS = [*zip(OLD[:90], NEW[:90], strict=True), *((row, None) for row in NEW[:40])]
PAIRS += [(None, NEW[0]), (NEW[0], NEW[0] | {"id": -1}), *((row, None) for row in OLD[90:120])]
FINAL = pd.concat([OTHERS[:1].assign(id=-1), OTHERS[40:90], TABLE[120:]])


def test_a_stream_is_applied_once_although_it_comes_twice():
    sketch, events = focused(TABLE), list(debezium(PAIRS))
    for some in (events[:100], events[50:], events):
        sketch.apply(ss.read_changes(some, "debezium"))
        sketch = ss.from_bytes(sketch.to_bytes())
    assert_follows(sketch, FINAL)


def test_signed_counts_may_come_in_any_order():
    rows = [
        row | {"diff": d} for pair in PAIRS for row, d in zip(pair, (-1, 1), strict=True) if row
    ]
    sketch = focused(TABLE)
    sketch.apply(ss.read_changes(rows[::-1], "diff"))
    assert_follows(sketch, FINAL)


def keys_alone(sketch):
    sketch.apply(ss.read_changes(debezium([({"id": 5}, None)])))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda s: s.delete([1, 2]), "by id alone"),
        (lambda s: s.delete(iter([1, 2])), "by id alone"),
        (lambda s: s.delete(TABLE[["id", "x", "y"]]), "lack 'z', 'city'"),
        (lambda s: s.delete({"id": 1}), "lack"),
        (lambda s: s.drop([("x", "<", 0)]), "drop rows"),
        (lambda s: s.update(1, "x", 1.0), "correct a cell"),
        (lambda s: s.extend([(1, "x", 1.0)]), "correct a cell"),
        (lambda s: s.delete(homes(200, first_id=5000)), "never inserted"),
        (lambda s: s.delete(TABLE[:200].assign(z=1.0)), "not the old value|never inserted"),
        (lambda s: s.delete(pd.concat([TABLE[:200]] * 2)), "given twice"),
        (lambda s: s.delete(iter([TABLE[:200]] * 2)), "given twice"),
        (keys_alone, "no old values"),
    ],
)
def test_a_change_without_true_old_values_is_refused(change, cause):
    sketch = focused(TABLE)
    before = sketch.to_bytes()
    with pytest.raises(ss.SketchError, match=rf"({cause}).*unfocus\(\)"):
        change(sketch)
    assert sketch.to_bytes() == before


def test_a_wrong_old_value_is_named():
    sketch = focused(TABLE[:10])
    with pytest.raises(ss.SketchError, match="column 'city': the row with the id 3 has 'Bern'"):
        sketch.delete(OLD[3] | {"city": "Olten"})


@pytest.mark.parametrize("way", ["later", "in one call", "by dicts", "in a stream"])
def test_a_replaced_row_is_never_followed_by_a_claim_of_exactness(way):
    sketch = focused() if way == "in one call" else focused(TABLE)
    with pytest.warns(ss.SketchWarning, match="replaced without its old values"):
        if way == "in a stream":
            sketch.apply(ss.read_changes(debezium((None, row) for row in NEW[:50])))
        for source in {"later": [OTHERS[:50]], "by dicts": NEW[:50]}.get(way, ()):
            sketch.insert(source)
        if way == "in one call":
            sketch.insert(pd.concat([TABLE, OTHERS[:50]]))
        sketch.sample()
    later = focused(homes(10, first_id=9000)) + ss.from_bytes(sketch.to_bytes())
    with pytest.warns(ss.SketchWarning, match="sample alone"):
        fit = later.solve()
    best = ss.fit(pd.concat([OTHERS[:50], TABLE[50:]]), fit.loss, **MODEL)
    assert not fit.exact and (np.abs(fit.coef - best.coef) < 4 * fit.sketch_error).all()


def test_an_id_that_comes_twice_in_a_block_is_seen_although_it_is_not_held():
    sketch = focused(TABLE)
    row = TABLE[~TABLE.id.isin(column(sketch, "id"))][:1]
    sketch.delete(row)
    with pytest.warns(ss.SketchWarning, match="replaced without"):
        sketch.insert(pd.concat([row, row]))
    assert "(spoiled)" in repr(sketch)


def test_unfocus_leaves_an_ordinary_sample():
    totals = []
    for seed in range(40):
        sketch = filled(TABLE, seed=seed, **SETTINGS)
        assert sketch.unfocus() is sketch
        sketch.delete(range(1000))
        totals.append(sum(column(sketch, "_weight")))
    assert np.mean(totals) == pytest.approx(3000, abs=4 * np.std(totals) / 40**0.5)
    sketch.drop([("x", "<", 0)])
    sketch += filled(homes(10, first_id=9000), size=1000, ids="id", seed=39)
    assert "focus" not in parse(sketch.to_bytes())[0] and sketch.solve(target="y").loss == ss.L1()


def test_the_weights_of_a_focused_sample_are_unbiased():
    is_near = lambda rows: np.abs(rows.y - FOCUS.predict(rows)) < 0.3  # noqa: E731
    found = []
    for seed in range(60):
        sample = filled(TABLE, seed=seed, **SETTINGS).sample().to_pandas()
        found.append([sample._weight.sum(), sample._weight @ is_near(sample)])
    errors = np.std(found, axis=0) / 60**0.5
    assert (np.abs(np.mean(found, axis=0) - [4000, is_near(TABLE).sum()]) < 4 * errors).all()


def test_sketches_with_another_focus_or_none_do_not_merge():
    other = ss.RowSketch(**SETTINGS | {"focus": ss.fit(OTHERS, FOCUS.loss, **MODEL)})
    assert focused() != other
    with pytest.raises(ss.SketchError, match="their focus differs"):
        focused().merge(other)
    with pytest.raises(ss.SketchError, match="only one has a focus"):
        focused().merge(ss.RowSketch(1000, "id"))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"focus": "y ~ x"}, "must be a Fit"),
        ({"focus": []}, "is empty"),
        ({"focus": ss.fit(TABLE, ss.Huber(), **MODEL)}, "L1 or Quantile"),
        ({"focus": ss.fit(TABLE, penalty=ss.Lasso(1), **MODEL)}, "without a penalty"),
        ({"focus": ss.fit(TABLE, target="y", features=["city=Zug"])}, "only some of its levels"),
        ({"focus": ss.fit(TABLE, target="y", features=["id"])}, "'id' is the sketch's id"),
        ({"focus": ss.fit(TABLE, cluster=TABLE.id % 50, **MODEL)}, "without clusters"),
        ({"columns": ["x", "y"]}, "needs 'z', 'city'"),
    ],
)
def test_a_focus_that_cannot_be_kept_is_refused(settings, cause):
    with pytest.raises(ss.SketchError, match=cause):
        ss.RowSketch(**SETTINGS | settings)


def test_a_formula_is_no_focus():
    with pytest.raises(ss.SketchError, match="without a formula"):
        ss.RowSketch(focus=ss.fit(TABLE, formula="y ~ np.abs(x)"))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (TABLE.drop(columns="z"), "unknown column 'z'"),
        (TABLE.assign(z=TABLE.city), "'z' holds text"),
        (TABLE.assign(city=pd.Timestamp("2026")), "'city' holds times"),
    ],
)
def test_rows_that_do_not_suit_the_focus_are_refused(rows, cause):
    sketch = focused()
    with pytest.raises(ss.SketchError, match=cause):
        sketch.insert(rows)
    assert sketch == focused()
