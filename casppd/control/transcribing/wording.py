"""A diagnosis in the user's words: states, constraints, phases and times, in place of the numbers in x and g."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import shown_time
from casppd.control.transcribing.ties import Family

SIGNIFICANT, MOST_TRACED = 1e-3, 200  # of the largest multiplier; entries
_ENTRIES = re.compile(r"\b([xg])\[\d+\](?:, \1\[\d+\])*")


class Names(NamedTuple):
    """Of a table of entries of x or g, which has a row for each origin and a column for each fraction of the phase."""

    entries: Integers
    origins: tuple[str, ...]
    statement: Statement | None = None  # None for what holds once
    fractions: Floats = np.zeros(1)
    family: Family | None = None  # of a phase's rows


Span = Callable[[Statement], tuple[float, float]]  # a phase's initial time and its duration


def _described(numbers: list[int], tables: list[Names], span: Span, is_alone: bool) -> str:
    times: dict[str, list[tuple[float, float]]] = {}  # each with its horizon
    for number in numbers:
        for index, origins, statement, fractions, _ in tables:
            for row, place in zip(*np.nonzero(index == number), strict=True):
                where = "" if is_alone or statement is None else f" in {statement}"
                own = times.setdefault(origins[row] + where, [])
                if statement is not None:
                    start, horizon = span(statement)
                    own.append((start + fractions[place] * horizon, horizon))

    def with_times(name: str) -> str:
        ends = (shown_time(*min(times[name])), shown_time(*max(times[name])))
        return f"{name} at t = {' to '.join(dict.fromkeys(ends))}"

    return ", ".join(with_times(name) if times[name] else name for name in times)


def reworded(message: str, names: dict[str, list[Names]], span: Span, is_alone: bool) -> str:
    """`names` are those of "x" and of "g"."""

    def replace(found: re.Match[str]) -> str:
        return _described(list(map(int, re.findall(r"\d+", found[0]))), names[found[1]], span, is_alone) or found[0]

    return _ENTRIES.sub(replace, message)


def binding(symbol: str, multipliers: Floats, largest: float) -> str:
    """The entries of x or g whose limits hold a point back, as a diagnosis would list them."""
    order = np.argsort(-np.abs(multipliers), kind="stable")[:MOST_TRACED]
    return ", ".join(f"{symbol}[{k}]" for k in order if abs(multipliers[k]) > SIGNIFICANT * largest)
