"""How a nonlinear program tells the time and reads the signals.

A clock's readings have a column for each moment: the time, then the signals and the sides of `Statement.data`.
"""

import abc
import functools

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.stating.expressions import column
from casppd.control.stating.statement import Statement
from casppd.control.stating.tables import HIGHEST_POWER, Table
from casppd.control.stating.times import Moments


def readings(statement: Statement, tables: list[Table], moments: Moments) -> Floats:
    """As numbers."""
    return np.vstack((moments.times, statement.data(tables, moments)))


class Clock(abc.ABC):
    """What can change after the program is built becomes one of its parameters, which are in `symbol`."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._data_rows = statement.size("signal") + statement.side_rows
        self.tells_time = statement.uses(statement.time)
        self._symbols: list[ca.MX] = []
        self.fractions, self.sides = np.zeros(0), np.zeros(0)  # of the columns that are parameters

    @property
    def symbol(self) -> ca.MX:
        return column(map(ca.vec, self._symbols))

    def _parameters(self, rows: int, fractions: Floats, sides: Floats) -> ca.MX:
        self._symbols.append(ca.MX.sym("clock", rows, len(fractions)))
        self.fractions = np.concatenate((self.fractions, fractions))
        self.sides = np.concatenate((self.sides, sides))
        return self._symbols[-1]

    @abc.abstractmethod
    def read(self, fractions: Floats, sides: Floats) -> ca.MX:
        """The readings at these fractions of the phase."""

    @abc.abstractmethod
    def values(self) -> Floats:
        """Of `symbol`, at the times that the problem states and with the signals' present tables."""


class FixedClock(Clock):
    """For a phase whose start and length are numbers."""

    def read(self, fractions: Floats, sides: Floats) -> ca.MX:
        moments = self._statement.guessed_moments(fractions, sides)
        times = ca.MX(ca.DM(moments.times).T) if self.tells_time else ca.MX(1, len(fractions))
        if self._statement.of_kind("signal"):
            return ca.vertcat(times, self._parameters(self._data_rows, fractions, sides))
        return ca.vertcat(times, ca.DM(moments.margins).T) if self._data_rows else times

    def values(self) -> Floats:
        moments = self._statement.guessed_moments(self.fractions, self.sides)
        return self._statement.data(self._statement.tables(), moments).ravel("F")


class RollingClock(Clock):
    """For a horizon that moves. Each step says anew at which moments its fractions lie."""

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement)
        self.is_needed = self.tells_time or self._data_rows > 0
        self.has_sides = statement.side_rows > 0
        self._signals = statement.of_kind("signal")

    def tables(self) -> list[Table]:
        return [signal.table for signal in self._signals]

    def read(self, fractions: Floats, sides: Floats) -> ca.MX:
        parameters = self._parameters(self.tells_time + self._data_rows, fractions, sides)
        return parameters if self.tells_time else ca.vertcat(ca.MX(1, len(fractions)), parameters)

    def values_at(self, moments: Moments) -> Floats:
        tables = self.tables()
        if self.tells_time:
            return readings(self._statement, tables, moments).ravel("F")
        return self._statement.data(tables, moments).ravel("F")

    def values(self) -> Floats:
        return self.values_at(self._statement.guessed_moments(self.fractions, self.sides))


def _piecewise(table: Table, origin: float) -> ca.Function:
    """(time since the origin, margin, coefficients) -> the table's values and its slopes"""
    time, margin = ca.SX.sym("t"), ca.SX.sym("margin")
    coefficients = ca.SX.sym("c", table.coefficients.size)
    by_power = ca.horzsplit_n(ca.reshape(coefficients, len(table.anchors), -1), HIGHEST_POWER + 1)
    since = time - ca.DM(table.anchors - origin)
    has_begun = since[1:] >= -margin
    is_current = ca.vertcat(1, has_begun) - ca.vertcat(has_begun, 0)
    values = ca.vec(sum((is_current * since**power).T @ each for power, each in enumerate(by_power)))
    return ca.Function("signal", [time, margin, coefficients], [values, ca.densify(ca.jacobian(values, time))])


class FreeClock(Clock):
    """For a phase that begins `delay` after the problem's initial time, where that or its `horizon` is unknown."""

    def __init__(self, statement: Statement, delay: ca.MX, horizon: ca.MX) -> None:
        super().__init__(statement)
        self._delay, self._horizon = delay, horizon
        self._symbols = [ca.MX.sym("clock", table.coefficients.size) for table in statement.tables()]

    @functools.cached_property
    def _signals(self) -> list[ca.Function]:
        return [_piecewise(table, self._statement.origin) for table in self._statement.tables()]

    def read(self, fractions: Floats, sides: Floats) -> ca.MX:
        count = len(fractions)
        if not self.tells_time and not self._data_rows:
            return ca.MX(1, count)
        elapsed = self._delay + self._horizon * ca.DM(fractions).T
        margins = ca.DM(self._statement.guessed_moments(fractions, sides).margins).T
        found = [each.map(count)(elapsed, margins, own) for each, own in zip(self._signals, self._symbols, strict=True)]
        rows = [self._statement.origin + elapsed if self.tells_time else ca.MX(1, count)]
        rows += [values for values, _ in found]
        if self._statement.side_rows:
            rows += [margins, *(slopes for _, slopes in found)]
        return ca.vertcat(*rows)

    def values(self) -> Floats:
        return np.concatenate([np.zeros(0), *(table.coefficients.ravel() for table in self._statement.tables())])
