"""Pairing equality rows with variables, so that the factorisation meets both in one front.

An equality has almost nothing on the diagonal, and is a stable pivot only together with a variable. An order that
ignores this makes the factorisation delay many pivots, which on a grid multiplies its work and spoils its accuracy.
The pairs come from the Jacobian's constant part, such as a stencil, and so do not depend on the arguments of a solve.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices
from casppd.compilation import kernel

UNPAIRED = int(np.iinfo(np.uint32).max)


class Pairs(NamedTuple):
    """As unknowns of the KKT system without slacks, in which the rows follow the variables."""

    variable: Indices
    row: Indices


@kernel
def _pair_greedily(
    row_start: Integers, column: Indices, size: Floats, needs_partner: Flags, uses: Integers, partner: Indices
) -> None:
    """Each row takes one of its largest entries, and of those the one whose variable is in the fewest rows."""
    for row in range(len(partner)):
        partner[row] = UNPAIRED
        if not needs_partner[row]:
            continue
        largest = 0.0
        for entry in range(row_start[row], row_start[row + 1]):
            largest = max(largest, size[entry])
        best = 0.0
        for entry in range(row_start[row], row_start[row + 1]):
            j = column[entry]
            if uses[j] and size[entry] > largest / 2 and size[entry] / uses[j] >= best:
                partner[row], best = j, size[entry] / uses[j]
        if partner[row] != UNPAIRED:
            uses[partner[row]] = 0  # it is taken


def pair_rows(
    row_start: Integers, column: Indices, slopes: Floats, slack_row: Indices, variables: int, pairs_all: bool = False
) -> Pairs:
    """`slopes` is the constant part of each entry.

    A row with a slack, or with a variable that no other row has, gets a diagonal from that and is left alone. If
    it `pairs_all`, only a row with a slack is.
    """
    uses = np.bincount(column, minlength=variables)
    needs_partner = np.ones(len(row_start) - 1, np.uint8)
    needs_partner[slack_row] = False
    if not pairs_all:
        needs_partner[row_start.searchsorted((uses[column] == 1).nonzero()[0], "right") - 1] = False
    partner = np.empty(len(needs_partner), np.uint32)
    _pair_greedily(row_start, column, np.abs(slopes), needs_partner, uses, partner)
    rows = (partner != UNPAIRED).nonzero()[0]
    return Pairs(partner[rows], as_indices(variables + rows))
