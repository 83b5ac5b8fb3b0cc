"""What has been said about a whole control problem: its phases, their links, and what holds once."""

import dataclasses
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.control.stating.expressions import column, occurring
from casppd.control.stating.quantity import CONSTANT_KINDS, FUNCTION_KINDS, SHARED_KINDS, Quantity
from casppd.control.stating.relations import Rows, stacked
from casppd.control.stating.statement import Duration, Statement


class Meaning(NamedTuple):
    """What a symbol stands for."""

    phase: int  # in which it was declared
    kind: str  # that of its quantity, or "time", "rate" or "total"
    name: str = ""  # of its quantity


FOREIGN = Meaning(-1, "foreign")


@dataclass
class Model:
    phases: list[Statement] = field(default_factory=list)  # each after its parent
    points: list[Rows] = field(default_factory=list)  # on initial and final values, integrals and constants
    objective: ca.MX = field(default_factory=lambda: ca.MX(0))
    objective_nominal: float = 1.0
    penalties: ca.MX = field(default_factory=lambda: ca.MX(0))  # of the soft constraints
    initial_time: float = 0.0
    # By the symbol's hash. With them an expression is checked in a time that does not grow with the problem.
    meanings: dict[int, Meaning] = field(default_factory=dict)

    @property
    def cost(self) -> ca.MX:
        return self.objective + self.penalties

    def add_phase(self, name: str, duration: Duration, after: Statement | None) -> Statement:
        shared = [] if after is None else after.shared
        phase = Statement(name, len(self.phases), ca.MX.sym("t"), duration, shared, origin=self.initial_time)
        if after is not None:
            phase.parent = after.number
            phase.fixed_delay = after.fixed_delay
            phase.free_delays = after.free_delays
            if isinstance(after.horizon, Quantity):
                phase.free_delays += (after.horizon,)
            else:
                phase.fixed_delay += after.horizon
        self.phases.append(phase)
        self.meanings[hash(phase.time)] = Meaning(phase.number, "time")
        if isinstance(duration, Quantity):
            self.add_quantity(phase, duration)
        return phase

    def add_quantity(self, phase: Statement, quantity: Quantity) -> None:
        phase.quantities[quantity.name] = quantity
        self.meanings[hash(quantity.symbol)] = Meaning(phase.number, quantity.kind, quantity.name)
        if quantity.kind in SHARED_KINDS:
            phase.shared.append(quantity)
        if quantity.kind in FUNCTION_KINDS:
            self.add_total(phase, quantity.start)
            self.add_total(phase, quantity.end)
        if quantity.kind == "state":
            self.meanings[hash(quantity.rate)] = Meaning(phase.number, "rate", quantity.name)

    def add_total(self, phase: Statement, symbol: ca.MX) -> None:
        self.meanings[hash(symbol)] = Meaning(phase.number, "total")

    def meaning(self, symbol: ca.MX) -> Meaning:
        return self.meanings.get(hash(symbol), FOREIGN)

    def quantity(self, symbol: ca.MX, *kinds: str) -> Quantity | None:
        """Whose symbol this is, if it is of one of these kinds."""
        phase, kind, name = self.meaning(symbol)
        return self.phases[phase].quantities[name] if kind in kinds else None

    def not_pointwise(self, expression: ca.MX, phase: Statement) -> list[ca.MX]:
        """Its symbols that have no value at a time of this phase."""

        def is_pointwise(meaning: Meaning) -> bool:
            return meaning.kind in SHARED_KINDS or meaning.phase == phase.number and meaning.kind != "total"

        return [symbol for symbol in ca.symvar(expression) if not is_pointwise(self.meaning(symbol))]

    def not_constant(self, expression: ca.MX) -> list[ca.MX]:
        """Its symbols that are neither constants nor totals."""
        return [
            symbol for symbol in ca.symvar(expression) if self.meaning(symbol).kind not in (*CONSTANT_KINDS, "total")
        ]

    def endpoint_inputs(self) -> list[ca.MX]:
        """Each phase's totals, and the constants."""
        return [column(phase.totals() for phase in self.phases), self.phases[0].stack("symbol", *CONSTANT_KINDS)]

    def owner(self, symbol: ca.MX) -> Statement | None:
        """The phase of a symbol that is no constant and no signal."""
        meaning = self.meaning(symbol)
        return None if meaning == FOREIGN or meaning.kind in SHARED_KINDS else self.phases[meaning.phase]

    def describe(self, symbol: ca.MX) -> str:
        owner = self.owner(symbol) if len(self.phases) > 1 else None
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

    def settled(self, conditions: Rows) -> list[np.ndarray]:
        """For each phase and each entry of its states, whether the initial value is in one of these conditions."""
        starts = column(phase.stack("start", "state") for phase in self.phases)
        ends = np.cumsum([phase.size("state") for phase in self.phases])
        return np.split(occurring(conditions.expression, starts), ends[:-1])

    def _warn_of_loose_starts(self) -> None:
        for phase, settled in zip(self.phases[1:], self.settled(stacked(self.conditions()))[1:], strict=True):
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
        """A copy that follows later guesses and parameter values, but no other changes."""
        phases = [phase.frozen() for phase in self.phases]
        return dataclasses.replace(self, phases=phases, points=self.points.copy(), meanings=self.meanings.copy())

    def checked(self) -> "Model":
        """A frozen copy, if the problem is complete."""
        model = self.frozen()
        for phase in model.phases:
            phase.check_complete(is_alone=len(model.phases) == 1)
        model._warn_of_loose_starts()
        return model
