"""Model predictive control: solve from each measurement, starting at the last plan shifted by one interval."""

import functools
import math
import numbers
import warnings
from time import perf_counter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.feedback.relaxation import Relaxation
from casppd.control.feedback.sampling import (
    check_horizon,
    check_names,
    quiet_runner,
    read_controls,
    read_vector,
    shift_index,
)
from casppd.control.meshes.schemes import Scheme, Shooting
from casppd.control.results.solution import Solution
from casppd.control.results.time_data import short_signals
from casppd.control.stating.copying import Copyable
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import Table, as_numbers, finite_number
from casppd.control.stating.statement import Quantity, Statement, outside, with_signals
from casppd.control.transcribing.transcription import Transcription
from casppd.frontend.options.reading import copy_options
from casppd.problem.arguments import Arguments
from casppd.solver.state.status import Status

RUNGE_KUTTA_GAIN = [1 / 24, 1 / 6, 1 / 2, 1.0, 1.0]  # of one step, as a polynomial in the step times an eigenvalue
UNSTABLE = 1.01
STEPS_BETWEEN_CHECKS = 20


class Plan(NamedTuple):
    """What a `Solution` is made from, when it is asked for."""

    x: Floats
    lam_g: Floats
    p: Floats
    tables: list[Table]
    shift: float


def _read_deadline(deadline: Any, default: float) -> float:
    if deadline is not None and not (isinstance(deadline, numbers.Real) and float(deadline) > 0.0):
        raise ValueError(f"deadline must be a positive number of seconds, or None, not {deadline!r}")
    return default if deadline is None else float(deadline)


def _check_problem(model: Model, scheme: Scheme) -> None:
    statement = model.phases[0]
    check_horizon(model, scheme, "A controller")
    if statement.named("deadline", "parameter"):
        raise ValueError("deadline is an argument of the controller's step; give that parameter another name")
    given = [statement.stack("start", "state"), statement.stack("symbol", "parameter")]
    for rows in model.points:
        for state in statement.of_kind("state"):
            if (
                not rows.lower.any()
                and ca.depends_on(rows.expression, state.start)
                and not outside(rows.expression, given)
            ):
                raise ValueError(f"A controller fixes the initial state itself; remove the condition on {state.start}")


def _state_matrix(statement: Statement) -> ca.Function:
    time, functions, _, given = statement.pointwise_inputs()
    slopes = ca.jacobian(statement.velocities(), statement.stack("symbol", "state"))
    return ca.Function("state_matrix", [time, functions, given], [slopes])


class Controller(Copyable):
    """`Problem.controller` makes one."""

    def __init__(self, model: Model, scheme: Scheme, opts: dict[str, Any], deadline: float | None) -> None:
        _check_problem(model, scheme)
        self._model, self._scheme, self._opts = model, scheme, copy_options(opts)
        held = frozenset(each.name for each in model.phases[0].of_kind("control"))
        self._transcription = transcription = Transcription(model, scheme._with(_held=held), rolling=True)
        self._runner = quiet_runner(transcription.nlp, opts)
        self._statement, self._deadline = model.phases[0], _read_deadline(deadline, math.inf)
        self._parameters = {each.name: each for each in self._statement.of_kind("parameter")}
        self._states = self._statement.of_kind("state")

        segment, self._intervals = transcription._segments[0], len(scheme.mesh) - 1
        n, m, controls = (
            transcription.nlp["x"].numel(),
            transcription.nlp["g"].numel(),
            self._statement.of_kind("control"),
        )
        self._first_state, self._state_nominal = segment.states.index[:, 0], segment.states.nominal[:, 0]
        self._x_shift = shift_index(n, [segment.states.index[:, 1:], segment.inputs.index], self._intervals)
        self._g_shift = shift_index(m, [names.entries for names in segment.row_names], self._intervals)
        count = sum(each.size for each in controls)
        self._controls = segment.inputs.index[:count, scheme.degree - 1 :: scheme.degree]
        self._nominal = segment.inputs.nominal[:count, 0]
        self._parameter_count = (self._intervals + 1) * sum(each.size for each in self._parameters.values())
        self._warned: set[str] = set()
        self.reset()

    def __repr__(self) -> str:
        states, controls = (", ".join(each.name for each in self._statement.of_kind(k)) for k in ("state", "control"))
        return f"Controller({self._scheme!r}: from {states} to {controls})"

    def reset(self, controls: Any = None) -> None:
        """Forget the plan. `controls` are those that acted last: by default, their guess."""
        arguments = self._transcription.arguments
        self._last = read_controls(controls, self._statement)
        self._next = Arguments(
            **arguments, lam_x0=np.zeros(len(arguments["x0"])), lam_g0=np.zeros(len(arguments["lbg"]))
        )
        self._plan: Plan | None = None  # the last good one
        self._plan_stats: Any = dict  # a way to its statistics
        self._solution: Solution | None = None
        self._report: dict[str, Any] = {}
        self._stats: Any = _no_stats
        self._age = self._steps = 0

    @property
    def plan(self) -> Solution | None:
        """The solution that the controller follows; None before there is one."""
        if self._solution is None and (plan := self._plan) is not None:
            result = {"x": plan.x, "lam_x": 0.0 * plan.x, "lam_g": plan.lam_g}
            self._solution = self._transcription._solution(result, plan.p, self._plan_stats(), plan.tables, plan.shift)
        return self._solution

    @functools.cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self._transcription, self._opts)

    def _along_horizon(self, parameter: Quantity, value: Any) -> Floats:
        """A row for each entry; one column, or one for each mesh point."""
        table, size, count = as_numbers(value, f"The value of {parameter}"), parameter.size, self._intervals
        if not np.isfinite(table).all():
            raise ValueError(f"The value of {parameter} must be finite, but has NaN or an infinity")
        if table.size in (1, size):
            return table.reshape(-1, 1, order="F")
        table = np.atleast_2d(table)
        if table.shape not in ((size, count), (size, count + 1)):
            raise ValueError(
                f"The value of {parameter} has shape {np.shape(value)}, but must have {size} entries, or {size} rows "
                f"with a column for each of the {count} intervals or {count + 1} mesh points"
            )
        return table if table.shape[1] > count else np.hstack((table, table[:, -1:]))

    def _set_parameters(self, given: dict[str, Any], shift: float) -> None:
        check_names(given, self._parameters)
        p, first = self._next.p, 0
        table = p[: self._parameter_count].reshape(self._intervals + 1, -1).T
        for name, parameter in self._parameters.items():
            value = self._along_horizon(parameter, given[name]) if name in given else parameter.constant()[:, None]
            table[first : first + parameter.size] = value
            first += parameter.size
        p[self._parameter_count :] = np.concatenate((self._last, self._transcription._clock.values(shift)))

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, stacklevel=4)

    def _check_step(self, tables: list[Table], shift: float) -> None:
        """Whether the signals last long enough, and now and then whether Runge-Kutta steps are stable here."""
        statement, scheme, arguments = self._statement, self._scheme, self._next
        start, horizon = self._model.initial_time + shift, statement.length
        for name, message in short_signals(statement, tables, start, horizon).items() if tables else ():
            self._warn_once(name, message)
        if self._steps % STEPS_BETWEEN_CHECKS or not isinstance(scheme, Shooting) or statement.is_discrete:
            return
        segment, constants = self._transcription._segments[0], self._transcription._constants(arguments.x0, arguments.p)
        functions = np.concatenate([block.values(arguments.x0)[:, 0] for block in (segment.states, segment.inputs)])
        given = with_signals(constants[:, :1], tables, np.full(1, start))
        slopes = np.nan_to_num(statement.once(_state_matrix)(start, functions, given).full(), posinf=0.0, neginf=0.0)
        modes = np.linalg.eigvals(slopes) * horizon / (self._intervals * scheme.steps)
        if (
            np.abs(np.polyval(RUNGE_KUTTA_GAIN, modes)) > UNSTABLE * np.maximum(1.0, np.exp(modes.real.clip(max=1e2)))
        ).any():
            needed = math.ceil(scheme.steps * np.abs(modes).max() / 2)
            self._warn_once(
                "stiffness",
                f"The plant is too stiff for {scheme!r}, whose prediction runs away. "
                f"Use control.Radau, or {needed} steps in each interval.",
            )

    def step(self, state_values: Any, *, deadline: float | None = None, **parameters: Any) -> Floats:
        """The controls to hold over the next interval. A parameter that is not given has the problem's value.

        Unless a parameter has that name, `time` is the present one, from which t and the signals are read.
        """
        started, arguments, first, statement = perf_counter(), self._next, self._first_state, self._statement
        now = None if "time" in self._parameters else parameters.pop("time", None)
        shift = 0.0 if now is None else finite_number(now, "time") - self._model.initial_time
        measured = read_vector(state_values, self._states, "state_values", "states", str(statement))
        arguments.x0[first] = arguments.lbx[first] = arguments.ubx[first] = measured / self._state_nominal
        self._set_parameters(parameters, shift)
        deadline, tables = _read_deadline(deadline, self._deadline), statement.tables()
        self._check_step(tables, shift)

        self._runner.limit_time(deadline)
        x, _, _, lam_x, lam_g, _ = self._runner.solve(arguments)
        status, _, stats = self._runner.outcome()
        found, relaxed = {"x": x, "lam_x": lam_x, "lam_g": lam_g}, None
        if status in (Status.INFEASIBLE, Status.STALLED):
            relaxed = self._relaxation.solve(arguments, deadline - (perf_counter() - started))
        if relaxed is not None:
            x, lam_x, lam_g = relaxed, 0.0 * lam_x, 0.0 * lam_g
        seconds = perf_counter() - started
        is_late, is_solved = seconds > deadline, status.success or relaxed is not None
        is_fresh, plan = is_solved and not is_late, Plan(x, lam_g, arguments.p.copy(), tables, shift)
        if is_fresh:
            self._plan, self._plan_stats, self._solution, self._age = plan, stats, None, 0
        elif self._plan is not None:
            self._age += 1
        self._stats = lambda: self._transcription._reworded(stats(), found, plan.p, shift)
        self._report = {"success": status.success and not is_late, "late": is_late, "fallback": not is_fresh}
        self._report |= {"infeasible": relaxed is not None, "plan_age": self._age, "t_wall_step": seconds}

        # The next step goes on with the work of a late one, but a failed one has nothing to offer.
        x0, lam_x, lam_g = (x, lam_x, lam_g) if is_solved or is_late else (arguments.x0, *arguments[-2:])
        self._next = arguments._replace(x0=x0[self._x_shift], lam_x0=lam_x[self._x_shift], lam_g0=lam_g[self._g_shift])
        self._last = (self._plan or plan).x[self._controls[:, min(self._age, self._intervals - 1)]] * self._nominal
        self._steps += 1
        return self._last.copy()

    def stats(self) -> dict[str, Any]:
        """The solver's statistics of the last step, and whether that was infeasible or fell back on an earlier plan."""
        return dict(self._stats()) | self._report


def _no_stats() -> dict[str, Any]:
    raise RuntimeError("No stats available: the controller has not made a step yet")
