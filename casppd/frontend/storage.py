"""What a pickled solver holds: its problem and options, as plain data under a format version.

Version 1 is {"version", "name", "nlp", "options"}. "nlp" is the serialised Function (x, p) -> (f, g). In
the options, a Function is {"function": serialised} and the matrix S is {"matrix": (n, rows, columns, values)}.
"""

import pickle
from typing import Any

import casadi as ca

from casppd.frontend.options import DERIVATIVES, SOLVER_NAME, split_group
from casppd.frontend.runner import Runner

FORMAT_VERSION = 1
FUNCTION_OPTIONS = (*DERIVATIVES, "iteration_callback")


def _serialise(function: ca.Function, what: str) -> str:
    parts = [function, *function.find_functions()]
    if any(part.class_name() == "CallbackInternal" for part in parts):
        raise pickle.PicklingError(f"This solver cannot be pickled: {what} is or contains a Python Callback")
    return str(function.serialize())


def _deserialise(text: str) -> ca.Function:
    try:
        return ca.Function.deserialize(text)
    except RuntimeError as error:
        raise pickle.UnpicklingError(
            f"CasADi {ca.__version__} cannot read this solver's functions; it must be at least as new as "
            "the CasADi that stored them"
        ) from error


def pack(name: str, runner: Runner, given: dict[str, Any]) -> dict[str, Any]:
    own, options = split_group(given, SOLVER_NAME)
    if runner.options.settings.S is not None:
        matrix = runner.options.settings.S.tocoo()
        own["S"] = {"matrix": (matrix.shape[0], matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist())}
    for key in FUNCTION_OPTIONS:
        if options.get(key) is not None:
            options[key] = {"function": _serialise(options[key], f"option {key}")}
    nlp = _serialise(runner.expressions.function(), "its problem")
    return {"version": FORMAT_VERSION, "name": name, "nlp": nlp, "options": options | {SOLVER_NAME: own}}


def unpack(state: dict[str, Any]) -> tuple[str, ca.Function, dict[str, Any]]:
    """The name, problem and options."""
    if state.get("version") != FORMAT_VERSION:
        raise pickle.UnpicklingError(
            f"This solver was stored in format version {state.get('version')}, but this casppd reads "
            f"version {FORMAT_VERSION}; upgrade casppd"
        )
    own, options = split_group(state["options"], SOLVER_NAME)
    if own.get("S") is not None:
        import scipy.sparse  # slow to import, and seldom needed

        n, rows, columns, values = own["S"]["matrix"]
        own["S"] = scipy.sparse.csr_matrix((values, (rows, columns)), shape=(n, n))
    for key in FUNCTION_OPTIONS:
        if options.get(key) is not None:
            options[key] = _deserialise(options[key]["function"])
    return state["name"], _deserialise(state["nlp"]), options | {SOLVER_NAME: own}
