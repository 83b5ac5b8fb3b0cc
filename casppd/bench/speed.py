"""The figures of docs/benchmarks.md:  python -m casppd.bench.speed models [SUITE ...]"""

import argparse
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

from casppd import control
from casppd.bench.cases import Discretisation, as_case, find_models, load_case, run_model_file
from casppd.bench.commands import load_and_measure
from casppd.bench.feedback import feedback
from casppd.bench.infeasible import infeasible
from casppd.bench.isolation import isolated
from casppd.bench.large import large
from casppd.bench.measure import Row, measure, solver_options, warm_up
from casppd.bench.memory import peak_mib
from casppd.bench.meshes import meshes
from casppd.bench.mpc import measure_controller, measure_mpc
from casppd.bench.tables import layout, speedups
from casppd.bench.variants import variants
from casppd.frontend.nlpsol import nlpsol

IPOPTS, COMPILED = ("ipopt", "tuned"), ("fatrop jit",)
SECONDS = 25.0
PAPER_SECONDS = 200.0
PATIENCE = 60.0  # seconds for a whole process, since Ipopt cannot stop within a factorisation
LONG_PATIENCE = 600.0
RADAU_ELEMENTS, RADAU_DEGREE = (100, 1000), 3
SHOOTING_STAGES = (40, 100, 400)
MPC_STAGES = (40, 100)
GROWTH_MODEL, GROWTH_SIZES = "rao.py", (10_000, 100_000, 1_000_000)
ACCURACY = 1e-5  # of an adaptive solve's objective
PHASES = ("evaluation", "factorisation", "back_solve", "other")


def _shooting(path: Path, stages: int, solver: str) -> Row:
    return measure(as_case(run_model_file(path)["problem"](stages), {}, Discretisation()), solver, SECONDS)


def _mpc(path: Path, stages: int, solvers: tuple[str, ...]) -> Row:
    return measure_mpc(as_case(run_model_file(path)["problem"](stages), {}, Discretisation()), solvers)


def _growth(path: Path, variables: int, solver: str) -> Row:
    elements = variables // (2 * RADAU_DEGREE)
    case = load_case(path, Discretisation("radau", elements, RADAU_DEGREE))
    plugin, options = solver_options(solver, LONG_PATIENCE)
    started = perf_counter()
    function = nlpsol("growth", plugin, case.expressions._asdict(), options | {"record_time": True})
    setup = perf_counter() - started
    function(**case.arguments)
    stats = function.stats()
    analysis = stats.get("t_wall_analysis", 0.0)
    per_iteration = (stats["t_wall_total"] - analysis) / stats["iter_count"]
    peak = peak_mib()
    return {"solved": stats["success"], "setup": setup + analysis, "per_iteration": per_iteration, "peak": peak}


def _timings(row: Row) -> str:
    if not row["solved"]:
        return str(row.get("status", "failed"))
    slowest = f" (slowest {1e3 * row['slowest_seconds']:.2f})" if "slowest_seconds" in row else ""
    return f"{row['iterations']:g}, {1e3 * row['setup_seconds']:.0f}, {1e3 * row['solve_seconds']:.2f}{slowest}"


def _race(peers: tuple[str, ...], jobs: dict[str, tuple[Any, ...]]) -> str:
    """Each job is a function and its arguments, to which the solver's name is added."""
    solvers = ("ppd", *peers)
    results = {
        name: {solver: isolated(job, (*arguments, solver), PATIENCE) for solver in solvers}
        for name, (job, *arguments) in jobs.items()
    }
    return _summary(results, solvers)


def _summary(results: dict[str, dict[str, Row]], solvers: tuple[str, ...]) -> str:
    lines = [["iterations, set-up ms, solve ms", *solvers]]
    lines += [[name, *map(_timings, rows.values())] for name, rows in results.items()]
    counts = ", ".join(f"{solver} {sum(rows[solver]['solved'] for rows in results.values())}" for solver in solvers)
    text = [layout(lines), "", f"Solved, of {len(results)}: {counts}", *speedups(results, solvers)]
    if phases := [rows["ppd"]["phase_seconds"] for rows in results.values() if "phase_seconds" in rows["ppd"]]:
        shares = {name: sum(each[name] / each["total"] for each in phases) / len(phases) for name in PHASES}
        text.append(
            "Mean share of casppd's time: " + ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        )
    return "\n".join(text)


def opti(models: Path) -> str:
    """Models as users write them."""
    return _race(IPOPTS, {path.stem: (_control, path, Discretisation()) for path in find_models([models / "opti"])})


def _control(path: Path, how: Discretisation, solver: str) -> Row:
    return load_and_measure(path, how, solver, PAPER_SECONDS if solver == "paper" else SECONDS)


def radau(models: Path) -> str:
    sizes = [Discretisation("radau", elements, RADAU_DEGREE) for elements in RADAU_ELEMENTS]
    paths = find_models([models / "paper"])
    return _race(IPOPTS, {f"{path.stem} {how.elements}": (_control, path, how) for path in paths for how in sizes})


def penalty(models: Path) -> str:
    paths = find_models([models / "paper"])
    return _race(IPOPTS, {path.stem: (_control, path, Discretisation("penalty")) for path in paths})


def _refinement(path: Path, solver: str) -> Row:
    """The whole refinement counts as the solve."""
    names, (plugin, options) = run_model_file(path), solver_options(solver, SECONDS)
    options.pop("detect_simple_bounds", None)  # it would move the multipliers that go from mesh to mesh
    problem, started = names["problem"](), perf_counter()
    solution = problem.solve(control.Adaptive(), plugin, options)
    seconds = perf_counter() - started
    references = [names[name] for name in ("REFERENCE", "OTHER_MINIMUM") if name in names]
    is_right = any(abs(solution.objective / each - 1) <= names.get("ACCURACY", ACCURACY) for each in references)
    return {
        "solved": solution.success and is_right,
        "status": f"objective {solution.objective:.6g}" if solution.success else solution.stats()["return_status"],
        "iterations": sum(step.iterations for step in solution.refinements),
        "setup_seconds": 0.0,
        "solve_seconds": seconds,
    }


def adaptive(models: Path) -> str:
    return _race(("tuned",), {path.stem: (_refinement, path) for path in find_models([models / "benchmarks"])})


def shooting(models: Path) -> str:
    paths = find_models([models / "shooting"])
    jobs = {f"{path.stem} {n}": (_shooting, path, n) for path in paths for n in SHOOTING_STAGES}
    # Compiling Fatrop's functions for more stages takes minutes.
    shortest = {name: job for name, job in jobs.items() if job[-1] == SHOOTING_STAGES[0]}
    return _race((*IPOPTS, "fatrop"), jobs) + "\n\n" + _race(COMPILED, shortest)


def mpc(models: Path) -> str:
    paths = find_models([models / "shooting"])
    solvers = ("ppd", *IPOPTS)
    found = {f"{p.stem} {n}": isolated(_mpc, (p, n, solvers), LONG_PATIENCE) for p in paths for n in MPC_STAGES}
    return _summary({name: {each: rows.get(each, rows) for each in solvers} for name, rows in found.items()}, solvers)


def controller(models: Path) -> str:
    lines = [["median ms", "controller.step", "bare call", "ratio"]]
    for stages in MPC_STAGES:
        problem = run_model_file(models / "control" / "cart_pole.py")
        step, call = measure_controller(problem["problem"](stages), stages, problem["START"])
        lines.append([f"cart_pole {stages}", f"{1e3 * step:.2f}", f"{1e3 * call:.2f}", f"{step / call:.2f}"])
    return layout(lines)


def growth(models: Path) -> str:
    solvers = ("ppd", *IPOPTS)
    lines = [["set-up s, ms per iteration, peak MiB", *solvers]]
    for variables in GROWTH_SIZES:
        lines.append([f"{variables:,} variables"])
        for solver in solvers:
            row = isolated(_growth, (models / "paper" / GROWTH_MODEL, variables, solver), LONG_PATIENCE)
            lines[-1].append(
                f"{row['setup']:.2f}, {1e3 * row['per_iteration']:.1f}, {row['peak']:.0f}"
                if row["solved"]
                else "failed"
            )
    return layout(lines)


def paper(models: Path) -> str:
    """Both methods and Ipopt on the paper's problems and meshes."""
    solvers = ("ppd", "paper", *IPOPTS)
    lines = [["iterations, set-up ms, solve ms; grad phi; error in J", "n", "m", *solvers]]
    for path in find_models([models / "paper"]):
        names = run_model_file(path)
        references = [names[name] for name in ("REFERENCE", "OTHER_MINIMUM") if name in names]
        rows = [isolated(_control, (path, Discretisation("penalty"), solver), LONG_PATIENCE) for solver in solvers]
        lines.append([path.stem, rows[0]["variables"], rows[0]["constraints"]])
        for row in rows:
            error = min(abs(row["objective"] - reference) / (abs(reference) or 1.0) for reference in references)
            lines[-1].append(f"{_timings(row)}; {row['grad_phi']:.0e}; {error:.0e}")
    return layout(lines)


SUITES: dict[str, Callable[[Path], str]] = {
    suite.__name__: suite
    for suite in (
        opti, radau, penalty, adaptive, shooting, mpc, controller, feedback,
        growth, large, meshes, infeasible, paper, variants,
    )
}  # fmt: skip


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
