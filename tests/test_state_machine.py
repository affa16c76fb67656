"""Any sequence of public calls leaves a sketch that agrees with a matrix of exact fractions."""

import pickle
import tempfile
import warnings
from collections import defaultdict
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from scipy import sparse
from scipy.optimize import linprog

import streamsketch as ss

COLUMNS = ["a", "b", "y"]
OPTIONS = {"buckets": 256, "max_rows": 256, "seed": 11}

# Keys of cells and keys of observations are kept apart, so that every row has a plain meaning.
cell_keys = st.sampled_from([0, 1, -1, 2**63 - 1, -(2**63), "", "ü", "row", b"\xff"])
observation_keys = st.sampled_from([10, 11, 12, 2**40, "order 1", "order 2", b"order 3"])
values = st.integers(-4000, 4000).map(lambda eighths: eighths / 8)
rows = st.tuples(values, values, values)
updates = st.lists(st.tuples(cell_keys, st.integers(0, 2), values), max_size=6)
which = st.integers(0, 1)


class Pair:
    """A sketch, and the sums and count of each row that it should hold."""

    def __init__(self):
        self.sketch = ss.RegressionSketch(COLUMNS, **OPTIONS)
        self.rows = defaultdict(lambda: [Fraction(0)] * 4)

    def add(self, key, row, times=1):
        self.rows[key] = [a + times * Fraction(b) for a, b in zip(self.rows[key], row, strict=True)]

    def add_updates(self, items):
        for i, j, delta in items:
            self.add(i, [delta * (k == j) for k in range(4)])

    def present(self):
        return {key: row for key, row in self.rows.items() if any(row)}


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.pairs = [Pair(), Pair()]
        self.folder = tempfile.TemporaryDirectory()
        self.saved = None

    def teardown(self):
        self.folder.cleanup()

    @rule(k=which, items=updates, way=st.integers(0, 3))
    def update(self, k, items, way):
        sketch = self.pairs[k].sketch
        keys, columns, deltas = ([item[n] for item in items] for n in range(3))
        if way == 0:
            for i, j, delta in items:
                sketch.update(i, COLUMNS[j], delta)
        elif way == 1:
            sketch.extend(iter(items))
        elif way == 2:
            sketch.update_many(keys, columns, deltas)
        elif items:
            block = sparse.coo_array((deltas, (range(len(items)), columns)), shape=(len(items), 3))
            sketch.add_rows(keys, block)
        self.pairs[k].add_updates(items)

    @rule(k=which, key=cell_keys, row=rows)
    def add_rows(self, k, key, row):
        self.pairs[k].sketch.add_rows([key], [row])
        self.pairs[k].add(key, [*row, 0])

    @rule(k=which, key=st.none() | observation_keys, row=rows, copies=st.integers(1, 3))
    def insert(self, k, key, row, copies):
        self.pairs[k].sketch.insert([row], None if key is None else [key], [copies])
        self.pairs[k].add(row if key is None else key, [*row, 1], copies)

    @rule(k=which, data=st.data())
    def delete(self, k, data):
        pair = self.pairs[k]
        if known := [key for key in pair.present() if isinstance(key, tuple)]:
            row = data.draw(st.sampled_from(known))
            pair.sketch.delete([row])
            pair.add(row, [*row, 1], -1)

    @rule(k=which, key=observation_keys, j=st.integers(0, 2), delta=values)
    def correct_a_cell(self, k, key, j, delta):
        self.pairs[k].sketch.update(key, j, delta)
        self.pairs[k].add_updates([(key, j, delta)])

    @rule(k=which, items=updates, bad=st.sampled_from([(0, 0, np.nan), (0, 3, 1.0), (0.5, 0, 1.0)]))
    def be_refused(self, k, items, bad):
        pair = self.pairs[k]
        with pytest.raises(ss.SketchError):
            pair.sketch.update_many(*zip(*items, bad, strict=True))
        with pytest.raises(ss.SketchError):
            pair.sketch.insert([[1, 2, 3], [4, 5, np.inf]])
        with pytest.raises(ss.SketchError):
            pair.sketch.merge(ss.RegressionSketch(COLUMNS, **OPTIONS | {"seed": 12}))
        with pytest.raises(ss.SketchError):
            pair.sketch.extend([*items, bad, (1, 1, 1.0)])
        pair.add_updates(items)

    @rule(k=which, other=which, way=st.sampled_from(["merge", "+", "sum", "-"]))
    def combine(self, k, other, way):
        pair, theirs = self.pairs[k], self.pairs[other]
        if way == "merge":
            pair.sketch.merge(theirs.sketch)
        elif way == "sum":
            pair.sketch = sum([pair.sketch, theirs.sketch])
        else:
            pair.sketch = pair.sketch + theirs.sketch if way == "+" else pair.sketch - theirs.sketch
        for key, row in theirs.present().items():
            pair.add(key, row, -1 if way == "-" else 1)

    @rule(k=which, way=st.integers(0, 2))
    def travel(self, k, way):
        old = self.pairs[k].sketch
        new = [old.copy(), ss.from_bytes(old.to_bytes()), pickle.loads(pickle.dumps(old))][way]
        assert new == old
        old.update(0, 0, 1.0)  # the new one shares nothing with it
        self.pairs[k].sketch = new

    @rule(offset=st.integers(0, 2**64))
    def checkpoint(self, offset):
        self.pairs[0].sketch.save(Path(self.folder.name) / "s", position={"offset": offset})
        self.saved = offset, self.pairs[0].present()

    @precondition(lambda self: self.saved)
    @rule()
    def crash(self):
        pair = self.pairs[0] = Pair()
        pair.sketch = ss.load(Path(self.folder.name) / "s")
        pair.rows.update(self.saved[1])
        assert pair.sketch.position == {"offset": self.saved[0]}

    @rule(k=which, tau=st.sampled_from([0.25, 0.5, 0.9]))
    def solve(self, k, tau):
        pair = self.pairs[k]
        table, weights = observations(pair)
        if not len(table) or weights.min() < 0:
            with pytest.raises(ss.SketchError, match="negative|empty"):
                pair.sketch.solve(ss.Quantile(tau))
            return
        with warnings.catch_warnings(action="ignore", category=ss.SketchWarning):  # too few rows
            fit = pair.sketch.solve(ss.Quantile(tau))
        design = np.column_stack([np.ones(len(table)), table[:, :2]])
        bounds = np.outer(weights, [tau - 1, tau])
        optimum = -linprog(-table[:, 2], A_eq=design.T, b_eq=np.zeros(3), bounds=bounds).fun
        residuals = table[:, 2] - fit.predict(table[:, :2])
        cost = weights @ np.maximum(tau * residuals, (tau - 1) * residuals)
        assert fit.exact
        assert [cost, fit.cost] == pytest.approx([optimum] * 2, rel=1e-6, abs=1e-5)

    @invariant()
    def the_sketch_gives_back_the_matrix(self):
        for pair in self.pairs:
            coreset = pair.sketch.coreset()
            assert coreset.exact.all()
            np.testing.assert_allclose(
                in_order(coreset.rows, coreset.weights), in_order(*observations(pair)), rtol=1e-12
            )
            named = {pair.sketch.key(key) for key in pair.present() if not isinstance(key, tuple)}
            assert named <= set(coreset.ids.tolist())


def observations(pair):
    """Each row over its count, and the counts. A row that has none is there once."""
    present = pair.present().values()
    table = [[float(value / (row[3] or 1)) for value in row[:3]] for row in present]
    return np.reshape(table, (-1, 3)), np.array([float(row[3] or 1) for row in present])


def in_order(table, weights):
    table = np.column_stack([table, weights])
    return table[np.lexsort(table.astype(np.float32).T)]


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=20, stateful_step_count=25)
