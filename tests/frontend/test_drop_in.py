"""What scripts do with their solver besides calling it."""

import ctypes
import pickle
import re
import shutil
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
import scipy.sparse
from helpers import QUIET, QUIET_IPOPT, ROOT, flat, ipopt, ppd, run_python

import casppd
from casppd.call.options.reading import read_options
from casppd.solver.state import monitor

pytestmark = pytest.mark.filterwarnings("ignore:casppd ignores")

x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
NLP = {"x": x, "p": p, "f": ca.sumsqr(x - p) + x[0] ** 4, "g": x[0] * x[1]}


def assert_as_ipopt(nlp, arguments, options=None):
    options = QUIET_IPOPT | (options or {})
    with casppd.redirect():
        ours = ca.nlpsol("S", "ipopt", nlp, options)
    for solver in (ours, pickle.loads(pickle.dumps(ours))):
        found = solver(**arguments)
        for name, value in ca.nlpsol("S", "ipopt", nlp, options)(**arguments).items():
            assert found[name].shape == value.shape, name
            np.testing.assert_allclose(found[name].full(), value.full(), atol=1e-6, err_msg=name)
    return ours


def test_a_negative_objective_scaling_maximises():
    nlp, arguments = NLP | {"f": -NLP["f"]}, {"x0": 1, "p": 1, "lbg": 2, "ubx": [5, 1.5]}
    options = {"ipopt.obj_scaling_factor": -2}
    solver = assert_as_ipopt(nlp, arguments, options)
    assert solver.stats()["iterations"]["obj"][-1] < 0
    assert_as_ipopt(
        nlp, arguments, options | {"cache": {n: ipopt(nlp).get_function(n) for n in ("nlp_grad_f", "nlp_hess_l")}}
    )
    best = solver(**arguments | {"p": p})["f"]
    assert float(ca.Function("slope", [p], [ca.gradient(best, p)])(1)) == pytest.approx(2 * (4 / 3 + 1.5 - 2))


def test_other_options_that_change_the_problem():
    assert_as_ipopt(NLP, {"p": -9, "lbx": -5}, {"ipopt.nlp_lower_bound_inf": -4})
    assert_as_ipopt(NLP, {"p": 9, "ubx": 5}, {"ipopt.nlp_upper_bound_inf": 4})
    solver = casppd.nlpsol("S", "ppd", {"x": p, "f": p}, QUIET | {"ipopt.mu_target": 0.01})
    assert float(solver(lbx=0)["x"]) == pytest.approx(0.01)


def test_empty_bounds_and_a_row_of_constraints():
    assert_as_ipopt(NLP | {"g": x[0] + x[1]}, {"p": -1, "lbg": []})
    assert_as_ipopt(NLP | {"g": ca.horzcat(x[0] + x[1], x[0] * x[1])}, {"p": 2, "ubg": [1, 5]})
    assert flat(ppd(NLP | {"g": x[0] + x[1]})(p=-1, lbg=[])["g"]) < -1  # without redirection it stays "no bound"


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("sparsity", [ca.Sparsity.dense(2, 2), ca.Sparsity.lower(2)])
def test_matrix_parameters(kind, sparsity):
    y, matrix = kind.sym("y", 2), kind.sym("matrix", sparsity)
    nlp = {"x": y, "p": matrix, "f": ca.sumsqr(matrix @ y - 1) + ca.sumsqr(y)}
    assert_as_ipopt(nlp, {"p": ca.project(ca.DM([[1, 2], [3, 4]]), sparsity)})


def test_the_users_matrix_is_not_changed():
    S = scipy.sparse.csr_matrix(([1.0, 4.0, 3.0, 1.0], [1, 0, 1, 0], [0, 2, 4]))
    ppd(NLP, S=S, rho=1.0)()
    assert S.indices.tolist() == [1, 0, 1, 0] and S.data.tolist() == [1, 4, 3, 1]


@pytest.mark.parametrize("bad", [{"lbx": 1, "ubx": 0}, {"x0": [1, 2, 3]}])
def test_no_success_after_a_call_that_raised(bad):
    solver = ppd(NLP)
    solver()
    with pytest.raises(RuntimeError):
        solver(**bad)
    assert not solver.stats()["success"]


@pytest.mark.skipif(sys.platform == "win32", reason="flushes the C library of a Unix")
def test_no_option_of_casadi_or_ipopt_is_unknown(capfd):
    documented = {"ipopt.print_options_documentation": "yes", "ipopt.print_advanced_options": "yes"}
    theirs = ca.nlpsol("S", "ipopt", NLP, documented)
    theirs()
    theirs.print_options()
    ctypes.CDLL(None).fflush(None)
    text = capfd.readouterr().out
    general, ipopts = re.findall(r'^> "(\w+)"', text, re.M), re.findall(r"^([a-z]\w+) +[-\d(]", text, re.M)
    assert len(general) > 80 and len(ipopts) > 250
    for options in (*({name: {}} for name in general), *({"ppd": {name: 1}} for name in ipopts)):
        try:
            read_options(options)
        except ValueError as error:
            assert "Unknown" not in str(error)


@pytest.mark.parametrize("name", ipopt(NLP).get_function())
def test_named_functions_are_casadis(name):
    ours, theirs = ppd(NLP).get_function(name), ipopt(NLP).get_function(name)
    inputs = [[2, 3], 0.5, 1.5, 5][: theirs.n_in()]
    assert ours.name_in() == theirs.name_in() and ours.name_out() == theirs.name_out()
    assert all(np.allclose(a.full(), b.full()) for a, b in zip(ours.call(inputs), theirs.call(inputs), strict=True))


def test_specific_options_reach_their_function(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"specific_options": {"nlp_jac_g": {"final_options": {"dump_out": True}}}}
    casppd.nlpsol("S", "ppd", NLP, QUIET | options)(x0=1, lbg=2)
    assert list(tmp_path.glob("nlp_jac_g*")) and not list(tmp_path.glob("nlp_hess_l*"))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_compiled_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subprocess.run(["cc", "-shared", "-fPIC", ppd(NLP).generate_dependencies("nlp.c"), "-o", "nlp.so"], check=True)
    for compiled in (str(tmp_path / "nlp.so"), ca.Importer("nlp.c", "shell")):
        solver = ppd(compiled)
        found = solver(x0=1, p=1, lbg=2)
        assert solver.stats()["hessian_approximation"] == "exact"
        for name, value in ipopt(NLP)(x0=1, p=1, lbg=2).items():
            np.testing.assert_allclose(flat(found[name]), flat(value), atol=1e-6)


def controller():
    opti = casppd.Opti()
    u, state = opti.variable(2), opti.parameter()
    opti.minimize(ca.sumsqr(u - state))
    opti.subject_to(u[1] <= 1)
    opti.set_linear_scale(u, 10, 1)
    opti.solver("ppd", QUIET)
    return opti, opti.to_function("law", [state], [u, opti.lam_g], ["state"], ["u", "lam"])


def test_to_function_has_stats_and_travels_by_pickle(tmp_path):
    law = controller()[1]
    law(3)
    assert law.stats()["success"]
    (tmp_path / "law").write_bytes(pickle.dumps(law))
    code = f"import pickle; print(pickle.load(open({str(tmp_path / 'law')!r}, 'rb'))(state=3)['u'])"
    assert run_python("-c", code).stdout.strip() == "[3, 1]"


def test_stored_formats_still_open():
    law = pickle.loads((ROOT / "tests/data/function-format-1.pickle").read_bytes())
    assert np.allclose(flat(law(state=3)["u"]), [3, 1]) and float(law(state=3)["lam"]) == pytest.approx(4)
    solver = pickle.loads((ROOT / "tests/data/solver-format-2.pickle").read_bytes())
    assert np.allclose(solver(lbg=[])["g"].full(), [[0, 0]], atol=1e-7) and solver.size_out("g") == (1, 2)


def test_what_cannot_be_read_back_is_not_written(tmp_path):
    for function in (ppd(NLP), controller()[1], ppd(NLP).map(2)):
        for write in (function.serialize, lambda f=function: f.save(str(tmp_path / "file"))):
            with pytest.raises(RuntimeError, match="casppd.*pickle"):
                write()
    with pytest.raises(pickle.PicklingError, match="casppd.*pickle"):
        pickle.dumps(ppd(NLP).map(2))
    assert not list(tmp_path.iterdir())


def test_callback_class():
    class Counter(ca.OptiCallback):
        def call(self, number):
            seen.append(number)

    seen, counter, opti = [], Counter(), controller()[0]
    opti.set_value(opti.p, 3)
    opti.callback_class(counter)
    assert opti.solve().stats()["iter_count"] == seen[-1]


@pytest.mark.filterwarnings("ignore:CasADi cannot form")
@pytest.mark.parametrize("evaluation", ["auto", "casadi"])
def test_spline_of_degree_one(evaluation):
    table = ca.interpolant("table", "bspline", [np.arange(5.0)], np.arange(5.0), {"degree": [1]})
    solver = ppd({"x": p, "f": table(p) + (p - 3) ** 2}, evaluation=evaluation)
    assert float(solver(x0=2.2, lbx=0, ubx=4)["x"]) == pytest.approx(2.5)


def test_a_functions_own_jacobian_is_used():
    slope = ca.Function("jac_f", [p, ca.MX(1, 1)], [ca.MX(7)], ["x", "out_r"], ["jac_r_x"])
    function = ca.Function("f", [p], [ca.exp(p)], ["x"], ["r"], {"custom_jacobian": slope, "jac_penalty": 0})
    result = ppd({"x": p, "f": function(2 * p)}, evaluation="patterns")(lbx=0)
    assert float(result["lam_x"]) == pytest.approx(-14)


def test_the_time_limit_covers_the_search_for_a_guess(monkeypatch):
    monkeypatch.setattr(monitor, "perf_counter", lambda: np.inf)
    solver = ppd({"x": p, "f": ca.log(-1 - p**2)}, max_wall_time=100)
    solver()
    assert solver.stats()["return_status"] == "Maximum_WallTime_Exceeded" and solver.stats()["n_call_nlp_f"] < 4


@pytest.mark.machine_code
def test_long_results_arrive_whole():
    x, target = ca.MX.sym("x", 70_000), np.linspace(0.0, 1.0, 70_000)
    result = casppd.nlpsol("S", "ppd", {"x": x, "f": ca.sumsqr(x - target)}, {"ppd.print_level": 0})()
    assert result["x"].shape == (70_000, 1) and result["g"].shape == (0, 1) and result["f"].shape == (1, 1)
    np.testing.assert_allclose(result["x"].full().ravel(), target, atol=1e-8)
