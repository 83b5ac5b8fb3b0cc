"""Reading a .nl file, segment by segment, with the names in the .row and .col files beside it."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.ampl.expressions import UNDEFINED, Call, Nodes
from casppd.ampl.header import Header, read_header
from casppd.ampl.scanner import END, INTEGER_BYTES, UnreadableModel
from casppd.arrays import Floats, Integers
from casppd.derivatives.expressions import Expressions
from casppd.derivatives.reading.macros import Builder
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph
from casppd.problem.wording import MOST_NAMED, Mention, listed

# What a suffix belongs to, in its two lowest bits. The next says that its values are real.
OF_VARIABLES, OF_CONSTRAINTS, OF_OBJECTIVES, OF_PROBLEM = range(4)
IS_REAL, SUFFIX_KINDS = 4, 8
KEPT_SUFFIXES = ("scaling_factor", "ipopt_zL_in", "ipopt_zU_in", "sos", "sens_", "red_hessian")  # how they begin
ARGUMENT_WORDS = {
    "lbx": "the lower bound of ", "lbg": "the lower bound of ", "ubx": "the upper bound of ",
    "ubg": "the upper bound of ", "x0": "the guess of ", "lam_x0": "the dual of ", "lam_g0": "the dual of ",
}  # fmt: skip


class Names:
    """Read when one is asked for."""

    def __init__(self, path: Path, symbol: str) -> None:
        self._path, self._symbol, self._names = path, symbol, list[str]()

    def __getitem__(self, index: int) -> str:
        with contextlib.suppress(OSError):
            self._names = self._names or self._path.read_text("utf-8-sig", errors="replace").splitlines()
        return index < len(self._names) and self._names[index].strip() or f"{self._symbol}[{index}]"


class LinearPart(NamedTuple):
    """Of a row, as the file lists it."""

    columns: Integers
    coefficients: Floats


class NlModel(NamedTuple):
    header: Header
    graph: Graph  # whose outputs are the objective and then the constraints
    calls: list[Call]  # of imported functions, as the graph numbers them
    linear_parts: dict[int, LinearPart]  # of the constraints
    is_maximised: bool
    objective_factor: float  # its scaling_factor, or zero
    arguments: dict[str, Floats]  # x0 and the bounds
    duals: Floats  # their guess
    suffixes: dict[tuple[int, str], Floats]
    rows: Names
    columns: Names

    def suffix(self, owner: int, name: str) -> Floats:
        """Of the variables or the constraints. It is zero where it is not given."""
        size = self.header.variables if owner == OF_VARIABLES else self.header.constraints
        return self.suffixes.get((owner, name), np.zeros(size))

    def named(self, mention: Mention) -> str:
        names = self.rows if mention.symbol == "g" else self.columns
        return ARGUMENT_WORDS.get(mention.argument, "") + ", ".join(names[k] for k in mention.indices)


def as_expressions(graph: Graph, variables: int | None = None) -> Expressions:
    """Of a graph without calls. Its inputs beyond the variables are parameters."""
    inputs = ca.SX.sym("x", graph.inputs)
    f, *g = Builder(ca.SX, [], []).replay(graph, ca.vertsplit(inputs))
    x, p = ca.vertsplit(inputs, [0, graph.inputs if variables is None else variables, graph.inputs])
    return Expressions(x, p, f, ca.vertcat(ca.SX(0, 1), *g))


def _room_for(count: int) -> LinearPart:
    return LinearPart(np.empty(count, np.int64), np.empty(count))


class _Reader:
    """A method for each letter that begins a segment. The objectives are kept as rows after the constraints."""

    def __init__(self, path: Path) -> None:
        self.header, self.scanner = header, scanner = read_header(path.read_bytes())
        self.rows, self.columns = Names(path.with_suffix(".row"), "g"), Names(path.with_suffix(".col"), "x")
        n, m = header.variables, header.constraints
        self.nodes = Nodes(scanner, n, header.defined_variables)
        self.zero = self.nodes.constant(0.0)
        self.bodies = [self.zero] * (m + header.objectives)
        self.nonlinear: set[int] = set()  # the rows whose expression has been read
        self.linear: set[int] = set()
        self.linear_parts: dict[int, LinearPart] = {}
        self.maximised: set[int] = set()
        self.bounded: set[str] = set()
        self.entry_counts = {"Jacobian": 0, "gradient": 0}
        self.arguments = {name: np.zeros(m if "g" in name else n) for name in ("x0", "lbx", "ubx", "lbg", "ubg")}
        self.duals, self.suffixes = np.zeros(m), dict[tuple[int, str], Floats]()
        self.unused = [np.zeros(size) for size in (n, m + header.logical_constraints, header.objectives, 1)]

    def _row(self, is_objective: bool, seen: set[int]) -> int:
        header, index = self.header, self.scanner.index
        row = header.constraints + index(header.objectives) if is_objective else index(header.constraints)
        if row in seen:
            raise self.scanner.error("this segment comes twice")
        seen.add(row)
        return row

    def _count(self) -> int:
        return self.scanner.index(len(self.scanner.content))

    def expression(self, is_objective: bool) -> None:
        row = self._row(is_objective, self.nonlinear)
        if is_objective and self.scanner.index(2):
            self.maximised.add(row)
        self.bodies[row] = self.nodes.apply(ops.ADD, self.nodes.expression(), self.bodies[row])

    def linear_part(self, is_objective: bool) -> None:
        row, count = self._row(is_objective, self.linear), self._count()
        self.entry_counts["gradient" if is_objective else "Jacobian"] += count
        part = _room_for(count)
        self.bodies[row] = self.nodes.linear(self.bodies[row], *part)
        if not is_objective:
            self.linear_parts[row] = part

    def defined_variable(self) -> None:
        nodes = self.nodes
        number, count, _ = self.scanner.index(len(nodes.named)), self._count(), self.scanner.integer(INTEGER_BYTES)
        if nodes.named[number] != UNDEFINED:
            raise self.scanner.error("this variable is already defined")
        nodes.named[number] = nodes.apply(ops.ADD, nodes.linear(self.zero, *_room_for(count)), nodes.expression())

    def bounds(self, of: str) -> None:
        if of in self.bounded:
            raise self.scanner.error("this segment comes twice")
        self.bounded.add(of)
        if (place := self.scanner.bounds(self.arguments[f"lb{of}"], self.arguments[f"ub{of}"])) >= 0:
            name = (self.rows if of == "g" else self.columns)[place]
            raise self.scanner.error(f"{name} is a complementarity condition; write it with a product and inequalities")

    def guess(self, values: Floats) -> None:
        self.scanner.entries(values, False, self._count())

    def suffix(self) -> None:
        kind, count, name = self.scanner.index(SUFFIX_KINDS), self._count(), self.scanner.name()
        owner = kind % IS_REAL
        if name.startswith(KEPT_SUFFIXES) and (owner, name) not in self.suffixes:
            self.suffixes[owner, name] = np.zeros_like(self.unused[owner])
        self.scanner.entries(self.suffixes.get((owner, name), self.unused[owner]), kind < IS_REAL, count)

    def imported_function(self) -> None:
        """Its library knows its kind and its number of arguments too."""
        number, _, _ = (self.scanner.integer(INTEGER_BYTES) for _ in range(3))
        self.nodes.function_names[number] = self.scanner.name()

    def column_lengths(self) -> None:
        self.scanner.skip_integers(self._count())

    def _check_complete(self) -> None:
        header, m = self.header, self.header.constraints
        found = {
            "constraints and objectives": (len(self.nonlinear), len(self.bodies)),
            "variable bounds": (header.variables * ("x" in self.bounded), header.variables),
            "constraint bounds": (m * ("g" in self.bounded), m),
            "Jacobian entries": (self.entry_counts["Jacobian"], header.jacobian_entries),
            "gradient entries": (self.entry_counts["gradient"], header.gradient_entries),
        }
        for what, (count, announced) in found.items():
            if count != announced:
                raise self.scanner.error(f"it has {count} {what}, but its header announces {announced}")

    def read(self, objective: int) -> NlModel:
        header, scanner, m = self.header, self.scanner, self.header.constraints
        if header.logical_constraints:
            names = [self.rows[m + k] for k in range(min(header.logical_constraints, MOST_NAMED + 1))]
            raise UnreadableModel(f"it has logical constraints, which need an integer solver: {listed(names)}")
        if objective > max(header.objectives, 1):
            raise UnreadableModel(f"objno is {objective}, but it has only {header.objectives} objectives")
        segments: dict[str, tuple[Any, ...]] = {
            "C": (self.expression, False), "O": (self.expression, True), "V": (self.defined_variable,),
            "J": (self.linear_part, False), "G": (self.linear_part, True), "r": (self.bounds, "g"),
            "b": (self.bounds, "x"), "x": (self.guess, self.arguments["x0"]), "d": (self.guess, self.duals),
            "S": (self.suffix,), "F": (self.imported_function,), "k": (self.column_lengths,),
            "K": (self.column_lengths,),
        }  # fmt: skip
        while (letter := scanner.letter()) != END:
            if chr(letter) not in segments:
                raise scanner.error(f"expected a segment, which begins with one of {' '.join(segments)}")
            method, *arguments = segments[chr(letter)]
            method(*arguments)
        self._check_complete()
        row = m + objective - 1 if objective and header.objectives else None
        cost, is_maximised = self.zero if row is None else self.bodies[row], row in self.maximised
        graph = self.nodes.graph([cost, *self.bodies[:m]])
        factors = self.suffixes.get((OF_OBJECTIVES, "scaling_factor"))
        factor = 0.0 if row is None or factors is None else float(factors[row - m])
        given = self.arguments, self.duals, self.suffixes, self.rows, self.columns
        return NlModel(header, graph, list(self.nodes.calls), self.linear_parts, is_maximised, factor, *given)


def read_nl(path: Path, objective: int = 1, needs_line_end: bool = False) -> NlModel:
    """`objective` counts from 1, and 0 is none. A text without a last line end may have been cut within a number."""
    reader = _Reader(path)
    model, scanner = reader.read(objective), reader.scanner
    if needs_line_end and not scanner.is_binary and scanner.content.rpartition(b"\n")[2].strip():
        raise scanner.error("it has no line end, so its last number may be cut; add one if the file is whole")
    return model
