"""What a phase's equations determine at one time: the states' derivatives and the algebraic variables."""

from collections.abc import Callable

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats
from casppd.control.stating.expressions import column, scalar_function
from casppd.control.stating.quantity import STEERING_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.switches import sided_statement

NEWTON_STEPS = 20
SMALL_RESIDUAL = 3e-14
SMALL_STEP = 1e-13  # relative


def root_finder(residual: ca.MX, unknown: ca.MX, known: list[ca.MX]) -> Callable[..., Floats]:
    """Gauss-Newton, which leaves at the start whatever the equations do not determine. NaN if they are undefined."""
    function = scalar_function("equations", [unknown, *known], [residual, ca.jacobian(residual, unknown)])

    def find(start: Floats, *values: object) -> Floats:
        for _ in range(NEWTON_STEPS):
            off, jacobian = (output.full() for output in function(start, *values))
            if np.abs(off).max(initial=0.0) <= SMALL_RESIDUAL:
                break
            if not (np.isfinite(off).all() and np.isfinite(jacobian).all()):
                return np.full(len(start), np.nan)
            step = np.linalg.lstsq(jacobian, off.ravel(), rcond=None)[0]
            start = start - step
            if (np.abs(step) <= SMALL_STEP * np.abs(start)).all():
                break
        return start

    return find


def _unknowns_and_equations(statement: Statement) -> tuple[ca.MX, ca.MX]:
    explicit = [state.rate - state.dynamics for state in statement.of_kind("state") if state.dynamics is not None]
    unknowns = ca.vertcat(statement.stack("rate", "state"), statement.stack("symbol", "algebraic"))
    return unknowns, column(explicit + statement.equations())


def rates_and_algebraics(statement: Statement) -> Callable[..., Floats]:
    """(their guess, t, states, controls, what is given) -> both, stacked"""
    statement = statement.once(sided_statement)
    time, _, _, given = statement.pointwise_inputs()
    known = [time, statement.stack("symbol", "state"), statement.stack("symbol", *STEERING_KINDS), given]
    if statement.is_explicit():
        function = scalar_function("dynamics", known, [statement.velocities()])
        return lambda _, *values: function(*values).full().ravel()
    unknowns, equations = _unknowns_and_equations(statement)
    return root_finder(equations, unknowns, known)


def _pattern(rows: ca.MX, symbols: ca.MX) -> sparse.csr_matrix:
    row, entry = ca.jacobian_sparsity(rows, symbols).get_triplet() if rows.numel() and symbols.numel() else ([], [])
    return sparse.csr_matrix((np.ones(len(row)), (row, entry)), shape=(rows.numel(), symbols.numel()))


def following(statement: Statement, causes: ca.MX) -> np.ndarray:
    """For each entry of the states' derivatives and then of the algebraics, whether it changes with these symbols.

    Each unknown is matched with an equation that determines it, and follows whatever that equation has in it. One
    that no equation is left for, as under a high index, may follow anything.
    """
    from scipy.sparse.csgraph import maximum_bipartite_matching  # slow to import

    unknowns, equations = _unknowns_and_equations(statement)
    pattern = _pattern(equations, unknowns)
    equation_of = maximum_bipartite_matching(pattern, perm_type="row")
    has_cause = _pattern(equations, causes).getnnz(axis=1) > 0
    follows = equation_of < 0
    while True:
        further = follows | (has_cause | (pattern @ follows > 0))[equation_of]
        if (further == follows).all():
            return np.asarray(follows)
        follows = further
