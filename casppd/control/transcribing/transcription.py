"""A control problem as a nonlinear program: its phases' segments, the free constants, and what holds once."""

import functools
import warnings
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, largest
from casppd.call.options.reading import copy_options, same_options
from casppd.call.statistics import Outcome
from casppd.control.meshes.schemes import FiniteElements, Scheme
from casppd.control.meshes.spaces import Grid, distinct, off_mesh, with_points
from casppd.control.results.solution import Propagation, Reading, Solution
from casppd.control.results.time_data import signal_breaks
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.expressions import chosen_rows, column
from casppd.control.stating.model import Model
from casppd.control.stating.quantity import Quantity
from casppd.control.stating.relations import stacked
from casppd.control.stating.statement import Statement
from casppd.control.stating.tables import Table
from casppd.control.stating.times import time_tolerance
from casppd.control.transcribing.cautions import cautions
from casppd.control.transcribing.clock import Clock, FixedClock, FreeClock, RollingClock
from casppd.control.transcribing.costates import find_costates
from casppd.control.transcribing.segment import Block, Segment, Setting, Start
from casppd.control.transcribing.spread import Solved, slopes_of
from casppd.control.transcribing.wording import Names, binding, in_words
from casppd.derivatives.powers import safe_jacobian
from casppd.frontend.penalty_form import Penalty, PenaltySolver
from casppd.problem.wording import Mention, Naming, Text, worded
from casppd.solver.state.status import Status

# In unknowns. For other solvers, beyond this the mapped form saves more in set-up than it costs to evaluate.
LARGEST_EXPANDED = 30_000


def _knowing_breaks(scheme: Scheme, phase: Statement) -> Scheme:
    """A mesh gains the times of `at`. One of polynomials that was given as a number also gains the signals' breaks."""
    if not phase.is_fixed or phase.is_discrete:
        return scheme
    start, horizon = phase.guessed_span()
    tolerance = time_tolerance(start, horizon) / horizon
    points = distinct(tolerance, phase.sample_fractions())
    if scheme._may_gain_points:
        tables = [each.table for each in phase.used_shared() if each.kind == "signal"]
        points = distinct(tolerance, points, signal_breaks(tables, start, horizon, ("hold", "linear")))
    missing = off_mesh(points, scheme.mesh, tolerance)
    if not len(missing):
        return scheme
    mesh = with_points(scheme.mesh, points) if scheme._may_gain_points else np.union1d(scheme.mesh, missing)
    return scheme._with(mesh=mesh)


class Transcription:
    """`nlp` and `arguments` are what nlpsol takes; `solve` keeps its solver between calls."""

    def __init__(self, model: Model, scheme: Scheme, grids: list[Grid] | None = None, rolling: bool = False) -> None:
        """`grids` replace the scheme's own, phase by phase.

        A controller's is `rolling`. Its p has the parameters at each mesh point, the last controls, and the clock's.
        """
        self._model, self._scheme = model, scheme
        self._clocks: list[Clock] = []
        schemes = [scheme if grids or rolling else _knowing_breaks(scheme, phase) for phase in model.phases]
        parts = zip(model.phases, schemes, grids or [each._grid for each in schemes], strict=True)
        self._segments, self._conditions = [Segment(*each) for each in parts], stacked(model.conditions())
        self._last_controls = ca.MX.sym("last", model.phases[0].stack("symbol", "control").numel()) if rolling else None
        self._variables = Block(model.phases[0], ("variable",), np.zeros(1))
        self._blocks = [block for segment in self._segments for block in (segment.states, segment.inputs)]
        self._blocks += [self._variables, *(segment.copies for segment in self._segments)]
        functools.reduce(lambda first, block: block.place(first), self._blocks, 0)
        self._parameter_columns = len(scheme.mesh) if rolling else 1
        self.nlp, self._row_bounds = self._build()
        self._penalty = self._penalty_terms(scheme) if isinstance(scheme, FiniteElements) else None
        self._solver: PenaltySolver | None = None
        self._choice: dict[str, Any] = {}  # of that solver and its options

    def __repr__(self) -> str:
        return f"Transcription({self._scheme!r}: {self.nlp['x'].numel()} variables, {self.nlp['g'].numel()} rows)"

    def _clock(self, segment: Segment, delay: ca.MX, horizon: ca.MX) -> Clock:
        if self._last_controls is not None:
            return RollingClock(segment.narrow)
        return FixedClock(segment.narrow) if segment.statement.is_fixed else FreeClock(segment.narrow, delay, horizon)

    def _build(self) -> tuple[dict[str, ca.MX], dict[str, Floats]]:
        model, variables, columns = self._model, self._variables, self._parameter_columns
        parameters = ca.MX.sym("p", model.phases[0].stack("symbol", "parameter").numel() * columns)
        free = variables.symbol * variables.nominal if len(variables.nominal) else ca.MX(0, 1)
        constants = ca.vertcat(
            ca.repmat(free, 1, columns), ca.reshape(parameters, parameters.numel() // columns, columns)
        )
        last, points = constants[:, columns - 1], self._conditions
        rows, lower, totals = [], [points.lower], []
        ends: list[ca.MX] = []  # of the phases, since the initial time
        all_settled = model.settled(points.chosen(points.lower == 0.0))
        first_row = len(points.lower)
        for segment, settled in zip(self._segments, all_settled, strict=True):
            phase = segment.statement
            delay = ca.MX(0) if phase.parent is None else ends[phase.parent]
            horizon = ca.MX(phase.length)
            if isinstance(phase.horizon, Quantity):
                horizon = free[phase.rows_of(phase.horizon, "variable")]
            ends.append(delay + horizon)
            self._clocks.append(self._clock(segment, delay, horizon))
            setting = Setting(self._clocks[-1], chosen_rows(constants, segment.used_constants))
            start = Start(settled, self._last_controls)
            own_rows, own_lower, own_totals = segment.build(setting, start, horizon, first_row)
            rows.append(own_rows)
            lower.append(own_lower)
            totals.append(own_totals)
            first_row += len(own_lower)
        outputs = [model.cost / model.objective_nominal, points.expression]
        # Substituted, not called, so that a condition without an integral does not evaluate the elements.
        endpoints = ca.Function("endpoints", model.endpoint_inputs(), outputs)
        self._totals = ca.vertcat(*totals)
        objective, conditions = endpoints.call([self._totals, last], True, False)
        x, lbg = ca.veccat(*(block.symbol for block in self._blocks)), np.concatenate(lower)
        before = [] if self._last_controls is None else [self._last_controls]
        nlp = {
            "x": x,
            "p": ca.vertcat(parameters, *before, column(clock.symbol for clock in self._clocks)),
            "f": objective,
            "g": ca.vertcat(conditions, *rows),
        }
        return nlp, {"lbg": lbg, "ubg": np.zeros(len(lbg))}

    def _penalty_terms(self, scheme: FiniteElements) -> Penalty:
        grams = {self._variables: sparse.identity(1)}
        for segment in self._segments:
            grams |= segment.gram_matrices()
        parts = [sparse.kron(grams[b], sparse.identity(len(b.nominal))) for b in self._blocks if len(b.nominal)]
        matrix = sparse.csr_matrix(sparse.block_diag([sparse.csr_array(part) for part in parts]))
        matrix.eliminate_zeros()
        return Penalty(scheme.omega, scheme.rho, matrix)

    def _bounds_and_parameters(self) -> dict[str, Floats]:
        lower = np.concatenate([block.bound("lower", -np.inf).ravel("F") for block in self._blocks])
        upper = np.concatenate([block.bound("upper", np.inf).ravel("F") for block in self._blocks])
        values = np.tile(self._model.phases[0].constants("parameter"), self._parameter_columns)
        last = np.zeros(0 if self._last_controls is None else self._last_controls.numel())
        p = np.concatenate((values, last, *(clock.values() for clock in self._clocks)))
        return {"lbx": lower, "ubx": upper} | self._row_bounds | {"p": p}

    @property
    def arguments(self) -> dict[str, Floats]:
        """With the problem's present guess and parameter values."""
        guess = np.concatenate([block.guess().ravel("F") for block in self._blocks])
        return {"x0": guess} | self._bounds_and_parameters()

    def solve(self, solver: str = "ppd", opts: dict[str, Any] | None = None) -> Solution:
        """A solve that fails returns its best point too; see `Solution.success`."""
        solution = self._solve(solver, opts or {}, self.arguments)[0]
        is_collocated = not isinstance(self._scheme, FiniteElements)
        for caution in dict.fromkeys(text for each in solution._whole for text in cautions(each, is_collocated)):
            warnings.warn(caution, stacklevel=2)
        return solution

    def _solve(
        self, solver: str, opts: dict[str, Any], arguments: dict[str, Floats]
    ) -> tuple[Solution, dict[str, Floats]]:
        options = {"expand": self.nlp["x"].numel() <= LARGEST_EXPANDED} | copy_options(opts)
        if self._solver is None or not same_options({solver: options}, self._choice):
            self._solver = PenaltySolver(solver, self.nlp, self._row_bounds, self._penalty, options)
            self._choice = {solver: options}
        result = self._solver(arguments)
        parameters = arguments["p"][: self._model.phases[0].size("parameter"), None]
        outcome = self._solver.outcome()
        stats = self._solver.stats() if outcome is None else self._statistics(outcome, 0.0)
        tables = self._model.phases[0].tables()
        solution = self._solution(result, parameters, stats, tables)
        if stats["success"]:
            solution._propagate = self._propagation(self._solver, arguments, result, parameters, tables)
        return solution, result

    def _propagation(
        self,
        solver: PenaltySolver,
        arguments: dict[str, Floats],
        result: dict[str, Floats],
        parameters: Floats,
        tables: list[Table],
    ) -> Propagation:
        """Nothing is computed until it is called."""
        x, symbols = result["x"], [self.nlp["x"], self.nlp["p"]]
        covariance = functools.cache(lambda: solver.covariance(arguments, result))

        def trajectory_at(segment: Segment, moved: Floats) -> Trajectory:
            return segment.trajectory(moved, self._constants(moved, parameters), tables, 0.0)

        @functools.cache
        def total_slopes() -> sparse.csr_matrix:
            slopes = ca.Function("slopes", symbols, [safe_jacobian(self._totals, symbols[0])])
            return slopes(x, arguments["p"]).sparse().tocsr()

        def propagate(readings: list[Reading], known: Floats) -> Floats:
            solved = Solved(x, covariance().sizes, self._segments, self._variables, trajectory_at, total_slopes)
            slopes = slopes_of(solved, readings, self._model.endpoint_inputs()[0], known)
            return np.asarray(covariance().of(slopes, self._naming(x, 0.0)) / self._model.objective_nominal)

        return propagate

    def _constants(self, x: Floats, parameters: Floats) -> Floats:
        """One column, or one for each mesh point."""
        return np.vstack((self._variables.values(x).repeat(self._parameter_columns, axis=1), parameters))

    def _row_names(self) -> list[Names]:
        once = Names(np.arange(len(self._conditions.lower))[:, None], self._conditions.origins)
        return [once, *(names for segment in self._segments for names in segment.row_names)]

    def _naming(self, x: Floats, shift: float) -> Naming:
        def span(statement: Statement) -> tuple[float, float]:
            start, horizon = statement.span(self._variables.values(x)[:, 0])
            return start + shift, horizon

        def naming(mention: Mention) -> str:
            names = [block.names() for block in self._blocks] if mention.symbol == "x" else self._row_names()
            return in_words(mention, names, span, len(self._segments) == 1)

        return naming

    def _in_the_way(self, lam_x: Floats, lam_g: Floats) -> Text:
        is_limit = self._row_bounds["lbg"] < 0.0
        is_limit[: len(self._conditions.lower)] = True
        peak = max(largest(lam_g), largest(lam_x))
        rows, variables = binding("g", lam_g * is_limit, peak), binding("x", lam_x, peak)
        if not (rows.indices or variables.indices):
            return []
        return [" In the way: ", rows, "; " if rows.indices and variables.indices else "", variables, "."]

    def _statistics(self, outcome: Outcome, shift: float) -> dict[str, Any]:
        """With the diagnosis in the user's words."""
        x, _, _, lam_x, lam_g, _ = outcome.result.solution
        text = outcome.result.diagnosis.text
        if outcome.result.status is Status.INFEASIBLE:
            text = text + self._in_the_way(lam_x, lam_g)
        return outcome._replace(message=worded(text, self._naming(x, shift))).statistics()

    def _solution(
        self,
        result: dict[str, Floats],
        parameters: Floats,
        stats: dict[str, Any],
        tables: list[Table],
        shift: float = 0.0,
    ) -> Solution:
        x, constants = result["x"], self._constants(result["x"], parameters)
        trajectories = [segment.trajectory(x, constants, tables, shift) for segment in self._segments]
        costates = functools.partial(find_costates, self._model, self._segments, trajectories, result)
        return Solution(self._model, trajectories, stats, costates)
