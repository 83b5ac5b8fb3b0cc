"""Solve, estimate the error, refine the mesh, and solve again from the last solution."""

import math
import warnings
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.call.options.ipopt import warm_start_options
from casppd.call.options.reading import SOLVER_NAME, split_group
from casppd.control.meshes.schemes import Adaptive, Scheme
from casppd.control.refining.meshing import Mesh, halved, new_mesh, refined, resolving_guess
from casppd.control.refining.singular import Arc, find_singular_arc, halved_at_moves
from casppd.control.refining.warm_start import carried_over
from casppd.control.results.solution import Refinement, Solution
from casppd.control.results.time_data import TimeData
from casppd.control.results.trajectory import LEAST_SIZE
from casppd.control.stating.model import Model
from casppd.control.stating.quantity import CONSTANT_KINDS
from casppd.control.transcribing.cautions import missed_samples
from casppd.control.transcribing.transcription import Transcription
from casppd.solver.state.status import Status

MOST_FAILURES = 3  # in a row; a coarse mesh may make a problem infeasible
PATIENCE, GAIN = 2, 0.1  # on a singular arc, so many refinements must leave this share of the error at most
FINAL_STATUSES = [each.value for each in (Status.USER_STOP, Status.TIME_LIMIT, Status.OUT_OF_MEMORY)]
HALVING_GAIN = 4.0  # the cost of a held control is of second order in the width
LEAST_SECONDS = 1e-9
MESH_LIMIT, OUT_OF_TIME = "Maximum_Mesh_Exceeded", "max_wall_time was reached"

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
    model: Model, scheme: Scheme, meshes: list[Mesh], last: _Solved | None, solver: str, opts: dict[str, Any]
) -> _Solved:
    transcription = Transcription(model, scheme, [mesh.grid for mesh in meshes])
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


def _next_meshes(solved: _Solved, tolerance: float, held: frozenset[str]) -> list[Mesh]:
    if not solved.solution.success:
        return [new_mesh(halved(mesh.grid)) for mesh in solved.meshes]
    trajectories = solved.solution._trajectories
    parts = zip(solved.meshes, trajectories, solved.solution._estimates, strict=True)
    meshes = [refined(mesh, trajectory, estimate, tolerance) for mesh, trajectory, estimate in parts]
    if not held:
        return meshes
    pairs = zip(meshes, trajectories, strict=True)
    return [new_mesh(halved_at_moves(mesh.grid, trajectory, held, tolerance)) for mesh, trajectory in pairs]


def _singular_arcs(solution: Solution) -> list[Arc]:
    return [arc for arc in map(find_singular_arc, solution._trajectories) if arc is not None]


def _remark(arc: Arc, held: frozenset[str]) -> str:
    found = f"The control {arc.control!r} seems to follow a singular arc from t = {arc.start:.6g} to {arc.end:.6g}"
    if arc.control in held:
        return f"{found}, so it is constant in each element."
    return (
        f"{found}, where collocation may chatter: use control.FiniteElements, or make the arc a phase with its own "
        "control law."
    )


def _unsettled(costs: list[float], nominal: float) -> float:
    """What further halving may still gain, relative to the cost. One small change alone could be luck."""
    if len(costs) < 3:
        return math.inf
    earlier, latest = np.abs(np.diff(costs[-3:]))
    return float(max(earlier / HALVING_GAIN, latest)) / max(abs(costs[-1]), LEAST_SIZE * nominal)


def _is_stuck(steps: list[Refinement]) -> bool:
    return len(steps) > PATIENCE and steps[-1].error > GAIN * steps[-1 - PATIENCE].error


class _Refiner:
    def __init__(self, model: Model, scheme: Adaptive, solver: str, opts: dict[str, Any]) -> None:
        self.model, self.scheme, self.solver, self.opts = model, scheme, solver, opts
        self.deadline = perf_counter() + _own_option(solver, opts, "max_wall_time", math.inf)
        self.is_loud = _own_option(solver, opts, "print_level") != 0
        self.steps: list[Refinement] = []
        self.last: _Solved | None = None  # that succeeded
        self.failures = 0
        self.start_over(frozenset())

    def start_over(self, held: frozenset[str]) -> None:
        self.held, self.meshes, self.first_step = held, _first_meshes(self.model, self.scheme), len(self.steps)

    def solve(self) -> _Solved:
        started, collocation = perf_counter(), self.scheme._first._with(_held=self.held)
        opts = _within(self.deadline - started, self.solver, self.opts)
        solved = _solve_on(self.model, collocation, self.meshes, self.last, self.solver, opts)
        solution, stats = solved.solution, solved.solution.stats()
        degrees = np.concatenate([mesh.grid.degrees for mesh in self.meshes])
        figures = (solution.objective, solution.error, solution.success, stats["return_status"], stats["iter_count"])
        self.steps.append(Refinement(solution.mesh, degrees, *figures, perf_counter() - started))
        if self.is_loud:
            print(_line(len(self.steps), self.steps[-1]), flush=True)
        self.last, self.failures = (solved, 0) if solution.success else (self.last, self.failures + 1)
        return solved

    def cost_error(self) -> float:
        costs = [step.objective for step in self.steps[self.first_step :] if step.success]
        return _unsettled(costs, self.model.objective_nominal) if self.held else 0.0

    def refine(self, solved: _Solved) -> str:
        """Choose the next meshes. Returns what stands in their way, if anything."""
        scheme, status = self.scheme, self.steps[-1].status
        if self.failures == MOST_FAILURES or status in FINAL_STATUSES:
            return f"the solver ended with {status}"
        if perf_counter() > self.deadline:
            return OUT_OF_TIME
        if len(self.steps) == scheme.max_meshes:
            return f"max_meshes = {scheme.max_meshes} was reached"
        is_stuck = solved.solution.success and _is_stuck(self.steps[self.first_step :])
        ringing = {arc.control for arc in _singular_arcs(solved.solution)} - self.held if is_stuck else set()
        if ringing:
            self.start_over(self.held | ringing)
        else:
            self.meshes = _next_meshes(solved, scheme.tolerance, self.held)
        is_too_fine = _points(self.meshes) > scheme.max_points
        return f"the next mesh would exceed max_points = {scheme.max_points}" if is_too_fine else ""


def solve_adaptively(model: Model, scheme: Adaptive, solver: str, opts: dict[str, Any]) -> Solution:
    refiner, obstacle = _Refiner(model, scheme, solver, opts), ""
    best: Solution | None = None
    least, held = (True, math.inf, math.inf), refiner.held
    while not obstacle:
        solved = refiner.solve()
        solution = solved.solution
        rank = (not solution.success, max(solution.error, refiner.cost_error()), solution.error)
        if best is None or rank <= least:
            best, least, held = solution, rank, refiner.held
        if solution.success and rank[1] <= scheme.tolerance:
            break
        obstacle = refiner.refine(solved)
    assert best is not None
    remarks = [_remark(arc, held) for arc in _singular_arcs(best)] if best.success else [best.message]
    if obstacle:
        cause = best._worst_error() if least[1] == best.error else f"the cost may still be off by {least[1]:.1e}"
        remarks.insert(0, f"The tolerance of {scheme.tolerance:g} is not met, as {obstacle}: {cause}.")
    limit = Status.TIME_LIMIT.value if obstacle == OUT_OF_TIME else MESH_LIMIT
    status = None if not (obstacle and best.success) else refiner.steps[-1].status if refiner.failures else limit
    best._conclude(refiner.steps, " ".join(filter(None, remarks)), status)
    cautions = (text for each in best._whole for text in (*each.data.short_tables(), *missed_samples(each)))
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, stacklevel=3)
    if refiner.is_loud and best.message:
        print(best.message, flush=True)
    return best
