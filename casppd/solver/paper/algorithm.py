"""Algorithm 1 as the paper has it, with the four enhancements of its Section 4."""

from dataclasses import dataclass

import numpy as np

from casppd.arrays import EPSILON, Floats, largest
from casppd.linalg.kkt import Inertia
from casppd.solver.inner.barrier import final_tau
from casppd.solver.inner.convexify import Convexifier
from casppd.solver.inner.path_following import follow_path, start_at_centre
from casppd.solver.inner.subproblem import Subproblem
from casppd.solver.paper.line_search import LineSearch
from casppd.solver.paper.watchdog import Watchdog
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind, StepReport
from casppd.solver.state.optimality import Errors, OptimalityTest
from casppd.solver.state.placement import COLD_PUSH, place
from casppd.solver.state.point import Point, move
from casppd.solver.state.settings import PAPER_WEIGHT
from casppd.solver.state.stage import Stage
from casppd.solver.state.status import Status
from casppd.solver.state.verdict import DIVERGED

INNER_TOLERANCE = 0.01  # of tol
FALLBACK_SHIFTS = (0.0, *np.logspace(-10, 2, 5).tolist())  # where rounding or rho = 0 leaves P(H) singular
MOST_INNER_STEPS = 200
IDLE_STEPS = 10


@dataclass(frozen=True)
class Enhancements:
    """Each can be left out, to show what it is worth."""

    extension: bool = True
    watchdog: bool = True
    newton_step: bool = True


ALL_ENHANCEMENTS = Enhancements()


class PaperMethod:
    def __init__(self, form: Form, monitor: Monitor, enhancements: Enhancements = ALL_ENHANCEMENTS) -> None:
        self._form, self._monitor, self._enhancements = form, monitor, enhancements
        self.subproblem = Subproblem(form, monitor)
        self._convexifier = Convexifier(form, self.subproblem, monitor)
        self._test = OptimalityTest(form, monitor.settings)
        self._primal = form.new_point()
        self._set_tau(form.tau or PAPER_WEIGHT)

    def _set_tau(self, tau: float) -> None:
        form, enhancements = self._form, self._enhancements
        self.stage = Stage(form.omega, tau, np.zeros(len(form.bounds.sign)))
        self._line = LineSearch(form, self._monitor, self.stage, enhancements.extension)
        self._watchdog = Watchdog(form, self._line, enhancements.watchdog)

    @property
    def point(self) -> Point:
        return self._line.point

    def start(self) -> bool:
        form, tau = self._form, self.stage.tau
        point = place(form, form.guess, tau)
        if point is None or (point.gap <= 2 * tau).any():
            point = place(form, form.guess, COLD_PUSH)
        if point is None:
            return False
        self._line.point = point
        self._lower_tau(self._test.measure(self.primal_point(), self.stage))
        point.data[:] = self.primal_point().data
        return True

    def run(self) -> Status:
        if not self.start():
            return Status.INVALID_NUMBER
        monitor, step, idle, least_norm = self._monitor, StepReport(), 0, np.inf
        while not self._has_converged(step):
            if largest(self.point.z) > DIVERGED:
                return Status.DIVERGING
            monitor.begin_iteration()
            before = self._line.phi(self.point)
            if not self.solve_subproblem():
                return Status.STEP_FAILED
            step = self._watchdog.step(self._primal, self.subproblem.direction)._replace(shift=self.subproblem.shift)
            if self._enhancements.newton_step and self._newton_step():
                step = step._replace(kind=StepKind.EXTRA_NEWTON)
            # Once phi is flat to rounding, only its gradient can show progress.
            moving = abs(self._line.phi(self.point) - before) > self._line.noise(before) or self._norm < least_norm
            idle, least_norm = 0 if moving else idle + 1, min(least_norm, self._norm)
            if idle == IDLE_STEPS:
                return Status.STALLED
        return Status.SOLVED

    def primal_point(self) -> Point:
        """The iterate with the multipliers that z alone implies: y = c / omega and mu = tau / gap."""
        primal = self._primal
        primal.data[:] = self.point.data
        np.divide(primal.c, self.stage.penalty, out=primal.y)
        np.divide(self.stage.tau, primal.gap, out=primal.mu)
        return primal

    def phi_gradient(self) -> Floats:
        self._test.measure(self.primal_point(), self.stage)
        return self._test.residuals.gradient

    def _has_converged(self, step: StepReport) -> bool:
        """Line 3, or the primal-dual test where rounding in c / omega and tau / gap keeps it from holding."""
        monitor = self._monitor
        self._norm = monitor.gradient_norm = float(np.linalg.norm(self.phi_gradient()))
        point = self._primal if self._norm <= monitor.settings.tol else self.point
        errors = self._test.measure(point, self.stage)
        monitor.record(point, errors, self.stage.tau, step)
        if errors.error <= monitor.settings.tol:
            monitor.keep(point, errors)
        elif len(point.mu) and errors.is_feasible and errors.stationarity <= monitor.settings.acceptable_tol:
            self._lower_tau(errors)
        return errors.error <= monitor.settings.tol

    def _lower_tau(self, errors: Errors) -> None:
        """Unless the user has fixed it, to what the test asks for at the start, and then at a minimiser of phi."""
        tau = final_tau(self._form.tau, self._monitor.settings.tol, errors.product_size)
        if tau < self.stage.tau / 2:
            point = self.point
            self._set_tau(tau)
            self._line.point = point

    def solve_subproblem(self) -> bool:
        """Lines 4 to 8: leave the step v in subproblem.direction."""
        subproblem, primal = self.subproblem, self.primal_point()
        self._convexifier.load(primal)
        subproblem.begin(primal, self.stage)
        subproblem.inner.mu[:] = EPSILON * primal.gap  # M has no barrier terms
        if not self._convexifier.is_convex(0.0):
            self._convexifier.project(1.0)
        tolerance = INNER_TOLERANCE * self._monitor.settings.tol
        for shift in FALLBACK_SHIFTS:
            subproblem.shift = shift
            subproblem.begin(primal, self.stage)
            if start_at_centre(self._form, primal, subproblem) and follow_path(subproblem, tolerance, MOST_INNER_STEPS):
                return True
        return False

    def _newton_step(self) -> bool:
        """Section 4.3: a Newton step on grad phi = 0 with the exact Hessian, kept if it lowers phi."""
        subproblem, primal, form = self.subproblem, self.primal_point(), self._form
        if not form.has_hessian:
            return False
        self._convexifier.load(primal)
        subproblem.begin(primal, self.stage)
        subproblem.shift = 0.0
        subproblem.linearise()
        if subproblem.factorise(True) is Inertia.SINGULAR:
            return False
        newton = subproblem.refined(subproblem.aim(self.stage.tau, 0.0))
        if newton is None or newton.primal < 1.0:
            return False
        subproblem.advance(newton, 1.0, 1.0)
        move(form.bounds, primal, subproblem.direction, 1.0, self.stage.tau, self._line.trial)
        phi = self._line.phi(self.point)
        # Near the minimiser phi changes by less than its rounding, and the step is taken on trust.
        return self._line.accept(phi + self._line.noise(phi))
