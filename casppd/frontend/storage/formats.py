"""What pickles hold: plain data under a format version, with each Function as CasADi serialises it.

A solver, in version 2, is {"version", "name", "nlp", "options", "redirected", "g_is_row"}; version 1 lacks the last
two. "nlp" is the Function (x, p) -> (f, g). In the options, a Function is {"function": serialised} and the matrix S is
{"matrix": (n, rows, columns, values)}.

A result of `to_function`, in version 1, is {"version", "name", "solver", "before", "after", "details"}.
"""

import pickle
from typing import Any

import casadi as ca

from casppd.call.options.reading import DERIVATIVES, SOLVER_NAME, split_group
from casppd.derivatives.expressions import read_expressions
from casppd.derivatives.reading.calls import parts_of
from casppd.frontend.calling.runner import Runner

SOLVER_VERSION, FUNCTION_VERSION = 2, 1
FUNCTION_OPTIONS = (*DERIVATIVES, "iteration_callback")


def serialise(function: ca.Function, what: str) -> str:
    if any(part.class_name() == "CallbackInternal" for part in parts_of(function)):
        raise pickle.PicklingError(f"This casppd solver cannot be pickled: {what} is or contains a Python Callback")
    return str(function.serialize())


def deserialise(text: str) -> ca.Function:
    try:
        return ca.Function.deserialize(text)
    except RuntimeError as error:
        raise pickle.UnpicklingError(
            f"CasADi {ca.__version__} cannot read this solver's functions; it must be at least as new as "
            "the CasADi that stored them"
        ) from error


def check_version(state: dict[str, Any], newest: int, what: str) -> None:
    if state.get("version") not in range(1, newest + 1):
        raise pickle.UnpicklingError(
            f"This {what} was stored in format version {state.get('version')}, but this casppd reads "
            f"versions up to {newest}; upgrade casppd"
        )


def pack(name: str, runner: Runner, given: dict[str, Any]) -> dict[str, Any]:
    own, options = split_group(given, SOLVER_NAME)
    if runner.options.settings.S is not None:
        matrix = runner.options.settings.S.tocoo()
        own["S"] = {"matrix": (matrix.shape[0], matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist())}
    for key in FUNCTION_OPTIONS:
        if options.get(key) is not None:
            options[key] = {"function": serialise(options[key], f"option {key}")}
    if runner.named.given:
        options["cache"] = {key: {"function": serialise(each, key)} for key, each in runner.named.given.items()}
    return {
        "version": SOLVER_VERSION,
        "name": name,
        "nlp": serialise(runner.expressions.function(), "its problem"),
        "options": options | {SOLVER_NAME: own},
        "redirected": runner.is_redirected,
        "g_is_row": runner.g_is_row,
    }


def unpack(state: dict[str, Any]) -> tuple[str, ca.Function, dict[str, Any], bool]:
    """The name, problem and options, and whether the solver stood in for Ipopt."""
    check_version(state, SOLVER_VERSION, "solver")
    own, options = split_group(state["options"], SOLVER_NAME)
    if own.get("S") is not None:
        import scipy.sparse  # slow to import, and seldom needed

        n, rows, columns, values = own["S"]["matrix"]
        own["S"] = scipy.sparse.csr_matrix((values, (rows, columns)), shape=(n, n))
    for key in FUNCTION_OPTIONS:
        if options.get(key) is not None:
            options[key] = deserialise(options[key]["function"])
    if "cache" in options and state["version"] > 1:
        options["cache"] = {key: deserialise(each["function"]) for key, each in options["cache"].items()}
    nlp = deserialise(state["nlp"])
    if state.get("g_is_row"):
        x, p, f, g = read_expressions(nlp)
        nlp = ca.Function("nlp", [x, p], [f, g.T])
    return state["name"], nlp, options | {SOLVER_NAME: own}, state.get("redirected", False)


def pack_function(
    name: str, solver: dict[str, Any], parts: tuple[ca.Function, ...], details: list[Any]
) -> dict[str, Any]:
    before, after = (serialise(part, "an output") for part in parts)
    return {
        "version": FUNCTION_VERSION,
        "name": name,
        "solver": solver,
        "before": before,
        "after": after,
        "details": details,
    }


def unpack_function(state: dict[str, Any]) -> tuple[str, dict[str, Any], list[ca.Function], list[Any]]:
    check_version(state, FUNCTION_VERSION, "function")
    return state["name"], state["solver"], [deserialise(state[part]) for part in ("before", "after")], state["details"]
