"""Every failure has its status, its best point and its explanation."""

import gc
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET, ROOT, chained_rosenbrock, flat, hs71, model, ppd, solve, user_environment

inf = np.inf


def test_conflict_among_harmless_rows():
    x = ca.SX.sym("x", 6)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(x, ca.exp(x[2]))}
    result, stats = solve(nlp, {"lbg": [1] * 6 + [-inf], "ubg": [inf] * 6 + [2]})
    assert (stats["return_status"], stats["success"]) == ("Infeasible_Problem_Detected", False)
    assert (stats["diagnosis"]["rows"], stats["diagnosis"]["variables"]) == ([6, 2], [2])
    assert result["x"][2] == pytest.approx(1, abs=1e-6)


def test_least_violation_is_in_the_users_units():
    x = ca.SX.sym("x", 2)
    rows = ca.vertcat(1e3 * ca.sum1(x), ca.sum1(x), x[0] - x[1])
    result, stats = solve({"x": x, "f": x[0], "g": rows}, {"lbg": [0, 1, 0], "ubg": [0, 1, 0]})
    assert stats["return_status"] == "Infeasible_Problem_Detected" and stats["diagnosis"]["rows"][0] == 1
    np.testing.assert_allclose(result["x"], 0.5 / (1e6 + 1), atol=1e-9)


def test_contradictory_simple_rows_meet_halfway():
    x = ca.SX.sym("x")
    result, stats = solve({"x": x, "f": x**2, "g": ca.vertcat(x, x)}, {"lbg": [3, -inf], "ubg": [inf, 1]})
    assert stats["return_status"] == "Infeasible_Problem_Detected"
    assert result["x"][0] == pytest.approx(2, abs=1e-5)


def test_a_limit_during_a_retry_is_reported_as_a_limit():
    x = ca.SX.sym("x", 2)
    problem = {"x": x, "f": x[0], "g": ca.sumsqr(x)}, {"x0": 1, "ubg": -1}
    limit = solve(*problem)[1]["iter_count"] * 3 // 4
    result, stats = solve(*problem, max_iter=limit)
    assert (stats["return_status"], stats["iter_count"]) == ("Maximum_Iterations_Exceeded", limit)
    np.testing.assert_allclose(result["x"], 0, atol=1e-5)


@pytest.mark.machine_code
def test_infeasible_control_problem_with_curved_inequalities():
    ocp = model("cart_pole")["problem"]()
    ocp.subject_to(ocp._statement.stack("symbol", "control") ** 2 <= 4)
    assert ocp.solve(opts=QUIET).stats()["return_status"] == "Infeasible_Problem_Detected"


def test_bound_that_stands_in_the_way_is_named():
    x = ca.SX.sym("x", 3)
    _, stats = solve({"x": x, "f": ca.sumsqr(x), "g": x[1] ** 2 + x[2]}, {"lbx": [0, -inf, 1], "ubg": 0})
    assert "g[0] cannot hold within the bounds of x[2]" in stats["diagnosis"]["message"]


@pytest.mark.parametrize(
    "objective", [lambda x: x[1] ** 2 - x[0], lambda x: x[1] ** 2 - x[0] ** 2, lambda x: -ca.exp(x[0])]
)
def test_unbounded(objective):
    x = ca.SX.sym("x", 3)
    _, stats = solve(
        {"x": x, "f": objective(x), "g": x[1] + x[2]}, {"x0": 1, "lbx": [0, -inf, -inf], "lbg": 1, "ubg": 1}
    )
    assert (stats["return_status"], stats["diagnosis"]["variables"][0]) == ("Diverging_Iterates", 0)


def test_unbounded_linear_program_despite_rounding_in_its_rows():
    x, rows = ca.SX.sym("x", 20), np.random.default_rng(0).normal(size=(10, 20))
    result, stats = solve({"x": x, "f": ca.sum1(x), "g": rows @ x}, {"ubg": 1})
    assert stats["return_status"] == "Diverging_Iterates" and result["f"][0] < -1e15


def test_unbounded_with_a_vanishing_gradient():
    x = ca.SX.sym("x")
    assert solve({"x": x, "f": -ca.log(x)}, {"lbx": 1})[1]["return_status"] == "Diverging_Iterates"


def test_hopeless_nan_names_its_row():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(ca.sum1(x), ca.log(-1 - x[1]))}
    result, stats = solve(nlp, {"x0": 0.5, "lbx": 0, "ubx": 1, "lbg": 1, "ubg": 1})
    assert stats["return_status"] == "Invalid_Number_Detected"
    assert (stats["diagnosis"]["rows"], stats["diagnosis"]["variables"]) == ([1], [1])
    np.testing.assert_array_equal(result["x"], 0.5)


def test_kink_is_no_success():
    x = ca.SX.sym("x", 2)
    result, stats = solve({"x": x, "f": ca.fabs(x[0] ** 2 - 2) + x[1] ** 2}, {"x0": 1})
    assert not stats["success"] and "kinks" in stats["diagnosis"]["message"]
    assert result["f"][0] < 1e-3


@pytest.mark.parametrize("method", ["staged", "paper"])
def test_iteration_limit_returns_the_best_point(method):
    result, stats = solve(*chained_rosenbrock(50), max_iter=10, method=method)
    assert (stats["return_status"], stats["unified_return_status"]) == (
        "Maximum_Iterations_Exceeded",
        "SOLVER_RET_LIMITED",
    )
    assert stats["iter_count"] == 10 and result["f"][0] < stats["iterations"]["obj"][0]
    assert result["f"][0] in stats["iterations"]["obj"] and "max_iter = 10" in stats["diagnosis"]["message"]


@pytest.mark.parametrize(("method", "factorisations"), [("staged", 2), ("paper", 3)])
def test_time_limit_holds_inside_the_inner_solve(method, factorisations, monkeypatch):
    """A QP is one long inner solve. The clock is made to jump at its tenth reading."""
    x = ca.SX.sym("x", 30)
    readings = iter([0.0] * 9)
    monkeypatch.setattr("casppd.solver.state.monitor.perf_counter", lambda: next(readings, inf))
    _, stats = solve(
        {"x": x, "f": ca.sumsqr(x - np.arange(30))}, {"lbx": 2, "ubx": 9}, max_wall_time=100, method=method
    )
    assert (stats["return_status"], stats["iter_count"]) == ("Maximum_WallTime_Exceeded", 0)
    assert stats["factorisation_count"] == factorisations


def test_memory_limit():
    x = ca.SX.sym("x", 300)
    result, stats = solve({"x": x, "f": ca.sum1(x) ** 4}, {"x0": 2, "ubx": 1}, max_memory=0.1)
    assert (stats["return_status"], stats["factorisation_count"]) == ("Insufficient_Memory", 0)
    assert "max_memory = 0.1 MiB" in stats["diagnosis"]["message"] and (result["x"] == 1).all()


def test_one_solver_in_several_threads():
    x, p = ca.SX.sym("x", 30), ca.SX.sym("p")
    solver = ppd({"x": x, "p": p, "f": ca.sum1(ca.cosh(x - p))})

    def work(value):
        result = solver(p=value, ubx=5)
        return flat(result["x"])[0], float(result["f"]) - solver.stats()["iterations"]["obj"][-1]

    values = np.linspace(0, 8, 60)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(work, values)), np.c_[np.minimum(values, 5), 0 * values], atol=1e-6)


@pytest.mark.machine_code
def test_ten_thousand_calls_do_not_grow_memory():
    x = ca.SX.sym("x", 6)
    solver, random = ppd({"x": x, "f": ca.sumsqr(x - 1)}), np.random.default_rng(0)

    def call(times):
        for _ in range(times):
            solver(x0=1, ubx=np.where(random.random(6) < 0.03, 2, inf))
        gc.collect()
        return sys.getallocatedblocks()

    before = call(500)
    assert call(10_000) - before < 1000


@pytest.mark.machine_code
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGINT to send")
def test_ctrl_c_raises_and_the_solver_stays_usable():
    script = (
        "from helpers import *\n"
        "nlp, arguments = chained_rosenbrock(20000)\n"
        "solver = ppd(nlp, max_iter=10**6, print_level=5)\n"
        "try:\n    solver(**arguments)\n"
        "except KeyboardInterrupt:\n    print('interrupted', float(solver(x0=1)['f']))\n"
    )
    command = [sys.executable, "-c", script]
    with subprocess.Popen(
        command, cwd=ROOT / "tests", env=user_environment(), stdout=subprocess.PIPE, text=True
    ) as child:
        next(line for line in child.stdout if line.startswith("   3"))
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[0].endswith("interrupted 0.0\n")


def test_unreachable_tolerance_is_acceptable():
    _, stats = solve(*hs71(), tol=1e-20, acceptable_tol=1e-8)
    assert (stats["return_status"], stats["success"]) == ("Solved_To_Acceptable_Level", True)


@pytest.mark.parametrize("cost", [ca.sumsqr, lambda x: ca.sum1(ca.cosh(x))], ids=["quadratic", "other"])
def test_a_conflict_of_linear_rows_ends_the_solve_at_once(cost):
    x = ca.SX.sym("x", 3)
    result, stats = solve({"x": x, "f": cost(x), "g": ca.sum1(x)}, {"lbx": 0, "ubx": 1, "lbg": 4, "ubg": 4})
    assert stats["return_status"] == "Infeasible_Problem_Detected"
    assert stats["iter_count"] <= 20 and stats["factorisation_count"] <= 40
    np.testing.assert_allclose(result["x"], 1, atol=1e-6)


def test_two_starts_that_agree_show_curved_rows_to_be_infeasible():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": x[0], "g": ca.vertcat(ca.sumsqr(x), ca.sumsqr(x - 3))}
    result, stats = solve(nlp, {"x0": [1, 0], "ubg": 1})
    assert stats["return_status"] == "Infeasible_Problem_Detected" and stats["iter_count"] < 100
    np.testing.assert_allclose(result["x"], 1.5, atol=1e-5)
