"""Sparse LDL' of a symmetric indefinite matrix, with its inertia: in one piece, or in parts that threads share."""

import numpy as np

from casppd.arrays import Floats, copy
from casppd.compilation import kernel, record
from casppd.linalg.crew import ALONE, Crew
from casppd.linalg.in_parts import InParts
from casppd.linalg.memory import NOTHING, Budget, Room, Workspace, add_needs
from casppd.linalg.multifrontal import SINGULAR, Outcome, Source, begin, factorise_fronts, make_room
from casppd.linalg.pivots import NEGATIVES, Factor
from casppd.linalg.substitution import substitute_backwards, substitute_forwards
from casppd.linalg.symbolic import Analysis
from casppd.linalg.updates import Updater

# From these operations, in all and for each row, the tree is cut into parts. A thin chain has none to share.
LEAST_FOR_PARTS, LEAST_FOR_EACH_ROW = 3e7, 300
_BY_LANES = Updater(ALONE, 0)


@record
class Factorisation:
    """Of the matrix whose entries the analysis finds in `values`, with this diagonal. Both are written in place."""

    crew: Crew
    _source: Source
    _room: Room | None  # unless the tree is cut
    _workspace: Workspace
    _updater: Updater
    _unknowns: Floats  # for the parts, since compiled code cannot hand an array to Python

    def __init__(self, analysis: Analysis, values: Floats, diagonal: Floats, max_bytes: float) -> None:
        self._source, self._updater, self.crew = Source(analysis.tree, values, diagonal), _BY_LANES, ALONE
        fronts = len(analysis.tree.parent)
        needs = add_needs(analysis.tree, 0, fronts, NOTHING)
        self._budget = Budget(max_bytes, needs)
        if analysis.operations < max(LEAST_FOR_PARTS, LEAST_FOR_EACH_ROW * len(diagonal)):
            self._room, self._workspace = (
                Room(needs, len(diagonal)),
                Workspace(needs.largest_front, len(diagonal), fronts),
            )
        else:
            self._unknowns = np.empty(len(diagonal))
            self._room, self._parts = None, InParts(self._source, analysis, needs.largest_front, self._budget)

    @property
    def factors(self) -> list[Factor]:
        return [room.factor for room in ([self._room] if self._room else self._parts.rooms.values())]

    @property
    def critical_path(self) -> float:
        """The share of the work that no further threads shorten, except inside large fronts."""
        return 1.0 if self._room else float(max(part.critical_path for part in self._parts.rooms))

    def _make_room(self, outcome: Outcome) -> None:
        assert self._room is not None
        make_room(outcome, self._room, self._workspace, self._budget)

    def _factorise_parts(self, threshold: float) -> int:
        return self._parts.factorise(threshold, self.crew)

    def _substitute_parts(self) -> None:
        self._parts.substitute(self._unknowns, self.crew)

    @kernel
    def factorise(self, threshold: float, most_negatives: int) -> int:
        """Return the number of negative eigenvalues, or SINGULAR; it may stop early above `most_negatives`."""
        room = self._room
        if room is None:
            return self._factorise_parts(threshold)
        source, workspace = self._source, self._workspace
        while True:
            begin(room.factor, workspace.stack)
            outcome = factorise_fronts(
                source, 0, len(source.tree.parent), threshold, most_negatives, room.factor, workspace, self._updater
            )
            if outcome <= Outcome.SINGULAR:
                return SINGULAR if outcome is Outcome.SINGULAR else int(room.factor.used[NEGATIVES])
            self._make_room(outcome)

    @kernel
    def substitute(self, x: Floats) -> None:
        """Overwrite x with the solution of L D L' x = x."""
        room = self._room
        if room is None:
            copy(x, self._unknowns)
            self._substitute_parts()
            copy(self._unknowns, x)
        else:
            substitute_forwards(room.factor, x, self._workspace.dense)
            substitute_backwards(room.factor, x, self._workspace.dense)
