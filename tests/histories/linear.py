"""The histories of a linear sketch that `ss.sketch` made of a table."""

import math

import streamsketch as ss
from tests.histories import forms
from tests.histories.columns import EIGHTHS, WORDS, number, options
from tests.histories.history import only_warnings, step
from tests.histories.model import complete, draw_condition, meets
from tests.histories.questions import SKIPPED, Question, many_levels
from tests.histories.tables import TableHistory

SETTINGS = {"buckets": 2048, "max_rows": 2048}


class Linear(TableHistory):
    def begin(self):
        rows = self.model.draw_new(self.chance, self.chance.randint(3, 15), gaps=0)
        self.known = frozenset(column.name for column in self.layout.columns)
        self.settings = {"dropna": True, **SETTINGS, **self.layout.roles}
        self.settings["exact_rows"] = self.chance.choice([0, 16, 1000])
        self.settings |= options(self.layout.features)
        self.sketch = self.made_alone(rows)
        self.record((None, row) for row in rows)

    def made_alone(self, rows):
        """No option says that a category's text stands for times, so those must come typed."""
        told = [column.name for column in self.layout.columns if not column.is_category_of_times]
        with only_warnings(many_levels(rows, self.layout.features), *self.causes(rows)):
            return ss.sketch(self.source(self.batch(rows, known=told))(), **self.settings)

    def usable(self, rows):
        return complete(rows, self.layout.features)

    def causes(self, rows):
        bare = any(not any(row[c.name] for c in self.layout.features) for row in rows)
        return [
            len(self.usable(rows)) < len(rows) and SKIPPED,
            bare and "little but its key",
        ]

    def shard(self, rows):
        """One that is made alone may name a level otherwise, unless that is plain text."""
        if self.usable(rows) == rows and self.maybe():
            alone = self.made_alone(rows)
            try:
                self.sketch + alone
                return alone
            except ss.SketchError as error:
                free = [c for c in self.layout.features if not c.is_text or "lookalike" in c.traits]
                assert any(f"are one level of column {c.name!r}" in str(error) for c in free), error
        return ss.sketch(self.source(self.batch(rows))(), like=self.sketch)

    def compare(self, rows):
        """Each row comes back, and each level has one column, whatever that is called."""
        by_target, coreset = {row["y"]: row for row in self.usable(rows)}, self.sketch.coreset()
        assert coreset.exact.all(), "some rows do not come back"
        assert len(coreset.rows) == len(by_target), f"{len(coreset.rows)} rows of {len(by_target)}"
        numbers = [column.name for column in self.layout.features if not column.is_category]
        categories = [column.name for column in self.layout.features if column.is_category]
        rows_of_level, rows_of_column = {}, {}
        for values, weight in zip(coreset.rows.tolist(), coreset.weights, strict=True):
            held = dict(zip(self.sketch.columns, values, strict=True))
            assert held["y"] in by_target, f"a row is held that is not in the table: {held}"
            row = by_target[held.pop("y")]
            assert weight == self.model.weight(row)
            for name in numbers:
                assert math.isclose(held.pop(name), number(row[name]), rel_tol=1e-15, abs_tol=1e-15)
            for name in categories:
                rows_of_level.setdefault((name, row[name]), []).append(row["y"])
            for name in filter(held.get, held):
                assert held[name] == 1
                rows_of_column.setdefault(name, []).append(row["y"])
        levels, columns = sorted(rows_of_level.values()), sorted(rows_of_column.values())
        assert levels == columns, f"the levels are not those of the table: {self.sketch.columns}"

    @step
    def subtract(self):
        if rows := self.model.draw_old(self.chance, 6):
            with only_warnings(*self.causes(rows)):
                other = self.shard(rows)
            self.change(lambda sketch: sketch.__isub__(other))
            self.record((row, None) for row in rows)

    @step
    def correct(self):
        if self.layout.ids and (rows := self.usable(self.model.rows.values())):
            row, delta = self.chance.choice(rows), self.chance.randint(-40, 40) / 8
            key = self.model.key(row)
            update = key if len(key) > 1 else key[0], "y", delta * self.model.weight(row)
            self.note(" ", update)
            self.change(lambda sketch: sketch.update(*update))
            self.record([(row, row | {"y": row["y"] + delta})])

    @step
    def insert_infinity(self):
        batch = self.batch(self.model.draw_new(self.chance, 5, gaps=0))
        source = self.source(forms.with_cell(batch, 4, "y", math.inf))
        self.refuse(lambda sketch: sketch.insert(source()), "'y'")

    @step
    def solve(self):
        rows = self.usable(self.model.rows.values())
        question = Question.draw(self.chance, self.layout.features, rows)
        question.emptied = int(sum(~self.sketch.coreset().rows.any(axis=0)))
        keywords, call = question.keywords(reads=False), self.sketch.solve
        plain = [c for c in self.layout.features if c.type is EIGHTHS or c.type is WORDS]
        if self.settings["exact_rows"] == 1000 and plain and rows and self.maybe():
            where = draw_condition(self.chance, plain)
            rows = [row for row in rows if meets(row, where)]
            question = Question.draw(self.chance, self.layout.features, rows)
            keywords = question.keywords(reads=False) | {"where": where}
        elif rows and self.maybe(0.2):
            keywords["source"], call = self.source(self.batch(rows))(), self.sketch.refine
            keywords["weights"] = self.layout.roles["weights"]
        if fit := self.ask(call, question, rows, **keywords):
            self.judge(fit, question, rows)
