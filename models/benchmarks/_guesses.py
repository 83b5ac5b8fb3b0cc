"""What the benchmark models share."""

import numpy as np


def ramp(first, last, start, end):
    """A guess that is linear in time, from `first` at `start` to `last` at `end`."""
    first, last = np.asarray(first, float), np.asarray(last, float)
    return lambda t: first + (last - first) * (t - start) / (end - start)
