"""The covariance of what a solution reads, from that of the transcription's unknowns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats, Integers
from casppd.control.meshes.spaces import Places
from casppd.control.results.solution import Reading
from casppd.control.results.trajectory import Trajectory
from casppd.control.transcribing.segment import Block, Segment
from casppd.derivatives.powers import safe_jacobian

STEP = 1e-5  # of the differences, relative to an unknown's size; they are exact but for shooting and free times


class Solved(NamedTuple):
    """What is needed of a transcription, at its solution."""

    x: Floats
    sizes: Floats  # of x
    segments: list[Segment]
    variables: Block
    trajectory_at: Callable[[Segment, Floats], Trajectory]
    total_slopes: Callable[[], sparse.csr_matrix]


def _groups(solved: Solved, segment: Segment, elements: Integers) -> Iterator[tuple[Integers, Integers]]:
    """Unknowns that can be moved at once, since no element has two of them; and the one that each element has."""
    for block, space in ((segment.states, segment.grid.states), (segment.inputs, segment.grid.inputs)):
        period = len(space.nodes(int(space.degrees.max())))
        first = space.first_coefficients(elements)
        for row in block.index:
            for offset in range(period):
                own = first + (offset - first) % period
                yield row[offset::period], row[np.where(own < len(row), own, first)]
    for unknown in solved.variables.index.ravel():
        yield np.array([unknown]), np.full(len(elements), unknown)


def _inputs(solved: Solved, segment: Segment, x: Floats, reading: Reading) -> Floats:
    """The functions, the rates and the free variables at the reading's times, from the elements that hold these now."""
    before, places, moved = reading.trajectory, reading.places, solved.trajectory_at(segment, x)
    if moved.horizon:
        delay = moved.times(places) - before.times(places)
        places = Places(places.element, places.local - delay / moved.horizon / np.diff(moved.grid.mesh)[places.element])
    _, functions, rates, _ = moved.pointwise_arguments(places)
    return np.vstack((functions, rates, solved.variables.values(x).repeat(len(places.local), axis=1)))


def _slopes(solved: Solved, reading: Reading, totals: ca.MX, known: Floats) -> sparse.csr_matrix:
    """By x, with a row for each entry of the expression at each of the reading's times."""
    trajectory, expression, places, _ = reading
    statement = trajectory.statement
    segment = solved.segments[statement.number]
    _, functions, rates, _ = statement.pointwise_inputs()
    symbols = ca.vertcat(functions, rates, statement.stack("symbol", "variable"))

    def evaluated(by: ca.MX) -> Floats:
        jacobian = ca.substitute(ca.densify(safe_jacobian(ca.vec(expression), by)), totals, ca.MX(known))
        values = trajectory.evaluate(jacobian, places)
        return values.reshape(by.numel(), expression.numel(), len(places.local)).transpose(1, 2, 0)

    by_inputs = evaluated(symbols)
    rows = np.arange(expression.numel() * len(places.local))
    slopes = sparse.csr_matrix((len(rows), len(solved.x)))
    for group, owners in _groups(solved, segment, places.element):
        step = np.zeros(len(solved.x))
        step[group] = STEP * solved.sizes[group]
        change = _inputs(solved, segment, solved.x + step, reading) - _inputs(solved, segment, solved.x - step, reading)
        values = np.einsum("eti,it->et", by_inputs, change) / (2 * STEP * solved.sizes[owners])
        slopes += sparse.csr_matrix((values.ravel(), (rows, np.tile(owners, expression.numel()))), slopes.shape)
    if ca.depends_on(expression, totals):
        slopes += sparse.csr_matrix(evaluated(totals).reshape(len(rows), -1)) @ solved.total_slopes()
    return slopes


def slopes_of(solved: Solved, readings: list[Reading], totals: ca.MX, known: Floats) -> sparse.csr_matrix:
    """In the order of the flattened values. `known` are the values of the totals."""
    count = len(readings[0].is_chosen)
    parts = [_slopes(solved, reading, totals, known) for reading in readings]
    entries = np.arange(readings[0].expression.numel())[:, None]
    numbers = np.concatenate([(entries * count + np.flatnonzero(each.is_chosen)).ravel() for each in readings])
    return sparse.vstack(parts, "csr")[np.argsort(numbers)]
