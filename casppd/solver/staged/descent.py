"""One outer iteration of the staged method: convexify, solve the subproblem roughly, search the line."""

import math

from casppd.linalg.kkt import Inertia
from casppd.solver.inner.convexify import Convexifier
from casppd.solver.inner.path_following import margin_for
from casppd.solver.inner.subproblem import Move, Subproblem
from casppd.solver.staged.line_search import LineSearch
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepReport
from casppd.solver.state.point import Point, new_point
from casppd.solver.state.stage import Stage

MOST_INNER_STEPS = 3
INNER_REMAINDER = 0.5  # of the subproblem's residual, at which the inner iteration has done enough

# A corrector costs a back-solve, and is tried while a step is short or leaves products far above tau.
MOST_CORRECTORS = 3
LONG_STEP = 0.9
CENTRED = 5.0
STRETCH, REACH = 1.5, 0.2  # a centrality corrector aims at STRETCH * length + REACH

SHORT_STEP = 0.1
FIRST_PROXIMAL = 1e-4
PROXIMAL_FACTOR = 10.0
SMALLEST_PROXIMAL = 1e-8
MOST_RETRIES = 6
RETRY_GROWTH = 100.0


class Descent:
    """Owns the iterate, `point`, at which the form is always differentiated."""

    def __init__(self, form: Form, monitor: Monitor, point: Point, may_project: bool = True) -> None:
        self.form, self.monitor, self.point = form, monitor, point
        self.trial = new_point(form.n, form.m, len(point.gap))
        self.subproblem = Subproblem(form, monitor)
        self.convexifier = Convexifier(form, self.subproblem, monitor, may_project)
        self.line_search = LineSearch(form, self.subproblem, monitor)
        self.proximal = 0.0  # a shift that grows after short steps, like a shrinking trust region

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
            covered = self._find_direction(stage)
            accepted = covered and self.line_search.search(self.point, stage, self.trial)
            if covered and accepted:
                alpha, change, trials, kind, is_corrected = accepted
                if alpha < SHORT_STEP:
                    self.proximal = max(FIRST_PROXIMAL, PROXIMAL_FACTOR * self.proximal)
                elif alpha == 1.0:
                    self.proximal = self.proximal / PROXIMAL_FACTOR if self.proximal > SMALLEST_PROXIMAL else 0.0
                self.accept_trial()
                return StepReport(change, shift, alpha * covered[0], covered[1], trials, kind, is_corrected)
            self.proximal = max(FIRST_PROXIMAL, RETRY_GROWTH * shift)
        return None

    def _find_direction(self, stage: Stage) -> tuple[float, float] | None:
        """Take inner steps until the bounds no longer block them; return the primal and dual share covered."""
        subproblem, margin = self.subproblem, margin_for(stage.tau)
        primal_left = dual_left = 1.0
        is_newton_step = False
        for count in range(MOST_INNER_STEPS):
            if count:
                subproblem.linearise()
                if subproblem.factorise() is not Inertia.CONVEX:
                    break
            newton = subproblem.aim(stage.tau, margin)
            if newton is None:
                if count == 0:
                    return None
                break
            move = self._corrected(newton, stage.tau, margin)
            is_newton_step = count == 0 and move is newton
            subproblem.advance(move, move.primal, move.dual)
            primal_left *= 1.0 - move.primal
            dual_left *= 1.0 - move.dual
            if primal_left <= INNER_REMAINDER:
                break
        if self.line_search.descends(self.point, stage) or is_newton_step:
            return 1.0 - primal_left, 1.0 - dual_left
        return self._take_newton_step(stage, refactorise=count > 0)

    def _take_newton_step(self, stage: Stage, refactorise: bool) -> tuple[float, float] | None:
        """Only the plain first step is certain to descend."""
        subproblem = self.subproblem
        subproblem.begin(self.point, stage)
        subproblem.linearise()
        if refactorise and subproblem.factorise() is not Inertia.CONVEX:
            return None
        move = subproblem.aim(stage.tau, margin_for(stage.tau))
        if move is None:
            return None
        subproblem.advance(move, move.primal, move.dual)
        self.line_search.descends(self.point, stage)
        return move.primal, move.dual

    def _corrected(self, move: Move, tau: float, margin: float) -> Move:
        for count in range(MOST_CORRECTORS):
            if min(move.primal, move.dual) >= LONG_STEP and move.largest_product <= CENTRED * tau:
                break
            if count == 0:
                better = self.subproblem.aim(tau, margin, move, math.sqrt(move.primal * move.dual))
            else:
                primal, dual = (min(1.0, STRETCH * length + REACH) for length in (move.primal, move.dual))
                better = self.subproblem.recentre(tau, margin, move, primal, dual)
            if better is None or better.primal * better.dual < move.primal * move.dual:
                break
            move = better
        return move
