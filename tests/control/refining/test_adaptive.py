from pathlib import Path

import numpy as np
import pytest

from casppd import control
from casppd.bench.cases import find_models, run_model_file

BENCHMARKS = Path(__file__).parents[3] / "models" / "benchmarks"
SILENT = {"ppd.print_level": 0}


def model(name):
    return run_model_file(BENCHMARKS / f"{name}.py")


@pytest.mark.parametrize("name", [path.stem for path in find_models([BENCHMARKS])])
@pytest.mark.machine_code
def test_benchmark_reaches_its_optimum_and_costates(name):
    names = model(name)
    solution = names["problem"]().solve(control.Adaptive(), opts=SILENT)
    assert solution.success and solution.error <= 1e-6 and not solution.message
    references = [names[key] for key in ("REFERENCE", "OTHER_MINIMUM") if key in names]
    assert min(abs(solution.objective / each - 1) for each in references) <= names.get("ACCURACY", 1e-5)
    for t, costates in names.get("COSTATES", {}).items():
        for state, value in costates.items():
            assert solution.costate(state, t) == pytest.approx(value, rel=1e-3, abs=0 if value else 1e-6)


@pytest.mark.machine_code
def test_a_path_constraint_holds_between_the_points():
    names = model("shuttle")
    solution = names["problem"](heat_limit=70).solve(control.Adaptive(), opts=SILENT)
    assert solution.success and solution.objective == pytest.approx(names["HEAT_LIMITED"], rel=1e-5)
    solution = model("bryson_denham")["problem"]().solve(control.Adaptive(1e-8, elements=4), opts=SILENT)
    assert solution.value("x", np.linspace(0, 1, 5001)).max() <= (1 + 2e-8) / 9


def test_a_coarse_mesh_is_reported():
    ocp = model("hypersensitive")["problem"]()
    with pytest.warns(UserWarning, match="too coarse.*Adaptive"):
        solution = ocp.solve(opts=SILENT)
    assert solution.objective > 100 and solution.error > 1e-2
    assert "_estimates" not in vars(ocp.transcribe().solve(opts=SILENT))


def test_the_estimate_is_near_the_true_error():
    ocp = control.Problem(2.0)
    x = ocp.state("x")
    ocp.set_der(x, -(x**2))
    ocp.subject_to(ocp.initial(x) == 1)
    solution, t = ocp.solve(control.Radau(4), opts=SILENT), np.linspace(0, 2, 201)
    assert 0.5 < solution.error / np.abs(solution.value(x, t) - 1 / (1 + t)).max() < 2
    np.testing.assert_allclose(solution.simulate().value(x, t), 1 / (1 + t), rtol=1e-7)


@pytest.mark.machine_code
def test_a_simulation_that_blows_up_says_so():
    ocp = control.Problem(2.0)
    x = ocp.state("x")
    ocp.set_der(x, x**2)
    ocp.subject_to(ocp.initial(x) == 1)
    simulation = ocp.transcribe(control.Radau(5)).solve(opts=SILENT | {"ppd.max_iter": 30}).simulate()
    assert not simulation.success and np.isnan(simulation.value(x, 2))


@pytest.mark.parametrize("limit", [{"max_meshes": 2}, {"max_points": 100}])
def test_a_limit_returns_the_best_solution_and_says_where_the_error_is(limit, capsys):
    solution = model("hypersensitive")["problem"]().solve(control.Adaptive(**limit))
    assert not solution.success and not solution.stats()["success"]
    assert next(iter(limit)) in solution.message and "and 10000" in solution.message
    assert solution.error == min(step.error for step in solution.refinements)
    assert len(capsys.readouterr().out.splitlines()) == len(solution.refinements) + 1


def test_idle_elements_merge_and_smooth_ones_gain_degree():
    steps = model("hypersensitive")["problem"]().solve(control.Adaptive(), opts=SILENT).refinements
    assert np.diff(steps[-1].mesh).max() > 1.9 * np.diff(steps[0].mesh).max()
    assert steps[-1].degrees.max() > 4


@pytest.mark.machine_code
def test_a_singular_arc_is_named_and_solved():
    names = model("goddard")
    solution = names["in_one_phase"]().solve(control.Adaptive(), opts=SILENT)
    assert solution.success and solution.objective == pytest.approx(names["REFERENCE"], rel=2e-6)
    assert "'T' seems to follow a singular arc from t = 13." in solution.message


def test_an_infeasible_problem_keeps_the_solvers_verdict():
    ocp = control.Problem()
    x = ocp.state("x")
    ocp.set_der(x, ocp.control("u", lower=-1, upper=1))
    ocp.subject_to([ocp.initial(x) == 0, ocp.final(x) == 2])
    solution = ocp.solve(control.Adaptive(elements=3), opts=SILENT)
    assert not solution.success and solution.stats()["return_status"] == "Infeasible_Problem_Detected"


def test_the_solvers_time_limit_ends_the_refinement():
    solution = model("orbit_raising")["problem"]().solve(control.Adaptive(), opts=SILENT | {"ppd.max_wall_time": 1e-9})
    assert len(solution.refinements) == 1 and solution.stats()["return_status"] == "Maximum_WallTime_Exceeded"


def test_ipopt_refines_too():
    names = model("orbit_raising")
    solution = names["problem"]().solve(control.Adaptive(), "ipopt", SILENT)
    assert solution.success and solution.objective == pytest.approx(names["REFERENCE"], rel=1e-6)


@pytest.mark.parametrize("given", [{"tolerance": 0}, {"max_meshes": 0}, {"max_points": 1.5}, {"elements": -1}])
def test_bad_settings_are_named(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        control.Adaptive(**given)
