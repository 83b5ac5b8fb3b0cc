"""Integrating the dynamics: under the guess for the controls, or under a solution's."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.spaces import Places, basis, off_mesh, radau_grid
from casppd.control.results.time_data import TimeData
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.equations import rates_and_algebraics, root_finder
from casppd.control.stating.expressions import column, outside
from casppd.control.stating.model import Model
from casppd.control.stating.quantity import CONSTANT_KINDS, STEERING_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import AFTER, BEFORE

TOLERANCE = 1e-9
EXTRA_DEGREE = 8  # of the polynomials that hold a simulation, over the solution's

Slope = Callable[[float, float, Floats], Floats]  # of the fraction of the phase, its side, and the states


def _integrate(slope: Slope, edges: Floats, state: Floats, sizes: Floats) -> Any:
    """The states as a function of time, integrated from edge to edge so that no step passes over the data's features.

    It fails where the dynamics are not finite, at which LSODA would try for ever.
    """
    from scipy.integrate import OdeSolution, solve_ivp  # slow to import

    def checked(t: float, x: Floats, first: float, last: float) -> Floats:
        rates = slope(t, AFTER if t < (first + last) / 2 else BEFORE, x)
        if not np.isfinite(rates).all():
            raise FloatingPointError(t)
        return rates

    parts = []
    for span in itertools.pairwise(edges):
        result = solve_ivp(checked, span, state, "LSODA", None, True, args=span, rtol=TOLERANCE, atol=TOLERANCE * sizes)
        if not result.success or not np.isfinite(result.y).all():
            raise FloatingPointError(result.t[-1])
        state = result.y[:, -1]
        parts.append(result.sol)
    return OdeSolution(edges, parts)


def _scaled(slope: Slope, factor: float) -> Slope:
    return lambda fraction, side, x: factor * slope(fraction, side, x)


def _edges(data: TimeData) -> Floats:
    return data.resolving(radau_grid(np.array([0.0, 1.0]), np.ones(1, np.int64))).mesh


def _initial_state(model: Model, statement: Statement, constants: Floats) -> Floats:
    """The states' guess at the start, corrected to meet the initial conditions and the link."""
    start, known, values = statement.stack("start", "state"), [model.endpoint_inputs()[-1]], [constants]
    if statement.parent is not None:
        known.append(model.phases[statement.parent].stack("end", "state"))
        values.append(model.phases[statement.parent].guesses(np.ones(1), "state"))
    moment = statement.guessed_moments(np.zeros(1), np.full(1, AFTER))
    clock = {f"initial({each.name})": each.table.read(moment) for each in statement.of_kind("signal")}
    clock["initial(t)"] = moment.times
    for sample in (each for each in statement.samples if each.symbol.name() in clock):
        known.append(sample.symbol)
        values.append(clock[sample.symbol.name()])
    equations = (rows.expression for rows in model.conditions() if not rows.lower.any())
    find = root_finder(column(each for each in equations if not outside(each, [start, *known])), start, known)
    return find(statement.guesses(np.zeros(1), "state")[:, 0], *values)


def _guess_phase(model: Model, statement: Statement) -> None:
    constants, count = statement.constants(*CONSTANT_KINDS), len(statement.stack("nominal", "state"))
    start, horizon = statement.span(constants)
    find = statement.once(rates_and_algebraics)
    first_try = np.concatenate((np.zeros(count), statement.constants("algebraic")))
    tables = statement.tables()
    if statement.is_discrete:
        raise ValueError("simulate_guess needs dynamics from set_der, since only a scheme says how long a step is")

    def unknowns(fraction: float, side: float, x: Floats) -> Floats:
        moment = statement.guessed_moments(np.full(1, fraction), np.full(1, side))
        controls = statement.guesses(np.full(1, fraction), *STEERING_KINDS)
        return find(first_try, moment.times, x, controls, statement.given(constants[:, None], tables, moment))

    state, sizes = _initial_state(model, statement, constants), statement.stack("nominal", "state")
    edges = _edges(TimeData(statement, constants, tables))
    try:
        states = _integrate(lambda *point: horizon * unknowns(*point)[:count], edges, state, sizes)
    except FloatingPointError as error:
        raise ValueError(
            f"The simulation failed before t = {start + error.args[0] * horizon:g}; give another guess for the controls"
        ) from None

    def part(rows: slice) -> Callable[[Floats, Floats], Floats]:
        def over_time(fractions: Floats, _: Floats) -> Floats:
            values = states(fractions)
            if rows.start >= count:
                values = np.column_stack([unknowns(at, BEFORE, x) for at, x in zip(fractions, values.T, strict=True)])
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
    statement, mesh, count = solved.statement, solved.grid.mesh, len(solved.states)
    extra = 0 if statement.is_discrete else EXTRA_DEGREE
    grid = solved.grid.with_states_of(solved.grid.degrees + extra)
    find = statement.once(rates_and_algebraics)
    states, controls = (
        np.full((count, len(grid.states.positions())), np.nan),
        len(statement.stack("nominal", *STEERING_KINDS)),
    )
    states[:, 0] = state
    inner_edges = off_mesh(_edges(solved.data), mesh, solved.data.tolerance)

    def dynamics(k: int, fraction: float, side: float, x: Floats) -> Floats:
        local = np.full(1, (fraction - mesh[k]) / (mesh[k + 1] - mesh[k]))
        weights = basis(grid.inputs.nodes(int(grid.inputs.degrees[k])), local)[0]
        inputs = solved.inputs[:, grid.inputs.coefficients_of(np.array([k]))[0]] @ weights
        time, given = solved.given_at(Places(np.array([k]), local), np.full(1, side))
        return find(np.concatenate((np.zeros(count), inputs[controls:])), time, x, inputs[:controls], given)[:count]

    with contextlib.suppress(FloatingPointError):
        for k in range(len(grid.degrees) if np.isfinite(state).all() else 0):
            columns, slope = grid.states.coefficients_of(np.array([k]))[0], functools.partial(dynamics, k)
            if statement.is_discrete:
                states[:, columns[1]] = slope(mesh[k], AFTER, states[:, columns[0]])
                continue
            own = np.r_[mesh[k], inner_edges[(inner_edges > mesh[k]) & (inner_edges < mesh[k + 1])], mesh[k + 1]]
            reached = _integrate(_scaled(slope, solved.horizon), own, states[:, columns[0]], solved.sizes[:count])
            states[:, columns[1:]] = reached(grid.states.positions()[columns[1:]])
    integrals = solved.integrals if statement.is_discrete else None
    return dataclasses.replace(solved, grid=grid, states=states, integrals=integrals)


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
