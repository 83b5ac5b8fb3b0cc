"""A problem's functions, evaluated pattern by pattern."""

import functools
from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices, fill
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.degrees import column_degrees
from casppd.derivatives.evaluator import Evaluator
from casppd.derivatives.expressions import Expressions
from casppd.derivatives.functions import Functions
from casppd.derivatives.patterns.pattern import HESSIAN, JACOBIAN, PARAMETER_GRADIENT, VALUES, Pattern
from casppd.derivatives.patterns.pieces import Terms
from casppd.derivatives.patterns.search import Decomposition
from casppd.derivatives.running.chain import Chain, DenseHessian
from casppd.derivatives.running.program import Program
from casppd.derivatives.running.schedule import Inputs, Job, with_shared_rows_marked
from casppd.derivatives.running.squares import Squares, entries_of_squares
from casppd.derivatives.scalar.graph import AFFINE, QUADRATIC
from casppd.linalg.crew import Crew
from casppd.linalg.grouping import Triplets, merge


class NotDifferentiable(Exception):
    """CasADi has no Jacobian for one of the model's calls."""


class _SimpleRows(NamedTuple):
    row: Indices
    entry: Indices  # of the Jacobian
    value: Floats
    slope: Floats


def _for_each_copy(pattern: Pattern, what: int, scatter: np.ndarray) -> np.ndarray:
    if pattern.shares(what):
        return np.broadcast_to(scatter[:, None], (len(scatter), pattern.copies))
    return scatter.reshape(-1, pattern.copies)


@record
class PatternFunctions(Functions):
    """All steps read one vector: a value for each column, a multiplier for each column, then the copies' constants."""

    _objective: int  # the column of f, which those of g and the lifted follow
    _has_lifted: bool
    _columns: Floats
    _adjoints: Floats
    _weights: Floats  # the patterns' own first and then second derivatives
    _own_first: Floats
    _own_second: Floats
    _linear_slots: Indices  # of the linear terms that vary, in the first derivatives
    _linear_slopes: Floats
    _first_program: Program
    _second_program: Program
    _squares: Squares | None
    _chain: Chain | None

    def __init__(self, parts: Decomposition, exact_hessian: bool, expressions: Expressions | None = None) -> None:
        self.expressions, self._parts = expressions, parts
        self.n, parameters, self.m = n, _, m = parts.sizes
        self._objective = first = n + parameters
        self._size = size = len(parts.levels)
        self._has_lifted, self.threads = size > first + m + 2, 1
        self._once = None
        self._inputs = self._lay_out_inputs()
        self._columns, self._adjoints = self._inputs.source[:size], self._inputs.source[size : 2 * size]
        self._columns[-1] = 1.0
        self.x, self.p, self.f, self.g = np.split(self._columns, [n, first, first + 1, first + 1 + m])[:4]
        self.lam_f, self.lam_g = self._adjoints[first : first + 1], self._adjoints[first + 1 : first + 1 + m]
        self.lam_f[0] = 1.0

        self._degrees = column_degrees(parts, n)
        self.is_quadratic = bool(self._degrees[first] <= QUADRATIC and (self.degrees()[1:] <= AFFINE).all())
        self._constant_hessian = self.is_quadratic
        program = self._values_program([True] * len(parts.patterns), np.ones(size, bool))
        self.values = Evaluator(functools.partial(self._run_values, program), [self.f, self.g])
        self._set_up_derivatives(exact_hessian)
        self.description = self._describe()

    def _describe(self) -> str:
        patterns = self._parts.patterns
        text = f"patterns: {len(patterns)} for {sum(pattern.copies for pattern in patterns)} pieces"
        slow = dict.fromkeys(pattern.opaque.name for pattern in patterns if pattern.opaque)
        return f"{text}; CasADi evaluates {', '.join(slow)}" if slow else text

    def _lay_out_inputs(self) -> Inputs:
        size, tables, self._gather_starts = self._size, [as_indices([])], [0]
        end = 2 * size
        for pattern in self._parts.patterns:
            own = np.arange(end, end + pattern.constants.size, dtype=np.uint32)
            end += len(own)
            blocks = (
                pattern.variables,
                pattern.parameters,
                own.reshape(-1, pattern.copies),
                pattern.rows + np.uint32(size),
            )
            table = np.concatenate(blocks)
            tables.append(table.ravel() if pattern.opaque else with_shared_rows_marked(table))
            self._gather_starts.append(self._gather_starts[-1] + table.size)
        source = np.zeros(end)  # memory that is never written, as that of the variables' multipliers, costs nothing
        source[2 * size :] = np.concatenate([[], *(pattern.constants.ravel() for pattern in self._parts.patterns)])
        return Inputs(source, np.concatenate(tables), np.array(self._parts.tables, float))

    def _jobs(self, what: int, scatters: list[np.ndarray], chosen: list[bool] | None = None) -> list[Job]:
        patterns = self._parts.patterns
        return [
            Job(patterns[k], what, self._gather_starts[k], _for_each_copy(patterns[k], what, scatter))
            for k, scatter in enumerate(scatters)
            if chosen is None or chosen[k]
        ]

    def _by_level(self, chosen: np.ndarray) -> tuple[Terms, Integers]:
        linear = self._parts.linear
        levels = self._parts.levels[linear.node].astype(np.int64)
        if not levels.any() and chosen.all():
            return linear, levels
        order = chosen.nonzero()[0]
        order = order[np.argsort(levels[order], kind="stable")]
        return linear.select(order), levels[order]

    def _values_program(self, patterns: list[bool], rows: np.ndarray) -> Program:
        jobs = self._jobs(VALUES, [pattern.rows for pattern in self._parts.patterns], patterns)
        return Program(self._inputs, self._columns, jobs, 1, self._by_level(rows[self._parts.linear.row]))

    @kernel
    def _run_values(self, program: Program) -> None:
        columns = self._columns
        for column in range(self._objective, len(columns) - 1):
            columns[column] = 0.0
        self._run_shared(program)

    def _second_entries(self) -> tuple[Triplets, list[np.ndarray]] | None:
        try:
            entries = [pattern.entries(HESSIAN) for pattern in self._parts.patterns]
            for pattern in self._parts.patterns:
                if pattern.opaque and len(pattern.variables):
                    pattern.function(HESSIAN)
        except RuntimeError:
            self.no_hessian_because = "CasADi cannot form this problem's Hessian"
            return None
        entries += [entries_of_squares(pattern) for pattern in self._parts.patterns if pattern.squares]
        return merge([(np.minimum(*both), np.maximum(*both)) for both in entries], self._size)

    def _set_up_derivatives(self, exact_hessian: bool) -> None:
        parts, n, objective = self._parts, self.n, self._objective
        varies = np.zeros(self._size, bool)
        varies[:n] = varies[parts.varies] = True
        self._is_varying_term = varying = varies[parts.linear.node]
        gradient = np.full(n, objective, np.uint32), np.arange(n, dtype=np.uint32)  # comes first, and so is dense
        try:
            entries = [pattern.entries(JACOBIAN) for pattern in parts.patterns]
        except RuntimeError as error:
            raise NotDifferentiable from error
        linear = parts.linear.row[varying], parts.linear.node[varying]
        first, (_, linear_slots, *first_slots) = merge([gradient, linear, *entries], self._size)
        del entries, linear
        self._linear_slots = linear_slots.copy()
        self._linear_slopes = parts.linear.weight if varying.all() else parts.linear.weight[varying]
        second, second_slots = (self._second_entries() if exact_hessian else None) or (None, [])

        self._chain = None
        if len(parts.varies):
            outputs = range(objective, objective + 1 + self.m)
            # By levels, the rows of a network's layer are adjacent.
            lifted = parts.varies[parts.levels[parts.varies].argsort(kind="stable")]
            try:
                self._chain = Chain(n, outputs, lifted, first, second, self._size)
            except DenseHessian as error:
                self.no_hessian_because = f"This problem's Hessian is too dense ({error})"
                second, self._chain = None, Chain(n, outputs, lifted, first, None, self._size)
        self._weights = np.zeros(len(first.row) + (len(second.row) if second else 0))
        self._own_first, self._own_second = np.split(self._weights, [len(first.row)])
        first_values, second_values = self._own_first, self._own_second
        if chain := self._chain:
            first, first_values = chain.jacobian, chain.jacobian_values
            second, second_values = second and chain.hessian, chain.hessian_values

        end = int(np.searchsorted(first.row, objective + 1 + self.m))
        self.gradient, self.jacobian = first_values[:n], first_values[n:end]
        self.jacobian_row, self.jacobian_column = first.row[n:end] - np.uint32(objective + 1), first.column[n:end]
        self._first_program = Program(self._inputs, self._own_first, self._jobs(JACOBIAN, first_slots))
        self._simple_rows = self._find_simple_rows(first_slots)
        self.first = Evaluator(self._run_first, [self.gradient, self.jacobian])
        if second is None:
            self._go_without_hessian()
            return
        self.hessian, (self.hessian_row, self.hessian_column) = second_values, second
        self._set_up_hessian(second_slots)

    def _set_up_hessian(self, slots: list[Indices]) -> None:
        """`slots` are those of each pattern's own entries, and then of the J'J of each that has squares."""
        patterns = self._parts.patterns
        self._second_program = Program(self._inputs, self._own_second, self._jobs(HESSIAN, slots[: len(patterns)]))
        self._squares = None
        with_squares = [k for k, pattern in enumerate(patterns) if pattern.squares]
        for k, its_slots in zip(with_squares, slots[len(patterns) :], strict=True):
            self._squares = Squares(self._inputs, patterns[k], self._gather_starts[k], its_slots, self._squares)
        self.second = Evaluator(self._run_second, [self.hessian])

    def _run_on_threads(self, program: Program) -> None:
        program.run_on_threads(Crew(self.helpers, self.threads))

    @subroutine
    def _run_shared(self, program: Program) -> None:
        if self.threads > 1:
            self._run_on_threads(program)
        else:
            program.run()

    @kernel
    def _load_linear_slopes(self) -> None:
        fill(self._own_first, 0.0)
        for k, slot in enumerate(self._linear_slots):
            self._own_first[slot] += self._linear_slopes[k]

    @kernel
    def _run_jacobian(self, program: Program) -> None:
        self._load_linear_slopes()
        self._run_shared(program)
        if self._chain is not None:
            self._chain.update_jacobian(self._weights)

    @kernel
    def _run_first(self) -> None:
        if self._has_lifted:  # which are inputs
            self.values.update()
        self._run_jacobian(self._first_program)

    @kernel
    def _pull_back(self) -> None:
        """The multipliers of the lifted rows."""
        if self._has_lifted:
            self.values.update()
            adjoints = self._adjoints
            for row in range(self._objective + 1 + self.m, len(adjoints)):
                adjoints[row] = 0.0
        if self._chain is not None:
            self.first.update()
            self._chain.pull_back(self._weights, self._adjoints)

    @kernel
    def _run_second(self) -> None:
        weight = self.lam_f[0]
        self.lam_f[0] = 1.0 if self._constant_hessian else weight
        self._pull_back()
        fill(self._own_second, 0.0)
        self._run_shared(self._second_program)
        squares = self._squares
        while squares is not None:
            squares.add_to(self._own_second)
            squares = squares.following
        self.lam_f[0] = weight
        if self._chain is not None:
            self._chain.update_hessian(self._weights)

    def constant_slopes(self) -> Floats:
        """Those of the linear terms. The result holds until the Jacobian is next evaluated."""
        self._load_linear_slopes()
        if self._chain is not None:
            self._chain.update_jacobian(self._weights)
        self.first.current = False
        return self.jacobian

    def degrees(self) -> Flags:
        return self._degrees[self._objective : self._objective + 1 + self.m]

    def parameter_gradient(self) -> Evaluator | None:
        size, linear = np.uint32(self._size), self._parts.linear
        terms, levels = self._by_level(~self._is_varying_term & (linear.node < size - 1))
        jobs = self._jobs(PARAMETER_GRADIENT, [pattern.parameters for pattern in self._parts.patterns])
        try:
            transposed = Terms(terms.node, terms.row + size, terms.weight)
            program = Program(self._inputs, self._adjoints, jobs, -1, (transposed, levels))
        except RuntimeError:
            return None
        gradient = self._adjoints[self.n : self._objective]
        return Evaluator(functools.partial(self._run_parameter_gradient, program, gradient), [gradient])

    @kernel
    def _run_parameter_gradient(self, program: Program, gradient: Floats) -> None:
        self.lam_f[0] = 1.0
        self._pull_back()
        fill(gradient, 0.0)
        program.run()

    def simple_rows(self) -> tuple[Integers, Evaluator | None]:
        return self._simple_rows

    def _find_simple_rows(self, first_slots: list[Indices]) -> tuple[Integers, Evaluator | None]:
        rows = self._single_entry_rows()
        rows = rows[self.degrees()[1 + rows] <= AFFINE]
        if not len(rows):
            return rows, None
        needed = np.zeros(self._size, bool)
        needed[self._objective + 1 + rows] = True
        needed[self._objective + 1 + self.m : -1] = (
            self._degrees[self._objective + 1 + self.m : self._size - 1] <= AFFINE
        )
        chosen = [bool(needed[pattern.rows].any()) for pattern in self._parts.patterns]
        values = self._values_program(chosen, needed)
        slopes = Program(self._inputs, self._own_first, self._jobs(JACOBIAN, first_slots, chosen))
        entry = np.zeros(self.m, np.int64)
        entry[self.jacobian_row] = np.arange(len(self.jacobian))
        simple = _SimpleRows(as_indices(rows), as_indices(entry[rows]), np.zeros(len(rows)), np.zeros(len(rows)))
        run = functools.partial(self._run_simple_rows, values, slopes, simple)
        return rows, Evaluator(run, [simple.value, simple.slope])

    @kernel
    def _run_simple_rows(self, values: Program, slopes: Program, simple: _SimpleRows) -> None:
        self._run_values(values)
        self._run_jacobian(slopes)
        for k in range(len(simple.row)):
            simple.value[k] = self.g[simple.row[k]]
            simple.slope[k] = self.jacobian[simple.entry[k]]
