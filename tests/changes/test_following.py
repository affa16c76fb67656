"""Made-up streams against a dict: offsets, repeats, faults and long transactions."""

import json
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.changes import follower, journal
from streamsketch.sketches.saving import empty_like


def history(seed, transactions=40, longest=6):
    """Each transaction's changes, with the table after it. Later ones may have lower LSNs."""
    rng, table, found = np.random.default_rng(seed), {}, []
    for _ in range(transactions):
        changes = []
        for _ in range(rng.integers(1, longest + 1)):
            kind, fresh = rng.random(), int(rng.integers(10**9))
            old = table.pop(rng.choice(list(table))) if table and kind < 0.5 else None
            key = old["id"] if old and kind > 0.15 else fresh
            x, y = rng.integers(1, 999, 2).tolist()
            new = None if old and kind < 0.1 else {"id": key, "x": x / 8, "y": y / 4}
            table |= {key: new} if new else {}
            changes.append((old, new))
        found.append((changes, dict(table)))
    return found


def first_lsn(number):
    return 10**6 * (number + 5) - 2_500_000 * (number % 3 == 1)


def commit_lsn(number):
    return 10**6 * (number + 5) + 900_000


def debezium(number, changes):
    for k, (old, new) in enumerate(changes):
        lsn = first_lsn(number) + k
        source = {"name": "shop", "schema": "public", "table": "t", "txId": number + 1, "lsn": lsn}
        source["sequence"] = json.dumps([str(commit_lsn(number - 1)), str(lsn)])
        moves = old and new and old["id"] != new["id"]
        for before, after in [(old, None), (None, new)] if moves else [(old, new)]:
            op = "u" if before and after else "c" if after else "d"
            yield {"before": before, "after": after, "source": source, "op": op, "ts_ms": lsn}
            yield from [None] * (op == "d")


def wal2json_2(number, changes):
    commit = {"lsn": f"0/{commit_lsn(number):X}", "nextlsn": f"0/{commit_lsn(number) + 8:X}"}
    yield {"action": "B"} | commit
    for k, (old, new) in enumerate(changes):
        event = {"action": "U" if old and new else "I" if new else "D", "table": "t"}
        event["lsn"] = f"0/{first_lsn(number) + k:X}"
        for key, row in {"columns": new, "identity": old}.items():
            event |= {key: [{"name": n, "value": v} for n, v in row.items()]} if row else {}
        yield event
    yield {"action": "C"} | commit


def wal2json_1(number, changes):
    found = []
    for old, new in changes:
        change = {"kind": "update" if old and new else "insert" if new else "delete", "table": "t"}
        if new:
            change |= {"columnnames": [*new], "columnvalues": [*new.values()]}
        if old:
            change["oldkeys"] = {"keynames": [*old], "keyvalues": [*old.values()]}
        found.append(change)
    yield {"nextlsn": f"0/{commit_lsn(number):X}", "change": found}


def diff(number, changes):
    for old, new in changes:
        for row, count in ((new, 1), (old, -1)):  # the new row first
            yield from [row | {"mz_timestamp": number + 1, "mz_diff": count}] if row else []


def lines_of(write, found):
    """The lines of each transaction."""
    return [[*map(json.dumps, write(k, changes))] for k, (changes, _) in enumerate(found)]


def flat(lists):
    return [item for each in lists for item in each]


def rows_sketch():
    return ss.RowSketch(ids="id")


def linear_sketch():
    return ss.RegressionSketch(["x", "y"], buckets=64)


def has(sketch, table):
    """Whether the sketch is that of this table."""
    if isinstance(sketch, ss.RowSketch):
        held = {row["id"]: row for row in sketch.sample().to_pylist()}
        return held == {key: row | {"_weight": 1} for key, row in table.items()}
    expected = empty_like(sketch)
    expected.insert([[row["x"], row["y"]] for row in table.values()])
    return sketch == expected


def apply(sketch, source, **options):
    sketch.apply(ss.read_changes(source, **options))
    return sketch


sketches = pytest.mark.parametrize("make", [rows_sketch, linear_sketch])
formats = pytest.mark.parametrize("write", [debezium, wal2json_1, wal2json_2, diff])


@pytest.fixture(params=["whole", "in small steps"])
def steps(request, monkeypatch):
    if request.param == "in small steps":
        monkeypatch.setattr(follower, "BATCH", 7)
        monkeypatch.setattr(journal, "MOST_OPEN", 3)
        monkeypatch.setattr("streamsketch.changes.transports.iterables.AT_ONCE", 2)
    return request.param


@sketches
@formats
def test_a_stream_that_keeps_going_back_gives_its_table(make, write, steps):
    found, rng = history(0), np.random.default_rng(1)
    lines, stream, done = flat(lines_of(write, found)), [], 0
    while done < len(lines):
        start, done = max(done - rng.integers(12), 0), done + rng.integers(1, 30)
        stream += lines[start:done]
        if write is diff:  # whose rows have no order within a time
            stream = lines + lines[len(lines) // 2 :]
        if write is wal2json_2 and done < len(lines):  # a slot starts again at a transaction
            done = max(k for k in range(done + 1) if '"B"' in lines[k])
    sketch = apply(make(), stream)
    assert has(sketch, found[-1][1])
    saved = sketch.to_bytes()
    for start in rng.integers(len(lines), size=5):
        assert apply(ss.from_bytes(saved), lines[start:]).to_bytes() == saved


@sketches
@pytest.mark.parametrize("write", [debezium, wal2json_2])
def test_polls_may_end_anywhere_and_overlap(make, write):
    found, rng, sketch, done = history(2, 15), np.random.default_rng(3), make(), 0
    lines = flat(lines_of(write, found))
    while done < len(lines):
        start, done = max(done - rng.integers(2), 0), done + rng.integers(1, 5)
        apply(sketch, lines[start:done])
    assert has(sketch, found[-1][1])


@sketches
@formats
@pytest.mark.parametrize("fault", ["cut short", "a word for a number", "the source raises"])
def test_a_fault_leaves_the_last_whole_transaction(make, write, fault, steps):
    found = history(4, 20)
    found.insert(12, ([(None, {"id": -k, "x": 1.0, "y": 2.0}) for k in range(1, 9)], None))
    groups = lines_of(write, found)
    lines, at = flat(groups), len(flat(groups[:12])) + min(6, len(groups[12]) - 1)
    if fault == "the source raises":
        source, expected = (
            (1 / 0 if k == at else line for k, line in enumerate(lines)),
            ArithmeticError,
        )
    else:
        bad = lines[at][:-9] if fault == "cut short" else lines[at].replace("2.0", '"two"')
        source, expected = [*lines[:at], bad, *lines[at + 1 :]], ss.SketchError
    sketch = make()
    apply(sketch, flat(groups[:2]))
    with pytest.raises(expected) as caught:
        apply(sketch, source)
    assert expected is ArithmeticError or caught.value.row == at + 1
    assert has(sketch, found[11][1])
    assert sketch.offsets == apply(make(), flat(groups[:12])).offsets
    other = threading.Thread(target=sketch.copy, daemon=True)
    other.start()
    other.join(30)
    assert not other.is_alive()
    assert has(apply(sketch, lines), found[-1][1] | {row["id"]: row for _, row in found[12][0]})


@sketches
def test_an_unfinished_transaction_waits_and_one_without_its_start_is_refused(make, steps):
    found = history(5, 6)
    found.append(([(None, {"id": -k, "x": 1.0, "y": 2.0}) for k in range(1, 9)], None))
    lines = flat(lines_of(wal2json_2, found))
    sketch = ss.from_bytes(apply(make(), lines[:-3]).to_bytes())
    assert has(sketch, found[5][1])
    with pytest.raises(ss.SketchError, match="start is missing"):
        apply(sketch, lines[-3:])
    assert has(sketch, found[5][1])


def snapshot(rows, stamp):
    source = {"table": "t", "sequence": '[null,"99000000"]', "snapshot": "true"}
    return [
        {"op": "r", "after": row, "source": source, "ts_ms": stamp(k)} for k, row in enumerate(rows)
    ]


@sketches
def test_a_long_snapshot_is_taken_once_and_before_older_changes(make, monkeypatch):
    monkeypatch.setattr("streamsketch.changes.events.MOST_EVENTS", 8)
    rows = [{"id": k, "x": k + 1.0, "y": 2.0} for k in range(60)]
    events, sketch = snapshot(rows, lambda k: k // 2), make()
    for start, stop in [(0, 20), (5, 41), (41, 60), (0, 60)]:
        sketch = ss.from_bytes(apply(sketch, events[start:stop]).to_bytes())
    deletion = {"op": "d", "before": rows[0], "source": {"table": "t", "sequence": '[null,"5"]'}}
    apply(sketch, [deletion, *events, deletion])
    with pytest.warns(ss.SketchWarning, match="6 changes from before the saved position"):
        apply(sketch, events[3:9])
    assert has(sketch, dict(enumerate(rows[1:], 1)))


def test_a_snapshot_that_cannot_be_told_from_its_repeat_is_refused(monkeypatch):
    monkeypatch.setattr("streamsketch.changes.events.MOST_EVENTS", 8)
    events = snapshot([{"x": k + 1.0, "y": 2.0} for k in range(30)], lambda k: 7)
    sketch = apply(linear_sketch(), events[:20])
    with pytest.raises(ss.SketchError, match="partly applied"):
        apply(sketch, events)
    again = [
        each | {"source": each["source"] | {"sequence": '[null,"99000999"]'}} for each in events
    ]
    with pytest.raises(ss.SketchError, match="later snapshot"):
        apply(sketch, again)
    assert sketch.info()["rows"] == 20


@sketches
@pytest.mark.parametrize("as_methods", [True, False])
def test_each_partition_of_a_topic_has_its_own_offset(make, as_methods):
    found = history(6)
    events = [each for k, (c, _) in enumerate(found) for each in debezium(k, c) if each]

    def message(event):
        fields = {"value": json.dumps(event).encode(), "topic": "t"}
        fields["partition"] = (event["after"] or event["before"])["id"] % 2
        methods = {name: (lambda value=value: value) for name, value in fields.items()}
        return SimpleNamespace(**methods if as_methods else fields), fields["partition"]

    lagging = [each for each, _ in sorted(map(message, events), key=lambda pair: pair[1])]
    sketch = apply(make(), lagging + lagging[::2])
    assert has(sketch, found[-1][1])
    assert len(sketch.offsets) == 2


@sketches
def test_offsets_go_with_copies_and_sums_but_not_into_equality(make):
    sketch = apply(make(), flat(lines_of(wal2json_1, history(7, 3))))
    assert sketch.offsets == {"t": f"0/{commit_lsn(2):X}"}
    assert sketch.copy().offsets == (make() + sketch).offsets == sketch.offsets
    bare = sketch.copy()
    bare._offsets = {}
    assert bare == sketch


def test_a_second_table_must_be_asked_for_or_left_out():
    mine, other = (flat(lines_of(wal2json_1, history(seed, 5))) for seed in (8, 9))
    other = [line.replace('"t"', '"u"') for line in other]
    sketch = apply(rows_sketch(), mine)
    with pytest.raises(ss.SketchError, match=r"message 1 is a change to 'u'.*'t'.*table"):
        apply(sketch, other)
    assert has(apply(rows_sketch(), other + mine, table="t"), history(8, 5)[-1][1])
    with pytest.warns(ss.SketchWarning, match="no change to 'v'"):
        apply(rows_sketch(), mine, table="v")


@pytest.mark.parametrize("write", [debezium, wal2json_1, wal2json_2])
@pytest.mark.parametrize("new", [None, {"id": 1, "x": 3.0, "y": 4.0}])
@pytest.mark.parametrize("blank", [{}, {"x": None, "y": None}, {"x": 0.0, "y": 0.0}])
def test_a_linear_sketch_refuses_a_change_without_old_values(write, new, blank):
    row = {"id": 1, "x": 1.0, "y": 2.0}
    lines = flat(lines_of(write, [([(None, row)], 0), ([({"id": 1} | blank, new)], 0)]))
    sketch = linear_sketch()
    with pytest.raises(ss.SketchError, match=r"REPLICA IDENTITY FULL.*RowSketch"):
        apply(sketch, lines)
    assert has(sketch, {1: row})
    assert has(apply(rows_sketch(), lines), {1: new} if new else {})


@pytest.mark.parametrize("write", [wal2json_1, wal2json_2])
def test_a_zero_beside_a_value_is_an_old_value(write):
    old, new = {"x": 0.0, "y": 6.25}, {"x": 3.0, "y": 2.5}
    sketch = ss.RegressionSketch(["x", "y"], buckets=64)
    apply(sketch, flat(lines_of(write, [([(None, old)], 0), ([(old, new)], 0)])))
    assert sketch.coreset().rows.tolist() == [[3, 2.5]]


def test_a_sketch_without_ids_takes_only_new_rows():
    row = {"x": 1.0, "y": 2.0}
    sketch = apply(ss.RowSketch(), [row | {"diff": 3}])
    with pytest.raises(ss.SketchError, match=r"message 1.*no ids"):
        apply(sketch, [row | {"diff": -1}])
    assert sketch.sample().num_rows == 3


def test_changes_to_rows_that_never_came_draw_a_warning():
    with pytest.warns(ss.SketchWarning, match="never inserted"):
        apply(rows_sketch(), flat(lines_of(debezium, history(10))[20:]))


@sketches
def test_truncation_starts_anew(make):
    rows = [{"id": k, "x": k + 1.0, "y": 2.0} for k in range(300)]
    sketch = make() if make is linear_sketch else ss.RowSketch(50, ids="id")
    apply(sketch, wal2json_2(0, [(None, row) for row in rows]))
    begin, *rest = wal2json_2(1, [(None, rows[7])])
    apply(sketch, [begin, {"action": "T", "table": "t"}, *rest])
    assert has(sketch, {7: rows[7]})


def test_a_sample_stays_true_and_unbiased_when_updates_leave_a_value_out():
    rng, totals = np.random.default_rng(11), []
    table = pd.DataFrame({"id": range(2000), "x": rng.pareto(2, 2000), "note": "long"})
    changed = table.assign(x=rng.pareto(2, 2000))
    updates = [({"id": row["id"]}, row) for row in changed[["id", "x"]].to_dict("records")]
    events = list(wal2json_1(0, updates))
    for seed in range(25):
        sketch = ss.RowSketch(400, ids="id", seed=seed)
        sketch.insert(table)
        held = apply(sketch, events).sample().to_pandas()
        assert (held.note == "long").all()
        np.testing.assert_array_equal(held.x, changed.x[held.id])
        totals.append(held.x @ held._weight)
    assert abs(np.mean(totals) - changed.x.sum()) < 3 * np.std(totals) / 5


@sketches
@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "jsonl"])
def test_a_table_of_counts_in_no_order(make, form, tmp_path):
    found = history(12)
    frame = pd.DataFrame(flat(diff(k, c) for k, (c, _) in enumerate(found)))
    source = tmp_path / f"t.{form}"
    if form == "jsonl":  # messages are taken as they come
        frame.to_json(source, orient="records", lines=True)
    elif form == "frame":
        source = frame.sample(frac=1, random_state=0)
    else:
        getattr(frame.sample(frac=1, random_state=0), f"to_{form}")(source, index=False)
    assert has(apply(apply(make(), source), source), found[-1][1])


@pytest.mark.parametrize(
    ("source", "options", "said"),
    [
        (['{"id": 1}'], {}, "message 1 is not an event"),
        (["[1]"], {"format": "debezium"}, "message 1 is not an event of Debezium"),
        ([{"action": "X", "table": "t"}], {"format": "wal2json"}, "its action is 'X'"),
        ([{"id": 1, "diff": 0.5}], {}, "'diff' holds '0.5', not a whole number"),
        ([{"x": 1, "diff": 1}], {}, "the id is missing"),
        ([b"\0\0\0\0\1avro"], {}, "Avro"),
        ([3], {}, "not JSON text"),
        (pd.DataFrame({"id": [1]}), {}, "no stream of changes"),
        ([], {"format": "maxwell"}, "format must be one of"),
        (7, {}, "not a int|not an int"),
        ("absent.jsonl", {}, "absent.jsonl"),
    ],
)
def test_what_is_no_stream_is_refused(source, options, said):
    sketch = rows_sketch()
    with pytest.raises(ss.SketchError, match=said):
        apply(sketch, source, **options)
    assert sketch.to_bytes() == rows_sketch().to_bytes()
    with pytest.raises(ss.SketchError, match="read_changes"):
        sketch.apply([])
