"""Many solves with one solver: sweeps and multistarts."""

import functools
import pickle
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from typing import Any

import casadi as ca
import numpy as np

from casppd.compilation.children import usable_cores
from casppd.frontend.nlpsol import Solver
from casppd.problem.arguments import BadArgument

MOST_WINDOWS_WORKERS = 61
SOLVERS_KEPT = 4  # in each worker, which then builds a solver once and not for every solve

Outcome = dict[str, Any]


@functools.lru_cache(maxsize=SOLVERS_KEPT)
def _load(stored: bytes) -> ca.Function:
    return pickle.loads(stored)


def _solve_one(stored: bytes, arguments: dict[str, Any]) -> Outcome:
    solver = _load(stored)
    return {name: value.full() for name, value in solver(**arguments).items()} | {"stats": solver.stats()}


def _failure(solver: ca.Function, error: BaseException) -> Outcome:
    stats = {
        "success": False,
        "return_status": "Invalid_Problem_Definition" if isinstance(error, BadArgument) else "Internal_Error",
        "unified_return_status": "SOLVER_RET_UNKNOWN",
        "diagnosis": {"rows": [], "variables": [], "message": f"{type(error).__name__}: {error}"},
    }
    return {name: np.full(solver.size_out(name), np.nan) for name in solver.name_out()} | {"stats": stats}


def _run(
    executor: Executor,
    stored: bytes,
    jobs: dict[int, dict[str, Any]],
    finish: Callable[[int, Outcome | BaseException], None],
) -> dict[int, BaseException]:
    """Finish each job; return those that were lost because the executor broke."""
    futures, lost = {}, dict[int, BaseException]()
    try:
        for position, arguments in jobs.items():
            try:
                futures[executor.submit(_solve_one, stored, arguments)] = position
            except BrokenExecutor as broken:
                lost[position] = broken
        for future in as_completed(futures):
            error = future.exception()
            if isinstance(error, BrokenExecutor):
                lost[futures[future]] = error
            else:
                finish(futures[future], error or future.result())
    finally:
        for future in futures:
            future.cancel()
    return lost


def _run_locally(
    stored: bytes, threads: int, jobs: dict[int, dict[str, Any]], finish: Callable[[int, Outcome | BaseException], None]
) -> dict[int, BaseException]:
    """A worker that dies takes the pool with it. The jobs that were running are tried alone, to find the guilty."""

    def run(positions: list[int]) -> dict[int, BaseException]:
        with ProcessPoolExecutor(min(len(positions), workers)) as pool:
            return _run(pool, stored, {position: jobs[position] for position in positions}, finish)

    workers = min(max(1, usable_cores() // threads), MOST_WINDOWS_WORKERS if sys.platform == "win32" else len(jobs))
    waiting, guilty = list(jobs), dict[int, BaseException]()
    while waiting:
        lost = sorted(run(waiting))
        for suspect in lost[:workers]:
            guilty |= run([suspect])
        waiting = lost[workers:]
    return guilty


def solve_many(
    solver: ca.Function,
    list_of_arguments: Iterable[dict[str, Any]],
    executor: Executor | None = None,
    *,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Call `solver` with each dict of arguments, on local processes or on `executor`.

    Returns, in order, the solver's result dicts, each with the further key "stats". A call that raises
    gives NaN outputs, and its message in stats["diagnosis"].
    """
    from tqdm import tqdm  # slow to import

    jobs = dict(enumerate(list_of_arguments))
    for position, arguments in jobs.items():
        if not isinstance(arguments, dict):
            raise TypeError(
                f"list_of_arguments[{position}] must be a dict such as {{'x0': ...}}, not {type(arguments).__name__}"
            )
    stored, results = pickle.dumps(solver), {}
    threads = solver.runner.options.settings.threads if isinstance(solver, Solver) else 1
    with tqdm(total=len(jobs), unit="solve", disable=not progress) as bar:

        def finish(position: int, outcome: Outcome | BaseException) -> None:
            outputs = _failure(solver, outcome) if isinstance(outcome, BaseException) else outcome
            results[position] = {name: value if name == "stats" else ca.DM(value) for name, value in outputs.items()}
            bar.update()

        lost = _run_locally(stored, threads, jobs, finish) if executor is None else _run(executor, stored, jobs, finish)
        for position, error in lost.items():
            finish(position, error)
    return [results[position] for position in jobs]
