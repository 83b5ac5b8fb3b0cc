"""The paper's claims, for method="paper"."""

from time import perf_counter

import casadi as ca
import numpy as np
import pytest
from helpers import flat, hs71, solve

from casppd.frontend.calling.conversion import as_arguments
from casppd.frontend.nlpsol import Solver
from casppd.solver.paper.algorithm import Enhancements, PaperMethod
from casppd.solver.state.status import Status

RHO, OMEGA, TAU = 1e-2, 1e-2, 1e-3


def method(nlp, arguments, enhancements=None, observer=None, **own):
    solver = Solver("S", nlp, {"ppd": {"method": "paper"} | own})
    engine, given = solver.runner.engine, as_arguments(arguments, solver.runner.shapes)
    workspace = engine.prepared(given)
    form, monitor = workspace.form, workspace.monitor
    monitor.observer = observer
    monitor.begin(perf_counter(), np.inf, observer is not None)
    return PaperMethod(form, monitor, enhancements or Enhancements()), form, monitor


def barrier(x):
    return -TAU * ca.sum1(ca.log(1 + x) + ca.log(1 - x))


def minimise_in_box(expression, x):
    """Damped Newton on dense matrices."""
    function = ca.Function("q", [x], [expression, *ca.hessian(expression, x)])
    point = np.zeros(x.numel())
    for _ in range(200):
        value, hessian, gradient = (output.full() for output in function(point))
        step = -np.linalg.solve(hessian, gradient).ravel()
        while np.abs(point + step).max() >= 1 or function(point + step)[0] > value + 1e-13:
            step /= 2
        point += step
    return point


@pytest.fixture
def overdetermined():
    """The method at its first iterate, with phi and q written out from equations (5) and (9)."""
    x, start = ca.SX.sym("x", 3), np.array([0.3, -0.4, 0.5])
    f = ca.sin(3 * x[0]) * x[1] + x[2] ** 3 - 40 * x[0]
    c = ca.vertcat(ca.sumsqr(x) - 0.8, x[0] * x[1] - 0.1, x[0] + x[2] - 1, x[1] - ca.cos(x[2]))
    weights = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 3.0]])
    arguments = {"x0": start, "lbx": -1, "ubx": 1, "lbg": 0, "ubg": 0}
    paper, form, _ = method({"x": x, "f": f, "g": c}, arguments, rho=RHO, omega=OMEGA, tau=TAU, S=weights)
    assert paper.start()

    def at_start(expression):
        return ca.Function("at", [x], [expression])(start).full()

    common = RHO / 2 * ca.bilin(weights, x, x) + barrier(x)
    hessian, jacobian = at_start(ca.hessian(f + ca.dot(at_start(c) / OMEGA, c), x)[0]), at_start(ca.jacobian(c, x))
    values, vectors = np.linalg.eigh(hessian)
    if np.linalg.eigvalsh(hessian + RHO * weights + jacobian.T @ jacobian / OMEGA).min() < 0:
        hessian = vectors * np.maximum(values, 0) @ vectors.T
    d = x - start
    q = (
        ca.dot(at_start(ca.gradient(f, x)), d)
        + ca.bilin(hessian, d, d) / 2
        + ca.sumsqr(at_start(c) + jacobian @ d) / (2 * OMEGA)
    )
    return paper, x, f + ca.sumsqr(c) / (2 * OMEGA) + common, q + common, at_start


def test_gradient_of_q_is_that_of_phi_at_the_iterate(overdetermined):
    paper, x, phi, _, at_start = overdetermined
    expected = at_start(ca.gradient(phi, x)).ravel()
    np.testing.assert_allclose(paper.phi_gradient(), expected, rtol=1e-10)

    subproblem, point = paper.subproblem, paper.primal_point()
    subproblem.begin(point, paper.stage)
    subproblem.linearise()
    subproblem.residuals(TAU)  # leaves minus the gradient of q in `right`
    np.testing.assert_allclose(-subproblem.inner.right[:3], expected, rtol=1e-10)


def test_subproblem_solution_matches_dense_reference(overdetermined):
    paper, x, _, q, _ = overdetermined
    assert paper.solve_subproblem()
    np.testing.assert_allclose(paper.point.z + paper.subproblem.direction.step[:3], minimise_in_box(q, x), atol=1e-8)


def test_result_is_a_stationary_point_of_phi(overdetermined):
    paper, x, phi, _, _ = overdetermined
    assert paper.run() is Status.SOLVED
    assert np.abs(flat(ca.Function("slope", [x], [ca.gradient(phi, x)])(paper.point.z))).max() < 1e-6


@pytest.mark.parametrize("name", ["paper", "staged"])
@pytest.mark.parametrize("seed", range(8))
def test_convex_qp_takes_one_iteration(seed, name):
    random = np.random.default_rng(seed)
    x, root, rows = ca.SX.sym("x", 12), random.normal(size=(9, 12)), random.normal(size=(7, 12))
    nlp = {"x": x, "f": ca.sumsqr(root @ x) + 10 * ca.dot(random.normal(size=12), x), "g": rows @ x}
    arguments = {"lbx": -1, "ubx": [1] * 8 + [np.inf] * 4, "lbg": [0.1] * 4 + [-np.inf] * 3, "ubg": 0.1}
    _, stats = solve(nlp, arguments, method=name)
    assert (stats["return_status"], stats["iter_count"]) == ("Solve_Succeeded", 1)


def errors_of_section_4_3(newton_step):
    """f = -x^2 / 2 with x < 1 alone, so that phi' = -x + tau / (1 - x), and x* = 1/2 + sqrt(1/4 - tau)."""
    x, tau, iterates = ca.SX.sym("x"), 0.2, []
    paper, _, _ = method(
        {"x": x, "f": -(x**2) / 2}, {"x0": 0.55, "ubx": 1}, Enhancements(newton_step=newton_step, extension=False),
        lambda number, record, point: iterates.append(point.z[0]), rho=0, tau=tau, tol=1e-10,
    )  # fmt: skip
    assert paper.run() is Status.SOLVED
    solution = 0.5 + np.sqrt(0.25 - tau)
    errors = np.abs(np.array(iterates) - solution)
    return errors[errors > 1e-9], tau / solution**2


def test_convex_models_alone_converge_linearly():
    errors, rate = errors_of_section_4_3(newton_step=False)  # x <- 1 - tau / x has this slope at x*
    assert len(errors) >= 15
    np.testing.assert_allclose(errors[6:15] / errors[5:14], rate, rtol=0.01)


def test_newton_step_converges_quadratically():
    errors, _ = errors_of_section_4_3(newton_step=True)
    assert 3 <= len(errors) <= 5
    assert (errors[1:] < 3 * errors[:-1] ** 2).all()


def test_watchdog_saves_iterations_on_a_curved_constraint():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": 2 * (ca.sumsqr(x) - 1) - x[0], "g": ca.sumsqr(x)}
    counts = {}
    for watchdog in (True, False):
        arguments = {"x0": [np.cos(1.2), np.sin(1.2)], "lbx": -2, "ubx": 2, "lbg": 1, "ubg": 1}
        paper, _, monitor = method(nlp, arguments, Enhancements(watchdog=watchdog))
        assert paper.run() is Status.SOLVED
        np.testing.assert_allclose(paper.point.z, [1, 0], atol=1e-5)
        counts[watchdog] = monitor.tally().iterations
    assert counts[True] < counts[False] / 2


def test_line_search_extends_beyond_an_overly_convex_model():
    x = ca.SX.sym("x")
    _, stats = solve({"x": x, "f": x**4}, {"x0": 1}, method="paper")
    assert max(stats["iterations"]["alpha_pr"]) > 2


def test_omega_is_the_papers_and_tau_follows_tol():
    result, stats = solve(*hs71(), method="paper")
    assert stats["success"] and stats["iterations"]["mu"][-1] <= 1e-8
    np.testing.assert_allclose(result["g"][1] - 40, 1e-7 * result["lam_g"][1], rtol=1e-3)
    np.testing.assert_allclose(result["f"], 17.0140173, atol=1e-5)
