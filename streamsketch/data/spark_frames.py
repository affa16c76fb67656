"""A PySpark data frame as a source, whose pieces are its partitions in Arrow's batches.

Only the DataFrame API is used, so a frame of Spark Connect serves as well.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from streamsketch.data import streams
from streamsketch.data.block import Block
from streamsketch.data.schema import Schema
from streamsketch.data.source import Pieces, Source, block_rows
from streamsketch.data.tables import Frame
from streamsketch.errors import SketchTypeError
from streamsketch.values.column import Column

_EXAMPLES = 1000
# By the class of Spark's type. An instant is in UTC whatever the session's zone, as in `toArrow`.
_TYPES = {
    "NullType": pa.null(),
    "BooleanType": pa.bool_(),
    "ByteType": pa.int8(),
    "ShortType": pa.int16(),
    "IntegerType": pa.int32(),
    "LongType": pa.int64(),
    "FloatType": pa.float32(),
    "DoubleType": pa.float64(),
    "StringType": pa.string(),
    "BinaryType": pa.binary(),
    "DateType": pa.date32(),
    "TimeType": pa.time64("ns"),
    "TimestampType": pa.timestamp("us", "UTC"),
    "TimestampNTZType": pa.timestamp("us"),
    "DayTimeIntervalType": pa.duration("us"),
}


class SparkFrame(Source):
    """Its columns are chosen by position, so that no name needs quoting."""

    is_spread = True

    def __init__(self, frame: Any) -> None:
        if frame.isStreaming:
            raise SketchTypeError(
                "the frame is a stream, which has no end; sketch each of its batches in "
                "writeStream.foreachBatch"
            )
        fields = frame.schema.fields
        self.columns = tuple(field.name for field in fields)
        self._types = [field.dataType for field in fields]
        self._frame = frame.toDF(*(f"c{j}" for j in range(len(fields))))
        self._examples: dict[int, Column] = {}

    def __str__(self) -> str:
        return "the frame"

    def example(self, name: str, with_values: bool = False) -> Column:
        if not with_values:
            return Frame(self._schema([name]).empty_table()).example(name)
        if (j := self.position(name)) not in self._examples:
            some = self._chosen([name]).where(f"c{j} is not null").limit(_EXAMPLES)
            table = pa.concat_tables(_brought(some, self._schema([name])))
            self._examples[j] = Frame(table).example(name, with_values=True)
        return self._examples[j]

    def pieces(self, wanted: Sequence[str]) -> Pieces:
        """A frame of the `wanted` columns alone, so that Spark reads no others."""
        names = list(dict.fromkeys(wanted))
        opener = functools.partial(_piece, self._schema(names))
        return Pieces(self._chosen(names), "spark", (opener,))

    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        for table in self.tables(schema.columns):
            yield from table.read(schema)

    def tables(self, wanted: Sequence[str]) -> Iterator[Source]:
        """Bring the partitions here, one at a time."""
        names = list(dict.fromkeys(wanted or self.columns))
        return streams.of_iterable(_brought(self._chosen(names), self._schema(names))).tables(names)

    def _chosen(self, names: Sequence[str]) -> Any:
        return self._frame.select([f"c{self.position(name)}" for name in names])

    def _schema(self, names: Sequence[str]) -> pa.Schema:
        return pa.schema(
            [(name, _arrow_type(name, self._types[self.position(name)])) for name in names]
        )


def _arrow_type(name: str, type_: Any) -> pa.DataType:
    if (kind := type(type_).__name__) == "DecimalType":
        return pa.decimal128(type_.precision, type_.scale)
    if kind not in _TYPES:
        cause = f"holds {type_.simpleString()}, not single numbers, texts or times"
        raise SketchTypeError(
            cause, column=name, advice="select its parts as columns, or leave it out"
        )
    return _TYPES[kind]


def _piece(schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> Source:
    """A partition, on its executor."""
    tables = _gathered(schema, batches)
    first = next(tables)
    return streams.of_iterable(itertools.chain([first], tables)) if len(first) else Frame(first)


def _gathered(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's batches are small, so they are joined into blocks. The last one may be empty."""
    held, rows, most = list[pa.RecordBatch](), 0, block_rows(len(schema))

    def joined() -> pa.Table:
        table = pa.Table.from_batches(held) if held else schema.empty_table()
        return table.rename_columns(schema.names).cast(schema)

    for batch in batches:
        if held and rows and rows + len(batch) > most:
            yield joined()
            held, rows = [], 0
        held.append(batch)
        rows += len(batch)
    yield joined()


def _brought(frame: Any, schema: pa.Schema) -> Iterator[pa.Table]:
    """A frame's rows in this process, after an empty table that shows their types."""

    def packed(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:  # a closure, which needs no streamsketch on the executors
            with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
                writer.write_batch(batch)
            yield pa.record_batch({"data": [sink.getvalue().to_pybytes()]})

    yield schema.empty_table()
    rows = frame.mapInArrow(packed, "data binary").toLocalIterator()
    yield from _gathered(schema, (pa.ipc.open_stream(row.data).read_next_batch() for row in rows))
