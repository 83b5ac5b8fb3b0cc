"""Reading `a == b`, `a <= b` and `Opti.bounded(a, b, c)` as rows with bounds."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats


class Rows(NamedTuple):
    expression: ca.MX
    lower: Floats
    upper: Floats


def stacked(parts: list[Rows]) -> Rows:
    lower = np.concatenate([np.zeros(0), *(rows.lower for rows in parts)])
    return Rows(ca.vertcat(ca.MX(0, 1), *(rows.expression for rows in parts)), lower, np.zeros(len(lower)))


def _is_inequality(expression: ca.MX) -> bool:
    return bool(expression.is_op(ca.OP_LE) or expression.is_op(ca.OP_LT))


def _sides(chain: ca.MX) -> list[ca.MX]:
    if not _is_inequality(chain):
        return [chain]
    return _sides(chain.dep(0)) + _sides(chain.dep(1))


def _rows(difference: ca.MX, lower: float) -> Rows:
    count = difference.numel()
    return Rows(ca.vec(ca.densify(difference)), np.full(count, lower), np.zeros(count))


def _is_infinite(side: ca.MX) -> bool:
    return not ca.symvar(side) and bool(np.isinf(ca.evalf(side).full()).all())


def read_relation(relation: object) -> list[Rows]:
    if isinstance(relation, ca.MX) and relation.is_op(ca.OP_EQ):
        return [_rows(relation.dep(0) - relation.dep(1), 0.0)]
    if isinstance(relation, ca.MX) and _is_inequality(relation):
        sides = [side for side in _sides(relation) if not _is_infinite(side)]
        return [_rows(low - high, -np.inf) for low, high in zip(sides, sides[1:], strict=False)]
    raise ValueError(f"A constraint must compare expressions with ==, <= or >=, but is {relation}")
