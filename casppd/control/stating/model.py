"""What has been said about a whole control problem: its phases, their links, and what holds once."""

import copy
import dataclasses
import warnings
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from casppd.control.stating.relations import Rows, stacked
from casppd.control.stating.statement import CONSTANT_KINDS, Duration, Quantity, Statement, column, outside


@dataclass
class Model:
    phases: list[Statement] = field(default_factory=list)  # each after its parent
    points: list[Rows] = field(default_factory=list)  # on initial and final values, integrals and constants
    objective: ca.MX = field(default_factory=lambda: ca.MX(0))
    objective_nominal: float = 1.0
    penalties: ca.MX = field(default_factory=lambda: ca.MX(0))  # of the soft constraints
    initial_time: float = 0.0

    @property
    def cost(self) -> ca.MX:
        return self.objective + self.penalties

    def add_phase(self, name: str, time: ca.MX, duration: Duration, after: Statement | None) -> Statement:
        statement = Statement(name, time, duration, [] if after is None else after.shared)
        statement.before = (self.initial_time,)
        if after is not None:
            statement.parent, statement.before = self.phases.index(after), (*after.before, after.horizon)
        if isinstance(duration, Quantity):
            statement.quantities.append(duration)
            statement.shared.append(duration)
        self.phases.append(statement)
        return statement

    def endpoint_inputs(self) -> list[ca.MX]:
        """Each phase's totals, and the constants."""
        return [column(phase.totals() for phase in self.phases), self.phases[0].stack("symbol", *CONSTANT_KINDS)]

    def owner(self, symbol: ca.MX) -> Statement | None:
        """The phase of a symbol that is no constant."""
        owners = (each for each in self.phases if not outside(symbol, [*each.pointwise_inputs()[:-1], each.totals()]))
        return next(owners, None)

    def describe(self, symbol: ca.MX) -> str:
        owner = self.owner(symbol) if symbol.is_symbolic() and len(self.phases) > 1 else None
        return str(symbol) if owner is None else f"{symbol} of {owner}"

    def predecessor(self, phase: Statement, quantity: Quantity) -> Quantity | None:
        """The state that this one continues."""
        if phase.parent is None or quantity.kind != "state":
            return None
        parent = self.phases[phase.parent]
        earlier = parent.named(quantity.name, "state")
        if earlier is not None and earlier.size != quantity.size:
            raise ValueError(
                f"The {quantity} has size {quantity.size} in {phase}, but {earlier.size} in {parent} before it; "
                "give it the same size, or another name"
            )
        return earlier

    def linked_states(self, phase: Statement) -> list[tuple[Quantity, Quantity]]:
        """Each with its predecessor."""
        return [(own, earlier) for own in phase.of_kind("state") if (earlier := self.predecessor(phase, own))]

    def conditions(self) -> list[Rows]:
        """All that holds once, with the links."""
        links = [
            Rows(
                (own.start - earlier.end - phase.jumps.get(own.name, 0)) / own.nominal,
                np.zeros(own.size),
                (f"the link of {own} into {phase}",) * own.size,
            )
            for phase in self.phases
            for own, earlier in self.linked_states(phase)
        ]
        return self.points + links

    def settled(self, phase: Statement, by_equations: bool) -> np.ndarray:
        """For each entry of the states, whether its initial value is in a condition."""
        rows, start = stacked(self.conditions()), phase.stack("start", "state")
        rows = rows.chosen(rows.lower == 0.0) if by_equations else rows
        return np.array(ca.which_depends(rows.expression, start, 1, False) or [False] * start.numel(), bool)

    def _warn_of_loose_starts(self) -> None:
        for phase in self.phases[1:]:
            settled = self.settled(phase, by_equations=False)
            for state in phase.of_kind("state"):
                if not settled[phase.rows_of(state, "state")].any():
                    warnings.warn(
                        f"The {state} of {phase} has no namesake in the phase before and no initial condition, "
                        "so the solver chooses where it starts. Check its name, or give it a condition.",
                        stacklevel=4,
                    )

    def line_through(self, phase: Statement) -> list[Statement]:
        """The phase, those that lead to it, and those after it: at a fork, the one that was declared first."""
        line = [phase]
        while line[-1].parent is not None:
            line.append(self.phases[line[-1].parent])
        line[1:] = line[:0:-1]
        for later in self.phases:
            if later.parent is not None and self.phases[later.parent] is phase:
                line.append(phase := later)
        return line

    def frozen(self) -> "Model":
        """A checked copy that follows later guesses and parameter values, but no other changes."""
        for phase in self.phases:
            phase.check_complete(is_alone=len(self.phases) == 1)
        self._warn_of_loose_starts()
        parts = ("shared", "path", "integrals", "jumps", "samples", "rates", "built")
        phases = [dataclasses.replace(p, **{name: getattr(p, name).copy() for name in parts}) for p in self.phases]
        for phase in phases:
            phase.quantities = [copy.copy(each) if each.kind == "state" else each for each in phase.quantities]
        return dataclasses.replace(self, phases=phases, points=list(self.points))
