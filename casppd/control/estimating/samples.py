"""The samples in a window, and the elements into which the interval before each is cut."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import AFTER, JITTER, Moments, time_tolerance
from casppd.control.transcribing.elements import ReadingPoints

LONGEST_PART = 1.25  # in intervals of the scheme
MOST_ELEMENTS = 128
MOST_BREAKS_IN_INTERVAL = 16  # more are taken for a fine table of smooth data


class Sample(NamedTuple):
    """With the interval that leads to it."""

    time: float
    elapsed: float
    noise_share: float  # of the process noise, which is added as the sample is taken
    parameters: Floats
    controls: Floats
    measurement: Floats  # NaN where it is missing
    given: Floats  # those three, as the program takes them
    parts: int = 1  # the elements that the interval needs

    @property
    def is_measured(self) -> bool:
        return not np.isnan(self.measurement).all()


def power_of_two(count: float) -> int:
    """The least that is no smaller, so that a few programs serve all counts."""
    return int(2 ** math.ceil(math.log2(min(max(count, 1.0), MOST_ELEMENTS))))


class Spacing:
    """`interval` is that of the scheme. Edges are the times at which elements meet, counted from their sample's."""

    def __init__(self, statement: Statement, interval: float) -> None:
        self._statement, self.interval = statement, interval
        self._breaks = [table.times for table in statement.tables() if table.kind != "cubic"]
        self._least_margin = JITTER * interval if statement.is_discrete else 0.0

    def _pieces(self, time: float, elapsed: float) -> Floats:
        """The edges at which the signals jump or have a kink, and the two ends."""
        tolerance = time_tolerance(time, self._statement.length)
        inner = np.zeros(0)
        for times in self._breaks:
            first, last = times.searchsorted((time - elapsed + tolerance, time - tolerance))
            if 0 < last - first <= MOST_BREAKS_IN_INTERVAL:
                inner = np.union1d(inner, times[first:last] - time)
        inner = inner[np.diff(inner, prepend=-elapsed) > tolerance]
        return np.concatenate(([-elapsed], inner[: MOST_ELEMENTS - 1], [0.0]))

    def least_parts(self, time: float, elapsed: float) -> int:
        """So that no element holds a break point, or is much longer than the scheme's interval."""
        if self._statement.is_discrete:
            return 1
        lengths = np.diff(self._pieces(time, elapsed)) if self._breaks else np.full(1, elapsed)
        return power_of_two(np.ceil(lengths / (LONGEST_PART * self.interval)).sum())

    def edges(self, sample: Sample, parts: int) -> Floats:
        if parts == 1:
            return np.array([-sample.elapsed, 0.0])
        ends = self._pieces(sample.time, sample.elapsed)
        if len(ends) > parts + 1:
            ends = ends[[0, -1]]
        lengths, counts = np.diff(ends), np.ones(len(ends) - 1, int)
        for _ in range(parts - len(counts)):
            counts[np.argmax(lengths / counts)] += 1
        return np.interp(np.arange(parts + 1), np.append(0, counts.cumsum()), ends)

    def _moments(self, origins: Floats, offsets: Floats, sides: Floats) -> Moments:
        margins = np.maximum(time_tolerance(origins, self._statement.length), self._least_margin)
        return Moments(origins, offsets, sides * margins)

    def at_samples(self, samples: Sequence[Sample]) -> Moments:
        times = np.array([sample.time for sample in samples])
        return self._moments(times, np.zeros(len(times)), np.full(len(times), AFTER))

    def in_elements(self, samples: Sequence[Sample], edges: Floats, points: ReadingPoints) -> Moments:
        """The edges have a row for each sample."""
        offsets, sides = points.between(edges[:, :-1].ravel(), edges[:, 1:].ravel())
        times = np.array([sample.time for sample in samples])
        return self._moments(times.repeat(len(offsets) // len(times)), offsets, sides)
