"""The rule for the barrier weight tau.

Each step is first aimed at the lowest weight that is allowed. What that predictor would make of the products gap * mu
says how far tau can fall (Mehrotra 1992). Gaps that close too early jam later steps, so tau also stays level with the
gain that the bounds keep the predictor from making. While the error does not fall, tau is held until its stage is
solved, which is the monotone method (Nocedal, Waechter and Waltz 2009).
"""

import math

from casppd.compilation import kernel, record

FIRST_TAU = 0.1
LARGEST_TAU = 100.0  # a large tau inflates the multipliers, and they the gain
FINAL_TAU = 0.1  # of the tolerance
START_SHARE = 1e-2  # of what a start has left to gain

GAIN = 0.9  # an error that falls below this share of its lowest value has made progress
STAGE_SOLVED = 100.0  # times tau
MEHROTRAS_POWER = 3
GAIN_SHARE = 0.1  # of what is still to be gained, for each bound
LARGEST_RISE = 10.0  # in one step


@kernel
def final_tau(users_tau: float, tol: float, product_size: float) -> float:
    """The user's barrier weight, or one that passes the optimality test."""
    return users_tau or FINAL_TAU * tol * min(1.0, product_size)


@kernel
def starting_tau(gain: float) -> float:
    """For a start from which the objective can fall by about this much. The rule may raise it."""
    return min(FIRST_TAU, START_SHARE * gain)


def renewed_tau(tau: float, violation: float) -> float:
    """For a run that begins anew with other multipliers. Gaps must be open for the steps that are to meet the rows."""
    return min(FIRST_TAU, max(tau, violation))


@kernel
def predicted_tau(product: float, predicted: float) -> float:
    """From the mean product, and the one after the predictor."""
    return product * min(1.0, predicted / product) ** MEHROTRAS_POWER


@record
class Barrier:
    """For each step, call `prepare`, aim the predictor at `least`, and then call `choose`."""

    least: float
    tau: float
    _lowest_error: float
    _may_fall: bool
    _is_monotone: bool

    def __init__(self, tau: float, is_monotone: bool) -> None:
        self.reset(tau, is_monotone)

    @kernel
    def reset(self, tau: float, is_monotone: bool) -> None:
        self.least = self.tau = tau
        self._lowest_error = math.inf
        self._may_fall = False
        self._is_monotone = is_monotone

    @kernel
    def prepare(self, error: float, stage_error: float, floor: float) -> None:
        has_gained = error <= GAIN * self._lowest_error and not self._is_monotone
        self._may_fall = has_gained or stage_error <= STAGE_SOLVED * self.tau
        if self._may_fall:
            self._lowest_error = min(self._lowest_error, error)
            self.least = min(self.tau, floor)
        else:
            self.least = self.tau

    @kernel
    def choose(self, product: float, predicted: float, blocked_gain: float) -> float:
        """`blocked_gain` is the part of the predictor's gain that the bounds do not allow."""
        fall = min(self.tau, predicted_tau(product, predicted))
        rise = min(LARGEST_TAU, LARGEST_RISE * max(self.tau, product), GAIN_SHARE * blocked_gain)
        self.tau = max(self.least, fall, rise)
        return self.tau
