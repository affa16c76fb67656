"""``follow``: from its flags to a source, and to the sketch that a new file starts as."""

import functools
import os
from argparse import Namespace
from typing import Any

from streamsketch.api import following
from streamsketch.api.sketching import sketch
from streamsketch.changes.sources.base import Source
from streamsketch.cli import values
from streamsketch.cli.facts import report
from streamsketch.cli.fits import baselines_of
from streamsketch.cli.messages import say
from streamsketch.cli.sketch_files import check_writable, read_sketch
from streamsketch.cli.sources import settings
from streamsketch.errors import SketchValueError
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.saving import empty_like, table_of

_PREVIEW_ROWS = 10_000


def follow(args: Namespace) -> None:
    given = args.format, args.table, args.update_fields, _config(args.config)
    request = following.requested(args.source, *given, args.restart, args.skip_bad)
    if args.stop:
        following.release(args.sketch, request)
        return
    keeper = following.Keeper(args.sketch, request, functools.partial(_made, args), args.save_every)
    if "://" not in args.sketch:
        check_writable(args.sketch)
    try:
        found = keeper.run(args.once)
    except (KeyboardInterrupt, SystemExit):
        if args.once:
            raise
        say("stopped")  # which is how it is meant to end
        return
    report(found, args.sketch, args, applied=keeper.applied)


def _config(given: list[str]) -> dict[str, str]:
    """Each is NAME=VALUE, or a file of such lines, which keeps passwords off the command line."""
    lines = []
    for each in given:
        if os.path.isfile(each):
            with open(each, encoding="utf-8-sig", errors="replace") as file:
                lines += [line for line in map(str.strip, file) if line and line[0] != "#"]
        else:
            lines.append(each)
    if not all("=" in line for line in lines):
        raise SketchValueError("--config takes NAME=VALUE, or a file that has one on each line")
    return {name.strip(): value.strip() for name, _, value in (e.partition("=") for e in lines)}


def _made(args: Namespace, source: Source) -> Any:
    if args.like:
        return empty_like(read_sketch(args.like))
    linear = {"memory": args.memory, **settings(args)}
    if (found := following.sketch_of_updates(source, args.features, **linear)) is not None:
        if args.keep_rows:
            cause = "updates make a linear sketch, so leave out --keep-rows"
            raise SketchValueError(cause, advice="or build a RowSketch, and then follow its file")
        return found
    is_linear = any(value is not None for name, value in linear.items() if name != "seed")
    ids = _ids(args, source, is_linear)
    names, target = args.features, [args.target] if args.target else []
    left_out, preview = {*(args.exclude or ()), *(ids or ()), args.weights, args.target}, None
    if is_linear or args.focus or (not names and (args.exclude or target)):
        preview = RowSketch(ids=ids, weights=args.weights)
        source.preview(table_of(preview), None if args.focus else _PREVIEW_ROWS)
        if not (kinds := preview.info()["kinds"]):
            cause = "the source has no rows yet to make a sketch by"
            raise SketchValueError(cause, advice="give one with {like}")
        numbers = [name for name, kind in kinds.items() if kind == "number"]
        features = [name for name in names or numbers if name not in left_out]
        if is_linear:
            rows, keys = (
                preview.sample().drop_columns("_weight"),
                {"ids": ids, "weights": args.weights},
            )
            return empty_like(sketch(rows, features + target, dropna=True, **keys, **linear))
        names = names or list(kinds)
    focus = _focus(args, preview, features) if args.focus and preview is not None else None
    columns = names and [name for name in names if name not in left_out] + target
    size = {"size": args.keep_rows} if args.keep_rows else {}
    return RowSketch(
        **size, ids=ids, weights=args.weights, columns=columns, seed=args.seed or 0, focus=focus
    )


def _ids(args: Namespace, source: Source, is_linear: bool) -> list[str] | None:
    try:
        return values.names(args.id) if args.id else list(source.primary_key()) or None
    except SketchValueError:
        if is_linear:  # whose rows can be keyed by their content
            return None
        raise


def _focus(args: Namespace, preview: RowSketch, features: list[str]) -> Any:
    model = {"target": args.target, "features": features, "intercept": args.intercept}
    model |= {
        "baselines": baselines_of(features, args),
        "weight_type": args.weight_type or "frequency",
    }
    fits = [preview.solve(loss, **model) for loss in args.losses]
    return fits if len(fits) > 1 else fits[0]
