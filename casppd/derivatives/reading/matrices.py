"""The matrix nodes of an MX graph, entry by entry. A matrix is the array of its non-zeros' nodes."""

from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Integers
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Writer

LARGE_MATRIX = 256  # non-zeros of a constant factor, whose product is then kept apart as a matrix
# Multiplications in one product, beyond which CasADi's matrix operations are the better way.
MOST_CONSTANT_TERMS, MOST_VARIABLE_TERMS = 30_000_000, 2_000_000


class TooLarge(Exception):
    """The message names the node that is too large to be written out."""


def _triplets(sparsity: ca.Sparsity) -> tuple[Integers, Integers]:
    if sparsity.is_dense():
        return np.divmod(np.arange(sparsity.nnz()), max(1, sparsity.size1()))[::-1]  # type: ignore[return-value]
    return np.array(sparsity.row(), np.int64), np.array(sparsity.get_col(), np.int64)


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
        return np.array(info["nz"], np.int64)
    return (
        _range(info["slice"]) if "slice" in info else (_range(info["outer"])[:, None] + _range(info["inner"])).ravel()
    )


def product_size(node: ca.MX) -> int:
    """About how many multiplications a product node has."""
    left, right = node.dep(1), node.dep(2)
    return int(left.nnz() * right.nnz() // max(1, left.size2()))


class Matrices:
    """Each method takes a node and its operands, and returns its result."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._plans: dict[tuple[int, ...], tuple[Integers, Integers, Integers]] = {}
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
        order = np.argsort(targets, kind="stable")[np.count_nonzero(targets < 0) :]
        return self._writer.sums(start, terms[order], targets[order])

    def constant(self, node: ca.MX) -> Integers:
        return self._writer.constants(np.array(node.to_DM().nonzeros(), float))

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

    def _plan(self, total: ca.Sparsity, left: ca.Sparsity, right: ca.Sparsity) -> tuple[Integers, Integers, Integers]:
        """For each multiplication: its two factors' positions, and the entry to which it adds."""
        key = total.hash(), left.hash(), right.hash()
        if key not in self._plans:
            left_rows, (right_rows, right_columns) = _triplets(left)[0], _triplets(right)
            starts = np.array(left.colind(), np.int64)
            counts = np.diff(starts)[right_rows]
            second = np.repeat(np.arange(len(counts)), counts)
            first = np.arange(len(second)) + (starts[right_rows] - counts.cumsum() + counts)[second]
            targets = _positions(total, left_rows[first], right_columns[second])
            order = np.argsort(targets, kind="stable")[np.count_nonzero(targets < 0) :]
            self._plans[key] = first[order], second[order], targets[order]
        return self._plans[key]

    def _product(self, start: Integers, left: Integers, right: Integers, plan: Any, constants: int) -> Integers:
        first, second, targets = plan
        sums = self._writer.sums(start, self._writer.add(len(first), ops.MUL, left[first], right[second]), targets)
        if constants >= LARGE_MATRIX and len(targets) >= 2 * len(sums):
            return self._writer.add(len(sums), ops.PRODUCT, sums, sums)
        return sums

    def multiply(self, node: ca.MX, start: Integers, left: Integers, right: Integers) -> Integers:
        factors = node.dep(1), node.dep(2)
        constants = max(factor.nnz() if factor.is_constant() else 0 for factor in factors)
        if product_size(node) > (MOST_CONSTANT_TERMS if constants else MOST_VARIABLE_TERMS):
            raise TooLarge(f"the product of a {factors[0].dim()} and a {factors[1].dim()} matrix")
        plan = self._plan(node.sparsity(), *(factor.sparsity() for factor in factors))
        return self._product(start, left, right, plan, constants)

    def bilinear(self, node: ca.MX, matrix: Integers, left: Integers, right: Integers) -> Integers:
        dense = ca.Sparsity.dense
        plan = self._plan(dense(len(left)), node.dep(0).sparsity(), dense(len(right)))
        constants = len(matrix) if node.dep(0).is_constant() else 0
        return self.dot(node, left, self._product(self._zeros(len(left)), matrix, right, plan, constants))
