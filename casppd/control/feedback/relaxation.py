"""The plan that violates the limits on the states least, for a step that cannot meet them."""

from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.sampling.steps import quiet_runner
from casppd.control.stating.equations import following
from casppd.control.stating.expressions import chosen_rows, depending
from casppd.control.transcribing.segment import Segment
from casppd.control.transcribing.transcription import Transcription
from casppd.problem.arguments import Arguments

LEEWAY = 1e-7  # a share of the least violation, which leaves the second solve an interior


def _driven_algebraics(segment: Segment) -> Integers:
    """The entries of x that hold the algebraics which change with a state."""
    statement, count = segment.narrow, segment.narrow.size("algebraic")
    if not count:
        return np.zeros(0, int)
    is_driven = following(statement, statement.stack("symbol", "state"))[-count:]
    return np.asarray(segment.inputs.index[-count:][is_driven].ravel())


def _limiting_equations(segment: Segment) -> Integers:
    """The rows of g for path equations that determine no derivative and no algebraic."""
    statement, path = segment.narrow, segment.narrow.path_rows()
    if path.lower.all() or following(statement, ca.MX(0, 1)).any():  # under a high index, they do after all
        return np.zeros(0, int)
    determined = ca.vertcat(statement.stack("rate", "state"), statement.stack("symbol", "algebraic"))
    rows = segment.row_index[-len(path.lower) :]
    return np.asarray(rows[(path.lower == 0.0) & ~depending(path.expression, determined)].ravel())


class Relaxation:
    """Each limit that involves a state gets an excess. One solve minimises their sum, and another the cost within it.

    The dynamics, the algebraic equations and what limits the controls alone stay as they are.
    """

    def __init__(self, transcription: Transcription, opts: dict[str, Any]) -> None:
        x, p, f, g = (transcription.nlp[name] for name in "xpfg")
        bounds = transcription._bounds_and_parameters()
        segment = transcription._segments[0]
        lbx, ubx, lbg = bounds["lbx"], bounds["ubx"], bounds["lbg"]
        driven = np.concatenate((segment.states.index[:, 1:].ravel(), _driven_algebraics(segment)))
        self._above, self._below = driven[ubx[driven] < np.inf], driven[lbx[driven] > -np.inf]

        is_limit = lbg < 0.0
        is_limit[: len(transcription._conditions.lower)] = True
        is_limit[_limiting_equations(segment)] = True
        is_limit &= depending(g, x, np.isin(np.arange(len(lbx)), np.append(driven, segment.states.index[:, 0])))
        self._hard = np.flatnonzero(~is_limit)
        self._soft = np.flatnonzero(is_limit)

        limits = ca.vertcat(
            chosen_rows(g, self._soft),
            -chosen_rows(g, np.flatnonzero(is_limit & (lbg == 0.0))),
            chosen_rows(x, self._above) - ubx[self._above],
            lbx[self._below] - chosen_rows(x, self._below),
        )
        self.count = limits.numel()
        excess, weight = ca.MX.sym("excess", self.count), ca.MX.sym("weight")
        nlp = {
            "x": ca.vertcat(x, excess),
            "p": ca.vertcat(p, weight),
            "f": weight * f + (1 - weight) * ca.sum1(excess),
            "g": ca.vertcat(chosen_rows(g, self._hard), limits - excess, ca.sum1(excess)),
        }
        self.runner = quiet_runner(nlp, opts) if self.count else None

    def arguments(self, given: Arguments, x0: Floats, weight: float, most: float) -> Arguments:
        count, lbx, ubx = self.count, given.lbx.copy(), given.ubx.copy()
        lbx[self._below], ubx[self._above] = -np.inf, np.inf
        lbg = np.concatenate((given.lbg[self._hard], np.full(count + 1, -np.inf)))
        ubg = np.concatenate((given.ubg[self._hard], given.ubg[self._soft], np.zeros(count - len(self._soft)), [most]))
        lbx = np.append(lbx, np.zeros(count))
        ubx = np.append(ubx, np.full(count, np.inf))
        return Arguments(x0, np.append(given.p, weight), lbx, ubx, lbg, ubg, np.zeros(len(x0)), np.zeros(len(ubg)))

    def solve(self, given: Arguments, seconds: float) -> Floats | None:
        """The plan's x, unless that fails too."""
        if (runner := self.runner) is None:
            return None
        deadline, n = perf_counter() + seconds, len(given.x0)
        runner.caller.limit(seconds)
        first = runner.solve(self.arguments(given, np.append(given.x0, np.zeros(self.count)), 0.0, np.inf)).result
        if not first.status.success:
            return None
        least = first.solution.x
        runner.caller.limit((deadline - perf_counter()) / 2)  # the first plan is of use only if it is in time
        cheapest = runner.solve(self.arguments(given, least, 1.0, (1.0 + LEEWAY) * least[n:].sum())).result
        return cheapest.solution.x[:n] if cheapest.status.success else least[:n]
