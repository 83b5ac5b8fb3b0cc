"""One outer iteration of the staged method: convexify, solve the subproblem roughly, search the line."""

import math
from typing import NamedTuple

from casppd.arrays import NOISE, largest
from casppd.compilation import kernel, record, subroutine
from casppd.solver.inner.barrier import FIRST_TAU, GAIN, Barrier
from casppd.solver.inner.convexify import FAST_GROWTH, FIRST_SHIFT, Convexifier
from casppd.solver.inner.moves import BAND, Move
from casppd.solver.inner.path_following import SHORT_STEP, corrected, margin_for
from casppd.solver.inner.subproblem import Subproblem
from casppd.solver.staged.line_search import LineSearch
from casppd.solver.state.form import Form, distance_travelled
from casppd.solver.state.monitor import Monitor, StepReport
from casppd.solver.state.point import Point
from casppd.solver.state.stage import Stage

MOST_INNER_STEPS = 3
INNER_REMAINDER = 0.5  # of the subproblem's residual, at which the inner iteration has done enough

# A corrector costs a back-solve, and is tried while a step is short or leaves products far above tau.
MOST_CORRECTORS = 3
MOST_CORRECTORS_IF_DENSE, DENSE = 8, 400  # operations for each entry of L, from which a back-solve is far cheaper
LONG_STEP = 0.9
CENTRED = BAND / 2
STRETCH, REACH = 1.5, 0.2  # a centrality corrector aims at STRETCH * length + REACH

# The projection leaves no curvature where there was a negative one. A step that is this much longer than both the
# variables' sizes and the violation has gone that way.
OVERLONG_STEP = 30.0
PROXIMAL_FACTOR = 10.0
MOST_RETRIES = 6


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
    form: Form
    barrier: Barrier
    reach: float  # the share of the last step that the bounds allowed
    bias: float  # the most that its penalty would have left of a linearised row
    proximal: float  # a shift that grows after short steps, like a shrinking trust region
    _most_correctors: int

    def __init__(self, form: Form, monitor: Monitor, point: Point) -> None:
        self.form, self.monitor, self.point = form, monitor, point
        self.trial = form.scratch_point()
        self._points = (self.point, self.trial)  # or one would be freed while compiled code exchanges them
        self.subproblem = Subproblem(form, monitor)
        self.convexifier = Convexifier(form, self.subproblem, monitor)
        self.line_search = LineSearch(form, self.subproblem, monitor)
        self.barrier = Barrier(FIRST_TAU, False)
        analysis = form.kkt.analysis
        is_dense = analysis.operations > DENSE * analysis.factor_entries
        self._most_correctors = MOST_CORRECTORS_IF_DENSE if is_dense else MOST_CORRECTORS

    @kernel
    def reset(self, may_project: bool) -> None:
        """Forget all but the iterate."""
        self.subproblem.reset()
        self.convexifier.reset(may_project)
        self.line_search.reset()

    @kernel
    def begin_stages(self, tau: float, is_monotone: bool) -> None:
        self.barrier.reset(tau, is_monotone)
        self.line_search.forget()
        self.proximal = self.bias = 0.0
        self.reach = 1.0

    @kernel
    def accept_trial(self) -> None:
        self.point, self.trial = self.trial, self.point

    @kernel
    def step(self, stage: Stage, least_shift: float) -> StepReport | None:
        """Move to a better point of this stage; None if there is none to be found."""
        self.monitor.begin_iteration()
        self.convexifier.load(self.point)
        for _ in range(MOST_RETRIES):
            proximal = max(self.proximal, least_shift)
            self._begin(stage)
            if not self.convexifier.factorise(proximal):
                return None
            covered = self._find_direction(stage)
            if covered is not None and self.convexifier.is_projected and self._is_overlong():
                self._begin(stage)
                if not self.convexifier.shift_instead(proximal):
                    return None
                covered = self._find_direction(stage)
            report = None if covered is None else self._search(stage, covered)
            if report is not None:
                return report
            self.proximal = max(FIRST_SHIFT, FAST_GROWTH * self.subproblem.shift)
        return None

    @subroutine
    def _begin(self, stage: Stage) -> None:
        """At the iterate, with the lowest tau that the barrier allows."""
        stage.tau = self.barrier.least
        self.subproblem.begin(self.point, stage)

    @subroutine
    def _search(self, stage: Stage, covered: _Covered) -> StepReport | None:
        accepted = self.line_search.search(self.point, stage, self.trial)
        if accepted is None:
            return None
        if accepted.alpha < SHORT_STEP:
            self.proximal = max(FIRST_SHIFT, PROXIMAL_FACTOR * self.proximal)
        elif accepted.alpha == 1.0:
            self.proximal = self.proximal / PROXIMAL_FACTOR if self.proximal > NOISE else 0.0
        self.accept_trial()
        self.reach = covered.primal
        return StepReport(
            change=accepted.change,
            shift=self.subproblem.shift,
            alpha_primal=accepted.alpha * covered.primal,
            alpha_dual=covered.dual,
            trials=accepted.trials,
            kind=accepted.kind,
            is_corrected=accepted.is_corrected,
        )

    @subroutine
    def _is_overlong(self) -> bool:
        form, step, z = self.form, self.subproblem.direction.step, self.point.z
        longest = 0.0
        for j in range(len(z)):
            size = max(1.0, distance_travelled(form.sizes, form.units, z, j))
            longest = max(longest, abs(step[j]) / size)
        return longest > OVERLONG_STEP * max(1.0, largest(self.point.c))

    @subroutine
    def _find_direction(self, stage: Stage) -> _Covered | None:
        """Take inner steps until the bounds no longer block them."""
        subproblem = self.subproblem
        primal_left = dual_left = 1.0
        is_newton_step = False
        for count in range(MOST_INNER_STEPS):
            if count == 0:
                subproblem.load_first_residual()
            else:
                subproblem.linearise()
                if not subproblem.turns_out_convex():
                    break
            move, is_corrected = subproblem.aim(stage.tau, margin_for(stage.tau)), False
            if move is not None:
                aimed = stage.tau
                if count == 0:
                    self._steer(move, stage)
                chosen, is_corrected = self._corrected(move, stage.tau, margin_for(stage.tau), stage.tau > aimed)
                move = subproblem.refined(chosen)
            if move is None:
                if count == 0:
                    return None
                break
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
    def _steer(self, predictor: Move, stage: Stage) -> None:
        """Measure the penalty's bias, and let the barrier choose tau."""
        point, subproblem, n = self.point, self.subproblem, self.form.n
        bias = 0.0
        for i in range(len(point.y)):
            weight = stage.penalty[i] - self.form.omega[i]
            bias = max(bias, abs(weight * (point.y[i] + predictor.x[n + i]) - stage.shift[i]))
        self.bias = bias
        if len(point.gap) == 0:
            self.barrier.tau = stage.tau
            return
        total = 0.0
        for k in range(len(point.gap)):
            total += point.gap[k] * point.mu[k]
        gain = subproblem.cost_of_violation(predictor) + subproblem.promise(predictor)
        blocked_gain = (1.0 - predictor.primal) * gain
        stage.tau = self.barrier.choose(total / len(point.gap), predictor.mean_product, blocked_gain)

    @subroutine
    def _take_newton_step(self, stage: Stage, refactorise: bool) -> _Covered | None:
        """Only the plain first step is certain to descend."""
        subproblem = self.subproblem
        subproblem.begin(self.point, stage)
        subproblem.linearise()
        if refactorise and not subproblem.turns_out_convex():
            return None
        move = subproblem.refined(subproblem.aim(stage.tau, margin_for(stage.tau)))
        if move is None:
            return None
        subproblem.advance(move, move.primal, move.dual)
        self.line_search.descends(self.point, stage)
        return _Covered(move.primal, move.dual)

    @subroutine
    def _corrected(self, move: Move, tau: float, margin: float, is_predictor: bool) -> tuple[Move, bool]:
        """The best move, and whether it is another. A predictor was aimed at a lower tau, and has to be corrected."""
        if is_predictor:
            better = corrected(self.subproblem, tau, margin, move)
            move = move if better is None else better
        for count in range(1 if is_predictor else 0, self._most_correctors):
            if min(move.primal, move.dual) >= LONG_STEP and move.largest_product <= CENTRED * tau:
                return move, count > 0
            if count == 0:
                better = self.subproblem.correct(tau, margin, move, math.sqrt(move.primal * move.dual))
            else:
                better = self._recentre(move, tau, margin)
            if better is None or better.primal * better.dual < move.primal * move.dual:
                return move, count > 0
            move = better
        return move, True

    @subroutine
    def _recentre(self, move: Move, tau: float, margin: float) -> Move | None:
        primal = min(1.0, STRETCH * move.primal + REACH)
        dual = min(1.0, STRETCH * move.dual + REACH)
        return self.subproblem.recentre(tau, margin, move, primal, dual)

    @kernel
    def recentred(self, move: Move, tau: float, margin: float) -> Move:
        """A move that has had its first corrector, with further ones while it is short and they lengthen it."""
        for _ in range(1, self._most_correctors):
            if min(move.primal, move.dual) >= LONG_STEP:
                break
            better = self._recentre(move, tau, margin)
            if better is None or GAIN * better.primal * better.dual < move.primal * move.dual:
                break
            move = better
        return move
