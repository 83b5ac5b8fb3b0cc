"""The Kalman filter of a random plant, whose motion between samples is exact."""

import numpy as np
from random_plants import AFTER, BEFORE
from scipy.linalg import expm


def _piece(plant, controls, start, end):
    """The transition of the states, the bias and a constant 1, while the load has no break point."""
    n = len(plant.a)
    first_load, last_load = plant.load(start, AFTER), plant.load(end, BEFORE)
    matrix = np.zeros((n + 3, n + 3))  # the last entry is the time since the start
    matrix[:n, :n] = plant.a
    matrix[:n, n] = plant.e
    matrix[:n, n + 1] = plant.b @ controls + plant.e * first_load
    if plant.is_discrete:
        return (np.eye(n + 3) + matrix)[:-1, :-1]
    matrix[:n, n + 2] = plant.e * (last_load - first_load) / (end - start)
    matrix[n + 2, n + 1] = 1.0
    return expm((end - start) * matrix)[:-1, :-1]


def transition(plant, controls, start, end):
    breaks = np.arange(start, end) if plant.is_discrete else plant.load.times
    edges = [start, *breaks[(start < breaks) & (breaks < end)], end]
    total = np.eye(len(plant.a) + 2)
    for first, last in zip(edges[:-1], edges[1:], strict=True):
        total = _piece(plant, controls, first, last) @ total
    return total


class KalmanFilter:
    """Its mean has the states, the bias and a constant 1. A bias that is not estimated is known to be 0."""

    def __init__(self, plant, sensing):
        self.plant, self.sensing = plant, sensing
        padding = len(plant.a) + 2 - len(sensing.prior_mean)
        self.mean = np.pad(sensing.prior_mean, (0, padding))
        self.mean[-1] = 1.0
        self.covariance = np.pad(sensing.prior_covariance, (0, padding))

    def predict(self, controls, start, end):
        """In discrete time each step has its noise. Otherwise all of it comes at the end."""
        edges = np.arange(start, end + 1) if self.plant.is_discrete else [start, end]
        for first, last in zip(edges[:-1], edges[1:], strict=True):
            matrix = transition(self.plant, controls, first, last)
            self.mean = matrix @ self.mean
            self.covariance = matrix @ self.covariance @ matrix.T
            self.covariance += (last - first) * np.pad(self.sensing.process_noise, (0, 2))

    def update(self, measurement):
        is_present = ~np.isnan(measurement)
        c = np.pad(self.plant.c, ((0, 0), (0, 2)))[is_present]
        noise = self.sensing.measurement_noise[np.ix_(is_present, is_present)]
        gain = self.covariance @ c.T @ np.linalg.inv(c @ self.covariance @ c.T + noise)
        self.mean = self.mean + gain @ (measurement[is_present] - c @ self.mean)
        kept = np.eye(len(self.mean)) - gain @ c
        self.covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
