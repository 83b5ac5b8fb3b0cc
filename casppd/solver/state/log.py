"""The iteration log, in the columns that Ipopt's has."""

import math

from casppd.solver.state.monitor import Record, StepKind

HEADER = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls inner"
ROWS_PER_HEADER = 10
LETTERS = {
    StepKind.START: " ",
    StepKind.RETRY: "s",
    StepKind.LOWER_COST: "f",
    StepKind.FILTER: "h",
    StepKind.LOWER_PHI: "p",
    StepKind.TINY: "t",
    StepKind.QUADRATIC: "q",
    StepKind.ACTIVE_SET: "a",
    StepKind.FEASIBILITY: "r",
    StepKind.NEGATIVE_CURVATURE: "n",
    StepKind.WATCHDOG: "w",
    StepKind.EXTRA_NEWTON: "N",
}


def _exponent(value: float) -> str:
    return f"{math.log10(value):5.1f}" if value > 0.0 else "   - "


def print_iteration(number: int, record: Record) -> None:
    if number % ROWS_PER_HEADER == 0:
        print(HEADER)
    step = record.step
    letter = LETTERS[step.kind].upper() if step.is_corrected else LETTERS[step.kind]
    phase = "r" if step.kind is StepKind.FEASIBILITY else " "
    print(
        f"{number:4d}{phase}{record.objective:14.7e} {record.violation:8.2e} "
        f"{record.stationarity:8.2e} {_exponent(record.tau)} {step.change:8.2e} {_exponent(step.shift)} "
        f"{step.alpha_dual:8.2e} {step.alpha_primal:8.2e}{letter} {step.trials:2d} {record.inner_iterations:5d}",
        flush=True,
    )
