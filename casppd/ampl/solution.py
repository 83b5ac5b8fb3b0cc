"""Writing a .sol file. AMPL's duals are the derivatives of the objective by the bounds."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from casppd.ampl.header import Header
from casppd.ampl.reading import IS_REAL, OF_VARIABLES
from casppd.arrays import Floats
from casppd.solver.state.status import Status

# The hundreds are AMPL's: solved, infeasible, unbounded, a limit, a failure.
RESULT_CODES = {
    Status.SOLVED: 0, Status.ACCEPTABLE: 1, Status.INFEASIBLE: 200, Status.DIVERGING: 300, Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401, Status.USER_STOP: 403, Status.STALLED: 500, Status.STEP_FAILED: 502,
    Status.OUT_OF_MEMORY: 503, Status.INVALID_NUMBER: 550,
}  # fmt: skip


class Answer(NamedTuple):
    status: Status
    message: str
    x: Floats
    duals: Floats
    lower_duals: Floats
    upper_duals: Floats


def _suffix(name: str, values: Floats, bounds: Floats) -> list[str]:
    """With an entry for each variable that has such a bound, as Pyomo's users look them up."""
    places = np.flatnonzero(np.isfinite(bounds))
    entries = [f"{place} {value!r}" for place, value in zip(places.tolist(), values[places].tolist(), strict=True)]
    return [f"suffix {OF_VARIABLES | IS_REAL} {len(places)} {len(name) + 1} 0 0", name, *entries] if entries else []


def write_solution(path: Path, header: Header, objective: int, answer: Answer, arguments: dict[str, Floats]) -> None:
    tolerance = [header.bound_tolerance] if header.bound_tolerance else []
    counts = [header.constraints, len(answer.duals), header.variables, len(answer.x)]
    lines = [*filter(None, answer.message.splitlines()), ""]
    if header.options:
        lines += [
            "Options",
            *map(str, (len(header.options) + 2 * len(tolerance), *header.options, *counts, *tolerance)),
        ]
    lines += map(repr, answer.duals.tolist() + answer.x.tolist())
    lines.append(f"objno {max(objective - 1, 0)} {RESULT_CODES[answer.status]}")
    lines += _suffix("ipopt_zL_out", answer.lower_duals, arguments["lbx"])
    lines += _suffix("ipopt_zU_out", answer.upper_duals, arguments["ubx"])
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
