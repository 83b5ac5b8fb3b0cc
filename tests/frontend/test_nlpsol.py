"""casppd.nlpsol behaves as casadi.nlpsol does."""

import gc

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sparse
from helpers import QUIET, flat, hs71, ipopt, ppd, solve

import casppd

inf = np.inf


def problems(kind):
    x, p = kind.sym("x", 3), kind.sym("p", 2)
    f = ca.sumsqr(x - ca.vertcat(p, 1)) + ca.exp(x[0] * x[1] / 5)
    g = ca.vertcat(ca.sumsqr(x), x[0] + p[0] * x[2], 2 * x[1] - p[1])
    full = {"x": x, "p": p, "f": f, "g": g}
    given = {"p": [2, 3], "x0": 0.5}
    return {
        "no constraints": ({"x": x, "p": p, "f": f}, given),
        "bounds only": ({"x": x, "p": p, "f": f}, given | {"lbx": [-inf, 0, 1.5], "ubx": [1, inf, 4]}),
        "free rows": (full, given),
        "ranges": (full, given | {"lbg": [1, 4, -5], "ubg": [9, 6, -1]}),
        "equalities": (full, given | {"lbg": [6, 3, -1], "ubg": [6, 3, -1]}),
        "fixed variable": (full, given | {"lbx": [-inf, -inf, 0.25], "ubx": [inf, inf, 0.25], "ubg": [4, inf, inf]}),
        "bounds of 1e20": (full, given | {"lbx": -1e20, "ubx": 1e20, "lbg": -1e20, "ubg": [4, 1e20, 1e20]}),
    }


@pytest.mark.parametrize("convexify", ["shift", "projection"])
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("name", problems(ca.SX))
def test_primal_and_dual_match_ipopt(name, kind, convexify):
    nlp, arguments = problems(kind)[name]
    ours, theirs = ppd(nlp, convexify=convexify)(**arguments), ipopt(nlp)(**arguments)
    for output, expected in theirs.items():
        assert isinstance(ours[output], ca.DM) and ours[output].shape == expected.shape
        np.testing.assert_allclose(flat(ours[output]), flat(expected), atol=2e-6, err_msg=output)


def test_multiplier_signs():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": (x[0] - p) ** 2 + (x[1] - 3) ** 2, "g": x[0] + x[1]}
    result, _ = solve(nlp, {"p": 2, "lbx": [0.5, -inf], "ubg": 1})
    np.testing.assert_allclose(np.r_[result["lam_g"], result["lam_x"], result["lam_p"]], [5, -2, 0, -3], atol=1e-7)


def test_signature_and_stats_keys_are_casadis():
    nlp, arguments = hs71()
    ours, theirs = ppd(nlp), ipopt(nlp)
    assert isinstance(ours, ca.Function)
    assert (ours.name(), ours.name_in(), ours.name_out()) == ("S", theirs.name_in(), theirs.name_out())
    for k in range(8):
        assert (ours.default_in(k), ours.size_in(k)) == (theirs.default_in(k), theirs.size_in(k))
    with pytest.raises(RuntimeError, match="not been called"):
        ours.stats()
    ours(**arguments), theirs(**arguments)
    stats = ours.stats()
    assert set(theirs.stats()) <= set(stats)
    assert {name: len(values) for name, values in stats["iterations"].items()} == dict.fromkeys(
        theirs.stats()["iterations"], stats["iter_count"] + 1
    )
    assert (stats["return_status"], stats["unified_return_status"]) == ("Solve_Succeeded", "SOLVER_RET_SUCCESS")
    assert stats["iter_count"] <= stats["inner_iter_count"] <= stats["factorisation_count"]


def test_large_constant_jacobian_follows_the_parameters():
    x, p, rows = ca.MX.sym("x", 40), ca.MX.sym("p"), np.random.default_rng(0).normal(size=(30, 40))
    solver = ppd({"x": x, "p": p, "f": ca.sumsqr(x), "g": p * (rows @ x)})
    for value in (1, 4):
        expected = np.linalg.pinv(value * rows) @ np.ones(30)
        np.testing.assert_allclose(flat(solver(p=value, lbg=1, ubg=1)["x"]), expected, atol=1e-9)


def test_no_objective():
    x = ca.SX.sym("x", 2)
    result, stats = solve(
        {"x": x, "g": ca.vertcat(x[0] ** 2 - x[1], ca.sum1(x))}, {"x0": 2, "lbg": [0, 2], "ubg": [0, 2]}
    )
    assert stats["success"]
    np.testing.assert_allclose(result["x"], [1, 1])


def test_every_variable_fixed():
    x = ca.SX.sym("x", 2)
    solver = ppd({"x": x, "f": ca.sumsqr(x), "g": x[0] * x[1]})
    np.testing.assert_allclose(flat(solver(lbx=[1, 2], ubx=[1, 2], lbg=2, ubg=2)["lam_x"]), [-2, -4])
    assert solver.stats()["success"]
    solver(lbx=[1, 2], ubx=[1, 2], lbg=3, ubg=3)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"


def test_bounds_change_between_calls_and_no_answer_is_remembered():
    cases = problems(ca.SX)
    nlp = cases["ranges"][0]
    solver = ppd(nlp)
    for name in ["ranges", "equalities", "fixed variable", "free rows", "bounds of 1e20", "ranges"]:
        arguments = cases[name][1]
        np.testing.assert_array_equal(flat(solver(**arguments)["x"]), solve(nlp, arguments)[0]["x"])


def test_arguments_in_every_form():
    nlp, arguments = hs71()
    solver = ppd(nlp)
    expected = flat(solver(**arguments)["x"])
    for guess in (ca.DM([1, 5, 5, 1]).T, np.array([[1], [5], [5], [1]]), (1, 5, 5, 1)):
        np.testing.assert_array_equal(flat(solver(**arguments | {"x0": guess, "lam_g0": []})["x"]), expected)
    np.testing.assert_array_equal(flat(solver([1, 5, 5, 1], [], 1, 5, [25, 40], [inf, 40], 0, 0)[0]), expected)
    assert solver(**arguments | {"x0": np.ones((4, 3)) * 2})["x"].shape == (4, 3)


def test_inside_a_graph_that_outlives_it():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    given = ca.MX.sym("given")
    outer = ca.Function("outer", [given], [ppd({"x": x, "p": p, "f": (x - p) ** 2})(p=given, ubx=2)["x"]])
    ppd({"x": x, "f": x**2})
    gc.collect()
    np.testing.assert_allclose(flat(outer.map(3)([-1, 1, 5])), [-1, 1, 2], atol=1e-7)


def test_problem_as_function():
    nlp, arguments = hs71()
    function = ca.Function("nlp", [nlp["x"], ca.SX(0, 1)], [nlp["f"], nlp["g"]])
    np.testing.assert_allclose(solve(function, arguments)[0]["f"], 17.0140173)


@pytest.mark.parametrize("method", ["staged", "paper"])
def test_penalty_is_in_the_users_units(method):
    random = np.random.default_rng(0)
    rows, target = random.normal(size=(7, 3)) * np.logspace(-2, 3, 7)[:, None], random.normal(size=7)
    rows[0, 1:] = 0  # an equality on one variable is penalised like any other
    weights, x = sparse.diags([1.0, 2.0, 3.0]), ca.SX.sym("x", 3)
    nlp = {"x": x, "f": 1e4 * ca.sumsqr(x - 1), "g": ca.sparsify(ca.DM(rows)) @ x}
    result, stats = solve(nlp, {"lbg": target, "ubg": target}, method=method, omega=0.1, rho=50.0, S=weights)
    expected = np.linalg.solve(
        2e4 * np.eye(3) + 50 * weights.toarray() + rows.T @ rows / 0.1, 2e4 + rows.T @ target / 0.1
    )
    assert stats["success"]
    np.testing.assert_allclose(result["x"], expected, rtol=1e-7)
    np.testing.assert_allclose(result["f"], 1e4 * np.sum((expected - 1) ** 2))


def test_barrier_weight_is_kept():
    x = ca.SX.sym("x")
    np.testing.assert_allclose(solve({"x": x, "f": 1e3 * ca.exp(x)}, {"lbx": 0}, tau=1e3 * np.e)[0]["x"], 1, rtol=1e-7)


def test_other_solvers_are_casadis_and_share_the_options():
    nlp, arguments = hs71()
    solver = casppd.nlpsol(
        "S", "ipopt", nlp, {"print_time": False, "ppd": {"max_iter": 2, "print_level": 0, "omega": 0}}
    )
    solver(**arguments)
    assert type(solver) is ca.Function and solver.stats()["iter_count"] == 2


def test_log_and_print_levels(capsys):
    nlp, arguments = hs71()
    solver = casppd.nlpsol("S", "ppd", nlp)
    solver(**arguments)
    lines = capsys.readouterr().out.splitlines()
    header = next(k for k, line in enumerate(lines) if line.startswith("iter    objective    inf_pr   inf_du lg(mu)"))
    assert float(lines[header + 2].split()[1]) == pytest.approx(solver.stats()["iterations"]["obj"][1])
    assert "EXIT: Solve_Succeeded" in lines and "factorisation:" in lines[-5]
    casppd.nlpsol("S", "ppd", nlp, QUIET)(**arguments)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1, 2, 3]}, r"x0 has shape \(3,\), but must be a scalar or have 4 entries"),
        ({"x0": [1, np.nan, 1, 1]}, r"x0\[1\] is NaN"),
        ({"lam_g0": [0, inf]}, r"lam_g0\[1\] is infinite"),
        ({"ubg": [np.nan, 40]}, r"ubg\[0\] is NaN"),
        ({"lbx": [1, 1, 6, 1]}, r"lbx\[2\] = 6 and ubx\[2\] = 5"),
        ({"lbg": [inf, 40]}, r"lbg\[0\] = inf"),
        ({"guess": 1}, "Unknown argument 'guess'"),
    ],
)
def test_bad_argument_is_named_and_the_solver_stays_usable(change, message):
    nlp, arguments = hs71()
    solver = ppd(nlp)
    with pytest.raises(RuntimeError, match=message):
        solver(**arguments | change)
    assert float(solver(**arguments)["f"]) == pytest.approx(17.0140173)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"f": x}, "must be a scalar"),
        (lambda x: {"g": x @ x.T}, "must be a dense vector"),
        (lambda x: {"x": 2 * x}, "symbols alone"),
        (lambda x: {"h": x}, "unknown key 'h'"),
        (lambda x: {"p": ca.MX.sym("p")}, "is MX, but"),
    ],
)
def test_bad_problem(change, message):
    nlp, _ = hs71()
    with pytest.raises(ValueError, match=message):
        ppd(nlp | change(nlp["x"]))
