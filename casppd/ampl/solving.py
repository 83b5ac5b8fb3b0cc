"""Solving a model that has been read. Its graph goes to the pattern evaluator directly."""

import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from casppd import __version__
from casppd.ampl.reading import OF_CONSTRAINTS, OF_VARIABLES, NlModel, as_expressions
from casppd.ampl.solution import Answer
from casppd.arrays import Floats
from casppd.derivatives.by_matrices import by_matrices
from casppd.derivatives.by_pattern import PatternFunctions
from casppd.derivatives.choice import make_functions
from casppd.derivatives.functions import Functions
from casppd.derivatives.patterns.search import decompose
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph, Writer, tidy
from casppd.derivatives.whole import DerivativeOptions
from casppd.engine.engine import Engine, Solution
from casppd.frontend.calling import report
from casppd.frontend.calling.report import LOG_LEVEL, SUMMARY_LEVEL
from casppd.frontend.options.reading import Options
from casppd.problem.arguments import INFINITE_BOUND, Arguments, BadArgument
from casppd.solver.state.log import print_iteration
from casppd.solver.state.monitor import Record, StepKind
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status

# Pyomo parses the log, and knows only Ipopt's letters for a step.
UNKNOWN_TO_IPOPT = (StepKind.QUADRATIC, StepKind.ACTIVE_SET, StepKind.LOWER_PHI)


def _factors(model: NlModel, owner: int, size: int, is_scaled: bool) -> Floats:
    """Powers of two, so that bounds stay exact. A factor that is not given is 0."""
    given = np.abs(model.suffixes.get((owner, "scaling_factor"), np.zeros(size))[:size])
    return np.exp2(np.round(np.log2(np.where(is_scaled & (given > 0.0) & (given < np.inf), given, 1.0))))


def _rescaled(graph: Graph, of_inputs: Floats, of_outputs: Floats) -> Graph:
    """Of the inputs times their factors, with the outputs times theirs."""
    if (of_inputs == 1.0).all() and (of_outputs == 1.0).all():
        return graph
    writer = Writer(graph.inputs)
    inputs = writer.add(graph.inputs, ops.MUL, np.arange(graph.inputs), writer.constants(1.0 / of_inputs))
    (outputs,) = writer.copies(graph, inputs[None])
    return tidy(writer.finish(writer.add(len(outputs), ops.MUL, outputs, writer.constants(of_outputs))))


def _functions(graph: Graph, settings: Settings) -> Functions:
    is_exact = settings.hessian_approximation == "exact"
    if settings.evaluation == "casadi":
        return make_functions(as_expressions(graph), DerivativeOptions(), "casadi", is_exact)
    matrices = by_matrices(graph, graph.inputs, is_exact) if settings.evaluation == "auto" else None
    return matrices or PatternFunctions(decompose(graph, graph.inputs, []), is_exact)


def _named(message: str, model: NlModel) -> str:
    def name(found: re.Match[str]) -> str:
        names = model.rows if found[2] == "g" else model.columns
        return {"lb": "the lower bound of ", "ub": "the upper bound of "}.get(found[1], "") + names[int(found[3])]

    return re.sub(r"\b(lb|ub)?([xg])0?\[(\d+)\]", name, message)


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


def _arguments(model: NlModel, options: Options, sign: float, columns: Floats, rows: Floats) -> Arguments:
    given, (lowest, highest) = model.arguments, options.infinite_bounds or (-np.inf, np.inf)
    lowest, highest = max(lowest, -INFINITE_BOUND), min(highest, INFINITE_BOUND)
    lbx, lbg = (np.where(given[name] <= lowest, -np.inf, given[name]) for name in ("lbx", "lbg"))
    ubx, ubg = (np.where(given[name] >= highest, np.inf, given[name]) for name in ("ubx", "ubg"))
    of_bounds = sum(model.suffixes.get((OF_VARIABLES, f"ipopt_z{side}_in"), 0.0) for side in "LU")
    factor = -sign * options.use_multipliers
    bounds = lbx * columns, ubx * columns, lbg * rows, ubg * rows
    return Arguments(
        given["x0"] * columns, np.zeros(0), *bounds, factor * of_bounds / columns, factor * model.duals / rows
    )


def solve(model: NlModel, options: Options, is_scaled: bool) -> Answer:
    settings, header, turn = options.settings, model.header, -1.0 if options.maximises else 1.0
    sign = -turn if model.is_maximised else turn  # of the user's objective in what is minimised
    columns = _factors(model, OF_VARIABLES, header.variables, is_scaled)
    rows = _factors(model, OF_CONSTRAINTS, header.constraints, is_scaled)
    functions = _functions(_rescaled(model.graph, columns, np.append(turn, rows)), settings)

    def listen(number: int, record: Record, _: Callable[[], Solution]) -> bool:
        if settings.print_level >= LOG_LEVEL:
            step = (
                record.step._replace(kind=StepKind.LOWER_COST) if record.step.kind in UNKNOWN_TO_IPOPT else record.step
            )
            print_iteration(number, record._replace(objective=sign * record.objective, step=step))
        return is_interrupted.is_set()

    if settings.print_level >= LOG_LEVEL:
        print(report.heading(functions, settings))
    try:
        with _interruption() as is_interrupted:
            result = Engine(functions, settings).solve(_arguments(model, options, sign, columns, rows), listen)
    except BadArgument as error:
        status = Status.INFEASIBLE if "leave no value" in str(error) else Status.INVALID_NUMBER
        message, zeros = (
            f"casppd {__version__}: {status.value}\n{_named(str(error), model)}",
            np.zeros(header.variables),
        )
        print(message)
        return Answer(status, message, model.arguments["x0"], np.zeros(header.constraints), zeros, zeros)
    x, f, _, lam_x, lam_g, _ = result.solution
    diagnosis = result.diagnosis._replace(message=_named(result.diagnosis.message, model))
    if settings.print_level >= SUMMARY_LEVEL:
        print(report.summary(result._replace(solution=result.solution._replace(f=sign * f), diagnosis=diagnosis)))
    message = f"casppd {__version__}: {result.status.value}\n{diagnosis.message}"
    lower, upper = sign * np.maximum(-lam_x * columns, 0.0), -sign * np.maximum(lam_x * columns, 0.0)
    return Answer(result.status, message, x / columns, -sign * lam_g * rows, lower, upper)
