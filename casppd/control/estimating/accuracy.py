"""Whether a window's elements follow the model well enough at its estimates. Each is compared with its two halves."""

import numpy as np

from casppd.arrays import EPSILON, Floats
from casppd.control.estimating.filtering import Filter
from casppd.control.estimating.fit import Fit, Path
from casppd.control.estimating.motion import Motion
from casppd.control.estimating.observed import Observed

# An error is tolerated if it is this share of a standard deviation or, where nothing is uncertain, of a state's size.
SHARE_OF_DEVIATION = 1e-2
SHARE_OF_SIZE = 1e-6
STATE_ROUNDING = 1e3 * EPSILON
ADDING_UP = 10  # intervals whose errors the estimate is taken to gather, where no process noise covers them
LEAST_SHARE = 1e-6  # of the states' variances, that any combination of them is taken to have
# A gain is the share of a deviation that is left after an interval. Its error shows even at an equilibrium.
GAIN_ERROR = 1e-2


def _halved(path: Path) -> Path:
    edges = np.empty((len(path.edges), 2 * path.parts + 1))
    edges[:, ::2] = path.edges
    edges[:, 1::2] = (path.edges[:, :-1] + path.edges[:, 1:]) / 2
    return path._replace(
        edges=edges, states=path.states.repeat(2, axis=1), algebraics=path.algebraics.repeat(2, axis=1)
    )


def _in_tolerances(errors: Floats, covariances: Floats, floors: Floats) -> Floats:
    """The Mahalanobis norm of each row, since a combination of states may be known far better than any one of them."""
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(min=0.0))
    tolerances = floors + SHARE_OF_DEVIATION * deviations
    shares = SHARE_OF_DEVIATION / tolerances
    correlations = covariances * shares[:, :, None] * shares[:, None, :]
    correlations += np.eye(errors.shape[1]) * (LEAST_SHARE + (floors / tolerances)[:, None, :] ** 2)
    scaled = errors / tolerances
    weighted = np.linalg.solve(correlations, scaled[:, :, None])[:, :, 0]
    return np.asarray(np.sqrt(np.abs((scaled * weighted).sum(axis=1))))


def integration_errors(fit: Fit, observed: Observed, motion: Motion, kalman: Filter) -> Floats:
    """For each interval, as a multiple of what can be tolerated. Zero where the halves have no solution either."""
    samples = fit.samples[1:]
    start = fit.states[:-1]
    states = slice(observed.states)
    coarse = kalman.moves(fit, len(samples))
    fine = motion.move(samples, start, fit.variables, _halved(fit.path))
    first_deviations = np.sqrt(np.diag(observed.first_prior.covariance)[states])
    sizes = np.abs(fine.end - start) + np.minimum(first_deviations, 1.0)
    floors = SHARE_OF_SIZE * sizes + STATE_ROUNDING * np.abs(fine.end) + np.sqrt(np.finfo(float).tiny)
    covariances = np.multiply.outer([sample.noise_share for sample in samples], observed.process_noise)
    errors = _in_tolerances(fine.end - coarse.end, covariances, floors)
    if (errors > 1.0).any():  # otherwise the filter's run is not needed
        covariances += kalman.covariance(fit)[states, states] / ADDING_UP**2
        errors = _in_tolerances(fine.end - coarse.end, covariances, floors)

    gains, true_gains = (np.diagonal(move.transition, axis1=1, axis2=2) for move in (coarse, fine))
    gain_errors = np.abs(gains - true_gains) / (GAIN_ERROR * np.maximum(1.0, np.minimum(abs(gains), abs(true_gains))))
    worst = np.maximum(errors, gain_errors.max(axis=1))
    return np.where(np.isfinite(fine.end).all(axis=1), np.nan_to_num(worst, nan=np.inf), 0.0)
