"""A guess for the states, from integrating the dynamics under the guess for everything else."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.statement import Statement, column

NEWTON_STEPS = 20
TOLERANCE = 1e-9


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


def _initial_state(statement: Statement, constants: Floats) -> Floats:
    """The states' guess at t = 0, corrected to meet the initial conditions."""
    _, ends, integrals, constant_symbols = statement.endpoint_inputs()
    start, inputs = statement.stack("start", "state"), statement.stack("start", "control", "algebraic")
    others = ca.vertcat(ends, integrals, inputs)
    conditions = [
        r.expression for r in statement.points if not r.lower.any() and not ca.depends_on(r.expression, others)
    ]
    find = _root_finder(column(conditions), start, [constant_symbols])
    return find(statement.constants("state"), constants)


def simulate(statement: Statement) -> None:
    """Replace the guess of every state and algebraic variable."""
    from scipy.integrate import solve_ivp  # slow to import

    statement.check_complete()
    horizon, constants = statement.horizon_guess(), statement.constants("variable", "parameter")
    time, _, rates, constant_symbols = statement.pointwise_inputs()
    states = statement.of_kind("state")
    equations = [state.rate - state.dynamics for state in states if state.dynamics is not None]
    equations += [rows.expression for rows in statement.path if not rows.lower.any()]
    known = [time, statement.stack("symbol", "state"), statement.stack("symbol", "control"), constant_symbols]
    find = _root_finder(ca.vertcat(*equations), ca.vertcat(rates, statement.stack("symbol", "algebraic")), known)
    count = rates.numel()
    start = np.concatenate((np.zeros(count), statement.constants("algebraic")))
    control_guesses = [control.guess for control in statement.of_kind("control")]

    def unknowns(t: float, x: Floats) -> Floats:
        u = [guess(np.array([t / horizon]), horizon)[:, 0] for guess in control_guesses]
        return find(start, t, x, np.concatenate([np.zeros(0), *u]), constants)

    result = solve_ivp(
        lambda t, x: unknowns(t, x)[:count], (0.0, horizon), _initial_state(statement, constants), "LSODA",
        dense_output=True, rtol=TOLERANCE, atol=TOLERANCE * statement.stack("nominal", "state"),
    )  # fmt: skip
    if not result.success or not np.isfinite(result.y).all():
        raise ValueError(f"The simulation failed before t = {result.t[-1]:g}; give another guess for the controls")

    def part(first: int, size: int) -> Callable[[Floats, float], Floats]:
        def over_time(fractions: Floats, _: float) -> Floats:
            times = fractions * horizon
            values = result.sol(times)
            if first >= count:
                values = np.column_stack([unknowns(t, x) for t, x in zip(times, values.T, strict=True)])
            return values[first : first + size]

        return over_time

    first = 0
    for quantity in statement.of_kind("state", "algebraic"):
        quantity.guess = part(first, quantity.size)
        first += quantity.size
