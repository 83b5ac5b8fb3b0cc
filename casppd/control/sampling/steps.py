"""Their scheme, their solver, their warnings, and reading a step's arguments."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from casppd.arrays import Floats, largest
from casppd.call.options.reading import SOLVER_NAME, split_group
from casppd.control.meshes.schemes import Radau, Scheme, Shooting
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import as_numbers
from casppd.control.stating.quantity import Quantity
from casppd.control.stating.statement import Statement
from casppd.frontend.calling.runner import Runner


def check_horizon(model: Model, scheme: Scheme, who: str) -> None:
    if not isinstance(scheme, Shooting | Radau):
        raise ValueError(f"{who} needs control.Shooting or control.Radau, not {scheme!r}")
    if len(model.phases) > 1 or isinstance(model.phases[0].horizon, Quantity):
        raise ValueError(f"{who} shifts its horizon in time, so it needs one phase with a fixed final_time")


def has_equal_intervals(scheme: Scheme) -> bool:
    return bool(np.allclose(np.diff(scheme.mesh), scheme.mesh[1]))


def quiet_runner(nlp: dict[str, Any], opts: dict[str, Any]) -> Runner:
    own, others = split_group(opts, SOLVER_NAME)
    defaults: dict[str, Any] = {"print_level": split_group(opts, "ipopt")[0].get("print_level", 0)}
    return Runner(nlp, {"calc_lam_p": False} | others | {SOLVER_NAME: defaults | own})


def is_finite(vector: Floats) -> bool:
    return largest(vector) < np.inf


def finite_or_zero(multipliers: Floats) -> Floats:
    """That of a fixed variable is NaN where the model has no derivative by it."""
    return multipliers if is_finite(multipliers) else np.where(np.isfinite(multipliers), multipliers, 0.0)


class Warner:
    """Gives each kind of warning once, at the line that called `step`."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def warn(self, messages: dict[str, str]) -> None:
        for kind, message in messages.items():
            if kind not in self._given:
                self._given.add(kind)
                warnings.warn(message, stacklevel=3)


def _by_name(values: Any, quantities: list[Quantity], argument: str) -> list[Any]:
    for each in (each for each in quantities if each.name not in values):
        raise ValueError(f"{argument} has no entry for {each}, only {', '.join(map(repr, values.keys()))}")
    for each in (each for each in quantities if np.size(values[each.name]) != each.size):
        raise ValueError(f"{argument} has {np.size(values[each.name])} entries for {each}, which has {each.size}")
    return [values[each.name] for each in quantities]


def _flat(values: Any, quantities: list[Quantity], argument: str) -> Floats:
    if isinstance(values, Mapping) or hasattr(values, "keys") and any(isinstance(key, str) for key in values.keys()):  # noqa: SIM118
        values = _by_name(values, quantities, argument)
    if isinstance(values, list | tuple) and not all(isinstance(part, int | float) for part in values):
        return np.concatenate([as_numbers(part, argument).ravel() for part in values])
    return as_numbers(values, argument).ravel()


def read_vector(values: Any, statement: Statement, kind: str, argument: str) -> Floats:
    """All quantities of a kind: in the order of declaration, or by name from a dict or a labelled Series."""
    is_plain = type(values) is np.ndarray and values.dtype == float  # the usual case, which has to be quick
    numbers = values.flatten() if is_plain else _flat(values, statement.of_kind(kind), argument)
    if len(numbers) != statement.size(kind):
        names = ", ".join(each.name for each in statement.of_kind(kind))
        raise ValueError(
            f"{argument} has {len(numbers)} entries, but the {kind}s ({names}) have {statement.size(kind)}"
        )
    if not is_finite(numbers):
        k = int(np.flatnonzero(~np.isfinite(numbers))[0])
        owner = next(each for each, rows in statement.layout(kind).items() if k < rows.stop)
        found = "NaN" if np.isnan(numbers[k]) else "infinite"
        raise ValueError(f"{argument}[{k}], for {owner} of {statement}, is {found}; it must be a finite number")
    return numbers


def read_controls(controls: Any, statement: Statement) -> Floats:
    """None stands for their guess."""
    if controls is None:
        return statement.guesses(np.zeros(1), "control")[:, 0]
    return read_vector(controls, statement, "control", "controls")


def check_names(given: dict[str, Any], parameters: dict[str, Quantity]) -> None:
    for name in given:
        if name not in parameters:
            raise ValueError(f"The problem has no parameter {name!r}, only: {', '.join(parameters) or 'none'}")
