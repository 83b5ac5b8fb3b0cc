"""Counting sort, by which triplets become compressed rows, and duplicates among them become one."""

from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Indices, Integers, as_indices
from casppd.compilation import kernel


@kernel
def _sort(keys: Indices, starts: Integers, members: Indices) -> None:
    for key in keys:
        starts[key + 2] += 1
    for group in range(2, len(starts)):
        starts[group] += starts[group - 1]
    for item in range(len(keys)):
        members[starts[keys[item] + 1]] = item
        starts[keys[item] + 1] += 1


def group_by(keys: Any, groups: int) -> tuple[Integers, Indices]:
    """Return (starts, members): the positions with key k are members[starts[k] : starts[k + 1]], in order."""
    starts, members = np.zeros(groups + 2, np.int64), np.empty(len(keys), np.uint32)
    _sort(as_indices(keys), starts, members)
    return starts[:-1], members


class Triplets(NamedTuple):
    row: Indices
    column: Indices


@kernel
def _merge(starts: Integers, members: Indices, column: Indices, last: Indices, slot: Indices, out: Triplets) -> int:
    count = 0
    for row in range(len(starts) - 1):
        first = count
        for k in range(starts[row], starts[row + 1]):
            own = column[members[k]]
            if not first <= last[own] < count:
                out.row[count], out.column[count], last[own] = row, own, count
                count += 1
            slot[members[k]] = last[own]
    return count


def merge(parts: list[tuple[Indices, Indices]], size: int) -> tuple[Triplets, list[Indices]]:
    """The distinct entries, row by row in order of appearance, and for each part where its own have gone."""
    row, column = (np.concatenate([as_indices([]), *(part[k] for part in parts)]) for k in (0, 1))
    slot, out = np.empty(len(row), np.uint32), Triplets(np.empty(len(row), np.uint32), np.empty(len(row), np.uint32))
    count = _merge(*group_by(row, size), column, np.full(size, 2**32 - 1, np.uint32), slot, out)
    ends = np.cumsum([0, *(len(part[0]) for part in parts)]).tolist()
    return Triplets(out.row[:count].copy(), out.column[:count].copy()), list(
        map(slot.__getitem__, map(slice, ends, ends[1:]))
    )
