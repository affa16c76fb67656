"""What a frame's columns mean, and the options that say otherwise."""

import datetime as dt
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import streamsketch as ss

X = np.array([1.0, 5, 2, 7, 3, 3, 9, 1, 4, 6, 2, 8])
HOMES = pd.DataFrame({"city": list("abc") * 4, "x": X, "y": 1 + 2 * X + [0, 5, 0] * 4})
SMALL = {"buckets": 64, "max_rows": 10**6}


def model(fit):
    return pytest.approx({"": fit.intercept} | dict(zip(fit.features, fit.coef, strict=True)))


def groups(values, dtype=None):
    """A frame whose target is the number of its row's level."""
    return pd.DataFrame(
        {"g": pd.Series([*values] * 3, dtype=dtype), "y": [*range(len(values))] * 3}
    )


def by_sketch(source, baselines=None, **options):
    return ss.sketch(source, **options, **SMALL).solve(baselines=baselines)


@pytest.mark.parametrize("fit", [ss.fit, by_sketch])
def test_the_options_that_change_a_columns_part(fit):
    assert model(fit(HOMES, baselines={"city": "b"})) == {"": 6, "city=a": -5, "city=c": -5, "x": 2}
    assert fit(HOMES, exclude="city").features == ["x"]
    coded = groups([30, 10, 20])
    assert model(fit(coded, categorical="g", baselines={"g": 30})) == {"": 0, "g=10": 1, "g=20": 2}
    assert model(fit(groups(["1.5", "2", "2.5"]), numeric=["g"])) == {"": -3, "g": 2}
    days = groups(pd.date_range("1970-01-11", periods=3, freq="12h", tz="UTC"))
    assert model(fit(days, numeric="g")) == {"": -20, "g": 2}
    assert model(fit(groups(pd.to_timedelta([0, 1], "min")), numeric="g")) == {"": 0, "g": 1 / 60}
    gappy = HOMES.assign(x=HOMES.x.where(X != 9), city=HOMES.city.where(X != 8))
    with pytest.warns(ss.SketchWarning, match="skipped 2 rows"):
        assert fit(gappy, dropna=True).rows == 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"baselines": {"city": "z"}}, "no rows of the level 'z'"),
        ({"baselines": {"x": 1}}, "'x' can have no baseline"),
        ({"baselines": ["a"]}, "must map columns to levels"),
        ({"exclude": "cty"}, "did you mean 'city'"),
        ({"numeric": "city"}, "row 0, column 'city': 'a' is not a number"),
        ({"numeric": "x", "categorical": "x"}, "two kinds"),
        ({"categorical": "y"}, "target 'y' must be numeric"),
        ({"dropna": "no"}, "True or False"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ss.SketchError, match=cause):
        ss.fit(HOMES, **options)


def test_an_array_with_a_category_is_read_the_same_way_later():
    table = groups([5, 7]).to_numpy(float)
    assert ss.fit(table, categorical=[0]).predict([[7], [5]]) == pytest.approx([1, 0])
    sketch = ss.sketch(table, categorical=[0], **SMALL)
    sketch.insert([[9, 4]])
    assert model(sketch.solve()) == {"": 0, "x0=7": 1, "x0=9": 4}


@pytest.mark.parametrize("convert", [lambda frame: frame, pa.table, dd.from_pandas])
@pytest.mark.parametrize(
    ("values", "name"),
    [
        (pd.cut([1, 11], [0, 10, 20]), "(10, 20]"),
        (pd.period_range("2024Q1", periods=2, freq="Q"), "2024Q2"),
        (pd.date_range("2024-01-01", periods=2), "2024-01-02"),
        ([1, 2], "2"),
    ],
)
def test_a_categorical_has_the_levels_that_pandas_shows(convert, values, name):
    assert model(ss.fit(convert(groups(values, "category")))) == {"": 0, f"g={name}": 1}


@pytest.mark.parametrize(
    ("values", "option"),
    [
        (["2024-01-01", "2024-01-02"], "numeric"),
        (["10", "20"], "numeric"),
        (["Bern", "bern"], "categorical"),
        (["a", "a "], "categorical"),
    ],
)
def test_doubtful_levels_draw_a_warning_once(values, option):
    with pytest.warns(ss.SketchWarning) as caught:
        sketch = ss.sketch(groups(values), **SMALL)
    assert [(each.message.column, each.message.option) for each in caught] == [("g", option)]
    sketch.insert(groups(values))
    assert ss.fit(groups(values), categorical="g").coef == pytest.approx(sketch.solve().coef)


@pytest.mark.parametrize("name", ["id", "Unnamed: 0", "index", "order_id", "userID", "S.No"])
def test_an_id_among_the_default_features_draws_a_warning(name):
    frame = HOMES.assign(**{name: range(12)})
    with pytest.warns(ss.SketchWarning, match="id or a row number.*exclude"):
        assert name in ss.fit(frame, target="y").features
    assert ss.fit(frame, target="y", features=["x", name]).features == ["x", name]


def test_a_column_of_names_draws_a_warning(tmp_path):
    HOMES.assign(city=list("abcdefghijkk"), x=0).drop(columns="x").to_csv(
        tmp_path / "t.csv", index=False
    )
    with pytest.warns(ss.SketchWarning, match="'city' has 11 levels in 12 rows.*exclude"):
        ss.fit(tmp_path / "t.csv")


def test_the_index_that_arrow_keeps_is_no_column():
    shuffled = HOMES.iloc[[5, 0, 7, 1, 2, 9]]
    assert model(ss.fit(pa.table(shuffled))) == {"": 1, "city=b": 5, "city=c": 0, "x": 2}


def test_labels_that_are_odd():
    line = HOMES[["x"]].assign(y=2 * X)
    for labels in (["note", "note"], [0, 1]):
        wide = pd.concat([line, pd.DataFrame(np.zeros((12, 2)), columns=labels)], axis=1)
        assert ss.fit(wide, target="y", features="x").coef == pytest.approx([2])
    assert model(ss.fit(line.rename(columns={"y": ""}))) == {"": 0, "x": 2}
    with pytest.warns(ss.SketchWarning, match="1 is taken as a position"):
        ss.fit(line.set_axis([1, 2], axis=1), target=1)


def test_integers_that_dask_has_made_text_draw_a_warning():
    frame = pd.DataFrame({"x": pd.Series(range(4), dtype=object), "y": np.arange(4.0)})
    assert ss.fit(frame).features == ["x"]
    with pytest.warns(ss.SketchWarning, match="spells numbers.*numeric"):
        ss.fit(dd.from_pandas(frame, npartitions=2))


@pytest.mark.parametrize("kind", [sparse.dok_matrix, sparse.dok_array, sparse.lil_array])
def test_every_sparse_format(kind):
    table, sketch = kind(np.array([[0.0, 1], [1, 3], [2, 5]])), ss.RegressionSketch(2, **SMALL)
    sketch.insert(table)
    assert model(ss.fit(table)) == {"": 1, "x0": 2} == model(sketch.solve())


def test_a_series_goes_by_its_labels():
    row, expected = pd.Series({"b": 1.0, "a": 0.0}), ss.CountSketch(["a", "b"])
    expected.add_rows([0], [[0.0, 1.0]])
    for given in (row, [row], {"b": np.array(1), "a": 0, "tags": [1, 2], "more": [], "z": []}):
        sketch = ss.CountSketch(["a", "b"])
        sketch.add_rows([0], given)
        assert sketch == expected
    assert expected.norm(row) == 1
    for what in ("weights", "ids"):
        with pytest.raises(ValueError, match=f"{what} has the frame's index in another order"):
            ss.sketch(HOMES.sort_values("y"), **{what: pd.Series(range(12))})


@pytest.mark.parametrize(
    "call",
    [
        lambda: ss.fit(HOMES[["x"]], HOMES.y),
        lambda: ss.fit(X[:, None], list(X)),
        lambda: ss.fit((X[:, None], X)),
        lambda: ss.fit(X[:, None], target=X),
    ],
)
def test_features_and_target_apart_get_the_right_call(call):
    with pytest.raises(TypeError, match=r"fit\(np.column_stack\(\[X, y\]\)\)"):
        call()


def test_names_that_a_fit_has_are_never_matched_by_position():
    frame = pd.DataFrame({"x1": X, "x2": X**2, "y": X})
    with pytest.raises(ValueError, match="unknown column 'x1'"):
        ss.fit(frame).predict(pd.DataFrame({"X2": [2.0], "X1": [1.0]}))


def test_a_fit_of_one_level_predicts_for_the_others():
    frame = groups(["a", "b", "c"]).assign(y=[1, 6, 1] * 3)
    for fit in (ss.fit(frame, features="g=b"), ss.sketch(frame, **SMALL).solve(features="g=b")):
        assert fit.predict(frame[:3]) == pytest.approx([1, 6, 1])


def test_a_level_whose_rows_are_gone_has_no_prediction():
    for gone in "ab":  # the baseline, and another
        sketch = ss.sketch(HOMES, **SMALL)
        sketch.delete(HOMES[HOMES.city == gone])
        with pytest.warns(ss.SketchWarning, match="is empty"):
            fit = pickle.loads(pickle.dumps(sketch.solve()))
        with pytest.raises(ValueError, match=f"no rows of, 'city={gone}'"):
            fit.predict(HOMES)
        with pytest.warns(ss.SketchWarning, match="no prediction for 4 rows"):
            found = fit.predict(HOMES, strict=False)
        np.testing.assert_allclose(found, HOMES.y.where(HOMES.city != gone))


def test_a_level_is_not_the_default_target():
    sketch = ss.RegressionSketch(["x", "y", "city=a", "city=b", "city=c"], **SMALL)
    sketch.insert(HOMES)
    with pytest.raises(ValueError, match="target 'city' is a text column"):
        sketch.solve()
    with pytest.raises(TypeError, match="intercept must be True or False"):
        sketch.solve(target="y", intercept="no")


def test_indicators_and_their_category_are_the_same_rows():
    dummies = pd.get_dummies(HOMES, prefix_sep="=")
    for first, second in ((dummies, HOMES), (HOMES, dummies)):
        sketch = ss.sketch(first, **SMALL)
        sketch.delete(second)
        assert not len(sketch.coreset().rows)
    with pytest.raises(ValueError, match="not seen before, 'city=z'"):
        ss.sketch(dummies, **SMALL).insert(HOMES.assign(city="z"))


def test_a_name_may_hold_an_equals_sign():
    def sketch(name):
        return ss.sketch({name: [0, 1, 1], "score (1=best)": [1, 3, 3]}, **SMALL)

    assert model(sketch("age>=18").solve()) == {"": 1, "age>=18": 2}
    for first, second in (("age>=18", "age>=65"), ("n=1", "n=2")):
        with pytest.raises(ValueError, match="columns differ"):
            sketch(first) + sketch(second)
    listed = ss.RegressionSketch(["p>=a", "y"], **SMALL)
    listed.insert({"p>": "a", "y": 2})
    assert listed.coreset().rows.tolist() == [[1, 2]]


def test_dates_in_a_frame_name_the_option():
    with pytest.raises(TypeError, match=r"'g' holds times.*numeric=\[\.\.\.\]"):
        ss.fit(groups([dt.date(2024, 1, 1), dt.date(2024, 1, 2)]))
