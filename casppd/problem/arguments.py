"""The numerical arguments of one solve, and their checks."""

from typing import NamedTuple, SupportsInt

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel
from casppd.problem.wording import Mention, Text, worded

ILL_POSED = "Ill-posed problem detected: "  # as CasADi says it


class BadArgument(ValueError, RuntimeError):
    """A RuntimeError too, because that is what code written for CasADi catches."""


class BadEntry(BadArgument):
    """An entry of an argument is NaN or infinite. A front end that has names can word `text` with them."""

    def __init__(self, text: Text) -> None:
        super().__init__(text)
        self.text = text

    def __str__(self) -> str:
        return worded(self.text)


class EmptyRange(BadEntry):
    """The bounds of a variable or a row leave it no value."""


class Arguments(NamedTuple):
    x0: Floats
    p: Floats
    lbx: Floats
    ubx: Floats
    lbg: Floats
    ubg: Floats
    lam_x0: Floats
    lam_g0: Floats


@kernel
def are_plain(arguments: Arguments) -> bool:
    """The common case, in which there is nothing to report."""
    plain = True
    for values in (arguments.x0, arguments.p, arguments.lam_x0, arguments.lam_g0):
        for value in values:
            plain &= abs(value) < np.inf
    for lower, upper in ((arguments.lbx, arguments.ubx), (arguments.lbg, arguments.ubg)):
        for k in range(len(lower)):
            plain &= lower[k] <= upper[k] and lower[k] < np.inf and upper[k] > -np.inf
    return plain


def _entry(argument: str, index: SupportsInt) -> Mention:
    symbol = "p" if argument == "p" else "g" if "g" in argument else "x"
    return Mention(symbol, [int(index)], argument)


def check_arguments(arguments: Arguments) -> None:
    """Raise for the first entry that is wrong. Arguments that are not plain may still be right."""
    for name, values in arguments._asdict().items():
        may_be_infinite = name in ("p", "lbx", "ubx", "lbg", "ubg")
        for index in np.flatnonzero(np.isnan(values) if may_be_infinite else ~np.isfinite(values)):
            found = "NaN" if np.isnan(values[index]) else "infinite"
            wanted = "a number or an infinity" if may_be_infinite else "a finite number"
            verdict = ILL_POSED if name.endswith(("bx", "bg")) else ""
            raise BadEntry([verdict, _entry(name, index), f" is {found}; it must be {wanted}"])
    for name, lower, upper in (("x", arguments.lbx, arguments.ubx), ("g", arguments.lbg, arguments.ubg)):
        for index in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            low: Text = [_entry(f"lb{name}", index), f" = {lower[index]:g}"]
            high: Text = [_entry(f"ub{name}", index), f" = {upper[index]:g}"]
            rule = " leave no value; lb <= ub, lb < inf and ub > -inf are required"
            raise EmptyRange([ILL_POSED, *low, " and ", *high, rule])
