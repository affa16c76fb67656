"""Rows that would be mixed up or lose their masks, and models and sketches that are too large."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.sklearn import SketchRegressor

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(40, 2))).pipe(lambda f: pd.concat([f, f @ [1, 10]], axis=1))


def test_masked_rows_in_a_list_are_refused():
    rows = [[0.0, 1.0], *np.ma.masked_equal([[1.0, 3], [2, -9999], [3, 7]], -9999)]
    calls = ss.fit, ss.RegressionSketch(2).insert, ss.RowSketch().insert
    for call in (*calls, lambda rows: SketchRegressor().fit(rows, range(4))):
        with pytest.raises(ss.SketchError, match=r"\[2, 1\] is masked"):
            call(rows)


@pytest.mark.parametrize("labels", [[0, 1, 2], [("in", "a"), ("in", "b"), ("out", "y")], [*"aby"]])
def test_labels_in_another_order_are_matched(labels):
    frame = FRAME.set_axis(pd.Index(labels), axis=1)
    blocks = [frame[:15], frame.iloc[15:, [1, 0, 2]]]
    rows = [row for block in blocks for _, row in block.iterrows()]
    for source in lambda: iter(blocks), rows:
        assert ss.fit(source).coef == pytest.approx([1, 10])


def test_an_estimator_takes_decimals_and_lists_no_fit_that_it_lacks():
    rows = [[Decimal(text)] for text in ("0.5", "1.5", "4")], [2, 4, 9]
    model = SketchRegressor().fit(*rows)
    assert model.predict(rows[0]) == pytest.approx(rows[1]) and "coef_" in dir(model)
    assert "SketchRegressor" in SketchRegressor().partial_fit(*rows).forget(*rows)._repr_html_()


def test_values_that_repeat_are_no_id(tmp_path):
    rows = pd.DataFrame({"yearID": 1990 + np.arange(90) % 30, "runs": np.arange(90) * 7 % 11})
    rows.to_csv(tmp_path / "t.csv", index=False)
    assert ss.fit(rows).features == ss.fit(tmp_path / "t.csv").features == ["yearID"]


WIDE = {f"x{j}": RNG.normal(size=30) for j in range(25)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.fit(np.ones((3, 20_000))), "16,384 coefficients"),
        (lambda: ss.fit(WIDE, formula="x0 ~ " + "*".join([*WIDE][1:])), "4,096 terms"),
        (lambda: ss.fit(WIDE, formula="x0 ~ (.)**9"), "4,096 terms"),
        (lambda: ss.fit(WIDE, formula="x0 ~ bs(x1, df=1000000)"), "4,096 columns"),
        (lambda: ss.fit(WIDE, formula="x0 ~ bs(x1, df=200):bs(x2, df=200)"), "coefficients"),
        (lambda: ss.RegressionSketch(60_000), "would take 94 GB"),
        (lambda: ss.RegressionSketch(2).with_columns(map(str, range(60_000))), "would take"),
        (lambda: ss.GaussianSketch(60_000, size=10**6).matrix, "would take"),
        (lambda: ss.RowSketch().insert(sparse.eye_array(10**5, 60_000, format="csr")), "cells"),
    ],
)
def test_what_is_too_large_is_refused(call, message):
    with pytest.raises(ss.SketchError, match=message):
        call()


def test_a_file_may_have_more_columns_than_a_sketch(tmp_path):
    names = ",".join(f"c{j}" for j in range(70_000))
    lines = [names, *(f"{k},{2 * k}" + ",0" * 69_998 for k in range(3))]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert ss.fit(tmp_path / "t.csv", target="c1", features=["c0"]).coef == pytest.approx([2])


@pytest.mark.parametrize("rows", [500, 60_000])
@pytest.mark.parametrize("offset", [1e12, 1e14])
def test_a_fit_that_loses_a_column_to_its_size_is_not_exact(rows, offset):
    signs, other = np.random.default_rng(1).choice([-1.0, 1.0], (2, rows))
    table = {"x": offset + signs, "z": other, "y": 3 * signs + other}
    with pytest.warns(ss.SketchWarning, match="'x' varies too little.*centre it"):
        assert not ss.fit(table).exact
    table["x"] = offset / 7 + 0.1 * (table["z"] * 1e9)
    with pytest.warns(ss.SketchWarning, match="redundant"):
        assert ss.fit(table).exact
