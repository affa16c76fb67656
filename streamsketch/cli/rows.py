"""What the commands do differently for a `RowSketch`."""

import contextlib
from argparse import Namespace
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from streamsketch.api import jobs
from streamsketch.cli.conditions import Term
from streamsketch.cli.fits import fits_to_focus_on
from streamsketch.cli.messages import say
from streamsketch.cli.sources import executor, id_columns, open_files, reading, spelled
from streamsketch.data.files import Files
from streamsketch.data.names import listed
from streamsketch.data.scan import Scan
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Words
from streamsketch.models.fit import findings_of
from streamsketch.sketches.rows.filling import scan_for
from streamsketch.sketches.rows.removal import named_keys
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.saving import empty_like, table_of
from streamsketch.values.types import TIME_TYPES


def plan(files: Files, like: RowSketch | None, args: Namespace) -> tuple[RowSketch, Scan]:
    """The empty sketch that ``build`` fills, and its reading of the files."""
    if like is not None:
        check_keys(like, args)
    empty = _empty_for(files, args) if like is None else empty_like(like)
    return empty, scan_for(empty, files)


def _empty_for(files: Files, args: Namespace) -> RowSketch:
    """The sketch that ``build --keep-rows`` asks for. By default it keeps every column."""
    ids = [*map(files.resolve, id_columns(files, args) or ())]
    weights, target = (name and files.resolve(name.strip()) for name in (args.weights, args.target))
    left_out = {*map(files.resolve, args.exclude or ()), target}
    names = [*map(files.resolve, args.features or files.columns)]
    names = [*(name for name in names if name not in left_out), *filter(None, [target])]
    focus = fits_to_focus_on(files, args) if args.focus else None
    if focus is not None:  # whose columns are spelled as they were asked for
        fit = focus[0] if isinstance(focus, list) else focus
        names = [
            spelled([*findings_of(fit).design.schema.kinds, fit.target], name) for name in names
        ]
    columns = names if args.features or args.exclude else None
    sketch = RowSketch(args.keep_rows, ids or None, weights, columns, args.seed or 0, focus)
    if target and columns is None:
        table_of(sketch).order_columns(names)
    return sketch


def check_keys(sketch: RowSketch, args: Namespace) -> None:
    """``--id`` and ``--weights`` may only repeat what the sketch was built with."""
    own = {
        "id": ",".join(table_of(sketch).settings.ids),
        "weights": table_of(sketch).settings.weights or "",
    }
    for flag, name in own.items():
        given = getattr(args, flag)
        if given is not None and spelled([name], given.replace(", ", ",")) != name:
            built = f"--{flag} {name}" if name else f"no --{flag}"
            raise SketchValueError(f"the sketch was built with {built}, which cannot be changed")


def change(sketch: RowSketch, args: Namespace) -> RowSketch:
    """Make the changes of ``update``, in the order in which they were given."""
    check_keys(sketch, args)
    if args.unfocus:
        sketch.unfocus()
    inserted = np.empty(0, np.uint64)  # the held rows that a later --delete might undo
    for number, (step, given) in enumerate(args.steps):
        if step == "drop":
            sketch.drop(_filters(sketch, [given]))
            continue
        files = open_files(given, args, table_of(sketch).options, kinds=True)
        files = files.united() if step == "insert" else files
        with reading(files):
            if step == "delete":
                _delete(sketch, files, inserted)
            elif step == "updates":
                sketch.extend(files, update_fields=args.update_fields)
            elif files.columns:
                with executor(args) as workers:
                    sketch = jobs.rows_of(scan_for(sketch, files), sketch, workers)
                if any(later == "delete" for later, _ in args.steps[number:]):
                    inserted = np.union1d(inserted, _held_keys(sketch, files))
    return sketch


def _held_keys(sketch: RowSketch, files: Files) -> Words:
    """Those of the files' ids that the sketch holds. A pipe cannot say again."""
    store, found = table_of(sketch).store, np.empty(0, np.uint64)
    if not (store.ids and files.rereadable):
        return found
    blocks = named_keys(store, files, table_of(sketch).options)
    return np.concatenate([found, *(keys[store.find(keys) >= 0] for keys in blocks)])


def _delete(sketch: RowSketch, files: Files, inserted: Words) -> None:
    """To insert the new row and delete the old one replaces a row of a linear sketch only."""
    if not len(inserted):
        sketch.delete(files)
        return
    with table_of(sketch).reading() as store:  # which is tidy, so no row goes for another reason
        held = inserted[store.find(inserted) >= 0]
    sketch.delete(files)
    if undone := int((table_of(sketch).store.find(held) < 0).sum()):
        some = f"{'' if sketch.complete else 'at least '}{undone:,} row{'s' * (undone > 1)}"
        warn(
            f"--delete has removed {some} that --insert had just added, since changes apply in "
            "the order given; to replace rows, --insert alone is enough"
        )


def filters(names: Sequence[str], texts: Collection[str], conditions: Any) -> list[list[Term]]:
    """One filter for the rows that meet all the conditions. Some of the columns hold `texts`."""
    found: list[list[Term]] = [[]]
    for either in conditions:
        found = [[*before, *terms] for before in found for terms in either]

    def term(column: str, sign: str, value: Any) -> Term:
        """A bound that spells a number is one, even for a column that is held as text."""
        if (column := spelled(names, column)) in texts and sign[0] in "<>":
            with contextlib.suppress(ValueError):
                value = float(value) if any(map(str.isdigit, value)) else value
        return column, sign, value

    return [[term(*each) for each in terms] for terms in found]


def _filters(sketch: RowSketch, conditions: Sequence[list[list[Term]]]) -> list[list[Term]]:
    return filters(sketch.columns, table_of(sketch).store.texts, conditions)


def solve_options(sketch: RowSketch, args: Namespace, chosen: dict[str, Any]) -> dict[str, Any]:
    """What `RowSketch.solve` takes beside the model that is `chosen`, or in its place.

    As in ``fit``, text and times are features only if they are named, here or in ``build``,
    or are those of the focus.
    """
    found: dict[str, Any] = {
        what: [spelled(sketch.columns, name) for name in getattr(args, what) or ()]
        for what in ("by", "categorical", "numeric")
    }
    store = table_of(sketch).store
    named = {chosen["target"], *(chosen["exclude"] or ()), *table_of(sketch).options.numeric}
    named.update(*found.values())
    planes = store.ledger.planes if store.ledger else ()
    is_focused = any(chosen["target"] in (-1, plane.target) for plane in planes)
    if chosen["features"] is None and not is_focused:
        types = {name: kind for name, kind in store.types.items() if name not in named}
        text = [n for n, kind in types.items() if kind == "text" and not store.settings.columns]
        times = [name for name, kind in types.items() if kind in TIME_TYPES]
        if text:
            say(f"left out {listed(text)} (text); --features chooses the columns")
        if times:
            say(f"left out {listed(times)} (times); --numeric reads them as days or seconds")
        found["exclude"] = [*(chosen["exclude"] or ()), *text, *times]
    return found | {"by": found["by"] or None, "where": args.where and _filters(sketch, args.where)}
