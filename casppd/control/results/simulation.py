"""Integrating the dynamics: under the guess for the controls, or under a solution's."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.spaces import basis
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.model import Model
from casppd.control.stating.statement import CONSTANT_KINDS, Statement, column, outside, scalar_function

NEWTON_STEPS = 20
TOLERANCE = 1e-9
EXTRA_DEGREE = 8  # of the polynomials that hold a simulation, over the solution's


def _root_finder(residual: ca.MX, unknown: ca.MX, known: list[ca.MX]) -> Callable[..., Floats]:
    """Gauss-Newton, which leaves at the start whatever the equations do not determine."""
    function = ca.Function("equations", [unknown, *known], [residual, ca.jacobian(residual, unknown)])

    def find(start: Floats, *values: object) -> Floats:
        for _ in range(NEWTON_STEPS):
            off, jacobian = (output.full() for output in function(start, *values))
            if not np.abs(off).max(initial=0.0) > TOLERANCE**1.5:
                break
            start = start - np.linalg.lstsq(jacobian, off.ravel(), rcond=None)[0]
        return start

    return find


def _rates_and_algebraics(statement: Statement) -> Callable[..., Floats]:
    """(their guess, t, states, controls, constants) -> both, stacked"""
    time, _, rates, constants = statement.pointwise_inputs()
    known = [time, statement.stack("symbol", "state"), statement.stack("symbol", "control"), constants]
    if statement.is_explicit():
        function = scalar_function("dynamics", known, [statement.velocities()])
        return lambda _, *values: function(*values).full().ravel()
    equations = [state.rate - state.dynamics for state in statement.of_kind("state") if state.dynamics is not None]
    unknowns = ca.vertcat(rates, statement.stack("symbol", "algebraic"))
    return _root_finder(column(equations + statement.equations()), unknowns, known)


def _integrate(slope: Callable[[float, Floats], Floats], span: Any, state: Floats, sizes: Floats) -> Any:
    """SciPy's result. It fails where the dynamics are not finite, at which LSODA would try for ever."""
    from scipy.integrate import solve_ivp  # slow to import

    def checked(t: float, x: Floats) -> Floats:
        rates = slope(t, x)
        if not np.isfinite(rates).all():
            raise FloatingPointError(t)
        return rates

    result = solve_ivp(checked, span, state, "LSODA", dense_output=True, rtol=TOLERANCE, atol=TOLERANCE * sizes)
    if not result.success or not np.isfinite(result.y).all():
        raise FloatingPointError(result.t[-1])
    return result


def _initial_state(model: Model, statement: Statement, constants: Floats) -> Floats:
    """The states' guess at the start, corrected to meet the initial conditions and the link."""
    start, known, values = statement.stack("start", "state"), [model.endpoint_inputs()[-1]], [constants]
    if statement.parent is not None:
        known.append(model.phases[statement.parent].stack("end", "state"))
        values.append(model.phases[statement.parent].guesses(np.ones(1), "state"))
    equations = (rows.expression for rows in model.conditions() if not rows.lower.any())
    find = _root_finder(column(each for each in equations if not outside(each, [start, *known])), start, known)
    return find(statement.guesses(np.zeros(1), "state")[:, 0], *values)


def _guess_phase(model: Model, statement: Statement) -> None:
    constants, count = statement.constants(*CONSTANT_KINDS), len(statement.stack("nominal", "state"))
    (start, horizon), find = statement.span(constants), _rates_and_algebraics(statement)
    first_try = np.concatenate((np.zeros(count), statement.constants("algebraic")))
    control_guesses = [control.guess for control in statement.of_kind("control")]

    def unknowns(t: float, x: Floats) -> Floats:
        u = [guess(np.array([(t - start) / horizon]), np.array([t]))[:, 0] for guess in control_guesses]
        return find(first_try, t, x, np.concatenate([np.zeros(0), *u]), constants)

    state, sizes = _initial_state(model, statement, constants), statement.stack("nominal", "state")
    try:
        result = _integrate(lambda t, x: unknowns(t, x)[:count], (start, start + horizon), state, sizes)
    except FloatingPointError as error:
        raise ValueError(
            f"The simulation failed before t = {error.args[0]:g}; give another guess for the controls"
        ) from None

    def part(rows: slice) -> Callable[[Floats, Floats], Floats]:
        def over_time(fractions: Floats, _: Floats) -> Floats:
            times = start + fractions * horizon
            values = result.sol(times)
            if rows.start >= count:
                values = np.column_stack([unknowns(t, x) for t, x in zip(times, values.T, strict=True)])
            return np.asarray(values[rows])

        return over_time

    for quantity in statement.of_kind("state", "algebraic"):
        quantity.guess = part(statement.rows_of(quantity, "state", "algebraic"))


def simulate_guess(model: Model) -> None:
    """Replace the guess of every state and algebraic variable."""
    for statement in model.phases:
        _guess_phase(model, statement)


def _simulate_phase(solved: Trajectory, state: Floats) -> Trajectory:
    """Element by element, since the controls may jump. From a failure on, the states are NaN."""
    statement, times, count = solved.statement, solved.mesh_times, len(solved.states)
    grid, find = solved.grid.with_states_of(solved.grid.degrees + EXTRA_DEGREE), _rates_and_algebraics(statement)
    states, controls = (
        np.full((count, len(grid.states.positions())), np.nan),
        len(statement.stack("nominal", "control")),
    )
    states[:, 0] = state

    def slope(k: int, local: float, x: Floats) -> Floats:
        weights = basis(grid.inputs.nodes(int(grid.inputs.degrees[k])), np.array([local]))[0]
        inputs, width = (
            solved.inputs[:, grid.inputs.coefficients_of(np.array([k]))[0]] @ weights,
            times[k + 1] - times[k],
        )
        first_try = np.concatenate((np.zeros(count), inputs[controls:]))
        return np.asarray(
            width * find(first_try, times[k] + local * width, x, inputs[:controls], solved.constants)[:count]
        )

    with contextlib.suppress(FloatingPointError):
        for k in range(len(grid.degrees) if np.isfinite(state).all() else 0):
            columns = grid.states.coefficients_of(np.array([k]))[0]
            result = _integrate(functools.partial(slope, k), (0.0, 1.0), states[:, columns[0]], solved.sizes[:count])
            states[:, columns[1:]] = result.sol(grid.states.nodes(int(grid.degrees[k]))[1:])
    return dataclasses.replace(solved, grid=grid, states=states, integrals=None)


def simulate_solution(model: Model, trajectories: list[Trajectory]) -> list[Trajectory]:
    """From the solved initial state. Each link makes the jump that it has in the solution."""
    simulated: dict[Statement, Trajectory] = {}
    solved = {trajectory.statement: trajectory for trajectory in trajectories}
    for statement, trajectory in solved.items():
        state = trajectory.states[:, 0].copy()
        if statement.parent is not None and (parent := model.phases[statement.parent]) in simulated:
            drift = simulated[parent].states[:, -1] - solved[parent].states[:, -1]
            for own, earlier in model.linked_states(statement):
                state[statement.rows_of(own, "state")] += drift[parent.rows_of(earlier, "state")]
        simulated[statement] = _simulate_phase(trajectory, state)
    return list(simulated.values())
