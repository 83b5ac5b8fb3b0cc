import shutil

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET, flat, hs71, model, solve

import casppd


def run(options, problem=None):
    nlp, arguments = problem or hs71()
    solver = casppd.nlpsol("S", "ppd", nlp, QUIET | options)
    return solver(**arguments), solver.stats()


@pytest.mark.parametrize(
    "options",
    [
        {"ppd": {"max_iter": 2}},
        {"ppd.max_iter": 2},
        {"ipopt.max_iter": 2},
        {"ipopt": {"max_iter": 9}, "ppd.max_iter": 2},
    ],
)
def test_nested_dotted_and_translated(options):
    _, stats = run(options)
    assert (stats["return_status"], stats["iter_count"]) == ("Maximum_Iterations_Exceeded", 2)


def test_ipopts_tolerances_and_time_limit_are_translated():
    assert run({"ipopt.tol": 1e-2})[1]["iter_count"] < run({})[1]["iter_count"]
    assert abs(flat(run({"ipopt": {"tol": 1e-2, "constr_viol_tol": 1e-11}})[0]["g"])[1] - 40) <= 1e-11
    assert run({"ipopt.max_cpu_time": 1e-9})[1]["return_status"] == "Maximum_WallTime_Exceeded"


def test_warm_start_can_be_declined():
    nlp, arguments = hs71()
    with_multipliers = nlp, arguments | {"lam_g0": [5, 5]}
    cold = run({})[1]["iterations"]
    assert run({"ipopt.warm_start_init_point": "no"}, with_multipliers)[1]["iterations"] == cold
    assert run({"ipopt.warm_start_init_point": "yes"}, with_multipliers)[1]["iterations"] != cold


def test_meaningless_options_get_one_notice():
    with pytest.warns(UserWarning) as notices:
        _, stats = run({"ipopt": {"linear_solver": "ma27", "sb": "yes"}, "ppd.mu_strategy": "adaptive"})
    assert stats["success"] and len(notices) == 1
    assert str(notices[0].message).endswith("ipopt.linear_solver, ipopt.mu_strategy")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ppd.max_itr": 3}, "Did you mean 'ppd.max_iter'"),
        ({"ppd.acceptable_toll": 3}, "Did you mean 'ppd.acceptable_tol'"),
        ({"tol": 1e-6}, "Did you mean 'ppd.tol'"),
        ({"expnd": True}, "Did you mean 'expand'"),
        ({"ppd": 3}, "must be a dict"),
        ({"ppd.tol": -1}, "ppd.tol must be a positive number"),
        ({"ppd.tol": "1e-8"}, "ppd.tol must be a positive number"),
        ({"ppd.max_iter": 1.5}, "ppd.max_iter must be an integer"),
        ({"ppd.omega": np.nan}, "ppd.omega must be a finite number"),
        ({"ppd.method": "fast"}, "'staged' or 'paper'"),
        ({"ppd.method": "paper", "ppd.omega": 0}, "omega must be positive"),
        ({"ppd.S": np.eye(3)}, "4-by-4"),
        ({"ppd.S": np.triu(np.ones((4, 4)))}, "not symmetric"),
        ({"discrete": [False, True, False, False]}, r"x\[1\] an integer"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises(ValueError, match=message):
        run(options)


def test_error_on_fail():
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        run({"error_on_fail": True, "ppd.max_iter": 1})


def test_print_time_alone(capsys):
    run({"print_time": True})
    assert capsys.readouterr().out.split()[-3] == "total:"


class Watcher(ca.Callback):
    def __init__(self, stop_at):
        super().__init__()
        self.seen, self.stop_at = [], stop_at
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, k):
        return ca.Sparsity.dense([4, 1, 2, 4, 2, 0][k])

    def eval(self, outputs):
        self.seen.append(float(outputs[1]))
        return [len(self.seen) == self.stop_at]


def test_iteration_callback_sees_every_iterate_and_can_stop():
    watcher = Watcher(stop_at=4)
    _, stats = run({"iteration_callback": watcher})
    assert (stats["return_status"], stats["iter_count"]) == ("User_Requested_Stop", 3)
    assert watcher.seen == stats["iterations"]["obj"]


def test_given_derivatives_are_used():
    """The objective hides its derivative from CasADi, so only the given one can lead to the minimum."""
    x, p, lam_f, lam_g = ca.SX.sym("x", 2), ca.SX(0, 0), ca.SX.sym("lam_f"), ca.SX.sym("lam_g")
    f, g = ca.sumsqr(x - ca.DM([3, 4])), ca.sumsqr(x)
    hidden = ca.Function("hidden", [x], [f, g], {"is_diff_in": [False]})
    v = ca.MX.sym("v", 2)
    options = {
        "grad_f": ca.Function("grad_f", [x, p], [f, ca.gradient(f, x)]),
        "jac_g": ca.Function("jac_g", [x, p], [g, ca.jacobian(g, x)]),
        "hess_lag": ca.Function("hess_lag", [x, p, lam_f, lam_g], [ca.hessian(lam_f * f + lam_g * g, x)[0]]),
    }
    result, stats = run(options, (dict(zip("xfg", (v, *hidden(v)), strict=True)), {"ubg": 1}))
    np.testing.assert_allclose(flat(result["x"]), [0.6, 0.8], atol=1e-7)
    assert stats["iter_count"] < 15


def test_given_derivative_of_the_wrong_shape():
    x = ca.SX.sym("x", 4)
    with pytest.raises(ValueError, match=r"jac_g must have shape \(2, 4\)"):
        run({"jac_g": ca.Function("jac_g", [x, ca.SX(0, 0)], [x, x])})


def test_expand_and_its_fallback():
    x = ca.MX.sym("x", 2)
    solver = casppd.nlpsol("S", "ppd", {"x": x, "f": ca.sumsqr(x - 1)}, QUIET | {"expand": True})
    solver()
    assert "SX" in solver.stats()["evaluation"]
    inner = ca.solve(ca.diag(x), ca.DM([1, 2]), "qr")
    result, _ = run({"expand": True}, ({"x": x, "f": ca.sumsqr(inner - 0.5)}, {"x0": 1.5}))
    np.testing.assert_allclose(flat(result["x"]), [2, 4], atol=1e-5)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler")
def test_jit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result, _ = run({"jit": True, "compiler": "shell"})
    assert float(result["f"]) == pytest.approx(17.0140173)
    with pytest.raises(RuntimeError):
        run({"jit": True, "compiler": "shell", "jit_options": {"flags": ["--no-such-flag"]}})


def test_second_thread_changes_no_digit():
    problem = model("shooting/pendulum_on_cart")["problem"](30)
    np.testing.assert_array_equal(solve(*problem, threads=2)[0]["x"], solve(*problem)[0]["x"])


def test_an_ipopt_option_that_is_none_keeps_its_default():
    t = ca.SX.sym("t")
    options = {"ipopt": {"print_level": 0, "dual_inf_tol": None, "mu_target": None}}
    assert float(casppd.nlpsol("S", "ppd", {"x": t, "f": (t - 2) ** 2}, options)()["x"]) == pytest.approx(2)
