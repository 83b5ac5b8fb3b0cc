"""The staged method's few attempts, and the evidence that they leave if none finds a solution."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from casppd.arrays import Floats
from casppd.solver.staged.certificates import (
    LONG_ROUNDING,
    examine_escape,
    is_escaping,
    is_violation_convex,
    pull_back,
    rows_conflict,
    violates_curved_rows,
)
from casppd.solver.staged.feasibility import Feasibility, reduce_violation
from casppd.solver.staged.run import Ending, StagedRun
from casppd.solver.staged.start import BOLD, RELAXED, UNSCALED, Strategy, cold_start
from casppd.solver.state.form import Form, Units
from casppd.solver.state.monitor import Monitor, StepKind, StepReport
from casppd.solver.state.optimality import CLEAR, OptimalityTest
from casppd.solver.state.placement import COLD_PUSH, place
from casppd.solver.state.status import Status, Stop
from casppd.solver.state.verdict import Evidence, counts_as_feasible, failure_status, is_conclusive, is_doubtful

BEYOND_OBSTACLE = 10.0  # sizes; from nearer by, a run mostly finds the same local minimum of the violation
_START, _RETRY = StepReport(), StepReport(kind=StepKind.RETRY)


def _violation(run: StagedRun) -> float:
    """In the user's units."""
    return float(np.linalg.norm(run.descent.point.c / run.errors.units.row))


def _variables(run: StagedRun) -> Floats:
    """In the user's units."""
    return run.descent.point.z * run.errors.units.variable


def _rank(run: StagedRun) -> tuple[bool, float]:
    """The lowest feasible run first, and then the least infeasible."""
    return (False, run.descent.point.f[1]) if run.errors.is_feasible else (True, _violation(run))


class Attempts:
    """What follows a first run that has not plainly succeeded. `units` are those of the guess."""

    def __init__(self, form: Form, monitor: Monitor, test: OptimalityTest, units: Units) -> None:
        self._form, self._monitor, self._test, self._units = form, monitor, test, units
        self._evidence = Evidence()
        self._paused: dict[StagedRun, Ending] = {}
        self._infeasible: list[StagedRun] = []
        self._escaped: list[StagedRun] = []
        self._doubtful: list[StagedRun] = []

    def solve(self, first: StagedRun, first_ending: Ending) -> Status:
        """Leaves the point to return in monitor.best."""
        monitor = self._monitor
        earlier = [] if first_ending is Ending.NO_START else [(first, first_ending)]
        for run, ending in itertools.chain(earlier, self._further_runs()):
            if ending is Ending.SOLVED and not is_doubtful(run.errors, monitor.settings):
                monitor.keep(run.descent.point, run.errors)
                return Status.SOLVED
            if ending is Ending.SOLVED and self._confirms_doubtful_point(run):
                monitor.keep(run.descent.point, run.errors)
                return Status.ACCEPTABLE
            self._gather_evidence(run, ending)
            if is_conclusive(self._evidence) or run not in self._paused and self._has_acceptable_point():
                break
        status = failure_status(self._evidence) if monitor.records else Status.INVALID_NUMBER
        if status is Status.INFEASIBLE:
            return self._confirm_infeasibility()
        if status is Status.DIVERGING:
            lowest = min(self._escaped, key=lambda run: run.descent.point.f[1])
            monitor.keep(lowest.descent.point, lowest.errors)
        return status

    def _further_runs(self) -> Iterator[tuple[StagedRun, Ending]]:
        """Each start has its turn before any run that was paused may go on."""
        for guess, strategy in self._guesses():
            if run := self._begin_run(guess, strategy):
                yield run, run.run(_RETRY if self._monitor.records else _START, True)
        for run in sorted(self._paused, key=_rank):
            if self._is_worth_resuming(run):
                yield run, run.resume(self._paused.pop(run))

    def _begin_run(self, guess: Floats, strategy: Strategy) -> StagedRun | None:
        run = StagedRun(self._form, self._monitor, self._test)
        if not cold_start(run.descent, guess):
            return None
        run.begin(strategy, False)
        return run

    def _guesses(self) -> Iterator[tuple[Floats, Strategy]]:
        """Each is in the units that the form has when it is given."""
        form = self._form
        random = np.random.default_rng(0)
        # From the same guess, another strategy would most likely end at the same obstacle.
        is_obstructed = bool(self._infeasible)
        if is_obstructed:
            yield self._distant_guess(random, 1.0 if self._evidence.looks_convex else BEYOND_OBSTACLE), BOLD
        form.set_units(Units(np.ones(form.n), np.ones(form.m), np.empty(form.m), 1.0))
        yield form.guess, UNSCALED
        if not is_obstructed:
            yield self._distant_guess(random, 1.0), BOLD
        if not self._has_feasible_point():
            form.set_units(self._units)
            yield form.guess, RELAXED
        # The filter's steps can lead into a local minimum of the violation, which those that only lower it avoid.
        if not self._has_feasible_point() and not self._monitor.settings.omega:
            on_rows = self._move_guess_to_rows(CLEAR)
            if on_rows is not None:
                yield on_rows, BOLD

    def _move_guess_to_rows(self, reduction: float) -> Floats | None:
        """Where the violation has fallen by this factor; None if it does not."""
        form = self._form
        form.set_units(self._units)
        point = place(form, form.guess, COLD_PUSH)
        if point is None:
            return None
        outcome = reduce_violation(form, self._monitor, self._test, point, reduction)
        return point.z if outcome is Feasibility.RESTORED else None

    def _distant_guess(self, random: np.random.Generator, distance: float) -> Floats:
        """Each variable moves by up to this multiple of its size."""
        form = self._form
        form.set_units(self._units)
        return form.guess + random.uniform(-distance, distance, form.n)

    def _has_feasible_point(self) -> bool:
        best = self._monitor.best_errors
        return best is not None and counts_as_feasible(best, self._evidence, self._monitor.settings)

    def _has_acceptable_point(self) -> bool:
        best = self._monitor.best_errors
        return best is not None and best.is_acceptable and not is_doubtful(best, self._monitor.settings)

    def _confirms_doubtful_point(self, run: StagedRun) -> bool:
        """Runs that differ all reach a minimum that rounding blurs, but each stops elsewhere beside a singularity."""
        x, objective, sizes = _variables(run), run.descent.point.f[1], self._form.sizes
        reach = CLEAR * np.maximum(sizes.variable, np.abs(x - sizes.origin))
        for other in self._doubtful:
            is_same_point = (np.abs(_variables(other) - x) <= reach).all()
            if is_same_point or math.isclose(other.descent.point.f[1], objective, rel_tol=LONG_ROUNDING):
                return True
        return False

    def _is_worth_resuming(self, run: StagedRun) -> bool:
        if failure_status(self._evidence) is Status.INFEASIBLE:
            return _violation(run) < min(map(_violation, self._infeasible))
        return True

    def _gather_evidence(self, run: StagedRun, ending: Ending) -> None:
        form, evidence, point = self._form, self._evidence, run.descent.point
        if ending is Ending.SOLVED:
            self._doubtful.append(run)
        if ending in (Ending.CREEPING, Ending.JAMMED):
            self._paused[run] = ending
        if ending is Ending.STALLED and not run.errors.is_feasible:
            evidence.stalled_violations.append(_violation(run))
        if ending is Ending.LEAST_VIOLATION:
            self._infeasible.append(run)
            evidence.clear_violations += not self._test.measure_final(point).is_feasible
            evidence.has_conflict = rows_conflict(form, self._monitor, point)
            # Affine rows that seem to conflict without a certificate are only ill-conditioned.
            if violates_curved_rows(form, point):
                evidence.least_violations.append(_violation(run))
                evidence.looks_convex &= is_violation_convex(form, self._monitor, point)
        elif run.fall.is_sustained(point.f[1]) and is_escaping(form, point, run.fall.first, ending is Ending.RAN_AWAY):
            self._follow_escape(run)
        evidence.has_feasible_point = self._has_feasible_point()
        if self._has_acceptable_point() and not evidence.has_feasible_point:
            self._monitor.disprove_best()

    def _follow_escape(self, run: StagedRun) -> None:
        form, monitor, point = self._form, self._monitor, run.descent.point
        # Far out, rounding hides whether the rows can be met at all.
        if not self._has_feasible_point():
            self._move_guess_to_rows(0.0)
        form.set_units(run.errors.units)
        escape = examine_escape(form, monitor, point, run.fall.first)
        if not any(escape) and form.m:
            # Long steps leave curved rows behind. What counts is whether the objective stays low once they are met.
            pull_back(form, point, run.fall.first, self._units)
            run.errors = self._test.measure_final(point)
            reduce_violation(form, monitor, self._test, point, 0.0)
            if is_escaping(form, point, run.fall.first, False):
                escape = examine_escape(form, monitor, point, run.fall.first)
        if any(escape):
            self._escaped.append(run)
        self._evidence.has_ray |= escape.is_ray
        self._evidence.escapes += escape.is_along_rows

    def _confirm_infeasibility(self) -> Status:
        """Seek the least violation in the user's units. Under these other weights it may turn out to be zero."""
        form, monitor, run = self._form, self._monitor, min(self._infeasible, key=_violation)
        form.set_units(run.errors.units)
        point, outcome = run.descent.point, Feasibility.STATIONARY
        if np.ptp(form.units.row):
            with suppress(Stop):  # the verdict stands
                outcome = reduce_violation(form, monitor, self._test, point, 0.0, weight=form.units.row**2)
        form.differentiate(point)
        monitor.keep(point, self._test.measure_final(point))
        if outcome is not Feasibility.RESTORED:
            return Status.INFEASIBLE
        last = self._begin_run(point.z, BOLD)
        if last is None or last.run(_RETRY, False) is not Ending.SOLVED:
            return Status.STALLED
        monitor.keep(last.descent.point, last.errors)
        return Status.SOLVED
