"""What one element adds to the nonlinear program. Mapped over the mesh, it keeps CasADi's derivatives small."""

import casadi as ca
import numpy as np

from casppd.control.schemes import FiniteElements, Scheme
from casppd.control.statement import FUNCTION_KINDS, Statement, column


def _function(name: str, inputs: list[ca.MX], outputs: list[ca.MX]) -> ca.Function:
    """Expanded, unless it holds an operation that has no scalar form."""
    function = ca.Function(name, inputs, outputs)
    try:
        return function.expand()
    except RuntimeError:
        return function


def _pointwise(statement: Statement, length: float) -> ca.Function:
    """(fraction of the horizon, values, slopes, constants) -> (dynamics, path rows, integrands)"""
    time, functions, rates, constants = statement.pointwise_inputs()
    fraction, values, slopes = ca.MX.sym("s"), ca.MX.sym("v", functions.shape), ca.MX.sym("d", rates.shape)
    horizon, states = statement.horizon_expression(), statement.of_kind("state")
    speed, nominal = horizon / length, statement.stack("nominal", "state")
    own_slopes = ca.vertsplit(slopes, np.cumsum([0, *(state.size for state in states)]).tolist())
    dynamics = [
        slope - speed * state.dynamics / state.nominal
        for state, slope in zip(states, own_slopes, strict=True)
        if state.dynamics is not None
    ]
    outputs = [dynamics, [rows.expression for rows in statement.path], [speed * f for _, f in statement.integrals]]
    physical = ca.Function("physical", [time, functions, rates, constants, slopes], [*map(column, outputs)])
    unscaled = [fraction * horizon, values * statement.stack("nominal", *FUNCTION_KINDS), slopes * nominal / speed]
    results = physical.call([*unscaled, constants, slopes], True, False)
    return _function("pointwise", [fraction, values, slopes, constants], [ca.densify(each) for each in results])


def element_function(statement: Statement, scheme: Scheme, length: float) -> ca.Function:
    """(start, width, states, inputs, copies, constants) -> (rows, integrals), where the horizon has this length.

    The first two are fractions of the horizon. States and inputs have a column for each coefficient, and
    copies and rows one for each quadrature point.
    """
    (points, weights), is_penalty = scheme._rule, isinstance(scheme, FiniteElements)
    state_space, control_space = scheme._state_space, scheme._control_space
    _, functions, rates, constants = statement.pointwise_inputs()
    start, width = ca.MX.sym("start"), ca.MX.sym("width")
    states = ca.MX.sym("states", rates.numel(), len(state_space.nodes))
    inputs = ca.MX.sym("inputs", functions.numel() - rates.numel(), len(control_space.nodes))
    copies = ca.MX.sym("copies", functions.numel() * is_penalty, len(points))

    values = ca.vertcat(
        states @ ca.sparsify(ca.DM(state_space.basis(points).T)),
        inputs @ ca.sparsify(ca.DM(control_space.basis(points).T)),
    )
    slopes = states @ (ca.DM(state_space.basis(points, derivative=True).T) / width / length)
    dynamics, path, integrands = _pointwise(statement, length).map(len(points))(
        start + points[None, :] * width, copies if is_penalty else values, slopes, constants
    )
    # Under the penalty |c|^2 is the integral of the squared residuals; collocation has rows h (x' - f).
    shares = length * (width * weights)
    if is_penalty:
        rows = ca.vertcat(values - copies, dynamics, path) @ ca.diag(ca.sqrt(shares))
    else:
        rows = ca.vertcat(dynamics * (length * width), path)
    return _function("element", [start, width, states, inputs, copies, constants], [rows, integrands @ shares])
