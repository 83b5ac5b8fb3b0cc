"""The functions of a quadratic program. Its Jacobian and Hessian are computed once, as the solver is built."""

import functools

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices, copy, fill
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.evaluator import Evaluator
from casppd.derivatives.expressions import Expressions
from casppd.derivatives.functions import Functions
from casppd.derivatives.scalar.graph import AFFINE, QUADRATIC, UNSEEN, Graph
from casppd.derivatives.scalar.quadratic import Forms, Products, QuadraticProgram, read_quadratic
from casppd.linalg.grouping import Triplets, group_by

# Multiplications for each entry of the forms, beyond which the Hessian is left to the dense products of the chain rule.
MOST_HESSIAN_WORK = 32


@kernel
def _list_entries(forms: Forms, chosen: Indices, variables: int, out: Triplets, value: Floats) -> int:
    """Of the chosen forms, in the columns of the variables. Their row is the place among the chosen."""
    count = 0
    for row, form in enumerate(chosen):
        for entry in range(forms.start[form], forms.start[form + 1]):
            if forms.column[entry] < variables:
                out.row[count] = row
                out.column[count] = forms.column[entry]
                value[count] = forms.value[entry]
                count += 1
    return count


def _slopes(forms: Forms, chosen: Indices, variables: int) -> tuple[Triplets, Floats]:
    room = int((forms.start[chosen + 1] - forms.start[chosen]).sum())
    entries, value = Triplets(np.empty(room, np.uint32), np.empty(room, np.uint32)), np.empty(room)
    count = _list_entries(forms, chosen, variables, entries, value)
    return Triplets(entries.row[:count], entries.column[:count]), value[:count]


@kernel
def _add_up_hessian(
    forms: Forms, start: Integers, other: Indices, weight: Floats, place: Indices, out: Triplets, value: Floats
) -> int:
    """Row i is the sum of weight[k] times the form other[k], for k from start[i]. Return the upper triangle's count."""
    count = 0
    for row in range(len(place)):
        first = count
        for k in range(start[row], start[row + 1]):
            for entry in range(forms.start[other[k]], forms.start[other[k] + 1]):
                column = forms.column[entry]
                if not row <= column < len(place):
                    continue
                if not first <= place[column] < count:
                    out.row[count] = row
                    out.column[count] = column
                    value[count] = 0.0
                    place[column] = count
                    count += 1
                value[place[column]] += weight[k] * forms.value[entry]
    return count


def _hessian_work(program: QuadraticProgram) -> int:
    lengths = np.diff(program.forms.start)
    return int(2 * lengths[program.objective.left] @ lengths[program.objective.right])


def _hessian(program: QuadraticProgram, variables: int) -> tuple[Triplets, Floats]:
    """Each product w a b adds w (a b' + b a')."""
    left, right, weight = program.objective
    entries, slope = _slopes(program.forms, np.concatenate((left, right)), variables)
    start, order = group_by(entries.column, variables)
    product = entries.row[order]
    other = np.concatenate((right, left))[product]
    weights = np.concatenate((weight, weight))[product] * slope[order]
    room = min(_hessian_work(program), variables * (variables + 1) // 2)
    out, value = Triplets(np.empty(room, np.uint32), np.empty(room, np.uint32)), np.empty(room)
    count = _add_up_hessian(program.forms, start, other, weights, np.full(variables, UNSEEN, np.uint32), out, value)
    return Triplets(out.row[:count].copy(), out.column[:count].copy()), value[:count].copy()


@record
class MatrixFunctions(Functions):
    _forms: Forms
    _objective: Products
    _rows: Indices
    _inputs: Floats  # x, p and 1
    _form_values: Floats
    _form_weights: Floats
    _whole_gradient: Floats  # in all the inputs

    def __init__(
        self, program: QuadraticProgram, n: int, parameters: int, exact_hessian: bool, expressions: Expressions | None
    ) -> None:
        self.expressions = expressions
        self.description = "the matrices of a quadratic program"
        self._forms, self._objective, self._rows = program
        self.n, self.m = n, len(program.rows)
        self.threads, self._once = 1, None
        self.is_quadratic = self._constant_hessian = True
        self._inputs = np.ones(n + parameters + 1)
        self.x, self.p = self._inputs[:n], self._inputs[n:-1]
        self.lam_f, self.lam_g = np.ones(1), np.zeros(self.m)
        self._form_values, self._form_weights = np.empty((2, len(program.forms.start) - 1))
        self._whole_gradient = np.empty(len(self._inputs))

        self.f, self.g, self.gradient = np.zeros(1), np.zeros(self.m), np.zeros(n)
        self.values = Evaluator(self._run_values, [self.f, self.g])
        self.first = Evaluator(self._run_gradient, [self.gradient])
        (self.jacobian_row, self.jacobian_column), self.jacobian = _slopes(program.forms, program.rows, n)
        if exact_hessian:
            (self.hessian_row, self.hessian_column), self.hessian = _hessian(program, n)
            self.second = Evaluator(self._keep_hessian, [])
        else:
            self._go_without_hessian()

    @subroutine
    def _value_of(self, form: int) -> float:
        forms, total = self._forms, 0.0
        for entry in range(forms.start[form], forms.start[form + 1]):
            total += forms.value[entry] * self._inputs[forms.column[entry]]
        return total

    @kernel
    def _run_values(self) -> None:
        value, objective = self._form_values, self._objective
        for form in range(len(value)):
            value[form] = self._value_of(form)
        total = 0.0
        for k in range(len(objective.weight)):
            total += objective.weight[k] * value[objective.left[k]] * value[objective.right[k]]
        self.f[0] = total
        for i in range(len(self.g)):
            self.g[i] = value[self._rows[i]]

    @kernel
    def _pull_back(self, with_rows: bool) -> None:
        """The gradient in all inputs, of f or of f + lam_g'g."""
        self.values.update()
        forms, objective, value, weight = self._forms, self._objective, self._form_values, self._form_weights
        fill(weight, 0.0)
        for k in range(len(objective.weight)):
            weight[objective.left[k]] += objective.weight[k] * value[objective.right[k]]
            weight[objective.right[k]] += objective.weight[k] * value[objective.left[k]]
        for i in range(len(self._rows) if with_rows else 0):
            weight[self._rows[i]] += self.lam_g[i]
        fill(self._whole_gradient, 0.0)
        for form in range(len(weight)):
            if weight[form] != 0.0:
                for entry in range(forms.start[form], forms.start[form + 1]):
                    self._whole_gradient[forms.column[entry]] += weight[form] * forms.value[entry]

    @kernel
    def _run_gradient(self) -> None:
        self._pull_back(False)
        for j in range(len(self.gradient)):
            self.gradient[j] = self._whole_gradient[j]

    @kernel
    def _keep_hessian(self) -> None:
        """It is constant."""

    @kernel
    def _run_simple_rows(self, forms: Indices, constant_slopes: Floats, value: Floats, slope: Floats) -> None:
        for k in range(len(forms)):
            value[k] = self._value_of(forms[k])
        copy(constant_slopes, slope)

    def parameter_gradient(self) -> Evaluator:
        return Evaluator(functools.partial(self._pull_back, True), [self._whole_gradient[self.n : -1]])

    def structure(self) -> list[np.ndarray]:
        """All that an engine's analysis rests on, which includes the Jacobian's values."""
        forms, objective = self._forms, self._objective
        indices: list[np.ndarray] = [forms.start, forms.column, objective.left, objective.right, self._rows]
        return [*indices, self.hessian_row, self.hessian_column, self.jacobian]

    def take_numbers(self, other: "MatrixFunctions") -> None:
        """Of a program with the same structure."""
        self._forms.value[:] = other._forms.value
        self._objective.weight[:] = other._objective.weight
        self.hessian[:] = other.hessian

    def constant_slopes(self) -> Floats:
        return self.jacobian

    def degrees(self) -> Flags:
        return np.array([QUADRATIC] + [AFFINE] * self.m, np.uint8)

    def simple_rows(self) -> tuple[Integers, Evaluator | None]:
        rows = self._single_entry_rows()
        if not len(rows):
            return rows, None
        slopes = self.jacobian[self.jacobian_row.searchsorted(as_indices(rows))]
        outputs = [np.empty(len(rows)), np.empty(len(rows))]
        return rows, Evaluator(functools.partial(self._run_simple_rows, self._rows[rows], slopes, *outputs), outputs)


def by_matrices(
    graph: Graph, variables: int, exact_hessian: bool, expressions: Expressions | None = None
) -> MatrixFunctions | None:
    """None unless the graph is that of a sparse enough QP, in its variables and parameters together."""
    program = read_quadratic(graph)
    if program is None or _hessian_work(program) > MOST_HESSIAN_WORK * len(program.forms.value):
        return None
    return MatrixFunctions(program, variables, graph.inputs - variables, exact_hessian, expressions)
