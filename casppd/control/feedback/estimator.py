"""Moving-horizon estimation. What leaves the window enters its prior by a step of the extended Kalman filter."""

import warnings
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.feedback.sampling import check_horizon, check_names, quiet_runner, read_controls, shift_index
from casppd.control.feedback.window import Window
from casppd.control.meshes.schemes import Scheme
from casppd.control.results.time_data import short_signals
from casppd.control.stating.copying import Copyable
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import as_numbers, finite_number, numerical, sized
from casppd.control.stating.phase import as_symbolic
from casppd.control.stating.statement import column, outside, with_signals
from casppd.derivatives.evaluator import Buffered
from casppd.frontend.options.reading import copy_options
from casppd.problem.arguments import Arguments

ROUNDING = 1e-10  # of a correlation


def _covariance(given: Any, size: int, name: str, is_definite: bool = False) -> Floats:
    """From a number, a diagonal or a matrix."""
    table = numerical(given, name)
    if table.shape != (size, size) and (table.size not in (1, size) or table.ndim == 2 and min(table.shape) > 1):
        raise ValueError(f"{name} has shape {table.shape}, but must be a number, {size} variances or {size} by {size}")
    matrix = table if table.shape == (size, size) else np.diag(sized(table, size, name))
    spread = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(invalid="ignore"):
        scaled = matrix / np.outer(*[np.where(spread, spread, 1.0)] * 2)
    is_valid = np.isfinite(scaled).all() and np.allclose(scaled, scaled.T, atol=ROUNDING)
    if not is_valid or np.linalg.eigvalsh(scaled).min() < (ROUNDING if is_definite else -ROUNDING):
        raise ValueError(
            f"{name} must be a symmetric positive {'definite' if is_definite else 'semidefinite'} covariance"
        )
    return matrix


def _root(covariance: Floats) -> Floats:
    """R with R R' = covariance, which may be singular, and whose entries may differ by many decades."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(*[np.where(spread, spread, 1.0)] * 2))
    return np.asarray(spread[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))


class Estimator(Copyable):
    """`Problem.estimator` makes one. Until the window is full, its earlier samples are switched off."""

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        measured: ca.MX,
        measurement_noise: Any,
        process_noise: Any,
        prior: Any,
        opts: dict[str, Any],
    ) -> None:
        check_horizon(model, scheme, "An estimator")
        self._model, self._scheme, self._measured, self._opts = model, scheme, measured, copy_options(opts)
        self._statement = statement = model.phases[0]
        for symbol in outside(
            measured, [statement.time, statement.stack("symbol", "state", "control"), *statement.pointwise_inputs()[3:]]
        ):
            raise ValueError(f"measured must be in states, controls, constants and signals, but contains {symbol}")
        self._parameters = {each.name: each for each in statement.of_kind("parameter")}
        self._nominal, n = statement.stack("nominal", "state", "variable"), statement.stack("nominal", "state").size
        is_shown = np.array(
            [not each.is_hidden for each in statement.of_kind("state", "variable") for _ in range(each.size)]
        )
        if not isinstance(prior, tuple | list) or len(prior) != 2:
            raise ValueError(
                f"prior must be a pair (mean, covariance) for the states and then the variables, not {prior!r}"
            )
        self._measurement_noise = _covariance(
            measurement_noise, measured.numel(), "measurement_noise", is_definite=True
        )
        self._process_noise = _covariance(process_noise, n, "process_noise")
        self._mean, self._spread = np.zeros(len(is_shown)), np.zeros((len(is_shown),) * 2)
        self._mean[is_shown] = sized(prior[0], is_shown.sum(), "The mean of prior")
        self._spread[np.ix_(is_shown, is_shown)] = _covariance(prior[1], is_shown.sum(), "The covariance of prior")
        self._prior = self._mean[is_shown], self._spread[np.ix_(is_shown, is_shown)]
        self._mean, self._spread = self._mean / self._nominal, self._spread / np.outer(self._nominal, self._nominal)

        self._added = np.zeros_like(self._spread)
        self._added[:n, :n] = self._process_noise / np.outer(self._nominal[:n], self._nominal[:n])
        root = _root(self._added[:n, :n])
        self._window = window = Window(statement, scheme, measured, root[:, root.any(axis=0)])
        self._runner, self._first_interval = quiet_runner(window.nlp, opts), Buffered(window.first_interval)
        x, p, rows = window.x.index, window.p.index, window.rows
        self._x, self._p = np.zeros(window.nlp["x"].numel()), np.zeros(window.nlp["p"].numel())
        self._lam_x, self._lam_g = np.zeros(len(self._x)), np.zeros(window.nlp["g"].numel())
        self._x[x["states"]], self._x[x["variables"][:, 0]] = self._mean[:n, None], self._mean[n:]
        inner = np.r_[self._mean[:n], statement.constants("algebraic") / statement.stack("nominal", "algebraic")]
        self._x[x["inner"]] = np.tile(inner, scheme.degree)[:, None]
        self._x_shift = shift_index(len(self._x), [x["states"], x["inner"], x["noise"]])
        self._g_shift = shift_index(len(self._lam_g), [rows.elements, rows.links])
        histories = [p[name] for name in ("measurements", "whitening", "controls", "parameters")]
        self._p_shift = shift_index(len(self._p), histories)
        self._whitenings: dict[bytes, Floats] = {}
        self._limits: dict[int, tuple[Floats, Floats, Floats, Floats]] = {}
        self._samples, self._time, self._has_warned = 0, model.initial_time, False

    def __repr__(self) -> str:
        names = ", ".join(each.name for each in self._statement.of_kind("state", "variable") if not each.is_hidden)
        return f"Estimator({self._scheme!r}: {names} from {self._samples} samples)"

    def _whitening(self, is_present: Any) -> Floats:
        if is_present.tobytes() not in self._whitenings:
            matrix, chosen = np.zeros_like(self._measurement_noise), np.ix_(is_present, is_present)
            matrix[chosen] = np.linalg.inv(np.linalg.cholesky(self._measurement_noise[chosen]))
            self._whitenings[is_present.tobytes()] = matrix.ravel("F")
        return self._whitenings[is_present.tobytes()]

    def _bounds(self, first: int) -> tuple[Floats, Floats, Floats, Floats]:
        """For a window whose first sample is this one. What comes before it is fixed, and has no rows."""
        if first not in self._limits:
            statement, x, rows = self._statement, self._window.x.index, self._window.rows
            lbx, lbg = np.full(len(self._x), -np.inf), np.full(len(self._lam_g), -np.inf)
            ubx, ubg = -lbx, -lbg
            for bound, side, none in ((lbx, "lower", -np.inf), (ubx, "upper", np.inf)):
                states, variables, algebraics = (
                    statement.stack(side, kind) / statement.stack("nominal", kind)
                    for kind in ("state", "variable", "algebraic")
                )
                bound[x["states"]], bound[x["variables"]] = states[:, None], variables[:, None]
                bound[x["inner"]] = np.tile(np.r_[np.full(len(states), none), algebraics], self._scheme.degree)[:, None]
                for name in ("states", "inner", "noise"):
                    bound[x[name][:, :first]] = self._x[x[name][:, :first]]
            lbg[rows.elements[:, first:]], ubg[rows.elements[:, first:]] = self._window.row_lower[:, None], 0.0
            for equations in (rows.links[:, first:], rows.prior[:, first]):
                lbg[equations] = ubg[equations] = 0.0
            self._limits = {first: (lbx, ubx, lbg, ubg)}
        return self._limits[first]

    def _absorb_first_sample(self) -> None:
        """Move the prior on by one sample, with the model linearised at that sample's estimate."""
        x, size, function = self._window.x.index, len(self._mean), self._first_interval
        function.inputs[0][:], function.inputs[1][:] = self._x, self._p
        function.run()
        misfit, by_estimate, rows, by_all, end, end_by_all = (
            values.reshape(function.function.size_out(k), order="F") for k, values in enumerate(function.outputs)
        )
        estimate, n = np.concatenate((self._x[x["states"][:, 0]], self._x[x["variables"][:, 0]])), len(end)
        cross = self._spread @ by_estimate.T
        gain = np.linalg.solve(by_estimate @ cross + np.eye(len(misfit)), cross.T).T
        off = self._mean - estimate
        off, kept = off - gain @ (misfit[:, 0] + by_estimate @ off), np.eye(size) - gain @ by_estimate
        inner = np.linalg.lstsq(by_all[:, size:], -np.hstack((rows, by_all[:, :size])), rcond=None)[0]
        moved, transition = end_by_all[:, size:] @ inner, np.eye(size)
        transition[:n] = moved[:, 1:]
        mean = np.concatenate((end[:, 0] + moved[:, 0], estimate[n:])) + transition @ off
        spread = transition @ (kept @ self._spread @ kept.T + gain @ gain.T) @ transition.T + self._added
        self._mean, self._spread = mean, (spread + spread.T) / 2

    def _read(self, measurement: Any, controls: Any, parameters: dict[str, Any]) -> dict[str, Floats]:
        statement, values = self._statement, as_numbers(measurement, "measurement").ravel()
        if len(values) != self._measured.numel() or np.isinf(values).any():
            raise ValueError(
                f"measurement must have {self._measured.numel()} numbers (NaN for a missing one), not {measurement!r}"
            )
        if controls is None and statement.of_kind("control") and self._samples:
            raise ValueError("controls must be those that acted since the last sample, but are None")
        acted = read_controls(controls, statement)
        check_names(parameters, self._parameters)
        given = [
            sized(parameters[name], each.size, f"The value of {each}") if name in parameters else each.constant()
            for name, each in self._parameters.items()
        ]
        whitening, known = self._whitening(~np.isnan(values)), np.concatenate([np.zeros(0), *given])
        return {"measurements": np.nan_to_num(values), "whitening": whitening, "controls": acted, "parameters": known}

    def step(self, measurement: Any, controls: Any = None, **parameters: Any) -> Floats:
        """The present state, from a new measurement and the controls that acted since the last.

        Unless a parameter has that name, `time` is the sample's. By default it is an interval after the last.
        """
        window, statement, p = self._window, self._statement, self._window.p.index
        now = None if "time" in self._parameters else parameters.pop("time", None)
        interval = statement.length / window.intervals * bool(self._samples)
        now = self._time + interval if now is None else finite_number(now, "time")
        sample = self._read(measurement, controls, parameters)
        if self._samples > window.intervals:
            self._absorb_first_sample()
        self._x, self._lam_x = self._x[self._x_shift], self._lam_x[self._x_shift]
        self._p, self._lam_g = self._p[self._p_shift], self._lam_g[self._g_shift]
        for name, values in sample.items():
            # Samples that are switched off are evaluated too, and need values that make sense.
            self._p[p[name][:, -1 if self._samples or name == "whitening" else 0 :]] = values[:, None]
        self._p[p["mean"][:, 0]], self._p[p["root"]] = self._mean, _root(self._spread)
        self._p[window.p.vector.numel() :] = window.clock.values(now - statement.length - self._model.initial_time)
        for message in () if self._has_warned else short_signals(statement, statement.tables(), now, 0.0).values():
            self._has_warned = True
            warnings.warn(message, stacklevel=2)

        bounds = self._bounds(max(0, window.intervals - self._samples))
        self._x, _, _, self._lam_x, self._lam_g, _ = self._runner.solve(
            Arguments(self._x, self._p, *bounds, self._lam_x, self._lam_g)
        )
        self._samples, self._time = self._samples + 1, now
        states = window.x.index["states"][:, -1]
        return np.asarray(self._x[states] * self._nominal[: len(states)])

    def value(self, expression: Any) -> Any:
        """An expression, the quantity of that name, or a list of those, at the last sample."""
        statement, x, p = self._statement, self._window.x.index, self._window.p.index

        def symbolic(each: Any) -> ca.MX:
            if isinstance(each, list | tuple):
                return column(map(symbolic, each))
            quantity = statement.named(each) if isinstance(each, str) else None
            if isinstance(each, str) and quantity is None:
                raise ValueError(f"The problem has nothing named {each!r}")
            return ca.vec(as_symbolic(each, "The argument of value")) if quantity is None else quantity.symbol

        time, _, _, given = statement.pointwise_inputs()
        kinds, expression = ("state", "control", "algebraic"), symbolic(expression)
        inputs = [time, *(statement.stack("symbol", kind) for kind in kinds), given]
        for symbol in outside(expression, inputs):
            raise ValueError(f"The expression contains {symbol}, of which the estimator has no value")
        states, algebraics, variables = (
            statement.stack("nominal", kind) for kind in ("state", "algebraic", "variable")
        )
        inner = x["inner"][len(x["inner"]) - len(algebraics) :, -1]
        constants = np.concatenate((self._x[x["variables"][:, 0]] * variables, self._p[p["parameters"][:, -1]]))
        present = self._x[x["states"][:, -1]] * states, self._p[p["controls"][:, -1]], self._x[inner] * algebraics
        data = with_signals(constants[:, None], statement.tables(), np.full(1, self._time))
        values = ca.Function("value", inputs, [expression])(self._time, *present, data).full().ravel()
        return values[0] if len(values) == 1 else values

    def stats(self) -> dict[str, Any]:
        """The solver's statistics of the last step."""
        return self._runner.stats()
