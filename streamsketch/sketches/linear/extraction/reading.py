"""The fourth step of extraction: each bucket as the one heavy observation that it may hold."""

from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.sketches.linear.extraction.importance import CLEARANCE, Importance
from streamsketch.sketches.linear.extraction.peeling import Peeled

# The typical row is the mean of this share of the exact rows. The largest would make it unsteady.
_ORDINARY_SHARE = 0.99
# A bucket's excess of copies is its heavy row's own if it is this many standard deviations.
_OWN_COPIES = 4.0
# A negative count makes a solve fail, so among a million buckets noise must never pass for one.
_OWN_DEFICIT = 10.0
# Up to this many times the least heavy norm, a bucket more often holds many copies of an ordinary
# row than one large row, if the data has such copies at all.
_BARELY_HEAVY = 10.0


@dataclass(frozen=True)
class Readings:
    """For each crowd, its buckets less their light rows. The last column has the copies left."""

    buckets: list[Floats]
    light: list[Flags]  # the buckets that hold nothing heavy, and so show the noise
    typical: Floats  # one copy of the mean light row

    @classmethod
    def of(cls, given: Peeled, counted: Peeled, importance: Importance) -> "Readings":
        """`counted` is `given` with inferred counts. Only a given count can show a row's copies."""
        bound = np.quantile(np.append(importance.rows, 0), _ORDINARY_SHARE, method="higher")
        rows, copies = counted.rows[importance.rows <= bound], counted.copies
        typical = np.sign(rows[:, -1]) @ rows / (np.abs(rows[:, -1]).sum() or 1.0)
        # The copies of the usual row, and of the row that the usual copy belongs to.
        usual = float(np.median(np.abs(rows[:, -1]))) if len(rows) else 1.0
        likely = max(float(copies @ copies / (np.abs(copies).sum() or 1.0)), usual)

        readings, lights = [], []
        for k, crowd in enumerate(given.crowds):
            buckets, light = importance.centred(counted, k), importance.light(k)
            # A heavy row may have many copies. If the count shows them clear of its noise, that is
            # their number. If not, they are guessed from the copies that the exact rows have.
            excess = crowd.buckets[:, -1] - crowd.buckets[light, -1].mean() * crowd.has_centre
            blur = excess[light].std()
            barely = importance.buckets[k] < _BARELY_HEAVY * CLEARANCE * importance.noise[k]
            guess = np.where(barely, np.clip(np.maximum(excess, blur), usual, likely), usual)
            own = (excess > usual + _OWN_COPIES * blur) | (excess < -usual - _OWN_DEFICIT * blur)
            copies = np.where(own, excess, guess)
            buckets -= np.outer(buckets[:, -1] - copies, typical)
            buckets[:, -1] = copies
            readings.append(buckets)
            lights.append(light)
        return cls(readings, lights, typical)

    def step(self, direction: Floats) -> float:
        """What a light row that is left in a bucket adds to its product with `direction`."""
        return float(self.typical[:-1] @ direction)

    def noise(self, k: int, direction: Floats) -> Floats:
        """Draws of what crowd `k` adds to a sum's product with `direction`."""
        return (self.buckets[k] @ np.append(direction, -self.step(direction)))[self.light[k]]
