"""One penalty problem for any solver.

casppd minimises  f + rho x'Sx / 2 + |c|^2 / (2 omega)  directly. Other solvers get the paper's equivalent
(Section 5): further variables s, the rows  c + omega s = 0,  and  omega |s|^2 / 2  in the cost.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.call.options.reading import SOLVER_NAME, split_group
from casppd.call.statistics import Outcome
from casppd.derivatives.expressions import read_expressions
from casppd.derivatives.whole import affine_rows
from casppd.engine.engine import Solution
from casppd.frontend.calling.conversion import as_arguments
from casppd.frontend.calling.runner import Runner
from casppd.frontend.nlpsol import Solver, nlpsol

PAPER_TAU = 1e-8  # Section 5


class Penalty(NamedTuple):
    omega: float
    rho: float
    S: Any


class PenaltySolver:
    """A solver on flat arrays. Without a penalty it is plain nlpsol."""

    def __init__(
        self, solver: str, nlp: Any, row_bounds: dict[str, Floats], penalty: Penalty | None, options: dict[str, Any]
    ) -> None:
        self._auxiliaries = 0
        self._nlp, self._penalty = nlp, penalty
        if penalty is not None and solver == SOLVER_NAME:
            own, others = split_group(options, SOLVER_NAME)
            tau = {"tau": PAPER_TAU} if own.get("method") == "paper" else {}
            options = others | {SOLVER_NAME: penalty._asdict() | tau | own}
        elif penalty is not None:
            x, p, f, g = read_expressions(nlp)
            # As in casppd, an inequality on one variable is a bound and not a term of the penalty.
            entries = np.bincount(np.array(ca.jacobian_sparsity(g, x).row(), int), minlength=g.numel())
            simple = affine_rows(x, p, g, (entries == 1).nonzero()[0])
            hard = simple[(row_bounds["lbg"] < row_bounds["ubg"])[simple]]
            soft = np.setdiff1d(np.arange(g.numel()), hard).tolist()
            self._auxiliaries = len(soft)
            s = type(x).sym("s", len(soft))
            placed = ca.DM(ca.Sparsity.triplet(g.numel(), len(soft), soft, list(range(len(soft)))), penalty.omega)
            cost = f + penalty.rho / 2 * ca.bilin(ca.DM(penalty.S.tocsc()), x, x) + penalty.omega / 2 * ca.sumsqr(s)
            nlp = {"x": ca.vertcat(x, s), "p": p, "f": cost, "g": g + ca.mtimes(placed, s)}
        self._function = nlpsol("solver", solver, nlp, options)

    def __call__(self, arguments: dict[str, Any]) -> dict[str, Floats]:
        """x, lam_x and lam_g, without the auxiliary variables."""
        count = self._auxiliaries
        if count:
            fills = {"x0": 0.0, "lbx": -np.inf, "ubx": np.inf, "lam_x0": 0.0}
            arguments = {
                name: np.append(value, np.full(count, fills[name])) if name in fills else value
                for name, value in arguments.items()
            }
        result = self._function(**arguments)
        x, lam_x, lam_g = (np.array(result[name].nonzeros()) for name in ("x", "lam_x", "lam_g"))
        return {"x": x[: len(x) - count], "lam_x": lam_x[: len(x) - count], "lam_g": lam_g}

    def stats(self) -> dict[str, Any]:
        return dict(self._function.stats())

    def outcome(self) -> Outcome | None:
        """Of the last solve, if the solver is ours."""
        return self._function.runner.last_outcome() if isinstance(self._function, Solver) else None

    def covariance(self, arguments: dict[str, Any], result: dict[str, Floats]) -> Any:
        """At a solution, whichever solver has found it."""
        if isinstance(self._function, Solver):
            runner = self._function.runner
        else:
            runner = Runner(self._nlp, {SOLVER_NAME: self._penalty._asdict() if self._penalty else {}})
        given = as_arguments(arguments, runner.shapes)
        assert given is not None
        f, g = (each.full().ravel() for each in runner.named.oracle(result["x"], given.p))
        return runner.covariance(given, Solution(result["x"], f, g, result["lam_x"], result["lam_g"], 0.0 * given.p))
