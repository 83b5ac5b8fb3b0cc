"""The controller's nonlinear program, and the arguments that a step gives it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.meshes.schemes import Scheme
from casppd.control.meshes.spaces import locate
from casppd.control.sampling.roots import scheme_for, with_rounded_roots
from casppd.control.sampling.steps import check_names, has_equal_intervals, is_finite
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import as_numbers
from casppd.control.stating.quantity import Quantity
from casppd.control.stating.times import AFTER, RESOLUTION, controller_margin, moments_after
from casppd.control.transcribing.clock import RollingClock
from casppd.control.transcribing.ties import Family
from casppd.control.transcribing.transcription import Transcription

WHOLE = 1e-6  # of the sampling time, within which an interval is a whole number of them


def _blocks(mesh: Floats) -> Integers:
    """For each sampling time of the horizon, the interval that it lies in."""
    steps = np.diff(mesh) / mesh[1]
    counts = np.rint(steps).astype(int)
    for k in np.flatnonzero((np.abs(steps - counts) > WHOLE * steps) | (counts == 0)):
        raise ValueError(
            "With dynamics from set_next each interval must be a whole number of sampling times, "
            f"but interval {k} is {steps[k]:g} times as long as the first"
        )
    return np.arange(len(counts)).repeat(counts)


class Horizon:
    """Its controls are constant in each interval, and x begins with the first state, which its bounds fix."""

    def __init__(self, model: Model, scheme: Scheme) -> None:
        statement = model.phases[0]
        self._intervals, self._length = len(scheme.mesh) - 1, statement.length
        self.columns: Integers | slice = slice(None)  # of a parameter's values, for the program's mesh points
        if statement.is_discrete and not has_equal_intervals(scheme):
            # Such a model takes a step for each sampling time, so a longer interval is a block of steps.
            blocks = _blocks(scheme.mesh)
            scheme = scheme._with(mesh=np.linspace(0.0, 1.0, len(blocks) + 1), _blocks=blocks)
            self.columns = np.append(blocks, self._intervals)
        scheme = scheme._with(_held=frozenset(each.name for each in statement.of_kind("control")))
        self.sampling_time = float(scheme.mesh[1] * statement.length)
        rounded = with_rounded_roots(statement, self.sampling_time)
        model = dataclasses.replace(model, phases=[rounded])
        scheme = scheme_for(statement, rounded, scheme)
        self.transcription = Transcription(model, scheme, rolling=True)
        self.segment = segment = self.transcription._segments[0]
        self.statement, self.mesh = segment.statement, scheme.mesh
        self.parameters = {each.name: each for each in statement.of_kind("parameter")}

        self._bounds = self.transcription._bounds_and_parameters()
        self.state_nominal = segment.states.nominal[:, 0]
        count = statement.size("control")
        self.control_places = segment.inputs.index[:count, scheme.degree - 1 :: scheme.degree].T.copy()
        self.control_nominal = segment.inputs.nominal[:count, 0]
        self._parameter_shape = statement.size("parameter"), len(self.mesh)
        self._parameter_rows = {each.name: (each, rows) for each, rows in statement.layout("parameter").items()}
        # While no parameter varies along the horizon, the rows for such a change are left without a limit.
        self._steady_ubg = self._bounds["ubg"].copy()
        for names in segment.row_names:
            if names.family is Family.GIVEN_CHANGE:
                self._steady_ubg[names.entries] = np.inf
        clock = self.transcription._clocks[0]
        assert isinstance(clock, RollingClock)
        self.clock, self.offsets = clock, clock.fractions * statement.length

    def _along_horizon(self, parameter: Quantity, value: Any) -> Floats:
        """A row for each entry; one column, or one for each of the program's mesh points."""
        table, size, count = as_numbers(value, f"The value of {parameter}"), parameter.size, self._intervals
        if not is_finite(table.ravel()):
            raise ValueError(f"The value of {parameter} must be finite, but has NaN or an infinity")
        if table.size in (1, size):
            return table.reshape(-1, 1, order="F")
        table = np.atleast_2d(table)
        if table.shape not in ((size, count), (size, count + 1)):
            raise ValueError(
                f"The value of {parameter} has shape {np.shape(value)}, but must have {size} entries, or {size} rows "
                f"with a column for each of the {count} intervals or {count + 1} mesh points"
            )
        if table.shape[1] == count:
            table = np.hstack((table, table[:, -1:]))
        return table[:, self.columns]

    def margin(self, now: float) -> float:
        return controller_margin(now, self._length, self.sampling_time)

    def given_at_start(self, x: Floats, parameters: Floats, now: float) -> Floats:
        """The last of the pointwise inputs."""
        constants = self.transcription._constants(x, parameters)
        moment = moments_after(now, np.zeros(1), np.full(1, AFTER * self.margin(now)))
        return self.statement.given(constants[:, :1], self.statement.tables(), moment)

    def read_parameters(self, given: dict[str, Any]) -> tuple[Floats, bool]:
        """A row for each entry and a column for each mesh point, and whether the columns may differ."""
        check_names(given, self.parameters)
        table, varies = np.empty(self._parameter_shape, order="F"), False
        for name, (parameter, rows) in self._parameter_rows.items():
            value = self._along_horizon(parameter, given[name]) if name in given else parameter.constant()[:, None]
            table[rows] = value
            varies |= value.shape[1] > 1
        return table, varies

    def p(self, parameters: Floats, last_controls: Floats, now: float) -> Floats:
        if not self.clock.is_needed:
            return np.concatenate((parameters.ravel("F"), last_controls))
        moments = moments_after(now, self.offsets, self.margin(now) * self.clock.sides)
        return np.concatenate((parameters.ravel("F"), last_controls, self.clock.values_at(moments)))

    def bounds(self, state: Floats, parameters_vary: bool) -> tuple[Floats, Floats, Floats, Floats]:
        """lbx, ubx, lbg and ubg, for a first state in nominal sizes."""
        bounds = self._bounds
        lbx, ubx = bounds["lbx"].copy(), bounds["ubx"].copy()
        lbx[: len(state)] = ubx[: len(state)] = state
        return lbx, ubx, bounds["lbg"], bounds["ubg"] if parameters_vary else self._steady_ubg

    def first_controls(self, x: Floats) -> Floats:
        return x[self.control_places[0]] * self.control_nominal

    def first_rates(self) -> Iterator[tuple[Quantity, slice, Integers, Floats]]:
        """Each control that has a rate, its rows among the controls, and that rate's first entries of x and size."""
        statement, inputs = self.statement, self.segment.inputs
        for name, rate in statement.rates.items():
            control = statement.quantities[name]
            places = inputs.index[statement.rows_of(rate, *inputs.kinds), 0]
            yield control, statement.rows_of(control, "control"), places, rate.nominal

    def controls_within_rates(self, x: Floats, last: Floats) -> Floats:
        """The first controls of a plan whose rows may not hold yet. A rate is within its limits, which are bounds."""
        controls = self.first_controls(x)
        for control, rows, places, nominal in self.first_rates():
            slope = x[places] * nominal
            controls[rows] = np.clip(last[rows] + self.sampling_time * slope, control.lower, control.upper)
        return controls

    def later_controls(self, x: Floats, intervals: int) -> Floats:
        """Of a plan, so many sampling times after it began. Beyond its end, its last controls are held.

        A move at the start of a long interval is as large as its rate limit allows for all that time. So a control
        that has a rate spreads it over the interval.
        """
        middle = np.full(1, min(1.0, (intervals + 0.5) * self.mesh[1]))
        k = int(locate(self.mesh, middle).element[0])
        controls = x[self.control_places[k]]
        share = ((intervals + 1) * self.mesh[1] - self.mesh[k]) / (self.mesh[k + 1] - self.mesh[k])
        if k > 0 and share < 1.0 - RESOLUTION:
            before = x[self.control_places[k - 1]]
            for name in self.statement.rates:
                rows = self.statement.rows_of(self.statement.quantities[name], "control")
                controls[rows] = before[rows] + share * (controls[rows] - before[rows])
        return controls * self.control_nominal
