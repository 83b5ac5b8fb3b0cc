"""Writing a .sol file. One of Pyomo's readers counts its lines and looks for Ipopt's words, so it has that layout."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from casppd.ampl.header import Header
from casppd.ampl.reading import IS_REAL
from casppd.arrays import Floats
from casppd.solver.state.status import Status
from casppd.version import __version__

# The hundreds of the codes are AMPL's: solved, infeasible, unbounded, a limit, a failure.
RESULTS = {
    Status.SOLVED: (0, "Optimal Solution Found"),
    Status.ACCEPTABLE: (1, "Solved To Acceptable Level"),
    Status.INFEASIBLE: (200, "Problem may be infeasible"),
    Status.DIVERGING: (300, "Iterates diverging; problem might be unbounded"),
    Status.ITERATION_LIMIT: (400, "Maximum Number of Iterations Exceeded"),
    Status.TIME_LIMIT: (401, "Maximum CPU Time Exceeded"),
    Status.USER_STOP: (403, "User requested stop"),
    Status.STALLED: (500, "Search Direction becomes Too Small"),
    Status.STEP_FAILED: (502, "Error in step computation"),
    Status.OUT_OF_MEMORY: (503, "Out of memory"),
    Status.INVALID_NUMBER: (550, "Invalid number in NLP function or derivative detected"),
}


class Suffix(NamedTuple):
    owner: int
    name: str
    values: Floats
    is_listed: np.ndarray


class Answer(NamedTuple):
    status: Status
    remarks: list[str]
    x: Floats
    duals: Floats
    suffixes: list[Suffix]


def message_of(answer: Answer) -> str:
    """In one line."""
    verdict = f"casppd {__version__}: {answer.status.value} ({RESULTS[answer.status][1]})."
    return " ".join(" ".join([verdict, *answer.remarks]).split())


def _suffix_lines(suffix: Suffix) -> list[str]:
    places = np.flatnonzero(suffix.is_listed)
    values = suffix.values[places].tolist()
    entries = [f"{place} {value!r}" for place, value in zip(places.tolist(), values, strict=True)]
    return [f"suffix {suffix.owner | IS_REAL} {len(places)} {len(suffix.name) + 1} 0 0", suffix.name, *entries]


def write_solution(path: Path, header: Header, objective: int, answer: Answer) -> None:
    tolerance = [header.bound_tolerance] if header.bound_tolerance else []
    counts = [header.constraints, len(answer.duals), header.variables, len(answer.x)]
    lines = [" ", message_of(answer), ""]
    if header.options:
        lines += [
            "Options",
            *map(str, (len(header.options) + 2 * len(tolerance), *header.options, *counts, *tolerance)),
        ]
    lines += map(repr, answer.duals.tolist() + answer.x.tolist())
    lines.append(f"objno {max(objective - 1, 0)} {RESULTS[answer.status][0]}")
    for suffix in answer.suffixes:
        lines += _suffix_lines(suffix)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
