"""The commands that make, change and describe stored sketches."""

import json
import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

from streamsketch.api import jobs
from streamsketch.api.checkpoint import Checkpoint
from streamsketch.api.sketching import maker, maker_like
from streamsketch.cli.messages import print_json, printable, size_text
from streamsketch.cli.progress import announcing_compilation
from streamsketch.cli.store import check_output, check_writable, commit, locked, read_sketch
from streamsketch.cli.tables import (
    chosen_columns,
    executor,
    id_columns,
    open_files,
    reading,
    settings,
)
from streamsketch.data.files import Files
from streamsketch.data.names import folded, listed
from streamsketch.data.scan import Scan
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches import audit
from streamsketch.sketches.filling import planned
from streamsketch.sketches.regression import RegressionSketch


@announcing_compilation()
def build(args: Namespace) -> None:
    check_output(args.output)
    if args.like:
        if _same_file(args.like, args.output):
            warn(
                f"{args.output} is replaced by a sketch of these files alone; to add files to a "
                f"sketch, use: streamsketch update {args.output} --insert FILE"
            )
        like = read_sketch(args.like)
        files, scan, make = _reading_like(like, args.files, 1, args)
        recipe: Any = like._options()
        del like
    else:
        files = open_files(args.files, args)
        scan, make = chosen_columns(files, args).scan, maker(args.memory, settings(args))
        recipe = [args.memory, settings(args)]
    checkpoint = None
    if files.rereadable and (os.path.isfile(args.output) or not os.path.exists(args.output)):
        checkpoint = Checkpoint(f"{args.output}.checkpoint", scan, recipe, args.checkpoint_every)
    with executor(args) as workers, reading(files):
        sketch = jobs.sketch_of(scan, make, workers, checkpoint, args.memory)
    if sketch._schema.ids:
        _check(sketch, None)
    with locked(args.output):
        commit(sketch, args.output)
    if checkpoint:
        checkpoint.remove()
    _report(sketch, args.output, args, skipped=scan.tally.skipped.rows)


def _reading_like(
    sketch: RegressionSketch, paths: list[str], sign: int, args: Namespace
) -> tuple[Files, Scan, jobs.Maker]:
    files = open_files(paths, args, sketch._schema.options)
    weights = 1 if args.weights == "1" and not files.has("1") else args.weights
    scan, schema = planned(sketch, files, id_columns(files, args), weights, sign=sign)
    return files, scan, maker_like(sketch, schema)


@announcing_compilation()
def update(args: Namespace) -> None:
    """Sketch the change apart, so that the lock is held only while it is added."""
    if [*args.insert, *args.delete, *args.updates].count("-") > 1:
        raise SketchValueError("standard input is named twice, but can be read only once")
    stored = read_sketch(args.sketch)
    check_writable(args.sketch)
    changes = [(paths, sign) for paths, sign in ((args.insert, 1), (args.delete, -1)) if paths]
    readings = [(*_reading_like(stored, paths, sign, args), sign) for paths, sign in changes]
    parts, skipped = [], 0
    if args.updates:
        log = open_files(args.updates, args, stored._schema.options)
        with reading(log):
            parts.append((stored._sketch_of_log(log), 1))
    del stored
    for files, scan, make, sign in readings:
        with executor(args) as workers, reading(files):
            parts.append((jobs.sketch_of(scan, make, workers), sign))
        skipped += scan.tally.skipped.rows
    with locked(args.sketch):
        sketch = read_sketch(args.sketch)  # again, since another command may have changed it
        before = _damage(sketch)
        while parts:
            sketch._add(*parts.pop(), grows=True)
        _check(sketch, None if args.force else before)
        commit(sketch, args.sketch)
    _report(sketch, args.sketch, args, skipped=skipped)


def merge(args: Namespace) -> None:
    _combine(args.sketches, 1, args)


def subtract(args: Namespace) -> None:
    _combine([args.whole, args.part], -1, args)


@announcing_compilation()
def _combine(paths: list[str], sign: int, args: Namespace) -> None:
    check_output(args.output)
    if sign > 0 and len(set(map(os.path.realpath, paths))) < len(paths):
        warn("a sketch is named more than once, so its rows count more than once")
    with locked(args.output):  # from before the reading, since the output may be an input
        total = read_sketch(paths[0])
        is_change = sign < 0 and _same_file(paths[0], args.output) and not args.force
        before = _damage(total) if is_change else None
        for path in paths[1:]:
            other, names = read_sketch(path), f"{paths[0]} and {path}"
            _match_keys(total, other, names)
            try:
                total._add(other, sign, grows=True)
            except SketchValueError as error:
                error.prefix(names)
                raise
        if sign < 0:
            total.position = None
        _check(total, before)
        commit(total, args.output)
    _report(total, args.output, args)


def _match_keys(total: RegressionSketch, other: RegressionSketch, names: str) -> None:
    """Python lets rows with and without ids share a sketch, but no file could then delete both."""
    if {total._keyed_by(), other._keyed_by()} == {"id", "content"}:
        raise SketchValueError(
            f"{names} do not combine: one has its rows keyed by ids, the other by their content; "
            "build both with --id, or neither"
        )
    mine, theirs = total._schema.ids, other._schema.ids
    if mine and theirs and [*map(folded, mine)] != [*map(folded, theirs)]:
        warn(f"{names} are keyed by {listed(mine)} and {listed(theirs)}, taken to be the same ids")
        other._set_schema(replace(other._schema, ids=mine))


def _same_file(first: str, second: str) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def _damage(sketch: RegressionSketch) -> audit.Damage:
    peeled = audit.peel_if_possible(sketch)
    return audit.damage(peeled, sketch._schema, sketch._keyed_by() == "id")


def _check(sketch: RegressionSketch, before: audit.Damage | None) -> None:
    """Warn of the mistakes that show, or refuse the grave ones that were not there `before`."""
    found = _damage(sketch)
    if before is not None:
        found.refuse_if_worse(before)
    found.warn(sketch._schema)


@announcing_compilation()
def info(args: Namespace) -> None:
    sketch = read_sketch(args.sketch)
    facts = _facts(sketch, args.sketch)
    if args.json:
        print_json(facts)
        return
    levels = {name: len(found) for name, found in sketch._schema.levels.items()}
    columns = (
        f"{name} ({levels[name]:,} level{'s' * (levels[name] != 1)})"
        if kind == "category"
        else name + " (time)" * (kind == "time")
        for name, kind in facts["kinds"].items()
    )
    rows = "unknown" if facts["rows"] is None else f"{facts['rows']:,.15g}"
    keys = {"id": "ids", "content": "their content", None: "nothing yet"}[facts["keyed_by"]]
    lines = {
        "columns": ", ".join(columns),
        "rows": f"{rows}, all recoverable" if facts["exact"] else rows,
        "keyed by": f"column {facts['id']!r}" if facts["id"] else keys,
        "weights": facts["weights"],
        "read with": json.dumps(facts["options"], ensure_ascii=False) if facts["options"] else None,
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
    return sketch.info() | {"file_bytes": os.path.getsize(path)}
