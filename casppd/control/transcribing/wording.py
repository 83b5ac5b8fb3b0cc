"""A diagnosis in the user's words: states, constraints, phases and times, in place of the numbers in x and g."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import shown_time
from casppd.control.transcribing.ties import Family
from casppd.problem.wording import Mention, numbered

SIGNIFICANT, MOST_TRACED = 1e-3, 200  # of the largest multiplier; entries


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


def in_words(mention: Mention, names: list[Names], span: Span, is_alone: bool) -> str:
    return _described(mention.indices, names, span, is_alone) or numbered(mention)


def binding(symbol: str, multipliers: Floats, largest: float) -> Mention:
    """The entries of x or g whose limits hold a point back."""
    order = np.argsort(-np.abs(multipliers), kind="stable")[:MOST_TRACED]
    return Mention(symbol, [int(k) for k in order if abs(multipliers[k]) > SIGNIFICANT * largest])
