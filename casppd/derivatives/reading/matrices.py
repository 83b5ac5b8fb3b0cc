"""The matrix nodes of an MX graph, entry by entry. A matrix is the array of its non-zeros' nodes."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.derivatives.reading.dm_memory import nonzeros_of
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Writer

LARGE_MATRIX = 256  # non-zeros of a constant factor, whose product is then kept apart as a matrix
# Multiplications in one product, beyond which CasADi's matrix operations are the better way.
MOST_CONSTANT_TERMS, MOST_VARIABLE_TERMS = 30_000_000, 2_000_000


class TooLarge(Exception):
    """The message names the node that is too large to be written out."""


def _integers(values: list[int]) -> Integers:
    return np.fromiter(values, np.int64, len(values))


def _numbers(constant: ca.MX) -> Floats:
    matrix = constant.to_DM()
    values = nonzeros_of(matrix, matrix.nnz())
    return np.array(matrix.nonzeros(), float) if values is None else values


def _triplets(sparsity: ca.Sparsity) -> tuple[Integers, Integers]:
    if sparsity.is_dense():
        rows, columns = sparsity.shape
        return np.tile(np.arange(rows), columns), np.arange(columns).repeat(rows)
    column_lengths = np.diff(_integers(sparsity.colind()))
    return _integers(sparsity.row()), np.arange(len(column_lengths)).repeat(column_lengths)


def _positions(sparsity: ca.Sparsity, rows: Integers, columns: Integers) -> Integers:
    """Of these entries among the non-zeros, or -1."""
    keys = columns * sparsity.size1() + rows
    if sparsity.is_dense():
        return keys
    own_rows, own_columns = _triplets(sparsity)
    own = np.append(own_columns * sparsity.size1() + own_rows, -1)
    found = np.searchsorted(own[:-1], keys)
    return np.where(own[found] == keys, found, -1)


def _range(bounds: dict[str, int]) -> Integers:
    return np.arange(bounds["start"], bounds["stop"], bounds["step"])


def _chosen(node: ca.MX) -> Integers:
    """The non-zeros that a node gets or sets; -1 stands for none."""
    info = node.info()
    if "nz" in info:
        return _integers(info["nz"])
    return (
        _range(info["slice"]) if "slice" in info else (_range(info["outer"])[:, None] + _range(info["inner"])).ravel()
    )


def product_size(node: ca.MX) -> int:
    """About how many multiplications a product node has."""
    left, right = node.dep(1), node.dep(2)
    return int(left.nnz() * right.nnz() // max(1, left.size2()))


class _Plan(NamedTuple):
    """For each multiplication of a product: the positions of its two factors, and the entry to which it adds."""

    left: Integers
    right: Integers
    target: Integers


def _plan_product(total: ca.Sparsity, left: ca.Sparsity, right: ca.Sparsity) -> _Plan:
    left_rows, left_columns = _triplets(left)
    if right.is_column() and right.is_dense() and total.is_dense():
        return _Plan(np.arange(len(left_rows)), left_columns, left_rows)
    right_rows, right_columns = _triplets(right)
    starts = _integers(left.colind())
    counts = np.diff(starts)[right_rows]
    second = np.repeat(np.arange(len(counts)), counts)
    first = np.arange(len(second)) + (starts[right_rows] - counts.cumsum() + counts)[second]
    targets = _positions(total, left_rows[first], right_columns[second])
    is_used = targets >= 0
    return _Plan(first[is_used], second[is_used], targets[is_used])


class Matrices:
    """Each method takes a node and its operands, and returns its result."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._plans: dict[tuple[int, ...], _Plan] = {}
        self.by_operation: dict[int, Any] = {
            ca.OP_CONST: self.constant,
            ca.OP_GETNONZEROS: self.get,
            ca.OP_SETNONZEROS: self.set,
            ca.OP_ADDNONZEROS: self.add,
            ca.OP_TRANSPOSE: self.transpose,
            ca.OP_PROJECT: self.project,
            ca.OP_HORZREPMAT: self.repeat,
            ca.OP_HORZREPSUM: self.sum_repeats,
            ca.OP_DOT: self.dot,
            ca.OP_MTIMES: self.multiply,
            ca.OP_BILIN: self.bilinear,
        }

    def _pick(self, source: Integers, chosen: Integers) -> Integers:
        if len(chosen) and chosen.min() < 0:
            source = np.append(source, self._writer.zero)
        return source[chosen]

    def _zeros(self, count: int) -> Integers:
        return np.full(count, self._writer.zero)

    def _accumulate(self, start: Integers, terms: Integers, targets: Integers) -> Integers:
        is_used = targets >= 0
        return self._writer.sums(start, terms[is_used], targets[is_used])

    def constant(self, node: ca.MX) -> Integers:
        return self._writer.constants(_numbers(node))

    def get(self, node: ca.MX, source: Integers) -> Integers:
        return self._pick(source, _chosen(node))

    def set(self, node: ca.MX, base: Integers, source: Integers) -> Integers:
        result = np.append(base, 0)  # the last takes what is set nowhere
        result[_chosen(node)] = source
        return result[:-1]

    def add(self, node: ca.MX, base: Integers, source: Integers) -> Integers:
        return self._accumulate(base, source, _chosen(node))

    def transpose(self, node: ca.MX, source: Integers) -> Integers:
        if node.is_dense():
            return source.reshape(node.shape).ravel("F")
        rows, columns = _triplets(node.sparsity())
        return source[_positions(node.dep(0).sparsity(), columns, rows)]

    def project(self, node: ca.MX, source: Integers) -> Integers:
        return self._pick(source, _positions(node.dep(0).sparsity(), *_triplets(node.sparsity())))

    def repeat(self, node: ca.MX, source: Integers) -> Integers:
        return np.tile(source, node.nnz() // max(1, len(source)))

    def sum_repeats(self, node: ca.MX, source: Integers) -> Integers:
        return self._accumulate(self._zeros(node.nnz()), source, np.arange(len(source)) % max(1, node.nnz()))

    def dot(self, node: ca.MX, left: Integers, right: Integers) -> Integers:
        terms = self._writer.add(len(left), ops.MUL, left, right)
        return self._writer.sums(self._zeros(1), terms, np.zeros(len(terms), np.int64))

    def _plan(self, total: ca.Sparsity, left: ca.Sparsity, right: ca.Sparsity) -> _Plan:
        key = total.hash(), left.hash(), right.hash()
        if key not in self._plans:
            self._plans[key] = _plan_product(total, left, right)
        return self._plans[key]

    def _product(self, start: Integers, left: Integers, right: Integers, plan: _Plan) -> Integers:
        terms = self._writer.add(len(plan.target), ops.MUL, left[plan.left], right[plan.right])
        return self._writer.sums(start, terms, plan.target)

    def _product_with(self, constant: ca.MX, start: Integers, own: Integers, other: Integers, plan: _Plan) -> Integers:
        """The constant is the plan's left factor, and has the nodes `own`. A large one stays a matrix."""
        is_large = len(own) >= LARGE_MATRIX and len(plan.target) >= 2 * len(start)
        if is_large and np.isfinite(weights := _numbers(constant)).all():
            sums = self._writer.sums(start, other[plan.right], plan.target, weights[plan.left])
            return self._writer.add(len(sums), ops.PRODUCT, sums, sums)
        return self._product(start, own, other, plan)

    def multiply(self, node: ca.MX, start: Integers, left: Integers, right: Integers) -> Integers:
        first, second = node.dep(1), node.dep(2)
        has_constant = first.is_constant() or second.is_constant()
        if len(left) * len(right) // max(1, first.size2()) > (
            MOST_CONSTANT_TERMS if has_constant else MOST_VARIABLE_TERMS
        ):
            raise TooLarge(f"the product of a {first.dim()} and a {second.dim()} matrix")
        plan = self._plan(node.sparsity(), first.sparsity(), second.sparsity())
        if not has_constant:
            return self._product(start, left, right, plan)
        if first.is_constant():
            return self._product_with(first, start, left, right, plan)
        return self._product_with(second, start, right, left, _Plan(plan.right, plan.left, plan.target))

    def bilinear(self, node: ca.MX, matrix: Integers, left: Integers, right: Integers) -> Integers:
        middle, zeros = node.dep(0), self._zeros(len(left))
        plan = self._plan(ca.Sparsity.dense(len(left)), middle.sparsity(), ca.Sparsity.dense(len(right)))
        if middle.is_constant():
            return self.dot(node, left, self._product_with(middle, zeros, matrix, right, plan))
        return self.dot(node, left, self._product(zeros, matrix, right, plan))
