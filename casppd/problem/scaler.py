"""Finding the first units of a solve, from the derivatives at the guess and at probes nearby."""

import numpy as np

from casppd.arrays import Floats, copy
from casppd.compilation import kernel, record, subroutine
from casppd.problem.guess import nearby_guesses
from casppd.problem.scaling import objective_size, scale_objective, scale_rows
from casppd.problem.sizes import PROBE, Hints, Slopes, raise_sizes, read_hints, refute_sizes
from casppd.problem.standard_form import StandardForm
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH, place_in, probe_near
from casppd.solver.state.point import Point

MOST_PROBES = 6


@record
class Scaler:
    """Unless it `is_scaling`, the user's units are kept, and only the sizes are found."""

    _form: StandardForm
    _is_scaling: bool
    _size: Floats  # of the free variables; a view of their scales
    _hints: Hints
    _slopes: Slopes
    _point: Point
    _guess: Point
    _violation: Floats
    _offset: Floats
    _needed: Floats
    _bend: Floats

    def __init__(self, form: StandardForm, rows: int, is_scaling: bool) -> None:
        """The user's problem has this many `rows`. Its arrays are scratch, which the iteration may use after it."""
        self._form, self._is_scaling = form, is_scaling
        free, slopes, take = len(form.layout.selection.free), len(form.layout.slopes.column), form.scratch.take
        self._size = form.sizes.variable[:free]
        self._hints = Hints(take(free), take(free), take(free), take(free))
        self._slopes = Slopes(take(slopes), take(slopes))
        self._point, self._guess = form.scratch_point(), form.scratch_point()
        self._violation = take(form.m + 1)
        self._offset = take(rows)
        self._needed, self._bend = take(free), take(free)

    @kernel
    def scale(self, monitor: Monitor) -> bool:
        """Of a form that has just begun. False if the model is undefined at the guess, and wherever else was tried."""
        form, hints, size = self._form, self._hints, self._size
        layout, limits = form.layout, form.limits
        is_large = False
        form.load_variable_units(hints.unit)
        if self._is_scaling:
            free, is_curved = layout.selection.free, layout.slopes.is_curved
            is_large = read_hints(form.users_guess, limits.lower, limits.upper, free, is_curved, hints)
        else:
            for hint in (hints.least, hints.likely, hints.most):
                copy(size, hint)
        self._set_sizes(hints.least)
        form.load_guess(self._guess)
        push = WARM_PUSH if form.has_multipliers else COLD_PUSH
        if not place_in(form, self._guess.z, push, self._point) and not self._find_other_guess(monitor):
            return False
        self._measure_guess()
        if is_large:
            self._try_likely_sizes()
        self._raise_sizes()
        self._scale_rows_and_objective()
        return True

    @kernel
    def _set_sizes(self, size: Floats) -> None:
        copy(size, self._size)
        self._form.settle_units()

    def _find_other_guess(self, monitor: Monitor) -> bool:
        """Near the user's."""
        form, point, hints = self._form, self._point, self._hints
        hints.least[:] = np.minimum(hints.most, hints.unit)
        self._set_sizes(hints.least)
        free, size = form.layout.selection.free, self._size
        lower, upper = form.limits.lower[free], form.limits.upper[free]
        guess = form.users_guess[: len(free)]
        given = np.clip(guess, lower, upper)
        for candidate in nearby_guesses(given / size, (upper - lower) / size):
            monitor.check_clock()
            guess[:] = candidate * size
            if place_in(form, form.guess, COLD_PUSH, point):
                guess[:] = point.z[: len(free)] * size
                return True
        guess[:] = given
        place_in(form, form.guess, COLD_PUSH, point)  # leaves the values there for the diagnosis
        return False

    @subroutine
    def _measure_guess(self) -> None:
        form, point = self._form, self._point
        for j in range(form.n):
            form.sizes.origin[j] = point.z[j] * form.units.variable[j]
        form.sizes.value = point.f[1]
        form.load_slopes(point.z, self._slopes.at_guess)
        form.measure_rows(self._violation, self._offset)
        self._violation[form.m] = 0.0  # the objective's

    @kernel
    def _probe(self, above: float) -> None:
        """Measure the slopes at a point near the guess. Only the variables whose size is `above` so many units move."""
        form, point, size = self._form, self._point, self._size
        origin = form.sizes.origin
        for j in range(len(origin)):
            point.z[j] = origin[j] / form.units.variable[j]
        probe_near(form.bounds, point, PROBE)
        for j in range(len(size)):
            if size[j] <= above * self._hints.unit[j]:
                point.z[j] = origin[j] / size[j]
        form.load_slopes(point.z, self._slopes.at_probe)

    @subroutine
    def _try_likely_sizes(self) -> None:
        self._set_sizes(self._hints.likely)
        self._probe(1.0)
        refute_sizes(self._form.layout.slopes, self._slopes, self._hints, self._size)
        self._form.settle_units()

    @subroutine
    def _raise_sizes(self) -> None:
        pattern, hints = self._form.layout.slopes, self._hints
        for _ in range(MOST_PROBES):
            self._probe(0.0)
            if not raise_sizes(pattern, self._slopes, self._violation, hints, self._size, self._needed, self._bend):
                break
            self._form.settle_units()

    @subroutine
    def _scale_rows_and_objective(self) -> None:
        form, slopes, size = self._form, self._slopes, self._size
        pattern, units = form.layout.slopes, form.units
        if self._is_scaling:
            form.load_row_factors(units.row)
            scale_rows(pattern, slopes, size, self._offset, units.row)
            units.objective = scale_objective(pattern, slopes, size)
            form.settle_units()
        for i in range(form.m):
            form.sizes.row[i] = 1.0 / units.row[i]
        form.sizes.objective = objective_size(pattern, slopes, size)
