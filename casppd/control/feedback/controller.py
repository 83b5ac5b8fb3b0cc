"""Model predictive control: solve from each measurement, starting at the last plan shifted by one interval."""

import copy
import functools
import math
import numbers
import os
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats, largest
from casppd.call.options.reading import copy_options
from casppd.control.feedback.cautions import Cautions
from casppd.control.feedback.deploying.blueprint import Blueprint
from casppd.control.feedback.deploying.export import prepare_export
from casppd.control.feedback.guesses import ASTRAY, Iterate, Shift, from_state, stated_guess
from casppd.control.feedback.horizon import Horizon
from casppd.control.feedback.relaxation import Relaxation
from casppd.control.meshes.schemes import Scheme, read_count
from casppd.control.results.solution import Solution
from casppd.control.sampling.steps import (
    Warner,
    check_horizon,
    finite_or_zero,
    is_finite,
    quiet_runner,
    read_controls,
    read_vector,
)
from casppd.control.stating.copying import Copyable
from casppd.control.stating.expressions import outside
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import finite_number
from casppd.control.stating.tables import Table
from casppd.exporting.report import Report, write_and_check
from casppd.problem.arguments import Arguments
from casppd.solver.state.status import Status

Statistics = Callable[[], dict[str, Any]]  # they are put together only when they are asked for


class Plan(NamedTuple):
    """What a `Solution` is made from, when it is asked for."""

    iterate: Iterate
    parameters: Floats  # a column for each mesh point
    tables: list[Table]
    start: float
    stats: Statistics
    extent: float = 0.0  # of one that is unfinished: its largest value or violation


class Outcome(NamedTuple):
    """Of a step's solves."""

    found: Plan  # by the first
    plan: Plan | None  # that could be followed
    status: Status
    is_relaxed: bool = False


class Memory(NamedTuple):
    """All that one step leaves to the next. Nothing in it is changed, so copies of a controller can share it."""

    guess: Iterate  # for a step one interval later
    controls: Floats  # that were returned last
    plan: Plan | None = None  # the last good one
    plan_age: int = 0  # in steps
    plan_intervals: int = 0  # the sampling times that have passed since it began
    time: float | None = None  # of the last step, if it was given
    steps: int = 0
    stats: Statistics | None = None


def _read_deadline(deadline: Any, default: float) -> float:
    if deadline is None:
        return default
    if not (isinstance(deadline, numbers.Real) and float(deadline) > 0.0):
        raise ValueError(f"deadline must be a positive number of seconds, or None, not {deadline!r}")
    return float(deadline)


def _check_problem(model: Model, scheme: Scheme) -> None:
    statement = model.phases[0]
    check_horizon(model, scheme, "A controller")
    if statement.named("deadline", "parameter"):
        raise ValueError("deadline is an argument of the controller's step; give that parameter another name")
    starts = statement.stack("start", "state")
    for rows in model.points:
        if rows.lower.any() or outside(rows.expression, [starts, statement.stack("symbol", "parameter")]):
            continue
        for symbol in outside(rows.expression, [statement.stack("symbol", "parameter")]):
            raise ValueError(f"A controller fixes the initial state itself; remove the condition on {symbol}")


class Controller(Copyable):
    """`Problem.controller` makes one."""

    def __init__(
        self, model: Model, scheme: Scheme, opts: dict[str, Any], deadline: float | None, iterations: int | None
    ) -> None:
        _check_problem(model, scheme)
        self._model, self._scheme, self._opts = model, scheme, copy_options(opts)
        self._statement = model.phases[0]
        self._signals = self._statement.of_kind("signal")
        self._deadline = _read_deadline(deadline, math.inf)
        self._iterations = None if iterations is None else read_count(iterations, "iterations")
        self._horizon = Horizon(model, scheme)
        self._runner = quiet_runner(self._horizon.transcription.nlp, opts)
        self._shift = Shift(self._horizon, self._horizon.mesh[1])
        self._cautions = Cautions(self._statement, self._horizon)
        self._warner = Warner()
        self._shown: tuple[Plan, Solution] | None = None
        self.reset()

    def __repr__(self) -> str:
        states, controls = (", ".join(each.name for each in self._statement.of_kind(k)) for k in ("state", "control"))
        return f"Controller({self._scheme!r}: from {states} to {controls})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Controller":
        model = copy.deepcopy(self._model, memo)
        clone = Controller(model, self._scheme, self._opts, self._deadline, self._iterations)
        clone._memory = self._memory
        return clone

    def reset(self, controls: Any = None) -> None:
        """Forget the plan. `controls` are those that acted last: by default, their guess."""
        self._memory = Memory(stated_guess(self._horizon), read_controls(controls, self._statement))

    @property
    def plan(self) -> Solution | None:
        """The solution that the controller follows; None before there is one."""
        if (plan := self._memory.plan) is None:
            return None
        if self._shown is None or self._shown[0] is not plan:
            shift = plan.start - self._model.initial_time
            result = plan.iterate._asdict()
            solution = self._horizon.transcription._solution(result, plan.parameters, plan.stats(), plan.tables, shift)
            self._shown = plan, solution
        return self._shown[1]

    @functools.cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self._horizon.transcription, self._opts)

    def _intervals_until(self, time: float | None) -> int:
        """Since the last step. Without both times, or with one that does not advance, that is one."""
        if time is None or self._memory.time is None:
            return 1
        return max(1, round((time - self._memory.time) / self._horizon.sampling_time))

    def _solve(self, arguments: Arguments, parameters: Floats, now: float) -> tuple[Plan, Status]:
        self._arguments = arguments
        outcome = self._runner.solve(arguments)
        status = outcome.result.status
        x, _, g, lam_x, lam_g, _ = outcome.result.solution
        stats = functools.partial(self._horizon.transcription._statistics, outcome, now - self._model.initial_time)
        tables = [each.table for each in self._signals]
        extent = 0.0 if status.success else max(largest(x), largest(g - g.clip(arguments.lbg, arguments.ubg)))
        iterate = Iterate(x, finite_or_zero(lam_x), finite_or_zero(lam_g))
        return Plan(iterate, parameters, tables, now, stats, extent), status

    def _outcome(self, found: Plan, status: Status, has_budget: bool, seconds: float) -> Outcome:
        if status in (Status.INFEASIBLE, Status.STALLED):
            x = self._relaxation.solve(self._arguments, seconds)
            if x is not None:
                relaxed = Iterate(x, np.zeros(len(x)), np.zeros(len(found.iterate.lam_g)))
                return Outcome(found, found._replace(iterate=relaxed, extent=0.0), status, is_relaxed=True)
        is_unfinished = has_budget and status is Status.ITERATION_LIMIT
        is_usable = status.success or (is_unfinished and is_finite(found.iterate.x))
        return Outcome(found, found if is_usable else None, status)

    def _statistics(self, outcome: Outcome, is_late: bool, plan_age: int, seconds: float) -> dict[str, Any]:
        return outcome.found.stats() | {
            "success": outcome.status.success and not is_late,
            "late": is_late,
            "fallback": is_late or outcome.plan is None,
            "infeasible": outcome.is_relaxed,
            "plan_age": plan_age,
            "t_wall_step": seconds,
        }

    def _follow(self, outcome: Outcome, is_late: bool, intervals: int) -> tuple[Floats, Plan | None, int, int]:
        """The controls, the plan that they are from, and its age in steps and in sampling times."""
        horizon, memory, plan = self._horizon, self._memory, outcome.plan
        if plan is not None and not is_late:
            if outcome.status is Status.ITERATION_LIMIT:
                return horizon.controls_within_rates(plan.iterate.x, memory.controls), plan, 0, 0
            return horizon.first_controls(plan.iterate.x), plan, 0, 0
        if memory.plan is not None:
            intervals += memory.plan_intervals
            return horizon.later_controls(memory.plan.iterate.x, intervals), memory.plan, memory.plan_age + 1, intervals
        x = (plan or outcome.found).iterate.x
        return horizon.controls_within_rates(x if is_finite(x) else memory.guess.x, memory.controls), None, 0, 0

    def _guess_at(self, intervals: int, state: Floats) -> Iterate:
        """For a step that comes so many sampling times after the last."""
        plan = self._memory.plan
        if plan is not None and plan.extent > ASTRAY and plan.extent > ASTRAY * largest(state):
            return stated_guess(self._horizon)
        if intervals == 1:
            return self._memory.guess
        return Shift(self._horizon, (intervals - 1) * self._horizon.mesh[1])(*self._memory.guess)

    def step(self, state_values: Any, *, deadline: float | None = None, **parameters: Any) -> Floats:
        """The controls to hold over the next interval. A parameter that is not given has the problem's value.

        Unless a parameter has that name, `time` is the present one, from which t and the signals are read.
        """
        started = perf_counter()
        horizon, memory = self._horizon, self._memory
        time = None if "time" in horizon.parameters else parameters.pop("time", None)
        time = None if time is None else finite_number(time, "time")
        now = self._model.initial_time if time is None else time
        state = read_vector(state_values, self._statement, "state", "state_values") / horizon.state_nominal
        values, varies = horizon.read_parameters(parameters)
        deadline = _read_deadline(deadline, self._deadline)

        intervals = self._intervals_until(time)
        guess = self._guess_at(intervals, state)
        planned = None if memory.plan is None else memory.plan.parameters
        x0 = from_state(horizon, guess.x, state, values, now, planned)
        if cautions := self._cautions.of_step(memory.steps, x0, values, now):
            self._warner.warn(cautions)

        p = horizon.p(values, memory.controls, now)
        budget = self._iterations if memory.steps else None
        arguments = Arguments(x0, p, *horizon.bounds(state, varies), guess.lam_x, guess.lam_g)
        self._runner.caller.limit(deadline, budget)
        found, status = self._solve(arguments, values, now)
        outcome = self._outcome(found, status, budget is not None, deadline - (perf_counter() - started))
        seconds = perf_counter() - started
        is_late = seconds > deadline

        # The next step goes on with the work of a late one, but a failed one has nothing to offer.
        if outcome.plan is not None:
            guess = outcome.plan.iterate
        elif is_late and is_finite(found.iterate.x):
            guess = found.iterate
        controls, plan, age, plan_intervals = self._follow(outcome, is_late, intervals)
        stats = functools.partial(self._statistics, outcome, is_late, age, seconds)
        self._memory = Memory(self._shift(*guess), controls, plan, age, plan_intervals, time, memory.steps + 1, stats)
        return controls.copy()

    def _blueprint(self) -> Blueprint:
        fresh = Controller(self._model, self._scheme, self._opts, None, self._iterations)
        return Blueprint(
            statement=self._statement,
            mesh=self._scheme.mesh,
            initial_time=self._model.initial_time,
            iterations=self._iterations,
            horizon=fresh._horizon,
            runner=fresh._runner,
            shift=fresh._shift,
            relaxation=fresh._relaxation,
            reference=fresh,
        )

    def export(
        self,
        folder: str | os.PathLike[str],
        *,
        name: str = "controller",
        state: Any = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Report:
        """Write the controller into the folder as C, and check that if there is a compiler.

        `state` and `parameters` are those of a typical step, and fix the scaling. By default they are the problem's
        guess and its values. The exported controller starts without a plan, whatever steps this one has made.
        """
        return write_and_check(prepare_export(self._blueprint(), name, state, parameters), folder, stacklevel=2)

    def stats(self) -> dict[str, Any]:
        """The solver's statistics of the last step, and whether that was infeasible or fell back on an earlier plan."""
        if self._memory.stats is None:
            raise RuntimeError("No stats available: the controller has not made a step yet")
        return self._memory.stats()
