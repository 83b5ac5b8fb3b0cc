"""Counting sort: the one way in which triplets become compressed rows or columns."""

from typing import Any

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
