"""Telling the rest of a version from a repeat of it, for Delta's feed and for diffs.

A version's rows have no offsets of their own. So the sketch's offset notes which rows of the last
version it has applied, by their hashes. Of a version too large for that it notes their number and
the sum of their hashes, which shows only whether they all come again before any others.
"""

import functools
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Self

import numpy as np
from xxhash import xxh3_64_intdigest

from streamsketch.changes.batch import Copies, Row, Wants
from streamsketch.changes.memory import DOUBTFUL, NEW, REPEAT, Memory, Verdict
from streamsketch.errors import SketchValueError
from streamsketch.values import levels, times
from streamsketch.values.types import is_missing

MOST_HASHES = 4096  # of the rows that go, and again of those that come; 20 bytes each in a file
_NUMBERS = (float, Decimal, bool, np.floating, np.bool_)
Spelling = Callable[[str], str]
_as_written = functools.lru_cache(1024)(levels.spelled)  # most text is a few levels


@dataclass
class Applied:
    """The rows of a version that go, or those that come. `hashes` is None if they are too many.

    The `digest` covers only the columns that the sketch keeps, since no more is read of a table.
    """

    count: int = 0
    digest: int = 0
    hashes: list[int] | None = field(default_factory=list)

    def add(self, rows: list[Row], wants: Wants, spelled: Spelling) -> None:
        self.count += len(rows)
        columns = wants.columns and {*wants.columns, *wants.ids}
        kept = [_hash_of(row, spelled, columns) for row in rows]
        self.digest = (self.digest + sum(kept)) % 2**64
        if self.hashes is None or self.count > MOST_HASHES:
            self.hashes = None
        else:
            whole = [_hash_of(row, spelled) for row in rows] if wants.columns else kept
            self.hashes = sorted([*self.hashes, *whole])


class Version(Memory):
    """What has been applied of one version. An event is a row, whether it comes, and the version.

    Rows are hashed late, since most never need be. Once the version is taken up again, the k-th of
    some equal rows is a repeat if k of them have been applied.

    Args:
        column: the name of the column that has the versions.
        from_table: whether rows now come as a table, which has other columns than messages may.
    """

    is_ordered = _is_whole = False
    _return: "_Return | None" = None
    _sides: tuple[Applied, Applied] | None = None
    _asked: list[Any] | None = None  # the latest state, which gets a record before that changes

    def __init__(
        self,
        wants: Wants,
        doubts: Counter[str],
        column: str,
        from_table: bool,
        record: Mapping[str, Any] = {},
    ) -> None:
        self._given = wants, doubts, column, from_table
        self._wants, self._was_table = wants, from_table
        self.weight, self._spelled = 0, _by_value
        self._unhashed: list[tuple[Row, bool, int]] = []
        self._ids: list[int] = []
        if "last" in record:  # `follow` has applied it whole
            self._is_whole = True
        elif record and record["at"]:
            self._spelled = _by_value if record.get("by_value") else _as_written
            self._sides = Applied(*record["gone"]), Applied(*record["come"])
            self.weight, self._ids = record["gone"][0] + record["come"][0], list(record["ids"])
            self._was_table = record["from_table"]

    def successor(self) -> Self:
        return type(self)(*self._given)

    def add(self, step: int, event: tuple[Row, bool, int]) -> None:
        if self._asked:
            self._asked[0], self._asked = self.record([None]), None
        self.weight += 1
        self._unhashed.append(event)
        if len(self._unhashed) > MOST_HASHES:
            self.sides()

    def sides(self) -> tuple[Applied, Applied]:
        """The rows that go, and those that come."""
        sides = self._sides = self._sides or (Applied(), Applied())
        rows, self._unhashed = self._unhashed, []
        for side, applied in enumerate(sides):
            applied.add(
                [row for row, arrives, _ in rows if arrives == side], self._wants, self._spelled
            )
        if sides[True].hashes is None or not self._wants.takes_repeats:
            self._ids = []
        else:
            self._ids += [
                _id_of(row, self._wants, self._spelled) for row, arrives, _ in rows if arrives
            ]
        return sides

    def recall(
        self, step: int, event: Any, is_going_on: bool, is_behind: bool, is_unread: bool
    ) -> Verdict:
        if self._is_whole:
            return REPEAT
        if is_going_on and not self.is_open:
            return NEW
        (row, arrives, number), (wants, doubts, column, from_table) = event, self._given
        is_alike = from_table == self._was_table
        if self._return is None:
            name = f"{column} {number}"
            self._return = _Return(name, self.sides(), self._ids, is_alike, is_behind)
        found, self.is_open, self.vouches = self._return, True, True
        applied, seen, left = found.applied[arrives], found.seen[arrives], found.left[arrives]
        if applied.hashes is None and seen.count < applied.count:
            seen.add([row], wants, self._spelled)
            if seen.count == applied.count and seen.digest != applied.digest:
                raise self._refusal()
            return REPEAT if seen.count == applied.count else DOUBTFUL
        if left and left[mark := _hash_of(row, self._spelled)]:
            left[mark] -= 1
            seen.count += 1
            return REPEAT
        if not is_alike:  # hashes of the two forms must not be mixed
            for each in self.sides():
                each.hashes = None
        if arrives or not wants.takes_repeats:
            return NEW
        if found.applied[True].count and found.applied[True].hashes is None:
            raise self._refusal()
        if _id_of(row, wants, self._spelled) not in found.ids:
            return NEW
        if type(row) is Copies and _hash_of(row, self._spelled) in found.left[True]:
            doubts["undone"] += 1
            return NEW
        self.add(step, event)  # its successor has come, which this would take away
        self.vouches = False
        return REPEAT

    @property
    def is_undecided(self) -> bool:
        """Whether rows have been passed over that may be new."""
        found = self._return
        pairs = zip(found.applied, found.seen, strict=True) if found else ()
        return any(was.hashes is None and 0 < now.count < was.count for was, now in pairs)

    def settle(self) -> None:
        if (found := self._return) and not found.is_from_start:
            if self.is_undecided:
                raise self._refusal()
            seen, applied = (sum(e.count for e in each) for each in (found.seen, found.applied))
            if seen != applied and not self._wants.ids:  # with ids, no two rows are equal
                self._given[1]["equal"] += seen
        self._return, self.is_open = None, False

    def _refusal(self) -> SketchValueError:
        assert self._return
        count, is_alike = sum(e.count for e in self._return.applied), self._return.is_alike
        why = "which is too many" if is_alike else "in another form, so that there is no way"
        return SketchValueError(
            f"{self._return.name} comes in parts: {count:,} of its rows have been applied, {why} "
            "to tell whether these are among them. Give all of it again in the same order; if that "
            "is refused too, go back to a sketch from before it, and give it in one call"
        )

    def is_within(self, later: "Version") -> bool:
        """Whether all the rows that came with this version, if any did, come with that one too."""
        mine, theirs = self.sides()[True], later.sides()[True]
        if mine.hashes is None or theirs.hashes is None:
            return (mine.count, mine.digest) == (theirs.count, theirs.digest)
        return bool(mine.hashes) and set(mine.hashes) <= set(theirs.hashes)

    def state(self) -> list[Any]:
        self._asked = self._asked or [None]
        return self._asked

    def record(self, state: list[Any]) -> dict[str, Any]:
        if self._is_whole:
            return {"last": 0}
        if state[0] is not None or not self.weight:
            return state[0] or {}
        gone, come = ([each.count, each.digest, each.hashes] for each in self.sides())
        form = {"from_table": self._was_table, "by_value": self._spelled is _by_value}
        return form | {"gone": gone, "come": come, "ids": sorted(self._ids)}


class _Return:
    """How far the rows of a version that come anew have matched those that were applied.

    Attributes:
        is_from_start: whether earlier versions came just before, so that this one starts anew.
    """

    def __init__(
        self,
        name: str,
        sides: tuple[Applied, Applied],
        ids: list[int],
        is_alike: bool,
        is_from_start: bool,
    ) -> None:
        self.applied = [Applied(e.count, e.digest, e.hashes if is_alike else None) for e in sides]
        self.seen = [Applied(hashes=None), Applied(hashes=None)]
        self.left = [Counter(each.hashes or ()) for each in self.applied]
        self.name, self.ids, self.is_alike, self.is_from_start = (
            name,
            set(ids),
            is_alike,
            is_from_start,
        )


def added(one: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """The record of a version of which two sketches have applied different rows."""
    found = {**one, "earlier": one["earlier"] + other["earlier"]}
    is_alike = one.get("by_value", False) == other.get("by_value", False)
    for side in "gone", "come":
        first, second = Applied(*one[side]), Applied(*other[side])
        count, digest = first.count + second.count, (first.digest + second.digest) % 2**64
        hashes = sorted([*(first.hashes or ()), *(second.hashes or ())])
        is_listed = len(hashes) == count <= MOST_HASHES and is_alike
        found[side] = [count, digest, hashes if is_listed else None]
    return found | {"ids": [] if found["come"][2] is None else sorted(one["ids"] + other["ids"])}


def _hash_of(row: Row, spelled: Spelling, columns: Any = None) -> int:
    """The hash of a row's values, or of those in some `columns`. A missing one is as if absent."""
    parts = [
        f"{name}={_text(value, spelled)}"
        for name, value in row.items()
        if not is_missing(value) and (not columns or name in columns)
    ]
    return _hashed([*sorted(parts), str(getattr(row, "copies", 1))])


def _id_of(row: Row, wants: Wants, spelled: Spelling) -> int:
    return _hashed([_text(row.get(name), spelled) for name in wants.ids])


def _text(value: Any, spelled: Spelling) -> str:
    """One spelling of a value, whichever type a reader has given it."""
    if isinstance(value, _NUMBERS):
        number = float(value)
        return str(int(number)) if number.is_integer() else repr(number)
    return str(value) if type(value) is int else spelled(str(value))


@functools.lru_cache(1024)
def _by_value(text: str) -> str:
    """A time is the same in any zone and unit."""
    time = text[:1] in "-P0123456789" and times.exactly(text)
    return f"{time[1]} {'ns' if time[0] else 'UTC'}" if time else _as_written(text)


def _hashed(parts: list[str]) -> int:
    return xxh3_64_intdigest("\0".join(parts).encode(errors="surrogatepass"))
