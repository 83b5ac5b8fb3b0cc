"""The extended Kalman filter along a window, with the model linearised at the window's estimates."""

import numpy as np

from casppd.arrays import Floats
from casppd.control.estimating.assumptions import Gaussian
from casppd.control.estimating.fit import Fit
from casppd.control.estimating.motion import Motion, Move
from casppd.control.estimating.observed import Observed


def _estimated(fit: Fit) -> Floats:
    """The states and the variables, with a row for each sample."""
    return np.hstack((fit.states, np.tile(fit.variables, (len(fit.samples), 1))))


def _updated(belief: Gaussian, estimate: Floats, misfit: Floats, slopes: Floats) -> Gaussian:
    """By a measurement whose misfit has unit variance. The covariance is in Joseph's form, which stays semidefinite."""
    if not (np.isfinite(misfit).all() and np.isfinite(slopes).all()):
        return belief
    cross = belief.covariance @ slopes.T
    gain = np.linalg.solve(slopes @ cross + np.eye(len(slopes)), cross.T).T
    mean = belief.mean - gain @ (misfit[:, 0] + slopes @ (belief.mean - estimate))
    kept = np.eye(len(mean)) - gain @ slopes
    return Gaussian(mean, kept @ belief.covariance @ kept.T + gain @ gain.T)


class Filter:
    def __init__(self, observed: Observed, motion: Motion) -> None:
        self._motion, self._process_noise = motion, observed.process_noise
        self._states = states = slice(observed.states)
        self._first_covariance = observed.first_prior.covariance[states, states]

    def moves(self, fit: Fit, intervals: int) -> Move:
        """Over the first so many, each from the estimate at its start."""
        samples = fit.samples[1 : intervals + 1]
        guess = fit.path.of(slice(intervals))
        return self._motion.move(samples, fit.states[:intervals], fit.variables, guess)

    def lost(self, covariance: Floats, estimate: Floats, step: Floats, noise_share: float) -> Gaussian:
        """After an interval that the model cannot bridge, in which the states may have made such a step.

        They are as uncertain again as they were at the very first sample. The variables stay as they are known.
        """
        covariance, states = covariance.copy(), self._states
        covariance[states, states] += self._first_covariance + noise_share * self._process_noise + np.diag(step**2)
        return Gaussian(estimate, covariance)

    def _predicted(self, belief: Gaussian, estimate: Floats, end: Floats, transition: Floats, share: float) -> Gaussian:
        mean = np.concatenate((end, estimate[len(end) :])) + transition @ (belief.mean - estimate)
        covariance = transition @ belief.covariance @ transition.T
        covariance[self._states, self._states] += share * self._process_noise
        return Gaussian(mean, (covariance + covariance.T) / 2)

    def _run(self, fit: Fit, updates: int, intervals: int) -> Gaussian:
        belief, estimated = fit.prior, _estimated(fit)
        misfits, slopes = self._motion.misfits(fit.samples[:updates], estimated[:updates])
        moves = self.moves(fit, intervals) if intervals else None
        for k in range(updates):
            belief = _updated(belief, estimated[k], misfits[k], slopes[k])
            if moves is None or k == intervals:
                break
            share = fit.samples[k + 1].noise_share
            step = (estimated[k + 1] - estimated[k])[self._states]
            predicted = self._predicted(belief, estimated[k], moves.end[k], moves.transition[k], share)
            belief = predicted if predicted.is_finite() else self.lost(belief.covariance, estimated[k + 1], step, share)
        return belief

    def without_first(self, fit: Fit) -> Fit:
        """The first sample enters the prior, which becomes that of the second."""
        prior = self._run(fit, 1, 1)
        return Fit(prior, fit.samples[1:], fit.states[1], fit.variables, fit.path.of(slice(1, None)))

    def covariance(self, fit: Fit) -> Floats:
        """Of the states at the last sample and the variables."""
        covariance = self._run(fit, len(fit.samples), len(fit.samples) - 1).covariance
        return (covariance + covariance.T) / 2
