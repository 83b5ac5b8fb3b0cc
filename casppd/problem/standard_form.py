"""One solve's problem in the solver's form: scaled, with slacks, and without fixed variables."""

from typing import Any

import numpy as np

from casppd.arrays import Flags, Floats, Scratch, fill, largest
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.functions import Functions
from casppd.derivatives.scalar.graph import AFFINE
from casppd.problem import transfer
from casppd.problem.arguments import Arguments
from casppd.problem.conventions import Conventions
from casppd.problem.layout import Layout
from casppd.problem.scaling import measure_rows, scale_objective, scale_rows
from casppd.problem.simple_bounds import Limits
from casppd.problem.sizes import Slopes, grow_sizes, power_of_two
from casppd.problem.transfer import Selection
from casppd.solver.state.form import Form, Sizes, Units, convert, curvature_along
from casppd.solver.state.point import Bounds, Point
from casppd.solver.state.settings import Settings


@record
class StandardForm(Form):
    """It serves each solve that has its layout. Call `begin`, and then let a Scaler find its units."""

    layout: Layout
    limits: Limits
    conventions: Conventions
    users_guess: Floats
    _functions: Functions
    _selection: Selection
    _first_units: Units
    _users_multipliers: Floats
    _users_omega: float
    _users_tau: float
    _has_regulariser: bool
    _objective_gradient: Floats  # of what is minimised, in the user's units
    _is_plain: bool  # whether that is the gradient of f
    has_helpers: bool  # which evaluate the Hessian beside the Jacobian

    def __init__(
        self,
        functions: Functions,
        layout: Layout,
        limits: Limits,
        conventions: Conventions,
        settings: Settings,
        regulariser: Any,
    ) -> None:
        self._functions, self.layout, self.limits = functions, layout, limits
        self.conventions = conventions
        self._selection = layout.selection
        self._users_omega, self._users_tau = settings.omega, settings.tau
        self._regulariser = regulariser
        self._has_regulariser = regulariser is not None
        self._is_plain = regulariser is None and conventions.sign > 0.0
        self._objective_gradient = functions.gradient if self._is_plain else np.empty(functions.n)
        self.n, self.m = n, m = layout.n, layout.m
        self.kkt, self.projection = layout.kkt, layout.projection
        self.is_quadratic = functions.is_quadratic
        self.has_hessian = functions.second is not None
        self.scratch = Scratch()
        self.gradient = np.zeros(n)
        self.omega = np.empty(m)
        value, width = np.empty((2, len(layout.bound_sign)))
        self.bounds = Bounds(layout.bound_variable, layout.bound_sign, value, width, layout.slack_bound)
        self.users_guess = np.empty(n)
        self._users_multipliers = np.empty(functions.m)
        self._first_units = Units(np.empty(n), np.empty(m), np.empty(m), 1.0)
        self.sizes = Sizes(self._first_units.variable, m)

    @kernel
    def begin(self, arguments: Arguments) -> None:
        """Forget the last solve. The form is left in the user's units."""
        functions, free = self._functions, self._selection.free
        for j in range(len(functions.x)):
            functions.x[j] = self.limits.lower[j]  # which the fixed variables keep
        fill(functions.lam_g, 0.0)
        fill(self.users_guess, 0.0)
        for j in range(len(free)):
            self.users_guess[j] = arguments.x0[free[j]]
        self.has_multipliers = largest(arguments.lam_g0) > 0.0 or largest(arguments.lam_x0) > 0.0
        if self.has_multipliers:
            for i in range(len(arguments.lam_g0)):
                self._users_multipliers[i] = self.conventions.sign * arguments.lam_g0[i]
        self.units = self._first_units
        fill(self.units.variable, 1.0)
        fill(self.units.row, 1.0)
        self.units.objective = self.objective_weight = 1.0
        self.curvature = 0.0
        self.has_helpers = False
        self.kkt.reset()

    @kernel
    def settle_units(self) -> None:
        """Fill in all that follows from the scales of the free variables, the rows and the objective."""
        units, selection, limits, omega = self.units, self._selection, self.limits, self.omega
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
            self.settle_units()

    @kernel
    def load_guess(self, point: Point) -> None:
        for j in range(self.n):
            point.z[j] = self.users_guess[j] / self.units.variable[j]

    @kernel
    def load_multipliers(self, point: Point) -> None:
        transfer.load_multipliers(self._selection.rows, self._users_multipliers, self.units, point.y)

    @kernel
    def measure_rows(self, violation: Floats, offset: Floats) -> None:
        """Where the functions are."""
        measure_rows(self._functions, self._selection.rows, self.layout.fixed_jacobian, self.limits, violation, offset)

    @kernel
    def load_slopes(self, z: Floats, slopes: Floats) -> None:
        """The first derivatives at z, in the user's units and in the order of the layout's SlopePattern."""
        self._go_to(z)
        self._update_first()
        source, free = self.layout.jacobian_source, self._selection.free
        for k in range(len(source)):
            slopes[k] = self._functions.jacobian[source[k]]
        for j in range(len(free)):
            slopes[len(source) + j] = self._objective_gradient[free[j]]

    @kernel
    def load_variable_units(self, unit: Floats) -> None:
        """The sizes that the user has stated for the free variables, from which their scales start."""
        conventions = self.conventions
        for j in range(len(unit)):
            unit[j] = power_of_two(conventions.variable_size[self._selection.free[j]]) if conventions.is_scaled else 1.0

    @kernel
    def load_row_factors(self, factor: Floats) -> None:
        """The user's own, from which the rows' scales start."""
        conventions = self.conventions
        for i in range(len(factor)):
            factor[i] = power_of_two(conventions.row_factor[self._selection.rows[i]]) if conventions.is_scaled else 1.0

    def rescale(self, point: Point) -> None:
        old, sizes, pattern = self.units, self.sizes, self.layout.slopes
        size = np.empty(self.n)
        grow_sizes(sizes, old, point.z, size)
        at_point, row = np.empty(len(pattern.column)), np.empty(self.m)
        slopes = Slopes(at_point, at_point)
        violation, offset = np.empty((2, self._functions.m))
        self.load_slopes(point.z, at_point)
        self.measure_rows(violation, offset)
        self.load_row_factors(row)
        stated = row.copy()
        scale_rows(pattern, slopes, size, offset, row)
        # Flatness away from the guess is no sign of small units, so nothing is scaled up further than it was.
        row = np.minimum(row, np.maximum(old.row, stated))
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
        functions, weight = self._functions, self.conventions.sign * self.objective_weight * self.units.objective
        if transfer.scatter(y, self.units.row, self._selection.rows, functions.lam_g) or functions.lam_f[0] != weight:
            functions.lam_f[0] = weight
            functions.multipliers_changed()

    def _regulariser_value(self) -> float:
        return float(self._functions.x @ (self._regulariser @ self._functions.x)) / 2

    def _form_objective_gradient(self) -> None:
        np.multiply(self.conventions.sign, self._functions.gradient, out=self._objective_gradient)
        if self._has_regulariser:
            self._objective_gradient += self._regulariser @ self._functions.x

    def _load_regulariser_hessian(self) -> None:
        entries, scale, out = self.layout.regulariser, self.units.variable, self.kkt.hessian
        assert entries is not None
        weighted = scale * (self.objective_weight * self.units.objective)
        transfer.load_matrix(entries, self._regulariser.data, weighted, scale, out[len(out) - len(entries.row) :])

    @kernel
    def _update_first(self) -> None:
        self._functions.first.update()
        if not self._is_plain:
            self._form_objective_gradient()

    @kernel
    def evaluate(self, point: Point) -> bool:
        functions = self._functions
        self._go_to(point.z)
        functions.values.update()
        point.f[1] = f = self.conventions.sign * functions.f[0]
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
        if self.has_helpers:
            # The Hessian at this point is nearly always wanted next.
            self._set_multipliers(point.y)
            functions.differentiate_with_helpers()
        self._update_first()
        weight, free = self.objective_weight * units.objective, self._selection.free
        finite = transfer.load_gradient(free, self._objective_gradient, units.variable, weight, self.gradient)
        return finite and transfer.load_jacobian(
            self.layout.jacobian_source, functions.jacobian, units, self.kkt.matrix
        )

    @kernel
    def load_hessian(self, point: Point) -> None:
        functions, layout, second = self._functions, self.layout, self._functions.second
        if second is not None:
            self._go_to(point.z)
            self._set_multipliers(point.y)
            second.update()
        factor, scale = functions.hessian_factor(), self.units.variable
        transfer.load_hessian(
            layout.hessian_source, layout.hessian_slot, functions.hessian, scale, factor, self.kkt.matrix
        )
        if self._has_regulariser:
            self._load_regulariser_hessian()
        self.curvature = curvature_along(self.kkt.matrix, self.sizes, self.units, point.z) / self.units.objective

    @kernel
    def to_user(self, point: Point, units: Units, lam_x: Floats, lam_g: Floats) -> None:
        """Leave the functions evaluated at a point in these units, and fill in the multipliers of the minimum."""
        functions, layout = self._functions, self.layout
        if transfer.scatter(point.z, units.variable, self._selection.free, functions.x):
            functions.moved()
        functions.values.update()
        fill(lam_x, 0.0)
        fill(lam_g, 0.0)
        transfer.unload_multipliers(self._selection, self.bounds, units, point, lam_x, lam_g)
        if len(layout.fixed):
            self._update_first()
            for j in layout.fixed:
                lam_x[j] = -self._objective_gradient[j]
            transfer.close_stationarity(layout.fixed_jacobian, functions.jacobian, lam_g, lam_x)
