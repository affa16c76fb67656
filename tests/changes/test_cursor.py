"""New, repeat or doubtful: each connector's stream, sent again, reordered and restarted."""

import json
import pickle
import threading
import time

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.changes import journal
from streamsketch.changes.transports import iterables, parsing
from tests.changes import connectors
from tests.changes.connectors import HOUR, events, in_kafka
from tests.changes.test_following import (
    apply,
    diff,
    flat,
    has,
    history,
    linear_sketch,
    lines_of,
    rows_sketch,
    sketches,
    wal2json_1,
    wal2json_2,
)
from tests.golden.offsets import record

FOUND = history(20, 16)
TABLE = FOUND[-1][1]
DOUBT = "from before the saved position.*restart=True.*partitions"
every_connector = pytest.mark.parametrize("place", connectors.ALL)


def reloaded(sketch):
    return ss.from_bytes(sketch.to_bytes())


def inserts(keys):
    return [([(None, {"id": key, "x": key + 1.0, "y": 2.0})], None) for key in keys]


def table_of(keys):
    return {key: {"id": key, "x": key + 1.0, "y": 2.0} for key in keys}


@sketches
@every_connector
def test_a_connector_that_starts_again_anywhere_changes_nothing(make, place):
    rng, sketch, done = np.random.default_rng(0), make(), 0
    for life in range(1, 99):
        sent = events(place, FOUND, sent=life * HOUR)
        start, done = max(done - rng.integers(9), 0), done + rng.integers(1, 12)
        sketch = reloaded(apply(sketch, sent[start:done]))
        if done >= len(sent):
            break
    assert has(sketch, TABLE)


@every_connector
def test_a_stream_with_its_own_repeats_can_be_given_twice(place):
    first, second = events(place, FOUND), events(place, FOUND, sent=2 * HOUR)
    stream = first[:30] + second[12:]
    assert has(apply(apply(linear_sketch(), stream), stream), TABLE)


@sketches
@every_connector
def test_partitions_in_one_file_are_doubted_unless_kcat_names_them(make, place, tmp_path):
    parts = [events(place, inserts(range(30)))[p::3] for p in range(3)]
    with pytest.warns(ss.SketchWarning, match=DOUBT):
        apply(make(), flat(parts))
    lines = [
        json.dumps({"topic": "t", "partition": p, "offset": k, "payload": json.dumps(event)})
        for p, part in enumerate(parts)
        for k, event in enumerate(part)
    ]
    (tmp_path / "dump").write_text("\n".join(lines))
    assert has(apply(apply(make(), tmp_path / "dump"), lines[4:7]), table_of(range(30)))


def test_what_was_never_applied_is_doubted_in_the_midst_of_a_repeat():
    sent = events(connectors.postgres, inserts(range(9)))
    for again in sent, sent[1::2] + sent[::2]:
        with pytest.warns(ss.SketchWarning, match=DOUBT):
            apply(apply(rows_sketch(), sent[::2]), again)


def test_events_that_came_without_their_partition_are_known_with_it():
    sent = events(connectors.postgres, FOUND)
    assert has(apply(apply(linear_sketch(), sent[:20]), in_kafka(sent)), TABLE)
    assert has(apply(apply(linear_sketch(), in_kafka(sent[:20])), sent), TABLE)
    sketch = linear_sketch()
    for stop in range(5, len(sent) + 5, 5):
        apply(sketch, in_kafka(sent[:stop]) if stop % 2 else sent[:stop])
    assert has(sketch, TABLE)


def test_the_last_version_is_known_with_its_times_in_another_zone():
    sketch = ss.RowSketch()
    for at in "2024-03-30T08:00:00Z", "2024-03-30 09:00:00+01:00":
        apply(sketch, [{"at": at, "_change_type": "insert", "_commit_version": 1}])
    assert sketch.sample().num_rows == 1


def test_a_call_may_begin_with_a_truncation():
    sketch = apply(rows_sketch(), events(connectors.postgres, FOUND))
    assert has(apply(sketch, [{"op": "t", "source": {"db": "shop", "table": "t"}}]), {})


@sketches
@pytest.mark.parametrize("place", [connectors.mysql_with_gtids, connectors.mariadb])
@pytest.mark.parametrize("file", [7, 412, 900])
def test_gtids_carry_a_stream_over_a_failover(make, place, file):
    sketch = reloaded(apply(make(), events(place, FOUND[:8])))
    resent = events(place, FOUND[5:8], 5, sent=2 * HOUR, file=file)
    for event in resent:
        event["source"] = event["source"] | {"pos": event["source"]["pos"] + 5000}
    apply(sketch, resent + events(place, FOUND[8:], 8, server="2", file=file))
    assert has(sketch, TABLE)


def written_by(write, found, first):
    return [each for k, (changes, _) in enumerate(found, first) for each in write(k, changes)]


LOGS = {
    "debezium": lambda found, first: events(connectors.postgres, found, first, made=0),
    "wal2json 1": lambda found, first: written_by(wal2json_1, found, first),
    "wal2json 2": lambda found, first: written_by(wal2json_2, found, first),
    "diff": lambda found, first: written_by(diff, found, first),
}


@sketches
@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize("first", [3, 900])  # the new log passes the old position, or does not
def test_a_new_log_is_doubted_until_restart_accepts_it(make, name, first, monkeypatch):
    monkeypatch.setattr(journal, "MOST_OPEN", 5)
    old, new = LOGS[name](FOUND[:4], first), LOGS[name](FOUND[4:], 0)
    sketch = apply(make(), old)
    with pytest.warns(ss.SketchWarning) as said:
        apply(sketch.copy(), new)
    assert any("restart=True" in str(each.message) for each in said)
    for source in new, old + new:
        restarted = reloaded(apply(sketch.copy(), source, restart=True))
        assert has(restarted, TABLE)
        assert has(apply(apply(restarted, new, restart=True), new), TABLE)


@sketches
def test_a_later_time_proves_a_new_log(make):
    old = events(connectors.mysql, FOUND[:8])
    new = events(connectors.mysql, FOUND[8:], made=2 * HOUR, file=7)
    sketch = make()
    with pytest.raises(ss.SketchError, match=f"message {len(old) + 1} .*no repeat.*restart=True"):
        apply(sketch, old + new)
    assert has(sketch, FOUND[7][1])
    for _ in range(2):
        sketch = reloaded(apply(sketch, old + new, restart=True))
        assert has(sketch, TABLE)


def test_a_restart_holds_for_a_dump_a_consumer_and_a_sum():
    old, new = LOGS["debezium"](inserts([1]), 9), LOGS["debezium"](inserts([2, 3, 4]), 0)
    sketch = apply(apply(rows_sketch(), old), in_kafka(new[:1]), restart=True)
    apply(sketch, new[1:2])
    summed = apply(rows_sketch(), LOGS["debezium"](inserts([0]), 9)) + sketch
    assert has(apply(summed, new[2:]), table_of(range(5)))


def test_restart_survives_a_pickle_and_must_be_a_boolean():
    sketch = apply(rows_sketch(), LOGS["wal2json 1"](inserts([1]), 9))
    changes = ss.read_changes(LOGS["wal2json 1"](inserts([2]), 0), restart=True)
    sketch.apply(pickle.loads(pickle.dumps(changes)))
    assert has(sketch, table_of([1, 2]))
    with pytest.raises(ss.SketchError, match="restart must be True or False"):
        ss.read_changes([], restart="no")


@sketches
def test_kafkas_offsets_prove_a_repeat_and_do_not_hide_one(make):
    sent, resent = (events(connectors.postgres, FOUND, sent=life * HOUR) for life in (1, 2))
    messages = in_kafka(sent[:30] + resent[10:])
    sketch = reloaded(apply(make(), messages))
    for start in range(0, len(messages), 7):
        apply(sketch, messages[start : start + 7])
    assert has(sketch, TABLE)


@pytest.mark.parametrize(
    "write",
    [
        lambda row: {"op": "c", "after": row, "source": {"table": "t"}},
        lambda row: row | {"diff": 1},
    ],
)
def test_messages_without_positions_go_by_their_offsets(write):
    values = [write(row) for row in table_of(range(9)).values()]
    sketch = reloaded(apply(linear_sketch(), in_kafka(values[:6])))
    apply(apply(sketch, in_kafka(values[:3])), in_kafka(values[:8]))
    assert has(sketch, table_of(range(8)))
    anew = in_kafka(values[8:], time=2 * HOUR)  # the topic has been made again
    with pytest.raises(ss.SketchError, match="no repeat"):
        apply(sketch, anew)
    assert has(apply(sketch, anew, restart=True), table_of(range(9)))


@sketches
def test_a_bulk_change_of_keys_in_sql_server(make, monkeypatch):
    monkeypatch.setattr("streamsketch.changes.events.MOST_EVENTS", 8)
    before, after = table_of(range(30)), table_of(range(100, 130))

    def place(number, k):
        return {"commit_lsn": f"30:{number + 1:04x}", "change_lsn": f"30:{k % 30:04x}"}

    moves = [*((row, None) for row in before.values()), *((None, row) for row in after.values())]
    found = [([(None, row) for row in before.values()], None), (moves, None)]
    sketch = apply(make(), events(place, found)[:75])
    assert has(apply(reloaded(sketch), events(place, found, sent=2 * HOUR)[30:]), after)


@pytest.mark.parametrize("step", [0, 1])
def test_a_change_that_is_made_again_at_one_position(step):
    low, high = ({"id": 1, "x": 1.0, "y": y} for y in (7.0, 9.0))
    found = [([(None, low)], None), ([(low, high), (high, low), (low, high)], None)]
    sent = events(lambda number, k: {"commit_scn": str(number + 1)}, found)
    sent = [event | {"ts_ms": HOUR + k * step} for k, event in enumerate(sent)]
    assert has(apply(apply(linear_sketch(), sent), sent), {1: high})


def snapshot(rows, sent, step=1000):
    source = {"table": "t", "file": "binlog.000003", "pos": 154, "snapshot": "true"}
    return [
        {"op": "r", "after": row, "source": source, "ts_ns": sent + step * k + step // 1000}
        for k, row in enumerate(rows)
    ]


@pytest.mark.parametrize("count", [6, 40])
def test_a_snapshot_with_equal_rows_that_starts_again(count, monkeypatch):
    monkeypatch.setattr("streamsketch.changes.events.MOST_EVENTS", 8)
    rows = [{"x": k * k % 3 + 1.0, "y": 2.0} for k in range(count)]
    sketch = reloaded(apply(linear_sketch(), snapshot(rows, 10**12)[: count - 2]))
    assert has(apply(sketch, snapshot(rows, 10**13)), dict(enumerate(rows)))


def test_equal_rows_that_no_clock_tells_apart_are_doubted():
    with pytest.warns(ss.SketchWarning, match="nothing tells from an earlier one"):
        apply(linear_sketch(), snapshot([{"x": 1.0, "y": 2.0}] * 2, 10**12, step=0))


def test_a_repeat_leaves_a_deletion_of_ones_own():
    sent = snapshot(table_of(range(3)).values(), 10**12)
    sketch = apply(rows_sketch(), sent)
    sketch.delete([2])
    assert has(apply(sketch, sent), table_of(range(2)))


@pytest.mark.parametrize("where", [{}, {"file": "", "pos": 0}, connectors.mysql(0, 0)])
def test_rows_of_an_incremental_snapshot_have_no_true_position(where):
    sent = events(connectors.mysql, inserts(range(3)))
    source = {"name": "shop", "db": "shop", "table": "t", "snapshot": "incremental"} | where
    stale = {"op": "r", "after": {"id": 7, "x": 0.0, "y": 0.0}, "source": source, "ts_ms": 2 * HOUR}
    update = [([(stale["after"], table_of([7])[7])], None)]
    stream = [*sent, stale, *events(connectors.mysql, update, 3, sent=3 * HOUR)]
    assert apply(rows_sketch(), stream[:4]).sample().num_rows == 4
    assert has(apply(apply(rows_sketch(), stream), stream), table_of([0, 1, 2, 7]))
    with pytest.raises(ss.SketchError, match="later snapshot"):
        apply(linear_sketch(), stream)


def test_a_transaction_may_start_before_a_read_only_chunk():
    def event(op, key, commit, lsn):
        source = {"table": "t", "sequence": f'["{commit}","{lsn}"]', "txId": commit}
        source["snapshot"] = "incremental" if op == "r" else "false"
        return {"op": op, "after": table_of([key])[key], "source": source}

    sent = [event("c", 1, 100, 200), event("r", 2, 300, 300), event("c", 3, 300, 210)]
    assert has(apply(rows_sketch(), sent), table_of([1, 2, 3]))


def test_a_transaction_that_was_cut_short_must_come_again():
    first, second, third = lines_of(wal2json_2, inserts(range(3)))
    with pytest.warns(ss.SketchWarning, match="1 change of a transaction that was cut short"):
        apply(apply(rows_sketch(), first + second[:-1]), third)
    assert has(apply(rows_sketch(), first + second[:-1] + first + second), table_of(range(2)))


def test_a_repeat_without_commits_is_noticed():
    lines = [each[1] for each in lines_of(wal2json_2, inserts(range(4)))]
    with pytest.warns(ss.SketchWarning, match="second time.*include-transaction"):
        apply(reloaded(apply(linear_sketch(), lines)), lines)


def subscription(at, keys, progress):
    mark = [{"mz_timestamp": at, "mz_progressed": True, "mz_diff": None}] * progress
    return mark + [row | {"mz_timestamp": at, "mz_diff": 1} for row in table_of(keys).values()]


@sketches
@pytest.mark.parametrize("progress", [True, False])
def test_a_second_subscription_is_doubted_and_further_rows_are_not(make, progress):
    sketch = apply(make(), subscription(10, range(9), progress))
    with pytest.warns(ss.SketchWarning, match="snapshot of a new subscription"):
        apply(sketch.copy(), subscription(90, range(12), progress))
    resumed = subscription(10, [], progress) + subscription(11, range(9, 20), False)
    assert has(apply(sketch, resumed + subscription(12, [20], progress)), table_of(range(21)))


@pytest.mark.parametrize("family", record.SKETCHES)
@pytest.mark.parametrize("name", record.STREAMS)
@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_saved_offsets_go_on(release, name, family):
    stream = json.loads((record.HERE / "streams.json").read_text())[name]
    expected = apply(record.SKETCHES[family](), stream)
    for start in 0, record.cut_of(stream) - (name != "diff"), record.cut_of(stream):
        sketch = ss.load(record.HERE / release / f"{name}-{family}.sketch")
        for part in stream[start : record.cut_of(stream) + 1], stream:
            sketch = reloaded(apply(sketch, part))
        assert sketch == expected and sketch.offsets == expected.offsets


def test_an_iterator_that_blocks_holds_nothing_back(monkeypatch):
    monkeypatch.setattr(iterables, "PAUSE_SECONDS", 0.01)
    sketch, threads = rows_sketch(), set()

    def consumer():
        yield from events(connectors.postgres, FOUND)
        threads.add(threading.current_thread())
        for _ in range(3000):
            if has(sketch, TABLE):
                return
            time.sleep(0.02)
        raise TimeoutError

    apply(sketch, consumer())
    assert threads == {threading.current_thread()}


def test_a_fault_that_is_met_while_the_iterator_blocks_is_raised(monkeypatch):
    monkeypatch.setattr(iterables, "PAUSE_SECONDS", 0.01)

    def consumer():
        yield '{"id": 1}'
        time.sleep(0.2)

    with pytest.raises(ss.SketchError, match="message 1 is not an event"):
        apply(rows_sketch(), consumer())


def test_a_message_has_a_greatest_size(monkeypatch, tmp_path):
    monkeypatch.setattr(parsing, "MOST_BYTES", 300)
    (short,), (long,) = lines_of(wal2json_1, [*inserts([1]), (FOUND[0][0] * 9, None)])
    spread = long.replace('"change": [', '"change": [\n').replace("}, {", "},\n{")[:-2] + "\n]}"
    for text in long + "\n", spread:
        (tmp_path / "c").write_text(text)
        with pytest.raises(ss.SketchError, match="line 1 is longer than 300 bytes"):
            apply(rows_sketch(), tmp_path / "c")
    assert has(apply(rows_sketch(), [short]), table_of([1]))
