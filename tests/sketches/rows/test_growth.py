"""Calls whose work must not grow with what they do not touch. It is counted, and not timed."""

import cProfile
import datetime
import pstats

import numpy as np
import pytest

import streamsketch as ss

IDS = {
    "times": lambda k: str(datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=k)),
    "fractions": lambda k: k + 0.5,
}


def updated(key):
    event = {"op": "u", "before": None, "after": {"at": key, "y": 2.0}, "source": {"table": "t"}}
    return ss.read_changes([event])


@pytest.mark.parametrize("kind", IDS)
def test_one_change_makes_no_more_calls_in_a_larger_sketch(kind):
    def calls(held):
        sketch = ss.RowSketch(ids="at")
        sketch.insert({"at": [*map(IDS[kind], range(held))], "y": [1.0] * held})
        for k in range(2):
            with cProfile.Profile() as profile:
                sketch.apply(updated(IDS[kind](k)))
        return pstats.Stats(profile).total_calls

    assert calls(300) * 1.5 > calls(6000)


def test_an_id_in_another_spelling_is_noticed_among_usual_ones_that_came_before():
    sketch = ss.RowSketch(ids="at")
    sketch.insert({"at": ["2024-01-01", "2024-01-02"], "y": [1.0, 1.0]})
    sketch.apply(updated("2024-01-02"))
    sketch.insert({"at": ["2024/01/03"], "y": [1.0]})
    with pytest.warns(ss.SketchWarning, match="held twice"):
        sketch.apply(updated("2024-01-03"))


@pytest.mark.parametrize("distinct", [1950, 2100, 5000])
def test_guessed_limits_leave_no_trace(distinct):
    ids = np.arange(6000) % distinct
    values = np.random.default_rng(0).standard_t(2, (distinct, 3))[ids]
    table = {"id": ids, "a": values[:, 0], "b": values[:, 1], "y": values[:, 2]}
    guessed, plain = ss.RowSketch(2000, ids="id"), ss.RowSketch(2000, ids="id")
    guessed.insert(table)
    plain.insert(iter([table]))
    assert guessed == plain and guessed.complete == (distinct < 2000)
