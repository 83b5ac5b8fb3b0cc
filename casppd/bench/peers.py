"""Each solver's options, and tuned Ipopt, which is the fastest of several settings for each model and each figure."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

TUNED = "tuned"
JIT_FLAGS = ["-O1"]  # more takes minutes on these unrolled functions
CLOSE_RACE = 1.5  # a setting may take this multiple of the fastest one's time before it is stopped
LEAST_SECONDS = 0.5

_UNPERMUTED = {"mumps_permuting_scaling": 0}
_FAST = _UNPERMUTED | {
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 50,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}
# All of these also have CasADi's `expand` and `detect_simple_bounds`.
TUNINGS: dict[str, dict[str, Any]] = {
    "fast": _FAST,
    "adaptive": _FAST | {"mu_strategy": "adaptive"},
    "metis": _FAST | {"mumps_pivot_order": 5},
    "unpermuted": _UNPERMUTED,
}
IPOPT_SETTINGS = ("ipopt", *TUNINGS)

Row = dict[str, Any]
Run = Callable[[str, float], Row]  # given a solver or one of Ipopt's settings, and a limit in seconds


def solver_options(solver: str, seconds: float) -> tuple[str, dict[str, Any]]:
    """The plugin and its options: silent, and at the same tolerance."""
    common = {"print_level": 0, "tol": 1e-8}
    if solver.startswith("fatrop"):
        options = {"print_time": False, "expand": True, "structure_detection": "auto", "fatrop": common}
        if solver != "fatrop":
            options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": JIT_FLAGS}}
        return "fatrop", options
    limited = common | {"max_wall_time": seconds}
    if solver not in IPOPT_SETTINGS:
        method = {"method": "paper"} if solver == "paper" else {}
        return "ppd", {"print_time": False, "ppd": limited | method}
    options = {"print_time": False, "show_eval_warnings": False, "ipopt": limited | {"sb": "yes"}}
    if solver in TUNINGS:
        options["ipopt"] = limited | {"sb": "yes"} | TUNINGS[solver]
        options |= {"expand": True, "detect_simple_bounds": True}
    return "ipopt", options


def first_seconds(row: Row) -> float:
    """Of the set-up and the first solve."""
    return float(row["setup_seconds"] + row["solve_seconds"])


def fastest(rows: Iterable[Row]) -> Row:
    """The row of the fastest solve, with a set-up that makes its first solve the fastest of any row."""
    rows = list(rows)
    solved = [row for row in rows if row["solved"]]
    if not solved:
        return rows[0]
    best = min(solved, key=lambda row: row["solve_seconds"])
    return best | {"setup_seconds": min(map(first_seconds, solved)) - best["solve_seconds"]}


def race(run: Run, solvers: Sequence[str], seconds: float) -> dict[str, Row]:
    """A row for each solver."""
    rows = {solver: run(solver, seconds) for solver in solvers if solver != TUNED}
    if TUNED in solvers:
        tried = [rows.get("ipopt") or run("ipopt", seconds)]
        for setting in TUNINGS:
            best = fastest(tried)
            limit = max(LEAST_SECONDS, CLOSE_RACE * first_seconds(best)) if best["solved"] else seconds
            tried.append(run(setting, min(seconds, limit)))
        rows[TUNED] = fastest(tried)
    return {solver: rows[solver] for solver in solvers}
