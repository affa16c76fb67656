"""A design whose categories all stay as codes, however many levels they have.

The rows are sorted by the category with the most levels, and cut into pieces between its levels.
In any weighted least squares problem its block is diagonal, so each piece eliminates its levels.
What is left is dense, in the other categories' levels and then the features: the *shared* columns.
Any rows that have whole levels of the largest category make a `Panel`, and panels' sums add up.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from streamsketch.kernels.types import Flags, Floats, Ints, Words
from streamsketch.models.solvers.basis import EPSILON

_PIECE_ROWS = 1 << 14
_SPANNED = 1e-11  # the share of a column's squares below which other columns span it
_CONSTANT = 1e-13  # the share of a feature's size below which it is constant within each level
_DENSE_CELLS = 16  # for each row, up to which a table of two categories is held densely

# That of the centred shared columns, and the sizes that its diagonal was taken from.
Gram = tuple[Floats, Floats]


class Layout:
    """The columns of a design with `width` features, and categories with these `counts` of levels.

    Attributes:
        largest: which category has the most levels.
        spans: where the others' levels are among the shared columns.
        levels: the number of those.
        size: the number of shared columns.
    """

    def __init__(self, counts: list[int], width: int) -> None:
        self.counts, self.width, self.largest = counts, width, int(np.argmax(counts))
        self.spans, self.levels = dict[int, slice](), 0
        for k in (k for k in range(len(counts)) if k != self.largest):
            self.spans[k] = slice(self.levels, self.levels + counts[k])
            self.levels += counts[k]
        self.size = self.levels + width


@dataclass
class Rows:
    """What a `Panel` is made of. An array has an entry for each row.

    Attributes:
        numbers: the features, and then the target.
        codes: for each category, the level.
        positions: among all the rows, if these are only some.
        clusters: their keys, if there are any.
        chances: of being in a sample, if these are one.
    """

    numbers: list[Floats]
    codes: list[Any]
    weights: Floats
    positions: Ints | None = None
    clusters: Words | None = None
    chances: Floats | None = None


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
    """Sorted rows. It takes over the `numbers` and `codes` of `rows`, and empties those lists.

    Attributes:
        own: the codes of the largest category's levels that it has.
        means: of each feature in each of those.
        weights, positions, clusters, chances: those of `Rows`, in the order of the pieces.
    """

    def __init__(self, layout: Layout, rows: Rows) -> None:
        order = np.argsort(rows.codes[layout.largest], kind="stable")
        sizes = np.bincount(rows.codes[layout.largest])
        self.layout, self.own = layout, np.flatnonzero(sizes)
        sizes = sizes[self.own]
        starts = np.append(0, np.cumsum(sizes))
        shared = [rows.codes[k][order] + np.int32(span.start) for k, span in layout.spans.items()]
        rows.codes.clear()
        table = np.empty((layout.width + 1, len(order)))
        self.means = np.empty((layout.width, len(sizes)))
        for j, line in enumerate(table):
            rows.numbers.pop(0).take(order, out=line, mode="clip")
            if j < layout.width:
                self.means[j] = _centre(line, starts[:-1], sizes)
        self.weights = rows.weights[order]
        self.positions = order if rows.positions is None else rows.positions[order]
        self.clusters = None if rows.clusters is None else rows.clusters[order]
        self.chances = None if rows.chances is None else rows.chances[order]
        cuts = np.searchsorted(starts, range(0, starts[-1], _PIECE_ROWS))
        self.pieces = []
        for low, high in pairwise(np.unique(np.append(cuts, len(sizes)))):
            some = slice(starts[low], starts[high])
            own = starts[low:high] - starts[low], sizes[low:high], [each[some] for each in shared]
            self.pieces.append(Piece(some, table[:-1, some], table[-1, some], *own))

    @property
    def target(self) -> Floats:
        """A copy of that of all the pieces."""
        return np.concatenate([piece.target for piece in self.pieces])

    def split(self, values: Floats) -> Iterator[tuple[Piece, Floats]]:
        """Each piece, with its part of a value for each sorted row."""
        return ((piece, values[piece.rows]) for piece in self.pieces)

    def gram(self, weights: Callable[[Piece], Floats] | None = None) -> Gram:
        """Without `weights`, each row counts once."""
        size, levels = self.layout.size, self.layout.levels
        gram, squares = np.zeros((size, size)), np.zeros(levels)
        for piece in self.pieces:
            piece.add_gram(gram, squares, weights(piece) if weights else np.ones(len(piece.target)))
        return gram, np.append(squares, np.diag(gram)[levels:])


class SharedColumns:
    """Least squares in the shared columns, from a `Gram` of all the rows.

    Attributes:
        kept: the columns that the largest category and earlier ones do not span.
    """

    def __init__(self, layout: Layout, unweighted: Gram) -> None:
        from scipy.linalg import lapack, solve_triangular

        self.layout, levels, (gram, squares) = layout, layout.levels, unweighted
        units = np.sqrt(np.where(squares > 0, squares, 1))
        gram /= np.outer(units, units)
        kept, rest = np.arange(0), gram[levels:, levels:]
        if levels and np.diag(gram)[:levels].max() > _SPANNED * levels:
            core = gram[:levels, :levels]
            root, pivots, rank, _ = lapack.dpstrf(core, tol=_SPANNED * levels, lower=1)
            kept = pivots[:rank] - 1
            parts = solve_triangular(root[:rank, :rank], gram[kept, levels:], lower=True)
            rest = rest - parts.T @ parts
        for j in range(layout.width):
            if rest[j, j] > _SPANNED:
                kept = np.append(kept, levels + j)
                rest = rest - np.outer(rest[j], rest[j] / rest[j, j])
        self.kept: Ints = np.sort(kept)

    @property
    def has_features(self) -> Flags:
        """Which of them are kept."""
        return np.isin(self.layout.levels + np.arange(self.layout.width), self.kept)

    def solver(self, weighted: Gram) -> Callable[[Floats], Floats]:
        """What takes the sums of the centred shared columns to their least squares coefficients."""
        from scipy.linalg import lapack

        kept, (gram, squares) = self.kept, weighted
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
            coef = np.zeros(self.layout.size)
            coef[kept] = lapack.dpotrs(root, sums[kept])[0]
            return coef

        return solve

    def fits_of_features(self, weighted: Gram) -> Floats:
        """For each feature, its least squares coefficients on the shared levels."""
        count, gram = self.layout.levels, weighted[0]
        levels, fits = self.kept[self.kept < count], np.zeros((self.layout.width, count))
        if len(levels):
            fits[:, levels] = np.linalg.solve(gram[np.ix_(levels, levels)], gram[levels, count:]).T
        return fits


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
