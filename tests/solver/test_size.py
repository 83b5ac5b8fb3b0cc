"""The error of a success, and the iterations that it takes, do not grow with the problem."""

import runpy

import casadi as ca
import numpy as np
import pytest
from helpers import ROOT, ipopt, solve


def clipped_targets(n, weight):
    """Each term is least at its own target, clipped to the bounds."""
    x, target = ca.MX.sym("x", n), 2 * np.sin(2 * np.pi * (np.arange(n) + 0.5) / n)
    optimum = weight * np.cosh(np.clip(target, -1, 1) - target).sum()
    return {"x": x, "f": weight * ca.sum1(ca.cosh(x - target))}, optimum


@pytest.mark.parametrize("method", ["staged", "paper"])
@pytest.mark.parametrize("n", [30, 20_000])
@pytest.mark.machine_code
def test_the_mean_of_many_bounded_terms(n, method):
    nlp, optimum = clipped_targets(n, 1 / n)
    result, stats = solve(nlp, {"lbx": -1, "ubx": 1}, method=method)
    assert stats["return_status"] == "Solve_Succeeded"
    assert float(result["f"][0]) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.machine_code
def test_a_variable_of_small_weight_is_stationary_on_its_own_scale():
    n = 50_000
    x = ca.MX.sym("x", n)
    result, stats = solve({"x": x, "f": ca.sum1((x - 1) ** 4 + 1) / n}, {})
    assert stats["success"] and np.abs(4 * (result["x"] - 1) ** 3).max() < 1e-6


@pytest.mark.machine_code
def test_a_small_quadratic_cost_under_many_bounds():
    """A convex QP, which is solved in one pass."""
    n = 10_000
    x, target = ca.MX.sym("x", n), np.linspace(-2, 2, n)
    result, stats = solve({"x": x, "f": 1e-2 * ca.sumsqr(x - target) / n}, {"lbx": -1, "ubx": 1})
    optimum = 1e-2 * np.mean((np.clip(target, -1, 1) - target) ** 2)
    assert stats["iter_count"] == 1 and float(result["f"][0]) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("name", ["state_constraint", "bang_bang", "obstacle"])
@pytest.mark.machine_code
def test_neither_a_finer_mesh_nor_a_sum_takes_many_more_iterations(name):
    problem = runpy.run_path(str(ROOT / "models" / "meshes" / f"{name}.py"))["problem"]
    coarse = solve(*problem(50))[1]["iter_count"]
    nlp, arguments = problem(5000)
    (mean, of_mean), (total, of_total) = (solve(nlp | {"f": k * nlp["f"]}, arguments) for k in (1, 5000))
    assert of_mean["success"] and of_total["success"]
    assert max(of_mean["iter_count"], of_total["iter_count"]) <= 2 * coarse + 10
    np.testing.assert_allclose(5000 * mean["f"], total["f"], rtol=1e-6)


def test_convex_inequalities_need_no_shift():
    nlp, arguments = runpy.run_path(str(ROOT / "models" / "large" / "sensor_network.py"))["problem"](60)
    result, stats = solve(nlp, arguments)
    assert stats["success"] and not any(stats["iterations"]["regularization_size"])
    assert float(result["f"][0]) == pytest.approx(float(ipopt(nlp)(**arguments)["f"]), rel=1e-6)


@pytest.mark.machine_code
def test_a_fine_mesh_leaves_a_saddle_without_jamming():
    """A beam that buckles against its stops. Ipopt takes 500 iterations to this value."""
    n = 20_000
    angle, height, bend = (ca.MX.sym(name, n + 1) for name in ("angle", "height", "bend"))

    def integral(rate):
        return (rate[1:] + rate[:-1]) / (2 * n)

    rows = ca.vertcat(ca.diff(height) - integral(ca.sin(angle)), ca.diff(angle) - integral(bend))
    nlp = {"x": ca.vertcat(angle, height, bend), "f": ca.sum1(integral(bend**2 + 350 * ca.cos(angle))), "g": rows}
    inner, wave = np.r_[0, np.ones(n - 1), 0], 0.05 * np.cos(np.linspace(0, 1, n + 1))
    upper = np.r_[inner, 0.05 * inner, np.full(n + 1, np.inf)]
    result, stats = solve(nlp, {"lbx": -upper, "ubx": upper, "lbg": 0, "ubg": 0, "x0": np.r_[wave, wave, 0 * wave]})
    assert stats["success"] and stats["iter_count"] < 150
    assert float(result["f"][0]) == pytest.approx(344.87613, rel=1e-6)
