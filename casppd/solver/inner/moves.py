"""A primal-dual step of the inner iteration: its right side, its bound multipliers, and how far it may go."""

from collections.abc import Callable
from typing import NamedTuple

from casppd.arrays import Floats, copy
from casppd.compilation import record, subroutine
from casppd.solver.state.point import Bounds

BLOCKED_MARGIN = 0.02  # of its gap, which a very short step leaves to the bound that blocks it
BAND = 10.0  # around nu, into which a centrality correction moves the products


class Inner(NamedTuple):
    """The inner point."""

    x: Floats  # d, then y
    gap: Floats
    mu: Floats
    per_gap: Floats  # 1 / gap, as of the last linearisation
    free: Floats  # minus the residual F, without the terms of the bounds
    right: Floats


@record
class Move:
    """A step from the inner point, how much of it the bounds allow, and the products gap * mu there."""

    x: Floats
    gap: Floats
    mu: Floats
    target: Floats  # for each product
    nu: float  # the weight of the damping
    margin: float  # the share of each gap that it leaves
    primal: float
    dual: float
    mean_product: float
    largest_product: float

    def __init__(self, size: int, bounds: int, allocate: Callable[[int], Floats]) -> None:
        self.x = allocate(size)
        self.gap, self.mu, self.target = allocate(bounds), allocate(bounds), allocate(bounds)


@subroutine
def aim_at_second_order(nu: float, base: Move, correction: float, move: Move) -> None:
    target, gap, mu = move.target, base.gap, base.mu
    for k in range(len(target)):
        target[k] = nu - correction * gap[k] * mu[k]


@subroutine
def aim_at_band(inner: Inner, nu: float, base: Move, primal: float, dual: float, move: Move) -> None:
    for k in range(len(move.target)):
        product = (inner.gap[k] + primal * base.gap[k]) * (inner.mu[k] + dual * base.mu[k])
        move.target[k] = base.target[k] + max(min(max(product, nu / BAND), nu * BAND) - product, -nu * BAND)


@subroutine
def set_right_side(bounds: Bounds, inner: Inner, target: Floats, nu: float, damping: Floats) -> None:
    """The damping has the weight of the barrier that it holds back."""
    copy(inner.free, inner.right)
    for k in range(len(target)):
        inner.right[bounds.variable[k]] += bounds.sign[k] * (target[k] * inner.per_gap[k] - nu * damping[k])


@subroutine
def _damped(reach: float, margin: float) -> float:
    """How much to take of a step, of which `reach` hits a bound. A short one that came close would jam."""
    if margin:
        margin = max(margin, BLOCKED_MARGIN * (1.0 - reach))
    return min(1.0, reach * (1.0 - margin))


@subroutine
def finish(bounds: Bounds, inner: Inner, move: Move) -> None:
    """Recover the step of the bounds' unknowns from that of x."""
    gap, mu, primal_rate, dual_rate = inner.gap, inner.mu, 0.0, 0.0
    for k in range(len(gap)):
        gap_step = bounds.sign[k] * move.x[bounds.variable[k]]
        mu_step = (move.target[k] - mu[k] * gap_step) * inner.per_gap[k] - mu[k]
        move.gap[k], move.mu[k] = gap_step, mu_step
        primal_rate, dual_rate = max(primal_rate, -gap_step * inner.per_gap[k]), max(dual_rate, -mu_step / mu[k])
    primal, dual = _damped(1.0 / primal_rate, move.margin), _damped(1.0 / dual_rate, move.margin)
    total = peak = 0.0
    for k in range(len(gap)):
        product = (gap[k] + primal * move.gap[k]) * (mu[k] + dual * move.mu[k])
        total, peak = total + product, max(peak, product)
    move.primal, move.dual, move.mean_product, move.largest_product = primal, dual, total / max(1, len(gap)), peak
