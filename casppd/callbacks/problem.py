"""The counterpart of cyipopt.Problem."""

import warnings
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.call.caller import Caller, Iteration, Request, Scaling
from casppd.call.options.reading import SOLVER_NAME, Options, read_flat_options, read_options
from casppd.call.residuals import residuals_at
from casppd.callbacks.functions import CallbackFunctions, Callbacks, WrongShape, triplets
from casppd.callbacks.results import (
    BAD_BOUNDS,
    BAD_HESSIAN_STRUCTURE,
    BAD_JACOBIAN_STRUCTURE,
    RETURN_CODES,
    info_of,
    iterate_of,
)
from casppd.compilation import load_kernels
from casppd.engine.engine import Solution
from casppd.linalg.grouping import Triplets
from casppd.problem.arguments import Arguments, BadArgument, BadEntry, EmptyRange
from casppd.solver.state.monitor import StepKind
from casppd.solver.state.status import Status

CALLBACKS = (
    "objective", "gradient", "constraints", "jacobian", "jacobianstructure", "hessian", "hessianstructure",
    "intermediate",
)  # fmt: skip


class BadOption(BadArgument, TypeError):
    """A TypeError too, because that is what code written for cyipopt catches."""


class _Refusal(Exception):
    """A fault for which cyipopt returns a status."""

    def __init__(self, code: int, message: str) -> None:
        self.code, self.message = code, message


def as_text(given: Any) -> Any:
    """cyipopt takes bytes wherever it takes a string."""
    return given.decode() if isinstance(given, bytes) else given


def _vector(name: str, given: Any, size: int, default: float) -> Floats:
    values = np.full(size, default) if given is None else np.array(given, float).ravel()
    if len(values) != size:
        raise BadArgument(f"{name} has {len(values)} entries, but must have {size}")
    return values


def _structure(name: str, given: Any, shape: tuple[int, int], code: int) -> Triplets:
    rows, columns = (np.ravel(each).astype(np.int64) for each in given[:2])
    if len(rows) != len(columns):
        raise _Refusal(code, f"The callback {name} returned {len(rows)} rows, but {len(columns)} columns")
    for k in np.flatnonzero((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])):
        raise _Refusal(code, f"The callback {name} returned ({rows[k]}, {columns[k]}), outside a matrix of {shape}")
    return triplets(rows, columns)


class _Solver:
    """All of a Problem's state. Users subclass that, and may give their own attributes any name."""

    def __init__(self, owner: Any, lb: Floats, ub: Floats, cl: Floats, cu: Floats) -> None:
        self.given: dict[str, Any] = {name: getattr(owner, name, None) for name in CALLBACKS}
        self.bounds = lb, ub, cl, cu
        self.n, self.m = len(lb), len(cl)
        for name in ("objective", "gradient", "constraints", "jacobian")[: 4 if self.m else 2]:
            if self.given[name] is None:
                raise BadArgument(f"The problem has no callback {name}, which must be defined")
        self.options: dict[str, Any] = {}
        self.scaling: Scaling | None = None
        self.objective_factor = 1.0
        self.caller: Caller | None = None
        self._structures: list[Triplets] = []
        self.present: tuple[Arguments, Iteration] | None = None  # while `intermediate` runs

    def _jacobian_structure(self) -> Triplets:
        given, shape = self.given["jacobianstructure"], (self.m, self.n)
        entries = given() if given and self.m else np.indices(shape)
        return _structure("jacobianstructure", entries, shape, BAD_JACOBIAN_STRUCTURE)

    def _hessian_structure(self, is_used: bool) -> Triplets:
        if not is_used:
            return triplets([], [])
        given = self.given["hessianstructure"]
        entries = given() if given else np.tril_indices(self.n)
        found = _structure("hessianstructure", entries, (self.n, self.n), BAD_HESSIAN_STRUCTURE)
        if (found.row < found.column).any():
            raise _Refusal(BAD_HESSIAN_STRUCTURE, "The callback hessianstructure must return the lower triangle only")
        return found

    def _caller_for(self, options: Options) -> Caller:
        """The last one, if that has the same options, sense and structures."""
        given = self.given
        is_exact = given["hessian"] is not None and options.settings.hessian_approximation == "exact"
        structures = [self._jacobian_structure(), self._hessian_structure(is_exact)]
        maximises = options.uses_scaling and self.objective_factor < 0.0
        is_same = all(map(np.array_equal, structures, self._structures))
        if self.caller is not None and is_same and self.caller.serves(options, maximises):
            return self.caller
        load_kernels()
        if options.notice:
            warnings.warn(options.notice, stacklevel=4)
        callbacks = Callbacks(
            objective=given["objective"],
            gradient=given["gradient"],
            constraints=given["constraints"],
            jacobian=given["jacobian"],
            jacobian_structure=structures[0],
            hessian=given["hessian"],
            hessian_structure=structures[1],
            is_affine=np.zeros(self.m, bool),
        )
        self.caller = Caller(CallbackFunctions(self.n, self.m, callbacks, is_exact), options, maximises)
        self._structures = structures
        return self.caller

    def _call_intermediate(self, arguments: Arguments, iteration: Iteration) -> bool:
        record, step = iteration.record, iteration.record.step
        phase = int(step.kind is StepKind.FEASIBILITY)
        errors = record.objective, record.violation, record.stationarity, record.tau
        lengths = step.change, step.shift, step.alpha_dual, step.alpha_primal, step.trials
        self.present = arguments, iteration
        try:
            goes_on = self.given["intermediate"](phase, iteration.number, *errors, *lengths)
        finally:
            self.present = None
        return goes_on is not None and not goes_on

    def _solve(self, arguments: Arguments) -> dict[str, Any]:
        caller = self._caller_for(read_flat_options(self.options, self.n))
        hooks = (lambda each: self._call_intermediate(arguments, each),) if self.given["intermediate"] else ()
        try:
            outcome = caller.solve(arguments, Request(hooks, scaling=self.scaling))
        except BadEntry as error:
            code = BAD_BOUNDS if isinstance(error, EmptyRange) else RETURN_CODES[Status.INVALID_NUMBER]
            raise _Refusal(code, str(error)) from None
        except WrongShape as error:
            if error.callback not in ("jacobian", "hessian"):
                raise
            raise _Refusal(RETURN_CODES[Status.INVALID_NUMBER], str(error)) from None
        return info_of(outcome.result.solution, outcome.sign, RETURN_CODES[outcome.result.status], outcome.message)

    def solve(self, arguments: Arguments) -> dict[str, Any]:
        try:
            return self._solve(arguments)
        except _Refusal as refusal:
            warnings.warn(refusal.message, RuntimeWarning, stacklevel=3)
            rows, variables = np.zeros(self.m), np.zeros(self.n)
            guess = Solution(arguments.x0, np.full(1, np.nan), rows + np.nan, variables, rows, np.zeros(0))
            return info_of(guess, 1.0, refusal.code, refusal.message)

    def at_present(self, method: str) -> tuple[Caller, Arguments, Solution]:
        if self.present is None or self.caller is None:
            raise RuntimeError(f"{method} can only be called during a call to solve, from the callback intermediate")
        arguments, iteration = self.present
        return self.caller, arguments, iteration.solution()


class Problem:
    """min objective(x) subject to lb <= x <= ub and cl <= constraints(x) <= cu, with cyipopt's callbacks.

    These are methods of `problem_obj`, or of a subclass.
    """

    def __init__(
        self, n: int, m: int, problem_obj: Any = None, lb: Any = None, ub: Any = None, cl: Any = None, cu: Any = None
    ) -> None:
        for name, count, least in (("n", n, 1), ("m", m, 0)):
            if not isinstance(count, int | np.integer) or count < least:
                raise TypeError(f"{name} must be an integer of at least {least}, not {count!r}")
        if m and cl is None and cu is None:
            raise BadArgument("The constraints have no bounds; give cl or cu")
        box = _vector("lb", lb, n, -np.inf), _vector("ub", ub, n, np.inf)
        sides = _vector("cl", cl if m else None, m, -np.inf), _vector("cu", cu if m else None, m, np.inf)
        self.__solver = _Solver(self if problem_obj is None else problem_obj, *box, *sides)

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """One of casppd's options or of Ipopt's, for the following solves."""
        name, value = as_text(keyword), as_text(val)
        try:
            read_options({SOLVER_NAME: {name: value}})
        except BadArgument as error:
            raise BadOption(str(error)) from None
        self.__solver.options[name] = value

    def set_problem_scaling(self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None) -> None:
        """Factors that bring the variables and rows near 1, which count under nlp_scaling_method=user-scaling."""
        solver = self.__solver
        variables, rows = _vector("x_scaling", x_scaling, solver.n, 0.0), _vector("g_scaling", g_scaling, solver.m, 0.0)
        solver.objective_factor = float(obj_scaling)
        solver.scaling = Scaling(variables, rows)

    def solve(self, x: Any, lagrange: Any = (), zl: Any = (), zu: Any = ()) -> tuple[Floats, dict[str, Any]]:
        """From the guess x, and from multipliers if they are given. Return the solution, and a dict with all of it."""
        solver = self.__solver

        def multipliers(name: str, given: Any, size: int) -> Floats:
            return _vector(name, given if np.size(given) else None, size, 0.0)

        lam_x = multipliers("zu", zu, solver.n) - multipliers("zl", zl, solver.n)
        lam_g = multipliers("lagrange", lagrange, solver.m)
        info = solver.solve(Arguments(_vector("x", x, solver.n, 0.0), np.zeros(0), *solver.bounds, lam_x, lam_g))
        return info["x"], info

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Any]:
        """Within `intermediate`: x, g and the multipliers. They are in the problem's own units, even if `scaled`."""
        caller, _, solution = self.__solver.at_present("get_current_iterate")
        return iterate_of(solution, caller.engine.conventions.sign)

    def get_current_violations(self, scaled: bool = False) -> dict[str, Any]:
        """Within `intermediate`: what each optimality condition lacks, in the problem's own units."""
        caller, arguments, solution = self.__solver.at_present("get_current_violations")
        residuals, n = residuals_at(caller.engine, arguments, solution), len(solution.x)
        is_upper = caller.engine.conventions.sign * solution.lam_x > 0.0
        return {
            "x_L_violation": np.zeros(n),
            "x_U_violation": np.zeros(n),
            "compl_x_L": np.where(is_upper, 0.0, residuals.products[:n]),
            "compl_x_U": np.where(is_upper, residuals.products[:n], 0.0),
            "grad_lag_x": residuals.gradient,
            "g_violation": residuals.violation,
            "compl_g": residuals.products[n:],
        }

    def close(self) -> None:
        """Give back the memory of the analysis."""
        self.__solver.caller = None
