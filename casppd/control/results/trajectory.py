"""Evaluating expressions along the piecewise polynomials of one phase."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Flags, Floats
from casppd.control.meshes.spaces import Grid, Places, Space, locate, positions_of
from casppd.control.results.time_data import TimeData
from casppd.control.stating.quantity import FUNCTION_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.switches import sided
from casppd.control.stating.tables import Table
from casppd.control.stating.times import AFTER, Moments, controller_margin, moments_after, time_tolerance

LEAST_SIZE = 1e-2  # of the nominal one, so that the noise of a function that stays at zero is no error


class Costates(NamedTuple):
    space: Space
    coefficients: Floats  # a row for each component of the states
    weights: Floats  # of the phase's integrals in the Lagrangian


@dataclass(frozen=True, eq=False)
class Trajectory:
    statement: Statement
    grid: Grid
    states: Floats  # coefficients, a row for each component
    inputs: Floats
    constants: Floats
    integrals: Floats | None = None  # where they are not those of the grid's quadrature
    tables: list[Table] = field(default_factory=list)  # of the signals
    shift: float = 0.0  # how much later than stated a controller's horizon begins
    varying: Floats | None = None  # a controller's constants, with a column for each element

    @cached_property
    def start(self) -> float:
        return self.statement.span(self.constants)[0] + self.shift

    @cached_property
    def horizon(self) -> float:
        return self.statement.span(self.constants)[1]

    @cached_property
    def tolerance(self) -> float:
        return float(time_tolerance(self.start, self.horizon))

    @cached_property
    def data(self) -> TimeData:
        return TimeData(self.statement, self.constants, self.tables, self.shift)

    @cached_property
    def sizes(self) -> Floats:
        """Of each function, to which its errors are relative."""
        largest = np.concatenate([np.abs(part).max(axis=1) for part in (self.states, self.inputs)])
        return np.maximum(largest, LEAST_SIZE * self.statement.stack("nominal", *FUNCTION_KINDS))

    @property
    def mesh_times(self) -> Floats:
        return self.start + self.grid.mesh * self.horizon

    def times(self, places: Places) -> Floats:
        return self.start + positions_of(self.grid.mesh, places) * self.horizon

    def covers(self, times: Floats) -> Flags:
        since = times - self.start
        return np.asarray((since >= -self.tolerance) & (since <= self.horizon + self.tolerance))

    def locate(self, times: Floats) -> Places:
        if not self.horizon:
            return locate(self.grid.mesh, np.zeros(len(times)))
        return self._at((times - self.start) / self.horizon)

    def _at(self, fractions: Floats) -> Places:
        return locate(self.grid.mesh, fractions, self.tolerance / (self.horizon or 1.0))

    def functions(self, places: Places) -> Floats:
        return np.vstack(
            (self.grid.states.evaluate(self.states, places), self.grid.inputs.evaluate(self.inputs, places))
        )

    def totals(self) -> Floats:
        """The initial values, the final values, the samples and the integrals."""
        grid, integrals = self.grid, self.integrals
        if integrals is None:
            integrals = self.evaluate(self.statement.integrands(), grid.places, True) @ grid.weights * self.horizon
        samples = [self.evaluate(each.expression, self._at(each.fractions)) for each in self.statement.samples]
        ends = self.functions(locate(grid.mesh, np.array([0.0, 1.0])))
        return np.concatenate((*ends.T, *(each.ravel("F") for each in samples), integrals))

    def moments(self, fractions: Floats, sides: Floats) -> Moments:
        margin = self.tolerance
        if self.varying is not None:  # it is a controller's plan
            margin = controller_margin(self.start, self.horizon, self.grid.mesh[1] * self.horizon)
        return moments_after(self.start, fractions * self.horizon, margin * sides)

    def given_at(self, places: Places, sides: Floats) -> tuple[Floats, Floats]:
        """The times, and the last of the pointwise inputs."""
        moments = self.moments(positions_of(self.grid.mesh, places), sides)
        constants = self.constants[:, None] if self.varying is None else self.varying[:, places.element]
        return moments.times, self.statement.given(constants, self.tables, moments)

    def pointwise_arguments(self, places: Places, is_inside: bool = True) -> list[Floats]:
        """Unless each `is_inside` its element, a jump of the data is read after it."""
        rates = self.grid.states.evaluate(self.states, places, derivative=True) / (self.horizon or np.inf)
        times, given = self.given_at(places, places.inner_sides if is_inside else np.full(len(places.local), AFTER))
        return [times[None, :], self.functions(places), rates, given]

    def evaluate(self, expression: ca.MX, places: Places, is_inside: bool = False) -> Floats:
        """A row for each entry of the expression, a column for each place."""
        if not expression.numel() or not len(places.local):
            return np.zeros((expression.numel(), len(places.local)))
        function = ca.Function("value", self.statement.pointwise_inputs(), [sided(self.statement, ca.vec(expression))])
        return np.array(function.map(len(places.local))(*self.pointwise_arguments(places, is_inside)).full())
