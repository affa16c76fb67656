"""The commands that make, change and describe stored sketches."""

import itertools
import json
import os
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from streamsketch.cli import jobs
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.cli.feeding import feed_log, new_sketch
from streamsketch.cli.keying import Keying, check_counts, common_keying, keying_of, own_position
from streamsketch.cli.messages import print_json, printable, size_text
from streamsketch.cli.progress import announcing_compilation, progress
from streamsketch.cli.store import check_output, check_writable, commit, locked, read_sketch
from streamsketch.cli.tables import Selection, chosen_columns, columns_behind, open_table
from streamsketch.data.columns import level_groups
from streamsketch.data.files import Block, Table, table_columns
from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.sketches.base import merge_widening
from streamsketch.sketches.regression import RegressionSketch


@announcing_compilation()
def build(args: Namespace) -> None:
    check_output(args.output)
    table = open_table(args.files, args)
    if args.like:
        like = read_sketch(args.like)
        keying = _keying_for(keying_of(like), args, args.like)
        selection, template = _selection(table, like, keying), like._empty()
        settings: Any = [template.columns, template._options()]
        del like
    else:
        keying = Keying("id" if args.id else "content", args.id, args.weights)
        selection, template = chosen_columns(table, args, args.id), None
        settings = [args.seed, args.memory, args.resolution, args.expected_rows]
    recipe = [asdict(selection), settings]
    checkpoint = Checkpoint(args.output, table, recipe, args.checkpoint_every)
    job, begun = checkpoint.resume(), None
    if job is None:
        if template is None:
            template, begun = _from_first_block(table, selection, args)
        job = jobs.Job(template)
    del template  # or it would stay in memory beside the widened sketch
    jobs.run(job, table, selection, args, begun, checkpoint.save_if_due)
    keying.note_in(job.sketch)
    if keying.id is not None:
        check_counts(job.sketch, keying)
    with locked(args.output):
        commit(job.sketch, args.output)
    checkpoint.remove()
    _report(job.sketch, args.output, args, skipped=job.skipped.rows)


def _from_first_block(
    table: Table, selection: Selection, args: Namespace
) -> tuple[RegressionSketch, Iterable[Block] | None]:
    """An empty sketch with the first block's columns, and the whole pass."""
    blocks = selection.blocks(table)
    if first := next(blocks, None):
        return new_sketch(first.names, args), itertools.chain([first], blocks)
    if table.skipped or any(table.kind(name) == "text" for name in selection.columns):
        raise SketchValueError(f"{table} has no row to use: {table.skipped}")
    warn(f"{table} has no rows, so the sketch is empty and takes every column to be numeric")
    return new_sketch(selection.columns, args), blocks


@announcing_compilation()
def update(args: Namespace) -> None:
    """Sketch the change apart, so that the lock is held only while it is added."""
    if [*args.insert, *args.delete, *args.updates].count("-") > 1:
        raise SketchValueError("standard input is named twice, but can be read only once")
    stored = read_sketch(args.sketch)
    check_writable(args.sketch)
    found, change = keying_of(stored), stored._empty()
    del stored
    keying = _keying_for(found, args, args.sketch) if args.insert or args.delete else found
    if args.updates and keying.by == "content":
        raise SketchValueError(
            f"--updates finds rows by their ids, but {args.sketch} has none; build it with --id, "
            "or --delete the old rows and --insert the new"
        )
    if args.updates and keying.weights:
        raise SketchValueError(
            f"--updates cannot correct the rows of {args.sketch}, whose values are stored times "
            "their weights; --delete the old rows and --insert the new"
        )
    if args.updates:
        log = open_table(args.updates, Namespace(**vars(args) | {"categorical": None}))
        with progress("reading", lambda: log.bytes_done, log.bytes_total):
            change = feed_log(change, log)
    skipped = 0
    for paths, sign in ((args.insert, 1), (args.delete, -1)):
        if paths:
            table, job = open_table(paths, args), jobs.Job(change._empty())
            jobs.run(job, table, _selection(table, change, keying), args)
            change, skipped = merge_widening(change, job.sketch, sign), skipped + job.skipped.rows
            del job
    with locked(args.sketch):
        sketch = read_sketch(args.sketch)  # again, since another command may have changed it
        common_keying(keying_of(sketch), replace(keying, id=None), f"{args.sketch} and the update")
        sketch = merge_widening(sketch, change)
        keying.note_in(sketch)
        check_counts(sketch, keying)
        commit(sketch, args.sketch)
    _report(sketch, args.sketch, args, skipped=skipped)


def _keying_for(found: Keying, args: Namespace, path: str) -> Keying:
    """How to key new rows, so that they match those of the sketch at `path`."""
    id = args.id or found.id
    if found.by == "id" and id is None:
        raise SketchValueError(f"the rows of {path} have ids; name their column with --id")
    if found.by == "content" and id is not None:
        raise SketchValueError(f"{path} was built without --id, so leave --id out")
    if found.id and id and id.casefold() != found.id.casefold():
        warn(f"{path} is keyed by {found}; column {id!r} is taken to hold the same ids")
    return Keying("id" if id else "content", id, args.weights or found.weights)


def _selection(table: Table, sketch: RegressionSketch, keying: Keying) -> Selection:
    return Selection(columns_behind(table, sketch.columns), [], keying.id, keying.weights)


def merge(args: Namespace) -> None:
    _combine(args.sketches, 1, args)


def subtract(args: Namespace) -> None:
    _combine([args.whole, args.part], -1, args)


@announcing_compilation()
def _combine(paths: list[str], sign: int, args: Namespace) -> None:
    check_output(args.output)
    real = [os.path.realpath(path) for path in paths]
    if sign > 0 and len(set(real)) < len(real):
        warn("a sketch is named more than once, so its rows count more than once")
    with locked(args.output):  # from before the reading, since the output may be an input
        total = read_sketch(paths[0])
        keying = keying_of(total)
        for path in paths[1:]:
            other, names = read_sketch(path), f"{paths[0]} and {path}"
            try:
                total = merge_widening(total, other, sign)
            except SketchValueError as error:
                hint = f"build one with --like {paths[0]}"
                raise SketchValueError(f"{names}: {error}; {hint}") from None
            keying = common_keying(keying, keying_of(other), names)
        if sign < 0:
            total.position = None
        keying.note_in(total)
        check_counts(total, keying)
        commit(total, args.output)
    _report(total, args.output, args)


@announcing_compilation()
def info(args: Namespace) -> None:
    sketch = read_sketch(args.sketch)
    facts = _facts(sketch, args.sketch)
    if args.json:
        print_json(facts)
        return
    levels = {name: len(group) for name, group in level_groups(sketch.columns).items()}
    columns = (
        f"{name} ({levels[name]:,} level{'s' * (levels[name] != 1)})" if name in levels else name
        for name in table_columns(sketch.columns)
    )
    rows = "unknown" if facts["rows"] is None else f"{facts['rows']:,.15g}"
    lines = {
        "columns": ", ".join(columns),
        "rows": f"{rows}, all recoverable" if facts["exact"] else rows,
        "keyed by": keying_of(sketch),
        "weights": facts["weights"],
        "size": f"{size_text(sketch.nbytes)} in memory, {size_text(facts['file_bytes'])} on disk",
        "buckets": f"{sketch.buckets:,}",
        "seed": sketch.seed,
        "resolution": ", ".join(f"{step:.3g}" for step in dict.fromkeys(sketch.resolution)),
        "expected rows": sketch.expected_rows and f"{sketch.expected_rows:,}",
        "position": None if facts["position"] is None else json.dumps(facts["position"]),
    }
    for label, value in lines.items():
        if value is not None:
            print(f"{label:15}{printable(str(value))}")


def _report(sketch: RegressionSketch, path: str, args: Namespace, **more: Any) -> None:
    if args.json:
        print_json(_facts(sketch, path) | more)


def _facts(sketch: RegressionSketch, path: str) -> dict[str, Any]:
    keying, rows, exact = keying_of(sketch), None, False
    try:
        peeled = sketch._peel()
    except SketchError as error:
        warn(str(error))
    else:
        # Rows made of entry updates have no count, and are estimated from those that peel.
        uncounted = (peeled.rows[:, -1] == 0).sum() / max(peeled.reach[-1], 1e-300)
        rows, exact = float(f"{peeled.totals[-1] + round(uncounted):.13g}"), peeled.whole
    return {
        "columns": sketch.columns,
        "rows": int(rows) if rows is not None and rows.is_integer() else rows,
        "exact": exact,
        "keyed_by": keying.by,
        "id": keying.id,
        "weights": keying.weights,
        "nbytes": sketch.nbytes,
        "file_bytes": os.path.getsize(path),
        "buckets": sketch.buckets,
        "seed": sketch.seed,
        "resolution": sketch._options()["resolution"],
        "expected_rows": sketch.expected_rows,
        "max_rows": sketch.max_rows,
        "key_hash": sketch.key_hash,
        "position": own_position(sketch),
    }
