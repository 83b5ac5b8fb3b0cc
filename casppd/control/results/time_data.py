"""What depends on time alone is data. Its jumps, kinks and narrow features are found before any mesh is trusted.

The phase's expressions are sampled finely over time, with its functions held fixed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.spaces import (
    Grid,
    basis,
    by_degree,
    distinct,
    in_elements,
    lobatto_points,
    locate,
    positions_of,
)
from casppd.control.stating.expressions import column, depending, scalar_function
from casppd.control.stating.quantity import FUNCTION_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.switches import sided
from casppd.control.stating.tables import Table
from casppd.control.stating.times import AFTER, BEFORE, moments_after, shown_time, time_tolerance
from casppd.derivatives.reading.tables import INTERPOLANTS, read_table

SAMPLES = 20_000  # over the phase. A switch written with a comparison is found however short it is.
BISECTIONS = 36
STANDS_OUT, PERSISTS, NOTICEABLE = 4.0, 0.1, 1e-9  # of a step: over its neighbours, when bisected, and of its row
MOST_BREAKS = 5000
LEAST_JUMP = 1e-5  # of its row
EXTRA_SAMPLES = 3  # beyond twice the degree, which the error of an element is judged by
UNSEEN, MOST_HALVINGS = 1e-4, 14

_STEPS = (ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN)


class _Probe(NamedTuple):
    """Both functions take the phase's pointwise inputs."""

    values: ca.Function  # the expressions that depend on time, as they are read from a side
    signs: ca.Function  # rows that jump wherever one of those jumps or has a kink, and the arguments of the tables
    tables: list[tuple[str, float, float]]  # their names and their ends


def _inner_nodes(function: ca.Function) -> tuple[ca.SX, list[ca.SX], list[tuple[str, float, float]]]:
    """Of an SX function: its steps in time alone, and its tables of time alone with their arguments."""
    inputs, nodes = function.sx_in(), ca.vertsplit(function.instructions_sx())
    others = ca.vertcat(*inputs[1:3])

    def is_data(node: ca.SX) -> bool:
        return bool(ca.depends_on(node, inputs[0]) and not ca.depends_on(node, others))

    steps, arguments, tables = [], [], []
    for k, node in enumerate(nodes):
        op = function.instruction_id(k)
        if op in _STEPS and is_data(node):
            steps.append(node)
        elif op == ca.OP_CALL and (callee := node.which_function()).class_name() in INTERPOLANTS:
            table = read_table(callee, INTERPOLANTS[callee.class_name()])
            for axis, ends in enumerate(table.ends if table else ()):
                if is_data(node.dep(axis)):
                    arguments.append(node.dep(axis))
                    tables.append((callee.name(), *ends))
    return ca.vertcat(ca.SX(0, 1), *steps), arguments, tables


def _probe(statement: Statement) -> _Probe | None:
    inputs = statement.pointwise_inputs()
    outputs = column([statement.velocities(), statement.integrands(), statement.path_rows().expression])
    clock = column([statement.time, statement.stack("symbol", "signal")])
    timed = np.flatnonzero(depending(outputs, clock))
    if not len(timed):
        return None
    outputs = outputs[timed.tolist()]
    values = scalar_function("data", inputs, [outputs])
    steps, arguments, tables = _inner_nodes(values) if values.is_a("SXFunction") else (ca.MX(0, 1), [], [])
    given = values.sx_in() if values.is_a("SXFunction") else values.mx_in()
    rows = values(*given)
    signs = [rows, ca.densify(ca.jacobian(rows, given[0])), steps, ca.vertcat(type(rows)(0, 1), *arguments)]
    sided_values = scalar_function("data", inputs, [sided(statement, outputs)])
    return _Probe(sided_values, ca.Function("signs", given, signs), tables)


def _find_steps(sample: Callable[[Floats], Floats], fractions: Floats, values: Floats) -> Floats:
    """Where a row jumps."""
    sizes = np.abs(np.diff(values))
    around = np.pad(sizes, ((0, 0), (1, 1)), "reflect")
    floor = NOTICEABLE * np.abs(values).max(axis=1, keepdims=True)
    row, cell = np.nonzero(sizes > STANDS_OUT * np.minimum(around[:, :-2], around[:, 2:]) + floor)
    if not 0 < len(cell) <= MOST_BREAKS * len(values):
        return np.zeros(0)
    low, high, left, right = fractions[cell], fractions[cell + 1], values[row, cell], values[row, cell + 1]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        there = sample(middle)[row, np.arange(len(row))]
        is_left = np.abs(there - left) > np.abs(right - there)
        low, left = np.where(is_left, low, middle), np.where(is_left, left, there)
        high, right = np.where(is_left, middle, high), np.where(is_left, there, right)
    return high[np.abs(right - left) > PERSISTS * sizes[row, cell]]


def signal_breaks(tables: list[Table], start: float, horizon: float, kinds: tuple[str, ...]) -> Floats:
    """As fractions of the horizon."""
    breaks = ((table.times - start) / horizon for table in tables if table.kind in kinds)
    return distinct(time_tolerance(start, horizon) / horizon, *breaks)


def short_signals(statement: Statement, tables: list[Table], start: float, horizon: float) -> dict[str, str]:
    """A warning, by name, for each that is read outside its times."""
    found = {}
    slack = time_tolerance(start, statement.length)
    end = start + horizon
    for signal, table in zip(statement.of_kind("signal"), tables, strict=True):
        if table.kind == "hold" or table.first_time <= start + slack and table.last_time >= end - slack:
            continue
        if statement.uses(signal.symbol):
            times = [shown_time(each, statement.length) for each in (table.first_time, table.last_time, start, end)]
            found[signal.name] = (
                f"The {signal} is given from t = {times[0]} to {times[1]}, but the horizon goes from {times[2]} to "
                f"{times[3]}; outside its times it keeps its first or last value."
            )
    return found


class TimeData:
    """Of a phase, for these constants and signals. All positions are fractions of the phase."""

    def __init__(self, statement: Statement, constants: Floats, tables: list[Table], shift: float = 0.0) -> None:
        self._statement, self._constants, self._tables = statement, constants, tables
        start, self._horizon = statement.span(constants)
        self._start, self._probe = start + shift, statement.once(_probe) if self._horizon else None
        self.tolerance = time_tolerance(self._start, self._horizon) / (self._horizon or 1.0)

    @functools.cached_property
    def _fractions(self) -> Floats:
        return (np.arange(SAMPLES) + 0.5) / SAMPLES

    @functools.cached_property
    def _held(self) -> tuple[Floats, Floats]:
        """Beside the guess, where no factor happens to be zero."""
        statement = self._statement
        lower, upper, nominal = (statement.stack(each, *FUNCTION_KINDS) for each in ("lower", "upper", "nominal"))
        step = np.minimum(nominal, upper - lower) * np.random.default_rng(0).uniform(0.2, 0.4, len(nominal))
        guess = np.clip(statement.guesses(np.full(1, 0.5), *FUNCTION_KINDS)[:, 0], lower, upper)
        return np.where(guess + step <= upper, guess + step, guess - step), statement.stack("nominal", "state")

    def _sample(self, function: ca.Function, fractions: Floats, sides: Floats | float = 0.0) -> list[Floats]:
        """Without sides, a switch is read as it stands."""
        margins = np.broadcast_to(sides, fractions.shape) * self.tolerance * self._horizon
        moments = moments_after(self._start, fractions * self._horizon, margins)
        times = moments.times
        constants = self._statement.given(self._constants[:, None], self._tables, moments)
        mapped, outputs = function.map(len(times)), []
        buffer, run = mapped.buffer()
        given = [np.ascontiguousarray(np.broadcast_to(each, (len(times), each.shape[-1]))) for each in
                 (times[:, None], *self._held, constants.T)]  # fmt: skip
        for k, each in enumerate(given):
            buffer.set_arg(k, each.ravel().data)
        for k in range(function.n_out()):
            outputs.append(np.zeros((len(times), function.nnz_out(k))))
            buffer.set_res(k, outputs[-1].ravel().data)
        run()
        return [np.nan_to_num(each.T, posinf=0.0, neginf=0.0) for each in outputs]

    @functools.cached_property
    def _signs(self) -> tuple[Floats, list[Floats]]:
        assert self._probe is not None
        fractions = np.concatenate(([0.0], self._fractions, [1.0]))
        return fractions, self._sample(self._probe.signs, fractions)

    def _steps_of(self, output: int) -> Floats:
        if (probe := self._probe) is None:
            return np.zeros(0)
        return _find_steps(lambda at: self._sample(probe.signs, at)[output], self._signs[0], self._signs[1][output])

    @functools.cached_property
    def _switches(self) -> Floats:
        held = signal_breaks(self._tables, self._start, self._horizon, ("hold",))
        return distinct(self.tolerance, self._steps_of(2), held)

    @functools.cached_property
    def jumps(self) -> Floats:
        if self._probe is None:
            return np.zeros(0)
        jumps, switches = self._steps_of(0), self._switches
        if len(switches):
            before, after = (self._sample(self._probe.values, switches, side)[0] for side in (BEFORE, AFTER))
            size = np.maximum(np.abs(self._signs[1][0]).max(axis=1, keepdims=True), np.abs(after))
            switches = switches[(np.abs(after - before) > LEAST_JUMP * size).any(axis=0)]
        return distinct(self.tolerance, jumps, switches)

    @functools.cached_property
    def breaks(self) -> Floats:
        """The jumps, the kinks, and the times of `at`, where a control may jump."""
        if self._probe is None:
            return self._sample_times
        kinks = signal_breaks(self._tables, self._start, self._horizon, ("linear",))
        return distinct(self.tolerance, self.jumps, self._switches, self._steps_of(1), kinks, self._sample_times)

    @functools.cached_property
    def _sample_times(self) -> Floats:
        return distinct(self.tolerance, self._statement.sample_fractions())

    def unseen(self, grid: Grid) -> Floats:
        """For each element, the share of an expression's integral that samples like its error's would miss."""
        missed = np.zeros(len(grid.degrees))
        if self._probe is None:
            return missed
        # The middle between two breaks stands for a stretch that may be shorter than the samples are apart.
        edges = np.union1d(np.linspace(0.0, 1.0, SAMPLES + 1), self.jumps) if len(self.jumps) else None
        fractions = self._fractions if edges is None else (edges[:-1] + edges[1:]) / 2
        values = self._signs[1][0][:, 1:-1] if edges is None else self._sample(self._probe.values, fractions, AFTER)[0]
        weights = np.full(SAMPLES, 1 / SAMPLES) if edges is None else np.diff(edges) * (np.diff(edges) > self.tolerance)
        places, total = locate(grid.mesh, fractions), np.abs(values) @ weights
        for degree, elements in by_degree(grid.degrees):
            nodes, chosen = lobatto_points(2 * degree + EXTRA_SAMPLES), grid.degrees[places.element] == degree
            at = in_elements(elements, nodes)
            seen = self._sample(self._probe.values, positions_of(grid.mesh, at), at.inner_sides)[0]
            seen = seen.reshape(len(values), len(elements), len(nodes))
            which = elements.searchsorted(places.element[chosen])
            fitted = np.einsum("ipn,pn->ip", seen[:, which], basis(nodes, places.local[chosen]))
            off = (np.abs(values[:, chosen] - fitted) / np.where(total, total, np.inf)[:, None]).max(axis=0)
            missed += np.bincount(places.element[chosen], off * weights[chosen], len(missed))
        return missed

    def short_tables(self) -> list[str]:
        """Those that end before the phase does, or begin after it."""
        found = list(short_signals(self._statement, self._tables, self._start, self._horizon).values())
        tables = self._probe.tables if self._probe else []
        for (name, first, last), read in zip(tables, self._signs[1][3] if tables else (), strict=True):
            slack = self.tolerance * (last - first)
            if read.min() < first - slack or read.max() > last + slack:
                found.append(
                    f"The table {name!r} goes from {first:g} to {last:g}, but over the horizon it is read from "
                    f"{read.min():.6g} to {read.max():.6g}; extend it."
                )
        return list(dict.fromkeys(found))

    def resolving(self, grid: Grid, most_points: float = np.inf) -> Grid:
        """A Radau grid with a point at each break, halved where it would still miss a narrow feature."""
        for points in (self.breaks, distinct(self.tolerance, self.jumps, self._sample_times), self.jumps):
            if (finer := grid.with_points(points)).degrees.sum() <= most_points:
                grid = finer
                break
        for _ in range(MOST_HALVINGS):
            is_blind = self.unseen(grid) > UNSEEN
            finer = grid.with_points((grid.mesh[:-1] + grid.mesh[1:])[is_blind] / 2)
            if not is_blind.any() or finer.degrees.sum() > most_points:
                break
            grid = finer
        return grid
