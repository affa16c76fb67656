"""Guessed limits save time and change nothing, whether the guess is good or bad."""

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.sketches.rows import limits as pilot


@pytest.mark.parametrize("is_misleading", [False, True])
@pytest.mark.parametrize("settings", [{}, {"ids": "id"}, {"ids": "id", "weights": "w"}])
def test_a_large_table_gives_the_sketch_of_its_parts(monkeypatch, settings, is_misleading):
    rng, rows = np.random.default_rng(0), 40_000
    frame = pd.DataFrame({"id": rng.permutation(rows), "x": rng.standard_t(2, rows)})
    frame = frame.assign(w=rng.random(rows), day=pd.date_range("2026", periods=rows, freq="h"))
    frame["city"] = rng.choice(["a", "b"], rows, p=[0.999, 0.001])
    if is_misleading:  # just the rows that are looked at
        frame.loc[::80, "x"] *= 1e6
    verdicts, has_held = [], pilot.has_held
    monkeypatch.setattr(pilot, "has_held", lambda *a: verdicts.append(has_held(*a)) or verdicts[-1])
    whole, parts = ss.RowSketch(1000, **settings), ss.RowSketch(1000, **settings)
    whole.insert(frame)
    parts.insert(frame[start : start + 4000] for start in range(0, rows, 4000))
    assert verdicts == [not is_misleading]
    assert whole.to_bytes() == parts.to_bytes()


def test_many_versions_of_few_rows_are_held_whole():
    sketch = ss.RowSketch(100, ids="id")
    sketch.insert({"id": np.arange(5000) % 90, "x": np.arange(5000.0)})
    assert sketch.complete
    assert sorted(sketch.sample()["x"].to_pylist()) == list(range(4910, 5000))
