"""The tables of an exported controller: its programs, its shift, its controls and its signals."""

import numpy as np

from casppd.arrays import Floats
from casppd.control.feedback.deploying.blueprint import Blueprint
from casppd.control.feedback.guesses import stated_guess
from casppd.control.feedback.horizon import Horizon
from casppd.control.sampling.steps import read_controls
from casppd.control.stating.tables import Table
from casppd.control.stating.times import RESOLUTION
from casppd.exporting.ctext import INDENT, Tables, number, template
from casppd.exporting.problem import write_problem
from casppd.exporting.source import Source
from casppd.problem.arguments import Arguments

ANY_EXCESS = 1e12  # a bound on their sum that is as good as none, and has the pattern of the second solve's
POWERS = {"hold": 1, "linear": 2, "cubic": 4}


def _write_bounds(tables: Tables, name: str, arguments: Arguments) -> None:
    for bound in ("lbx", "ubx", "lbg", "ubg"):
        tables.named(f"{name}_{bound}", tables.reals, getattr(arguments, bound))


def _write_relaxation(source: Source, controller: Blueprint, typical: Arguments) -> Arguments:
    """Returns its typical call, which is that of the stated problem if no limit involves a state."""
    relaxation = controller.relaxation
    if relaxation.runner is not None:
        typical = relaxation.arguments(typical, np.append(typical.x0, np.zeros(relaxation.count)), 1.0, ANY_EXCESS)
        write_problem(source, "relaxed", relaxation.runner, typical)
    _write_bounds(source.tables, "relaxed", typical)
    return typical


def _write_shift(tables: Tables, controller: Blueprint) -> None:
    shift = controller.shift
    tables.named("first_guess", tables.reals, stated_guess(controller.horizon).x)
    tables.named("shift_row", tables.indices, shift.of_rows)
    tables.named("shift_after", tables.indices, shift.after)
    tables.named("shift_before", tables.indices, [] if shift.is_exact else shift.before)
    tables.named("shift_share", tables.reals, [] if shift.is_exact else shift.share_before)


def _write_controls(tables: Tables, horizon: Horizon) -> None:
    """A control without a rate has the nominal rate zero."""
    statement = horizon.statement
    rate_place, rate_nominal = np.zeros((2, statement.size("control")))
    for _, rows, places, nominal in horizon.first_rates():
        rate_place[rows] = places
        rate_nominal[rows] = nominal
    tables.named("rate_place", tables.indices, rate_place)
    tables.named("rate_nominal", tables.reals, rate_nominal)
    tables.named("control_place", tables.indices, horizon.control_places)
    tables.named("control_nominal", tables.reals, horizon.control_nominal)
    tables.named("control_guess", tables.reals, read_controls(None, statement))
    tables.named("control_lower", tables.reals, statement.stack("lower", "control"))
    tables.named("control_upper", tables.reals, statement.stack("upper", "control"))


def _write_mesh(tables: Tables, horizon: Horizon, users_mesh: Floats) -> None:
    """A model from set_next has more mesh points in its program than the user has given."""
    state_points = horizon.segment.states.positions.searchsorted(users_mesh - RESOLUTION)
    tables.named("program_mesh", tables.reals, horizon.mesh)
    tables.named("parameter_point", tables.indices, np.arange(len(users_mesh))[horizon.columns])
    tables.named("state_point", tables.indices, state_points)
    tables.named("state_nominal", tables.reals, horizon.state_nominal)
    tables.named("moment_offset", tables.reals, horizon.offsets if horizon.clock.is_needed else [])
    tables.named("moment_side", tables.reals, horizon.clock.sides if horizon.clock.is_needed else [])


def _signal(tables: Tables, k: int, table: Table) -> str:
    powers = POWERS[table.kind]
    times = tables.reals(f"signal_times_{k}", table.times)
    coefficients = tables.reals(f"signal_coefficients_{k}", table.coefficients[:powers].T)
    return f"{INDENT}{{{len(table.times)}, {table.size}, {powers}, {times}, {coefficients}}},"


def write_tables(source: Source, controller: Blueprint, typical: Arguments, parameters: Floats) -> int:
    """Returns the reals of the workspace, which are the solver's and then those of `struct step_arrays`."""
    tables, horizon, statement = source.tables, controller.horizon, controller.statement
    write_problem(source, "stated", controller.runner, typical)
    _write_bounds(tables, "stated", typical)
    relaxed = _write_relaxation(source, controller, typical)
    _write_shift(tables, controller)
    _write_controls(tables, horizon)
    _write_mesh(tables, horizon, controller.mesh)
    tables.named("parameter_value", tables.reals, parameters)

    signals = [_signal(tables, k, table) for k, table in enumerate(horizon.clock.tables())]
    counts = {
        "SOLVER_REALS": source.reals,
        "USES_MULTIPLIERS": controller.runner.options.use_multipliers,
        "REAL_TIME_ITERATIONS": controller.iterations or 0,
        "HAS_RELAXATION": relaxed is not typical,
        "RELAXED_NX": len(relaxed.x0),
        "RELAXED_NG": len(relaxed.lbg),
        "PROGRAM_INTERVALS": len(horizon.mesh) - 1,
        "STATE_POINTS": len(horizon.segment.states.positions),
        "SHIFT_IS_EXACT": controller.shift.is_exact,
        "SIGNAL_COUNT": len(signals),
        "CLOCK_MOMENTS": len(horizon.offsets) if horizon.clock.is_needed else 0,
        "CLOCK_TELLS_TIME": horizon.clock.tells_time,
        "CLOCK_HAS_SIDES": horizon.clock.has_sides,
    }
    tables.define(
        template(
            "controller_tables.c",
            signals="\n".join(signals) or f"{INDENT}{{0, 0, 0, NULL, NULL}},",
            counts="\n".join(f"{INDENT}{name} = {int(count)}," for name, count in counts.items()),
            initial_time=number(controller.initial_time),
            length=number(statement.length),
            relaxed_problem="stated_problem" if relaxed is typical else "relaxed_problem",
        ).rstrip()
    )
    of_stated = statement.size("state") + len(typical.lbg) + len(typical.p) + 1
    return source.reals + of_stated + 4 * len(relaxed.x0) + len(relaxed.lbg)
