"""Each kind of model gives Ipopt's solution, and stages are written once."""

import casadi as ca
import numpy as np
import pytest
from exported import SOLVED, ExportedFunction, needs_compiler
from helpers import QUIET, flat, ipopt, ppd

import casppd
from casppd.exporting.function import prepare_export
from casppd.exporting.signatures import signature_of

GRID = np.linspace(-2.0, 3.0, 12)


def spline(x, p):
    return ca.interpolant("hill", "bspline", [GRID], np.sin(GRID))(x[0] * p[0]) + x[1] * x[2]


def lookup_table(x, p):
    values = np.add.outer(GRID, GRID**2).ravel()
    return ca.interpolant("map", "linear", [GRID, GRID], values)(x[:2] + p) / 10


def linear_solve(x, p):
    matrix = 3 * ca.DM.eye(3) + x @ x.T * p[0]
    return ca.solve(matrix, ca.DM([1, 2, 3]))[2]


def long_sum_in_a_root(x, p):
    return ca.sqrt(sum(ca.cosh(x[k % 3] * p[k % 2] - k / 80) for k in range(80)))


def weighted_sum(x, p):
    return p[0] * (sum(ca.cosh(x[k % 3] - k / 80) for k in range(80)) - x[0] / p[1]) / 80


def power_and_extremes(x, p):
    return (1 + x[0] ** 2) ** x[1] + ca.logsumexp(x * p[0]) + ca.if_else(p[1] > 0, x[2] ** 4, x[2])


def call_that_is_never_inlined(x, p):
    inner = ca.SX.sym("inner", 3)
    return ca.Function("kept", [inner], [ca.exp(inner[0]) * ca.cos(inner[1])], {"never_inline": True})(x * p[0])


def fixed_step_integrator(x, p):
    state, rate = ca.MX.sym("state"), ca.MX.sym("rate")
    step = ca.integrator("step", "rk", {"x": state, "p": rate, "ode": -rate * state**2}, 0, 0.2, {"simplify": True})
    return step(x0=x[0], p=p[0] * x[1])["xf"]


@needs_compiler
@pytest.mark.parametrize(
    "term",
    [
        spline, lookup_table, linear_solve, long_sum_in_a_root, weighted_sum, power_and_extremes,
        call_that_is_never_inlined, fixed_step_integrator,
    ],
)  # fmt: skip
def test_term(tmp_path, term):
    x, p = ca.MX.sym("x", 3), ca.MX.sym("p", 2)
    nlp = {"x": x, "p": p, "f": 3 * ca.sumsqr(x - 1) + term(x, p), "g": x[0] * x[1] + x[2]}
    arguments = {"x0": 0.8, "p": [0.7, 0.4], "ubg": 1}
    result = ExportedFunction(ppd(nlp), tmp_path, **arguments)()
    assert result["status"] == SOLVED and result["iterations"] < 12
    for name, value in ipopt(nlp)(**arguments).items():
        np.testing.assert_allclose(result[name], flat(value), atol=1e-6, err_msg=name)


@needs_compiler
def test_users_hessian_is_used(tmp_path):
    x, p, weight = ca.SX.sym("x"), ca.SX.sym("p", 0), ca.SX.sym("weight")
    too_stiff = ca.Function("hess_lag", [x, p, weight, ca.SX.sym("lam", 0)], [4 * weight])
    solver = casppd.nlpsol("S", "ppd", {"x": x, "f": (x - 1) ** 2}, QUIET | {"hess_lag": too_stiff})
    exported = ExportedFunction(solver, tmp_path)
    assert exported(max_iterations=1)["x"] == pytest.approx(0.5) and exported()["x"] == pytest.approx(1)


def pendulum_in_a_loop(stages):
    opti = casppd.Opti()
    states, torques = opti.variable(2, stages + 1), opti.variable(stages)
    start, weight = opti.parameter(2), opti.parameter()
    cost = 0
    for k in range(stages):
        state = states[:, k]
        for _ in range(4):
            state = state + 0.02 * ca.vertcat(state[1], torques[k] - ca.sin(state[0]))
        opti.subject_to(states[:, k + 1] == state)
        cost += ca.sumsqr(state) + torques[k] ** 2
    opti.subject_to(states[:, 0] == start)
    opti.minimize(weight * cost)
    opti.solver("ppd", QUIET)
    return opti.to_function("swing", [start, weight], [torques])


def test_python_loop_is_written_once():
    def sines(stages):
        signature = signature_of(pendulum_in_a_loop(stages))
        export = prepare_export(signature, signature.read_inputs({"i0": [1, 0], "i1": 2}))
        return export.files["swing.c"].count("sin(")

    assert 0 < sines(5) == sines(80)
