import json
import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from tests.sketches.model import Model, parse, write

GOLDEN = Path(__file__).parent.parent / "golden"
UPDATES = [
    (key, column, (k % 17 - 8.25) * 3.0 ** (k % 23 - 4))
    for k in range(1500)
    for key, column in [((k * 7919, f"row {k}", -k - 1, bytes([k % 256, 0]))[k % 4], k % 3)]
]
ROWS = [[k % 5, k / 7, 2 * (k % 5) - k / 7 + k % 3] for k in range(300)]
GOLDEN_SETTINGS = {
    "v1-regression": (ss.RegressionSketch, {"buckets": 32, "max_rows": 10**5, "seed": 7}),
    "v1-regression-hinted": (
        ss.RegressionSketch,
        {"buckets": 64, "max_rows": 10**6, "expected_rows": 2000, "seed": 2**64 - 1}
        | {"resolution": [0.001, 1e-9, 2.0**-56], "key_hash": "murmur3"},
    ),
    "v1-sampler": (ss.L1Sampler, {"buckets": 16, "max_rows": 4000}),
}


def golden_sketch(name):
    """What each golden file was saved from. Neither this nor the files may ever change."""
    kind, options = GOLDEN_SETTINGS[name]
    sketch = kind(["x", "größe", "y"], **options)
    sketch.extend(UPDATES)
    if kind is ss.RegressionSketch:
        sketch.insert(ROWS)
        sketch.insert(ROWS[:9], ids=range(9), weights=2.5)
        sketch.delete(ROWS[:20])
    return sketch


@pytest.mark.parametrize("name", GOLDEN_SETTINGS)
def test_golden_files_open_merge_and_take_updates(name):
    old, new = ss.load(GOLDEN / f"{name}.sketch"), golden_sketch(name)
    assert old == new
    assert old.position == {"offsets": [3, 14]}
    new.position = old.position
    description, state = parse(new.to_bytes())
    del description["schema"]
    assert (description, state) == parse((GOLDEN / f"{name}.sketch").read_bytes())
    old.extend(UPDATES)
    new.extend(UPDATES)
    assert (old + new) - new == new


def test_a_golden_file_is_what_the_documented_format_gives():
    description, state = parse((GOLDEN / "v1-regression-hinted.sketch").read_bytes())
    model = Model(description)
    for update in UPDATES:
        model.update(*update)
    for k, row in enumerate(ROWS):
        if k >= 20:
            model.insert(row)
        if k < 9:
            model.insert(row, k, 2.5)
    assert model.state() == state


@pytest.fixture(scope="module")
def data():
    sketch = ss.RegressionSketch(2, buckets=16, max_rows=8)
    sketch.insert([[1, 2], [3, 4]])
    return sketch.to_bytes()


def test_the_stored_tier_table_is_the_one_used(data):
    description = parse(data)[0]
    description["options"]["levels"] = [["b400000000000000", 6], ["0000000000000000", 40]]
    model = Model(description)
    sketch = ss.from_bytes(write(description, model.state()))
    for i in range(50):
        sketch.update(i, 1, 1.0)
        model.update(i, 1, 1.0)
    assert parse((sketch + sketch.with_columns([]) - sketch).to_bytes())[1] == model.state()
    with pytest.raises(ValueError, match="levels differs"):
        sketch + ss.from_bytes(data)


def test_every_truncation_and_every_altered_byte_is_refused(data):
    for length in range(len(data)):
        with pytest.raises(ss.SketchError, match="truncated|empty"):
            ss.from_bytes(data[:length])
        altered = bytearray(data)
        altered[length] ^= 0x10
        with pytest.raises(ss.SketchError):
            ss.from_bytes(altered)
    with pytest.raises(ValueError, match="follow its end"):
        ss.from_bytes(data + b"\0")
    with pytest.raises(ValueError, match="not a streamsketch file"):
        ss.from_bytes(pickle.dumps([1]))
    with pytest.raises(TypeError, match="bytes"):
        ss.from_bytes("a.sketch")


def test_a_newer_file_asks_for_an_upgrade(data):
    description, state = parse(data)
    with pytest.raises(ValueError, match="version 4, newer.*upgrade"):
        ss.from_bytes(write(description, state, version=4))
    with pytest.raises(ValueError, match="no sketch of kind 'Future'"):
        ss.from_bytes(write(description | {"kind": "Future"}, state))


def test_lies_under_a_good_checksum_are_refused_without_allocating(data):
    description, state = parse(data)

    def with_options(**changes):
        return description | {"options": description["options"] | changes}

    huge = with_options(levels=[["0000000000000000", 2**30]])
    lies = [
        write(huge, state),
        write(huge, state, size=2**30 * 64 + 8),
        write(description, state + bytes(10**7), size=len(state)),
        write(description, state[:-8], size=len(state)),
        write(description, state[:-8] + b"\xff" * 8),
        write(description | {"columns": 60_000}, state),
        write(description | {"options": None}, state),
        write([], state),
        write(with_options(colour="red"), state),
        write(with_options(levels=[]), state),
        write(with_options(levels=[["0000000000000000", 15]]), state),
        write(with_options(levels=[["8100000000000000", 8], ["0", 8]]), state),
        write(with_options(levels=[["8000000000000000", 16]]), state),
    ]
    tracemalloc.start()
    for lie in lies:
        with pytest.raises(ValueError, match="damaged"):
            ss.from_bytes(lie)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, data, step):
    def fail(*_):
        raise OSError(28, "No space left on device")

    path, sketch = tmp_path / "a.sketch", ss.from_bytes(data)
    sketch.save(path, position=1)
    before = path.read_bytes()
    sketch.update(1, 1, 1.0)
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="No space.*a.sketch"):
        sketch.save(path, position=2)
    assert (path.read_bytes(), os.listdir(tmp_path), sketch.position) == (before, ["a.sketch"], 1)


def test_save_keeps_links_and_permissions(tmp_path, data):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(0o600)
    link.symlink_to(target)
    ss.from_bytes(data).save(link)
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (data, 0o600)


def test_a_position_comes_back_as_it_went_or_is_refused(data):
    sketch = ss.from_bytes(data)
    sketch.position = {"offset": np.int64(2**62), "parts": (1, "é", None)}
    assert ss.from_bytes(sketch.to_bytes()).position == {"offset": 2**62, "parts": [1, "é", None]}
    assert (sketch + sketch).position is None
    for bad in ({"topic": {0: 5}}, {1, 2}, float("nan"), json, "x" * 2**20):
        with pytest.raises(ss.SketchError, match="position"):
            sketch.position = bad


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seed": 1}, r"seed differs \(0 and 1\)"),
        ({"buckets": 2048}, r"buckets differs \(4096 and 2048\); give both the same buckets"),
        ({"max_rows": 2**30}, "max_rows differs"),
        ({"expected_rows": 10**6}, "expected_rows differs"),
        ({"key_hash": "murmur3"}, "key_hash differs"),
        ({"resolution": [0.01, 2.0**-56]}, "resolution differs"),
        ({"columns": 3}, r"columns differ \(2 and 3\).*'x2'"),
    ],
)
def test_a_merge_names_what_differs(options, cause):
    with pytest.raises(ValueError, match=cause):
        ss.RegressionSketch(2).merge(ss.RegressionSketch(**{"columns": 2} | options))
