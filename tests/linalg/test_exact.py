"""Residuals in double-double arithmetic, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from casppd.arrays import as_indices
from casppd.linalg.exact import exact_transposed
from casppd.linalg.kkt import Inertia, KKTSystem, Pattern
from casppd.problem.ordering import choose_order


def system_of(jacobian, penalty):
    """[I, J'; J, -penalty I]"""
    (m, n), none = jacobian.shape, as_indices([])
    kkt = KKTSystem(Pattern(n, m, 0, none, none, *map(as_indices, np.nonzero(jacobian))), choose_order, np.inf)
    kkt.jacobian[:] = jacobian[np.nonzero(jacobian)]
    kkt.diagonal[:] = np.r_[np.ones(n), np.full(m, -penalty)]
    return kkt


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_that_cancels_keeps_its_digits(seed):
    random = np.random.default_rng(seed)
    column, y = random.normal(size=(2, 20))
    y[-1] = -(column[:-1] @ y[:-1]) / column[-1]
    right = sum(Fraction(slope) * Fraction(value) for slope, value in zip(column, y, strict=True))
    found = exact_transposed(system_of(column[:, None], 1.0).matrix, 1, y)
    assert found[0] == pytest.approx(float(right), rel=1e-12, abs=0)


def test_exact_refinement_solves_what_double_precision_cannot():
    """Pascal's matrix has integers, so that the right side is exact. Its condition is 4e9."""
    n = 10
    jacobian = np.ones((n, n))
    for i in range(1, n):
        jacobian[i] = np.cumsum(jacobian[i - 1])
    solution = np.random.default_rng(0).integers(-9, 10, n).astype(float)
    right, found = np.r_[solution, jacobian @ solution], np.empty(2 * n)

    def error(kkt):
        assert kkt.factorise(True) is Inertia.CONVEX
        kkt.solve(right, found, 0.0)
        return np.abs(found[:n] - solution).max()

    plain, exact = system_of(jacobian, 0.0), system_of(jacobian, 0.0)
    exact.refine_exactly()
    while plain.pivot_more_carefully():
        pass
    assert error(exact) < 1e-14 < 1e-11 < error(plain)
