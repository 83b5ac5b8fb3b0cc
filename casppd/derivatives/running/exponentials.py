"""exp, tanh and log in SIMD lanes, to a few units of rounding. Extreme arguments go to the C library."""

import math

from casppd.arrays import Floats
from casppd.compilation import Lanes, intrinsic, subroutine
from casppd.derivatives.running.sines import ROUNDER, scaled
from casppd.derivatives.scalar import operations as ops
from casppd.linalg.lanes import (
    WIDTH,
    add,
    bits_not_below,
    broadcast,
    divide,
    lane,
    larger_magnitude,
    load,
    lowest_bit,
    multiply,
    nonzero_bits,
    store,
    subtract,
    subtract_product,
)

LARGEST_POWER, LARGEST_NUMBER = 700.0, 1e300
LOG_2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)  # a whole number times the first is exact
# In Horner's order: of (exp(r) - 1 - r) / r^2 up to log(2) / 2, and of (atanh(s) - s) / s^3 up to 0.172.
EXP_TERMS = tuple(1.0 / math.factorial(power) for power in range(13, 1, -1))
ATANH_TERMS = tuple(1.0 / power for power in range(21, 2, -2))
ALL_LANES = (1 << WIDTH) - 1

_power_of_two, _nearest_exponent = intrinsic("power_of_two"), intrinsic("nearest_exponent")


@subroutine
def _split_exponential(x: Lanes) -> tuple[Lanes, Lanes]:
    """exp(x) as a power of two and an excess over it, which keeps its digits where x is small."""
    rounded = add(scaled(x, 1.0 / math.log(2.0)), broadcast(ROUNDER))
    whole = subtract(rounded, broadcast(ROUNDER))
    rest = x
    for part in LOG_2:
        rest = subtract_product(rest, whole, broadcast(part))
    minus_rest = scaled(rest, -1.0)
    series = broadcast(0.0)
    for k in range(len(EXP_TERMS)):
        series = subtract_product(broadcast(EXP_TERMS[k]), minus_rest, series)
    power = _power_of_two(rounded)
    return power, multiply(power, subtract_product(rest, multiply(rest, minus_rest), series))


@subroutine
def _exp(x: Lanes) -> Lanes:
    power, excess = _split_exponential(x)
    return add(excess, power)


@subroutine
def _tanh(x: Lanes) -> Lanes:
    power, excess = _split_exponential(add(x, x))
    less_one = add(excess, subtract(power, broadcast(1.0)))
    return divide(less_one, add(less_one, broadcast(2.0)))


@subroutine
def _log(x: Lanes) -> Lanes:
    """log(m) = 2 atanh(s), with s = (m - 1) / (m + 1)."""
    exponent = _nearest_exponent(x)
    mantissa = multiply(x, _power_of_two(subtract(broadcast(ROUNDER), exponent)))
    s = divide(subtract(mantissa, broadcast(1.0)), add(mantissa, broadcast(1.0)))
    minus_square = subtract_product(broadcast(0.0), s, s)
    series = broadcast(0.0)
    for k in range(len(ATANH_TERMS)):
        series = subtract_product(broadcast(ATANH_TERMS[k]), minus_square, series)
    twice = add(s, s)
    result = subtract_product(twice, twice, multiply(minus_square, series))
    for part in (LOG_2[1], LOG_2[0]):
        result = subtract_product(result, exponent, broadcast(-part))
    return result


@subroutine
def _extreme_for_log(x: Lanes) -> int:
    """A bit for each lane that is huge, tiny or negative."""
    huge = bits_not_below(x, LARGEST_NUMBER)
    tiny = ALL_LANES & ~bits_not_below(x, 1.0 / LARGEST_NUMBER)
    negative = nonzero_bits(subtract(x, larger_magnitude(broadcast(0.0), x)))
    return int(huge | tiny | negative)


@subroutine
def exponentials(op: int, values: Floats, source: int, target: int, count: int) -> None:
    for j in range(0, count, WIDTH):
        x = load(values, source + j)
        if op == ops.EXP:
            store(values, target + j, _exp(x))
            extreme = bits_not_below(x, LARGEST_POWER)
        elif op == ops.TANH:
            store(values, target + j, _tanh(x))
            extreme = bits_not_below(x, LARGEST_POWER / 2)
        else:
            store(values, target + j, _log(x))
            extreme = _extreme_for_log(x)
        while extreme:
            k = lowest_bit(extreme)
            values[target + j + k] = ops.compute(op, lane(x, k), 0.0)
            extreme -= 1 << k
