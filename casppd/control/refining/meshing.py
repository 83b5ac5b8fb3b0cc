"""Choosing the next Radau mesh of a phase: raise degrees, split and merge."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from casppd.arrays import Flags, Floats
from casppd.control.meshes.spaces import Grid, gauss, locate, off_mesh, radau_grid
from casppd.control.results.error import Estimate
from casppd.control.results.trajectory import LEAST_SIZE, Trajectory
from casppd.control.stating.statement import Statement

LOWEST_DEGREE, HIGHEST_DEGREE = 3, 9
NEARLY_FAILING, AIM = 0.5, 0.1  # of the tolerance; both leave room for the solution to move
SLOWEST_DECAY = 0.5  # of the error with each degree, beyond which a function is not smooth on its element
MOST_PARTS = 5
NARROWEST = 1e-9  # of the phase
MERGEABLE, MOST_UNEQUAL = 0.01, 6.0  # of the tolerance; the ratio of two widths
GUESS_ERROR, MOST_DOUBLINGS = 1e-3, 4


class Mesh(NamedTuple):
    grid: Grid
    was_raised: Flags  # for each element, whether it is the same as before but for a higher degree


def new_mesh(grid: Grid) -> Mesh:
    return Mesh(grid, np.zeros(len(grid.degrees), bool))


def halved(grid: Grid) -> Grid:
    return radau_grid(np.union1d(grid.mesh, (grid.mesh[:-1] + grid.mesh[1:]) / 2), np.repeat(grid.degrees, 2))


def resolving_guess(statement: Statement, grid: Grid) -> Grid:
    """The grid, halved until its polynomials follow the guess for the states."""
    for _ in range(MOST_DOUBLINGS):
        finer = halved(grid)
        between = finer.states.positions()
        values, truth = (statement.guesses(each, "state") for each in (grid.states.positions(), between))
        off = np.abs(grid.states.evaluate(values, locate(grid.mesh, between)) - truth).mean(axis=1)
        sizes = np.maximum(np.abs(truth).max(axis=1), LEAST_SIZE * statement.stack("nominal", "state"))
        if (off <= GUESS_ERROR * sizes).all():
            break
        grid = finer
    return grid


def _improved(
    degree: int, smooth: float, at_junction: float, variation: float, was_raised: bool, aim: float
) -> list[int]:
    """The degrees of the equal parts that replace an element."""
    if at_junction > smooth or at_junction * AIM > aim:
        return [LOWEST_DEGREE] * min(MOST_PARTS, max(2, math.ceil(math.sqrt(max(at_junction, smooth) / aim))))
    decay = (smooth / max(variation, smooth)) ** (1 / degree)
    if decay < SLOWEST_DECAY and not was_raised:
        needed = degree + math.ceil(math.log(aim / smooth) / math.log(decay))
        if needed <= HIGHEST_DEGREE:
            return [needed]
        degree = max(degree, (degree + HIGHEST_DEGREE) // 2)
    elif was_raised:  # in vain, so it may hold a kink
        degree = max(LOWEST_DEGREE, (degree + LOWEST_DEGREE) // 2)
    return [max(degree, LOWEST_DEGREE)] * min(MOST_PARTS, max(2, math.ceil((smooth / aim) ** (1 / (degree + 1)))))


def _can_merge(trajectory: Trajectory, errors: Floats, tolerance: float) -> Flags:
    """For each element, whether one polynomial would do for it and the next."""
    grid, widths = trajectory.grid, np.diff(trajectory.grid.mesh)
    is_idle = np.maximum(errors[:-1], errors[1:]) <= MERGEABLE * tolerance
    breaks = np.concatenate(([0.0], trajectory.data.breaks, [1.0]))
    is_idle &= np.isin(grid.mesh[1:-1], off_mesh(grid.mesh, breaks, trajectory.data.tolerance))
    pairs = np.flatnonzero(is_idle & (np.abs(np.diff(np.log(widths))) <= math.log(MOST_UNEQUAL)))
    local, weights = gauss(2 * HIGHEST_DEGREE)
    positions = grid.mesh[pairs, None] + (widths[pairs] + widths[pairs + 1])[:, None] * local
    values = trajectory.functions(locate(grid.mesh, positions.ravel())) / trajectory.sizes[:, None]
    orders = np.arange(len(local))
    projection = legendre.legvander(2 * local - 1, orders[-1]) * weights[:, None] * (2 * orders + 1)
    coefficients = np.abs(values.reshape(len(values), *positions.shape) @ projection)
    is_lost = orders >= np.maximum(grid.degrees[pairs], grid.degrees[pairs + 1])[:, None]
    result = np.zeros(len(widths), bool)
    result[pairs] = (coefficients * is_lost).sum(axis=2).max(axis=0) <= AIM * tolerance
    return result


def refined(mesh: Mesh, trajectory: Trajectory, estimate: Estimate, tolerance: float) -> Mesh:
    points, degrees, errors = mesh.grid.mesh, mesh.grid.degrees.tolist(), estimate.total
    can_merge = _can_merge(trajectory, errors, tolerance)
    elements: list[tuple[float, int, bool]] = []  # start, degree, was raised
    k = 0
    while k < len(degrees):
        width, parts = points[k + 1] - points[k], [max(degrees[k : k + 1 + int(can_merge[k])])]
        if errors[k] > NEARLY_FAILING * tolerance and width > NARROWEST:
            smooth, at_junction, variation = (float(each[k]) for each in estimate)
            parts = _improved(degrees[k], smooth, at_junction, variation, bool(mesh.was_raised[k]), AIM * tolerance)
        is_raised = len(parts) == 1 and parts[0] > degrees[k] and not can_merge[k]
        elements += [(points[k] + width * j / len(parts), degree, is_raised) for j, degree in enumerate(parts)]
        k += 1 + int(can_merge[k])
    starts, new_degrees, was_raised = map(np.array, zip(*elements, strict=True))
    return Mesh(radau_grid(np.append(starts, 1.0), new_degrees), was_raised)
