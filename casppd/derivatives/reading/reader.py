"""Reading any CasADi function as a scalar graph, in which repeated calls and nodes without a scalar form are macros."""

from collections.abc import Hashable
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Integers
from casppd.derivatives.reading.calls import MAPS
from casppd.derivatives.reading.macros import (
    Determinant,
    Extreme,
    LinearSolve,
    LogSumExp,
    Macro,
    Opaque,
    Subgraph,
    called_by,
    work_of,
)
from casppd.derivatives.reading.matrices import Matrices
from casppd.derivatives.reading.survey import (
    EXTREMES,
    JOINS,
    NORMS,
    SPLITS,
    VIEWS,
    Survey,
    expands_faithfully,
    hides_derivatives,
    is_faithful,
)
from casppd.derivatives.reading.tables import INTERPOLANTS, read_table
from casppd.derivatives.reading.tape import UNKNOWN_PREFIX, read_tape, readable
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph, Writer, tidy

MANY_CALLS = 8  # from which a function is worth a pattern of its own
LARGEST_SOLVE = 16  # rows
LARGEST_DETERMINANT = 5
LARGEST_LOGSUMEXP = LARGEST_EXTREME = 64  # entries

_COMPOSITES = ("Switch", "MapSum")  # have a scalar form if their parts do
_EXPANDED = (*NORMS, ca.OP_SOLVE, ca.OP_LOGSUMEXP, ca.OP_RANK1, getattr(ca, "OP_KRON", None), ca.OP_EINSTEIN)
# These nodes are nothing but their operation and their operands' sparsity.
_PLAIN = {*_EXPANDED, ca.OP_DETERMINANT, *EXTREMES} - {ca.OP_EINSTEIN}
_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def _expanded(function: ca.Function) -> ca.Function:
    """Readable as a tape."""
    if function.is_a("MXFunction"):
        return function.expand("expanded", {"live_variables": False})
    inputs = function.sx_in()
    return readable("expanded", inputs, function.call(inputs, function.is_a("SXFunction"), False))


def _try_expanding(function: ca.Function) -> ca.Function | None:
    try:
        return _expanded(function)
    except RuntimeError:
        return None


class _Calls:
    """The calls in one graph. Their results are promised, so that all calls of a function are written at once."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self.by_callee: dict[Hashable, tuple[Any, list[Integers], list[Integers]]] = {}

    def promise(self, callee: Any, arguments: Integers, results: int) -> Integers:
        _, all_arguments, all_results = self.by_callee.setdefault(hash(callee), (callee, [], []))
        all_arguments.append(arguments)
        all_results.append(self._writer.promise(results))
        return all_results[-1]

    def of_function(self, function: ca.Function, arguments: Integers) -> Integers:
        return self.promise(function, arguments, function.nnz_out())


class Reader:
    def __init__(self, keep_calls: bool = True) -> None:
        """Unless it may `keep_calls`, every function that has a scalar form is written out."""
        self.macros: list[Macro] = []
        self.survey = Survey()
        self._keep_calls = keep_calls
        self._forms: dict[tuple[int, bool], tuple[ca.Function, Graph | int]] = {}
        self._nodes: dict[Hashable, Any] = {}

    def read(self, function: ca.Function, repeats: int = 1, is_readable: bool = False) -> Graph:
        """Of an SX or MX function that is evaluated `repeats` times."""
        writer = Writer(function.nnz_in())
        calls = _Calls(writer)
        scalar = function if is_readable else self._scalar_form(function)
        outputs = (
            self._walk(function, writer, calls) if scalar is None else read_tape(scalar, writer, calls.of_function)
        )
        while calls.by_callee:
            callee, arguments, promised = calls.by_callee.pop(next(iter(calls.by_callee)))
            results = self._write_calls(writer, callee, np.array(arguments), len(promised[0]), repeats)
            writer.define(np.concatenate(promised), results.ravel())
        return tidy(writer.finish(outputs))

    def _scalar_form(self, function: ca.Function) -> ca.Function | None:
        """None if it has to be walked, or is read sooner that way."""
        if not function.is_a("MXFunction"):
            return _try_expanding(function)
        scalar = _try_expanding(function) if self.survey.is_narrow(function) else None
        return scalar if scalar is not None and is_faithful(scalar, function) else None

    def _write_calls(self, writer: Writer, callee: Any, arguments: Any, results: int, repeats: int) -> Any:
        """The results for each row of arguments. The callee is a function, or the number of a macro."""
        if isinstance(callee, ca.Function) and callee.class_name() in MAPS and not hides_derivatives(callee):
            return self._write_map(writer, callee, arguments, repeats)
        form = callee if isinstance(callee, int) else self._form(callee, repeats * len(arguments))
        return writer.calls(form, arguments, results) if isinstance(form, int) else writer.copies(form, arguments)

    def _write_map(self, writer: Writer, mapped: ca.Function, arguments: Any, repeats: int) -> Any:
        info, maps = mapped.info(), len(arguments)
        function, count = info["f"], info["n"]
        input_ends = np.cumsum([function.nnz_in(k) for k in range(function.n_in())], dtype=int)
        output_ends = np.cumsum([function.nnz_out(k) for k in range(function.n_out())], dtype=int)
        parts = np.split(arguments, count * input_ends[:-1], axis=1)
        each = np.hstack([part.reshape(maps * count, part.shape[1] // count) for part in parts])
        results = self._write_calls(writer, function, each, function.nnz_out(), repeats)
        parts = np.split(results, output_ends[:-1], axis=1)
        return np.hstack([part.reshape(maps, count * part.shape[1]) for part in parts])

    def _macro(self, macro: Macro) -> int:
        self.macros.append(macro)
        return len(self.macros) - 1

    def _form(self, function: ca.Function, repeats: int) -> Graph | int:
        """The graph to copy for each call, or the macro to call."""
        key = hash(function), self._keep_calls and repeats >= MANY_CALLS
        if key not in self._forms:
            self._forms[key] = function, self._new_form(function, repeats, may_keep=key[1])
        return self._forms[key][1]

    def _new_form(self, function: ca.Function, repeats: int, may_keep: bool) -> Graph | int:
        kind, name = function.class_name(), function.name()
        if name.startswith(UNKNOWN_PREFIX):
            return self._macro(Opaque(function, _NAMES.get(int(name.removeprefix(UNKNOWN_PREFIX)), name)))
        if kind in INTERPOLANTS and (table := read_table(function, INTERPOLANTS[kind])):
            return self._macro(table)
        # An SX function that must never be inlined has no readable form.
        is_expanded = kind == "SXFunction" or kind in _COMPOSITES and expands_faithfully(function)
        scalar, is_graph = _try_expanding(function) if is_expanded else None, kind == "MXFunction"
        if hides_derivatives(function) or not (
            is_graph or scalar and hash(function) not in map(hash, scalar.find_functions())
        ):
            return self._macro(Opaque(function, f"{name} ({kind.removesuffix('Internal').removesuffix('Interface')})"))
        graph = self.read(scalar or function, repeats, is_readable=scalar is not None)
        work = work_of(graph, self.macros)
        if may_keep and work > graph.inputs + len(graph.outputs) and not self._needs_cutting(graph):
            return self._macro(Subgraph(graph, work))
        return graph

    def _needs_cutting(self, graph: Graph) -> bool:
        called = called_by(graph, self.macros)
        return bool((graph.op == ops.PRODUCT).any()) or any(isinstance(macro, Opaque) for macro in called)

    def _callee_for(self, node: ca.MX, op: int) -> Any:
        """What computes a node that has no rule of its own."""
        sparsities = [node.dep(k).sparsity() for k in range(node.n_dep())]
        key: Hashable = (op, str(node.info()), *(each.hash() for each in sparsities)) if op in _PLAIN else None
        if key in self._nodes:
            return self._nodes[key]
        symbols = [ca.MX.sym("operand", each) for each in sparsities]
        function = ca.Function("node", symbols, node.eval_mx(symbols))
        key = key or function.serialize()
        if key not in self._nodes:
            self._nodes[key] = self._new_callee(node, op, function)
        return self._nodes[key]

    def _new_callee(self, node: ca.MX, op: int, function: ca.Function) -> Any:
        if op in _EXPANDED and (scalar := _try_expanding(function)):
            return scalar
        macro: Macro | None = None
        if op == ca.OP_SOLVE and node.size1() <= LARGEST_SOLVE:
            macro = LinearSolve(function.sparsity_in(0), function.sparsity_in(1), node.info()["tr"])
        elif op == ca.OP_LOGSUMEXP and function.nnz_in() <= LARGEST_LOGSUMEXP:
            macro = LogSumExp(function.nnz_in())
        elif op == ca.OP_DETERMINANT and function.size1_in(0) <= LARGEST_DETERMINANT:
            macro = Determinant(function.sparsity_in(0))
        elif op in EXTREMES and 0 < function.numel_in() <= LARGEST_EXTREME:
            macro = Extreme(op, function.sparsity_in(0))
        elif op == ca.OP_BSPLINE:
            macro = read_table(function, is_linear=False)
        return self._macro(macro or Opaque(function, _NAMES.get(op, f"operation {op}")))

    def _walk(self, function: ca.Function, writer: Writer, calls: _Calls) -> Integers:
        """Node by node, with the array of its non-zeros' scalar nodes in each of CasADi's work variables."""
        rules, work, nothing = Matrices(writer).by_operation, dict[int, Integers](), np.zeros(0, np.int64)
        input_starts = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))])
        output_starts = np.cumsum([0, *map(function.nnz_out, range(function.n_out()))])
        outputs = np.full(output_starts[-1], writer.zero)
        for k in range(function.n_instructions()):
            op, slots = function.instruction_id(k), function.instruction_output(k)
            given = [] if op == ca.OP_INPUT else [work.get(slot, nothing) for slot in function.instruction_input(k)]
            if op in ops.FROM_CASADI:
                a, b = given[0], given[-1]
                work[slots[0]] = writer.add(len(b) if len(a) == 1 else len(a), ops.FROM_CASADI[op], a, b)
            elif op in VIEWS:
                work[slots[0]] = given[0]
            elif op in JOINS:
                work[slots[0]] = np.concatenate(given)
            elif op in rules:
                work[slots[0]] = rules[op](function.instruction_MX(k), *given)
            elif op in (ca.OP_INPUT, ca.OP_OUTPUT):
                node = function.instruction_MX(k)
                info = node.info()
                first = (input_starts if op == ca.OP_INPUT else output_starts)[info["ind"]] + info["offset"]
                if op == ca.OP_INPUT:
                    work[slots[0]] = np.arange(first, first + node.nnz())
                else:
                    outputs[first : first + len(given[0])] = given[0]
            else:
                node = function.instruction_MX(k)
                joined = np.concatenate([nothing, *given])
                if op == ca.OP_CALL:
                    callee = node.which_function()
                    sizes, joined = list(map(callee.nnz_out, range(len(slots)))), calls.of_function(callee, joined)
                elif op in SPLITS:
                    sizes = [node.get_output(j).nnz() for j in range(len(slots))]
                else:
                    sizes, joined = [node.nnz()], calls.promise(self._callee_for(node, op), joined, node.nnz())
                first = 0
                for slot, size in zip(slots, sizes, strict=True):
                    if slot >= 0:
                        work[slot] = joined[first : first + size]
                    first += size
        return outputs
