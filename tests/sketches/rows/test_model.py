"""Any sequence of calls, against a dict."""

import pickle
import struct
import warnings

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import streamsketch as ss
from tests.sketches.model import parse
from tests.sketches.rows.common import filled, held

NUMBERS = st.lists(st.integers(0, 79), min_size=1, max_size=40)


class Table(RuleBasedStateMachine):
    """Every version of a row has a number and a text of its own, by which it would be found."""

    @initialize(size=st.sampled_from([3, 30, 1000]), kind=st.sampled_from(["int", "text", "pair"]))
    def start(self, size, kind):
        self.kind, self.rows, self.gone, self.versions = kind, {}, [], 0
        self.settings = {"size": size, "ids": ("id", "part") if kind == "pair" else "id"}
        self.sketch, self.most = ss.RowSketch(**self.settings), 0
        self.quiet = warnings.catch_warnings(action="ignore", category=ss.SketchWarning)
        self.quiet.__enter__()

    def teardown(self):
        if hasattr(self, "quiet"):
            self.quiet.__exit__(None, None, None)

    def name(self, number):
        return 0x5EED_0000_0000_0101 + (number << 16) if self.kind == "int" else f"<id {number}>"

    def key(self, number):
        return (self.name(number), 7) if self.kind == "pair" else self.name(number)

    def row(self, number):
        """A new version of the row, which the model takes."""
        self.versions += 1
        self.forget(number)
        row = {"id": self.name(number)} | ({"part": 7} if self.kind == "pair" else {})
        row |= {"v": self.versions + 1 / 7, "note": f"<note {self.versions}>"}
        row |= {"g": "abc"[self.versions % 3], "gap": None if self.versions % 4 else 1.0}
        self.rows[number] = row
        self.most = max(self.most, len(self.rows))
        return dict(row)

    def forget(self, number):
        if row := self.rows.pop(number, None):
            self.gone += [struct.pack("<d", row["v"]), row["note"].encode()]

    @rule(numbers=NUMBERS, way=st.sampled_from(["list", "singly", "iterator"]))
    def insert(self, numbers, way):
        rows = [*map(self.row, numbers)]
        for source in {"list": [rows], "singly": rows, "iterator": [iter(rows)]}[way]:
            self.sketch.insert(source)

    @rule(numbers=NUMBERS)
    def delete(self, numbers):
        self.sketch.delete([*map(self.key, numbers)])
        for number in numbers:
            self.forget(number)

    @rule(numbers=NUMBERS)
    def correct(self, numbers):
        if self.versions:
            self.sketch.extend((self.key(number), "v", 4096) for number in numbers)
            for row in filter(None, map(self.rows.get, numbers)):
                self.gone.append(struct.pack("<d", row["v"]))
                row["v"] += 4096

    @rule(level=st.sampled_from("abc"), least=st.integers(0, 100))
    def drop(self, level, least):
        self.sketch.drop([("g", "=", level), ("v", ">", least)])
        for number, row in list(self.rows.items()):
            if row["g"] == level and row["v"] > least:
                self.forget(number)

    @rule(numbers=NUMBERS, first=st.booleans())
    def merge(self, numbers, first):
        other = filled([*map(self.row, sorted({*numbers} - {*self.rows}))], **self.settings)
        self.sketch = other + self.sketch if first else self.sketch.merge(other)

    @rule(way=st.sampled_from(["bytes", "pickle", "copy"]))
    def reopen(self, way):
        old = self.sketch
        if way == "pickle":
            self.sketch = pickle.loads(pickle.dumps(old))
        else:
            self.sketch = old.copy() if way == "copy" else ss.from_bytes(old.to_bytes())
        assert self.sketch == old and self.sketch.to_bytes() == old.to_bytes()

    @rule(numbers=NUMBERS, way=st.integers(0, 3))
    def fail(self, numbers, way):
        rows = [{"id": self.name(n), "part": 7, "v": -1.0, "new": 1} for n in numbers]
        keys, before = [*map(self.key, numbers)], self.sketch.to_bytes()
        with pytest.raises(ss.SketchError):
            if way == 0:
                self.sketch.insert([*rows, {"v": 1.0}])
            elif way == 1:
                self.sketch.insert(
                    iter([{"id": [r["id"]], "part": [7]} for r in rows] + [{"v": [1]}])
                )
            elif way == 2:
                self.sketch.delete([*keys, 1.5])
            else:
                self.sketch.extend([*((key, "v", 1) for key in keys), (keys[0], "g", 1)])
        assert self.sketch.to_bytes() == before

    @rule()
    def look(self):
        """Not after every step: reading settles the sketch, and unsettled ones must work too."""
        current = {row["id"]: row for row in self.rows.values()}
        found = held(self.sketch)
        assert found == [current[row["id"]] for row in found]
        assert len({row["id"] for row in found}) == len(found) <= self.sketch.size
        assert self.sketch.complete == (self.most <= self.sketch.size)
        assert len(found) == len(current) or not self.sketch.complete
        names = (self.name(number) for number in range(80) if number not in self.rows)
        ids = [struct.pack("<q", n) if self.kind == "int" else n.encode() for n in names]
        data = self.sketch.to_bytes()
        everything = data + parse(data)[1]
        assert [trace for trace in (*self.gone, *ids) if trace in everything] == []
        assert all(row["note"].encode() in everything for row in found)

    @invariant()
    def look_now_and_then(self):
        if self.versions % 3 == 0:
            self.look()


TestTable = Table.TestCase
TestTable.settings = settings(max_examples=40, stateful_step_count=14)
