"""Choosing H~: the exact Hessian if the subproblem is convex with it, else one that is changed just enough."""

import numpy as np

from casppd.arrays import NOISE, Floats, largest
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.kkt import Inertia
from casppd.solver.inner.quasi_newton import LimitedMemoryBFGS
from casppd.solver.inner.subproblem import Subproblem
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.point import Point

# The schedule of diagonal shifts follows Waechter and Biegler 2006, Algorithm IC.
FIRST_SHIFT = 1e-4
SMALLEST_SHIFT = 1e-20
LARGEST_SHIFT = 1e30
FAST_GROWTH = 100.0  # of any shift, while nothing is known of the size that it needs
GROWTH = 8.0
DECAY = 3.0
ACCELERATION = 2.0  # of the decay, while each first try succeeds

# Beyond theta = 1 a negative eigenvalue becomes positive, where zero would leave the step unbounded.
LARGEST_THETA = 4.0
THETA_DECAY = 2.0
THETA_GROWTH = THETA_DECAY**2  # so that a try that fails still ends above the last theta

FIRST_DUAL_SHIFT = 1e-12
LARGEST_DUAL_SHIFT = 1e-2


@record
class Convexifier:
    """Loads H~ = H + theta (P(H) - H) + shift I and factorises, remembering what the last iterate needed."""

    changed: bool  # whether H~ differs from H
    is_projected: bool  # whether it does so by the projection
    _form: Form
    _subproblem: Subproblem
    _monitor: Monitor
    _quasi_newton: LimitedMemoryBFGS | None
    _exact: Floats
    _correction: Floats
    _may_project: bool
    _has_correction: bool  # for the loaded Hessian
    _last_theta: float
    _last_shift: float
    _decay: float
    _skip_exact: bool

    def __init__(self, form: Form, subproblem: Subproblem, monitor: Monitor) -> None:
        self._form, self._subproblem, self._monitor = form, subproblem, monitor
        self._quasi_newton = None if form.has_hessian else LimitedMemoryBFGS(form)
        entries = 0 if form.projection is None else len(form.projection.rows)
        self._exact = np.empty(entries)
        self._correction = np.empty(entries)
        self.reset(True)

    @kernel
    def reset(self, may_project: bool) -> None:
        self._may_project = may_project and self._form.projection is not None
        self._last_shift = 0.0
        self._decay = DECAY
        self._last_theta = THETA_DECAY  # so that the first try is the projection itself
        self._skip_exact = self.changed = self.is_projected = self._has_correction = False
        if self._quasi_newton is not None:
            self._quasi_newton.reset()

    @kernel
    def load(self, point: Point) -> None:
        """Load the exact Hessian at the point, or its quasi-Newton model."""
        model = self._quasi_newton
        if model is None:
            self._form.load_hessian(point)
        else:
            model.load(point)
        self._has_correction = False

    @kernel
    def project(self, theta: float) -> bool:
        """Move the loaded Hessian by theta towards its projection; False if that changes nothing."""
        projection, hessian = self._form.projection, self._form.kkt.hessian
        if projection is None:
            return False
        started, exact, correction = self._monitor.now(), self._exact, self._correction
        if not self._has_correction:
            for k in range(len(exact)):
                exact[k] = hessian[k]
            projection.correction(exact, correction)
            self._has_correction = True
        for k in range(len(exact)):
            hessian[k] = exact[k] + theta * correction[k]
        self._monitor.projection_time += self._monitor.now() - started
        return largest(correction) != 0.0

    @kernel
    def is_convex(self, shift: float) -> bool:
        """Factorise with this shift. An inertia that only rounding can explain is cured in the rows."""
        subproblem = self._subproblem
        subproblem.shift = shift
        while True:
            subproblem.load_diagonal()
            inertia = subproblem.factorise(even_if_nonconvex=False)
            if inertia is not Inertia.SPOILED or subproblem.dual_shift >= LARGEST_DUAL_SHIFT:
                return inertia is Inertia.CONVEX
            subproblem.dual_shift = max(FIRST_DUAL_SHIFT, FAST_GROWTH * subproblem.dual_shift)

    @kernel
    def factorise(self, proximal: float) -> bool:
        """Factorise a convex subproblem whose shift is at least `proximal`; False if there is none."""
        self._subproblem.dual_shift = 0.0
        self.changed = self._skip_exact or not self.is_convex(proximal)
        self.is_projected = self.changed and self._may_project and self._try_projection(proximal)
        return not self.changed or self.is_projected or self._try_shifts(proximal)

    @kernel
    def shift_instead(self, proximal: float) -> bool:
        """Take back the projection, and factorise with a shift alone."""
        self.project(0.0)
        self.is_projected = False
        return self._try_shifts(proximal)

    @subroutine
    def _try_projection(self, proximal: float) -> bool:
        theta = max(NOISE, self._last_theta / THETA_DECAY)
        first = True
        while self.project(theta):
            if self.is_convex(proximal):
                self._last_theta, self._skip_exact = theta, not first
                return True
            if theta == LARGEST_THETA:
                break
            theta, first = min(LARGEST_THETA, THETA_GROWTH * theta), False
        self._last_theta = THETA_DECAY * LARGEST_THETA
        return False

    @subroutine
    def _try_shifts(self, proximal: float) -> bool:
        growth = GROWTH if self._last_shift else FAST_GROWTH
        shift = first = max(self._last_shift / self._decay, SMALLEST_SHIFT) if self._last_shift else FIRST_SHIFT
        shift = max(shift, proximal)
        while not self.is_convex(proximal + shift):
            shift *= growth
            if shift > LARGEST_SHIFT:
                return False
        # Where even last time's shift was barely enough, the exact Hessian will not do next time.
        self._skip_exact = shift > first and self._last_shift > 0.0
        self._decay = DECAY if shift > first else min(self._decay * ACCELERATION, FAST_GROWTH)
        self._last_shift = shift
        return True
