"""Choosing how to evaluate a problem, from its graph alone."""

import warnings

import casadi as ca
import numpy as np

from casppd.derivatives.by_matrices import by_matrices
from casppd.derivatives.by_pattern import NotDifferentiable, PatternFunctions
from casppd.derivatives.expressions import Expressions, expanded
from casppd.derivatives.functions import Functions
from casppd.derivatives.patterns.search import decompose
from casppd.derivatives.reading.macros import Macro, Opaque, Subgraph, called_by, work_of
from casppd.derivatives.reading.matrices import TooLarge
from casppd.derivatives.reading.reader import MANY_CALLS, Reader
from casppd.derivatives.reading.survey import Survey, expands_faithfully
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph, most_coupled
from casppd.derivatives.whole import DerivativeOptions, WholeFunctions

SMALL_MODEL = 800  # operations, which CasADi differentiates in the time that the search for patterns takes
MOST_COUPLED = 40  # variables in one nonlinear operation of a small model; CasADi is slow to form a dense Hessian


class PatternWarning(UserWarning):
    """The search for patterns has failed, which is a fault of casppd."""


class _LeftToCasadi(Exception):
    def __init__(self, reason: str, expand: bool, may_expand: bool = True) -> None:
        self.reason, self.expand, self.may_expand = reason, expand, may_expand


def _is_plainly_small(function: ca.Function, survey: Survey) -> bool:
    """So that its graph need not be read."""
    if function.nnz_in(0) > MOST_COUPLED or survey.scalar_size(function) > SMALL_MODEL:
        return False
    return not function.find_functions() and expands_faithfully(function)


def _has_little_for_patterns(graph: Graph, macros: list[Macro]) -> bool:
    """Few operations, no node that patterns evaluate better, and too few calls of a solver to share among threads."""
    if not all(isinstance(macro, Opaque | Subgraph) for macro in macros):
        return False
    solvers = [k for k, macro in enumerate(macros) if isinstance(macro, Opaque) and macro.is_worth_threads]
    if solvers and np.isin(graph.value[graph.op == ops.CALL], solvers).sum() >= MANY_CALLS:
        return False
    return work_of(graph, macros) + graph.inputs <= SMALL_MODEL


def _from_graph(expressions: Expressions, is_forced: bool, exact_hessian: bool) -> Functions:
    """Unless patterns are forced, a QP gets its matrices and a small model is left to CasADi."""
    reader = Reader()
    is_scalar = isinstance(expressions.x, ca.SX)
    function = expressions.function(options={"live_variables": False} if is_scalar else None)
    if not is_forced and _is_plainly_small(function, reader.survey):
        raise _LeftToCasadi("the model is small", expand=True)
    try:
        graph = reader.read(function, is_readable=is_scalar)
    except TooLarge as error:
        raise _LeftToCasadi(f"{error} is too large to write out", expand=False, may_expand=False) from None
    if not is_forced and (matrices := by_matrices(graph, expressions.x.numel(), exact_hessian, expressions)):
        return matrices
    slow = list(dict.fromkeys(macro.name for macro in called_by(graph, reader.macros) if isinstance(macro, Opaque)))
    if not is_forced and _has_little_for_patterns(graph, reader.macros):
        if slow:
            raise _LeftToCasadi(f"the work is in {', '.join(slow)}", expand=False)
        if most_coupled(graph, expressions.x.numel()) <= MOST_COUPLED:
            raise _LeftToCasadi("the model is small", expand=True)
    parts = decompose(graph, expressions.x.numel(), reader.macros)
    del graph, function
    try:
        return PatternFunctions(parts, exact_hessian, expressions)
    except NotDifferentiable:
        raise _LeftToCasadi(f"{', '.join(slow)} has no Jacobian", expand=False) from None


def make_functions(
    expressions: Expressions, options: DerivativeOptions, evaluation: str, exact_hessian: bool
) -> Functions:
    expand = options.expand
    if evaluation == "casadi":
        reason = "as asked"
    elif given := [name for name in ("grad_f", "jac_g", "hess_lag") if getattr(options, name) is not None]:
        reason = f"{given[0]} is given"
    elif evaluation == "auto" and options.function_options.get("jit"):
        reason = "option jit is set"
    else:
        try:
            return _from_graph(expressions, evaluation == "patterns", exact_hessian)
        except _LeftToCasadi as choice:
            reason, expand = choice.reason, choice.expand or expand and choice.may_expand
        except MemoryError:
            raise
        except Exception as error:
            expressions.function()  # a fault of the model, such as a free symbol, is for CasADi to name
            reason = "an internal error"
            message = (
                f"casppd failed to find this model's patterns, and leaves it to CasADi, which is slower: {error!r}"
            )
            warnings.warn(message, PatternWarning, stacklevel=5)
    return WholeFunctions(expressions, expanded(expressions) if expand else expressions, options, exact_hessian, reason)
