"""What the controller and the estimator share: their scheme, their solver, and reading a step's arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.meshes.schemes import Radau, Scheme, Shooting
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import as_numbers
from casppd.control.stating.statement import Quantity, Statement
from casppd.frontend.calling.runner import Runner
from casppd.frontend.options.reading import SOLVER_NAME, split_group


def check_horizon(model: Model, scheme: Scheme, who: str) -> None:
    if not isinstance(scheme, Shooting | Radau) or not np.allclose(np.diff(scheme.mesh), scheme.mesh[1]):
        raise ValueError(f"{who} needs control.Shooting or control.Radau with equal intervals, not {scheme!r}")
    if len(model.phases) > 1 or isinstance(model.phases[0].horizon, Quantity):
        raise ValueError(f"{who} shifts its horizon in time, so it needs one phase with a fixed final_time")


def quiet_runner(nlp: dict[str, Any], opts: dict[str, Any]) -> Runner:
    own, others = split_group(opts, SOLVER_NAME)
    defaults: dict[str, Any] = {"print_level": split_group(opts, "ipopt")[0].get("print_level", 0)}
    return Runner(nlp, {"calc_lam_p": False} | others | {SOLVER_NAME: defaults | own})


def shift_index(size: int, tables: list[Integers], intervals: int | None = None) -> Integers:
    """For each entry of a vector, the one that lies an interval later. The last interval is repeated.

    The columns of a table are spread over the `intervals`; without those, each column is one.
    """
    source = np.arange(size)
    for table in tables:
        stride = table.shape[1] // intervals if intervals else 1
        source[table[:, : table.shape[1] - stride]] = table[:, stride:]
    return source


def _by_name(values: Any, quantities: list[Quantity], argument: str) -> list[Any]:
    for each in (each for each in quantities if each.name not in values):
        raise ValueError(f"{argument} has no entry for {each}, only {', '.join(map(repr, values.keys()))}")
    for each in (each for each in quantities if np.size(values[each.name]) != each.size):
        raise ValueError(f"{argument} has {np.size(values[each.name])} entries for {each}, which has {each.size}")
    return [values[each.name] for each in quantities]


def read_vector(values: Any, quantities: list[Quantity], argument: str, kind: str, where: str) -> Floats:
    """In the order of declaration, or by name from a dict or a labelled Series."""
    if isinstance(values, Mapping) or hasattr(values, "keys") and any(isinstance(key, str) for key in values.keys()):  # noqa: SIM118
        values = _by_name(values, quantities, argument)
    is_ragged = isinstance(values, list | tuple) and not all(isinstance(part, int | float) for part in values)
    parts = [as_numbers(part, argument).ravel() for part in (values if is_ragged else [values])]
    numbers, owners = np.concatenate(parts), [each for each in quantities for _ in range(each.size)]
    if len(numbers) != len(owners):
        names = ", ".join(each.name for each in quantities)
        raise ValueError(f"{argument} has {len(numbers)} entries, but the {kind} ({names}) have {len(owners)}")
    if not np.isfinite(numbers).all():
        k = int(np.flatnonzero(~np.isfinite(numbers))[0])
        found = "NaN" if np.isnan(numbers[k]) else "infinite"
        raise ValueError(f"{argument}[{k}], for {owners[k]} of {where}, is {found}; it must be a finite number")
    return numbers


def read_controls(controls: Any, statement: Statement) -> Floats:
    """None stands for their guess."""
    if controls is None:
        return statement.guesses(np.zeros(1), "control")[:, 0]
    return read_vector(controls, statement.of_kind("control"), "controls", "controls", str(statement))


def check_names(given: dict[str, Any], parameters: dict[str, Quantity]) -> None:
    for name in given.keys() - parameters.keys():
        raise ValueError(f"The problem has no parameter {name!r}, only: {', '.join(parameters) or 'none'}")
