"""Moving-horizon estimation: reading each sample as it comes, and answering in the user's terms."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.call.options.reading import copy_options
from casppd.control.estimating.assumptions import Assumptions, estimated_quantities
from casppd.control.estimating.fit import Fit
from casppd.control.estimating.fitting import Fitter, Outcome
from casppd.control.estimating.observed import Observed
from casppd.control.estimating.samples import MOST_ELEMENTS, Sample
from casppd.control.meshes.schemes import Scheme, Shooting
from casppd.control.results.time_data import short_signals
from casppd.control.sampling.steps import Warner, check_horizon, check_names, has_equal_intervals, read_controls
from casppd.control.stating.copying import Copyable
from casppd.control.stating.equations import rates_and_algebraics
from casppd.control.stating.expressions import column, outside
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import as_numbers, finite_number, sized
from casppd.control.stating.phase import as_symbolic
from casppd.control.stating.quantity import SHARED_KINDS
from casppd.control.stating.switches import sided
from casppd.control.stating.times import shown_time, time_tolerance
from casppd.control.transcribing.elements import check_scheme

ALARMING_TOLERANCES = 30.0  # an error of integration this large is a third of the noise's standard deviation
ALARMING_MISFIT = 1e3  # standard deviations, which no noise explains, even if its variance was only guessed
LONGEST_INTERVAL = MOST_ELEMENTS // 2  # in intervals of the scheme; a longer gap is bridged by samples that are missing
MOST_BRIDGED = 10_000  # intervals of the scheme, in steps of their length
UNEVEN_STEP = 0.25  # of an interval, by which a sample may miss a step of a model in discrete time


class Memory(NamedTuple):
    """All that one step leaves to the next. Nothing in it is changed, so copies of an estimator can share it."""

    fit: Fit
    steps: int
    stats: Callable[[], dict[str, Any]] | None
    stamp: float  # the last time that was given
    since_stamp: int = 0  # in samples; counting them keeps rounding from adding up
    lag: float = 0.0  # by how much the last sample counts as later than its time, if that did not advance


class Estimator(Copyable):
    """`Problem.estimator` makes one."""

    def __init__(
        self, model: Model, scheme: Scheme, measured: ca.MX, assumptions: Assumptions, opts: dict[str, Any]
    ) -> None:
        check_horizon(model, scheme, "An estimator")
        if not has_equal_intervals(scheme):
            raise ValueError(f"An estimator needs equal intervals, not those of {scheme!r}; give each sample its time")
        self._model, self._scheme, self._measured, self._opts = model, scheme, measured, copy_options(opts)
        self._statement, self._assumptions = model.phases[0], assumptions
        check_scheme(self._statement, scheme)
        self._parameters = {each.name: each for each in self._statement.of_kind("parameter")}
        self._observed = Observed(model, measured, assumptions, scheme)
        self._interval = self._observed.interval
        self._fitter = Fitter(self._observed, self._opts)
        self._warner = Warner()
        self._memory: Memory | None = None

    def __repr__(self) -> str:
        names = ", ".join(each.name for each in estimated_quantities(self._statement))
        return f"Estimator({self._scheme!r}: {names} from {self._memory.steps if self._memory else 0} samples)"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Estimator":
        clone = Estimator(copy.deepcopy(self._model, memo), self._scheme, self._measured, self._assumptions, self._opts)
        clone._memory = self._memory
        return clone

    def _sample(
        self, time: float, elapsed: float, noise_share: float, parameters: Floats, controls: Floats, measurement: Floats
    ) -> Sample:
        given = self._observed.given(parameters, controls, measurement)
        parts = self._fitter.spacing.least_parts(time, elapsed)
        return Sample(time, elapsed, noise_share, parameters, controls, measurement, given, parts)

    def _read(self, measurement: Any, controls: Any, parameters: dict[str, Any]) -> tuple[Floats, Floats, Floats]:
        """The parameters, the controls and the measurement."""
        statement, count = self._statement, self._measured.numel()
        values = as_numbers(measurement, "measurement").ravel()
        if len(values) != count or np.isinf(values).any():
            raise ValueError(f"measurement must have {count} numbers (NaN for a missing one), not {measurement!r}")
        if controls is None and statement.of_kind("control") and self._memory:
            raise ValueError("controls must be those that acted since the last sample, but are None")
        acted = read_controls(controls, statement)
        check_names(parameters, self._parameters)
        given = [
            sized(parameters[name], each.size, f"The value of {each}") if name in parameters else each.constant()
            for name, each in self._parameters.items()
        ]
        return np.concatenate([np.zeros(0), *given]), acted, values

    def _elapsed(self, memory: Memory, now: float, cautions: dict[str, str]) -> tuple[float, float]:
        """The time since the last sample, and the new lag.

        A time that did not advance was either stale, or the clock was set back. The next one shows which.
        """
        last, interval = memory.fit.samples[-1].time, self._interval
        elapsed = now - last
        if elapsed <= 0.0:
            cautions["time"] = (
                f"time is {shown_time(now, interval)}, which is no later than the last sample's "
                f"{shown_time(last, interval)}. The sample counts as one interval of {interval:g} later."
            )
            return interval, memory.lag + interval - elapsed
        if elapsed > memory.lag + time_tolerance(now, interval):
            elapsed -= memory.lag
        return self._rounded(elapsed, now, cautions), 0.0

    def _rounded(self, elapsed: float, now: float, cautions: dict[str, str]) -> float:
        """To whole intervals, if it differs from those only by the rounding of the clock."""
        interval = self._interval
        whole = max(1, round(elapsed / interval)) * interval
        if abs(elapsed - whole) <= time_tolerance(now, elapsed):
            return whole
        if self._statement.is_discrete and abs(elapsed - whole) > UNEVEN_STEP * interval:
            cautions["steps"] = (
                f"A sample came {elapsed:g} after the last, but the dynamics from set_next take steps of {interval:g}. "
                f"It counts as {whole:g} later."
            )
        return elapsed

    def _bridge(self, fit: Fit, sample: Sample, cautions: dict[str, str]) -> tuple[Fit, Sample]:
        """Over a long gap, by samples that are missing. Also return what is left of the sample's interval."""
        intervals = sample.elapsed / self._interval
        is_discrete = self._statement.is_discrete
        if intervals > MOST_BRIDGED:
            cautions["gap"] = (
                f"A sample came {intervals:.3g} intervals after the last. The estimator follows the model through "
                f"{MOST_BRIDGED} at most, so its estimates may be off for a while."
            )
        bridged = min(intervals, MOST_BRIDGED)
        count = round(bridged) if is_discrete else math.ceil(bridged / LONGEST_INTERVAL)
        if count <= 1:
            return fit, sample
        # In discrete time each step has its noise. Otherwise all of it is added at the sample, as after any interval.
        share = sample.noise_share / count if is_discrete else 0.0
        elapsed = sample.elapsed / count
        missing = np.full(len(sample.measurement), np.nan)
        for remaining in range(count - 1, 0, -1):
            time = sample.time - remaining * elapsed
            between = self._sample(time, elapsed, share, sample.parameters, sample.controls, missing)
            fit = self._fitter.extended(self._fitter.with_room(fit), between)
        share = sample.noise_share - (count - 1) * share
        return fit, self._sample(sample.time, elapsed, share, sample.parameters, sample.controls, sample.measurement)

    def _cautions(self, outcome: Outcome, now: float) -> dict[str, str]:
        narrow = self._observed.narrow
        found = short_signals(narrow, narrow.tables(), now, 0.0)
        if outcome.error > ALARMING_TOLERANCES:
            remedy = "control.Radau, or more steps" if isinstance(self._scheme, Shooting) else "a higher degree"
            found["accuracy"] = (
                f"{self._scheme!r} does not follow the model at t = {shown_time(now, self._interval)}, although each "
                f"interval was cut into {MOST_ELEMENTS}. The estimates may be off. Use {remedy}."
            )
        if not outcome.is_usable:
            found["failure"] = (
                f"The sample at t = {shown_time(now, self._interval)} cannot be fitted "
                f"({outcome.stats()['return_status']}), so the estimator goes on without its measurement, or else "
                "starts afresh from its last estimate. Check that measurement, that the model is defined for the "
                "sample's parameters and controls, and that the noises leave room for the bounds."
            )
        elif outcome.misfit > ALARMING_MISFIT and "accuracy" not in found:
            found["misfit"] = (
                f"With the sample at t = {shown_time(now, self._interval)}, the measurements are {outcome.misfit:.2g} "
                "standard deviations from the model. The estimates follow them, and may be off for long. Give NaN for "
                "a reading that is faulty; otherwise check the model, the noises and the prior."
            )
        return found

    def _stamp(self, time: Any) -> tuple[float, int]:
        """The last time that was given, and the samples since then."""
        if time is not None:
            return finite_number(time, "time"), 0
        if self._memory is None:
            return self._model.initial_time, 0
        return self._memory.stamp, self._memory.since_stamp + 1

    def step(self, measurement: Any, controls: Any = None, **parameters: Any) -> Floats:
        """The present state, from a new measurement and the controls that acted since the last.

        Unless a parameter has that name, `time` is the sample's. By default it is an interval after the last.
        """
        memory, interval = self._memory, self._interval
        cautions: dict[str, str] = {}
        time = None if "time" in self._parameters else parameters.pop("time", None)
        stamp, since_stamp = self._stamp(time)
        now = stamp + since_stamp * interval
        elapsed = interval
        lag = memory.lag if memory else 0.0
        if memory is not None and time is not None:
            elapsed, lag = self._elapsed(memory, now, cautions)
        sample = self._sample(now, elapsed, elapsed / interval, *self._read(measurement, controls, parameters))

        with np.errstate(all="ignore"):
            if memory is None:
                outcome = self._fitter.begin(self._observed.first_prior, sample)
            else:
                outcome = self._fitter.take(*self._bridge(memory.fit, sample, cautions))
        self._memory = Memory(outcome.fit, memory.steps + 1 if memory else 1, outcome.stats, stamp, since_stamp, lag)
        self._warner.warn(cautions | self._cautions(outcome, now))
        return np.asarray(outcome.fit.present * self._observed.nominal[: self._observed.states])

    def _fit(self) -> Fit:
        """Before the first sample, one that holds the prior alone."""
        if self._memory is not None:
            return self._memory.fit
        nothing = self._read(np.full(self._measured.numel(), np.nan), None, {})
        sample = self._sample(self._model.initial_time, self._interval, 1.0, *nothing)
        return self._fitter.first(self._observed.first_prior, sample)

    def covariance(self) -> Floats:
        """Of the present states and then the variables, with the model linearised at the estimates."""
        nominal = self._observed.nominal
        with np.errstate(all="ignore"):
            return np.asarray(self._fitter.filter.covariance(self._fit()) * np.outer(nominal, nominal))

    def _symbolic(self, expression: Any) -> ca.MX:
        if isinstance(expression, list | tuple):
            return column(map(self._symbolic, expression))
        if not isinstance(expression, str):
            return ca.vec(as_symbolic(expression, "The argument of value"))
        if (quantity := self._statement.named(expression)) is None:
            raise ValueError(f"The problem has nothing named {expression!r}")
        return quantity.symbol

    def value(self, expression: Any) -> Any:
        """An expression, the quantity of that name, or a list of those, at the last sample."""
        statement, fit = self._observed.statement, self._fit()
        expression = self._symbolic(expression)
        known = [statement.time, statement.stack("symbol", "state", "algebraic", *SHARED_KINDS)]
        for symbol in outside(expression, known):
            raise ValueError(f"The expression contains {symbol}, of which the estimator has no value")
        sample = fit.samples[-1]
        moment = self._fitter.spacing.at_samples([sample])
        states, variables = np.split(np.append(fit.present, fit.variables) * self._observed.nominal, [len(fit.first)])
        given = statement.given(np.append(variables, sample.given)[:, None], statement.tables(), moment)
        algebraics = self._fitter.algebraics(fit) * statement.stack("nominal", "algebraic")
        if ca.depends_on(expression, statement.stack("symbol", "algebraic")):
            # The window has them just before the process noise is added.
            start = np.append(np.zeros(len(states)), algebraics)
            algebraics = statement.once(rates_and_algebraics)(start, sample.time, states, [], given)[len(states) :]
        function = ca.Function("value", statement.pointwise_inputs(), [sided(statement, expression)])
        values = function(sample.time, np.append(states, algebraics), 0.0, given).full().ravel()
        return values[0] if len(values) == 1 else values

    def stats(self) -> dict[str, Any]:
        """The solver's statistics of the last step."""
        if self._memory is None or self._memory.stats is None:
            raise RuntimeError("No stats available: the estimator has not made a step yet")
        return self._memory.stats()
