"""Single pivots without children, such as the variables of a separable cost. Many matrices consist mostly of them.

Such a pivot needs no front. Its column of L is its own entries, and its parent gets those in place of their products.
"""

from casppd.arrays import Floats
from casppd.compilation import subroutine
from casppd.linalg.lanes import WIDTH, broadcast, load, store, subtract_product
from casppd.linalg.memory import RANK_ONE, Stack
from casppd.linalg.pivots import Factor, Front
from casppd.linalg.small_fronts import LARGEST_SMALL_FRONT
from casppd.linalg.symbolic import AssemblyTree


@subroutine
def is_leaf(tree: AssemblyTree, node: int) -> bool:
    entries = tree.entry_start[node + 1] - tree.entry_start[node]
    return tree.pivot_count[node] == 1 and tree.child_count[node] == 0 and 0 < entries < LARGEST_SMALL_FRONT


@subroutine
def eliminate_leaf(
    tree: AssemblyTree,
    node: int,
    values: Floats,
    pivot: float,
    threshold: float,
    factor: Factor,
    position: int,
    stack: Stack,
) -> bool:
    """Write its column and push its update. False, and nothing has changed, if it is unstable or there is no room."""
    first, count = tree.entry_start[node], tree.entry_start[node + 1] - tree.entry_start[node]
    start, top, value_top = factor.start[position], stack.top[0], stack.top[1]
    if (
        start + count > len(factor.row)
        or position >= len(factor.pivot)
        or max(top, value_top) + count + 2 > len(stack.value)
    ):
        return False
    inverse = 1.0 / pivot
    is_stable = True
    for k in range(count):
        entry = values[tree.entry_source[first + k]]
        is_stable &= abs(pivot) > threshold * abs(entry)
        factor.row[start + k] = stack.member[top + k] = tree.entry_row[first + k]
        factor.value[start + k] = entry * inverse
        stack.value[value_top + k] = entry
    if not is_stable:
        return False
    factor.pivot[position] = tree.member[tree.member_start[node]]
    factor.start[position + 1] = start + count
    factor.inverse[position] = stack.value[value_top + count] = inverse
    factor.coupling[position] = 0.0
    stack.member[top + count] = RANK_ONE
    stack.member[top + count + 1] = count
    stack.top[0] = top + count + 2
    stack.top[1] = value_top + count + 1
    return True


@subroutine
def pop_leaf(front: Front, stride: int, is_small: bool, stack: Stack, dense: Floats) -> None:
    """Subtract the topmost update from the front. A row may be listed twice. `dense` has room for a column."""
    matrix, local, value = front.matrix, front.touched, stack.value
    count = stack.member[stack.top[0] - 1]
    stack.top[0] = top = stack.top[0] - count - 2
    stack.top[1] = first = stack.top[1] - count - 1
    inverse = value[first + count]
    for k in range(count):
        local[k] = stack.place[stack.member[top + k]]
    if is_small and count > stride // WIDTH + 2:  # whole columns then take fewer instructions
        for row in range(0, stride, WIDTH):
            store(dense, row, broadcast(0.0))
        for k in range(count):
            dense[local[k]] += value[first + k]
        for k in range(count):
            column, multiplier = local[k] * stride, broadcast(value[first + k] * inverse)
            for row in range(0, stride, WIDTH):
                store(matrix, column + row, subtract_product(load(matrix, column + row), load(dense, row), multiplier))
    else:
        # In a large front this also writes the upper triangle, which is never read.
        for k in range(count):
            column, scaled = local[k] * stride, value[first + k] * inverse
            for other in range(count):
                matrix[column + local[other]] -= scaled * value[first + other]
