"""Starts near a solution, whose active set has moved."""

import casadi as ca
import numpy as np
import pytest
from helpers import flat, ipopt, model, ppd, solve

from casppd.bench import plant
from casppd.bench.cases import make_case


def restart_from(result):
    return {"x0": result["x"], "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}


@pytest.mark.parametrize("name", ["lane_change", "planar_quadrotor"])
@pytest.mark.machine_code
def test_a_disturbed_loop_takes_newtons_few_steps_to_ipopts_solutions(name, monkeypatch):
    monkeypatch.setattr(plant, "STEPS", 10)
    case = make_case(*model(f"shooting/{name}")["problem"](40))
    loop, nlp = plant.disturbed_loop(case), case.expressions._asdict()
    ours, theirs, arguments, iterations = ppd(nlp), ipopt(nlp), case.arguments, []
    for state in loop.states:
        arguments = arguments | {"p": state}
        result = {name: flat(value) for name, value in ours(**arguments).items()}
        np.testing.assert_allclose(result["x"], flat(theirs(**arguments)["x"]), atol=1e-3)
        assert ours.stats()["return_status"] == "Solve_Succeeded"
        iterations.append(ours.stats()["iter_count"])
        arguments = arguments | plant.shifted_guess(case, result)
    assert loop.moving_steps >= 5 and max(iterations[1:]) <= 4


def projection(size):
    """Of p onto a box and a half space. The row is inactive where the tests use it."""
    x, p = ca.SX.sym("x", size), ca.SX.sym("p", size)
    return {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sum1(x)}, {"lbx": -1, "ubx": 1, "ubg": size + 1}


@pytest.mark.parametrize(("size", "most_factorisations"), [(12, 2), (150, 40)], ids=["by pivots", "by the barrier"])
def test_a_qp_whose_bounds_all_change(size, most_factorisations):
    nlp, arguments = projection(size)
    first, second = np.random.default_rng(0).uniform(-3, 3, (2, size))
    earlier, _ = solve(nlp, arguments | {"p": first})
    result, stats = solve(nlp, arguments | {"p": second} | restart_from(earlier))
    np.testing.assert_allclose(result["x"], np.clip(second, -1, 1), atol=1e-6)
    np.testing.assert_allclose(result["lam_x"], 2 * (second - np.clip(second, -1, 1)), atol=1e-6)
    assert stats["success"] and stats["factorisation_count"] <= most_factorisations


def test_a_row_becomes_active_and_inactive():
    x, radius = ca.SX.sym("x", 2), ca.SX.sym("radius")
    nlp = {"x": x, "p": radius, "f": ca.sumsqr(x - [3, 4]) + 1e-3 * ca.sum1(x), "g": ca.sumsqr(x) - radius**2}
    centre, result = np.array([3, 4]) - 5e-4, {"x": [2.9, 3.9], "lam_x": 0, "lam_g": 0.01}
    for length in (4.9, 5.1, 4.8):
        result, stats = solve(nlp, {"p": length, "ubg": 0} | restart_from(result))
        np.testing.assert_allclose(result["x"], centre * min(1, length / np.linalg.norm(centre)), atol=1e-7)
        assert stats["iter_count"] <= 4


def test_a_released_bound_that_hides_a_maximum_is_no_solution():
    """On the bound the Hessian plays no part. Newton's step from there leads to the maximum at 0.5."""
    x = ca.SX.sym("x")
    result, stats = solve({"x": x, "f": -((x - 0.5) ** 2)}, {"x0": 0.45, "lbx": 0.45, "ubx": 2, "lam_x0": -1})
    assert stats["success"] and min(abs(result["x"][0] - end) for end in (0.45, 2)) < 1e-6


def test_where_newtons_method_diverges_the_line_search_takes_over():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sqrt(1 + x[0] ** 2), "g": x[0] - x[1]}
    result, stats = solve(nlp, {"x0": 3, "lbg": 0, "ubg": 0, "lam_g0": 1e-3})
    assert stats["success"] and np.abs(result["x"]).max() < 1e-6
