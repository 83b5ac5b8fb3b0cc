"""The states that a disturbed plant goes through under MPC, so that every solver meets the same problems.

A case is ordered as in models/shooting: x has the state and the control of each stage in turn, and the initial state
is p, and is the second block of g.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.bench.cases import Case
from casppd.bench.peers import solver_options
from casppd.frontend.nlpsol import nlpsol

STEPS = 30
NOISE = 0.02  # the standard deviation of a disturbance, as a share of the state's range in the first solution
ACTIVE = 1e-4  # a bound's multiplier, relative to the largest
SECONDS = 60.0

Values = dict[str, Floats]


class Loop(NamedTuple):
    states: list[Floats]  # the first is the case's own
    moving_steps: int  # in which a limit becomes active or inactive
    controls: list[Floats]  # Ipopt's, for each state


def dimensions(case: Case) -> tuple[int, int, int]:
    """The numbers of states, controls and stages."""
    states = len(case.arguments["p"])
    stages = len(case.arguments["lbg"]) // states - 1
    controls = (len(case.arguments["x0"]) - states) // stages - states
    return states, controls, stages


def _shifted(values: Floats, stride: int) -> Floats:
    return np.concatenate((values[stride:], values[-stride:]))


def shifted_guess(case: Case, result: Values) -> Values:
    """The arguments that start the next step from this one's solution."""
    states, controls, _ = dimensions(case)
    gaps = _shifted(np.delete(result["lam_g"], np.s_[states : 2 * states]), states)
    return {
        "x0": _shifted(result["x"], states + controls),
        "lam_x0": _shifted(result["lam_x"], states + controls),
        "lam_g0": np.insert(gaps, states, result["lam_g"][:states]),
    }


def _active_set(lam_x: Floats) -> Floats:
    return np.sign(lam_x) * (np.abs(lam_x) > ACTIVE * max(1.0, np.abs(lam_x).max()))


def disturbed_loop(case: Case, steps: int = STEPS) -> Loop:
    """Ipopt is in control. A disturbance that leaves no solution is drawn again, at half the size."""
    states, controls, _ = dimensions(case)
    solver = nlpsol("plant", "ipopt", case.expressions._asdict(), solver_options("ipopt", SECONDS)[1])

    def solve(arguments: Values) -> Values | None:
        result = {name: value.full().ravel() for name, value in solver(**arguments).items()}
        return result if solver.stats()["success"] else None

    result = solve(case.arguments)
    assert result is not None, "Ipopt cannot solve the first step"
    spread = np.ptp(result["x"][:-states].reshape(-1, states + controls)[:, :states], axis=0)
    lowest, highest = case.arguments["lbx"][:states], case.arguments["ubx"][:states]
    random = np.random.default_rng(0)
    visited, moving_steps, size = [case.arguments["p"]], 0, NOISE
    moves = [result["x"][states : states + controls]]
    guess = shifted_guess(case, result)
    while len(visited) <= steps:
        state = guess["x0"][:states] + size * spread * random.standard_normal(states)
        is_inside = (lowest < state).all() and (state < highest).all()
        result = solve(case.arguments | guess | {"p": state}) if is_inside else None
        if result is None:
            size /= 2 if is_inside else 1
            continue
        visited.append(state)
        moves.append(result["x"][states : states + controls])
        has_moved = _active_set(result["lam_x"]) != _active_set(guess["lam_x0"])
        moving_steps += bool(has_moved[states:].any())
        guess, size = shifted_guess(case, result), NOISE
    return Loop(visited, moving_steps, moves)
