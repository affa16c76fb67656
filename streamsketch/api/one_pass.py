"""Fitting a model that is known in advance, from a single pass into a sketch."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.api import jobs
from streamsketch.data.block import Block
from streamsketch.data.choosing import Choice
from streamsketch.data.scan import Scan
from streamsketch.errors import SketchValueError
from streamsketch.models import Fit
from streamsketch.models.inference.clusters import cluster_keys
from streamsketch.models.spec import ModelSpec
from streamsketch.sketches.linear import query
from streamsketch.sketches.rows.settings import DEFAULT_SIZE, MAX_SIZE
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.rows.solving import Problem, held_in
from streamsketch.sketches.saving import table_of

_LEAST_SIZE = 100
_CLUSTER = "(the key of the cluster)"


class _ClusteredScan(Scan):
    """Gives each row's id as one more number, so that a sketch holds the clusters as a column."""

    def __init__(self, scan: Scan) -> None:
        vars(self).update(vars(scan))

    def blocks(self, start: Any = None) -> Iterator[Block]:
        return map(_with_cluster, super().blocks(start))

    def __iter__(self) -> Iterator[Block]:
        return map(_with_cluster, super().__iter__())  # which may have been read ahead


def _with_cluster(block: Block) -> Block:
    if block.ids is None:
        return block
    # A float holds 53 bits whole. Integer keys differ in their low ones.
    keys = (cluster_keys(block.ids) & np.uint64(2**52 - 1)) + 2.0**52
    numbers = [*map(block.column, range(len(block.names))), keys]
    return replace(block, names=(*block.names, _CLUSTER), numbers=numbers, ids=None)


def fits_from_linear_sketch(
    choice: Choice, spec: ModelSpec, make: jobs.Maker, memory: int | None, executor: Any
) -> list[Fit]:
    """The fits of a `RegressionSketch` of the model's columns, for a spec that it takes."""
    scan, features, target = choice
    sketch = jobs.sketch_of(scan, make, executor, memory=memory)
    spec = replace(spec, targets=(target or -1,), features=tuple(features), is_list=True)
    schema, peeled = table_of(sketch).peeled()
    return query.solve(spec, schema, peeled, skipped=scan.tally.skipped.rows)


def fits_from_one_pass(
    choice: Choice, spec: ModelSpec, memory: int | None, seed: int, executor: Any
) -> list[Fit]:
    """A `RowSketch` holds only the complete rows, and of them only the model's columns."""
    scan, features, target = choice
    columns, weights = replace(scan.schema, ids=()).columns, scan.schema.weights
    if cluster := _CLUSTER if spec.cluster is not None else None:
        scan, columns = _ClusteredScan(scan), (*columns, cluster)
    size = DEFAULT_SIZE if memory is None else min(memory // (8 * len(columns) + 24), MAX_SIZE)
    if size < _LEAST_SIZE:
        cause = f"{memory:,} bytes hold only {size} rows of {len(columns):,} columns"
        raise SketchValueError(cause, advice="{memory} is too small")
    sketch = jobs.rows_of(scan, RowSketch(size, None, weights, columns, seed), executor)
    if not scan.tally.rows:
        raise scan.no_rows()
    held = held_in(table_of(sketch))
    choice = Choice(Scan(held.frame, replace(scan.schema, ids=())), features, target)
    return Problem(held, spec, choice, cluster=cluster).fits(scan.tally.skipped.rows)
