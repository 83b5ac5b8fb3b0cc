"""A control problem as a nonlinear program, in units of the nominal sizes.

The unknowns are the states' coefficients, those of the controls and algebraic variables, the free
constants and, under finite elements, a copy of every function at every quadrature point. The copies
make bounds a plain box and the Hessian block diagonal.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats
from casppd.control.elements import element_function
from casppd.control.schemes import FiniteElements, Scheme
from casppd.control.solution import Solution
from casppd.control.spaces import in_every_element, locate, positions_of, weights_of
from casppd.control.statement import FUNCTION_KINDS, Quantity, Statement, column
from casppd.control.trajectory import Trajectory
from casppd.frontend.options import copy_options, same_options
from casppd.frontend.penalty_form import Penalty, PenaltySolver

INPUT_KINDS = FUNCTION_KINDS[1:]
LARGEST_EXPANDED = (
    30_000  # unknowns; for other solvers, beyond this the mapped form saves more in setup than it costs to evaluate
)


class _Block(NamedTuple):
    """A matrix of unknowns: a row for each component of these kinds, a column for each position in time."""

    kinds: tuple[str, ...]
    positions: Floats
    nominal: Floats  # a column
    is_bounded: Any  # for each position

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.nominal), len(self.positions)


class Transcription:
    """`nlp` and `arguments` are what nlpsol takes; `solve` keeps its solver between calls."""

    def __init__(self, statement: Statement, scheme: Scheme) -> None:
        statement.check_complete()
        lists: dict[str, Any] = {
            name: list(getattr(statement, name)) for name in ("quantities", "path", "points", "integrals")
        }
        self._statement = statement = dataclasses.replace(statement, **lists)
        self._scheme, self._is_penalty = scheme, isinstance(scheme, FiniteElements)
        self._places = in_every_element(scheme.mesh, scheme._rule.points)
        # Time runs over [0, length]: the horizon itself if that is fixed, and [0, 1] if it is free.
        self._length = 1.0 if isinstance(statement.horizon, Quantity) else statement.horizon
        self._blocks = [
            self._block(("state",), scheme._state_space.positions(), are_coefficients=True),
            self._block(INPUT_KINDS, scheme._control_space.positions(), are_coefficients=True),
            self._block(("variable",), np.zeros(1)),
            self._block(FUNCTION_KINDS if self._is_penalty else (), positions_of(scheme.mesh, self._places)),
        ]
        self.nlp, self._row_bounds = self._build()
        self._penalty = self._penalty_terms(scheme) if isinstance(scheme, FiniteElements) else None
        self._solver: PenaltySolver | None = None
        self._choice: dict[str, Any] = {}  # of that solver and its options

    def _block(self, kinds: tuple[str, ...], positions: Floats, are_coefficients: bool = False) -> _Block:
        # Under finite elements the copies carry the bounds, and of the coefficients only those at mesh points.
        is_bounded = np.isin(positions, self._scheme.mesh) | (not (are_coefficients and self._is_penalty))
        return _Block(kinds, positions, self._statement.stack("nominal", *kinds)[:, None], is_bounded)

    def _build(self) -> tuple[dict[str, ca.MX], dict[str, Floats]]:
        statement, scheme, mesh = self._statement, self._scheme, self._scheme.mesh
        unknowns = [ca.MX.sym(f"x{k}", *block.shape) for k, block in enumerate(self._blocks)]
        states, inputs, variables, copies = unknowns
        parameters = ca.MX.sym("p", statement.stack("symbol", "parameter").numel())
        constants = ca.vertcat(variables * self._blocks[2].nominal if variables.numel() else ca.MX(0, 1), parameters)
        spaces = ((states, scheme._state_space), (inputs, scheme._control_space))

        count = len(mesh) - 1
        own = [coefficients[:, space.coefficients_of(np.arange(count)).tolist()] for coefficients, space in spaces]
        rows, integrals = element_function(statement, scheme, self._length).map(count)(
            mesh[None, :-1], np.diff(mesh)[None, :], *own, copies, constants
        )

        at_ends = locate(mesh, np.array([0.0, 1.0]))
        ends = ca.vertcat(*(coefficients @ ca.DM(space.matrix(at_ends).T) for coefficients, space in spaces))
        given = [*ca.horzsplit(ends * statement.stack("nominal", *FUNCTION_KINDS)), ca.sum2(integrals), constants]
        outputs = [statement.objective / statement.objective_nominal, column([r.expression for r in statement.points])]
        # Substituted, not called, so that a condition without an integral does not evaluate the elements.
        objective, conditions = ca.Function("endpoints", statement.endpoint_inputs(), outputs).call(given, True, False)

        path_lower = np.concatenate([np.zeros(0), *(r.lower for r in statement.path)])
        lower = np.concatenate((np.zeros(rows.size1() - len(path_lower)), path_lower))
        lbg = np.concatenate([*(r.lower for r in statement.points), np.tile(lower, rows.size2())])
        nlp = {"x": ca.veccat(*unknowns), "p": parameters, "f": objective, "g": ca.vertcat(conditions, ca.vec(rows))}
        return nlp, {"lbg": lbg, "ubg": np.zeros(len(lbg))}

    def _penalty_terms(self, scheme: FiniteElements) -> Penalty:
        """S is the Gram matrix of the H1 norm. Without the controls' derivatives a singular arc would ring."""
        weights, space = sparse.diags(self._length * weights_of(scheme.mesh, scheme._rule)), scheme._state_space
        values, slopes = space.matrix(self._places), space.matrix(self._places, derivative=True) / self._length
        gram = values.T @ weights @ values + slopes.T @ weights @ slopes
        grams = [gram, gram, sparse.identity(1), 0.0 * weights]
        components = [block.shape[0] for block in self._blocks]
        parts = [sparse.kron(each, sparse.identity(n)) for each, n in zip(grams, components, strict=True) if n]
        matrix = sparse.block_diag(parts, format="csr")
        matrix.eliminate_zeros()
        return Penalty(scheme.omega, scheme.rho, matrix)

    @property
    def arguments(self) -> dict[str, Floats]:
        """With the problem's present guess and parameter values."""
        statement = self._statement
        columns: dict[str, list[Floats]] = {"x0": [], "lbx": [], "ubx": []}
        for kinds, positions, nominal, is_bounded in self._blocks:
            lower, upper = (statement.stack(side, *kinds)[:, None] for side in ("lower", "upper"))
            columns["x0"].append(statement.guesses(positions, *kinds) / nominal)
            columns["lbx"].append(np.where(is_bounded, lower / nominal, -np.inf))
            columns["ubx"].append(np.where(is_bounded, upper / nominal, np.inf))
        flat = {name: np.concatenate([part.ravel("F") for part in parts]) for name, parts in columns.items()}
        return flat | self._row_bounds | {"p": statement.constants("parameter")}

    def solve(self, solver: str = "ppd", opts: dict[str, Any] | None = None) -> Solution:
        """A solve that fails returns its best point too; see `Solution.success`."""
        options = {"expand": self.nlp["x"].numel() <= LARGEST_EXPANDED} | copy_options(opts or {})
        choice, arguments = {solver: options}, self.arguments
        if self._solver is None or not same_options(choice, self._choice):
            self._solver = PenaltySolver(solver, self.nlp, self._row_bounds, self._penalty, options)
            self._choice = choice
        ends = np.cumsum([math.prod(block.shape) for block in self._blocks])
        parts = zip(np.split(self._solver(arguments)["x"], ends[:-1]), self._blocks, strict=True)
        states, inputs, variables, _ = (part.reshape(block.shape, order="F") * block.nominal for part, block in parts)
        constants = np.concatenate((variables[:, 0], arguments["p"]))
        return Solution(Trajectory(self._statement, self._scheme, states, inputs, constants), self._solver.stats())
