"""The parameters of a nonlinear program that tell the time: the signals where they are read, and a controller's now."""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.stating.numbers import HIGHEST_POWER, Table
from casppd.control.stating.statement import Quantity, Statement


def _piecewise(table: Table) -> ca.Function:
    """(time, coefficients) -> the table's values"""
    time, coefficients = ca.SX.sym("t"), ca.SX.sym("c", table.coefficients.size)
    by_power = ca.horzsplit_n(ca.reshape(coefficients, len(table.times), -1), HIGHEST_POWER + 1)
    since = ca.fmax(time, table.times[0]) - table.times
    is_current = (since >= 0) - ca.vertcat(since[1:] >= 0, 0)
    values = sum((is_current * since**power).T @ each for power, each in enumerate(by_power))
    return ca.Function("signal", [time, coefficients], [ca.vec(values)])


class Clock:
    def __init__(self, is_rolling: bool) -> None:
        self._symbols: list[ca.MX] = []
        self._values: list[Callable[[float], Floats]] = []
        self._coefficients: dict[Quantity, ca.MX] = {}
        # How much later than stated the horizon begins.
        self.shift = self._add(1, lambda shift: np.full(1, shift)) if is_rolling else ca.MX(0)

    def _add(self, size: int, values: Callable[[float], Floats]) -> ca.MX:
        self._symbols.append(ca.MX.sym("clock", size))
        self._values.append(values)
        return self._symbols[-1]

    @property
    def symbol(self) -> ca.MX:
        return ca.vertcat(ca.MX(0, 1), *self._symbols)

    def values(self, shift: float) -> Floats:
        """With the signals' present tables."""
        return np.concatenate([np.zeros(0), *(each(shift) for each in self._values)])

    def _at_free_times(self, signal: Quantity, times: ca.MX) -> ca.MX:
        if signal not in self._coefficients:
            size = signal.table.coefficients.size
            self._coefficients[signal] = self._add(size, lambda _: signal.table.coefficients.ravel())
        return _piecewise(signal.table).map(times.numel())(times, self._coefficients[signal])

    def signals(self, statement: Statement, fractions: Floats, constants: ca.MX) -> ca.MX:
        """A column for each of these fractions of the phase."""
        parts, signals = [ca.MX(0, len(fractions))], statement.of_kind("signal")
        if statement.is_fixed:
            start, horizon = statement.span(np.zeros(0))
            for signal in signals:
                read = functools.partial(_read, signal, start + fractions * horizon)
                parts.append(ca.reshape(self._add(signal.size * len(fractions), read), signal.size, len(fractions)))
        elif signals:
            start, horizon = statement.symbolic_span(constants)
            parts += [self._at_free_times(signal, start + horizon * ca.DM(fractions).T) for signal in signals]
        return ca.vertcat(*parts)


def _read(signal: Quantity, times: Floats, shift: float) -> Floats:
    return signal.table(times + shift).ravel("F")
