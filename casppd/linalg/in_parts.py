"""A large factorisation and its substitutions, in parts that threads share."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel, threaded_kernel
from casppd.linalg import blas
from casppd.linalg.crew import ALONE, Crew
from casppd.linalg.lanes import aligned_zeros
from casppd.linalg.memory import NOTHING, Budget, Room, Workspace, add_needs
from casppd.linalg.multifrontal import (
    SINGULAR,
    Outcome,
    Source,
    begin,
    factorise_fronts,
    factorise_fronts_alone,
    make_room,
)
from casppd.linalg.parts import Part, cut
from casppd.linalg.pivots import NEGATIVES, PIVOTS, Factor
from casppd.linalg.substitution import substitute_backwards, substitute_forwards
from casppd.linalg.symbolic import Analysis
from casppd.linalg.updates import Updater


class _Border(NamedTuple):
    """The rows that a part passes on, and what its forward substitution adds to them."""

    row: Indices
    added: Floats


@kernel
def _list_rows(member: Indices, rows: Indices) -> int:
    """Of all that lies on a stack."""
    count, top = 0, len(member)
    while top:
        size = member[top - 1]
        top -= size + 2
        for k in range(size):
            rows[count + k] = member[top + k]
        count += size
    return count


@kernel
def _receive(border: _Border, x: Floats) -> None:
    for k in range(len(border.row)):
        x[border.row[k]] += border.added[k]


@threaded_kernel
def _substitute_apart(factor: Factor, x: Floats, workspace: Workspace, border: _Border) -> None:
    """Forwards, without writing rows of x that other parts reach too."""
    added, pivot = workspace.added, factor.pivot
    for k in range(factor.used[PIVOTS]):
        added[pivot[k]] += x[pivot[k]]
    substitute_forwards(factor, added, workspace.dense)
    for k in range(factor.used[PIVOTS]):
        x[pivot[k]], added[pivot[k]] = added[pivot[k]], 0.0
    for k in range(len(border.row)):
        border.added[k], added[border.row[k]] = added[border.row[k]], 0.0


class InParts:
    """The parts of one wave need only those of earlier waves."""

    def __init__(self, source: Source, analysis: Analysis, side: int, budget: Budget) -> None:
        self._source, self._budget, tree = source, budget, analysis.tree
        self._shape = side, len(source.diagonal), len(tree.parent)
        self._dgemm = blas.dgemm_address() if analysis.operations >= blas.LEAST_OPERATIONS else 0
        self._workspaces: list[Workspace] = []
        self._borders: dict[Part, _Border] = {}
        self.rooms: dict[Part, Room] = {}
        for part in (part for root in cut(tree) for part in root):
            before = add_needs(tree, part.before.start, part.before.stop, NOTHING)
            self.rooms[part] = Room(add_needs(tree, part.after.start, part.after.stop, before), len(source.diagonal))
        self._waves: list[list[Part]] = [[] for _ in range(1 + max(part.level for part in self.rooms))]
        for part in sorted(self.rooms, key=lambda part: -part.work):
            self._waves[part.level].append(part)

    def _factorise_part(
        self, part: Part, workspace: Workspace, threshold: float, crew: Crew, inputs: list[tuple[Indices, Floats]]
    ) -> Outcome:
        room, stack = self.rooms[part], workspace.stack
        run = factorise_fronts if crew.threads > 1 else factorise_fronts_alone
        arguments = threshold, len(self._source.diagonal), room.factor, workspace, Updater(crew, self._dgemm)
        begin(room.factor, stack)
        if outcome := run(self._source, part.before.start, part.before.stop, *arguments):
            return outcome
        for member, value in inputs:
            ends = stack.top + (len(member), len(value))
            if ends.max() > len(stack.value):
                return Outcome.STACK_FULL
            stack.member[stack.top[0] : ends[0]], stack.value[stack.top[1] : ends[1]] = member, value
            stack.top[:] = ends
        return run(self._source, part.after.start, part.after.stop, *arguments)

    def factorise(self, threshold: float, crew: Crew) -> int:
        self._workspaces += [
            Workspace(*self._shape, is_for_parts=True) for _ in range(crew.threads - len(self._workspaces))
        ]
        passed: dict[Part, tuple[Indices, Floats]] = {}

        def do(part: Part, worker: int) -> None:
            workspace, inputs = self._workspaces[worker], [passed.pop(each) for each in part.inputs]
            in_fronts = crew if len(self._waves[part.level]) == 1 else ALONE
            while (outcome := self._factorise_part(part, workspace, threshold, in_fronts, inputs)) > Outcome.SINGULAR:
                make_room(outcome, self.rooms[part], workspace, self._budget)
            inputs.clear()
            if outcome is Outcome.DONE:
                value, member, top, *_ = workspace.stack
                passed[part], rows = (member[: top[0]].copy(), value[: top[1]].copy()), np.empty(top[0], np.uint32)
                count = _list_rows(passed[part][0], rows)
                self._borders[part] = _Border(rows[:count], np.empty(count))

        with blas.on_one_thread() if self._dgemm else nullcontext():
            for wave in self._waves:
                crew.share(do, wave)
                if any(part not in passed for part in wave):
                    return SINGULAR
        # Any thread may substitute any part, and so needs room for the rows of the largest block.
        dense = max((workspace.dense for workspace in self._workspaces), key=len)
        for workspace in self._workspaces:
            if len(workspace.dense) < len(dense):
                workspace.dense = aligned_zeros(len(dense))
        return sum(int(room.factor.used[NEGATIVES]) for room in self.rooms.values())

    def substitute(self, x: Floats, crew: Crew) -> None:
        def forwards(part: Part, worker: int) -> None:
            for each in part.inputs:
                _receive(self._borders[each], self._workspaces[worker].added)
            _substitute_apart(self.rooms[part].factor, x, self._workspaces[worker], self._borders[part])

        def backwards(part: Part, worker: int) -> None:
            substitute_backwards(self.rooms[part].factor, x, self._workspaces[worker].dense)

        try:
            for wave in self._waves:
                crew.share(forwards, wave)
        except KeyboardInterrupt:
            for workspace in self._workspaces:
                workspace.added.fill(0.0)
            raise
        for wave in reversed(self._waves):
            crew.share(backwards, wave)
