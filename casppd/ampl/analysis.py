"""From a model's graph to a Caller, which is kept for the next model of the same structure.

A modelling language writes its parameters and fixed variables into the file as numbers. Where analyses are kept, those
numbers become parameters again. That is done from the first solve on, so a result never depends on what was kept.
"""

import contextlib
import hashlib
import threading
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from casppd.ampl.reading import LinearPart, NlModel, as_expressions
from casppd.arrays import Floats, as_indices
from casppd.call.caller import Caller
from casppd.call.options.reading import Options
from casppd.derivatives.by_matrices import MatrixFunctions, by_matrices
from casppd.derivatives.by_pattern import PatternFunctions
from casppd.derivatives.choice import make_functions
from casppd.derivatives.functions import Functions
from casppd.derivatives.patterns.search import decompose
from casppd.derivatives.reading.macros import Macro
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph
from casppd.derivatives.whole import DerivativeOptions
from casppd.solver.state.settings import Settings

MOST_KEPT, MOST_NODES_KEPT = 64, 2_000_000  # the last analysis is kept whatever its size
STRUCTURAL = (0.0, 1.0, -1.0)  # numbers that stay numbers, as exponents do

Key = tuple[object, ...]


class Analysis(NamedTuple):
    caller: Caller
    p: Floats  # the present model's numbers


class _Kept(NamedTuple):
    caller: Caller
    nodes: int


class _NumberedFunctions(PatternFunctions):
    """Its linear terms have parameters as coefficients. The ordering of a large problem wants to know their values."""

    linear_parts: dict[int, LinearPart]  # of the present model
    told: Floats | None = None  # the slopes, if a layout has asked for them

    def _stated_slopes(self) -> Floats:
        parts = self.linear_parts
        rows = np.repeat(np.array(list(parts), np.int64), [len(part.columns) for part in parts.values()])
        places = np.append(rows * self.n + np.concatenate([rows[:0], *(part.columns for part in parts.values())]), -1)
        coefficients = np.concatenate([*(part.coefficients for part in parts.values()), [0.0]])
        order = np.argsort(places)
        wanted = self.jacobian_row.astype(np.int64) * self.n + self.jacobian_column
        found = order[np.searchsorted(places, wanted, "right", order) - 1]
        return np.where(places[found] == wanted, coefficients[found], 0.0)

    def constant_slopes(self) -> Floats:
        self.told = self._stated_slopes()
        return self.told

    def has_told_other_slopes(self) -> bool:
        return self.told is not None and not np.array_equal(self.told, self._stated_slopes())


def with_parameters(graph: Graph) -> tuple[Graph, Floats]:
    """The same tidy graph with further inputs, and their values."""
    is_number = (graph.op == ops.CONSTANT) & np.isfinite(graph.value) & ~np.isin(graph.value, STRUCTURAL)
    is_number[graph.b[graph.op == ops.POW]] = False
    is_input = is_number | (graph.op == ops.INPUT)
    order = np.concatenate((np.flatnonzero(is_input), np.flatnonzero(~is_input)))
    place = np.empty(len(order), np.uint32)
    place[order] = np.arange(len(order))
    op = np.where(is_number, np.uint8(ops.INPUT), graph.op)[order]
    value = np.where(is_number, 0.0, graph.value)[order]
    a, b = (as_indices(np.where(op > ops.CONSTANT, place[operand[order]], 0)) for operand in (graph.a, graph.b))
    return Graph(op, a, b, value, place[graph.outputs], int(is_input.sum())), graph.value[is_number]


def _by_matrices(graph: Graph, settings: Settings) -> MatrixFunctions | None:
    if settings.evaluation != "auto":
        return None
    return by_matrices(graph, graph.inputs, settings.hessian_approximation == "exact")


def _functions(graph: Graph, variables: int, macros: list[Macro], settings: Settings) -> Functions:
    is_exact = settings.hessian_approximation == "exact"
    if settings.evaluation == "casadi" and not macros:
        return make_functions(as_expressions(graph, variables), DerivativeOptions(), "casadi", is_exact)
    kind = PatternFunctions if graph.inputs == variables else _NumberedFunctions
    return kind(decompose(graph, variables, macros), is_exact)


def _key(structure: list[np.ndarray], variables: int, macros: list[Macro], settings: Settings) -> Key:
    digest = hashlib.blake2b()
    for part in structure:
        digest.update(np.ascontiguousarray(part).data)
    sizes = tuple(map(len, structure))
    return digest.digest(), sizes, variables, *macros, settings.evaluation, settings.hessian_approximation


class Analyses:
    """Each serves one thread at a time, and is out of the store meanwhile."""

    def __init__(self, are_kept: bool) -> None:
        self._are_kept = are_kept
        self._kept: dict[Key, _Kept] = {}  # the least recently used first
        self._lock = threading.Lock()

    def _is_overfull(self) -> bool:
        nodes = sum(each.nodes for each in self._kept.values())
        return len(self._kept) > (MOST_KEPT if nodes <= MOST_NODES_KEPT else 1)

    def _keep(self, key: Key, entry: _Kept) -> None:
        with self._lock:
            self._kept[key] = entry
            while self._is_overfull():
                del self._kept[next(iter(self._kept))]

    def _take(self, key: Key) -> Caller | None:
        with self._lock:
            entry = self._kept.pop(key, None)
        return None if entry is None else entry.caller

    def _of_matrices(self, model: NlModel, matrices: MatrixFunctions, options: Options) -> tuple[Key, Analysis]:
        key = _key(matrices.structure(), matrices.n, [], options.settings)
        caller = self._take(key)
        if caller is not None and caller.serves(options, model.is_maximised):
            cast(MatrixFunctions, caller.engine.functions).take_numbers(matrices)
        else:
            caller = Caller(matrices, options, model.is_maximised)
        return key, Analysis(caller, np.zeros(0))

    def _of_graph(self, model: NlModel, macros: list[Macro], options: Options) -> tuple[Key, Analysis]:
        variables, settings = model.header.variables, options.settings
        graph, p = with_parameters(model.graph) if self._are_kept else (model.graph, np.zeros(0))
        key = _key([graph.op, graph.a, graph.b, graph.value, graph.outputs], variables, macros, settings)
        caller = self._take(key)
        functions = _functions(graph, variables, macros, settings) if caller is None else caller.engine.functions
        if isinstance(functions, _NumberedFunctions):
            functions.linear_parts = model.linear_parts
            if functions.has_told_other_slopes():
                caller = None
        if caller is None or not caller.serves(options, model.is_maximised):
            caller = Caller(functions, options, model.is_maximised)
        return key, Analysis(caller, p)

    @contextlib.contextmanager
    def of(self, model: NlModel, macros: list[Macro], options: Options) -> Iterator[Analysis]:
        matrices = _by_matrices(model.graph, options.settings)
        if matrices is None:
            key, analysis = self._of_graph(model, macros, options)
        else:
            key, analysis = self._of_matrices(model, matrices, options)
        yield analysis
        if self._are_kept:
            self._keep(key, _Kept(analysis.caller, len(model.graph.op)))
