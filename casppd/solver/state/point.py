"""Bounds, primal-dual points, and moving a point without leaving the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel

# Closer to a bound than this, relatively, z - bound has lost digits, and the gap is the better record.
NEAR_BOUND = 1e-4
# A bound multiplier stays within this factor of tau / gap (Waechter and Biegler 2006, equation 16).
MULTIPLIER_SPREAD = 1e10
SMALLEST_GAP = 1e-100
FAR = 1e3  # a distance, as a multiple of a size


class Bounds(NamedTuple):
    """The finite bounds, one barrier term each:  gap = sign * (z[variable] - value) > 0."""

    variable: Indices
    sign: Floats
    value: Floats
    width: Floats  # to the opposite bound
    of_slack: Indices  # the first of each slack's one or two bounds


class Point(NamedTuple):
    """An iterate. The fields are views of `data`, so one assignment copies it."""

    data: Floats
    z: Floats
    y: Floats
    c: Floats
    gap: Floats
    mu: Floats
    f: Floats  # the scaled objective, then the user's


def new_point(n: int, m: int, bounds: int, allocate: Callable[[int], Floats] = np.zeros) -> Point:
    data = allocate(n + 2 * m + 2 * bounds + 2)
    c, gap = n + m, n + 2 * m
    return Point(data, data[:n], data[n:c], data[c:gap], data[gap : gap + bounds], data[gap + bounds : -2], data[-2:])


class Direction(NamedTuple):
    """A step in (z, y), and the bound multipliers to go with it."""

    step: Floats
    mu: Floats


@kernel
def push_inside(bounds: Bounds, z: Floats, gap: Floats, push: float) -> None:
    """Move z inside every bound by `push`, or by that share of a width below 1, and measure the gaps."""
    variable, sign, value, width = bounds.variable, bounds.sign, bounds.value, bounds.width
    for k in range(len(variable)):
        least = push * min(1.0, width[k])
        gap[k] = least
        if sign[k] * (z[variable[k]] - value[k]) < least:
            z[variable[k]] = value[k] + sign[k] * least
    for k in range(len(variable)):
        gap[k] = max(gap[k], sign[k] * (z[variable[k]] - value[k]))


@kernel
def longest_step(bounds: Bounds, gap: Floats, step: Floats) -> float:
    """The multiple of `step` that reaches a bound."""
    rate = 0.0
    for k in range(len(gap)):
        rate = max(rate, -bounds.sign[k] * step[bounds.variable[k]] / gap[k])
    return 1.0 / rate


@kernel
def move(bounds: Bounds, start: Point, direction: Direction, alpha: float, tau: float, end: Point) -> float:
    """end = start + alpha * direction. Return the largest relative change in z."""
    variable, sign, value = bounds.variable, bounds.sign, bounds.value
    step, n = direction.step, len(start.z)
    change = 0.0
    for j in range(n):
        end.z[j] = start.z[j] + alpha * step[j]
        change = max(change, abs(alpha * step[j]) / (1.0 + abs(start.z[j])))
    for i in range(len(start.y)):
        end.y[i] = start.y[i] + alpha * step[n + i]
    for k in range(len(variable)):
        j = variable[k]
        gap = max(start.gap[k] + alpha * sign[k] * step[j], SMALLEST_GAP)
        measured = sign[k] * (end.z[j] - value[k])
        if gap < NEAR_BOUND * abs(value[k]) or measured <= 0.0:
            end.z[j] = value[k] + sign[k] * gap
        else:
            gap = measured
        central = tau / gap
        end.gap[k] = gap
        end.mu[k] = min(max(direction.mu[k], central / MULTIPLIER_SPREAD), central * MULTIPLIER_SPREAD)
    return change
