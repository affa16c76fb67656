"""The commands that make, change and describe stored sketches."""

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from streamsketch.api import jobs
from streamsketch.api.checkpoint import Checkpoint
from streamsketch.api.sketching import maker, maker_like, of_events
from streamsketch.cli.facts import report
from streamsketch.cli.sketch_files import (
    Stored,
    check_output,
    check_writable,
    commit,
    locked,
    needs_rows,
    read_sketch,
)
from streamsketch.cli.sources import (
    chosen_columns,
    executor,
    id_columns,
    open_files,
    reading,
    settings,
)
from streamsketch.data.files import Files
from streamsketch.data.scan import Scan
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches.linear import audit
from streamsketch.sketches.linear.events import change_of
from streamsketch.sketches.linear.filling import planned
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.sketches.saving import table_of


def build(args: Namespace) -> None:
    check_output(args.output)
    if args.like and _same_file(args.like, args.output):
        warn(
            f"{args.output} is replaced by a sketch of these files alone; to add files to a "
            f"sketch, use: streamsketch update {args.output} --insert FILE"
        )
    files, scan, run, recipe = _plan(args)
    checkpoint = None
    if files.rereadable and (os.path.isfile(args.output) or not os.path.exists(args.output)):
        checkpoint = Checkpoint(f"{args.output}.checkpoint", scan, recipe, args.checkpoint_every)
    with executor(args) as workers, reading(files):
        sketch = run(workers, checkpoint)
    if isinstance(sketch, RegressionSketch) and table_of(sketch).schema.ids:
        table = table_of(sketch)
        table.take_schema(replace(table.schema, ids=scan.schema.ids))  # --id overrules --like
        _check(sketch, None)
    with locked(args.output):
        commit(sketch, args.output)
    if checkpoint:
        checkpoint.remove()
    skipped = scan.tally.skipped.rows if isinstance(sketch, RegressionSketch) else 0
    report(sketch, args.output, args, skipped=skipped)


def _plan(args: Namespace) -> tuple[Files, Scan, Callable[[Any, Any], Stored], Any]:
    """The files, their scan, the job of an executor and a checkpoint, and what it depends on."""
    like = read_sketch(args.like) if args.like else None
    scan: Scan
    if args.update_fields:
        if not isinstance(like, RegressionSketch | None):
            raise SketchValueError(f"{args.like} keeps rows, so events cannot make its like")
        files = open_files(args.files, args, table_of(like).schema.options if like else None)
        given = args.features, args.memory, settings(args)
        scan, make = of_events(files, args.update_fields, like, *given)
        recipe = [*given, like and table_of(like).sums.options()]
        return files, scan, partial(jobs.sketch_of, scan, make, memory=args.memory), recipe
    if isinstance(like, RegressionSketch):
        files, scan, make = _reading_like(like, args.files, 1, args)
        return files, scan, partial(jobs.sketch_of, scan, make), table_of(like).sums.options()
    files = open_files(
        args.files, args, None if like is None else table_of(like).options, kinds=True
    )
    if like is None and args.keep_rows is None:
        scan, make = chosen_columns(files, args).scan, maker(args.memory, settings(args))
        run = partial(jobs.sketch_of, scan, make, memory=args.memory)
        return files, scan, run, [args.memory, settings(args)]
    from streamsketch.cli import rows

    files = files.united()
    empty, scan = rows.plan(files, like, args)
    return files, scan, partial(jobs.rows_of, scan, empty), table_of(empty).as_call()


def _reading_like(
    sketch: RegressionSketch, paths: list[str], sign: int, args: Namespace
) -> tuple[Files, Scan, jobs.Maker]:
    files = open_files(paths, args, table_of(sketch).schema.options)
    weights = 1 if args.weights == "1" and not files.has("1") else args.weights
    scan, schema = planned(table_of(sketch), files, id_columns(files, args), weights, sign=sign)
    return files, scan, maker_like(sketch, schema)


def update(args: Namespace) -> None:
    if args.changes:
        from streamsketch.cli.changes import follow

        follow(args)
        return
    if [*args.insert, *args.delete, *args.updates].count("-") > 1:
        raise SketchValueError("standard input is named twice, but can be read only once")
    stored = read_sketch(args.sketch)
    check_writable(args.sketch)
    if not isinstance(stored, RegressionSketch):
        from streamsketch.cli import rows

        del stored
        with locked(args.sketch):  # throughout, since the order of changes matters
            changed = rows.change(_read_again(args.sketch, rows.RowSketch), args)
            commit(changed, args.sketch)
        report(changed, args.sketch, args, skipped=0)
        return
    if args.drop or args.unfocus:
        raise needs_rows(args.sketch, "--drop" if args.drop else "--unfocus")
    # The change is sketched apart, so that the lock is held only while it is added.
    changes = [(paths, sign) for paths, sign in ((args.insert, 1), (args.delete, -1)) if paths]
    readings = [(*_reading_like(stored, paths, sign, args), sign) for paths, sign in changes]
    parts, skipped = [], 0
    if args.updates:
        log = open_files(args.updates, args, table_of(stored).schema.options)
        with reading(log):
            parts.append((change_of(table_of(stored), log, args.update_fields), 1))
    del stored
    for files, scan, make, sign in readings:
        with executor(args) as workers, reading(files):
            parts.append((table_of(jobs.sketch_of(scan, make, workers)), sign))
        skipped += scan.tally.skipped.rows
    with locked(args.sketch):
        sketch = _read_again(args.sketch, RegressionSketch)
        before = _damage(sketch)
        for part in sorted(parts, key=lambda part: part[1]):  # deletions first, which make room
            table_of(sketch).merge(*part, grows=True)
        _check(sketch, None if args.force else before)
        commit(sketch, args.sketch)
    report(sketch, args.sketch, args, skipped=skipped)


def _read_again(path: str, kind: type) -> Any:
    """Another command may have changed the sketch before this one had the lock."""
    if not isinstance(sketch := read_sketch(path), kind):
        raise SketchValueError(f"{path} has meanwhile been replaced by another kind of sketch")
    return sketch


def merge(args: Namespace) -> None:
    _combine(args.sketches, 1, args)


def subtract(args: Namespace) -> None:
    _combine([args.whole, args.part], -1, args)


def _combine(paths: list[str], sign: int, args: Namespace) -> None:
    check_output(args.output)
    if sign > 0 and len(set(map(os.path.realpath, paths))) < len(paths):
        warn("a sketch is named more than once, so its rows count more than once")
    with locked(args.output):  # from before the reading, since the output may be an input
        total: Any = read_sketch(paths[0])
        is_change = sign < 0 and _same_file(paths[0], args.output) and not args.force
        before = _damage(total) if is_change and isinstance(total, RegressionSketch) else None
        for path in paths[1:]:
            other, names = read_sketch(path), f"{paths[0]} and {path}"
            if type(total) is not type(other):
                cause = f"{names} do not combine: only one of them was built with --keep-rows"
                raise SketchValueError(cause)
            if isinstance(total, RegressionSketch) and isinstance(other, RegressionSketch):
                _match_keys(total, other, names)
            try:
                table_of(total).merge(table_of(other), sign, grows=True)
            except SketchValueError as error:
                error.prefix(names)
                raise
        if sign < 0:
            total.position = None
        if isinstance(total, RegressionSketch):
            _check(total, before)
        commit(total, args.output)
    report(total, args.output, args)


def _match_keys(total: RegressionSketch, other: RegressionSketch, names: str) -> None:
    """Python lets rows with and without ids share a sketch, but no file could then delete both."""
    if {table_of(total).keyed_by(), table_of(other).keyed_by()} == {"id", "content"}:
        raise SketchValueError(
            f"{names} do not combine: one has its rows keyed by ids, the other by their content; "
            "build both with --id, or neither"
        )


def _same_file(first: str, second: str) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def _damage(sketch: RegressionSketch) -> audit.Damage:
    with (table := table_of(sketch)).reading() as buckets:
        return audit.damage(audit.peel_if_possible(buckets), table.schema, table.keyed_by() == "id")


def _check(sketch: RegressionSketch, before: audit.Damage | None) -> None:
    """Warn of the mistakes that show, or refuse the grave ones that were not there `before`."""
    found = _damage(sketch)
    if before is not None:
        found.refuse_if_worse(before)
    found.warn(table_of(sketch).schema)
