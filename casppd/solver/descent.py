"""One outer iteration of the staged method: convexify, solve the subproblem roughly, search the line."""

from casppd.linalg.kkt import Inertia
from casppd.solver.convexify import Convexifier
from casppd.solver.form import Form
from casppd.solver.line_search import LineSearch
from casppd.solver.monitor import Monitor, StepReport
from casppd.solver.point import Point, new_point
from casppd.solver.stage import Stage
from casppd.solver.subproblem import StepLengths, Subproblem

BOUNDARY_FRACTION = 0.99
CLOSEST_FRACTION = 1e-8
MOST_INNER_STEPS = 5
INNER_REMAINDER = 0.5  # of the subproblem's residual, at which the inner iteration has done enough
CORRECT_BELOW = 0.9
CORRECTION_GAIN = 1.0

SHORT_STEP = 0.1
FIRST_PROXIMAL = 1e-4
PROXIMAL_GROWTH = 10.0
PROXIMAL_DECAY = 10.0
SMALLEST_PROXIMAL = 1e-8
MOST_RETRIES = 6
RETRY_GROWTH = 100.0


class Descent:
    """Owns the iterate, `point`, at which the form is always differentiated."""

    def __init__(self, form: Form, monitor: Monitor, point: Point, relaxed: bool = True) -> None:
        self.form, self.monitor, self.point = form, monitor, point
        self.trial = new_point(form.n, form.m, len(point.gap))
        self.subproblem = Subproblem(form, monitor)
        self.convexifier = Convexifier(form, self.subproblem, monitor)
        self.line_search = LineSearch(form, self.subproblem, relaxed)
        self.proximal = 0.0  # a shift that grows after short steps, like a shrinking trust region
        self.most_inner_steps = MOST_INNER_STEPS

    def accept_trial(self) -> None:
        self.point, self.trial = self.trial, self.point

    def step(self, stage: Stage, least_shift: float = 0.0) -> StepReport | None:
        """Move to a better point of this stage; None if there is none to be found."""
        self.monitor.begin_iteration()
        self.convexifier.load(self.point)
        for _ in range(MOST_RETRIES):
            self.subproblem.begin(self.point, stage)
            if not self.convexifier.factorise(max(self.proximal, least_shift)):
                return None
            shift = self.subproblem.shift
            reach = self._find_direction(stage)
            accepted = reach and self.line_search.search(self.point, stage, self.trial)
            if reach and accepted:
                self._adapt_proximal(accepted.alpha, shift)
                self.accept_trial()
                alpha = accepted.alpha * reach[0]
                return StepReport(accepted.change, shift, alpha, reach[1], accepted.trials, accepted.kind)
            self.proximal = max(FIRST_PROXIMAL, RETRY_GROWTH * shift)
        return None

    def _adapt_proximal(self, alpha: float, shift: float) -> None:
        if alpha < SHORT_STEP:
            self.proximal = max(FIRST_PROXIMAL, PROXIMAL_GROWTH * self.proximal)
        elif alpha == 1.0:
            self.proximal = self.proximal / PROXIMAL_DECAY if self.proximal > SMALLEST_PROXIMAL else 0.0

    def _find_direction(self, stage: Stage) -> tuple[float, float] | None:
        """Take inner steps until the bounds no longer block them; return the primal and dual share covered."""
        subproblem = self.subproblem
        fraction = 1.0 - max(min(1.0 - BOUNDARY_FRACTION, stage.tau), CLOSEST_FRACTION)
        primal_left = dual_left = 1.0
        for count in range(self.most_inner_steps):
            if count:
                subproblem.linearise()
                if subproblem.factorise() is not Inertia.CONVEX:
                    break
            lengths = self._aim(stage.tau, fraction)
            if lengths is None:
                if count == 0:
                    return None
                break
            subproblem.advance(lengths.primal, lengths.dual)
            primal_left *= 1.0 - lengths.primal
            dual_left *= 1.0 - lengths.dual
            if primal_left <= INNER_REMAINDER:
                break
        if self.line_search.descends(self.point, stage) or (count == 0 and not self._corrected):
            return 1.0 - primal_left, 1.0 - dual_left
        # Only the first Newton step is certain to descend.
        subproblem.begin(self.point, stage)
        subproblem.linearise()
        if count and subproblem.factorise() is not Inertia.CONVEX:
            return None
        lengths = subproblem.aim(stage.tau, fraction)
        if lengths is None:
            return None
        subproblem.advance(lengths.primal, lengths.dual)
        self.line_search.descends(self.point, stage)
        return lengths.primal, lengths.dual

    def _aim(self, tau: float, fraction: float) -> StepLengths | None:
        """The Newton step, with Mehrotra's correction where a bound blocks it and the correction helps."""
        subproblem = self.subproblem
        plain = subproblem.aim(tau, fraction)
        self._corrected = False
        if plain is None or min(plain.primal, plain.dual) >= CORRECT_BELOW:
            return plain
        corrected = subproblem.aim(tau, fraction, correction=plain.primal * plain.dual)
        if corrected and corrected.primal * corrected.dual > CORRECTION_GAIN * plain.primal * plain.dual:
            self._corrected = True
            return corrected
        return subproblem.aim(tau, fraction)
