"""One solve's problem in the solver's form: scaled, with slacks, and without fixed variables."""

from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.arrays import Flags, Floats, fill, largest
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.functions import Functions
from casppd.derivatives.scalar.graph import AFFINE
from casppd.linalg.crew import ALONE, Crew
from casppd.problem import transfer
from casppd.problem.arguments import Arguments
from casppd.problem.guess import nearby_guesses
from casppd.problem.layout import Layout
from casppd.problem.scaling import measure_rows, objective_size, scale_objective, scale_rows
from casppd.problem.simple_bounds import Limits
from casppd.problem.sizes import PROBE, Hints, Slopes, grow_sizes, raise_sizes, read_hints, refute_sizes
from casppd.problem.transfer import Selection
from casppd.solver.state.form import Form, Sizes, Units, convert, curvature_along
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH, place_in, probe_near
from casppd.solver.state.point import Bounds, Point, new_point
from casppd.solver.state.settings import Settings

MOST_PROBES = 6


@record
class StandardForm(Form):
    """Unless `is_valid`, no point was found at which it can be evaluated."""

    _functions: Functions
    _layout: Layout
    _selection: Selection
    _limits: Limits
    _guess: Floats  # in the user's units
    _users_omega: float
    _users_tau: float
    _has_regulariser: bool
    _has_helpers: bool
    _objective_gradient: Floats  # in the user's units, with the regulariser's

    def __init__(
        self,
        functions: Functions,
        layout: Layout,
        limits: Limits,
        arguments: Arguments,
        settings: Settings,
        regulariser: Any,
        check_clock: Callable[[], Any],
    ) -> None:
        self._functions, self._layout, self._selection, self._limits = functions, layout, layout.selection, limits
        self._regulariser, self._check_clock = regulariser, check_clock
        self._users_omega, self._users_tau = settings.omega, settings.tau
        self._has_regulariser, self._has_helpers = regulariser is not None, False
        self._objective_gradient = functions.gradient if regulariser is None else np.empty(functions.n)
        n, m, bounds = layout.n, layout.m, len(layout.bound_sign)
        self.n, self.m, self.kkt, self.projection = n, m, layout.kkt, layout.projection
        self.is_quadratic, self.has_hessian = functions.is_quadratic, functions.second is not None
        self.gradient, self.omega, self.objective_weight = np.zeros(n), np.empty(m), 1.0
        self.bounds = Bounds(layout.bound_variable, layout.bound_sign, np.empty(bounds), np.empty(bounds))
        self._guess = np.zeros(n)
        self.curvature = 0.0
        self.units = Units(np.empty(n), np.empty(m), np.empty(m), 1.0)  # not yet in use
        self.kkt.reset()
        self.kkt.factorisation.crew = ALONE if functions.helpers is None else Crew(functions.helpers, functions.threads)
        self.has_multipliers, self._given_multipliers = self._begin(arguments), arguments.lam_g0
        self.is_valid = self._scale_at_guess(settings.method == "staged")
        self._has_helpers = functions.helpers is not None

    @kernel
    def _begin(self, arguments: Arguments) -> bool:
        """Unscaled. Return whether multipliers are given."""
        functions, free, lower = self._functions, self._selection.free, self._limits.lower
        for j in range(len(functions.x)):
            functions.x[j] = lower[j]  # which the fixed variables keep
        for j in range(len(free)):
            self._guess[j] = arguments.x0[free[j]]
        fill(functions.lam_g, 0.0)
        for scales in (self.units.variable, self.units.row):
            fill(scales, 1.0)
        return largest(arguments.lam_g0) > 0.0 or largest(arguments.lam_x0) > 0.0

    @kernel
    def _settle_units(self) -> None:
        """Fill in all that follows from the scales of the free variables, the rows and the objective."""
        units, selection, limits, omega = self.units, self._selection, self._limits, self.omega
        first_row, softness = len(self._functions.x), self._users_omega / units.objective
        for i in range(len(omega)):
            units.target[i] = limits.lower[first_row + selection.rows[i]] * units.row[i]
            omega[i] = softness * units.row[i] ** 2
        for k, i in enumerate(selection.slack_row):
            units.variable[len(selection.free) + k], units.target[i] = 1.0 / units.row[i], 0.0
        transfer.load_bounds(selection, limits.lower, limits.upper, units, self.bounds)
        self.tau = self._users_tau * units.objective

    def set_units(self, units: Units) -> None:
        if units is not self.units:
            self.units = units
            self._settle_units()

    @property
    def guess(self) -> Floats:
        return self._guess / self.units.variable

    def load_multipliers(self, point: Point) -> None:
        transfer.load_multipliers(self._selection.rows, self._given_multipliers, self.units, point.y)

    def _scale_at_guess(self, is_scaled: bool) -> bool:
        """Find the sizes, and unless the user's units are to be kept, scale by them. False if no guess is usable."""
        units, limits, free, pattern = self.units, self._limits, self._selection.free, self._layout.slopes
        size = units.variable[: len(free)]
        hints = Hints(size.copy(), size.copy(), size.copy())
        is_large = is_scaled and read_hints(self._guess, limits.lower, limits.upper, free, pattern.is_curved, hints)
        size[:] = hints.least
        self._settle_units()
        point = new_point(self.n, self.m, len(self.bounds.sign))
        if not place_in(self, self.guess, WARM_PUSH if self.has_multipliers else COLD_PUSH, point):
            size[:] = hints.least[:] = np.minimum(hints.most, 1.0)
            self._settle_units()
            if not self._find_other_guess(point):
                return False
        origin, value = point.z * units.variable, point.f[1]
        slopes = Slopes(np.empty(len(pattern.column)), np.empty(len(pattern.column)))
        violation, offset = self._measure(slopes.at_guess)

        if is_large:
            size[:] = hints.likely
            self._settle_units()
            self._probe(origin, hints.likely, 1.0, point, slopes.at_probe)
            refute_sizes(pattern, slopes, hints, size)
            self._settle_units()
        needed, bend = np.empty((2, len(free)))
        for _ in range(MOST_PROBES):
            self._probe(origin, size, 0.0, point, slopes.at_probe)
            if not raise_sizes(pattern, slopes, violation, hints.most, size, needed, bend):
                break
            self._settle_units()

        if is_scaled:
            scale_rows(pattern, slopes, size, offset, units.row)
            self.set_units(units._replace(objective=scale_objective(pattern, slopes, size)))
        self.sizes = Sizes(origin, units.variable, 1.0 / units.row, objective_size(pattern, slopes, size), value)
        return True

    def _measure(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Fill in the slopes where the functions are, and return the rows' violations and offsets."""
        violation, offset = np.zeros(self.m + 1), np.empty(self._functions.m)
        fixed = self._layout.fixed_jacobian
        measure_rows(self._functions, self._selection.rows, fixed, self._limits, violation, offset)
        self._gather(slopes)
        return violation, offset

    @kernel
    def _gather(self, slopes: Floats) -> None:
        source, free = self._layout.jacobian.source, self._selection.free
        for k in range(len(source)):
            slopes[k] = self._functions.jacobian[source[k]]
        for j in range(len(free)):
            slopes[len(source) + j] = self._objective_gradient[free[j]]

    @kernel
    def _probe(self, origin: Floats, size: Floats, above: float, point: Point, slopes: Floats) -> None:
        """Fill in the slopes at a point near the origin. Only the variables whose size is `above` this one move."""
        for j in range(len(origin)):
            point.z[j] = origin[j] / self.units.variable[j]
        probe_near(self.bounds, point, PROBE)
        for j in range(len(size)):
            if size[j] <= above:
                point.z[j] = origin[j] / size[j]
        self._go_to(point.z)
        self._update_first()
        self._gather(slopes)

    def _find_other_guess(self, point: Point) -> bool:
        """Near the user's."""
        free, count = self._selection.free, len(self._selection.free)
        lower, upper, scale = self._limits.lower[free], self._limits.upper[free], self.units.variable[:count]
        given = np.clip(self._guess[:count], lower, upper)
        for candidate in nearby_guesses(given / scale, (upper - lower) / scale):
            self._check_clock()
            self._guess[:count] = candidate * scale
            if place_in(self, self.guess, COLD_PUSH, point):
                self._guess[:count] = point.z[:count] * scale
                return True
        self._guess[:count] = given
        place_in(self, self.guess, COLD_PUSH, point)  # leaves the values there for the diagnosis
        return False

    def rescale(self, point: Point) -> None:
        old, sizes, pattern = self.units, self.sizes, self._layout.slopes
        size = np.empty(self.n)
        grow_sizes(sizes, old, point.z, size)
        at_point, row = np.empty(len(pattern.column)), np.empty(self.m)
        slopes = Slopes(at_point, at_point)
        scale_rows(pattern, slopes, size, self._measure(at_point)[1], row)
        # Flatness away from the guess is no sign of small units, so nothing is scaled up further than it was.
        row = np.minimum(row, np.maximum(old.row, 1.0))
        most = max(old.objective, 1.0)
        weighted = Slopes(most * at_point, most * at_point)
        objective = most * min(1.0, scale_objective(pattern, weighted, size))
        self.set_units(Units(size, row, np.empty(self.m), objective))
        convert(point, self.bounds, old, self.units)
        self.evaluate(point)
        self.differentiate(point)

    def affine_rows(self) -> Flags:
        return (self._functions.degrees()[1:][self._selection.rows] <= AFFINE).view(np.uint8)

    @kernel
    def _go_to(self, z: Floats) -> None:
        if transfer.scatter(z, self.units.variable, self._selection.free, self._functions.x):
            self._functions.moved()

    @subroutine
    def _set_multipliers(self, y: Floats) -> None:
        functions, weight = self._functions, self.objective_weight * self.units.objective
        if transfer.scatter(y, self.units.row, self._selection.rows, functions.lam_g) or functions.lam_f[0] != weight:
            functions.lam_f[0] = weight
            functions.multipliers_changed()

    def _regulariser_value(self) -> float:
        return float(self._functions.x @ (self._regulariser @ self._functions.x)) / 2

    def _add_regulariser_gradient(self) -> None:
        np.add(self._functions.gradient, self._regulariser @ self._functions.x, out=self._objective_gradient)

    def _load_regulariser_hessian(self) -> None:
        entries, scale, out = self._layout.regulariser, self.units.variable, self.kkt.hessian
        assert entries is not None
        weighted = scale * (self.objective_weight * self.units.objective)
        transfer.load_matrix(entries, self._regulariser.data, weighted, scale, out[len(out) - len(entries.row) :])

    @kernel
    def _update_first(self) -> None:
        self._functions.first.update()
        if self._has_regulariser:
            self._add_regulariser_gradient()

    @kernel
    def evaluate(self, point: Point) -> bool:
        functions = self._functions
        self._go_to(point.z)
        functions.values.update()
        point.f[1] = f = functions.f[0]
        if self._has_regulariser:
            f += self._regulariser_value()
        point.f[0] = f * self.units.objective * self.objective_weight
        return transfer.load_rows(self._selection, functions.g, self.units, point.z, point.c) and abs(f) < np.inf

    @kernel
    def complete(self, point: Point) -> bool:
        selection, first = self._selection, len(self._selection.free)
        if len(selection.slack_row):
            self._go_to(point.z)
            self._functions.values.update()
        for k in range(len(selection.slack_row)):
            value = self._functions.g[selection.rows[selection.slack_row[k]]]
            point.z[first + k] = value / self.units.variable[first + k]
        return len(selection.slack_row) > 0

    @kernel
    def differentiate(self, point: Point) -> bool:
        functions, units = self._functions, self.units
        self._go_to(point.z)
        if self._has_helpers:
            # The Hessian at this point is nearly always wanted next.
            self._set_multipliers(point.y)
            functions.differentiate_with_helpers()
        self._update_first()
        weight, free = self.objective_weight * units.objective, self._selection.free
        finite = transfer.load_gradient(free, self._objective_gradient, units.variable, weight, self.gradient)
        return finite and transfer.load_matrix(
            self._layout.jacobian, functions.jacobian, units.row, units.variable, self.kkt.jacobian
        )

    @kernel
    def load_hessian(self, point: Point) -> None:
        functions, layout, second = self._functions, self._layout, self._functions.second
        if second is not None:
            self._go_to(point.z)
            self._set_multipliers(point.y)
            second.update()
        factor, scale = functions.hessian_factor(), self.units.variable
        transfer.load_hessian(layout.hessian, layout.hessian_slot, functions.hessian, scale, factor, self.kkt.hessian)
        if self._has_regulariser:
            self._load_regulariser_hessian()
        self.curvature = curvature_along(self.kkt.matrix, self.sizes, self.units, point.z) / self.units.objective

    def to_user(self, point: Point) -> tuple[Floats, Floats]:
        """Leave the functions evaluated at the point, and return (lam_x, lam_g)."""
        functions, layout = self._functions, self._layout
        self._go_to(point.z)
        functions.values.update()
        lam_x, lam_g = np.zeros(functions.n), np.zeros(functions.m)
        transfer.unload_multipliers(self._selection, self.bounds, self.units, point, lam_x, lam_g)
        if len(layout.fixed):
            self._update_first()
            lam_x[layout.fixed] = -self._objective_gradient[layout.fixed]
            transfer.close_stationarity(layout.fixed_jacobian, functions.jacobian, lam_g, lam_x)
        return lam_x, lam_g
