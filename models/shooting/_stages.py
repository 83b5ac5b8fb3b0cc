"""Multiple shooting with one Runge-Kutta step a stage, ordered stage by stage as Fatrop needs it.

A model's `problem` takes its `form`: `shoot` for nlpsol, or `for_controller` for the same program as a control problem.
"""

import casadi as ca
import numpy as np

from casppd import control


def runge_kutta_stage(x, u, rate, cost, h):
    """(state, control) -> (the next state, the stage's cost)"""
    f = ca.Function("rate", [x, u], [rate])
    k1 = f(x, u)
    k2 = f(x + h / 2 * k1, u)
    k3 = f(x + h / 2 * k2, u)
    k4 = f(x + h * k3, u)
    return ca.Function("stage", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h * cost])


def shoot(
    x, u, rate, cost, *, stages, horizon, start, guess, u_guess=0.0, x_limit, u_lower, u_upper, final_weight, goal
):
    """(nlp, arguments) for the least integral of `cost`, plus a quadratic cost on the distance from `goal`.

    The initial state is the parameter. `guess` gives the state at a fraction of the horizon.
    """
    h = horizon / stages
    stage = runge_kutta_stage(x, u, rate, cost, h)

    states, inputs = ca.SX.sym("x", x.numel(), stages + 1), ca.SX.sym("u", u.numel(), stages)
    initial = ca.SX.sym("initial", x.numel())
    reached, costs = stage.map(stages)(states[:, :-1], inputs)
    gaps = states[:, 1:] - reached
    nlp = {
        "x": ca.veccat(ca.vertcat(states[:, :-1], inputs), states[:, -1]),
        "p": initial,
        "f": ca.sum2(costs) + final_weight * ca.sumsqr(states[:, -1] - goal),
        "g": ca.veccat(gaps[:, 0], states[:, 0] - initial, gaps[:, 1:]),
    }

    def stack(state_at, control):
        rows = [[*state_at(k / stages), *np.broadcast_to(control, u.numel())] for k in range(stages)]
        return np.array([*np.ravel(rows), *state_at(1.0)], float)

    limit = np.array(x_limit, float)
    bounds = {"lbx": stack(lambda _: -limit, u_lower), "ubx": stack(lambda _: limit, u_upper), "lbg": 0, "ubg": 0}
    return nlp, {"x0": stack(guess, u_guess), "p": np.array(start, float), **bounds}


def for_controller(
    x, u, rate, cost, *, stages, horizon, start, guess, u_guess=0.0, x_limit, u_lower, u_upper, final_weight, goal
):
    """The problem, and the plant: a function from a state and a control to the next state and that stage's cost."""
    h = horizon / stages
    stage = runge_kutta_stage(x, u, rate, cost, h)
    ocp, limit = control.Problem(horizon), np.array(x_limit, float)
    state = ocp.state("x", x.numel(), lower=-limit, upper=limit, guess=lambda t: guess(t / horizon))
    move = ocp.control("u", u.numel(), lower=u_lower, upper=u_upper, guess=u_guess)
    reached, stage_cost = stage(state, move)
    ocp.set_next(state, reached)
    ocp.minimize(ocp.integral(stage_cost / h) + final_weight * ca.sumsqr(ocp.final(state) - goal))
    return ocp, stage
