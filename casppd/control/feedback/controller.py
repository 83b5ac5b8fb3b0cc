"""Model predictive control: solve from each measurement, starting at the last plan shifted by one interval."""

import dataclasses
import math
import numbers
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.meshes.schemes import Radau, Scheme, Shooting
from casppd.control.stating.model import Model
from casppd.control.stating.statement import Quantity, outside
from casppd.control.transcribing.transcription import Transcription
from casppd.frontend.calling.runner import Runner
from casppd.frontend.options.reading import SOLVER_NAME, split_group
from casppd.problem.arguments import Arguments


def _read_deadline(deadline: Any, default: float) -> float:
    if deadline is not None and not (isinstance(deadline, numbers.Real) and float(deadline) > 0.0):
        raise ValueError(f"deadline must be a positive number of seconds, or None, not {deadline!r}")
    return default if deadline is None else float(deadline)


def _check_problem(model: Model, scheme: Scheme) -> None:
    statement = model.phases[0]
    if not isinstance(scheme, Shooting | Radau) or not np.allclose(np.diff(scheme.mesh), scheme.mesh[1]):
        raise ValueError(f"A controller needs control.Shooting or control.Radau with equal intervals, not {scheme!r}")
    if len(model.phases) > 1 or isinstance(statement.horizon, Quantity):
        raise ValueError("A controller shifts its plan in time, so it needs one phase with a fixed final_time")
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


def _shift(size: int, tables: list[Integers], intervals: int) -> Integers:
    """For each entry of a vector, the one that lies an interval later. The last interval is repeated."""
    source = np.arange(size)
    for table in tables:
        stride = table.shape[1] // intervals
        source[table[:, : table.shape[1] - stride]] = table[:, stride:]
    return source


class Controller:
    """`Problem.controller` makes one."""

    def __init__(self, model: Model, scheme: Scheme, opts: dict[str, Any], deadline: float | None) -> None:
        _check_problem(model, scheme)
        transcription = Transcription(model, scheme, varying=True)
        own, others = split_group(opts, SOLVER_NAME)
        defaults: dict[str, Any] = {"print_level": split_group(opts, "ipopt")[0].get("print_level", 0)}
        self._runner = Runner(transcription.nlp, {"calc_lam_p": False} | others | {SOLVER_NAME: defaults | own})
        self._statement, self._deadline = model.phases[0], _read_deadline(deadline, math.inf)
        self._parameters = {each.name: each for each in self._statement.of_kind("parameter")}

        arguments, segment, intervals = transcription.arguments, transcription._segments[0], len(scheme.mesh) - 1
        n, m = len(arguments["x0"]), len(arguments["lbg"])
        self._next = Arguments(**arguments, lam_x0=np.zeros(n), lam_g0=np.zeros(m))
        self._first_state, self._state_nominal = segment.states.index[:, 0], segment.states.nominal[:, 0]
        self._x_shift = _shift(n, [segment.states.index[:, 1:], segment.inputs.index], intervals)
        self._g_shift = _shift(m, [segment.row_index], intervals)
        # What is held over an interval is the control's mean there.
        controls = len(self._statement.stack("nominal", "control"))
        self._controls = segment.inputs.index[:controls].reshape(controls, intervals, scheme.degree)
        self._weights, self._nominal = scheme._grid.rule(scheme.degree).weights, segment.inputs.nominal[:controls, 0]
        self._intervals = intervals
        self._plan: Floats | None = None  # the last good x
        self._report: dict[str, Any] = {}
        self._age = 0

    def _measured(self, state_values: Any) -> Floats:
        states = self._statement.of_kind("state")
        try:
            values = np.asarray(state_values, float).ravel()
        except ValueError:  # one array for each state
            values = np.concatenate([np.asarray(part, float).ravel() for part in state_values])
        if len(values) != len(self._first_state):
            names = ", ".join(state.name for state in states)
            raise ValueError(
                f"state_values has {len(values)} entries, but the states ({names}) have {len(self._first_state)}"
            )
        if not np.isfinite(values).all():
            k = int(np.flatnonzero(~np.isfinite(values))[0])
            state = [each for each in states for _ in range(each.size)][k]
            found = "NaN" if np.isnan(values[k]) else "infinite"
            raise ValueError(
                f"state_values[{k}], for {state} of {self._statement}, is {found}; it must be a finite number"
            )
        return values / self._state_nominal

    def _along_horizon(self, parameter: Quantity, value: Any) -> Floats:
        """A row for each entry; one column, or one for each mesh point."""
        table, size, count = np.asarray(value, float), parameter.size, self._intervals
        if not np.isfinite(table).all():
            raise ValueError(f"The value of {parameter} must be finite, but has NaN or an infinity")
        if table.size in (1, size):
            return table.reshape(-1, 1)
        table = np.atleast_2d(table)
        if table.shape not in ((size, count), (size, count + 1)):
            raise ValueError(
                f"The value of {parameter} has shape {np.shape(value)}, but must have {size} entries, or {size} rows "
                f"with a column for each of the {count} intervals or {count + 1} mesh points"
            )
        return table if table.shape[1] > count else np.hstack((table, table[:, -1:]))

    def _set_parameters(self, given: dict[str, Any]) -> None:
        for name in given.keys() - self._parameters.keys():
            raise ValueError(f"The problem has no parameter {name!r}, only: {', '.join(self._parameters) or 'none'}")
        table, first = self._next.p.reshape(self._intervals + 1, -1).T, 0
        for name, parameter in self._parameters.items():
            value = given[name] if name in given else parameter.constant()
            table[first : first + parameter.size] = self._along_horizon(parameter, value)
            first += parameter.size

    def step(self, state_values: Any, *, deadline: float | None = None, **parameters: Any) -> Floats:
        """The controls to hold over the next interval. A parameter that is not given has the problem's value."""
        started, arguments, first = perf_counter(), self._next, self._first_state
        arguments.x0[first] = arguments.lbx[first] = arguments.ubx[first] = self._measured(state_values)
        self._set_parameters(parameters)
        deadline, settings = _read_deadline(deadline, self._deadline), self._runner.options.settings
        is_tighter = deadline < settings.max_wall_time
        self._runner.engine.settings = dataclasses.replace(settings, max_wall_time=deadline) if is_tighter else settings
        x, _, _, lam_x, lam_g, _ = self._runner.solve(arguments)
        status, seconds = self._runner.outcome()[0], perf_counter() - started
        is_late = seconds > deadline
        is_good = status.success and not is_late
        if is_good:
            self._plan, self._age = x, 0
        elif self._plan is not None:
            self._age += 1
        self._report = {"success": is_good, "late": is_late, "fallback": not is_good, "plan_age": self._age}
        self._report["t_wall_step"] = seconds
        # The next step goes on with the work of a late one, but a failed one has nothing to offer.
        x0, lam_x, lam_g = (x, lam_x, lam_g) if status.success or is_late else (arguments.x0, *arguments[-2:])
        self._next = arguments._replace(x0=x0[self._x_shift], lam_x0=lam_x[self._x_shift], lam_g0=lam_g[self._g_shift])
        plan = x if self._plan is None else self._plan
        return np.asarray(plan[self._controls[:, min(self._age, self._intervals - 1)]] @ self._weights * self._nominal)

    def stats(self) -> dict[str, Any]:
        """The solver's statistics of the last step, and whether that fell back on an earlier plan."""
        return self._runner.stats() | self._report
