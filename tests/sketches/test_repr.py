"""A sketch's repr says what it holds, and is safe to ask for at any moment."""

import re

import numpy as np
import pytest

import streamsketch as ss

ROWS = np.random.default_rng(0).normal(size=(20_000, 2))


def estimate(sketch):
    return int(re.search(r"about ([\d,]+) rows", repr(sketch))[1].replace(",", ""))


def test_a_row_sketch():
    sketch = ss.RowSketch(2000, ids="id")
    assert repr(sketch) == "<RowSketch(size=2000, ids='id') with no rows yet>"
    for k in range(3):
        sketch.insert({"id": k, "y": 1.5})
    assert repr(sketch) == "<RowSketch(size=2000, ids='id') of 'id', 'y': 3 rows, all held>"
    sketch.insert({"id": np.arange(20_000), "y": ROWS[:, 0]})
    assert estimate(sketch) == pytest.approx(20_000, rel=0.15)
    assert repr(sketch).endswith(f"{len(sketch.sample()):,} held>")


def test_a_row_sketch_that_is_reading():
    def rows():
        assert repr(sketch) == "<RowSketch(size=50)>"
        yield {"y": 1}

    def later():
        yield {"y": [1]}
        yield from ({"y": [row["y"]]} for row in rows())

    sketch = ss.RowSketch(50)
    sketch.insert(later())
    assert "2 rows" in repr(sketch)


def test_a_linear_sketch():
    sketch = ss.RegressionSketch(["x", "y"], buckets=512)
    assert repr(sketch).startswith("<RegressionSketch(") and "buckets=512" in repr(sketch)
    assert repr(sketch).endswith(" of 'x', 'y': empty>")
    sketch.update("a", "y", 2)
    assert repr(sketch).endswith(": 1 row>")
    sketch.update_many(np.arange(20_000), np.zeros(20_000, int), ROWS[:, 0])
    assert estimate(sketch) == pytest.approx(20_000, rel=0.15)
    whole = ss.RegressionSketch(["x", "y"], buckets=512)
    whole.insert(ROWS)
    assert repr(whole).endswith(": 20,000 rows>")


def test_a_wide_embedding():
    sketch = ss.CountSketch(100, size=16)
    sketch.update(1, 1, 1)
    assert repr(sketch).endswith("'x7' and 92 more: not empty>")
