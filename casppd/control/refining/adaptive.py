"""Solve, estimate the error, refine the mesh, and solve again from the last solution."""

import math
import warnings
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.schemes import Adaptive
from casppd.control.refining.meshing import Mesh, halved, new_mesh, refined, resolving_guess
from casppd.control.refining.singular import find_singular_arc
from casppd.control.refining.warm_start import carried_over
from casppd.control.results.solution import Refinement, Solution
from casppd.control.results.time_data import TimeData
from casppd.control.stating.model import Model
from casppd.control.stating.statement import CONSTANT_KINDS
from casppd.control.transcribing.transcription import Transcription
from casppd.frontend.options.ipopt import warm_start_options
from casppd.frontend.options.reading import SOLVER_NAME, split_group
from casppd.solver.state.status import Status

MOST_FAILURES = 3  # in a row; a coarse mesh may make a problem infeasible
PATIENCE, GAIN = 2, 0.1  # on a singular arc, so many refinements must leave this share of the error at most
FINAL_STATUSES = [each.value for each in (Status.USER_STOP, Status.TIME_LIMIT, Status.OUT_OF_MEMORY)]
LEAST_SECONDS = 1e-9
MESH_LIMIT = "Maximum_Mesh_Exceeded"

# Interpolation across a switch leaves a large error at a few points, although the active bounds are mostly right.
# Without these options either solver would push the last solution off its bounds.
WARM_BARRIER = 1e-6
WARM: dict[str, dict[str, Any]] = {SOLVER_NAME: {"warm_tau": WARM_BARRIER}, "ipopt": warm_start_options(WARM_BARRIER)}


class _Solved(NamedTuple):
    meshes: list[Mesh]
    transcription: Transcription
    solution: Solution
    result: dict[str, Floats]


def _own_option(solver: str, opts: dict[str, Any], name: str, default: Any = None) -> Any:
    return (split_group(opts, "ipopt")[0] | split_group(opts, solver)[0]).get(name, default)


def _within(seconds: float, solver: str, opts: dict[str, Any]) -> dict[str, Any]:
    own, others = split_group(opts, solver)
    return opts if seconds == math.inf else others | {solver: own | {"max_wall_time": max(seconds, LEAST_SECONDS)}}


def _options(solver: str, opts: dict[str, Any], is_warm: bool) -> dict[str, Any]:
    """The lines for the meshes replace the solver's log, unless that is asked for."""
    if solver not in WARM:
        return opts
    own, others = split_group(opts, solver)
    defaults = {"print_level": _own_option(solver, opts, "print_level", 0)} | (WARM[solver] if is_warm else {})
    if solver == "ipopt":
        defaults, others = defaults | {"sb": "yes"}, {"print_time": False} | others
    return others | {solver: defaults | own}


def _solve_on(
    model: Model, scheme: Adaptive, meshes: list[Mesh], last: _Solved | None, solver: str, opts: dict[str, Any]
) -> _Solved:
    transcription = Transcription(model, scheme._first, [mesh.grid for mesh in meshes])
    if last is None:
        arguments = transcription.arguments
    else:
        arguments = transcription._bounds_and_parameters() | carried_over(
            last.transcription, last.result, transcription
        )
    return _Solved(meshes, transcription, *transcription._solve(solver, _options(solver, opts, bool(last)), arguments))


def _points(meshes: list[Mesh]) -> int:
    return sum(int(mesh.grid.degrees.sum()) for mesh in meshes)


def _first_meshes(model: Model, scheme: Adaptive) -> list[Mesh]:
    """As fine as the guess and the data need, where max_points allows it."""
    first, most = scheme._first._grid, scheme.max_points / len(model.phases)
    grids = [resolving_guess(phase, first) if scheme._follows_guess else first for phase in model.phases]
    if _points(list(map(new_mesh, grids))) > scheme.max_points:
        grids = [first] * len(grids)
    data = (TimeData(phase, phase.constants(*CONSTANT_KINDS), phase.tables()) for phase in model.phases)
    return [new_mesh(each.resolving(grid, most)) for each, grid in zip(data, grids, strict=True)]


def _line(number: int, step: Refinement) -> str:
    return (
        f"mesh {number:2}: {len(step.degrees):4} elements, {step.degrees.sum():5} points, "
        f"objective {step.objective:.10g}, error {step.error:.1e}, {step.iterations} iterations, "
        f"{step.seconds:.2f} s" + ("" if step.success else f", {step.status}")
    )


def _next_meshes(solved: _Solved, tolerance: float) -> list[Mesh]:
    if not solved.solution.success:
        return [new_mesh(halved(mesh.grid)) for mesh in solved.meshes]
    parts = zip(solved.meshes, solved.solution._trajectories, solved.solution._estimates, strict=True)
    return [refined(mesh, trajectory, estimate, tolerance) for mesh, trajectory, estimate in parts]


def _singular_arcs(solution: Solution) -> list[str]:
    return [
        f"The control {arc.control!r} seems to follow a singular arc from t = {arc.start:.6g} to {arc.end:.6g}, where "
        "collocation may chatter: use control.FiniteElements, or make the arc a phase with its own control law."
        for arc in map(find_singular_arc, solution._trajectories)
        if arc is not None
    ]


def _is_stuck(steps: list[Refinement]) -> bool:
    return len(steps) > PATIENCE and steps[-1].error > GAIN * steps[-1 - PATIENCE].error


def solve_adaptively(model: Model, scheme: Adaptive, solver: str, opts: dict[str, Any]) -> Solution:
    is_loud = _own_option(solver, opts, "print_level") != 0
    meshes, deadline = (
        _first_meshes(model, scheme),
        perf_counter() + _own_option(solver, opts, "max_wall_time", math.inf),
    )
    steps: list[Refinement] = []
    last: _Solved | None = None  # that succeeded
    best: Solution | None = None
    failures, obstacle, limit = 0, "", MESH_LIMIT
    while not obstacle:
        started = perf_counter()
        solved = _solve_on(model, scheme, meshes, last, solver, _within(deadline - started, solver, opts))
        solution, stats = solved.solution, solved.solution.stats()
        degrees = np.concatenate([mesh.grid.degrees for mesh in meshes])
        figures = (solution.objective, solution.error, solution.success, stats["return_status"], stats["iter_count"])
        steps.append(Refinement(solution.mesh, degrees, *figures, perf_counter() - started))
        if is_loud:
            print(_line(len(steps), steps[-1]), flush=True)
        if best is None or (not solution.success, solution.error) <= (not best.success, best.error):
            best = solution
        if solution.success and solution.error <= scheme.tolerance:
            break
        last, failures = (solved, 0) if solution.success else (last, failures + 1)
        meshes = _next_meshes(solved, scheme.tolerance)
        if failures == MOST_FAILURES or stats["return_status"] in FINAL_STATUSES:
            obstacle = f"the solver ended with {stats['return_status']}"
        elif perf_counter() > deadline:
            obstacle, limit = "max_wall_time was reached", Status.TIME_LIMIT.value
        elif _is_stuck(steps) and solution.success and _singular_arcs(solution):
            obstacle = "finer meshes do not help"
        elif len(steps) == scheme.max_meshes:
            obstacle = f"max_meshes = {scheme.max_meshes} was reached"
        elif _points(meshes) > scheme.max_points:
            obstacle = f"the next mesh would exceed max_points = {scheme.max_points}"
    assert best is not None
    remarks = [best.message] if not best.success else _singular_arcs(best)
    if obstacle:
        remarks.insert(0, f"The tolerance of {scheme.tolerance:g} is not met, as {obstacle}: {best._worst_error()}.")
    status = None if not (obstacle and best.success) else steps[-1].status if failures else limit
    best._conclude(steps, " ".join(filter(None, remarks)), status)
    for caution in dict.fromkeys(text for each in best._whole for text in each.data.short_tables()):
        warnings.warn(caution, stacklevel=3)
    if is_loud and best.message:
        print(best.message, flush=True)
    return best
