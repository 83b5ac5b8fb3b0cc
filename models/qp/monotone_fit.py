"""The rising, smooth curve that is nearest to noisy samples."""

import numpy as np
import scipy.sparse as sp
from _matrices import quadratic_program

SMOOTHING = 10.0


def problem(samples=2000):
    random = np.random.default_rng(3)
    time = np.linspace(0.0, 10.0, samples)
    measured = time + 1.5 * np.sin(2 * time) + 0.3 * random.standard_normal(samples)
    slope = sp.diags([-1.0, 1.0], [0, 1], (samples - 1, samples))
    bend = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (samples - 2, samples))
    return quadratic_program(sp.eye(samples) + SMOOTHING * bend.T @ bend, -measured, slope, 0.0, np.inf)
