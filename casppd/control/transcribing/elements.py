"""What one element adds to the nonlinear program. Mapped over the mesh, it keeps CasADi's derivatives small.

An element's function is (start, width, states, inputs, copies, constants, signals) -> (rows, integrals). The first two
are fractions of the phase. States and inputs have a column for each coefficient, and copies and rows one for each
quadrature point. Signals have one for each of `reading_points`.
"""

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.schemes import FiniteElements, Scheme, Shooting
from casppd.control.meshes.spaces import basis, inside
from casppd.control.stating.statement import CONSTANT_KINDS, FUNCTION_KINDS, Statement, column, scalar_function

RUNGE_KUTTA = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # each stage's offset and weight


def stage_points(steps: int) -> Floats:
    return np.linspace(0.0, 1.0, 2 * steps + 1)


def reading_points(scheme: Scheme) -> Floats:
    """Where an element reads the time and the signals."""
    return stage_points(scheme.steps) if isinstance(scheme, Shooting) else scheme._grid.rule(scheme.degree).points


def joined(constants: ca.MX, signals: ca.MX) -> ca.MX:
    """The last of the pointwise inputs."""
    if not signals.size1():
        return constants
    return ca.vertcat(ca.repmat(constants, 1, signals.size2() // max(1, constants.size2())), signals)


def _given(statement: Statement, points: int) -> list[ca.MX]:
    signals = ca.MX.sym("signals", statement.stack("symbol", "signal").numel(), points)
    return [statement.stack("symbol", *CONSTANT_KINDS), signals]


def pointwise(statement: Statement) -> ca.Function:
    """(fraction of the phase, values, slopes, constants and signals) -> (dynamics, path rows, integrands)"""
    time, functions, rates, constants = statement.pointwise_inputs()
    fraction, values, slopes = ca.MX.sym("s"), ca.MX.sym("v", functions.shape), ca.MX.sym("d", rates.shape)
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
    now = statement.start_expression() + fraction * horizon
    unscaled = [now, values * statement.stack("nominal", *FUNCTION_KINDS), slopes * nominal / speed]
    results = physical.call([*unscaled, constants, slopes], True, False)
    return scalar_function("pointwise", [fraction, values, slopes, constants], results)


def _symbols(statement: Statement, scheme: Scheme) -> list[ca.MX]:
    (_, functions, rates, _), grid = statement.pointwise_inputs(), scheme._grid
    return [
        ca.MX.sym("start"),
        ca.MX.sym("width"),
        ca.MX.sym("states", rates.numel(), len(grid.states.nodes(scheme.degree))),
        ca.MX.sym("inputs", functions.numel() - rates.numel(), len(grid.inputs.nodes(scheme.degree))),
        ca.MX.sym(
            "copies", functions.numel() * isinstance(scheme, FiniteElements), len(grid.rule(scheme.degree).points)
        ),
        *_given(statement, len(reading_points(scheme))),
    ]


def _polynomial_element(statement: Statement, scheme: Scheme) -> ca.Function:
    grid, length, is_penalty = scheme._grid, statement.length, isinstance(scheme, FiniteElements)
    (points, weights), state_nodes = grid.rule(scheme.degree), grid.states.nodes(scheme.degree)
    start, width, states, inputs, copies, constants, signals = symbols = _symbols(statement, scheme)
    values = ca.vertcat(
        states @ ca.sparsify(ca.DM(basis(state_nodes, points).T)),
        inputs @ ca.sparsify(ca.DM(basis(grid.inputs.nodes(scheme.degree), points).T)),
    )
    slopes = states @ (ca.DM(basis(state_nodes, points, derivative=True).T) / width / length)
    dynamics, path, integrands = statement.once(pointwise).map(len(points))(
        inside(start, width, ca.DM(points).T), copies if is_penalty else values, slopes, joined(constants, signals)
    )
    # Under the penalty |c|^2 is the integral of the squared residuals; collocation has rows h (x' - f).
    shares = length * (width * weights)
    if is_penalty:
        rows = ca.vertcat(values - copies, dynamics, path) @ ca.diag(ca.sqrt(shares))
    else:
        rows = ca.vertcat(dynamics * (length * width), path)
    return scalar_function("element", symbols, [rows, integrands @ shares])


def _explicit(statement: Statement) -> ca.Function:
    """(fraction of the phase, values, constants and signals) -> (slopes, integrands, path rows).

    The first two are by that fraction. In discrete time, the next states take the place of the slopes.
    """
    if not statement.is_explicit():
        implicit = [state for state in statement.of_kind("state") if state.dynamics is None]
        culprit = (*statement.of_kind("algebraic"), *implicit, "der(...) in the dynamics")[0]
        raise ValueError(f"Shooting needs explicit dynamics, from set_der; for {culprit} of {statement} use Radau")
    time, functions, rates, constants = statement.pointwise_inputs()
    fraction, values, horizon = ca.MX.sym("s"), ca.MX.sym("v", functions.shape), statement.horizon_expression()
    outputs = [
        (1.0 if statement.is_discrete else horizon) * statement.velocities() / statement.stack("nominal", "state"),
        column(horizon * f for _, f in statement.integrals),
        statement.path_rows().expression,
    ]
    physical = ca.Function("physical", [time, functions, rates, constants], outputs)
    velocities = ca.Function("velocities", [time, functions, constants], [statement.velocities()])
    now = [statement.start_expression() + fraction * horizon, values * statement.stack("nominal", *FUNCTION_KINDS)]
    results = physical.call([*now, *velocities.call([*now, constants], True, False), constants], True, False)
    return scalar_function("explicit", [fraction, values, constants], results)


def flow(statement: Statement, steps: int) -> ca.Function:
    """(start, width, state, inputs, constants, signals) -> (the state at the end, integrals), by Runge-Kutta steps."""
    explicit, (_, functions, rates, _) = statement.once(_explicit), statement.pointwise_inputs()
    start, width, first = ca.MX.sym("start"), ca.MX.sym("width"), ca.MX.sym("state", rates.numel())
    inputs, h, points = ca.MX.sym("inputs", functions.numel() - rates.numel()), width / steps, stage_points(steps)
    constants, signals = _given(statement, len(points))

    def at(point: int, state: ca.MX) -> list[ca.MX]:
        given = joined(constants, signals[:, point])
        return list(explicit(inside(start, width, points[point]), ca.vertcat(state, inputs), given))

    state, integrals = first, ca.MX(len(statement.integrals), 1)
    if statement.is_discrete:
        state, integrands, _ = at(0, first)
        integrals = width * integrands
    for step in range(0 if statement.is_discrete else steps):
        slope = mean = 0
        for offset, weight in RUNGE_KUTTA:
            slope, integrands, _ = at(round(2 * (step + offset)), state + offset * h * slope)
            mean, integrals = mean + weight * slope, integrals + weight * h * integrands
        state = state + h * mean
    return scalar_function("flow", [start, width, first, inputs, constants, signals], [state, integrals])


def _shooting_element(statement: Statement, scheme: Shooting) -> ca.Function:
    start, width, states, inputs, _, constants, signals = symbols = _symbols(statement, scheme)
    reached, integrals = statement.once(flow, scheme.steps)(start, width, states[:, 0], inputs, constants, signals)
    end, given = ca.vertcat(states[:, 1], inputs), joined(constants, signals[:, -1])
    path = statement.once(_explicit)(inside(start, width, 1.0), end, given)[2]
    return scalar_function("element", symbols, [ca.vertcat(states[:, 1] - reached, path), integrals])


def check_scheme(statement: Statement, scheme: Scheme) -> None:
    if statement.is_discrete and not (isinstance(scheme, Shooting) and scheme.steps == 1):
        raise ValueError(f"Dynamics from set_next need control.Shooting with one step in each interval, not {scheme!r}")


def element_function(statement: Statement, scheme: Scheme) -> ca.Function:
    if isinstance(scheme, Shooting):
        return _shooting_element(statement, scheme)
    return _polynomial_element(statement, scheme)
