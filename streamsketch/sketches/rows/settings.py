"""What a `RowSketch` is made with, and which sketches can merge."""

from dataclasses import dataclass, fields
from typing import Any

from streamsketch.data.arrays import whole_number
from streamsketch.data.names import as_list, column_names
from streamsketch.errors import SketchTypeError, SketchValueError

DEFAULT_SIZE, MAX_SIZE = 250_000, 2**28


@dataclass(frozen=True)
class Settings:
    size: int
    ids: tuple[str, ...]
    weights: str | None
    columns: tuple[str, ...] | None
    seed: int

    @classmethod
    def checked(cls, size: Any, ids: Any, weights: Any, columns: Any, seed: Any) -> "Settings":
        if not isinstance(weights, str | None):
            raise SketchTypeError("weights must be the name of a column")
        names = [] if ids is None else as_list(ids, "ids")
        if not all(isinstance(name, str) for name in names[:10]):
            raise SketchTypeError("ids must be the name of a column, or the names of several")
        if weights in names:
            raise SketchValueError(f"column {weights!r} is both the id and the weights")
        return cls(
            whole_number(size, "size", 1, MAX_SIZE),
            column_names(names) if names else (),
            weights,
            None
            if columns is None
            else column_names([columns] if type(columns) is str else columns),
            whole_number(seed, "seed", 0, 2**64 - 1),
        )

    @property
    def header(self) -> tuple[str, ...]:
        """The columns that are known before any row is."""
        if self.columns is None:
            return ()
        others = (name for name in (*self.ids, self.weights) if name and name not in self.columns)
        return (*others, *self.columns)

    def differences(self, other: "Settings") -> dict[str, tuple[Any, Any]]:
        """The settings that keep two sketches from merging, with both values."""
        pairs = {f.name: (getattr(self, f.name), getattr(other, f.name)) for f in fields(self)}
        if self.columns and other.columns and {*self.header} == {*other.header}:
            del pairs["columns"]
        return {name: (mine, theirs) for name, (mine, theirs) in pairs.items() if mine != theirs}
