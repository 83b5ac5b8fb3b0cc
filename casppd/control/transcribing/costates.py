"""Costates from the multipliers of a transcription, such that H = integrand + costate' f and costate(0) = dJ/dx(0)."""

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.schemes import FiniteElements, Shooting
from casppd.control.meshes.spaces import Space, radau_grid, radau_points
from casppd.control.results.trajectory import Costates, Trajectory
from casppd.control.stating.model import Model
from casppd.control.stating.relations import stacked
from casppd.control.stating.switches import sided_statement
from casppd.control.transcribing.elements import element_function
from casppd.control.transcribing.segment import Segment


def _integral_weights(model: Model, trajectories: list[Trajectory], lam_g: Floats) -> list[Floats]:
    """The derivatives of the Lagrangian by each phase's integrals, in the units of the objective."""
    (totals, constants), conditions = model.endpoint_inputs(), stacked(model.conditions()).expression
    lagrangian = model.cost + model.objective_nominal * ca.dot(ca.DM(lam_g[: conditions.numel()]), conditions)
    values = [trajectory.totals() for trajectory in trajectories]
    gradient = ca.Function("weights", [totals, constants], [ca.gradient(lagrangian, totals)])
    slopes = gradient(np.concatenate(values), trajectories[0].constants).full().ravel()
    ends = np.cumsum(list(map(len, values)))
    return [slopes[end - len(phase.integrals) : end] for phase, end in zip(model.phases, ends, strict=True)]


def _of_polynomials(segment: Segment, trajectory: Trajectory, lam: Floats, weights: Floats) -> Costates:
    """Minus the derivative of the Lagrangian's density by x', projected on the polynomials of x'."""
    statement = segment.statement.once(sided_statement)
    grid = segment.grid
    horizon = trajectory.horizon
    explicit = [state for state in statement.of_kind("state") if state.dynamics is not None]
    rows = ca.vertcat(*((s.rate - s.dynamics) / s.nominal for s in explicit), statement.path_rows().expression)
    dynamics, density = slice(sum(state.size for state in explicit)), lam[len(lam) - rows.numel() :]
    density = density / (horizon * grid.weights)
    if isinstance(segment.scheme, FiniteElements):
        density *= np.sqrt(statement.length * grid.weights)
        density[dynamics] *= horizon / statement.length
    else:
        density[dynamics] *= horizon * np.diff(grid.mesh)[grid.places.element]
    inputs, multipliers = statement.pointwise_inputs(), ca.MX.sym("multipliers", rows.numel())
    slope = ca.gradient(ca.dot(ca.DM(weights), statement.integrands()) + ca.dot(multipliers, rows), inputs[2])
    function = ca.Function("costates", [*inputs, multipliers], [-slope]).map(len(grid.weights))
    values = function(*trajectory.pointwise_arguments(grid.places), density).full()
    space = Space(grid.mesh, grid.degrees, radau_points)  # whose mass matrix is diagonal
    moments = (space.matrix(grid.places).T @ (values * grid.weights).T).T
    return Costates(space, moments / radau_grid(grid.mesh, grid.degrees).weights, weights)


def _of_shooting(segment: Segment, x: Floats, trajectory: Trajectory, lam: Floats, weights: Floats) -> Floats:
    """At the mesh points: from the gaps' multipliers, and at the first from the adjoint of its interval."""
    nodes = x[segment.states.index]
    element = element_function(segment.narrow, segment.scheme)
    first = ca.MX.sym("first", len(nodes))
    states, inputs = ca.horzcat(first, nodes[:, 1]), x[segment.inputs.index[:, 0]]
    width = segment.grid.mesh[1:2]
    given = segment.given_between(trajectory, np.zeros(1, int), width)
    rows, integrals = element(width, states, inputs, ca.MX(0, 1), *given)
    lagrangian = ca.dot(rows, ca.DM(lam[:, 0])) + ca.dot(integrals, ca.DM(weights))
    adjoint = ca.Function("adjoint", [first], [ca.gradient(lagrangian, first)])(nodes[:, 0]).full()
    return np.asarray(np.hstack((adjoint, -lam[: len(nodes)])) / segment.states.nominal)


def find_costates(
    model: Model, segments: list[Segment], trajectories: list[Trajectory], result: dict[str, Floats]
) -> list[Costates]:
    found, all_weights = [], _integral_weights(model, trajectories, result["lam_g"])
    for segment, trajectory, weights in zip(segments, trajectories, all_weights, strict=True):
        lam = model.objective_nominal * result["lam_g"][segment.row_index]
        if isinstance(segment.scheme, Shooting):
            values = _of_shooting(segment, result["x"], trajectory, lam, weights)
            found.append(Costates(segment.grid.states, values, weights))
        else:
            found.append(_of_polynomials(segment, trajectory, lam, weights))
    return found
