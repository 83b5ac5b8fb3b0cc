"""One solve's problem in the solver's form: scaled, with slacks, and without fixed variables."""

from typing import Any

import numpy as np

from casppd.arrays import Floats, filled
from casppd.derivatives.functions import Functions
from casppd.problem import transfer
from casppd.problem.arguments import Arguments
from casppd.problem.guess import nearby_guesses
from casppd.problem.layout import Layout
from casppd.problem.scaling import SMALL_OBJECTIVE, scale_functions, scale_small_objective, scale_variables
from casppd.problem.simple_bounds import Limits
from casppd.solver.state.form import Units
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
    ) -> None:
        self._functions, self._layout, self._limits = functions, layout, limits
        self._selection, self._regulariser = layout.selection, regulariser
        self.n, self.m, self.kkt, self.projection = layout.n, layout.m, layout.kkt, layout.projection
        self.is_quadratic, self.has_hessian = functions.is_quadratic, functions.second is not None
        self.gradient, self.guess = np.zeros(self.n), np.zeros(self.n)
        self.objective_weight = 1.0
        self.kkt.reset()
        functions.x[:] = limits.lower[: functions.n]  # which the fixed variables keep
        functions.lam_g.fill(0.0)

        free, rows, slack_row, origins = self._selection
        self.bounds = Bounds(layout.bound_variable, layout.bound_sign, np.empty(len(origins)), np.empty(len(origins)))
        self.units = Units(filled(self.n, 1.0), filled(self.m, 1.0), limits.lower[functions.n :].take(rows), 1.0)
        self.units.target.put(slack_row, 0.0)
        transfer.load_bounds(self._selection, limits.lower, limits.upper, self.units, self.bounds)

        self.is_valid = False
        is_warm = np.count_nonzero(arguments.lam_g0) + np.count_nonzero(arguments.lam_x0) > 0
        self.is_valid = self._find_guess(arguments.x0.take(free), WARM_PUSH if is_warm else COLD_PUSH)
        if self.is_valid and settings.method == "staged":
            self._scale()
        _, row_scale, _, objective_scale = self.units
        self.multiplier_guess = arguments.lam_g0.take(rows) * objective_scale / row_scale if is_warm else None
        self.omega = settings.omega / objective_scale * row_scale**2 if settings.omega else np.zeros(self.m)
        self.tau = settings.tau * objective_scale

    def _find_guess(self, x: Floats, push: float) -> bool:
        """Keep the user's guess if, pushed inside, it has finite values and derivatives; else find a point nearby."""
        point, free = new_point(self.n, self.m, len(self.bounds.value)), self._selection.free
        pushed = point.z[: len(free)]

        def is_usable(candidate: Floats, push: float) -> bool:
            pushed[:] = candidate
            push_inside(self.bounds, point.z, point.gap, push)
            return self.evaluate(point) and self.differentiate(point)

        if is_usable(x, push):
            self.guess[: len(free)] = x
            return True
        x = pushed.copy()
        for candidate in nearby_guesses(x, self._limits.lower[free], self._limits.upper[free]):
            if is_usable(candidate, COLD_PUSH):
                self.guess[: len(free)] = pushed
                return True
        is_usable(x, COLD_PUSH)  # leaves the values there for the diagnosis
        return False

    def _scale(self) -> None:
        """From the derivatives that the search for a guess has left."""
        (free, _, slack_row, _), (lower, upper, _, _) = self._selection, self._limits
        variable, row, target, _ = self.units
        scale_variables(self._functions.x, lower, upper, free, variable)
        objective = scale_functions(self.gradient, self.kkt.jacobian, self._layout.jacobian, slack_row, variable, row)
        if abs(self._functions.f.item()) < SMALL_OBJECTIVE and objective == 1.0:
            objective = self._scale_small_objective()
        target *= row
        self.guess /= variable
        self.units = Units(variable, row, target, objective)
        transfer.load_bounds(self._selection, lower, upper, self.units, self.bounds)

    def _scale_small_objective(self) -> float:
        """A small gradient alone may just mean a good guess, so the Hessian has a say. Sums suit integrals."""
        functions, scale = self._functions, self.units.variable
        size = max(abs(functions.f.item()), float(np.abs(self.gradient) @ scale))
        if size >= SMALL_OBJECTIVE or functions.second is None or self._regulariser is not None:
            return 1.0
        functions.lam_f[0] = 1.0
        functions.second.update()
        layout = self._layout
        transfer.load_hessian(layout.hessian, layout.hessian_slot, functions.hessian, scale, 1.0, self.kkt.hessian)
        return scale_small_objective(max(size, float(np.abs(self.kkt.hessian).sum())))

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
        functions, (variable, row, _, objective) = self._functions, self.units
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
