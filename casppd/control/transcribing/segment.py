"""One phase's share of the nonlinear program, in units of the nominal sizes."""

import dataclasses
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, Integers
from casppd.control.meshes.schemes import FiniteElements, Scheme, Shooting
from casppd.control.meshes.spaces import NUDGE, Grid, Places, inside, locate, positions_of
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.numbers import Table
from casppd.control.stating.statement import FUNCTION_KINDS, INPUT_KINDS, Statement, scalar_function, with_signals
from casppd.control.transcribing import ties
from casppd.control.transcribing.clock import Clock
from casppd.control.transcribing.elements import (
    check_scheme,
    element_function,
    flow,
    joined,
    pointwise,
    reading_points,
    stage_points,
)
from casppd.control.transcribing.wording import Names

DEGREE_PER_STEP, HIGHEST_SHOOTING_DEGREE = 4, 16  # of the polynomials that show the states within an interval


class Setting(NamedTuple):
    """What a phase is built with."""

    constants: ca.MX  # one column, or one for each mesh point
    clock: Clock
    settled: np.ndarray  # for each entry of the states, whether an equation has its initial value
    last_controls: ca.MX | None  # a controller's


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

    def names(self) -> Names:
        quantities = self.statement.of_kind(*self.kinds)
        origins = tuple(f"{each}" + f"[{k}]" * (each.size > 1) for each in quantities for k in range(each.size))
        return Names(self.index, origins, None if self.kinds == ("variable",) else self.statement, self.positions)


class Segment:
    """Its unknowns are the coefficients of the states and of the inputs, and under finite elements a copy of every
    function at every quadrature point. The copies make bounds a plain box and the Hessian block diagonal."""

    row_index: Integers  # in g: a row for each residual, a column for each quadrature point

    def __init__(self, statement: Statement, scheme: Scheme, grid: Grid) -> None:
        check_scheme(statement, scheme)
        self.statement, self.scheme, self.grid = statement, scheme, grid
        self.row_names: list[Names] = []  # first the elements' rows
        is_penalty = isinstance(scheme, FiniteElements)
        self.states = Block(statement, ("state",), grid.states.positions())
        self.inputs = Block(statement, INPUT_KINDS, grid.inputs.positions())
        self.copies = Block(statement, FUNCTION_KINDS if is_penalty else (), positions_of(grid.mesh, grid.places))
        if is_penalty:  # the copies carry the bounds, and of the coefficients only those at mesh points
            self.states.is_bounded = self.inputs.is_bounded = np.isin(self.states.positions, grid.mesh)

    def _constants(self, setting: Setting, columns: Integers) -> ca.MX:
        return setting.constants if setting.constants.size2() <= 1 else setting.constants[:, columns.tolist()]

    def _signals(self, setting: Setting, fractions: Floats) -> ca.MX:
        return setting.clock.signals(self.statement, fractions.ravel(), setting.constants[:, 0])

    def _shifted(self, setting: Setting, fractions: Floats) -> ca.MX:
        return ca.DM(fractions).T + setting.clock.shift / self.statement.length

    def _by_element(self, setting: Setting) -> tuple[ca.MX, ca.MX]:
        grid, elements, widths = self.grid, np.arange(len(self.grid.degrees)), np.diff(self.grid.mesh)
        spaces = ((self.states.symbol, grid.states), (self.inputs.symbol, grid.inputs))
        own = [symbol[:, space.coefficients_of(elements).ravel().tolist()] for symbol, space in spaces]
        signals = self._signals(setting, inside(grid.mesh[:-1, None], widths[:, None], reading_points(self.scheme)))
        rows, shares = element_function(self.statement, self.scheme).map(len(elements))(
            self._shifted(setting, grid.mesh[:-1]), widths[None, :], *own, self.copies.symbol,
            self._constants(setting, elements), signals,
        )  # fmt: skip
        return rows, ca.sum2(shares)

    def _by_point(self, setting: Setting) -> tuple[ca.MX, ca.MX]:
        """Radau collocation with one function for all points, whatever the degrees of their elements."""
        grid, length, states = self.grid, self.statement.length, self.states.symbol
        slopes = states @ ca.DM(grid.states.matrix(grid.places, derivative=True).T / length)
        widths = np.diff(grid.mesh)[grid.places.element]
        fractions = inside(grid.mesh[grid.places.element], widths, grid.places.local)
        given = joined(setting.constants, self._signals(setting, fractions))
        dynamics, path, integrands = self.statement.once(pointwise).map(len(grid.weights))(
            fractions[None, :], ca.vertcat(states[:, 1:], self.inputs.symbol), slopes, given
        )
        scaled = dynamics * ca.DM(np.broadcast_to(length * widths, dynamics.shape))
        return ca.vertcat(scaled, path), integrands @ (length * grid.weights)

    def _functions_at(self, setting: Setting, places: Places) -> ca.MX:
        """In the user's units. Under shooting, a state within an interval is what shorter steps reach."""
        grid, scheme = self.grid, self.scheme
        spaces = ((self.states.symbol, grid.states), (self.inputs.symbol, grid.inputs))
        states, inputs = (symbol @ ca.DM(space.matrix(places).T) for symbol, space in spaces)
        widths = places.local * np.diff(grid.mesh)[places.element]
        inner = np.flatnonzero((widths > NUDGE) & (places.local < 1.0 - NUDGE**0.5))
        if isinstance(scheme, Shooting) and len(inner) and not self.statement.is_discrete:
            elements, widths = places.element[inner], widths[inner]
            signals = self._signals(setting, inside(grid.mesh[elements, None], widths[:, None], reading_points(scheme)))
            states[:, inner.tolist()] = self.statement.once(flow, scheme.steps).map(len(inner))(
                self._shifted(setting, grid.mesh[elements]), widths[None, :], self.states.symbol[:, elements.tolist()],
                inputs[:, inner.tolist()], self._constants(setting, elements), signals,
            )[0]  # fmt: skip
        nominal = self.statement.stack("nominal", *FUNCTION_KINDS)
        return ca.vertcat(states, inputs) * ca.DM(np.tile(nominal[:, None], len(places.local)))

    def _sampled(self, setting: Setting, expression: ca.MX, fractions: Floats) -> ca.MX:
        statement, places = self.statement, locate(self.grid.mesh, fractions)
        time, functions, _, given = statement.pointwise_inputs()
        start, horizon = statement.symbolic_span(setting.constants[:, 0])
        constants = self._constants(setting, places.element + (places.local == 1.0))
        return scalar_function("sample", [time, functions, given], [expression]).map(len(fractions))(
            start + horizon * ca.DM(fractions).T + setting.clock.shift,
            self._functions_at(setting, places),
            joined(constants, self._signals(setting, fractions)),
        )

    def _ties(self, setting: Setting) -> list[ties.Tie]:
        statement, inputs, first = self.statement, self.inputs.symbol, np.zeros(1)
        found = list(ties.holding(statement, self.scheme, self.grid, inputs))
        if statement.rates:
            horizon = statement.symbolic_span(setting.constants[:, 0])[1]
            found += ties.rates(statement, self.scheme, self.grid, inputs, horizon, setting.last_controls)
        if statement.path:
            rows = ties.rows_at_start(statement, self.scheme, setting.settled, setting.last_controls is not None)
            if len(rows.lower):
                found.append(ties.Tie(self._sampled(setting, rows.expression, first), *rows[1:], first))
        return found

    def _element_origins(self) -> tuple[str, ...]:
        states = self.statement.of_kind("state")
        dynamics = [f"the dynamics of {each}" for each in states if each.dynamics is not None for _ in range(each.size)]
        functions = self.statement.of_kind(*self.copies.kinds)
        copies = [f"the polynomial of {each}" for each in functions for _ in range(each.size)]
        return (*copies, *dynamics, *self.statement.path_rows().origins)

    def build(self, setting: Setting, first_row: int) -> tuple[ca.MX, Floats, ca.MX]:
        """Its rows, their lower bounds, and its totals."""
        statement, grid = self.statement, self.grid
        rows, integrals = (self._by_element if grid is self.scheme._grid else self._by_point)(setting)
        path_lower = statement.path_rows().lower
        lower = np.concatenate((np.zeros(rows.size1() - len(path_lower)), path_lower))
        own = ties.Tie(rows, lower, self._element_origins(), positions_of(grid.mesh, grid.places))
        parts = [own, *self._ties(setting)]
        for part in parts:
            index = first_row + np.arange(part.rows.numel()).reshape(part.rows.shape, order="F")
            self.row_names.append(Names(index, part.origins, statement, part.fractions))
            first_row += index.size
        self.row_index = self.row_names[0].entries

        ends = self._functions_at(setting, locate(grid.mesh, np.array([0.0, 1.0])))
        samples = [self._sampled(setting, each.expression, each.fractions) for each in statement.samples]
        lower = np.concatenate([np.tile(part.lower, part.rows.size2()) for part in parts])
        return ca.veccat(*(part.rows for part in parts)), lower, ca.veccat(ends, *samples, integrals)

    def gram_matrices(self) -> dict[Block, sparse.spmatrix]:
        """Of the H1 norm, for one component. Without the controls' derivatives a singular arc would ring."""
        grid, length = self.grid, self.statement.length
        weights = sparse.diags(length * grid.weights)
        values, slopes = grid.states.matrix(grid.places), grid.states.matrix(grid.places, derivative=True) / length
        gram = values.T @ weights @ values + slopes.T @ weights @ slopes
        return {self.states: gram, self.inputs: gram, self.copies: 0.0 * weights}

    def trajectory(self, x: Floats, constants: Floats, tables: list[Table], shift: float) -> Trajectory:
        """The constants are one column, or one for each mesh point."""
        varying = constants[:, :-1] if constants.shape[1] > 1 else None
        values = self.states.values(x), self.inputs.values(x)
        plain = Trajectory(self.statement, self.grid, *values, constants[:, -1], None, tables, shift, varying)
        return self._shot(plain, x, self.scheme.steps) if isinstance(self.scheme, Shooting) else plain

    def _shot(self, plain: Trajectory, x: Floats, steps: int) -> Trajectory:
        """Within an interval, the states are what shorter Runge-Kutta steps reach."""
        degree = 1 if self.statement.is_discrete else min(DEGREE_PER_STEP * steps, HIGHEST_SHOOTING_DEGREE)
        mesh, nodes = self.grid.mesh, x[self.states.index]
        grid, interval = (
            self.grid.with_states_of(np.full(len(mesh) - 1, degree)),
            np.arange(len(mesh) - 1).repeat(degree),
        )
        widths = grid.states.positions()[1:] - mesh[interval]
        times = plain.start + plain.horizon * inside(mesh[interval, None], widths[:, None], stage_points(steps)).ravel()
        reached, integrals = self.statement.once(flow, steps).map(len(interval))(
            mesh[None, interval] + plain.shift / self.statement.length, widths[None, :], nodes[:, interval],
            x[self.inputs.index][:, interval], plain.constants if plain.varying is None else plain.varying[:, interval],
            with_signals(np.zeros((0, len(times))), plain.tables, times),
        )  # fmt: skip
        states = np.hstack((nodes[:, :1], reached.full()))
        states[:, ::degree] = nodes
        totals = integrals.full()[:, degree - 1 :: degree].sum(axis=1)
        return dataclasses.replace(plain, grid=grid, states=states * self.states.nominal, integrals=totals)
