"""One outer iteration of the staged method: convexify, solve the subproblem roughly, search the line."""

import math
from typing import NamedTuple

from casppd.arrays import largest
from casppd.compilation import kernel, record, subroutine
from casppd.solver.inner.convexify import Convexifier
from casppd.solver.inner.moves import Move
from casppd.solver.inner.path_following import margin_for
from casppd.solver.inner.subproblem import Subproblem
from casppd.solver.staged.line_search import MOST_TRIALS, LineSearch
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepReport
from casppd.solver.state.point import Point, new_point
from casppd.solver.state.stage import Stage

MOST_INNER_STEPS = 3
INNER_REMAINDER = 0.5  # of the subproblem's residual, at which the inner iteration has done enough

# A corrector costs a back-solve, and is tried while a step is short or leaves products far above tau.
MOST_CORRECTORS = 3
MOST_CORRECTORS_IF_DENSE, DENSE = 8, 400  # operations for each entry of L, from which a back-solve is far cheaper
LONG_STEP = 0.9
CENTRED = 5.0
STRETCH, REACH = 1.5, 0.2  # a centrality corrector aims at STRETCH * length + REACH

SHORT_STEP = 0.1
WILD_STEP, WILD_TRIALS = 1e5, 4  # times the size of the point; after so many, such a step is damped instead
FIRST_PROXIMAL = 1e-4
PROXIMAL_FACTOR = 10.0
SMALLEST_PROXIMAL = 1e-8
MOST_RETRIES = 6
RETRY_GROWTH = 100.0


class _Covered(NamedTuple):
    """The shares of the subproblem's residuals that the inner steps have removed."""

    primal: float
    dual: float


@record
class Descent:
    """Owns the iterate, `point`, at which the form is always differentiated."""

    monitor: Monitor
    point: Point
    trial: Point
    subproblem: Subproblem
    convexifier: Convexifier
    line_search: LineSearch
    _most_correctors: int
    proximal: float  # a shift that grows after short steps, like a shrinking trust region

    def __init__(self, form: Form, monitor: Monitor, point: Point, may_project: bool = True) -> None:
        self.form, self.monitor, self.point = form, monitor, point
        self.trial = new_point(form.n, form.m, len(point.gap))
        self.subproblem = Subproblem(form, monitor)
        self.convexifier = Convexifier(form, self.subproblem, monitor, may_project)
        self.line_search = LineSearch(form, self.subproblem, monitor)
        analysis, self.proximal = form.kkt.analysis, 0.0
        is_dense = analysis.operations > DENSE * analysis.factor_entries
        self._most_correctors = MOST_CORRECTORS_IF_DENSE if is_dense else MOST_CORRECTORS

    def accept_trial(self) -> None:
        self.point, self.trial = self.trial, self.point

    @kernel
    def step(self, stage: Stage, least_shift: float) -> StepReport | None:
        """Move to a better point of this stage; None if there is none to be found."""
        self.monitor.begin_iteration()
        self.convexifier.load(self.point)
        for _ in range(MOST_RETRIES):
            self.subproblem.begin(self.point, stage)
            if not self.convexifier.factorise(max(self.proximal, least_shift)):
                return None
            shift = self.subproblem.shift
            covered = self._find_direction(stage)
            trials = WILD_TRIALS if self.proximal == 0.0 and self._is_wild() else MOST_TRIALS
            accepted = None if covered is None else self.line_search.search(self.point, stage, self.trial, trials)
            if covered is not None and accepted is not None:
                alpha = accepted.alpha
                if alpha < SHORT_STEP:
                    self.proximal = max(FIRST_PROXIMAL, PROXIMAL_FACTOR * self.proximal)
                elif alpha == 1.0:
                    self.proximal = self.proximal / PROXIMAL_FACTOR if self.proximal > SMALLEST_PROXIMAL else 0.0
                self.accept_trial()
                return StepReport(
                    accepted.change,
                    shift,
                    alpha * covered.primal,
                    covered.dual,
                    accepted.trials,
                    accepted.kind,
                    accepted.is_corrected,
                )
            self.proximal = max(FIRST_PROXIMAL, RETRY_GROWTH * shift)
        return None

    @subroutine
    def _is_wild(self) -> bool:
        """If little of such a step is good, it has come from a nearly singular matrix, and points anywhere."""
        step, z, longest = self.subproblem.direction.step, self.point.z, 0.0
        for j in range(len(z)):
            longest = max(longest, abs(step[j]))
        return longest > WILD_STEP * max(1.0, largest(z))

    @subroutine
    def _find_direction(self, stage: Stage) -> _Covered | None:
        """Take inner steps until the bounds no longer block them."""
        subproblem, margin = self.subproblem, margin_for(stage.tau)
        primal_left = dual_left = 1.0
        is_newton_step = False
        for count in range(MOST_INNER_STEPS):
            if count:
                subproblem.load_diagonal()
                if not subproblem.turns_out_convex():
                    break
            subproblem.load_residual()
            newton = subproblem.aim(stage.tau, margin)
            if newton is None:
                if count == 0:
                    return None
                break
            move, is_corrected = self._corrected(newton, stage.tau, margin)
            is_newton_step = count == 0 and not is_corrected
            subproblem.advance(move, move.primal, move.dual)
            primal_left *= 1.0 - move.primal
            dual_left *= 1.0 - move.dual
            if primal_left <= INNER_REMAINDER:
                break
        if self.line_search.descends(self.point, stage) or is_newton_step:
            return _Covered(1.0 - primal_left, 1.0 - dual_left)
        return self._take_newton_step(stage, refactorise=count > 0)

    @subroutine
    def _take_newton_step(self, stage: Stage, refactorise: bool) -> _Covered | None:
        """Only the plain first step is certain to descend."""
        subproblem = self.subproblem
        subproblem.begin(self.point, stage)
        subproblem.linearise()
        if refactorise and not subproblem.turns_out_convex():
            return None
        move = subproblem.aim(stage.tau, margin_for(stage.tau))
        if move is None:
            return None
        subproblem.advance(move, move.primal, move.dual)
        self.line_search.descends(self.point, stage)
        return _Covered(move.primal, move.dual)

    @subroutine
    def _corrected(self, move: Move, tau: float, margin: float) -> tuple[Move, bool]:
        """The best move, and whether it is another."""
        for count in range(self._most_correctors):
            if min(move.primal, move.dual) >= LONG_STEP and move.largest_product <= CENTRED * tau:
                return move, count > 0
            if count == 0:
                better = self.subproblem.correct(tau, margin, move, math.sqrt(move.primal * move.dual))
            else:
                primal, dual = min(1.0, STRETCH * move.primal + REACH), min(1.0, STRETCH * move.dual + REACH)
                better = self.subproblem.recentre(tau, margin, move, primal, dual)
            if better is None or better.primal * better.dual < move.primal * move.dual:
                return move, count > 0
            move = better
        return move, True
