"""The multifrontal method: assemble each front, eliminate what is stable, and pass the rest to its parent."""

import enum
from typing import NamedTuple

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel, subroutine, threaded_kernel
from casppd.linalg.frontal import NO_ROOM, eliminate
from casppd.linalg.lanes import WIDTH, add, broadcast, count_bits, load, lowest_bit, padded, store
from casppd.linalg.leaves import eliminate_leaf, is_leaf, pop_leaf
from casppd.linalg.memory import RANK_ONE, Budget, Room, Stack, Workspace
from casppd.linalg.pivots import NEGATIVES, PIVOTS, Factor, Front
from casppd.linalg.small_fronts import LARGEST_SMALL_FRONT, eliminate_small
from casppd.linalg.symbolic import AssemblyTree
from casppd.linalg.updates import COLUMNS, Updater

SINGULAR = -1  # in place of a count of negative pivots
DELAY_ALLOWANCE = 48  # pivots that a front takes from its children, beyond as many as it has rows


class Outcome(enum.IntEnum):
    DONE, SINGULAR, FRONT_FULL, FACTOR_FULL, STACK_FULL = range(5)


class Source(NamedTuple):
    tree: AssemblyTree
    values: Floats
    diagonal: Floats


def make_room(outcome: Outcome, room: Room, workspace: Workspace, budget: Budget) -> None:
    if outcome is Outcome.FACTOR_FULL:
        room.enlarge(budget)
    elif outcome is Outcome.FRONT_FULL:
        workspace.enlarge_front(budget)
    else:
        workspace.enlarge_stack(budget)


@subroutine
def _list_front(tree: AssemblyTree, node: int, member: Indices, stack: Stack) -> tuple[int, int]:
    """List a front's rows: own pivots, its children's delayed ones, the rest. Return (candidates, size)."""
    first, pivots = tree.member_start[node], tree.pivot_count[node]
    size, top = 0, stack.top[0]
    for k in range(pivots):
        member[k] = tree.member[first + k]
        size += 1
    for _ in range(tree.child_count[node]):
        delayed = stack.member[top - 2]
        top -= stack.member[top - 1] + 2
        for k in range(0 if delayed == RANK_ONE else delayed):
            member[size] = stack.member[top + k]
            size += 1
    candidates = size
    for k in range(first + pivots, tree.member_start[node + 1]):
        member[size] = tree.member[k]
        size += 1
    for k in range(size):
        stack.place[member[k]] = k
    return candidates, size


@subroutine
def _assemble(
    tree: AssemblyTree,
    node: int,
    values: Floats,
    diagonal: Floats,
    front: Front,
    place: Indices,
    stride: int,
    size: int,
) -> None:
    """Begin a front with the matrix's own entries."""
    matrix, member, is_small = front.matrix, front.member, size <= LARGEST_SMALL_FRONT
    for column in range(1 if is_small else size):
        for at in range(column * stride + (column & -WIDTH), stride * (size if is_small else column + 1), WIDTH):
            store(matrix, at, broadcast(0.0))
    for k in range(tree.pivot_count[node]):
        matrix[k * stride + k] = diagonal[member[k]]
    for k in range(tree.entry_start[node], tree.entry_start[node + 1]):
        row, column = place[tree.entry_row[k]], place[tree.entry_column[k]]
        total = matrix[column * stride + row] + values[tree.entry_source[k]]
        matrix[column * stride + row] = total
        if is_small:
            matrix[row * stride + column] = total


@subroutine
def _add_column(value: Floats, source: int, local: Indices, first: int, end: int, matrix: Floats, target: int) -> None:
    """matrix[target + local[row]] += value[source + row], for rising places `local`."""
    whole = first + (end - first) % WIDTH
    for row in range(first, whole):
        matrix[target + local[row]] += value[source + row]
    for row in range(whole, end, WIDTH):
        if local[row + WIDTH - 1] - local[row] == WIDTH - 1:
            store(matrix, target + local[row], add(load(matrix, target + local[row]), load(value, source + row)))
        else:
            for k in range(WIDTH):
                matrix[target + local[row + k]] += value[source + row + k]


@subroutine
def _pop_child(front: Front, stride: int, is_small: bool, stack: Stack) -> None:
    """Add the topmost contribution to the front."""
    matrix, local, value = front.matrix, front.touched, stack.value
    top, value_top = stack.top[0], stack.top[1]
    size, delayed = stack.member[top - 1], stack.member[top - 2]
    top -= size + 2
    value_top -= size * (size + 1) // 2
    for k in range(size):
        local[k] = stack.place[stack.member[top + k]]
    source = value_top
    for column in range(size):
        own = local[column]
        if is_small or column < delayed:  # only delayed pivots come in another order than the parent's
            for row in range(column, size):
                here, mirrored = own * stride + local[row], local[row] * stride + own
                matrix[here] = matrix[mirrored] = matrix[min(here, mirrored)] + value[source + row - column]
        else:
            _add_column(value, source - column, local, column, size, matrix, own * stride)
        source += size - column
    stack.top[0], stack.top[1] = top, value_top


@subroutine
def _push(front: Front, stride: int, left: int, delayed: int, stack: Stack) -> None:
    """Pass on the rows that `front.touched` lists."""
    matrix, local, value, last = front.matrix, front.touched, stack.value, left - 1
    top, value_top = stack.top[0], stack.top[1]
    for column in range(left):
        stack.member[top + column], start = front.member[local[column]], local[column] * stride
        if local[column] + last - column == local[last]:  # the rows are adjacent
            for row in range(left - column):
                value[value_top + row] = matrix[start + local[column] + row]
        else:
            for row in range(column, left):
                value[value_top + row - column] = matrix[start + local[row]]
        value_top += left - column
    stack.member[top + left], stack.member[top + left + 1] = delayed, left
    stack.top[0], stack.top[1] = top + left + 2, value_top


@subroutine
def _eliminate(
    front: Front,
    factor: Factor,
    stride: int,
    size: int,
    candidates: int,
    position: int,
    threshold: float,
    most_left: int,
    updater: Updater,
) -> tuple[int, int]:
    """Return the numbers of pivots and of negative ones, and list the other rows in `front.touched`."""
    if size <= LARGEST_SMALL_FRONT:
        if factor.start[position] + candidates * size - candidates * (candidates - 1) // 2 > len(factor.row):
            return NO_ROOM, 0
        alive, negatives = eliminate_small(front, factor, stride, size, candidates, position, threshold, most_left)
        done = size - count_bits(alive)
        for k in range(size - done):
            front.touched[k], alive = lowest_bit(alive), alive & (alive - 1)
    else:
        done, negatives = eliminate(front, factor, stride, size, candidates, position, threshold, most_left, updater)
        for k in range(0 if done == NO_ROOM else size - done):
            front.touched[k] = done + k
    return done, negatives


@kernel
def begin(factor: Factor, stack: Stack) -> None:
    for k in range(len(factor.used)):
        factor.used[k] = 0
    stack.top[0] = stack.top[1] = 0


@kernel
def factorise_fronts(
    source: Source,
    first: int,
    last: int,
    threshold: float,
    most_negatives: int,
    factor: Factor,
    workspace: Workspace,
    updater: Updater,
) -> Outcome:
    """Go on from what the factor and the stack hold. It is done early above `most_negatives`."""
    tree, front, stack, count = source.tree, workspace.front, workspace.stack, factor.used
    position = count[PIVOTS]
    for node in range(first, last):
        stack.delayed[tree.parent[node]] = 0
    for node in range(first, last):
        if is_leaf(tree, node):
            pivot = source.diagonal[tree.member[tree.member_start[node]]]
            if eliminate_leaf(tree, node, source.values, pivot, threshold, factor, position, stack):
                position += 1
                count[NEGATIVES] += pivot < 0.0
                continue
        candidates, size = _list_front(tree, node, front.member, stack)
        stride = padded(size)
        if stride * (stride + COLUMNS) > len(front.matrix):
            return Outcome.FRONT_FULL
        if position + candidates > len(factor.pivot):
            return Outcome.FACTOR_FULL
        _assemble(tree, node, source.values, source.diagonal, front, stack.place, stride, size)
        for _ in range(tree.child_count[node]):
            if stack.member[stack.top[0] - 2] == RANK_ONE:
                pop_leaf(front, stride, size <= LARGEST_SMALL_FRONT, stack, workspace.dense)
            else:
                _pop_child(front, stride, size <= LARGEST_SMALL_FRONT, stack)

        # Delays could otherwise pile up until one front holds most of the matrix.
        parent = tree.parent[node]
        room = DELAY_ALLOWANCE + tree.member_start[parent + 1] - tree.member_start[parent]
        most_left = room - stack.delayed[parent] if size > candidates else 0
        done, found = _eliminate(front, factor, stride, size, candidates, position, threshold, most_left, updater)
        if done == NO_ROOM:
            return Outcome.FACTOR_FULL
        stack.delayed[parent] += candidates - done
        position += done
        count[NEGATIVES] += found
        if count[NEGATIVES] > most_negatives:
            break
        if candidates - done > most_left:
            return Outcome.SINGULAR
        if size > candidates:  # not a root
            left = size - done
            if stack.top[0] + left + 2 > len(stack.member) or stack.top[1] + left * (left + 1) // 2 > len(stack.value):
                return Outcome.STACK_FULL
            _push(front, stride, left, candidates - done, stack)
    count[PIVOTS] = position
    return Outcome.DONE


@threaded_kernel
def factorise_fronts_alone(
    source: Source,
    first: int,
    last: int,
    threshold: float,
    most_negatives: int,
    factor: Factor,
    workspace: Workspace,
    updater: Updater,
) -> Outcome:
    """While other threads run. The updater must have no crew, since that is Python."""
    return factorise_fronts(source, first, last, threshold, most_negatives, factor, workspace, updater)
