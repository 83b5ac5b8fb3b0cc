"""From format 1 of controllers and estimators to format 2.

Format 1 holds the vectors of the nonlinear programs of its release. This file alone knows their layout.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.control.estimating.assumptions import Gaussian
from casppd.control.stating.model import Model
from casppd.control.stating.quantity import INPUT_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.storage.controllers import row_name
from casppd.control.storage.estimators import pack_gaussian
from casppd.control.storage.naming import Named, by_name, unpack_scheme
from casppd.control.transcribing.ties import Family


def _tables(vector: Floats, *shapes: tuple[int, int]) -> list[Floats]:
    """The matrices at the start of a vector, each stored column by column."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(np.asarray(vector), ends)[:-1]
    return [part.reshape(shape, order="F") for part, shape in zip(parts, shapes, strict=True)]


def _iterate(model: Model, points: int, x: Floats, lam_x: Floats, lam_g: Floats) -> dict[str, Any]:
    """x had the states, the inputs and the variables. g began with the conditions and the rows of the elements."""
    statement = model.phases[0]
    lam_x, lam_g = (np.where(np.isfinite(each), each, 0.0) for each in (lam_x, lam_g))
    blocks = {("state",): points + 1, INPUT_KINDS: points, ("variable",): 1}
    shapes = [(statement.size(*kinds), columns) for kinds, columns in blocks.items()]
    values: Named = {}
    bounds: Named = {}
    for kinds, scaled, multipliers in zip(blocks, _tables(x, *shapes), _tables(lam_x, *shapes), strict=True):
        nominal = statement.stack("nominal", *kinds)[:, None]
        values |= by_name(statement.of_kind(*kinds), scaled * nominal)
        bounds |= by_name(statement.of_kind(*kinds), multipliers / nominal)

    conditions = [origin for rows in model.points for origin in rows.origins]
    explicit = [each for each in statement.of_kind("state") if each.dynamics is not None]
    origins = [f"the dynamics of {each}" for each in explicit for _ in range(each.size)]
    elements = [row_name(origin, Family.ELEMENTS) for origin in (*origins, *statement.path_rows().origins)]
    rows: dict[str, list[Floats]] = {}
    once, in_elements = _tables(lam_g, (len(conditions), 1), (len(elements), points))
    for name, row in zip(conditions + elements, [*once, *in_elements], strict=True):
        rows.setdefault(name, []).append(row)
    return {"values": values, "bounds": bounds, "rows": rows}


def _controller(model: Model, own: dict[str, Any]) -> dict[str, Any]:
    statement, scheme = model.phases[0], unpack_scheme(own["scheme"])
    points, (age, steps) = (len(scheme.mesh) - 1) * scheme.degree, own["counts"]
    x0, *_, lam_x0, lam_g0 = own["next"]
    plan = None
    if own["plan"]:
        x, lam_g, p, tables, shift = own["plan"]
        (parameters,) = _tables(p, (statement.size("parameter"), len(scheme.mesh)))
        plan = _iterate(model, points, x, np.zeros(len(x)), lam_g) | {
            "time": model.initial_time + shift,
            "parameters": by_name(statement.of_kind("parameter"), parameters),
            "signals": dict(zip((each.name for each in statement.of_kind("signal")), tables, strict=True)),
            "stats": own["plan_stats"],
            "extent": 0.0,
        }
    return {name: own[name] for name in ("scheme", "opts", "deadline", "stats")} | {
        "iterations": None,
        "guess": _iterate(model, points, x0, lam_x0, lam_g0),
        "controls": by_name(statement.of_kind("control"), own["last"]),
        "plan": plan,
        "plan_age": age,
        "plan_intervals": age,
        "time": None,
        "steps": steps,
    }


def _window(statement: Statement, own: dict[str, Any]) -> dict[str, Any]:
    """The samples filled the window from its end. x had the states, the inner unknowns, and later the variables."""
    scheme, outputs = unpack_scheme(own["scheme"]), len(own["noises"][0])
    count, interval = len(scheme.mesh), statement.length * scheme.mesh[1]
    n, algebraic, variables = (statement.size(kind) for kind in ("state", "algebraic", "variable"))
    nominal = statement.stack("nominal", "state", "variable")
    states, inner = _tables(own["x"], (n, count), ((n + algebraic) * scheme.degree, count - 1))
    algebraics = inner[len(inner) - algebraic :, np.maximum(np.arange(count) - 1, 0)]
    estimates = np.vstack((states, algebraics)) * statement.stack("nominal", "state", "algebraic")[:, None]
    constants = own["x"][len(own["x"]) - n - 2 * variables :][:variables] * nominal[n:]
    rows = (outputs, outputs**2, statement.size("control"), statement.size("parameter"))
    measurements, whitening, controls, parameters = _tables(own["p"], *((each, count) for each in rows))
    measurements = np.where(whitening[:: outputs + 1] == 0.0, np.nan, measurements)
    first = max(0, count - own["samples"])
    samples = [
        {
            "time": own["time"] - (count - 1 - k) * interval,
            "elapsed": interval,
            "noise_share": 1.0,
            "elements": 1,
            "measurement": measurements[:, k],
            "controls": by_name(statement.of_kind("control"), controls[:, k]),
            "parameters": by_name(statement.of_kind("parameter"), parameters[:, k]),
            "estimates": by_name(statement.of_kind("state", "algebraic"), estimates[:, k]),
        }
        for k in range(first, count)
    ]

    is_shown = np.array(
        [not each.is_hidden for each in statement.of_kind("state", "variable") for _ in range(each.size)]
    )
    whole = Gaussian(own["mean"], own["spread"]).scaled(nominal)
    prior = Gaussian(whole.mean[is_shown], whole.covariance[np.ix_(is_shown, is_shown)])
    if not prior.is_finite():  # a bad sample could leave it so
        prior = Gaussian(np.append(estimates[:n, first], constants)[is_shown], own["prior"][1])
    named = by_name(statement.of_kind("variable"), constants)
    return {"samples": samples, "elements": 1, "variables": named, "prior": pack_gaussian(statement, prior)}


def _estimator(model: Model, own: dict[str, Any]) -> dict[str, Any]:
    statement, (measurement_noise, process_noise) = model.phases[0], own["noises"]
    return {
        "scheme": own["scheme"],
        "opts": own["opts"],
        "measurement_noise": measurement_noise,
        "process_noise": process_noise,
        "prior": pack_gaussian(statement, Gaussian(*own["prior"])),
        "periods": np.zeros(len(measurement_noise)),
        "window": _window(statement, own) if own["samples"] else None,
        "clock_lag": 0.0,
        "steps": own["samples"],
        "stats": None,
    }


MIGRATIONS: dict[str, Callable[[Model, dict[str, Any]], dict[str, Any]]] = {
    "controller": _controller,
    "estimator": _estimator,
}
