"""A named quantity of a control problem, with its symbols, its bounds and its guess."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.stating.numbers import OverTime, Ramp, sized
from casppd.control.stating.tables import Table

# An auxiliary function is one that the user does not see: a slack, or the rate of a control.
FUNCTION_KINDS = ("state", "control", "auxiliary", "algebraic")
INPUT_KINDS, STEERING_KINDS = FUNCTION_KINDS[1:], FUNCTION_KINDS[1:3]
CONSTANT_KINDS = ("variable", "parameter")
SHARED_KINDS = (*CONSTANT_KINDS, "signal")  # among the phases


@dataclass
class _Given:
    """What a frozen copy of a quantity still shares with it."""

    guess: OverTime | None = None
    constant: Floats | None = None  # the guess, if it is one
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
        self.key = hash(self.symbol)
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
            fixed = sized(guess, self.size, what)
            self.guess = lambda fractions, _: fixed[:, None].repeat(len(fractions), axis=1)
            self.given.constant = fixed

    @property
    def guess(self) -> OverTime:
        assert self.given.guess is not None
        return self.given.guess

    @guess.setter
    def guess(self, over_time: OverTime) -> None:
        self.given.guess = over_time
        self.given.constant = None

    @property
    def table(self) -> Table:
        assert self.given.table is not None
        return self.given.table

    def constant(self) -> Floats:
        """The guess at the start. Do not write to it."""
        constant = self.given.constant
        return self.guess(np.zeros(1), np.zeros(1))[:, 0] if constant is None else constant
