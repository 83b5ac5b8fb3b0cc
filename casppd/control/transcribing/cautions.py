"""What a solve on a fixed mesh may get wrong although its error looks small."""

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.spaces import off_mesh
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.expressions import depending
from casppd.control.stating.quantity import INPUT_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import shown_time

ROUNDING = 1e-9


def _high_index(statement: Statement) -> str | None:
    """An equation in the states that no input steers even after one differentiation, and that is no invariant."""
    path, states, inputs = statement.path_rows(), statement.stack("symbol", "state"), statement.pointwise_inputs()
    steering = statement.stack("symbol", *INPUT_KINDS)
    is_plain = depending(path.expression, states) & ~depending(path.expression, ca.vertcat(steering, inputs[2]))
    rows = path.chosen(is_plain & (path.lower == 0.0))
    if not len(rows.lower):
        return None
    slopes = ca.jacobian(rows.expression, states)
    terms = [slopes @ statement.velocities(), ca.fabs(slopes) @ ca.fabs(statement.velocities())]
    somewhere = [np.random.default_rng(k).uniform(0.3, 0.9, each.numel()) for k, each in enumerate(inputs)]
    change, size = (each.full().ravel() for each in ca.Function("change", inputs, terms)(*somewhere))
    found = rows.chosen(~depending(terms[0], steering) & ~(np.abs(change) <= ROUNDING * size))
    return found.origins[0] if found.origins else None


def _first_missed(trajectory: Trajectory, fractions: Floats) -> str | None:
    """The first of these times that is no mesh point."""
    missed = off_mesh(fractions, trajectory.grid.mesh, trajectory.data.tolerance)
    return shown_time(trajectory.start + missed[0] * trajectory.horizon, trajectory.horizon) if len(missed) else None


def missed_samples(trajectory: Trajectory) -> list[str]:
    """For an adaptive mesh that had no room for them."""
    time = _first_missed(trajectory, trajectory.statement.sample_fractions())
    if time is None or not trajectory.statement.of_kind("control"):
        return []
    return [f"The mesh has no point at t = {time}, a time of at, where the controls may jump. Raise max_points."]


def cautions(trajectory: Trajectory, is_collocated: bool) -> list[str]:
    found = trajectory.data.short_tables()
    time = _first_missed(trajectory, trajectory.data.jumps)
    if time is not None and not trajectory.statement.is_discrete:
        found.append(
            f"The mesh has no point at t = {time}, where the problem's data jump. Give it one at each jump, or let "
            "control.Adaptive() choose."
        )
    if is_collocated and (origin := trajectory.statement.once(_high_index)):
        found.append(
            f"On a fixed mesh the solution may be far off, since {origin} has index 3 or more. "
            "State its second derivative instead, or use control.FiniteElements."
        )
    return found
