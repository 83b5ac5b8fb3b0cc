"""Quadratic programs that are read as matrices, and the dense products of other models, against CasADi."""

import casadi as ca
import numpy as np
import pytest
import scipy.sparse
from helpers import flat, ipopt, solve
from reference import assert_as_casadi, ours, reference_function

from casppd.arrays import as_indices
from casppd.derivatives.by_matrices import by_matrices
from casppd.derivatives.expressions import read_expressions
from casppd.derivatives.reading.reader import Reader
from casppd.derivatives.running.rows import Items, Rows
from casppd.linalg import blas


def as_matrices(nlp):
    expressions = read_expressions(nlp)
    return by_matrices(Reader().read(expressions.function()), expressions.x.numel(), True)


def random_qp(seed):
    """Affine expressions that share their parts, and sums and multiples of their products."""
    random, kind = np.random.default_rng(seed), (ca.SX, ca.MX)[seed % 2]
    x, p = kind.sym("x", 6), kind.sym("p", 2)
    affine = [*ca.vertsplit(x), *ca.vertsplit(p), kind(1.5)]

    def pick(terms):
        return terms[random.integers(len(terms))]

    def combination(terms):
        a, b, number = pick(terms), pick(terms), random.uniform(0.5, 2)
        return pick([a + b, a - b, -a, 2 * a, number * a, a / number, a + a, number - a])

    for _ in range(15):
        affine.append(combination(affine))
    quadratic = [pick(affine) * pick(affine) for _ in range(5)] + [pick(affine) ** 2, pick(affine)]
    for _ in range(10):
        quadratic.append(combination(quadratic))
    return {"x": x, "p": p, "f": sum(quadratic[-4:]), "g": ca.vertcat(*(pick(affine) for _ in range(5)))}


def assert_matrices_as_casadi(nlp):
    functions, random = as_matrices(nlp), np.random.default_rng(0)
    values = [random.standard_normal(size) for size in (functions.n, len(functions.p), functions.m)]
    found, wanted = ours(functions, *values), reference_function(nlp)(*values)
    for name in wanted:
        np.testing.assert_allclose(found[name].ravel(), wanted[name].ravel(), 1e-10, 1e-10, err_msg=name)


@pytest.mark.parametrize("seed", range(30))
def test_random_qp(seed):
    assert_matrices_as_casadi(random_qp(seed))


def test_products_with_large_constant_matrices():
    random, x = np.random.default_rng(0), ca.MX.sym("x", 40)
    dense = random.standard_normal((40, 40))
    sparse = ca.DM(scipy.sparse.random(30, 40, 0.3, "csc", random_state=0))
    wide = ca.reshape(x, 2, 20) @ random.standard_normal((20, 15))
    cost = ca.bilin(dense, x, x) + x.T @ dense.T @ x + ca.sumsqr(sparse @ x - 1)
    assert_matrices_as_casadi({"x": x, "f": cost, "g": ca.vertcat(sparse @ (x + 2), ca.vec(wide))})
    assert_as_casadi({"x": x, "f": ca.sum1(ca.cos(sparse @ x)), "g": ca.vec(ca.sin(wide) + wide)})


@pytest.mark.parametrize(
    "change",
    [
        lambda x, p: {"f": x[0] ** 2 * x[1]},
        lambda x, p: {"f": p * x[0] ** 2},
        lambda x, p: {"f": ca.fabs(x[0])},
        lambda x, p: {"f": x[0] / x[1]},
        lambda x, p: {"g": x[0] * x[1]},
        lambda x, p: {"g": p * x[1]},
        lambda x, p: {"g": ca.inf * x[1]},
    ],
)
def test_what_is_no_qp_in_all_its_inputs_is_not_taken_for_one(change):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    qp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x[0] + p}
    assert as_matrices(qp) is not None and as_matrices(qp | change(x, p)) is None


def test_a_square_keeps_its_digits_at_a_far_origin():
    x, origin = ca.MX.sym("x", 500), 1e9 + np.arange(500)
    result, stats = solve({"x": x, "f": ca.sumsqr(x - origin)}, {"x0": origin + 3, "lbx": origin + 0.5})
    assert "matrices" in stats["evaluation"] and result["f"][0] == pytest.approx(500 * 0.25, rel=1e-5)


def test_a_parametric_qp_with_bounds_as_rows_gives_ipopts_result():
    x, p = ca.MX.sym("x", 300), ca.MX.sym("p", 2)
    nlp = {
        "x": x,
        "p": p,
        "f": ca.sumsqr(ca.diff(x)) + ca.sumsqr(x - p[0] * np.sin(np.arange(300) / 20)),
        "g": 2 * x - p[1],
    }
    arguments = {"p": [1.5, 0.4], "lbg": -1, "ubg": 1}
    result, stats = solve(nlp, arguments, tol=1e-10)
    assert "matrices" in stats["evaluation"]
    for name, value in ipopt(nlp)(**arguments).items():
        np.testing.assert_allclose(result[name], flat(value), atol=1e-5, err_msg=name)


@pytest.fixture(params=["by lanes", "by the BLAS"])
def either_product(request, monkeypatch):
    monkeypatch.setattr(blas, "LEAST_OPERATIONS", 0 if request.param == "by the BLAS" else np.inf)


def has_blocks(functions):
    return functions._chain._rows._block_rows.any()


def test_logistic_regression(either_product):
    x, data = ca.MX.sym("x", 11), np.random.default_rng(0).standard_normal((150, 11))
    assert has_blocks(assert_as_casadi({"x": x, "f": ca.sum1(ca.log1p(ca.exp(data @ x)))}))


def test_the_layers_of_a_network(either_product):
    random, x = np.random.default_rng(0), ca.MX.sym("x", 13, 2)
    first, second = random.standard_normal((21, 13)) / 3, random.standard_normal((18, 21)) / 4
    rows = ca.tanh(second @ ca.tanh(first @ x))
    assert has_blocks(assert_as_casadi({"x": ca.vec(x), "g": ca.vec(rows)}))


def test_a_row_without_weight_spoils_no_block():
    """Eight rows fill their columns from the identity, the last with NaN. Eight more sum them, all but that one."""
    n, random = 8, np.random.default_rng(0)
    first, second = random.standard_normal((2, n, n))
    first[-1], second[:, -1] = np.nan, 0.0
    start = np.r_[np.zeros(n, int), n * np.arange(2 * n + 1)]
    source = np.r_[np.tile(np.arange(n), n), np.tile(n + np.arange(n), n)]
    rows = Rows(n, Items(start, as_indices(source), as_indices(range(len(source))), as_indices([0] * 3 * n)))
    done = n
    while done < 3 * n:
        done = rows.find_columns(done)
    rows.finish()
    rows.compute(n, 3 * n, np.r_[first.ravel(), second.ravel()])
    assert rows._block_rows[2 * n] == n
    np.testing.assert_allclose(rows.value[-n * n :].reshape(n, n), second[:, :-1] @ first[:-1])


def test_a_fit_keeps_its_squares(either_product):
    """Two residuals that share their terms, weights that differ, and a term that is no square."""
    x, p, times = ca.MX.sym("x", 12), ca.MX.sym("p"), ca.DM(np.linspace(0, 2, 140))
    curve = sum(x[k] * ca.exp(-x[k + 1] * times) for k in range(0, 12, 2))
    cost = ca.dot(1 + times, (curve - ca.sin(times)) ** 2) + p * ca.sumsqr(curve * x[0]) - ca.sum1(ca.cos(curve))
    assert assert_as_casadi({"x": x, "p": p, "f": cost})._squares is not None
