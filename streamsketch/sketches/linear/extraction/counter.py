"""The model by which the buckets of one crowd are counted. See `counting.py`."""

from typing import NamedTuple

import numpy as np

from streamsketch.kernels.counts import Breaks, Inference, Prior, infer_counts
from streamsketch.kernels.types import Floats, Ints
from streamsketch.sketches.linear.extraction.first_fit import PilotFit
from streamsketch.sketches.linear.extraction.gauges import Calibration
from streamsketch.sketches.linear.extraction.peeling import Crowd

_RANGE = 6.0  # standard deviations of the prior, beyond which no count is tried
# A gauge says next to nothing if a typical error of the count moves it by fewer scales than this.
_INFORMATIVE = 0.2
# A feature this many scales out holds a lever. Twice a break, so that noise never passes for one.
_LEVER = 6.0
# The levers of a feature are grouped by size, in bands this many times as wide as the last.
_BAND_RATIO, _BANDS = 8.0, 32
_WILD_SHARE = 0.95  # of a wild group's levers have an ordinary target
NO_LEVER = -1


class Kinds(NamedTuple):
    """How groups of levers lie to the pilot's plane. Each array has one entry per kind."""

    groups: Ints
    slacks: Floats  # the scale of their residuals, or 0 if those are ordinary
    wild: Floats  # 1 if their target is ordinary, whatever the lever's size; otherwise 0


class Counter:
    """Infers how many rows without a count there are in sums like those of `crowd`.

    A bucket has `load` rows on average, of which the share `uncounted` has no count. Sums have the
    count of the others as their last column.
    """

    def __init__(
        self,
        calibration: Calibration,
        pilot: PilotFit,
        crowd: Crowd,
        load: float,
        uncounted: float,
        exact_rows: int,
    ) -> None:
        gauges, breaks = calibration.at(load)
        self._pilot, self._features = pilot, calibration.features
        self._feature_steps = gauges.steps[self._features]
        self._feature_scales = gauges.scales[self._features]
        self._feature_sizes = calibration.row_sizes[self._features]

        least = _INFORMATIVE / max(np.sqrt(load * uncounted), 1)
        tells = np.abs(gauges.steps) > least * gauges.scales
        self.reads_target = bool(tells[0] or abs(gauges.target_step) > least * gauges.target_scale)
        tells[0] = True  # the kernel needs the target's gauge
        self._useful = useful = np.flatnonzero(tells)
        self._gauges = gauges._replace(steps=gauges.steps[useful], scales=gauges.scales[useful])
        self._breaks = Breaks(*(each[useful] for each in breaks))
        self._declared = calibration.declared[useful]
        # For each feature, the guessed tallies that it is no level of.
        outside = calibration.guessed & (calibration.directions[pilot.features] == 0)
        self._outside = outside[:, useful]
        # The last row takes the counted rows' share out of a sum.
        self._directions = np.vstack([calibration.directions, -gauges.steps])[:, useful]
        self._prior = _prior(self._refined(load * uncounted, crowd, exact_rows), uncounted)
        self.usual_count = round(self._prior.load + uncounted)  # in a bucket with a heavy row

    def _refined(self, load: float, crowd: Crowd, exact_rows: int) -> float:
        """The load is known to one part in the root of the exact rows. Where that is coarse beside
        the prior, the typical bucket tells more. A median of counts is good to about 1.
        """
        weights = self._gauges.steps / self._gauges.scales**2
        precision = weights @ self._gauges.steps
        if not precision or load < np.sqrt(exact_rows):
            return load
        typical = np.median(crowd.buckets @ (self._directions @ weights)) / precision
        precisions = np.array([exact_rows / load**2, 1 / (1 / precision + 1)])
        return max(float(np.average([load, typical], weights=precisions)), 1.0)

    def infer(
        self, sums: Floats, kinds: Kinds | None = None, which: Ints | None = None, added: int = 0
    ) -> Inference:
        """Count `sums`, after `added` typical rows have joined each.

        `which` has each one's place in `kinds`, or `NO_LEVER`.
        """
        numbers = np.zeros(len(sums), np.int64) if which is None else which + 1
        readings = sums @ self._directions + added * self._gauges.steps
        targets = sums[:, self._pilot.target] + (added - sums[:, -1]) * self._gauges.target_step
        model = self._gauges, self._breaks_of(kinds), self._prior
        found, room = Inference(*np.zeros((3, len(sums)))), np.empty((2, len(self._prior.counts)))
        infer_counts(readings, targets, numbers, *model, found, *room)
        return found

    def _breaks_of(self, kinds: Kinds | None) -> Breaks:
        """The breaks of a bucket without a lever, and then those of each kind."""
        number = 0 if kinds is None else len(kinds.groups)
        breaks = Breaks(*(np.repeat(each[np.newaxis], 1 + number, axis=0) for each in self._breaks))
        if kinds is None:
            return breaks
        chances, wild_shares, small, large = (each[1:] for each in breaks)
        features = kinds.groups // _BANDS
        chances[self._features[features, np.newaxis] == self._useful] = 1
        chances[self._outside[features]] = 0.5  # the lever may as well be a level that it lacks
        off_plane = (kinds.slacks > 0) | (kinds.wild > 0)
        chances[off_plane, 0] = 1
        wild_shares[off_plane, 0] = _WILD_SHARE * kinds.wild[off_plane]
        for sizes in (small, large):
            sizes[:, 0] = np.maximum(sizes[:, 0], kinds.slacks)
        return breaks

    def lever_groups(self, sums: Floats, counts: Floats) -> Ints:
        """For each sum of `counts` rows, a number for its lever's feature and size, or NO_LEVER."""
        sizes = sums.take(self._pilot.features, axis=1)
        sizes -= np.outer(counts, self._feature_steps)
        np.abs(sizes, out=sizes)
        levers = np.flatnonzero((sizes > _LEVER * self._feature_scales) @ np.ones(sizes.shape[1]))
        groups = np.full(len(sums), NO_LEVER)
        if len(levers):
            feature = np.argmax(sizes[levers] / self._feature_scales, axis=1)
            units = np.where(self._feature_sizes > 0, self._feature_sizes, 1)[feature]
            bands = np.rint(np.log(sizes[levers, feature] / units) / np.log(_BAND_RATIO))
            groups[levers] = _BANDS * feature + np.clip(bands, 0, _BANDS - 1)
        return groups

    def disputes(self, sums: Floats, counts: Floats) -> Floats:
        """By how many whole rows a declared tally differs from `counts`."""
        tallied = sums @ self._directions[:, self._declared]
        return np.rint(np.abs(tallied - counts[:, np.newaxis]).max(axis=1, initial=0))


def _prior(load: float, uncounted: float) -> Prior:
    """For a bucket with a heavy row: Poisson, and one more if that row has no count."""
    reach = _RANGE * np.sqrt(load) + 2
    counts = np.arange(max(np.floor(load - reach), 0.0), load + reach)
    log_poisson = np.cumsum(np.log(load / np.maximum(counts, 1)))
    odds = np.exp(log_poisson - log_poisson.max()) * (1 - uncounted + uncounted * counts / load)
    return Prior(float(load), counts, odds / odds.sum())
