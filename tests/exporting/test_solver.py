"""The exported solver, against closed forms and Ipopt."""

import casadi as ca
import numpy as np
import pytest
from exported import (
    INVALID_ARGUMENT,
    ITERATION_LIMIT,
    OTHER_BOUNDS,
    SOLVED,
    STALLED,
    UNDEFINED_MODEL,
    ExportedFunction,
    needs_compiler,
)
from helpers import QUIET, flat, hs71, ipopt, ppd

import casppd

pytestmark = needs_compiler

HS71 = [1.0, 4.74299963, 3.82114998, 1.37940829]


@pytest.fixture(scope="module")
def exported_hs71(tmp_path_factory):
    nlp, arguments = hs71()
    return ExportedFunction(ppd(nlp), tmp_path_factory.mktemp("hs71"), **arguments)


def assert_like_ipopt(result, nlp, arguments):
    assert result["status"] == SOLVED
    for name, value in ipopt(nlp)(**arguments).items():
        np.testing.assert_allclose(result[name], flat(value), rtol=1e-5, atol=1e-6, err_msg=name)


def test_cold_start_from_the_default_guess(exported_hs71):
    assert_like_ipopt(exported_hs71(), *hs71())


@pytest.mark.parametrize("names", [("x", "lam_g"), ("x",)])
def test_warm_start_keeps_a_solution(exported_hs71, names):
    first = exported_hs71()
    again = exported_hs71(**{f"{name}0": first[name] for name in names})
    assert again["status"] == SOLVED and again["iterations"] <= 1 < first["iterations"]


def test_warm_start_changes_the_active_set(tmp_path):
    x, p = ca.SX.sym("x", 5), ca.SX.sym("p", 5)
    exported = ExportedFunction(ppd({"x": x, "p": p, "f": ca.sumsqr(x - p)}), tmp_path, lbx=-1, ubx=1, p=1)
    first = exported(p=[2, 2, 0, 0, -2])
    second = exported(p=[0.5, -3, 3, 0.1, -2], x0=first["x"], lam_x0=first["lam_x"])
    assert second["iterations"] == 1
    np.testing.assert_allclose(second["x"], [0.5, -1, 1, 0.1, -1], atol=1e-8)
    np.testing.assert_allclose(second["lam_x"], [0, -4, 4, 0, -2], atol=1e-7)


def test_solve_depends_on_its_arguments_alone(exported_hs71):
    first = exported_hs71()
    exported_hs71(x0=[5, 1, 2, 3])
    exported_hs71.compiled._workspace[:] = np.nan
    for name, value in exported_hs71().items():
        np.testing.assert_array_equal(value, first[name])


def test_workspace_is_as_large_as_needed(exported_hs71):
    """Its last real is an entry of L. One integer follows, which this model does not use."""
    workspace = exported_hs71.compiled._workspace
    workspace[:] = np.nan
    exported_hs71()
    assert np.isfinite(workspace[-2]) and np.isnan(workspace[-1])


def test_tolerance_is_a_setting(exported_hs71):
    rough, fine = exported_hs71(tolerance=1e-2), exported_hs71(tolerance=1e-11)
    assert rough["status"] == fine["status"] == SOLVED and rough["iterations"] < fine["iterations"]
    assert abs(fine["g"][1] - 40) < 1e-11


def test_iteration_limit_returns_the_least_infeasible_point(exported_hs71):
    results = [exported_hs71(max_iterations=limit) for limit in range(4)]
    assert [(each["status"], each["iterations"]) for each in results] == [(ITERATION_LIMIT, k) for k in range(4)]
    violations = [max(25 - each["g"][0], abs(each["g"][1] - 40)) for each in results]
    assert violations == sorted(violations, reverse=True) and violations[-1] < 0.1 * violations[0]
    assert all(each["g"][1] == pytest.approx(each["x"] @ each["x"]) for each in results)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"x0": [1, np.nan, 5, 1]}, INVALID_ARGUMENT),
        ({"x0": np.inf}, INVALID_ARGUMENT),
        ({"lam_g0": np.nan}, INVALID_ARGUMENT),
        ({"lbx": np.nan}, INVALID_ARGUMENT),
        ({"lbx": 6}, INVALID_ARGUMENT),
        ({"tolerance": np.nan}, INVALID_ARGUMENT),
        ({"max_iterations": -1}, INVALID_ARGUMENT),
        ({"lbx": -np.inf}, OTHER_BOUNDS),
        ({"ubx": 1e20}, OTHER_BOUNDS),
        ({"ubx": [1, 5, 5, 5]}, OTHER_BOUNDS),
        ({"ubg": [np.inf, 41]}, OTHER_BOUNDS),
        ({"ubg": [100, 40]}, OTHER_BOUNDS),
        ({"lbg": [700, 40]}, STALLED),
    ],
)
def test_failure_has_a_status_and_a_point(exported_hs71, changes, status):
    result = exported_hs71(**changes)
    assert result["status"] == status and np.isfinite(result["x"]).all()
    np.testing.assert_allclose(exported_hs71()["x"], HS71, atol=1e-7)


def test_undefined_model(tmp_path):
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    exported = ExportedFunction(ppd({"x": x, "p": p, "f": x - ca.log(x - p)}), tmp_path, x0=2, p=0)
    assert exported(x0=30)["x"] == pytest.approx(1)  # Newton's step ends where the logarithm is undefined
    assert exported(x0=1 + 1e-15, p=1)["x"] == pytest.approx(2)
    undefined = exported(p=3)
    assert undefined["status"] == UNDEFINED_MODEL and undefined["x"] == 2
    assert exported(p=np.nan)["status"] == INVALID_ARGUMENT


def test_redundant_rows(tmp_path):
    x = ca.SX.sym("x", 2)
    circle = ca.sumsqr(x) - 2
    nlp = {"x": x, "f": ca.sum1(x), "g": ca.vertcat(circle, 2 * circle, circle * (3 + x[0]))}
    result = ExportedFunction(ppd(nlp), tmp_path, x0=[-2, -0.3], lbg=0, ubg=0)()
    assert result["status"] == SOLVED
    np.testing.assert_allclose(result["x"], -1, atol=1e-7)


def test_saddle_is_left(tmp_path):
    x = ca.SX.sym("x", 2)
    result = ExportedFunction(ppd({"x": x, "f": x[0] * x[1]}), tmp_path, lbx=-1, ubx=1)()
    assert result["status"] == SOLVED and result["f"] == pytest.approx(-1)


def test_unbounded_problem_is_no_success(tmp_path):
    x = ca.SX.sym("x", 2)
    exported = ExportedFunction(ppd({"x": x, "f": -x[0], "g": x[0] - x[1] ** 2}), tmp_path, x0=1, lbg=0, ubg=0)
    assert exported()["status"] in (STALLED, ITERATION_LIMIT)


def test_no_false_success_far_from_the_typical_sizes(tmp_path):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    nlp = {"x": x, "p": p, "f": p[0] * ca.sum1(ca.cosh(x - ca.DM([3, 1]))), "g": p[1] * (x[0] - x[1])}
    exported = ExportedFunction(ppd(nlp), tmp_path, p=1, lbg=0, ubg=0)
    results = [exported(p=[10.0**a, 10.0**b], x0=[0, 1]) for a in range(-12, 13, 4) for b in range(-12, 13, 4)]
    solved = [each for each in results if each["status"] == SOLVED]
    assert len(solved) > len(results) / 2
    np.testing.assert_allclose([each["x"] for each in solved], 2, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_of_the_typical_call(tmp_path, unit):
    nlp, arguments = hs71()
    x = ca.SX.sym("x", 4)
    f, g = ca.Function("hs71", [nlp["x"]], [nlp["f"], nlp["g"]])(x / unit)
    scaled = {name: unit * np.array(value, float) for name, value in arguments.items()}
    result = ExportedFunction(ppd({"x": x, "f": f / unit, "g": unit * g}), tmp_path, **scaled)()
    assert result["status"] == SOLVED
    np.testing.assert_allclose(result["x"] / unit, HS71, atol=1e-5)


def test_fixed_variables_simple_rows_and_parameters(tmp_path):
    x, p = ca.SX.sym("x", 5), ca.SX.sym("p", 3)
    shared = ca.exp(ca.sin(p[0]) * ca.cos(p[1]) + ca.sqrt(p[2] + p[0] ** 2))  # computed once, before the stages
    rows = [2 * x[0] - p[0], p[1] ** 2 - x[1], p[2] * x[2], x[3] * x[4] + shared * x[0], x[0] * x[1]]
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - shared) + x[4] * x[2], "g": ca.vertcat(*rows)}
    inf = np.inf
    typical = {"p": [1, 0.5, 2], "lbg": [0, 0, -inf, -inf, -inf], "ubg": [0, inf, 1, 4, inf]}
    typical |= {"lbx": [-inf, -inf, -inf, -inf, 1], "ubx": [inf, inf, inf, inf, 1]}
    exported = ExportedFunction(ppd(nlp), tmp_path, **typical)
    for values in ([1, 0.5, 2], [0.7, -0.2, -0.1]):  # the third row changes its side
        assert_like_ipopt(exported(p=values), nlp, typical | {"p": values})


def test_simple_rows_that_contradict_each_other(tmp_path):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": (x[1] - x[0]) ** 2, "g": ca.vertcat(x[0] - p, x[0])}
    exported = ExportedFunction(ppd(nlp), tmp_path, p=0.5, lbg=[0, -1], ubg=[0, 1])
    assert [exported(p=value)["status"] for value in (1, 1 + 1e-12, 1 + 1e-6)] == [SOLVED, SOLVED, STALLED]


def test_maximum(tmp_path):
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": x[0] + 2 * x[1], "g": ca.vertcat(ca.sumsqr(x), x[1])}
    solver = casppd.nlpsol("S", "ppd", nlp, QUIET | {"ipopt.obj_scaling_factor": -1})
    result = ExportedFunction(solver, tmp_path, ubg=[2, 1])()
    np.testing.assert_allclose([*result["x"], *result["lam_g"]], [1, 1, -0.5, -1], atol=1e-6)


def test_no_objective_and_no_free_variable(tmp_path):
    x = ca.SX.sym("x", 2)
    solver = ppd({"x": x, "g": ca.sumsqr(x)})
    found = ExportedFunction(solver, tmp_path, x0=[2, 1], lbx=0, lbg=2, ubg=2)()
    assert found["status"] == SOLVED and found["g"] == pytest.approx(2)
    fixed = ExportedFunction(solver, tmp_path, lbx=1, ubx=1, lbg=2, ubg=2)
    assert (fixed()["status"], fixed(lbx=2, ubx=2)["status"]) == (SOLVED, STALLED)
