"""Absorbed fits whose rows stay in shards, against those of the same rows in memory."""

import itertools
import pickle

import pytest

import streamsketch as ss
from streamsketch.models import absorbing
from streamsketch.models.solvers.shards import Each, Here, together
from streamsketch.parallel import dealt, on_dask
from tests.models.test_absorbing import BOTH, MODEL, drawn, least_cost

dask, dd = map(pytest.importorskip, ["dask", "dask.dataframe"])

ROWS = drawn(60, 900)
ROWS.loc[895:, ["unit", "year", "g", "w"]] = "last", 2020, "z", 1
ROWS.loc[896:, "year"] = 2001
ROWS.loc[897:, "g"] = "a"
CUTS = 0, 0, 400, 400, 890, 900
OPTIONS = {**MODEL, "absorb": BOTH, "weights": "w"}


@pytest.fixture(autouse=True)
def always_in_shards(monkeypatch):
    monkeypatch.setattr("streamsketch.api.absorbing._FEW_ROWS", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


def spread(rows, cuts=CUTS):
    parts = [dask.delayed(rows[low:high]) for low, high in itertools.pairwise(cuts)]
    return dd.from_delayed(parts, meta=rows[:0])


def assert_alike(ours, local):
    assert ours.exact and (ours.features, ours.rows) == (local.features, local.rows)
    assert ours.cost == pytest.approx(local.cost, rel=1e-9)
    assert ours.pseudo_r2 == pytest.approx(local.pseudo_r2)
    assert ours.coef == pytest.approx(local.coef, abs=1e-5)
    assert ours.stderr == pytest.approx(local.stderr, rel=1e-3, nan_ok=True)
    for name, effects in local.effects.items():
        assert ours.effects[name] == pytest.approx(effects, abs=1e-4)


def test_every_loss_has_the_local_fit_and_they_share_passes():
    losses = [ss.L1(), ss.Quantile(0.9), ss.Huber(1), ss.Fair(1), ss.L1L2(), ss.Lp(1.5), ss.Lp(3)]
    ours = ss.fit(spread(ROWS), losses, **OPTIONS)
    for mine, local in zip(ours, ss.fit(ROWS, losses, **OPTIONS), strict=True):
        assert_alike(mine, local)
    best = least_cost(ROWS, ["x", "g", *BOTH], 0.9, ROWS.w)
    assert ours[1].cost == pytest.approx(best, rel=1e-9) and "last" in ours[1].effects["unit"]
    alone = ss.fit(spread(ROWS), losses[1], **OPTIONS)
    assert 10 < alone.passes <= ours[1].passes < 2 * alone.passes


@pytest.mark.parametrize("cluster", [None, "unit", "year"])
@pytest.mark.parametrize("errors", [{}, {"errors": "bootstrap", "draws": 10}])
@pytest.mark.filterwarnings("ignore:.* clusters are too few")
def test_errors_are_the_local_ones(cluster, errors):
    losses, options = [ss.Quantile(0.7), ss.Huber(1)], {**OPTIONS, **errors, "cluster": cluster}
    ours, local = ss.fit(spread(ROWS), losses, **options), ss.fit(ROWS, losses, **options)
    for mine, theirs in zip(ours, local, strict=True):
        assert_alike(mine, theirs)


def test_a_formula_with_incomplete_rows():
    rows = ROWS.assign(x=ROWS.x.mask(ROWS.index % 31 == 0))
    options = {"formula": "y ~ bs(x, df=4) + C(w)", "absorb": BOTH, "dropna": True}
    with pytest.warns(ss.SketchWarning, match="skipped 30 rows") as caught:
        ours = ss.fit(spread(rows), **options)
    with pytest.warns(ss.SketchWarning, match="skipped 30 rows"):
        assert_alike(ours, ss.fit(rows, **options))
    assert len(caught) == 1 and ours.skipped == 30


def test_fewer_levels_than_shards():
    options = {"target": "y", "features": [], "absorb": "k"}
    fit = ss.fit(spread(ROWS.assign(k=1)), **options)
    assert fit.cost == pytest.approx((ROWS.y - ROWS.y.median()).abs().sum(), rel=1e-9)


def test_few_rows_are_brought_here_and_give_the_local_fit_to_the_bit():
    ours = ss.fit(spread(ROWS), ss.Huber(), size=900, **OPTIONS)
    local = ss.fit(ROWS, ss.Huber(), **OPTIONS)
    assert (ours.loss, ours.cost, ours.effects) == (local.loss, local.cost, local.effects)
    assert ours.passes == 2


def test_what_comes_back_does_not_grow_with_the_rows(monkeypatch):
    """And a threshold from the sample is the local one."""
    total, sizes = on_dask.total, []

    def measured(*args):
        sizes.append(len(pickle.dumps(found := total(*args))))
        return found

    monkeypatch.setattr(absorbing, "SAMPLE_ROWS", 2000)
    monkeypatch.setattr(on_dask, "total", measured)
    monkeypatch.setattr(dealt, "_TASK_WORDS", 200_000)
    largest = []
    for count in 40_000, 160_000:
        rows = drawn(500, count)
        frame = spread(rows, range(0, count + 1, 20_000))
        ours = ss.fit(frame, ss.Huber(), cluster="unit", **OPTIONS)
        assert_alike(ours, ss.fit(rows, ss.Huber(), cluster="unit", **OPTIONS))
        largest.append(max(sizes))
    assert largest[1] < 1.5 * largest[0] < rows.memory_usage().sum() / 10


@pytest.mark.parametrize("size", [None, 900])
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(y=rows.y[::-1].to_numpy()),
        lambda rows: rows.assign(unit=rows.unit.replace("u7", "new")),
        lambda rows: rows.assign(g=rows.g.replace("b", "new")),
        lambda rows: rows.assign(w=rows.w + 1),
        lambda rows: rows[1:].assign(w=1),
        lambda rows: rows[:0],
    ],
)
def test_a_source_that_changes_is_refused(change, size, monkeypatch):
    total, passes = on_dask.total, []
    monkeypatch.setattr(on_dask, "total", lambda *args: (total(*args), passes.append(1))[0])
    part = dask.delayed(lambda: change(ROWS) if passes else ROWS)()
    with pytest.raises(ss.SketchError, match="changed between passes.*store it first"):
        ss.fit(dd.from_delayed([part], meta=ROWS[:0]), size=size, **OPTIONS)


def test_the_graph_does_not_grow_with_the_square_of_the_partitions(monkeypatch):
    monkeypatch.setattr(dealt, "_TASK_WORDS", 1)
    rows, sizes = ROWS[:240].assign(w=1), []
    with dask.callbacks.Callback(start=lambda graph: sizes.append(len(graph))):
        fit = ss.fit(spread(rows, range(0, 241, 2)), ss.Lp(2), **OPTIONS)
    assert fit.cost == pytest.approx(ss.fit(rows, ss.Lp(2), **OPTIONS).cost, rel=1e-9)
    assert 120 < max(sizes) < 120**2 / 3


def test_solvers_that_share_passes_give_their_results_in_order():
    shards, asked = Here([]), []

    def solver(name, count):
        for _ in range(count):
            yield from Each(shards).total(lambda _: asked.append(name))
        return name

    solvers = [solver("a", 3), solver("b", 0), solver("c", 1), solver("d", 1)]
    assert list(together(shards, solvers, at_once=2)) == [*"abcd"]
    assert asked == [*"acada"]
