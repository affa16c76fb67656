"""Which rows of a table too large to hold are kept, and with what chance.

All lanes use a row's one draw, so they would mostly keep the same rows and leave room unused. The
large lanes are therefore *stacked*: each counts against its capacity only the rows that the lanes
before it have not kept. The small lanes of tails and levels come first, and count all their
rows. On them stand each column's magnitude and zeros, and last the uniform lane, which also
stands on the bands of a focus and takes all the room that is left.

More rows only lower a lane's limit and so pass more rows on to the next. Hence no limit ever has
to rise, and the limits depend on the rows alone, not on their order.
"""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.kernels import lanes as kernels
from streamsketch.kernels.lanes import COLUMN_LANES, LOWER_TAIL, MAGNITUDE, TIERS, ZEROS
from streamsketch.kernels.types import Flags, Floats, Ints, Words
from streamsketch.sampling.lanes import Lanes
from streamsketch.sketches.rows.texts import places_among

# A number column has one share of the size, and a text column four. Each lane may fill so many
# hundredths of its column's shares. They were chosen on drawn problems.
_TEXT_SHARES = 4
_MAGNITUDE, _ZEROS, _TIER, _LEVELS = 33, 11, 2, 28
_FILLED = 94  # hundredths of the size for all the lanes. The rest takes new rows until it is full.
_BEYOND_BAND = 1 / 4  # the chance of a row just beyond a band's radius
_LIMIT_MASK = np.uint64(2**64 - 2**36)  # keeps 16 bits of a limit's fraction
_SHORT = 1 - 1e-9  # takes more from a bound than rounding can have added
# A lane lists twice its capacity before its limit is lowered, and all lanes so many rows more.
_SPARE, _LEAST_SPARE = 1 << 16, 8


def rounded_down(keys: Any) -> Any:
    """A limit is the key of a row that was shut out. Rounding keeps it from telling its value."""
    return (np.asarray(keys, np.float64).view(np.uint64) & _LIMIT_MASK).view(np.float64)


class LevelLane:
    """Each level of a text column keeps its `most` least keys, with `most` as large as fits.

    Only the `levels` that have had more rows than that have `limits`.
    """

    def __init__(self, most: int, levels: Any = (), limits: Any = ()) -> None:
        self.most = most
        self.levels, self.limits = np.asarray(levels, np.uint64), np.asarray(limits, np.float64)

    def limits_of(self, cells: Floats) -> Floats:
        """The limit for each cell's level. A missing one is in no lane."""
        limits = np.append(self.limits, np.inf if self.most else 0)
        return np.where(
            np.isnan(cells), 0, limits[places_among(self.levels, cells.view(np.uint64))]
        )

    def fitted(self, cells: Floats, keys: Floats, capacity: int) -> "LevelLane":
        """The lane whose rows among these fit into `capacity`."""
        inside = np.flatnonzero(keys < self.limits_of(cells))
        order = inside[np.argsort(keys[inside])]
        order = order[np.argsort(cells[order].view(np.uint64), kind="stable")]
        levels, starts, counts = np.unique(
            cells[order].view(np.uint64), return_index=True, return_counts=True
        )
        is_limited = places_among(self.levels, levels) >= 0  # so it has more rows than are here
        most = min(self.most, _most_that_fit(np.where(is_limited, capacity + 1, counts), capacity))
        full = counts > most
        limits = rounded_down(keys[order[starts[full] + most]])
        return self.joined(LevelLane(most, levels[full], limits))

    def joined(self, other: "LevelLane") -> "LevelLane":
        most = min(self.most, other.most)
        levels = np.union1d(self.levels, other.levels) if most else self.levels[:0]
        cells = levels.view(np.float64)
        return LevelLane(most, levels, np.minimum(self.limits_of(cells), other.limits_of(cells)))

    def among(self, cells: Floats) -> "LevelLane":
        """Without the levels of which no row is held. No weight rests on their limits."""
        used = np.zeros(len(self.levels) + 1, bool)
        used[places_among(self.levels, cells.view(np.uint64))] = True
        return LevelLane(self.most, self.levels[used[:-1]], self.limits[used[:-1]])


def _most_that_fit(counts: Ints, capacity: int) -> int:
    """The greatest m for which the levels have at most `capacity` rows, with m or fewer each."""
    ordered = np.sort(counts)
    rest = len(ordered) - np.arange(len(ordered))  # the levels from each one on
    before = np.cumsum(ordered) - ordered
    over = np.flatnonzero(before + ordered * rest > capacity)
    return int((capacity - before[over[0]]) // rest[over[0]]) if len(over) else capacity


class Bands(Lanes):
    """A lane for each plane of a focus, whose limit is its radius.

    It holds every row within the radius, and further ones with a chance that falls as one over
    the distance. Methods take the `distances` of rows from each plane.
    """

    def _as_limit(self, lane: int, key: Any) -> Any:
        return rounded_down(key)

    def flags(self, distances: Floats, draws: Floats) -> Flags:
        """Flag the rows that are in a band."""
        return np.logical_or.reduce(band_keys(distances, draws) < self.limits[:, None])

    def chances(self, distances: Floats) -> Floats:
        radii = self.limits[:, None]
        with np.errstate(all="ignore"):
            beyond = np.nan_to_num(_BEYOND_BAND * radii / distances)
        return np.where(distances < radii, 1, beyond).max(axis=0, initial=0)


def band_keys(distances: Floats, draws: Floats) -> Floats:
    return distances * np.minimum(draws / _BEYOND_BAND, 1)


class TableLanes(Lanes):
    """The uniform lane, the lanes of each of `numbers`, and a `LevelLane` for each text column.

    Methods take a table with the positions in it of the columns, by name; see `kernels.lanes`.
    If there are `planes`, their `bands` take half of the room, from all lanes but the levels'.
    """

    def __init__(
        self, size: int, numbers: Sequence[str], texts: Sequence[str], planes: int = 0
    ) -> None:
        self.size, self.numbers = size, tuple(numbers)
        self._order = {name: k for k, name in enumerate(numbers)}
        hundredths = 100 * max(len(numbers) + _TEXT_SHARES * len(texts), 1)
        self.bands = Bands([size * _FILLED // (200 * planes) for _ in range(planes)])
        parts = _MAGNITUDE, _ZEROS, *[_TIER] * 2 * TIERS
        column = [size * part // (hundredths * (2 if planes else 1)) for part in parts]
        super().__init__([0, *column * len(numbers)])  # each `fit` finds the uniform lane's
        for kind in MAGNITUDE, ZEROS:
            if not column[kind]:  # with no room, it must give no chance to other lanes' rows
                self.limits[1 + kind :: COLUMN_LANES] = 0
        self.level_capacity = size * _TEXT_SHARES * _LEVELS // hundredths
        self.texts = {name: LevelLane(self.level_capacity) for name in texts}

    def _as_limit(self, lane: int, key: Any) -> Any:
        if lane > 0 and (lane - 1) % COLUMN_LANES >= LOWER_TAIL:
            return key  # which is rounded already
        return rounded_down(key)

    def lanes_of(self, name: str) -> slice:
        first = 1 + self._order[name] * COLUMN_LANES
        return slice(first, first + COLUMN_LANES)

    def copy(self) -> "TableLanes":
        lanes = copy.copy(self)
        lanes.limits, lanes.texts = self.limits.copy(), dict(self.texts)
        lanes.capacities, lanes.bands = [*self.capacities], copy.copy(self.bands)
        lanes.bands.limits = self.bands.limits.copy()
        return lanes

    def include(self, other: "TableLanes") -> None:
        """Lower the limits to those of lanes whose columns are among these."""
        limits = np.full(len(self.limits), np.inf)
        limits[0] = other.limits[0]
        for name in other.numbers:
            limits[self.lanes_of(name)] = other.limits[other.lanes_of(name)]
        self.lower_to(limits)
        if self.bands.capacities:
            self.bands.lower_to(other.bands.limits)
        for name, lane in other.texts.items():
            self.texts[name] = self.texts[name].joined(lane)

    def _columns(self, places: dict[str, int]) -> Ints:
        return np.array([places.get(name, -1) for name in self.numbers], np.int64)

    def loose_bounds(self, weight: float) -> tuple[float, Floats]:
        """A draw, and bounds for each number column, which rule most rows out at little cost.

        A row of at most that `weight` that is not in the uniform lane is in no lane of a column if
        its draw is not below this one, and its value is between the first two rows of the bounds
        and is not the third.
        """
        return _loose_bounds(self.limits.tobytes(), weight)

    def screen(
        self, table: Floats, places: dict[str, int], hashes: Words, weights: Floats
    ) -> Flags:
        """Flag every row that is in a lane, and a few others."""
        keys = uniform_keys(hashes, weights)
        flags = keys < self.limits[0]
        for name in self.texts.keys() & places.keys():
            flags |= keys < self.texts[name].limits_of(np.ascontiguousarray(table[:, places[name]]))
        limits = self.limits, kernels.bounds(self.limits)
        kernels.screen(table, self._columns(places), hashes, weights, *limits, flags)
        return flags

    def fit(
        self,
        table: Floats,
        places: dict[str, int],
        hashes: Words,
        weights: Floats,
        distances: Floats,
    ) -> Flags:
        """Lower the limits until the lanes' rows among these fit, and flag those rows."""
        keys, columns = uniform_keys(hashes, weights), self._columns(places)
        kept, found = self._fit_tails(table, columns, hashes, weights)
        for name, lane in self.texts.items():
            cells = np.ascontiguousarray(table[:, places[name]])
            self.texts[name] = lane = lane.fitted(cells, keys, self.level_capacity)
            kept |= keys < lane.limits_of(cells)
        self._fit_by_size(table, columns, keys, kept, found)
        for band, each in enumerate(distances):
            kept |= self.bands.admit(band, band_keys(each, draws(hashes)))
        # A lane that has overflowed is charged in full, so that the room left can only shrink.
        charged = np.where(self.limits < np.inf, self.capacities, found.counts)[1:].sum()
        charged += self.level_capacity * len(self.texts) + sum(self.bands.capacities)
        self.capacities[0] = max(self.size * _FILLED // 100 - int(charged), 0)
        return kept | self.admit(0, np.where(kept, np.inf, keys))

    def _fit_tails(
        self, table: Floats, columns: Ints, hashes: Words, weights: Floats
    ) -> tuple[Flags, kernels.Members]:
        """Fit the tails' lanes. Return flags for their rows, and their lists."""
        capacities = np.array(self.capacities)
        capacities[0] = capacities[1 + MAGNITUDE :: COLUMN_LANES] = 0
        capacities[1 + ZEROS :: COLUMN_LANES] = 0
        rooms = 2 * capacities + max(min(_SPARE // len(capacities), len(table)), _LEAST_SPARE)
        starts = np.cumsum([0, *rooms])
        rows, counts = np.full(starts[-1], -1, np.int32), np.zeros(len(capacities), np.int64)
        kept = np.zeros(len(table), bool)
        found, done = kernels.Members(rows, np.empty(starts[-1]), starts, counts), 0
        while done < len(table):
            limits = self.limits, kernels.bounds(self.limits)
            done = kernels.list_members(table, columns, hashes, weights, *limits, found, done)
            most = capacities if done == len(table) else (capacities + rooms) // 2
            for full in np.flatnonzero(counts > most).tolist():
                self._shorten(found, full)
        is_used = np.arange(starts[-1]) < np.repeat(starts[:-1] + counts, np.diff(starts))
        kept[rows[is_used]] = True
        return kept, found

    def _fit_by_size(
        self, table: Floats, columns: Ints, keys: Floats, kept: Flags, found: kernels.Members
    ) -> None:
        """Stack each column's lanes of magnitude and zeros on `kept`, and count them in `found`."""
        lanes, own_keys = np.zeros(len(table), np.int32), np.empty(len(table))
        passed_on, later, theirs = np.flatnonzero(~kept), np.empty(0, np.int64), lanes[:0]
        for k in range(len(columns)):
            kernels.find_stacked(table, columns, passed_on, keys, self.limits, k, lanes, own_keys)
            placed = passed_on[lanes[passed_on] > 0]  # most rows are in no such lane, and drop out
            later, theirs = np.append(later, placed), np.append(theirs, lanes[placed])
            first, shut_out = 1 + k * COLUMN_LANES, []
            for lane in first + MAGNITUDE, first + ZEROS:
                own = later[np.flatnonzero(theirs == lane)]
                is_inside = self.admit(lane, own_keys[own])
                kept[own], found.counts[lane] = is_inside, np.count_nonzero(is_inside)
                shut_out.append(own[~is_inside])
            passed_on = np.concatenate(shut_out)
            if len(later) > len(table) // 2:  # as when the lanes have no limits yet
                is_open = theirs >= first + COLUMN_LANES
                later, theirs = later[is_open], theirs[is_open]

    def _shorten(self, found: kernels.Members, lane: int) -> None:
        span = slice(found.starts[lane], found.starts[lane] + found.counts[lane])
        rows, keys = found.rows[span], found.keys[span]
        inside = np.flatnonzero(self.admit(lane, keys))
        found.counts[lane] = count = len(inside)
        rows[:count], keys[:count] = rows[inside], keys[inside]

    def chances(self, table: Floats, places: dict[str, int], rows: Ints, weights: Floats) -> Floats:
        """The greatest chance that any lane gives to each of `rows`."""
        limits = np.full(len(rows), self.limits[0])
        for name, lane in self.texts.items():
            limits = np.maximum(limits, lane.limits_of(table[rows, places[name]]))
        with np.errstate(invalid="ignore"):  # a row of weight zero has no chance under any limit
            chances = np.nan_to_num(limits * weights[rows], posinf=1) if len(weights) else limits
        kernels.raise_chances(table, rows, self._columns(places), weights, self.limits, chances)
        return np.minimum(chances, 1)


@functools.lru_cache(1)
def _loose_bounds(stored_limits: bytes, weight: float) -> tuple[float, Floats]:
    limits = np.frombuffer(stored_limits).copy()
    uniform = min(limits[0] * weight, 1)
    octave = int(np.clip(-np.frexp(uniform)[1], 0, kernels.OCTAVES - 2))
    lows, highs = (each[octave] for each in kernels.bounds(limits))
    least_draw = 0.5 ** (octave + 1)
    with np.errstate(all="ignore"):
        least_key = max(least_draw / weight, limits[0])
        reach = least_key / limits[1 + MAGNITUDE :: COLUMN_LANES] * _SHORT
        holes = np.where(limits[1 + ZEROS :: COLUMN_LANES] > least_key, 0, np.nan)
    reach = np.maximum(reach, np.finfo(float).smallest_subnormal)  # a zero has no magnitude
    return least_draw, np.array([np.fmax(lows, -reach), np.fmin(highs, reach), holes])


def uniform_keys(hashes: Words, weights: Floats) -> Floats:
    keys = np.empty(len(hashes))
    kernels.weighted_draws(hashes, weights, keys)
    return keys


def draws(hashes: Words) -> Floats:
    return uniform_keys(hashes, np.empty(0))
