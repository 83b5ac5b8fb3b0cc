"""Covariances against the closed forms of linear regression and of its linearisation."""

import casadi as ca
import numpy as np
import pytest

import casppd
from casppd import control

SIGMA = 0.05
TIMES = np.linspace(0, 2, 9)
NOISE = SIGMA * np.random.default_rng(0).standard_normal(len(TIMES))
DESIGN = np.vander(TIMES, 3, increasing=True)
DATA = DESIGN @ [1, -2, 0.5] + NOISE
REGRESSION = SIGMA**2 * np.linalg.inv(DESIGN.T @ DESIGN)


def solved(opti, fitted, sign=1, **options):
    opti.minimize(sign * ca.sumsqr((fitted - DATA) / SIGMA) / 2)
    opti.solver("ppd", {}, {"print_level": 0} | options)
    return opti.solve()


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6, 1e5, 1]])
@pytest.mark.parametrize("options", [{}, {"hessian_approximation": "limited-memory"}, {"obj_scaling_factor": -1}])
def test_regression_with_redundant_rows_and_idle_bounds(units, options):
    opti = casppd.Opti()
    x, fitted, at = opti.variable(3), opti.variable(len(TIMES)), opti.parameter()
    coefficients = x / ca.DM(units)
    opti.subject_to([fitted == DESIGN @ coefficients, 2 * fitted[:3] == 2 * DESIGN[:3] @ coefficients])
    opti.subject_to([opti.bounded(-9, coefficients, 9), ca.sumsqr(fitted) <= 99])
    opti.set_initial(x, units)
    opti.set_value(at, 3)
    solution = solved(opti, fitted, options.get("obj_scaling_factor", 1), **options)
    opti.set_value(at, 4)  # which does not reach the solution
    np.testing.assert_allclose(solution.covariance(coefficients), REGRESSION, rtol=1e-7)
    np.testing.assert_allclose(solution.covariance(fitted), DESIGN @ REGRESSION @ DESIGN.T, rtol=1e-6)
    slope = np.exp(solution.value(coefficients[0])) * 3
    assert solution.covariance(at * ca.exp(coefficients[0])) == pytest.approx(slope**2 * REGRESSION[0, 0])


def test_linear_scales_change_nothing():
    opti = casppd.Opti()
    x = opti.variable(3)
    opti.set_linear_scale(x, [10, 0.1, 3], [1, 2, 3])
    opti.minimize(ca.sumsqr((DESIGN @ x - DATA) / SIGMA) / 2, 50)
    opti.solver("ppd", {}, {"print_level": 0})
    np.testing.assert_allclose(opti.solve().covariance([x[0], x[1:]]), REGRESSION, rtol=1e-7)


def test_an_active_bound_counts_as_an_equality():
    opti = casppd.Opti()
    x = opti.variable(3)
    opti.subject_to(x[2] <= 0)
    right = np.zeros((3, 3))
    right[:2, :2] = SIGMA**2 * np.linalg.inv(DESIGN[:, :2].T @ DESIGN[:, :2])
    np.testing.assert_allclose(solved(opti, DESIGN @ x).covariance(x), right, atol=1e-12)


def test_an_ill_conditioned_fit_is_still_determined():
    design = np.vander(TIMES + 4, 4)
    opti = casppd.Opti()
    x = opti.variable(4)
    inverse = np.linalg.pinv(design)
    np.testing.assert_allclose(solved(opti, design @ x).covariance(x), SIGMA**2 * inverse @ inverse.T, rtol=1e-4)


@pytest.mark.parametrize("combine", [ca.plus, ca.times, lambda a, b: a * ca.exp(b)])
@pytest.mark.parametrize(("is_bounded", "tol"), [(False, 1e-8), (True, 1e-8), (False, 1e-5)])
def test_a_direction_that_the_data_do_not_determine_is_named(combine, is_bounded, tol):
    opti = casppd.Opti()
    rest, a, b = opti.variable(2), opti.variable(), opti.variable()
    opti.set_initial(ca.vertcat(a, b), [0.7, 0.9])
    if is_bounded:
        opti.subject_to([opti.bounded(0.1, a, 5), b >= 0.1])
    coefficients = ca.vertcat(combine(a, b), rest)
    solution = solved(opti, DESIGN @ coefficients, tol=tol)
    np.testing.assert_allclose(solution.covariance(coefficients), REGRESSION, rtol=1e-4)
    with pytest.raises(
        ValueError, match=r"do not determine x\[[23]\] \(variable at .*test_covariance.py:\d+\), x\[[23]\] "
    ):
        solution.covariance(a)


def test_what_has_no_covariance():
    opti = casppd.Opti()
    x, unused = opti.variable(3), opti.variable()
    with pytest.raises(ValueError, match="nothing uses it"):
        solved(opti, DESIGN @ x).covariance(unused)
    opti.solver("ppd", {}, {"print_level": 0, "max_iter": 0})
    with pytest.raises(ValueError, match="Maximum_Iterations_Exceeded"):
        opti.solve_limited().covariance(x)


def decay(nominal=1.0):
    """x = a exp(-k t), with exact data for a = 2 and k = 0.7."""
    ocp = control.Problem(final_time=2.0)
    x, k = ocp.state("x", guess=1, nominal=nominal), ocp.variable("k", guess=1, nominal=1 / nominal)
    ocp.set_der(x, -k * x)
    misses = ocp.at(x, TIMES).T - 2 * np.exp(-0.7 * TIMES)
    ocp.minimize(ca.sumsqr(misses / SIGMA) / 2, nominal=nominal)
    return ocp, x, k


def decay_slopes(t):
    return np.exp(-0.7 * t)[:, None] * np.column_stack((np.ones(len(t)), -2 * t))


@pytest.mark.parametrize(
    ("scheme", "solver", "nominal"),
    [
        (control.Radau(8, 4), "ppd", 1.0),
        (control.Radau(8, 4), "ipopt", 10.0),
        (control.Shooting(8, 2), "ppd", 10.0),
        (control.Adaptive(), "ppd", 1.0),
        (control.FiniteElements(8, omega=1e-10, rho=1e-10), "ppd", 1.0),
    ],
)
def test_a_fitted_trajectory(scheme, solver, nominal):
    ocp, x, k = decay(nominal)
    solution = ocp.solve(scheme, solver, {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False})
    right = SIGMA**2 * np.linalg.inv(decay_slopes(TIMES).T @ decay_slopes(TIMES))
    np.testing.assert_allclose(solution.covariance([ocp.initial(x), "k"]), right, rtol=1e-3)
    t = np.array([1.9, 0.0, 0.6])
    slopes = np.vstack((decay_slopes(t), -0.7 * decay_slopes(t) - np.outer(2 * np.exp(-0.7 * t), [0, 1])))
    np.testing.assert_allclose(solution.covariance([x, ocp.der(x)], t), slopes @ right @ slopes.T, rtol=2e-3, atol=1e-7)
    slope = decay_slopes(t)[0] - decay_slopes(TIMES)[-1]
    assert solution.covariance(x - ocp.final(x), 1.9) == pytest.approx(slope @ right @ slope, rel=1e-3)
    with pytest.raises(ValueError, match="a simulation"):
        solution.simulate().covariance(k)


def test_phases_a_free_time_and_an_integral():
    """x rises with slope 1 for the unknown time T and then falls for 1. Its end T - 1 is measured, as 1."""
    ocp = control.Problem(final_time=(0.5, 1, 5))
    x = ocp.state("x")
    ocp.set_der(x, 1)
    ocp.subject_to(ocp.initial(x) == 0)
    falling = ocp.phase("falling", 1.0)
    y = falling.state("x")
    falling.set_der(y, -1)
    area = ocp.integral(x)
    ocp.minimize(((falling.final(y) - 1) / SIGMA) ** 2 / 2 + 1e-9 * area)
    solution = ocp.solve(control.Radau(3), opts={"ppd.print_level": 0})
    np.testing.assert_allclose(solution.covariance(x, [2.5, 1]), SIGMA**2 * np.diag([4, 0]), atol=1e-9)
    slopes = np.array([1, 2])
    np.testing.assert_allclose(solution.covariance([ocp.final_time, area]), SIGMA**2 * np.outer(slopes, slopes), 1e-6)


def test_an_undetermined_variable_of_a_control_problem_has_its_name():
    ocp, x, k = decay()
    ocp.set_der(x, -k * ocp.variable("share", guess=1) * x)
    solution = ocp.solve(control.Radau(8), opts={"ppd.print_level": 0})
    assert solution.covariance(x, 1.0) < SIGMA**2
    with pytest.raises(
        ValueError, match="do not determine .*variable '?k.*share|do not determine .*share.*variable '?k"
    ):
        solution.covariance(k)
