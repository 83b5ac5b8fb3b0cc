"""What expanding a function would cost, estimated without doing it."""

import math
import random

import casadi as ca
import numpy as np

from casppd.derivatives.reading.calls import MAPS, parts_of
from casppd.derivatives.reading.instructions import instructions_of
from casppd.derivatives.reading.matrices import product_size
from casppd.derivatives.reading.tables import decode
from casppd.derivatives.scalar import operations as ops

SAMPLES = 200  # nodes whose size stands for that of all
# CasADi expands a scalar operation, and we read it, in this share of the time in which we walk one MX node.
EXPANSION_COST = 0.1

SPLITS = (ca.OP_VERTSPLIT, ca.OP_HORZSPLIT, ca.OP_DIAGSPLIT)
JOINS = (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT)
VIEWS = (ca.OP_RESHAPE, ca.OP_SPARSITY_CAST, ca.OP_LIFT)
NORMS = (ca.OP_NORM1, ca.OP_NORM2, ca.OP_NORMF)
EXTREMES = (ca.OP_NORMINF, ca.OP_MMIN, ca.OP_MMAX)
# Expanding these changes their derivatives: a determinant becomes a QR factorisation, which is not smooth where a
# column is already in place, and entries that tie for an extreme no longer share it equally.
_FRAGILE = frozenset((ca.OP_DETERMINANT, *EXTREMES))
# What each of them leaves in its expansion. A determinant without any such operation is a plain product.
_TRACES = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FABS)
_MOVES = {
    ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_GETNONZEROS, ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS, ca.OP_TRANSPOSE,
    ca.OP_PROJECT, ca.OP_HORZREPMAT, ca.OP_HORZREPSUM, ca.OP_DOT, *SPLITS, *JOINS, *VIEWS, *NORMS,
}  # fmt: skip


def hides_derivatives(function: ca.Function) -> bool:
    """Whether it has its own Jacobian, or parts that are not to be differentiated; expanding forgets both."""
    if not (all(function.is_diff_in()) and all(function.is_diff_out())):
        return True
    if f"jac_{function.name()}" not in function.cache():
        return False
    # A Jacobian that CasADi has formed is in the cache too. Only the user's is stored, under a name of its own.
    return f"jac_{function.name()}".encode() in decode(function.serialize())


def _has_fragile_node(function: ca.Function) -> bool:
    is_graph = function.class_name() == "MXFunction"
    return is_graph and not _FRAGILE.isdisjoint(map(function.instruction_id, range(function.n_instructions())))


def expands_faithfully(function: ca.Function) -> bool:
    return not any(map(_has_fragile_node, parts_of(function)))


def is_faithful(expansion: ca.Function, function: ca.Function) -> bool:
    """The same once it is expanded. Asking about each node is slow, and needless if no fragile one has left a trace."""
    counts = np.bincount(instructions_of(expansion)[:, 0], minlength=max(_TRACES) + 1)
    return not counts[list(_TRACES)].any() or expands_faithfully(function)


class Survey:
    def __init__(self) -> None:
        self._sizes: dict[int, tuple[ca.Function, float]] = {}  # the function is held, so that its hash stays its own

    def scalar_size(self, function: ca.Function) -> float:
        """About how many operations it would expand to; infinite if it is found that it must not be expanded."""
        if hash(function) not in self._sizes:
            self._sizes[hash(function)] = function, self._estimate(function)
        return self._sizes[hash(function)][1]

    def is_narrow(self, function: ca.Function) -> bool:
        """Whether this MX function has so little in each node that expanding beats walking it."""
        return bool(EXPANSION_COST * self.scalar_size(function) <= function.n_instructions())

    def _estimate(self, function: ca.Function) -> float:
        kind = function.class_name()
        if hides_derivatives(function):
            return math.inf
        if kind == "SXFunction":
            return float(function.n_instructions())
        if kind in MAPS:
            info = function.info()
            return float(info["n"] * self.scalar_size(info["f"]))
        if kind != "MXFunction":
            return float(function.nnz_in() + function.nnz_out()) if expands_faithfully(function) else math.inf
        count = function.n_instructions()
        chosen = range(count) if count <= SAMPLES else random.Random(0).sample(range(count), SAMPLES)
        sampled = sum(self._node_size(function, k) for k in chosen) * count / max(1, len(chosen))
        # What the samples have missed shows in the work space, or among the functions that are called.
        called = sum(map(self.scalar_size, function.find_functions(0)))
        return float(max(sampled + function.nnz_in() + function.nnz_out(), called, function.sz_w()))

    def _node_size(self, function: ca.Function, k: int) -> float:
        op = function.instruction_id(k)
        if op in _MOVES:
            return 0.0
        node = function.instruction_MX(k)
        if op == ca.OP_CALL:
            return self.scalar_size(node.which_function())
        if op in (ca.OP_MTIMES, ca.OP_BILIN):
            return 2.0 * (product_size(node) if op == ca.OP_MTIMES else node.dep(0).nnz())
        return float(node.nnz()) if op in ops.FROM_CASADI else math.inf
