"""Models in natural units, from crude guesses: each converges, or ends soon with its cause."""

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET_IPOPT, solve

import casppd


def shoot(opti, rate, X, U, duration):
    h = duration / U.size2()
    for k in range(U.size2()):
        opti.subject_to(X[:, k + 1] == X[:, k] + h * rate(X[:, k] + h / 2 * rate(X[:, k], U[:, k]), U[:, k]))


def attempt(opti, **options):
    opti.solver("ppd", {}, {"print_level": 0} | options)
    try:
        opti.solve()
    except RuntimeError as error:
        return opti.stats() | {"error": str(error)}
    return opti.stats()


def train(distance, steps=24):
    opti = casppd.Opti()
    X, U, T = opti.variable(2, steps + 1), opti.variable(1, steps), opti.variable()
    shoot(opti, lambda x, u: ca.vertcat(x[1], u / 4e5 - 2e-5 * x[1] ** 2), X, U, T)
    opti.subject_to([X[:, 0] == 0, X[:, -1] == [distance, 0], opti.bounded(-3e5, U, 3e5), X[1, :] >= 0, T >= 0])
    opti.minimize(T)
    opti.set_initial(T, 1)
    return opti, X, T


@pytest.mark.parametrize("distance", [2e3, 2e4, 1e5])
def test_least_time_from_a_guess_of_one_second(distance):
    opti, X, T = train(distance)
    stats = attempt(opti)
    assert stats["success"] and stats["iter_count"] < 150
    found, estimate = opti.value(T), 2 * np.sqrt(distance / 0.75)
    opti.set_initial(T, estimate)
    opti.set_initial(X, np.array([np.linspace(0, distance, 25), np.full(25, distance / estimate)]))
    opti.solver("ipopt", QUIET_IPOPT)
    assert found == pytest.approx(opti.solve().value(T), rel=1e-6)


def test_cost_is_not_bought_with_infeasibility():
    x = ca.SX.sym("x", 2)
    result, stats = solve(
        {"x": x, "f": -1e3 * (x[0] * x[1]) ** 3, "g": ca.sumsqr(x)}, {"x0": [1, 0.1], "lbg": 50, "ubg": 50}
    )
    assert stats["success"] and np.allclose(np.abs(result["x"]), 5)


def test_guess_on_a_line_of_symmetry():
    opti = casppd.Opti()
    X, U = opti.variable(2, 31), opti.variable(2, 30)
    shoot(opti, lambda x, u: u, X, U, 1.0)
    opti.subject_to([X[:, 0] == [-2, 0], X[:, -1] == [2, 0], ca.sum1(X**2) >= 1])
    opti.minimize(ca.sumsqr(U) / 30)
    opti.set_initial(X[0, :], np.linspace(-2, 2, 31))
    stats = attempt(opti)
    assert stats["success"] and stats["iter_count"] < 400
    assert opti.value(opti.f) == pytest.approx((2 * np.sqrt(3) + np.pi / 3) ** 2, rel=2e-3)


def test_an_invariant_that_the_steps_keep_only_nearly():
    opti = casppd.Opti()
    X, U = opti.variable(2, 41), opti.variable(1, 40)
    shoot(opti, lambda x, u: u * ca.vertcat(-x[1], x[0]), X, U, 1.0)
    opti.subject_to([X[:, 0] == [1, 0], X[1, -1] == np.sin(0.4), ca.sum1(X**2) == 1])
    opti.minimize(ca.sumsqr(U) / 40)
    opti.set_initial(X[0, :], 1)
    stats = attempt(opti)
    assert stats["success"] and stats["iter_count"] < 200 and opti.value(opti.f) == pytest.approx(0.16, rel=1e-3)


def test_nearly_dependent_rows_are_named():
    x = ca.SX.sym("x", 2)
    rows, sides = ca.vertcat(x[0] + x[1], x[0] ** 2, x[0] + x[1]), [1, 0.25, 1 + 1e-7]
    _, stats = solve({"x": x, "f": ca.sumsqr(x), "g": rows}, {"x0": 1, "lbg": sides, "ubg": sides})
    assert stats["return_status"] == "Solved_To_Acceptable_Level" and stats["iter_count"] < 60
    message = stats["diagnosis"]["message"]
    assert set(stats["diagnosis"]["rows"]) == {0, 2} and "nearly dependent" in message and "kink" not in message


def test_the_variable_that_runs_away_is_named():
    opti = casppd.Opti()
    X, U, T = opti.variable(2, 11), opti.variable(1, 10), opti.variable()
    shoot(opti, lambda x, u: ca.vertcat(x[1], u), X, U, T)
    opti.subject_to([X[:, 0] == 0, X[:, -1] == [1, 0], opti.bounded(-1, U, 1)])
    opti.minimize(T)
    opti.set_initial(T, -3)
    stats = attempt(opti)
    assert stats["return_status"] == "Diverging_Iterates" and stats["diagnosis"]["variables"][0] == opti.nx - 1
    assert stats["iter_count"] < 1000


def test_a_kink_is_named_with_its_line():
    opti = casppd.Opti()
    x, table = opti.variable(3), ca.interpolant("table", "linear", [[-9, 0.31, 9]], [9, 0, 9])
    opti.minimize(table(x[0] ** 3 + x[1]) + 0.1 * ca.sumsqr(x))
    opti.subject_to(x[2] >= x[0] ** 2 + 1)
    stats = attempt(opti)
    assert not stats["success"] and stats["iter_count"] < 2000
    assert "kinks" in stats["error"] and f"the objective: at {__file__}" in stats["error"]


def test_a_smooth_model_has_no_kinks():
    stats = attempt(train(2e3)[0], max_iter=3)
    assert not stats["success"] and "kink" not in stats["error"]


def test_projection_is_the_default_where_the_blocks_are_small():
    assert attempt(train(2e4)[0])["t_wall_projection"] > 0
    assert attempt(train(2e4)[0], convexify="shift")["t_wall_projection"] == 0
    x = ca.SX.sym("x", 100)
    _, stats = solve({"x": x, "f": ca.sum1(ca.cos(x[1:] * x[:-1])) + ca.sumsqr(x) / 100}, {"x0": 1})
    assert stats["success"] and stats["t_wall_projection"] == 0 and max(stats["iterations"]["regularization_size"]) > 0


@pytest.mark.parametrize("highest", [10, 30])
@pytest.mark.machine_code
def test_equations_among_many_local_minima_of_the_violation(highest):
    x, frequencies = ca.SX.sym("x", 400), np.linspace(1, highest, 400)
    rows = ca.sin(frequencies * x) - 0.05 * ca.vertcat(x[-1], x[:-1]) - 0.1 * x
    result, stats = solve({"x": x, "g": rows}, {"x0": 1, "lbg": 0, "ubg": 0})
    found = result["x"]
    assert stats["success"]
    np.testing.assert_allclose(np.sin(frequencies * found), 0.05 * np.roll(found, 1) + 0.1 * found, atol=1e-7)


@pytest.mark.machine_code
def test_a_hanging_chain_does_not_fly_off_after_a_rescaling():
    n = 400
    height, slope, place = ca.SX.sym("height", n + 1), ca.SX.sym("slope", n + 1), np.linspace(0, 1, n + 1)
    arc, weights = ca.sqrt(1 + slope**2), np.r_[0.5, np.ones(n - 1), 0.5] / n
    rows = [
        ca.diff(height) - (slope[1:] + slope[:-1]) / (2 * n),
        ca.dot(weights, arc) - 4,
        height[0] - 1,
        height[n] - 3,
    ]
    nlp = {"x": ca.vertcat(height, slope), "f": ca.dot(weights, height * arc), "g": ca.vertcat(*rows)}
    guess = np.r_[1 + 4 * place * (place - 0.5), 8 * place - 2]
    result, stats = solve(nlp, {"x0": guess, "lbg": 0, "ubg": 0})
    assert stats["success"] and min(stats["iterations"]["obj"]) > -1e5
    assert result["f"] == pytest.approx(5.0685, abs=3e-4)  # the catenary's


@pytest.mark.parametrize("ratios", [(1.54, 0.62), (1.9, 0.5), (1.3, 0.75)])
def test_a_flash_whose_phases_are_guessed_nearly_equal(ratios):
    """The split is then undetermined, and the first Jacobian singular. For two components it has a closed form."""
    flows, liquid, vapour, pressures = (ca.SX.sym(name, 2) for name in "Fxyp")
    rows = [flows[0] * liquid + flows[1] * vapour - 0.5, ca.sum1(flows) - 1, ca.sum1(liquid - vapour)]
    rows += [1e5 * vapour - liquid * pressures, ca.log(pressures / (1e5 * ca.DM(ratios)))]
    nlp = {"x": ca.vertcat(flows, liquid, vapour, pressures), "g": ca.vertcat(*rows)}
    bounds = {"lbx": [-np.inf] * 2 + [0] * 4 + [1e4] * 2, "ubx": [np.inf] * 2 + [1] * 4 + [5e6] * 2, "lbg": 0, "ubg": 0}
    guess = [0.5, 0.5, 0.5 + 1e-12, 0.5 - 1e-12, 0.5, 0.5, *(1e5 * each for each in ratios)]
    result, stats = solve(nlp, {"x0": guess} | bounds)
    assert result["x"][1] == pytest.approx(-sum(0.5 / (each - 1) for each in ratios))
    assert stats["success"] and stats["iter_count"] <= 12


@pytest.mark.parametrize("steps", [15, 16, 17, 18])
def test_an_acceptable_point_is_not_left_for_rows_that_cannot_hold(steps):
    """A unit vector is turned by 2 rad in 1 s. Runge-Kutta shortens it by some 1e-8 a step, so no point meets tol."""
    vector, rate = ca.SX.sym("v", 3, steps + 1), ca.SX.sym("w", 3, steps)
    rows = [vector[:, 0] - [1, 0, 0], vector[:, -1] - [np.cos(2), np.sin(2), 0], ca.sum1(vector**2).T - 1]
    for k in range(steps):
        term = reached = vector[:, k]
        for order in range(1, 5):
            term = ca.cross(rate[:, k], term) / steps / order
            reached = reached + term
        rows.append(vector[:, k + 1] - reached)
    nlp = {"x": ca.veccat(vector, rate), "f": ca.sumsqr(rate) / steps, "g": ca.vertcat(*rows)}
    result, stats = solve(nlp, {"x0": [1, 0, 0] * (steps + 1) + [0, 0, 1] * steps, "lbg": 0, "ubg": 0})
    assert stats["success"] and stats["iter_count"] < 60
    assert result["f"][0] == pytest.approx(4.0, abs=1e-3)
