"""A problem of SciPy's kind as calls of the solver."""

import contextlib
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.call.caller import Caller, Iteration, Request
from casppd.call.options.reading import Options
from casppd.call.statistics import Outcome
from casppd.callbacks.functions import CallbackFunctions, Callbacks, CyIpoptEvaluationError, as_numbers, triplets
from casppd.callbacks.structures import Structure, StructureGrew
from casppd.callbacks.terms import Box, Term
from casppd.compilation import load_kernels
from casppd.linalg.grouping import Triplets
from casppd.problem.arguments import Arguments, check_arguments

NEARBY = 1e-3  # relative distance of the second point at which the structures are learnt


class Finish(NamedTuple):
    outcome: Outcome
    iterations: int
    gradient: Floats
    violation: float


def _joined(parts: list[Triplets]) -> Triplets:
    return triplets(*(np.concatenate([[], *(part[side] for part in parts)]) for side in range(2)))


class Program:
    def __init__(self, objective: Term, constraints: list[Term], box: Box, options: Options) -> None:
        self._objective, self._constraints, self._box, self._options = objective, constraints, box, options
        self._terms = terms = [objective, *constraints]
        n = len(box[0])
        self.starts = np.cumsum([0, *(len(term.lower) for term in constraints)])  # of each constraint's rows
        self._lbg = np.concatenate([[], *(term.lower for term in constraints)])
        self._ubg = np.concatenate([[], *(term.upper for term in constraints)])
        self._jacobians = [Structure(f"jac of {term.name}", (len(term.lower), n), False) for term in constraints]
        self._hessians = [Structure(f"hess of {term.name}", (n, n), True) for term in terms]
        is_exact = options.settings.hessian_approximation == "exact"
        self._has_hessian = is_exact and all(term.hessian is not None for term in terms)
        self._iterations = 0  # of all calls so far

    def _learn_structures(self, x: Floats) -> None:
        for term, structure in zip(self._constraints, self._jacobians, strict=True):
            structure.learn(term.jacobian(x.copy()))
        for term, structure in zip(self._terms, self._hessians, strict=True):
            if self._has_hessian and term.hessian is not None:
                structure.learn(term.hessian(x.copy(), 2.0 + np.sin(np.arange(len(term.lower)))))

    def _gradient(self, x: Floats) -> Floats:
        return as_numbers(self._objective.jacobian(x), "jac", len(x))

    def _values(self, x: Floats) -> Floats:
        return np.concatenate([term.value(x.copy()) for term in self._constraints])

    def _jacobian(self, x: Floats) -> Floats:
        both = zip(self._constraints, self._jacobians, strict=True)
        return np.concatenate([structure.values(term.jacobian(x.copy())) for term, structure in both])

    def _hessian(self, x: Floats, lam_g: Floats, lam_f: float) -> Floats:
        weights = np.split(np.append(lam_f, lam_g), self.starts[:-1] + 1)
        terms: Any = zip(self._terms, self._hessians, weights, strict=True)
        return np.concatenate([structure.values(term.hessian(x.copy(), own)) for term, structure, own in terms])

    def _caller(self) -> Caller:
        callbacks = Callbacks(
            self._objective.value,
            self._gradient,
            self._values,
            self._jacobian,
            _joined([structure.triplets(row) for structure, row in zip(self._jacobians, self.starts, strict=False)]),
            self._hessian if self._has_hessian else None,
            _joined([structure.triplets(0) for structure in self._hessians]),
            np.repeat([term.is_affine for term in self._constraints], np.diff(self.starts)),
        )
        return Caller(CallbackFunctions(len(self._box[0]), len(self._lbg), callbacks, True), self._options)

    def solve(self, x0: Floats, watch: Callable[[int, Floats, float], bool] | None) -> Finish:
        """`watch` is given each iteration's number, x and objective, and may stop the solve."""
        load_kernels()
        latest = x0
        done = 0  # iterations of the calls that a structure has outgrown
        deadline = perf_counter() + self._options.settings.max_wall_time

        def on_iteration(iteration: Iteration) -> bool:
            nonlocal latest
            if iteration.number == 0:
                return False
            self._iterations = done + iteration.number
            latest = iteration.solution().x
            return watch is not None and watch(self._iterations, latest.copy(), iteration.record.objective)

        no_multipliers = np.zeros(len(x0)), np.zeros(len(self._lbg))
        arguments = Arguments(x0, np.zeros(0), *self._box, self._lbg, self._ubg, *no_multipliers)
        check_arguments(arguments)  # before a derivative is asked for between bounds that make no sense
        nearby = x0 + NEARBY * np.where(x0, np.abs(x0), 1.0) * np.sin(np.arange(1.0, len(x0) + 1))
        for point in (x0, nearby):
            with contextlib.suppress(CyIpoptEvaluationError), np.errstate(all="ignore"):
                self._learn_structures(np.clip(point, *self._box))
        while True:
            caller, done = self._caller(), self._iterations
            if done:
                caller.limit(deadline - perf_counter(), max(0, self._options.settings.max_iter - done))
            with contextlib.suppress(StructureGrew):
                return self._finish(caller, caller.solve(arguments._replace(x0=latest), Request((on_iteration,))))

    def _finish(self, caller: Caller, outcome: Outcome) -> Finish:
        functions, g = caller.engine.functions, outcome.result.solution.g
        with np.errstate(all="ignore"):
            functions.first.update()
        violation = np.max(np.abs(g - np.clip(g, self._lbg, self._ubg)), initial=0.0)
        return Finish(outcome, self._iterations, functions.gradient.copy(), float(violation))
