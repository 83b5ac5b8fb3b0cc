"""Trees that are cut into parts, dense blocks through the BLAS, and the choice of an ordering."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sparse
import threadpoolctl

from casppd.arrays import as_indices
from casppd.linalg import blas, ldl
from casppd.linalg.crew import ALONE, Crew
from casppd.linalg.kkt import Inertia, KKTSystem, Pattern
from casppd.linalg.symbolic import FactorTooLarge, analyse
from casppd.problem.ordering import choose_order, minimum_degree


def grid(side, dimensions):
    whole = line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    for _ in range(dimensions - 1):
        whole = sparse.kronsum(whole, line)
    return sparse.csr_matrix(whole)


def constrained(jacobian, penalty, max_bytes=1e9):
    (m, n), entries, none = jacobian.shape, jacobian.tocoo(), as_indices([])
    kkt = KKTSystem(
        Pattern(n, m, 0, none, none, as_indices(entries.row), as_indices(entries.col)), choose_order, max_bytes
    )
    kkt.jacobian[:], kkt.diagonal[:] = entries.data, np.r_[np.linspace(1, 2, n), np.full(m, -penalty)]
    return kkt, sparse.bmat([[None, jacobian.T], [jacobian, None]]) + sparse.diags(kkt.diagonal)


@pytest.fixture(params=["by lanes", "by the BLAS"])
def always_in_parts(request, monkeypatch):
    monkeypatch.setattr(ldl, "LEAST_FOR_PARTS", 0)
    monkeypatch.setattr(ldl, "LEAST_FOR_EACH_ROW", 0)
    monkeypatch.setattr(blas, "LEAST_OPERATIONS", np.inf if request.param == "by lanes" else 0)


SHAPES = {
    "square": lambda: grid(45, 2),
    "cube": lambda: grid(11, 3),
    "chain": lambda: grid(500, 1),
    "forest": lambda: sparse.block_diag([grid(6, 2)] * 40, "csr"),
    "arrow": lambda: sparse.hstack([sparse.block_diag([grid(5, 2)] * 60), np.ones((1500, 1))], "csr"),
}


@pytest.mark.parametrize("penalty", [1e-3, 1e-18], ids=["no delays", "delays"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.machine_code
def test_parts_solve_the_system_and_threads_change_no_bit(shape, penalty, always_in_parts):
    kkt, matrix = constrained(SHAPES[shape](), penalty)
    expected, solutions = np.random.default_rng(0).normal(size=kkt.size), np.empty((2, kkt.size))
    with ThreadPoolExecutor(2) as helpers:
        for kkt.factorisation.crew, x in zip((ALONE, Crew(helpers, 3)), solutions, strict=True):
            assert kkt.factorise(False) is Inertia.CONVEX
            kkt.solve(matrix @ expected, x, 1e-14)
    assert (solutions[0] == solutions[1]).all()
    np.testing.assert_allclose(solutions[0], expected, atol=1e-5)
    assert shape == "chain" or kkt.factorisation.critical_path < 0.8


def test_parts_count_negative_pivots_and_find_a_singular_one(always_in_parts):
    kkt, _ = constrained(sparse.hstack([grid(20, 2), sparse.csr_matrix((400, 1))], "csr"), 1e-3)
    for kkt.diagonal[400], inertia in ((-1.0, Inertia.NONCONVEX), (0.0, Inertia.SINGULAR), (1.0, Inertia.CONVEX)):
        assert kkt.factorise(False) is inertia


@pytest.mark.parametrize("seed", range(10))
def test_the_predicted_entries_are_those_of_a_dense_elimination(seed):
    random, size = np.random.default_rng(seed), 60
    rows, columns = as_indices(np.nonzero(np.tril(random.random((size, size)) < 0.01 * (1 + seed), -1)))
    order, filled = minimum_degree(size, rows, columns), np.zeros((size, size), bool)
    filled[rows, columns] = filled[columns, rows] = True
    filled = filled[np.ix_(order, order)]
    for k in range(size):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    counts = np.tril(filled, -1).sum(axis=0)
    analysis = analyse(as_indices(range(size)), rows, columns, as_indices(range(len(rows))), choose_order, 1e9)
    assert (analysis.factor_entries, analysis.operations) == (counts.sum(), counts @ counts)


def test_a_cube_is_dissected_where_metis_is_installed(monkeypatch):
    pytest.importorskip("pymetis")
    dissected = constrained(grid(18, 3), 1e-3)[0].analysis.operations
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected < 0.8 * constrained(grid(18, 3), 1e-3)[0].analysis.operations


def test_a_refusal_gives_the_size_of_the_whole_factor():
    entries = constrained(grid(60, 2), 1e-3)[0].analysis.factor_entries
    with pytest.raises(FactorTooLarge) as refusal:
        constrained(grid(60, 2), 1e-3, max_bytes=1000)
    assert refusal.value.needed == 8 * entries / 2**20


def test_the_blas_gets_its_threads_back():
    def counts():
        return {each["num_threads"] for each in blas._libraries().info()}

    blas.dgemm_address()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        with blas.on_one_thread():
            with blas.on_one_thread():
                pass
            assert counts() <= {1}
        assert counts() == before
