"""Telling the rest of a version from a repeat of it, for Delta's feed and for diffs.

A version's rows have no offsets of their own. So the sketch's offset notes which rows of the last
version it has applied, by their hashes. Of a version too large for that it notes their number and
the sum of their hashes, which shows only whether they all come again before any others.
"""

import functools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from streamsketch.changes.journal import Row, Wants
from streamsketch.errors import SketchValueError
from streamsketch.values import levels

MOST_HASHES = 4096  # of the rows that go, and again of those that come; 20 bytes each in a file
_NUMBERS = (float, Decimal, bool, np.floating, np.bool_)
_spelled = functools.lru_cache(1024)(levels.spelled)  # most text is a few levels


@dataclass
class Applied:
    """The rows of a version that go, or those that come. `hashes` is None if they are too many.

    The `digest` covers only the columns that the sketch keeps, since no more is read of a table.
    """

    count: int = 0
    digest: int = 0
    hashes: list[int] | None = field(default_factory=list)

    def add(self, rows: list[Row], wants: Wants) -> None:
        self.count += len(rows)
        columns = wants.columns and {*wants.columns, *wants.ids}
        kept = [_hash_of(row, columns) for row in rows]
        self.digest = (self.digest + sum(kept)) % 2**64
        if self.hashes is None or self.count > MOST_HASHES:
            self.hashes = None
        else:
            self.hashes = sorted([*self.hashes, *(map(_hash_of, rows) if wants.columns else kept)])


class Version:
    """What has been applied of one version. Rows are hashed late, since most never need be.

    Attributes:
        earlier: how many changes were applied before it.
        from_table: whether its rows came as a table, which has other columns than messages may.
    """

    def __init__(self, number: int, earlier: int, from_table: bool, wants: Wants) -> None:
        self.number, self.earlier, self.from_table, self.wants = number, earlier, from_table, wants
        self.count, self._unhashed = 0, list[tuple[Row, bool]]()
        self._sides: tuple[Applied, Applied] | None = None
        self._ids: list[int] = []

    @classmethod
    def of(cls, record: Mapping[str, Any], wants: Wants) -> "Version":
        version = cls(record["at"][0], record["earlier"], record["from_table"], wants)
        version._sides = Applied(*record["gone"]), Applied(*record["come"])
        version.count, version._ids = record["gone"][0] + record["come"][0], list(record["ids"])
        return version

    def record(self) -> dict[str, Any]:
        gone, come = ([each.count, each.digest, each.hashes] for each in self.sides())
        rows = {"gone": gone, "come": come, "ids": sorted(self._ids)}
        return {"at": [self.number], "earlier": self.earlier, "from_table": self.from_table} | rows

    def add(self, row: Row, arrives: bool) -> None:
        self.count += 1
        self._unhashed.append((row, arrives))
        if len(self._unhashed) > MOST_HASHES:
            self.sides()

    def sides(self) -> tuple[Applied, Applied]:
        """The rows that go, and those that come."""
        sides = self._sides = self._sides or (Applied(), Applied())
        rows, self._unhashed = self._unhashed, []
        for side, applied in enumerate(sides):
            applied.add([row for row, arrives in rows if arrives == side], self.wants)
        if sides[True].hashes is None or not self.wants.takes_repeats:
            self._ids = []
        else:
            self._ids += [_id_of(row, self.wants) for row, arrives in rows if arrives]
        return sides

    def ids(self) -> set[int]:
        """The hashes of the ids that have come, if the sketch finds its rows by them."""
        self.sides()
        return set(self._ids)


class Return:
    """Rows of the last version that come after some were applied: the rest of it, or a repeat.

    The k-th of some equal rows is a repeat if k of them have been applied.

    Attributes:
        is_from_start: whether earlier versions came just before, so that this one starts anew.
        is_repeat: whether some of the rows are known to be a repeat.
    """

    def __init__(
        self, version: Version, column: str, is_from_start: bool, from_table: bool
    ) -> None:
        self._version, self._name = version, f"{column} {version.number}"
        self.is_from_start, self.is_repeat = is_from_start, False
        self._is_alike = from_table == version.from_table
        self._applied = [
            Applied(each.count, each.digest, each.hashes if self._is_alike else None)
            for each in version.sides()
        ]
        self._left = [Counter(each.hashes or ()) for each in self._applied]
        self._seen, self._ids = [Applied(hashes=None), Applied(hashes=None)], version.ids()
        self._come = set(self._left[True])

    def is_new(self, row: Row, arrives: bool) -> bool:
        applied, seen, left = self._applied[arrives], self._seen[arrives], self._left[arrives]
        if applied.hashes is None and seen.count < applied.count:
            seen.add([row], self._version.wants)
            if seen.count == applied.count and seen.digest != applied.digest:
                raise self.refusal()
            self.is_repeat |= seen.count == applied.count
            return False
        if left and left[found := _hash_of(row)]:
            left[found] -= 1
            seen.count, self.is_repeat = seen.count + 1, True
            return False
        if not self._is_alike:  # hashes of the two forms must not be mixed
            for each in self._version.sides():
                each.hashes = None
        return True

    def is_replaced(self, row: Row) -> bool:
        """Whether a row with the id of one that goes has come in an earlier part."""
        if self._applied[True].count and self._applied[True].hashes is None:
            raise self.refusal()
        return _id_of(row, self._version.wants) in self._ids

    def has_come(self, row: Row) -> bool:
        """Whether this very row has come in an earlier part."""
        return _hash_of(row) in self._come

    @property
    def is_undecided(self) -> bool:
        """Whether rows have been passed over that may be new."""
        pairs = zip(self._applied, self._seen, strict=True)
        return any(was.hashes is None and 0 < now.count < was.count for was, now in pairs)

    @property
    def doubtful(self) -> int:
        """How many rows were taken for repeats, although they may be equal ones that are new."""
        seen, applied = (sum(e.count for e in each) for each in (self._seen, self._applied))
        return 0 if self.is_from_start or seen == applied else seen

    def refusal(self) -> SketchValueError:
        count = sum(each.count for each in self._applied)
        why = "which is too many" if self._is_alike else "in another form, so that there is no way"
        return SketchValueError(
            f"{self._name} comes in parts: {count:,} of its rows have been applied, {why} to tell "
            "whether these are among them. Give all of it again in the same order; if that is "
            "refused too, go back to a sketch from before it, and give it in one call"
        )


def added(one: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """The record of a version of which two sketches have applied different rows."""
    found = {**one, "earlier": one["earlier"] + other["earlier"]}
    for side in "gone", "come":
        first, second = Applied(*one[side]), Applied(*other[side])
        count, digest = first.count + second.count, (first.digest + second.digest) % 2**64
        hashes = sorted([*(first.hashes or ()), *(second.hashes or ())])
        found[side] = [count, digest, hashes if len(hashes) == count <= MOST_HASHES else None]
    return found | {"ids": [] if found["come"][2] is None else sorted(one["ids"] + other["ids"])}


def _hash_of(row: Row, columns: Any = None) -> int:
    """The hash of a row's values, or of those in some `columns`. A missing one is as if absent."""
    parts = [
        f"{name}={_text(value)}"
        for name, value in row.items()
        if _is_given(value) and (not columns or name in columns)
    ]
    return _hashed([*sorted(parts), str(getattr(row, "copies", 1))])


def _id_of(row: Row, wants: Wants) -> int:
    return _hashed([_text(row.get(name)) for name in wants.ids])


def _is_given(value: Any) -> bool:
    return value is not None and not (isinstance(value, float) and value != value)


def _text(value: Any) -> str:
    """One spelling of a value, whichever type a reader has given it."""
    if isinstance(value, _NUMBERS):
        number = float(value)
        return str(int(number)) if number.is_integer() else repr(number)
    return str(value) if type(value) is int else _spelled(str(value))


def _hashed(parts: list[str]) -> int:
    return xxh3_64_intdigest("\0".join(parts).encode(errors="surrogatepass"))
