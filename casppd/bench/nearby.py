"""Solvers that are exported at a solution, and started again from guesses near it."""

from pathlib import Path

import numpy as np

from casppd.bench.cases import Discretisation, find_models, load_case
from casppd.bench.check import check, first_derivatives
from casppd.bench.exported import compile_export
from casppd.bench.isolation import isolated
from casppd.bench.peers import Row, solver_options
from casppd.exporting.function import CompiledFunction, prepare_export
from casppd.exporting.signatures import signature_of
from casppd.frontend.nlpsol import nlpsol

PREFIX = "hs"  # of the problems of Hock and Schittkowski
GUESSES = 5
DISTANCE = 0.1  # of each variable from the solution, relative to its size or to 1, whichever is more
SECONDS, PATIENCE = 10.0, 120.0


def _restart(path: Path) -> Row:
    case, (plugin, options) = load_case(path, Discretisation()), solver_options("ppd", SECONDS)
    solver = nlpsol("nearby", plugin, case.expressions._asdict(), options)
    solution = solver(**case.arguments)["x"].full().ravel()
    signature = signature_of(solver)
    export = prepare_export(signature, signature.read_inputs(case.arguments | {"x0": solution}))
    compiled = CompiledFunction(compile_export(export), solver, export.workspace_bytes)

    random, derivatives = np.random.default_rng(0), first_derivatives(case)
    distances = DISTANCE * np.maximum(1.0, np.abs(solution))
    verdicts = []  # of the reported successes
    for _ in range(GUESSES):
        guess = solution + distances * random.choice([-1.0, 1.0], len(solution))
        status, outputs = compiled(list(signature.read_inputs(case.arguments | {"x0": guess})))
        if status == 0:
            result = dict(zip(solver.name_out(), outputs, strict=True))
            verdicts.append(check(case, result, derivatives).passes)
    return {"solved": sum(verdicts) == GUESSES, "is_refuted": not all(verdicts)}


def nearby(models: Path) -> str:
    """On the folder's problems of Hock and Schittkowski."""
    paths = [path for path in find_models([models]) if path.stem.startswith(PREFIX)]
    rows = {path.stem: isolated(_restart, (path,), PATIENCE) for path in paths}
    missed = [name for name, row in rows.items() if not row["solved"]]
    refuted = [name for name, row in rows.items() if row.get("is_refuted")]
    lines = [
        f"Of {len(rows)}, the exported solver solves {len(rows) - len(missed)} from each of {GUESSES} guesses.",
        f"Not from each: {', '.join(missed) or 'none'}.",
        f"Reported as solved, but refuted by the check: {', '.join(refuted) or 'none'}.",
    ]
    return "\n".join(lines)
