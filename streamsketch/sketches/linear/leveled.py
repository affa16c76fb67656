"""The settings of the sketches that keep buckets in tiers."""

from collections.abc import Iterable
from typing import Any, Self

from streamsketch.data.arrays import whole_number
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.sketches.linear.base import Sketch
from streamsketch.sketches.linear.buckets import RESOLUTION, Buckets, Plan
from streamsketch.sketches.linear.exact import MAX_EXACT_ROWS, row_bytes, with_plan
from streamsketch.sketches.linear.table import LinearTable
from streamsketch.sketches.linear.tiers import Tiers


class LeveledSketch(Sketch):
    """The SAMPLER of Sohler and Woodruff (2011), with exact counters and check words."""

    _table: LinearTable[Buckets]

    def __init__(
        self,
        columns: int | Iterable[str],
        *,
        buckets: int = 4096,
        seed: int = 0,
        max_rows: int = 2**34,
        expected_rows: int | None = None,
        resolution: Any = RESOLUTION,
        key_hash: str = "xxh3",
        exact_rows: int = 0,
    ) -> None:
        schema, seed = Schema.of_names(columns), whole_number(seed, "seed", 0, 2**64 - 1)
        buckets = whole_number(buckets, "buckets", 16, 2**30)
        if buckets % 2:
            raise SketchValueError(f"buckets must be even, not {buckets}")
        max_rows = whole_number(max_rows, "max_rows", 1, 2**56)
        if expected_rows is not None:
            expected_rows = whole_number(expected_rows, "expected_rows", 1, max_rows)
        if isinstance(exact_rows, str) and exact_rows == "auto":
            cause = "exact_rows can be 'auto' only where the memory is given"
            raise SketchValueError(cause, advice="give a number of rows, or {memory}")
        exact_rows = whole_number(exact_rows, "exact_rows", 0, MAX_EXACT_ROWS)
        tiers = Tiers.plan(buckets, max_rows, expected_rows)
        plan = Plan(seed, key_hash, buckets, max_rows, expected_rows, tiers, exact_rows)
        self._table = LinearTable(self._kind, schema, with_plan(plan, schema.names, resolution))

    def _configure(self, columns: Iterable[str], options: dict[str, Any]) -> None:
        floors, widths = zip(*options.pop("levels"), strict=True)
        LeveledSketch.__init__(self, columns, **options)
        tiers, sums = Tiers(tuple(int(floor, 16) for floor in floors), widths), self._table.sums
        sums.plan = sums.plan._replace(tiers=tiers)

    @classmethod
    def for_memory(cls, columns: int | Iterable[str], nbytes: int, **options: Any) -> Self:
        """Make the most accurate sketch that fits in some memory.

        Args:
            columns: names, or a count.
            nbytes: the most that the state may take.
            **options: any settings but `buckets`. With ``exact_rows="auto"``, as is recommended,
                the memory goes to exact rows, and at most half of it to buckets as they are needed.

        Returns:
            An empty sketch with as many `buckets` as fit.

        Raises:
            ValueError: if even the smallest sketch is larger.
        """
        nbytes = whole_number(nbytes, "nbytes", 1)
        if "buckets" in options:
            raise SketchValueError("for_memory chooses buckets itself")
        is_auto = isinstance(options.get("exact_rows"), str) and options["exact_rows"] == "auto"
        best = cls(columns, buckets=16, **options | {"exact_rows": 1} if is_auto else options)
        if best.nbytes > nbytes:
            raise SketchValueError(
                f"the smallest sketch takes {best.nbytes:,} bytes, not {nbytes:,}"
            )
        size = (nbytes - 8) // (16 * (len(best.columns) + 2))
        if best.exact_rows:
            size = (nbytes - 16) // row_bytes(len(best.columns))
            if is_auto:
                spare = size - Tiers.plan(16, best.max_rows, None).size
                options["exact_rows"] = min(size, 2 * spare, MAX_EXACT_ROWS)
            size -= (options["exact_rows"] + 1) // 2
        for tiers in range(
            1, len(Tiers.plan(16, best.max_rows, None).widths) + 1
        ):  # more buckets need fewer tiers
            buckets = min(size // tiers // 2 * 2, 2**30)
            if buckets >= 16 and Tiers.plan(buckets, best.max_rows, None).size <= size:
                return cls(best.columns, buckets=buckets, **options)
        return cls(best.columns, buckets=16, **options)

    @property
    def buckets(self) -> int:
        """The buckets in a tier. Memory and accuracy grow with it."""
        return self._table.sums.plan.buckets

    @property
    def exact_rows(self) -> int:
        """The most rows that it holds whole, beside those that its buckets give back."""
        return self._table.sums.plan.exact_rows

    @property
    def max_rows(self) -> int:
        """The most rows that may be present at a solve."""
        return self._table.sums.plan.max_rows

    @property
    def expected_rows(self) -> int | None:
        """The number of rows that the sketch is tuned for, if any."""
        return self._table.sums.plan.expected_rows

    @property
    def resolution(self) -> Floats:
        """Per column, the step to which values are rounded."""
        return self._table.sums.resolution.copy()
