"""The estimator's nonlinear program: a `Segment` whose widths are parameters, with noise at each sample and a prior.

Each noise is a square root of its covariance times an unknown of unit variance, so a covariance may be singular.
"""

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.call.statistics import Outcome
from casppd.control.estimating.assumptions import square_root
from casppd.control.estimating.fit import Fit, Path
from casppd.control.estimating.observed import Observed
from casppd.control.estimating.samples import Sample, Spacing
from casppd.control.sampling.steps import finite_or_zero, quiet_runner
from casppd.control.transcribing.clock import RollingClock
from casppd.control.transcribing.elements import reading_points
from casppd.control.transcribing.segment import Block, Segment, Setting
from casppd.problem.arguments import Arguments


def _by_interval(index: Integers, intervals: int) -> Integers:
    """A table whose columns are spread over the intervals, with one row for each interval."""
    return index.T.reshape(intervals, index.size // intervals)


class Window:
    """Each interval has `parts` elements. Until the window is full, its last intervals are fixed and have no rows."""

    def __init__(self, observed: Observed, spacing: Spacing, parts: int, opts: dict[str, Any]) -> None:
        scheme = observed.scheme
        self._observed, self._spacing, self._parts = observed, spacing, parts
        self._intervals = count = len(scheme.mesh) - 1
        self._points, self._degree = reading_points(scheme), scheme.degree
        scheme = scheme._with(mesh=np.linspace(0.0, 1.0, count * parts + 1))
        self._segment = segment = Segment(observed.statement, scheme, scheme._grid)
        self._variables = Block(observed.statement, ("variable",), np.zeros(1))
        self._blocks = [segment.states, segment.inputs, self._variables]
        segment.states.is_bounded = np.arange(len(segment.states.positions)) % (parts * scheme.degree) == 0
        first = 0
        for block in self._blocks:
            first = block.place(first)
        self._noise = first + np.arange(count * observed.process_root.shape[1]).reshape(count, -1)
        own = [_by_interval(index, count) for index in (segment.states.index[:, 1:], segment.inputs.index)]
        self._unknowns = np.hstack((*own, self._noise))  # a row for each interval
        self._element_clock = RollingClock(segment.narrow)
        self._sample_clock = RollingClock(segment.narrow)
        self._first_rows = len(observed.nominal) + len(observed.limits_lower)
        nlp, self._lbg = self._program()
        self._runner = quiet_runner(nlp, opts)

    def _noise_by_element(self, noise: ca.MX, scales: ca.MX) -> ca.MX:
        """What is added to the states as each element ends, which is nothing within an interval."""
        observed, parts = self._observed, self._parts
        added = ca.MX(observed.states, self._intervals * parts)
        if noise.numel():
            added[:, parts - 1 :: parts] = ca.sparsify(ca.DM(observed.process_root)) @ noise @ ca.diag(scales)
        return added

    def _at_samples(self, constants: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The misfits and the limits, with a column for each sample."""
        segment = self._segment
        expression = ca.vertcat(*(each.expression for each in segment.narrow.samples))
        values = segment.sampled(Setting(self._sample_clock, constants), expression, segment.grid.mesh[:: self._parts])
        measured = values.size1() - len(self._observed.limits_lower)
        misfits, limits = ca.vertsplit(values, [0, measured, values.size1()])
        return misfits, limits

    def _program(self) -> tuple[dict[str, ca.MX], Floats]:
        """And the lower bounds of its rows: those of the first sample, and then of each interval with its sample."""
        observed, segment, parts, count = self._observed, self._segment, self._parts, self._intervals
        size = len(observed.nominal)
        noise = ca.MX.sym("noise", observed.process_root.shape[1], count)
        deviation = ca.MX.sym("deviation", size)  # from the prior's mean
        given = ca.MX.sym("given", observed.statement.size("parameter"), count + 1)
        widths = ca.MX.sym("widths", 1, count * parts)
        noise_scales = ca.MX.sym("noise_scales", count)
        mean = ca.MX.sym("mean", size)
        root = ca.MX.sym("root", size, size)

        constants = observed.constants(self._variables.symbol, given)
        sample_before = np.arange(count * parts + 1) // parts  # for each mesh point
        sample_after = np.minimum(sample_before + 1, count)  # whose controls and parameters an interval has
        added = self._noise_by_element(noise, noise_scales)
        elements, _ = segment.elements(Setting(self._element_clock, constants[:, sample_after.tolist()], widths, added))
        misfits, limits = self._at_samples(constants[:, sample_before.tolist()])
        prior = ca.vertcat(segment.states.symbol[:, 0], self._variables.symbol) - mean - root @ deviation

        by_interval = ca.vertcat(ca.reshape(elements.rows, -1, count), limits[:, 1:])
        interval_lower = np.append(np.tile(elements.lower, parts * self._degree), observed.limits_lower)
        nlp = {
            "x": ca.veccat(*(block.symbol for block in self._blocks), noise, deviation),
            "p": ca.veccat(
                given, widths, noise_scales, mean, root, self._element_clock.symbol, self._sample_clock.symbol
            ),
            "f": (ca.sumsqr(misfits) + ca.sumsqr(noise) + ca.sumsqr(deviation)) / 2,
            "g": ca.veccat(prior, limits[:, 0], by_interval),
        }
        return nlp, np.concatenate((np.zeros(size), observed.limits_lower, np.tile(interval_lower, count)))

    @functools.cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        free = np.full(self._noise.size + len(self._observed.nominal), np.inf)
        lower = np.concatenate([*(block.bound("lower", -np.inf).ravel("F") for block in self._blocks), -free])
        upper = np.concatenate([*(block.bound("upper", np.inf).ravel("F") for block in self._blocks), free])
        return lower, upper

    def steady_path(self, samples: Sequence[Sample], states: Floats, algebraics: Floats) -> Path:
        """In the interval before each of these samples, everything stays at a row of these values."""
        count = len(samples)
        rows = (len(self._lbg) - self._first_rows) // self._intervals
        edges = np.array([self._spacing.edges(sample, self._parts) for sample in samples]).reshape(-1, self._parts + 1)

        def throughout(values: Floats) -> Floats:
            return np.tile(values[:, None, None, :], (1, self._parts, self._degree, 1))

        zeros = (np.zeros((count, size)) for size in (self._noise.shape[1], self._unknowns.shape[1], rows))
        return Path(edges, throughout(states), throughout(algebraics), *zeros)

    def _parameters(self, samples: Sequence[Sample], edges: Floats, mean: Floats, root: Floats) -> Floats:
        parts = [sample.given for sample in samples]
        parts += [np.diff(edges).ravel() / self._segment.statement.length]
        parts += [np.sqrt([sample.noise_share for sample in samples[1:]]), mean, root.ravel("F")]
        if self._element_clock.is_needed:
            parts += [self._element_clock.values_at(self._spacing.in_elements(samples[1:], edges, self._points))]
            parts += [self._sample_clock.values_at(self._spacing.at_samples(samples))]
        return np.concatenate(parts)

    def _filled(self, fit: Fit, algebraics: Floats) -> Fit:
        """With idle intervals up to the window's end. They are evaluated too, and need values that make sense."""
        idle_count = self._intervals + 1 - len(fit.samples)
        if not idle_count:
            return fit
        idle = (self._observed.unmeasured(fit.samples[-1])._replace(elapsed=self._spacing.interval),) * idle_count
        steady = self.steady_path(idle, np.tile(fit.present, (idle_count, 1)), np.tile(algebraics, (idle_count, 1)))
        return fit._replace(samples=fit.samples + idle, path=fit.path.followed_by(steady))

    def _guess(self, fit: Fit, root: Floats) -> Floats:
        x, path = np.zeros(len(self._bounds[0])), fit.path
        x[self._segment.states.index[:, 0]] = fit.first
        x[self._variables.index[:, 0]] = fit.variables
        by_interval = [each.reshape(self._intervals, -1) for each in (path.states, path.algebraics, path.noise)]
        x[self._unknowns] = np.hstack(by_interval)
        deviation = np.concatenate((fit.first, fit.variables)) - fit.prior.mean
        x[-len(root) :] = np.linalg.lstsq(root, deviation, rcond=None)[0]
        return x

    def _arguments(self, fit: Fit, algebraics: Floats) -> Arguments:
        full = self._filled(fit, algebraics)
        root = square_root(fit.prior.covariance)
        x = self._guess(full, root)
        p = self._parameters(full.samples, full.path.edges, fit.prior.mean, root)
        lam_x = np.zeros(len(x))
        lam_x[self._unknowns] = full.path.lam_x
        lam_g = np.concatenate((np.zeros(self._first_rows), full.path.lam_g.ravel()))

        lbx, ubx = (bound.copy() for bound in self._bounds)
        idle_unknowns = self._unknowns[len(fit.samples) - 1 :]
        lbx[idle_unknowns] = ubx[idle_unknowns] = x[idle_unknowns]
        is_idle = np.arange(len(lam_g)) >= self._first_rows + fit.path.lam_g.size
        lbg = np.where(is_idle, -np.inf, self._lbg)
        ubg = np.where(is_idle, np.inf, 0.0)
        return Arguments(x, p, lbx, ubx, lbg, ubg, lam_x, lam_g)

    def solve(self, fit: Fit, algebraics: Floats) -> tuple[Fit, float, Outcome]:
        """From these estimates and a guess of the present algebraics.

        Also return the norm of all noises, in standard deviations, and the solver's outcome.
        """
        outcome = self._runner.solve(self._arguments(fit, algebraics))
        x, cost, _, lam_x, lam_g, _ = outcome.result.solution
        old, active, segment = fit.path, len(fit.samples) - 1, self._segment
        states = _by_interval(segment.states.index[:, 1:], self._intervals)[:active]
        inputs = _by_interval(segment.inputs.index, self._intervals)[:active]
        row_multipliers = finite_or_zero(lam_g)[self._first_rows : self._first_rows + old.lam_g.size]
        path = Path(
            old.edges,
            x[states].reshape(old.states.shape),
            x[inputs].reshape(old.algebraics.shape),
            x[self._noise[:active]],
            finite_or_zero(lam_x)[self._unknowns[:active]],
            row_multipliers.reshape(old.lam_g.shape),
        )
        solved = Fit(fit.prior, fit.samples, x[segment.states.index[:, 0]], x[self._variables.index[:, 0]], path)
        return solved, float(np.sqrt(2 * cost[0])), outcome
