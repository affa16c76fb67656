"""Formulas, judged by formulaic and statsmodels on the whole frame."""

import json
import pickle
import subprocess
import sys
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.api.fitting import passes_over
from streamsketch.data.arrays import is_sparse
from streamsketch.data.choosing import Request
from streamsketch.data.formula import (
    choose_formula,
    fixing,
    from_record,
    rows_to_predict,
    survey,
    to_record,
)
from streamsketch.data.opening import open_source
from streamsketch.models.fit import findings_of
from streamsketch.models.prediction import predictions
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.plan import Effort, Plan
from streamsketch.parallel.runner import over_pieces

MODEL = "np.log(price) ~ bs(area, df=5) + city * new + center(age)"


def homes(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "area": rng.lognormal(4, 0.5, rows),
            "age": rng.integers(0, 80, rows),
            "city": rng.choice(["Rome", "Oslo", "Lima"], rows),
            "new": rng.integers(0, 2, rows),
            "floor": rng.choice([1, 2, 10], rows),
            "lot size": rng.random(rows),
        }
    )
    return frame.assign(price=frame.area * rng.lognormal(frame.new + (frame.city == "Oslo"), 0.3))


def fixed(formula, data, scope=None, baselines=None, copies=None, **request):
    settings = {"scope": scope, "baselines": baselines, "copies": copies}
    source = open_source(data)
    return choose_formula(formula, Request(**request), source, over_pieces=over_pieces, **settings)


def table(choice):
    return np.vstack([block.matrix(choice.scan.schema, dense=True) for block in choice.scan])


def fitted(formula, data, size=None, **request):
    choice, transform = fixed(formula, data, **request)
    spec = ModelSpec((ss.Quantile(0.7),), intercept=transform.intercept)
    return Plan(passes_over(choice, spec, None), Effort(size)).fits()[0], transform


def predicted(fit, transform, data, strict=True):
    with rows_to_predict(transform, data, strict) as source:
        return np.concatenate([values[0] for _, values in predictions([findings_of(fit)], source)])


def in_blocks(frame, size):
    return lambda: (frame[top : top + size] for top in range(0, len(frame), size))


FORMULAS = [
    MODEL,
    "price ~ .",
    "price ~ 1",
    "price ~ 0 + city + C(floor)",
    "price ~ city:area - 1",
    "price ~ city:C(floor)",
    "price ~ hashed(city, levels=5) + 2:area",
    "price ~ (city + C(floor) + area)**3",
    "price ~ C(city, Treatment('Oslo')) * poly(area, 3) + 2.5:age",
    "price ~ C(floor, contr.sum):scale(area) + C(city, contr.poly)",
    "price ~ C(city, levels=['Rome', 'Lima', 'Oslo']) + C(age > 40)",
    "price ~ bs(area, df=5, include_intercept=True) + cr(age, df=4):city + cc(age, df=3)",
    "price ~ bs(center(np.log(area)), df=4) + I(center(age) * scale(area)) + C(center(age) > 0)",
    "{price / area} ~ `lot size` + np.sqrt(`lot size`) + Q('lot size'):new + I(city == 'Oslo')",
    "price ~ pd.cut(age, [-1, 5, 20, 100]) + C(city.str[0])",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_columns_are_those_of_formulaic_on_the_whole_frame(formula):
    frame = homes()
    target, design = formulaic.model_matrix(formula, frame, context={"pd": pd})
    features = design.drop(columns="Intercept", errors="ignore")
    expected = np.column_stack([features, target]).astype(float)
    for data in frame, in_blocks(frame, 150):
        choice, transform = fixed(formula, data)
        assert transform.intercept == ("Intercept" in design)
        assert (choice.features, choice.target) == (list(features), *target)
        assert table(choice) == pytest.approx(expected, rel=1e-12, abs=1e-12)
    record = json.loads(json.dumps(to_record(transform)))
    for copy in pickle.loads(pickle.dumps(transform)), from_record(record, formula):
        (block,) = rows_to_predict(copy, frame[:3]).read(transform.schema)
        found = block.numbers.toarray() if is_sparse(block.numbers) else block.numbers
        assert found == pytest.approx(expected[:3, :-1], rel=1e-12, abs=1e-12)


def test_a_fit_matches_statsmodels():
    import statsmodels.formula.api as smf

    frame, later = homes(), homes(50, 1).query("40 < area < 90")
    fit, transform = fitted(MODEL, frame)
    peer = smf.quantreg(MODEL, frame).fit(q=0.7, p_tol=1e-10, max_iter=20_000)
    assert fit.cost == pytest.approx(ss.Quantile(0.7)(peer.resid), rel=1e-6)
    raw = later.drop(columns="price")
    assert predicted(fit, transform, raw) == pytest.approx(peer.predict(raw), abs=1e-3)


def test_every_kind_of_source_gives_the_same_fit(tmp_path, monkeypatch):
    import dask
    import dask.dataframe as dd

    monkeypatch.setattr(fixing, "LEARNED_ROWS", 1000)  # so that knots come from a sample
    frame = homes(6000).sort_values("area", ignore_index=True).assign(w=lambda f: 1 + f.age % 3)
    frame.loc[5990:, "city"] = "Baku"  # the first level comes last
    frame.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "parts").mkdir()
    for k in range(3):
        frame[2000 * k : 2000 * (k + 1)].to_parquet(tmp_path / "parts" / f"{k}.parquet")
    first, first_transform = fitted(MODEL, frame, size=500, weights="w")
    assert "city[T.Lima]" in first.features
    (state,) = first_transform.factors["bs(area, df=5)"].states
    assert (state["lower_bound"], state["upper_bound"]) == (frame.area.min(), frame.area.max())
    assert [(frame.area < knot).mean() for knot in state["knots"][4:6]] == pytest.approx(
        [1 / 3, 2 / 3], abs=0.05
    )
    residuals = np.log(frame.price) - predicted(first, first_transform, frame)
    assert first.cost == pytest.approx(ss.Quantile(0.7)(residuals, frame.w), rel=1e-9)
    sources = [tmp_path / "a.csv", tmp_path / "parts", pa.table(frame), in_blocks(frame, 700)]
    with dask.config.set(scheduler="synchronous"):
        for data in *sources, dd.from_pandas(frame, 7), iter([frame]):
            fit, transform = fitted(MODEL, data, size=500, weights="w")
            assert to_record(transform)["factors"] == to_record(first_transform)["factors"]
            assert (fit.exact, fit.features) == (True, first.features)
            assert fit.cost == pytest.approx(first.cost, rel=1e-9)


def test_a_sample_is_taken_with_its_copies():
    frame = homes(2000)
    copies = np.where(frame.area > 60, 1.0, 9.0)
    whole = frame.loc[frame.index.repeat(copies.astype(int))]
    choice, transform = fixed(MODEL, frame, copies=copies)
    expected = fixed(MODEL, whole)[1]
    for text, key in ("bs(area, df=5)", "knots"), ("center(age)", "center"):
        found = transform.factors[text].states[0][key]
        assert found == pytest.approx(expected.factors[text].states[0][key], rel=1e-3)
    assert np.array_equal(
        choice.scan.source.block(choice.scan.schema, 0, 2000).numbers, table(choice)
    )


def test_ids_and_weights_come_along():
    frame = homes(20).assign(firm=np.arange(20) // 3)
    choice, _ = fixed("price ~ area + age", frame, ids="firm", weights="age")
    (block,) = choice.scan
    assert (block.ids.tolist(), block.weights.tolist()) == (list(frame.firm), list(frame.age))
    choice, _ = fixed("price ~ .", frame, ids="firm", weights="age", exclude=["city", "lot size"])
    assert choice.features == ["area", "new", "floor"]


def test_many_levels_are_never_dense():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": [f"g{k}" for k in rng.integers(0, 500, 50_000)], "y": 1.0, "x": 2.0})
    choice, _ = fixed("y ~ g * x", frame)
    tracemalloc.start()
    blocks = list(choice.scan)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # of the 400 MB that the dense matrix takes
    assert sum(block.numbers.nnz for block in blocks) == 4 * 50_000 - 2 * (frame.g == "g0").sum()


def test_the_sample_stays_small():
    least = survey.Least(100)
    for top in range(0, 100_000, 1000):
        positions = np.arange(top, top + 1000)
        draws = survey._draws(positions)
        rows = least.wanted(draws)
        least.add(draws[rows], positions[rows])
        assert least._count <= 200
    assert np.array_equal(least.columns()[0], np.argsort(survey._draws(np.arange(100_000)))[:100])


def test_the_order_of_levels():
    frame = homes()
    ranked = frame.assign(city=pd.Categorical(frame.city, ["Rome", "Baku", "Oslo", "Lima"]))
    assert fixed("price ~ city", ranked)[0].features == ["city[T.Oslo]", "city[T.Lima]"]
    found = fixed("price ~ floor", frame, categorical=["floor"])[0].features
    assert found == ["floor[T.2]", "floor[T.10]"]
    found = fixed("price ~ city + C(floor)", frame, baselines={"city": "Oslo", "floor": 10})[0]
    assert found.features == ["city[T.Lima]", "city[T.Rome]", "C(floor)[T.1]", "C(floor)[T.2]"]


def test_names_are_columns_and_then_the_callers():
    frame, knots, C = homes().rename(columns={"age": "scale"}), [50, 70], 2.0
    area = "not the column"

    def half(x):
        return x / C

    formula = "price ~ bs(area, knots=knots) + half(scale) + C(floor) + scale(scale)"
    choice, transform = choose_formula(formula, Request(), open_source(frame))
    before = table(choice)
    assert np.array_equal(before[:, choice.features.index("half(scale)")], half(frame["scale"]))
    knots.append(area)
    copy = pickle.loads(pickle.dumps(transform))
    assert np.array_equal(
        next(rows_to_predict(copy, frame).read(copy.schema)).numbers, before[:, :-1]
    )
    with pytest.raises(ss.SketchError, match="uses 'half', 'knots' from the program.*pickle"):
        from_record(to_record(transform), formula)


def test_missing_values_follow_dropna():
    frame = homes()
    frame.loc[7, "area"], frame.loc[9, "city"] = np.nan, None
    with pytest.raises(ss.SketchError, match="row 7, column 'area': the value is missing.*dropna"):
        fitted(MODEL, frame)
    with pytest.warns(ss.SketchWarning, match="skipped 2 rows .*'area': 1, 'city': 1") as caught:
        fit, transform = fitted(MODEL, frame, dropna=True)
    assert (len(caught), fit.skipped) == (1, 2)
    assert fit.coef == pytest.approx(fitted(MODEL, frame.dropna())[0].coef)
    assert np.flatnonzero(np.isnan(predicted(fit, transform, frame))).tolist() == [7, 9]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("city", "Baku", "'city' has a level that the fit lacks, 'Baku'"),
        ("floor", 3, r"'C\(floor\)' has a level that the fit lacks, 3"),
        ("area", 1e4, "is given 10000, which is beyond the spline's bounds.*extrapolation"),
        ("age", -5, r"'np.log1p\(age\)' gives NaN where age is -5"),
    ],
)
def test_rows_that_cannot_be_predicted(column, value, message):
    frame = homes()
    fit, transform = fitted("price ~ bs(area, df=4) + city + C(floor) + np.log1p(age)", frame)
    expected = predicted(fit, transform, frame)
    frame.loc[3, column], expected[3] = value, np.nan
    with pytest.raises(ss.SketchError, match=f"row 3: .*{message}.*strict=False"):
        predicted(fit, transform, frame)
    with pytest.warns(ss.SketchWarning, match=f"no prediction for 1 row; .*{message}"):
        found = predicted(fit, transform, frame, strict=False)
    assert np.array_equal(found, expected, equal_nan=True)


def test_one_row_and_an_array_can_be_predicted():
    frame = homes()
    fit, transform = fitted("price ~ city + np.log(area)", frame)
    expected = predicted(fit, transform, frame[:1])
    assert predicted(fit, transform, {"city": frame.city[0], "area": frame.area[0]}) == expected
    with pytest.raises(ss.SketchError, match="'city'"):
        predicted(fit, transform, frame[["area"]])
    array = frame[["area", "age", "price"]].to_numpy()
    fit, transform = fitted("x2 ~ x1 + np.log(x0)", array)
    expected = fit.intercept + np.column_stack([array[:, 1], np.log(array[:, 0])]) @ fit.coef
    assert predicted(fit, transform, array[:, :2]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price ~ np.log(age - 3)", r"row \d+: the formula's 'np.log\(age - 3\)' gives NaN where"),
        ("price ~ center(1 / new)", r"row \d+: .*gives infinity where new is 0"),
        ("np.log(new) ~ age", r"row \d+: the formula's 'np.log\(new\)' gives infinity"),
        ("price ~ pd.cut(age, [0, 9])", r"row \d+: .*gives NaN"),
        ("price ~ C(city, levels=['Oslo', 'Rome'])", r"row \d+: .*a level .*'Lima'"),
        ("price ~ I(area - area.mean())", "from that row alone"),
        ("price ~ I(area > area.median())", "from that row alone"),
        ("price ~ bs(area / area.max(), df=4)", "from that row alone"),
        ("price ~ lag(area)", "from that row alone"),
        ("price ~ pd.qcut(area, 3)", "from that row alone"),
        ("price ~ np.arange(400)", "from that row alone"),
        ("price ~ C(area * age)", None),
        ("price ~ aera", "'aera'.*'area'"),
        ("price ~ np.log(aera)", "'aera'.*'area'"),
        ("price ~ lg(area)", "calls 'lg', which is unknown"),
        ("price ~ np.log(city)", r"'np.log\(city\)' failed"),
        ("price ~ C(city, Treatment('Baku'))", "Baku"),
        ("price ~ (area", "cannot be read"),
        ("price ~ np.log(area +)", "cannot be read"),
        ("area + age", "one target"),
        ("price + age ~ area", "one target"),
        ("price ~ area | city", "one target"),
        ("price ~ price", "both sides"),
        ("city ~ area", "one column of numbers"),
        (None, "must be a str"),
    ],
)
def test_refusals(formula, message):
    frame = homes(400 if message else 1500)
    with pytest.raises(ss.SketchError, match=message or "more than 1,000 levels"):
        fitted(formula, frame)


def test_a_fault_in_a_file_names_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n,3\n-1,4\n2,5\n")
    with pytest.raises(ss.SketchError, match=r"a.csv, line 4: the formula's 'log\(x\)' gives NaN"):
        fitted("y ~ log(x)", tmp_path / "a.csv")


def test_a_large_source_must_be_read_again():
    with pytest.raises(ss.SketchError, match="only once.*a formula reads it again"):
        fixed("price ~ area", iter([homes(21_000)]))


def test_an_empty_file_is_said_to_have_no_columns(tmp_path):
    (path := tmp_path / "empty.csv").touch()
    with pytest.raises(ss.SketchError, match="the data has no columns"):
        ss.fit(path, formula="price ~ area")


def test_nothing_in_a_record_is_run(capsys):
    record = to_record(fixed("price ~ np.log(area)", homes())[1])
    with pytest.raises(ss.SketchError, match="the fit's formula is"):
        from_record(record | {"text": "price ~ print('run')"}, "price ~ np.log(area)")
    with pytest.raises(ss.SketchError, match="malformed"):
        from_record(record | {"factors": {"print('run')": {}}}, "price ~ np.log(area)")
    assert not capsys.readouterr().out


def test_without_formulaic(monkeypatch):
    code = "import sys, streamsketch.data.formula; print({'formulaic', 'pandas'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ss.SketchError, match=r"pip install 'streamsketch\[formula\]'"):
        fixed("price ~ area", homes())


def graded(rows=300):
    frame = homes(rows)
    grades = frame.city.map({"Rome": "low", "Oslo": "mid", "Lima": "high"})
    return frame.assign(
        floor=pd.Categorical(frame.floor),
        grade=pd.Categorical(grades, ["low", "mid", "high"], ordered=True),
        band=pd.cut(frame.age, [-1, 9, 40, 100]),
    )


@pytest.mark.parametrize(
    "term",
    [
        "np.where(floor == 10, 0, area)",
        "floor.isin([1, 10]):area",
        "C(floor, Treatment(10))",
        "I(grade >= 'mid')",
        "C(grade, Poly)",
        "C(band, Poly)",
    ],
)
def test_categoricals_keep_their_numbers_and_order_in_an_expression(term, tmp_path):
    frame, formula = graded(), f"price ~ {term}"
    design = formulaic.model_matrix(formula, frame).rhs
    wanted = np.linalg.lstsq(design, frame.price)[0]
    for source in frame, in_blocks(frame, 7):
        fit = ss.fit(source, ss.Lp(2), formula=formula)
        assert fit.predict(frame) == pytest.approx(design.to_numpy() @ wanted)
        assert "isin" in term or fit.coef == pytest.approx(wanted[1:])
    fit.save(tmp_path / "fit.json")
    bare = frame.astype({"floor": int, "grade": str, "band": str})
    for copy in ss.load_fit(tmp_path / "fit.json", formula), pickle.loads(pickle.dumps(fit)):
        assert copy.predict(bare) == pytest.approx(fit.predict(frame))


def test_an_order_comes_through_other_tables(tmp_path):
    import dask.dataframe as dd
    import polars as pl

    frame = graded()[["price", "area", "grade"]]
    formula = "price ~ C(grade, Poly) + I(area * (grade > 'low'))"
    frame.to_parquet(tmp_path / "a.parquet")
    enum = pl.Series("grade", list(frame.grade), pl.Enum(["low", "mid", "high"]))
    polars = pl.DataFrame(
        {"price": frame.price.to_numpy(), "area": frame.area.to_numpy(), "grade": enum}
    )
    wanted = ss.fit(frame, formula=formula)
    for source in tmp_path / "a.parquet", pa.table(frame), polars, dd.from_pandas(frame, 2):
        assert ss.fit(source, formula=formula).coef == pytest.approx(wanted.coef)
    frame.to_parquet(tmp_path / "b.parquet", use_dictionary=False)
    with pytest.raises(ss.SketchError, match="no known order"):
        ss.fit(tmp_path / "b.parquet", formula=formula)
    with pytest.raises(ss.SketchError, match="'top', which is not in the order of 'grade'"):
        ss.fit(frame, formula="price ~ I(grade > 'low')").predict({"grade": ["top"]})


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("I(floor == 10)", "cannot compare it with a number"),
        ("I(-1 != floor)", "cannot compare it with a number"),
        ("floor.isin([1, 2])", "cannot compare it with a number"),
        ("np.isin(floor, [1, 2])", "cannot compare it with a number"),
        ("I((floor == len('ten' * 3) + 1) | (age > 9))", "cannot compare it with a number"),
        ("floor.map(lambda level: 2.0 * (level in (1, 2)))", "cannot compare it with a number"),
        ("I(flag == True)", "cannot compare it with a number"),
        ("I(floor > '2')", "no known order"),
        ("floor.between('1', '2')", "no known order"),
        ("C(long)", r"beyond 2\^53"),
        ("city.str.split('o')", "real numbers, or one column of levels"),
        ("I({})", "real numbers, or one column of levels"),
    ],
)
def test_an_expression_that_would_mislead_is_refused(term, cause):
    frame = homes().astype({"floor": str}).astype({"floor": "category"})
    frame = frame.assign(long=10**18 + frame.age, flag=pd.Categorical(frame.new > 0))
    with pytest.raises(ss.SketchError, match=cause):
        ss.fit(frame, formula=f"price ~ {term}")


def test_a_number_in_quotes_is_that_level_of_a_categorical():
    plain, quoted = (ss.fit(graded(), formula=f"price ~ I(floor == {k})") for k in ("10", "'10'"))
    assert quoted.coef == plain.coef != 0


def test_a_sketch_keeps_neither_the_numbers_nor_the_order_of_a_categorical_and_says_so():
    sketch, frame = ss.RowSketch(), graded()
    sketch.insert(frame)
    for term, cause in ("floor.eq(10)", "with a number"), ("grade.ge('mid')", "no known order"):
        with pytest.raises(ss.SketchError, match=cause):
            sketch.solve(formula=f"price ~ {term}")
    fit = sketch.solve(formula="price ~ I(floor == '10') + I(city > 'M')")
    assert fit.cost == pytest.approx(
        ss.fit(frame, formula="price ~ I(floor == 10) + I(city > 'M')").cost
    )


def test_each_fit_keeps_its_callers_variables_as_they_were():
    frame, fits, worth = homes(), [], pd.Series({"Rome": 1.0, "Oslo": 2.0, "Lima": 4.0})
    for tau, power in (0.1, 1), (0.9, 2):  # noqa: B007
        fits.append(
            ss.fit(frame, ss.Quantile(tau), formula="price ~ I(area**power):city.map(worth)")
        )
    wanted = np.sort([fit.predict(frame) for fit in fits], axis=0).T
    worth *= 10
    assert ss.predict_quantiles(fits, frame) == pytest.approx(wanted)
    with pytest.raises(ss.SketchError, match="each must read the rows for itself"):
        ss.predict_quantiles(fits, iter([frame]))


def test_an_array_is_refused_where_its_order_is_in_doubt():
    frame = homes()
    plain, turned = (ss.fit(frame, formula=f"price ~ {x}") for x in ("area + age", "age + area"))
    assert plain.predict(frame[["area", "age"]].to_numpy()) == pytest.approx(plain.predict(frame))
    with pytest.raises(ss.SketchError, match="may be meant either way"):
        turned.predict(frame[["age", "area"]].to_numpy())


def test_a_dot_leaves_out_a_cluster_that_is_named_in_a_list():
    fit = ss.fit(homes()[["area", "age", "price"]], formula="price ~ .", cluster=["age"])
    assert fit.features == ["area"]


def test_a_missing_value_has_no_prediction_though_the_formula_gives_no_column():
    fit = ss.fit({"k": [7] * 3, "y": [1.0, 2.0, 5.0]}, formula="y ~ C(k)")
    np.testing.assert_allclose(fit.predict({"k": [7, None]}), [2, np.nan])
