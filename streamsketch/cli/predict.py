"""The command that applies saved fits to a table: a line of output for each row of input."""

import contextlib
import csv
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.cli.messages import listed, printable, say
from streamsketch.cli.progress import progress
from streamsketch.cli.tables import Selection, columns_behind, open_table
from streamsketch.data.files import Block
from streamsketch.errors import SketchValueError

_LARGEST_FIT_BYTES = 1 << 27


@dataclass(frozen=True)
class Model:
    label: str
    intercept: float
    coef: dict[str, float]  # with 0 for a baseline level


def predict(args: Namespace) -> None:
    if args.fit == "-" and "-" in args.files:
        raise SketchValueError("standard input is named twice, but can be read only once")
    models, table = read_models(args.fit), open_table(args.files, args)
    header = [f"prediction {model.label}" for model in models] if models[1:] else ["prediction"]
    if len(set(header)) < len(header):
        header = [f"prediction {k + 1}" for k in range(len(models))]
    if args.id is not None:
        header.insert(0, args.id if args.id not in header else "id")
    names = list(dict.fromkeys(name for model in models for name in model.coef))
    # A model without features still needs some column, to count the rows by.
    columns = columns_behind(table, names) or list(table.numeric_columns[:1])
    blocks = Selection(columns, [], args.id).blocks(table, names, keep_missing=True)
    parts = _predictions(blocks, models, args.id)
    bar = progress("reading", lambda: table.bytes_done, table.bytes_total)
    with contextlib.nullcontext() if sys.stdout.isatty() else bar:
        (_write_json if args.json else _write_csv)(header, parts)


def _predictions(
    blocks: Iterable[Block], models: list[Model], id: str | None
) -> Iterator[list[list[Any]]]:
    """For each block, the columns of the output. None stands for no value."""
    known = {name for model in models for name in model.coef}
    unseen: set[str] = set()
    missing = strange = 0
    for block in blocks:
        values = block.values if known else np.zeros((len(block.values), 0))
        names = block.names if known else ()
        coef = np.array([[model.coef.get(name, 0.0) for name in names] for model in models])
        with np.errstate(all="ignore"):
            fitted = coef @ values.T + np.array([[model.intercept] for model in models])
        new = [j for j, name in enumerate(names) if name not in known]
        gaps, novel = np.isnan(values).any(axis=1), (values[:, new] == 1).any(axis=1)
        unseen.update(names[j] for j in new)
        missing, strange = missing + gaps.sum(), strange + novel.sum()
        cells = fitted.astype(object)
        cells[gaps | novel | ~np.isfinite(fitted)] = None
        columns = cells.tolist()
        if id is not None:
            columns.insert(0, np.array(block.ids, object).tolist())
        yield columns
    if missing:
        say(f"no prediction for {missing:,} row{'s' * int(missing > 1)} with a missing value")
    if strange:
        rows = f"{strange:,} row{'s' * int(strange > 1)}"
        say(f"no prediction for {rows} with a level that the fit lacks: {listed(sorted(unseen))}")


def _write_csv(header: list[str], parts: Iterable[list[list[Any]]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(inert, header))
    for first, *others in parts:
        first = [inert(cell) if type(cell) is str else cell for cell in first]
        writer.writerows(zip(first, *others, strict=True))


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


def read_models(path: str) -> list[Model]:
    """Read what ``--json`` printed, in whichever Unicode encoding a shell or editor saved it."""
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        data = file.read(_LARGEST_FIT_BYTES)
    try:
        saved = json.loads(data.decode(json.detect_encoding(data)).strip("\ufeff\0\x1a \t\r\n"))
        records = saved if isinstance(saved, list) and saved else [saved]
        return [_model(record) for record in records]
    except UnicodeError:
        cause = "it is not text in UTF-8 or UTF-16"
    except (ValueError, OverflowError, RecursionError) as error:
        cause = str(error)
    raise SketchValueError(f"{path} is not a fit as fit --json or solve --json prints it: {cause}")


def _model(record: Any) -> Model:
    if not isinstance(record, dict) or not isinstance(record.get("coef"), dict):
        raise ValueError('it has no "coef" with a number for each name')
    baselines = record.get("baselines", [])
    if not isinstance(baselines, list) or not all(isinstance(name, str) for name in baselines):
        raise ValueError('"baselines" is not a list of names')
    coef = {name: _number(name, value) for name, value in record["coef"].items()}
    intercept = _number("intercept", record.get("intercept"))
    return Model(str(record.get("loss", "")), intercept, dict.fromkeys(baselines, 0.0) | coef)


def _number(name: str, value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{name!r} is {json.dumps(value)[:40]}, not a number")
    return float(value)
