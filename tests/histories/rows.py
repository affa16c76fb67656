"""The histories of a `RowSketch`: whole or sampled, and with or without a focus."""

import math
import uuid
from dataclasses import replace

import numpy as np

import streamsketch as ss
from tests.histories.columns import EIGHTHS, KEYS, ROW_KEYS, number, options
from tests.histories.history import only_warnings, step
from tests.histories.model import complete, draw_condition, meets
from tests.histories.questions import SKIPPED, Question
from tests.histories.tables import TableHistory

SMALL = 64
CODED = "decimals", "round floats"  # a focus takes a file's 0.50 or 1e22 for text
SPARSE = "under a tenth full"


class RowHistory(TableHistory):
    """The steps that do not depend on a focus."""

    keys = KEYS + ROW_KEYS
    focus = None

    @property
    def can_remove(self):
        return bool(self.layout.ids)

    def change(self, call, *causes, resume=None):
        super().change(call, *causes, self.size == SMALL and SPARSE, resume=resume)

    def empty(self, **settings):
        settings = {"size": self.size, "focus": self.focus, **self.layout.roles, **settings}
        return ss.RowSketch(**settings)

    def shard(self, rows):
        return ss.sketch(self.source(self.batch(rows, known=()))(), like=self.empty())

    def sample(self):
        with only_warnings(*self.doubts()):
            return self.sketch.sample().to_pylist()

    def held(self):
        """The model's rows that the sketch holds."""
        targets = {row["y"] for row in self.sample()}
        return [row for row in self.model.rows.values() if row["y"] in targets]

    def compare(self, rows):
        by_target, sample = {row["y"]: row for row in rows}, self.sample()
        assert len({held["y"] for held in sample}) == len(sample), "a row is held twice"
        if self.sketch.complete:
            assert len(sample) == len(rows), f"{len(sample)} rows are held, of {len(rows)}"
        else:
            assert self.size == SMALL, "rows were let go, though all fit"
        for held in sample:
            assert held["y"] in by_target, f"a row is held that is not in the table: {held}"
            row = by_target[held["y"]]
            for column in self.layout.values:
                assert _is_kept(row[column.name], held.get(column.name)), f"{column} in {held}"
            for column in self.layout.ids:
                if isinstance(row[column.name], int | str | uuid.UUID):
                    assert str(held[column.name]) == str(row[column.name]), f"{column} in {held}"
            stands_for = held["_weight"] / self.model.weight(row)
            assert stands_for == 1 if self.sketch.complete else stands_for >= 1 - 1e-9

    @step
    def merge_with_a_stranger(self):
        self.refuse(lambda sketch: sketch.merge(self.empty(seed=1)), "seed")
        if self.layout.ids and self.sketch.complete and self.model.rows:
            other = self.shard(self.model.draw_old(self.chance, 2))
            self.refuse(lambda sketch: sketch.merge(other), "share ids")

    @step
    def solve(self):
        features = [column for column in self.layout.features if column.name in self.known]
        if not features or len(features) < len(self.layout.features):
            return
        rows, held, keywords = list(self.model.rows.values()), self.held(), {}
        if self.maybe(0.3):
            keywords["where"] = where = draw_condition(self.chance, features)
            rows, held = ([row for row in each if meets(row, where)] for each in (rows, held))
        question = self.draw_question(held)
        keywords |= question.keywords()
        fit = self.ask(self.sketch.solve, question, held, *self.doubts(), **keywords)
        if fit and (fit.exact or self.sketch.complete):
            self.judge(fit, question, rows)
        elif fit:
            with only_warnings():
                predictions = self.predict(fit, question, complete(held, question.features))
            assert np.isfinite(predictions).all()

    @step
    def solve_by_group(self):
        *features, by = self.chance.sample(self.layout.features, len(self.layout.features))
        rows = complete(self.model.rows.values(), self.layout.features)
        if not (rows and self.sketch.complete and by.is_category):
            return
        question = Question(features, ss.Quantile(0.25))
        groups = {}
        for row in rows:
            groups.setdefault(row[by.name], []).append(row)
        causes = [cause for group in groups.values() for cause in question.causes(group)]
        with only_warnings(*causes, len(rows) < len(self.model.rows) and "missing"):
            fits = self.sketch.solve(by=by.name, **question.keywords())
        assert len(fits) == len(groups), f"the groups are {list(fits)}"
        value, group = self.chance.choice(list(groups.items()))
        (fit,) = [fit for key, fit in fits.items() if _is_kept(value, key)]
        self.judge(fit, question, group)

    def doubts(self):
        """What a fit may truly warn of once rows have been let go."""
        return [] if self.sketch.complete else [SKIPPED, SPARSE]


class Plain(RowHistory):
    needs_old_rows = False

    def begin(self):
        self.size = self.chance.choice([SMALL, 1000, 1000])
        self.sketch = self.empty()
        self.note("  of size", self.size)
        if self.size == SMALL:
            self.put(self.model.draw_new(self.chance, SMALL + self.chance.randint(-10, 30)))
            assert len(self.sample()) > SMALL / 2, "the sample leaves its room unused"

    @step
    def insert_again(self):
        """Rows come again, changed or not, and an id may come twice in the batch."""
        if self.layout.ids and self.model.rows:
            old = self.chance.choices(self.model.draw_old(self.chance, 5), k=4)
            self.put([old[0], *(self.model.draw_successor(self.chance, row) for row in old[1:])])

    @step
    def insert_without_a_column(self):
        absent = self.chance.choice(self.layout.features)
        rows = [row | {absent.name: None} for row in self.model.draw_new(self.chance, 3)]
        self.put(rows, [column for column in self.layout.columns if column != absent])

    def id_of(self, row):
        key = self.model.key(row)
        return key if len(key) > 1 else key[0]

    @step
    def delete_by_id(self):
        if self.layout.ids and self.model.rows:
            rows = self.model.draw_old(self.chance, 4)
            ids = [self.id_of(row) for row in rows]
            self.note(" ", ids)
            for _ in range(self.chance.randint(1, 2)):  # a repeat does no harm
                self.change(lambda sketch: sketch.delete(ids if len(ids) > 1 else ids[0]))
            self.record((row, None) for row in rows)

    @step
    def drop(self):
        if columns := [column for column in self.layout.features if column.name in self.known]:
            condition = draw_condition(self.chance, columns)
            self.note(" ", condition)
            self.change(lambda sketch: sketch.drop(condition))
            self.record([(row, None) for row in self.model.rows.values() if meets(row, condition)])

    @step
    def correct(self):
        if not (self.layout.ids and self.model.rows):
            return
        names = [c.name for c in self.layout.values if c.type is EIGHTHS]
        updates = []
        for row in self.model.draw_old(self.chance, 3):
            name = self.chance.choice([name for name in names if row[name] is not None])
            updates.append((self.id_of(row), name, delta := self.chance.randint(-40, 40) / 8))
            self.record([(row, row | {name: row[name] + delta})])
        self.note(" ", updates)
        self.refuse(lambda s: s.extend([*updates, (updates[0][0], "y", math.nan)]), "NaN|finite")
        if len(updates) == 1:
            self.change(lambda sketch: sketch.update(*updates[0]))
        elif self.maybe():
            self.change(lambda sketch: sketch.extend(iter(updates)))
        else:
            self.change(lambda sketch: sketch.update_many(*map(list, zip(*updates, strict=True))))


class Focused(RowHistory):
    def begin(self):
        self.size = self.chance.choice([SMALL, 1000])
        rows = self.model.draw_new(self.chance, 100 if self.size == SMALL else 20, gaps=0.03)
        features = [  # a focus refuses levels that are times
            c
            for c in self.layout.features
            if not (c.is_category_of_times or (c.is_category and c.type.name in CODED))
        ]
        self.question = Question(features, ss.Quantile(self.chance.choice([0.5, 0.9])))
        source = self.source(self.batch(rows, known=[c.name for c in self.layout.columns]))()
        keywords = self.question.keywords() | {"weights": self.layout.roles["weights"]}
        self.focus = self.ask(ss.fit, self.question, rows, source=source, dropna=True, **keywords)
        self.sketch = self.empty()
        self.note("  of size", self.size)
        self.put(rows)

    def draw_question(self, rows):
        """It names its features, which would otherwise be those of the focus."""
        return replace(super().draw_question(rows), exclude=None)

    @step
    def solve_the_focus(self):
        rows = list(self.model.rows.values())
        repeated = self.chance.choice([{}, options(self.question.features)])
        fit = self.ask(self.sketch.solve, self.question, self.held(), *self.doubts(), **repeated)
        if fit and (fit.exact or self.sketch.complete):
            self.judge(fit, self.question, rows)

    @step
    def give_up_the_focus(self):
        plain, rows = self.sketch.copy().unfocus(), self.model.rows.values()
        with only_warnings(*self.doubts()):
            plain.drop([("y", ">", 0)])
            left = {row["y"] for row in plain.sample().to_pylist()}
        expected = {row["y"] for row in rows if row["y"] <= 0}
        assert left == expected if plain.complete else left <= expected

    @step
    def remove_without_the_old_values(self):
        self.refuse(lambda sketch: sketch.drop([("y", ">", 0)]), "focus")
        if self.layout.ids and (held := complete(self.held(), self.question.features)):
            row = self.chance.choice(held)
            wrong = self.source(self.batch([row | {"y": row["y"] + 1}]))
            self.refuse(lambda sketch: sketch.delete(wrong()), "values")


def _is_kept(value, held):
    """Whether a sketch gives a value back as it should: text as it is, all else by its number."""
    if isinstance(value, str | None) or isinstance(held, str | None):
        return value == held
    return math.isclose(number(held), number(value), rel_tol=1e-15)
