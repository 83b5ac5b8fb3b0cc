"""The figures of docs/benchmarks.md:  python -m casppd.bench.speed models [SUITE ...]"""

import argparse
import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

from casppd import control
from casppd.bench.cases import Case, Discretisation, as_case, find_models, load_case, run_model_file
from casppd.bench.commands import load_and_measure
from casppd.bench.controllers import measure_controller, measure_real_time, real_time_table
from casppd.bench.exported import controller_table, measure_controller_loop, measure_solver_loop, solver_table
from casppd.bench.feedback import feedback
from casppd.bench.infeasible import infeasible
from casppd.bench.isolation import isolated
from casppd.bench.large import large
from casppd.bench.measure import measure, warm_up
from casppd.bench.memory import peak_mib
from casppd.bench.meshes import meshes
from casppd.bench.mpc import measure_mpc, mpc_solvers
from casppd.bench.nearby import nearby
from casppd.bench.peers import IPOPT_SETTINGS, TUNED, Row, race, solver_options
from casppd.bench.plant import STEPS
from casppd.bench.qp import measure_piqp
from casppd.bench.tables import layout, speedups
from casppd.bench.variants import variants
from casppd.frontend.nlpsol import nlpsol

IPOPTS = ("ipopt", TUNED)
COMPILED = ("fatrop jit",)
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


def _staged_case(path: Path, stages: int) -> Case:
    return as_case(run_model_file(path)["problem"](stages), {}, Discretisation())


def _shooting(path: Path, stages: int, solver: str, seconds: float) -> Row:
    return measure(_staged_case(path, stages), solver, seconds)


def _mpc(path: Path, stages: int) -> Row:
    return measure_mpc(_staged_case(path, stages))


def _real_time(path: Path, stages: int) -> Row:
    return measure_real_time(path, _staged_case(path, stages), stages)


def _quadratic(path: Path, solver: str, seconds: float) -> Row:
    case = load_case(path, Discretisation())
    return measure_piqp(case) if solver == "piqp" else measure(case, solver, seconds, may_expand=False)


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
    text = f"{row['iterations']:g}, {1e3 * row['setup_seconds']:.1f}, {1e3 * row['solve_seconds']:.2f}"
    if "slowest_seconds" in row:
        text += f" (slowest {1e3 * row['slowest_seconds']:.2f})"
    if row.get("failures"):
        text += f", {row['failures']} failed"
    return text


def _run_apart(job: tuple[Any, ...], patience: float, solver: str, seconds: float) -> Row:
    """The job is a function and its arguments, to which the solver's name and its limit are added."""
    function, *arguments = job
    return isolated(function, (*arguments, solver, seconds), patience)


def _race(peers: tuple[str, ...], jobs: dict[str, tuple[Any, ...]]) -> str:
    solvers = ("ppd", *peers)
    results = {name: race(functools.partial(_run_apart, job, PATIENCE), solvers, SECONDS) for name, job in jobs.items()}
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


def _control(path: Path, how: Discretisation, solver: str, seconds: float) -> Row:
    return load_and_measure(path, how, solver, PAPER_SECONDS if solver == "paper" else seconds)


def radau(models: Path) -> str:
    sizes = [Discretisation("radau", elements, RADAU_DEGREE) for elements in RADAU_ELEMENTS]
    paths = find_models([models / "paper"])
    return _race(IPOPTS, {f"{path.stem} {how.elements}": (_control, path, how) for path in paths for how in sizes})


def penalty(models: Path) -> str:
    paths = find_models([models / "paper"])
    return _race(IPOPTS, {path.stem: (_control, path, Discretisation("penalty")) for path in paths})


def _refinement(path: Path, solver: str, limit: float) -> Row:
    """The whole refinement counts as the solve."""
    names, (plugin, options) = run_model_file(path), solver_options(solver, limit)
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
    return _race((TUNED,), {path.stem: (_refinement, path) for path in find_models([models / "benchmarks"])})


def shooting(models: Path) -> str:
    paths = find_models([models / "shooting"])
    jobs = {f"{path.stem} {n}": (_shooting, path, n) for path in paths for n in SHOOTING_STAGES}
    # Compiling Fatrop's functions for more stages takes minutes.
    shortest = {name: job for name, job in jobs.items() if job[-1] == SHOOTING_STAGES[0]}
    return _race((*IPOPTS, "fatrop"), jobs) + "\n\n" + _race(COMPILED, shortest)


def mpc(models: Path) -> str:
    solvers = mpc_solvers()
    jobs = {f"{path.stem} {n}": (path, n) for path in find_models([models / "shooting"]) for n in MPC_STAGES}
    found = {name: isolated(_mpc, job, LONG_PATIENCE) for name, job in jobs.items()}
    # A process that fails leaves one row for all solvers.
    results = {name: {solver: rows.get(solver, rows) for solver in solvers} for name, rows in found.items()}
    moving = sum(rows["ppd"].get("moving_steps", 0) for rows in results.values())
    activity = f"The active set moves in {moving} of {STEPS * len(results)} steps."
    real_time = {name: isolated(_real_time, job, LONG_PATIENCE) for name, job in jobs.items()}
    return f"{_summary(results, solvers)}\n{activity}\n\n{real_time_table(real_time)}"


def _exported_solver(path: Path, stages: int) -> Row:
    return measure_solver_loop(_staged_case(path, stages))


def export(models: Path) -> str:
    """The loops of suite mpc, made longer, with the exported solver; and then with exported controllers."""
    jobs = {f"{path.stem} {n}": (path, n) for path in find_models([models / "shooting"]) for n in MPC_STAGES}
    solvers = {name: isolated(_exported_solver, job, LONG_PATIENCE) for name, job in jobs.items()}
    jobs["pendulum 20"] = (models / "control" / "pendulum.py", 20)
    controllers = {name: isolated(measure_controller_loop, job, LONG_PATIENCE) for name, job in jobs.items()}
    return f"{solver_table(solvers)}\n\n{controller_table(controllers)}"


def qp(models: Path) -> str:
    """Expanding their matrices would only cost Ipopt time and memory."""
    peers = (*IPOPTS, "piqp") if importlib.util.find_spec("piqp") else IPOPTS
    return _race(peers, {path.stem: (_quadratic, path) for path in find_models([models / "qp"])})


def controller(models: Path) -> str:
    lines = [["median ms", "controller.step", "bare call", "ratio"]]
    for stages in MPC_STAGES:
        problem = run_model_file(models / "control" / "cart_pole.py")
        step, call = measure_controller(problem["problem"](stages), stages, problem["START"])
        lines.append([f"cart_pole {stages}", f"{1e3 * step:.2f}", f"{1e3 * call:.2f}", f"{step / call:.2f}"])
    return layout(lines)


def _least_growth(path: Path, variables: int, settings: tuple[str, ...]) -> str:
    """Each figure is the least of any setting."""
    rows = [isolated(_growth, (path, variables, setting), LONG_PATIENCE) for setting in settings]
    solved = [row for row in rows if row["solved"]]
    if not solved:
        return "failed"
    setup, per_iteration, peak = (min(row[name] for row in solved) for name in ("setup", "per_iteration", "peak"))
    return f"{setup:.2f}, {1e3 * per_iteration:.1f}, {peak:.0f}"


def growth(models: Path) -> str:
    path = models / "paper" / GROWTH_MODEL
    lines = [["set-up s, ms per iteration, peak MiB", "ppd", TUNED]]
    for variables in GROWTH_SIZES:
        cells = [_least_growth(path, variables, settings) for settings in (("ppd",), IPOPT_SETTINGS)]
        lines.append([f"{variables:,} variables", *cells])
    return layout(lines)


def paper(models: Path) -> str:
    """Both methods and Ipopt on the paper's problems and meshes."""
    solvers = ("ppd", "paper", *IPOPTS)
    lines = [["iterations, set-up ms, solve ms; grad phi; error in J", "n", "m", *solvers]]
    for path in find_models([models / "paper"]):
        names = run_model_file(path)
        references = [names[name] for name in ("REFERENCE", "OTHER_MINIMUM") if name in names]
        run = functools.partial(_run_apart, (_control, path, Discretisation("penalty")), LONG_PATIENCE)
        rows = list(race(run, solvers, SECONDS).values())
        lines.append([path.stem, rows[0]["variables"], rows[0]["constraints"]])
        for row in rows:
            error = min(abs(row["objective"] - reference) / (abs(reference) or 1.0) for reference in references)
            lines[-1].append(f"{_timings(row)}; {row['grad_phi']:.0e}; {error:.0e}")
    return layout(lines)


SUITES: dict[str, Callable[[Path], str]] = {
    suite.__name__: suite
    for suite in (
        opti, radau, penalty, adaptive, shooting, mpc, qp, controller, feedback,
        export, nearby, growth, large, meshes, infeasible, paper, variants,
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
