"""librdkafka's mock cluster on loopback, against a plain replay of the messages."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.changes.sources.kafka import Kafka
from tests.changes import connectors
from tests.changes.test_following import has, history, linear_sketch
from tests.follow.running import following, until

kafka = pytest.importorskip("confluent_kafka")
FOUND = history(30)


class Topic:
    """A cluster of its own, whose topics have four partitions."""

    def __init__(self):
        self.producer = kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
        (broker,) = self.producer.list_topics("t", timeout=30).brokers.values()
        self.url = f"kafka://{broker.host}:{broker.port}/t"

    def send(self, values, partition=None, key=lambda value: None):
        for k, value in enumerate(values):
            text = value if isinstance(value, bytes) else json.dumps(value)
            where = k % 4 if partition is None else partition
            self.producer.produce("t", text, key(value), partition=where)
        assert not self.producer.flush(30)

    def send_events(self, events):
        for partition in range(4):
            some = [e for e in events if (e["after"] or e["before"])["id"] % 4 == partition]
            self.send(
                some, partition, lambda e: json.dumps({"id": (e["after"] or e["before"])["id"]})
            )

    def follow(self, **options):
        return ss.follow("s", self.url, once=True, **options)


@pytest.fixture
def topic():
    return Topic()


def updates(count, seed=0):
    rng = np.random.default_rng(seed)
    parts = (
        rng.integers(50, size=count),
        rng.choice(["x", "y"], count),
        rng.integers(1, 99, count) / 4,
    )
    return [*map(list, zip(*(part.tolist() for part in parts), strict=True))]


def replayed(triples):
    sketch = linear_sketch()
    sketch.extend(triples)
    return sketch


@pytest.mark.parametrize("like", [None, linear_sketch()])
def test_debezium_with_a_connector_that_starts_again(topic, like):
    first, again = (connectors.events(connectors.postgres, FOUND, sent=n * 10**7) for n in (1, 2))
    topic.send_events(first[:90])
    topic.follow(like=like)
    topic.send_events(again[20:60])
    with pytest.warns(ss.SketchWarning, match="before the saved position"):
        topic.follow()
    topic.send_events(again[60:])
    assert has(topic.follow(), FOUND[-1][1])


def test_a_failover_stops_it_until_restart(topic):
    key = lambda _: '{"schema": {}, "payload": {"id": 1}}'  # noqa: E731
    topic.send(connectors.events(connectors.mysql, FOUND[:9]), 0, key)
    topic.send(connectors.events(connectors.mysql, FOUND[9:], made=10**8, file=2), 0, key)
    with pytest.raises(ss.SketchError, match=r"t\[0\], offset .* no repeat.*restart"):
        topic.follow(skip_bad=True)
    assert has(ss.load("s"), FOUND[8][1])
    assert has(topic.follow(restart=True), FOUND[-1][1])


def test_updates_as_lists_and_as_objects(topic, cli):
    triples = updates(600)
    topic.send(triples[:300])
    topic.send(
        dict(zip(["user", "metric", "amount"], each, strict=True)) for each in triples[300:400]
    )
    cli(f"follow s {topic.url} --once --update-fields user,metric,amount")
    topic.send(triples[400:])
    assert "saved 200 changes; 0 messages behind" in cli(f"follow s {topic.url} --once").err
    sketch = ss.load("s")
    assert sketch.columns == ("x", "y") and sketch.offsets == {f"t[{k}]": 150 for k in range(4)}
    events = [dict(zip(["user", "metric", "amount"], each, strict=True)) for each in triples]
    assert sketch == ss.sketch(events, update_fields=("user", "metric", "amount"))


def test_updates_correct_a_row_sketch(topic):
    sketch = ss.RowSketch(ids="id")
    sketch.insert({"id": [1, 2], "x": [1.0, 2.0]})
    sketch.save("s")
    topic.send([[1, "x", 4], [2, "x", 0.5], [1, "x", 1]])
    topic.follow()
    assert topic.follow().sample()["x"].to_pylist() == [6, 2.5]


def test_rows_must_be_asked_for(topic):
    topic.send({"x": k, "y": 2} for k in range(9))
    with pytest.raises(ss.SketchError, match="the format rows"):
        topic.follow()
    topic.follow(format="rows")
    assert sorted(topic.follow().sample()["x"].to_pylist()) == list(range(9))


@pytest.mark.parametrize("bad", [b"{", [1, "x"], [1, "x", "2"], [1, "z", 2], [1, "x", 1e300]])
def test_a_bad_message_stops_it_or_is_counted(topic, bad, cli):
    triples = updates(20)
    topic.send([*triples[:12], bad, *triples[12:]], 0)
    for _ in range(2):
        with pytest.raises(ss.SketchError, match=r"t\[0\], offset 12\b"):
            topic.follow(like=linear_sketch())
        assert ss.load("s") == replayed(triples[:12])
    assert topic.follow(skip_bad=True) == replayed(triples)
    assert cli("info s --json").json["bad"] == 1


def test_expired_messages_and_another_cluster_are_errors(topic):
    topic.send(updates(4))
    before = topic.follow(like=linear_sketch())
    with pytest.raises(ss.SketchError, match="another cluster"):
        (other := Topic()).follow()
    for _ in range(8):  # the mock keeps 5 MiB of a partition
        topic.send([b" " * 900_000], 1)
    with pytest.raises(ss.SketchError, match=r"t\[1\] has lost the offsets 1 to.*remove the"):
        topic.follow()
    assert ss.load("s") == before and other.url != topic.url


def test_a_new_partition_is_read_from_its_start(topic, monkeypatch):
    """The mock's topics cannot grow, so the last partition is hidden at first."""
    triples, listed = updates(40), Kafka._partitions
    topic.send(triples)
    with monkeypatch.context() as patch:
        patch.setattr(Kafka, "_partitions", lambda self: listed(self)[:3])
        assert len(topic.follow(like=linear_sketch()).offsets) == 3
    assert topic.follow() == replayed(triples)


def test_a_topic_that_was_made_anew_is_an_error(topic, monkeypatch):
    topic.send(updates(4))
    topic.follow(like=linear_sketch())
    monkeypatch.setattr("streamsketch.changes.sources.kafka._hash_of", lambda message: 1)
    with pytest.raises(ss.SketchError, match="another message at offset 0.*made anew"):
        topic.follow()


def test_no_secret_is_shown(topic, cli):
    Path("settings").write_text("# for the cluster\nsasl.password = hunter2\n")
    topic.send(updates(4))
    said = cli(f"follow s {topic.url} --once --config settings").err
    said += cli(
        f"follow s {topic.url} --config ssl.key.pem=hunter2 --config security.protocol=ssl",
        status=1,
    ).err
    said += cli(f"follow s {topic.url.replace('//', '//me:hunter2@')}", status=1).err
    assert "hunter2" not in said and b"hunter2" not in Path("s").read_bytes()


def test_it_goes_on_after_a_kill(topic):
    triples = updates(900)
    linear_sketch().save("s")
    for stop, how in (300, signal.SIGKILL), (900, signal.SIGINT):
        with following("s", topic.url) as process:
            topic.send(triples[300 * (stop > 300) : stop])
            expected = replayed(triples[:stop])
            until(lambda: ss.load("s") == expected, process)  # noqa: B023
            process.send_signal(how)
            assert process.wait(120) == (0 if how == signal.SIGINT else -how)
