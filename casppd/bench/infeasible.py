"""How soon a solver says "infeasible", on variants of the project's models that ask for too much."""

from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import casadi as ca
import numpy as np

from casppd.bench.cases import Case, Discretisation, find_models, load_case
from casppd.bench.isolation import isolated
from casppd.bench.measure import measure
from casppd.bench.peers import Row
from casppd.bench.tables import layout
from casppd.solver.state.status import Status

SECONDS = 25.0
MESH = Discretisation("radau", 20, 3)
CHEAPER = 0.3  # of the optimal cost
NARROWER = 0.1  # of each variable's range
SOLVERS = ("ppd", "ipopt")


def too_cheap(case: Case) -> Case:
    """With a further row, which asks for less than the optimal cost."""
    optimum = measure(case._replace(objective_unit=1.0), "ipopt", SECONDS)["objective"]
    added = {"lbg": -np.inf, "ubg": optimum - CHEAPER * max(abs(optimum), CHEAPER), "lam_g0": 0.0}
    arguments = case.arguments | {name: np.append(case.arguments[name], value) for name, value in added.items()}
    return Case(case.expressions._replace(g=ca.vertcat(case.expressions.g, case.expressions.f)), arguments)


def too_narrow(case: Case) -> Case:
    """With each variable or row that has two bounds held near their middle."""
    arguments = dict(case.arguments)
    for low, high in (("lbx", "ubx"), ("lbg", "ubg")):
        width = np.nan_to_num(arguments[high] - arguments[low], posinf=0.0)
        cut = (1.0 - NARROWER) * width / 2
        arguments |= {low: arguments[low] + cut, high: arguments[high] - cut}
    return case._replace(arguments=arguments)


def model_paths(models: Path) -> Iterator[Path]:
    yield from sorted(models.glob("*.py"))
    yield from find_models([models / "shooting", models / "paper"])


VARIANTS = {variant.__name__: variant for variant in (too_cheap, too_narrow)}


def _solve(path: Path, variant: str, solver: str) -> Row:
    return measure(VARIANTS[variant](load_case(path, MESH)), solver, SECONDS)


def infeasible(models: Path) -> str:
    """A variant counts unless both solvers find it feasible."""
    lines, ratios = [["iterations", *SOLVERS]], []
    for path in model_paths(models):
        for variant in VARIANTS:
            rows = [isolated(_solve, (path, variant, solver), 4 * SECONDS) for solver in SOLVERS]
            says_so = [row["status"] == Status.INFEASIBLE.value for row in rows]
            if not all(row["solved"] for row in rows):
                cells = [row["iterations"] if said else row["status"] for row, said in zip(rows, says_so, strict=True)]
                lines.append([f"{path.stem}, {variant}", *cells])
            if all(says_so):
                ratios.append(max(rows[0]["iterations"], 1) / max(rows[1]["iterations"], 1))
    return (
        f"{layout(lines)}\n\nIterations over Ipopt's, where both say so ({len(ratios)}): {geometric_mean(ratios):.2f}"
    )
