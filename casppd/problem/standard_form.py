"""One solve's problem in the solver's form: scaled, with slacks, and without fixed variables."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel
from casppd.problem.arguments import Arguments
from casppd.problem.functions import Functions
from casppd.problem.guess import nearby_guesses
from casppd.problem.layout import Layout
from casppd.problem.scaling import scale_functions, scale_variables
from casppd.problem.simple_bounds import Limits
from casppd.solver.form import Units
from casppd.solver.point import Bounds, Point, push_inside
from casppd.solver.settings import Settings
from casppd.solver.start import COLD_PUSH, WARM_PUSH


@kernel
def _scatter(source: Floats, scale: Floats, index: Indices, out: Floats) -> bool:
    """out[index] = source * scale; True if that changes anything."""
    changed = False
    for k in range(len(index)):
        value = source[k] * scale[k]
        changed |= value != out[index[k]]
        out[index[k]] = value
    return changed


@kernel
def _gather(source: Floats, index: Indices, scale: Floats, factor: float, out: Floats) -> bool:
    """out = source[index] * scale * factor; True if all is finite."""
    probe = 0.0
    for k in range(len(index)):
        out[k] = source[index[k]] * scale[k] * factor
        probe += 0.0 * out[k]
    return probe == 0.0


@kernel
def _gather_rows(g: Floats, rows: Indices, slack_row: Indices, units: Units, z: Floats, c: Floats) -> bool:
    probe = 0.0
    for i in range(len(rows)):
        c[i] = g[rows[i]] * units.row[i] - units.target[i]
        probe += 0.0 * c[i]
    core = len(z) - len(slack_row)
    for k in range(len(slack_row)):
        c[slack_row[k]] -= z[core + k]
    return probe == 0.0


@kernel
def _gather_hessian(source: Floats, index: Indices, slot: Indices, scale: Floats, factor: float, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = 0.0
    for k in range(len(index)):
        value = source[index[k]] * scale[slot[k]] * factor
        out[slot[k]] = value if abs(value) < np.inf else 0.0


class StandardForm:
    """Implements solver.form.Form."""

    def __init__(
        self,
        functions: Functions,
        layout: Layout,
        limits: Limits,
        arguments: Arguments,
        settings: Settings,
        regulariser: Any,
        helper: Executor | None,
    ) -> None:
        self._functions, self._layout, self._limits = functions, layout, limits
        self._regulariser, self._helper = regulariser, helper
        self.n, self.m, self.kkt, self.projection = layout.n, layout.m, layout.kkt, layout.projection
        self.is_quadratic, self.has_hessian = functions.is_quadratic, functions.second is not None
        self.gradient = np.zeros(self.n)
        self.objective_weight = 1.0
        self.kkt.reset()
        functions.lam_g.fill(0.0)

        origin, sign = layout.bound_origin, layout.bound_sign
        lower, upper = limits.lower[origin], limits.upper[origin]
        unscaled = Bounds(layout.bound_variable, sign, np.where(sign > 0.0, lower, upper), upper - lower)
        is_warm = bool(arguments.lam_g0.any() or arguments.lam_x0.any())
        guess = self._find_guess(arguments.x0, unscaled, WARM_PUSH if is_warm else COLD_PUSH)
        self.is_valid = guess is not None
        scaled = self.is_valid and settings.method == "staged"
        self.units = units = self._choose_units(scaled)

        factor = units.variable[layout.bound_variable]
        self.bounds = unscaled._replace(value=unscaled.value / factor, width=unscaled.width / factor)
        self.guess = np.zeros(self.n) if guess is None else guess / units.variable
        self.multiplier_guess = arguments.lam_g0[layout.rows] * units.objective / units.row if is_warm else None
        self.omega = settings.omega / units.objective * units.row**2
        self.tau = settings.tau * units.objective
        self._jacobian_scale = units.row[layout.jacobian_row] * units.variable[layout.jacobian_column]
        self._hessian_scale = units.variable[layout.hessian_row] * units.variable[layout.hessian_column]

    def _find_guess(self, x0: Floats, bounds: Bounds, push: float) -> Floats | None:
        """The user's guess if, pushed inside, it has finite values and derivatives; else a point nearby."""
        functions, layout, (lower, upper, _, _) = self._functions, self._layout, self._limits
        free, gap, ones = layout.free, np.empty(len(bounds.value)), np.ones(max(self.n, len(layout.jacobian_source)))
        functions.x[:] = lower[: functions.n]
        z = np.zeros(self.n)

        def is_usable(x: Floats, push: float) -> bool:
            z[: layout.core] = x
            push_inside(bounds, z, gap, push)
            functions.x[free] = z[: layout.core]
            functions.moved()
            functions.values.update()
            if not (np.isfinite(functions.f[0]) and np.isfinite(functions.g[layout.rows]).all()):
                return False
            functions.first.update()
            return _gather(functions.gradient, free, ones, 1.0, self.gradient) and _gather(
                functions.jacobian, layout.jacobian_source, ones, 1.0, self.kkt.jacobian
            )

        x = x0[free]
        if is_usable(x, push):
            z[: layout.core] = x
            return z
        x = z[: layout.core].copy()
        for candidate in (x, *(nearby_guesses(x, lower[free], upper[free]) if layout.core else ())):
            if is_usable(candidate, COLD_PUSH):
                return z
        is_usable(x, COLD_PUSH)  # leaves the values there for the diagnosis
        return None

    def _choose_units(self, scaled: bool) -> Units:
        functions, layout, (lower, upper, _, _) = self._functions, self._layout, self._limits
        variable, row, objective = np.ones(self.n), np.ones(self.m), 1.0
        if scaled:
            scale_variables(functions.x, lower, upper, layout.free, variable)
            gradient, entries = self.gradient[: layout.core], (layout.jacobian_row, layout.jacobian_column)
            objective = scale_functions(gradient, self.kkt.jacobian, *entries, variable, row)
            variable[layout.core :] = 1.0 / row[layout.slack_row]
        target = lower[functions.n :][layout.rows] * row
        target[layout.slack_row] = 0.0
        return Units(variable, row, target, objective)

    def _go_to(self, z: Floats) -> None:
        if _scatter(z, self.units.variable, self._layout.free, self._functions.x):
            self._functions.moved()

    def _set_multipliers(self, y: Floats) -> None:
        functions, weight = self._functions, self.objective_weight * self.units.objective
        if _scatter(y, self.units.row, self._layout.rows, functions.lam_g) or functions.lam_f[0] != weight:
            functions.lam_f[0] = weight
            functions.multipliers_changed()

    def evaluate(self, point: Point) -> bool:
        functions, layout = self._functions, self._layout
        self._go_to(point.z)
        functions.values.update()
        point.f[1] = f = float(functions.f[0])
        if self._regulariser is not None:
            f += float(functions.x @ (self._regulariser @ functions.x)) / 2
        point.f[0] = f * self.units.objective * self.objective_weight
        return _gather_rows(functions.g, layout.rows, layout.slack_row, self.units, point.z, point.c) and abs(f) < np.inf

    def complete(self, z: Floats) -> None:
        functions, layout = self._functions, self._layout
        if len(layout.slack_row):
            self._go_to(z)
            functions.values.update()
            z[layout.core :] = functions.g[layout.rows[layout.slack_row]] / self.units.variable[layout.core :]

    def differentiate(self, point: Point) -> bool:
        functions, layout = self._functions, self._layout
        self._go_to(point.z)
        if self._helper is not None and functions.second is not None and not functions.first.current:
            # The Hessian at this point is nearly always wanted next.
            self._set_multipliers(point.y)
            hessian = self._helper.submit(functions.second.update)
            try:
                functions.first.update()
            finally:
                hessian.result()
        functions.first.update()
        weight = self.objective_weight * self.units.objective
        return _gather(self._user_gradient(), layout.free, self.units.variable, weight, self.gradient) and _gather(
            functions.jacobian, layout.jacobian_source, self._jacobian_scale, 1.0, self.kkt.jacobian
        )

    def _user_gradient(self) -> Floats:
        functions = self._functions
        return functions.gradient if self._regulariser is None else functions.gradient + self._regulariser @ functions.x

    def load_hessian(self, z: Floats, y: Floats) -> None:
        functions, layout, hessian = self._functions, self._layout, self.kkt.hessian
        if functions.second is not None:
            self._go_to(z)
            self._set_multipliers(y)
            functions.second.update()
        scale = self._hessian_scale
        _gather_hessian(functions.hessian, layout.hessian_source, layout.hessian_slot, scale, functions.hessian_factor(), hessian)
        if count := len(layout.regulariser):
            hessian[-count:] = layout.regulariser * scale[-count:] * (self.objective_weight * self.units.objective)

    def to_user(self, point: Point) -> tuple[Floats, Floats]:
        """Leave the functions evaluated at the point, and return (lam_x, lam_g)."""
        functions, layout, units = self._functions, self._layout, self.units
        self._go_to(point.z)
        functions.values.update()
        lam_x, lam_g = np.zeros(functions.n), np.zeros(functions.m)
        lam_g[layout.rows] = point.y * units.row / units.objective
        pressure = np.bincount(layout.bound_variable, layout.bound_sign * point.mu, self.n)
        lam_x[layout.free] = (pressure / units.variable)[: layout.core] / -units.objective
        if len(layout.fixed):
            functions.first.update()
            weights = lam_g[functions.jacobian_row]
            # A row without a multiplier adds nothing, even where its derivative is not finite.
            terms = np.multiply(functions.jacobian, weights, out=np.zeros(len(weights)), where=weights != 0.0)
            residual = self._user_gradient() + np.bincount(functions.jacobian_column, terms, functions.n)
            lam_x[layout.fixed] = -residual[layout.fixed]
        return lam_x, lam_g
