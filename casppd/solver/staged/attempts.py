"""The staged method from several starts: the guess as it deserves, then more cautious ones."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from casppd.arrays import largest
from casppd.solver.staged.feasibility import Feasibility, reduce_violation
from casppd.solver.staged.run import Ending, StagedRun
from casppd.solver.staged.start import Start, cold_start, warm_start
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import Monitor, StepKind, StepReport
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.status import Status, Stop

STRONG_PENALTY = 1e-11
FEASIBLE_FLIGHT = 1e-2  # relative violation
FIRST_REDUCTION = 1e-3  # of the violation, before the objective has a say
NEAR, FAR = 0.1, 1.0  # relative perturbations of the guess
IN_CONFLICT = 1e-6  # of the worst row's violation
SAME_VIOLATION = 0.01  # relative

_STATUSES = [Status[ending.name] for ending in Ending]
_START, _RETRY = StepReport(), StepReport(kind=StepKind.RETRY)


def _was_feasible(monitor: Monitor) -> bool:
    return monitor.best_errors is not None and monitor.best_errors.is_feasible


def _perturbed_start(form: Form, monitor: Monitor, radius: float) -> Start | None:
    noise = radius * np.random.default_rng(0).uniform(-1.0, 1.0, form.n) * np.maximum(1.0, np.abs(form.guess))
    return cold_start(form, monitor, form.guess + noise)


def _cautious_starts(form: Form, monitor: Monitor, test: OptimalityTest) -> Iterator[Start | None]:
    yield warm_start(form, monitor, test)
    yield cold_start(form, monitor, form.guess)
    if form.projection is not None and (start := cold_start(form, monitor, form.guess)):
        yield start._replace(may_project=False)
    if form.m:
        yield cold_start(form, monitor, form.guess, STRONG_PENALTY)
    # Relaxed steps can lead into a local minimum of the violation, which steps that only lower it would avoid.
    has_exact_rows = form.m and not monitor.settings.omega
    if has_exact_rows and not _was_feasible(monitor) and (start := cold_start(form, monitor, form.guess)):
        outcome = reduce_violation(form, monitor, test, start.point, FIRST_REDUCTION, np.ones(form.m))
        if outcome is Feasibility.RESTORED:
            yield cold_start(form, monitor, start.point.z)
    yield _perturbed_start(form, monitor, NEAR)


def _starts(form: Form, monitor: Monitor, test: OptimalityTest, infeasible: list[StagedRun]) -> Iterator[Start | None]:
    """The farthest start comes last, or as the second opinion on a run that has ended infeasible."""
    cautious = _cautious_starts(form, monitor, test)
    for start in cautious:
        yield start
        if infeasible:
            break
    yield _perturbed_start(form, monitor, FAR)
    yield from cautious


def _violation(run: StagedRun) -> float:
    """In the user's units."""
    return float(np.linalg.norm(run.descent.point.c / run.errors.units.row))


def _is_infeasible(form: Form, runs: list[StagedRun]) -> bool:
    """A conflict among affine rows is a proof, as their violation is convex. Otherwise distant starts have to agree."""
    c = np.abs(runs[-1].descent.point.c)
    if form.affine_rows()[c > IN_CONFLICT * c.max()].all():
        return True
    return len(runs) == 2 and math.isclose(*map(_violation, runs), rel_tol=SAME_VIOLATION)


def _is_unbounded(run: StagedRun) -> bool:
    """Whether a run that diverged shows the problem to be so, rather than a weak penalty or an idle variable."""
    return run.flight.is_deep and min(run.errors.primal, run.errors.own_violation) <= FEASIBLE_FLIGHT


def solve_staged(form: Form, monitor: Monitor) -> Status:
    """Leaves the point to return in monitor.best."""
    test = OptimalityTest(form, monitor.settings)
    units, status = form.units, Status.INVALID_NUMBER
    infeasible: list[StagedRun] = []
    fallen: list[StagedRun] = []
    try:
        for start in filter(None, _starts(form, monitor, test, infeasible)):
            first_primal, run = largest(start.point.c), StagedRun(form, monitor, test, start)
            status = _STATUSES[run.run(_RETRY if monitor.history else _START)]
            if status is Status.SOLVED or status is Status.DIVERGING and _is_unbounded(run):
                monitor.keep(run.descent.point, run.errors)
                return status
            if monitor.best_errors is not None and monitor.best_errors.is_acceptable:
                return Status.STALLED
            is_lower = run.descent.point.f[1] < monitor.history[0].objective and run.errors.primal <= first_primal
            if status is Status.INFEASIBLE:
                infeasible.append(run)
                if not _was_feasible(monitor) and _is_infeasible(form, infeasible):
                    break
            elif status is Status.DIVERGING and is_lower:
                fallen.append(run)
            if len(fallen) > 1 and start.penalty == STRONG_PENALTY:
                break
            form.set_units(units)
    except Stop as stop:
        if stop.status is Status.USER_STOP:
            raise
        status = stop.status  # what earlier attempts have found still stands
    form.set_units(units)
    if infeasible and not _was_feasible(monitor):
        return _keep_least_violation(form, monitor, test, infeasible)
    if fallen:
        monitor.keep(fallen[0].descent.point, fallen[0].errors)
        return Status.DIVERGING
    return Status.STALLED if status in (Status.INFEASIBLE, Status.DIVERGING) else status


def _keep_least_violation(form: Form, monitor: Monitor, test: OptimalityTest, runs: list[StagedRun]) -> Status:
    """The rows' scaling has no say in which point violates the user's constraints least."""
    run = min(runs, key=_violation)
    form.set_units(run.errors.units)
    point, weight, outcome = run.descent.point, form.units.row**2, Feasibility.STATIONARY
    if np.ptp(weight):
        with suppress(Stop):
            outcome = reduce_violation(form, monitor, test, point, 0.0, weight / largest(weight))
    monitor.keep(point, test.measure_final(point))
    return Status.STALLED if outcome is Feasibility.RESTORED else Status.INFEASIBLE
