import inspect

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET, QUIET_IPOPT, flat, model

import casppd


def build(solver, kind=casppd.Opti, scaled=False):
    opti = kind()
    x, y, p = opti.variable(2), opti.variable(), opti.parameter()
    constraints = [ca.sumsqr(x) + y**2 <= 4, x[0] + 2 * x[1] == p * y, opti.bounded(-1, 3 * y, p), x[1] >= 0.25]
    if scaled:
        opti.set_linear_scale(x, 10, 1)
    for constraint in constraints:
        opti.subject_to(constraint, 7 if scaled else 1)
    opti.minimize(ca.sumsqr(x - ca.DM([3, -2])) + (y - p) ** 2, *[5] * scaled)
    opti.set_value(p, 2)
    opti.set_initial(x, 0.5)
    opti.solver(solver, QUIET if solver == "ppd" else QUIET_IPOPT)
    return opti, x, y, p, constraints


def answers(sol, opti, x, y, p, constraints):
    return np.hstack([flat(sol.value(each)) for each in (x, y * p, opti.f, opti.lam_g, *map(opti.dual, constraints))])


@pytest.mark.parametrize("scaled", [False, True])
def test_values_and_duals_match_ipopt(scaled):
    ours, theirs = build("ppd", scaled=scaled), build("ipopt", scaled=scaled)
    np.testing.assert_allclose(answers(ours[0].solve(), *ours), answers(theirs[0].solve(), *theirs), atol=1e-6)
    assert "factorisation_count" in ours[0].stats() and "factorisation_count" not in theirs[0].stats()
    assert ours[0].return_status() == theirs[0].return_status() == "Solve_Succeeded"


def test_solve_takes_a_plain_opti_and_leaves_it_its_solver():
    parts = build("ipopt", ca.Opti)
    sol = casppd.solve(parts[0], QUIET)
    assert "factorisation_count" in sol.stats()
    np.testing.assert_array_equal(parts[0].value(parts[1]), sol.value(parts[1]))
    np.testing.assert_allclose(answers(sol, *parts), answers(parts[0].solve(), *parts), atol=1e-6)


def test_changes_between_solves_and_a_solution_is_a_snapshot():
    opti = casppd.Opti()
    x, p = opti.variable(), opti.parameter()
    opti.minimize((x - p) ** 2)
    opti.solver("ppd", {}, {"print_level": 0})
    opti.set_value(p, 1)
    first = opti.solve()
    opti.set_value(p, 5)
    second = opti.solve()
    opti.subject_to(x <= 3)
    third = opti.copy().solve()
    assert [sol.value(x) for sol in (first, second, third)] == pytest.approx([1, 5, 3])


def test_restart_from_a_solution():
    opti = model("race_car")["problem"](30)
    opti.solver("ppd", QUIET)
    sol = opti.solve()
    opti.set_initial(sol.value_variables())
    assert opti.solve().stats()["iter_count"] <= 3
    opti.set_initial(opti.lam_g, sol.value(opti.lam_g))
    assert opti.solve().stats()["iter_count"] <= 1


def test_simple_bounds_protect_the_domain():
    opti = casppd.Opti()
    x, seen = opti.variable(), []
    opti.minimize(10 * x - ca.log(x))
    opti.subject_to(bound := 2 * x >= 1)
    opti.callback(lambda number: seen.append(opti.debug.value(x)))
    opti.solver("ppd", QUIET)
    sol = opti.solve()
    assert min(seen) >= 0.5 and len(seen) == sol.stats()["iter_count"] + 1
    assert (sol.value(x), sol.value(opti.dual(bound))) == pytest.approx((0.5, 4))


def test_exception_in_a_callback_comes_through():
    opti, *_ = build("ppd")
    opti.callback(lambda number: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        opti.solve()
    opti.callback()
    assert opti.solve().stats()["success"]


def test_limits_raise_unless_solve_limited():
    opti, x, *_ = build("ppd")
    opti.solver("ppd", QUIET, {"max_iter": 2})
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        opti.solve()
    np.testing.assert_array_equal(opti.debug.value(x), opti.solve_limited().value(x))
    assert opti.debug.stats()["iter_count"] == 2


def test_failure_names_the_line_of_the_constraint(capsys):
    opti = casppd.Opti()
    x = opti.variable(2)
    opti.subject_to(x[0] - x[1] <= 5)
    opti.subject_to(ca.sumsqr(x) <= -1)
    place = f"{__file__}:{inspect.currentframe().f_lineno - 1}"
    opti.solver("ppd", {}, {"print_level": 1})
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected") as caught:
        opti.solve()
    assert (
        place in str(caught.value)
        and place in opti.stats()["diagnosis"]["message"]
        and place in capsys.readouterr().out
    )
    opti.debug.show_infeasibilities(1e-6)
    assert capsys.readouterr().out.count("(viol 1)") == 1


@pytest.mark.parametrize("scaled", [False, True])
def test_to_function(scaled):
    opti, x, _, p, constraints = build("ppd", scaled=scaled)
    function = opti.to_function("law", [p, x], [x, opti.dual(constraints[2])], ["p", "guess"], ["x", "dual"])
    reference, x, _, p, constraints = build("ipopt")
    for value in (2.0, 1.5):
        reference.set_value(p, value)
        sol, result = reference.solve(), function(p=value, guess=0.3)
        np.testing.assert_allclose(flat(result["x"]), sol.value(x), atol=1e-6)
        np.testing.assert_allclose(flat(result["dual"]), sol.value(reference.dual(constraints[2])), atol=1e-6)


def test_integers_and_matrix_inequalities_are_refused():
    opti, x, *_ = build("ppd")
    opti.set_domain(x, "integer")
    with pytest.raises(ValueError, match="test_opti.py:.* is an integer"):
        opti.solve()
    opti, *_ = build("ppd")
    opti.subject_to(opti.variable(2, 2, "symmetric") >= ca.DM.eye(2))
    with pytest.raises(RuntimeError, match="matrix inequality"):
        opti.solve()


def test_parameter_without_a_value():
    opti, x, *_ = build("ppd")
    opti.subject_to(x[0] <= opti.parameter())
    with pytest.raises(RuntimeError, match="forgotten to assign a value"):
        opti.solve()
