"""What has been said about one phase of a control problem, as plain data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.stating.numbers import OverTime, Ramp, Table, sized
from casppd.control.stating.relations import Rows, stacked

# An auxiliary function is one that the user does not see: a slack, or the rate of a control.
FUNCTION_KINDS = ("state", "control", "auxiliary", "algebraic")
INPUT_KINDS, STEERING_KINDS = FUNCTION_KINDS[1:], FUNCTION_KINDS[1:3]
CONSTANT_KINDS = ("variable", "parameter")
SHARED_KINDS = (*CONSTANT_KINDS, "signal")  # among the phases

Built = TypeVar("Built")


def column(parts: Iterable[ca.MX]) -> ca.MX:
    """Stacked, and an MX even if there are none."""
    return ca.vertcat(ca.MX(0, 1), *parts)


def scalar_function(name: str, inputs: list[ca.MX], outputs: list[ca.MX]) -> ca.Function:
    """Expanded, unless it holds an operation that has no scalar form."""
    function = ca.Function(name, inputs, [ca.densify(output) for output in outputs])
    try:
        return function.expand()
    except RuntimeError:
        return function


def outside(expression: ca.MX, inputs: list[ca.MX]) -> list[ca.MX]:
    """The symbols of an expression that are not among the inputs."""
    known = {hash(symbol) for symbol in ca.symvar(column(inputs))}
    return [symbol for symbol in ca.symvar(expression) if hash(symbol) not in known]


def depending(rows: ca.MX, symbols: ca.MX, chosen: Any = slice(None)) -> np.ndarray:
    """For each row, whether it has one of the chosen entries of the symbols."""
    if not rows.numel() or not symbols.numel():
        return np.zeros(rows.numel(), bool)
    return np.asarray(ca.DM(ca.jacobian_sparsity(rows, symbols), 1).full()[:, chosen].any(axis=1))


def with_signals(constants: Floats, tables: list[Table], times: Floats) -> Floats:
    """The last of the pointwise inputs, from constants in one column or in one for each time."""
    if not tables:
        return constants
    return np.vstack([np.broadcast_to(constants, (len(constants), len(times))), *(table(times) for table in tables)])


@dataclass
class _Given:
    """What a frozen copy of a quantity still shares with it."""

    guess: OverTime | None = None
    is_constant: bool = True
    table: Table | None = None


class Quantity:
    """A named function of time, a free constant ("variable"), a given one ("parameter"), or a "signal"."""

    def __init__(self, kind: str, name: str, size: int, lower: Any, upper: Any, nominal: Any, guess: Any) -> None:
        self.kind, self.name, self.size, self.shape = kind, name, size, (size, 1)
        self.is_hidden, self.given = kind == "auxiliary", _Given()
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"The size of {self} must be a positive integer, not {size!r}")
        self.symbol, self.rate, self.start, self.end = (
            ca.MX.sym(pattern.format(name), size) for pattern in ("{}", "der({})", "initial({})", "final({})")
        )
        self.lower, self.upper = sized(lower, size, f"lower of {self}"), sized(upper, size, f"upper of {self}")
        self.nominal = sized(nominal, size, f"nominal of {self}")
        if (self.lower > self.upper).any():
            raise ValueError(f"{self} has lower = {lower} above upper = {upper}")
        if not ((self.nominal > 0.0) & np.isfinite(self.nominal)).all():
            raise ValueError(f"nominal of {self} must be positive and finite, not {nominal}")
        self.dynamics: ca.MX | None = None  # the derivative, or in discrete time the next value
        self.set_guess(guess)

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}"

    def set_guess(self, guess: Any) -> None:
        """A constant, or for a function of time a ramp or a callable of t."""
        what, varies = f"The value of {self}", self.kind in FUNCTION_KINDS
        if isinstance(guess, Ramp) and not varies:
            raise ValueError(f"{what} must be a number, since a ramp is only for a function of time")
        if isinstance(guess, Ramp):
            start, end = (sized(each, self.size, what)[:, None] for each in guess)
            self.guess = lambda fractions, _: start + (end - start) * fractions
        elif callable(guess) and varies:
            what = f"The guess for {self}"
            self.guess = lambda _, times: np.column_stack([sized(guess(t), self.size, what) for t in times])
        else:
            if min(self.shape) > 1 and np.ndim(guess) == 2 and np.shape(guess) not in (self.shape, (self.size, 1)):
                raise ValueError(f"{what} has shape {np.shape(guess)}, but must have {self.shape}")
            fixed = sized(guess, self.size, what)[:, None]
            self.guess = lambda fractions, _: fixed.repeat(len(fractions), axis=1)
            self.given.is_constant = True

    @property
    def guess(self) -> OverTime:
        assert self.given.guess is not None
        return self.given.guess

    @guess.setter
    def guess(self, over_time: OverTime) -> None:
        self.given.guess, self.given.is_constant = over_time, False

    @property
    def table(self) -> Table:
        assert self.given.table is not None
        return self.given.table

    def constant(self) -> Floats:
        return self.guess(np.zeros(1), np.zeros(1))[:, 0]


Duration = float | Quantity


def _length(duration: Duration) -> ca.MX:
    return duration.symbol if isinstance(duration, Quantity) else ca.MX(duration)


class Sample(NamedTuple):
    """The symbol has a column for each of these fractions of the phase."""

    symbol: ca.MX
    expression: ca.MX
    fractions: Floats


@dataclass(eq=False)
class Statement:
    name: str
    time: ca.MX
    horizon: Duration
    shared: list[Quantity]  # the constants and signals of all phases
    parent: int | None = None  # the number of the phase before
    before: tuple[Duration, ...] = ()  # the initial time, and the durations of all phases that lead here
    quantities: list[Quantity] = field(default_factory=list)  # declared here
    path: list[Rows] = field(default_factory=list)  # hold at every time
    integrals: list[tuple[ca.MX, ca.MX]] = field(default_factory=list)  # symbol and integrand
    jumps: dict[str, ca.MX] = field(default_factory=dict)  # by the state's name
    samples: list[Sample] = field(default_factory=list)
    rates: dict[str, Quantity] = field(default_factory=dict)  # by the control's name
    is_discrete: bool = False
    built: dict[Any, Any] = field(default_factory=dict)  # CasADi functions, once the statement no longer changes

    def __str__(self) -> str:
        return f"phase {self.name!r}"

    def once(self, build: Callable[..., Built], *arguments: Any) -> Built:
        """build(self, *arguments), which is kept for further meshes and solutions."""
        if (build, arguments) not in self.built:
            self.built[build, arguments] = build(self, *arguments)
        return self.built[build, arguments]  # type: ignore[no-any-return]

    def of_kind(self, *kinds: str) -> list[Quantity]:
        homes = ((kind, self.shared if kind in SHARED_KINDS else self.quantities) for kind in kinds)
        return [quantity for kind, home in homes for quantity in home if quantity.kind == kind]

    def named(self, name: str, *kinds: str) -> Quantity | None:
        """Among those that were declared here."""
        found = (each for each in self.quantities if each.name == name and (not kinds or each.kind in kinds))
        return next(found, None)

    def rows_of(self, quantity: Quantity, *kinds: str) -> slice:
        """Its place among the stacked quantities of these kinds."""
        stacked = self.of_kind(*kinds)
        first = sum(other.size for other in stacked[: stacked.index(quantity)])
        return slice(first, first + quantity.size)

    def stack(self, attribute: str, *kinds: str) -> Any:
        """The symbols or the numbers of all quantities of these kinds, as one vector."""
        parts = [getattr(quantity, attribute) for quantity in self.of_kind(*kinds)]
        if attribute in ("lower", "upper", "nominal"):
            return np.concatenate([np.zeros(0), *parts])
        return column(parts)

    def guesses(self, fractions: Floats, *kinds: str) -> Floats:
        start, horizon = self.span(self.constants("variable"))
        parts = [quantity.guess(fractions, start + fractions * horizon) for quantity in self.of_kind(*kinds)]
        return np.vstack([np.zeros((0, len(fractions))), *parts])

    def constants(self, *kinds: str) -> Floats:
        return np.concatenate([np.zeros(0), *(quantity.constant() for quantity in self.of_kind(*kinds))])

    def span(self, constants: Floats) -> tuple[float, float]:
        """The initial time and the duration."""
        lengths = [
            constants[self.rows_of(each, "variable")].item() if isinstance(each, Quantity) else each
            for each in (*self.before, self.horizon)
        ]
        return float(sum(lengths[:-1])), lengths[-1]

    def symbolic_span(self, constants: ca.MX) -> list[ca.MX]:
        span = ca.Function(
            "span", [self.stack("symbol", *CONSTANT_KINDS)], [self.start_expression(), _length(self.horizon)]
        )
        return list(span.call([constants], True, False))

    def tables(self) -> list[Table]:
        """The signals' present ones."""
        return [signal.table for signal in self.of_kind("signal")]

    @property
    def is_fixed(self) -> bool:
        """In its start and its length."""
        return not any(isinstance(each, Quantity) for each in (*self.before, self.horizon))

    @property
    def length(self) -> float:
        """A transcription's time runs over [0, length]: the duration itself if that is fixed, else [0, 1]."""
        return 1.0 if isinstance(self.horizon, Quantity) else self.horizon

    def horizon_expression(self) -> ca.MX:
        return _length(self.horizon)

    def start_expression(self) -> ca.MX:
        return sum(map(_length, self.before), ca.MX(0))

    def pointwise_inputs(self) -> list[ca.MX]:
        """Time, the functions of time, the states' derivatives, the constants and signals."""
        functions, rates = self.stack("symbol", *FUNCTION_KINDS), self.stack("rate", "state")
        return [self.time, functions, rates, self.stack("symbol", *SHARED_KINDS)]

    def totals(self) -> ca.MX:
        """The initial values, the final values, the samples and the integrals."""
        ends = [self.stack(end, *FUNCTION_KINDS) for end in ("start", "end")]
        return column(
            [*ends, *(ca.vec(each.symbol) for each in self.samples), *(symbol for symbol, _ in self.integrals)]
        )

    def velocities(self) -> ca.MX:
        """The states' derivatives, by the explicit dynamics where there are any."""
        return column(state.rate if state.dynamics is None else state.dynamics for state in self.of_kind("state"))

    def integrands(self) -> ca.MX:
        return column(integrand for _, integrand in self.integrals)

    def path_rows(self) -> Rows:
        return stacked(self.path)

    def uses(self, symbol: ca.MX) -> bool:
        parts = [self.velocities(), self.integrands(), self.path_rows().expression]
        return bool(ca.depends_on(column([*parts, *(each.expression for each in self.samples)]), symbol))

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
        equations = column(self.equations())
        for quantity in self.of_kind("state", "algebraic"):
            defining = quantity.rate if quantity.kind == "state" else quantity.symbol
            if quantity.dynamics is None and not all(found := ca.which_depends(equations, defining, 1, False)):
                which = (f"Entry {found.index(False)} of {quantity}" if any(found) else f"The {quantity}") + where
                if quantity.kind == "state":
                    raise ValueError(f"{which} has no dynamics; give them with set_der, or as an equation in der(...)")
                raise ValueError(f"{which} is in no equation; give one with subject_to(... == ...)")
