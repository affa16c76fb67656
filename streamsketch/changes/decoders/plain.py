"""Messages that are nothing but a row, or an update ``(i, j, delta)``. They go by their offsets."""

from typing import Any

from streamsketch.changes import shapes
from streamsketch.changes.batch import Row
from streamsketch.changes.cursor import Cursor
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.transports import Messages
from streamsketch.data.events import USUAL_FIELDS
from streamsketch.errors import SketchValueError
from streamsketch.values.display import shown


class Rows(Decoder):
    name, title = "rows", "the format rows"

    def __init__(self, cursor: Cursor, table: str | None) -> None:
        super().__init__(cursor, table)
        self.journal.is_table = self.journal.has_true_old_rows = True

    def _decode(self, message: Any, messages: Messages, number: int) -> None:
        row = self._row(message)
        track, changes = self._by_offset(message, messages, number)
        if changes is not None:
            changes.append((None, row, messages.locate, number))
        if track:
            track.end()

    def _row(self, message: Any) -> Row:
        if type(message) is not dict or not message:
            raise SketchValueError("is not a row, which is a JSON object")
        if "__deleted" in message or "payload" in message or "source" in message:
            shapes.check_is_plain(message)
        return message


class Updates(Rows):
    name, title = "updates", "the format updates"
    fields = USUAL_FIELDS

    def __init__(self, cursor: Cursor, table: str | None) -> None:
        super().__init__(cursor, table)
        self.journal.are_updates = True

    def _row(self, message: Any) -> Row:
        return update_of(message, self.fields)


def update_of(message: Any, fields: tuple[str, str, str]) -> Row:
    if type(message) is list and len(message) == 3:
        i, j, delta = message
    elif type(message) is not dict:
        raise SketchValueError("is not an update, which is [i, j, delta] or an object")
    else:
        try:
            i, j, delta = (message[name] for name in fields)
        except KeyError as error:
            advice = "{update_fields} names the row, the column and the amount"
            raise SketchValueError(f"has no field {error}", advice=advice) from None
    if type(i) not in (int, str) or type(j) not in (int, str):
        raise SketchValueError("has a row or a column that is neither text nor a whole number")
    if type(delta) not in (float, int):
        raise SketchValueError(f"has the amount {shown(delta)}, which is not a number")
    return {"row": i, "column": j, "delta": delta}
