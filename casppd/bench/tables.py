"""Results as text, and as a performance profile."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from casppd.bench.measure import Row

COLUMNS = {
    "status": ("status", "{}"),
    "solved": ("passes check", "{}"),
    "objective": ("objective", "{:.9g}"),
    "violation": ("violation", "{:.1e}"),
    "kkt_error": ("KKT error", "{:.1e}"),
    "iterations": ("iterations", "{}"),
    "setup_seconds": ("setup time (s)", "{:.4f}"),
    "solve_seconds": ("solve time (s)", "{:.4f}"),
}
Results = dict[str, dict[str, Row]]  # by problem, then by solver


def layout(lines: Sequence[Sequence[Any]]) -> str:
    """A Markdown table that also reads well as it is; the first line is the head."""
    cells = [[str(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def _cell(row: Row, key: str) -> str:
    value = row.get(key)
    return "-" if value is None else ("yes" if value else "no") if key == "solved" else COLUMNS[key][1].format(value)


def side_by_side(rows: dict[str, Row]) -> str:
    lines = [[title, *(_cell(row, key) for row in rows.values())] for key, (title, _) in COLUMNS.items()]
    return layout([["", *rows], *lines])


def geometric_mean(values: Iterable[float]) -> float:
    logarithms = [math.log(value) for value in values]
    return math.exp(sum(logarithms) / len(logarithms)) if logarithms else math.nan


def _solved(rows: dict[str, Row], solver: str) -> bool:
    return solver in rows and bool(rows[solver]["solved"])


def overview(results: Results, solvers: Sequence[str]) -> str:
    every = [(problem, solver, row) for problem, rows in results.items() for solver, row in rows.items()]
    head = ["problem", "solver", *(title for title, _ in COLUMNS.values())]
    lines = [
        layout([head, *([problem, solver, *(_cell(row, key) for key in COLUMNS)] for problem, solver, row in every)]),
        "",
    ]
    lines += dict.fromkeys(f"{problem}: {row['message']}" for problem, _, row in every if row["message"])
    for solver in solvers:
        line = f"{solver}: {sum(_solved(rows, solver) for rows in results.values())} of {len(results)} solved"
        both = [rows for rows in results.values() if _solved(rows, solver) and _solved(rows, "ipopt")]
        if solver != "ipopt" and both:
            speedup = geometric_mean(rows["ipopt"]["solve_seconds"] / rows[solver]["solve_seconds"] for rows in both)
            line += f", {speedup:.2f} times Ipopt's speed (geometric mean over the {len(both)} that both solve)"
        lines.append(line)
    return "\n".join(lines)


def profile(results: Results, solvers: Sequence[str]) -> dict[str, list[float]]:
    """Dolan and More's: for each solver, its time over the fastest solver's on each problem that it solves."""
    ratios: dict[str, list[float]] = {solver: [] for solver in solvers}
    for rows in results.values():
        times = {solver: row["solve_seconds"] for solver, row in rows.items() if row["solved"]}
        for solver, seconds in times.items():
            ratios[solver].append(seconds / min(times.values()))
    return {solver: sorted(values) for solver, values in ratios.items()}


def draw_profile(ratios: dict[str, list[float]], problems: int, path: Path) -> bool:
    """False if matplotlib is not installed."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return False
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    end = 2 * max([1.0, *(ratio for values in ratios.values() for ratio in values)])
    for solver, values in ratios.items():
        shares = [count / problems for count in (*range(len(values) + 1), len(values))]
        axes.step([1.0, *values, end], shares, where="post", label=solver)
    axes.set_xscale("log", base=2)
    axes.set(
        xlim=(1, end), ylim=(0, 1.02), xlabel="solve time over the fastest solver's", ylabel="share of problems solved"
    )
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)
    return True
