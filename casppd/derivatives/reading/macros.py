"""Turning a graph back into CasADi's expressions, and the macros: calls that stay one node until then."""

import functools
from typing import Any, Protocol

import casadi as ca
import numpy as np

from casppd.derivatives.reading.calls import parts_of
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph
from casppd.derivatives.scalar.zero_base import safe_power

LARGEST_DIRECT_SOLVE = 2  # rows; CasADi writes out the inverse of such a matrix
CHORD_STEPS = 2  # each makes one more derivative exact
# Functions that take long enough to be worth a thread, and those that may not be called from one.
_SOLVERS = ("CvodesInterface", "IdasInterface", "Collocation", "RungeKutta", "KinsolInterface")
_FOREIGN = ("CallbackInternal", "GenericExternal", "FmuFunction")


class Macro(Protocol):
    work: int  # about how many operations it stands for

    def apply(self, builder: "Builder", arguments: list[Any]) -> list[Any]:
        """The non-zeros of its results, given those of its arguments."""


class Builder:
    """Builds scalar expressions. What must not be differentiated becomes a symbol, listed in `frozen`."""

    def __init__(self, kind: Any, macros: list[Macro], tables: list[float]) -> None:
        self._kind, self._macros, self._tables = kind, macros, tables
        self.frozen: list[tuple[Any, int, Any, int]] = []  # the symbol stands for op(operand), with this value

    def freeze(self, operand: Any, op: int = ops.FREEZE, place: int = 0) -> Any:
        symbol = self._kind.sym("frozen")
        self.frozen.append((symbol, op, self._kind(operand), place))
        return symbol

    def power(self, base: Any, exponent: Any) -> Any:
        return base**exponent

    def store(self, numbers: Any) -> int:
        """Keep numbers for SEARCH and FETCH, and return their place."""
        self._tables.extend(numbers)
        return len(self._tables) - len(numbers)

    def replay(self, graph: Graph, leaves: list[Any]) -> list[Any]:
        """The graph's outputs. `leaves` stand for its first leaves, in order; further constants keep their value."""
        kind, given = self._kind, iter(leaves)
        nodes: list[Any] = []
        for op, a, b, value in zip(*(part.tolist() for part in graph[:4]), strict=True):
            if op == ops.POW and graph.op[b] != ops.CONSTANT:
                nodes.append(self.power(nodes[a], nodes[b]))
            elif op in ops.BINARY:
                nodes.append(kind.binary(ops.TO_CASADI[op], nodes[a], nodes[b]))
            elif op <= ops.CONSTANT:
                leaf = next(given, None)
                nodes.append(kind(value) if leaf is None else leaf)
            elif op in (ops.ASSIGN, ops.PRODUCT, ops.OUTPUT):
                nodes.append(nodes[a])
            elif op == ops.ARGUMENT:
                nodes.append(nodes[a] if isinstance(nodes[a], list) else [])
                nodes[-1].append(nodes[b])
            elif op == ops.CALL:
                nodes.append(self._macros[int(value)].apply(self, nodes[a]))
            elif op == ops.RESULT:
                nodes.append(nodes[a][int(value)])
            else:
                nodes.append(kind.unary(ops.TO_CASADI[op], nodes[a]))
        return [nodes[k] for k in graph.outputs.tolist()]


class PatternBuilder(Builder):
    """For expressions that will be differentiated."""

    def power(self, base: Any, exponent: Any) -> Any:
        """The lanes can freeze the test of the base, which would otherwise count as a kink."""
        return safe_power(base, exponent, self.freeze) if self._kind is ca.SX else safe_power(base, exponent)


def called_by(graph: Graph, macros: list[Macro]) -> list[Macro]:
    """Each once. The first call of numpy.unique would take longer than a small set-up."""
    return [macros[number] for number in np.bincount(graph.value[graph.op == ops.CALL].astype(int)).nonzero()[0]]


def work_of(graph: Graph, macros: list[Macro]) -> int:
    """How many operations the graph stands for."""
    called = graph.value[graph.op == ops.CALL].astype(np.int64)
    works = np.array([macro.work for macro in macros], np.int64)
    return int(np.count_nonzero((graph.op > ops.CONSTANT) & (graph.op < ops.ARGUMENT)) + works[called].sum())


class Subgraph:
    """A function that is called so often that writing out each call would be a waste."""

    def __init__(self, graph: Graph, work: int) -> None:
        self.graph, self.work = graph, work

    def apply(self, builder: Builder, arguments: list[Any]) -> list[Any]:
        return builder.replay(self.graph, arguments[: self.graph.inputs])


class Opaque:
    """A function that only CasADi can evaluate. It is applied to MX."""

    work = 0

    def __init__(self, function: ca.Function, name: str) -> None:
        self.function, self.name = function, name

    @functools.cached_property
    def is_worth_threads(self) -> bool:
        kinds = {part.class_name() for part in parts_of(self.function)}
        return not kinds.isdisjoint(_SOLVERS) and kinds.isdisjoint(_FOREIGN)

    def apply(self, builder: Builder, arguments: list[Any]) -> list[Any]:
        function, given, start = self.function, [], 0
        for k in range(function.n_in()):
            entries = ca.vertcat(ca.MX(0, 1), *arguments[start : start + function.nnz_in(k)])
            given.append(ca.MX(function.sparsity_in(k), entries) if entries.nnz() else ca.MX(function.sparsity_in(k)))
            start += entries.nnz()
        # With constant arguments a result may come back with fewer non-zeros than the function declares.
        results = map(
            ca.project, function.call(given, False, True), map(function.sparsity_out, range(function.n_out()))
        )
        return [result.nz[k] for result in results for k in range(result.nnz())]


class LinearSolve:
    """X = A \\ B, given the non-zeros of B and then of A.

    Only chord steps with a frozen inverse are differentiated. That is cheaper than differentiating a
    factorisation, and refines its result.
    """

    def __init__(self, right: ca.Sparsity, matrix: ca.Sparsity, transposed: bool) -> None:
        self._right, self._matrix, self._transposed = right, matrix, transposed
        self.work = 4 * CHORD_STEPS * matrix.numel() * right.size2()

    def apply(self, builder: Builder, arguments: list[Any]) -> list[Any]:
        count = self._right.nnz()
        right = ca.SX(self._right, ca.vertcat(*arguments[:count]))
        matrix = ca.SX(self._matrix, ca.vertcat(*arguments[count:]))
        matrix = matrix.T if self._transposed else matrix
        if matrix.size1() <= LARGEST_DIRECT_SOLVE:
            return list(ca.densify(ca.solve(matrix, right)).nonzeros())

        def frozen(values: ca.SX) -> ca.SX:
            return ca.SX(values.sparsity(), ca.vertcat(*map(builder.freeze, values.nonzeros())))

        inverse = frozen(_householder_inverse(matrix))
        solution = frozen(ca.densify(inverse @ right))
        for _ in range(CHORD_STEPS):
            solution += inverse @ (right - matrix @ solution)
        return list(solution.nonzeros())


def _householder_inverse(matrix: ca.SX) -> ca.SX:
    """Stable without pivoting, which an expression cannot do."""
    size = matrix.size1()
    both = ca.densify(ca.horzcat(matrix, ca.SX.eye(size)))
    for k in range(size - 1):
        normal = both[k:, k]
        normal[0] += ca.copysign(ca.norm_2(normal), normal[0])
        both[k:, k:] -= normal @ ((2 / ca.sumsqr(normal)) * (normal.T @ both[k:, k:]))
    return ca.solve(ca.triu(both[:, :size]), both[:, size:])


class LogSumExp:
    def __init__(self, size: int) -> None:
        self.work = 4 * size

    def apply(self, builder: Builder, arguments: list[Any]) -> list[Any]:
        entries = ca.vertcat(*arguments)
        peak = builder.freeze(ca.mmax(entries))
        return [peak + ca.log(ca.sum1(ca.exp(entries - peak)))]


class Extreme:
    """The largest entry, the smallest, or the largest in magnitude. Those that tie share the derivative equally."""

    def __init__(self, op: int, sparsity: ca.Sparsity) -> None:
        self._op, self._sparsity, self.work = op, sparsity, 4 * sparsity.nnz()

    def apply(self, builder: Builder, arguments: list[Any]) -> list[Any]:
        entries = ca.densify(ca.SX(self._sparsity, ca.vertcat(ca.SX(0, 1), *arguments[: self._sparsity.nnz()])))
        entries = ca.fabs(entries) if self._op == ca.OP_NORMINF else entries
        peak = builder.freeze(ca.mmin(entries) if self._op == ca.OP_MMIN else ca.mmax(entries))
        ties = entries == peak
        shared = ca.sum1(ca.vec(ca.if_else(ties, entries - peak, 0))) / builder.freeze(ca.sum1(ca.vec(ties)))
        return [peak + ca.if_else(ca.fabs(peak) < ca.inf, shared, 0)]


class Determinant:
    """By minors, which makes it a polynomial."""

    def __init__(self, sparsity: ca.Sparsity) -> None:
        self._sparsity, self.work = sparsity, sparsity.size1() * 2 ** sparsity.size1()

    def apply(self, builder: Builder, arguments: list[Any]) -> list[Any]:
        matrix = ca.SX(self._sparsity, ca.vertcat(ca.SX(0, 1), *arguments[: self._sparsity.nnz()]))

        @functools.cache
        def minor(columns: tuple[int, ...]) -> Any:
            row = matrix.size1() - len(columns)
            terms = ((-1) ** k * matrix[row, j] * minor(columns[:k] + columns[k + 1 :]) for k, j in enumerate(columns))
            return sum(terms) if columns else 1.0

        return [ca.densify(minor(tuple(range(matrix.size1()))))]
