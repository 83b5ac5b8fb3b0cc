"""A power that can be differentiated where its base is zero.

CasADi's derivative of 0**n in n is 0 times log(0), which is NaN and should be 0. And its derivative of (0 / k)**n in k
is an infinite slope times 0.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca

BEYOND_ALL_BITS = 2.0**512  # times this, any exponent is a whole number

Freeze = Callable[[Any], Any]  # gives the same number, with the derivative zero


def _as_step(value: Any) -> Any:
    return ca.floor(value * BEYOND_ALL_BITS) / BEYOND_ALL_BITS


def _by_factors(base: Any, exponent: Any, freeze: Freeze) -> Any:
    """Of a base that is zero. A factor that is zero is then differentiated only if it varies itself."""
    if not (base.is_op(ca.OP_MUL) or base.is_op(ca.OP_DIV)):
        return base**exponent
    left, right = base.dep(0), base.dep(1)
    sign = freeze(1 - 2 * (ca.if_else(right == 0, left, right) < 0))  # which makes the other factor positive
    first, second = (sign * left) ** exponent, (sign * right) ** exponent
    return first * second if base.is_op(ca.OP_MUL) else first / second


def safe_power(base: Any, exponent: Any, freeze: Freeze = _as_step) -> Any:
    """Each of the two branches is harmless where the other is taken."""
    if base.is_constant() and not ca.evalf(ca.densify(base) == 0).full().any():
        return base**exponent
    is_zero, is_other = freeze(base == 0), freeze(base != 0)
    at_zero = _by_factors(base, freeze(ca.if_else(base == 0, exponent, 0)), freeze)
    return ca.if_else(is_zero, at_zero, 0) + ca.if_else(is_other, (base + is_zero) ** exponent, 0)
