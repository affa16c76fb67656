"""A database's log, and a consumer that hands it to a sketch with repeats, cuts and faults."""

import json
import warnings
from random import Random

import streamsketch as ss
from tests.histories import forms, streams
from tests.histories.history import refusal


class Follower:
    """Makes transactions in a history's model, and brings its sketch up to date from their log."""

    def __init__(self, history):
        self.history, chance = history, history.chance
        self.format = chance.choice(streams.FORMATS)
        full = history.needs_old_rows or self.format.versioned or chance.random() < 0.5
        self.database = streams.Database(history.layout, full, toasts=chance.random() < 0.3)
        self.resends = chance.random() < 0.5  # whether a repeat comes under new Kafka offsets
        self.log, self.commits, self.has_failed = [], 100_000, False
        self.first_offset = self.sent = 0  # Kafka's offsets: of the log's start, and the next

    @property
    def is_able(self):
        return self.format.form.carries(self.history.layout.columns, self.history.known)

    def rows(self):
        return list(self.history.model.rows.values())

    def draw_transaction(self):
        """Some changes, which are made in the model."""
        history, chance, model = self.history, self.history.chance, self.history.model
        changes, touched = [], set()
        if self.format.truncates and chance.random() < 0.04:
            history.record([(row, None) for row in self.rows()])
            changes.append(streams.TRUNCATE)
        for _ in range(chance.randint(1, 4)):
            old, (new,) = None, model.draw_new(chance, 1)
            if history.can_remove and model.rows and chance.random() < 0.6:
                (old,) = model.draw_old(chance, 1)
                successor = model.draw_successor(chance, old)
                new = chance.choice([None, new, successor, successor])
            keys = {model.key(row) for row in (old, new) if row}
            if not (self.format.versioned and keys & touched):
                touched |= keys
                changes.append((old, new))
                history.record([(old, new)])
        return changes

    def commit(self):
        """Log some transactions. Return their rows, and the table by the length of the log."""
        states, rows = {len(self.log): self.rows()}, []
        for _ in range(self.history.chance.randint(1, 3)):
            changes = self.draw_transaction()
            self.commits += 1
            self.log += self.format.encode(self.database, changes, self.commits)
            told = (f"{forms.brief(old)} -> {forms.brief(new)};" for old, new in changes)
            self.history.note(f"  up to message {len(self.log)}:", *told)
            states[len(self.log)] = self.rows()
            rows += [row for change in changes for row in change if row]
        return rows, states

    def applier(self, first, last, extra=(), **options):
        """A call that applies a stretch of the log to a sketch, in one form."""
        offset = self.sent if self.resends else self.first_offset + first
        messages = dict(enumerate([*self.log[first:last], *extra], offset))
        self.sent += len(messages)
        batch, seed = self.history.batch([]), self.history.chance.random()

        options["table"] = None if self.format.versioned else "t"

        def apply(sketch):
            source = self.format.form.write(messages, batch, Random(seed))
            sketch.apply(ss.read_changes(source, **options))

        way = type(self.format.form.write(messages, batch, Random(seed))).__name__
        self.history.note(f"  messages {first} to {last} of {self.format.name}, as {way}")
        return apply

    def deliver(self, first, last, causes, states=(), **options):
        """If this is interrupted, the sketch must hold one of the `states`, if there are any."""
        apply = self.applier(first, last, **options)

        def resume(sketch):
            if states and self.format.ordered:
                assert any(map(self.history.holds, states)), "a transaction is half applied"
            apply(sketch)

        alike = self.format.versioned and not self.history.layout.ids
        doubts = alike and first > 0 and "equal row", self.has_failed and "may not be repeats"
        has_truncation = '"op": "t"' in json.dumps(self.log[first:last], default=str)
        doubts += (has_truncation and "no sure order",)  # a dump does not name its partition
        self.history.change(apply, *causes, *doubts, resume=resume)

    def follow(self):
        """New transactions come, perhaps after a repeat of old ones, and perhaps in two calls."""
        chance, applied = self.history.chance, len(self.log)
        rows, states = self.commit()
        first, last = chance.choice([applied, chance.randint(0, applied)]), len(self.log)
        causes = self.history.causes(rows)
        if chance.random() < 0.7 or last - applied < 2:
            self.deliver(first, last, causes, states.values())
            return
        cut = chance.randrange(applied + 1, last)
        self.deliver(first, cut, [*causes, cut not in states and "ends .*transaction"])
        if self.format.framed:
            cut = max(end for end in states if end <= cut)
            self.history.compare(states[cut])
        self.deliver(cut, last, causes)

    def repeat(self):
        before = self.history.sketch.copy()
        self.deliver(self.history.chance.randrange(len(self.log)), len(self.log), [])
        assert self.history.sketch == before, "a repeat changed the sketch"

    def fail_over(self):
        """A new log has lower positions. It is left out, though not in silence, until `restart`."""
        self.log, self.commits, self.first_offset = [], self.commits - 1000, self.sent
        before, (rows, states) = self.history.sketch.copy(), self.commit()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            self.applier(0, len(self.log))(self.history.sketch)
        assert any("restart" in str(each.message) for each in said), "a new log is lost in silence"
        assert self.history.sketch == before
        self.deliver(0, len(self.log), self.history.causes(rows), states.values(), restart=True)

    def meet_a_bad_event(self):
        """The transactions before it are kept, and nothing of its own."""
        history, applied = self.history, len(self.log)
        self.commit()
        self.has_failed = True  # from here on a repeat by another transport may be in doubt
        good, bad = history.model.draw_new(history.chance, 2, gaps=0)
        changes = [(None, good), (None, bad | {"y": "oops"})]
        extra = self.format.encode(self.database, changes, self.commits + 1)
        with refusal("'y'"):
            self.applier(applied, len(self.log), extra)(history.sketch)
