"""Noticing ids that a stream spells in another way than the snapshot did.

An id is matched by its text. Times, booleans and fractions have several texts, such as ``t`` in
Postgres's CSV and ``true`` in its stream, and the row of such an id is then held twice. Only a
`RowSketch` knows some of them to be one: those of a moment in ISO's form.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from streamsketch.changes.batch import Change, Target, Wants
from streamsketch.changes.frames import id_column
from streamsketch.data.names import shown
from streamsketch.data.schema import Schema
from streamsketch.data.tables import Frame
from streamsketch.errors import SketchError, warn
from streamsketch.values import levels, times

_LOOKED_AT = 32  # changes of a batch, to see whether its ids are of such a kind
_LETTERS = {"t": "true", "f": "false"}  # as Postgres writes them in CSV
# Moments as `times.in_utc` names them, and short fractions: no two such texts mean the same.
_USUAL = re.compile(
    r"(?:\d{4}-\d\d-\d\d(?: \d\d:\d\d:\d\d(?:\.\d{0,8}[1-9])?)?|-?(?:0|[1-9]\d{0,8})\.\d{0,5}[1-9])"
)
_ANY_DATE = r"\d{4}[-/]\d\d?[-/]\d|\d\.\d\d?\.\d{4}"
_ANY_FRACTION = r'(^|")[-+]?(\d*\.|\d+[eE]-)[-+\deE]*("|$)'
_ADVICE = (
    "build the sketch anew from a snapshot that spells ids as the stream does, or from the stream"
)


class Spellings:
    """Warns once in a run, and costs next to nothing if the ids are integers or words.

    Args:
        held: the sketch, if it can list its ids. With None, any removal by an id of such a kind
            draws the warning.
    """

    def __init__(self, wants: Wants, held: Target | None) -> None:
        self._names, self._trims, self._held = wants.ids, wants.trims, held
        self._known: dict[str, tuple[set[str], dict[Any, str]]] = {}

    def check(self, changes: Sequence[Change]) -> None:
        """Look at changes that are about to be applied."""
        if self._held is None:
            changes = [change for change in changes if change[0]]
        for name in self._names:
            some = _ids(changes[:_LOOKED_AT], name)
            if any(map(_has_spellings, some)) and (cause := self._doubt(name, changes)):
                self._names = ()
                warn(cause, column=name, advice=_ADVICE)
                return

    def _doubt(self, name: str, changes: Sequence[Change]) -> str | None:
        if self._held is None:
            return (
                "has ids that are times, booleans or fractions; if the snapshot spelled them "
                "otherwise than the stream, its rows are not found and count twice"
            )
        spelled = [*map(times.in_utc, self._spelled(name, list(_ids(changes, name))))]
        if all(map(_USUAL.fullmatch, spelled)) and self._held.ids_pass(_are_usual):
            return None  # which spares listing all the ids, in every call
        if name not in self._known:
            texts = set(map(str, self._held.ids_held(name) or ()))
            self._known[name] = texts, {_meaning(text): text for text in sorted(texts)}
        texts, by_meaning = self._known[name]
        for text in spelled:
            if (
                text not in texts
                and (meaning := _meaning(text)) is not None
                and meaning in by_meaning
            ):
                return (
                    f"has the id {shown(text)} in the stream and {shown(by_meaning[meaning])} in "
                    "the sketch; they do not match, so such rows are held twice"
                )
        return None

    def _spelled(self, name: str, ids: list[Any]) -> list[str]:
        """The texts by which a sketch knows these ids."""
        try:
            frame = Frame({name: id_column(ids, self._trims)})
            keys = frame.block(Schema({}, (), (name,)), 0, len(ids)).ids
        except SketchError:  # applying them will say where the fault is
            return []
        return list(dict.fromkeys(map(str, keys.tolist())))


def _ids(changes: Sequence[Change], name: str) -> Iterator[Any]:
    rows = (row for old, new, _, _ in changes for row in (old, new) if row)
    return (key for row in rows if (key := row.get(name)) is not None)


def _are_usual(texts: Any) -> bool:
    """Whether each date and fraction among some ids, or their parts in JSON, is `_USUAL`."""
    import pyarrow.compute as pc

    others = pc.replace_substring_regex(texts, f'^{_USUAL.pattern}$|"{_USUAL.pattern}"', "")
    return not pc.any(pc.match_substring_regex(others, f"{_ANY_DATE}|{_ANY_FRACTION}")).as_py()


def _has_spellings(key: Any) -> bool:
    return not str(key).removeprefix("-").isdigit() and _meaning(str(key)) is not None


def _meaning(text: str) -> Any:
    """What a time, a boolean or a fraction stands for, however it is spelled; None for others."""
    is_code = text.isdigit() and text not in ("0", "1")
    return None if is_code else levels.value_of(_LETTERS.get(text.lower(), text))
