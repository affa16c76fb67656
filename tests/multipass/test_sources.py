import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.readers import Table

ROWS = 9000
SMALL = {"size": 500}


@pytest.fixture(scope="module")
def frame():
    """The level that sorts first comes up last."""
    rng = np.random.default_rng(0)
    shop = np.append(rng.choice(["north", "south"], ROWS - 101), ["east"] * 101)
    x = rng.normal(size=ROWS) * (rng.random(ROWS) < 0.5)
    y = 2 * x + 5 * (shop == "south") + rng.standard_cauchy(ROWS)
    return pd.DataFrame({"x": x, "shop": shop, "y": y, "w": rng.integers(0, 4, ROWS)})


@pytest.fixture(scope="module")
def table(frame):
    return np.column_stack([frame.x, frame.shop == "north", frame.shop == "south", frame.y])


def blocks_of(data, rows):
    return lambda: (data[k : k + rows] for k in range(0, data.shape[0], rows))


def assert_same(fit, expected):
    assert fit.exact == expected.exact
    assert [fit.intercept, *fit.coef] == pytest.approx([expected.intercept, *expected.coef], 1e-8)


@pytest.mark.parametrize("method", ["exact", "sample"])
def test_every_form_of_an_array_gives_one_fit(table, method, tmp_path):
    np.save(tmp_path / "table.npy", table)
    expected = ss.fit(table, method=method, **SMALL)
    for source in (
        np.load(tmp_path / "table.npy", mmap_mode="r"),
        np.asfortranarray(table),
        table.tolist(),
        pd.DataFrame(table),
        sparse.csr_array(table),
        sparse.coo_matrix(table),
        blocks_of(table, 333),
        blocks_of(sparse.csr_array(table), 4000),
        lambda: [table[:0], table[:1], table[1:]],
    ):
        assert_same(ss.fit(source, method=method, **SMALL), expected)


@pytest.mark.parametrize("method", ["exact", "sample"])
def test_every_form_of_a_table_gives_one_fit(frame, table, method, tmp_path):
    frame[:4000].to_csv(tmp_path / "a.csv", index=False)
    frame[4000:].to_parquet(tmp_path / "b.parquet")
    paths = [tmp_path / "a.csv", str(tmp_path / "b.parquet")]
    options = {"method": method, "weights": "w", **SMALL}
    expected = ss.fit(frame, **options)
    if method == "exact":
        assert expected.cost == pytest.approx(ss.fit(table.repeat(frame.w, axis=0)).cost, 1e-12)
    arrow = pa.Table.from_pandas(frame)
    for source in (arrow, pl.from_arrow(arrow), blocks_of(frame, 700), paths, Table(paths)):
        fit = ss.fit(source, **options)
        assert (fit.target, fit.baselines) == ("y", ["shop=east"])
        assert fit.features == ["x", "shop=north", "shop=south"]
        # Whole weights can leave the optimum flat, so the cost is what must agree.
        assert (fit.exact, fit.cost) == (expected.exact, pytest.approx(expected.cost, 1e-12))


def test_choosing_columns(frame, table):
    expected = ss.fit(table[:, [2, 3, 0]], **SMALL)
    assert_same(ss.fit(table, target=0, features=[2, -1], **SMALL), expected)
    assert_same(ss.fit(frame, target="x", features=["shop=south", "y"], **SMALL), expected)
    assert ss.fit(table, features=[], **SMALL).cost == pytest.approx(
        np.abs(table[:, -1] - np.median(table[:, -1])).sum()
    )
    assert ss.fit(frame, target="y", features="shop", intercept=False).baselines == []


def test_skipped_rows_draw_a_warning(tmp_path):
    path = tmp_path / "gaps.csv"
    path.write_text("X,Y\n0,1\n1,3\n2,\n3,7\n")
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        assert ss.fit(path, target="y").coef.tolist() == [2]
    table = Table(path)
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        fit = ss.fit(table)
    assert (fit.rows, fit.skipped, table.skipped.rows) == (3, 1, 1)


def test_one_shot_iterators_are_refused_unless_small(table):
    spent = blocks_of(table, 1000)()
    with pytest.raises(TypeError, match="read only once.*over 500 rows.*fresh iterator"):
        ss.fit(spent, **SMALL)
    assert_same(ss.fit(blocks_of(table, 1000)()), ss.fit(table))
    with pytest.raises(ValueError, match="one-shot iterator"):
        ss.fit(lambda: spent, **SMALL)
    spent = blocks_of(table, 1000)()
    with pytest.raises(ValueError, match="one-shot iterator"):
        ss.fit(lambda: (block for block in spent), **SMALL)


def nudge(table):
    table[4321, 0] = np.nextafter(table[4321, 0], 9)


def flip(table):
    table[7, [0, 3]] *= -1


def swap(table):
    table[[1, -1], 3] = table[[-1, 1], 3]


@pytest.mark.parametrize("method", ["exact", "sample"])
@pytest.mark.parametrize("change", [nudge, flip, swap])
def test_a_changed_source_is_refused(table, change, method):
    changed = table.copy()
    change(changed)
    versions = iter([table, changed])
    with pytest.raises(ss.SketchError, match="changed between passes: its values differ"):
        ss.fit(lambda: [next(versions)], method=method, **SMALL)


def test_a_growing_source_is_refused(table):
    lengths = iter([8000, 9000])
    with pytest.raises(ss.SketchError, match="it had 8,000 rows, and then 9,000"):
        ss.fit(lambda: [table[: next(lengths)]], **SMALL)


def test_the_order_and_the_blocks_may_change(table):
    rng = np.random.default_rng(0)
    fit = ss.fit(lambda: np.array_split(rng.permutation(table), rng.integers(1, 9)), **SMALL)
    assert_same(fit, ss.fit(table))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda t: blocks_of(t, 1000)])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
@pytest.mark.parametrize("column", [1, 3])
def test_a_bad_value_is_located(table, form, value, word, column):
    table = table.copy()
    table[8765, column] = value
    with pytest.raises(ss.SketchError, match=f"row 8765, column 'x{column}' is {word}"):
        ss.fit(form(table))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.ones(5), {}, "two-dimensional"),
        (np.ones((0, 2)), {}, "no rows"),
        (list, {}, "no rows"),
        (5, {}, "the source must be an array"),
        ([["a", "b"]], {}, "real number"),
        (lambda: np.ones((5, 2)), {}, "must return an iterator of blocks"),
        (lambda: [np.ones((5, 2)), np.ones((5, 3))], {}, "has 3 columns, but the first had 2"),
        (lambda: [np.ones((5, 2))], {"weights": np.ones(5)}, "one of the source's columns"),
        (np.eye(3), {"weights": np.zeros(3)}, "weight of zero"),
        (-np.eye(3), {"weights": 0}, "row 0, column 'x0': the weight is negative"),
        (np.eye(3), {"features": [2]}, "both the target and a feature"),
        (np.eye(3), {"features": [0, 0]}, "chosen 2 times"),
        (np.eye(3), {"features": [], "intercept": False}, "nothing to fit"),
        (np.eye(3), {"target": "z"}, "unknown column"),
        (np.eye(3), {"method": "fast"}, "method must be"),
        (np.eye(3), {"size": 0}, "size must be"),
        (np.eye(3), {"loss": []}, "empty"),
        (np.eye(3), {"loss": "l1"}, "loss must be"),
        (np.eye(3), {"conditioner": "lewis"}, "only to method='sample'"),
        (np.eye(3), {"method": "sample", "conditioner": "best"}, "conditioner must be"),
        (np.eye(3), {"method": "sample", "size": 2}, "too few"),
        (pd.DataFrame({"x": [1], "y": ["a"]}), {}, "'y' is a text column"),
    ],
)
def test_bad_arguments(source, options, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.fit(source, **options)


def sketch_of(rows):
    sketch = ss.RegressionSketch(4, buckets=1024)
    sketch.insert(rows)
    return sketch


def test_a_sketch_saves_the_first_pass(table):
    fit = sketch_of(table).refine(blocks_of(table, 1000), ss.Quantile(0.7))
    assert fit.passes == 1
    assert_same(fit, ss.fit(table, ss.Quantile(0.7)))


@pytest.mark.parametrize("loss", [ss.L1(), ss.Huber(1), ss.Huber()], ids=repr)
@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: t[:0],
        lambda t: t[:20],
        lambda t: t * [1, 0, 1, 1],
        lambda t: t * [1e6, 1e-3, 1, -1e4] + 7,
    ],
)
def test_a_stale_sketch_gives_the_same_answer(table, spoil, loss):
    fit = sketch_of(spoil(table)).refine(table, loss, **SMALL)
    assert fit.exact
    assert fit.cost == pytest.approx(ss.fit(table, loss).cost, rel=1e-10)


def test_a_sketch_with_a_column_that_the_source_has_empty(table):
    with pytest.warns(ss.SketchWarning, match="'x1' is empty"):
        fit = sketch_of(table).refine(table * [1, 0, 1, 1], **SMALL)
    assert fit.exact
    assert fit.coef[1] == 0


@pytest.mark.parametrize("levels", [["east", "north", "south"], ["north", "south"]])
def test_refining_matches_columns_by_name(frame, levels):
    sketch = ss.RegressionSketch(["x", *(f"shop={level}" for level in levels), "y"])
    sketch.insert(frame[frame.shop.isin(levels)])
    fit = sketch.refine(blocks_of(frame[["w", "y", "shop", "x"]], 2000), **SMALL)
    assert fit.baselines == ["shop=east"]
    assert_same(fit, ss.fit(frame[["x", "shop", "y"]]))
    with pytest.raises(ss.SketchError, match=r"must have \d columns, not shape \(5, 2\)"):
        sketch.refine(np.ones((5, 2)))
