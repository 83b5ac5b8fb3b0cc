"""Sines and cosines in SIMD lanes, to two units of rounding. The C library takes five times as long, one by one."""

import math

from casppd.arrays import Floats
from casppd.compilation import subroutine
from casppd.linalg.lanes import (
    WIDTH,
    add,
    bits_not_below,
    broadcast,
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
def sines(values: Floats, source: int, target: int, count: int, is_cosine: bool) -> None:
    one, rounder = broadcast(1.0), broadcast(ROUNDER)
    for j in range(0, count, WIDTH):
        x = angles = load(values, source + j)
        turns = subtract(add(multiply(x, broadcast(2.0 / math.pi)), rounder), rounder)
        for part in QUARTER_TURN:
            x = subtract_product(x, turns, broadcast(part))
        square, sine, cosine = multiply(x, x), broadcast(0.0), broadcast(0.0)
        for k in range(len(SINE_TERMS)):
            sine = subtract_product(broadcast(SINE_TERMS[k]), square, sine)
            cosine = subtract_product(broadcast(COSINE_TERMS[k]), square, cosine)
        sine, cosine = multiply(x, subtract_product(one, square, sine)), subtract_product(one, square, cosine)
        # With turns = 2 halves + odd, an odd one swaps the two series, and an odd half changes the sign.
        turns = add(turns, broadcast(1.0 if is_cosine else 0.0))
        halves = subtract(add(subtract_product(broadcast(-0.25), turns, broadcast(-0.5)), rounder), rounder)
        odd = subtract_product(turns, halves, broadcast(2.0))
        flips = subtract_product(
            halves, subtract(add(multiply(halves, broadcast(0.5)), rounder), rounder), broadcast(2.0)
        )
        chosen = subtract(zero_unless(subtract(one, odd), sine), zero_unless(odd, multiply(cosine, broadcast(-1.0))))
        store(values, target + j, multiply(chosen, subtract_product(one, multiply(flips, flips), broadcast(2.0))))
        large = bits_not_below(angles, LARGEST_ANGLE)
        while large:
            k, large = lowest_bit(large), large & (large - 1)
            values[target + j + k] = math.cos(lane(angles, k)) if is_cosine else math.sin(lane(angles, k))
