"""The order of elimination and the pattern of L, for a factorisation that never pivots."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Integers, as_indices
from casppd.exporting.refusals import CannotExport
from casppd.linalg.grouping import group_by
from casppd.problem.ordering import minimum_degree
from casppd.problem.pairing import Pairs

MOST_ENTRIES = 5_000_000  # of L. Their tables would take some 100 MB of source.


class Factor(NamedTuple):
    """As `struct factor`."""

    unknown: Integers
    rank: Integers
    start: Integers
    row: Integers
    load_start: Integers
    load_entry: Integers
    update_start: Integers
    update_column: Integers
    update_slot: Integers


def _columns_of_l(size: int, earlier: Integers, later: Integers) -> list[list[int]]:
    """Each column hands its rows on to the first of them, which is its parent in the elimination tree."""
    below: list[set[int]] = [set() for _ in range(size)]
    for column, row in zip(earlier.tolist(), later.tolist(), strict=True):
        below[column].add(row)
    columns, entries = [], 0
    for column in range(size):
        rows = sorted(below[column] - {column})
        below[column].clear()
        if rows:
            below[rows[0]].update(rows)
        columns.append(rows)
        entries += len(rows)
        if entries > MOST_ENTRIES:
            raise CannotExport(f"the factor of its matrix has more than {MOST_ENTRIES:,} entries")
    return columns


def _order(size: int, rows: Integers, columns: Integers, pairs: Pairs) -> Integers:
    """By minimum degree, but an equality waits for its variable. By itself its pivot is -w, which costs nine digits."""
    is_edge = rows != columns
    turn = minimum_degree(size, as_indices(rows[is_edge]), as_indices(columns[is_edge])).argsort().astype(float)
    turn[pairs.row] = np.maximum(turn[pairs.row], turn[pairs.variable] + 0.5)
    return turn.argsort()


def symbolic_factor(size: int, rows: Integers, columns: Integers, pairs: Pairs) -> Factor:
    """Of a symmetric matrix with these entries in one triangle, and its diagonal."""
    unknown = _order(size, rows, columns, pairs)
    rank = unknown.argsort()
    earlier = np.minimum(rank[rows], rank[columns])
    later = np.maximum(rank[rows], rank[columns])
    pattern = _columns_of_l(size, earlier, later)
    lengths = np.array([len(each) for each in pattern], int)
    row_rank = np.array([row for each in pattern for row in each], int)
    load_start, load_entry = group_by(earlier, size)
    update_start, update_slot = group_by(row_rank, size)
    return Factor(
        unknown=unknown,
        rank=rank,
        start=np.concatenate(([0], lengths.cumsum())),
        row=unknown[row_rank],
        load_start=load_start,
        load_entry=load_entry.astype(int),
        update_start=update_start,
        update_column=np.arange(size).repeat(lengths)[update_slot],
        update_slot=update_slot.astype(int),
    )
