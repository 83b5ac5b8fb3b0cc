"""MX nodes, calls and tables in the pattern evaluator."""

import casadi as ca
import numpy as np
import pytest
from helpers import solve
from reference import HAS_DETERMINANT, assert_as_casadi, by_pattern, ours

from casppd.derivatives.reading import survey

RANDOM = np.random.default_rng(0)
LARGE = RANDOM.standard_normal((40, 16))
SPARSE = ca.sparsify(ca.DM(RANDOM.standard_normal((4, 4)) * (RANDOM.random((4, 4)) < 0.6)))


def assigned(matrix):
    result = ca.MX(3, 5)
    result[1, 1:4] = matrix[0, :3]
    result[[2, 0], 0] = matrix[[1, 1], 2]
    return result


def step():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    return ca.Function("step", [x, u], [ca.sin(x * u + x[::-1]) * ca.cos(x) + ca.exp(-u * x), ca.sumsqr(x * u)])


def regular(matrix):
    return matrix + 3 * np.eye(4)[::-1]


EXPRESSIONS = {
    "slices": lambda X: ca.veccat(X[1:, ::2], X[[3, 0, 0], 1], X[::-1, 0], X.T, ca.diag(X), assigned(X)),
    "splits": lambda X: ca.veccat(
        *ca.horzsplit(X, [0, 1, 4]), ca.vertsplit(X)[2], *ca.diagsplit(ca.diagcat(X, X**2), 4)
    ),
    "sparse": lambda X: ca.veccat(
        ca.tril(X).T, ca.cos(ca.triu(X)), ca.tril(X) + ca.triu(X), SPARSE @ X, ca.tril(X) @ SPARSE
    ),
    "repeats": lambda X: ca.veccat(
        ca.repmat(X[:, 0], 2, 3), ca.repsum(X, 1, 2), ca.kron(X[:2, :2], X[2:, 2:]), ca.cumsum(X)
    ),
    "products": lambda X: ca.veccat(
        X @ X, ca.dot(X, X.T), ca.bilin(X, X[:, 0], X[:, 1]), ca.rank1(X, 2, X[:, 0], X[:, 1])
    ),
    "constant matrix": lambda X: LARGE.T @ ca.tanh(LARGE @ ca.vec(X)) + ca.bilin(LARGE[:16], ca.vec(X), ca.vec(X)),
    "norms": lambda X: ca.veccat(ca.norm_fro(X), ca.norm_1(X), ca.norm_2(X[:, 1]), ca.logsumexp(X[:, 0])),
    "adjoint": lambda X: ca.gradient(ca.sumsqr(ca.sin(X[[0, 0, 2], :] * X[1:, :])), X),
    "solve": lambda X: ca.veccat(
        ca.solve(regular(X), X[:, :2]), ca.solve(regular(X)[:2, 2:], X[:2, 0]), ca.inv(regular(X))
    ),
    "transposed solve": lambda X: ca.jtimes(ca.solve(regular(X), X[:, 0]), X, X[:, 1], True),
    "triangular solve": lambda X: ca.solve(ca.tril(X + 2), X[:, 0]),
    "map": lambda X: ca.veccat(*step().map(8)(ca.reshape(X, 2, 8), X[:2, 0])),
    "threaded map": lambda X: ca.veccat(*step().map(8, "thread", 2)(ca.reshape(X, 2, 8), 0.5)),
    "summed map": lambda X: ca.veccat(*step().map(8, [False, True], [False, True])(ca.reshape(X, 2, 8), X[:2, 0])),
    "accumulated map": lambda X: ca.veccat(*step().mapaccum(120)(X[:2, 0], ca.repmat(ca.reshape(X, 2, 8), 1, 15))),
}


@pytest.fixture(params=["walked", "expanded"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(survey, "EXPANSION_COST", 1e9 if request.param == "walked" else 1e-9)


def problem(expression_of):
    X, p = ca.MX.sym("X", 4, 4), ca.MX.sym("p")
    g = ca.vec(ca.densify(expression_of(X)))
    return {"x": ca.vec(X), "p": p, "f": ca.sumsqr(g[0] - p), "g": ca.sin(g * p)}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_matrix_nodes_run_in_the_fast_path(name, either_way):
    assert "CasADi" not in assert_as_casadi(problem(EXPRESSIONS[name]), tolerance=1e-8).description


class Cube(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("cube", {"enable_fd": True})

    def eval(self, arguments):
        return [arguments[0] ** 3]


def flow():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    return ca.integrator("flow", "collocation", {"x": x, "p": u, "ode": ca.vertcat(x[1], u - ca.sin(x[0]))})


def root():
    z, c = ca.SX.sym("z"), ca.SX.sym("c")
    return ca.rootfinder("root", "newton", ca.Function("residual", [z, c], [z**3 + z - c]), {"abstol": 1e-15})


def undifferentiated():
    a, b = ca.MX.sym("a"), ca.MX.sym("b")
    return ca.Function("frozen", [a, b], [a * ca.sin(b)], {"is_diff_in": [True, False]})


SLOW = {
    "flow": lambda X: (f := flow())(x0=f(x0=X[:2, 0] ** 2, p=X[3])["xf"], p=X[3])["xf"] * X[5],
    "root": lambda X: root().map(16)(0.5, ca.cos(ca.vec(X)).T),
    "frozen": lambda X: undifferentiated()(X[0] ** 2, X[1]) + X[1] ** 3,
    "solve": lambda X: ca.solve(ca.diagcat(*[regular(X)] * 5), np.arange(20.0)),
    "getnonzeros_param": lambda X: (X**2).nz[ca.floor(10 * X[0])],
}


@pytest.mark.parametrize("name", SLOW)
def test_a_node_without_a_scalar_form_is_named_and_slows_only_itself(name, either_way):
    assert f"CasADi evaluates {name}" in assert_as_casadi(problem(SLOW[name]), tolerance=1e-7).description


def test_callback():
    cube, x = Cube(), ca.MX.sym("x", 5)
    functions = by_pattern({"x": x, "g": ca.vertcat(*(cube(2 * x[k]) for k in range(5)))})
    point = np.linspace(0.5, 1, 5)
    found = ours(functions, point, [], np.ones(5))
    assert np.allclose(found["g"], 8 * point**3) and np.allclose(found["jacobian"], np.diag(24 * point**2), atol=1e-5)


GRIDS = [np.array([0.0, 0.1, 0.35, 0.5, 0.6, 0.8, 1.0]), np.linspace(-0.1, 1.1, 6), np.linspace(0, 1, 5)]


def table_problem(method, dimensions, results=1, **options):
    grids = GRIDS[:dimensions]
    values = np.random.default_rng(1).standard_normal(results * np.prod([len(grid) for grid in grids]))
    table, X = ca.interpolant("table", method, grids, values, options), ca.MX.sym("X", dimensions, 30)
    point = np.random.default_rng(2).uniform(-0.2, 1.2, X.shape)
    point[:, :5] = np.array([grid[[0, 1, 2, 3, -1]] for grid in grids])
    return {"x": ca.vec(X), "g": ca.vec(table.map(30)(X)) ** 2}, point.ravel("F")


@pytest.mark.parametrize(("dimensions", "results"), [(1, 1), (1, 2), (2, 1), (3, 2)])
def test_spline_tables_inside_outside_and_on_the_grid(dimensions, results, either_way):
    assert "CasADi" not in assert_as_casadi(*table_problem("bspline", dimensions, results), tolerance=1e-8).description


@pytest.mark.parametrize(("dimensions", "results"), [(1, 1), (1, 2), (2, 1), (3, 2)])
def test_linear_tables(dimensions, results, either_way):
    # CasADi leaves the mixed second derivatives of a multilinear table out, and we do not.
    only = None if dimensions == 1 else ["g", "jacobian"]
    assert "CasADi" not in assert_as_casadi(*table_problem("linear", dimensions, results), only=only).description


def test_mixed_second_derivative_of_a_bilinear_table():
    table, x = ca.interpolant("product", "linear", [[0, 1], [0, 1]], [0, 0, 0, 3]), ca.MX.sym("x", 2)
    assert np.allclose(ours(by_pattern({"x": x, "f": table(x)}), [0.2, 0.6], [], [], 1.0)["hessian"], [[0, 3], [0, 0]])


def test_table_of_a_table_inside_a_called_function():
    table = ca.interpolant("table", "bspline", GRIDS[:1], GRIDS[0] ** 2)
    s, x = ca.MX.sym("s"), ca.MX.sym("x", 20)
    twice = ca.Function("twice", [s], [table(0.5 * table(s) + 0.4 * s) * s])
    assert "CasADi" not in assert_as_casadi({"x": x, "g": twice.map(20)(x.T).T}).description


@pytest.mark.parametrize("size", [3, 6] if HAS_DETERMINANT else [3])
def test_log_determinant_at_the_identity(size):
    """Its Hessian there is minus the transposition."""
    x = ca.MX.sym("x", size**2)
    functions = by_pattern({"x": x, "f": ca.log(ca.det(ca.reshape(x, size, size)))})
    found = ours(functions, np.eye(size).ravel(), [], [], lam_f=1.0)
    transposition = np.eye(size**2)[np.arange(size**2).reshape(size, size).T.ravel()]
    np.testing.assert_allclose(found["hessian"], -np.triu(transposition), atol=1e-12)


def test_entries_that_tie_share_an_extreme_even_in_a_long_graph():
    x, total = ca.MX.sym("x", 3), 0
    for k in range(2000):
        total += ca.sin(x[0] + k) / 1e9
    found = ours(by_pattern({"x": x, "f": total + ca.mmax(x)}), np.ones(3), [], [])
    np.testing.assert_allclose(found["gradient"], 1 / 3, atol=1e-6)


def test_a_function_that_is_never_inlined_goes_to_casadi_alone():
    a, x = ca.SX.sym("a"), ca.MX.sym("x", 20)
    kept = ca.Function("kept", [a], [ca.sin(a) * a], {"never_inline": True})
    assert "CasADi evaluates kept" in assert_as_casadi({"x": x, "g": kept.map(20)(x.T).T * x}).description


def test_the_samples_of_a_fit_add_up():
    x, times = ca.MX.sym("x", 3), np.linspace(0, 1, 1003)
    assert_as_casadi({"x": x, "f": ca.sumsqr(x[0] * ca.exp(-x[1] * times) + ca.tanh(x[2] * times) - np.cos(times))})


def test_calls_of_an_integrator_are_shared_among_threads():
    a, x = ca.SX.sym("a"), ca.MX.sym("x", 10)
    flow = ca.integrator("flow", "cvodes", {"x": a, "ode": -a}, 0, 1, {"abstol": 1e-12, "reltol": 1e-12})
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(*(flow(x0=x[k])["xf"] for k in range(10)))}
    result, stats = solve(nlp, {"lbg": np.arange(10), "ubg": np.arange(10)}, threads=2)
    assert stats["evaluation"].startswith("patterns")
    np.testing.assert_allclose(result["x"], np.e * np.arange(10), atol=1e-7)
