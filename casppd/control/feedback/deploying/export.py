"""Controller.export: the files of a controller, and a closed loop that checks them."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.control.feedback.deploying.blueprint import Blueprint
from casppd.control.feedback.deploying.compiled import CompiledController
from casppd.control.feedback.deploying.tables import write_tables
from casppd.control.feedback.guesses import ASTRAY, JUMP, from_state, stated_guess
from casppd.control.feedback.relaxation import LEEWAY
from casppd.control.sampling.steps import read_controls, read_vector
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import CLOCK_ROUNDING, JITTER, RESOLUTION
from casppd.exporting.ctext import INDENT, identifiers, number, template
from casppd.exporting.files import exported_files
from casppd.exporting.library import Library
from casppd.exporting.problem import default_settings
from casppd.exporting.report import CALLS, NEARBY, Answer, Comparison, Export
from casppd.exporting.source import BYTES_OF_ENTRY, Source
from casppd.problem.arguments import Arguments


def _first_call(controller: Blueprint, state: Floats, values: Floats) -> Arguments:
    """Its rows are limited as they are for parameters that vary along the horizon, which in C they always may."""
    horizon, now = controller.horizon, controller.initial_time
    guess, first = stated_guess(horizon), state / horizon.state_nominal
    x0 = from_state(horizon, guess.x, first, values, now, None)
    p = horizon.p(values, read_controls(None, controller.statement), now)
    return Arguments(x0, p, *horizon.bounds(first, parameters_vary=True), guess.lam_x, guess.lam_g)


def _places(statement: Statement, prefix: str) -> str:
    lines = []
    for kind in ("state", "control", "parameter"):
        layout = statement.layout(kind)
        for name, rows in zip(identifiers(each.name for each in layout), layout.values(), strict=True):
            size = rows.stop - rows.start
            remark = f" /* {size} entries */" if size > 1 else ""
            lines.append(f"{prefix}_{kind.upper()}_{name} = {rows.start},{remark}")
        lines.append(f"{prefix}_{kind.upper()}S = {statement.size(kind)},")
    return "\n".join(INDENT + line for line in lines)


def _compare(
    controller: Blueprint, name: str, state: Floats, parameters: dict[str, Any], workspace_bytes: int, library: Library
) -> list[Comparison]:
    """In a loop that follows the plan, from which each state falls a little short."""
    python = controller.reference
    compiled = CompiledController(library, name, controller, workspace_bytes)
    horizon, random, comparisons = controller.horizon, np.random.default_rng(0), []
    for count in range(CALLS):
        time = None if "time" in horizon.parameters else controller.initial_time + count * horizon.sampling_time
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would be about a loop that the user has not run
            theirs = python.step(state, **({} if time is None else {"time": time}), **parameters)
        ours, stats, members = compiled.step(state, time), python.stats(), compiled.members
        comparisons.append(
            Comparison(
                exported=Answer(not members.fallback, ours, members.iterations, compiled.seconds),
                python=Answer(not stats["fallback"], theirs, stats["iter_count"], stats["t_wall_step"]),
            )
        )
        if (planned := compiled.planned_state(1)) is not None:
            state = planned + NEARBY * np.abs(random.standard_normal(len(state))) * (state - planned)
    return comparisons


def prepare_export(controller: Blueprint, name: str, state: Any, parameters: Mapping[str, Any] | None) -> Export:
    source, horizon, statement = Source(name), controller.horizon, controller.statement
    guessed = stated_guess(horizon).x[: statement.size("state")] * horizon.state_nominal
    state = guessed if state is None else read_vector(state, statement, "state", "state")
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"parameters must be a dict from their names to their values, not {type(parameters).__name__}")
    parameters = dict(parameters or {})
    values, varies = horizon.read_parameters(parameters)
    if varies:
        raise ValueError("parameters must each have one value for the whole horizon; in C they can then be varied")
    typical = _first_call(controller, state, values)
    reals = write_tables(source, controller, typical, values[:, 0])

    tolerance, max_iterations = default_settings(controller.runner.options)
    fields = source.header_fields(reals, tolerance, max_iterations) | {
        "control_room": max(1, statement.size("control")),  # C has no empty arrays
        "parameter_room": max(1, statement.size("parameter")),
        "row_room": max(1, len(typical.lbg)),
    }
    header = template(
        "controller.h",
        **fields,
        places=_places(statement, name.upper()),
        mesh_points=len(controller.mesh),
        sampling_time=number(horizon.sampling_time),
        nx=len(typical.x0),
    )
    constants = {
        "jump": JUMP,
        "astray": ASTRAY,
        "leeway": LEEWAY,
        "clock_rounding": CLOCK_ROUNDING,
        "resolution": RESOLUTION,
        "jitter": JITTER,
    }
    interface = template("controller.c", **fields, **{key: number(value) for key, value in constants.items()})
    start = {"state": ", ".join(map(number, state)), "initial_time": number(controller.initial_time)}
    main = template("controller_main.c", **fields, **start)
    files = exported_files(name, header, source.text(header, interface), main)
    workspace_bytes = BYTES_OF_ENTRY * (reals + source.integers)
    compare = functools.partial(_compare, controller, name, state, parameters, workspace_bytes)
    return Export(files, workspace_bytes, tolerance, compare)
