"""sin, cos and tan in SIMD lanes, to a few units of rounding. The C library takes five times as long, one by one."""

import math

from casppd.arrays import Floats
from casppd.compilation import Lanes, subroutine
from casppd.derivatives.scalar import operations as ops
from casppd.linalg.lanes import (
    WIDTH,
    add,
    bits_not_below,
    broadcast,
    divide,
    lane,
    load,
    lowest_bit,
    multiply,
    store,
    subtract,
    subtract_product,
    zero_unless,
)

LARGEST_ANGLE = 1e5  # up to which a whole number of quarter turns times the first two parts below is exact
QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)  # Cody and Waite 1980
ROUNDER = 1.5 * 2.0**52  # adding it and taking it away leaves the nearest whole number
# Of 1 - sin(r) / r and 1 - cos(r), in Horner's order for powers of -r^2. They suffice up to pi / 4.
SINE_TERMS = tuple(1.0 / math.factorial(power) for power in range(17, 2, -2))
COSINE_TERMS = tuple(1.0 / math.factorial(power) for power in range(16, 1, -2))


@subroutine
def scaled(x: Lanes, factor: float) -> Lanes:
    return multiply(x, broadcast(factor))


@subroutine
def _nearest_whole(x: Lanes) -> Lanes:
    return subtract(add(x, broadcast(ROUNDER)), broadcast(ROUNDER))


@subroutine
def _half(whole: Lanes) -> Lanes:
    """Rounded down."""
    return _nearest_whole(subtract(scaled(whole, 0.5), broadcast(0.25)))


@subroutine
def _parity(whole: Lanes) -> Lanes:
    """1 where the number is odd, and 0 where it is even."""
    return subtract_product(whole, _half(whole), broadcast(2.0))


@subroutine
def _choose(bit: Lanes, if_one: Lanes, if_zero: Lanes) -> Lanes:
    """As a difference, which keeps the sign of a zero."""
    is_zero = subtract(broadcast(1.0), bit)
    return subtract(zero_unless(is_zero, if_zero), zero_unless(bit, scaled(if_one, -1.0)))


@subroutine
def _sine_and_cosine(rest: Lanes) -> tuple[Lanes, Lanes]:
    square = multiply(rest, rest)
    sine = cosine = broadcast(0.0)
    for k in range(len(SINE_TERMS)):
        sine = subtract_product(broadcast(SINE_TERMS[k]), square, sine)
        cosine = subtract_product(broadcast(COSINE_TERMS[k]), square, cosine)
    one = broadcast(1.0)
    return multiply(rest, subtract_product(one, square, sine)), subtract_product(one, square, cosine)


@subroutine
def _of_moderate_angles(op: int, angles: Lanes) -> Lanes:
    """Each is a whole number of quarter turns and a rest. An odd number swaps the sine and the cosine."""
    turns = _nearest_whole(scaled(angles, 2.0 / math.pi))
    rest = angles
    for part in QUARTER_TURN:
        rest = subtract_product(rest, turns, broadcast(part))
    sine, cosine = _sine_and_cosine(rest)
    if op == ops.TAN:
        is_odd = _parity(turns)
        return divide(_choose(is_odd, scaled(cosine, -1.0), sine), _choose(is_odd, sine, cosine))
    if op == ops.COS:
        turns = add(turns, broadcast(1.0))
    sign = subtract_product(broadcast(1.0), _parity(_half(turns)), broadcast(2.0))
    return multiply(_choose(_parity(turns), cosine, sine), sign)


@subroutine
def sines(op: int, values: Floats, source: int, target: int, count: int) -> None:
    for j in range(0, count, WIDTH):
        angles = load(values, source + j)
        store(values, target + j, _of_moderate_angles(op, angles))
        large = bits_not_below(angles, LARGEST_ANGLE)
        while large:
            k = lowest_bit(large)
            values[target + j + k] = ops.compute(op, lane(angles, k), 0.0)
            large -= 1 << k
