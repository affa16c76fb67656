"""Files with reading options, as a source or as blocks of numbers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.choosing import Request
from streamsketch.data.files import Files
from streamsketch.data.files.folders import Entry
from streamsketch.data.options import ReadOptions
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.pickles import Record, Recorded

__all__ = ["ReadOptions", "Table"]
__path__: list[str] = []  # the pickles of 0.1.0 name modules below this one

DENSE_BYTES = 1 << 23


@dataclass(frozen=True)
class Numbers:
    """One or more consecutive rows of a table, with an indicator column for each level.

    Attributes:
        names: a name for each column of `values`. Later blocks may have more levels.
        values: C-ordered float64, finite unless missing rows are kept.
        ids: an int64 array, or a list of int and str; None if not asked for. Where missing rows
            are kept, the list has None for a missing id.
        weights: finite and not negative; None if not asked for.
        locate: turns a row number in this block into "FILE, line N".
        position: JSON-able; ``blocks(..., start=position)`` goes on after this block.
    """

    names: tuple[str, ...]
    values: Floats
    ids: Any
    weights: Floats | None
    locate: Callable[[int], str] = field(repr=False)
    position: dict[str, Any] = field(repr=False)


class Table(Files, Recorded):
    """Files or folders, or "-" for standard input, as one table that is read with `options`.

    It is a source wherever a path is. Every fault of a file is a `SketchError` that names it.

    Args:
        paths: a path or several; "-" is standard input.
        options: how to read the files, where that is not to be guessed.
        usual: options to fall back on, such as those that a sketch was built with.
        opened: for the library's own use.

    Attributes:
        columns: the names in the first file's header.
        skipped: the rows that the latest pass has left out for a missing value.

    Raises:
        SketchError: if a file is missing or cannot be read.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("Shop;Price\\nnorth;1,5\\nsouth;n/a\\neast;2\\n")
    ...     table = Table(path)
    ...     (block,) = table.blocks(["shop", "price"])
    >>> block.names, block.values.tolist()
    (('shop=east', 'shop=north', 'price'), [[0.0, 1.0, 1.5], [1.0, 0.0, 2.0]])
    >>> print(table.skipped)
    skipped 1 row with a missing value ('price': 1)
    """

    @property
    def numeric_columns(self) -> tuple[str, ...]:
        """The columns whose kind is "numeric", booleans among them, in the header's order."""
        return tuple(name for name in self.columns if self.kind(name) == "numeric")

    def kind(self, name: str) -> str:
        """Return "numeric", "text", or "empty" if the first rows have no value in a column.

        An empty column is read as numeric.

        Args:
            name: the column.

        Raises:
            SketchError: if there is no such column.
        """
        return {"numbers": "numeric", "nothing": "empty"}.get(self.form(name), "text")

    def blocks(
        self,
        columns: Sequence[str],
        *,
        id: str | None = None,
        weights: str | None = None,
        numeric: Iterable[str] = (),
        text: Iterable[str] = (),
        known: Sequence[str] = (),
        keep_missing: bool = False,
        start: dict[str, Any] | None = None,
    ) -> Iterator[Numbers]:
        """Start a pass that gives dense blocks, which spell the names as `columns` does.

        A text column is replaced in place by an indicator ``column=level`` for each level seen
        so far, sorted. Rows with a missing value in a used column are counted in `skipped`.
        Text is trimmed in every format.

        Args:
            columns: the columns to read, in the order wanted.
            id: the column of row keys.
            weights: the column of weights.
            numeric: columns that must hold numbers whatever they look like, such as a target.
            text: columns to read as text whatever they look like.
            known: names from a sketch or an earlier pass, which decide the kinds of the columns
                among them, and whose levels are in every block.
            keep_missing: give a row with a missing value as all NaN instead of leaving it out.
            start: the `position` of a block from the same files and options.

        Returns:
            An iterator of blocks, each with `names`, `values`, `ids`, `weights` and `position`.

        Raises:
            SketchError: if a column is absent, or a cell cannot be read.
        """
        if not columns:
            raise SketchValueError("there are no columns to read")
        earlier = Schema.of_names(known) if len(known) else Schema.of_kinds({})
        numeric = [*numeric, *(name for name in columns if name in earlier.names)]
        text = [*text, *(name for name in columns if name in earlier.levels)]
        text = [name for name in text if name not in numeric]
        chosen = Request(features=columns, categorical=text, numeric=numeric).choose(self)
        schema = chosen.scan.schema.with_levels(earlier.levels)
        options, ids = replace(schema.options, trim=True), () if id is None else (id,)
        schema = replace(schema, ids=ids, weights=weights, options=options)
        rows, blame = start["skipped"] if start else (0, {})
        scan = Scan(self, schema, gaps="keep")
        found = scan.blocks(start)
        return self._dense(found, scan, keep_missing, Skipped(rows, Counter(blame)))

    def _record(self) -> Record:
        if not self.rereadable:
            raise SketchTypeError("a table that reads a pipe cannot be pickled")
        if self._is_united or not self._inputs:  # on its way to a worker, with all that was found
            return {"piece": vars(self)}
        files = [(stream.path, *entry[1:]) for entry, stream in self._inputs]
        return {"files": files, "options": self.options, "usual": self._usual}

    def _take_record(self, record: Record) -> None:
        vars(self).update(
            record.get("piece") or {"options": record["options"], "_unopened": record}
        )

    def _take_old_state(self, state: Any) -> None:
        files: list[tuple[str, dict[str, Any], frozenset[str]]]
        if any(part.start or part.stop for part in state["_parts"]) or state.get("_inputs") == []:
            raise SketchValueError("this pickle holds only a piece of a table, meant for a worker")
        if "_first" in state:  # 0.1.0
            paths = dict.fromkeys(part.source.stream.path for part in state["_parts"])
            files = [(path, {}, frozenset[str]()) for path in paths]
        else:
            files = [(stream.path, entry[1], entry[2]) for entry, stream in state["_inputs"]]
        usual = state.get("_usual", ReadOptions(trim=True))
        self._take_record({"files": files, "options": state["options"], "usual": usual})

    def __getattr__(self, name: str) -> Any:
        """A table from a pickle opens its files at its first use, so it loads without them."""
        if name.startswith("__") or "_unopened" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        record = self._unopened
        entries = [Entry(*each) for each in record["files"]]
        vars(self).update(vars(Files(entries, self.options, record["usual"])))
        del self._unopened
        return getattr(self, name)

    def _dense(
        self, found: Iterable[Block], scan: Scan, keep_missing: bool, skipped: Skipped
    ) -> Iterator[Numbers]:
        resume: dict[str, Any] = {"file": 0, "offset": 0, "rows": 0}
        for whole in found:
            resume = whole.resume or resume | {"rows": resume["rows"] + 1}
            step = max(DENSE_BYTES // (8 * len(scan.schema.terms) or 1), 1)
            for top in range(0, len(whole) if keep_missing or not whole.filler else 0, step):
                rows = np.arange(top, min(top + step, len(whole)))
                block = whole if len(rows) == len(whole) else whole.take(rows)
                gaps = block.gaps(scan.schema)
                self.skipped = skipped = skipped + Skipped.of(gaps)
                position = resume | {
                    "rows": resume["rows"] - (len(whole) - top - len(block)),
                    "skipped": [skipped.rows, dict(skipped.columns)],
                }
                incomplete = np.any([np.zeros(len(block), bool), *gaps.values()], axis=0)
                if not keep_missing and incomplete.any():
                    block = block.take(np.flatnonzero(~incomplete))
                if len(block):
                    values = block.matrix(scan.schema, dense=True)
                    values[incomplete if keep_missing else []] = np.nan
                    yield _numbers(block, scan.schema, values, position)
        self.skipped = skipped


def _numbers(block: Block, schema: Schema, values: Floats, position: dict[str, Any]) -> Numbers:
    ids = block.ids
    if ids is not None and ids.dtype == object:
        small = all(type(key) is int and key < 2**63 for key in ids)
        ids = ids.astype(np.int64) if small else ids.tolist()
    return Numbers(
        schema.names, values, ids, block.weights, lambda row: str(block.locate(row)), position
    )
