"""An option means the same on every route, or the route says why it does not take it."""

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.models import Sample, routes
from streamsketch.models.sample import Coded

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RNG.normal(size=90), "z": RNG.normal(size=90), "c": list("abd") * 30})
ROWS["y"], ROWS["last"] = RNG.normal(size=(2, 90))
LINEAR, HELD = ss.sketch(ROWS), ss.sketch(ROWS, like=ss.RowSketch())
CALLS = {
    routes.PASSES.name: lambda **options: ss.fit(ROWS, **options),
    routes.ROW_SKETCH.name: HELD.solve,
    "solve": LINEAR.solve,
    "refine": lambda **options: LINEAR.refine(ROWS, **options),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("options", "target", "features"),
    [
        (lambda: {"exclude": 0}, "last", "z c=b c=d y"),
        (lambda: {"exclude": np.array([0, 1])}, "last", "c=b c=d y"),
        (lambda: {"exclude": {"x", "c"}}, "last", "z y"),
        (lambda: {"exclude": iter(["x", "x"])}, "last", "z c=b c=d y"),
        (lambda: {"exclude": None, "target": np.int64(-1)}, "last", "x z c=b c=d y"),
        (lambda: {"exclude": "last"}, "y", "x z c=b c=d"),
        (lambda: {"exclude": "last", "features": 0}, "y", "x"),
        (lambda: {"exclude": "c=b", "features": "c"}, "last", "c=a c=d"),
        (lambda: {"features": iter(["z", "x"]), "target": "y"}, "y", "z x"),
        (lambda: {"features": [], "target": 0}, "x", ""),
        (lambda: {"features": "c", "baselines": {"c": "d"}}, "last", "c=a c=b"),
        (lambda: {"features": "c", "baselines": {2: "b"}}, "last", "c=a c=d"),
    ],
)
def test_columns_are_chosen_alike(call, options, target, features):
    fit = call(**options())
    assert (fit.target, fit.features) == (target, features.split())
    expanded = pd.get_dummies(ROWS, prefix_sep="=", dtype=float)[[*fit.features, target]]
    assert fit.cost == pytest.approx(ss.fit(expanded.to_numpy()).cost)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exclude": "c=e"}, "unknown column 'c=e'"),
        ({"features": {"x", "z"}}, "in order"),
        ({"baselines": ["c"]}, "must map columns to levels"),
        ({"intercept": "no"}, "True or False"),
        ({"features": [], "intercept": False}, "nothing to fit"),
        ({"loss": [0.1, 0.9]}, r"Quantile\(0.1\)"),
        ({"loss": "y ~ x"}, "use formula"),
        ({"target": None}, "not None"),
        ({"penalty": ss.Ridge(1)}, "a lasso suits"),
        ({"colour": 1}, "unexpected keyword argument 'colour'"),
    ],
)
def test_mistakes_are_refused_alike(call, options, cause):
    with pytest.raises(ss.SketchError, match=cause):
        call(**options)


@pytest.mark.parametrize(
    ("route", "call"),
    [
        *zip(
            (routes.PASSES, routes.ROW_SKETCH, routes.LINEAR_SKETCH, routes.REFINING),
            CALLS.values(),
            strict=True,
        ),
        (routes.EMBEDDING, ss.CountSketch(["x", "y"]).solve),
    ],
)
def test_a_route_says_why_it_refuses_an_option(route, call):
    for option in route.refusals:
        with pytest.raises(TypeError, match=f"takes no {option}, since"):
            call(**{option: "x"})


def test_a_column_of_weights_is_no_feature_however_it_is_named():
    rows = ROWS[["x", "z", "y"]].assign(x=np.arange(90) % 3 + 1.0)
    for weights in 0, "x":
        fit = ss.sketch(rows).refine(rows, weights=weights)
        assert fit.features == ["z"]
        assert fit.cost == pytest.approx(ss.fit(rows, weights=weights).cost)


def test_a_focus_fills_each_option_alone():
    rows = ROWS.assign(c=[1, 2, 3] * 30, day=pd.date_range("2024", periods=90))
    best = ss.fit(rows, target="y", features=["c", "day"], categorical="c", numeric="day")
    sketch = ss.RowSketch(focus=best)
    sketch.insert(rows)
    for options in {"numeric": "day"}, {"categorical": "c"}, {"target": "y"}, {"intercept": True}:
        assert sketch.solve(**options).features == best.features
    assert sketch.solve(numeric=["c", "day"]).features == ["c", "day"]


@pytest.mark.parametrize("term", ["C(`zip code`)", "C(Q('zip code'))"])
@pytest.mark.parametrize("column", ["zip code", 0])
def test_a_baseline_holds_however_its_column_is_named(term, column):
    rows = pd.DataFrame({"zip code": [2, 10, 33] * 30, "y": ROWS.y})
    fit = ss.fit(rows, formula=f"y ~ {term}", baselines={column: 10})
    assert [name[name.index("[") :] for name in fit.features] == ["[T.2]", "[T.33]"]


def test_a_sketch_of_a_file_remembers_dropna(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    sketch = ss.sketch(tmp_path / "rows.csv", ["x", "y"], dropna=True)
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        sketch.insert({"x": [4, None], "y": [8, 9]})
    assert sketch.info()["rows"] == 91


@pytest.mark.parametrize("order", [np.arange(30), np.random.default_rng(1).permutation(30)])
def test_codes_stand_for_their_indicators(order):
    numbers = {order[0]: ROWS.x.to_numpy(), order[29]: ROWS.z.to_numpy()}
    places = [np.resize([-1, *order[a:b]], 90) for a, b in [(1, 4), (4, 29)]]
    table = sum(np.equal.outer(each, np.arange(30)) for each in places) + 0.0
    table[:, list(numbers)] = np.transpose(list(numbers.values()))
    sample = Sample(Coded((90, 30), numbers, places), ROWS.y, np.ones(90), constant=np.ones(90))
    design = np.column_stack([np.ones(90), table])
    np.testing.assert_array_equal(sample.matrix().toarray().T, design)
    np.testing.assert_array_equal(sample.design.toarray(), design)
    np.testing.assert_allclose(sample.features @ order, table @ order)
    assert len(sample.matrix().levels) == (25 if order[1] == 1 else 0)
