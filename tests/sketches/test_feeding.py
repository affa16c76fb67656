"""Bad input is refused with its position and cause, and nothing is lost."""

import sys
import tracemalloc
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import streamsketch as ss


def empty(**options):
    return ss.RegressionSketch(["x", "y"], buckets=64, **options)


@pytest.fixture
def sketch():
    """A sketch with some data, which the test must leave as it is."""
    sketch = empty()
    sketch.insert([[1, 2], [3, 4]])
    before = sketch.to_bytes()
    yield sketch
    assert sketch.to_bytes() == before


BAD_UPDATES = [
    ((1, 0, np.nan), ValueError, "'x' is NaN"),
    ((1, "y", -np.inf), ValueError, "'y' is infinite"),
    ((1, 0, 3e21), ValueError, "beyond the counters' range"),
    ((1, 0, 10**400), ValueError, "too large"),
    ((1, 0, "2.5"), TypeError, "real number"),
    ((1, 0, None), TypeError, "real number"),
    ((1, 0, 2j), TypeError, "real"),
    ((1, 2, 1.0), ValueError, "unknown column 2"),
    ((1, -1, 1.0), ValueError, "unknown column -1"),
    ((1, "Y", 1.0), ValueError, "did you mean 'y'"),
    ((1, 0.5, 1.0), TypeError, "name or an integer"),
    ((1, [0], 1.0), TypeError, "name or an integer"),
    ((1.0, 0, 1.0), TypeError, "float 1.0"),
    ((None, 0, 1.0), TypeError, "NoneType"),
    ((2**64, 0, 1.0), ValueError, "64 bits"),
    ((-(2**63) - 1, 0, 1.0), ValueError, "64 bits"),
    (("\ud800", 0, 1.0), ValueError, "Unicode"),
]


@pytest.mark.parametrize(("update", "kind", "cause"), BAD_UPDATES)
def test_a_bad_update_is_refused(sketch, update, kind, cause):
    with pytest.raises(kind, match=cause) as caught:
        sketch.update(*update)
    assert isinstance(caught.value, ss.SketchError)
    with pytest.raises(kind, match=cause):
        sketch.update_many(*zip(*[(7, 0, 1.0)] * 300, update, strict=True))


@pytest.mark.parametrize(
    ("update", "kind", "cause"),
    [*BAD_UPDATES, ((1, 0), ValueError, "must be .i, j, delta"), (5, ValueError, "not 5")],
)
@pytest.mark.parametrize("good", [0, 8192, 9000])
def test_a_stream_stops_at_its_bad_update(update, kind, cause, good):
    before = [(i, i % 2, i / 8) for i in range(good)]
    sketch, expected, stream = empty(), empty(), iter([*before, update, "next"])
    with pytest.raises(kind, match=f"update {good} is bad.*{cause}.*the {good} updates") as caught:
        sketch.extend(stream)
    expected.extend(before)
    assert (caught.value.applied, next(stream)) == (good, "next")
    assert sketch == expected


@pytest.mark.parametrize(("error", "seen"), [(OSError, ss.SketchError), (KeyboardInterrupt,) * 2])
def test_updates_before_a_generator_fails_are_kept(error, seen):
    def stream():
        yield from ((i, "x", 1.0) for i in range(10_000))
        raise error("gone")

    sketch, expected = empty(), empty()
    with pytest.raises(seen, match="the 10000 updates before it were kept") as caught:
        sketch.extend(stream())
    assert isinstance(caught.value.__cause__ or caught.value, error)
    expected.update_many(range(10_000), [0] * 10_000, np.ones(10_000))
    assert sketch == expected


def test_a_stream_may_reuse_its_list_and_leaks_nothing():
    item, key = [0, 0, 0.0], "a key" * 3

    def stream():
        for i in range(50):
            item[:] = (key if i % 2 else i), "y", float(i)
            yield item

    sketch, expected = empty(), empty()
    references = sys.getrefcount(key), sys.getrefcount(item)
    sketch.extend(stream())
    item.clear()
    assert (sys.getrefcount(key), sys.getrefcount(item)) == references
    for update in stream():
        expected.update(*update)
    assert sketch == expected


def test_any_real_number_and_any_integer_key():
    updates = [(np.uint64(2**64 - 1), np.int8(1), Decimal("0.5")), (-1, "y", Fraction(1, 4))]
    updates += [(np.int32(-1), 1, np.float32(2)), (-1, np.str_("y"), 1), (-1, 1, -1.0)]
    one, streamed = empty(), empty()
    for update in updates:
        one.update(*update)
    streamed.extend(updates)
    assert one == streamed
    assert (one.coreset().ids.tolist(), one.coreset().rows.tolist()) == ([-1], [[0, 2.75]])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("at", [0, 777, 199_999])
def test_a_refused_array_call_changes_nothing(sketch, threads, at):
    block = np.random.default_rng(0).normal(size=(200_000, 2))
    block[at, 1] = np.nan
    ids, columns = np.arange(200_000), np.ones(200_000, int)
    where = rf"block\[{at}, 1\], column 'y' is NaN"
    for call in (sketch.insert, sketch.delete, lambda b, **k: sketch.add_rows(ids, b, **k)):
        for form in (block, scipy.sparse.csr_array(block)):
            with pytest.raises(ValueError, match=where):
                call(form, threads=threads)
    with pytest.raises(ValueError, match=rf"deltas\[{at}\], column 'y' is NaN"):
        sketch.update_many(ids, columns, block[:, 1], threads=threads)
    columns[at] = 2
    with pytest.raises(ValueError, match=rf"cols\[{at}\]: unknown column 2"):
        sketch.update_many(ids, columns, block[:, 0], threads=threads)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: s.update_many([1, 2], [0], [1.0, 2.0]), "one length, not 2, 1 and 2"),
        (lambda s: s.update_many(np.array([1.0]), [0], [1.0]), r"rows\[0\].*float"),
        (lambda s: s.update_many([1], np.array([0.5]), [1.0]), r"cols\[0\]"),
        (lambda s: s.update_many("ab", [0, 0], [1.0, 1.0]), "sequence of keys"),
        (lambda s: s.insert([[1, 2], [3]]), r"ragged: block\[1\] has length 1"),
        (lambda s: s.insert(np.ones((2, 3))), "must have 2 columns"),
        (lambda s: s.insert(np.ma.masked_equal([[1, 2]], 2)), r"block\[0, 1\] is masked"),
        (lambda s: s.insert(np.ones((1, 2), complex)), "real numbers"),
        (lambda s: s.insert([[1, 2]], ids=[1, 2]), "2 ids for 1 rows"),
        (lambda s: s.insert([[1, 2]], weights=[-1]), r"weights\[0\] is negative"),
        (
            lambda s: s.insert([[1, 2], [1e20, 1]], weights=[1, 99]),
            r"block\[1\] is beyond.*times its weight",
        ),
        (lambda s: s.insert([[0, 0]], weights=[1e22]), "times its weight"),
        (lambda s: s.insert(pd.DataFrame({"x": [1], "Y": [2]})), "unknown column 'y'"),
        (lambda s: s.insert(pd.DataFrame({"x": [1], "y": ["2"]})), "'y' holds text"),
        (
            lambda s: s.insert(pl.DataFrame({"x": [1, None], "y": [2, 3]})),
            "row 1, column 'x' is NaN",
        ),
        (lambda s: s.insert([[1, 2]], threads=0), "threads"),
        (lambda s: s.extend(5), "iterable"),
    ],
)
def test_malformed_arguments(sketch, call, cause):
    with pytest.raises(ss.SketchError, match=cause):
        call(sketch)


@pytest.mark.parametrize("resolution", [2.0**-56, 0.01, 3.0, 1e-7])
def test_every_way_in_has_the_same_range(resolution):
    limit = float(empty(resolution=resolution)._table.sums.checker.ranges[0, 1])
    for call in (
        lambda sketch, value: sketch.update(1, 0, value),
        lambda sketch, value: sketch.extend([(2, 0, value)]),
        lambda sketch, value: sketch.update_many([3], [0], [value]),
        lambda sketch, value: sketch.add_rows([4], [[value, 0]]),
    ):
        sketch = empty(resolution=resolution)
        call(sketch, -np.nextafter(limit, 0).item())
        with pytest.raises(ValueError, match="range"):
            call(sketch, limit)
        assert sketch.coreset().rows[:, 0] == pytest.approx([-(2.0**127) * resolution])


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.update(1, 1, 1e-20),
        lambda s: s.extend([(1, 1, 1e-20), (1, 0, 1.0)]),
        lambda s: s.update_many([1, 1], [0, 1], [1.0, 1e-20]),
        lambda s: s.insert([[1, 1]] * 999 + [[1, 1e-20]]),
        lambda s: s.insert([[0, 1e-10]], weights=1e-10),
    ],
)
def test_values_below_the_resolution_draw_a_warning(sketch, call):
    with pytest.warns(ss.SketchWarning, match="'y' are too small for its resolution") as caught:
        call(empty())
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"), pytest.raises(ss.SketchWarning):
        call(sketch)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_are_matched_by_name(frame):
    names = ["x", "kind=a", "kind=b", "y"]
    sketch, expected = (ss.RegressionSketch(names, buckets=64) for _ in "ab")
    data = {"y": [1.5, 2.5], "note": ["p", None], "kind": ["b", "a"], "x": [True, False]}
    sketch.insert(frame(data))
    expected.insert([[1, 0, 1, 1.5], [0, 1, 0, 2.5]])
    assert sketch == expected
    later = frame(data | {"kind": ["a", "ab"]})
    with pytest.raises(ValueError, match="'kind=ab'.*with_columns"):
        sketch.insert(later)
    wider = sketch.with_columns(["kind=ab"])
    wider.insert(later)
    assert wider.columns == ("x", "kind=a", "kind=ab", "kind=b", "y")
    assert [0, 0, 1, 0, 2.5] in wider.coreset().rows.tolist()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": 0}, "columns"),
        ({"columns": "xy"}, "list of names"),
        ({"columns": ["x", "x"]}, "'x' is named 2 times"),
        ({"buckets": 101}, "even"),
        ({"buckets": 4096.0}, "integer"),
        ({"buckets": 2**30}, "buckets in all"),
        ({"seed": -1}, "seed"),
        ({"max_rows": 0}, "max_rows"),
        ({"max_rows": 10, "expected_rows": 11}, "expected_rows"),
        ({"resolution": 0}, "resolution"),
        ({"resolution": [1, 1, 1]}, "one number or 2"),
        ({"key_hash": "md5"}, "murmur3"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(ss.SketchError, match=cause):
        ss.RegressionSketch(**{"columns": 2} | options)


def test_memory_does_not_grow_with_the_stream():
    sketch, peaks = empty(), []
    sketch.extend([(0, 0, 1.0)])
    for count in (10_000, 60_000):
        tracemalloc.start()
        sketch.extend((i, 0, 1.0) for i in range(count))
        for i in range(count):
            sketch.update(i, 1, 1.0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_checkpoint_from_inside_a_stream_has_every_update_so_far(tmp_path):
    sketch, expected = empty(), empty()

    def stream():
        for i in range(20_000):
            if i in (500, 9000):
                sketch.save(tmp_path / "point", position=i)
            yield i, 0, 1.0

    sketch.extend(stream())
    resumed = ss.load(tmp_path / "point")
    resumed.extend((i, 0, 1.0) for i in range(resumed.position, 20_000))
    expected.add_rows(range(20_000), [[1, 0]] * 20_000)
    assert sketch == resumed == expected


def test_a_warning_made_an_error_stops_a_stream_like_a_bad_update():
    updates = [(1, 0, 2.0), (2, 0, 1e-30), (3, 0, 4.0), (4, 0, 1e-30), (5, 0, 6.0)]
    sketch, stream = empty(), iter(updates)
    with warnings.catch_warnings(action="error"), pytest.raises(ss.SketchWarning) as caught:
        sketch.extend(stream)
    assert caught.value.applied == 1
    with pytest.warns(ss.SketchWarning):
        sketch.extend(stream)
    assert sorted(sketch.coreset().ids) == [1, 3, 5]


@pytest.mark.parametrize(
    "block",
    [
        pd.Series({"y": 1.15, "note": "a", "x": 3}),
        {"y": 1.15, "x": 3},
        pd.DataFrame({"y": [Decimal("1.15")], "x": pd.Categorical([3])}),
        pd.DataFrame({"y": pd.arrays.SparseArray([1.15]), "x": np.array([3], np.longdouble)}),
    ],
)
def test_labelled_and_typed_rows_are_read_as_the_numbers_they_hold(block):
    sketch = empty()
    sketch.insert(block)
    sketch.delete([[3, Decimal("1.15")]])
    assert sketch == empty()


@pytest.mark.parametrize(
    "column", [pd.cut([1], [0, 2]), [b"1"], pd.period_range("2024", periods=1), [[1]], [{1}]]
)
def test_columns_that_hold_no_numbers_are_named(sketch, column):
    with pytest.raises(ss.SketchError, match="column 'y'"):
        sketch.insert(pd.DataFrame({"x": [1], "y": column}))


def test_settings_and_coefficients_may_come_by_name():
    sketch = empty(resolution={"y": 0.01, "x": 1})
    assert sketch.resolution.tolist() == [1, 0.01]
    wide = ss.RegressionSketch(["a", "b", "y"])
    wide.insert([1, 10, 0])
    assert wide.cost(pd.Series({"b": 2, "a": 3})) == 23
