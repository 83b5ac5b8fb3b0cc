"""The scalar operations of a graph, and what each computes.

The numbers are our own, since kernels freeze them and CasADi's may change between its versions.
"""

# ruff: noqa: E701
import math

import casadi as ca
import numpy as np

from casppd.compilation import intrinsic, kernel, subroutine

# Leaves. An input is a variable or a parameter; only the code of a pattern tells them apart.
INPUT, PARAMETER, CONSTANT = range(3)
# Linear, or so if one operand is constant. An entry of a product with a large constant matrix is a chain of TERMs, each
# a + value * b, whose end PRODUCT marks. These two are always peeled, and never part of a pattern.
ASSIGN, PRODUCT, TERM, ADD, SUB, NEG, TWICE, MUL, DIV = range(3, 12)
# Smooth.
SQ, INV, SQRT, EXP, LOG, POW, CONSTPOW, SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2 = range(12, 26)
SINH, COSH, TANH, ASINH, ACOSH, ATANH, ERF, ERFINV, LOG1P, EXPM1, HYPOT = range(26, 37)
# With kinks or jumps.
LT, LE, EQ, NE, NOT, AND, OR, FLOOR, CEIL, FMOD, REMAINDER = range(37, 48)
FABS, SIGN, COPYSIGN, FMIN, FMAX, IF_ELSE_ZERO = range(48, 54)
# Not differentiated: a copy, the cell of a table's grid, an entry of a table. The node's value locates the table.
FREEZE, SEARCH, FETCH = range(54, 57)
# A call of a macro: ARGUMENT(earlier arguments, next one), CALL(arguments), RESULT(call).
# The node's value numbers the macro or the result.
ARGUMENT, CALL, RESULT = range(57, 60)
OUTPUT, UNKNOWN = 60, 61

_SHARED_WITH_CASADI = """ASSIGN ADD SUB NEG TWICE MUL DIV SQ INV SQRT EXP LOG POW CONSTPOW SIN COS TAN ASIN ACOS ATAN
ATAN2 SINH COSH TANH ASINH ACOSH ATANH ERF ERFINV LOG1P EXPM1 HYPOT LT LE EQ NE NOT AND OR FLOOR CEIL FMOD REMAINDER
FABS SIGN COPYSIGN FMIN FMAX IF_ELSE_ZERO"""
TO_CASADI: dict[int, int] = {globals()[name]: getattr(ca, f"OP_{name}") for name in _SHARED_WITH_CASADI.split()}
FROM_CASADI = {theirs: ours for ours, theirs in TO_CASADI.items()}
BINARY = frozenset(
    (ADD, SUB, MUL, DIV, POW, CONSTPOW, ATAN2, HYPOT, LT, LE, EQ, NE, AND, OR, FMOD, REMAINDER)
    + (COPYSIGN, FMIN, FMAX, IF_ELSE_ZERO)
)

_remainder = intrinsic("remainder")
WINITZKI = 0.147  # of his approximation to erfinv (2008), which is good to 2e-3
HALLEY_STEPS = 3


@subroutine
def _inverse_erf(x: float) -> float:
    size = abs(x)
    if not 0.0 < size < 1.0:
        return x if size == 0.0 else x * np.inf if size == 1.0 else np.nan
    logarithm = math.log1p(-size * size)
    middle = 2.0 / (math.pi * WINITZKI) + logarithm / 2
    y = math.sqrt(-logarithm / WINITZKI / (math.sqrt(middle * middle - logarithm / WINITZKI) + middle))
    for _ in range(HALLEY_STEPS):
        off = math.erf(y) - size if size < 0.5 else (1.0 - size) - math.erfc(y)
        y -= off / (2.0 / math.sqrt(math.pi) * math.exp(-y * y) + y * off)
    return math.copysign(y, x)


@kernel
def compute(op: int, x: float, y: float) -> float:
    """As CasADi does it, NaN and infinities included. A unary operation ignores y."""
    # fmt: off
    if op == SIN: return math.sin(x)
    if op == COS: return math.cos(x)
    if op == EXP: return math.exp(x)
    if op == LOG: return math.log(x)
    if POW <= op <= CONSTPOW: return x**y
    if op == ADD: return x + y
    if op == SUB: return x - y
    if op == MUL: return x * y
    if op == DIV: return x / y
    if op == NEG: return -x
    if op == TWICE: return 2.0 * x
    if op == SQ: return x * x
    if op == INV: return 1.0 / x
    if op == SQRT: return math.sqrt(x)
    if op == TAN: return math.tan(x)
    if op == ASIN: return math.asin(x)
    if op == ACOS: return math.acos(x)
    if op == ATAN: return math.atan(x)
    if op == ATAN2: return math.atan2(x, y)
    if op == SINH: return math.sinh(x)
    if op == COSH: return math.cosh(x)
    if op == TANH: return math.tanh(x)
    if op == ASINH: return math.asinh(x)
    if op == ACOSH: return math.acosh(x)
    if op == ATANH: return math.atanh(x)
    if op == ERF: return math.erf(x)
    if op == ERFINV: return _inverse_erf(x)
    if op == LOG1P: return math.log1p(x)
    if op == EXPM1: return math.expm1(x)
    if op == HYPOT: return math.hypot(x, y)
    if op == LT: return 1.0 if x < y else 0.0
    if op == LE: return 1.0 if x <= y else 0.0
    if op == EQ: return 1.0 if x == y else 0.0
    if op == NE: return 0.0 if x == y else 1.0
    if op == NOT: return 1.0 if x == 0.0 else 0.0
    if op == AND: return 0.0 if x == 0.0 or y == 0.0 else 1.0
    if op == OR: return 0.0 if x == 0.0 and y == 0.0 else 1.0
    if op == FLOOR: return np.floor(x)
    if op == CEIL: return np.ceil(x)
    if op == FMOD: return np.fmod(x, y)
    if op == REMAINDER: return _remainder(x, y)
    if op == FABS: return abs(x)
    if op == SIGN: return -1.0 if x < 0.0 else 1.0 if x > 0.0 else x
    if op == COPYSIGN: return math.copysign(x, y)
    if op == FMIN: return x if x <= y or y != y else y
    if op == FMAX: return x if x >= y or y != y else y
    if op == IF_ELSE_ZERO: return 0.0 if x == 0.0 else y
    # fmt: on
    return x
