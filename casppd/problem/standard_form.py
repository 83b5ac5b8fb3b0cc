"""One solve's problem in the solver's form: scaled, with slacks, and without fixed variables."""

from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.arrays import Floats, filled, largest
from casppd.derivatives.functions import Functions
from casppd.problem import transfer
from casppd.problem.arguments import Arguments
from casppd.problem.guess import nearby_guesses
from casppd.problem.layout import Layout
from casppd.problem.scaling import (
    SMALL_OBJECTIVE,
    follow_variables,
    measure_rows,
    scale_objective,
    scale_rows,
    scale_variables,
    weigh_hints,
)
from casppd.problem.simple_bounds import Limits
from casppd.solver.state.form import Units, convert
from casppd.solver.state.placement import COLD_PUSH, WARM_PUSH
from casppd.solver.state.point import Bounds, Point, new_point, push_inside
from casppd.solver.state.settings import Settings


class StandardForm:
    """Implements solver.state.form.Form. Unless `is_valid`, no point was found at which it can be evaluated."""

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
        self._functions, self._layout, self._limits = functions, layout, limits
        self._selection, self._regulariser = layout.selection, regulariser
        self.n, self.m, self.kkt, self.projection = layout.n, layout.m, layout.kkt, layout.projection
        self.is_quadratic, self.has_hessian = functions.is_quadratic, functions.second is not None
        self.gradient, self.objective_weight = np.zeros(self.n), 1.0
        self._ones = filled(self.n, 1.0)
        self._settings, self._check_clock = settings, check_clock
        self.kkt.reset()
        functions.x[:] = limits.lower[: functions.n]  # which the fixed variables keep
        functions.lam_g.fill(0.0)

        free, rows, slack_row, origins = self._selection
        self.bounds = Bounds(layout.bound_variable, layout.bound_sign, np.empty(len(origins)), np.empty(len(origins)))
        self._target = limits.lower[functions.n :].take(rows)
        self._target.put(slack_row, 0.0)
        is_warm = np.count_nonzero(arguments.lam_g0) + np.count_nonzero(arguments.lam_x0) > 0
        self._multipliers = arguments.lam_g0.take(rows) if is_warm else None
        self._guess, self._trial = np.zeros(self.n), new_point(self.n, self.m, len(origins))
        self._guess[: len(free)] = arguments.x0.take(free)

        self.is_valid, is_scaled = False, settings.method == "staged"
        push, variable = WARM_PUSH if is_warm else COLD_PUSH, filled(self.n, 1.0)
        if is_scaled:
            self._scale_variables(variable, push)
        self._use(variable, filled(self.m, 1.0), 1.0)
        self.is_valid = self._find_guess(push)
        if self.is_valid and is_scaled:
            self._use(variable, self._scale_rows(variable), self._scale_objective(variable))

    def _use(self, variable: Floats, row: Floats, objective: float, typical: Floats | None = None) -> None:
        """A slack has the scale of its row."""
        if len(slack_row := self._selection.slack_row):
            variable[len(self._selection.free) :] = 1.0 / row.take(slack_row)
        self.set_units(Units(variable, row, self._target * row, self._ones if typical is None else typical, objective))

    def set_units(self, units: Units) -> None:
        self.units, omega = units, self._settings.omega
        transfer.load_bounds(self._selection, self._limits.lower, self._limits.upper, units, self.bounds)
        self.omega = omega / units.objective * units.row**2 if omega else np.zeros(self.m)
        self.tau = self._settings.tau * units.objective

    @property
    def guess(self) -> Floats:
        return self._guess / self.units.variable

    @property
    def multiplier_guess(self) -> Floats | None:
        return None if self._multipliers is None else self._multipliers * (self.units.objective / self.units.row)

    def _is_usable(self, z: Floats, push: float) -> bool:
        """Whether, pushed inside, it has finite values and derivatives. The functions then hold them."""
        point = self._trial
        point.z[:] = z
        push_inside(self.bounds, point.z, point.gap, push)
        return self.evaluate(point) and self.differentiate(point)

    def _scale_variables(self, variable: Floats, push: float) -> None:
        functions, free, (lower, upper, _, _) = self._functions, self._selection.free, self._limits
        hint = np.empty(len(free))
        if not scale_variables(self._guess, lower, upper, free, variable, hint):
            return
        cautious = variable.copy()
        np.minimum(hint, variable[: len(free)], out=cautious[: len(free)])
        self._use(cautious, filled(self.m, 1.0), 1.0)
        if self._is_usable(self.guess, push):
            work = np.empty((3, max(self.n, self.m)))
            gradient, entries = functions.gradient.take(free), self._layout.jacobian
            weigh_hints(
                functions.f.item(), gradient, functions.jacobian, entries, self._extents(), hint, variable, work
            )

    def _extents(self) -> Floats:
        functions, extent = self._functions, np.empty(self._functions.m)
        measure_rows(functions.x, functions.g, functions.jacobian, self._layout.fixed_jacobian, self._limits, extent)
        return extent.take(self._selection.rows)

    def _find_guess(self, push: float) -> bool:
        """Keep the user's guess if it is usable; else find a point nearby."""
        if self._is_usable(self.guess, push):
            return True
        z, free = self._trial.z.copy(), self._selection.free
        room = (self._limits.upper[free] - self._limits.lower[free]) / self.units.variable[: len(free)]
        for candidate in nearby_guesses(z[: len(free)], room):
            self._check_clock()
            if self._is_usable(np.concatenate((candidate, z[len(free) :])), COLD_PUSH):
                self._guess = self._trial.z * self.units.variable
                return True
        self._is_usable(z, COLD_PUSH)  # leaves the values there for the diagnosis
        return False

    def _scale_rows(self, variable: Floats) -> Floats:
        row = np.empty(self.m)
        if self.m:
            scale_rows(self._functions.jacobian, self._layout.jacobian, variable, self._extents(), row)
        return row

    def _scale_objective(self, variable: Floats) -> float:
        """A small gradient alone may just mean a good guess, so the Hessian has a say. Sums suit integrals."""
        functions, layout, size = self._functions, self._layout, abs(self._functions.f.item())
        transfer.load_gradient(self._selection.free, self._user_gradient(), variable, 1.0, self.gradient)
        if functions.second is None or self._regulariser is not None:
            size = 0.0
        elif size < SMALL_OBJECTIVE and (size := max(size, float(np.abs(self.gradient).sum()))) < SMALL_OBJECTIVE:
            functions.lam_f[0] = 1.0
            functions.lam_g.fill(0.0)
            functions.multipliers_changed()
            functions.second.update()
            transfer.load_hessian(
                layout.hessian, layout.hessian_slot, functions.hessian, variable, 1.0, self.kkt.hessian
            )
            size = max(size, float(np.abs(self.kkt.hessian).sum()))
        return scale_objective(largest(self.gradient), size)

    def rescale(self, point: Point) -> None:
        old, variable = self.units, self.units.variable.copy()
        typical = old.typical.copy()
        follow_variables(point.z[: len(self._selection.free)], variable, typical)
        # Flatness away from the guess is no sign of small units, so nothing is scaled up further than it was.
        row = np.minimum(self._scale_rows(variable), np.maximum(old.row, 1.0))
        grown = max(old.objective, 1.0)
        transfer.load_gradient(self._selection.free, self._user_gradient(), variable, grown, self.gradient)
        self._use(variable, row, grown * scale_objective(largest(self.gradient), 0.0), typical)
        convert(point, self.bounds, old, self.units)
        self.evaluate(point)
        self.differentiate(point)

    def _go_to(self, z: Floats) -> None:
        if transfer.scatter(z, self.units.variable, self._selection.free, self._functions.x):
            self._functions.moved()

    def _set_multipliers(self, y: Floats) -> None:
        functions, weight = self._functions, self.objective_weight * self.units.objective
        if transfer.scatter(y, self.units.row, self._selection.rows, functions.lam_g) or functions.lam_f[0] != weight:
            functions.lam_f[0] = weight
            functions.multipliers_changed()

    def _user_gradient(self) -> Floats:
        functions = self._functions
        return functions.gradient if self._regulariser is None else functions.gradient + self._regulariser @ functions.x

    def evaluate(self, point: Point) -> bool:
        functions = self._functions
        self._go_to(point.z)
        functions.values.update()
        point.f[1] = f = functions.f.item()
        if self._regulariser is not None:
            f += float(functions.x @ (self._regulariser @ functions.x)) / 2
        point.f[0] = f * self.units.objective * self.objective_weight
        return transfer.load_rows(self._selection, functions.g, self.units, point.z, point.c) and abs(f) < np.inf

    def complete(self, z: Floats) -> None:
        free, rows, slack_row, _ = self._selection
        if len(slack_row):
            self._go_to(z)
            self._functions.values.update()
            z[len(free) :] = self._functions.g.take(rows.take(slack_row)) / self.units.variable[len(free) :]

    def differentiate(self, point: Point) -> bool:
        functions, (variable, row, _, _, objective) = self._functions, self.units
        self._go_to(point.z)
        if functions.helpers is not None and self.is_valid:
            # The Hessian at this point is nearly always wanted next.
            self._set_multipliers(point.y)
            functions.differentiate_with_helpers()
        functions.first.update()
        weight = self.objective_weight * objective
        finite = transfer.load_gradient(self._selection.free, self._user_gradient(), variable, weight, self.gradient)
        return finite and transfer.load_matrix(
            self._layout.jacobian, functions.jacobian, row, variable, self.kkt.jacobian
        )

    def load_hessian(self, z: Floats, y: Floats) -> None:
        functions, layout, scale, out = self._functions, self._layout, self.units.variable, self.kkt.hessian
        if functions.second is not None:
            self._go_to(z)
            self._set_multipliers(y)
            functions.second.update()
        transfer.load_hessian(
            layout.hessian, layout.hessian_slot, functions.hessian, scale, functions.hessian_factor(), out
        )
        if layout.regulariser is not None:
            weighted, own = (
                scale * (self.objective_weight * self.units.objective),
                len(out) - len(layout.regulariser.row),
            )
            transfer.load_matrix(layout.regulariser, self._regulariser.data, weighted, scale, out[own:])

    def to_user(self, point: Point) -> tuple[Floats, Floats]:
        """Leave the functions evaluated at the point, and return (lam_x, lam_g)."""
        functions, layout = self._functions, self._layout
        self._go_to(point.z)
        functions.values.update()
        lam_x, lam_g = np.zeros(functions.n), np.zeros(functions.m)
        transfer.unload_multipliers(self._selection, self.bounds, self.units, point, lam_x, lam_g)
        if len(layout.fixed):
            functions.first.update()
            lam_x[layout.fixed] = -self._user_gradient()[layout.fixed]
            transfer.close_stationarity(layout.fixed_jacobian, functions.jacobian, lam_g, lam_x)
        return lam_x, lam_g
