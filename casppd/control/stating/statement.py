"""What has been said about one phase of a control problem, as plain data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.stating.relations import Rows, stacked

FUNCTION_KINDS = ("state", "control", "algebraic")
INPUT_KINDS, CONSTANT_KINDS = FUNCTION_KINDS[1:], ("variable", "parameter")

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


def sized(value: Any, size: int, what: str) -> Floats:
    try:
        flat = np.array(value, float).ravel()
    except Exception as error:  # CasADi's symbols raise a bare Exception here
        raise ValueError(f"{what} must be numerical, not {value!r}") from error
    if flat.size not in (1, size):
        raise ValueError(f"{what} has {flat.size} entries, but must have {'1' if size == 1 else f'1 or {size}'}")
    if np.isnan(flat).any():
        raise ValueError(f"{what} is NaN, but must be a number")
    return np.broadcast_to(flat, size).copy()


class Quantity:
    """A named function of time, a free constant ("variable") or a given one ("parameter")."""

    def __init__(self, kind: str, name: str, size: int, lower: Any, upper: Any, nominal: Any, guess: Any) -> None:
        self.kind, self.name, self.size = kind, name, size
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
        self.dynamics: ca.MX | None = None
        self.set_guess(guess)

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}"

    def set_guess(self, guess: Any) -> None:
        """A constant, or for a function of time a callable of t."""
        varies = callable(guess) and self.kind in FUNCTION_KINDS
        fixed = None if varies else sized(guess, self.size, f"The value of {self}")

        def over_time(fractions: Floats, times: Floats) -> Floats:
            if fixed is not None:
                return np.tile(fixed[:, None], len(fractions))
            return np.column_stack([sized(guess(t), self.size, f"The guess for {self}") for t in times])

        # Given fractions of the phase and their times; returns a column for each.
        self.guess: Callable[[Floats, Floats], Floats] = over_time

    def constant(self) -> Floats:
        return self.guess(np.zeros(1), np.zeros(1))[:, 0]


Duration = float | Quantity


def _length(duration: Duration) -> ca.MX:
    return duration.symbol if isinstance(duration, Quantity) else ca.MX(duration)


@dataclass(eq=False)
class Statement:
    name: str
    time: ca.MX
    horizon: Duration
    shared: list[Quantity]  # the constants of all phases
    parent: int | None = None  # the number of the phase before
    before: tuple[Duration, ...] = ()  # of all phases that lead here
    quantities: list[Quantity] = field(default_factory=list)  # declared here
    path: list[Rows] = field(default_factory=list)  # hold at every time
    integrals: list[tuple[ca.MX, ca.MX]] = field(default_factory=list)  # symbol and integrand
    jumps: dict[str, ca.MX] = field(default_factory=dict)  # by the state's name
    built: dict[Any, Any] = field(default_factory=dict)  # CasADi functions, once the statement no longer changes

    def __str__(self) -> str:
        return f"phase {self.name!r}"

    def once(self, build: Callable[..., Built], *arguments: Any) -> Built:
        """build(self, *arguments), which is kept for further meshes and solutions."""
        if (build, arguments) not in self.built:
            self.built[build, arguments] = build(self, *arguments)
        return self.built[build, arguments]  # type: ignore[no-any-return]

    def of_kind(self, *kinds: str) -> list[Quantity]:
        homes = ((kind, self.shared if kind in CONSTANT_KINDS else self.quantities) for kind in kinds)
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

    @property
    def length(self) -> float:
        """A transcription's time runs over [0, length]: the duration itself if that is fixed, else [0, 1]."""
        return 1.0 if isinstance(self.horizon, Quantity) else self.horizon

    def horizon_expression(self) -> ca.MX:
        return _length(self.horizon)

    def start_expression(self) -> ca.MX:
        return sum(map(_length, self.before), ca.MX(0))

    def pointwise_inputs(self) -> list[ca.MX]:
        """Time, the functions of time, the states' derivatives, the constants."""
        functions, rates = self.stack("symbol", *FUNCTION_KINDS), self.stack("rate", "state")
        return [self.time, functions, rates, self.stack("symbol", *CONSTANT_KINDS)]

    def totals(self) -> ca.MX:
        """The initial values, the final values and the integrals."""
        ends = [self.stack(end, *FUNCTION_KINDS) for end in ("start", "end")]
        return column([*ends, *(symbol for symbol, _ in self.integrals)])

    def velocities(self) -> ca.MX:
        """The states' derivatives, by the explicit dynamics where there are any."""
        return column(state.rate if state.dynamics is None else state.dynamics for state in self.of_kind("state"))

    def integrands(self) -> ca.MX:
        return column(integrand for _, integrand in self.integrals)

    def path_rows(self) -> Rows:
        return stacked(self.path)

    def equations(self) -> list[ca.MX]:
        return [rows.expression for rows in self.path if not rows.lower.any()]

    def is_explicit(self) -> bool:
        """Whether the dynamics give each derivative, without an equation to solve."""
        return not self.of_kind("algebraic") and not ca.depends_on(self.velocities(), self.stack("rate", "state"))

    def check_complete(self, is_alone: bool) -> None:
        where = "" if is_alone else f" of {self}"
        if not self.of_kind("state"):
            raise ValueError(f"The {'problem' if is_alone else self} has no state; declare one with state(name)")
        equations = column(self.equations())
        for quantity in self.of_kind("state", "algebraic"):
            defining = quantity.rate if quantity.kind == "state" else quantity.symbol
            if quantity.dynamics is None and not all(found := ca.which_depends(equations, defining, 1, False)):
                which = (f"Entry {found.index(False)} of {quantity}" if any(found) else f"The {quantity}") + where
                if quantity.kind == "state":
                    raise ValueError(f"{which} has no dynamics; give them with set_der, or as an equation in der(...)")
                raise ValueError(f"{which} is in no equation; give one with subject_to(... == ...)")
