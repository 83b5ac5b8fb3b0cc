"""The numerical arguments of one solve, and their checks."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats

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


def check_arguments(arguments: Arguments) -> None:
    x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0 = arguments
    lower, upper = np.concatenate((lbx, lbg)), np.concatenate((ubx, ubg))
    ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if ordered.all() and np.isfinite(np.concatenate((x0, p, lam_x0, lam_g0))).all():
        return
    for name, values in arguments._asdict().items():
        may_be_infinite = name in ("p", "lbx", "ubx", "lbg", "ubg")
        for index in np.flatnonzero(np.isnan(values) if may_be_infinite else ~np.isfinite(values)):
            wanted = "a number or an infinity" if may_be_infinite else "a finite number"
            raise BadArgument(f"{name}[{index}] is {'NaN' if np.isnan(values[index]) else 'infinite'}; it must be {wanted}")
    for position in np.flatnonzero(~ordered):
        name, index = ("x", position) if position < len(lbx) else ("g", position - len(lbx))
        raise BadArgument(
            f"Ill-posed problem detected: lb{name}[{index}] = {lower[position]:g} and ub{name}[{index}] = "
            f"{upper[position]:g} leave no value; lb <= ub, lb < inf and ub > -inf are required"
        )
