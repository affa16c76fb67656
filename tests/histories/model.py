"""What a sketch should hold, as a dict of rows, and what a fit of them should cost."""

import operator

import numpy as np
from scipy.optimize import linprog

from tests.histories.columns import number

COMPARISONS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">=": operator.ge}


class Model:
    """The rows by their keys. No two have one target, unless they are copies without ids."""

    def __init__(self, layout):
        self.layout = layout
        self.rows = {}
        self.made = 0

    def key(self, row):
        return tuple(row[column.name] for column in self.layout.ids or [self.layout.target])

    def weight(self, row):
        return row["w"] if self.layout.weights else 1.0

    def change(self, old, new):
        if old:
            del self.rows[self.key(old)]
        if new:
            self.rows[self.key(new)] = new

    def draw_new(self, chance, count, gaps=0.1):
        """Rows with free ids, perhaps those of deleted rows. `gaps` is the share of nulls."""
        rows = {}
        while len(rows) < count:
            self.made += 1
            room = 3 * (len(self.rows) + count)
            row = {c.name: chance.choice(c.type.values[:room]) for c in self.layout.ids}
            row |= {c.name: chance.choice(c.type.values) for c in self.layout.values}
            row |= {c.name: None for c in self.layout.features if chance.random() < gaps}
            row["y"] = chance.randint(-999, 999) / 8 + self.made / 2**14
            if self.key(row) not in self.rows:
                rows[self.key(row)] = row
        return list(rows.values())

    def draw_old(self, chance, most):
        return chance.sample(list(self.rows.values()), min(chance.randint(1, most), len(self.rows)))

    def draw_successor(self, chance, old):
        """The row with some other values, and the same id."""
        (new,) = self.draw_new(chance, 1)
        kept = [*self.layout.ids, *(c for c in self.layout.features if chance.random() < 0.5)]
        return new | {column.name: old[column.name] for column in kept}


def draw_condition(chance, columns):
    """Lists of terms, of which any list may hold."""

    def term():
        column = chance.choice(columns)
        sign = chance.choice([*COMPARISONS, "in", "not in"])
        if sign in COMPARISONS:
            return column.name, sign, chance.choice(column.type.values)
        return column.name, sign, chance.sample([*column.type.values, None], 2)

    return [[term() for _ in range(chance.randint(1, 2))] for _ in range(chance.randint(1, 2))]


def meets(row, condition):
    def holds(name, sign, value):
        if sign in COMPARISONS:
            return row[name] is not None and COMPARISONS[sign](row[name], value)
        return (row[name] in value) == (sign == "in")

    return any(all(holds(*term) for term in terms) for terms in condition)


def complete(rows, columns):
    return [row for row in rows if all(row[column.name] is not None for column in columns)]


def design(rows, features, intercept, baselines):
    """A column for the intercept, each number, and each level that is not in `baselines`."""
    parts = [[1.0] * len(rows)] if intercept else []
    for column in features:
        cells = [row[column.name] for row in rows]
        if not column.is_category:
            parts.append([number(cell) for cell in cells])
            continue
        levels = [level for level in dict.fromkeys(cells) if level != baselines.get(column.name)]
        parts += [[cell == level for cell in cells] for level in levels]
    return np.array(parts, float).reshape(-1, len(rows)).T


def basis(matrix):
    """Orthonormal columns with the same span."""
    left, sizes, _ = np.linalg.svd(matrix / np.maximum(abs(matrix).max(0), 1e-300), False)
    return left[:, sizes > 1e-11]


def quantile_cost(residuals, weights, tau):
    return weights @ np.maximum(tau * residuals, (tau - 1) * residuals)


def least_quantile_cost(matrix, target, weights, tau, lasso=0):
    """By HiGHS, from the dual programme. `lasso` weighs every coefficient but the first."""
    if lasso:  # a row and its mirror image together cost the size of a coefficient
        pulls = np.eye(matrix.shape[1])[1:]
        matrix = np.vstack([matrix, pulls, -pulls])
        target = np.append(target, np.zeros(2 * len(pulls)))
        weights = np.append(weights, np.full(2 * len(pulls), lasso))
    span = basis(matrix).T
    bounds = np.outer(weights, [tau - 1, tau])
    solved = linprog(-target, A_eq=span, b_eq=np.zeros(len(span)), bounds=bounds)
    assert solved.success, solved.message
    return -solved.fun
