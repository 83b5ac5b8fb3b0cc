"""casppd as Pyomo's solver. The expected duals are derivatives of the optimal objective, in closed form."""

import io
import logging
import os
import subprocess
import sys
import sysconfig

import pyomo.environ as pyo
import pytest
from helpers import run_python
from nl_writer import with_everything
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.opt import ReaderFactory
from pyomo.opt.solver import shellcmd

from casppd import __version__
from casppd.cli import main
from casppd.compilation import load_kernels

SCRIPTS = sysconfig.get_path("scripts")
EXECUTABLE = os.path.join(SCRIPTS, "casppd" + sysconfig.get_config_var("EXE"))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    load_kernels()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", SCRIPTS + os.pathsep + os.environ["PATH"])


def design(sense=pyo.minimize):
    """At the optimum x = 1, y = 2, z = 3 and the cost is 11; it falls by 4 with the budget."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(bounds=(None, 1)), pyo.Var(bounds=(2, 9)), pyo.Var()
    model.miss = pyo.Expression(expr=(model.z - 5) ** 2)
    model.cost = pyo.Objective(expr=int(sense) * (model.miss + model.y**2 + 3 * (model.x - 2) ** 2), sense=sense)
    model.budget = pyo.Constraint(expr=model.y + model.z <= 5)
    model.loose = pyo.Constraint(expr=model.miss <= 100)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out", "ipopt_zL_in", "ipopt_zU_in", "scaling_factor"):
        direction = pyo.Suffix.IMPORT if "out" in name else pyo.Suffix.IMPORT_EXPORT
        model.add_component(name, pyo.Suffix(direction=direction))
    return model


def in_process(model, *words):
    """The result code and the message."""
    _, symbols = model.write("model.nl", io_options={"symbolic_solver_labels": True})
    assert main(["model", "-AMPL", *words]) == 0
    results = ReaderFactory("sol")("model.sol", suffixes=[".*"])
    results._smap_id = symbols
    if len(results.solution):
        model.solutions.load_from(results)
    return results.solver.id, str(results.solver.message)


def check_solution(model, sign):
    assert [pyo.value(each) for each in (model.x, model.y, model.z, model.cost)] == pytest.approx([1, 2, 3, 11 * sign])
    duals = [
        model.dual[model.budget],
        model.ipopt_zL_out[model.y],
        model.ipopt_zU_out[model.x],
        model.ipopt_zU_out[model.y],
    ]
    assert duals == pytest.approx([-4 * sign, 8 * sign, -6 * sign, 0], abs=1e-5)


@pytest.mark.parametrize(("name", "sense"), [("casppd", pyo.minimize), ("ipopt", pyo.maximize)])
def test_pyomo_calls_the_executable(name, sense, monkeypatch):
    monkeypatch.setattr(shellcmd, "subprocess", subprocess)  # even if another test has imported casppd.pyomo
    solver = pyo.SolverFactory(name, executable=EXECUTABLE) if name == "ipopt" else pyo.SolverFactory(name)
    assert pyo.check_optimal_termination(solver.solve(model := design(sense), options={"linear_solver": "ma27"}))
    check_solution(model, int(sense))
    assert ".".join(map(str, solver.version()[:3])) == __version__


def test_the_newer_interface_reads_the_log_without_complaint(caplog):
    solver, model = NewSolverFactory("ipopt", executable=EXECUTABLE), design()
    with caplog.at_level(logging.WARNING):
        results = solver.solve(model, solver_options={"tol": 1e-9, "max_wall_time": 100})
        assert solver.available() and results.extra_info.iteration_count > 0 and not caplog.text
    assert results.incumbent_objective == pytest.approx(11)
    assert results.solution_loader.get_duals()[model.budget] == pytest.approx(-4)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("evaluation", ["auto", "casadi"])
def test_scaled_results_are_the_users_and_restart_at_once(sense, evaluation):
    model, words = design(sense), ["nlp_scaling_method=user-scaling", f"evaluation={evaluation}"]
    model.scaling_factor.update([(model.x, 1e3), (model.y, 1e-2), (model.budget, 50), (model.cost, 7)])
    assert in_process(model, *words)[0] == 0
    check_solution(model, int(sense))
    model.ipopt_zL_in.update(model.ipopt_zL_out)
    model.ipopt_zU_in.update(model.ipopt_zU_out)
    assert in_process(model, *words, "warm_start_init_point=yes", "max_iter=0")[0] == 0
    check_solution(model, int(sense))


def test_failures_have_their_codes_and_the_users_names():
    assert in_process(design(), "max_iter=1")[0] == 400
    model = design()
    model.demand = pyo.Constraint(expr=model.z - model.x >= 4)
    model.x.setlb(0)
    code, message = in_process(model)
    assert code == 200 and "demand" in message and "budget" in message and "g[" not in message
    model = design()
    model.cost.expr = model.x
    assert in_process(model)[0] == 300
    model.cost.expr = pyo.log(-model.y)
    assert in_process(model)[0] == 550


def test_integers_are_relaxed_with_a_warning():
    model = design()
    model.z.domain = pyo.Integers
    model.budget.set_value(model.y + model.z <= 5.5)
    assert "integer variables" in in_process(model)[1] and model.z.value == pytest.approx(3.5)


def test_a_binary_file_is_solved(tmp_path):
    (tmp_path / "model.nl").write_bytes(with_everything("<"))
    assert main(["model.nl", "-AMPL"]) == 0
    lines = (tmp_path / "model.sol").read_text().splitlines()
    assert list(map(float, lines[13:15])) == pytest.approx([4.25**0.5, 0.25]) and lines[15] == "objno 0 0"


def test_each_source_of_options_overrides_the_one_before(tmp_path, monkeypatch):
    monkeypatch.setenv("ipopt_options", 'maxit 0  output_file = "my log"')
    assert in_process(design())[0] == 400 and "Number of Iterations....: 0" in (tmp_path / "my log").read_text()
    monkeypatch.setenv("casppd_options", "max_iter=99")
    assert in_process(design())[0] == 0
    assert in_process(design(), "max_iter=0")[0] == 400
    (tmp_path / "ipopt.opt").write_text("# mine\nmax_iter 1d2  # plenty\n")
    assert in_process(design(), "max_iter=0")[0] == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["model", "max_itr=3"], "Did you mean 'ppd.max_iter'"),
        (["model", "tol"], "'tol' without a value"),
        (["model", "tol=tight"], "must be a positive number"),
        (["model", "option_file_name=missing.opt"], "missing.opt"),
        (["other"], "other.nl"),
    ],
)
def test_a_bad_call_is_refused(words, cause, tmp_path, capsys):
    (tmp_path / "model.nl").write_bytes(with_everything("text"))
    assert main([*words, "-AMPL"]) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "written"),
    [
        (["-oother.sol", "model.nl"], "other.sol"),
        (["-s", "model.nl"], "model.sol"),
        (["-e", "--", "model", "wantsol=1"], "model.sol"),
        (["model", "-AMPLln", "linear_solver=mumps max_iter=99", "output_file=a b"], "model.sol"),
        (["model.nl"], None),
    ],
)
def test_the_other_ways_to_call_it(words, written, tmp_path, capsys):
    (tmp_path / "model.nl").write_bytes(with_everything("text"))
    assert main(words) == 0
    assert [path.name for path in tmp_path.glob("*.sol")] == [written] * bool(written)
    assert ("Optimal Solution Found" in capsys.readouterr().out) == ("-AMPLln" not in words)


def test_one_word_may_hold_several_options():
    assert in_process(design(), "linear_solver=mumps max_iter=1")[0] == 400


def test_values_and_options_can_be_shown(capsys):
    design().write("model.nl", io_options={"symbolic_solver_labels": True})
    assert main(["model", "wantsol=14", "print_level=0"]) == main(["-="]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    shown = {line[0]: line[-1] for line in lines if line}
    assert [float(shown["z"]), float(shown["budget"])] == pytest.approx([3, -4]) and "max_iter" in shown


def test_a_negative_scaling_factor_of_the_objective_turns_its_sense():
    model = design(pyo.maximize)
    model.cost.sense = pyo.minimize
    model.scaling_factor[model.cost] = -1
    assert in_process(model, "nlp_scaling_method=user-scaling")[0] == 0
    check_solution(model, -1)


def test_empty_bounds_are_named():
    model = design()
    model.y.setlb(10)
    code, message = in_process(model)
    assert code == 200 and "the lower bound of y = 10" in message


def test_a_name_that_the_console_cannot_show_costs_nothing(monkeypatch):
    model = design()
    model.add_component("Δp", pyo.Constraint(expr=model.y + model.z >= 9))
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert in_process(model)[0] == 200 and rb"\u0394p" in console.buffer.getvalue()


def test_the_version_needs_no_slow_import():
    script = """
import sys
from casppd.cli import main
try:
    main(["--version"])
finally:
    assert not {"casadi", "numpy"} & set(sys.modules)
"""
    assert run_python("-c", script).stdout.startswith("Ipopt 3.")
