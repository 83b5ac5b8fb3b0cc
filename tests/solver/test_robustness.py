"""Each kind of fault, with the right value."""

import casadi as ca
import numpy as np
import pytest
from helpers import flat, hs71, ipopt, model, ppd, solve
from planted import planted

from casppd.bench.cases import Discretisation, as_case

inf = np.inf
x = ca.SX.sym("x", 2)


def solution(f, g=None, **arguments):
    result, stats = solve({"x": x, "f": f} | ({} if g is None else {"g": g}), arguments)
    assert stats["return_status"] == "Solve_Succeeded"
    return result


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize(
    "disguise", [{}, {"duplicate": True, "permute": True}, {"duplicate": True, "permute": True, "spread": 4}]
)
def test_planted_solution_survives_disguise(seed, disguise):
    problem = planted(seed, **disguise)
    result, stats = solve(problem.nlp, problem.arguments)
    assert stats["return_status"] == "Solve_Succeeded"
    np.testing.assert_allclose((result["x"] - problem.solution) / problem.unit, 0, atol=1e-5)


def test_more_equalities_than_unknowns_with_finite_multipliers():
    rotation, target = ca.SX.sym("R", 2, 2), np.array([[1.0, -2.0], [0.5, 3.0]])
    g = ca.vertcat(ca.vec(rotation.T @ rotation - np.eye(2)), ca.det(rotation) - 1)
    nlp = {"x": ca.vec(rotation), "f": ca.sumsqr(rotation - target), "g": g}
    result, stats = solve(nlp, {"x0": [1, 0, 0, 1], "lbg": 0, "ubg": 0})
    left, _, right = np.linalg.svd(target)
    np.testing.assert_allclose(result["x"], (left @ right).ravel("F"), atol=1e-7)
    assert stats["success"] and np.abs(result["lam_g"]).max() < 100


def test_square_but_redundant_system_still_minimises():
    row = x[0] - x[1] - 1
    np.testing.assert_allclose(
        solution(ca.sumsqr(x), ca.vertcat(row, -2 * row), x0=[2, 1], lbg=0, ubg=0)["x"], [0.5, -0.5]
    )


def test_huge_multipliers_of_dependent_rows_excuse_nothing():
    row = x[0] - x[1] - 1
    result = solution(ca.sumsqr(x), ca.vertcat(row, row), x0=[2, 1], lbg=0, ubg=0, lam_g0=[1e12, -1e12])
    np.testing.assert_allclose(result["x"], [0.5, -0.5], atol=1e-3)


def test_complementarity_constraint_without_an_interior():
    result = solution((x[0] - 2) ** 2 + (x[1] - 1) ** 2, x[0] * x[1], x0=[1, 0.5], lbx=0, ubg=0)
    np.testing.assert_allclose(result["x"], [2, 0], atol=1e-6)


def test_nan_derivative_at_the_guess():
    np.testing.assert_allclose(solution(-x[0] - x[1], ca.norm_2(x), ubg=2)["x"], np.sqrt(2), atol=1e-7)


def test_nan_at_a_trial_point_shortens_the_step():
    np.testing.assert_allclose(solution(ca.sum1(x - ca.log(x)), x0=50)["x"], 1, atol=1e-7)


def test_bound_written_as_a_row_protects_a_logarithm():
    result = solution(ca.sum1(x - 3 * ca.log(x)), -2 * x, ubg=[-1, -8])
    np.testing.assert_allclose(np.r_[result["x"], result["lam_g"], result["lam_x"]], [3, 4, 0, 0.125, 0, 0], atol=1e-7)


def test_row_with_a_constant_derivative_that_is_not_affine():
    np.testing.assert_allclose(
        solution(ca.sumsqr(x - 5), x[0] + 2 * ca.floor(x[0] / 4), x0=4.2, ubg=6.5)["x"], [4.5, 5], atol=1e-6
    )


class Recorder(ca.Callback):
    """The identity, which notes where it is evaluated."""

    def __init__(self):
        super().__init__()
        self.seen = []
        self.construct("recorder", {})

    def get_sparsity_in(self, k):
        return ca.Sparsity.dense(2)

    def get_sparsity_out(self, k):
        return ca.Sparsity.dense(2)

    def eval(self, inputs):
        self.seen.append(flat(inputs[0]))
        return inputs

    def has_jacobian(self):
        return True

    def get_jacobian(self, name, inputs, outputs, options):
        return ca.Function(name, [ca.MX.sym("x", 2), ca.MX.sym("y", 2)], [ca.DM(np.eye(2))], inputs, outputs)


@pytest.mark.parametrize("method", ["staged", "paper"])
@pytest.mark.parametrize(
    "bounds", [{"lbx": [0.3, -1], "ubx": [1, 700.1]}, {"lbg": [0.3, -1, -inf], "ubg": [1, 700.1, inf]}]
)
def test_functions_are_evaluated_within_the_bounds_only(bounds, method):
    recorder, v = Recorder(), ca.MX.sym("v", 2)
    w = recorder(v)
    nlp = {"x": v, "f": (w[0] - 0.3) ** 1.5 + 1e6 * w[0] - 1e3 * w[1], "g": ca.vertcat(v, ca.sumsqr(w))}
    result, stats = solve(nlp, {"x0": [-5, 1e4]} | bounds, method=method)
    seen = np.array([*recorder.seen, result["x"]])
    assert stats["success"] and (seen >= [0.3, -1]).all() and (seen <= [1, 700.1]).all()
    np.testing.assert_allclose(result["x"], [0.3, 700.1], atol=1e-7)


def test_maximum_along_a_constraint_is_left():
    result = solution(-((x[0] - x[1]) ** 2), ca.sum1(x), x0=1, lbx=0, lbg=3, ubg=3)
    np.testing.assert_allclose(np.sort(result["x"]), [0, 3], atol=1e-7)


def test_saddle_at_the_guess_is_left():
    np.testing.assert_allclose(solution(x[0] ** 2 + (x[1] ** 2 - 1) ** 2)["f"], 0, atol=1e-12)


def test_flat_corner_is_left():
    v = ca.SX.sym("v", 4)
    np.testing.assert_allclose(solve({"x": v, "f": -v[0] * v[1] * v[2] * v[3]}, {"lbx": 0, "ubx": 2})[0]["f"], -16)


def test_stationary_point_of_the_violation_is_left():
    np.testing.assert_allclose(np.abs(solution(ca.sumsqr(x), x[0] * x[1], lbg=4, ubg=4)["x"]), 2, atol=1e-7)


def test_objective_that_outruns_a_weak_penalty():
    result = solution(-1e3 * x[0] ** 3 * x[1] ** 3, ca.sumsqr(x), x0=[1, 0.1], lbg=50, ubg=50)
    np.testing.assert_allclose(np.abs(result["x"]), 5, atol=1e-6)


def test_linearisation_that_the_bounds_make_infeasible():
    """The example of Waechter and Biegler (2000), at which line-search interior-point methods stall."""
    v = ca.SX.sym("v", 3)
    nlp = {"x": v, "f": v[0], "g": ca.vertcat(v[0] ** 2 - v[1] - 1, v[0] - v[2] - 0.5)}
    result, _ = solve(nlp, {"x0": [-2, 1, 1], "lbx": [-inf, 0, 0], "lbg": 0, "ubg": 0})
    np.testing.assert_allclose(result["x"], [1, 0, 0.5], atol=1e-7)


def test_tiny_gradient_in_large_units():
    result = solution((x[0] / 1e10 - 3) ** 2 + (x[1] / 1e-7 - 2) ** 2, x0=[1e10, 2e-7])
    np.testing.assert_allclose(result["x"], [3e10, 2e-7], rtol=1e-7)


@pytest.mark.parametrize("factor", [1e-9, 1e-4, 1e12])
def test_size_of_the_objective_does_not_matter(factor):
    nlp, arguments = hs71()
    result, _ = solve(nlp | {"f": factor * nlp["f"]}, arguments)
    np.testing.assert_allclose(result["x"], [1, 4.74299964, 3.82114998, 1.37940831], atol=1e-6)


def test_success_is_judged_in_the_users_units():
    """The guess is so steep that the objective is scaled down by 1e-12."""
    result = solution(ca.sumsqr((x - 1) ** 2), x0=1e4)
    assert np.abs(4 * (result["x"] - 1) ** 3).max() <= 1e-8


def test_large_terms_do_not_excuse_a_violation():
    g = x[0] - x[1] + (x[1] / 1e9) ** 2
    result = solution((x[0] / 1e9 - 1) ** 2, g, x0=[2e9, 2e9], lbg=0.3, ubg=0.3)
    assert abs(result["g"][0] - 0.3) <= 1e-6 and result["x"][0] == pytest.approx(1e9)


def test_a_huge_variable_is_not_left_at_its_guess_of_zero():
    np.testing.assert_allclose(solution((x[0] / 1e9 - 1) ** 2 + x[1] ** 2)["x"] / 1e9, [1, 0], atol=1e-6)


def test_ill_conditioned_boundary_value_problem():
    """The smallest singular value is 1e-6, far below the root of any fixed penalty."""
    n = 3000
    u, t = ca.SX.sym("u", n), np.linspace(0, 1, n + 2)[1:-1]
    padded = ca.vertcat(0, u, 0)
    g = padded[:-2] - 2 * u + padded[2:] + (np.pi**2 * np.sin(np.pi * t) + u**3 - np.sin(np.pi * t) ** 3) / (n + 1) ** 2
    result, stats = solve({"x": u, "f": ca.sumsqr(u) / n, "g": g}, {"x0": 0.5, "lbg": 0, "ubg": 0}, tol=1e-12)
    assert stats["success"]
    np.testing.assert_allclose(result["x"], np.sin(np.pi * t), atol=1e-4)


@pytest.mark.parametrize("name", ["hs71", "race_car", "cart_pole", "paper/container_crane", "shooting/lane_change"])
@pytest.mark.machine_code
def test_models_match_ipopt_and_restart_at_once(name):
    names = model(name)
    case = as_case(names["problem"](), names.get("MESH", {}), Discretisation())
    nlp, arguments = case.expressions._asdict(), case.arguments
    solver = ppd(nlp)
    result = solver(**arguments)
    assert float(result["f"]) == pytest.approx(float(ipopt(nlp)(**arguments)["f"]), rel=1e-5)
    solver(**arguments | {"x0": result["x"]})
    assert solver.stats()["success"] and solver.stats()["iter_count"] <= 3
    solver(**arguments | {"x0": result["x"], "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]})
    assert solver.stats()["success"] and solver.stats()["iter_count"] <= 1


def test_nearly_optimal_guess_without_multipliers_is_kept():
    nlp, arguments = model("shooting/planar_quadrotor")["problem"](40)
    result, cold = solve(nlp, arguments)
    _, warm = solve(nlp, arguments | {"x0": result["x"], "p": arguments["p"] + 0.01})
    assert warm["success"] and warm["iter_count"] <= 3 < cold["iter_count"]


def test_exact_solution_on_its_bounds_is_kept():
    v, target = ca.SX.sym("v", 20), np.linspace(-2, 2, 20)
    _, stats = solve({"x": v, "f": ca.sum1(ca.cosh(v - target))}, {"x0": np.clip(target, -1, 1), "lbx": -1, "ubx": 1})
    assert (stats["return_status"], stats["iter_count"]) == ("Solve_Succeeded", 0)


@pytest.mark.parametrize("wrong", [1e-3, 1e6])
def test_wrong_multipliers_do_no_harm(wrong):
    nlp, arguments = hs71()
    result, _ = solve(nlp, arguments | {"lam_g0": [wrong, -wrong], "lam_x0": wrong})
    np.testing.assert_allclose(result["f"], 17.0140173)
