"""Every way of feeding takes the same values, to the same effect, and refuses the same."""

import array
import datetime
import enum
import sqlite3
import sys
import types
from collections import deque, namedtuple
from contextlib import closing
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss

KEY, COLUMN, DELTA = range(3)
USUAL = (7, 1, 2.0)
Number = enum.IntEnum("Number", "ONE")
Name = enum.StrEnum("Name", "y")


class Measure(float):
    pass


class Floatable:
    def __float__(self):
        return 1.0


def boxed(value):
    box = np.empty(1, object)
    box[0] = value
    return box


def typed(value):
    """In an array of the value's own type, where NumPy has one."""
    return np.array([value]) if isinstance(value, np.generic | bool | float) else boxed(value)


# The last two follow a usual update, whose types must not be taken for those of the next.
ROUTES = {
    "update": lambda sketch, update: sketch.update(*update),
    "extend": lambda sketch, update: sketch.extend([update]),
    "extend, by iterators": lambda sketch, update: sketch.extend([iter(update)]),
    "lists": lambda sketch, update: sketch.update_many(*zip(update)),
    "object arrays": lambda sketch, update: sketch.update_many(*map(boxed, update)),
    "typed arrays": lambda sketch, update: sketch.update_many(*map(typed, update)),
    "extend, second": lambda sketch, update: sketch.extend([(7, 1, 0.0), update]),
    "lists, second": lambda sketch, update: sketch.update_many(
        *zip((7, 1, 0.0), update, strict=True)
    ),
}

TIMES = [
    np.datetime64("NaT", "ns"),
    np.datetime64(1, "D"),
    np.timedelta64(1, "s"),
    datetime.date(2024, 1, 1),
    datetime.timedelta(1),
    pd.Timestamp(1),
    pd.Timedelta(1),
]
COMPLEX = [1 + 0j, np.complex128(1 + 2j)]
ARRAYS = [[1], (1.5,), np.array([1]), np.array([[1.0]]), np.array([1, 1]), pd.Series([1])]
ARRAYS += [np.array(1j), np.array("1"), np.array(np.timedelta64(1, "ns"))]
NEVER = [*TIMES, *COMPLEX, *ARRAYS, None, pd.NA, Floatable()]
WHOLE = [1.0, np.float32(1), Decimal(1), Fraction(1)]
NOT_WHOLE = [0.5, -1.0, np.inf, np.nan, Decimal("sNaN"), Decimal("0.5"), Fraction(1, 2)]
DOUBTFUL = [np.datetime64(1, "ns"), np.timedelta64(1, "ns"), np.complex64(1)]
REFUSED = {
    KEY: [*NEVER, *DOUBTFUL, *WHOLE, np.True_, 2**64, memoryview(b"a")],
    COLUMN: [
        *NEVER,
        *DOUBTFUL,
        *NOT_WHOLE,
        np.array(1),
        b"y",
        "1",
        -1,
        np.int8(-1),
        np.uint64(2**63),
    ],
    DELTA: [*NEVER, "1", b"1", np.str_("1"), np.bytes_(b"1"), Decimal("sNaN"), np.float32("inf")],
}
# Each with the plain value that it stands for.
TAKEN = {
    KEY: [
        *((one, 1) for one in (np.int8(1), np.uint64(1), Number.ONE, np.array(1))),
        *((y, "y") for y in (np.str_("y"), Name.y, b"y", bytearray(b"y"), np.bytes_(b"y"))),
        (np.int64(0), 0),
        (2**64 - 1, -1),
    ],
    COLUMN: [
        (j, 1) for j in ("y", np.str_("y"), Name.y, np.uint8(1), np.int64(1), Number.ONE, *WHOLE)
    ],
    DELTA: [
        *((one, 1.0) for one in (1, True, np.True_, np.uint64(1), Number.ONE, np.array(1))),
        *((half, 0.5) for half in (Decimal("0.5"), Fraction(1, 2), Measure(0.5), np.array(0.5))),
        *((kind(0.5), 0.5) for kind in (np.float16, np.float32, np.float64, np.longdouble)),
        (np.int8(-128), -128.0),
        (2**64, 2.0**64),
    ],
}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["leveled", "embedding"])
def empty(request):
    if request.param == "leveled":
        return lambda: ss.RegressionSketch(["x", "y"], buckets=16, max_rows=100)
    return lambda: ss.CountSketch(["x", "y"], size=16)


def having(part, value):
    return (*USUAL[:part], value, *USUAL[part + 1 :])


@pytest.mark.parametrize("part", REFUSED)
@pytest.mark.parametrize("route", ROUTES)
def test_odd_values_are_refused(empty, route, part):
    sketch, taken = empty(), []
    for value in REFUSED[part]:
        try:
            ROUTES[route](sketch, having(part, value))
        except ss.SketchError as error:
            assert isinstance(error, TypeError | ValueError), value
        else:
            taken.append(value)
    assert not taken
    assert sketch == empty()


@pytest.mark.parametrize("part", TAKEN)
@pytest.mark.parametrize("route", ROUTES)
def test_unusual_values_are_taken_for_what_they_are(empty, route, part):
    for value, plain in TAKEN[part]:
        sketch, expected = empty(), empty()
        ROUTES[route](sketch, having(part, value))
        expected.update_many(*zip(having(part, plain)))
        assert sketch == expected != empty(), value


@pytest.mark.parametrize("route", ROUTES)
def test_doubtful_values_are_taken_with_a_warning_or_refused(empty, route):
    cases = [(KEY, True), (COLUMN, True), (COLUMN, np.True_), *((DELTA, d) for d in DOUBTFUL)]
    for part, value in cases:
        sketch, expected = empty(), empty()
        is_single = route.startswith(("update", "extend"))
        if (part == DELTA and not is_single) or (part == KEY and route == "typed arrays"):
            with pytest.raises(TypeError):
                ROUTES[route](sketch, having(part, value))
        else:
            with pytest.warns(ss.SketchWarning, match="is taken for"):
                ROUTES[route](sketch, having(part, value))
            expected.update(*having(part, 1))
        assert sketch == expected, value


def test_an_update_is_any_three_values_in_order(empty):
    records = np.array([USUAL], "i8,i2,f4")
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        row = database.execute("select 7, 'y', 2.0").fetchone()
    updates = [
        *(kind(USUAL) for kind in (tuple, list, deque, iter)),
        namedtuple("Update", "i j delta")(*USUAL),
        np.array(USUAL, object),
        np.array([7, 1, 2]),
        array.array("q", [7, 1, 2]),
        records[0],
        records.view(np.recarray)[0],
        pd.Series({"i": 7, "j": "y", "delta": 2.0}),
        dict(enumerate(USUAL)).values(),
        row,
    ]
    sketch, expected = empty(), empty()
    sketch.extend(updates)
    expected.update(7, 1, 2.0 * len(updates))
    assert sketch == expected


def test_other_things_of_three_parts_are_no_update(empty):
    mapping, data = dict.fromkeys([0, 1, 2]), b"\0\1\2"
    updates = [mapping, types.MappingProxyType(mapping), mapping.keys(), {0, 1, 2}, "xy1"]
    updates += [frozenset(mapping), data, bytearray(data), memoryview(data), np.void(data)]
    sketch = empty()
    for update in [*updates, np.array(3), [0, 1], (0, 1, 2, 3), iter([0, 1, 2, 3])]:
        with pytest.raises(ValueError, match=r"update 0 is bad: an update must be \(i, j, delta"):
            sketch.extend([update])
    assert sketch == empty()


@pytest.mark.parametrize(
    "odd", [{1}, frozenset({1}), {1: 1}, types.MappingProxyType({1: 1}), b"\1", bytearray(b"\1")]
)
def test_keys_and_columns_come_in_sequences(empty, odd):
    for rows, cols in [(odd, [1]), ([1], odd)]:
        with pytest.raises(TypeError, match="must be a sequence"):
            empty().update_many(rows, cols, [1.0])


def test_a_bytearray_is_one_id(empty):
    sketch, expected = empty(), empty()
    sketch.add_rows(bytearray(b"a"), [[0, 2]])
    expected.update(b"a", 1, 2)
    assert sketch == expected


def test_unusual_updates_leak_nothing(empty):
    delta = Measure(0.5)
    item, sketch = deque([1, Name.y, delta]), empty()
    sketch.extend([item])
    watched = (item, delta, Measure, Name.y)
    before = list(map(sys.getrefcount, watched))
    sketch.extend([item] * 100)
    assert list(map(sys.getrefcount, watched)) == before
