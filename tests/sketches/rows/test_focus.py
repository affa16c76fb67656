"""Fits from a sketch with a focus."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from simulators import problems
from simulators.focus import accuracy, exactness
from tests.sketches.rows.common import filled, homes

MODEL = {"target": "y", "features": ["x", "z", "city"]}
TABLE = homes(21_000)
BEFORE, GONE, NEW, AFTER = TABLE[:20_000], TABLE[:1000], TABLE[20_000:], TABLE[1000:]


def followed(focus, size=4000, **settings):
    sketch = filled(BEFORE, size=size, ids="id", focus=focus, **settings)
    sketch.delete(GONE)
    sketch.insert(NEW)
    return sketch


def assert_same_optimum(fit, best, rows=AFTER, weights=None):
    assert fit.exact and (fit.features, fit.baselines) == (best.features, best.baselines)
    assert (fit.loss, fit.rows, fit.skipped) == (best.loss, best.rows, best.skipped)
    assert fit.cost == pytest.approx(best.cost, rel=1e-12)
    # The optimum of a level's coefficient is seldom unique, so it is judged by its cost.
    residuals = rows[fit.target] - fit.predict(rows)
    found = fit.loss(residuals, weights and rows[weights])
    assert found == pytest.approx(best.cost, rel=1e-11)
    assert not fit.sketch_error.any()


@pytest.mark.parametrize("loss", [ss.L1(), ss.Quantile(0.9)])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_fit_stays_exact(loss, weights):
    sketch = followed(ss.fit(BEFORE, loss, weights=weights, **MODEL), weights=weights)
    fit, best = sketch.solve(), ss.fit(AFTER, loss, weights=weights, **MODEL)
    assert not sketch.complete and sketch.info()["held"] <= 4000
    assert_same_optimum(fit, best, AFTER, weights)
    assert fit.stderr == pytest.approx(best.stderr, rel=0.5)  # since it comes from a sample


def test_a_fit_that_says_exact_is_the_optimum_of_highs():
    errors = [exactness.judge(seed)[1] for seed in range(80)]
    proved = [error for error in errors if error is not None]
    assert 40 < len(proved) < 80 and max(proved) < 1e-9


def test_a_list_of_fits_gives_a_list_and_each_has_its_own_model():
    fits = ss.fit(BEFORE, [ss.Quantile(0.25), ss.Quantile(0.75)], **MODEL)
    other = {"target": "z", "features": ["w"], "intercept": False}
    sketch = followed([*fits, ss.fit(BEFORE, **other)], 8000)
    expected = [*ss.fit(AFTER, [fit.loss for fit in fits], **MODEL), ss.fit(AFTER, **other)]
    for fit, best in zip(sketch.solve(), expected, strict=True):
        assert_same_optimum(fit, best)
    assert_same_optimum(sketch.solve(ss.Quantile(0.75)), expected[1])
    assert_same_optimum(sketch.solve(target="z")[0], expected[2])
    assert [len(each) for each in sketch.solve(by="w", target="y").values()] == [2] * 4


def test_other_questions_are_answered_from_the_sample():
    sketch = followed(ss.fit(BEFORE, ss.Quantile(0.9), **MODEL))
    west = AFTER[AFTER.z > 100]
    for fit, best in [
        (sketch.solve(ss.L1()), ss.fit(AFTER, **MODEL)),
        (sketch.solve(ss.Huber(1)), ss.fit(AFTER, ss.Huber(1), **MODEL)),
        (sketch.solve(where=[("z", ">", 100)]), ss.fit(west, ss.Quantile(0.9), **MODEL)),
        (sketch.solve(target="x", features=["y"]), ss.fit(AFTER, target="x", features=["y"])),
        (sketch.solve(formula="x ~ y"), ss.fit(AFTER, target="x", features=["y"])),
    ]:
        assert not fit.exact and (fit.loss, fit.features) == (best.loss, best.features)
        assert (np.abs(fit.coef - best.coef) < 4 * fit.sketch_error).all()
    for other in ({"penalty": ss.Lasso(1)}, {"cluster": "id"}, {"intercept": False}):
        assert not sketch.solve(**other).exact


def test_times_codes_and_gaps_are_read_as_the_fit_read_them():
    table = TABLE.assign(day=pd.Timestamp("2026") + pd.to_timedelta(TABLE.z * 3, "D"))
    table = table.assign(x=table.x.mask(table.id % 50 == 0), w=table.w * 1.5)
    model = {"target": "y", "features": ["x", "day", "w"], "numeric": "day", "categorical": "w"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.SketchWarning)  # of the rows that are skipped
        focus = ss.fit(table[:20_000], dropna=True, baselines={"w": 3}, **model)
        best = ss.fit(table, dropna=True, baselines={"w": 3}, **model)
        assert_same_optimum(filled(table, size=4000, focus=focus).solve(), best, table.dropna())


def test_a_new_level_does_not_take_the_place_of_the_baseline():
    sketch, hamlet = followed(ss.fit(BEFORE, **MODEL)), homes(9, 1, 10**6).assign(city="Aarau")
    sketch.insert(hamlet)
    best = ss.fit(pd.concat([AFTER, hamlet]), baselines={"city": "Bern"}, **MODEL)
    assert_same_optimum(sketch.solve(), best, pd.concat([AFTER, hamlet]))


def test_a_saved_or_pickled_fit_is_the_same_focus(tmp_path):
    fit = ss.fit(BEFORE, **MODEL)
    fit.save(tmp_path / "fit.json")
    twins = fit, pickle.loads(pickle.dumps(fit)), ss.load_fit(tmp_path / "fit.json")
    assert len({followed(each).to_bytes() for each in twins}) == 1


@pytest.mark.parametrize(("drift", "helps"), [(0.3, True), (10, False)])
def test_under_drift_it_is_an_estimate_that_says_whether_the_focus_helps(drift, helps):
    history = accuracy.replaced(problems.gaussian(60_000), 0.5 if helps else 0.9, drift)
    fits = [history.solve(4000, seed) for seed in range(7)]
    plain = [history.solve(4000, seed, is_focused=False) for seed in range(7)]
    ratio = np.median([*map(history.excess, fits)]) / np.median([*map(history.excess, plain)])
    assert ratio < (0.3 if helps else 3)
    assert not any(fit.exact for fit in fits)
    assert [("no longer helps" in fit.summary()) for fit in fits] == [not helps] * 7
    assert np.mean([history.covered(fit) for fit in fits]) > 0.85
    assert all(fit.cost == pytest.approx(history.cost(fit), rel=0.05) for fit in fits)
    if helps:
        assert (fits[0].sketch_error < 0.6 * plain[0].sketch_error).all()


@pytest.mark.parametrize("wrong", [np.negative, lambda y: y + 1e12, np.zeros_like])
def test_a_focus_that_is_plain_wrong_costs_little(wrong):
    history = accuracy.misled(accuracy.replaced(problems.skewed(60_000), 0.1), wrong)
    focused, plain = (
        np.median([history.excess(history.solve(4000, seed, is_focused)) for seed in range(9)])
        for is_focused in (True, False)
    )
    assert focused < 3 * plain


def test_a_level_with_no_held_row_on_one_side_does_not_cost_the_others_their_accuracy():
    table = TABLE.assign(city=np.where(TABLE.id % 400 == 0, "Arth", TABLE.city))
    table = table.assign(
        city=table.city.mask(table.id % 3 == 1, "town " + (table.id % 90).astype(str))
    )
    focus = ss.fit(table, ss.Quantile(0.9), **MODEL)
    table = table.assign(y=table.y + 3 * (table.city == "Arth") * (table.id % 800 == 0))
    best = ss.fit(table, ss.Quantile(0.9), **MODEL)
    for seed in range(6):
        fit = filled(table, size=3000, seed=seed, focus=focus).solve()
        assert np.abs(fit.coef - best.coef)[:2].max() < 0.5 * best.stderr[1]


def test_more_ties_than_the_band_holds():
    table = TABLE.assign(y=TABLE.y.where(TABLE.id % 3 == 0, 0) * TABLE.x)
    fit = filled(table, size=2000, focus=ss.fit(table, **MODEL)).solve()
    assert not fit.coef.any() and fit.cost == pytest.approx(table.y.abs().sum())


@pytest.mark.parametrize("seed", range(4))
def test_indicators_are_not_taken_for_a_category_on_the_word_of_the_held_rows(seed):
    table = pd.get_dummies(TABLE.assign(city=TABLE.city.where(TABLE.z > 99.5)), prefix_sep="=")
    model = {"target": "y", "features": ["x", "z", *table.filter(like="=")]}
    none = table[TABLE.z <= 99.5]
    new = none[:3].assign(x=0.1, z=100, y=-20)
    sketch = filled(table, size=4000, ids="id", seed=seed, focus=ss.fit(table, **model))
    sketch.delete(none)
    sketch.insert(new)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.SketchWarning)  # of a column that seems redundant
        fit = sketch.solve()
    best = ss.fit(pd.concat([table[TABLE.z > 99.5], new]), **model)
    assert not fit.exact or fit.cost == pytest.approx(best.cost, rel=1e-12)


@pytest.mark.parametrize("levels", [(False, True), (1e-7, 2e16)])
def test_numbers_and_booleans_as_categories_match_however_they_are_spelled(levels):
    table = TABLE.assign(city=np.array(levels)[TABLE.id % 2])
    focus = ss.fit(table, categorical="city", **MODEL)
    fit = filled(table, size=3000, focus=focus).solve()
    assert fit.exact and fit.loss(table.y - fit.predict(table)) == pytest.approx(focus.cost, 1e-11)


@pytest.mark.parametrize("size", [3000, 30_000])
def test_durations_keep_their_nanoseconds(size):
    table = TABLE.assign(y=pd.to_timedelta((TABLE.y * 20).round().astype(int), unit="ns"))
    focus = ss.fit(table, numeric="y", **MODEL)
    fit = filled(table, size=size, focus=focus).solve()
    assert fit.exact and fit.cost == pytest.approx(focus.cost, rel=1e-11)


def test_sampling_weights_stay_sampling_weights():
    table = TABLE.assign(w=1000.0 * TABLE.w)
    focus = ss.fit(table, weights="w", weight_type="sampling", **MODEL)
    sketch = ss.from_bytes(filled(table, size=4000, weights="w", focus=focus).to_bytes())
    fit = sketch.solve()
    assert fit.exact and fit.stderr == pytest.approx(focus.stderr, rel=0.5)
    assert "R-squared: about" in fit.summary()
    assert sketch.solve(target="x", features=["z"]).weight_type == "sampling"
    assert sketch.solve(weight_type="frequency").weight_type == "frequency"
    with pytest.warns(ss.SketchWarning, match="fitted with weights"):
        ss.RowSketch(focus=focus)


def test_a_value_too_large_to_square_is_reported_as_without_a_focus():
    sketch = followed(ss.fit(BEFORE, **MODEL))
    sketch.insert(homes(1, first_id=-1).assign(x=1e200))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not sketch.solve().exact
    assert {each.category for each in caught} == {ss.SketchWarning}


@pytest.mark.parametrize("levels", [("1.1", "1.10", "1.2"), ("01", "02", "10")])
@pytest.mark.parametrize("size", [3000, 30_000])
@pytest.mark.parametrize("in_file", [True, False])
def test_codes_keep_their_spelling(levels, size, in_file, tmp_path):
    table = TABLE.assign(city=np.array(levels)[TABLE.id % 3], y=TABLE.y + 10 * (TABLE.id % 3))
    table.to_csv(tmp_path / "homes.csv", index=False)
    source = tmp_path / "homes.csv" if in_file else table
    focus = ss.fit(source, categorical="city", **MODEL)
    assert_same_optimum(filled(source, size=size, focus=focus).solve(), focus, table)


def test_a_file_s_columns_are_spelled_as_in_the_focus(tmp_path):
    TABLE.to_csv(path := tmp_path / "homes.csv", index=False)
    focus = ss.fit(path, target="Y", features=["X", "z"])
    fit = filled(path, size=3000, focus=focus).solve()
    assert fit.exact and fit.cost == pytest.approx(focus.cost, rel=1e-12)


def test_missing_values_are_counted_in_rows_that_are_not_held():
    sketch = followed(ss.fit(BEFORE, **MODEL))
    gaps = homes(3, first_id=-3).assign(x=1.0, z=100.0, city="Bern", y=np.nan)
    sketch.insert(gaps)
    assert sketch.sample()["y"].null_count == 0
    with pytest.warns(ss.SketchWarning, match="skipped 3 rows with a missing value$"):
        assert sketch.solve().skipped == 3
    with pytest.raises(ss.SketchError, match="missing value"):
        sketch.solve(dropna=False)


def test_a_saved_fit_with_weights_asks_for_them_too(tmp_path):
    ss.fit(BEFORE, weights="w", **MODEL).save(tmp_path / "fit.json")
    with pytest.warns(ss.SketchWarning, match="fitted with weights"):
        ss.RowSketch(focus=ss.load_fit(tmp_path / "fit.json"))


def test_a_row_that_is_not_held_cannot_be_deleted_twice_in_one_block():
    sketch = followed(ss.fit(BEFORE, **MODEL))
    row = AFTER[~AFTER.id.isin(sketch.sample()["id"].to_numpy())][:1]
    with pytest.raises(ss.SketchError, match="given twice"):
        sketch.delete(pd.concat([row, row]))


def test_rows_of_the_sample_can_be_deleted_as_they_come():
    sketch = followed(ss.fit(BEFORE, **MODEL))
    rows = sketch.sample().slice(0, 5)
    sketch.delete(rows)
    rest = AFTER[~AFTER.id.isin(rows["id"].to_numpy())]
    assert_same_optimum(sketch.solve(), ss.fit(rest, **MODEL), rest)


def test_an_exact_fit_with_sampling_weights_counts_the_rows_that_have_weight():
    rng = np.random.default_rng(0)
    rows = {"x": rng.normal(size=3000), "w": rng.choice([0, 0.5, 3], 3000)}
    rows["y"] = rng.normal(size=3000)
    sketch = ss.RowSketch(1000, weights="w", focus=ss.fit(rows, weights="w"))
    sketch.insert(rows)
    fit = sketch.solve(weight_type="sampling")
    assert fit.exact and not sketch.complete
    assert fit.rows == np.count_nonzero(rows["w"])
