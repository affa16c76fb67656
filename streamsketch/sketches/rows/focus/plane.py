"""What a sketch keeps of a focused fit: its model, its hyperplane, and a measure of distance.

A row's norm is about the standard error of the fit's prediction there, and a step's length is in
standard errors. By the Cauchy-Schwarz inequality, a step of length t moves no prediction by more
than t times the row's norm. That holds for any triangular matrix; the fit's own makes it tight.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, get_args

import numpy as np

from streamsketch.data.arrays import finite_floats
from streamsketch.data.names import column_names
from streamsketch.data.schema import Term
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels import focus as kernels
from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.loss_names import loss_text, parse_loss
from streamsketch.models import L1, Fit, Quantile
from streamsketch.models.fit import findings_of
from streamsketch.models.spec import WeightType
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.texts import as_cells, places_among
from streamsketch.values.cells import BOOLEANS
from streamsketch.values.display import cut

CONSTANT = Term("")
_MOST_DENSE_LEVELS = 64  # each costs about a nanosecond a row for every category


class StoredRows(NamedTuple):
    """Rows as a store has them, with its columns' types and the name of its weights."""

    rows: Arrivals
    types: Mapping[str, str | None]
    weights: str | None


class Placed(NamedTuple):
    """Rows as the kernels take them, and where they lie."""

    numbers: Floats
    levels: Ints
    weights: Floats
    located: kernels.Located


@dataclass(frozen=True, eq=False)
class Plane:
    """`hyperplane` has an entry for each of `terms`.

    Attributes:
        features: the model's columns in their order, numbers and categories alike.
        levels: those of each category, from the one with the fewest on. In a model with an
            intercept, a category's first level is its baseline.
    """

    loss: L1 | Quantile
    target: str
    intercept: bool
    features: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]
    hyperplane: kernels.PlaneArrays
    weight_type: str

    @classmethod
    def of(cls, fit: Any) -> "Plane":
        _check(fit)
        design = findings_of(fit).design
        named, intercept = (
            dict(zip(design.schema.names, design.schema.terms, strict=True)),
            design.intercept,
        )
        fitted = [CONSTANT] * intercept + [_as_held(named[name]) for name in fit.features]
        baselines = [
            _as_held(named[name]) for name in fit.baselines if named[name].level is not None
        ]
        features = tuple(dict.fromkeys(t.column for t in [*fitted[intercept:], *baselines]))
        levels: dict[str, tuple[str, ...]] = {}
        for column, level in (term for term in [*baselines, *fitted] if term.level is not None):
            levels[column] = (*levels.get(column, ()), level or "")
        for column in levels:
            if sum(term.column == column for term in baselines) != intercept:
                cause = "has only some of its levels in the fit, and a focus needs them all"
                raise SketchValueError(cause, column=column)
        levels = _by_size({column: levels[column] for column in features if column in levels})
        places = {term: j for j, term in enumerate(_terms(features, levels))}
        dense = _dense_terms(len(features) - len(levels), levels)
        hyperplane = _hyperplane(fit, [places[term] for term in fitted], len(places), dense)
        return cls(fit.loss, fit.target, intercept, features, levels, hyperplane, fit.weight_type)

    @property
    def model(self) -> tuple[Any, ...]:
        """What two planes have in common if they differ only in their loss and coefficients."""
        return self.target, self.intercept, frozenset(self.features), frozenset(self.levels)

    @cached_property
    def numbers(self) -> tuple[str, ...]:
        """The features that are no categories, and then the target."""
        return (*(name for name in self.features if name not in self.levels), self.target)

    @cached_property
    def terms(self) -> list[Term]:
        return _terms(self.features, self.levels)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each category's levels are among the terms."""
        ends = np.cumsum([len(self.numbers), *map(len, self.levels.values())]).tolist()
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.levels)}

    # Rows.

    def place(self, cells: StoredRows) -> Placed:
        numbers = cells.rows.columns(self.numbers)
        levels = np.empty((len(self.levels), numbers.shape[1]), np.int64)
        for codes, name in zip(levels, self.levels, strict=True):
            is_number = cells.types.get(name) == "number"
            ordered, places = self._lookups[name, is_number]
            column = cells.rows.column(name)
            column = column + 0.0 if is_number else column  # -0.0 is the level 0
            places.take(places_among(ordered, column.view(np.uint64)), out=codes)
        weights = np.empty(0) if cells.weights is None else cells.rows.columns([cells.weights])[0]
        located = kernels.Located(*np.empty((3, numbers.shape[1])))
        kernels.locate(numbers, levels, weights, self.loss.tau, self.hyperplane, located)
        return Placed(numbers, levels, weights, located)

    @cached_property
    def _lookups(self) -> dict[tuple[str, bool], tuple[Any, Ints]]:
        """For a category held as text or as numbers: its cells in order, and their terms and -1."""
        found = {}
        for name, levels in self.levels.items():
            as_text = as_cells([level.encode() for level in levels])
            for is_number, cells in enumerate([as_text, _as_numbers(levels)]):
                known = np.flatnonzero(~np.isnan(cells))
                order = known[np.argsort(cells[known].view(np.uint64))]
                places = np.append(order + self.spans[name].start, -1)
                found[name, bool(is_number)] = cells[order].view(np.uint64), places
        return found

    def position(self, term: Term, types: Mapping[str, str | None]) -> int:
        """Where a term of a fit to held rows is among `terms`, or -1 for a new level."""
        if term.level is None or types.get(term.column) != "number":
            return self._positions.get(term, -1)
        ordered, places = self._lookups[term.column, True]  # numbers have several spellings
        cell = np.array([as_number(term.level)]).view(np.uint64)
        return int(places[places_among(ordered, cell)[0]])

    @cached_property
    def _positions(self) -> dict[Term, int]:
        return {term: j for j, term in enumerate(self.terms)}

    # Steps.

    def length(self, coef: Floats, counts: Ints, is_free: Flags) -> float:
        """The length of the step to other coefficients of the terms, whatever their baselines.

        Args:
            counts: the rows that each level has.
            is_free: the levels whose rows may move any distance, since all of them are held.
        """
        start, loads, own = self.hyperplane
        step = coef - start
        for span in self.spans.values() if self.intercept else ():
            pinned = 0 if counts[span][0] else int(counts[span].argmax())
            step[0] += step[span][pinned]
            step[span] -= step[span][pinned]
        parts = np.zeros(len(step))
        with np.errstate(all="ignore"):
            for k, column in enumerate(loads):
                if step[k] and not is_free[k]:
                    parts[k] = step[k] / column[k]
                    step -= parts[k] * column
            rest = np.flatnonzero((step != 0) & ~is_free & (np.arange(len(step)) >= len(loads)))
            parts[rest] = step[rest] / own[rest]
            return float(np.nan_to_num(np.linalg.norm(parts), nan=np.inf, posinf=np.inf))

    # As JSON data, which docs/formats/rows.md describes.

    def to_record(self) -> dict[str, Any]:
        return {
            "loss": loss_text(self.loss),
            "target": self.target,
            "intercept": self.intercept,
            "weight_type": self.weight_type,
            "features": [[name, [*self.levels.get(name, ())] or None] for name in self.features],
            **{name: array.tolist() for name, array in self.hyperplane._asdict().items()},
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Plane":
        """Raises a `ValueError`, `TypeError` or `LookupError` for one that no fit gives."""
        target, *features = column_names([record["target"], *(n for n, _ in record["features"])])
        levels = _by_size(
            {name: tuple(each) for name, each in record["features"] if each is not None}
        )
        arrays = (
            finite_floats(record[name], name, 1 + (name == "loads"))
            for name in kernels.PlaneArrays._fields
        )
        hyperplane = kernels.PlaneArrays(*map(np.ascontiguousarray, arrays))
        plane = cls(
            parse_loss(str(record["loss"])),
            target,
            record["intercept"],
            tuple(features),
            levels,
            hyperplane,
            record["weight_type"],
        )
        count, dense = len(plane.terms), len(hyperplane.loads)
        if not (
            isinstance(plane.loss, L1 | Quantile)
            and isinstance(plane.intercept, bool)
            and plane.weight_type in get_args(WeightType)
            and all(each and all(type(level) is str for level in each) for each in levels.values())
            and len({*plane.terms}) == count
            and [array.shape for array in hyperplane] == [(count,), (dense, count), (count,)]
            and len(plane.numbers) <= dense <= count
            and not hyperplane.own[:dense].any()
            and not np.tril(hyperplane.loads, -1).any()
        ):
            raise ValueError("its focus is not a model")
        return plane


def _by_size(levels: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    return dict(sorted(levels.items(), key=lambda pair: len(pair[1])))


def _terms(features: tuple[str, ...], levels: Mapping[str, tuple[str, ...]]) -> list[Term]:
    numbers = [Term(name) for name in features if name not in levels]
    return [CONSTANT, *numbers, *(Term(name, level) for name in levels for level in levels[name])]


def check_loss(loss: Any) -> None:
    if not isinstance(loss, L1 | Quantile):
        cause = f"a focus must be an L1 or Quantile fit, not {loss!r}"
        raise SketchValueError(f"{cause}: only their gradient stays put while no row changes sides")


def _check(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise SketchTypeError(f"focus must be a Fit or a list of them, not a {type(fit).__name__}")
    check_loss(fit.loss)
    if fit.penalty:
        raise SketchValueError("a focus must be a fit without a penalty")
    if fit.clusters:
        cause = "a focus must be a fit without clusters, which its sums know nothing of"
        raise SketchValueError(
            cause, advice="to get such errors from the sample, solve with {cluster}"
        )
    if fit.formula:
        cause = "a focus must be a fit without a formula, which is code that a sketch never stores"
        raise SketchValueError(f"{cause}; make its terms columns of the table")
    if not np.isfinite([*fit.coef, fit.intercept]).all():
        raise SketchValueError("a focus must have finite coefficients")


def _as_held(term: Term) -> Term:
    return term if term.level is None else Term(term.column, cut(term.level.encode()).decode())


def as_number(level: str) -> float:
    """The number that a level spells, as a sketch would hold it, or else NaN."""
    try:
        return float(BOOLEANS.get(level, level)) + 0.0
    except ValueError:
        return np.nan


def is_plain_number(level: str) -> bool:
    """Whether a level is a boolean, or a number as Python or Arrow spells a float."""
    is_short = level == repr(as_number(level)).removesuffix(".0")
    return is_short or level in BOOLEANS or bool(re.fullmatch(r"-?\d(\.\d*[1-9])?e[+-]\d+", level))


def _as_numbers(levels: tuple[str, ...]) -> Floats:
    """Levels that spell one number, as 1 and 01 do, cannot be told apart, and count as none."""
    numbers = [*map(as_number, levels)]
    counts = Counter(numbers)
    return np.array([number if counts[number] == 1 else np.nan for number in numbers])


def _dense_terms(numbers: int, levels: Mapping[str, tuple[str, ...]]) -> int:
    """How many terms get a full column in the norm's matrix.

    Given all the other terms, the levels of one category are independent. So the last, which has
    the most, loses nothing by having only a diagonal.
    """
    ends = np.cumsum([0, *map(len, levels.values())])[: max(len(levels), 1)]
    return 1 + numbers + int(ends[ends <= _MOST_DENSE_LEVELS].max())


def _hyperplane(fit: Fit, places: list[int], count: int, dense: int) -> kernels.PlaneArrays:
    """A fit's terms go to `places` among `count`. One with no error gets no room to change.

    It is the Gram-Schmidt process on a root of the covariance, without BLAS, which would give the
    same fit another focus on another machine.
    """
    errors = findings_of(fit).assessment.uncertainty
    root = np.diag(errors.stderr) if errors.root is None else errors.root
    coef, rest = np.zeros(count), np.zeros((count, len(root)))
    coef[places] = [fit.intercept, *fit.coef][-len(places) :]
    rest[places] = np.nan_to_num(root, posinf=0, neginf=0)
    units = np.abs(rest).max(axis=1)
    rest /= np.where(units > 0, units, 1)[:, None]
    loads = np.zeros((dense, count))
    for k in range(dense):
        if length := np.sqrt((rest[k] * rest[k]).sum()):
            direction = rest[k] / length
            loads[k, k:] = (rest[k:] * direction).sum(axis=1)
            rest[k:] -= np.outer(loads[k, k:], direction)
    own = np.sqrt((rest * rest).sum(axis=1)) * (np.arange(count) >= dense)
    return kernels.PlaneArrays(coef + 0.0, loads * units + 0.0, own * units)
