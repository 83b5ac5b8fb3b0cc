"""The J'J in the Hessian of a pattern whose copies are squares in the same variables, like the samples of a fit."""

import numpy as np

from casppd.arrays import Floats, FloatTable, Indices, fill
from casppd.compilation import kernel, record
from casppd.derivatives.patterns.pattern import SLOPES_OF_SQUARES, Pattern
from casppd.derivatives.running.program import Program
from casppd.derivatives.running.schedule import Inputs, Job
from casppd.linalg.dense import DEPTH, DenseProduct


def entries_of_squares(pattern: Pattern) -> tuple[Indices, Indices]:
    """The lower triangle in the pattern's variables, row by row."""
    rows, columns = np.tril_indices(len(pattern.variables))
    return pattern.variables[rows, 0], pattern.variables[columns, 0]


@record
class Squares:
    """Adds its pattern's J'J to the `slots` of the target. Those of a problem form a linked list."""

    _program: Program
    _outputs: Floats
    _slopes: FloatTable  # a view of them: a row for each variable and one for the weights, a column for each square
    _slots: Indices
    _product: DenseProduct
    following: "Squares | None"

    def __init__(
        self, inputs: Inputs, pattern: Pattern, gather: int, slots: Indices, following: "Squares | None"
    ) -> None:
        n, outputs = len(pattern.variables), pattern.expression(SLOPES_OF_SQUARES).nnz()
        self._outputs = np.zeros(outputs * pattern.copies)
        self._slopes = self._outputs.reshape(n + 1, -1)
        scatter = np.arange(len(self._outputs), dtype=np.uint32).reshape(outputs, pattern.copies)
        self._program = Program(inputs, self._outputs, [Job(pattern, SLOPES_OF_SQUARES, gather, scatter)])
        self._slots, self.following = slots, following
        self._product = DenseProduct(n, n, 2.0 * n * self._slopes.size)

    @kernel
    def _multiply(self) -> None:
        product, n = self._product, len(self._slopes) - 1
        weights = self._slopes[n]
        product.begin(n, n)
        left, right, width = product.left, product.right, product.width
        for done in range(0, len(weights), DEPTH):
            count = min(DEPTH, len(weights) - done)
            for j in range(n):
                for k in range(count):
                    right[k * width + j] = self._slopes[j, done + k]
                    left[k * width + j] = self._slopes[j, done + k] * weights[done + k]
            product.subtract(count)

    @kernel
    def add_to(self, target: Floats) -> None:
        fill(self._outputs, 0.0)
        self._program.run()
        self._multiply()
        result, width = self._product.result, self._product.width
        entry = 0
        for row in range(len(self._slopes) - 1):
            for column in range(row + 1):
                target[self._slots[entry]] -= result[row * width + column]
                entry += 1
