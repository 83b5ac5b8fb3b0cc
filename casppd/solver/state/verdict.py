"""The verdict: which status the evidence supports."""

import math
from dataclasses import dataclass, field

from casppd.solver.state.optimality import USERS_TOLERANCE, Errors
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status

DIVERGED = 1e20  # as in Ipopt
SEVERAL = 2  # starts that must agree where there is no certificate
SAME_VIOLATION = 0.01  # relative


@dataclass
class Evidence:
    """What the attempts of a solve have shown, if none has found a solution."""

    has_feasible_point: bool = False
    has_conflict: bool = False  # a certificate that affine rows and bounds contradict each other
    has_ray: bool = False  # a feasible point far beyond all sizes, at which the objective is far lower
    least_violations: list[float] = field(default_factory=list)  # local minima of the violation of curved rows
    stalled_violations: list[float] = field(default_factory=list)  # at which runs could get no further
    clear_violations: int = 0  # how many of the least violations are too large for an acceptable point
    looks_convex: bool = True  # the violated rows were convex at each least violation
    escapes: int = 0  # runs that kept falling along the rows, but did not get as far as a ray


def _count_agreeing(violations: list[float], least: float) -> int:
    return sum(math.isclose(violation, least, rel_tol=SAME_VIOLATION) for violation in violations)


def _count_starts(evidence: Evidence) -> int:
    """That have found a least violation. A run that stalls at the same violation as another's has found that too."""
    found = evidence.least_violations
    return len(found) + _count_agreeing(evidence.stalled_violations, min(found)) if found else 0


def counts_as_feasible(errors: Errors, evidence: Evidence, settings: Settings) -> bool:
    """Against several starts that have found the rows far from met, it is not enough that they nearly hold."""
    return errors.violation <= settings.tol or errors.is_feasible and evidence.clear_violations < SEVERAL


def failure_status(evidence: Evidence) -> Status:
    """If the attempts end here."""
    if evidence.has_feasible_point:
        is_unbounded = evidence.has_ray or evidence.escapes >= SEVERAL
        return Status.DIVERGING if is_unbounded else Status.STALLED
    is_infeasible = evidence.has_conflict or _count_starts(evidence) >= SEVERAL
    return Status.INFEASIBLE if is_infeasible else Status.STALLED


def is_conclusive(evidence: Evidence) -> bool:
    """Whether further attempts would be in vain."""
    status, violations = failure_status(evidence), evidence.least_violations
    if status is not Status.INFEASIBLE or evidence.has_conflict:
        return status is not Status.STALLED
    # A convex problem has one least violation. Any other may have a feasible point beyond the obstacle that was found.
    agreeing = _count_agreeing(violations, min(violations))
    return agreeing >= (SEVERAL if evidence.looks_convex else SEVERAL + 1)


def doubtful_gradient(settings: Settings) -> float:
    return USERS_TOLERANCE * max(settings.tol, settings.acceptable_tol)


def is_doubtful(errors: Errors, settings: Settings) -> bool:
    """Whether the point passes only because rounding excuses a large gradient, as it may beside a singularity."""
    return errors.users_gradient > doubtful_gradient(settings)


def final_status(status: Status, best: Errors | None, settings: Settings) -> Status:
    """What is claimed for the point that is returned. A solve that could go no further may have succeeded."""
    if best is None or status in (Status.USER_STOP, Status.DIVERGING):
        return status
    if is_doubtful(best, settings) and status not in (Status.SOLVED, Status.ACCEPTABLE):
        return status
    if best.error <= settings.tol:
        has_small_gradient = best.users_gradient <= USERS_TOLERANCE * max(settings.tol, Settings.tol)
        return Status.SOLVED if has_small_gradient else Status.ACCEPTABLE
    is_limit = status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
    return Status.ACCEPTABLE if best.is_acceptable and not is_limit else status
