"""The second step of extraction: how many rows each crowded bucket holds.

A heavy row is its bucket less the light rows, so a count that is off by one leaves a whole typical
row in it. That is a huge false lever wherever a column is far from zero. Inserted rows carry a
count. The number of the others is inferred, as the likeliest whole number under this model:

- The number is Poisson, with the tier's load as its mean.
- On each gauge (see `gauges.py`) a bucket reads that many steps plus noise, unless it holds a row
  that breaks the gauge, by an amount with heavy tails.
- The exact rows show how often light rows break a gauge, but not whether a lever lies on their
  plane. So levers are grouped by feature and size, and each group gets the answer that explains
  its buckets best.

A heavy row breaks a few gauges, and a wrong count breaks them all. Where there are too few gauges
to tell these apart, the same model gives the count's *doubt*: by how much it may be off.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamsketch.kernels.types import Floats, Ints
from streamsketch.sketches.linear.extraction.counter import NO_LEVER, Counter, Kinds
from streamsketch.sketches.linear.extraction.first_fit import PilotFit
from streamsketch.sketches.linear.extraction.gauges import Calibration
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.extraction.tallies import TallyColumns

# The scales that are tried for a group's residuals, in steps of the target's gauge.
_SLACKS = 2.0 ** np.arange(-7, 6, 1.5)
# Residuals of half a step can pass for any count. The gauge would then only draw them toward the
# pilot's plane, so it is silenced by a scale that is flat over every count.
_MOST_SLACK, _FLAT = 0.5, 1e4
# Even if every exact row was inserted, a few others may have no count. That is so seldom true that
# it counts for only this much of an exact row, which a column far from zero can still overrule.
_STRAYS = 0.01
_WITNESSES = 8  # so many buckets of a group, from each crowd, are enough to choose its kind


class Counts:
    """The inferred counts of all crowds.

    Attributes:
        peeled: the given one, with a count on every row and bucket.
        doubts: for each crowd, the doubt of each bucket's count.
        groups: for each crowd, each bucket's group of levers, or `NO_LEVER`.
        inferred: whether any bucket was found to hold a row without a count.
        unread: the groups that the target's gauge was silenced for.
    """

    def __init__(self, peeled: Peeled, pilot: PilotFit, tallies: Sequence[TallyColumns]) -> None:
        rows = np.column_stack([peeled.rows[:, :-1], peeled.copies])
        calibration = Calibration(rows, pilot, tallies)
        uncounted = max(float(np.sum(peeled.rows[:, -1] == 0)), _STRAYS) / len(rows)
        self._counters = [
            Counter(calibration, pilot, crowd, load, uncounted, len(rows))
            for crowd, load in zip(peeled.crowds, peeled.loads, strict=True)
        ]
        # A first count, which takes no bucket for a lever, shows which buckets are.
        given = [crowd.buckets for crowd in peeled.crowds]
        first = [counter.infer(sums) for counter, sums in zip(self._counters, given, strict=True)]
        self.groups = [
            counter.lever_groups(sums, sums[:, -1] + found.counts * crowd.occupied)
            for counter, sums, found, crowd in zip(
                self._counters, given, first, peeled.crowds, strict=True
            )
        ]
        self._kinds = self._choose_kinds(given, abs(pilot.constant))
        self.unread = self._kinds.groups[self._kinds.slacks > abs(pilot.constant)]

        # The levers are counted again, now that each group is known to be on the plane or off it.
        crowds, self.doubts, self.inferred = [], list[Floats](), False
        for k, (crowd, counter) in enumerate(zip(peeled.crowds, self._counters, strict=True)):
            (counts, doubts, _), levers = first[k], np.flatnonzero(self.groups[k] != NO_LEVER)
            kinds = self._kinds_of(self.groups[k][levers])
            counts[levers], doubts[levers], _ = counter.infer(given[k][levers], self._kinds, kinds)
            # Either that tally is no true one, or a row is off by whole steps in another column.
            doubts = np.maximum(doubts, counter.disputes(given[k], counts) / 2)
            buckets = given[k].copy()
            buckets[:, -1] += counts * crowd.occupied
            self.inferred |= bool(counts[crowd.occupied].any())
            crowds.append(replace(crowd, buckets=buckets))
            self.doubts.append(doubts * crowd.occupied)
        self.peeled = replace(peeled, rows=rows, crowds=crowds)

    def _choose_kinds(self, given: list[Floats], step: float) -> Kinds:
        """For each group, the likeliest of: on the plane, wild, and off it by each of `_SLACKS`."""
        groups = np.setdiff1d(np.concatenate(self.groups), [NO_LEVER])
        slacks = step * np.append([0, 0], _SLACKS)
        options = np.arange(len(slacks))
        wild = (options == 1).astype(float)
        every = Kinds(
            np.repeat(groups, len(options)),
            np.tile(slacks, len(groups)),
            np.tile(wild, len(groups)),
        )
        evidence = np.zeros(len(every.groups))
        for counter, sums, found in zip(self._counters, given, self.groups, strict=True):
            if counter.reads_target:
                witnesses = _first_of_each(found)
                tried = np.add.outer(groups.searchsorted(found[witnesses]) * len(options), options)
                repeated = np.repeat(sums[witnesses], len(options), axis=0)
                scores = counter.infer(repeated, every, tried.ravel()).evidence
                evidence += np.bincount(tried.ravel(), scores, len(evidence))
        best = evidence.reshape(len(groups), len(options)).argmax(axis=1)
        chosen = np.where(slacks[best] >= _MOST_SLACK * step, _FLAT * step, slacks[best])
        return Kinds(groups, chosen, wild[best])

    def _kinds_of(self, groups: Ints) -> Ints:
        """Each group's place among the kinds. One that no bucket has shown counts as no lever."""
        places = self._kinds.groups.searchsorted(groups)
        known = np.append(self._kinds.groups, NO_LEVER)[places] == groups
        return np.where(known, places, NO_LEVER)

    def miscounts(self, k: int, rows: Floats) -> Floats:
        """By how much a bucket of crowd `k` would be miscounted if it held one of these rows."""
        counter = self._counters[k]
        kinds = self._kinds_of(counter.lever_groups(rows, rows[:, -1]))
        found = counter.infer(rows, self._kinds, kinds, counter.usual_count)
        return np.abs(found.counts - counter.usual_count) + found.doubts


def _first_of_each(groups: Ints) -> Ints:
    """The places of the first `_WITNESSES` buckets of each group of levers."""
    levers = np.flatnonzero(groups != NO_LEVER)
    levers = levers[np.argsort(groups[levers], kind="stable")]
    ranks = np.arange(len(levers)) - groups[levers].searchsorted(groups[levers])
    return levers[ranks < _WITNESSES]
