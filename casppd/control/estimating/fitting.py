"""Taking a sample into the window: predict it, solve, refine the elements if need be, and recover from a failure."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.control.estimating.accuracy import integration_errors
from casppd.control.estimating.assumptions import Gaussian
from casppd.control.estimating.filtering import Filter
from casppd.control.estimating.fit import Fit, Path
from casppd.control.estimating.motion import Motion
from casppd.control.estimating.observed import Observed
from casppd.control.estimating.samples import MOST_ELEMENTS, Sample, Spacing, power_of_two
from casppd.control.estimating.window import Window
from casppd.solver.state.status import Status

ORDER = 4  # of the classical Runge-Kutta method, by which the parts that an error calls for are reckoned
SAFETY = 2.0
MOST_GROWTH = 4  # of the parts at a time, since the error of an unstable step says little
HOPELESS = (Status.INVALID_NUMBER, Status.INFEASIBLE, Status.DIVERGING)


class Outcome(NamedTuple):
    fit: Fit
    stats: Callable[[], dict[str, Any]]
    is_usable: bool
    misfit: float  # the norm of all noises, in standard deviations
    error: float = 0.0  # of the integration, as a multiple of what can be tolerated


def _is_finite(fit: Fit) -> bool:
    return all(np.isfinite(each).all() for each in (fit.first, fit.variables, fit.path.states, fit.path.algebraics))


class Fitter:
    """It keeps programs, and nothing of any sample."""

    def __init__(self, observed: Observed, opts: dict[str, Any]) -> None:
        self._observed, self._opts = observed, opts
        self.spacing = Spacing(observed.narrow, observed.interval)
        self._windows: dict[int, Window] = {}
        self._window(1)
        self._motion = Motion(observed, self.spacing)
        self.filter = Filter(observed, self._motion)

    def _window(self, parts: int) -> Window:
        if parts not in self._windows:
            self._windows[parts] = Window(self._observed, self.spacing, parts, self._opts)
        return self._windows[parts]

    def algebraics(self, fit: Fit) -> Floats:
        """Just before the last sample; at the first, their guess."""
        if len(fit.samples) > 1:
            return np.asarray(fit.path.algebraics[-1, -1, -1])
        statement = self._observed.statement
        return np.asarray(statement.constants("algebraic") / statement.stack("nominal", "algebraic"))

    def _predicted(self, samples: Sequence[Sample], start: Floats, variables: Floats, near: Floats, parts: int) -> Path:
        """To each sample from a row of `start`, with algebraics near these. Where the model fails, nothing moves."""
        steady = self._window(parts).steady_path(samples, start, near)
        if not samples:
            return steady
        move = self._motion.move(samples, start, variables, steady)
        has_arrived = np.isfinite(move.end).all(axis=1).reshape(-1, 1, 1, 1)
        states = np.where(has_arrived, move.states, steady.states)
        return steady._replace(states=states, algebraics=np.where(has_arrived, move.algebraics, steady.algebraics))

    def through(
        self,
        prior: Gaussian,
        samples: tuple[Sample, ...],
        states: Floats,
        variables: Floats,
        algebraics: Floats,
        parts: int,
    ) -> Fit:
        """With these states at the samples, and these algebraics just before each sample but the first."""
        path = self._predicted(samples[1:], states[:-1], variables, algebraics, parts)
        path.states[:, -1, -1] = states[1:]
        return Fit(prior, samples, states[0], variables, path)

    def first(self, prior: Gaussian, sample: Sample) -> Fit:
        states, variables = np.split(prior.mean, [self._observed.states])
        no_algebraics = np.zeros((0, self._observed.narrow.size("algebraic")))
        return self.through(prior, (sample,), states[None, :], variables, no_algebraics, 1)

    def with_room(self, fit: Fit) -> Fit:
        return self.filter.without_first(fit) if len(fit.samples) == len(self._observed.scheme.mesh) else fit

    def extended(self, fit: Fit, sample: Sample, parts: int = 1) -> Fit:
        """By a sample and its prediction. All intervals have as many elements as any of them needs."""
        parts = max(parts, sample.parts, *(each.parts for each in fit.samples[1:]))
        if parts != fit.path.parts:
            fit = self.through(fit.prior, fit.samples, fit.states, fit.variables, fit.path.algebraics[:, -1, -1], parts)
        path = self._predicted([sample], fit.present[None, :], fit.variables, self.algebraics(fit)[None, :], parts)
        return fit._replace(samples=(*fit.samples, sample), path=fit.path.followed_by(path))

    def solved(self, guess: Fit) -> Outcome:
        window = self._window(guess.path.parts)
        fit, misfit, outcome = window.solve(guess, self.algebraics(guess))
        status, stats = outcome.result.status, outcome.statistics
        is_finite = _is_finite(fit)
        return Outcome(fit if is_finite else guess, stats, is_finite and status not in HOPELESS, misfit)

    def _refined(self, before: Fit, sample: Sample) -> Outcome:
        """Solved with this further sample, on elements that are accurate at the estimate."""
        parts = 1
        while True:
            guess = self.extended(before, sample, parts)
            parts = guess.path.parts
            outcome = self.solved(guess)
            if self._observed.statement.is_discrete:
                return outcome
            fit = outcome.fit
            errors = integration_errors(fit if outcome.is_usable else guess, self._observed, self._motion, self.filter)
            growth = np.minimum((SAFETY * errors) ** (1 / ORDER), MOST_GROWTH)
            if errors.max() <= 1.0 or parts == MOST_ELEMENTS:
                break
            parts = power_of_two(parts * growth.max())
        # So the next sample starts with these parts, for as long as an interval in the window has needed them.
        needed = min(parts, power_of_two(parts * growth.max()))
        samples = (*fit.samples[:-1], sample._replace(parts=max(sample.parts, needed)))
        return outcome._replace(fit=fit._replace(samples=samples), error=float(errors.max()))

    def _restarted(self, before: Fit, sample: Sample) -> Fit:
        """A window of this sample alone. What the earlier ones have shown of the variables is kept."""
        states = before.states
        estimate = np.concatenate((before.present, before.variables))
        speed = (states[-1] - states[-2]) / before.samples[-1].elapsed if len(states) > 1 else np.zeros(states.shape[1])
        prior = self.filter.lost(self.filter.covariance(before), estimate, speed * sample.elapsed, sample.noise_share)
        return self.first(prior, sample)

    def _alone(self, guess: Fit) -> Outcome:
        """A window of one sample. If even that fails, its measurement counts as missing."""
        outcome = self.solved(guess)
        if outcome.is_usable:
            return outcome
        return outcome._replace(fit=guess._replace(samples=(self._observed.unmeasured(guess.samples[0]),)))

    def begin(self, prior: Gaussian, sample: Sample) -> Outcome:
        return self._alone(self.first(prior, sample))

    def take(self, fit: Fit, sample: Sample) -> Outcome:
        """If that fails, the measurement is doubted first, as long as the estimate rests on another in the window."""
        before = self.with_room(fit)
        outcome = self._refined(before, sample)
        if outcome.is_usable:
            return outcome
        if sample.is_measured and any(each.is_measured for each in fit.samples):
            without = self._refined(before, self._observed.unmeasured(sample))
            if without.is_usable:
                return outcome._replace(fit=without.fit)
        return outcome._replace(fit=self._alone(self._restarted(fit, sample)).fit)
