"""Where the derivatives of a model's stages go among those of the exported solver."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Integers, as_indices
from casppd.exporting.form import Form
from casppd.exporting.stages import StagedModel
from casppd.linalg.projection import Blocks, Projection, has_small_blocks

DROPPED = -1  # the unknown of a column that has none
_NO_BLOCKS = Blocks(as_indices([]), as_indices([]), np.zeros(0))


class Matrix(NamedTuple):
    """As in `struct problem`. The slots are those of all stages, one after the other."""

    row: Integers
    column: Integers
    hessian_entries: int
    fixed_output: Integers
    fixed_variable: Integers
    blocks: Blocks
    slope_slot: Integers
    curvature_slot: Integers


def _stacked(pairs: list[tuple[Integers, Integers]]) -> Integers:
    return np.hstack([np.zeros((2, 0), int), *(np.stack(pair).reshape(2, -1) for pair in pairs)])


def _distinct(pairs: Integers) -> tuple[Integers, Integers]:
    """The distinct pairs, and which of them each is."""
    distinct, which = np.unique(pairs, axis=1, return_inverse=True)
    return distinct, which.ravel()


def _interleaved(entries: Integers, slot: Integers) -> tuple[Integers, Integers]:
    """With the first entry of each row first, and so on. In a product, an entry then seldom waits for the last."""
    place_in_row = np.arange(entries.shape[1]) - entries[0].searchsorted(entries[0])
    order = place_in_row.argsort(kind="stable")
    return entries[:, order], order.argsort()[slot]


def _hessian(pairs: Integers, free: int) -> tuple[Integers, Integers, Blocks]:
    """Its entries with the fill of their projection, the slot of each pair, and the blocks."""
    entries, slot = _distinct(np.sort(pairs, axis=0))
    rows, columns = map(as_indices, entries)
    if not len(rows) or not has_small_blocks(free, rows, columns):
        return entries, slot, _NO_BLOCKS
    projection = Projection(free, rows, columns)
    return np.array([projection.rows, projection.columns], int), projection.slots[slot].astype(int), projection.blocks


def lay_out(model: StagedModel, form: Form, nx: int, np_: int) -> Matrix:
    objective = nx + np_
    unknown = np.full(model.columns, DROPPED)
    unknown[form.origin[: form.free]] = np.arange(form.free)
    unknown[form.origin[form.n :] + np_ + 1] = form.n + np.arange(form.m)

    curvatures = unknown[_stacked([stage.curvatures() for stage in model.stages])]
    is_curved = (curvatures != DROPPED).all(axis=0)
    hessian, hessian_slot, blocks = _hessian(curvatures[:, is_curved], form.free)

    slopes = _stacked([stage.slopes() for stage in model.stages])
    output, variable = slopes
    is_free = unknown[variable] != DROPPED
    in_jacobian = is_free & (unknown[output] != DROPPED)
    in_gradient = is_free & (output == objective)
    by_fixed = ~is_free & ((output == objective) | (unknown[output] != DROPPED))
    jacobian, jacobian_slot = _interleaved(*_distinct(unknown[slopes[:, in_jacobian]]))
    fixed, fixed_slot = _distinct(slopes[:, by_fixed])
    slacks = np.arange(form.free, form.n)
    row, column = np.hstack((hessian, jacobian, [unknown[form.origin[slacks] + np_ + 1], slacks]))

    unneeded = len(row) + form.n + fixed.shape[1]
    curvature_slot = np.full(len(is_curved), unneeded)
    curvature_slot[is_curved] = hessian_slot
    slope_slot = np.full(len(output), unneeded)
    slope_slot[in_jacobian] = hessian.shape[1] + jacobian_slot
    slope_slot[in_gradient] = len(row) + unknown[variable[in_gradient]]
    slope_slot[by_fixed] = len(row) + form.n + fixed_slot
    return Matrix(row, column, hessian.shape[1], fixed[0], fixed[1], blocks, slope_slot, curvature_slot)
