"""The KKT system against dense linear algebra."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sparse

from casppd.arrays import as_indices
from casppd.linalg.crew import ALONE, Crew
from casppd.linalg.kkt import Inertia, KKTSystem, Pattern
from casppd.linalg.symbolic import FactorTooLarge
from casppd.problem.ordering import choose_order


def system(hessian, jacobian, diagonal, singletons=0, max_bytes=1e9, rank=0):
    upper, rows = sparse.coo_matrix(np.triu(hessian)), sparse.coo_matrix(jacobian)
    m, n = jacobian.shape
    order = np.argsort(rows.col >= n - singletons, kind="stable")
    pattern = Pattern(n, m, singletons, *map(as_indices, (upper.row, upper.col, rows.row[order], rows.col[order])))
    kkt = KKTSystem(pattern, choose_order, max_bytes, rank)
    kkt.hessian[:], kkt.jacobian[:], kkt.diagonal[: n + m] = upper.data, rows.data[order], diagonal
    return kkt, np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]]) + np.diag(diagonal)


def scattered(random, shape, density):
    return random.normal(size=shape) * (random.random(shape) < density)


def assert_solves(kkt, dense, random):
    right, x = random.normal(size=kkt.size), np.zeros(kkt.size)
    right[len(dense) :] = 0.0
    kkt.solve(right, x, 1e-13)
    expected = np.linalg.solve(dense, right[: len(dense)])
    np.testing.assert_allclose(x[: len(dense)], expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(60))
def test_inertia_and_solution_match_dense(seed):
    random = np.random.default_rng(seed)
    core, m = int(random.integers(1, 120)), int(random.integers(0, 120))
    slacks, density = int(random.integers(0, m + 1)), random.choice([0.02, 0.1, 0.6])
    hessian = np.pad(scattered(random, (core, core), density), (0, slacks))
    jacobian = np.hstack([scattered(random, (m, core), density), -np.eye(m, slacks)])
    diagonal = np.r_[random.choice([0.1, 3, 30]) * random.uniform(1, 2, core + slacks), -random.uniform(1e-5, 1e-3, m)]
    kkt, dense = system(hessian + hessian.T, jacobian, diagonal, slacks)
    convex = (np.linalg.eigvalsh(dense) < 0).sum() == m
    assert kkt.factorise(False) is (Inertia.CONVEX if convex else Inertia.NONCONVEX)
    kkt.factorise(True)
    assert_solves(kkt, dense, random)


@pytest.mark.parametrize("rows", [2, 12, 70])
@pytest.mark.parametrize("smallest", [1.0, 1e-14], ids=["stable", "some too small"])
def test_leaves_with_entries_listed_twice(rows, smallest):
    """A diagonal Hessian makes each variable a leaf."""
    random, n = np.random.default_rng(rows), 400
    row, column = random.integers(0, rows, (n, 8)).ravel(), np.arange(n).repeat(8)
    order, none = np.argsort(row, kind="stable"), as_indices([])
    kkt = KKTSystem(
        Pattern(n, rows, 0, none, none, as_indices(row[order]), as_indices(column[order])), choose_order, 1e9
    )
    kkt.jacobian[:] = random.normal(size=len(row))
    kkt.diagonal[:] = np.r_[smallest, random.uniform(1, 2, n - 1), np.full(rows, -1e-3)]
    jacobian = sparse.coo_matrix((kkt.jacobian, (row[order], column[order])), (rows, n)).toarray()
    dense = np.block([[np.zeros((n, n)), jacobian.T], [jacobian, np.zeros((rows, rows))]]) + np.diag(kkt.diagonal)
    assert kkt.factorise(False) is Inertia.CONVEX
    assert_solves(kkt, dense, random)


@pytest.mark.parametrize("seed", range(20))
def test_zero_diagonals_are_pivoted_around(seed):
    """A square Jacobian, no Hessian and a negligible penalty: no 1x1 pivot will do."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 150))
    jacobian = scattered(random, (n, n), random.choice([0.02, 0.3])) + 10 * np.eye(n)[random.permutation(n)]
    kkt, dense = system(np.zeros((n, n)), jacobian, np.r_[np.zeros(n), np.full(n, -1e-20)])
    assert kkt.factorise(False) is Inertia.CONVEX
    assert_solves(kkt, dense, random)


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.machine_code
def test_threads_share_a_large_front_and_change_no_bit(threads):
    random, n = np.random.default_rng(0), 1201
    hessian = random.normal(size=(n, n))
    kkt, dense = system(hessian + hessian.T, random.normal(size=(20, n)), np.r_[np.full(n, 110.0), np.full(20, -1e-8)])
    right, solutions = random.normal(size=kkt.size), np.empty((2, kkt.size))
    with ThreadPoolExecutor(threads - 1) as helpers:
        watched = Mock(wraps=helpers)
        for kkt.factorisation.crew, x in zip((ALONE, Crew(watched, threads)), solutions, strict=True):
            assert kkt.factorise(False) is Inertia.CONVEX
            kkt.solve(right, x, 1e-6)
    assert watched.submit.called and (solutions[0] == solutions[1]).all()
    np.testing.assert_allclose(dense @ solutions[1], right, atol=1e-6)


def test_singular_matrix_is_recognised():
    kkt, _ = system(np.diag([1.0, 0.0]), np.array([[1.0, 0.0]]), np.array([0.0, 0.0, -1e-6]))
    assert kkt.factorise(False) is Inertia.SINGULAR


def test_thousands_of_tiny_pivots_do_not_gather_in_one_front():
    m = 5000
    slopes = np.random.default_rng(0).normal(size=2 * m)
    rows, empty = as_indices(np.repeat(np.arange(m), 2)), as_indices([])
    kkt = KKTSystem(Pattern(2, m, 0, empty, empty, rows, as_indices(np.tile([0, 1], m))), choose_order, 2e6)
    kkt.jacobian[:], kkt.diagonal[:] = slopes, np.r_[1.0, 1.0, np.full(m, -1e-10)]
    assert kkt.factorise(False) is Inertia.CONVEX
    x = np.zeros(m + 2)
    kkt.solve(np.r_[0.0, 0.0, slopes.reshape(m, 2) @ [3.0, -1.0]], x, 1e-12)
    np.testing.assert_allclose(x[:2], [3.0, -1.0])


def test_border_adds_low_rank_terms():
    random = np.random.default_rng(1)
    kkt, dense = system(4 * np.eye(6), random.normal(size=(2, 6)), np.r_[np.zeros(6), -1e-6, -1e-6], rank=1)
    kkt.border[:] = added, removed = random.normal(size=(2, 6)) / 2
    dense[:6, :6] += np.outer(added, added) - np.outer(removed, removed)
    assert kkt.factorise(False) is Inertia.CONVEX
    assert_solves(kkt, dense, random)


def test_memory_limit_refuses_the_analysis():
    with pytest.raises(FactorTooLarge):
        system(np.ones((100, 100)), np.zeros((0, 100)), np.ones(100), max_bytes=1e4)
