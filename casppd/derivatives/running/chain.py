"""The chain rule through lifted nodes, as sparse rows that are each a combination of earlier ones.

With u = (x, lifted nodes), the patterns give J and H with respect to u. Forward substitution gives the rows
D = du/dx and the Jacobian J D. Backward substitution on the rows of H D gives the Hessian D'H D.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Indices, as_indices
from casppd.compilation import kernel, record
from casppd.derivatives.running.rows import Items, Rows
from casppd.linalg.grouping import Triplets, group_by

DENSE_ALLOWANCE = 8_000_000  # entries that a Hessian may have whatever the model's size: 4000 variables, dense
ENTRIES_PER_TERM = 20  # and beyond that for each entry that the patterns compute
MOST_ENTRIES = 100_000_000  # of the rows in between


class DenseHessian(Exception):
    """The message says how large it is."""


class _Sections(NamedTuple):
    """Where each kind of row begins. Those of the identity come first."""

    lifted: int  # D
    jacobian: int  # J D
    backward: int  # H D of the lifted nodes, last first
    hessian: int
    end: int


class _Sum(NamedTuple):
    """Row `target` gets row `source` times the weight with this number."""

    target: Indices
    source: Indices
    weight: Indices


def _hessian_sums(
    first: Triplets, second: Triplets, forward: Indices, backward: Indices, first_lifted: int
) -> list[_Sum]:
    """Both triangles of H times D, and then each lifted node hands its row on to those that it uses."""
    weight = np.arange(len(first.row), len(first.row) + len(second.row), dtype=np.uint32)
    mirrored = (second.row != second.column).nonzero()[0]
    inner = as_indices((first.row >= first_lifted).nonzero()[0])
    return [
        _Sum(backward[second.row], forward[second.column], weight),
        _Sum(backward[second.column[mirrored]], forward[second.row[mirrored]], weight[mirrored]),
        _Sum(backward[first.column[inner]], backward[first.row[inner]], inner),
    ]


def _as_items(sums: list[_Sum], sections: _Sections) -> Items:
    target, source, weight = map(np.concatenate, zip(*sums, strict=True))
    start, order = group_by(target, sections.end)
    floor = np.zeros(sections.end, np.uint32)
    floor[sections.hessian :] = np.arange(sections.end - sections.hessian)  # the upper triangle
    return Items(start, source.take(order), weight.take(order), floor)


def _pulling_order(first: Triplets, first_lifted: int) -> Indices:
    """The entries in lifted columns, users before what they use."""
    entries = (first.column >= first_lifted).nonzero()[0]
    of_outputs = first.row[entries] < first_lifted
    return as_indices(np.concatenate((entries[of_outputs], entries[~of_outputs][::-1])))


@record
class Chain:
    _rows: Rows
    _sections: _Sections
    _first: Triplets
    _pulled: Indices

    def __init__(
        self, n: int, outputs: range, lifted: Indices, first: Triplets, second: Triplets | None, size: int
    ) -> None:
        """`first` and `second` are the entries of J and of one triangle of H, whose values follow each other.

        They are in `size` columns. Those that are `lifted` are listed after all that they use.
        """
        lengths = (n, len(lifted), len(outputs), *((len(lifted), n) if second else (0, 0)))
        self._sections = sections = _Sections(*np.cumsum(lengths).tolist())

        forward = np.zeros(size, np.uint32)  # the row of each column
        forward[:n] = np.arange(n)
        forward[lifted] = np.arange(sections.lifted, sections.jacobian)
        forward[outputs.start : outputs.stop] = np.arange(sections.jacobian, sections.backward)
        sums = [_Sum(forward[first.row], forward[first.column], np.arange(len(first.row), dtype=np.uint32))]
        if second is not None:
            backward = np.zeros(size, np.uint32)
            backward[lifted] = np.arange(sections.backward, sections.hessian)[::-1]
            backward[:n] = np.arange(sections.hessian, sections.end)
            sums += _hessian_sums(first, second, forward, backward, outputs.stop)

        self._rows = Rows(n, _as_items(sums, sections))
        terms = len(first.row) + (len(second.row) if second else 0)
        self._find_columns(DENSE_ALLOWANCE + ENTRIES_PER_TERM * terms)
        self._rows.finish()
        self.jacobian, self.jacobian_values = self._part(sections.jacobian, sections.backward, outputs.start)
        self.hessian, self.hessian_values = self._part(sections.hessian, sections.end, 0)
        self._first = first
        self._pulled = _pulling_order(first, outputs.stop)

    def _find_columns(self, most_entries: int) -> None:
        sections, start = self._sections, self._rows.start
        row = sections.lifted
        while row < sections.end:
            is_too_dense = row > sections.hessian and start[row] - start[sections.hessian] > most_entries
            is_too_large = row > sections.backward and start[row] > MOST_ENTRIES
            if is_too_dense or is_too_large:
                raise DenseHessian(f"it would have more than {most_entries:,} entries")
            row = self._rows.find_columns(row)

    def _part(self, first: int, last: int, first_number: int) -> tuple[Triplets, Floats]:
        start = self._rows.start[first : last + 1]
        row = np.arange(first_number, first_number + last - first, dtype=np.uint32).repeat(start[1:] - start[:-1])
        entries = slice(start[0], start[-1])
        return Triplets(row, self._rows.column[entries]), self._rows.value[entries]

    @kernel
    def update_jacobian(self, weights: Floats) -> None:
        self._rows.compute(self._sections.lifted, self._sections.backward, weights)

    @kernel
    def update_hessian(self, weights: Floats) -> None:
        self._rows.compute(self._sections.backward, self._sections.end, weights)

    @kernel
    def pull_back(self, weights: Floats, adjoint: Floats) -> None:
        """Give each lifted row its multiplier."""
        row, column = self._first.row, self._first.column
        for k in self._pulled:
            if adjoint[row[k]] != 0.0:
                adjoint[column[k]] += weights[k] * adjoint[row[k]]
