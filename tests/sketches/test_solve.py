"""Answers on small data, where they must be exact, and what a solve refuses."""

import numpy as np
import pandas as pd
import pytest
from statsmodels import datasets

import streamsketch as ss


def sketch_of(table, names=None, ids=None, **options):
    sketch = ss.RegressionSketch(names or np.shape(table)[1], **options)
    sketch.insert(table, ids)
    return sketch


@pytest.mark.parametrize(
    ("tau", "intercept", "slope"),
    [(0.25, 95.48354, 0.47410), (0.5, 81.48225, 0.56018), (0.75, 62.39659, 0.64401)],
)
def test_engel_matches_r(tau, intercept, slope):
    engel = datasets.engel.load_pandas().data
    streamed = ss.RegressionSketch(["income", "foodexp"])
    streamed.extend((i, j, value) for (i, j), value in engel.stack().items())
    for sketch in (streamed, sketch_of(engel, ["income", "foodexp"])):
        fit = sketch.solve(ss.Quantile(tau))
        assert fit.exact
        assert fit.intercept == pytest.approx(intercept, abs=2e-4)
        assert fit.coef == pytest.approx([slope], abs=1e-5)
        assert fit.cost == pytest.approx(ss.Quantile(tau)(engel.foodexp - fit.predict(engel)))


def test_stackloss_matches_r_before_and_after_a_deletion():
    data = datasets.stackloss.load_pandas().data
    sketch = sketch_of(data, list(data))
    for expected in (
        [-39.68985507, 0.83188406, 0.57391304, -0.06086957],
        [-39.98644986, 0.83468835, 0.56368564, -0.05691057],
    ):
        fit = sketch.solve(target="STACKLOSS")
        assert fit.exact
        assert [fit.intercept, *fit.coef] == pytest.approx(expected, abs=1e-7)
        sketch.delete(data[20:])


def test_longley_matches_nist():
    data = datasets.longley.load_pandas().data
    fit = sketch_of(data, list(data)).solve(ss.Lp(2), target="TOTEMP")
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683]
    certified += [-1.03322686717359, -0.0511041056535807, 1829.15146461355]
    assert [fit.intercept, *fit.coef] == pytest.approx(certified, rel=1e-7)
    assert not fit.sketch_error.any()


def test_a_difference_lists_the_rows_that_differ():
    table = np.random.default_rng(0).integers(1, 99, (200_000, 3)).astype(float)
    a, b = sketch_of(table, ids=range(200_000)), sketch_of(table[100:], ids=range(100, 200_000))
    b.insert(table[:100], ids=[f"new {k}" for k in range(100)])
    b.update_many(range(500, 600), [2] * 100, np.full(100, 0.5))
    found = (a - b).coreset()
    listed = dict(
        zip(found.ids, np.column_stack([found.rows, found.weights]).tolist(), strict=True)
    )
    assert found.exact.all()
    assert listed == (
        {k: [*table[k], 1] for k in range(100)}
        | {a.key(f"new {k}"): [*table[k], -1] for k in range(100)}
        | {k: [0, 0, -0.5, 1] for k in range(500, 600)}
    )


def test_exact_is_claimed_only_when_every_row_came_back():
    claims = set()
    for seed in range(40):
        sketch = sketch_of(np.arange(50.0)[:, np.newaxis], buckets=64, max_rows=999, seed=seed)
        found, exact = sketch.coreset(), sketch.solve().exact
        assert exact == (sorted(found.rows[found.exact, 0]) == list(range(50)))
        claims.add(exact)
    assert claims == {True, False}


def test_rows_that_cancel_in_their_buckets_are_not_mistaken_for_none():
    for seed in range(300):
        sketch = ss.RegressionSketch(1, buckets=16, max_rows=8, seed=seed)
        sketch.extend([(1, 0, 5.0), (2, 0, -5.0), (3, 0, 1.0)])
        peeled = sketch._table.peeled()[1]
        assert peeled.whole == (len(peeled.rows) == 3)


def test_counts_make_zero_rows_and_copies_matter():
    sketch = sketch_of([[0.0]] * 3 + [[7.0]] * 2)
    assert (sketch.solve().intercept, sketch.solve().cost, sketch.solve().rows) == (0, 14, 5)
    entries = ss.RegressionSketch(1)
    entries.add_rows(range(5), [[0.0]] * 3 + [[7.0]] * 2)
    assert entries.solve().intercept == 7


def test_an_update_corrects_a_cell_of_an_inserted_row():
    sketch = sketch_of([[1, 2], [2, 4], [3, 999]], ["x", "y"], ids=["a", "b", "c"])
    sketch.update("c", "y", 6 - 999)
    assert sketch == sketch_of([[1, 2], [2, 4], [3, 6]], ["x", "y"], ids=["a", "b", "c"])


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_float_residue_is_no_observation(size):
    sketch = ss.RegressionSketch(2)
    sketch.add_rows(range(3), size * np.array([[1, 11], [2, 12], [3, 13]]))
    for delta in (0.1, 0.2, -0.3):
        sketch.add_rows(range(10, 60), np.full((50, 2), delta * size / 3))
    fit = sketch.solve()
    assert (fit.rows, fit.intercept) == (3, pytest.approx(10 * size))


def test_small_values_beside_a_huge_row_are_no_residue():
    sketch = ss.RegressionSketch(2)
    sketch.add_rows(range(4), [[1e18, 1e18], [0.1, 0.3], [1, 2], [1e-9, 0]])
    assert len(sketch.coreset()) == 4


def test_a_coarse_resolution_makes_money_exact():
    sketch = ss.RegressionSketch(1, resolution=0.01)
    sketch.extend([(1, 0, 0.1), (1, 0, 0.2), (1, 0, -0.3), (2, 0, 0.07)])
    assert sketch.coreset().rows.tolist() == [[0.07]]


def test_lists_of_losses_and_targets_give_the_same_fits_as_single_calls():
    table = np.random.default_rng(1).standard_t(2, (30_000, 4))
    sketch = sketch_of(table, list("abcd"), buckets=512)
    before, losses = sketch.to_bytes(), [ss.Quantile(0.2), ss.Huber(), ss.Lp(1.5)]
    fits = sketch.solve(losses, target=["c", "d"])
    singles = [sketch.solve(loss, target, ["a", "b"]) for target in "cd" for loss in losses]
    assert [(f.target, f.features, f.cost, *f.coef) for f in fits] == [
        (f.target, f.features, f.cost, *f.coef) for f in singles
    ]
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("counted", [True, False])
def test_one_level_of_a_text_column_is_left_out(counted):
    frame = pd.DataFrame({"kind": list("bbbcccddd"), "y": [1, 2, 3, 11, 12, 13, 21, 22, 23]})
    sketch = ss.RegressionSketch(["kind=d", "kind=b", "kind=c", "y"])
    sketch.insert(frame) if counted else sketch.add_rows(range(9), frame)
    fit = sketch.solve(features=["kind"])
    assert (fit.features, fit.baselines) == (["kind=d", "kind=c"], ["kind=b"])
    assert fit.predict(frame) == pytest.approx(np.repeat([2, 12, 22], 3))
    assert sketch.solve(intercept=False).coef == pytest.approx([22, 2, 12])
    assert sketch.cost(fit) == pytest.approx(6)


def test_redundant_and_empty_columns_are_named():
    x = np.arange(20.0)
    sketch = sketch_of(np.column_stack([x, 2 * x, 0 * x, 3 * x + 1]), ["x", "twice", "none", "y"])
    with pytest.warns(ss.SketchWarning, match="'none' is empty.*'twice' is redundant"):
        assert sketch.solve().coef == pytest.approx([3, 0, 0])


def test_cost_of_any_model():
    table = np.random.default_rng(2).normal(size=(200, 3))
    sketch, residuals = sketch_of(table), table[:, 0] - 2 * table[:, 2] - 0.5
    for loss in (ss.L1(), ss.Lp(3), ss.TopK(7), ss.Huber(1)):
        found = sketch.cost([2], loss, target=0, features=[2], intercept=0.5)
        assert found == pytest.approx(loss(residuals))
    assert ss.RegressionSketch(2).cost([1]) == 0
    with pytest.raises(ValueError, match="1 coefficients for 2 features"):
        sketch.cost([1])
    with pytest.raises(ValueError, match="constant term"):
        sketch.cost([1, 1], intercept=True)


@pytest.mark.parametrize("offset", [None, 4.0])
def test_the_hyperplane_ignores_outliers(offset):
    rng = np.random.default_rng(3)
    free = rng.normal(size=(300, 2))
    points = np.column_stack([free[:, 0], free @ [0.5, -0.25] + (offset or 0), free[:, 1]])
    points[:10, 1] += 3
    plane = sketch_of(points).best_fit_hyperplane(intercept=offset is not None)
    assert plane.exact
    assert [*plane.normal, plane.offset, plane.cost] == pytest.approx(
        [-0.5, 1, 0.25, offset or 0, 30]
    )


def test_a_loss_that_a_sample_cannot_promise_warns_unless_exact():
    table = np.random.default_rng(4).normal(size=(20_000, 2))
    for loss in (ss.Lp(3), ss.TopK(5)):
        assert sketch_of(table[:100]).solve(loss).exact
        with pytest.warns(ss.SketchWarning, match="second pass"):
            sketch_of(table).solve(loss)


def test_an_empty_sketch_says_so():
    sketch = sketch_of([[1, 2]])
    sketch.delete([[1, 2]])
    assert len(sketch.coreset()) == 0
    with pytest.raises(ValueError, match="empty"):
        sketch.solve()


def test_an_overfull_sketch_says_so_and_recovers():
    table = np.random.default_rng(5).normal(size=(50_000, 2))
    sketch = sketch_of(table, max_rows=2048)
    with pytest.raises(ValueError, match="overfull.*max_rows of 2,048"):
        sketch.solve()
    sketch.delete(table[3500:])
    with pytest.warns(ss.SketchWarning, match="overfull"):
        sketch.solve()
    sketch.delete(table[200:3500])
    assert sketch.solve().exact


def test_deleting_what_was_never_inserted_is_reported():
    sketch = sketch_of([[1, 2], [3, 4], [4, 4]])
    sketch.delete([[5, 6]])
    with pytest.raises(ValueError, match=r"negative counts.*\[5.0, 6.0\].*count of -1"):
        sketch.solve()


@pytest.mark.parametrize("signs", [[1], [1, -1]])
def test_sums_that_outgrow_the_counters_are_reported_until_taken_back(signs):
    sketch = sketch_of([[1, 2], [3, 4]], ["x", "big"])
    updates = [(sign, "big", sign * 2e21) for sign in signs for _ in range(2)]
    sketch.extend(updates)
    with pytest.raises(ValueError, match="outgrown.*'big'"):
        sketch.solve()
    sketch.extend((i, j, -delta) for i, j, delta in updates)
    assert sketch.solve().coef == pytest.approx([1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"target": "why"}, "unknown column 'why'"),
        ({"features": ["x", "y"]}, "both the target and a feature"),
        ({"features": ["x", 0]}, "chosen 2 times"),
        ({"features": [], "intercept": False}, "nothing to fit"),
        ({"loss": "l1"}, "loss"),
        ({"loss": ss.L1}, "loss"),
    ],
)
def test_bad_questions(arguments, cause):
    with pytest.raises(ss.SketchError, match=cause):
        sketch_of([[1, 2]], ["x", "y"]).solve(**arguments)


def test_a_column_that_kept_few_digits_draws_a_warning():
    table = np.array([[1e-15, 1], [2e-15, 2], [3e-15, 3]])
    with pytest.warns(ss.SketchWarning, match="'x0' are too small.*few digits"):
        sketch_of(table).solve()
    assert sketch_of(table, resolution=[1e-30, 1]).solve().coef == pytest.approx([1e15])


@pytest.mark.parametrize("counted", [True, False])
def test_corrected_and_deleted_rows_leave_no_observation(counted):
    x, y, old = np.random.default_rng(6).uniform([[10], [0], [0]], [[20], [10], [1e6]], (3, 300))
    sketch = ss.RegressionSketch(2)
    if counted:
        sketch.insert(np.column_stack([x, old]), range(300))
    else:
        sketch.add_rows(range(300), np.column_stack([x, old]))
    sketch.update_many(range(300), [1] * 300, y - old)
    gone = np.column_stack([x, y])[:270]
    sketch.delete(gone, range(270)) if counted else sketch.add_rows(range(270), -gone)
    assert sorted(sketch.coreset().ids) == list(range(270, 300))


def test_plain_fractions_beside_an_outlier_are_no_residue():
    sketch = ss.RegressionSketch(2)
    sketch.add_rows(range(12), [[0, 0.5]] * 10 + [[1, 4], [0, 1e13]])
    assert sketch.solve().rows == 12


def test_a_weight_deleted_in_parts_leaves_no_negative_count():
    sketch = sketch_of([[1, 2], [2, 4]])
    sketch.insert([3, 7], weights=0.3)
    sketch.delete([[3, 7], [3, 7]], weights=[0.1, 0.2])
    assert sketch.solve().rows == 2


def test_rows_whose_weight_is_too_small_to_count_are_ignored_aloud():
    sketch = ss.RegressionSketch(2)
    with pytest.warns(ss.SketchWarning, match="too small to count"):
        sketch.insert([[1e6, 1e6], [2e6, 3e6]], weights=[1e-18, 1])
    assert sketch == sketch_of([[2e6, 3e6]])


def test_numbers_with_an_equals_sign_in_their_name_are_no_levels():
    fit = sketch_of([[0, 0, 1], [1, 0, 2], [1, 1, 4]], ["age>=18", "age>=65", "y"]).solve()
    assert (fit.baselines, fit.cost) == ([], 0)
    table = [[0.5, 1.5], [1.5, 4.5]]
    assert sketch_of(table, ["price (mean=1)", "y"]).solve().coef == pytest.approx([3])
    assert ss.fit(pd.DataFrame(table, columns=["price (mean=1)", "y"])).coef == pytest.approx([3])


def test_rows_that_agree_modulo_the_prime_get_different_keys():
    rows = [[2.0**-54, 1], [128, 1], [1 + 2.0**-52, 1], [513, 1], [-1, -1], [1, 1], [0, 1], [1, 0]]
    assert sorted(sketch_of(rows).coreset().rows.tolist()) == sorted(rows)


def test_a_lenient_solve_leaves_out_negative_rows_and_counts_them():
    sketch = sketch_of([[1, 2], [2, 4], [3, 6]])
    sketch.delete([[5, 60], [7, 70]])
    with pytest.raises(ValueError, match="negative counts.*strict=False"):
        sketch.solve()
    with pytest.warns(ss.SketchWarning, match="^2 rows have a negative count"):
        fit = sketch.solve(strict=False)
    assert (fit.rows, fit.cost, fit.coef) == (3, 0, pytest.approx([2]))
    sketch.delete([[1, 2], [2, 4], [3, 6]])
    with pytest.raises(ValueError, match="no rows to fit"):
        sketch.solve(strict=False)


def test_a_lenient_solve_of_large_data_estimates_the_negative_rows():
    x, noise = np.random.default_rng(7).normal(size=(2, 200_000))
    table = np.column_stack([x, 1 + 2 * x + noise])
    sketch = sketch_of(table)
    assert sketch.solve(strict=False).coef == sketch.solve().coef  # and no warning
    sketch.delete(table[:4000], weights=2)
    with pytest.warns(ss.SketchWarning, match="about [34],[0-9]{3} rows have a negative count"):
        fit = sketch.solve(strict=False)
    assert [fit.intercept, *fit.coef] == pytest.approx([1, 2], abs=0.06)
    assert fit.rows == pytest.approx(196_000, rel=0.01)
