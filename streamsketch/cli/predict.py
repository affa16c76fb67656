"""The command that applies saved fits to a table: a line of output for each row of input."""

import contextlib
import csv
import json
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from streamsketch.cli.messages import say
from streamsketch.cli.sources import id_columns, open_files, reading
from streamsketch.data.block import Block
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.loss_names import loss_text
from streamsketch.models.findings import Findings
from streamsketch.models.fit import findings_of
from streamsketch.models.fit_files import from_json, load_fit
from streamsketch.models.fit_record import LARGEST_BYTES
from streamsketch.models.prediction import check_robustness, predictions, rows_for, weights_in
from streamsketch.terminal import printable

# A spreadsheet may skip spaces, control characters and a byte-order mark before the sign.
_FORMULA = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ufeff]*[-=+@＝＋－＠]")


def predict(args: Namespace) -> None:
    if args.fit == "-" and "-" in args.files:
        raise SketchValueError("standard input is named twice, but can be read only once")
    if args.fit == "-":
        saved = from_json(sys.stdin.buffer.read(LARGEST_BYTES), "-", args.formula)
    else:
        saved = load_fit(args.fit, args.formula)
    fits = [*map(findings_of, saved if isinstance(saved, list) else [saved])]
    files = open_files(args.files, args, fits[0].design.schema.options)
    header = [f"prediction {loss_text(fit.loss)}" for fit in fits] if fits[1:] else ["prediction"]
    if len(set(header)) < len(header):
        header = [f"prediction {k + 1}" for k in range(len(fits))]
    if weighed := args.robustness_weights:
        for fit in fits:
            check_robustness(fit)
        header += [name.replace("prediction", "weight") for name in header]
    ids = id_columns(files, args) or ()
    header[:0] = [name if name not in header else "id" for name in ids]
    source = (
        rows_for(fits, files, False, weighed) if any(fit.design.formula for fit in fits) else files
    )
    found = predictions(
        fits, source, ids, strict=False, target=weighed, is_typical=bool(args.unseen)
    )
    parts = _columns(_with_weights(found, fits) if weighed else found, len(ids))
    with contextlib.nullcontext() if sys.stdout.isatty() else reading(files):
        if args.json:
            _write_json(header, parts)
        else:
            _write_csv(header, parts, len(ids))


def _with_weights(
    found: Iterable[tuple[Block, Floats]], fits: list[Findings]
) -> Iterator[tuple[Block, Floats]]:
    for block, values in found:
        weights = [weights_in(block, *pair) for pair in zip(fits, values, strict=True)]
        yield block, np.vstack([values, *weights])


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
    shown = printable if sys.stdout.isatty() else str

    def write(texts: list[list[Any]], numbers: list[list[Any]]) -> None:
        safe = [[shown(inert(c)) if type(c) is str else c for c in column] for column in texts]
        lines: list[str] = []
        # Some versions of Python quote only the line breaks that are in the terminator.
        writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
        writer.writerows(zip(*safe, *numbers, strict=True))
        sys.stdout.write("".join([f"{line[:-2]}\n" for line in lines]))

    write([[name] for name in header], [])
    for columns in parts:
        write(columns[:ids], columns[ids:])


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
    if not _FORMULA.match(text):
        return text
    with contextlib.suppress(ValueError):
        if text.startswith("-") and math.isfinite(float(text)):
            return text
    return f"'{text}"
