"""The errors and warnings that the library raises, with what they are about as fields."""

import inspect
import os
import string
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from streamsketch.pickles import Record, Recorded
from streamsketch.terminal import printable

# Spells an option and its value, which may be empty. It gives None for one that is not on offer.
Spelling = Callable[[str, str], str | None]

_READ_OPTIONS = (
    "format encoding delimiter decimal thousands header_line missing quoting trim date_order"
)
_IN_PYTHON = {
    **{name: f"{name}=[...]" for name in ("categorical", "exclude", "features", "numeric")},
    "changes": "sketch.apply(ss.read_changes(...))",
    "drop": "drop()",
    "fit": "ss.fit",
    "like": "ss.sketch(..., like=...)",
    "refine": "sketch.refine",
    "save": "fit.save()",
    "sketch": "ss.sketch",
    "unfocus": "unfocus()",
    "with_columns": "with_columns()",
}


class Place(NamedTuple):
    """Where something is in the data. `label` is how a message says so."""

    label: str
    file: str | None = None
    row: int | None = None

    def __str__(self) -> str:
        return self.label

    @classmethod
    def in_file(cls, file: str, row: int | None = None, unit: str = "line") -> "Place":
        return cls(file if row is None else f"{file}, {unit} {row}", file, row)

    @classmethod
    def in_memory(cls, row: int) -> "Place":
        return cls(f"row {row}", None, row)

    @classmethod
    def at(cls, argument: str, row: int, *more: int) -> "Place":
        """An entry of an array that a function was given."""
        return cls(f"{argument}[{', '.join(map(str, (row, *more)))}]", None, int(row))


class Report(Recorded, Exception):
    """What errors and warnings share: a cause, where it lies, and what to do about it.

    `advice` names options in braces, as in ``"use {missing}"`` or ``"pass {dropna:True}"``, so
    that Python and the command each spell them their own way. It never holds text from the data.

    Attributes:
        file: the file at fault, or None.
        row: a line of a text file or a row of Parquet, from 1; a row in memory, from 0; or None.
        column: the name of the column at fault, or None.
        option: the first option that the advice names, or None.

    >>> error = SketchError("is odd", place=Place.in_file("a.csv", 3), column="y", advice="use {x}")
    >>> str(error), error.row, error.option
    ("a.csv, line 3, column 'y' is odd; use x", 3, 'x')
    """

    def __init__(
        self,
        *cause: object,
        place: Place | None = None,
        column: str | None = None,
        advice: str = "",
    ) -> None:
        super().__init__(*cause)
        self.place, self.column, self.advice = place, column, advice

    @property
    def cause(self) -> str:
        """What is wrong, without the place or the advice."""
        return super().__str__()

    @property
    def file(self) -> str | None:
        """The file at fault, or None."""
        return None if self.place is None else self.place.file

    @property
    def row(self) -> int | None:
        """A line of a text file or a row of Parquet, from 1; a row in memory, from 0; or None."""
        return None if self.place is None else self.place.row

    @property
    def option(self) -> str | None:
        """The first option that the advice names, such as ``"dropna"``, or None."""
        return next((name for _, name, _, _ in string.Formatter().parse(self.advice) if name), None)

    def _record(self) -> Record:
        return vars(self) | {"args": self.args, "place": self.place and tuple(self.place)}

    def _take_record(self, record: Record) -> None:
        self.args, place = record.pop("args"), record.pop("place")
        vars(self).update(record, place=place and Place(*place))

    def _take_old_state(self, state: Any) -> None:
        vars(self).update(state)

    def __str__(self) -> str:
        return self.worded(_in_python)

    def worded(self, spelling: Spelling) -> str:
        """Return the message. Of advice like "this, or that", what is not on offer is left out.

        Args:
            spelling: gives the spelling of an option and its value, or None if it is not on offer.
        """
        subject = [] if self.place is None else [str(self.place)]
        if self.column is not None and f"column {self.column!r}" not in self.cause:
            subject.append(f"column {self.column!r}")
        # A cause may go on from its subject, as in "column 'y' is empty".
        joint = " " if self.cause.startswith(("is ", "has ", "holds ")) else ": "
        message = joint.join([", ".join(subject), self.cause]) if subject else self.cause
        ways = (_spelled(way, spelling) for way in self.advice.split(", or "))
        advice = ", or ".join(filter(None, ways))
        return printable(f"{message}; {advice}" if advice else message)

    def prefix(self, context: str) -> None:
        """Put some words before the message, and keep the fields.

        Args:
            context: where the fault came up, such as a group or a shard.
        """
        if self.place is None and self.column is None:
            self.args = (f"{context}: {self.cause}",)
        elif self.place is None:
            self.place = Place(context)
        else:
            self.place = self.place._replace(label=f"{context}: {self.place}")


class SketchError(Report):
    """The base of every error that streamsketch raises.

    Its attributes `file`, `row`, `column` and `option` say where the fault lies and what would
    settle it. Each is None where it does not apply.

    Args:
        *cause: what is wrong.
        place: the file and row at fault.
        column: the name of the column at fault.
        advice: what to do about it, with the names of options in braces.
    """


class SketchValueError(SketchError, ValueError):
    """An argument, or some data, has a value that cannot be used."""


class SketchTypeError(SketchError, TypeError):
    """An argument, or some data, is of a type that cannot be used."""


class SketchWarning(Report, UserWarning):
    """The base of every warning that streamsketch gives. It has the fields of `SketchError`.

    Args:
        *cause: what is wrong.
        place: the file and row at fault.
        column: the name of the column at fault.
        advice: what to do about it, with the names of options in braces.
    """


def warn(
    cause: str,
    *,
    place: Place | None = None,
    column: str | None = None,
    advice: str = "",
) -> None:
    """Give a `SketchWarning` that points at the caller's own code."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(SketchWarning(cause, place=place, column=column, advice=advice), stacklevel=depth)


def in_words(error: Exception) -> str:
    """What is wrong with a record, from the error that reading it has raised."""
    return f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]


def _spelled(advice: str, spelling: Spelling) -> str:
    """Advice with its options spelled out, or nothing if one of them is not on offer."""
    pieces = []
    for text, name, value, _ in string.Formatter().parse(advice):
        option = spelling(name, value or "") if name else ""
        if option is None:
            return ""
        pieces += [text, option]
    return "".join(pieces)


def _in_python(option: str, value: str) -> str:
    if option in _READ_OPTIONS.split():
        is_word = value.isalpha() and value.islower()
        return f"ReadOptions({option}={repr(value) if is_word else value or '...'})"
    return f"{option}={value}" if value else _IN_PYTHON.get(option, option)
