"""A controller as plain data, by name and in the user's units. Nothing here depends on the layout of its program.

A "plan", and the "guess" for the next step, have the "values" of each quantity with a column for each point of the
scheme. They also have the multipliers of its "bounds", and those of the "rows" by their origin in the user's words.
Multipliers that a later release finds no place for, or that it misses, cost no more than a few iterations.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from casppd.arrays import Integers
from casppd.control.feedback.controller import Controller, Memory, Plan
from casppd.control.feedback.guesses import Iterate, stated_guess
from casppd.control.feedback.horizon import Horizon
from casppd.control.stating.model import Model
from casppd.control.storage.models import pack_tables, unpack_tables
from casppd.control.storage.naming import Named, by_name, in_order, pack_scheme, unpack_scheme
from casppd.control.transcribing.segment import Block
from casppd.control.transcribing.ties import Family


def row_name(origin: str, family: Family | None) -> str:
    return origin if family is None else f"{origin}, {family.value}"


def _rows(horizon: Horizon) -> dict[str, list[Integers]]:
    """The entries of g: for each name, those of each of its rows."""
    found: dict[str, list[Integers]] = {}
    for names in horizon.transcription._row_names():
        for origin, entries in zip(names.origins, names.entries, strict=True):
            found.setdefault(row_name(origin, names.family), []).append(entries)
    return found


def _blocks(horizon: Horizon) -> Iterator[Block]:
    return (block for block in horizon.transcription._blocks if block.index.size)


def _pack_iterate(horizon: Horizon, iterate: Iterate) -> dict[str, Any]:
    values: Named = {}
    bounds: Named = {}
    for block in _blocks(horizon):
        quantities = horizon.statement.of_kind(*block.kinds)
        values |= by_name(quantities, block.values(iterate.x))
        bounds |= by_name(quantities, iterate.lam_x[block.index] / block.nominal)
    rows = {name: [iterate.lam_g[entries] for entries in own] for name, own in _rows(horizon).items()}
    return {"values": values, "bounds": bounds, "rows": rows}


def _unpack_iterate(horizon: Horizon, stored: dict[str, Any]) -> Iterate:
    x, lam_x, lam_g = stated_guess(horizon)
    for block in _blocks(horizon):
        quantities = horizon.statement.of_kind(*block.kinds)
        x[block.index] = in_order(quantities, stored["values"]) / block.nominal
        lam_x[block.index] = in_order(quantities, stored["bounds"]) * block.nominal
    for name, own in _rows(horizon).items():
        for entries, multipliers in zip(own, stored["rows"].get(name, ()), strict=False):
            if len(entries) == len(multipliers):
                lam_g[entries] = multipliers
    return Iterate(x, lam_x, lam_g)


def _pack_plan(horizon: Horizon, plan: Plan) -> dict[str, Any]:
    signals = (each.name for each in horizon.statement.of_kind("signal"))
    return _pack_iterate(horizon, plan.iterate) | {
        "time": plan.start,
        "parameters": by_name(horizon.parameters.values(), plan.parameters),
        "signals": dict(zip(signals, pack_tables(plan.tables), strict=True)),
        "stats": plan.stats(),
        "extent": plan.extent,
    }


def _unpack_plan(horizon: Horizon, stored: dict[str, Any]) -> Plan:
    parameters = in_order(horizon.parameters.values(), stored["parameters"]).reshape(-1, len(horizon.mesh))
    tables = unpack_tables([stored["signals"][each.name] for each in horizon.statement.of_kind("signal")])
    iterate = _unpack_iterate(horizon, stored)
    return Plan(iterate, parameters, tables, stored["time"], stored["stats"].copy, stored["extent"])


def pack_controller(controller: Controller) -> dict[str, Any]:
    horizon, memory = controller._horizon, controller._memory
    return {
        "scheme": pack_scheme(controller._scheme),
        "opts": controller._opts,
        "deadline": controller._deadline,
        "iterations": controller._iterations,
        "guess": _pack_iterate(horizon, memory.guess),
        "controls": by_name(horizon.statement.of_kind("control"), memory.controls),
        "plan": memory.plan and _pack_plan(horizon, memory.plan),
        "plan_age": memory.plan_age,
        "plan_intervals": memory.plan_intervals,
        "time": memory.time,
        "steps": memory.steps,
        "stats": memory.stats and memory.stats(),
    }


def unpack_controller(model: Model, own: dict[str, Any]) -> Controller:
    controller = Controller(model, unpack_scheme(own["scheme"]), own["opts"], own["deadline"], own["iterations"])
    horizon = controller._horizon
    controller._memory = Memory(
        guess=_unpack_iterate(horizon, own["guess"]),
        controls=np.asarray(in_order(horizon.statement.of_kind("control"), own["controls"])),
        plan=own["plan"] and _unpack_plan(horizon, own["plan"]),
        plan_age=own["plan_age"],
        plan_intervals=own["plan_intervals"],
        time=own["time"],
        steps=own["steps"],
        stats=own["stats"] and own["stats"].copy,
    )
    return controller
