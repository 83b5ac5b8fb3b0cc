"""The two kinds of function that can be exported, and how their inputs and outputs relate to a solve's."""

import abc
import sys
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.engine.engine import Solution
from casppd.exporting.ctext import template
from casppd.exporting.refusals import check_functions
from casppd.exporting.source import Source
from casppd.exporting.stages import nonzeros
from casppd.frontend.calling.conversion import DEFAULTS, as_arguments
from casppd.frontend.calling.runner import Runner
from casppd.frontend.nlpsol import Solver
from casppd.frontend.opti_function import OptiFunction
from casppd.problem.arguments import Arguments, BadArgument

GUESS_LEFT_OUT = sys.float_info.max


class Signature(abc.ABC):
    """Inputs and outputs are flat arrays of non-zeros."""

    function: ca.Function
    runner: Runner
    has_lam_p: bool
    inputs_note = ""  # for the header
    extra_reals = 0  # of the workspace, beyond the solver's

    @abc.abstractmethod
    def read_inputs(self, given: dict[str, Any]) -> list[Floats]: ...

    @abc.abstractmethod
    def arguments(self, inputs: list[Floats]) -> Arguments: ...

    @abc.abstractmethod
    def outputs(self, inputs: list[Floats], solution: Solution) -> list[Floats]: ...

    @abc.abstractmethod
    def compared(self, outputs: list[Floats]) -> Floats:
        """What has to agree between C and Python."""

    @abc.abstractmethod
    def may_vary(self, name: str) -> bool:
        """Whether the check changes this input."""

    @abc.abstractmethod
    def write_call(self, source: Source) -> str:
        """The C function `call_function`. All else is in the source by then."""

    def has_typical_default(self, name: str) -> bool:
        return True

    def default_in(self, name: str) -> float:
        return float(self.function.default_in(self.function.index_in(name)))


class NlpsolSignature(Signature):
    inputs_note = " Multipliers are then not used."

    def __init__(self, solver: Solver) -> None:
        self.function, self.runner = solver, solver.runner
        self.has_lam_p = bool(self.runner.options.general.get("calc_lam_p", True))

    def read_inputs(self, given: dict[str, Any]) -> list[Floats]:
        arguments = as_arguments(given, self.runner.shapes, self.runner.is_redirected)
        if arguments is None:
            raise BadArgument("The arguments of export must be the numbers of one call, and no symbols")
        return list(arguments)

    def arguments(self, inputs: list[Floats]) -> Arguments:
        return Arguments(*inputs)

    def outputs(self, inputs: list[Floats], solution: Solution) -> list[Floats]:
        return list(solution)

    def compared(self, outputs: list[Floats]) -> Floats:
        """Redundant rows have many sets of multipliers."""
        solution = Solution(*outputs)
        return np.concatenate((solution.x, solution.f))

    def may_vary(self, name: str) -> bool:
        return name in ("x0", "p")

    def has_typical_default(self, name: str) -> bool:
        return not name.startswith("lam_")

    def default_in(self, name: str) -> float:
        return GUESS_LEFT_OUT if name == "x0" else float(DEFAULTS[name])

    def write_call(self, source: Source) -> str:
        return template("nlpsol_call.c", uses_multipliers=int(self.runner.options.use_multipliers))


def _packed(name: str, function: ca.Function, outputs: list[int]) -> ca.Function:
    """With all its inputs in one vector, and these outputs in another."""
    ends = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
    packed = ca.MX.sym("inputs", ends[-1])
    inputs = [ca.sparsity_cast(packed[ends[k] : ends[k + 1], 0], function.sparsity_in(k)) for k in range(len(ends) - 1)]
    results = function.call(inputs)
    chosen = [nonzeros(ca.project(ca.MX(results[k]), function.sparsity_out(k))) for k in outputs]
    whole = ca.Function(name, [packed], [ca.vertcat(ca.MX(0, 1), *chosen)])
    try:
        return whole.expand()  # a model that is written in loops has a node for each bound
    except RuntimeError:
        return whole


class OptiSignature(Signature):
    has_lam_p = False

    def __init__(self, function: OptiFunction) -> None:
        self.function, self.runner = function, function.solver.runner
        check_functions(function.parts)
        before, after = function.parts
        names = [name for name in ("x0", "lam_g0", "p", "lbg", "ubg") if name in before.name_out()]
        inputs = before.mx_in()
        results = before.call(dict(zip(before.name_in(), inputs, strict=True)))
        dense = ca.Function("dense", inputs, [ca.densify(ca.MX(results[name])) for name in names])
        self._before = _packed("before", dense, list(range(len(names))))
        self._after = _packed("after", after, list(range(after.n_out())))
        self.extra_reals = function.nnz_in() + self._before.nnz_out() + function.nnz_out()

    def read_inputs(self, given: dict[str, Any]) -> list[Floats]:
        function = self.function
        for name in given.keys() - set(function.name_in()):
            raise BadArgument(f"Unknown argument {name!r}; the arguments are {', '.join(function.name_in()) or 'none'}")
        inputs = []
        for k, name in enumerate(function.name_in()):
            symbol = ca.MX.sym(name, function.sparsity_in(k))
            try:
                value = ca.Function("input", [symbol], [symbol])(ca.DM(given.get(name, function.default_in(k))))
            except (RuntimeError, NotImplementedError, TypeError):
                value = None
            if value is None or value.shape != symbol.shape:
                raise BadArgument(f"{name} must be a number, or numbers of the shape {symbol.shape}")
            inputs.append(np.array(value.nonzeros(), float))
            if np.isnan(inputs[-1]).any():
                raise BadArgument(f"{name} has NaN; it must consist of numbers")
        return inputs

    def arguments(self, inputs: list[Floats]) -> Arguments:
        functions = self.runner.engine.functions
        packed = self._before(np.concatenate([[], *inputs])).full().ravel()
        x0, lam_g0, p, lbg, ubg = np.split(packed, np.cumsum([functions.n, functions.m, len(functions.p), functions.m]))
        free = np.full(functions.n, np.inf)
        return Arguments(x0, p, -free, free, lbg, ubg, np.zeros(functions.n), lam_g0)

    def outputs(self, inputs: list[Floats], solution: Solution) -> list[Floats]:
        return [self._after(np.concatenate([*inputs, solution.x, solution.lam_g])).full().ravel()]

    def compared(self, outputs: list[Floats]) -> Floats:
        return np.concatenate([[], *outputs])

    def may_vary(self, name: str) -> bool:
        return True

    def write_call(self, source: Source) -> str:
        free = np.full(self.runner.engine.functions.n, np.inf)
        return template(
            "opti_call.c",
            uses_multipliers=int(self.runner.options.use_multipliers),
            input_entries=self.function.nnz_in(),
            output_entries=self.function.nnz_out(),
            lbx=source.tables.reals("stated_lbx", -free),
            ubx=source.tables.reals("stated_ubx", free),
            before=source.function(self._before),
            after=source.function(self._after),
            solver_reals=source.reals,
        )


def signature_of(solver: Any) -> Signature:
    if isinstance(solver, Solver):
        return NlpsolSignature(solver)
    if isinstance(solver, OptiFunction):
        return OptiSignature(solver)
    raise TypeError(
        "export takes a solver from casppd.nlpsol, or a function from casppd's opti.to_function, with the solver "
        f"'ppd'; a controller has its own method export. This is a {type(solver).__name__}"
    )
