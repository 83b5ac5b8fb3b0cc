"""Where a controller's solve starts: the last plan, moved on in time, and made to begin at the measured state."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Integers, largest
from casppd.compilation import kernel
from casppd.control.feedback.horizon import Horizon
from casppd.control.meshes.spaces import Places, locate, positions_of
from casppd.control.sampling.steps import is_finite
from casppd.control.stating.equations import rates_and_algebraics
from casppd.control.stating.times import RESOLUTION

JUMP = 0.1  # of a state's size; a smaller surprise is noise, which a Newton step corrects better than any guess
# An unfinished plan this many times as large as the state began at a wild reading, and would take long to return.
ASTRAY = 1e6


class Iterate(NamedTuple):
    x: Floats
    lam_x: Floats
    lam_g: Floats


class Shift:
    """Moves an iterate on by a fraction of the horizon. What has no successor keeps its last value."""

    def __init__(self, horizon: Horizon, fraction: float) -> None:
        segment, nlp, mesh = horizon.segment, horizon.transcription.nlp, horizon.mesh
        self._mesh = mesh
        self._successor = locate(mesh, (mesh[:-1] + mesh[1:]) / 2 + fraction).element
        self.of_rows = np.arange(nlp["g"].numel())
        for names in segment.row_names:
            self.of_rows[names.entries] = names.entries[:, self._later_columns(names.fractions)]
        self._of_unknowns = np.arange(nlp["x"].numel())
        for index, positions in (
            (segment.states.index[:, 1:], segment.states.positions[1:]),
            (segment.inputs.index, segment.inputs.positions),
        ):
            self._of_unknowns[index] = index[:, self._later_columns(positions)]

        # The states are continuous, and are interpolated where the mesh is uneven.
        states = segment.states
        piece, share = locate(states.positions, np.minimum(states.positions + fraction, 1.0), RESOLUTION)
        self.before = self._of_unknowns.copy()
        self.after = self._of_unknowns.copy()
        self.before[states.index] = states.index[:, piece]
        self.after[states.index] = states.index[:, piece + 1]
        self.share_before = np.zeros(len(self.before))
        self.share_before[states.index] = 1.0 - share
        self.is_exact = not self.share_before.any()

    def _later_columns(self, fractions: Floats) -> Integers:
        """For each of these, the one that is nearest to the same place in the succeeding element."""
        element, local = locate(self._mesh, fractions, RESOLUTION)
        later = positions_of(self._mesh, Places(self._successor[element], local))
        return np.searchsorted((fractions[:-1] + fractions[1:]) / 2, later)

    def __call__(self, x: Floats, lam_x: Floats, lam_g: Floats) -> Iterate:
        later = x[self.after]
        if not self.is_exact:
            later += self.share_before * (x[self.before] - later)
        return Iterate(later, lam_x[self._of_unknowns], lam_g[self.of_rows])


def stated_guess(horizon: Horizon) -> Iterate:
    arguments = horizon.transcription.arguments
    return Iterate(arguments["x0"], np.zeros(len(arguments["x0"])), np.zeros(len(arguments["lbg"])))


@kernel
def _follow_jumps(x: Floats, state: Floats, share: float, points: int) -> float:
    """x begins with the states at each of these points, in nominal sizes. Return the largest jump."""
    n, largest_jump = len(state), 0.0
    for j in range(n):
        offset, size, longest_move = state[j] - x[j], abs(state[j]), 0.0
        for k in range(1, points):
            size = max(size, abs(x[k * n + j]))
            longest_move = max(longest_move, abs(x[k * n + j] - x[(k - 1) * n + j]))
        if share == 0.0 or abs(offset) > max(longest_move, share * min(size, 1.0)):
            largest_jump = max(largest_jump, abs(offset))
            for k in range(1, points):
                x[k * n + j] += offset
        x[j] = state[j]
    return largest_jump


def _move_algebraics(horizon: Horizon, x: Floats, parameters: Floats, now: float) -> None:
    """As far as the equations move them at the start of the plan."""
    statement, inputs = horizon.statement, horizon.segment.inputs
    count = statement.size("algebraic")
    states = horizon.segment.states.values(x)[:, 0]
    controls, algebraics = np.split(inputs.values(x)[:, 0], [-count])
    start = np.concatenate((np.zeros(len(states)), algebraics))
    found = statement.once(rates_and_algebraics)(
        start, now, states, controls, horizon.given_at_start(x, parameters, now)
    )
    if is_finite(found):
        x[inputs.index[-count:]] += (found[-count:] - algebraics)[:, None] / inputs.nominal[-count:]


def _has_jumped(before: Floats, after: Floats) -> bool:
    return largest((after - before) / np.maximum(np.abs(before), 1.0)) > JUMP


def from_state(
    horizon: Horizon, guess: Floats, state: Floats, parameters: Floats, now: float, planned: Floats | None
) -> Floats:
    """The guess, made to begin at the measured state. `planned` has the last plan's parameters, if there is a plan.

    Where a state has jumped, as an angle does when it wraps, its whole course moves with it. Otherwise the solver would
    be led back to where the guess was. A guess that is no plan always moves. The algebraics follow a jump of the states
    or of the parameters.
    """
    x = guess.copy()
    largest_jump = _follow_jumps(x, state, 0.0 if planned is None else JUMP, len(horizon.segment.states.positions))
    if not horizon.statement.size("algebraic"):
        return x
    if planned is None or largest_jump > JUMP or _has_jumped(planned[:, 1], parameters[:, 0]):
        _move_algebraics(horizon, x, parameters, now)
    return x
