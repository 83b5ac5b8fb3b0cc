"""How the error and the iterations change as a mesh is refined, and as a cost is written as a sum."""

import functools
from pathlib import Path

import casadi as ca
import numpy as np

from casppd.bench.cases import Case, find_models, make_case, run_model_file
from casppd.bench.isolation import isolated
from casppd.bench.measure import measure
from casppd.bench.peers import TUNED, Row, race, solver_options
from casppd.bench.tables import layout

SECONDS = 60.0
# Ipopt's test is for each bound, so it gets the cost as a sum, and no relaxed bounds.
REFERENCE_OPTIONS = {"bound_relax_factor": 0.0, "nlp_scaling_method": "none"}
REFERENCE_TOLERANCES = (1e-10, 1e-9, 1e-8)  # on fine grids, rounding keeps it from the first


def _case(path: Path, size: int, weight: float) -> Case:
    nlp, arguments = run_model_file(path)["problem"](size)
    return make_case(nlp | {"f": weight * nlp["f"]}, arguments)._replace(objective_unit=1.0 / weight)


def _solve(path: Path, size: int, weight: float, solver: str, seconds: float) -> Row:
    return measure(_case(path, size, weight), solver, seconds)


def _solve_apart(path: Path, size: int, weight: float, solver: str, seconds: float) -> Row:
    return isolated(_solve, (path, size, weight, solver, seconds), 2 * SECONDS)


def _discrete_optimum(path: Path, size: int) -> Row:
    case, (plugin, options) = _case(path, size, size), solver_options("unpermuted", SECONDS)
    for tolerance in REFERENCE_TOLERANCES:
        options[plugin] |= REFERENCE_OPTIONS | {"tol": tolerance}
        solver = ca.nlpsol("reference", plugin, case.expressions._asdict(), options)
        objective = float(solver(**case.arguments)["f"]) * case.objective_unit
        if solver.stats()["success"]:
            return {"objective": objective}
    return {}


def meshes(models: Path) -> str:
    lines = [["iterations, solve ms, error in f", "ppd", "ppd, cost as a sum", "ipopt", TUNED]]
    for path in find_models([models / "meshes"]):
        for size in run_model_file(path)["SIZES"]:
            optimum = isolated(_discrete_optimum, (path, size), 2 * SECONDS).get("objective", np.nan)
            lines.append([f"{path.stem} {size}"])
            rows = race(functools.partial(_solve_apart, path, size, 1.0), ("ppd", "ipopt", TUNED), SECONDS)
            as_sum = _solve_apart(path, size, size, "ppd", SECONDS)
            for row in (rows["ppd"], as_sum, rows["ipopt"], rows[TUNED]):
                lines[-1].append(
                    f"{row['iterations']}, {1e3 * row['solve_seconds']:.0f}, {abs(row['objective'] / optimum - 1):.0e}"
                    if row["solved"]
                    else row["status"]
                )
    return layout(lines)
