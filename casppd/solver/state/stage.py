"""A stage: one penalty-barrier function, and its value and slope.

    phi(z) = f(z) + sum (c(z) + shift)^2 / (2 penalty) - tau sum log(gap)

With no shift and penalty = omega this is the paper's phi (5). The staged method has
penalty = omega + w and shift = w y_ref, for a working penalty w and reference multipliers y_ref.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, Floats
from casppd.compilation import kernel
from casppd.linalg.kkt import Matrix, multiply_jacobian
from casppd.solver.state.point import Bounds, Point

ROUNDING = 10 * EPSILON  # relative, of a value of phi
# Gaps are multiplied up within this range, which saves most of the logarithms.
PRODUCT_RANGE = 1e100
REFIT_FRACTION = 0.9  # of its gap, by which a refitted variable may approach a bound


class Stage(NamedTuple):
    penalty: Floats
    shift: Floats
    tau: float
    # A linear term tau * damping * gap keeps the barrier from driving a variable with one bound away.
    damping: float


class Merit(NamedTuple):
    """phi, and the same stage as a constrained problem:  min cost  s.t.  c + shift - penalty y = 0."""

    phi: float
    cost: float
    residual: float


@kernel
def merit(bounds: Bounds, stage: Stage, point: Point) -> Merit:
    gap, width, product, logarithm, one_sided = point.gap, bounds.width, 1.0, 0.0, 0.0
    for k in range(len(gap)):
        product *= gap[k]
        if not 1.0 / PRODUCT_RANGE < product < PRODUCT_RANGE:
            logarithm, product = logarithm + np.log(product), 1.0
        one_sided += gap[k] if width[k] == np.inf else 0.0
    base = point.f[0] + stage.tau * (stage.damping * one_sided - logarithm - np.log(product))
    primal = dual = residual = 0.0
    for i in range(len(point.c)):
        shifted, penalty, y = point.c[i] + stage.shift[i], stage.penalty[i], point.y[i]
        primal += shifted * shifted / penalty
        dual += penalty * y * y
        residual += abs(shifted - penalty * y)
    return Merit(base + primal / 2, base + dual / 2, residual)


@kernel
def slopes(
    bounds: Bounds, stage: Stage, point: Point, gradient: Floats, matrix: Matrix, step: Floats, change: Floats
) -> tuple[float, float]:
    """The derivatives of phi and of the cost along `step`. Leaves J step in `change`."""
    n, damping, base, barrier = len(gradient), stage.damping, 0.0, 0.0
    for j in range(n):
        base += gradient[j] * step[j]
    for k in range(len(point.gap)):
        pull = (damping if bounds.width[k] == np.inf else 0.0) - 1.0 / point.gap[k]
        barrier += pull * bounds.sign[k] * step[bounds.variable[k]]
    base += stage.tau * barrier
    multiply_jacobian(matrix, n, step, change)
    primal = dual = 0.0
    for i in range(len(change)):
        primal += (point.c[i] + stage.shift[i]) / stage.penalty[i] * change[i]
        dual += stage.penalty[i] * point.y[i] * step[n + i]
    return base + primal, base + dual


@kernel
def refit_singletons(bounds: Bounds, stage: Stage, matrix: Matrix, point: Point) -> None:
    """Let each variable that occurs in one row only, and linearly, take up that row's residual if phi falls.

    Otherwise the curvature of an inequality would shorten steps even where it is far from active.
    """
    n, end = len(point.z), len(point.gap)
    for count in range(len(matrix.singleton)):
        entry = matrix.singleton[len(matrix.singleton) - 1 - count]
        i, j, slope = matrix.row[entry] - n, matrix.column[entry], matrix.value[entry]
        first = end
        while first > 0 and bounds.variable[first - 1] == j:
            first -= 1
        shifted = point.c[i] + stage.shift[i]
        change = (stage.penalty[i] * point.y[i] - shifted) / slope
        for k in range(first, end):
            if -bounds.sign[k] * change > REFIT_FRACTION * point.gap[k]:
                change = -bounds.sign[k] * REFIT_FRACTION * point.gap[k]
        rise = slope * change * (shifted + slope * change / 2) / stage.penalty[i]
        for k in range(first, end):
            rise -= stage.tau * np.log1p(bounds.sign[k] * change / point.gap[k])
        if rise < 0.0:
            point.z[j] += change
            point.c[i] += slope * change
            for k in range(first, end):
                point.gap[k] += bounds.sign[k] * change
        end = first
