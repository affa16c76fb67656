"""The histories of sketches that are fed a matrix's entries. All sums are exact in floats."""

import math
from collections import defaultdict
from random import Random

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamsketch as ss
from tests.histories import forms, model
from tests.histories.columns import EIGHTHS, SERIALS, WORDS, Column
from tests.histories.history import History, only_warnings, refusal, step

COLUMNS = ["a", "b", "y"]
CELL_KEYS = [0, 1, -1, 2**63 - 1, -(2**63), "", "ü", "row", b"\xff", ("shop", 7)]
OBSERVATION_KEYS = [10, 11, 12, 2**40, "order 1", "order 2", b"order 3"]
BAD_UPDATES = [((0, 0, math.nan), "NaN"), ((0, 3, 1.0), "column"), ((0.5, 0, 1.0), "key|id")]


class MatrixHistory(History):
    """`rows` maps a key to the row's sums and its count. A subclass has `empty` and `compare`."""

    def start(self):
        self.rows = defaultdict(lambda: np.zeros(4))
        self.sketch = self.empty()

    def check(self):
        self.compare(self.after([]))

    def after(self, updates):
        """The rows that are not all zeros, once these updates have come."""
        rows = defaultdict(lambda: np.zeros(4), {key: row.copy() for key, row in self.rows.items()})
        for i, j, delta in updates:
            rows[i][j] += delta
        return {key: row for key, row in rows.items() if row.any()}

    def record(self, updates, sign=1):
        for i, j, delta in updates:
            self.rows[i][j] += sign * delta

    def value(self):
        return self.chance.randint(-4000, 4000) / 8

    def draw_updates(self, keys=CELL_KEYS):
        """New amounts, and at times those that clear a row."""
        count = self.chance.randint(1, 6)
        updates = [
            (self.chance.choice(keys), self.chance.randrange(3), self.value()) for _ in range(count)
        ]
        if self.maybe(0.3):
            key = self.chance.choice(keys)
            updates += [(key, j, -self.rows[key][j]) for j in range(3)]
        self.note(" ", updates)
        return updates

    @step
    def update(self):
        for i, j, delta in self.draw_updates():
            self.change(lambda sketch, update=(i, COLUMNS[j], delta): sketch.update(*update))
            self.record([(i, j, delta)])

    @step
    def update_many(self):
        updates = self.draw_updates()
        self.change(lambda sketch: sketch.update_many(*map(list, zip(*updates, strict=True))))
        self.record(updates)

    @step
    def extend(self):
        updates = self.draw_updates()

        def resume(sketch):
            kept = [k for k in range(len(updates) + 1) if self.holds(self.after(updates[:k]))]
            assert kept, "what is kept is not the updates up to some point"
            sketch.extend(updates[kept[0] :])

        self.change(lambda sketch: sketch.extend(iter(updates)), resume=resume)
        self.record(updates)

    @step
    def add_rows(self):
        keys, columns, deltas = zip(*(updates := self.draw_updates()), strict=True)
        block = sparse.coo_array((deltas, (range(len(keys)), columns)), shape=(len(keys), 3))
        frame = pd.DataFrame(block.toarray(), columns=COLUMNS)[COLUMNS[::-1]]
        source = self.chance.choice([block, block.toarray(), frame])
        self.change(lambda sketch: sketch.add_rows(list(keys), source))
        self.record(updates)

    @step
    def send_a_bad_update(self):
        updates, (bad, cause) = self.draw_updates(), self.chance.choice(BAD_UPDATES)
        self.refuse(lambda s: s.update_many(*map(list, zip(*updates, bad, strict=True))), cause)
        self.refuse(lambda sketch: sketch.add_rows([1, 2], [[1, 2, 3], [4, 5, math.inf]]), "'y'")
        self.refuse(lambda sketch: sketch.merge(self.empty(seed=12)), "seed")
        with refusal(cause):
            self.sketch.extend([*updates, bad, (1, 1, 1.0)])
        self.record(updates)

    @step
    def merge(self):
        other, updates = self.empty(), self.draw_updates()
        other.extend(updates)
        if self.maybe():
            self.add(other)
            self.record(updates)
        else:
            self.change(lambda sketch: sketch.__isub__(other))
            self.record(updates, -1)

    @step
    def merge_with_itself(self):
        self.change(lambda sketch: sketch.merge(sketch))
        for row in self.rows.values():
            row *= 2


class Projection(MatrixHistory):
    """An embedding or a sampler, which must equal one that was given the matrix at once."""

    def start(self):
        self.kind, self.settings = self.chance.choice(
            [
                (ss.L1Sampler, {"buckets": 64, "max_rows": 256}),
                (ss.CauchySketch, {"size": 32}),
                (ss.StableSketch, {"size": 32, "p": 1.5}),
                (ss.GaussianSketch, {"size": 32}),
                (ss.SparseCauchySketch, {"size": 32}),
                (ss.FastCauchySketch, {}),
                (ss.ExponentialSketch, {"size": 32}),
                (ss.CountSketch, {"size": 32, "nonzeros": 2}),
                (ss.SymSketch, {"size": 32}),
            ]
        )
        self.note(" ", self.kind.__name__)
        super().start()

    def empty(self, **settings):
        return self.kind(COLUMNS, **self.settings | settings)

    def compare(self, rows):
        direct = self.empty()
        direct.add_rows(list(rows), np.reshape([row[:3] for row in rows.values()], (-1, 3)))
        if self.kind is ss.L1Sampler:
            assert self.sketch == direct
        else:
            np.testing.assert_allclose(self.sketch.matrix, direct.matrix, rtol=1e-9, atol=1e-5)


class Counters(MatrixHistory):
    """A `RegressionSketch` that takes both entries and counted observations."""

    def empty(self, seed=11):
        exact_rows = self.chance.choice([0, 4, 4, 100, 100])  # any two of these merge
        settings = {"buckets": 256, "max_rows": 256, "seed": seed, "exact_rows": exact_rows}
        return ss.RegressionSketch(COLUMNS, **settings)

    def compare(self, rows):
        coreset = self.sketch.coreset()
        assert coreset.exact.all()
        found, expected = _in_order(coreset.rows, coreset.weights), _in_order(*_observations(rows))
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, rtol=1e-12)
        named = {self.sketch.key(key) for key in rows if not isinstance(key, frozenset)}
        assert named <= set(coreset.ids.tolist())

    @step
    def insert(self):
        row, copies = [self.value() for _ in COLUMNS], self.chance.randint(1, 3)
        ids = self.chance.choice([None, [self.chance.choice(OBSERVATION_KEYS)]])
        self.change(lambda sketch: sketch.insert([row], ids, [copies]))
        self.rows[ids[0] if ids else frozenset(enumerate(row))] += copies * np.array([*row, 1])

    @step
    def delete(self):
        """A row without an id goes, perhaps more often than it came."""
        if keys := [key for key in self.rows if isinstance(key, frozenset)]:
            key = self.chance.choice(keys)
            row = [value for _, value in sorted(key)]
            self.change(lambda sketch: sketch.delete([row]))
            self.rows[key] -= [*row, 1]

    @step
    def correct_an_observation(self):
        updates = self.draw_updates(OBSERVATION_KEYS)
        self.change(lambda sketch: sketch.update_many(*map(list, zip(*updates, strict=True))))
        self.record(updates)

    @step
    def extend_by_a_table_of_events(self):
        if any(isinstance(key, frozenset) for key in self.rows):
            return  # a sketch whose rows have no ids refuses a table of events
        keys = self.chance.choice([[0, 1, -1], ["ü", "row"]])
        updates = self.draw_updates(keys)
        rows = [{"user": i, "metric": COLUMNS[j], "amount": delta} for i, j, delta in updates]
        user = Column("user", SERIALS if 0 in keys else WORDS)
        columns = [user, Column("metric", WORDS), Column("amount", EIGHTHS)]
        batch = forms.Batch(columns, rows, frozenset(), self.folder)
        write, seed = self.chance.choice(forms.FORMS).write, self.chance.random()
        self.note("  as", write.__name__)
        self.change(lambda s: s.extend(write(batch, Random(seed)), update_fields=batch.names))
        self.record(updates)

    @step
    def solve(self):
        table, weights = _observations(self.after([]))
        loss = ss.Quantile(self.chance.choice([0.25, 0.5, 0.9]))
        if not len(table) or weights.min() < 0:
            with refusal("negative" if len(table) else "empty"):
                self.sketch.solve(loss)
            return
        design = np.column_stack([np.ones(len(table)), table[:, :2]])
        with only_warnings(model.basis(design).shape[1] < 3 and "redundant|empty"):
            fit = self.sketch.solve(loss)
        least = model.least_quantile_cost(design, table[:, 2], weights, loss.tau)
        cost = model.quantile_cost(table[:, 2] - fit.predict(table[:, :2]), weights, loss.tau)
        assert fit.exact
        assert [cost, fit.cost] == pytest.approx([least] * 2, rel=1e-6, abs=1e-5)


def _observations(rows):
    """Each row over its count, and the counts. A row that has none is there once."""
    sums = np.reshape(list(rows.values()), (-1, 4))
    counts = np.where(sums[:, 3], sums[:, 3], 1)
    return sums[:, :3] / counts[:, None], counts


def _in_order(table, weights):
    table = np.column_stack([table, weights])
    return table[np.lexsort(table.astype(np.float32).T)]
