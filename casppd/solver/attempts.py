"""The staged method from several starts: the guess as it deserves, then more cautious ones."""

from collections.abc import Iterator

import numpy as np

from casppd.arrays import largest
from casppd.solver.feasibility import reduce_violation
from casppd.solver.form import Form
from casppd.solver.monitor import Monitor, StepReport
from casppd.solver.optimality import OptimalityTest
from casppd.solver.point import Point
from casppd.solver.staged import StagedRun
from casppd.solver.start import Start, cold_start, warm_start
from casppd.solver.status import Status

STRONG_PENALTY = 1e-11
PERTURBATIONS = (0.1, 1.0)  # relative, of the guess


def _starts(form: Form, monitor: Monitor, test: OptimalityTest) -> Iterator[Start | None]:
    yield warm_start(form, monitor, test)
    yield cold_start(form, monitor, form.guess)
    if form.m:
        yield cold_start(form, monitor, form.guess, STRONG_PENALTY)
    random = np.random.default_rng(0)
    for radius in PERTURBATIONS:
        noise = radius * random.uniform(-1.0, 1.0, form.n) * np.maximum(1.0, np.abs(form.guess))
        yield cold_start(form, monitor, form.guess + noise)


def solve_staged(form: Form, monitor: Monitor) -> Status:
    """Leaves the point to return in monitor.best."""
    test = OptimalityTest(form)
    status = Status.INVALID_NUMBER
    least_violation: Point | None = None
    for start in _starts(form, monitor, test):
        if start is None:
            continue
        run = StagedRun(form, monitor, test, start)
        status = run.run(StepReport(kind="s" if monitor.history else " "))
        point = run.descent.point
        errors = test.measure(point)
        if (
            status is Status.SOLVED
            or status is Status.DIVERGING
            and errors.violation <= monitor.settings.acceptable_tol
        ):
            monitor.keep(point, errors)
            return status
        assert monitor.best_errors is not None
        if monitor.best_errors.error <= monitor.settings.acceptable_tol:
            return status
        if status is Status.INFEASIBLE and (
            least_violation is None or point.c @ point.c < least_violation.c @ least_violation.c
        ):
            least_violation = point
    if (
        least_violation is None
        or min(record.violation for record in monitor.history) <= monitor.settings.acceptable_tol
    ):
        return Status.STALLED if status is Status.INFEASIBLE else status
    # The rows' scaling has no say in which point violates the user's constraints least.
    weight = form.units.row**2
    reduce_violation(form, monitor, test, least_violation, 0.0, weight / largest(weight))
    monitor.keep(least_violation, test.measure(least_violation))
    return Status.INFEASIBLE
