"""The plan that violates the limits on the states least, for a step that cannot meet them."""

from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.feedback.sampling import quiet_runner
from casppd.control.transcribing.transcription import Transcription
from casppd.problem.arguments import Arguments

LEEWAY = 1e-7  # beyond the least violation, which leaves the second solve an interior


class Relaxation:
    """Each limit gets an excess. One solve minimises their sum, and another the cost within those excesses.

    The dynamics, the path equations and what limits the controls alone stay as they are.
    """

    def __init__(self, transcription: Transcription, opts: dict[str, Any]) -> None:
        (x, p, f, g), arguments = (transcription.nlp[name] for name in "xpfg"), transcription._bounds_and_parameters()
        states, lbx, ubx, lbg = (
            transcription._segments[0].states.index[:, 1:].ravel(),
            *(arguments[name] for name in ("lbx", "ubx", "lbg")),
        )
        has_state = ca.DM(ca.jacobian_sparsity(g, x), 1)[:, states.tolist()].sparsity().row()
        is_soft = np.isin(np.arange(len(lbg)), has_state)
        is_soft &= (lbg < 0.0) | (np.arange(len(lbg)) < len(transcription._conditions.lower))
        self._above, self._below = states[ubx[states] < np.inf], states[lbx[states] > -np.inf]
        self._hard, equations = np.flatnonzero(~is_soft), np.flatnonzero(is_soft & (lbg == 0.0))

        def chosen(vector: ca.MX, index: Any) -> ca.MX:
            return vector[index.tolist()] if len(index) else ca.MX(0, 1)

        beyond = [chosen(x, self._above) - ubx[self._above], lbx[self._below] - chosen(x, self._below)]
        limits = ca.veccat(*beyond, chosen(g, np.flatnonzero(is_soft)), -chosen(g, equations))
        excess, weight = ca.MX.sym("excess", limits.numel()), ca.MX.sym("weight")
        nlp = {
            "x": ca.vertcat(x, excess),
            "p": ca.vertcat(p, weight),
            "g": ca.vertcat(chosen(g, self._hard), limits - excess),
        }
        self._count = limits.numel()
        self._runner = quiet_runner(nlp | {"f": weight * f + (1 - weight) * ca.sum1(excess)}, opts)

    def solve(self, given: Arguments, seconds: float) -> Floats | None:
        """The plan's x, unless that fails too."""
        count, lbx, ubx, n = self._count, given.lbx.copy(), given.ubx.copy(), len(given.x0)
        lbx[self._below], ubx[self._above], zeros = -np.inf, np.inf, np.zeros(count)
        lbg, ubg = np.r_[given.lbg[self._hard], zeros - np.inf], np.r_[given.ubg[self._hard], zeros]
        x, most, plan = np.r_[given.x0, zeros], zeros + np.inf, None
        for weight in (0.0, 1.0) if count else ():
            self._runner.limit_time(seconds / 2)
            bounds = np.r_[lbx, zeros], np.r_[ubx, most], lbg, ubg
            x = self._runner.solve(Arguments(x, np.r_[given.p, weight], *bounds, 0.0 * x, 0.0 * ubg)).x
            if not self._runner.outcome()[0].success:
                break
            plan, most = x[:n], x[n:] + LEEWAY
        return plan
