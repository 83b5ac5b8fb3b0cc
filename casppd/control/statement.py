"""What has been said about a control problem, as plain data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.relations import Rows

FUNCTION_KINDS = ("state", "control", "algebraic")


def column(parts: Iterable[ca.MX]) -> ca.MX:
    """Stacked, and an MX even if there are none."""
    return ca.vertcat(ca.MX(0, 1), *parts)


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

        def over_time(fractions: Floats, horizon: float) -> Floats:
            if fixed is not None:
                return np.tile(fixed[:, None], len(fractions))
            return np.column_stack([sized(guess(t), self.size, f"The guess for {self}") for t in fractions * horizon])

        # Given fractions of the horizon and its length; returns a column for each.
        self.guess: Callable[[Floats, float], Floats] = over_time

    def constant(self) -> Floats:
        return self.guess(np.zeros(1), 0.0)[:, 0]


@dataclass
class Statement:
    time: ca.MX
    horizon: float | Quantity
    quantities: list[Quantity] = field(default_factory=list)
    path: list[Rows] = field(default_factory=list)  # hold at every time
    points: list[Rows] = field(default_factory=list)  # on initial and final values, integrals and constants
    integrals: list[tuple[ca.MX, ca.MX]] = field(default_factory=list)  # symbol and integrand
    objective: ca.MX = field(default_factory=lambda: ca.MX(0))
    objective_nominal: float = 1.0

    def of_kind(self, *kinds: str) -> list[Quantity]:
        return [quantity for kind in kinds for quantity in self.quantities if quantity.kind == kind]

    def stack(self, attribute: str, *kinds: str) -> Any:
        """The symbols or the numbers of all quantities of these kinds, as one vector."""
        parts = [getattr(quantity, attribute) for quantity in self.of_kind(*kinds)]
        if attribute in ("lower", "upper", "nominal"):
            return np.concatenate([np.zeros(0), *parts])
        return column(parts)

    def guesses(self, fractions: Floats, *kinds: str) -> Floats:
        horizon = self.horizon_guess()
        parts = [quantity.guess(fractions, horizon) for quantity in self.of_kind(*kinds)]
        return np.vstack([np.zeros((0, len(fractions))), *parts])

    def constants(self, *kinds: str) -> Floats:
        return self.guesses(np.zeros(1), *kinds)[:, 0]

    def horizon_guess(self) -> float:
        return float(self.horizon.constant()[0]) if isinstance(self.horizon, Quantity) else self.horizon

    def horizon_expression(self) -> ca.MX:
        return self.horizon.symbol if isinstance(self.horizon, Quantity) else ca.MX(self.horizon)

    def pointwise_inputs(self) -> list[ca.MX]:
        """Time, the functions of time, the states' derivatives, the constants."""
        functions, rates = self.stack("symbol", *FUNCTION_KINDS), self.stack("rate", "state")
        return [self.time, functions, rates, self.stack("symbol", "variable", "parameter")]

    def endpoint_inputs(self) -> list[ca.MX]:
        """The initial values, the final values, the integrals, the constants."""
        integrals = column(symbol for symbol, _ in self.integrals)
        ends = [self.stack(end, *FUNCTION_KINDS) for end in ("start", "end")]
        return [*ends, integrals, self.stack("symbol", "variable", "parameter")]

    def check_complete(self) -> None:
        if not self.of_kind("state"):
            raise ValueError("The problem has no state; declare one with state(name)")
        equations = column(rows.expression for rows in self.path if not rows.lower.any())
        for quantity in self.of_kind("state", "algebraic"):
            defining = quantity.rate if quantity.kind == "state" else quantity.symbol
            if quantity.dynamics is None and not all(found := ca.which_depends(equations, defining, 1, False)):
                which = f"Entry {found.index(False)} of {quantity}" if any(found) else f"The {quantity}"
                if quantity.kind == "state":
                    raise ValueError(f"{which} has no dynamics; give them with set_der, or as an equation in der(...)")
                raise ValueError(f"{which} is in no equation; give one with subject_to(... == ...)")
