"""What has been said about one phase of a control problem, as plain data."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.stating.expressions import column, occurring, symbols_in
from casppd.control.stating.quantity import CONSTANT_KINDS, FUNCTION_KINDS, SHARED_KINDS, Quantity
from casppd.control.stating.relations import Rows, stacked
from casppd.control.stating.tables import NOT_WANTED, Table
from casppd.control.stating.times import Moments, moments_after, time_tolerance

Built = TypeVar("Built")
Duration = float | Quantity


def _kept(method: Callable[..., Built]) -> Callable[..., Built]:
    """A frozen statement remembers what this method has returned."""

    @functools.wraps(method)
    def remembering(statement: "Statement", *arguments: Any) -> Built:
        return statement.once(method, *arguments)

    return remembering


class Sampled(NamedTuple):
    """The symbol has a column for each of these fractions of the phase."""

    symbol: ca.MX
    expression: ca.MX
    fractions: Floats


@dataclass(eq=False)
class Statement:
    name: str
    number: int  # among the phases
    time: ca.MX
    horizon: Duration
    shared: list[Quantity]  # the constants and signals of all phases
    parent: int | None = None  # the number of the phase before
    origin: float = 0.0  # the problem's initial time
    fixed_delay: float = 0.0  # the sum of the fixed durations of the phases that lead here
    free_delays: tuple[Quantity, ...] = ()  # their other durations
    quantities: dict[str, Quantity] = field(default_factory=dict)  # declared here, by name
    path: list[Rows] = field(default_factory=list)  # hold at every time
    integrals: list[tuple[ca.MX, ca.MX]] = field(default_factory=list)  # symbol and integrand
    jumps: dict[str, ca.MX] = field(default_factory=dict)  # by the state's name
    samples: list[Sampled] = field(default_factory=list)
    rates: dict[str, Quantity] = field(default_factory=dict)  # by the control's name
    is_discrete: bool = False
    # The symbol of a moment's margin and of each signal's slope on that side. Only a frozen statement has it.
    sides: ca.MX = field(default_factory=lambda: ca.MX(0, 1))
    built: dict[Any, Any] | None = None  # what was derived from it, once it is frozen

    def __str__(self) -> str:
        return f"phase {self.name!r}"

    def frozen(self, **changes: Any) -> "Statement":
        """A copy that follows later guesses and parameter values, but no other changes."""
        parts = ("shared", "path", "integrals", "jumps", "samples", "rates")
        copies: dict[str, Any] = {name: getattr(self, name).copy() for name in parts}
        # The dynamics belong to a state, and may be set again.
        copies["quantities"] = {
            name: copy.copy(each) if each.kind == "state" else each for name, each in self.quantities.items()
        }
        copies["built"] = {}
        new = dataclasses.replace(self, **(copies | changes))
        if "sides" not in changes:
            new.sides = ca.MX.sym("sides", 1 + new.size("signal"))
        return new

    def rewritten(self, rewrite: Callable[[ca.MX], ca.MX]) -> "Statement":
        """A frozen copy in which this is applied to the functions of time.

        It gets those of one kind together, so that what they have in common is still computed once.
        """

        def together(parts: list[ca.MX]) -> list[ca.MX]:
            old = column(parts)
            new = rewrite(old) if old.numel() else old
            return parts if new is old else ca.vertsplit(new, np.cumsum([0, *map(ca.MX.numel, parts)]).tolist())

        new = self.frozen(sides=self.sides)
        explicit = [state for state in new.of_kind("state") if state.dynamics is not None]
        for state, dynamics in zip(explicit, together([state.dynamics for state in explicit]), strict=True):
            state.dynamics = dynamics
        integrands = together([integrand for _, integrand in self.integrals])
        new.integrals = [(old[0], integrand) for old, integrand in zip(self.integrals, integrands, strict=True)]
        path = together([rows.expression for rows in self.path])
        new.path = [old._replace(expression=rows) for old, rows in zip(self.path, path, strict=True)]
        sampled = together([sample.expression for sample in self.samples])
        new.samples = [old._replace(expression=each) for old, each in zip(self.samples, sampled, strict=True)]
        return new

    def once(self, build: Callable[..., Built], *arguments: Any) -> Built:
        """build(self, *arguments), which a frozen statement keeps for further meshes and solutions."""
        if self.built is None:
            return build(self, *arguments)
        if (build, arguments) not in self.built:
            self.built[build, arguments] = build(self, *arguments)
        return self.built[build, arguments]  # type: ignore[no-any-return]

    @_kept
    def of_kind(self, *kinds: str) -> list[Quantity]:
        homes = ((kind, self.shared if kind in SHARED_KINDS else self.quantities.values()) for kind in kinds)
        return [quantity for kind, home in homes for quantity in home if quantity.kind == kind]

    def named(self, name: str, *kinds: str) -> Quantity | None:
        """Among those that were declared here."""
        quantity = self.quantities.get(name)
        return quantity if quantity and (not kinds or quantity.kind in kinds) else None

    @_kept
    def layout(self, *kinds: str) -> dict[Quantity, slice]:
        """The place of each among the stacked quantities of these kinds."""
        places, first = {}, 0
        for quantity in self.of_kind(*kinds):
            places[quantity] = slice(first, first + quantity.size)
            first += quantity.size
        return places

    def rows_of(self, quantity: Quantity, *kinds: str) -> slice:
        return self.layout(*kinds)[quantity]

    def rows_among_constants(self, narrow: "Statement") -> Integers:
        """Of those constants that a narrower statement has."""
        parts = (self.rows_of(each, *CONSTANT_KINDS) for each in narrow.of_kind(*CONSTANT_KINDS))
        return np.array([row for rows in parts for row in range(rows.start, rows.stop)], int)

    @_kept
    def size(self, *kinds: str) -> int:
        return sum(quantity.size for quantity in self.of_kind(*kinds))

    @_kept
    def stack(self, attribute: str, *kinds: str) -> Any:
        """The symbols or the numbers of all quantities of these kinds, as one vector."""
        parts = [getattr(quantity, attribute) for quantity in self.of_kind(*kinds)]
        if attribute in ("lower", "upper", "nominal"):
            return np.concatenate([np.zeros(0), *parts])
        return column(parts)

    def guesses(self, fractions: Floats, *kinds: str) -> Floats:
        start, horizon = self.guessed_span()
        parts = [quantity.guess(fractions, start + fractions * horizon) for quantity in self.of_kind(*kinds)]
        return np.vstack([np.zeros((0, len(fractions))), *parts])

    def constants(self, *kinds: str) -> Floats:
        return np.concatenate([np.zeros(0), *(quantity.constant() for quantity in self.of_kind(*kinds))])

    def _span(self, value_of: Callable[[Quantity], float]) -> tuple[float, float]:
        start = self.origin + (self.fixed_delay + sum(map(value_of, self.free_delays)))
        return start, value_of(self.horizon) if isinstance(self.horizon, Quantity) else self.horizon

    def span(self, constants: Floats) -> tuple[float, float]:
        """The initial time and the duration."""
        return self._span(lambda duration: constants[self.rows_of(duration, "variable")].item())

    def guessed_span(self) -> tuple[float, float]:
        return self._span(lambda duration: duration.constant().item())

    def guessed_moments(self, fractions: Floats, sides: Floats) -> Moments:
        """At these fractions of the guessed span."""
        start, horizon = self.guessed_span()
        return moments_after(start, fractions * horizon, sides * time_tolerance(start, horizon))

    def tables(self) -> list[Table]:
        """The signals' present ones."""
        return [signal.table for signal in self.of_kind("signal")]

    @property
    def is_fixed(self) -> bool:
        """In its start and its length."""
        return not self.free_delays and not isinstance(self.horizon, Quantity)

    @property
    def length(self) -> float:
        """A transcription's time runs over [0, length]: the duration itself if that is fixed, else [0, 1]."""
        return 1.0 if isinstance(self.horizon, Quantity) else self.horizon

    def horizon_expression(self) -> ca.MX:
        return self.horizon.symbol if isinstance(self.horizon, Quantity) else ca.MX(self.horizon)

    @_kept
    def pointwise_inputs(self) -> list[ca.MX]:
        """Time, the functions of time, the states' derivatives, and what is given: constants, signals and sides."""
        functions, rates = self.stack("symbol", *FUNCTION_KINDS), self.stack("rate", "state")
        return [self.time, functions, rates, ca.vertcat(self.stack("symbol", *SHARED_KINDS), self.sides)]

    @functools.cached_property
    def side_rows(self) -> int:
        return int(self.sides.numel())

    def data(self, tables: list[Table], moments: Moments) -> Floats:
        """The signals and the sides, with a column for each moment."""
        signals, sides = self.size("signal"), self.side_rows
        out, first = np.empty((len(moments.offsets), signals + sides)), 0
        for table in tables:
            table.write(moments, out, first, signals + 1 + first if sides else NOT_WANTED)
            first += table.size
        if sides:
            out[:, signals] = moments.margins
        return out.T

    def given(self, constants: Floats, tables: list[Table], moments: Moments) -> Floats:
        """The last of the pointwise inputs, from constants in one column or in one for each moment."""
        constants = np.broadcast_to(constants, (len(constants), len(moments.offsets)))
        return np.vstack((constants, self.data(tables, moments)))

    @_kept
    def totals(self) -> ca.MX:
        """The initial values, the final values, the samples and the integrals."""
        ends = [self.stack(end, *FUNCTION_KINDS) for end in ("start", "end")]
        return column(
            [*ends, *(ca.vec(each.symbol) for each in self.samples), *(symbol for symbol, _ in self.integrals)]
        )

    def sample_fractions(self) -> Floats:
        return np.concatenate([np.zeros(0), *(each.fractions for each in self.samples)])

    @_kept
    def velocities(self) -> ca.MX:
        """The states' derivatives, by the explicit dynamics where there are any."""
        return column(state.rate if state.dynamics is None else state.dynamics for state in self.of_kind("state"))

    @_kept
    def integrands(self) -> ca.MX:
        return column(integrand for _, integrand in self.integrals)

    @_kept
    def path_rows(self) -> Rows:
        return stacked(self.path)

    @_kept
    def _used_symbols(self) -> set[int]:
        parts = [self.velocities(), self.integrands(), self.path_rows().expression]
        return symbols_in(column([*parts, *(each.expression for each in self.samples)]))

    def uses(self, symbol: ca.MX) -> bool:
        return hash(symbol) in self._used_symbols()

    def used_shared(self) -> list[Quantity]:
        """The constants and signals that its functions of time have in them, and its own duration."""
        used = self._used_symbols()
        return [each for each in self.shared if each.key in used or each is self.horizon]

    def slacks(self) -> list[Quantity]:
        """Of the soft path constraints."""
        rates = {rate.name for rate in self.rates.values()}
        return [each for each in self.of_kind("auxiliary") if each.name not in rates]

    def equations(self) -> list[ca.MX]:
        return [rows.expression for rows in self.path if not rows.lower.any()]

    def is_explicit(self) -> bool:
        """Whether the dynamics give each derivative, without an equation to solve."""
        return not self.of_kind("algebraic") and not ca.depends_on(self.velocities(), self.stack("rate", "state"))

    def check_complete(self, is_alone: bool) -> None:
        where = "" if is_alone else f" of {self}"
        if not self.of_kind("state"):
            raise ValueError(f"The {'problem' if is_alone else self} has no state; declare one with state(name)")
        for state in (each for each in self.of_kind("state") if self.is_discrete and each.dynamics is None):
            raise ValueError(f"The {state}{where} has no dynamics; in discrete time, give them with set_next")
        unknowns = ca.vertcat(self.stack("rate", "state"), self.stack("symbol", "algebraic"))
        is_in_equation = occurring(column(self.equations()), unknowns)
        for quantity, rows in self.layout("state", "algebraic").items():
            found = is_in_equation[rows]
            if quantity.dynamics is None and not found.all():
                which = (f"Entry {found.argmin()} of {quantity}" if found.any() else f"The {quantity}") + where
                if quantity.kind == "state":
                    raise ValueError(f"{which} has no dynamics; give them with set_der, or as an equation in der(...)")
                raise ValueError(f"{which} is in no equation; give one with subject_to(... == ...)")
