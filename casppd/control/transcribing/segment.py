"""One phase's share of the nonlinear program, in units of the nominal sizes."""

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, Integers
from casppd.control.meshes.schemes import FiniteElements, Scheme, Shooting
from casppd.control.meshes.spaces import Grid, locate, positions_of
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.statement import FUNCTION_KINDS, INPUT_KINDS, Statement
from casppd.control.transcribing.elements import element_function, flow, pointwise

DEGREE_PER_STEP, HIGHEST_SHOOTING_DEGREE = 4, 16  # of the polynomials that show the states within an interval


class Block:
    """A matrix of unknowns: a row for each component of these kinds, a column for each position in time."""

    index: Integers  # of each in x, once the transcription has placed the block

    def __init__(self, statement: Statement, kinds: tuple[str, ...], positions: Floats) -> None:
        self.statement, self.kinds, self.positions = statement, kinds, positions
        self.nominal: Floats = statement.stack("nominal", *kinds)[:, None]
        self.symbol = ca.MX.sym("x", len(self.nominal), len(positions))
        self.is_bounded = np.ones(len(positions), bool)

    def place(self, first: int) -> int:
        """Take the entries of x from `first` on; return the next."""
        self.index = first + np.arange(self.symbol.numel()).reshape(self.symbol.shape, order="F")
        return first + self.symbol.numel()

    def guess(self) -> Floats:
        return self.statement.guesses(self.positions, *self.kinds) / self.nominal

    def bound(self, side: str, none: float) -> Floats:
        return np.where(self.is_bounded, self.statement.stack(side, *self.kinds)[:, None] / self.nominal, none)

    def values(self, x: Floats) -> Floats:
        return x[self.index] * self.nominal


class Segment:
    """Its unknowns are the coefficients of the states and of the inputs, and under finite elements a copy of every
    function at every quadrature point. The copies make bounds a plain box and the Hessian block diagonal."""

    row_index: Integers  # in g: a row for each residual, a column for each quadrature point

    def __init__(self, statement: Statement, scheme: Scheme, grid: Grid) -> None:
        self.statement, self.scheme, self.grid = statement, scheme, grid
        is_penalty = isinstance(scheme, FiniteElements)
        self.states = Block(statement, ("state",), grid.states.positions())
        self.inputs = Block(statement, INPUT_KINDS, grid.inputs.positions())
        self.copies = Block(statement, FUNCTION_KINDS if is_penalty else (), positions_of(grid.mesh, grid.places))
        if is_penalty:  # the copies carry the bounds, and of the coefficients only those at mesh points
            self.states.is_bounded = self.inputs.is_bounded = np.isin(self.states.positions, grid.mesh)

    def _by_element(self, constants: ca.MX) -> tuple[ca.MX, ca.MX]:
        grid, elements = self.grid, np.arange(len(self.grid.degrees))
        spaces = ((self.states.symbol, grid.states), (self.inputs.symbol, grid.inputs))
        own = [symbol[:, space.coefficients_of(elements).ravel().tolist()] for symbol, space in spaces]
        rows, shares = element_function(self.statement, self.scheme).map(len(elements))(
            grid.mesh[None, :-1], np.diff(grid.mesh)[None, :], *own, self.copies.symbol, constants
        )
        return rows, ca.sum2(shares)

    def _by_point(self, constants: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Radau collocation with one function for all points, whatever the degrees of their elements."""
        grid, length, states = self.grid, self.statement.length, self.states.symbol
        slopes = states @ ca.DM(grid.states.matrix(grid.places, derivative=True).T / length)
        dynamics, path, integrands = self.statement.once(pointwise).map(len(grid.weights))(
            self.inputs.positions[None, :], ca.vertcat(states[:, 1:], self.inputs.symbol), slopes, constants
        )
        widths = np.broadcast_to(length * np.diff(grid.mesh)[grid.places.element], dynamics.shape)
        return ca.vertcat(dynamics * ca.DM(widths), path), integrands @ (length * grid.weights)

    def build(self, constants: ca.MX, first_row: int) -> tuple[ca.MX, Floats, ca.MX]:
        """Its rows, their lower bounds, and its totals. The constants are one column, or one for each element."""
        statement, grid = self.statement, self.grid
        spaces = ((self.states.symbol, grid.states), (self.inputs.symbol, grid.inputs))
        rows, integrals = (self._by_element if grid is self.scheme._grid else self._by_point)(constants)
        self.row_index = first_row + np.arange(rows.numel()).reshape(rows.shape, order="F")
        path_lower = statement.path_rows().lower
        lower = np.concatenate((np.zeros(rows.size1() - len(path_lower)), path_lower))

        at_ends = locate(grid.mesh, np.array([0.0, 1.0]))
        ends = ca.vertcat(*(symbol @ ca.DM(space.matrix(at_ends).T) for symbol, space in spaces))
        totals = ca.vertcat(ca.vec(ends * statement.stack("nominal", *FUNCTION_KINDS)), integrals)
        return ca.vec(rows), np.tile(lower, rows.size2()), totals

    def gram_matrices(self) -> dict[Block, sparse.spmatrix]:
        """Of the H1 norm, for one component. Without the controls' derivatives a singular arc would ring."""
        grid, length = self.grid, self.statement.length
        weights = sparse.diags(length * grid.weights)
        values, slopes = grid.states.matrix(grid.places), grid.states.matrix(grid.places, derivative=True) / length
        gram = values.T @ weights @ values + slopes.T @ weights @ slopes
        return {self.states: gram, self.inputs: gram, self.copies: 0.0 * weights}

    def trajectory(self, x: Floats, constants: Floats) -> Trajectory:
        if isinstance(self.scheme, Shooting):
            return self._shot(x, constants, self.scheme.steps)
        return Trajectory(self.statement, self.grid, self.states.values(x), self.inputs.values(x), constants)

    def _shot(self, x: Floats, constants: Floats, steps: int) -> Trajectory:
        """Within an interval, the states are what shorter Runge-Kutta steps reach."""
        mesh, degree = self.grid.mesh, min(DEGREE_PER_STEP * steps, HIGHEST_SHOOTING_DEGREE)
        grid, nodes = self.grid.with_states_of(np.full(len(mesh) - 1, degree)), x[self.states.index]
        interval = np.repeat(np.arange(len(mesh) - 1), degree)
        widths = grid.states.positions()[1:] - mesh[interval]
        reached, integrals = self.statement.once(flow, steps).map(len(interval))(
            mesh[None, interval], widths[None, :], nodes[:, interval], x[self.inputs.index][:, interval], constants
        )
        states = np.hstack((nodes[:, :1], reached.full()))
        states[:, ::degree] = nodes
        totals = integrals.full()[:, degree - 1 :: degree].sum(axis=1)
        return Trajectory(self.statement, grid, states * self.states.nominal, self.inputs.values(x), constants, totals)
