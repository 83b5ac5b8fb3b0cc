"""Results as text, and as a performance profile."""

import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from casppd.bench.peers import Row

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
PEERS = {
    "ipopt": "Ipopt",
    "tuned": "tuned Ipopt",
    "fatrop": "Fatrop",
    "fatrop jit": "compiled Fatrop",
    "piqp": "PIQP",
    "acados": "acados",
    "acados RTI": "a real-time iteration",
}
SUCCESSES = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
SIZES = (0, 20, 100, 1000, math.inf)
DIFFERENT = 1e-4  # relative, of two objectives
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
        own = [rows[solver] for rows in results.values() if solver in rows]
        refuted = sum(row["status"] in SUCCESSES and not row["solved"] for row in own)
        line = f"{solver}: {sum(row['solved'] for row in own)} of {len(results)} solved"
        lines.append(line + f", and {refuted} more claimed but refuted by the check" * bool(refuted))
    if {"ppd", "ipopt"} <= set(solvers) and len(results) > 1:
        lines += ["", *_against_ipopt(results)]
    return "\n".join([*lines, *speedups(results, solvers)])


def ratios(results: Results, solver: str, peer: str, with_setup: bool = False) -> dict[str, float]:
    """The peer's time over the solver's, for each problem that both solve."""

    def seconds(row: Row) -> float:
        return float(row["solve_seconds"] + with_setup * row["setup_seconds"])

    both = {problem: rows for problem, rows in results.items() if _solved(rows, solver) and _solved(rows, peer)}
    return {problem: seconds(rows[peer]) / seconds(rows[solver]) for problem, rows in both.items()}


def speedups(results: Results, solvers: Sequence[str]) -> list[str]:
    lines = []
    for solver, peer in itertools.product(solvers, repeat=2):
        if solver not in PEERS and peer in PEERS and (each := ratios(results, solver, peer).values()):
            first = geometric_mean(ratios(results, solver, peer, with_setup=True).values())
            line = f"{solver}: {geometric_mean(each):.2f} times {PEERS[peer]}'s speed, and {first:.2f} with set-up"
            lines.append(
                line
                + f" (geometric means over the {len(each)} that both solve; least {min(each):.2f})" * (len(each) > 1)
            )
    return lines


def _against_ipopt(results: Results) -> list[str]:
    """Who solves what, who finds the lower minimum, and the speedup by size."""
    both = ratios(results, "ppd", "ipopt")
    ours, theirs = ({name for name, rows in results.items() if _solved(rows, solver)} for solver in ("ppd", "ipopt"))
    pairs = [(results[name]["ppd"]["objective"], results[name]["ipopt"]["objective"]) for name in both]
    excess = [(own - other) / (1.0 + abs(other)) for own, other in pairs]
    table: list[list[Any]] = [["variables plus rows", "problems", "speedup", "with set-up"]]
    for low, high in itertools.pairwise(SIZES):
        part = {
            n: results[n]
            for n in both
            if low < results[n]["ppd"]["variables"] + results[n]["ppd"]["constraints"] <= high
        }
        means = (geometric_mean(ratios(part, "ppd", "ipopt", with_setup).values()) for with_setup in (False, True))
        table += [[f"{low + 1} to {high}", len(part), *(f"{mean:.2f}" for mean in means)]] * bool(part)
    return [
        layout(table),
        "",
        f"Solved by ppd alone: {len(ours - theirs)}. By Ipopt alone: {', '.join(sorted(theirs - ours)) or 'none'}.",
        f"The lower objective: ppd {sum(e < -DIFFERENT for e in excess)}, Ipopt {sum(e > DIFFERENT for e in excess)}.",
        "Least speedups: " + ", ".join(f"{name} {both[name]:.2f}" for name in sorted(both, key=both.__getitem__)[:8]),
    ]


def profile(results: Results, solvers: Sequence[str]) -> dict[str, list[float]]:
    """Dolan and More's: for each solver, its time over the fastest solver's on each problem that it solves."""
    slowness: dict[str, list[float]] = {solver: [] for solver in solvers}
    for rows in results.values():
        times = {solver: row["solve_seconds"] for solver, row in rows.items() if row["solved"]}
        for solver, seconds in times.items():
            slowness[solver].append(seconds / min(times.values()))
    return {solver: sorted(values) for solver, values in slowness.items()}


def draw_profile(ratios: dict[str, list[float]], problems: int, path: Path) -> bool:
    """False if matplotlib is not installed."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return False
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    end = 2 * max([1.0, *(ratio for values in ratios.values() for ratio in values)])
    names = PEERS | {"ppd": "casppd"}
    for solver, values in ratios.items():
        shares = [count / problems for count in (*range(len(values) + 1), len(values))]
        axes.step([1.0, *values, end], shares, where="post", label=names.get(solver, solver))
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, end), xlabel="time allowed, as a multiple of the fastest solver's")
    axes.set(ylim=(0, 1.02), ylabel=f"share of the {problems} problems that is solved")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)
    return True
