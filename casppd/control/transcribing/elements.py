"""What one element adds to the nonlinear program. Mapped over the mesh, it keeps CasADi's derivatives small.

An element's function is (width, states, inputs, copies, constants, readings) -> (rows, integrals). The width is a
fraction of the phase. States and inputs have a column for each coefficient, and copies and rows one for each
quadrature point. The clock's readings have one for each of `reading_points`. The statement is a `narrowed` one.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.schemes import FiniteElements, Scheme, Shooting
from casppd.control.meshes.spaces import basis
from casppd.control.stating.expressions import column, scalar_function
from casppd.control.stating.quantity import CONSTANT_KINDS, FUNCTION_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.switches import sided_statement
from casppd.control.stating.times import AFTER, BEFORE

RUNGE_KUTTA = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # each stage's offset and weight
STAGE_OFFSETS, STAGE_SIDES = (0.0, 0.5, 1.0), (AFTER, AFTER, BEFORE)


class ReadingPoints(NamedTuple):
    """Where an element reads the time and the signals, and from which side."""

    local: Floats
    sides: Floats

    def between(self, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """The positions and the sides for all elements that have these ends, one element after the other."""
        inner = starts[:, None] + self.local * (ends - starts)[:, None]
        return np.where(self.local == 1.0, ends[:, None], inner).ravel(), np.tile(self.sides, len(starts))


def reading_points(scheme: Scheme) -> ReadingPoints:
    if isinstance(scheme, Shooting):
        local = (np.arange(scheme.steps)[:, None] + STAGE_OFFSETS) / scheme.steps
        return ReadingPoints(local.ravel(), np.tile(STAGE_SIDES, scheme.steps))
    local = scheme._grid.rule(scheme.degree).points
    return ReadingPoints(local, np.where(local == 1.0, BEFORE, AFTER))


def narrowed(statement: Statement) -> Statement:
    """With its switches read by side, and with no constant, signal or side that it does not use.

    So the work on a phase does not grow with the number of other phases.
    """
    narrow = sided_statement(statement.frozen(shared=statement.used_shared()))
    return narrow if narrow.uses(narrow.sides) else narrow.frozen(sides=ca.MX(0, 1))


def time_and_given(constants: ca.MX, readings: ca.MX) -> tuple[ca.MX, ca.MX]:
    """The first and the last of the pointwise inputs. The constants have one column, or as many as the readings."""
    if readings.size1() == 1:
        return readings, constants
    copies = 1 if constants.size2() == readings.size2() else readings.size2()
    return readings[0, :], ca.vertcat(ca.repmat(constants, 1, copies), readings[1:, :])


def _given(statement: Statement, points: int) -> list[ca.MX]:
    rows = 1 + statement.size("signal") + statement.side_rows
    return [statement.stack("symbol", *CONSTANT_KINDS), ca.MX.sym("readings", rows, points)]


def pointwise(statement: Statement) -> ca.Function:
    """(time, values, slopes, what is given) -> (dynamics, path rows, integrands)"""
    time, functions, rates, constants = statement.pointwise_inputs()
    values = ca.MX.sym("v", functions.shape)
    slopes = ca.MX.sym("d", rates.shape)
    horizon, states = statement.horizon_expression(), statement.of_kind("state")
    speed, nominal = horizon / statement.length, statement.stack("nominal", "state")
    own_slopes = ca.vertsplit(slopes, np.cumsum([0, *(state.size for state in states)]).tolist())
    dynamics = [
        slope - speed * state.dynamics / state.nominal
        for state, slope in zip(states, own_slopes, strict=True)
        if state.dynamics is not None
    ]
    outputs = [column(dynamics), statement.path_rows().expression, column(speed * f for _, f in statement.integrals)]
    physical = ca.Function("physical", [time, functions, rates, constants, slopes], outputs)
    unscaled = [time, values * statement.stack("nominal", *FUNCTION_KINDS), slopes * nominal / speed]
    results = physical.call([*unscaled, constants, slopes], True, False)
    return scalar_function("pointwise", [time, values, slopes, constants], results)


def _symbols(statement: Statement, scheme: Scheme) -> list[ca.MX]:
    (_, functions, rates, _), grid = statement.pointwise_inputs(), scheme._grid
    return [
        ca.MX.sym("width"),
        ca.MX.sym("states", rates.numel(), len(grid.states.nodes(scheme.degree))),
        ca.MX.sym("inputs", functions.numel() - rates.numel(), len(grid.inputs.nodes(scheme.degree))),
        ca.MX.sym(
            "copies", functions.numel() * isinstance(scheme, FiniteElements), len(grid.rule(scheme.degree).points)
        ),
        *_given(statement, len(reading_points(scheme).local)),
    ]


def _polynomial_element(statement: Statement, scheme: Scheme) -> ca.Function:
    grid, length, is_penalty = scheme._grid, statement.length, isinstance(scheme, FiniteElements)
    (points, weights), state_nodes = grid.rule(scheme.degree), grid.states.nodes(scheme.degree)
    width, states, inputs, copies, constants, readings = symbols = _symbols(statement, scheme)
    values = ca.vertcat(
        states @ ca.sparsify(ca.DM(basis(state_nodes, points).T)),
        inputs @ ca.sparsify(ca.DM(basis(grid.inputs.nodes(scheme.degree), points).T)),
    )
    slopes = states @ (ca.DM(basis(state_nodes, points, derivative=True).T) / width / length)
    times, given = time_and_given(constants, readings)
    dynamics, path, integrands = statement.once(pointwise).map(len(points))(
        times, copies if is_penalty else values, slopes, given
    )
    # Under the penalty |c|^2 is the integral of the squared residuals; collocation has rows h (x' - f).
    shares = length * (width * weights)
    if is_penalty:
        rows = ca.vertcat(values - copies, dynamics, path) @ ca.diag(ca.sqrt(shares))
    else:
        rows = ca.vertcat(dynamics * (length * width), path)
    return scalar_function("element", symbols, [rows, integrands @ shares])


def _explicit(statement: Statement) -> ca.Function:
    """(time, values, what is given) -> (slopes, integrands, path rows).

    The first two are by the fraction of the phase. In discrete time, the next states take the place of the slopes.
    """
    if not statement.is_explicit():
        implicit = [state for state in statement.of_kind("state") if state.dynamics is None]
        culprit = (*statement.of_kind("algebraic"), *implicit, "der(...) in the dynamics")[0]
        raise ValueError(f"Shooting needs explicit dynamics, from set_der; for {culprit} of {statement} use Radau")
    time, functions, rates, constants = statement.pointwise_inputs()
    values = ca.MX.sym("v", functions.shape)
    horizon = statement.horizon_expression()
    outputs = [
        (1.0 if statement.is_discrete else horizon) * statement.velocities() / statement.stack("nominal", "state"),
        column(horizon * f for _, f in statement.integrals),
        statement.path_rows().expression,
    ]
    physical = ca.Function("physical", [time, functions, rates, constants], outputs)
    velocities = ca.Function("velocities", [time, functions, constants], [statement.velocities()])
    now = [time, values * statement.stack("nominal", *FUNCTION_KINDS)]
    results = physical.call([*now, *velocities.call([*now, constants], True, False), constants], True, False)
    return scalar_function("explicit", [time, values, constants], results)


def flow(statement: Statement, steps: int) -> ca.Function:
    """(width, state, inputs, constants, readings) -> (the state at the end, integrals), by Runge-Kutta steps."""
    explicit, (_, functions, rates, _) = statement.once(_explicit), statement.pointwise_inputs()
    width, first = ca.MX.sym("width"), ca.MX.sym("state", rates.numel())
    inputs = ca.MX.sym("inputs", functions.numel() - rates.numel())
    h = width / steps
    constants, readings = _given(statement, steps * len(STAGE_OFFSETS))

    def at(step: int, offset: float, state: ca.MX) -> list[ca.MX]:
        point = step * len(STAGE_OFFSETS) + STAGE_OFFSETS.index(offset)
        time, given = time_and_given(constants, readings[:, point])
        return list(explicit(time, ca.vertcat(state, inputs), given))

    state, integrals = first, ca.MX(len(statement.integrals), 1)
    if statement.is_discrete:
        state, integrands, _ = at(0, 0.0, first)
        integrals = width * integrands
    for step in range(0 if statement.is_discrete else steps):
        slope = mean = 0
        for offset, weight in RUNGE_KUTTA:
            slope, integrands, _ = at(step, offset, state + offset * h * slope)
            mean = mean + weight * slope
            integrals = integrals + weight * h * integrands
        state = state + h * mean
    return scalar_function("flow", [width, first, inputs, constants, readings], [state, integrals])


def _shooting_element(statement: Statement, scheme: Shooting) -> ca.Function:
    width, states, inputs, _, constants, readings = symbols = _symbols(statement, scheme)
    reached, integrals = statement.once(flow, scheme.steps)(width, states[:, 0], inputs, constants, readings)
    time, given = time_and_given(constants, readings[:, -1])
    path = statement.once(_explicit)(time, ca.vertcat(states[:, 1], inputs), given)[2]
    return scalar_function("element", symbols, [ca.vertcat(states[:, 1] - reached, path), integrals])


def check_scheme(statement: Statement, scheme: Scheme) -> None:
    if statement.is_discrete and not (isinstance(scheme, Shooting) and scheme.steps == 1):
        raise ValueError(f"Dynamics from set_next need control.Shooting with one step in each interval, not {scheme!r}")


def element_function(statement: Statement, scheme: Scheme) -> ca.Function:
    if isinstance(scheme, Shooting):
        return _shooting_element(statement, scheme)
    return _polynomial_element(statement, scheme)
