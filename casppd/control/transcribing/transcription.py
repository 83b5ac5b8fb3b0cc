"""A control problem as a nonlinear program: its phases' segments, the free constants, and what holds once."""

import functools
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats
from casppd.control.meshes.schemes import FiniteElements, Scheme
from casppd.control.meshes.spaces import Grid
from casppd.control.results.solution import Solution
from casppd.control.stating.model import Model
from casppd.control.stating.relations import stacked
from casppd.control.transcribing.costates import find_costates
from casppd.control.transcribing.segment import Block, Segment
from casppd.frontend.options.reading import copy_options, same_options
from casppd.frontend.penalty_form import Penalty, PenaltySolver

# In unknowns. For other solvers, beyond this the mapped form saves more in set-up than it costs to evaluate.
LARGEST_EXPANDED = 30_000


class Transcription:
    """`nlp` and `arguments` are what nlpsol takes; `solve` keeps its solver between calls."""

    def __init__(self, model: Model, scheme: Scheme, grids: list[Grid] | None = None, varying: bool = False) -> None:
        """`grids` replace the scheme's own, phase by phase. `varying` parameters have a column for each mesh point."""
        self._model, grids = model, grids or [scheme._grid] * len(model.phases)
        self._segments = [Segment(phase, scheme, grid) for phase, grid in zip(model.phases, grids, strict=True)]
        self._variables = Block(model.phases[0], ("variable",), np.zeros(1))
        self._blocks = [block for segment in self._segments for block in (segment.states, segment.inputs)]
        self._blocks += [self._variables, *(segment.copies for segment in self._segments)]
        functools.reduce(lambda first, block: block.place(first), self._blocks, 0)
        self._parameter_columns = len(scheme.mesh) if varying else 1
        self.nlp, self._row_bounds = self._build()
        self._penalty = self._penalty_terms(scheme) if isinstance(scheme, FiniteElements) else None
        self._solver: PenaltySolver | None = None
        self._choice: dict[str, Any] = {}  # of that solver and its options

    def _build(self) -> tuple[dict[str, ca.MX], dict[str, Floats]]:
        model, variables, columns = self._model, self._variables, self._parameter_columns
        parameters = ca.MX.sym("p", model.phases[0].stack("symbol", "parameter").numel() * columns)
        free = variables.symbol * variables.nominal if len(variables.nominal) else ca.MX(0, 1)
        constants = ca.vertcat(
            ca.repmat(free, 1, columns), ca.reshape(parameters, parameters.numel() // columns, columns)
        )
        along, last = (
            (constants[:, : columns - 1], constants[:, columns - 1]) if columns > 1 else (constants, constants)
        )

        points = stacked(model.conditions())
        rows, lower, totals = [], [points.lower], []
        for segment in self._segments:
            own_rows, own_lower, own_totals = segment.build(along, sum(map(len, lower)))
            rows.append(own_rows)
            lower.append(own_lower)
            totals.append(own_totals)
        outputs = [model.objective / model.objective_nominal, points.expression]
        # Substituted, not called, so that a condition without an integral does not evaluate the elements.
        endpoints = ca.Function("endpoints", model.endpoint_inputs(), outputs)
        objective, conditions = endpoints.call([ca.vertcat(*totals), last], True, False)
        x, lbg = ca.veccat(*(block.symbol for block in self._blocks)), np.concatenate(lower)
        nlp = {"x": x, "p": parameters, "f": objective, "g": ca.vertcat(conditions, *rows)}
        return nlp, {"lbg": lbg, "ubg": np.zeros(len(lbg))}

    def _penalty_terms(self, scheme: FiniteElements) -> Penalty:
        grams = {self._variables: sparse.identity(1)}
        for segment in self._segments:
            grams |= segment.gram_matrices()
        parts = [sparse.kron(grams[b], sparse.identity(len(b.nominal))) for b in self._blocks if len(b.nominal)]
        matrix = sparse.block_diag(parts, format="csr")
        matrix.eliminate_zeros()
        return Penalty(scheme.omega, scheme.rho, matrix)

    def _bounds_and_parameters(self) -> dict[str, Floats]:
        lower = np.concatenate([block.bound("lower", -np.inf).ravel("F") for block in self._blocks])
        upper = np.concatenate([block.bound("upper", np.inf).ravel("F") for block in self._blocks])
        values = np.tile(self._model.phases[0].constants("parameter"), self._parameter_columns)
        return {"lbx": lower, "ubx": upper} | self._row_bounds | {"p": values}

    @property
    def arguments(self) -> dict[str, Floats]:
        """With the problem's present guess and parameter values."""
        guess = np.concatenate([block.guess().ravel("F") for block in self._blocks])
        return {"x0": guess} | self._bounds_and_parameters()

    def solve(self, solver: str = "ppd", opts: dict[str, Any] | None = None) -> Solution:
        """A solve that fails returns its best point too; see `Solution.success`."""
        return self._solve(solver, opts or {}, self.arguments)[0]

    def _solve(
        self, solver: str, opts: dict[str, Any], arguments: dict[str, Floats]
    ) -> tuple[Solution, dict[str, Floats]]:
        options = {"expand": self.nlp["x"].numel() <= LARGEST_EXPANDED} | copy_options(opts)
        if self._solver is None or not same_options({solver: options}, self._choice):
            self._solver = PenaltySolver(solver, self.nlp, self._row_bounds, self._penalty, options)
            self._choice = {solver: options}
        result = self._solver(arguments)
        constants = np.concatenate((self._variables.values(result["x"])[:, 0], arguments["p"]))
        trajectories = [segment.trajectory(result["x"], constants) for segment in self._segments]
        costates = functools.partial(find_costates, self._model, self._segments, trajectories, result)
        return Solution(self._model, trajectories, self._solver.stats(), costates), result
