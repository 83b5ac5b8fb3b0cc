"""Singular arcs: a control enters linearly, and neither a bound nor a constraint holds it.

Collocation lets such a control ring between its points, and gains a cost that no true trajectory has. A control that
is constant in each element cannot, so its cost comes down to the optimum as the elements are halved.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Flags
from casppd.control.meshes.spaces import Grid, in_elements, off_mesh
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.expressions import column
from casppd.control.stating.quantity import FUNCTION_KINDS
from casppd.control.stating.statement import Statement

NEAR = 1e-3  # relative, to a bound or constraint
SHORTEST_ARC, FEWEST_ELEMENTS = 0.02, 4  # a share of the phase; a switch is shorter


class Arc(NamedTuple):
    control: str
    start: float
    end: float


def _linear_controls(statement: Statement) -> list[int]:
    """The components of the controls on which the dynamics depend, and on which no derivative by them does."""
    controls = statement.stack("symbol", "control")
    if statement.of_kind("algebraic") or not controls.numel():  # curvature may hide behind an algebraic variable
        return []
    moving = column([statement.velocities(), *statement.equations()])
    slopes = ca.jacobian(ca.vertcat(moving, statement.integrands(), statement.path_rows().expression), controls)
    is_used, is_curved = (
        ca.which_depends(moving, controls, 1, False),
        ca.which_depends(ca.vec(slopes), controls, 1, False),
    )
    is_plain = [each.name not in statement.rates for each in statement.of_kind("control") for _ in range(each.size)]
    return [k for k in range(controls.numel()) if is_used[k] and is_plain[k] and not is_curved[k]]


def _held(trajectory: Trajectory, component: int) -> Flags:
    """For each element, whether one bound or constraint on this control, or on states alone, is active throughout."""
    statement, places, n = trajectory.statement, trajectory.grid.places, len(trajectory.states)
    _, functions, rates, _ = statement.pointwise_inputs()
    path, values = statement.path_rows(), trajectory.functions(places)
    slopes = ca.jacobian(path.expression, functions)
    pattern = ca.DM(slopes.sparsity(), 1).full().astype(bool)
    is_dynamics = (path.lower == 0.0) & ca.DM(ca.jacobian_sparsity(path.expression, rates), 1).full().any(axis=1)
    terms = trajectory.evaluate(ca.fabs(slopes) @ trajectory.sizes, places).max(axis=1, keepdims=True)
    rows = np.abs(trajectory.evaluate(path.expression, places)) <= NEAR * terms
    active = [rows[(pattern[:, n + component] | ~pattern[:, n:].any(axis=1)) & ~is_dynamics]]
    chosen = [*range(n), n + component]
    for side in ("lower", "upper"):
        distance = np.abs(values - statement.stack(side, *FUNCTION_KINDS)[:, None]) / trajectory.sizes[:, None]
        active.append(distance[chosen] <= NEAR)
    firsts = np.flatnonzero(np.diff(places.element, prepend=-1))
    return np.asarray(np.logical_and.reduceat(np.vstack(active), firsts, axis=1).any(axis=0))


def find_singular_arc(trajectory: Trajectory) -> Arc | None:
    statement, mesh, times = trajectory.statement, trajectory.grid.mesh, trajectory.mesh_times
    names = [control.name for control in statement.of_kind("control") for _ in range(control.size)]
    for component in statement.once(_linear_controls):
        edges = np.flatnonzero(np.diff(_held(trajectory, component), prepend=True, append=True))
        first, last = edges.reshape(-1, 2).T
        is_long = (mesh[last] - mesh[first] >= SHORTEST_ARC) & (last - first >= FEWEST_ELEMENTS)
        if is_long.any():
            return Arc(names[component], times[first[is_long][0]], times[last[is_long][-1]])
    return None


def halved_at_moves(grid: Grid, trajectory: Trajectory, held: frozenset[str], tolerance: float) -> Grid:
    """The grid, with the middle of each of the trajectory's elements beside which a held control moves."""
    statement, mesh = trajectory.statement, trajectory.grid.mesh
    values = trajectory.functions(in_elements(np.arange(len(mesh) - 1), np.full(1, 0.5))) / trajectory.sizes[:, None]
    is_move = np.zeros(len(mesh), bool)
    for control in (each for each in statement.of_kind("control") if each.name in held):
        is_move[1:-1] |= (np.abs(np.diff(values[statement.rows_of(control, *FUNCTION_KINDS)])) > tolerance).any(axis=0)
    middles = ((mesh[:-1] + mesh[1:]) / 2)[is_move[:-1] | is_move[1:]]
    return grid.with_points(off_mesh(middles, grid.mesh, trajectory.data.tolerance))
