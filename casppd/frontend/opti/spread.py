"""The covariance of an Opti's expressions."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.call.statistics import Outcome
from casppd.derivatives.powers import safe_jacobian
from casppd.frontend.calling.runner import Runner
from casppd.frontend.opti.problem import place_of
from casppd.problem.arguments import Arguments, BadArgument
from casppd.problem.wording import Mention


class Spread:
    """Of one solution. Nothing is computed until it is asked for."""

    def __init__(self, snapshot: ca.OptiAdvanced, runner: Runner, arguments: Arguments, outcome: Outcome) -> None:
        self._opti, self._runner, self._arguments, self._result = snapshot, runner, arguments, outcome.result

    @functools.cached_property
    def _covariance(self) -> Any:
        if not self._result.status.success:
            raise BadArgument(
                f"Only a solution has a covariance, and this solve ended with {self._result.status.value}"
            )
        return self._runner.covariance(self._arguments, self._result.solution)

    def _naming(self, mention: Mention) -> str:
        return ", ".join(
            f"x[{k}] (variable at {place_of(self._opti, self._opti.x_lookup(k))})" for k in mention.indices
        )

    def _check_symbols(self, expression: ca.MX) -> None:
        opti = self._opti
        solved = set(map(hash, ca.symvar(opti.x)))
        for symbol in opti.symvar(expression, ca.OPTI_VAR):
            if hash(symbol) not in solved:
                raise BadArgument(
                    f"The data do not determine the variable at {place_of(opti, symbol)}: nothing uses it"
                )
        if opti.symvar(expression, ca.OPTI_DUAL_G):
            raise BadArgument("covariance takes an expression of variables and parameters, and not of duals")

    def of(self, expression: Any) -> Floats:
        import scipy.sparse  # slow to import, and seldom needed

        opti = self._opti
        parts = expression if isinstance(expression, list | tuple) else [expression]
        column = ca.veccat(ca.MX(0, 1), *map(ca.MX, parts))
        self._check_symbols(column)
        jacobian = safe_jacobian(column, opti.x)
        rows, columns = jacobian.sparsity().get_triplet()
        values = np.ravel(opti.value(ca.densify(jacobian.nz[:]))) if rows else np.zeros(0)
        scales = opti.x_linear_scale.full().ravel()[columns]
        slopes = scipy.sparse.csr_matrix((values * scales, (rows, columns)), jacobian.shape)
        return np.asarray(self._covariance.of(slopes, self._naming) / opti.f_linear_scale)
