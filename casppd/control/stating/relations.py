"""Reading `a == b`, `a <= b` and `Opti.bounded(a, b, c)` as rows with bounds."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats


class Rows(NamedTuple):
    """lower <= expression <= 0"""

    expression: ca.MX
    lower: Floats
    origins: tuple[str, ...]  # what each row is, in the user's words

    def chosen(self, mask: np.ndarray) -> "Rows":
        kept = np.flatnonzero(mask).tolist()
        if len(kept) == len(self.lower):
            return self
        expression = self.expression[kept] if kept else ca.MX(0, 1)
        return Rows(expression, self.lower[kept], tuple(self.origins[k] for k in kept))


def stacked(parts: list[Rows]) -> Rows:
    lower = np.concatenate([np.zeros(0), *(rows.lower for rows in parts)])
    origins = tuple(origin for rows in parts for origin in rows.origins)
    return Rows(ca.vertcat(ca.MX(0, 1), *(rows.expression for rows in parts)), lower, origins)


def _is_inequality(expression: ca.MX) -> bool:
    return bool(expression.is_op(ca.OP_LE) or expression.is_op(ca.OP_LT))


def _sides(chain: ca.MX) -> list[ca.MX]:
    if not _is_inequality(chain):
        return [chain]
    return _sides(chain.dep(0)) + _sides(chain.dep(1))


def _rows(difference: ca.MX, lower: float, place: str) -> Rows:
    count, names = difference.numel(), ", ".join(map(str, ca.symvar(difference)))
    return Rows(
        ca.vec(ca.densify(difference)), np.full(count, lower), (f"the constraint on {names} ({place})",) * count
    )


def _inequality(low: ca.MX, high: ca.MX, place: str, is_parameter: Callable[[ca.MX], bool]) -> tuple[Rows, np.ndarray]:
    """And which of its rows have a limit at all."""
    difference = low - high
    has_limit = np.ones(difference.shape, bool)
    for side, none in ((low, -np.inf), (high, np.inf)):
        if not ca.symvar(side):
            has_limit &= ca.evalf(side).full() != none
        elif is_parameter(side):  # which may become infinite later
            difference = ca.if_else(side == none, -1.0, difference)
    return _rows(difference, -np.inf, place), has_limit.ravel("F")


def read_relation(relation: object, place: str, is_parameter: Callable[[ca.MX], bool]) -> list[tuple[Rows, np.ndarray]]:
    """`place` is where it was written."""
    if isinstance(relation, ca.MX) and relation.is_op(ca.OP_EQ):
        rows = _rows(relation.dep(0) - relation.dep(1), 0.0, place)
        return [(rows, np.ones(len(rows.lower), bool))]
    if isinstance(relation, ca.MX) and _is_inequality(relation):
        sides = _sides(relation)
        return [_inequality(low, high, place, is_parameter) for low, high in zip(sides, sides[1:], strict=False)]
    raise ValueError(f"A constraint must compare expressions with ==, <= or >=, but is {relation}")
