"""What pickles of problems, solutions, controllers and estimators hold: plain data, and serialised Functions.

Each is {"version", "kind", "model", "own"}. The versions differ only in what a controller and an estimator own.
"""

import copyreg
import pickle
from collections.abc import Callable
from typing import Any

import casadi as ca

from casppd.control.estimating.estimator import Estimator
from casppd.control.feedback.controller import Controller
from casppd.control.problem import Problem
from casppd.control.results.solution import Solution
from casppd.control.stating.model import Model
from casppd.control.stating.phase import Phase
from casppd.control.storage.controllers import pack_controller, unpack_controller
from casppd.control.storage.estimators import pack_estimator, unpack_estimator
from casppd.control.storage.format_1 import MIGRATIONS
from casppd.control.storage.models import pack_model, unpack_model
from casppd.control.storage.solutions import pack_solution, unpack_solution
from casppd.frontend.storage.formats import check_version

VERSION = 2

_UNPACKERS: dict[str, Callable[..., Any]] = {
    "solution": unpack_solution,
    "controller": unpack_controller,
    "estimator": unpack_estimator,
}


def _unpack_problem(model: Model) -> Problem:
    problem = object.__new__(Problem)
    problem._phases = []
    for statement in model.phases:
        if statement.parent is None:
            phase, after = problem, None
        else:
            phase, after = object.__new__(Phase), problem._phases[statement.parent]  # type: ignore[assignment]
        phase._attach(model, statement, after)
        problem._phases.append(phase)
    return problem


def load(state: dict[str, Any]) -> Any:
    """Stored pickles name this function, so it must stay at this place."""
    check_version(state, VERSION, state.get("kind", "object"))
    model, further = unpack_model(state["model"])
    kind = state["kind"]
    own = state["own"]
    if kind == "problem":
        return _unpack_problem(model)
    model = model.frozen()
    if state["version"] == 1 and kind in MIGRATIONS:
        own = MIGRATIONS[kind](model, own)
    return _UNPACKERS[kind](model, own, *further)


def _stored(kind: str, model: Model, own: dict[str, Any], *further: ca.MX) -> tuple[Any, ...]:
    return load, ({"version": VERSION, "kind": kind, "model": pack_model(model, list(further)), "own": own},)


def _refuse_phase(phase: Phase) -> Any:
    raise pickle.PicklingError(f"Phase {phase.name!r} cannot be pickled alone; pickle its problem, which holds it")


def register() -> None:
    copyreg.pickle(Problem, lambda problem: _stored("problem", problem._model, {}))
    copyreg.pickle(Phase, _refuse_phase)
    copyreg.pickle(Solution, lambda solution: _stored("solution", solution._model, pack_solution(solution)))
    copyreg.pickle(Controller, lambda each: _stored("controller", each._model, pack_controller(each)))
    copyreg.pickle(Estimator, lambda each: _stored("estimator", each._model, pack_estimator(each), each._measured))
