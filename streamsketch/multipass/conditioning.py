"""The first pass of the papers' algorithms: a small matrix with the same ℓp ball as the data."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.sampling.batch import Batch

NAMED = ("lewis", "rounding", "uniform", "none")
_CONSTANT = "(intercept)"
_GROUPS = 1024


class Conditioning(ABC):
    """A collector that finds a well-conditioned basis. Its columns grow as levels come up."""

    def __init__(self, intercept: bool, p: float) -> None:
        self.lead, self.p = (_CONSTANT,) * intercept, p
        self.names: tuple[str, ...] = ()

    @abstractmethod
    def add(self, batch: Batch) -> None: ...

    @abstractmethod
    def merge(self, other: Self) -> None: ...

    @abstractmethod
    def _reduced(self) -> tuple[Floats, float, int]:
        """The small matrix, the p of its norm, and how many consecutive rows make a group."""

    def transform(self, names: tuple[str, ...]) -> Floats:
        """The change of basis for the constant, if there is one, and these columns."""
        from streamsketch.sketches.embeddings.rounding import ellipsoidal_rounding

        matrix, p, group = self._reduced()
        wanted = self.lead + names
        change = ellipsoidal_rounding(_placed(matrix, self.names, wanted), p, group)
        if change.shape[1] == len(matrix) < len(wanted):
            raise SketchValueError(
                f"a conditioner of size {len(matrix)} cannot tell {len(wanted)} columns apart; "
                "give it a larger size"
            )
        return change

    def _weighted(self, batch: Batch) -> Any:
        """The rows, after the constant, scaled so that a weight counts copies in the p-th power."""
        values = batch.values
        if is_sparse(values):
            from scipy import sparse

            if self.lead:
                values = sparse.hstack([sparse.csr_array(np.ones((len(batch), 1))), values], "csr")
            if batch.weights is not None:
                values = sparse.diags_array(batch.weights ** (1 / self.p)) @ values
            return values
        if self.lead:
            values = np.column_stack([np.ones(len(batch)), values])
        return values if batch.weights is None else values * batch.weights[:, None] ** (1 / self.p)


class Embedded(Conditioning):
    """Any oblivious embedding, keyed by row number. `template` lends only its settings."""

    def __init__(self, template: Any, intercept: bool, p: float, seed: int) -> None:
        super().__init__(intercept, p)
        self._template, self._seed = template, seed
        self._sketch: Any = None

    def add(self, batch: Batch) -> None:
        self._widen(self.lead + batch.names)
        ids = np.arange(batch.start, batch.start + len(batch))
        self._sketch.add_rows(ids, self._weighted(batch))

    def merge(self, other: Self) -> None:
        if other.names:
            self._widen(other.names)
            self._sketch.merge(other._sketch)

    def _widen(self, names: tuple[str, ...]) -> None:
        if self._sketch is None and isinstance(self._template, type):
            self._sketch = self._template(names, seed=self._seed)
        elif self._sketch is None:
            from streamsketch.sketches.saving import empty_like

            self._sketch = empty_like(self._template, Schema.of_names(names))
        elif names != self.names:
            self._sketch = self._sketch.with_columns(names)
        self.names, self.p = names, self._sketch.p

    def _reduced(self) -> tuple[Floats, float, int]:
        from streamsketch.sketches.embeddings.linear import projection_of

        return self._sketch.matrix, projection_of(self._sketch).rounded_in, 1


class Rounded(Conditioning):
    """FastLpBasis (Clarkson et al., 2013): shrink runs of rows in ℓ2, then round the mixed norm.

    A run is shrunk to its QR factor, which is an ℓ2 embedding without distortion. Runs double in
    length whenever they become too many, so that memory is bounded.
    """

    def __init__(self, intercept: bool, p: float) -> None:
        super().__init__(intercept, p)
        self._length = 64
        self._runs: dict[int, Floats] = {}

    def add(self, batch: Batch) -> None:
        values, end = self._weighted(batch), batch.start + len(batch)
        self._prepare(self.lead + batch.names, end)
        for run in range(batch.start // self._length, (end - 1) // self._length + 1):
            top = run * self._length - batch.start
            rows = values[max(top, 0) : top + self._length]
            self._absorb(run, rows.toarray() if is_sparse(rows) else rows)

    def merge(self, other: Self) -> None:
        if other.names:
            self._prepare(other.names, other._length * _GROUPS)
            for run, rows in other._runs.items():
                self._absorb(run * other._length // self._length, rows)

    def _prepare(self, names: tuple[str, ...], end: int) -> None:
        old, factor = self._runs, 1
        while self._length * factor * _GROUPS < end:
            factor *= 2
        if factor > 1 or names != self.names:
            self._runs, self._length = {}, self._length * factor
            for run, rows in old.items():
                self._absorb(run // factor, _placed(rows, self.names, names))
        self.names = names

    def _absorb(self, run: int, rows: Floats) -> None:
        held = self._runs.get(run)
        triangle: Any = np.linalg.qr(rows if held is None else np.vstack([held, rows]), "r")
        self._runs[run] = triangle

    def _reduced(self) -> tuple[Floats, float, int]:
        width = len(self.names)
        matrix = np.zeros((len(self._runs), width, width))
        for group, run in zip(matrix, sorted(self._runs), strict=True):
            group[: len(self._runs[run])] = self._runs[run]
        return matrix.reshape(-1, width), self.p, width


def checked_conditioner(conditioner: Any, named: tuple[str, ...] = NAMED) -> Any:
    """Return one of the names, an embedding, or a class of embedding."""
    if conditioner is None or (isinstance(conditioner, str) and conditioner in named):
        return conditioner or "lewis"
    from streamsketch.sketches.embeddings.base import Embedding

    if issubclass(conditioner if isinstance(conditioner, type) else type(conditioner), Embedding):
        return conditioner
    error = SketchValueError if isinstance(conditioner, str) else SketchTypeError
    raise error(
        f"conditioner must be {', '.join(map(repr, named))} or an embedding such as "
        f"CauchySketch, not {conditioner!r}"
    )


def conditioning(conditioner: Any, intercept: bool, p: float, seed: int) -> Conditioning | None:
    """The collector that a conditioner needs in the first pass, if it needs one."""
    if not isinstance(conditioner, str):
        return Embedded(conditioner, intercept, p, seed)
    return Rounded(intercept, p) if conditioner == "rounding" else None


def _placed(matrix: Floats, names: tuple[str, ...], wanted: tuple[str, ...]) -> Floats:
    return Batch(names, matrix, None, 0).only(wanted).values
