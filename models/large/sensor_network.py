"""Place sensors near their nominal spots, with random pairs kept within radio range. The factor fills."""

import casadi as ca
import numpy as np


def problem(sensors=1000):
    random = np.random.default_rng(0)
    spots, place = random.uniform(size=(3, sensors)), ca.MX.sym("place", 3, sensors)
    first = np.repeat(np.arange(sensors), 3)
    second = (first + random.integers(1, sensors, len(first))) % sensors
    apart = ca.sum1((place[:, first.tolist()] - place[:, second.tolist()]) ** 2)
    return {"x": ca.vec(place), "f": ca.sumsqr(place - spots), "g": apart.T}, {"ubg": 0.3}
