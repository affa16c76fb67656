"""A linear sketch with `exact_rows`: against plain integers, a plain sketch, and exact fits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.sketches.linear import buckets, exact
from streamsketch.sketches.linear.exact import Exact
from streamsketch.sketches.saving import table_of
from tests.sketches import model

GOLDEN = Path(__file__).parents[1] / "golden"
NAMES = ["x", "z", "y"]


def empty(exact_rows, **settings):
    settings = {"buckets": 16, "max_rows": 10**5, "seed": 3} | settings
    return ss.RegressionSketch(NAMES, exact_rows=exact_rows, **settings)


def updates(seed, rows, count):
    """Small whole amounts, so that rows often return to zero."""
    rng = np.random.default_rng(seed)
    return rng.integers(rows, size=count), rng.integers(3, size=count), rng.integers(-1, 2, count)


def held(sketch):
    return model.parse(sketch.to_bytes())[0]["held"]


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    return np.column_stack([x, z, 1 + 2 * x - z + rng.laplace(size=rows)])


def stream(target):
    """What the golden files hold."""
    for k in range(400):
        target.update(f"user {k % 150}" if k % 3 else k, k % 3, (k * 37 % 101 - 50) / 8)
    return target


@pytest.mark.parametrize("exact_rows", [1, 7, 60, 400, 2000])
def test_the_state_is_that_of_plain_integers(exact_rows, monkeypatch):
    monkeypatch.setattr(exact, "_LEAST_ROOM", 2)
    monkeypatch.setattr(exact, "_VALUES_AT_ONCE", 300)
    sketch, rows = empty(exact_rows), table(300)
    slow = model.ModelWithRows(model.parse(sketch.to_bytes())[0])
    sketch.update_many(*(parts := updates(exact_rows, 500, 3000)))
    sketch.insert(rows[:200])
    sketch.insert(rows[200:], ids=range(100), weights=np.abs(rows[200:, 0]))
    sketch.delete(sparse.csr_array(rows[:150]))
    for update in zip(*(part.tolist() for part in parts), strict=True):
        slow.update(*update)
    for row in rows[:200].tolist():
        slow.insert(row)
    for i, row in enumerate(rows[200:].tolist()):
        slow.insert(row, i, abs(row[0]))
    for row in rows[:150].tolist():
        slow.insert(row, sign=-1)
    description, state = model.parse(sketch.to_bytes())
    assert description["held"] == {"cut": f"{slow.cut:x}", "rows": len(slow.rows)}
    assert state == slow.state()


@pytest.mark.parametrize(("name", "exact_rows"), [("v3-whole", 1000), ("v3-sampled", 100)])
def test_golden_files_open_and_go_on(name, exact_rows):
    data = (GOLDEN / f"{name}.sketch").read_bytes()
    description, state = model.parse(data)
    assert state == stream(model.ModelWithRows(description)).state()
    assert model.parse(stream(empty(exact_rows)).to_bytes()) == (description, state)
    assert stream(ss.from_bytes(data)) == stream(stream(empty(0)))


@pytest.mark.parametrize("threads", [1, 2, 4])
@pytest.mark.parametrize("expected_rows", [None, 20_000])
def test_folded_it_is_the_plain_sketch(threads, expected_rows, monkeypatch):
    monkeypatch.setattr(buckets, "_VALUES_PER_THREAD", 1)
    sketches = [empty(n, buckets=64, expected_rows=expected_rows) for n in (0, 50, 5000, 10**5)]
    for sketch in sketches:
        sketch.update_many(*updates(0, 9000, 30_000), threads=threads)
        sketch.insert(table(3000), threads=threads)
        sketch.extend(zip(*updates(1, 9000, 500), strict=True))
    wider = [sketch.with_columns(["a", *NAMES]) for sketch in sketches]
    assert all(each == sketches[0] for each in sketches) and all(w == wider[0] for w in wider)
    assert [w.exact_rows for w in wider] == [0, 50, 5000, 10**5]
    assert sketches[1] != empty(50, buckets=64, expected_rows=expected_rows)


def test_order_and_sharding_leave_no_trace_in_the_bytes():
    rows, cols, deltas = updates(0, 3000, 6000)
    whole, shuffled, shards = empty(300), empty(300), [empty(300) for _ in range(5)]
    whole.update_many(rows, cols, deltas + 2)
    order = np.random.default_rng(0).permutation(6000)
    for shard, some in zip(shards, np.array_split(order, 5), strict=True):
        for sketch in shard, shuffled:
            sketch.update_many(rows[some], cols[some], deltas[some] + 2)
    assert whole.to_bytes() == shuffled.to_bytes() == sum(shards).to_bytes()
    assert 8 / 9 * 0.8 * 150 < held(whole)["rows"] <= 300


def test_a_sum_has_the_lower_cut_and_the_smaller_table():
    small, large, plain = empty(40), empty(500), empty(0)
    for sketch, seed in (small, 0), (large, 1), (plain, 2):
        sketch.insert(table(400, seed))
    assert (large + small).exact_rows == 40 and (large - plain).exact_rows == 0
    assert int(held(large + small)["cut"], 16) <= int(held(small)["cut"], 16)
    assert plain + large - small == plain - small + large != plain
    assert (large + plain).to_bytes()[8] == 2 and large.to_bytes()[8] == 3
    assert held(large - large) == {"cut": f"{2**64:x}", "rows": 0}


def test_every_fit_is_exact_while_the_rows_present_fit():
    """A window of just `exact_rows` rows slides on, entry by entry and in any order."""
    rows, sketch, rng = table(1500), empty(500), np.random.default_rng(0)
    for start, sign in (0, 1), (0, -1), (500, 1), (500, -1), (1000, 1):
        ids, cols = np.divmod(rng.permutation(1500) + 3 * start, 3)
        sketch.update_many(ids, cols, sign * rows[ids, cols])
    fit = sketch.solve(ss.Quantile(0.8))
    assert fit.exact and fit.cost == pytest.approx(ss.fit(rows[1000:], ss.Quantile(0.8)).cost)


def test_a_log_or_a_stream_that_replaces_every_row_keeps_it_exact():
    frame = pd.DataFrame(table(300), columns=NAMES).round(3).rename_axis("id").reset_index()
    events = frame.melt("id", var_name="column", value_name="delta").rename(columns={"id": "row"})
    old, new = events[events.row < 150], events[events.row >= 150]
    sketch = empty(150)
    sketch.extend(old)
    sketch.extend(pd.concat([old.assign(delta=-old.delta), new]))
    assert sketch.solve().exact

    def message(op, row):
        return json.dumps({"op": op, "before" if op == "d" else "after": row, "source": {}})

    records = frame.to_dict("records")
    steps = [(op, records[k + shift]) for k in range(280) for op, shift in (("d", 0), ("c", 20))]
    sketch = ss.sketch(frame[:20], ids="id", exact_rows=20, buckets=16)
    sketch.apply(ss.read_changes([message(*step) for step in steps], format="debezium"))
    assert sketch.sample()["id"].to_pylist() == list(range(280, 300))
    assert held(sketch)["cut"] == f"{2**64:x}"


def test_after_mass_deletion_it_gives_back_all_that_a_plain_sketch_does():
    rows, sketches = table(50_000), [empty(n, buckets=128) for n in (0, 2000)]
    for sketch in sketches:
        sketch.insert(rows, ids=range(50_000))
        sketch.delete(rows[500:], ids=range(500, 50_000))
    plain, ours = ({*sketch.coreset().ids.tolist()} - {0} for sketch in sketches)
    assert plain <= ours


@pytest.mark.parametrize("nbytes", [60_000, 1_000_000])
@pytest.mark.parametrize("exact_rows", ["auto", 100])
def test_memory_never_passes_nbytes(nbytes, exact_rows):
    sketch = ss.RegressionSketch.for_memory(NAMES, nbytes, exact_rows=exact_rows, max_rows=10**5)
    assert 0.9 * nbytes < sketch.nbytes <= nbytes
    for step in range(12):
        sketch.add_rows(np.arange(100 << step), np.ones((100 << step, 3)))
        sums = table_of(sketch).sums
        assert sum(array.nbytes for array in (*sums.arrays, *sums.held)) <= sketch.nbytes


@pytest.mark.parametrize("at", [0, 90, 700, 1999])
def test_a_failed_call_changes_nothing_although_the_cut_had_fallen(at):
    sketch, rows = empty(100), table(2000)
    sketch.insert(rows[:50])
    before, rows[at, 1] = sketch.to_bytes(), np.inf
    with pytest.raises(ss.SketchError, match=rf"block\[{at}, 1\], column 'z' is infinite"):
        sketch.insert(rows)
    with pytest.raises(ss.SketchError, match=rf"deltas\[{at}\]"):
        sketch.update_many(range(2000), [1] * 2000, rows[:, 1])
    with pytest.raises(ss.SketchError, match=rf"cols\[{at}\]"):
        sketch.update_many(range(2000), np.where(np.arange(2000) == at, 3, 0), rows[:, 0])
    assert sketch.to_bytes() == before
    rows[at, 1] = 1e-30
    with pytest.warns(ss.SketchWarning, match="too small"):
        sketch.insert(rows)


def test_a_wrapped_sum_shows_and_can_be_taken_back():
    sketch, plain = empty(10), empty(0)
    for each in sketch, plain:
        each.update_many([1, 1, 2], [0, 0, 2], [2e21, 2e21, 1])
    assert sketch == plain
    with pytest.raises(ss.SketchError, match="outgrown"):
        sketch.coreset()
    sketch.update(1, 0, -2e21)
    assert sketch.sample()["x"].to_pylist() == [2e21, 0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"cut": "0"}, "cut"), ({"cut": "ffff"}, "bits"), ({"rows": 10**6}, "rows"), ({}, "order")],
)
def test_a_damaged_table_is_refused(change, cause):
    description, state = model.parse(stream(empty(1000)).to_bytes())
    description["held"] |= change
    with pytest.raises(ss.SketchError, match=f"damaged.*{cause}"):
        ss.from_bytes(
            model.write(description, state[:8] + state[24:40] * 2 + state[40:], version=3)
        )


def homes(rows):
    frame = pd.DataFrame(table(rows), columns=NAMES).assign(id=range(rows))
    return frame.assign(city=np.array(["Bern", "Chur", "Genf"])[frame.id % 3])[
        ["id", "city", *NAMES]
    ]


@pytest.mark.parametrize(
    "question",
    [
        {"formula": "y ~ np.abs(x) + city"},
        {"where": [("z", ">", 0), ("city", "!=", "Chur")], "features": ["x", "city"]},
        {"by": "city", "target": "x"},
        {"by": "city", "formula": "y ~ x", "loss": [ss.L1(), ss.Quantile(0.2)]},
    ],
)
def test_both_sketches_answer_the_same_questions(question):
    def costs(found):
        if isinstance(found, dict):
            return [cost for group in sorted(found) for cost in costs(found[group])]
        fits = found if isinstance(found, list) else [found]
        assert all(fit.exact for fit in fits)
        return [fit.cost for fit in fits]

    frame = homes(600).assign(w=np.arange(600) % 4 + 1.0)
    linear = ss.sketch(frame, ids="id", weights="w", exact_rows=600, buckets=16)
    rows = ss.RowSketch(ids="id", weights="w")
    rows.insert(frame)
    assert costs(linear.solve(**question)) == pytest.approx(costs(rows.solve(**question)))
    expected = rows.sample().drop(["w"]).to_pandas()
    pd.testing.assert_frame_equal(linear.sample().to_pandas(), expected)


def test_a_question_to_a_sample_says_so():
    frame = homes(20_000)
    sketch = ss.sketch(frame, ids="id", exact_rows=4000, buckets=64)
    assert sketch.sample()["_weight"].to_numpy().sum() == pytest.approx(20_000, rel=0.05)
    first, second = sketch.solve(target=["y", 3], where=[("z", ">", 0)], exclude="city")
    assert (first.features, second.target) == (["z"], "x") and not first.exact
    fit = sketch.solve(formula="y ~ x + z")
    assert np.all(np.abs(fit.coef - [2, -1]) < 4 * fit.stderr) and "rows alone" in fit.summary()


def test_a_plain_sketch_of_small_data_points_to_exact_rows():
    for rows, exact_rows, points in (
        (50, 0, False),
        (1000, 0, True),
        (9000, 0, False),
        (1000, 9, False),
    ):
        (sketch := empty(exact_rows, buckets=256)).insert(table(rows))
        assert ("exact_rows" in sketch.solve().summary()) == points


@pytest.mark.parametrize("lasting", [True, False])
@pytest.mark.parametrize("exact_rows", [5000, "auto"])
def test_one_large_call_leaves_the_cut_where_small_ones_do(exact_rows, lasting, monkeypatch):
    """It guesses the cut, wrongly if most rows are taken back at once."""
    rng, guesses, ahead = np.random.default_rng(0), [], Exact.ahead
    monkeypatch.setattr(Exact, "ahead", lambda *given: guesses.append(ahead(*given)) or guesses[-1])
    keys, deltas = rng.integers(0, 10**6, 200_000), rng.normal(size=200_000)
    if not lasting:
        keys[20_001::2], deltas[20_001::2] = keys[20_000::2], -deltas[20_000::2]
    columns = keys % 2
    whole = ss.RegressionSketch.for_memory(2, 1_000_000, exact_rows=exact_rows)
    parts = whole.copy()
    whole.update_many(keys, columns, deltas)
    assert any(guesses)
    for part in np.array_split(np.arange(len(keys)), 50):
        parts.update_many(keys[part], columns[part], deltas[part])
    assert whole.to_bytes() == parts.to_bytes()
