"""A design whose categories all stay as codes, however many levels they have.

The rows are sorted by the category with the most levels, and cut into pieces between its levels.
In any weighted least squares problem its block is diagonal, so each piece eliminates its levels.
What is left is dense, in the other categories' levels and then the features: the *shared* columns.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.solvers.basis import EPSILON

_PIECE_ROWS = 1 << 14
_SPANNED = 1e-11  # the share of a column's squares below which other columns span it
_CONSTANT = 1e-13  # the share of a feature's size below which it is constant within each level
_DENSE_CELLS = 16  # for each row, up to which a table of two categories is held densely


@dataclass(frozen=True, eq=False)
class Piece:
    """The rows of some levels of the largest category.

    Attributes:
        rows: where they are among all the sorted rows.
        features: transposed, and less their means in each level.
        starts, sizes: of the rows of each level.
        codes: for each other category, the shared column of each row's level.
    """

    rows: slice
    features: Floats
    target: Floats
    starts: Ints
    sizes: Ints
    codes: list[Any]

    def by_level(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)

    def by_row(self, values: Any) -> Any:
        return np.repeat(values, self.sizes, axis=-1)

    def shared_part(self, coef: Floats) -> Floats:
        """What the shared columns predict."""
        values = coef[len(coef) - len(self.features) :] @ self.features
        for codes in self.codes:
            values += coef.take(codes)
        return values

    def centred(self, values: Floats, weights: Floats) -> Floats:
        """Values less their weighted mean in each level."""
        return values - self.by_row(self.by_level(values * weights) / self.by_level(weights))

    def add_sums(self, sums: Floats, values: Floats) -> None:
        """Add each shared column's product with `values`."""
        levels = len(sums) - len(self.features)
        sums[levels:] += self.features @ values
        for codes in self.codes:
            sums[:levels] += np.bincount(codes, values, levels)

    def add_pulls(self, sums: Floats, pulls: Floats, weights: Floats) -> None:
        """Add the shared columns' part of a gradient, once the levels have taken up their own."""
        self.add_sums(
            sums, pulls - weights * self.by_row(self.by_level(pulls) / self.by_level(weights))
        )

    def moves(self, step: Floats, pulls: Floats, weights: Floats) -> Floats:
        """How far a step of the shared columns moves each prediction, if the levels follow."""
        shared = self.shared_part(step)
        return shared + self.by_row(
            self.by_level(pulls - weights * shared) / self.by_level(weights)
        )

    def add_gram(self, gram: Floats, squares: Floats, weights: Floats) -> None:
        """Add the Gram matrix of the centred shared columns, and the levels' own squares."""
        levels, features = len(gram) - len(self.features), self.centred(self.features, weights)
        weighted = features * weights
        gram[levels:, levels:] += weighted @ features.T
        if not self.codes:
            return
        for codes in self.codes:
            squares += np.bincount(codes, weights, levels)
            cross = np.reshape(
                [np.bincount(codes, each, levels) for each in weighted], (-1, levels)
            )
            gram[levels:, :levels] += cross
            gram[:levels, levels:] += cross.T
            for others in self.codes:
                np.add.at(gram.reshape(-1), codes * np.int64(len(gram)) + others, weights)
        count, scaled = len(self.sizes), weights / self.by_row(np.sqrt(self.by_level(weights)))
        own = self.by_row(np.arange(count))
        if count * levels <= _DENSE_CELLS * len(weights):
            cells = (np.bincount(own * levels + c, scaled, count * levels) for c in self.codes)
            table = np.reshape(sum(cells), (count, levels))
            gram[:levels, :levels] -= table.T @ table
            return
        from scipy import sparse

        places = np.tile(own, len(self.codes)), np.concatenate(self.codes)
        thin = sparse.csr_array((np.tile(scaled, len(self.codes)), places), (count, levels))
        products = (thin.T @ thin).tocoo()
        gram[products.row, products.col] -= products.data


class Panel:
    """Rows with some features and categories. It takes over `columns`, and empties that list.

    Args:
        columns: the features, and then the target.
        codes: for each category, every row's level. No level is without rows.

    Attributes:
        order: of the rows in the pieces.
        largest: which category has the most levels.
        spans: where the others' levels are among the shared columns.
        means: of each feature in each of the largest's levels.
    """

    def __init__(self, columns: list[Floats], codes: Sequence[Any]) -> None:
        counts = [int(each.max()) + 1 for each in codes]
        self.largest, self.width = int(np.argmax(counts)), len(columns) - 1
        self.spans, self.levels = dict[int, slice](), 0
        for k in (k for k in range(len(codes)) if k != self.largest):
            self.spans[k] = slice(self.levels, self.levels + counts[k])
            self.levels += counts[k]
        self.order = np.argsort(codes[self.largest], kind="stable")
        sizes = np.bincount(codes[self.largest])
        starts = np.append(0, np.cumsum(sizes))
        table, self.means = (
            np.empty((len(columns), len(self.order))),
            np.empty((self.width, len(sizes))),
        )
        for j, line in enumerate(table):
            columns.pop(0).take(self.order, out=line, mode="clip")
            if j < self.width:
                self.means[j] = _centre(line, starts[:-1], sizes)
        shared = [codes[k][self.order] + np.int32(span.start) for k, span in self.spans.items()]
        cuts = np.unique(
            np.append(np.searchsorted(starts, range(0, starts[-1], _PIECE_ROWS)), len(sizes))
        )
        self.pieces = []
        for low, high in pairwise(cuts):
            rows = slice(starts[low], starts[high])
            own = starts[low:high] - starts[low], sizes[low:high], [each[rows] for each in shared]
            self.pieces.append(Piece(rows, table[:-1, rows], table[-1, rows], *own))
        self.target = table[-1]

    @property
    def size(self) -> int:
        """The number of shared columns."""
        return self.levels + self.width

    def gram(self, weights: Callable[[Piece], Floats]) -> tuple[Floats, Floats]:
        """That of the centred shared columns, and the sizes that its diagonal was taken from."""
        gram, squares = np.zeros((self.size, self.size)), np.zeros(self.levels)
        for piece in self.pieces:
            piece.add_gram(gram, squares, weights(piece))
        return gram, np.append(squares, np.diag(gram)[self.levels :])

    @cached_property
    def kept(self) -> Ints:
        """The shared columns that the largest category and earlier ones do not span."""
        from scipy.linalg import lapack, solve_triangular

        gram, squares = self.gram(lambda piece: np.ones(len(piece.target)))
        units = np.sqrt(np.where(squares > 0, squares, 1))
        gram /= np.outer(units, units)
        kept, rest = np.arange(0), gram[self.levels :, self.levels :]
        if self.levels and np.diag(gram)[: self.levels].max() > _SPANNED * self.levels:
            levels = gram[: self.levels, : self.levels]
            root, pivots, rank, _ = lapack.dpstrf(levels, tol=_SPANNED * self.levels, lower=1)
            kept = pivots[:rank] - 1
            parts = solve_triangular(root[:rank, :rank], gram[kept, self.levels :], lower=True)
            rest = rest - parts.T @ parts
        for j in range(self.width):
            if rest[j, j] > _SPANNED:
                kept = np.append(kept, self.levels + j)
                rest = rest - np.outer(rest[j], rest[j] / rest[j, j])
        return np.sort(kept)

    def solver(self, weights: Callable[[Piece], Floats]) -> Callable[[Floats], Floats]:
        """What takes the sums of the centred shared columns to their least squares coefficients."""
        from scipy.linalg import lapack

        kept, (gram, squares) = self.kept, self.gram(weights)
        if not len(kept):
            return np.zeros_like
        gram, squares = gram[np.ix_(kept, kept)], np.maximum(squares[kept], 1e-300)
        for damping in 4 * EPSILON * 100.0 ** np.arange(8):  # of the directions lost to rounding
            root, failed = lapack.dpotrf(gram + np.diag(damping * squares), overwrite_a=True)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the squares of the rows do not fit in a float")

        def solve(sums: Floats) -> Floats:
            coef = np.zeros(self.size)
            coef[kept] = lapack.dpotrs(root, sums[kept])[0]
            return coef

        return solve

    def partialled(self, weights: Callable[[Piece], Floats]) -> Callable[[Piece], Floats]:
        """What gives a piece's features less their weighted fit by all the categories."""
        levels, gram = self.kept[self.kept < self.levels], self.gram(weights)[0]
        fits = np.zeros((self.width, self.levels))
        if len(levels):
            core = gram[np.ix_(levels, levels)]
            fits[:, levels] = np.linalg.solve(core, gram[levels, self.levels :]).T
        is_kept = np.isin(self.levels + np.arange(self.width), self.kept)[:, None]

        def features(piece: Piece) -> Floats:
            rest = piece.features - sum(fits[:, codes] for codes in piece.codes)
            return piece.centred(rest, weights(piece)) * is_kept

        return features

    def split(self, values: Floats) -> Iterator[tuple[Piece, Floats]]:
        """Each piece, with its part of a value for each sorted row."""
        return ((piece, values[piece.rows]) for piece in self.pieces)


def _centre(line: Floats, starts: Ints, sizes: Ints) -> Floats:
    """Take each level's mean out of a sorted feature, and return the means."""
    size, total = max(line.max(), -line.min()), np.zeros(len(sizes))
    for _ in range(2):  # the second takes out the rounding of the first
        means = np.add.reduceat(line, starts) / sizes
        line -= np.repeat(means, sizes)
        total += means
    if max(line.max(), -line.min()) <= _CONSTANT * size:
        line[:] = 0
    return total
