"""exp, tanh and log in SIMD lanes, to a few units of rounding. Extreme arguments go to the C library."""

import math

from casppd.arrays import Floats
from casppd.compilation import intrinsic, subroutine
from casppd.derivatives.running.sines import ROUNDER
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
def exponentials(values: Floats, source: int, target: int, count: int, is_tanh: bool) -> None:
    one, rounder = broadcast(1.0), broadcast(ROUNDER)
    for j in range(0, count, WIDTH):
        given = load(values, source + j)
        r = powers = add(given, given) if is_tanh else given
        rounded = add(multiply(r, broadcast(1.0 / math.log(2.0))), rounder)
        for part in LOG_2:
            r = subtract_product(r, subtract(rounded, rounder), broadcast(part))
        minus_r, series, scale = multiply(r, broadcast(-1.0)), broadcast(0.0), _power_of_two(rounded)
        for k in range(len(EXP_TERMS)):
            series = subtract_product(broadcast(EXP_TERMS[k]), minus_r, series)
        excess = multiply(scale, subtract_product(r, multiply(r, minus_r), series))
        if is_tanh:
            less_one = add(excess, subtract(scale, one))
            store(values, target + j, divide(less_one, add(less_one, broadcast(2.0))))
        else:
            store(values, target + j, add(excess, scale))
        extreme = bits_not_below(powers, LARGEST_POWER)
        while extreme:
            k, extreme = lowest_bit(extreme), extreme & (extreme - 1)
            values[target + j + k] = math.tanh(lane(given, k)) if is_tanh else math.exp(lane(given, k))


@subroutine
def logarithms(values: Floats, source: int, target: int, count: int) -> None:
    """log(m) = 2 atanh(s), with s = (m - 1) / (m + 1)."""
    one, zero = broadcast(1.0), broadcast(0.0)
    for j in range(0, count, WIDTH):
        x = load(values, source + j)
        exponent = _nearest_exponent(x)
        mantissa = multiply(x, _power_of_two(subtract(broadcast(ROUNDER), exponent)))
        s = divide(subtract(mantissa, one), add(mantissa, one))
        minus_square, series, result = subtract_product(zero, s, s), zero, add(s, s)
        for k in range(len(ATANH_TERMS)):
            series = subtract_product(broadcast(ATANH_TERMS[k]), minus_square, series)
        result = subtract_product(result, result, multiply(minus_square, series))
        for part in (LOG_2[1], LOG_2[0]):
            result = subtract_product(result, exponent, broadcast(-part))
        store(values, target + j, result)
        extreme = bits_not_below(x, LARGEST_NUMBER) | ALL_LANES & ~bits_not_below(x, 1.0 / LARGEST_NUMBER)
        extreme |= nonzero_bits(subtract(x, larger_magnitude(zero, x)))
        while extreme:
            k, extreme = lowest_bit(extreme), extreme & (extreme - 1)
            values[target + j + k] = math.log(lane(x, k))
