"""Rates of controls, soft constraints, discrete time, guesses, and what a problem says when it is wrong."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET, ROOT

from casppd import control


def move(**options):
    """From rest to rest over 1 m in 1 s: u = 6 - 12 t, and the integral of u^2 is 12."""
    ocp = control.Problem(**options)
    x, v, u = ocp.state("position"), ocp.state("speed"), ocp.control("force")
    ocp.set_der(x, v)
    ocp.set_der(v, u)
    ocp.subject_to([ocp.initial([x, v]) == 0, ocp.final([x, v]) == [1, 0]])
    ocp.minimize(ocp.integral(u**2))
    return ocp, x, v, u


@pytest.mark.parametrize(
    ("scheme", "accuracy"),
    [
        (control.Radau(10, 5), 1e-6),
        (control.Adaptive(), 1e-5),
        (control.FiniteElements(10, 5), 1e-2),
        (control.Shooting(400), 3e-2),
    ],
    ids=repr,
)
def test_least_jerk(scheme, accuracy):
    ocp, _, _, u = move()
    ocp.subject_to([ocp.initial(u) == 0, ocp.final(u) == 0])
    ocp.minimize(ocp.integral(ocp.der(u) ** 2), nominal=720)
    assert ocp.solve(scheme, opts=QUIET).objective == pytest.approx(720, rel=accuracy)


@pytest.mark.parametrize("scheme", [control.Radau(4), control.Shooting(4), control.Adaptive()], ids=repr)
def test_a_soft_limit_is_passed_by_what_its_weight_allows(scheme):
    ocp = control.Problem(final_time=2.0)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.set_der(x, u)
    ocp.subject_to(ocp.initial(x) == 0)
    ocp.subject_to(u <= 1, penalty=2, nominal=10)
    ocp.subject_to(ocp.final(x) == 10, penalty=1)
    ocp.minimize(ocp.integral((u - 3) ** 2))
    solution = ocp.solve(scheme, opts=QUIET)
    assert solution.value(u, 1) == pytest.approx(2.5) and solution.objective == pytest.approx(0.5 + 6 + 5)
    assert repr(ocp) == "Problem(states x; controls u)" and len(solution.plot()) == 2


def test_discrete_time():
    ocp = control.Problem(final_time=1.5)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.set_next(x, 2 * x + u)
    ocp.subject_to([ocp.initial(x) == 1, ocp.final(x) == 0])
    ocp.minimize(ocp.integral(u**2))
    solution = ocp.solve(control.Shooting(3), opts=QUIET)
    np.testing.assert_allclose(solution.value(u, [0.25, 0.75, 1.25]), -8 / 21 * np.array([4, 2, 1]))
    assert solution.objective == pytest.approx(0.5 * 64 / 21) and solution.error == 0
    np.testing.assert_allclose(solution.simulate().value(x), solution.value(x), atol=1e-8)
    with pytest.raises(ValueError, match="set_next need control.Shooting"):
        ocp.solve(opts=QUIET)


def test_guesses_from_a_ramp_and_from_a_table():
    ocp, x, _, _ = move(final_time=(6, 9, 12), initial_time=5)
    ocp.set_initial(x, control.ramp(2, 4))
    ocp.set_initial("speed", [0, 8], times=[5, 9])
    guess = ocp.transcribe(control.Shooting(2)).arguments["x0"]
    np.testing.assert_allclose(guess[:6], [2, 0, 3, 4, 4, 8])


def test_a_path_constraint_holds_at_a_free_start():
    ocp = control.Problem()
    x = ocp.state("x")
    ocp.set_der(x, -5 * x)
    ocp.subject_to(x**3 <= 1)
    ocp.minimize(-ocp.initial(x))
    assert ocp.solve(control.Radau(10), opts=QUIET).objective == pytest.approx(-1)


def test_infinite_limits_and_matrix_parameters():
    ocp, x, v, u = move()
    limit, matrix = ocp.parameter("limit", value=np.inf), ocp.parameter("A", (2, 2), value=[[0, 1], [0, 0]])
    ocp.subject_to([ca.vertcat(v, u) <= np.array([2, np.inf]), x <= limit])
    solution = ocp.solve(opts=QUIET)
    assert solution.objective == pytest.approx(12)
    np.testing.assert_allclose(solution.value(matrix @ ca.vertcat(x, v), 0.5), [1.5, 0])
    np.testing.assert_array_equal(solution.value("A"), [[0, 1], [0, 0]])


def test_a_solution_keeps_its_dynamics():
    ocp, x, v, u = move()
    first = ocp.solve(opts=QUIET)
    ocp.set_der(v, 2 * u)
    assert first.simulate().value(x, 1) == pytest.approx(1)


def test_a_loose_start_and_a_high_index_warn():
    ocp, x, _, _ = move()
    later = ocp.phase("later")
    later.set_der(later.state("positon"), 1)
    with pytest.warns(UserWarning, match="'positon' of phase 'later' has no namesake"):
        ocp.transcribe()
    ocp, x, _, _ = move()
    ocp.subject_to(x == 3 * ocp.t**2 - 2 * ocp.t**3)
    with pytest.warns(UserWarning, match="index 3"):
        ocp.solve(opts=QUIET)


def test_a_diagnosis_names_the_constraint_and_its_line():
    ocp, _, v, _ = move()
    ocp.subject_to(v <= 0.5)
    message = ocp.solve(opts=QUIET).message
    assert f"the constraint on speed ({__file__}:" in message and "g[" not in message and "x[" not in message


def test_the_time_limit_is_for_the_whole_refinement():
    ocp, _, v, _ = move()
    ocp.subject_to(v <= 1.3)
    solution = ocp.solve(control.Adaptive(1e-12), opts=QUIET | {"ppd.max_wall_time": 1e-9})
    assert solution.stats()["return_status"] == "Maximum_WallTime_Exceeded" and len(solution.refinements) == 1


def everything():
    ocp, x, v, u = move(initial_time=1, final_time=2)
    wind = ocp.signal("wind", [1, 1.5, 2], [0, 1, 0], "cubic")
    ocp.set_der(v, u + wind * ocp.parameter("gain", value=2))
    ocp.subject_to(ocp.der(u) >= -10, penalty=0.1)
    ocp.subject_to(ocp.at(x, [1.5]) >= 0.55)
    coast = ocp.phase("coast", (0.1, 1, 2))
    coast.set_der(place := coast.state("position", guess=control.ramp(1, 2)), 1)
    coast.jump(place, 0.5)
    ocp.subject_to(coast.final(place) == 2)
    return ocp


@pytest.mark.machine_code
def test_problems_and_solutions_are_pickled_whole():
    solution = everything().solve(opts=QUIET)
    problem, loaded = pickle.loads(pickle.dumps((everything(), solution)))
    assert problem.solve(opts=QUIET).objective == pytest.approx(solution.objective, rel=1e-9)
    assert loaded.objective == solution.objective and loaded.final_time == pytest.approx(2.5)
    np.testing.assert_array_equal(loaded.costate("speed", [1.2, 1.7]), solution.costate("speed", [1.2, 1.7]))
    assert pickle.dumps(solution).count(b"casppd.") == 1


@pytest.mark.machine_code
def test_format_1_still_opens():
    stored = pickle.loads((ROOT / "tests" / "data" / "control-format-1.pickle").read_bytes())
    objective = everything().solve(opts=QUIET).objective
    assert stored["problem"].solve(opts=QUIET).objective == pytest.approx(objective)
    assert stored["solution"].objective == pytest.approx(objective)
    assert stored["controller"].step([0.1]) == pytest.approx(stored["next move"])
    assert stored["estimator"].step([0.3], [0.5]) == pytest.approx(stored["next estimate"])


def test_a_deep_copy_keeps_the_symbols():
    ocp, x, _, _ = move()
    assert copy.deepcopy(ocp).solve(opts=QUIET).value(x, 0.5) == pytest.approx(0.5)
