"""The figures of docs/benchmarks.md:  python -m casppd.bench.speed models [SUITE ...]"""

import argparse
import resource
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casppd.bench.cases import Discretisation, as_case, find_models, load_case, run_model_file
from casppd.bench.commands import load_and_measure
from casppd.bench.isolation import isolated
from casppd.bench.measure import Row, measure, solver_options, warm_up
from casppd.bench.mpc import measure_mpc
from casppd.bench.tables import geometric_mean, layout
from casppd.frontend.nlpsol import nlpsol

SECONDS = 25.0
PAPER_SECONDS = 200.0
PATIENCE = 60.0  # seconds for a whole process, since Ipopt cannot stop within a factorisation
LONG_PATIENCE = 600.0
RADAU_ELEMENTS, RADAU_DEGREE = (100, 1000), 3
SHOOTING_STAGES = (40, 100, 400)
MPC_STAGES = (40, 100)
GROWTH_MODEL, GROWTH_SIZES = "rao.py", (10_000, 100_000, 1_000_000)
PHASES = ("evaluation", "factorisation", "back_solve", "other")


def _shooting(path: Path, stages: int, solver: str) -> Row:
    return measure(as_case(run_model_file(path)["problem"](stages), {}, Discretisation()), solver, SECONDS)


def _mpc(path: Path, stages: int, solver: str) -> Row:
    return measure_mpc(as_case(run_model_file(path)["problem"](stages), {}, Discretisation()), solver)


def _growth(path: Path, variables: int, solver: str) -> Row:
    elements = variables // (2 * RADAU_DEGREE)
    case = load_case(path, Discretisation("radau", elements, RADAU_DEGREE, expand=False))
    plugin, options = solver_options(solver, LONG_PATIENCE)
    function = nlpsol("growth", plugin, case.expressions._asdict(), options | {"record_time": True})
    function(**case.arguments)
    stats = function.stats()
    seconds = stats["t_wall_total"] - stats.get("t_wall_analysis", 0.0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"solved": stats["success"], "per_iteration": seconds / stats["iter_count"], "peak": peak}


def _outcome(row: Row) -> list[str]:
    if not row["solved"]:
        return [str(row.get("status", "failed")), "-"]
    return [f"{row['iterations']:g}", f"{1e3 * row['solve_seconds']:.2f}"]


def _race(peer: str, jobs: dict[str, tuple[Any, ...]]) -> str:
    """Each job is a function and its arguments, to which the solver's name is added."""
    lines, ratios, ours_solved = [], [], []
    for name, (job, *arguments) in jobs.items():
        ours, theirs = (isolated(job, (*arguments, solver), PATIENCE) for solver in ("ppd", peer))
        ours_solved += [ours] * ours["solved"]
        ratio = theirs["solve_seconds"] / ours["solve_seconds"] if ours["solved"] and theirs["solved"] else None
        ratios += [ratio] if ratio else []
        lines.append([name, *_outcome(ours), *_outcome(theirs), f"{ratio:.2f}" if ratio else "-"])
    head = ["problem", "iterations", "ms", f"{peer} iterations", f"{peer} ms", "ratio"]
    text = (
        f"{layout([head, *lines])}\n\ncasppd solves {len(ours_solved)} of {len(jobs)}. "
        f"Over the {len(ratios)} that both solve, the geometric mean is {geometric_mean(ratios):.2f} "
        f"and the least ratio {min(ratios, default=0):.2f}."
    )
    if phases := [row["phase_seconds"] for row in ours_solved if "phase_seconds" in row]:
        shares = {name: sum(each[name] / each["total"] for each in phases) / len(phases) for name in PHASES}
        text += "\nMean share of casppd's time: " + ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
    return text


def _control(path: Path, how: Discretisation, solver: str) -> Row:
    return load_and_measure(path, how, solver, PAPER_SECONDS if solver == "paper" else SECONDS)


def radau(models: Path) -> str:
    meshes = [Discretisation("radau", elements, RADAU_DEGREE) for elements in RADAU_ELEMENTS]
    paths = find_models([models / "paper"])
    return _race("ipopt", {f"{path.stem} {how.elements}": (_control, path, how) for path in paths for how in meshes})


def penalty(models: Path) -> str:
    paths = find_models([models / "paper"])
    return _race("ipopt", {path.stem: (_control, path, Discretisation("penalty")) for path in paths})


def shooting(models: Path) -> str:
    paths = find_models([models / "shooting"])
    return _race("fatrop", {f"{path.stem} {n}": (_shooting, path, n) for path in paths for n in SHOOTING_STAGES})


def mpc(models: Path) -> str:
    paths = find_models([models / "shooting"])
    return _race("ipopt", {f"{path.stem} {n}": (_mpc, path, n) for path in paths for n in MPC_STAGES})


def growth(models: Path) -> str:
    lines = [["variables", "ms per iteration", "peak MiB", "ipopt ms per iteration", "ipopt peak MiB"]]
    for variables in GROWTH_SIZES:
        lines.append([f"{variables:,}"])
        for solver in ("ppd", "ipopt"):
            row = isolated(_growth, (models / "paper" / GROWTH_MODEL, variables, solver), LONG_PATIENCE)
            lines[-1] += (
                [f"{1e3 * row['per_iteration']:.1f}", f"{row['peak']:.0f}"] if row["solved"] else ["failed", "-"]
            )
    return layout(lines)


def paper(models: Path) -> str:
    """Both methods and Ipopt on the paper's problems and meshes."""
    solvers = ("ppd", "paper", "ipopt")
    columns = [f"{solver} {column}" for solver in solvers for column in ("iterations", "ms", "grad phi", "error in J")]
    lines = [["problem", "n", "m", *columns]]
    for path in find_models([models / "paper"]):
        names = run_model_file(path)
        references = [names[name] for name in ("REFERENCE", "OTHER_MINIMUM") if name in names]
        rows = [isolated(_control, (path, Discretisation("penalty"), solver), LONG_PATIENCE) for solver in solvers]
        lines.append([path.stem, rows[0]["variables"], rows[0]["constraints"]])
        for row in rows:
            error = min(abs(row["objective"] - reference) / (abs(reference) or 1.0) for reference in references)
            lines[-1] += [*_outcome(row), f"{row['grad_phi']:.0e}", f"{error:.0e}"]
    return layout(lines)


SUITES: dict[str, Callable[[Path], str]] = {
    suite.__name__: suite for suite in (radau, penalty, shooting, mpc, growth, paper)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, help="the project's models folder")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"some of {', '.join(SUITES)} (default: all)")
    given = parser.parse_args()
    for name in set(given.suites) - set(SUITES):
        parser.error(f"unknown suite {name!r}; the suites are {', '.join(SUITES)}")
    warm_up()
    for name in given.suites or SUITES:
        print(f"## {name}\n\n{SUITES[name](given.models)}\n", flush=True)


if __name__ == "__main__":
    main()
