"""The typical size of each variable. Its guess and its bounds give hints, which the derivatives must confirm.

A guess of 1e-20 may be a tiny quantity or rounding noise, and one of 1e5 a large quantity or a far origin. The slopes
at the guess and at a probe nearby tell them apart. A size is too large if the slopes change much within a small share
of it. It is too small if they hardly change at all, or if other terms dwarf the variable's. The objective counts as a
row.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, Flags, Floats, Indices
from casppd.compilation import intrinsic, kernel, subroutine
from casppd.solver.state.form import Sizes, Units, distance_travelled
from casppd.solver.state.placement import SQRT_2

MODERATE = 10.0  # a number within this factor of 1 is left as the user wrote it
PROBE = 1.0 / MODERATE  # the share of its size by which a variable is moved to see how the slopes change
DWARFED = 1e-2  # a term below this share of the largest in its row
SLIGHT_BEND = 1e-3  # a change of a slope over the variable's size, relative to the slope
STRONG_BEND = 0.3  # a change of a term on the way to the probe, relative to the largest in its row
FAR_BOUNDS = 1e5  # a width that may stand for none
SMALLEST_SCALE = 1e-40

_without_mantissa = intrinsic("without_mantissa")


class SlopePattern(NamedTuple):
    """Where the first derivatives lie: those of each row in turn, and then those of the objective."""

    start: Indices  # of each row, of the objective, and of nothing more
    column: Indices
    is_curved: Flags  # whether a variable has second derivatives


class Slopes(NamedTuple):
    """The first derivatives in the user's units, at the guess and at a probe nearby."""

    at_guess: Floats
    at_probe: Floats


class Hints(NamedTuple):
    """What the guess and the bounds suggest for the size of each free variable."""

    unit: Floats  # 1, unless the user has stated a size
    least: Floats
    likely: Floats
    most: Floats


@subroutine
def power_of_two(value: float) -> float:
    """The nearest one. Scaling by it costs no rounding."""
    value = min(max(value, SMALLEST_SCALE), 1.0 / SMALLEST_SCALE)
    return float(_without_mantissa(value * SQRT_2))


@subroutine
def steeper_slope(slopes: Slopes, entry: int) -> float:
    """A slope that vanishes at the guess by chance does not do so at the probe, where it may be undefined instead."""
    at_guess = abs(slopes.at_guess[entry])
    at_probe = abs(slopes.at_probe[entry])
    return at_probe if at_guess < at_probe < np.inf else at_guess


@subroutine
def largest_term(pattern: SlopePattern, slopes: Slopes, size: Floats, row: int) -> float:
    """How far one variable moves the row over its size, by the slopes at the guess."""
    term = 0.0
    for entry in range(pattern.start[row], pattern.start[row + 1]):
        term = max(term, abs(slopes.at_guess[entry]) * size[pattern.column[entry]])
    return term


@kernel
def read_hints(guess: Floats, lower: Floats, upper: Floats, free: Indices, is_curved: Flags, hints: Hints) -> bool:
    """Return whether any size is likely to be above the user's unit. Only a curved variable can show that."""
    is_any_large = False
    for j in range(len(free)):
        unit = hints.unit[j]
        low, high, given = lower[free[j]] / unit, upper[free[j]] / unit, guess[j] / unit
        width = high - low
        inside = abs(min(max(given, low), high))
        nearest_bound = min(abs(low) or np.inf, abs(high) or np.inf)
        magnitude = inside or abs(given) or (nearest_bound if nearest_bound < np.inf else 1.0)

        least = magnitude if magnitude < 1.0 / MODERATE else 1.0
        hints.least[j] = hints.likely[j] = unit * power_of_two(min(least, width))
        most = max(1.0, magnitude / MODERATE, width / MODERATE if width < np.inf else 0.0)
        hints.most[j] = unit * power_of_two(min(most, width))
        is_far = width > max(FAR_BOUNDS, inside / DWARFED)
        likely = power_of_two(min(max(inside, 0.0 if is_far else width) / MODERATE, width))
        if is_curved[j] and likely > 1.0:
            hints.likely[j] = unit * likely
            is_any_large = True
    return is_any_large


@kernel
def refute_sizes(pattern: SlopePattern, slopes: Slopes, hints: Hints, size: Floats) -> None:
    """Give up the likely sizes in each row that bends strongly on the way to the probe."""
    for row in range(len(pattern.start) - 1):
        limit = STRONG_BEND * largest_term(pattern, slopes, hints.likely, row)
        is_straight = True
        for entry in range(pattern.start[row], pattern.start[row + 1]):
            change = abs(slopes.at_probe[entry] - slopes.at_guess[entry])
            is_straight &= change * hints.likely[pattern.column[entry]] <= limit
        if not is_straight:
            for entry in range(pattern.start[row], pattern.start[row + 1]):
                size[pattern.column[entry]] = hints.least[pattern.column[entry]]


@kernel
def raise_sizes(
    pattern: SlopePattern, slopes: Slopes, violation: Floats, hints: Hints, size: Floats, needed: Floats, bend: Floats
) -> bool:
    """Raise the sizes that the derivatives show to be too small, as far as the hints allow. Return whether any were.

    Up to the user's unit, it is enough that one row dwarfs the variable. Beyond it, all its rows must. `needed` is
    left with the least size at which it would lead a row, and `bend` with the largest relative change of its slopes.
    """
    unit, most = hints.unit, hints.most
    has_grown = False
    for j in range(len(most)):
        needed[j] = np.inf
        bend[j] = 0.0
    for row in range(len(violation)):
        leading = max(violation[row], largest_term(pattern, slopes, size, row))
        has_one_variable = pattern.start[row + 1] - pattern.start[row] == 1
        for entry in range(pattern.start[row], pattern.start[row + 1]):
            j = pattern.column[entry]
            slope = steeper_slope(slopes, entry)
            if slope == 0.0:
                continue
            bend[j] = max(bend[j], abs(slopes.at_probe[entry] - slopes.at_guess[entry]) / slope)
            if not has_one_variable or leading > slope * size[j]:
                needed[j] = min(needed[j], leading / slope)
            if size[j] < min(unit[j], most[j], DWARFED * leading / slope):
                size[j] = power_of_two(min(unit[j], most[j], leading / slope))
                has_grown = True
    for j in range(len(most)):
        wanted = needed[j] if needed[j] < np.inf else unit[j]
        if size[j] > DWARFED * wanted:
            wanted = 0.0
        if pattern.is_curved[j] and bend[j] < SLIGHT_BEND * PROBE:
            # Over this distance its slopes would change by as much as they are, unless rounding has hidden the change.
            is_measurable = SLIGHT_BEND * bend[j] > EPSILON
            wanted = max(wanted, size[j] * PROBE / bend[j] if is_measurable else unit[j])
        # A large hint is followed in stages, so that the next probe can show the model to bend.
        wanted = power_of_two(min(wanted, most[j], max(unit[j], size[j]) / SLIGHT_BEND))
        if wanted > size[j]:
            size[j] = wanted
            has_grown = True
    return has_grown


@kernel
def grow_sizes(sizes: Sizes, units: Units, z: Floats, size: Floats) -> None:
    """The sizes at a later iterate, whose variables may have travelled far."""
    for j in range(len(z)):
        travelled = distance_travelled(sizes, units, z, j) * units.variable[j]
        size[j] = power_of_two(max(sizes.variable[j], travelled / MODERATE))
