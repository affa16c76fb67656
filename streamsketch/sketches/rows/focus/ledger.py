"""The exact sums over all the rows of a table, at each plane of a focus."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.data.names import listed
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.kernels import focus as kernels
from streamsketch.kernels.sums import DIGITS, carry
from streamsketch.kernels.types import Flags, Floats
from streamsketch.models import Fit
from streamsketch.models.fit import findings_of
from streamsketch.sketches.rows.focus.plane import Placed, Plane, StoredRows, is_plain_number
from streamsketch.sketches.rows.settings import Settings

# The counts of rows. After that of each term come those of the rows that could not be located:
# strangers, with a level that the plane lacks or a value too large to sum, and incomplete rows.
LOCATED, STRANGERS, INCOMPLETE = 0, -2, -1


class Ledger:
    """For each plane, the `sums` and `counts` of `kernels.focus.add_rows`.

    Attributes:
        is_list: whether the focus was given as a list, so that `solve` returns one.
        is_spoiled: whether a row is known to have left without its terms being taken back.
    """

    def __init__(self, planes: Sequence[Plane], is_list: bool) -> None:
        self.planes, self.is_list, self.is_spoiled = tuple(planes), is_list, False
        self.sums = [np.zeros((len(plane.terms) + 2, DIGITS), np.int64) for plane in planes]
        self.counts = [np.zeros(len(sums), np.int64) for sums in self.sums]

    @classmethod
    def of(cls, focus: Fit | Iterable[Fit], settings: Settings) -> "Ledger":
        """The empty ledger of a caller's `focus`."""
        is_list = isinstance(focus, list | tuple)
        fits: Any = focus if is_list else [focus]
        ledger = cls([*map(Plane.of, fits)], is_list)
        if not ledger.planes:
            raise SketchValueError("the list of fits to focus on is empty")
        for fit in map(findings_of, fits) if settings.weights is None else ():
            if fit.design.weights is not None or (fit.exact and not np.isclose(fit.mean_weight, 1)):
                cause = "the focus was fitted with weights, but the sketch's fits will have none"
                warn(cause, advice="give the sketch {weights} too")
        if used := [name for name in (*settings.ids, settings.weights) if name in ledger.columns]:
            cause = "is the sketch's id or weights, so it cannot be in the model of its focus"
            raise SketchValueError(cause, column=used[0], advice="fit with {exclude}")
        if absent := settings.columns and [n for n in ledger.columns if n not in settings.columns]:
            raise SketchValueError(f"the focus needs {listed(absent)} among the sketch's columns")
        return ledger

    @property
    def columns(self) -> list[str]:
        """Those that the planes' models use."""
        names = (name for plane in self.planes for name in (*plane.features, plane.target))
        return list(dict.fromkeys(names))

    @property
    def arrays(self) -> list[Any]:
        return [array for pair in zip(self.sums, self.counts, strict=True) for array in pair]

    @property
    def nbytes(self) -> int:
        arrays = [*self.arrays, *(array for plane in self.planes for array in plane.hyperplane)]
        return sum(array.nbytes for array in arrays)

    def described(self) -> list[str]:
        """A line for each plane."""
        state = " (spoiled)" if self.is_spoiled else ""
        models = (f"{p.target} on {', '.join(p.features) or 'a constant'}" for p in self.planes)
        return [f"{p.loss!r} of {m}{state}" for p, m in zip(self.planes, models, strict=True)]

    def empty(self) -> "Ledger":
        return Ledger(self.planes, self.is_list)

    def copy(self) -> "Ledger":
        ledger = copy.copy(self)
        ledger.sums, ledger.counts = [*map(np.copy, self.sums)], [*map(np.copy, self.counts)]
        return ledger

    def needs_text(self, name: str) -> bool:
        """Whether a column has levels, such as 007, whose spelling a number would lose."""
        levels = (level for plane in self.planes for level in plane.levels.get(name, ()))
        return not all(map(is_plain_number, levels))

    def check_type(self, name: str, type_: str | None) -> None:
        """Refuse a column whose cells do not give the planes' terms."""
        is_text = type_ in ("text", "categories")
        for plane in self.planes:
            if name in plane.numbers and is_text:
                cause = "holds text, but the focus takes it as numbers; convert it first"
                raise SketchTypeError(cause, column=name)
            if name in plane.levels and not (is_text or type_ in (None, "number")):
                cause = "holds times, but the focus takes it as categories"
                advice = "name it in {numeric} for the fit, or make it text first"
                raise SketchTypeError(cause, column=name, advice=advice)

    def distances(self, cells: StoredRows) -> Floats:
        """The distance of each row from each plane."""
        return np.array([plane.place(cells).located.distances for plane in self.planes])

    def add(self, cells: StoredRows, sign: int = 1) -> Floats:
        """Add rows, or take them back. Return their `distances`."""
        distances = []
        for plane, sums, counts in zip(self.planes, self.sums, self.counts, strict=True):
            placed = plane.place(cells)
            kernels.add_rows(*placed, sign, sums, counts)
            carry(sums)
            located = np.count_nonzero(placed.located.slopes)
            counts[LOCATED] += sign * located
            if located < len(placed.located.slopes):
                strangers, incomplete = unlocated(plane, cells, placed)
                counts[[STRANGERS, INCOMPLETE]] += sign * np.array(
                    [strangers.sum(), incomplete.sum()]
                )
            distances.append(placed.located.distances)
        return np.array(distances)

    def include(self, other: "Ledger") -> None:
        for mine, theirs in zip(self.arrays, other.arrays, strict=True):
            mine += theirs
        for sums in self.sums:
            carry(sums)
        self.is_spoiled |= other.is_spoiled

    def to_record(self) -> dict[str, Any]:
        planes = [plane.to_record() for plane in self.planes]
        return {"planes": planes, "list": self.is_list, "spoiled": self.is_spoiled}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Ledger":
        """The ledger without its sums. Raises as `Plane.from_record` does."""
        ledger = cls([*map(Plane.from_record, record["planes"])], record["list"] is True)
        if len(ledger.planes) != 1 and not (ledger.planes and ledger.is_list):
            raise ValueError("its focus has the wrong number of fits")
        ledger.is_spoiled = record["spoiled"] is not False
        return ledger


def unlocated(plane: Plane, cells: StoredRows, placed: Placed) -> tuple[Flags, Flags]:
    """Flag the strangers and the incomplete rows. A row of weight zero is neither."""
    incomplete: Any = np.isnan(placed.numbers).any(axis=0)
    for name in filter(None, [*plane.levels, cells.weights]):
        incomplete |= np.isnan(cells.rows.column(name))
    strangers = (placed.located.slopes == 0) & ~incomplete
    return strangers & (placed.weights != 0 if len(placed.weights) else True), incomplete
