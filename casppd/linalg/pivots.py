"""What small and large fronts share: where the factor goes, and which pivots are stable."""

from typing import NamedTuple

from casppd.arrays import Floats, Indices, Integers, IntegerTable
from casppd.compilation import subroutine

GOOD_PIVOT = 1e-3  # a diagonal entry of this size, relative to its column, is taken without a search
RELAXATION, LAST_RESORT = 1e-6, 1e-40  # of the threshold
PIVOTS, BLOCKS, NEGATIVES = range(3)
FIRST, END, ROWS, VALUES = range(4)  # of a block: its pivots, and where its rows and values begin


class Factor(NamedTuple):
    """L by columns and the inverse of D, in the order of elimination; rows keep the caller's numbers.

    A small front leaves sparse columns. A large one leaves dense blocks, whose columns are padded to whole lanes and
    are zero down to the diagonal.
    """

    pivot: Indices
    start: Indices
    row: Indices
    value: Floats
    inverse: Floats
    coupling: Floats  # between pivots k and k + 1: non-zero in a 2x2 block, whose two columns have the same rows
    block: IntegerTable
    block_row: Indices
    block_value: Floats
    used: Integers  # how many pivots, blocks and negative pivots it holds


class Front(NamedTuple):
    matrix: Floats  # by columns, a stride apart, which is a multiple of the SIMD width
    member: Indices
    touched: Indices  # room for a list of its rows


@subroutine
def is_stable_pair(own: float, link: float, other: float, peak: float, other_peak: float, threshold: float) -> bool:
    """Whether a 2x2 block will do, and is better than its first entry alone. The peaks are those of its columns."""
    determinant = abs(own * other - link * link)
    growth = max(abs(other) * peak + link * other_peak, link * peak + abs(own) * other_peak)
    beats_single = determinant * peak > growth * abs(own)
    no_cancellation = determinant > GOOD_PIVOT * link * link
    return determinant > threshold * growth and beats_single and no_cancellation


@subroutine
def invert_pair(factor: Factor, position: int, first: float, link: float, second: float) -> int:
    """Store the inverse of a 2x2 block and return how many negative eigenvalues it has."""
    determinant = first * second - link * link
    factor.inverse[position], factor.inverse[position + 1] = second / determinant, first / determinant
    factor.coupling[position], factor.coupling[position + 1] = -link / determinant, 0.0
    return 1 if determinant < 0.0 else 2 if first < 0.0 else 0
