"""`casppd STUB -AMPL [name=value ...]`, as a program or within the caller's process."""

import math
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, TextIO

from casppd.ampl.analysis import Analyses
from casppd.ampl.imported import bind_functions
from casppd.ampl.invocation import (
    HIDE_MESSAGE,
    SHOW_DUALS,
    SHOW_VALUES,
    USAGE,
    Invocation,
    option_names,
    read_invocation,
)
from casppd.ampl.reading import OF_VARIABLES, NlModel, read_nl
from casppd.ampl.scanner import UnreadableModel
from casppd.ampl.solution import Answer, message_of, write_solution
from casppd.ampl.solving import solve
from casppd.call.caller import Hook, Request
from casppd.call.log import write_safely
from casppd.call.options.reading import SOLVER_NAME, read_options
from casppd.problem.arguments import BadArgument

REFUSED = 2


class Surroundings(NamedTuple):
    """What a process of its own would have."""

    environment: Mapping[str, str]
    out: TextIO
    errors: TextIO
    analyses: Analyses
    seconds: float = math.inf
    hooks: tuple[Hook, ...] = ()


def _cautions(model: NlModel) -> list[str]:
    found = []
    if count := model.header.integers:
        found.append(f"{count} integer variables are treated as continuous")
    if {(OF_VARIABLES, "sosno"), (OF_VARIABLES, "sos")} & model.suffixes.keys():
        found.append("special ordered sets are ignored")
    return found


def _show(answer: Answer, model: NlModel, shown: int, out: TextIO) -> None:
    if not shown & HIDE_MESSAGE:
        write_safely(out, message_of(answer))
    tables = (
        (SHOW_VALUES, "variable  value", model.columns, answer.x),
        (SHOW_DUALS, "constraint  dual value", model.rows, answer.duals),
    )
    for bit, heading, names, values in tables:
        if shown & bit:
            lines = [f"{names[k]}  {value!r}" for k, value in enumerate(values.tolist())]
            write_safely(out, "\n".join(["", heading, *lines]))


def _run(invocation: Invocation, around: Surroundings) -> None:
    model = read_nl(invocation.model, invocation.objective, needs_line_end=True)
    options = read_options({"calc_lam_p": False, SOLVER_NAME: invocation.options}, model.header.variables)
    if options.uses_scaling and model.objective_factor < 0.0:
        model = model._replace(is_maximised=not model.is_maximised)
    macros = bind_functions(model.calls, around.environment.get("AMPLFUNC", ""))
    cautions = _cautions(model)
    for text in [*cautions, options.notice] if options.notice and options.settings.print_level else cautions:
        write_safely(around.out, f"Warning: {text}")
    with around.analyses.of(model, list(macros), options) as analysis:
        analysis.caller.limit(around.seconds)
        answer = solve(model, analysis, invocation, Request(around.hooks, console=around.out))
    if not answer.status.success:
        answer.remarks.extend(f"The imported function {each.site.complaint}." for each in macros if each.site.complaint)
    answer.remarks.extend(f"Warning: {text}." for text in cautions)
    if invocation.solution is not None:
        write_solution(invocation.solution, model.header, invocation.objective, answer)
    _show(answer, model, invocation.shown, around.out)


def run(words: list[str], around: Surroundings) -> int:
    """The exit code. Whatever the solve's outcome, that is 0 once the .sol file is written."""
    if words in (["-="], ["-?"]):
        write_safely(around.out, "\n".join(option_names()) if words == ["-="] else USAGE)
        return 0
    try:
        invocation = read_invocation(words, around.environment)
        _run(invocation, around)
    except UnreadableModel as error:
        write_safely(around.errors, f"casppd: cannot read {invocation.model}: {error}")
    except (BadArgument, OSError) as error:
        write_safely(around.errors, f"casppd: {error}")
    else:
        return 0
    return REFUSED


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """The first Ctrl-C ends the solve at its best point, and a second one at once."""
    asked, is_ours = threading.Event(), threading.current_thread() is threading.main_thread()

    def ask(*_: object) -> None:
        asked.set()
        signal.signal(signal.SIGINT, before)

    before = signal.signal(signal.SIGINT, ask) if is_ours else None
    try:
        yield asked
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, before)


def main(words: list[str]) -> int:
    with _interruption() as asked:
        analyses = Analyses(are_kept=False)
        return run(words, Surroundings(os.environ, sys.stdout, sys.stderr, analyses, hooks=(lambda _: asked.is_set(),)))
