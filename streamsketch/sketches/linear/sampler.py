"""The leveled sampler on its own."""

from typing import Any

import numpy as np

from streamsketch.data.arrays import finite_floats, whole_number
from streamsketch.errors import SketchValueError
from streamsketch.kernels.peel import uniforms
from streamsketch.sketches.linear.coreset import Coreset
from streamsketch.sketches.linear.extraction.importance import l1_importance
from streamsketch.sketches.linear.extraction.selection import Selection
from streamsketch.sketches.linear.leveled import LeveledSketch


class L1Sampler(LeveledSketch, kind="L1Sampler"):
    """Samples the rows of ``A @ X`` by their l1 norms, for an X that comes after the stream.

    It is as exact under reordering and deletion as a `RegressionSketch`. This is SAMPLER and
    EXTRACT of Sohler and Woodruff (2011), Section 5.

    Args:
        columns: the columns' names, or their number.
        buckets: an even number, with which memory and accuracy grow.
        seed: decides all the randomness.
        max_rows: the most rows that may be present at a solve.
        expected_rows: tunes the sketch for about so many rows.
        resolution: values are rounded to multiples of it. It is one number, or one for each column.
        key_hash: ``"xxh3"`` or ``"murmur3"``, which turns text keys into integers.
        exact_rows: up to so many rows are held whole, so that every answer is exact. Beyond, they
            are a uniform sample. 100,000 is a good choice. Each takes 16 bytes a column.

    Raises:
        SketchError: if an argument cannot be used.

    >>> sampler = L1Sampler(2)
    >>> sampler.extend([("a", 0, 3.0), ("b", 1, 5.0), ("a", 1, -1.0)])
    >>> sample = sampler.extract([[1.0], [1.0]])
    >>> sorted(sample.rows[:, 0].tolist()), sample.weights.tolist()
    ([2.0, 5.0], [1.0, 1.0])
    """

    def extract(self, transform: Any = None, size: int = 2048) -> Coreset:
        """Return a weighted sample of the rows of ``A @ transform``.

        A row is drawn with probability at least `size` times its share of the total l1 norm, as
        far as `buckets` allows. About `size` more rows are drawn uniformly, for the directions in
        which the large rows cancel.

        Args:
            transform: a vector or matrix with a row for each column; by default the identity.
            size: about how many rows to draw by their norms.

        Returns:
            The transformed rows, with weights that make sums over them estimate sums over all.

        Raises:
            ValueError: if `transform` has another shape or is not finite, or the sketch is
                overfull or has overflowed.
        """
        size, width = whole_number(size, "size", 1), len(self.columns)
        transform = np.eye(width) if transform is None else finite_floats(transform, "transform")
        if transform.ndim not in (1, 2) or len(transform) != width:
            raise SketchValueError(f"transform must have {width} rows, not shape {transform.shape}")
        transform = transform.reshape(width, -1)
        _, peeled = self._table.peeled()
        importance = l1_importance(peeled, transform)
        selection = Selection.of(peeled, importance, 1.0, size * peeled.dither)
        crowds = range(len(peeled.crowds))
        rows = selection.gather([peeled.rows, *(importance.centred(peeled, k) for k in crowds)])
        norms = selection.gather([importance.rows, *importance.buckets])
        keys = selection.gather([peeled.ids, *(crowd.labels for crowd in peeled.crowds)])

        factors = selection.factors
        wanted = size * (norms / (factors @ norms or 1) + 1 / (factors.sum() or 1))
        chance = np.minimum(wanted / selection.probability, 1)
        kept = np.flatnonzero(uniforms(keys, np.uint64(self.seed)) < chance)
        exact = kept < len(peeled.rows)
        ids = np.where(exact, keys.view(np.int64)[kept], 0)
        return Coreset(rows[kept, :-1] @ transform, factors[kept] / chance[kept], ids, exact)
