"""Cutting an assembly tree into parts that threads can factorise at once. The cuts depend on the tree alone."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from casppd.arrays import Floats, FloatTable, Indices, Integers
from casppd.compilation import kernel
from casppd.linalg.symbolic import AssemblyTree, front_cost

GRAIN = 1 / 12  # of all work: a subtree with less is not cut
LEAST_BRANCH = GRAIN / 4
SUBTREE, HEAVIEST_CHILD, ALL_CHILDREN = range(3)


@dataclass(eq=False)
class Part:
    """The fronts `before`, then what the inputs pass on, then the fronts `after`. It passes on to one front."""

    before: range
    after: range
    work: float  # its share
    inputs: list["Part"] = field(default_factory=list)

    def __iter__(self) -> Iterator["Part"]:
        for each in self.inputs:
            yield from each
        yield self

    @property
    def level(self) -> int:
        return max((each.level + 1 for each in self.inputs), default=0)

    @property
    def critical_path(self) -> float:
        return self.work + max((each.critical_path for each in self.inputs), default=0.0)


@kernel
def _weigh(tree: AssemblyTree, first: Integers, until: Floats, work: FloatTable) -> None:
    """For each front: where its subtree begins, the work of all earlier fronts, and that of its subtree."""
    for node in range(len(tree.parent)):
        pivots, parent = tree.pivot_count[node], tree.parent[node]
        own = front_cost(float(pivots), float(tree.member_start[node + 1] - tree.member_start[node] - pivots))
        until[node + 1], work[SUBTREE, node] = until[node] + own, work[ALL_CHILDREN, node] + own
        if parent != node:
            first[parent] = min(first[parent], first[node])
            work[ALL_CHILDREN, parent] += work[SUBTREE, node]
            work[HEAVIEST_CHILD, parent] = max(work[HEAVIEST_CHILD, parent], work[SUBTREE, node])


def cut(tree: AssemblyTree) -> list[Part]:
    """The parts that hold the roots."""
    count = len(tree.parent)
    first, until, work = np.arange(count, dtype=np.int64), np.zeros(count + 1), np.zeros((3, count))
    _weigh(tree, first, until, work)
    until, work = until / until[-1], work / until[-1]
    is_heavy = work[SUBTREE] > GRAIN
    forks = (is_heavy & (work[ALL_CHILDREN] - work[HEAVIEST_CHILD] >= LEAST_BRANCH)).nonzero()[0]

    def of_siblings(roots: Indices | Integers) -> list[Part]:
        """Light ones are grouped."""
        is_cut = is_heavy[roots[:-1]] | is_heavy[roots[1:]] | (np.diff(until[roots + 1] // GRAIN) > 0)
        return [
            of_range(int(first[group[0]]), int(group[-1]) + 1) for group in np.split(roots, is_cut.nonzero()[0] + 1)
        ]

    def of_range(begin: int, end: int) -> Part:
        inside = forks[(begin <= forks) & (forks < end)]
        if not len(inside):
            return Part(range(begin, end), range(0), until[end] - until[begin])
        fork = int(inside[-1])
        below = int(first[fork])
        children = of_siblings(below + (tree.parent[below:fork] == fork).nonzero()[0])
        own = until[below] - until[begin] + until[end] - until[fork]
        return Part(range(begin, below), range(fork, end), own, children)

    return of_siblings((tree.parent == np.arange(count)).nonzero()[0])
