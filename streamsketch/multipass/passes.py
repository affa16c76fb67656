"""Reading a source again and again, and refusing one that changes meanwhile."""

import functools
import itertools
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.data.block import Block
from streamsketch.data.choosing import Choice, one_hot_groups, term_positions
from streamsketch.data.scan import OverPieces, Scan, in_one_piece
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.data.streams import AGAIN
from streamsketch.data.tables import Frame, InMemory, Matrix
from streamsketch.errors import SketchError, SketchValueError
from streamsketch.models.design import Design
from streamsketch.models.solvers.design_matrix import (
    LEAST_LEVELS,
    NO_LEVELS,
    longest_run,
    neighbours,
)
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.reading import Collector, Reading
from streamsketch.sampling.batch import Batch

_CACHED_VALUES = 2**24
_COMPUTED_ANEW = (
    "each pass computes it anew, so if it uses chance, the clock, a limit, sums of floats or a "
    "table that is being written to, then store it first"
)


def changed(source: Source, how: str) -> SketchValueError:
    advice = _COMPUTED_ANEW if source.is_spread else ""
    return SketchValueError(f"the source changed between passes: {how}", advice=advice)


class Passes:
    """The passes of one fit.

    Attributes:
        chosen: once set, the only terms that collectors get: the features, then the target.
        first: the account of the first pass.
        count: the number of complete rows, once it is known.
        ridden: the collector that was last given to `take_along`, once a pass has fed it.
        unit: what weights are divided by for the collectors, so that no square overflows.
        cheap: whether a pass costs little more than the arithmetic.
    """

    def __init__(
        self, choice: Choice, spec: ModelSpec, over_pieces: OverPieces = in_one_piece
    ) -> None:
        self.scan, self._features, self._target = choice
        self.spec, self._over_pieces = spec, over_pieces
        self._rider: Collector | None = None
        self.ridden: Any = None
        self.unit = 1.0
        self._settled: tuple[tuple[str, ...], Design] | None = None
        source = self.scan.source
        self.passes, self.cheap = 0, source.in_memory
        self.chosen: tuple[str, ...] | None = None
        self.count = None if self.scan.gaps == "skip" else source.count
        self.weighted = self.scan.schema.weights is not None or getattr(source, "weighted", False)
        self._plain = self.scan  # or one of the matrix that a frame has been turned into
        self._whole: Block | None = None  # and then, where its rows were in the frame
        if isinstance(source, Frame) and self._is_worth_converting(source):
            self._convert_once()
        elif self.scan.needs_counting or (source.is_spread and self.schema.levels):
            self.run()  # so that each piece has the draws and the levels that it would have here
        if self.count == 0:
            raise self.scan.no_rows()

    def _is_worth_converting(self, frame: Frame) -> bool:
        """Whether a copy as one matrix is small enough, and spares the passes any work."""
        schema = self.schema
        if frame.count * len(schema.kinds) > _CACHED_VALUES:
            return False
        is_bare = self.count and not (
            schema.levels or self.weighted or self.spec.cluster is not None
        )
        return not (is_bare and all(map(frame.holds_plain_numbers, schema.kinds)))

    def _convert_once(self) -> None:
        block = self.scan.in_one_block()
        self.count = 0 if block is None else len(block)
        if block is not None:
            matrix: Any = Matrix(block.matrix(self.schema)).renamed(self.names)
            matrix.weights = block.weights
            if self.spec.cluster is not None:
                matrix = matrix.beside(block.ids, None)
            self._plain = Scan(matrix, self.schema.as_numbers())
            self._whole = Block(len(block), (), [], locate=block.locate)

    @property
    def schema(self) -> Schema:
        """The columns that are read, with the levels that have come up so far."""
        return self.scan.schema

    @property
    def names(self) -> tuple[str, ...]:
        return self.schema.names

    def take_along(self, collector: Collector) -> None:
        """Let the next pass feed this collector too."""
        self._rider = collector

    def run(self, *collectors: Collector) -> Sequence[Any]:
        """Make one pass, and return the collectors, which may be copies."""
        if (rider := self._rider) is not None:
            self._rider = None
            *found, self.ridden = self.run(*collectors, rider)
            return found
        first, names, source = not hasattr(self, "first"), self.names, self.scan.source
        reading = Reading(collectors, self.chosen, first, not self.cheap, self.unit)
        work = functools.partial(reading.read, has_groups=bool(self.schema.groups))
        with self._whole.located() if self._whole else nullcontext():
            reading = self._over_pieces(self._plain, work, Reading.merge)
        self.passes += 1
        if self.count is not None and reading.rows != self.count:
            hint = "" if reading.rows else f", as with a one-shot iterator; {AGAIN}"
            raise changed(source, f"it had {self.count:,} rows, and then {reading.rows:,}{hint}")
        if not first and self.names != names:
            raise changed(source, "it has a new level")
        if first:
            self._take_first(reading)
        elif reading.digest != self.first.digest:
            raise changed(source, "its values differ")
        collectors, reading.collectors = tuple(reading.collectors), ()
        return collectors

    def _take_first(self, reading: Reading) -> None:
        if not reading.rows:
            raise self.scan.no_rows()
        if not reading.weight:
            raise SketchValueError(f"every row of {self.scan.source} has a weight of zero")
        self.scan.review()
        self.first, self.count = reading, reading.rows

    def glance(self, stream: np.uint64, count: int) -> Batch | None:
        """`count` rows drawn evenly without a pass, if that is possible."""
        source = self._plain.source
        if self.weighted or self.schema.groups or not (self.cheap and isinstance(source, InMemory)):
            return None
        places = np.random.default_rng(stream).integers(source.count, size=count)
        places.sort()
        with suppress(SketchError):  # a pass will say where the fault is
            batch = Batch(self.names, source.some(self.schema, places).numbers, None, 0)
            batch.check()
            # Only a pass can show that no row has two of some columns.
            may_have_levels = is_sparse(batch.values) and longest_run(neighbours(batch.values))
            return None if may_have_levels else batch
        return None

    def settle(self) -> tuple[tuple[str, ...], Design]:
        """After a pass: the terms to fit, with the target last, and their design."""
        if self._settled:
            return self._settled
        schema, names = self.schema, self.names
        totals, spanning = [1.0] * len(names), []
        if schema.groups:
            totals = [self.first.totals[name] for name in names]
            examples = np.broadcast_arrays(*(self.first.examples.get(name, 0.0) for name in names))
            spanning = one_hot_groups(schema, np.column_stack(examples), totals, self.first.weight)
        features = term_positions(schema, self._features)
        design = self.spec.bound(schema, self._target or "", features, totals, spanning)
        self._settled = (*design.features, *[design.target] * (self._target is not None)), design
        return self._settled

    def levels(self) -> range:
        """The longest run of `chosen` features of which no row has two, if it is of use."""
        assert self.chosen is not None
        groups: list[Any] = [each.values() for each in self.schema.levels.values()]
        if not groups and self.first.neighbours is not None:
            groups = [longest_run(self.first.neighbours)]
        group_of = {self.names[j]: k for k, group in enumerate(groups) for j in group}
        features = self.chosen if self._target is None else self.chosen[:-1]
        best, start = NO_LEVELS, 0
        for group, names in itertools.groupby(features, group_of.get):
            stop = start + len(list(names))
            if group is not None and stop - start >= max(len(best), LEAST_LEVELS):
                best = range(start, stop)
            start = stop
        return best
