"""The steps that any sketch of a table can take: batches, streams, merges and fits."""

from random import Random
from unittest import mock

import numpy as np

import streamsketch as ss
from tests.histories import forms
from tests.histories.columns import KEYS, Layout
from tests.histories.following import Follower
from tests.histories.history import History, only_warnings, refusal, step
from tests.histories.model import Model, complete
from tests.histories.questions import Question, travelled

NO_ROWS = "no (usable |complete )?rows?|empty|every row|all .*rows"


class TableHistory(History):
    """A subclass has `begin`, `shard` and `compare` for its kind of sketch."""

    keys = KEYS
    needs_old_rows = True
    can_remove = True

    def start(self):
        self.layout = Layout.draw(self.chance, self.keys)
        self.note(" ", self.layout)
        self.model = Model(self.layout)
        self.known = frozenset()
        self.follower = Follower(self)
        self.begin()

    def check(self):
        self.compare(rows := list(self.model.rows.values()))
        self.known |= {name for row in rows for name in row if row[name] is not None}

    def record(self, changes):
        for old, new in changes:
            self.model.change(old, new)

    def batch(self, rows, columns=None, known=None):
        known = self.known if known is None else frozenset(known)
        return forms.Batch(columns or self.layout.columns, rows, known, self.folder)

    def source(self, batch, among=None):
        """A function that gives the batch anew, in one of the forms that can carry it."""
        able = [form for form in forms.FORMS if form.carries(batch.columns, batch.known)]
        write = self.chance.choice([f.write for f in able if not among or f.write in among])
        seed = self.chance.random()
        self.note("  as", write.__name__, *map(forms.brief, batch.rows))
        return lambda: write(batch, Random(seed))

    def causes(self, rows):
        """What the sketch may truly warn of when these rows come or go."""
        return []

    def put(self, rows, columns=None):
        source = self.source(self.batch(rows, columns))
        self.change(lambda sketch: sketch.insert(source()), *self.causes(rows))
        self.record((None, row) for row in rows)

    def take_out(self, rows):
        source = self.source(self.batch(rows))
        self.change(lambda sketch: sketch.delete(source()), *self.causes(rows))
        self.record((row, None) for row in rows)

    @step
    def insert(self):
        self.put(self.model.draw_new(self.chance, self.chance.choice([1, 2, 6, 15])))

    @step
    def delete(self):
        if self.can_remove and self.model.rows:
            self.take_out(self.model.draw_old(self.chance, 8))

    @step
    def merge(self):
        rows = self.model.draw_new(self.chance, self.chance.randint(1, 10))
        with only_warnings(*self.causes(rows)):
            other = self.shard(rows)
        self.add(other)
        self.record((None, row) for row in rows)

    @step
    def insert_a_bad_batch(self):
        batch = self.batch(self.model.draw_new(self.chance, 6, gaps=0))
        faults = [("y", "oops")] if "y" in self.known else []
        if isinstance(self.sketch, ss.RowSketch):
            faults += [(column.name, None) for column in self.layout.ids]
            faults += [("w", -1.0)] if self.layout.weights else []
        if faults:
            name, value = self.chance.choice(faults)
            # Words in a file's first two rows would be taken for units.
            batch = forms.with_cell(batch, self.chance.randrange(2, 6), name, value)
            source = self.source(batch, among=[forms.records, forms.csv_file, forms.json_lines])
            cause = {"y": "'y'", "w": "weight"}.get(name, r"\bids?\b|missing")
            self.refuse(lambda sketch: sketch.insert(source()), cause)

    @step
    def insert_from_a_source_that_breaks(self):
        table = forms.arrow(self.batch(self.model.draw_new(self.chance, 4, gaps=0)), self.chance)

        def tables():
            yield table
            raise ss.SketchError("the line went dead")

        self.refuse(lambda sketch: sketch.insert(tables()), "the line went dead")

    @step
    def stream(self):
        if self.follower.is_able:
            self.follower.follow()

    @step
    def repeat_the_stream(self):
        if self.follower.log:
            self.follower.repeat()

    @step
    def fail_over(self):
        if self.follower.log and self.follower.format.ordered:
            self.follower.fail_over()

    @step
    def stream_a_bad_event(self):
        if self.follower.is_able and self.follower.format.takes_junk and "y" in self.known:
            self.follower.meet_a_bad_event()

    def predict(self, fit, question, rows):
        """From raw rows in any form."""
        columns = self.chance.choice([[*question.features, self.layout.target], None])
        source = self.source(self.batch(rows, columns, [c.name for c in question.features]))
        return fit.predict(source())

    def judge(self, fit, question, rows):
        """Check a fit that should be the optimum of these rows, and that has skipped the rest."""
        assert fit.exact, "the fit is not exact"
        with only_warnings(*question.causes(rows)):  # storing a fit works out its errors
            fit = travelled(fit, self.chance, self.folder)
        usable = complete(rows, question.features)
        with only_warnings(len(usable) < len(rows) and "missing"):
            gappy = [row for row in rows if row not in usable][:2]
            gappy = [usable[0] | {n: None for n in row if row[n] is None} for row in gappy]
            predictions = self.predict(fit, question, usable + gappy)
        assert np.isnan(predictions[len(usable) :]).all(), "NaN is due for a missing value"
        weights = np.array([self.model.weight(row) for row in usable])
        question.judge(fit, usable, weights, predictions[: len(usable)])
        question.judge_baselines(fit, usable[0])
        if self.maybe(0.3) and (stranger := question.with_a_new_level(usable)):
            with refusal("level"):
                self.predict(fit, question, [usable[0], stranger])

    def ask(self, call, question, rows, *causes, **keywords):
        """Return what `call` gives for a question, or None if it rightly finds no rows."""
        self.note("  asking", {name: each for name, each in keywords.items() if name != "source"})
        if not complete(rows, question.features):
            with refusal(NO_ROWS):
                call(**keywords)
            return None
        with only_warnings(*question.causes(rows), *causes):
            if "loss" in keywords and self.maybe(0.1):
                return call(**keywords | {"loss": [ss.Quantile(0.5), question.loss]})[1]
            return call(**keywords)

    def draw_question(self, rows):
        """A question for a call that reads raw rows."""
        question = Question.draw(self.chance, self.layout.features, rows)
        question.formula = not question.lasso and self.maybe(0.1)
        is_plain = question.intercept and not (question.baselines or question.formula)
        first = question.features[0]  # absorbed levels are matched as ids are, and not by value
        is_id = first.is_category and first.type.postgres in ("text", "integer", "bigint")
        is_id &= "whole" not in first.traits
        if is_plain and is_id and not isinstance(question.loss, ss.Tukey) and self.maybe(0.3):
            question.absorb = first.name
        if self.layout.weights and self.maybe(0.3):
            question.weight_type = "sampling"
        if self.layout.ids and not question.lasso and self.maybe(0.2):
            name = self.layout.ids[-1].name
            if len({row[name] for row in complete(rows, question.features)}) > 1:
                question.cluster = name
        return question

    @step
    def fit_the_rows_themselves(self):
        if rows := list(self.model.rows.values()):
            question = self.draw_question(rows)
            batch = self.batch(rows, known=[column.name for column in self.layout.columns])
            in_passes = len(rows) > 60 and not question.absorb and self.maybe()
            source = self.source(batch, forms.REREADABLE if in_passes else None)()
            if question.absorb and self.maybe(0.3):
                self.note("  but as a Dask frame, in shards")
                source = forms.dask_frame(batch, self.chance)
            if question.exclude is not None:
                question.exclude += [column.name for column in self.layout.ids]
            keywords = question.keywords() | {"weights": self.layout.roles["weights"]}
            keywords |= {"size": 50} if in_passes else {}
            with mock.patch("streamsketch.api.absorbing._FEW_ROWS", 0):
                fit = self.ask(ss.fit, question, rows, source=source, dropna=True, **keywords)
            if fit:
                self.judge(fit, question, rows)
                assert fit.skipped == len(rows) - len(complete(rows, question.features))
