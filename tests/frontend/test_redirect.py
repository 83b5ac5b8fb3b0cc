import sys
import types

import casadi as ca
import pytest
from helpers import QUIET_IPOPT, hs71, run_python

import casppd
from casppd.cli import main

OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def who_solves(nlpsol=None):
    nlp, arguments = hs71()
    solver = (nlpsol or ca.nlpsol)("S", "ipopt", nlp, OPTIONS)
    assert float(solver(**arguments)["f"]) == pytest.approx(17.0140173)
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x - 2) ** 2)
    opti.solver("ipopt", {"print_time": False}, OPTIONS["ipopt"])
    assert opti.solve().value(x) == pytest.approx(2)
    return {"casppd" if "factorisation_count" in stats else "ipopt" for stats in (solver.stats(), opti.stats())}


def test_import_patches_nothing():
    state = "(ca.nlpsol, dict(vars(ca.Opti)))"
    run_python("-c", f"import casadi as ca; before = {state}; import casppd; assert before == {state}")


def test_context_manager_nests_and_undoes():
    before = ca.nlpsol, dict(vars(ca.Opti))
    with casppd.redirect():
        inner = casppd.redirect()
        inner.undo()
        inner.undo()
        assert who_solves() == {"casppd"}
    assert who_solves() == {"ipopt"} and before == (ca.nlpsol, dict(vars(ca.Opti)))


def test_names_imported_earlier_are_redirected(monkeypatch):
    client = types.ModuleType("client")
    client.nlpsol = ca.nlpsol
    monkeypatch.setitem(sys.modules, "client", client)
    with casppd.redirect():
        assert who_solves(client.nlpsol) == {"casppd"}
    assert who_solves(client.nlpsol) == {"ipopt"}


def test_other_solvers_and_explicit_comparisons_are_left_alone():
    nlp, _ = hs71()
    with casppd.redirect():
        assert type(ca.nlpsol("S", "sqpmethod", nlp, {"qpsol": "qrqp"})) is ca.Function
        assert type(casppd.nlpsol("S", "ipopt", nlp, QUIET_IPOPT)) is ca.Function


def test_run_command(tmp_path):
    (tmp_path / "neighbour.py").write_text("TARGET = 4\n")
    (tmp_path / "script.py").write_text(
        "import sys\nfrom casadi import *\nfrom neighbour import TARGET\n"
        "x = SX.sym('x')\nsolver = nlpsol('S', 'ipopt', {'x': x, 'f': (x - TARGET) ** 2})\n"
        "if __name__ == '__main__':\n    print(solver()['x'], sys.argv[1:])\n    sys.exit(3)\n"
    )
    done = run_python("-m", "casppd", "run", tmp_path / "script.py", "--fast", "1", check=False)
    assert done.returncode == 3 and done.stdout.startswith("casppd") and done.stdout.endswith("4 ['--fast', '1']\n")


@pytest.mark.parametrize(
    ("source", "is_told"), [("pass", True), ("import casadi; casadi.Opti().solver('ipopt')", False)]
)
def test_a_script_that_redirects_nothing_is_told_so(source, is_told, tmp_path, capsys, monkeypatch):
    for name in ("argv", "path"):
        monkeypatch.setattr(sys, name, list(getattr(sys, name)))
    (tmp_path / "script.py").write_text(source)
    assert main(["run", str(tmp_path / "script.py")]) == 0
    assert ("solved nothing" in capsys.readouterr().err) == is_told


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("fatrop", {"structure_detection": "auto", "fatrop": {"max_iter": 2, "print_level": 0}}),
        ("sqpmethod", {"qpsol": "qrqp", "max_iter": 2}),
        ("knitro", {"knitro.outlev": 0, "ppd.max_iter": 2}),
    ],
)
def test_further_solvers_are_taken_over_with_their_options(solver, options):
    nlp, arguments = hs71()
    with casppd.redirect(also=[solver]), pytest.warns(UserWarning, match=f"these options of {solver}"):
        function, opti = ca.nlpsol("S", solver, nlp, options), ca.Opti()
        opti.minimize(ca.cosh(opti.variable() - 5))
        opti.solver(solver, options)
        solution = opti.solve_limited()
        assert who_solves() == {"casppd"}
    function(**arguments)
    for stats in (function.stats(), solution.stats()):
        assert stats["iter_count"] == 2 and "factorisation_count" in stats


def test_a_further_solver_is_taken_only_while_its_redirection_lasts():
    nlp, _ = hs71()
    with casppd.redirect():
        casppd.redirect(also=["sqpmethod"]).undo()
        assert type(ca.nlpsol("S", "sqpmethod", nlp, {"qpsol": "qrqp"})) is ca.Function
    with pytest.raises(ValueError, match="'fatorp'.*fatrop"):
        casppd.redirect(also=["fatorp"])


def test_the_run_command_takes_further_solvers(tmp_path, capsys, monkeypatch):
    for name in ("argv", "path"):
        monkeypatch.setattr(sys, name, list(getattr(sys, name)))
    (tmp_path / "script.py").write_text("import casadi; casadi.Opti().solver('fatrop')")
    assert main(["run", "--also", "fatrop,snopt", str(tmp_path / "script.py")]) == 0
    assert "solved nothing" not in capsys.readouterr().err
