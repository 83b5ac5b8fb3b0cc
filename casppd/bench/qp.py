"""Convex QPs by PIQP, an optional peer. It is given the matrices, whose extraction from the model is not timed."""

from time import perf_counter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.bench.cases import Case
from casppd.bench.check import check
from casppd.bench.measure import best_times
from casppd.bench.peers import Row


class Matrices(NamedTuple):
    """min  x'Hx / 2 + gradient'x,  with the rows  J x + offset."""

    hessian: Any
    gradient: Floats
    jacobian: Any
    offset: Floats


def matrices_of(case: Case) -> Matrices:
    x, p, f, g = case.expressions
    hessian, gradient = ca.hessian(f, x)
    function = ca.Function("qp", [x, p], [hessian, gradient, ca.jacobian(g, x), g])
    hessian, gradient, jacobian, offset = function(0.0, case.arguments["p"])
    return Matrices(hessian.sparse(), gradient.full().ravel(), jacobian.sparse().tocsr(), offset.full().ravel())


def measure_piqp(case: Case) -> Row:
    """As it comes."""
    import piqp

    given, qp = case.arguments, matrices_of(case)
    lower, upper = given["lbg"] - qp.offset, given["ubg"] - qp.offset
    is_equality = lower == upper
    equalities = qp.jacobian[is_equality].tocsc(), lower[is_equality]
    inequalities = qp.jacobian[~is_equality].tocsc(), lower[~is_equality], upper[~is_equality]

    started = perf_counter()
    solver = piqp.SparseSolver()
    solver.setup(qp.hessian, qp.gradient, *equalities, *inequalities, given["lbx"], given["ubx"])
    setup = perf_counter() - started
    status, first, best = best_times(solver.solve)

    found = solver.result
    lam_g = np.empty(len(lower))
    lam_g[is_equality] = found.y
    lam_g[~is_equality] = found.z_u - found.z_l
    verdict = check(case, {"x": found.x, "lam_x": found.z_bu - found.z_bl, "lam_g": lam_g})
    return {
        "status": status.name,
        "solved": status == piqp.PIQP_SOLVED and verdict.passes,
        **verdict._asdict(),
        "iterations": found.info.iter,
        "setup_seconds": setup + first - best,
        "solve_seconds": best,
    }
