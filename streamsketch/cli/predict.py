"""The command that applies saved fits to a table: a line of output for each row of input."""

import contextlib
import csv
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamsketch.cli.messages import printable, say
from streamsketch.cli.sources import id_columns, open_files, reading
from streamsketch.data.block import Block
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.loss_names import loss_text
from streamsketch.models.fit_files import LARGEST_BYTES, from_json, load_fit
from streamsketch.models.prediction import predictions, rows_for


def predict(args: Namespace) -> None:
    if args.fit == "-" and "-" in args.files:
        raise SketchValueError("standard input is named twice, but can be read only once")
    if args.fit == "-":
        saved = from_json(sys.stdin.buffer.read(LARGEST_BYTES), "-", args.formula)
    else:
        saved = load_fit(args.fit, args.formula)
    fits = saved if isinstance(saved, list) else [saved]
    files = open_files(args.files, args, fits[0]._schema.options)
    header = [f"prediction {loss_text(fit.loss)}" for fit in fits] if fits[1:] else ["prediction"]
    if len(set(header)) < len(header):
        header = [f"prediction {k + 1}" for k in range(len(fits))]
    ids = id_columns(files, args) or ()
    header[:0] = [name if name not in header else "id" for name in ids]
    source = rows_for(fits, files, strict=False) if any(fit.formula for fit in fits) else files
    parts = _columns(predictions(fits, source, ids, strict=False), len(ids))
    if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # it is data, whatever the terminal's code page
    with contextlib.nullcontext() if sys.stdout.isatty() else reading(files):
        if args.json:
            _write_json(header, parts)
        else:
            _write_csv(header, parts, len(ids))


def _columns(found: Iterable[tuple[Block, Floats]], ids: int) -> Iterator[list[list[Any]]]:
    """For each block, the columns of the output. None stands for no value."""
    missing = 0
    for block, values in found:
        gaps = np.any([np.zeros(len(block), bool), *block.gaps().values()], axis=0)
        missing += int(gaps.sum())
        cells = values.astype(object)
        cells[gaps | ~np.isfinite(values)] = None
        keys = block.ids.tolist() if ids else []
        parts = [[key and key[k] for key in keys] for k in range(ids)] if ids > 1 else [keys] * ids
        yield [*parts, *cells.tolist()]
    if missing:
        say(f"no prediction for {missing:,} row{'s' * (missing > 1)} with a missing value")


def _write_csv(header: list[str], parts: Iterable[list[list[Any]]], ids: int) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(inert, header))
    for columns in parts:
        safe = [[inert(c) if type(c) is str else c for c in column] for column in columns[:ids]]
        writer.writerows(zip(*safe, *columns[ids:], strict=True))


def _write_json(header: list[str], parts: Iterable[list[list[Any]]]) -> None:
    opening = "[\n"
    for columns in parts:
        rows = [dict(zip(header, row, strict=True)) for row in zip(*columns, strict=True)]
        sys.stdout.write(opening + ",\n".join(map(json.dumps, rows)))
        opening = ",\n"
    print("[]" if opening == "[\n" else "\n]")


def inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula.

    >>> inert("=1+1"), inert("-1.5"), inert("a-b")
    ("'=1+1", '-1.5', 'a-b')
    """
    text = printable(text)
    if not text.lstrip().startswith(tuple("=+-@＝＋－＠")):
        return text
    with contextlib.suppress(ValueError):
        if text.startswith("-") and math.isfinite(float(text)):
            return text
    return f"'{text}"
