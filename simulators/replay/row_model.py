"""The table of a log whose rows replace each other, and the judgement of a `RowSketch`."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import streamsketch as ss
from simulators.replay.log import Entries, Message
from simulators.replay.model import Model, Question, Verdict, require, require_no_fit
from simulators.replay.row_log import RowLog
from streamsketch.kernels.types import Floats, Ints

SPARSE = ".* under a tenth full"


class RowModel(Model):
    _log: RowLog

    def __init__(self, log: RowLog) -> None:
        super().__init__(log)
        self._row_of = {key: row for row, key in enumerate(log.keys.tolist())}
        self._has_only_grown = True

    def apply(self, message: Message) -> None:
        self._has_only_grown &= not self._counts[message.rows].any()
        if isinstance(message, Entries):
            super().apply(message)
            return
        self._sums[message.rows], self._counts[message.rows] = 0, 0
        if message.sign > 0:
            super().apply(message)

    def must_be_equal(self, first: Any, second: Any) -> bool:
        """Once rows leave a sample, what is left depends on how large the table was before."""
        return self._has_only_grown or (first.complete and second.complete)

    def judge(self, sketch: Any, question: Question) -> Verdict | None:
        """A sample that deletions have emptied has no verdict."""
        rows, values, weights = self._present()
        if not self._check_sample(sketch, rows, values, weights):
            require_no_fit(sketch, question)
            return None
        features = [self._log.columns[j] for j in question.features]
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", SPARSE, ss.SketchWarning)
            fit = sketch.solve(question.loss, "y", features, question.intercept)
        require(fit.exact == sketch.complete, "a fit is exact just if its sketch is complete")
        return replace(self._verdict(fit, question, values, weights), warned=bool(caught))

    def _check_sample(self, sketch: Any, rows: Ints, values: Ints, weights: Floats) -> int:
        """Each held row is the table's current one. Returns their number."""
        sample = sketch.sample()
        held = np.array([self._row_of.get(key, -1) for key in sample["id"].to_pylist()], int)
        require(len(held) <= sketch.size, "the sketch holds more rows than its size")
        require(np.isin(held, rows).all(), "the sketch holds a row that the table lacks")
        require(len(np.unique(held)) == len(held), "the sketch holds a row twice")
        require(sketch.complete or self._log.shape[0] > sketch.size, "it let go of rows that fit")
        require(not sketch.complete or len(held) == len(rows), "it is complete, but lacks rows")
        if len(held):
            places = np.searchsorted(rows, held)
            found = np.column_stack([sample[name].to_numpy() for name in self._log.columns])
            is_current = np.rint(found / self._log.unit) == values[places]
            require(is_current.all(), "the sketch holds a row that is out of date")
            chances = weights[places] / sample["_weight"].to_numpy()
            are_right = chances == 1 if sketch.complete else (chances > 0) & (chances <= 1)
            require(are_right.all(), "a row's weight is not its copies over a chance")
        return len(held)
