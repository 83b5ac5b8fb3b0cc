"""The inverse of the reduced Hessian, which is the covariance of x if the objective is a negative log-likelihood."""

import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, largest
from casppd.engine.engine import Engine, Solution
from casppd.engine.linearisation import Linearisation, derivatives_at, linearised
from casppd.problem.arguments import Arguments
from casppd.problem.wording import Naming, first_few, worded

# The regularisations that are tried. A relative curvature of less than some five times the first counts as none.
FLATNESSES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
POLISHING_STEPS, LONGEST_POLISH = 2, 1e-3  # relative to the variables' sizes
MOST_STEPS = 6  # of removing the regularisation's bias
SETTLED, UNSETTLED = 1e-12, 1e-4  # the last of these steps, relative to the variance
TAKING_PART = 1e-2  # of the largest relative move in a flat direction


class Undetermined(ValueError):
    """The expression changes along a direction in which the objective does not."""


def _polished(engine: Engine, arguments: Arguments, solution: Solution) -> Linearisation:
    """Newton's steps remove what the tolerance has left of the gradient, which would give a flat valley a curvature."""
    system = linearised(engine, arguments, solution)
    is_idle, n = system.settle_contact(), system.n
    x = solution.x
    lam_x = np.where(is_idle[:n], 0.0, solution.lam_x)
    lam_g = np.where(is_idle[n:], 0.0, solution.lam_g)
    derivatives = derivatives_at(engine.functions, x, arguments.p, lam_g)
    for _ in range(POLISHING_STEPS):
        system.move_to(derivatives)
        system.factorise()
        gradient = system.sign * (derivatives.gradient + derivatives.jacobian.T @ lam_g + lam_x)
        if engine.regulariser is not None:
            gradient += engine.regulariser @ x
        step = system.improve(np.concatenate((-gradient, np.zeros(system.m))), np.zeros(n + system.m))
        if not largest(step[:n] / system.sizes) <= LONGEST_POLISH:
            break
        x = x + step[:n]
        lam_g = lam_g + system.sign * step[n:]
        derivatives = derivatives_at(engine.functions, x, arguments.p, lam_g)
    system.move_to(derivatives)
    system.factorise(FLATNESSES)
    return system


class Covariance:
    """Limits that are active at the solution count as equalities."""

    def __init__(self, engine: Engine, arguments: Arguments, solution: Solution) -> None:
        self._system = _polished(engine, arguments, solution)
        self.sizes = self._system.sizes

    def _undetermined(self, direction: Floats, naming: Naming) -> Undetermined:
        move = np.abs(direction) / self.sizes
        order = np.argsort(-move, kind="stable")
        variables = order[move[order] >= TAKING_PART * move.max()].tolist()
        return Undetermined(
            f"The data do not determine {worded(first_few('x', variables), naming)}: the objective is flat along a "
            "direction that changes the expression. Fix one of these, add data or a prior, or ask for a combination "
            "that does not change with them."
        )

    def _times(self, slopes: Floats, naming: Naming) -> Floats:
        """The covariance of x times a vector."""
        system, n = self._system, self._system.n
        right = np.concatenate((slopes, np.zeros(system.m)))
        column = np.zeros(len(right))
        for _ in range(MOST_STEPS):
            earlier, column = column, system.improve(right, column)
            variance = float(right @ column)
            last_step = float(right @ (column - earlier))
            if abs(last_step) <= SETTLED * variance:
                break
        # The variance of what the constraints fix is the regularisation's alone, and vanishes with the steps.
        if abs(last_step) > max(UNSETTLED * variance, SETTLED * system.usual_variance(slopes)):
            raise self._undetermined((column - earlier)[:n], naming)
        return column[:n]

    def of(self, slopes: sparse.csr_matrix, naming: Naming) -> Floats:
        """Of the quantities that have these rows as their derivatives."""
        if not np.isfinite(slopes.data).all():
            raise ValueError("The expression has no finite derivative at the solution, and so no covariance")
        covariance = np.zeros((slopes.shape[0],) * 2)
        for k in range(slopes.shape[0]):
            covariance[k] = slopes @ self._times(slopes[k].toarray()[0], naming)
        covariance = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
        return covariance
