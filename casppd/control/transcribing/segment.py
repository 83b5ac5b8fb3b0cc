"""One phase's share of the nonlinear program, in units of the nominal sizes."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, Integers
from casppd.control.meshes.schemes import FiniteElements, Scheme, Shooting
from casppd.control.meshes.spaces import Grid, Places, locate, off_mesh, positions_of
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.expressions import scalar_function
from casppd.control.stating.quantity import FUNCTION_KINDS, INPUT_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.tables import Table
from casppd.control.stating.times import AFTER, BEFORE, time_tolerance
from casppd.control.transcribing import ties
from casppd.control.transcribing.clock import Clock, readings
from casppd.control.transcribing.elements import (
    check_scheme,
    element_function,
    flow,
    narrowed,
    pointwise,
    reading_points,
    time_and_given,
)
from casppd.control.transcribing.ties import ChangingLimits, Family, Tie
from casppd.control.transcribing.wording import Names

DEGREE_PER_STEP, HIGHEST_SHOOTING_DEGREE = 4, 16  # of the polynomials that show the states within an interval
ARBITRARY = 0.3, 0.9  # the range of values, in nominal sizes, at which no factor of a row happens to be zero


class Setting(NamedTuple):
    """What a phase is built with."""

    clock: Clock
    constants: ca.MX  # those that the phase uses: one column, or one for each element and then one for the end
    widths: ca.MX | None = None  # of the elements, as fractions of the phase, if they are not those of the mesh
    noise: ca.MX | None = None  # added to the states as each element ends

    def constants_of(self, columns: Integers) -> ca.MX:
        if self.constants.size2() == 1:
            return self.constants
        return self.constants[:, columns.tolist()] if self.constants.size1() else ca.MX(0, len(columns))


class Start(NamedTuple):
    """What is known where a phase begins."""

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
        self.narrow = statement.once(narrowed)
        self.used_constants = statement.rows_among_constants(self.narrow)
        self.row_names: list[Names] = []  # first the elements' rows
        is_penalty = isinstance(scheme, FiniteElements)
        self.states = Block(statement, ("state",), grid.states.positions())
        self.inputs = Block(statement, INPUT_KINDS, grid.inputs.positions())
        self.copies = Block(statement, FUNCTION_KINDS if is_penalty else (), positions_of(grid.mesh, grid.places))
        if is_penalty:  # the copies carry the bounds, and of the coefficients only those at mesh points
            self.states.is_bounded = self.inputs.is_bounded = np.isin(self.states.positions, grid.mesh)

    @functools.cached_property
    def _tolerance(self) -> float:
        """As a fraction of the phase."""
        start, horizon = self.statement.guessed_span()
        return float(time_tolerance(start, horizon) / horizon) if horizon else 0.0

    def _by_element(self, setting: Setting) -> tuple[ca.MX, ca.MX]:
        grid, elements = self.grid, np.arange(len(self.grid.degrees))
        states = self.states.symbol[:, grid.states.coefficients_of(elements).ravel().tolist()]
        inputs = self.inputs.symbol[:, grid.inputs.coefficients_of(elements).ravel().tolist()]
        if setting.noise is not None:
            count = self.scheme.degree + 1
            ends = list(range(count - 1, states.size2(), count))
            states[:, ends] = states[:, ends] - setting.noise
        widths = np.diff(grid.mesh)[None, :] if setting.widths is None else setting.widths
        seen = setting.clock.read(*reading_points(self.scheme).between(grid.mesh[:-1], grid.mesh[1:]))
        rows, shares = element_function(self.narrow, self.scheme).map(len(elements))(
            widths, states, inputs, self.copies.symbol, setting.constants_of(elements), seen
        )
        return rows, ca.sum2(shares)

    def _by_point(self, setting: Setting) -> tuple[ca.MX, ca.MX]:
        """Radau collocation with one function for all points, whatever the degrees of their elements."""
        grid, length, states = self.grid, self.statement.length, self.states.symbol
        slopes = states @ ca.DM(grid.states.matrix(grid.places, derivative=True).T / length)
        widths = np.diff(grid.mesh)[grid.places.element]
        seen = setting.clock.read(positions_of(grid.mesh, grid.places), grid.places.inner_sides)
        times, given = time_and_given(setting.constants, seen)
        dynamics, path, integrands = self.narrow.once(pointwise).map(len(grid.weights))(
            times, ca.vertcat(states[:, 1:], self.inputs.symbol), slopes, given
        )
        scaled = dynamics * ca.DM(np.broadcast_to(length * widths, dynamics.shape))
        return ca.vertcat(scaled, path), integrands @ (length * grid.weights)

    def elements(self, setting: Setting) -> tuple[Tie, ca.MX]:
        """The rows of all elements, and the integrals."""
        grid, path_lower = self.grid, self.statement.path_rows().lower
        rows, integrals = (self._by_element if grid is self.scheme._grid else self._by_point)(setting)
        lower = np.concatenate((np.zeros(rows.size1() - len(path_lower)), path_lower))
        fractions = positions_of(grid.mesh, grid.places)
        return Tie(rows, lower, self._element_origins(), fractions, Family.ELEMENTS), integrals

    def _in_users_units(self, states: ca.MX, inputs: ca.MX) -> ca.MX:
        nominal = self.statement.stack("nominal", *FUNCTION_KINDS)
        return ca.vertcat(states, inputs) * ca.DM(np.tile(nominal[:, None], states.size2()))

    def _polynomials_at(self, places: Places) -> tuple[ca.MX, ca.MX]:
        states = self.states.symbol @ ca.DM(self.grid.states.matrix(places).T)
        return states, self.inputs.symbol @ ca.DM(self.grid.inputs.matrix(places).T)

    def _functions_at(self, setting: Setting, places: Places) -> ca.MX:
        """Under shooting, a state within an interval is what shorter steps reach."""
        (states, inputs), scheme = self._polynomials_at(places), self.scheme
        inner = np.flatnonzero((places.local > 0.0) & (places.local < 1.0))
        if isinstance(scheme, Shooting) and len(inner) and not self.statement.is_discrete:
            elements = places.element[inner]
            starts = self.grid.mesh[elements]
            ends = positions_of(self.grid.mesh, places)[inner]
            states[:, inner.tolist()] = self.narrow.once(flow, scheme.steps).map(len(inner))(
                (ends - starts)[None, :],
                self.states.symbol[:, elements.tolist()],
                inputs[:, inner.tolist()],
                setting.constants_of(elements),
                setting.clock.read(*reading_points(scheme).between(starts, ends)),
            )[0]
        return self._in_users_units(states, inputs)

    def _evaluated(self, expression: ca.MX, functions: ca.MX, constants: ca.MX, seen: ca.MX) -> ca.MX:
        """An expression of the narrow statement, for each column of the clock's readings."""
        time, own_functions, _, own_given = self.narrow.pointwise_inputs()
        times, given = time_and_given(constants, seen)
        function = scalar_function("sample", [time, own_functions, own_given], [expression])
        return function.map(seen.size2())(times, functions, given)

    def sampled(self, setting: Setting, expression: ca.MX, fractions: Floats) -> ca.MX:
        """An expression of the narrow statement, with a column for each fraction. A jump is read after it."""
        places = locate(self.grid.mesh, fractions, self._tolerance)
        constants = setting.constants_of(places.element + (places.local == 1.0))
        seen = setting.clock.read(fractions, np.full(len(fractions), AFTER))
        return self._evaluated(expression, self._functions_at(setting, places), constants, seen)

    def _changing_points(self, limits: ChangingLimits, is_rolling: bool) -> Integers:
        """The mesh points after the first at which these limits may change."""
        narrow, mesh = self.narrow, self.grid.mesh
        points = np.arange(1, len(mesh) - limits.has_steps)
        if is_rolling or not narrow.is_fixed or narrow.side_rows:
            return points
        start, horizon = narrow.guessed_span()
        breaks = np.concatenate([(table.times - start) / horizon for table in narrow.tables() if table.kind == "hold"])
        others = off_mesh(mesh[points], np.union1d(breaks, [-1.0, 2.0]), self._tolerance)
        return points[~np.isin(mesh[points], others)]

    def _at_changes(self, setting: Setting, limits: ChangingLimits, points: Integers) -> Iterator[Tie]:
        """The limits as the elements begin that follow these points; under finite elements, also as the others end."""
        grid, rows, fractions = self.grid, limits.rows, self.grid.mesh[points]
        states, inputs = self._polynomials_at(Places(points - 1, np.ones(len(points))))
        if limits.has_steps:
            is_continuous = ca.DM(np.tile(ties.continuous_inputs(self.narrow, self.scheme)[:, None], len(points)))
            firsts = self.inputs.symbol[:, grid.inputs.first_coefficients(points).tolist()]
            inputs = ca.sparsify(is_continuous) * inputs + ca.sparsify(1 - is_continuous) * firsts
        functions = self._in_users_units(states, inputs)

        def given(side: float) -> tuple[ca.MX, ca.MX]:
            constants = setting.constants_of(points if side == AFTER else points - 1)
            return constants, setting.clock.read(fractions, np.full(len(points), side))

        after = given(AFTER)
        values = self._evaluated(rows.expression, functions, *after)
        if limits.has_steps:
            # With the next element's slack or control this is a further demand, which is made only at a real change.
            nominal = self.statement.stack("nominal", *FUNCTION_KINDS)
            somewhere = ca.DM(nominal * np.random.default_rng(0).uniform(*ARBITRARY, len(nominal)))
            old, new = (self._evaluated(rows.expression, somewhere, *each) for each in (given(BEFORE), after))
            values = (old != new) * values - (old == new)
        yield Tie(values, rows.lower, rows.origins, fractions, limits.family)
        if isinstance(self.scheme, FiniteElements) and not limits.has_steps:
            values = self._evaluated(rows.expression, functions, *given(BEFORE))
            yield Tie(values, rows.lower, rows.origins, fractions, limits.family)

    def _ties(self, setting: Setting, start: Start, horizon: ca.MX) -> Iterator[Tie]:
        narrow, inputs, is_rolling = self.narrow, self.inputs.symbol, start.last_controls is not None
        yield from ties.holding(narrow, self.scheme, self.grid, inputs)
        yield from ties.rates(narrow, self.scheme, self.grid, inputs, horizon, start.last_controls)
        if not narrow.path:
            return
        rows = ties.rows_at_start(narrow, self.scheme, start.settled, is_rolling)
        first = np.zeros(1)
        if len(rows.lower):
            yield Tie(self.sampled(setting, rows.expression, first), rows.lower, rows.origins, first, Family.START)
        for limits in ties.changing_limits(narrow, self.scheme, is_rolling):
            if len(points := self._changing_points(limits, is_rolling)):
                yield from self._at_changes(setting, limits, points)

    def _element_origins(self) -> tuple[str, ...]:
        states = self.statement.of_kind("state")
        dynamics = [f"the dynamics of {each}" for each in states if each.dynamics is not None for _ in range(each.size)]
        functions = self.statement.of_kind(*self.copies.kinds)
        copies = [f"the polynomial of {each}" for each in functions for _ in range(each.size)]
        return (*copies, *dynamics, *self.statement.path_rows().origins)

    def build(self, setting: Setting, start: Start, horizon: ca.MX, first_row: int) -> tuple[ca.MX, Floats, ca.MX]:
        """Its rows, their lower bounds, and its totals."""
        own, integrals = self.elements(setting)
        parts = [own, *self._ties(setting, start, horizon)]
        for part in parts:
            index = first_row + np.arange(part.rows.numel()).reshape(part.rows.shape, order="F")
            self.row_names.append(Names(index, part.origins, self.statement, part.fractions, part.family))
            first_row += index.size
        self.row_index = self.row_names[0].entries

        ends = self._functions_at(setting, locate(self.grid.mesh, np.array([0.0, 1.0])))
        samples = [self.sampled(setting, each.expression, each.fractions) for each in self.narrow.samples]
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

    def given_between(self, solved: Trajectory, elements: Integers, ends: Floats) -> tuple[Floats, Floats]:
        """The constants and the readings of a solution, from the start of each of these elements to these fractions."""
        constants = solved.constants[:, None] if solved.varying is None else solved.varying[:, elements]
        table_of = dict(zip(self.statement.of_kind("signal"), solved.tables, strict=True))
        tables = [table_of[signal] for signal in self.narrow.of_kind("signal")]
        moments = solved.moments(*reading_points(self.scheme).between(self.grid.mesh[elements], ends))
        return constants[self.used_constants], readings(self.narrow, tables, moments)

    def _shot(self, plain: Trajectory, x: Floats, steps: int) -> Trajectory:
        """Within an interval, the states are what shorter Runge-Kutta steps reach."""
        degree = 1 if self.statement.is_discrete else min(DEGREE_PER_STEP * steps, HIGHEST_SHOOTING_DEGREE)
        mesh, nodes = self.grid.mesh, x[self.states.index]
        grid = self.grid.with_states_of(np.full(len(mesh) - 1, degree))
        interval = np.arange(len(mesh) - 1).repeat(degree)
        ends = grid.states.positions()[1:]
        reached, integrals = self.narrow.once(flow, steps).map(len(interval))(
            (ends - mesh[interval])[None, :],
            nodes[:, interval],
            x[self.inputs.index][:, interval],
            *self.given_between(plain, interval, ends),
        )
        states = np.hstack((nodes[:, :1], reached.full()))
        states[:, ::degree] = nodes
        totals = integrals.full()[:, degree - 1 :: degree].sum(axis=1)
        return dataclasses.replace(plain, grid=grid, states=states * self.states.nominal, integrals=totals)
