"""The fast routes agree with the definition of a cell, and that with Python's own formatting."""

import math

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsketch.values import cells
from streamsketch.values.column import Column

STYLES = [
    cells.Style(mark, presumed)
    for mark, presumed in [(".", False), (".", True), (",", False), (None, False)]
]


def outcome(column, style):
    try:
        return [None if math.isnan(v) else v for v in Column(column, style).numbers()]
    except cells.BadCell as error:
        return error.index, str(error)


@settings(max_examples=150)
@given(
    st.lists(st.none() | st.from_regex(r"[-+(]?([0-9]{0,3}[., 'e]?){0,3}[-)\n]?", fullmatch=True)),
    st.sampled_from(STYLES),
)
def test_arrow_and_python_read_numbers_alike(texts, style):
    assert outcome(pa.array(["x", *texts], pa.string())[1:], style) == outcome(texts, style)


@given(st.floats(-1e15, 1e15), st.sampled_from([",.", ".,", " ,", "'."]))
def test_formatted_numbers_come_back(value, marks):
    text = f"{value:,.3f}".translate(str.maketrans(",.", marks))
    assert cells.number(text, cells.Style(marks[1])) == float(f"{value:.3f}")
