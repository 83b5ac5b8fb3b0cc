"""What sIPOPT answers: first-order estimates of the solution for other parameters, and the inverse reduced Hessian.

A parameter is a variable with the suffix sens_state_1, which a row with the suffix sens_init_constr fixes.
"""

from typing import NamedTuple, TextIO

import numpy as np
import scipy.sparse as sparse

from casppd.ampl.reading import OF_CONSTRAINTS, OF_VARIABLES, NlModel
from casppd.ampl.solution import Answer, Suffix
from casppd.arrays import Floats
from casppd.call.log import write_safely
from casppd.engine.covariance import Covariance, Undetermined
from casppd.engine.engine import Engine, Solution
from casppd.engine.linearisation import Linearisation, NotAMinimum, linearised
from casppd.problem.arguments import Arguments, BadArgument


class Solved(NamedTuple):
    model: NlModel
    engine: Engine
    arguments: Arguments
    solution: Solution


def _shift_of_rows(solved: Solved, system: Linearisation, step: int) -> Floats:
    """By how much the rows that fix the parameters must move, for these to take their new values."""
    model = solved.model
    is_parameter = model.suffix(OF_VARIABLES, f"sens_state_{step}") != 0.0
    is_fixing = model.suffix(OF_CONSTRAINTS, "sens_init_constr") != 0.0
    is_fixed = abs(system.jacobian).T @ is_fixing.astype(float) > 0.0
    for j in np.flatnonzero(is_parameter & ~is_fixed).tolist():
        raise BadArgument(f"{model.columns[j]} has sens_state_{step}, but is in no row with sens_init_constr.")
    change = np.where(is_parameter, model.suffix(OF_VARIABLES, f"sens_state_value_{step}") - solved.solution.x, 0.0)
    return np.where(is_fixing, system.jacobian @ change, 0.0)


def _estimates(solved: Solved, steps: int) -> list[Suffix]:
    """The multipliers are those of a minimum, as in sIPOPT."""
    solution = solved.solution
    system = linearised(solved.engine, solved.arguments, solution)
    system.factorise()
    n, sign = system.n, system.sign
    lower, upper = (np.isfinite(side[:n]) for side in solved.engine.stated_limits(solved.arguments))
    suffixes = []
    for step in range(1, steps + 1):
        right = np.concatenate((np.zeros(n), _shift_of_rows(solved, system, step)))
        dx, dlam_g = np.split(system.solve(right[:, None])[:, 0], [n])
        lam_x = sign * solution.lam_x - system.hessian @ dx - system.jacobian.T @ dlam_g
        name = f"sens_sol_state_{step}"
        suffixes += [
            Suffix(OF_VARIABLES, name, solution.x + dx, np.ones(n, bool)),
            Suffix(OF_CONSTRAINTS, name, sign * solution.lam_g + dlam_g, np.ones(system.m, bool)),
            Suffix(OF_VARIABLES, f"{name}_z_L", np.maximum(-lam_x, 0.0), lower),
            Suffix(OF_VARIABLES, f"{name}_z_U", np.maximum(lam_x, 0.0), upper),
        ]
    return suffixes


def _inverse_reduced_hessian(solved: Solved) -> str:
    """Of the variables that the suffix red_hessian numbers, laid out as sIPOPT prints it."""
    ranks = solved.model.suffix(OF_VARIABLES, "red_hessian")
    chosen = sorted(np.flatnonzero(ranks), key=ranks.__getitem__)
    slopes = sparse.identity(len(ranks), format="csr")[chosen]
    matrix = Covariance(solved.engine, solved.arguments, solved.solution).of(slopes, solved.model.named)
    size = len(chosen)
    entries = [f"RedHessian unscaled[{i:5},{j:5}]={matrix[i, j]:23.16e}" for j in range(size) for i in range(j, size)]
    return "\n".join([f'DenseSymMatrix "RedHessian unscaled" of dimension {size}', *entries])


def add_sensitivities(answer: Answer, solved: Solved, steps: int, wants_hessian: bool, console: TextIO | None) -> None:
    """If there are none, the answer says why, and keeps its solution."""
    try:
        if solved.engine.functions.second is None:
            raise BadArgument("They need hessian_approximation=exact.")
        if steps:
            answer.suffixes.extend(_estimates(solved, steps))
        if wants_hessian:
            write_safely(console, _inverse_reduced_hessian(solved))
    except (BadArgument, NotAMinimum, Undetermined) as error:
        answer.remarks.append(f"Warning: there are no sensitivities. {error}")
        write_safely(console, answer.remarks[-1])
