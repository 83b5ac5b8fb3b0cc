"""A root that vanishes on a bound, like the outflow sqrt(level) of a tank, has no derivative there and no value beyond.

A plant may well rest at that bound. So for feedback the root is continued as an odd function, and within a small width
of zero it becomes the cubic that joins it smoothly. It is still zero on the bound, and exact beyond that width.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.schemes import Scheme, Shooting
from casppd.control.stating.expressions import replaced, scalar_function, symbols_in
from casppd.control.stating.quantity import FUNCTION_KINDS, SHARED_KINDS
from casppd.control.stating.statement import Statement
from casppd.derivatives.rewriting import Operation, has_operation, rebuilt

# Shares of a root's argument at a typical distance from the bound.
WIDEST = 1e-3
NARROW = 1e-6  # the width where the dynamics say nothing about it
BESIDE_BOUND = 1e-8  # where the root's slope dwarfs all others
VANISHING = 1e-12

STEPS = 8  # of the Runge-Kutta method in an interval, which can follow the cubic
STABLE_STEP = 2.0  # times the fastest rate of decay
FUNCTIONS = 1  # their place among the pointwise inputs
SMOOTH_POWER = 2.0  # from which a power has two derivatives at zero

_ROOTS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)


def _limits(statement: Statement) -> tuple[Floats, Floats]:
    """The bounds of the functions, and those that a path constraint on one of them amounts to."""
    lower, upper = (statement.stack(side, *FUNCTION_KINDS).copy() for side in ("lower", "upper"))
    path, inputs = statement.path_rows(), statement.pointwise_inputs()
    if len(path.lower):
        slopes = ca.jacobian(path.expression, inputs[FUNCTIONS])
        is_curved = ca.which_depends(path.expression, inputs[FUNCTIONS], 2, True)
        point = _typical_point(statement, np.zeros(len(lower)))
        offsets, slopes = (each.full() for each in ca.Function("rows", inputs, [path.expression, slopes])(*point))
        for offset, row, low, has_curve in zip(offsets.ravel(), slopes, path.lower, is_curved, strict=True):
            if low < 0.0 and not has_curve and np.count_nonzero(row) == 1:
                k = np.flatnonzero(row)[0]
                if row[k] < 0.0:
                    lower[k] = max(lower[k], -offset / row[k])
                else:
                    upper[k] = min(upper[k], -offset / row[k])
    return lower, upper


def _typical_point(statement: Statement, functions: Floats) -> list[Floats]:
    """The pointwise inputs. A constant that is zero so far must not hide a root, so it counts as one."""
    signals = [np.abs(table.values).max(axis=1) for table in statement.tables()]
    given = np.concatenate([statement.constants(*SHARED_KINDS[:-1]), *signals])
    given[given == 0.0] = 1.0
    start = np.full(1, statement.guessed_span()[0])
    return [start, functions, statement.stack("nominal", "state"), np.append(given, np.zeros(statement.side_rows))]


class _Corner(NamedTuple):
    """The pointwise inputs with the states and algebraics on their lower or on their upper bounds, and inside."""

    on_bound: list[Floats]
    near: list[Floats]
    inside: list[Floats]
    decay: Floats  # near the bound, the rate at which each state returns from a deviation


def _corners(statement: Statement) -> list[_Corner]:
    (lower, upper), inputs = _limits(statement), statement.pointwise_inputs()
    guess = statement.guesses(np.zeros(1), *FUNCTION_KINDS)[:, 0]
    uneven = np.random.default_rng(0).uniform(0.3, 0.9, len(guess))  # so that no difference of two happens to vanish
    slopes = ca.jacobian(statement.velocities(), statement.stack("symbol", "state"))
    decay = scalar_function("decay", inputs, [ca.fabs(ca.diag(slopes))])
    steering = slice(statement.size("state"), len(lower) - statement.size("algebraic"))
    largest = np.where(np.abs(lower) > np.abs(upper), lower, upper)
    widest_open = np.where(np.isfinite(largest), largest, statement.stack("nominal", *FUNCTION_KINDS))  # as a valve
    corners = []
    for bound, inwards in ((lower, 1.0), (upper, -1.0)):
        distance = np.minimum(statement.stack("nominal", *FUNCTION_KINDS), upper - lower)
        distance = np.where(np.isfinite(bound) & (guess != bound), np.abs(guess - bound), distance)
        inside = np.where(np.isfinite(bound), bound, guess) + inwards * uneven * distance
        inside[steering] = widest_open[steering]
        on_bound = np.where(np.isfinite(bound), bound, inside)
        on_bound[steering] = inside[steering]
        near = _typical_point(statement, on_bound + BESIDE_BOUND * (inside - on_bound))
        rates = np.nan_to_num(decay(*near).full().ravel(), posinf=0.0)
        corners.append(_Corner(_typical_point(statement, on_bound), near, _typical_point(statement, inside), rates))
    return corners


class _Rounding:
    """A rule. The cubic is as narrow as the steps can follow, which does not depend on the units."""

    def __init__(self, statement: Statement, inputs: list[ca.SX], interval: float) -> None:
        self._statement, self._inputs = statement, inputs
        self._step = 0.0 if statement.is_discrete else interval / STEPS
        self.has_rounded = False

    def _width(self, argument: ca.SX, power: ca.SX) -> float | None:
        """None unless this is a root that vanishes on a bound."""
        function = ca.Function("root", self._inputs, [ca.fabs(argument), power])
        states = self._inputs[FUNCTIONS][: self._statement.size("state")]
        for corner in self._statement.once(_corners):
            on_bound, near, size = (float(function(*point)[0]) for point in corner[:3])
            p = float(function(*corner.inside)[1])
            if not (0.0 < p < SMOOTH_POWER and p != 1.0 and on_bound < VANISHING * size):
                continue
            decay = corner.decay[ca.which_depends(argument, states, 1, False)].max(initial=0.0)
            steepness = self._step * decay * (3 - p) / (2 * p) / STABLE_STEP  # of a cubic whose width is `near`
            return min(near * steepness ** (1 / (1 - p)), WIDEST * size) if p < 1.0 < steepness else NARROW * size
        return None

    def __call__(self, operation: Operation) -> ca.SX | None:
        if operation.code not in _ROOTS or FUNCTIONS not in operation.operands[0].inputs:
            return None
        argument = operation.operands[0].value
        power = ca.SX(0.5) if operation.code == ca.OP_SQRT else operation.operands[1].value
        if (width := self._width(argument, power)) is None:
            return None
        self.has_rounded = True
        size = ca.fmax(ca.fabs(argument), width)
        share = argument / size  # which is 1 where the root is exact
        return size**power * share * (1 + (1 - power) / 2 * (1 - share**2))


def _rounded(statement: Statement, expression: ca.MX, interval: float) -> ca.MX:
    inputs = statement.pointwise_inputs()
    function = scalar_function("model", inputs, [expression])
    if not function.is_a("SXFunction") or not has_operation(function, _ROOTS):
        return expression
    scalars = function.sx_in()
    rule = _Rounding(statement, scalars, interval)
    rounded = rebuilt(function, scalars, rule)
    if not rule.has_rounded:
        return expression
    used = symbols_in(expression)
    call = ca.Function("rounded", scalars, [rounded])(*inputs)
    return replaced(call, lambda symbol: symbol if hash(symbol) in used else ca.MX.zeros(symbol.shape))


def with_rounded_roots(statement: Statement, interval: float) -> Statement:
    """For samples that are this `interval` apart."""
    return statement.rewritten(lambda expression: _rounded(statement, expression, interval))


def scheme_for(statement: Statement, rounded: Statement, scheme: Scheme) -> Scheme:
    """Longer explicit steps would overshoot the bound, and take an empty tank for one that no inflow can fill."""
    pairs = zip(statement.of_kind("state"), rounded.of_kind("state"), strict=True)
    has_roots = any(old.dynamics is not new.dynamics for old, new in pairs)
    if has_roots and isinstance(scheme, Shooting) and not statement.is_discrete:
        return scheme._with(steps=max(scheme.steps, STEPS))
    return scheme
