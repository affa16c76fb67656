"""The forms in which a batch of rows may come. A new form is one function under `@form`."""

import csv
import datetime as dt
import json
import sqlite3
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.readers import ReadOptions, Table
from tests.histories.columns import Column

FORMS = []
DUCKDB = duckdb.connect(config={"threads": 1})


@dataclass(frozen=True)
class Batch:
    """Rows as dicts of Python's own values, with None for a missing one.

    `known` has the columns whose kinds the reader has been told, or has seen.
    """

    columns: list[Column]
    rows: list[dict]
    known: frozenset[str]
    folder: Path

    @property
    def names(self):
        return [column.name for column in self.columns]

    def spelled(self, spell):
        return [{name: spell(row[name]) for name in self.names} for row in self.rows]

    def path(self, suffix):
        return self.folder / f"{uuid.uuid4().hex}{suffix}"


@dataclass(frozen=True)
class Form:
    """A way to write a batch. It never carries the traits that it `loses`, and carries those that
    it `blurs` only to a reader who knows the column."""

    write: Callable
    loses: frozenset[str] = frozenset()
    blurs: frozenset[str] = frozenset()

    def carries(self, columns, known):
        return not any(
            column.traits & (self.loses if column.name in known else self.loses | self.blurs)
            for column in columns
        )


def form(loses=(), blurs=()):
    def register(write):
        FORMS.append(Form(write, frozenset(loses), frozenset(blurs)))
        return write

    return register


def as_text(value):
    """As Postgres writes a time, and Python all else."""
    if isinstance(value, dt.timedelta):
        clock = (dt.datetime.min + value).time()
        return f"{value.days} days {clock}" if value.days else str(clock)
    return str(value)


def as_json(value):
    if isinstance(value, Decimal):
        return float(value)
    return value if isinstance(value, int | float | str | None) else as_text(value)


@form()
def arrow(batch, chance):
    rows = batch.spelled(lambda value: str(value) if isinstance(value, uuid.UUID) else value)
    fields = [(column.name, chance.choice(column.type.arrow)) for column in batch.columns]
    return pa.Table.from_pylist(rows, pa.schema(fields))


@form()
def arrow_reader(batch, chance):
    return arrow(batch, chance).to_reader(max_chunksize=chance.choice([5, 100]))


@form()
def pandas(batch, chance):
    return arrow(batch, chance).to_pandas(types_mapper=chance.choice([None, pd.ArrowDtype]))


@form()
def pandas_of_objects(batch, chance):
    frame = pd.DataFrame(batch.rows, columns=batch.names)
    return frame.convert_dtypes() if chance.random() < 0.5 else frame


@form()
def polars(batch, chance):
    frame = pl.from_arrow(arrow(batch, chance))
    return frame.lazy() if chance.random() < 0.3 else frame


@form()
def records(batch, chance):
    missing = chance.choice([None, None, np.nan, pd.NA, pd.NaT])
    return batch.spelled(lambda value: missing if value is None else value)


@form()
def dict_of_columns(batch, chance):
    rows = records(batch, chance)
    return rows[0] if len(rows) == 1 else {n: [row[n] for row in rows] for n in batch.names}


@form()
def iterator_of_pieces(batch, chance):
    table = arrow(batch, chance)
    return iter([table[:0], table[:3], table[3:]])


@form(loses=["twin"])
def duckdb_query(batch, chance):
    return DUCKDB.from_arrow(arrow(batch, chance))


@form(blurs=["time"])
def sqlite_query(batch, chance):
    names = ", ".join('? as "{}"'.format(name.replace('"', '""')) for name in batch.names)
    query = " union all ".join([f"select {names}"] * len(batch.rows))
    cells = [cell for row in batch.spelled(as_json) for cell in row.values()]
    return sqlite3.connect(":memory:").execute(query, cells)


def _with_options(path, batch, chance):
    """A file, with the options that its reader needs."""
    codes = [c.name for c in batch.columns if "lookalike" in c.traits and c.name not in batch.known]
    if codes:
        return Table(path, ReadOptions(categorical=tuple(codes)))
    return chance.choice([path, str(path)])


@form()
def parquet_file(batch, chance):
    pq.write_table(arrow(batch, chance), path := batch.path(".parquet"))
    return _with_options(path, batch, chance)


@form(loses=["padded"], blurs=["whole"])
def csv_file(batch, chance):
    missing = chance.choice(["", "", "NA", "NULL", "\\N", "nan"])
    rows = batch.spelled(lambda value: missing if value is None else as_text(value))
    with open(path := batch.path(".csv"), "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, batch.names, delimiter=chance.choice(",,\t"))
        writer.writeheader()
        writer.writerows(rows)
    return _with_options(path, batch, chance)


@form(loses=["padded"], blurs=["whole"])
def json_lines(batch, chance):
    rows = batch.spelled(as_json)
    if chance.random() < 0.5:
        rows[1:] = [{name: v for name, v in row.items() if v is not None} for row in rows[1:]]
    (path := batch.path(".jsonl")).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return _with_options(path, batch, chance)


@form(loses=["padded"], blurs=["lookalike"])
def files_in_several_formats(batch, chance):
    half, writers = len(batch.rows) // 2, chance.sample([csv_file, json_lines, parquet_file], 2)
    parts = [replace(batch, rows=rows) for rows in (batch.rows[:half], batch.rows[half:]) if rows]
    return [Path(write(part, chance)) for write, part in zip(writers, parts, strict=False)]


def dask_frame(batch, chance):
    """Only for a fit. Its rows are in several partitions."""
    frame = pandas(batch, chance)
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, npartitions=chance.choice([2, 3]))


REREADABLE = [arrow, pandas, polars, records, duckdb_query, parquet_file, csv_file, json_lines]


def with_cell(batch, place, name, value):
    """The batch with one cell that need not be of its column's type."""
    rows = list(batch.rows)
    rows[place] = rows[place] | {name: value}
    return replace(batch, rows=rows)


def brief(row):
    """A row in few words, for the account of a history."""
    return row and tuple(map(as_json, row.values()))
