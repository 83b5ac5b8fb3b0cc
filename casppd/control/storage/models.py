"""A problem as plain data.

All its expressions are the outputs of one Function, whose inputs are all its symbols. Elsewhere an expression is its
number there.
"""

from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from casppd.control.stating.model import Model
from casppd.control.stating.quantity import SHARED_KINDS, Quantity
from casppd.control.stating.relations import Rows
from casppd.control.stating.statement import Sampled, Statement
from casppd.control.stating.tables import Table
from casppd.frontend.storage.formats import deserialise, serialise

GUESS_POINTS = np.linspace(0.0, 1.0, 2001)  # at which a guess that is no constant is stored


def _symbols(model: Model) -> Iterator[ca.MX]:
    for phase in model.phases:
        yield phase.time
        yield from (each for q in phase.quantities.values() for each in (q.symbol, q.rate, q.start, q.end))
        yield from (each[0] for each in (*phase.integrals, *phase.samples))


def pack_tables(tables: list[Table]) -> list[Any]:
    return [(table.times, table.values, table.kind) for table in tables]


def unpack_tables(stored: list[Any]) -> list[Table]:
    return [Table(times, values, kind, "a stored signal") for times, values, kind in stored]


def _pack_quantity(quantity: Quantity, phase: Statement, number: Callable[[ca.MX], int]) -> dict[str, Any]:
    guess = quantity.given.constant
    if guess is None:
        start, horizon = phase.guessed_span()
        guess = quantity.guess(GUESS_POINTS, start + horizon * GUESS_POINTS)
    return {
        "declared": (quantity.kind, quantity.name, quantity.size, quantity.lower, quantity.upper, quantity.nominal),
        "shape": quantity.shape,
        "is_hidden": quantity.is_hidden,
        "guess": guess,
        "table": pack_tables([quantity.table]) if quantity.kind == "signal" else [],
        "dynamics": None if quantity.dynamics is None else number(quantity.dynamics),
    }


def _unpack_quantity(stored: dict[str, Any]) -> Quantity:
    guess = stored["guess"]
    kind, name, size, lower, upper, nominal = stored["declared"]
    quantity = Quantity(kind, name, size, lower, upper, nominal, guess if guess.ndim == 1 else 0.0)
    quantity.shape, quantity.is_hidden = stored["shape"], stored["is_hidden"]
    quantity.given.table = next(iter(unpack_tables(stored["table"])), None)
    if guess.ndim == 2:
        table = Table(np.linspace(0.0, 1.0, guess.shape[1]), guess, "linear", "a stored guess")
        quantity.guess = lambda fractions, _: table(fractions)
    return quantity


def pack_model(model: Model, further: list[ca.MX]) -> dict[str, Any]:
    expressions = list(further)

    def number(expression: ca.MX) -> int:
        expressions.append(ca.MX(expression))
        return len(expressions) - 1

    place_of = {quantity: place for place, quantity in enumerate(model.phases[0].shared)}

    def rows(parts: list[Rows]) -> list[Any]:
        return [(number(each.expression), each.lower, each.origins) for each in parts]

    phases = [
        {
            "name": phase.name,
            "parent": phase.parent,
            "horizon": None if isinstance(phase.horizon, Quantity) else phase.horizon,  # else its first quantity
            "quantities": [_pack_quantity(each, phase, number) for each in phase.quantities.values()],
            "shared": [place_of[each] for each in phase.quantities.values() if each.kind in SHARED_KINDS],
            "path": rows(phase.path),
            "integrals": [number(integrand) for _, integrand in phase.integrals],
            "samples": [
                (each.symbol.name(), each.symbol.shape, number(each.expression), each.fractions)
                for each in phase.samples
            ],
            "jumps": {name: number(jump) for name, jump in phase.jumps.items()},
            "rates": {name: rate.name for name, rate in phase.rates.items()},
            "is_discrete": phase.is_discrete,
        }
        for phase in model.phases
    ]
    stored: dict[str, Any] = {
        "phases": phases,
        "points": rows(model.points),
        "costs": (number(model.objective), number(model.penalties)),
    }
    stored |= {
        "objective_nominal": model.objective_nominal,
        "initial_time": model.initial_time,
        "further": len(further),
    }
    return stored | {"function": serialise(ca.Function("model", list(_symbols(model)), expressions), "its problem")}


def unpack_model(stored: dict[str, Any]) -> tuple[Model, list[ca.MX]]:
    """The symbols first, and then what is said with them."""
    model = Model(objective_nominal=stored["objective_nominal"], initial_time=stored["initial_time"])
    shared: dict[int, Quantity] = {}
    for own in stored["phases"]:
        quantities = list(map(_unpack_quantity, own["quantities"]))
        parent = None if own["parent"] is None else model.phases[own["parent"]]
        phase = model.add_phase(own["name"], own["horizon"] or quantities[0], parent)
        phase.is_discrete = own["is_discrete"]
        for quantity in quantities:
            model.add_quantity(phase, quantity)
        shared |= zip(own["shared"], (each for each in quantities if each.kind in SHARED_KINDS), strict=True)
        phase.rates = {name: phase.quantities[rate] for name, rate in own["rates"].items()}
        phase.integrals = [(ca.MX.sym("integral(...)"), ca.MX()) for _ in own["integrals"]]
        phase.samples = [Sampled(ca.MX.sym(name, *shape), ca.MX(), at) for name, shape, _, at in own["samples"]]
        for symbol, *_ in (*phase.integrals, *phase.samples):
            model.add_total(phase, symbol)
    model.phases[0].shared[:] = [shared[place] for place in sorted(shared)]
    expressions = deserialise(stored["function"]).call(list(_symbols(model)), True, False)

    def rows(parts: list[Any]) -> list[Rows]:
        return [Rows(expressions[number], lower, origins) for number, lower, origins in parts]

    for phase, own in zip(model.phases, stored["phases"], strict=True):
        for quantity, each in zip(phase.quantities.values(), own["quantities"], strict=True):
            quantity.dynamics = None if each["dynamics"] is None else expressions[each["dynamics"]]
        phase.path, phase.jumps = rows(own["path"]), {name: expressions[k] for name, k in own["jumps"].items()}
        phase.integrals = [(each[0], expressions[k]) for each, k in zip(phase.integrals, own["integrals"], strict=True)]
        phase.samples = [
            each._replace(expression=expressions[old[2]])
            for each, old in zip(phase.samples, own["samples"], strict=True)
        ]
    model.points, (model.objective, model.penalties) = rows(stored["points"]), (expressions[k] for k in stored["costs"])
    return model, expressions[: stored["further"]]
