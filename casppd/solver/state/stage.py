"""A stage: one penalty-barrier function, and its value and slope.

    phi(z) = f(z) + sum (c(z) + shift)^2 / (2 penalty) - tau sum log(gap)

With no shift and penalty = omega this is the paper's phi (5). The staged method has
penalty = omega + w and shift = w y_ref, for a working penalty w and reference multipliers y_ref.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, Floats
from casppd.compilation import kernel, record
from casppd.linalg.matrix import Matrix, multiply_jacobian
from casppd.solver.state.point import SMALLEST_GAP, Bounds, Point

ROUNDING = 10 * EPSILON  # relative, of a value of phi
DAMPED_GAP = 1e4  # this far beyond its first gap, the damping of a bound cancels its barrier
# Gaps are multiplied up within this range, which saves most of the logarithms. One more cannot underflow.
PRODUCT_RANGE = 1.0 / SMALLEST_GAP


@record
class Stage:
    penalty: Floats
    shift: Floats
    tau: float
    damping: Floats  # for each bound: a linear term tau * damping * gap keeps the barrier from driving z away

    def __init__(self, penalty: Floats, tau: float, damping: Floats) -> None:
        self.penalty = penalty
        self.shift = np.zeros(len(penalty))
        self.tau = tau
        self.damping = damping


class Merit(NamedTuple):
    """phi, and the same stage as a constrained problem:  min cost  s.t.  c + shift - penalty y = 0."""

    phi: float
    cost: float
    residual: float
    barrier: float  # the term of both that tau multiplies


@kernel
def merit(bounds: Bounds, stage: Stage, point: Point) -> Merit:
    gap, product = point.gap, 1.0
    logarithm = linear = 0.0
    for k in range(len(gap)):
        product *= gap[k]
        if not 1.0 / PRODUCT_RANGE < product < PRODUCT_RANGE:
            logarithm, product = logarithm + np.log(product), 1.0
        linear += stage.damping[k] * gap[k]
    barrier = linear - logarithm - np.log(product)
    base = point.f[0] + stage.tau * barrier
    primal = dual = residual = 0.0
    for i in range(len(point.c)):
        shifted, penalty, y = point.c[i] + stage.shift[i], stage.penalty[i], point.y[i]
        primal += shifted * shifted / penalty
        dual += penalty * y * y
        residual += abs(shifted - penalty * y)
    return Merit(base + primal / 2, base + dual / 2, residual, barrier)


@kernel
def slopes(
    bounds: Bounds, stage: Stage, point: Point, gradient: Floats, matrix: Matrix, step: Floats, change: Floats
) -> tuple[float, float]:
    """The derivatives of phi and of the cost along `step`. Leaves J step in `change`."""
    n, damping, base, barrier = len(gradient), stage.damping, 0.0, 0.0
    for j in range(n):
        base += gradient[j] * step[j]
    for k in range(len(point.gap)):
        pull = damping[k] - 1.0 / point.gap[k]
        barrier += pull * bounds.sign[k] * step[bounds.variable[k]]
    base += stage.tau * barrier
    multiply_jacobian(matrix, n, step, change)
    primal = dual = 0.0
    for i in range(len(change)):
        primal += (point.c[i] + stage.shift[i]) / stage.penalty[i] * change[i]
        dual += stage.penalty[i] * point.y[i] * step[n + i]
    return base + primal, base + dual
