"""The same problems and options through every front end, against closed forms."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
from front_ends import FRONT_ENDS, WITH_SCALING, Problem

from casppd.solver.state.status import Status

INF = np.inf
# The point of the unit circle that is nearest to (3, 4) is (0.6, 0.8), with the multiplier 4.
CIRCLE = Problem(lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, lambda x: [x[0] ** 2 + x[1] ** 2], [-INF], [1])
HILL = CIRCLE._replace(f=lambda x: -CIRCLE.f(x))
LARGE = Problem(
    lambda x: (x[0] / 1e10 - 1.5) ** 2 + (x[1] / 1e10 - 1.5) ** 2, lambda x: [x[0] * x[1]], [1e20], [1e20], (2e10, 1e10)
)
CONTRADICTION = Problem(lambda x: x[0] ** 2 + x[1] ** 2, lambda x: [x[0] + x[1], x[0] + x[1]], [1, 1.001], [1, 1.001])

SOLVED = {
    "plain": (CIRCLE, {}, [0.6, 0.8], [4]),
    "maximised": (HILL, {"obj_scaling_factor": -2.0}, [0.6, 0.8], [-4]),
    "unset": (CIRCLE, {"tol": None, "max_iter": None, "mu_target": None}, [0.6, 0.8], [4]),
    "any case": (CIRCLE, {"hessian_approximation": "Limited-Memory", "sb": "YES"}, [0.6, 0.8], [4]),
    "no limits": (CIRCLE, {"max_cpu_time": INF, "max_wall_time": INF, "max_iter": INF}, [0.6, 0.8], [4]),
    "large equality": (LARGE, {}, [1e10, 1e10], [1e-20]),
    "stated infinity": (LARGE, {"nlp_upper_bound_inf": 1e19}, [1e10, 1e10], [1e-20]),
    "large bound is none": (LARGE._replace(lbg=[0]), {}, [1.5e10, 1.5e10], [0]),
    "raised infinity": (LARGE._replace(lbg=[0]), {"nlp_upper_bound_inf": 1e30}, [1e10, 1e10], [1e-20]),
    "lowered infinity": (CIRCLE._replace(ubg=[9]), {"nlp_upper_bound_inf": 5.0}, [3, 4], [0]),
}
every_front_end = pytest.mark.parametrize("solve", FRONT_ENDS)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.CRITICAL, "pyomo")


@every_front_end
@pytest.mark.parametrize("case", SOLVED)
def test_solution_and_multiplier(solve, case):
    problem, options, x, lam_g = SOLVED[case]
    found = solve(problem, options)
    assert found.status is Status.SOLVED
    np.testing.assert_allclose(found.x, x, rtol=1e-6)
    np.testing.assert_allclose(found.lam_g, lam_g, rtol=1e-5, atol=0 if any(lam_g) else 1e-8)


@every_front_end
def test_limits(solve):
    assert solve(CIRCLE, {"max_iter": 1}).status is Status.ITERATION_LIMIT
    assert solve(CIRCLE, {"max_cpu_time": 1e-9}).status is Status.TIME_LIMIT


@every_front_end
def test_the_diagnosis_of_a_maximisation_has_the_users_sign(solve):
    found = solve(Problem(lambda x: x[0] - x[1] ** 2, lambda x: [x[0] + x[1]], [0], [INF]), {"obj_scaling_factor": -1})
    assert found.status is Status.DIVERGING
    assert float(re.search(r"reached (\S+)", found.message)[1]) > 1e10


@every_front_end
def test_the_log_file_has_its_own_level_and_the_users_sign(solve, capsys):
    solve(HILL, {"obj_scaling_factor": -1, "print_level": 0, "output_file": "My Log", "file_print_level": 5})
    text = Path("My Log").read_text()
    last_iteration = text.partition("\n\nNumber of Iterations")[0].splitlines()[-1]
    assert float(last_iteration[5:19]) == pytest.approx(-16)
    assert float(re.search(r"Objective\.+: +\S+ +(\S+)", text)[1]) == pytest.approx(-16)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("solve", FRONT_ENDS)
def test_the_option_file(solve):
    Path("ipopt.opt").write_text("# few\nMax_Iter\n1 max_iter 100\n")
    Path("other#1").write_text("max_iter 100")
    assert solve(CIRCLE, {}).status is Status.ITERATION_LIMIT
    assert solve(CIRCLE, {"option_file_name": "other#1"}).status is Status.SOLVED


@every_front_end
@pytest.mark.parametrize("options", [{"tol": -1.0}, {"max_cpu_time": "soon"}, {"hessian_approximation": "none"}])
def test_a_bad_option_is_refused(solve, options):
    with pytest.raises(ValueError):
        solve(CIRCLE, options)


@pytest.mark.parametrize("solve", WITH_SCALING)
def test_under_user_scaling_the_limits_and_results_are_in_the_users_units(solve):
    options = {"nlp_scaling_method": "user-scaling"}
    found = solve(CIRCLE, options, ([1e3, 1e-2], [50]))
    np.testing.assert_allclose([*found.x, *found.lam_g], [0.6, 0.8, 4], rtol=1e-6)
    options |= {"tol": 1e-2, "constr_viol_tol": 1e-6, "acceptable_constr_viol_tol": 1e-6}
    found = solve(CONTRADICTION, options, ([1, 1], [1e-6, 1e-6]))
    assert not found.status.success and "0.0005" in found.message


@pytest.mark.parametrize("solve", WITH_SCALING)
def test_user_scaling_is_used_only_when_it_is_asked_for(solve, capsys):
    """The guess is moved off its bound by a share of the variable's size."""
    problem, scaling = CIRCLE._replace(x0=(0, 0), lbx=(0, 0)), ([1024, 1024], [1])
    plain, scaled = (
        solve(problem, {"max_iter": 0} | own, scaling) for own in ({}, {"nlp_scaling_method": "user-scaling"})
    )
    assert scaled.x[0] < plain.x[0]
