"""Models whose factor fills: against Ipopt, against the machine's limit, and on two threads."""

import functools
import timeit
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from casppd.bench.cases import Case, Discretisation, find_models, load_case
from casppd.bench.isolation import isolated
from casppd.bench.memory import peak_mib
from casppd.bench.peers import TUNED, Row, race, solver_options
from casppd.bench.tables import layout
from casppd.frontend.nlpsol import Solver, nlpsol
from casppd.linalg import blas
from casppd.linalg.kkt import KKTSystem
from casppd.linalg.pivots import BLOCKS, END, FIRST, PIVOTS, ROWS, Factor
from casppd.problem.arguments import Arguments

SECONDS = 90.0
DGEMM_SIDE = 2000
REPEATS = 3


def _first_call(path: Path, solver: str, threads: int, limit: float) -> Row:
    """Expanding these models would only cost Ipopt time and memory."""
    case, (plugin, options) = load_case(path, Discretisation()), solver_options(solver, limit)
    options |= {"ppd.threads": threads} if plugin == "ppd" else {"expand": False}
    started = perf_counter()
    function = nlpsol("large", plugin, case.expressions._asdict(), options)
    objective = float(function(**case.arguments)["f"])
    seconds, stats = perf_counter() - started, function.stats()
    return {
        "solved": stats["success"],
        "setup_seconds": 0.0,
        "solve_seconds": seconds,
        "text": f"{stats['iter_count']}, {seconds:.2f}, {peak_mib():.0f}, {objective:.7g}",
    }


def _call_apart(path: Path, threads: int, solver: str, limit: float) -> Row:
    return isolated(_first_call, (path, solver, threads, limit), 2 * SECONDS)


def _best_seconds(work: Callable[[], Any]) -> float:
    return min(timeit.repeat(work, number=1, repeat=REPEATS))


def _operations(factor: Factor) -> float:
    blocks = factor.block[: factor.used[BLOCKS] + 1].astype(float)
    rows = np.diff(blocks[:, ROWS])
    left = rows - (blocks[:-1, END] - blocks[:-1, FIRST])
    columns = np.diff(factor.start[: factor.used[PIVOTS] + 1]).astype(float)
    return float((rows**3 - left**3).sum() / 3 + columns @ columns)


def delayed_pivots(kkt: KKTSystem) -> int:
    """Unknowns that were not eliminated along with the others of their own front."""
    tree, front = kkt.analysis.tree, np.zeros(kkt.size, np.int64)
    for node, (start, pivots) in enumerate(zip(tree.member_start.tolist(), tree.pivot_count.tolist(), strict=False)):
        front[tree.member[start : start + pivots]] = node
    orders = [front[factor.pivot[: factor.used[PIVOTS]]] for factor in kkt.factorisation.factors]
    return sum(int((order < np.maximum.accumulate(order)).sum()) for order in orders)


def against_the_limit(case: Case) -> Row:
    """Of the last matrix of a solve."""
    from scipy.linalg.blas import dgemm

    runner = Solver("large", case.expressions._asdict(), solver_options("ppd", SECONDS)[1]).runner
    arguments = Arguments(**case.arguments)
    runner.engine.solve(arguments)
    kkt, square = runner.engine.last_matrix(), np.ones((DGEMM_SIDE,) * 2, order="F")
    with blas.on_one_thread():
        limit = 2 * DGEMM_SIDE**3 / _best_seconds(lambda: dgemm(1.0, square, square))
    seconds = _best_seconds(lambda: kkt.factorise(True))
    actual = sum(map(_operations, kkt.factorisation.factors))
    shares = actual / seconds / limit, kkt.factorisation.critical_path
    cells = [
        f"{kkt.analysis.operations / 1e9:.2f}",
        f"{actual / 1e9:.2f}",
        delayed_pivots(kkt),
        *(f"{x:.0%}" for x in shares),
    ]
    return {"cells": cells}


def _limit_of(path: Path) -> Row:
    return against_the_limit(load_case(path, Discretisation()))


def large(models: Path) -> str:
    times = [["iterations, seconds with set-up, peak MiB, f", "ppd", "ipopt", TUNED, "ppd, two threads"]]
    limits = [["last factorisation", "predicted GFlop", "actual", "delayed pivots", "of dgemm's rate", "critical path"]]
    for path in find_models([models / "large"]):
        rows = list(race(functools.partial(_call_apart, path, 1), ("ppd", "ipopt", TUNED), SECONDS).values())
        rows.append(_call_apart(path, 2, "ppd", SECONDS))
        times.append([path.stem, *(row["text"] if row["solved"] else "failed" for row in rows)])
        limits.append([path.stem, *isolated(_limit_of, (path,), 2 * SECONDS).get("cells", ["failed"] * 5)])
    return f"{layout(times)}\n\n{layout(limits)}"
