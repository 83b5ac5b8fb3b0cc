"""Pyomo's three interfaces, with no process in between."""

import logging
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import run_python
from pyomo.contrib import appsi
from pyomo.contrib.sensitivity_toolbox.sens import sensitivity_calculation
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

import casppd
import casppd.pyomo
from casppd.ampl import analysis, in_process
from casppd.ampl.reading import read_nl
from casppd.call.options.reading import read_options
from casppd.compilation import load_kernels
from casppd.engine import engine


@pytest.fixture(autouse=True)
def without_processes(tmp_path, monkeypatch):
    load_kernels()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "Popen", lambda *given, **named: pytest.fail("a process was started"))
    monkeypatch.setattr(in_process, "_analyses", analysis.Analyses(are_kept=True))


def circle(radius=2.0, pull=2.0):
    """The point of a circle that is nearest to (pull, 1.5)."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1, bounds=(0, 9)), pyo.Var(initialize=1)
    model.radius, model.pull = (pyo.Param(initialize=value, mutable=True) for value in (radius, pull))
    model.rim = pyo.Constraint(expr=(model.x**2 + model.y**2) / model.radius == model.radius)
    model.cost = pyo.Objective(expr=model.x**2 - 2 * model.pull * model.x + (model.y - 1.5) ** 2)
    return model


def position(model):
    return [model.x.value, model.y.value]


@pytest.mark.parametrize(
    "make",
    [
        lambda name: pyo.SolverFactory(name),
        lambda name: pyo.SolverFactory(f"{name}_v2"),
        lambda name: pyo.SolverFactory(f"appsi_{name}"),
        NewSolverFactory,
        appsi.base.SolverFactory,
    ],
)
@pytest.mark.parametrize("name", ["casppd", "ipopt"])
def test_every_interface(make, name, caplog):
    with casppd.redirect() as redirection, caplog.at_level(logging.WARNING):
        if name == "casppd":
            redirection.undo()
        solver, model = make(name), circle()
        assert solver.available() and solver.version()
        solver.solve(model)
    assert position(model) == pytest.approx([1.6, 1.2]) and not caplog.text


def test_the_persistent_interface_reads_duals_and_failures():
    solver, model = appsi.base.SolverFactory("casppd"), circle()
    model.x.setlb(None)  # without any bound, the file still needs both suffixes
    solver.solve(model)
    assert solver.get_duals()[model.rim] == pytest.approx(-0.5)
    solver.config.load_solution = False
    model.far = pyo.Constraint(expr=model.x + model.y >= 9)
    assert solver.solve(model).termination_condition is appsi.base.TerminationCondition.infeasible


def test_the_newer_interface_finds_the_final_errors():
    results = NewSolverFactory("casppd").solve(circle(), time_limit=float("inf"))
    assert results.extra_info.incumbent_objective == pytest.approx(-3.75)
    assert 0 <= results.extra_info.constraint_violation <= results.extra_info.overall_nlp_error < 1e-7


def test_a_redirection_ends():
    before = pyo.SolverFactory("ipopt").available(exception_flag=False)
    with casppd.redirect():
        assert pyo.SolverFactory("ipopt").version()[:2] == (3, 14)
    assert pyo.SolverFactory("ipopt").available(exception_flag=False) == before


def test_pyomo_is_taken_over_only_if_it_is_imported(monkeypatch):
    monkeypatch.undo()
    script = """
import importlib.machinery, sys, casppd
casppd.redirect()
assert not {"pyomo", "scipy"} & set(sys.modules)
sys.meta_path.insert(0, importlib.machinery.PathFinder)  # a finder that answers for nearly all modules
import pyomo.environ as pyo
sys.addaudithook(lambda event, _: event == "subprocess.Popen" and sys.exit("a process was started"))
model = pyo.ConcreteModel()
model.x = pyo.Var()
model.cost = pyo.Objective(expr=pyo.cosh(model.x - 2))
print(pyo.SolverFactory("ipopt").solve(model).solver.termination_condition, round(model.x.value, 6))
"""
    assert run_python("-c", script).stdout.split() == ["optimal", "2.0"]


def test_an_unchanged_structure_is_analysed_once_and_leaves_no_trace(monkeypatch):
    calls = []
    for owner, name in ((analysis, "decompose"), (engine, "Layout")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, original=original: calls.append(1) or original(*given))
    for radius, pull in ((3.0, 0.7), (5.0, 2.0)):
        pyo.SolverFactory("casppd").solve(later := circle(radius, pull))
    assert len(calls) == 2 and position(later) == pytest.approx([4, 3])
    monkeypatch.setattr(in_process, "_analyses", analysis.Analyses(are_kept=True))
    pyo.SolverFactory("casppd").solve(fresh := circle(5.0, 2.0))
    assert len(calls) == 4 and position(fresh) == position(later)


def test_the_ordering_sees_the_linear_coefficients_and_is_redone_if_they_change(tmp_path):
    analyses, found = analysis.Analyses(are_kept=True), []
    for slope, pull in ((3.0, 2.0), (3.0, 2.5), (4.0, 2.5)):
        model = circle(pull=pull)
        model.rim.set_value(pyo.exp(model.x) + slope * model.y == 2)
        model.write("model.nl")
        with analyses.of(read_nl(tmp_path / "model.nl"), [], read_options({})) as (caller, _):
            assert sorted(caller.engine.functions.constant_slopes()) == [0, slope]
            found.append(caller)
    assert found[0] is found[1] is not found[2] and found[0].engine.functions is found[2].engine.functions


def test_a_quadratic_program_follows_its_numbers_and_keeps_its_ordering_while_its_rows_stay(monkeypatch):
    layouts, original = [], engine.Layout
    monkeypatch.setattr(engine, "Layout", lambda *given: layouts.append(1) or original(*given))
    model = circle()
    model.rim.set_value(model.x + model.radius * model.y == 3)
    model.weight = pyo.Param(initialize=2.0, mutable=True)
    model.cost.set_value(model.weight * model.cost.expr)
    for radius, pull, weight, right in ((2, 2, 2, [1.6, 0.7]), (2, 5, 7, [4, -0.5]), (3, 2, 7, [1.65, 0.45])):
        model.radius, model.pull, model.weight = radius, pull, weight
        pyo.SolverFactory("casppd").solve(model)
        assert position(model) == pytest.approx(right)
    assert len(layouts) == 2


def test_threads_do_not_share_an_analysis(tmp_path):
    radii = np.arange(2.0, 10.0)
    for radius in radii:
        circle(radius).write(f"{radius:g}.nl")

    def solved(radius):
        in_process._Subprocess().run([in_process.own_program(), f"{radius:g}", "-AMPL"])
        return float((tmp_path / f"{radius:g}.sol").read_text().partition("objno")[0].split()[-1])

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solved, radii)) == pytest.approx(0.6 * radii)


def test_the_sensitivity_toolbox():
    """x is 0.8 times the radius, and pull / hypot(pull, 1.5) has the slope 0.144."""
    model = circle()
    model.new_radius, model.new_pull = pyo.Param(initialize=2.2), pyo.Param(initialize=2.5)
    with casppd.redirect():
        found = sensitivity_calculation("sipopt", model, [model.radius, model.pull], [model.new_radius, model.new_pull])
    assert found.sens_sol_state_1[found.x] == pytest.approx(0.8 * 2.2 + 2 * 0.144 * 0.5)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_estimates_of_the_multipliers_are_those_of_a_minimum(sense):
    """x stays at its bound 1, which has the multiplier 2 (p - 1). That of the row is the negative of this."""
    model = pyo.ConcreteModel()
    model.x, model.p = pyo.Var(bounds=(None, 1)), pyo.Var()
    model.fixing = pyo.Constraint(expr=model.p == 3)
    model.cost = pyo.Objective(expr=int(sense) * (model.x - model.p) ** 2, sense=sense)
    for name in ("state_1", "state_value_1", "init_constr", "sol_state_1", "sol_state_1_z_U"):
        model.add_component(f"sens_{name}", pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    model.sens_state_1[model.p], model.sens_state_value_1[model.p], model.sens_init_constr[model.fixing] = 1, 4, 1
    pyo.SolverFactory("casppd").solve(model, options={"run_sens": "yes"})
    estimates = [model.sens_sol_state_1[each] for each in (model.x, model.p, model.fixing)]
    assert [*estimates, model.sens_sol_state_1_z_U[model.x]] == pytest.approx([1, 4, -6, 6])


def test_the_inverse_reduced_hessian_is_printed(capsys):
    model = circle()
    model.rim.set_value(model.x == 2 * model.y)
    model.red_hessian = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.red_hessian[model.x] = 1
    pyo.SolverFactory("casppd").solve(model, options={"compute_red_hessian": "yes"}, tee=True)
    assert float(capsys.readouterr().out.rpartition("0]=")[2]) == pytest.approx(0.4)
