"""Finding a point near the user's guess at which the problem can be evaluated and differentiated."""

from collections.abc import Iterator

import numpy as np

from casppd.arrays import Floats
from casppd.problem.sizes import MODERATE

FIRST_RADIUS = 1e-3  # of a variable's size; the last is its reciprocal
RANDOM_TRIES = 2  # for each radius


def nearby_guesses(x: Floats, room: Floats) -> Iterator[Floats]:
    """Ever more distant points; the caller moves them inside the bounds, which are `room` apart."""
    yield x
    random = np.random.default_rng(0)
    size = np.minimum(np.maximum(1.0, np.abs(x)), room)
    radius = FIRST_RADIUS
    while radius * FIRST_RADIUS < 2.0:
        # Upwards first: logarithms and roots want positive arguments, and differences unequal ones.
        yield x + radius * size * random.uniform(0.5, 1.0, len(x))
        yield x - radius * size * random.uniform(0.5, 1.0, len(x))
        for _ in range(RANDOM_TRIES):
            yield x + radius * size * random.uniform(-1.0, 1.0, len(x))
        radius *= MODERATE
