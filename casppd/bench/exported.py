"""Exported C beside the Python solver and the peers, in noisy MPC loops.

Each loop is run several times in turn, and each step counts with its least time, so that the slowest step is the one
with the most work and not one that the machine has interrupted.
"""

import runpy
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd import control
from casppd.arrays import Floats
from casppd.bench import acados
from casppd.bench.cases import Case, run_model_file
from casppd.bench.mpc import first_solution, mpc_solvers, tuned_loop
from casppd.bench.peers import TUNED, Row, solver_options
from casppd.bench.plant import NOISE, SECONDS, Loop, dimensions, disturbed_loop, shifted_guess
from casppd.bench.tables import layout
from casppd.control.feedback.deploying import export as controllers
from casppd.control.feedback.deploying.compiled import CompiledController
from casppd.exporting import function as functions
from casppd.exporting.files import write_files
from casppd.exporting.library import Library, load_library
from casppd.exporting.report import AGREEMENT, KIBIBYTE, Export
from casppd.exporting.signatures import signature_of
from casppd.frontend.nlpsol import nlpsol

STEPS = 200
ROUNDS = 5

Parameters = Callable[[int], dict[str, Any]]  # at each step


class Step(NamedTuple):
    seconds: float
    is_solved: bool
    move: Floats


def compile_export(export: Export) -> Library:
    with tempfile.TemporaryDirectory() as folder:
        return load_library(write_files(Path(folder), export.files)[0][0])


def _times(rounds: list[list[Step]]) -> Row:
    """Of the steps after the first."""
    seconds = np.min([[step.seconds for step in steps[1:]] for steps in rounds], axis=0)
    failures = sum(not step.is_solved for step in rounds[0])
    return {"solve_seconds": float(np.median(seconds)), "slowest_seconds": float(seconds.max()), "failures": failures}


def _compared(in_c: Callable[[], list[Step]], in_python: Callable[[], list[Step]], library: Library) -> Row:
    exported, python = zip(*((in_c(), in_python()) for _ in range(ROUNDS)), strict=True)
    both = [pair for pair in zip(exported[0], python[0], strict=True) if pair[0].is_solved and pair[1].is_solved]
    differences = np.array([np.abs(ours.move - theirs.move).max() for ours, theirs in both])
    return {
        "C": _times(list(exported)),
        "Python": _times(list(python)),
        "agreeing": int((differences <= AGREEMENT).sum()),
        "compared": len(both),
        "difference": float(differences.max()),
        "compile_seconds": library.seconds,
        "code": library.size,
    }


def _solver_loop(case: Case, loop: Loop, solve: Callable[[dict[str, Floats]], tuple[float, bool, Any]]) -> list[Step]:
    states, controls, _ = dimensions(case)
    arguments, steps = dict(case.arguments), []
    for state in loop.states:
        seconds, is_solved, result = solve(arguments | {"p": state})
        steps.append(Step(seconds, is_solved, result["x"][states : states + controls]))
        arguments |= shifted_guess(case, result)
    return steps


def measure_solver_loop(case: Case) -> Row:
    """Every solver meets the states of the loop that Ipopt controls."""
    loop = disturbed_loop(case, STEPS)
    solver = nlpsol("mpc", "ppd", case.expressions._asdict(), solver_options("ppd", SECONDS)[1])
    signature = signature_of(solver)
    export = functions.prepare_export(signature, signature.read_inputs(case.arguments))
    library = compile_export(export)
    compiled = functions.CompiledFunction(library, solver, export.workspace_bytes)

    def in_c(arguments: dict[str, Floats]) -> tuple[float, bool, Any]:
        status, outputs = compiled(list(signature.read_inputs(arguments)))
        return compiled.seconds, status == 0, dict(zip(solver.name_out(), outputs, strict=True))

    def in_python(arguments: dict[str, Floats]) -> tuple[float, bool, Any]:
        started = perf_counter()
        outputs = solver(**arguments)
        seconds = perf_counter() - started
        return seconds, solver.stats()["success"], {name: value.full().ravel() for name, value in outputs.items()}

    peers = {TUNED: tuned_loop(case, loop)[0]}
    if "acados" in mpc_solvers():
        peers["acados"] = acados.acados_loop(case, loop, first_solution(case), "acados")
    row = _compared(lambda: _solver_loop(case, loop, in_c), lambda: _solver_loop(case, loop, in_python), library)
    for name, run in peers.items():
        rounds = [run() for _ in range(ROUNDS)]
        row[name] = rounds[0] | {key: min(each[key] for each in rounds) for key in ("solve_seconds", "slowest_seconds")}
    return row | {"workspace": export.workspace_bytes}


def _control_problem(path: Path, stages: int) -> tuple[control.Problem, Floats, Parameters]:
    """With its first state."""
    names = run_model_file(path)
    if "START" in names:
        return names["problem"](stages), names["START"], lambda step: names["parameters"](step, stages)
    for_controller = runpy.run_path(str(path.with_name("_stages.py")))["for_controller"]
    return names["problem"](stages, for_controller)[0], names["problem"](stages)[1]["p"], lambda step: {}


def _planned_states(controller: control.Controller, times: Floats) -> Floats:
    """A column for each time."""
    assert controller.plan is not None
    return np.reshape(controller.plan.value(controller._statement.stack("symbol", "state"), times), (-1, len(times)))


def _disturbed_states(controller: control.Controller, start: Floats, parameters: Parameters) -> list[Floats]:
    """As in suite mpc, a disturbance that leaves no solution is drawn again, at half the size."""
    mesh, random = controller._horizon.mesh, np.random.default_rng(0)
    controller.step(start, **parameters(0))
    spread = np.ptp(_planned_states(controller, mesh), axis=1)
    states, size = [start], NOISE
    while len(states) <= STEPS:
        memory, planned = controller._memory, _planned_states(controller, mesh[:2])[:, 1]
        state = planned + size * spread * random.standard_normal(len(start))
        controller.step(state, **parameters(len(states)))
        if controller.stats()["success"]:
            states.append(state)
            size = NOISE
        else:
            controller._memory = memory
            size /= 2
    return states


def measure_controller_loop(path: Path, stages: int) -> Row:
    """The exported controller meets the states of a disturbed plant that the Python controller controls."""
    problem, start, parameters = _control_problem(path, stages)
    python = problem.controller(control.Shooting(stages))
    blueprint = python._blueprint()
    export = controllers.prepare_export(blueprint, "controller", start, None)
    library = compile_export(export)
    compiled = CompiledController(library, "controller", blueprint, export.workspace_bytes)

    def step_in_c(k: int, state: Floats) -> Step:
        for column, values in enumerate(parameters(k).values()):
            compiled.parameters[:, column] = values
        move = compiled.step(state)
        return Step(compiled.seconds, compiled.status == 0, move)

    def step_in_python(k: int, state: Floats) -> Step:
        given, started = parameters(k), perf_counter()
        move = python.step(state, **given)
        return Step(perf_counter() - started, python.stats()["success"], move)

    states = _disturbed_states(python, start, parameters)

    def run(controller: Any, step: Callable[[int, Floats], Step]) -> list[Step]:
        controller.reset()
        return [step(k, state) for k, state in enumerate(states)]

    row = _compared(lambda: run(compiled, step_in_c), lambda: run(python, step_in_python), library)
    return row | {"workspace": export.workspace_bytes}


def _cells(row: Row, solvers: tuple[str, ...]) -> list[str]:
    if "C" not in row:  # its process has failed
        return [str(row["status"]), *[""] * (len(solvers) + 1)]
    times = [
        f"{1e3 * each['solve_seconds']:.3f}, {1e3 * each['slowest_seconds']:.2f}, {each.get('failures', '-')}"
        for each in map(row.__getitem__, solvers)
    ]
    moves = f"{row['agreeing']} of {row['compared']}, {row['difference']:.1e}"
    size = f"{row['compile_seconds']:.1f}, {row['code'] / KIBIBYTE:.0f}, {row['workspace'] / KIBIBYTE:.0f}"
    return [*times, moves, size]


def _table(what: str, results: dict[str, Row], solvers: tuple[str, ...]) -> str:
    moves = f"moves within {AGREEMENT:g}, largest difference"
    heading = [f"{what}: median ms, slowest ms, failures", *solvers, moves, "compile s, code KiB, workspace KiB"]
    return layout([heading, *([name, *_cells(row, solvers)] for name, row in results.items())])


def solver_table(results: dict[str, Row]) -> str:
    return _table("solver", results, ("C", "Python", TUNED, *(["acados"] if "acados" in mpc_solvers() else [])))


def controller_table(results: dict[str, Row]) -> str:
    return _table("controller", results, ("C", "Python"))
