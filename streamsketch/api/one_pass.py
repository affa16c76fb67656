"""Fitting a model that is known in advance, from a single pass into a `RowSketch`."""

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
    held = sketch._held()
    fits = Problem(held, Choice(Scan(held.frame, scan.schema), features, target)).fits(model)
    for each in fits:
        each.skipped = scan.tally.skipped.rows
    return fits
