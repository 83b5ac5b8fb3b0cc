"""What a controller's plan may get wrong although its solve succeeds."""

import math

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.feedback.horizon import Horizon
from casppd.control.meshes.schemes import Shooting
from casppd.control.results.time_data import short_signals
from casppd.control.sampling.roots import STABLE_STEP
from casppd.control.sampling.steps import finite_or_zero
from casppd.control.stating.expressions import depending, scalar_function
from casppd.control.stating.quantity import Quantity
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import shown_time
from casppd.derivatives.evaluator import Buffered

RUNGE_KUTTA_GAIN = [1 / 24, 1 / 6, 1 / 2, 1.0, 1.0]  # of one step, as a polynomial in the step times an eigenvalue
UNSTABLE = 1.01
LARGEST_EXPONENT = 100.0
STEPS_BETWEEN_CHECKS = 20


def _state_matrix(statement: Statement) -> Buffered:
    time, functions, _, given = statement.pointwise_inputs()
    slopes = ca.jacobian(statement.velocities(), statement.stack("symbol", "state"))
    return Buffered(scalar_function("state_matrix", [time, functions, given], [slopes]))


def _limiting_signals(statement: Statement) -> list[Quantity]:
    """The held signals that are in a limit on a state or an algebraic."""
    path = statement.path_rows()
    is_limit = (path.lower < 0.0) & depending(path.expression, statement.stack("symbol", "state", "algebraic"))
    held = (each for each in statement.of_kind("signal") if each.table.kind == "hold")
    return [each for each in held if (depending(path.expression, each.symbol) & is_limit).any()]


class Cautions:
    """Its warnings come by kind. Those that are costly to find are looked for now and then."""

    def __init__(self, statement: Statement, horizon: Horizon) -> None:
        self._statement, self._horizon, self._scheme = statement, horizon, horizon.segment.scheme
        is_explicit = isinstance(self._scheme, Shooting) and not statement.is_discrete
        self._state_matrix = _state_matrix(horizon.statement) if is_explicit else None
        self._limiting_signals = _limiting_signals(statement)
        # The present times at which all signals cover the horizon.
        ending = [table for table in statement.tables() if table.kind != "hold"]
        self._earliest = max((table.first_time for table in ending), default=-math.inf)
        self._latest = min((table.last_time for table in ending), default=math.inf) - statement.length

    def _stiffness(self, x: Floats, parameters: Floats, now: float) -> dict[str, str]:
        """Whether Runge-Kutta steps are stable at the start of this plan."""
        matrix, scheme, segment = self._state_matrix, self._scheme, self._horizon.segment
        assert matrix is not None and isinstance(scheme, Shooting)
        matrix.inputs[0][:] = now
        matrix.inputs[1][:] = np.concatenate([block.values(x)[:, 0] for block in (segment.states, segment.inputs)])
        matrix.inputs[2][:] = self._horizon.given_at_start(x, parameters, now).ravel()
        matrix.run()
        step = self._statement.length * np.diff(scheme.mesh).max() / scheme.steps
        slopes = step * finite_or_zero(matrix.outputs[0]).reshape(len(segment.states.nominal), -1)
        if np.abs(slopes).sum(axis=1).max() <= STABLE_STEP:  # which no eigenvalue exceeds
            return {}
        modes = np.linalg.eigvals(slopes)
        true_gains = np.exp(modes.real.clip(0.0, LARGEST_EXPONENT))
        if (np.abs(np.polyval(RUNGE_KUTTA_GAIN, modes)) <= UNSTABLE * true_gains).all():
            return {}
        needed = math.ceil(scheme.steps * np.abs(modes).max() / STABLE_STEP)
        message = f"The plant is too stiff for {scheme!r}, whose prediction runs away."
        return {"stiffness": f"{message} Use control.Radau, or {needed} steps in each interval."}

    def _between_samples(self, signal: Quantity, now: float) -> dict[str, str]:
        """Whether it changes a limit within the horizon at a time at which no step will be made."""
        times, values, interval = signal.table.times, signal.table.values, self._horizon.sampling_time
        first, last = np.maximum(times.searchsorted((now, now + self._statement.length)), 1)
        changes = times[first:last][(values[:, first:last] != values[:, first - 1 : last - 1]).any(axis=0)]
        since_sample = (changes - now) % interval
        missed = changes[np.minimum(since_sample, interval - since_sample) > self._horizon.margin(now)]
        if not len(missed):
            return {}
        message = f"The {signal} changes a limit at t = {shown_time(missed[0], interval)}, between two samples."
        advice = "The new limit is met only from the next sample on. Move the change to a sample's time."
        return {f"{signal} between samples": f"{message} {advice}"}

    def of_step(self, number: int, x: Floats, parameters: Floats, now: float) -> dict[str, str]:
        found: dict[str, str] = {}
        if not self._earliest <= now <= self._latest:
            found |= short_signals(self._statement, self._statement.tables(), now, self._statement.length)
        if self._state_matrix is not None and number % STEPS_BETWEEN_CHECKS == 0:
            found |= self._stiffness(x, parameters, now)
        if self._limiting_signals and number % (len(self._horizon.mesh) - 1) == 0:
            for signal in self._limiting_signals:
                found |= self._between_samples(signal, now)
        return found
