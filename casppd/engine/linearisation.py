"""The optimality conditions, linearised at a solution. Their rows are regularised, so that they may be redundant."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, as_indices, largest
from casppd.derivatives.functions import Functions
from casppd.engine.contact import RIGID, Contact, find_contact
from casppd.engine.engine import Engine, Solution
from casppd.linalg.kkt import Inertia, KKTSystem, Pattern
from casppd.problem.arguments import Arguments
from casppd.problem.layout import MEBIBYTE
from casppd.problem.ordering import choose_order

REGULARISATIONS = (1e-10, 1e-8, 1e-6, 1e-4)  # relative; tried in turn
DEBIASING_STEPS = 4
EQUILIBRATION_STEPS = 12
ACCURACY = 0.0  # so each solve is refined for as long as that gains, whatever was solved before


class NotAMinimum(ValueError, RuntimeError):
    """The objective curves downwards along the active constraints."""


class Derivatives(NamedTuple):
    gradient: Floats
    jacobian: sparse.csr_matrix
    hessian: sparse.csr_matrix  # of f + lam_g'g, with both triangles

    def in_first(self, n: int) -> "Derivatives":
        """With respect to the first n variables."""
        return Derivatives(self.gradient[:n], self.jacobian[:, :n], self.hessian[:n, :n])


def derivatives_at(functions: Functions, x: Floats, p: Floats, lam_g: Floats) -> Derivatives:
    if functions.second is None:
        raise RuntimeError(f"{functions.no_hessian_because}, so nothing is known of the solution's curvature")
    functions.begin(p)
    functions.x[:] = x
    functions.lam_g[:] = lam_g
    with np.errstate(all="ignore"):
        functions.first.update()
        functions.second.update()
    n, m = functions.n, functions.m
    upper = sparse.csr_matrix((functions.hessian, (functions.hessian_row, functions.hessian_column)), (n, n))
    jacobian = sparse.csr_matrix((functions.jacobian, (functions.jacobian_row, functions.jacobian_column)), (m, n))
    return Derivatives(functions.gradient.copy(), jacobian, upper + sparse.triu(upper, 1).T)


def _equilibrate(matrix: sparse.coo_matrix, scale: Floats) -> None:
    """Change `scale` until each row of the scaled symmetric matrix has a largest entry near 1 (Ruiz 2001)."""
    for _ in range(EQUILIBRATION_STEPS):
        peak = np.zeros(len(scale))
        np.maximum.at(peak, matrix.row, np.abs(matrix.data) * scale[matrix.row] * scale[matrix.col])
        scale /= np.sqrt(np.where(peak > 0.0, peak, 1.0))


class Linearisation:
    """Its unknowns are the changes of x and of lam_g. The multipliers here are those of a minimum."""

    def __init__(self, engine: Engine, arguments: Arguments, solution: Solution, derivatives: Derivatives) -> None:
        self._settings = engine.settings
        self.m, self.n = derivatives.jacobian.shape
        self.sign = engine.conventions.sign
        self._regulariser = engine.regulariser
        self.move_to(derivatives)
        self.sizes = np.maximum(np.abs(solution.x), engine.typical_sizes(arguments))
        curvature = largest(abs(self.hessian) @ self.sizes * self.sizes)
        self._objective_size = max(curvature, largest(derivatives.gradient * self.sizes)) or 1.0
        self._terms = sparse.vstack([sparse.identity(self.n), self.jacobian], "csr") @ sparse.diags(self.sizes)

        limits = engine.stated_limits(arguments)
        self._softness = np.concatenate((np.zeros(self.n), np.full(self.m, self._settings.omega)))
        simple = self.n + engine.simple_bounds.rows
        self._softness[simple[limits.lower[simple] < limits.upper[simple]]] = 0.0
        lam = self.sign * np.concatenate((solution.lam_x, solution.lam_g))
        value = np.concatenate((solution.x, solution.g)) - self._softness * lam
        self._contact = find_contact(limits, value, lam, self._terms, self._settings.tau)

    def move_to(self, derivatives: Derivatives) -> None:
        """Those of a point nearby, with the same contact. The system must be factorised again."""
        self.jacobian = derivatives.jacobian
        self.hessian = self.sign * derivatives.hessian
        if self._regulariser is not None:
            self.hessian = self.hessian + self._regulariser

    def settle_contact(self) -> np.ndarray:
        """Let each limit hold fully or not at all, unless the user has asked for a barrier. Return which are idle."""
        if self._settings.tau:
            return np.zeros(self.n + self.m, bool)
        size = np.asarray(abs(self._terms).sum(axis=1)).ravel()
        is_idle: np.ndarray = self._contact.compliance * self._objective_size >= size**2
        self._contact = Contact(np.where(is_idle, RIGID, 0.0), self._contact.share)
        return is_idle

    def _diagonal(self) -> Floats:
        compliance = self._contact.compliance + self._softness
        return np.concatenate((1.0 / np.maximum(compliance[: self.n], 1.0 / RIGID), -compliance[self.n :]))

    def bound_weights(self) -> tuple[Floats, Floats]:
        """What a change of each lower and of each upper bound adds to the right side."""
        pull = np.concatenate((self._diagonal()[: self.n], np.ones(self.m)))
        return pull * (1.0 - self._contact.share), pull * self._contact.share

    def _equilibrating_scale(self, diagonal: Floats) -> Floats:
        sizes = self.sizes / np.sqrt(self._objective_size)
        rows = self.jacobian.tocoo()
        slope = np.zeros(self.m)
        np.maximum.at(slope, rows.row, np.abs(rows.data) * sizes[rows.col])
        scale = np.concatenate((sizes, 1.0 / np.where(slope > 0.0, slope, 1.0)))
        scale /= np.sqrt(np.maximum(1.0, np.abs(diagonal) * scale**2))
        matrix = sparse.bmat([[self.hessian, self.jacobian.T], [self.jacobian, None]]) + sparse.diags(diagonal)
        _equilibrate(matrix.tocoo(), scale)
        return scale

    def factorise(self, regularisations: tuple[float, ...] = REGULARISATIONS) -> None:
        n, m, diagonal = self.n, self.m, self._diagonal()
        self._scale = scale = self._equilibrating_scale(diagonal)
        upper, rows = sparse.triu(self.hessian).tocoo(), self.jacobian.tocoo()
        pattern = Pattern(n, m, 0, *map(as_indices, (upper.row, upper.col, rows.row, rows.col)))
        self._kkt = kkt = KKTSystem(pattern, choose_order, self._settings.max_memory * MEBIBYTE)
        kkt.hessian[:] = upper.data * scale[upper.row] * scale[upper.col]
        kkt.jacobian[:] = rows.data * scale[n + rows.row] * scale[rows.col]
        while kkt.pivot_more_carefully():
            pass
        for amount in regularisations:
            self._added = np.concatenate((np.full(n, amount), np.full(m, -amount)))
            kkt.diagonal[:] = diagonal * scale**2 + self._added
            if kkt.factorise(False) is Inertia.CONVEX:
                return
        raise NotAMinimum("The solver's result is not a local minimum, so it has no derivative or covariance")

    def usual_variance(self, slopes: Floats) -> float:
        """What slopes' K^-1 slopes would be if the equilibrated matrix were the identity."""
        return float(np.square(slopes * self._scale[: self.n]).sum())

    def improve(self, right: Floats, earlier: Floats) -> Floats:
        """A solution with less of the regularisation's bias than the earlier one. In a flat direction it only grows."""
        scaled = np.zeros(len(right))
        self._kkt.solve(right * self._scale + self._added * (earlier / self._scale), scaled, ACCURACY)
        return scaled * self._scale

    def solve(self, right: Floats) -> Floats:
        """For each column."""
        columns = np.zeros(right.shape[::-1])
        for column, given in zip(columns, right.T, strict=True):
            for _ in range(DEBIASING_STEPS):
                column[:] = self.improve(given, column)
        return columns.T


def linearised(engine: Engine, arguments: Arguments, solution: Solution) -> Linearisation:
    """By the engine's own functions, and not yet factorised."""
    derivatives = derivatives_at(engine.functions, solution.x, arguments.p, solution.lam_g)
    return Linearisation(engine, arguments, solution, derivatives)
