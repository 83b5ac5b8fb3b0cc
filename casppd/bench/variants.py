"""casppd against itself: with the shift in place of the projection, and restarted at its own solution."""

from pathlib import Path

from casppd.bench.cases import Discretisation, find_models, load_case
from casppd.bench.check import check
from casppd.bench.isolation import isolated
from casppd.bench.peers import Row, solver_options
from casppd.bench.tables import geometric_mean
from casppd.frontend.nlpsol import nlpsol

LARGEST = 1400  # variables plus rows
SECONDS, PATIENCE = 3.0, 30.0
# What is passed on to a restart, and the iterations that it should need at most.
RESTARTS = {"with its multipliers": (("x", "lam_x", "lam_g"), 1), "without them": (("x",), 3)}


def _solve(path: Path, convexify: str) -> Row:
    case, (plugin, options) = load_case(path, Discretisation()), solver_options("ppd", SECONDS)
    if len(case.arguments["x0"]) + len(case.arguments["lbg"]) > LARGEST:
        return {"solved": False, "is_large": True}
    solver = nlpsol("variant", plugin, case.expressions._asdict(), options | {"ppd.convexify": convexify})
    result = {name: value.full().ravel() for name, value in solver(**case.arguments).items()}
    stats = solver.stats()
    row = {"solved": stats["success"] and check(case, result).passes, "factorisations": stats["factorisation_count"]}
    for name, (passed, most) in RESTARTS.items() if row["solved"] and convexify == "projection" else ():
        solver(**case.arguments | {f"{each}0": result[each] for each in passed})
        row[name] = solver.stats()["success"] and solver.stats()["iter_count"] <= most
    return row


def variants(models: Path) -> str:
    """On the small problems of the folder."""
    default = {path: isolated(_solve, (path, "projection"), PATIENCE) for path in find_models([models])}
    pairs = [
        (row, isolated(_solve, (path, "shift"), PATIENCE)) for path, row in default.items() if "is_large" not in row
    ]
    solved = [ours for ours, _ in pairs if ours["solved"]]
    ratio = geometric_mean(
        (1 + ours["factorisations"]) / (1 + shift["factorisations"])
        for ours, shift in pairs
        if ours["solved"] and shift["solved"]
    )
    lines = [
        f"Of {len(pairs)}, the default solves {len(solved)} and the shift {sum(row['solved'] for _, row in pairs)}.",
        f"The default takes {ratio:.2f} times the shift's factorisations.",
    ]
    for name, (_, most) in RESTARTS.items():
        lines.append(f"Restarted {name}, {sum(row[name] for row in solved)} take at most {most} iterations.")
    return "\n".join(lines)
