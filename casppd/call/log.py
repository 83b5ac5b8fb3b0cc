"""The log of a solve, on the console and in a file. Tools parse it, so it has the shape of Ipopt's."""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from casppd.call.options.reading import Options
from casppd.call.residuals import Residuals
from casppd.derivatives.functions import Functions
from casppd.engine.engine import Result
from casppd.solver.state.monitor import Record, StepKind
from casppd.solver.state.settings import Settings

SUMMARY_LEVEL, LOG_LEVEL = 1, 5  # of print_level
HEADER = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls inner"
ROWS_PER_HEADER = 10
LETTERS = {
    StepKind.START: " ",
    StepKind.RETRY: "s",
    StepKind.LOWER_COST: "f",
    StepKind.FILTER: "h",
    StepKind.TINY: "t",
    StepKind.FEASIBILITY: "r",
    StepKind.NEGATIVE_CURVATURE: "n",
    StepKind.WATCHDOG: "w",
    StepKind.EXTRA_NEWTON: "N",
}
# Parsers know only Ipopt's letters, so these steps have an f, and a letter of their own at the end of the line.
TAGS = {StepKind.LOWER_PHI: " p", StepKind.QUADRATIC: " q", StepKind.ACTIVE_SET: " a"}


def write_safely(stream: TextIO | None, text: str) -> None:
    """A name that the stream cannot encode must not cost the result."""
    if stream is None:
        return
    try:
        stream.write(text + "\n")
    except UnicodeEncodeError:
        stream.write(text.encode("ascii", "backslashreplace").decode() + "\n")
    stream.flush()


class Log:
    def __init__(self, outlets: list[tuple[int, TextIO | None]]) -> None:
        """Each stream comes with the highest level that it takes."""
        self._outlets = outlets
        self.level = max(level for level, _ in outlets)

    def write(self, level: int, text: str) -> None:
        for highest, stream in self._outlets:
            if level <= highest:
                write_safely(stream, text)


@contextlib.contextmanager
def opened_log(options: Options, console: TextIO | None) -> Iterator[Log]:
    outlets = [(options.settings.print_level, console or sys.stdout)]
    with contextlib.ExitStack() as files:
        if (file := options.log_file) is not None:
            try:
                stream = files.enter_context(open(file.path, "a" if file.appends else "w", encoding="utf-8"))
                outlets.append((file.level, stream))
            except OSError as error:
                warnings.warn(f"casppd cannot write its output_file: {error}", stacklevel=2)
        yield Log(outlets)


def heading(functions: Functions, settings: Settings) -> str:
    hessian = f"{len(functions.hessian)} in the Hessian" if functions.second else "limited-memory Hessian"
    return (
        f"casppd, method {settings.method}: {functions.n} variables, {functions.m} constraints, "
        f"{len(functions.jacobian)} non-zeros in the Jacobian, {hessian}\n"
        f"Evaluation by {functions.description}; running with linear solver LDL'\n"
    )


def _exponent(value: float) -> str:
    return f"{math.log10(value):5.1f}" if value > 0.0 else "   - "


def iteration_line(number: int, record: Record) -> str:
    step = record.step
    letter = LETTERS.get(step.kind, LETTERS[StepKind.LOWER_COST])
    letter = letter.upper() if step.is_corrected else letter
    phase = "r" if step.kind is StepKind.FEASIBILITY else " "
    line = (
        f"{number:4d}{phase}{record.objective:14.7e} {record.violation:8.2e} "
        f"{record.stationarity:8.2e} {_exponent(record.tau)} {step.change:8.2e} {_exponent(step.shift)} "
        f"{step.alpha_dual:8.2e} {step.alpha_primal:8.2e}{letter} {step.trials:2d} {record.inner_iterations:5d}"
        f"{TAGS.get(step.kind, '')}"
    )
    return f"{HEADER}\n{line}" if number % ROWS_PER_HEADER == 0 else line


def _error_table(result: Result, residuals: Residuals) -> list[str]:
    """The scaled errors are the relative ones of the optimality test, and the unscaled are in the user's units."""
    errors, objective = result.tally.errors, result.solution.f[0]
    assert errors is not None
    dual, primal, products = residuals.largest()
    rows = {
        "Objective": (objective * errors.units.objective, objective),
        "Dual infeasibility": (errors.stationarity, dual),
        "Constraint violation": (errors.violation, primal),
        "Complementarity": (products * errors.units.objective / errors.size, products),
        "Overall NLP error": (errors.error, max(dual, primal, products)),
    }
    lines = [f"{name:.<24}: {scaled:24.16e} {unscaled:25.16e}" for name, (scaled, unscaled) in rows.items()]
    return [f"{'(scaled)':>43}{'(unscaled)':>27}", *lines]


def summary(result: Result, residuals: Residuals | None, message: str) -> str:
    """`residuals` is None if the solve has had no iterate."""
    tally = result.tally
    evaluation = sum(seconds for _, seconds in result.evaluations)
    lines = [
        "",
        f"Number of Iterations....: {tally.iterations} "
        f"({tally.inner_iterations} inner, {tally.factorisations} factorisations)",
        "",
    ]
    if residuals is not None:
        lines += _error_table(result, residuals)
    if tally.gradient_norm is not None:
        lines.append(f"Norm of grad phi........: {tally.gradient_norm:.2e}")
    lines += [
        "",
        # Pyomo and IDAES look for these very words.
        f"Total CPU secs in IPOPT (w/o function evaluations)   = {max(0.0, result.total_time - evaluation):10.3f}",
        f"Total CPU secs in NLP function evaluations           = {evaluation:10.3f}",
        f"Total seconds in IPOPT                               = {result.total_time:10.3f}",
        "",
        f"EXIT: {result.status.value}",
    ]
    return "\n".join([*lines, message] if message else lines)
