"""`casppd compare` and `casppd bench`."""

import functools
import json
import math
from collections import Counter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from casppd.ampl.scanner import UnreadableModel
from casppd.bench import tables
from casppd.bench.cases import Discretisation, find_models, load_case
from casppd.bench.isolation import isolated
from casppd.bench.measure import measure, warm_up
from casppd.bench.peers import Row, race

RESULTS_VERSION = 1
SETUP_ALLOWANCE = 10.0  # seconds, on top of as many again as the solve may take
INTERRUPTED = 130


def load_and_measure(path: Path, how: Discretisation, solver: str, seconds: float) -> Row:
    return measure(load_case(path, how), solver, seconds)


def _measure_apart(path: Path, how: Discretisation, patience: float, solver: str, seconds: float) -> Row:
    return isolated(load_and_measure, (path, how, solver, seconds), patience)


def compare(path: Path, how: Discretisation, solvers: list[str], seconds: float) -> int:
    if not path.is_file():
        raise UnreadableModel(f"{path} is no file; give a .py model or a .nl file")
    try:
        case = load_case(path, how)
    except UnreadableModel as error:
        raise UnreadableModel(f"cannot read {path}: {error}") from error
    warm_up()
    rows = race(functools.partial(measure, case), solvers, seconds)
    print(f"{path.stem}: {len(case.arguments['x0'])} variables, {len(case.arguments['lbg'])} constraints\n")
    print(tables.side_by_side(rows))
    for line in tables.speedups({path.stem: rows}, solvers):
        print(line)
    for solver, row in rows.items():
        if row["message"]:
            print(f"{solver}: {row['message']}")
    return 0


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _save(output: Path, results: tables.Results, solvers: list[str], settings: dict[str, Any]) -> None:
    """Replace the file in one step, so that it is whole whenever the run ends."""
    content = {
        "version": RESULTS_VERSION,
        "settings": settings,
        "results": results,
        "profile": tables.profile(results, solvers),
    }
    draft = output.with_name(output.name + ".part")
    draft.write_text(json.dumps(_finite(content), indent=1), encoding="utf-8")
    draft.replace(output)


def bench(paths: list[Path], how: Discretisation, solvers: list[str], seconds: float, output: Path) -> int:
    models = find_models(paths)
    stems = Counter(path.stem for path in models)
    settings = how._asdict() | {"seconds": seconds}
    results: tables.Results = {}
    output.parent.mkdir(parents=True, exist_ok=True)
    warm_up()
    code = 0
    tqdm.monitor_interval = 0  # no second thread, since this process forks
    try:
        for path in tqdm(models, unit="model"):
            run = functools.partial(_measure_apart, path, how, 2 * seconds + SETUP_ALLOWANCE)
            results[path.stem if stems[path.stem] == 1 else str(path)] = race(run, solvers, seconds)
            _save(output, results, solvers, settings)
    except KeyboardInterrupt:
        code = INTERRUPTED
        print("Interrupted. These are the results so far.")
    if results:
        print(tables.overview(results, solvers))
        picture = output.with_suffix(".png")
        drawn = tables.draw_profile(tables.profile(results, solvers), len(results), picture)
        where = picture if drawn else "the same file; install the 'plot' extra for a picture"
        print(f"Results are in {output}, and the performance profile is in {where}.")
    return code
