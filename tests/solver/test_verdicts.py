"""Success means a solution, in whatever units; and one rule says which point is returned."""

import casadi as ca
import numpy as np
import pytest
from helpers import flat, hs71, solve

import casppd

x = ca.SX.sym("x", 2)


@pytest.mark.parametrize("seed", range(25))
def test_hs71_in_any_units(seed):
    nlp, given = hs71()
    of_x, of_g, of_f = (10 ** np.random.default_rng([seed, size]).uniform(-12, 12, size) for size in (4, 2, 1))
    f, g = ca.Function("fg", [nlp["x"]], [nlp["f"], nlp["g"]])(nlp["x"] / of_x)
    arguments = {name: np.multiply(value, of_g if name[-1] == "g" else of_x) for name, value in given.items()}
    result, stats = solve({"x": nlp["x"], "f": of_f * f, "g": of_g * g}, arguments)
    assert stats["success"]
    np.testing.assert_allclose(result["x"] / of_x, [1, 4.7429996, 3.8211500, 1.3794083], rtol=1e-5)


@pytest.mark.parametrize("weight", [1e-7, 1e-10, 1e-13])
@pytest.mark.parametrize("units", [(6e-4, 6e-8), (2e-3, 1e9), (1e-3, 1e-3)])
def test_a_tiny_objective_behind_small_variables(units, weight):
    """If guesses of about 1e-3 counted as of size 1, this objective would not be small."""
    u, v = ca.vertsplit(x / np.array(units))
    nlp = {"x": x, "f": weight * (100 * (v - u**2) ** 2 + (1 - u) ** 2)}
    result, stats = solve(nlp, {"x0": np.multiply(units, [-2, 1]), "lbx": np.multiply(units, [-np.inf, -1.5])})
    assert stats["success"]
    np.testing.assert_allclose(result["x"], units, rtol=1e-4)


def test_a_guess_outside_its_bound_still_tells_the_size():
    u, v = x[0] / 1e-8, x[1]
    result, stats = solve(
        {"x": x, "f": (u - 2) ** 2 + v**2, "g": 1 - u**3 - v}, {"x0": [-2e-8, -2], "lbx": 0, "lbg": 0}
    )
    assert stats["success"] and stats["iter_count"] < 20
    np.testing.assert_allclose(result["x"] / [1e-8, 1], [1, 0], atol=1e-6)


@pytest.mark.parametrize("upper", [np.inf, 1.0])
@pytest.mark.parametrize("guess", [4.7e-12, 1e-11])
def test_capacitance_in_farad(guess, upper):
    times = np.linspace(1e-7, 2e-5, 25)
    misfit = x[0] * ca.exp(-times / (1e6 * x[1])) - 5 * np.exp(-times / 4.7e-6)
    result, stats = solve({"x": x, "f": ca.sumsqr(misfit)}, {"x0": [5, guess], "lbx": 0, "ubx": [np.inf, upper]})
    assert stats["success"]
    np.testing.assert_allclose(result["x"], [5, 4.7e-12], rtol=1e-5)


@pytest.mark.parametrize("guess", [1e-7, 1e-3, 0.03, 1.0, 50.0])
def test_solubility_product_of_1e_minus_17(guess):
    rows = ca.vertcat(x[0] * x[1] - 8.5e-17, x[0] - 2 * x[1])
    result, stats = solve({"x": x, "g": rows}, {"x0": guess, "lbx": 0, "lbg": 0, "ubg": 0})
    assert stats["success"]
    np.testing.assert_allclose(result["x"], np.sqrt(8.5e-17 / 2) * np.array([2, 1]), rtol=1e-3)


@pytest.mark.parametrize("weight", [1e6, 1e12, 1e15])
def test_a_slack_weight_does_not_hide_the_cost(weight):
    y, slack = ca.SX.sym("y", 5), ca.SX.sym("slack")
    targets = np.array([0.2, 0.4, 0.9, 1.5, 3.0])
    nlp = {"x": ca.vertcat(y, slack), "f": ca.sum1(ca.cosh(y - targets)) + weight * slack, "g": y - slack}
    result, stats = solve(nlp, {"lbx": [-np.inf] * 5 + [0], "ubg": 1})
    assert stats["success"]
    np.testing.assert_allclose(result["x"][:5], np.minimum(targets, 1), atol=1e-5)


@pytest.mark.parametrize("max_iter", [40, 3000])
def test_a_saddle_that_was_left_is_no_answer(max_iter):
    nlp = {"x": x, "f": x[1], "g": x[0] ** 2 + 4 * x[1] ** 2}
    result, stats = solve(nlp, {"x0": [0, 1], "lbg": 1}, max_iter=max_iter)
    assert not stats["success"]
    assert max_iter == 40 or stats["return_status"] == "Diverging_Iterates" and result["f"][0] < -1e6


def test_an_inflection_is_no_answer():
    result, stats = solve({"x": x, "f": x[0] ** 3 + x[0] ** 4 + x[1] ** 2}, {"x0": 1})
    assert stats["success"] and result["x"][0] == pytest.approx(-0.75)


def test_unreachable_tol_ends_soon_with_the_right_multipliers():
    nlp = {"x": x, "f": ca.exp(x[0]) + ca.cosh(x[1] - 0.3), "g": ca.sin(x[0]) + x[1] / 3}
    ordinary, _ = solve(nlp, {"lbg": 0.7, "ubg": 0.7})
    strict, stats = solve(nlp, {"lbg": 0.7, "ubg": 0.7}, tol=1e-19)
    assert stats["success"] and stats["iter_count"] < 40
    np.testing.assert_allclose(strict["lam_g"], ordinary["lam_g"], rtol=1e-7)


def with_options(nlp, arguments, options):
    solver = casppd.nlpsol("S", "ppd", nlp, {"ppd.print_level": 0} | options)
    return solver(**arguments), solver.stats()


@pytest.mark.parametrize(
    ("options", "gap", "succeeds"),
    [
        ({"ppd.tol": 1e-2}, 1e-3, False),
        ({"ppd.tol": 1e-2}, 1e-5, True),
        ({"ppd.tol": 1e-2, "ipopt.constr_viol_tol": 1e-2}, 1e-3, True),
        ({"ipopt.tol": 1e-2, "ppd.constr_viol_tol": 1e-6}, 1e-5, False),
        ({"ipopt.acceptable_tol": 1e-2}, 1e-3, True),
        ({"ipopt.acceptable_tol": 1e-2, "ipopt.acceptable_constr_viol_tol": 1e-4}, 1e-3, False),
        ({"ipopt.acceptable_tol": 1e3}, 0.1, False),
    ],
)
def test_contradicting_rows_under_loose_tolerances(options, gap, succeeds):
    nlp, sides = {"x": x, "f": ca.sumsqr(x), "g": ca.repmat(x[0] - 2 * x[1], 2)}, [1, 1 + gap]
    assert with_options(nlp, {"lbg": sides, "ubg": sides}, options)[1]["success"] == succeeds


def test_absolute_limits_on_the_gradient_and_the_products():
    nlp = {"x": x, "f": 1e4 * ((x[0] - 1) ** 4 + x[1])}
    result, stats = with_options(
        nlp, {"lbx": 0}, {"ipopt": {"tol": 1e-2, "dual_inf_tol": 1e-9, "compl_inf_tol": 1e-10}}
    )
    point, lam = flat(result["x"]), flat(result["lam_x"])
    assert stats["return_status"] == "Solve_Succeeded"
    assert abs(4e4 * (point[0] - 1) ** 3 + lam[0]) <= 1e-9 and np.abs(lam * point).max() <= 1e-10


@pytest.mark.parametrize("evaluation", ["casadi", "patterns"])
@pytest.mark.parametrize("row", [ca.fmod(x[0], 4), x[0] - 4 * ca.floor(x[0] / 4), ca.remainder(x[0], 4)], ids=str)
def test_a_constant_slope_makes_no_bound(row, evaluation):
    result, stats = solve({"x": x, "f": ca.sumsqr(x - 9), "g": row}, {"x0": 8.8, "ubg": 1.5}, evaluation=evaluation)
    assert stats["success"] and np.allclose(result["x"], 9)


def test_rows_in_a_changed_order_keep_their_own_bounds():
    z = ca.MX.sym("z", 4)
    g = ca.vertcat(ca.vec(ca.sparsity_cast(z, ca.Sparsity.diag(4)) @ np.eye(4)[:, ::-1] @ np.ones(4)), z[0] * z[1])
    result, _ = solve({"x": z, "f": ca.sumsqr(z - 9), "g": g}, {"ubg": [1, 2, 3, 4, 50]}, evaluation="casadi")
    np.testing.assert_allclose(result["x"], [1, 2, 3, 4], atol=1e-7)


@pytest.mark.machine_code
def test_tiny_violations_do_not_buy_the_objective():
    """A concave fit to convex data: its third differences are tiny, and their multipliers huge."""
    n = 2000
    y, t = ca.MX.sym("y", n), np.linspace(0, 1, n)
    result, stats = solve({"x": y, "f": ca.sumsqr(y - t**2), "g": ca.diff(y, 2)}, {"ubg": 0})
    assert stats["success"]
    assert result["f"][0] == pytest.approx(np.polyfit(t, t**2, 1, full=True)[1][0], rel=1e-5)


@pytest.mark.parametrize("guess", [(325, 325, 10), (325, 320, 10), (310, 335, 20), (340, 300, 5), (330, 330, 50)])
def test_huge_derivatives_beside_a_singularity_excuse_no_row(guess):
    """Equal flows make a heat exchanger's log mean 0/0. In the limit, Q = 70 C N / (1 + N) with N = U A / C."""
    hot, cold, area = ca.vertsplit(unknowns := ca.SX.sym("unknowns", 3))
    duty, one_end, other_end = 4180.0 * (360 - hot), 360 - cold, hot - 290
    transfer = 500 * area * (one_end - other_end) / ca.log(one_end / other_end)
    rows = ca.vertcat(duty - 4180.0 * (cold - 290), duty - transfer)
    limits = {"lbx": [291, -np.inf, 0], "ubx": [np.inf, 359, np.inf], "lbg": 0, "ubg": 0}
    result, stats = solve({"x": unknowns, "f": 200 * area - 0.1 * duty, "g": rows}, limits | {"x0": guess})
    if stats["success"]:
        assert result["x"][2] == pytest.approx(26.612389, abs=0.05) and abs(result["g"][1]) < 1
    else:
        assert 1 in stats["diagnosis"]["rows"]
