"""Fitting a model that is known in advance, from a single pass into a `RowSketch`."""

from dataclasses import asdict, replace
from typing import Any

from streamsketch.api import jobs
from streamsketch.data.choosing import Choice
from streamsketch.data.scan import Scan
from streamsketch.errors import SketchValueError
from streamsketch.models import Fit
from streamsketch.sketches.rows.settings import DEFAULT_SIZE, MAX_SIZE
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.rows.solving import Model, Problem

_LEAST_SIZE = 100
# The solver and the error bars hold about nine dense copies of the rows, with a column for each
# level. So a wide model gets fewer rows: this many values in all, but enough rows for each term.
_MOST_VALUES, _ROWS_PER_TERM = 4_000_000, 30


def fits_from_one_pass(
    choice: Choice, model: Model, memory: int | None, seed: int, executor: Any
) -> list[Fit]:
    """The sketch holds only the complete rows, and of them only the model's columns."""
    scan, features, target = choice
    columns, weights = scan.schema.columns, scan.schema.weights
    size = DEFAULT_SIZE if memory is None else min(memory // (8 * len(columns) + 24), MAX_SIZE)
    if size < _LEAST_SIZE:
        cause = f"{memory:,} bytes hold only {size} rows of {len(columns):,} columns"
        raise SketchValueError(cause, advice="{memory} is too small")
    sketch = jobs.rows_of(scan, RowSketch(size, None, weights, columns, seed), executor)
    if not scan.tally.rows:
        raise scan.no_rows()
    terms, values = len(scan.schema.terms), max(_MOST_VALUES, (memory or 0) // 8)
    if (most := max(values // terms, _ROWS_PER_TERM * terms)) < sketch._store.count:
        sketch = _thinned(sketch, most)
    held = sketch._held()
    fits = Problem(held, Choice(Scan(held.frame, scan.schema), features, target)).fits(model)
    for each in fits:
        each.skipped = scan.tally.skipped.rows
    return fits


def _thinned(sketch: RowSketch, size: int) -> RowSketch:
    """The sketch that a smaller `size` would have given."""
    smaller, store = RowSketch(**asdict(replace(sketch._settings, size=size))), sketch._store
    store.tidy()
    smaller._store.set_columns(store.header, store.types)
    smaller._store.absorb(store)
    return smaller
