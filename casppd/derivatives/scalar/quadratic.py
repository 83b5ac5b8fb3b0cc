"""Reading a quadratic program from its graph, as affine forms of the inputs and products of such forms.

The products are not multiplied out, since (x - a)^2 would lose its digits that way where a is large.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers
from casppd.compilation import kernel, subroutine
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import AFFINE, FIXED, QUADRATIC, SMOOTH, UNSEEN, Graph

# Entries of the forms for each node of the graph. Beyond the second, the chain rule is the better way.
USUAL_FILL, MOST_FILL = 2, 16


class Forms(NamedTuple):
    """Sparse rows. Their columns are the graph's inputs, and last a constant 1."""

    start: Integers
    column: Indices
    value: Floats


class Products(NamedTuple):
    """A sum of  weight * left * right."""

    left: Indices
    right: Indices
    weight: Floats


class QuadraticProgram(NamedTuple):
    forms: Forms
    objective: Products  # of forms
    rows: Indices  # the form of each


@subroutine
def _degree(graph: Graph, degree: Flags, node: int) -> int:
    op, a, b = graph.op[node], graph.a[node], graph.b[node]
    if op == ops.CONSTANT:
        return FIXED if abs(graph.value[node]) < np.inf else SMOOTH
    if op < ops.MUL or op == ops.DIV and degree[b] == FIXED and graph.value[b] != 0.0:
        return max(degree[a], degree[b])
    return min(degree[a] + degree[b], SMOOTH) if op == ops.MUL or op == ops.SQ else SMOOTH


@kernel
def _is_quadratic(graph: Graph, degree: Flags) -> bool:
    """In all its inputs. In a tidy graph only constants are then FIXED."""
    for node in range(len(graph.op)):
        degree[node] = AFFINE if node < graph.inputs else _degree(graph, degree, node)
        if degree[node] > QUADRATIC:
            return False
    is_affine = True
    for k in range(1, len(graph.outputs)):
        is_affine &= degree[graph.outputs[k]] <= AFFINE
    return is_affine


@subroutine
def _factors(graph: Graph, node: int) -> tuple[float, float]:
    """Of the two operands of a linear node."""
    op, a, b = graph.op[node], graph.a[node], graph.b[node]
    if op == ops.ADD or op == ops.SUB:
        return 1.0, 1.0 if op == ops.ADD else -1.0
    if op == ops.TERM:
        return 1.0, graph.value[node]
    if op == ops.MUL:
        return (0.0, graph.value[a]) if graph.op[a] == ops.CONSTANT else (graph.value[b], 0.0)
    if op == ops.DIV:
        return 1.0 / graph.value[b], 0.0
    return -1.0 if op == ops.NEG else 2.0 if op == ops.TWICE else 1.0, 0.0


@kernel
def _find_products(graph: Graph, degree: Flags, weight: Floats, out: Products) -> int:
    """Of nodes, and return how many there are. An affine term is a product with the node beyond the last."""
    count = 0
    weight[graph.outputs[0]] = 1.0
    for node in range(graph.outputs[0], -1, -1):
        if weight[node] == 0.0:
            continue
        a, b = graph.a[node], graph.b[node]
        if degree[node] < QUADRATIC:
            a, b = node, len(graph.op)
        elif max(degree[a], degree[b]) == QUADRATIC:
            of_a, of_b = _factors(graph, node)
            weight[a] += of_a * weight[node]
            weight[b] += of_b * weight[node]
            continue
        out.left[count] = a
        out.right[count] = b
        out.weight[count] = weight[node]
        count += 1
    return count


@kernel
def _mark_shared(graph: Graph, degree: Flags, is_used: Flags, has_form: Flags) -> None:
    """An affine node with several users gets a form too, so that it is expanded only once."""
    for node in range(graph.inputs, len(graph.op)):
        if degree[node] != AFFINE:
            continue
        a, b = graph.a[node], graph.b[node]
        has_form[a] |= is_used[a] and graph.op[a] > ops.CONSTANT
        has_form[b] |= is_used[b] and graph.op[b] > ops.CONSTANT
        is_used[a] = is_used[b] = True


class _Expansion(NamedTuple):
    form_of: Indices  # each node's, once it has been written
    place: Indices  # where each column was last written
    stack_node: Indices
    stack_weight: Floats


@subroutine
def _add_entry(forms: Forms, form: int, place: Indices, column: int, value: float) -> None:
    """To the form that is being written, which ends at forms.start[form + 1]."""
    end = forms.start[form + 1]
    if forms.start[form] <= place[column] < end:
        forms.value[place[column]] += value
    elif value != 0.0:
        forms.column[end] = column
        forms.value[end] = value
        place[column] = end
        forms.start[form + 1] = end + 1


@subroutine
def _expand(graph: Graph, root: int, work: _Expansion, forms: Forms, form: int) -> None:
    work.stack_node[0] = root
    work.stack_weight[0] = 1.0
    depth = 1
    while depth:
        depth -= 1
        node, weight = work.stack_node[depth], work.stack_weight[depth]
        if node < graph.inputs:
            _add_entry(forms, form, work.place, node, weight)
        elif node == len(graph.op) or graph.op[node] == ops.CONSTANT:
            constant = 1.0 if node == len(graph.op) else graph.value[node]
            _add_entry(forms, form, work.place, graph.inputs, weight * constant)
        elif work.form_of[node] != UNSEEN:
            known = work.form_of[node]
            for entry in range(forms.start[known], forms.start[known + 1]):
                _add_entry(forms, form, work.place, forms.column[entry], weight * forms.value[entry])
        else:
            of_a, of_b = _factors(graph, node)
            if graph.a[node] == graph.b[node]:
                of_a, of_b = of_a + of_b, 0.0
            for operand, factor in ((graph.b[node], of_b), (graph.a[node], of_a)):
                if factor != 0.0:
                    work.stack_node[depth] = operand
                    work.stack_weight[depth] = factor * weight
                    depth += 1


@kernel
def _write_forms(graph: Graph, nodes: Integers, work: _Expansion, forms: Forms) -> bool:
    """Of these nodes, which are in ascending order. False if there is no room."""
    for form in range(len(nodes)):
        forms.start[form + 1] = forms.start[form]
        if forms.start[form] + graph.inputs + 1 > len(forms.column):
            return False
        _expand(graph, nodes[form], work, forms, form)
        work.form_of[nodes[form]] = form
    return True


def _expand_all(graph: Graph, nodes: Integers, room: int) -> tuple[Forms, Indices] | None:
    """The forms of these nodes, and each node's form. None if they have more entries than there is room for."""
    size = len(graph.op) + 1
    form_of, place = np.full(size, UNSEEN, np.uint32), np.full(graph.inputs + 1, UNSEEN, np.uint32)
    work = _Expansion(form_of, place, np.empty(size, np.uint32), np.empty(size))
    room = min(room, UNSEEN)
    forms = Forms(np.zeros(len(nodes) + 1, np.int64), np.empty(room, np.uint32), np.empty(room))
    if not _write_forms(graph, nodes, work, forms):
        return None
    used = forms.start[-1]
    return Forms(forms.start, forms.column[:used].copy(), forms.value[:used].copy()), form_of


def read_quadratic(graph: Graph) -> QuadraticProgram | None:
    """Of a tidy graph whose first output is the objective. None if it is no QP, or its forms would be too long."""
    size = len(graph.op)
    degree = np.empty(size, np.uint8)
    if not _is_quadratic(graph, degree):
        return None
    products = Products(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size))
    count = _find_products(graph, degree, np.zeros(size), products)
    left, right, rows = products.left[:count], products.right[:count], graph.outputs[1:]

    has_form = np.zeros(size + 1, np.uint8)
    _mark_shared(graph, degree, np.zeros(size, np.uint8), has_form)
    has_form[left] = has_form[right] = has_form[rows] = True
    nodes = has_form.nonzero()[0]
    for fill in (USUAL_FILL, MOST_FILL):
        if expanded := _expand_all(graph, nodes, fill * (size + 1)):
            break
    else:
        return None
    forms, form_of = expanded
    objective = Products(form_of[left], form_of[right], products.weight[:count].copy())
    return QuadraticProgram(forms, objective, form_of[rows])
