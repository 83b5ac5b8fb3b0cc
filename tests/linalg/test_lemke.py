"""Lemke's method, on problems whose solution is planted."""

import numpy as np
import pytest

from casppd.linalg.lemke import FAILED, MOST_PIVOTS, SOLVED, Lemke


def solve(matrix, q):
    lemke = Lemke(len(q), 1e-12)
    lemke.values[:] = q
    wanted = lemke.begin()
    while wanted >= 0:
        lemke.column[:] = matrix[:, wanted]
        wanted = lemke.enter()
    v = np.empty(len(q))
    lemke.write_solution(v)
    return wanted, v


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_the_planted_solution(seed):
    """The skew part is what held bounds give the matrix."""
    random, size = np.random.default_rng(seed), 14
    factor, skew = random.standard_normal((2, size, size))
    matrix = factor @ factor.T / size + 0.01 * np.eye(size) + (seed % 2) * (skew - skew.T) / 3
    is_positive = random.random(size) < 0.4
    v, w = random.uniform(0.1, 2, (2, size)) * [is_positive, ~is_positive]
    outcome, found = solve(matrix, w - matrix @ v)
    assert outcome == SOLVED
    np.testing.assert_allclose(found, v, atol=1e-9)


def test_a_zero_diagonal_is_passed_by_an_exchange():
    """As when a bound can be met only once another is released."""
    outcome, v = solve(np.array([[0.0, 1.0], [-1.0, 0.0]]), np.array([-2.0, 3.0]))
    assert outcome == SOLVED and v == pytest.approx([3.0, 2.0])


def test_it_fails_without_a_solution_or_with_too_many_changes():
    assert solve(np.array([[1.0, -1.0], [-1.0, 1.0]]), np.array([-1.0, -1.0]))[0] == FAILED
    assert solve(np.eye(2 * MOST_PIVOTS), -np.ones(2 * MOST_PIVOTS))[0] == FAILED
