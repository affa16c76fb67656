"""Designs with a category, judged by the dense arrays that they stand for."""

import numpy as np
import pytest
from scipy import sparse

from streamsketch.models.solvers.basis import reduced
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import (
    orthonormal_matrix,
    reduced_matrix,
    rows_with_gram,
    solve_gram,
)

LEVELS = range(2, 12)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def table(rng):
    """Two numbers, ten levels with any entries, and a number. Some rows have no level."""
    levels = np.eye(11)[rng.integers(0, 11, 300), 1:] * rng.normal(size=(300, 1))
    return np.hstack([rng.normal(size=(300, 2)), levels, rng.normal(size=(300, 1))])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.csr_matrix])
def test_products_are_those_of_the_array(table, rng, form):
    matrix = DesignMatrix.of_rows(form(table), LEVELS)
    coef, values, kept = rng.normal(size=13), rng.normal(size=300), np.array([1, 3, 4, 11, 12])
    assert matrix.dense.shape == (3, 300)
    assert np.array_equal(matrix.toarray(), table.T)
    assert np.array_equal(matrix.only(kept).take(kept).toarray(), table[np.ix_(kept, kept)].T)
    assert coef @ matrix == pytest.approx(table @ coef)
    assert matrix @ values == pytest.approx(values @ table)
    assert matrix.gram(values) == pytest.approx((table.T * values**2) @ table)
    assert matrix.norms() == pytest.approx(np.linalg.norm(table, axis=1))
    assert matrix.precise_residuals(values, coef) == pytest.approx(values - table @ coef)
    for axis in 0, 1:
        assert np.array_equal(abs(matrix).max(axis), np.abs(table.T).max(axis))


def test_levels_are_found_only_where_no_row_has_two(table):
    assert DesignMatrix.of_rows(sparse.csr_array(table)).levels == LEVELS
    assert DesignMatrix.of_rows(sparse.csr_array(table), constant=True).levels == range(3, 13)
    table[7, [2, 3]] = 1
    assert DesignMatrix.of_rows(sparse.csr_array(table)).levels == range(3, 12)
    table[8, [6, 7]] = 1
    assert not DesignMatrix.of_rows(sparse.csr_array(table)).levels


def test_the_basis_is_orthonormal_and_its_systems_are_solved(table, rng):
    table[:, 0] += 1.7e9
    scales, matrix = rng.lognormal(0, 2, 300), DesignMatrix.of_rows(table, LEVELS, constant=False)
    basis, transform = orthonormal_matrix(matrix, scales)
    assert basis.gram(np.ones(300)) == pytest.approx(np.eye(13), abs=1e-10)
    assert basis.toarray() == pytest.approx(transform.toarray() @ table.T * scales, abs=1e-10)
    assert transform.inverse() @ transform.toarray() == pytest.approx(np.eye(13), abs=1e-5)
    gram, side = basis.gram(rng.random(300)), rng.normal(size=13)
    assert solve_gram(gram, side, basis.levels) == pytest.approx(np.linalg.solve(gram, side))
    assert rows_with_gram(gram, basis.levels, 0).gram(np.ones(13)) == pytest.approx(gram)


@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_the_same_columns_are_redundant_as_in_the_array(rng, offset):
    group = rng.integers(0, 12, 400)
    levels, x = np.eye(13)[group], offset + rng.normal(size=400)  # the last level is empty
    table = np.column_stack([np.ones(400), group < 4, x, levels, group**2, x + 1, x > offset])
    columns, transform, kept = reduced_matrix(DesignMatrix.of_rows(table, range(3, 16)))
    assert np.setdiff1d(range(19), kept).tolist() == [6, 14, 15, 16, 17]
    assert np.array_equal(kept, reduced(table)[2])
    assert not np.delete(transform.toarray(), kept, axis=1).any()
    assert columns.toarray() == pytest.approx(transform.toarray() @ table.T, abs=1e-5)
