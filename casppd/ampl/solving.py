"""A model's arguments and suffixes as one call, and its outcome in AMPL's signs."""

import numpy as np

from casppd.ampl.analysis import Analysis
from casppd.ampl.invocation import Invocation
from casppd.ampl.reading import OF_CONSTRAINTS, OF_VARIABLES, NlModel
from casppd.ampl.solution import Answer, Suffix
from casppd.arrays import Floats
from casppd.call.caller import Request, Scaling
from casppd.call.log import write_safely
from casppd.engine.engine import Engine, Solution
from casppd.problem.arguments import Arguments, BadEntry, EmptyRange
from casppd.problem.wording import worded
from casppd.solver.state.status import Status


def _arguments(model: NlModel, p: Floats) -> Arguments:
    """AMPL's duals are the derivatives of the objective by the bounds, which are CasADi's multipliers negated."""
    of_bounds = model.suffix(OF_VARIABLES, "ipopt_zL_in") + model.suffix(OF_VARIABLES, "ipopt_zU_in")
    return Arguments(**model.arguments, p=p, lam_x0=-of_bounds, lam_g0=-model.duals)


def _bound_duals(engine: Engine, arguments: Arguments, solution: Solution) -> list[Suffix]:
    """With an entry for each variable that has such a bound, in the order in which Pyomo looks for them."""
    lower, upper = (side[: len(solution.x)] for side in engine.stated_limits(arguments))
    is_upper = engine.conventions.sign * solution.lam_x > 0.0
    return [
        Suffix(OF_VARIABLES, "ipopt_zU_out", np.where(is_upper, -solution.lam_x, 0.0), np.isfinite(upper)),
        Suffix(OF_VARIABLES, "ipopt_zL_out", np.where(is_upper, 0.0, -solution.lam_x), np.isfinite(lower)),
    ]


def solve(model: NlModel, analysis: Analysis, invocation: Invocation, request: Request) -> Answer:
    caller, arguments = analysis.caller, _arguments(model, analysis.p)
    scaling = Scaling(model.suffix(OF_VARIABLES, "scaling_factor"), model.suffix(OF_CONSTRAINTS, "scaling_factor"))
    request = request._replace(describe=lambda diagnosis: worded(diagnosis.text, model.named), scaling=scaling)
    try:
        outcome = caller.solve(arguments, request)
        status, message, solution = outcome.result.status, outcome.message, outcome.result.solution
    except BadEntry as error:
        status = Status.INFEASIBLE if isinstance(error, EmptyRange) else Status.INVALID_NUMBER
        message = worded(error.text, model.named)
        write_safely(request.console, f"EXIT: {status.value}\n{message}")
        no_rows, no_variables = np.zeros(len(arguments.lbg)), np.zeros(len(arguments.x0))
        solution = Solution(arguments.x0, np.zeros(1), no_rows, no_variables, no_rows, analysis.p)
    answer = Answer(status, [message], solution.x, -solution.lam_g, _bound_duals(caller.engine, arguments, solution))
    if status.success and (invocation.sensitivity_steps or invocation.wants_reduced_hessian):
        from casppd.ampl.sipopt import Solved, add_sensitivities  # SciPy is slow to import

        solved = Solved(model, caller.engine, arguments, solution)
        add_sensitivities(
            answer, solved, invocation.sensitivity_steps, invocation.wants_reduced_hessian, request.console
        )
    return answer
