"""Problems on which a value, a stall or a limit could be mistaken for evidence."""

import casadi as ca
import numpy as np
import pytest
from helpers import flat, solve

import casppd

t, x = ca.SX.sym("t"), ca.SX.sym("x", 2)


@pytest.mark.parametrize("noise", [1e-28, -3e-17, 1e-9])
def test_a_guess_of_rounding_noise_means_zero(noise):
    result, stats = solve({"x": t, "f": t**2 - 5 * t + 0.1 * t**4}, {"x0": noise})
    assert stats["success"] and stats["iter_count"] < 15
    assert 2 * result["x"][0] + 0.4 * result["x"][0] ** 3 == pytest.approx(5)


def test_a_bounded_problem_does_not_diverge_from_noise():
    y = ca.SX.sym("y", 4)
    result, stats = solve({"x": y, "f": -y[0] * y[1] * y[2] * y[3]}, {"x0": 1e-20, "lbx": 0, "ubx": [1, 2, 3, 4]})
    assert stats["success"] and result["f"][0] == pytest.approx(-24)


def test_a_guess_is_pushed_by_its_local_scale():
    result, stats = solve({"x": t, "f": -1 / (1 + (t - 50002) ** 4)}, {"x0": 50001.2, "lbx": 50000})
    assert stats["success"] and result["x"][0] == pytest.approx(50002, abs=0.01)


def test_a_guess_is_not_pushed_to_where_the_model_is_undefined():
    result, stats = solve({"x": t, "f": -ca.log(0.004 - t) - 1000 * t}, {"x0": 0, "lbx": 0})
    assert stats["success"] and result["x"][0] == pytest.approx(0.003)


@pytest.mark.parametrize("constant", [0, -3e6, 1e8])
def test_a_saddle_is_left_under_any_constant(constant):
    result, _ = solve({"x": x, "f": constant + x[0] ** 2 + (x[1] ** 2 - 1) ** 2}, {})
    np.testing.assert_allclose(np.abs(result["x"]), [0, 1], atol=1e-4)


def test_bounds_without_multipliers_hide_no_way_down():
    """The largest rectangle in an ellipse has half the area of the box around it."""
    result, stats = solve({"x": x, "f": -x[0] * x[1], "g": ca.sumsqr(x / [3, 2])}, {"lbx": 0, "ubg": 1})
    assert stats["success"] and result["f"][0] == pytest.approx(-3)


def test_a_corner_that_curves_down_only_outside_its_bounds_is_a_minimum():
    result, stats = solve({"x": x, "f": x[0] * x[1] + 0.1 * ca.sumsqr(x)}, {"lbx": 0})
    assert stats["return_status"] == "Solve_Succeeded" and result["f"][0] == pytest.approx(0, abs=1e-8)


def test_without_an_objective_a_feasible_guess_is_the_solution():
    result, stats = solve({"x": x, "g": ca.sumsqr(x)}, {"x0": [0, 1], "lbx": -1, "ubx": 1, "lbg": 1, "ubg": 1})
    assert (stats["return_status"], stats["iter_count"]) == ("Solve_Succeeded", 0)
    np.testing.assert_allclose(result["x"], [0, 1], atol=1e-8)


def test_multipliers_that_cancel_prove_nothing():
    nlp = {"x": x, "f": ca.sumsqr(x - [2, 0]), "g": ca.repmat(ca.sumsqr(x), 2)}
    result, _ = solve(nlp, {"x0": [0, 1], "lbg": 1, "ubg": 1, "lam_g0": [-1e17, 1e17]})
    np.testing.assert_allclose(result["x"], [1, 0], atol=1e-6)


def test_a_nearly_flat_wedge_is_not_unbounded():
    nlp = {"x": x, "f": x[1], "g": ca.vertcat(x[0] - x[1], (1 + 1e-7) * x[1] - x[0])}
    result, stats = solve(nlp, {"lbg": [2, 0]})
    assert stats["success"] and result["f"][0] == pytest.approx(2e7, rel=1e-5)


def test_a_ray_beside_a_curved_row_is_found():
    _, stats = solve({"x": x, "f": -2 * x[0] - x[1], "g": ca.cosh(x[1])}, {"ubg": 3})
    assert (stats["return_status"], stats["diagnosis"]["variables"][0]) == ("Diverging_Iterates", 0)


@pytest.mark.machine_code
@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("n", [1000, 4000])
def test_an_ill_conditioned_system_is_solved(n, weight):
    """The fourth differences of k (k - 1) (n - 2 - k) (n - 1 - k) are 24, and it vanishes twice at each end."""
    w, k = ca.MX.sym("w", n), np.arange(n, dtype=float)
    rows = ca.vertcat(w[:2], w[-2:], ca.diff(w, 4) * float(n) ** 4 - 24)
    result, stats = solve({"x": w, "f": weight * ca.sumsqr(w) / n, "g": rows}, {"lbg": 0, "ubg": 0})
    assert stats["success"]
    np.testing.assert_allclose(result["x"], k * (k - 1) * (n - 2 - k) * (n - 1 - k) / float(n) ** 4, atol=1e-4)


def test_steep_rows_do_not_excuse_a_guess_of_zero():
    result, _ = solve({"x": x, "g": ca.vertcat(1e17 * (x[0] - x[1]) - 300, x[0] + x[1])}, {"lbg": 0, "ubg": 0})
    np.testing.assert_allclose(result["x"], [1.5e-15, -1.5e-15], rtol=1e-6)


def test_a_steep_inequality_with_a_multiplier_is_active():
    result, stats = solve({"x": x, "f": ca.sum1(ca.cosh(x - 2)), "g": 1e7 * (x[0] + x[1] ** 3 - 2)}, {"ubg": 0})
    assert stats["success"] and abs(result["g"][0]) < 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_an_lp_does_not_drift_along_a_direction_without_cost(seed):
    """Nothing tells the variables' units, and the barriers push two of them apart for free."""
    y, a = ca.SX.sym("y", 4), np.random.default_rng(seed).uniform(0.5, 1.5, 5)
    z = y / np.array([1e-6, 1, 1e3, 1e5])
    held = a[0] * z[0] + a[1] * z[2] + a[2] * z[3]
    nlp = {"x": y, "f": held + z[1], "g": ca.vertcat(held, a[3] * z[3] - a[4] * z[0])}
    limits = {"lbx": [-np.inf, 0, -np.inf, -np.inf], "ubx": [np.inf, 1, -1e3, np.inf], "lbg": [1, 0]}
    result, stats = solve(nlp, limits)
    assert stats["success"] and result["f"][0] == pytest.approx(1, abs=1e-8)
    assert result["g"][1] < 1e7


def test_a_row_without_variables_cannot_nearly_hold():
    nlp = {"x": x, "f": ca.sumsqr(x - 1), "g": ca.vertcat(x[0] * x[1], 0)}
    _, stats = solve(nlp, {"lbg": [0.5, 5e-8]})
    assert stats["return_status"] == "Infeasible_Problem_Detected" and stats["diagnosis"]["rows"] == [1]


def test_coming_down_from_a_huge_value_is_not_diverging():
    """The second term dwarfs the first at the guess, but the push off the bound takes the first to 1e173."""
    nlp = {"x": x, "f": ca.exp(-4e4 * x[0]) + 1e12 * (x[1] - 1) ** 2}
    _, stats = solve(nlp, {"ubx": [1e-5, np.inf]})
    assert stats["return_status"] != "Diverging_Iterates"


def test_a_doubtful_point_that_one_run_has_found_is_no_solution():
    """Meyer's fit has its minimum at 87.9459. From this guess a run ends where rounding excuses a huge gradient."""
    y, times = ca.SX.sym("y", 3), 45.0 + 5 * np.arange(1, 17)
    samples = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    nlp = {"x": y, "f": ca.sumsqr(y[0] * ca.exp(y[1] / (times + y[2])) - samples)}
    result, stats = solve(nlp, {"x0": [1e-20, 4000, 1e-20]}, max_iter=1000)
    assert not stats["success"] or result["f"][0] == pytest.approx(87.9459, rel=1e-5)


def test_a_minimum_that_rounding_blurs_is_acceptable():
    """From this origin, one unit of rounding in x[1] changes its slope by about 1."""
    u, v = ca.vertsplit(x - 4e4)
    result, stats = solve({"x": x, "f": (u - 1e6) ** 2 + (v - 2e-6) ** 2 + (u * v - 2) ** 2}, {"x0": 4e4 + 1})
    assert stats["success"]
    np.testing.assert_allclose(result["x"] - 4e4, [1e6, 2e-6], rtol=1e-5)


def test_a_valley_of_minima_is_found_in_huge_units():
    result, stats = solve({"x": x, "f": 1e18 * ca.sumsqr(x[0] * x[1] - ca.DM([2.3, 1.1]))}, {"x0": [1, 0.5]})
    assert stats["success"] and np.prod(result["x"]) == pytest.approx(1.7)


def test_each_term_of_a_long_sum_reaches_its_bound():
    n = 50_000
    y, target = ca.MX.sym("y", n), np.linspace(-2, 2, n)
    result, _ = solve({"x": y, "f": ca.sum1(ca.cosh(y - target)) / n}, {"lbx": -1, "ubx": 1})
    assert np.std(result["x"] - np.clip(target, -1, 1)) < 5e-5


@pytest.mark.machine_code
def test_a_long_chain_does_not_follow_a_direction_without_curvature():
    """A chain of length 2 sinh(1) between (-1, cosh 1) and (1, cosh 1) hangs as cosh."""
    n = 300
    height, slope = ca.MX.sym("height", n + 1), ca.MX.sym("slope", n + 1)

    def integrals(rate):
        return (rate[1:] + rate[:-1]) / n

    arc, ends = ca.sqrt(1 + slope**2), height[[0, n]] - np.cosh(1)
    rows = ca.vertcat(ca.diff(height) - integrals(slope), ends, ca.sum1(integrals(arc)) - 2 * np.sinh(1))
    nlp = {"x": ca.vertcat(height, slope), "f": ca.sum1(integrals(height * arc)), "g": rows}
    along = np.linspace(-1, 1, n + 1)
    result, stats = solve(nlp, {"x0": np.r_[2 * along**2, 4 * along], "lbg": 0, "ubg": 0})
    assert stats["success"] and stats["iter_count"] <= 25
    np.testing.assert_allclose(result["x"][: n + 1], np.cosh(along), atol=1e-3)


@pytest.mark.parametrize("prefix", ["ppd", "ipopt"])
def test_acceptable_iter_buys_an_early_answer(prefix):
    """Each Newton step takes t to 3 t / 4, so its gradient is 5 (3 / 4)^(4 k)."""

    def iterations(**options):
        own = {"print_level": 0, "tol": 1e-12, "acceptable_tol": 0.05} | options
        solver = casppd.nlpsol("S", "ppd", {"x": t, "f": ca.fabs(t) ** 5}, {prefix: own, "print_time": False})
        solver(x0=1)
        assert solver.stats()["success"]
        return solver.stats()["iter_count"]

    assert iterations(acceptable_iter=4) - 3 == iterations(acceptable_iter=1) <= 6
    assert iterations() == iterations(acceptable_iter=0) > 20


def test_a_loose_tol_keeps_ipopts_limit_on_the_products():
    y = ca.SX.sym("y", 50)
    result, stats = solve({"x": y, "f": ca.sum1(ca.exp(y))}, {"x0": 2, "lbx": 0}, tol=0.1)
    assert stats["success"] and np.abs(flat(result["x"]) * result["lam_x"]).max() <= 1e-4
