"""What pickles of problems, solutions, controllers and estimators hold: plain data, and serialised Functions.

In version 1 each is {"version", "kind", "model", "own"}. All expressions of the model are the outputs of one Function,
whose inputs are all its symbols, and elsewhere an expression is its number there.
"""

import copyreg
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from casppd.control.feedback.controller import Controller, Plan
from casppd.control.feedback.estimator import Estimator
from casppd.control.meshes import spaces
from casppd.control.meshes.schemes import Radau, Scheme, Shooting
from casppd.control.meshes.spaces import Grid, Space
from casppd.control.problem import Problem
from casppd.control.results.solution import Refinement, Solution
from casppd.control.results.trajectory import Costates, Trajectory
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import Table
from casppd.control.stating.phase import Phase
from casppd.control.stating.relations import Rows
from casppd.control.stating.statement import SHARED_KINDS, Quantity, Sample, Statement
from casppd.frontend.storage.formats import check_version, deserialise, serialise
from casppd.problem.arguments import Arguments

VERSION = 1
GUESS_POINTS = np.linspace(0.0, 1.0, 2001)  # at which a guess that is no constant is stored

_NODES = {
    "lobatto": spaces.lobatto_nodes,
    "radau": spaces.radau_points,
    "start and radau": spaces.start_and_radau_points,
}
_RULES: dict[str, Any] = {"gauss": spaces.gauss, "radau": spaces.radau, "twice gauss": spaces.twice_gauss}
_ESTIMATOR_STATE = ("x", "p", "lam_x", "lam_g", "mean", "spread", "samples", "time")


def _name_in(table: dict[str, Any], value: Any) -> str:
    return next(name for name, each in table.items() if each is value)


def _symbols(model: Model) -> Iterator[ca.MX]:
    for phase in model.phases:
        yield phase.time
        yield from (each for q in phase.quantities for each in (q.symbol, q.rate, q.start, q.end))
        yield from (each[0] for each in (*phase.integrals, *phase.samples))


def _pack_tables(tables: list[Table]) -> list[Any]:
    return [(table.times, table.values, table.kind) for table in tables]


def _unpack_tables(stored: list[Any]) -> list[Table]:
    return [Table(times, values, kind, "a stored signal") for times, values, kind in stored]


def _pack_quantity(quantity: Quantity, phase: Statement, number: Callable[[ca.MX], int]) -> dict[str, Any]:
    start, horizon = phase.span(phase.constants("variable"))
    guess = (
        quantity.constant()
        if quantity.given.is_constant
        else quantity.guess(GUESS_POINTS, start + horizon * GUESS_POINTS)
    )
    return {
        "declared": (quantity.kind, quantity.name, quantity.size, quantity.lower, quantity.upper, quantity.nominal),
        "shape": quantity.shape,
        "is_hidden": quantity.is_hidden,
        "guess": guess,
        "table": _pack_tables([quantity.table]) if quantity.kind == "signal" else [],
        "dynamics": None if quantity.dynamics is None else number(quantity.dynamics),
    }


def _unpack_quantity(stored: dict[str, Any]) -> Quantity:
    guess = stored["guess"]
    kind, name, size, lower, upper, nominal = stored["declared"]
    quantity = Quantity(kind, name, size, lower, upper, nominal, guess if guess.ndim == 1 else 0.0)
    quantity.shape, quantity.is_hidden = stored["shape"], stored["is_hidden"]
    quantity.given.table = next(iter(_unpack_tables(stored["table"])), None)
    if guess.ndim == 2:
        table = Table(np.linspace(0.0, 1.0, guess.shape[1]), guess, "linear", "a stored guess")
        quantity.guess = lambda fractions, _: table(fractions)
    return quantity


def _pack_model(model: Model, further: list[ca.MX]) -> dict[str, Any]:
    expressions = list(further)

    def number(expression: ca.MX) -> int:
        expressions.append(ca.MX(expression))
        return len(expressions) - 1

    def rows(parts: list[Rows]) -> list[Any]:
        return [(number(each.expression), each.lower, each.origins) for each in parts]

    phases = [
        {
            "name": phase.name,
            "parent": phase.parent,
            "horizon": None if isinstance(phase.horizon, Quantity) else phase.horizon,  # else its first quantity
            "quantities": [_pack_quantity(each, phase, number) for each in phase.quantities],
            "shared": [phase.shared.index(each) for each in phase.quantities if each.kind in SHARED_KINDS],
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


def _unpack_model(stored: dict[str, Any]) -> tuple[Model, list[ca.MX]]:
    """The symbols first, and then what is said with them."""
    model = Model(objective_nominal=stored["objective_nominal"], initial_time=stored["initial_time"])
    shared: dict[int, Quantity] = {}
    for own in stored["phases"]:
        quantities = list(map(_unpack_quantity, own["quantities"]))
        parent = None if own["parent"] is None else model.phases[own["parent"]]
        phase = model.add_phase(own["name"], ca.MX.sym("t"), own["horizon"] or quantities[0], parent)
        phase.quantities, phase.is_discrete = quantities, own["is_discrete"]
        shared |= zip(own["shared"], (each for each in quantities if each.kind in SHARED_KINDS), strict=True)
        phase.rates = {name: each for name, rate in own["rates"].items() for each in quantities if each.name == rate}
        phase.integrals = [(ca.MX.sym("integral(...)"), ca.MX()) for _ in own["integrals"]]
        phase.samples = [Sample(ca.MX.sym(name, *shape), ca.MX(), at) for name, shape, _, at in own["samples"]]
    model.phases[0].shared[:] = [shared[place] for place in sorted(shared)]
    expressions = deserialise(stored["function"]).call(list(_symbols(model)), True, False)

    def rows(parts: list[Any]) -> list[Rows]:
        return [Rows(expressions[number], lower, origins) for number, lower, origins in parts]

    for phase, own in zip(model.phases, stored["phases"], strict=True):
        for quantity, each in zip(phase.quantities, own["quantities"], strict=True):
            quantity.dynamics = None if each["dynamics"] is None else expressions[each["dynamics"]]
        phase.path, phase.jumps = rows(own["path"]), {name: expressions[k] for name, k in own["jumps"].items()}
        phase.integrals = [(each[0], expressions[k]) for each, k in zip(phase.integrals, own["integrals"], strict=True)]
        phase.samples = [
            each._replace(expression=expressions[old[2]])
            for each, old in zip(phase.samples, own["samples"], strict=True)
        ]
    model.points, (model.objective, model.penalties) = rows(stored["points"]), (expressions[k] for k in stored["costs"])
    return model, expressions[: stored["further"]]


def _pack_space(space: Space) -> Any:
    return space.mesh, space.degrees, _name_in(_NODES, space.nodes)


def _unpack_space(stored: Any) -> Space:
    return Space(stored[0], stored[1], _NODES[stored[2]])


def _pack_scheme(scheme: Scheme) -> Any:
    return (
        ("shooting", scheme.mesh, scheme.steps)
        if isinstance(scheme, Shooting)
        else ("radau", scheme.mesh, scheme.degree)
    )


def _unpack_scheme(stored: Any) -> Scheme:
    return {"shooting": Shooting, "radau": Radau}[stored[0]](*stored[1:])  # type: ignore[no-any-return]


def _stored(kind: str, model: Model, own: dict[str, Any], *further: ca.MX) -> tuple[Any, ...]:
    return load, ({"version": VERSION, "kind": kind, "model": _pack_model(model, list(further)), "own": own},)


def _load_problem(model: Model, own: dict[str, Any]) -> Problem:
    phases: list[Any] = [object.__new__(Phase if k else Problem) for k in range(len(model.phases))]
    for phase, statement in zip(phases, model.phases, strict=True):
        phase._attach(model, statement)
    phases[0]._phases = phases
    return phases[0]  # type: ignore[no-any-return]


def _store_solution(solution: Solution) -> tuple[Any, ...]:
    trajectories = [
        {
            "grid": (_pack_space(each.grid.states), _pack_space(each.grid.inputs), _name_in(_RULES, each.grid.rule)),
            "numbers": (each.states, each.inputs, each.constants, each.integrals),
            "given": (_pack_tables(each.tables), each.shift, each.varying),
        }
        for each in solution._whole
    ]
    costates = solution._find_costates and [(_pack_space(each.space), *each[1:]) for each in solution._find_costates()]
    own = {"trajectories": trajectories, "costates": costates, "stats": solution._stats, "only": solution._only}
    return _stored("solution", solution._model, own | {"refinements": list(map(tuple, solution.refinements))})


def _load_solution(model: Model, own: dict[str, Any]) -> Solution:
    trajectories = []
    for phase, each in zip(model.phases, own["trajectories"], strict=True):
        (states, inputs, rule), (tables, shift, varying) = each["grid"], each["given"]
        grid, (x, u, constants, integrals) = (
            Grid(_unpack_space(states), _unpack_space(inputs), _RULES[rule]),
            each["numbers"],
        )
        trajectories.append(Trajectory(phase, grid, x, u, constants, integrals, _unpack_tables(tables), shift, varying))
    costates = [Costates(_unpack_space(space), *rest) for space, *rest in own["costates"] or ()]
    solution = Solution(model, trajectories, own["stats"], costates.copy if costates else None, own["only"])
    solution.refinements = [Refinement(*each) for each in own["refinements"]]
    return solution


def _store_controller(controller: Controller) -> tuple[Any, ...]:
    plan = controller._plan
    own = {"scheme": _pack_scheme(controller._scheme), "opts": controller._opts, "deadline": controller._deadline}
    own |= {"next": tuple(controller._next), "last": controller._last, "counts": (controller._age, controller._steps)}
    own |= {"plan": plan and (*plan[:3], _pack_tables(plan.tables), plan.shift), "plan_stats": controller._plan_stats()}
    return _stored("controller", controller._model, own | {"stats": controller.stats() if controller._steps else None})


def _load_controller(model: Model, own: dict[str, Any]) -> Controller:
    controller = Controller(model, _unpack_scheme(own["scheme"]), own["opts"], own["deadline"])
    controller._next = Arguments(*map(np.array, own["next"]))
    controller._last, (controller._age, controller._steps) = own["last"], own["counts"]
    if own["plan"]:
        x, lam_g, p, tables, shift = own["plan"]
        controller._plan, controller._plan_stats = (
            Plan(x, lam_g, p, _unpack_tables(tables), shift),
            own["plan_stats"].copy,
        )
    if own["stats"]:
        controller._stats = own["stats"].copy
    return controller


def _store_estimator(estimator: Estimator) -> tuple[Any, ...]:
    own = {"scheme": _pack_scheme(estimator._scheme), "opts": estimator._opts, "prior": estimator._prior}
    own |= {"noises": (estimator._measurement_noise, estimator._process_noise)}
    own |= {name: getattr(estimator, f"_{name}") for name in _ESTIMATOR_STATE}
    return _stored("estimator", estimator._model, own, estimator._measured)


def _load_estimator(model: Model, own: dict[str, Any], measured: ca.MX) -> Estimator:
    measurement_noise, process_noise = own["noises"]
    scheme = _unpack_scheme(own["scheme"])
    estimator = Estimator(model, scheme, measured, measurement_noise, process_noise, own["prior"], own["opts"])
    vars(estimator).update({f"_{name}": own[name] for name in _ESTIMATOR_STATE})
    return estimator


_LOADERS: dict[str, Callable[..., Any]] = {
    "problem": _load_problem, "solution": _load_solution, "controller": _load_controller, "estimator": _load_estimator,
}  # fmt: skip


def load(state: dict[str, Any]) -> Any:
    """Stored pickles name this function, so it must stay at this place."""
    check_version(state, VERSION, state.get("kind", "object"))
    model, further = _unpack_model(state["model"])
    return _LOADERS[state["kind"]](model, state["own"], *further)


def _refuse_phase(phase: Phase) -> Any:
    raise pickle.PicklingError(f"Phase {phase.name!r} cannot be pickled alone; pickle its problem, which holds it")


def register() -> None:
    copyreg.pickle(Problem, lambda problem: _stored("problem", problem._model, {}))
    copyreg.pickle(Phase, _refuse_phase)
    copyreg.pickle(Solution, _store_solution)
    copyreg.pickle(Controller, _store_controller)
    copyreg.pickle(Estimator, _store_estimator)
