"""The times at which data are read.

Data may jump, so a time alone does not say what is read there. A moment also has a side: it reads what holds before a
break point or what holds after it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import EPSILON, Floats, filled

BEFORE, AFTER = -1.0, 1.0
RESOLUTION = 1e-9  # of the horizon
CLOCK_ROUNDING = 4 * EPSILON  # of a time stamp, after the few operations that have led to it
JITTER = 0.02  # of the sampling time: by so much a controller's clock may miss a break point that it is to meet
SHOWN_DIGITS = 4  # of the horizon


class Moments(NamedTuple):
    """Each time is the origin plus an offset. They are kept apart, since their sum would round the offset."""

    origin: Floats  # one for all offsets, or one for each
    offsets: Floats
    margins: Floats  # a break point that is this near counts as being at the time. The sign is the side.

    @property
    def times(self) -> Floats:
        return np.asarray(self.origin + self.offsets)


def moments_after(origin: float, offsets: Floats, margins: Floats) -> Moments:
    return Moments(filled(1, origin), offsets, margins)


def time_tolerance(start: Any, horizon: Any) -> Any:
    """Times of a phase that differ by no more than this are the same."""
    return CLOCK_ROUNDING * abs(start) + RESOLUTION * horizon


def controller_margin(now: float, horizon: float, sampling_time: float) -> float:
    """A controller takes a break point that is this near to be at the time that it reads."""
    return float(max(time_tolerance(now, horizon), JITTER * sampling_time))


def shown_time(time: float, horizon: float) -> str:
    """With enough digits to tell the times of a horizon apart, however far from zero they are."""
    leading_digits = math.floor(math.log10(abs(time) / horizon)) if abs(time) > horizon > 0.0 else 0
    return f"{time:.{SHOWN_DIGITS + leading_digits + (leading_digits > 0)}g}"
