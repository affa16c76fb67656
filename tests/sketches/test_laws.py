"""The laws of a linear sketch. A class joins by giving `kind=` anywhere in the package."""

import copy
import functools
import importlib
import inspect
import pickle
import pkgutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import streamsketch as ss
from streamsketch import sketches
from streamsketch.sketches.embeddings import Embedding
from streamsketch.sketches.linear.base import Sketch

for module in pkgutil.walk_packages(sketches.__path__, "streamsketch.sketches."):
    importlib.import_module(module.name)

NAMES = ["a", "b", "c"]
CASES = {kind: (kind, {}) for kind, cls in Sketch.kinds.items() if issubclass(cls, Sketch)} | {
    "exact rows": ("RegressionSketch", {"exact_rows": 1000}),
    "few exact rows": ("RegressionSketch", {"exact_rows": 3}),
    "FCT2": ("FastCauchySketch", {"variant": 2}),
    "OSNAP": ("CountSketch", {"nonzeros": 3}),
    "Stable(1.5)": ("StableSketch", {"p": 1.5}),
    "Exponential(3)": ("ExponentialSketch", {"p": 3}),
    "Sym(TopK)": ("SymSketch", {"norm": ss.TopK(7)}),
}
KEYS = st.one_of(
    st.integers(0, 9), st.integers(-(2**63), 2**64 - 1), st.text("ab", max_size=2), st.binary()
)
DELTAS = st.floats(0.01, 100) | st.floats(-100, -0.01)
STREAMS = st.lists(st.tuples(KEYS, st.sampled_from([0, 1, 2, *NAMES]), DELTAS), max_size=30)
few = settings(max_examples=8)


@pytest.fixture(params=CASES, scope="module")
def make(request):
    kind, options = CASES[request.param]
    cls = Sketch.kinds[kind]
    small = {"size": 24} if "size" in inspect.signature(cls).parameters else {"buckets": 32}

    def make(updates=(), columns=NAMES, **changes):
        sketch = cls(columns, **({"seed": 5} | small | options | changes))
        sketch.extend(updates)
        return sketch

    make.small = small
    return make


def assert_same(first, second, *parts):
    """To the byte, or for a float state to the rounding of the sketches that went into it."""
    if not isinstance(first, Embedding):
        assert first == second and first.to_bytes() == second.to_bytes()
        return
    assert (first.columns, first._options()) == (second.columns, second._options())
    scale = max(np.abs(sketch._snapshot()).max() for sketch in (first, second, *parts))
    np.testing.assert_allclose(first._snapshot(), second._snapshot(), atol=1e-11 * max(scale, 1))


@functools.cache
def table(rows=300):
    """Keys in runs, scattered and repeated, with rows that are partly zero, and their updates."""
    rng = np.random.default_rng(rows)
    ids = np.concatenate([np.arange(rows - 100), rng.integers(-(2**63), 2**63, 50), [7] * 50])
    block = rng.normal(size=(rows, 3)) * (rng.random((rows, 3)) < 0.8)
    i, j = np.nonzero(block)
    return ids, block, (ids[i], j, block[i, j])


def updates():
    return list(zip(*(part.tolist() for part in table()[2]), strict=True))


def test_every_public_sketch_is_here():
    public = {name for name in ss.__all__ if name.endswith(("Sketch", "Sampler"))}
    assert len(public) >= 10 and public - {"RowSketch"} <= set(CASES)  # the one that is not linear


def test_identity(make):
    sketch, empty = make(updates()), make()
    assert sketch != empty and sketch.nbytes == empty.nbytes
    assert sketch + empty == empty + sketch == sketch - empty == sum([sketch]) == sketch
    sketch.update_many([], [], [])
    sketch.add_rows([], np.empty((0, 3)))
    sketch.add_rows([1, 2], np.zeros((2, 3)))
    sketch.update(1, 0, 0.0)
    assert sketch == make(updates())


@few
@given(stream=STREAMS, random=st.randoms())
def test_order(make, stream, random):
    stream = stream + updates()[::9]
    assert_same(make(stream), make(random.sample(stream, len(stream))))


@few
@given(first=STREAMS, second=STREAMS)
def test_grouping(make, first, second):
    a, b, c = make(first), make(second), make(updates())
    whole = make(first + second + updates())
    assert a + b == b + a
    for grouped in ((a + b) + c, a + (b + c), sum([c, a, b]), a.copy().merge(b).merge(c)):
        assert_same(grouped, whole, a, b)
    assert (a, b) == (make(first), make(second))


@few
@given(stream=STREAMS)
def test_inverse(make, stream):
    base, extra = make(updates()), make(stream)
    assert_same(base + extra - extra, base, extra)
    assert_same(make(stream + updates() + [(i, j, -x) for i, j, x in stream]), base, extra)
    assert base - base == make()


def test_a_sketch_merges_with_itself(make):
    sketch = make(updates())
    sketch += sketch
    assert_same(sketch, make(updates() * 2))
    sketch -= sketch
    assert sketch == make()


def test_every_way_of_feeding_agrees(make):
    ids, block, entries = table()
    frame = pd.DataFrame(block, columns=NAMES)[["c", "a", "b"]]
    for feed in (
        lambda s: [s.update(*update) for update in updates()],
        lambda s: s.extend((i, NAMES[j], delta) for i, j, delta in updates()),
        lambda s: s.update_many(*entries),
        lambda s: s.update_many(*zip(*updates(), strict=True)),
        lambda s: s.add_rows(ids, block),
        lambda s: s.add_rows(ids[::-1], np.asfortranarray(block)[::-1]),
        lambda s: s.add_rows(ids.view(np.uint64), frame),
        lambda s: s.add_rows(ids, sparse.csr_array(block)),
        lambda s: s.add_rows(ids, sparse.coo_matrix(block)),
        lambda s: [s.add_rows(ids[k : k + 7], block[k : k + 7]) for k in range(0, len(ids), 7)],
    ):
        sketch = make()
        feed(sketch)
        assert_same(sketch, make(updates()))


@pytest.mark.parametrize("key_hash", ["xxh3", "murmur3"])
def test_a_text_key_is_its_integer(make, key_hash):
    names, block = [f"row {k % 40}" for k in range(50)], table()[1][:50]
    by_name, by_number = make(key_hash=key_hash), make(key_hash=key_hash)
    by_name.add_rows(names, block)
    by_number.add_rows([by_number.key(name.encode()) for name in names], block)
    assert by_name == by_number != make(key_hash=key_hash)


def test_threads_agree_and_fail_together(make):
    ids, block, entries = table(240_000)
    single, rows, many = make(), make(), make()
    single.add_rows(ids, block)
    rows.add_rows(ids, block, threads=3)
    many.update_many(*entries, threads=2)
    assert_same(rows, single)
    assert_same(many, single)
    before, spoilt = rows.copy(), block.copy()
    spoilt[-2, 1] = np.nan
    for threads in (1, 2):
        with pytest.raises(ss.SketchError, match=r"block\[239998, 1\], column 'b' is NaN"):
            rows.add_rows(ids, spoilt, threads=threads)
        assert rows == before


def test_round_trips(make, tmp_path):
    sketch = make(updates())
    sketch.update("still buffered", "b", 2.5)
    sketch.position = {"offset": 12}
    sketch.save(tmp_path / "saved")
    for twin in (
        ss.from_bytes(sketch.to_bytes()),
        ss.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(sketch)),
        copy.deepcopy(sketch),
        sketch.copy(),
    ):
        assert type(twin) is type(sketch) and twin.position == {"offset": 12}
        assert twin == sketch and twin.to_bytes() == sketch.to_bytes()
        twin.extend(updates())
        assert_same(twin, sketch.copy().merge(make(updates())))


def test_damaged_bytes_are_refused(make):
    data = make(updates()).to_bytes()
    for cut in np.linspace(0, len(data) - 1, 12).astype(int):
        for damaged in (data[:cut], data[:cut] + bytes([data[cut] ^ 4]) + data[cut + 1 :]):
            with pytest.raises(ss.SketchError):
                ss.from_bytes(damaged)


def test_new_columns_were_zero_all_along(make):
    named = [(i, NAMES[j], delta) for i, j, delta in updates()]
    late = [(i, "z", delta) for i, _, delta in named]
    order = ["c", "z", *(f"x{k}" for k in range(30)), "a", "b"]  # enough to move any default
    widened, direct = make(named).with_columns(order), make().with_columns(order)
    widened.extend(late)
    direct.extend(late + named)
    assert (
        widened.columns == tuple(order)
        and widened._table.sums.options() == make()._table.sums.options()
    )
    assert_same(widened, direct)
    assert_same(ss.from_bytes(widened.to_bytes()), direct)


def test_columns_merge_by_name(make):
    named = [(i, NAMES[j], delta) for i, j, delta in updates()]
    assert_same(make(named) + make(named, columns=["c", "a", "b"]), make(named * 2))


@pytest.mark.parametrize(
    ("bad", "cause"), [(np.nan, "NaN"), (-np.inf, "infinite"), (1e308, r"1e\+308")]
)
def test_a_bad_value_changes_nothing(make, bad, cause):
    ids, block, (keys, columns, deltas) = table()
    block, deltas = block.copy(), deltas.copy()
    block[-1, -1] = deltas[-1] = bad
    sketch = make(updates())
    for feed in (
        lambda: sketch.update(1, 2, bad),
        lambda: sketch.extend([(1, 2, bad), (1, 2, 1.0)]),
        lambda: sketch.update_many(keys, columns, deltas),
        lambda: sketch.update_many(keys[-2:], columns[-2:], deltas[-2:]),
        lambda: sketch.add_rows(ids, block),
        lambda: sketch.add_rows(ids[-2:], block[-2:]),
        lambda: sketch.add_rows(ids, sparse.csr_array(block)),
    ):
        with pytest.raises(ss.SketchError, match=cause):
            feed()
    assert sketch == make(updates())


def test_a_bad_key_column_or_shape_changes_nothing(make):
    ids, block, (keys, columns, deltas) = table()
    sketch = make(updates())
    for feed, cause in (
        (lambda: sketch.update(1, "d", 1.0), "unknown column 'd'"),
        (lambda: sketch.update(1.5, 0, 1.0), "key must be"),
        (lambda: sketch.update(2**64, 0, 1.0), "64 bits"),
        (lambda: sketch.update_many(keys, np.append(columns[1:], 3), deltas), "unknown column 3"),
        (lambda: sketch.update_many([1, 2], np.array([0, -1]), [1, 1]), "unknown column -1"),
        (lambda: sketch.update_many(keys, columns, deltas[1:]), "one length"),
        (lambda: sketch.add_rows(ids[1:], block), "299 ids for 300 rows"),
        (lambda: sketch.add_rows(ids, block[:, :2]), "column"),
    ):
        with pytest.raises(ss.SketchError, match=cause):
            feed()
    assert sketch == make(updates())


def test_a_stream_is_kept_up_to_its_bad_update(make):
    sketch = make()
    with pytest.raises(ss.SketchError, match="update 100 is bad") as caught:
        sketch.extend([*updates()[:100], (1, "d", 1.0), *updates()[100:]])
    assert caught.value.applied == 100 and sketch == make(updates()[:100])


def test_mismatches_are_named(make):
    sketch, (setting,) = make(updates()), make.small
    stranger = ss.GaussianSketch if isinstance(sketch, ss.CountSketch) else ss.CountSketch
    for other, cause in (
        (make(seed=6), r"seed differs \(5 and 6\)"),
        (make(key_hash="murmur3"), "key_hash differs"),
        (make(**{setting: 48}), f"{setting} differs"),
        (make(columns=["a", "b", "d"]), "only one has 'c', 'd'"),
        (stranger(NAMES), f"{type(sketch).__name__} and the other a {stranger.__name__}"),
    ):
        assert sketch != other
        for combine in (sketch.merge, sketch.__add__, sketch.__isub__):
            with pytest.raises(ss.SketchError, match=cause):
                combine(other)
    assert sketch == make(updates())
