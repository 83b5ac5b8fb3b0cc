"""One solve's problem in the solver's form: scaled, with slacks, and without fixed variables."""

from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.arrays import Flags, Floats, FloatTable, fill, largest
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.functions import Functions
from casppd.derivatives.scalar.graph import AFFINE
from casppd.linalg.crew import ALONE, Crew
from casppd.problem import transfer
from casppd.problem.arguments import Arguments
from casppd.problem.guess import nearby_guesses
from casppd.problem.layout import Layout
from casppd.problem.scaling import (
    HINT_VECTORS,
    count_shares,
    curvature_along,
    find_extents,
    follow_variables,
    measure_rows,
    scale_objective,
    scale_rows,
    scale_variables,
    weigh_hints,
)
from casppd.problem.simple_bounds import Limits
from casppd.problem.transfer import Selection
from casppd.solver.state.form import Form, Units, convert
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH
from casppd.solver.state.point import Bounds, Point, new_point, push_inside
from casppd.solver.state.settings import Settings

SCALING_VECTORS = HINT_VECTORS + 3
SMALL_OBJECTIVE = 1e-2  # a value and a slope below this may only mean a good guess


@record
class StandardForm(Form):
    """Unless `is_valid`, no point was found at which it can be evaluated."""

    _functions: Functions
    _layout: Layout
    _selection: Selection
    _limits: Limits
    _guess: Floats  # in the user's units
    _extent: Floats
    _trial: Point  # only while the form is being made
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
        self._guess, self._extent, self._trial = np.zeros(n), np.empty(n), new_point(n, m, bounds)
        self.units = units = Units(np.empty(n), np.empty(m), np.empty(m), np.empty(n), 1.0)  # not yet in use
        self.kkt.reset()
        self.kkt.factorisation.crew = ALONE if functions.helpers is None else Crew(functions.helpers, functions.threads)
        self.first_size, self.curvature, self.shares = np.inf, 0.0, 1.0

        self.has_multipliers, self._given_multipliers = self._begin(arguments), arguments.lam_g0
        push, is_scaled = WARM_PUSH if self.has_multipliers else COLD_PUSH, settings.method == "staged"
        if is_scaled:
            self._scale_variables(push, np.empty((SCALING_VECTORS, max(n, functions.m))))
        self._settle_units()
        self.is_valid = self._is_usable(push) or self._find_other_guess()
        size = self._measure_objective(self._trial) if self.is_valid else 0.0
        if self.is_valid and is_scaled:
            self._scale_rows(np.empty(functions.m))
            self.shares = count_shares(functions, self._selection.rows, limits, units.row, n)
            self.set_units(Units(*units[:-1], scale_objective(largest(self.gradient), size, self.shares)))
        self._has_helpers = functions.helpers is not None
        del self._trial

    @kernel
    def _begin(self, arguments: Arguments) -> bool:
        """Unscaled. Return whether multipliers are given."""
        functions, free, lower = self._functions, self._selection.free, self._limits.lower
        for j in range(len(functions.x)):
            functions.x[j] = lower[j]  # which the fixed variables keep
        for j in range(len(free)):
            self._guess[j] = arguments.x0[free[j]]
        fill(functions.lam_g, 0.0)
        for scales in (self.units.variable, self.units.row, self.units.typical):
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

    @kernel
    def _is_usable(self, push: float) -> bool:
        """Whether the guess, pushed inside, has finite values and derivatives. The functions then hold them."""
        point = self._trial
        for j in range(len(point.z)):
            point.z[j] = self._guess[j] / self.units.variable[j]
        push_inside(self.bounds, point.z, point.gap, push)
        return self.evaluate(point) and self.differentiate(point)

    @kernel
    def _measure_objective(self, guess: Point) -> float:
        """Its size at the differentiated guess: its value, or how far the variables move it. Zero if unknown."""
        find_extents(guess.z, self._guess, self.units, self.bounds, self._extent)
        size = 0.0
        for j in range(len(guess.z)):
            size += abs(self.gradient[j]) * self._extent[j]
        size = max(size, abs(guess.f[0]))
        if size < SMALL_OBJECTIVE:
            self.load_hessian(guess)
            size = max(size, self.curvature) if self.has_hessian else 0.0
        if size and self.has_hessian:
            self.first_size = min(self.first_size, size)
        return size

    def _find_other_guess(self) -> bool:
        """Near the user's."""
        free, count = self._selection.free, len(self._selection.free)
        z, scale = self._trial.z[:count].copy(), self.units.variable[:count]
        for candidate in nearby_guesses(z, (self._limits.upper[free] - self._limits.lower[free]) / scale):
            self._check_clock()
            self._guess[:count] = candidate * scale
            if self._is_usable(COLD_PUSH):
                self._guess[:count] = self._trial.z[:count] * scale
                return True
        self._guess[:count] = z * scale
        self._is_usable(COLD_PUSH)  # leaves the values there for the diagnosis
        return False

    @kernel
    def _scale_variables(self, push: float, work: FloatTable) -> None:
        functions, free, variable = self._functions, self._selection.free, self.units.variable
        plain, hint, extent = work[HINT_VECTORS], work[HINT_VECTORS + 1], work[HINT_VECTORS + 2]
        is_doubtful = scale_variables(self._guess, self._limits.lower, self._limits.upper, free, plain, hint)
        if is_doubtful:
            for j in range(len(free)):
                variable[j] = min(hint[j], plain[j])
            self._settle_units()
            if self._is_usable(push):
                self._measure_objective(self._trial)  # before a push in too large a scale can inflate it
                self._measure_rows(extent)
                weigh_hints(functions, self._selection, self._layout.jacobian, extent, hint, plain, work)
        for j in range(len(free)):
            variable[j] = plain[j]

    @subroutine
    def _measure_rows(self, extent: Floats) -> None:
        measure_rows(self._functions, self._selection.rows, self._layout.fixed_jacobian, self._limits, extent)

    @kernel
    def _scale_rows(self, extent: Floats) -> None:
        self._measure_rows(extent)
        scale_rows(self._functions.jacobian, self._layout.jacobian, self.units.variable, extent, self.units.row)

    def rescale(self, point: Point) -> None:
        old, free = self.units, self._selection.free
        self.units = new = Units(old.variable.copy(), np.empty(self.m), np.empty(self.m), old.typical.copy(), 1.0)
        follow_variables(point.z[: len(free)], new.variable, new.typical)
        self._scale_rows(np.empty(self._functions.m))
        # Flatness away from the guess is no sign of small units, so nothing is scaled up further than it was.
        np.minimum(new.row, np.maximum(old.row, 1.0), out=new.row)
        transfer.load_gradient(free, self._objective_gradient, new.variable, 1.0, self.gradient)
        size = max(abs(point.f[0]) / old.objective, float(np.abs(self.gradient).sum()))
        grown = max(old.objective, 1.0)
        weight = min(grown, grown * scale_objective(grown * largest(self.gradient), grown * size, self.shares))
        self.set_units(new._replace(objective=weight))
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
        if self.objective_weight and abs(point.f[0]) < self.units.objective:  # a size beyond 1 has no say
            find_extents(point.z, self._guess, self.units, self.bounds, self._extent)
            self.curvature = curvature_along(self.kkt.matrix, self._extent) / self.units.objective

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
