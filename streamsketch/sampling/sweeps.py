"""Feeding the bands of a pass. Those with one basis and one stream of draws share a sweep."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels import sweep
from streamsketch.kernels.types import Floats
from streamsketch.kernels.vectors import FOLDED, LANES
from streamsketch.sampling.band import NORM, RESIDUAL, STRANGENESS, Band
from streamsketch.sampling.batch import Batch, read_only
from streamsketch.sampling.reservoir import Rows, picked

_NONE = np.empty(0, bool)


class Sweeps:
    """The collector of some bands."""

    checks_values = True

    def __init__(self, bands: Sequence[Band]) -> None:
        self.bands = bands
        alike: dict[Any, list[Band]] = {}
        for band in bands:
            alike.setdefault((id(band.geometry), band.key), []).append(band)
        self._sweeps = [*map(_Sweep, alike.values())]

    def __reduce__(self) -> Any:
        return Sweeps, (self.bands,)

    def add(self, batch: Batch) -> None:
        self.prepare(batch)()

    def prepare(self, batch: Batch) -> Callable[[], None]:
        found = [each for shared in self._sweeps for each in shared.over(batch)]

        def add() -> None:
            for band, sums, rows in found:
                band.sums += sums
                band.offer(rows)

        return add

    def merge(self, other: "Sweeps") -> None:
        for mine, theirs in zip(self.bands, other.bands, strict=True):
            mine.merge(theirs)


class _Sweep:
    def __init__(self, bands: list[Band]) -> None:
        self._bands, self._geometry, self._key = bands, bands[0].geometry, bands[0].key
        self._maps = np.array([band.to_residual for band in bands])
        self._taus = np.array([band.tau for band in bands])
        self._tie_distances = np.array([band.tie_distance for band in bands])
        self._width = self._maps.shape[1] - 1

    @cached_property
    def _to_dense_norm(self) -> Floats:
        transform = self._geometry.padded(self._geometry.transform, self._width)
        return np.ascontiguousarray(np.linalg.qr(transform.T, "r"))

    @cached_property
    def _to_sparse_norm(self) -> Floats:
        geometry, change = self._geometry, self._geometry.change
        dense = geometry.padded(change.dense.T, self._width)
        squares = dense @ dense.T
        squares[np.diag_indices_from(squares)] += geometry.padded(change.entries, self._width) ** 2
        return squares

    def over(self, batch: Batch) -> list[tuple[Band, Floats, Rows]]:
        """Each band, with the sums of a batch and those of its rows that the lanes may want."""
        strangeness = self._geometry.strangeness(batch)
        sums, (found, planes, measures) = self._swept(batch, strangeness)
        if not np.isfinite(sums[:, -1]).all():
            batch.check()
        rows = picked(batch, found, np.zeros((len(found), 4)))
        rows.notes[:, RESIDUAL], rows.notes[:, NORM] = measures.T
        if is_sparse(batch.values):  # the sweep gave only bounds
            rows.notes[:, NORM] = self._geometry.norms(rows.values)
        if strangeness is not None:
            rows.notes[:, STRANGENESS] = strangeness[found]
        may_be_tied = np.abs(measures[:, 0]) <= self._tie_distances[planes] * rows.notes[:, NORM]
        parts = rows.split(planes.searchsorted(np.arange(1, len(self._bands))))
        for k in set(planes[may_be_tied].tolist()):
            self._bands[k].jitter_ties(parts[k], sums[k])
        return list(zip(self._bands, sums, parts, strict=True))

    def _swept(self, batch: Batch, strangeness: Floats | None) -> tuple[Floats, sweep.Listed]:
        """The sums of each plane, and the rows that are listed, in the order of their planes."""
        count, is_thin = len(self._bands), is_sparse(batch.values)
        limits = np.array([band.sweep_limits for band in self._bands])
        sums, room = sweep.aligned_zeros(count, self._width + 1, FOLDED), len(batch) + LANES * count
        done, lists = 0, list[Any]()
        while done < len(batch) or not lists:
            listed = sweep.Listed(np.empty(room, int), np.empty(room, int), np.empty((room, 2)))
            done, size = sweep.sweep(
                *batch.arrays,
                read_only(batch.weights),
                (done, len(batch)),
                self._key,
                batch.start,
                self._to_sparse_norm if is_thin else self._to_dense_norm,
                sweep.Planes(self._maps, self._taus, limits),
                _NONE if strangeness is None else strangeness > 0,
                sweep.scratch_for(0 if is_thin else self._width),
                sums,
                listed,
            )
            lists.append([each[:size] for each in listed])
        parts = lists[0] if len(lists) == 1 else [*map(np.concatenate, zip(*lists, strict=True))]
        if count > 1:  # NumPy sorts short integers in linear time
            order = parts[1].astype(np.min_scalar_type(count)).argsort(kind="stable")
            parts = [each.take(order, axis=0) for each in parts]
        return sums.sum(axis=2), sweep.Listed(*parts)
