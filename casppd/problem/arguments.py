"""The numerical arguments of one solve, and their checks."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel

INFINITE_BOUND = 1e19  # and beyond, as in Ipopt


class BadArgument(ValueError, RuntimeError):
    """A RuntimeError too, because that is what code written for CasADi catches."""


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


def check_arguments(arguments: Arguments) -> None:
    """Raise for the first entry that is wrong. Arguments that are not plain may still be right."""
    for name, values in arguments._asdict().items():
        may_be_infinite = name in ("p", "lbx", "ubx", "lbg", "ubg")
        for index in np.flatnonzero(np.isnan(values) if may_be_infinite else ~np.isfinite(values)):
            wanted = "a number or an infinity" if may_be_infinite else "a finite number"
            verdict = "Ill-posed problem detected: " * name.endswith(("bx", "bg"))
            raise BadArgument(
                f"{verdict}{name}[{index}] is {'NaN' if np.isnan(values[index]) else 'infinite'}; it must be {wanted}"
            )
    for name, lower, upper in (("x", arguments.lbx, arguments.ubx), ("g", arguments.lbg, arguments.ubg)):
        for index in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise BadArgument(
                f"Ill-posed problem detected: lb{name}[{index}] = {lower[index]:g} and ub{name}[{index}] = "
                f"{upper[index]:g} leave no value; lb <= ub, lb < inf and ub > -inf are required"
            )
