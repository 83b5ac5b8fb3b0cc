"""The estimator's nonlinear program: a window of samples, with noise on the states at each and a prior at the first.

All its variables are in units of their nominal sizes, and each noise is a root of its covariance times a unit one.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.meshes.schemes import Scheme
from casppd.control.meshes.spaces import inside
from casppd.control.stating.statement import Statement, depending, scalar_function
from casppd.control.transcribing.clock import Clock
from casppd.control.transcribing.elements import check_scheme, element_function, joined, reading_points


class Packed:
    """Named matrices of symbols, as one vector."""

    def __init__(self, **shapes: tuple[int, int]) -> None:
        self.symbols = {name: ca.MX.sym(name, *shape) for name, shape in shapes.items()}
        self.vector = ca.veccat(*self.symbols.values())
        ends = np.cumsum([0, *(rows * columns for rows, columns in shapes.values())])
        self.index: dict[str, Integers] = {
            name: np.arange(first, last).reshape(shape, order="F")
            for (name, shape), first, last in zip(shapes.items(), ends, ends[1:], strict=False)
        }


class Rows(NamedTuple):
    """Where they are in g: a column for each sample or interval."""

    prior: Integers
    elements: Integers
    links: Integers


def _kept_rows(statement: Statement, dynamics: int) -> tuple[Integers, Floats]:
    """Of an element's rows, with their lower bounds. What limits the controls is the controller's affair."""
    path = statement.path_rows()
    is_steered = depending(path.expression, statement.stack("symbol", "control", "auxiliary"))
    is_estimated = depending(path.expression, statement.stack("symbol", "state", "algebraic", "variable"))
    is_estimated |= depending(path.expression, statement.stack("rate", "state"))
    is_kept = is_estimated & ((path.lower == 0.0) | ~is_steered)
    return np.r_[np.arange(dynamics), dynamics + np.flatnonzero(is_kept)], np.r_[
        np.zeros(dynamics), path.lower[is_kept]
    ]


class Window:
    def __init__(self, statement: Statement, scheme: Scheme, measured: ca.MX, process_root: Floats) -> None:
        check_scheme(statement, scheme)
        self._statement, self._scheme, self.clock = statement, scheme, Clock(is_rolling=True)
        self.intervals = count = len(scheme.mesh) - 1
        n, controls, algebraics, variables, parameters = (
            statement.stack("nominal", kind).size for kind in ("state", "control", "algebraic", "variable", "parameter")
        )
        degree, samples, outputs = scheme.degree, count + 1, measured.numel()
        self.x = x = Packed(
            states=(n, samples), inner=((n + algebraics) * degree, count), noise=(process_root.shape[1], count),
            variables=(variables, 1), deviation=(n + variables, 1),
        )  # fmt: skip
        self.p = p = Packed(
            measurements=(outputs, samples), whitening=(outputs**2, samples), controls=(controls, samples),
            parameters=(parameters, samples), mean=(n + variables, 1), root=(n + variables, n + variables),
        )  # fmt: skip
        states, inner, noise, unknown, deviation = x.symbols.values()
        values, whitening, acted, given, mean, root = p.symbols.values()

        self.advance, self.row_lower = self._advance()
        self.misfit = self._misfit(measured)
        mesh, shift = scheme.mesh, self.clock.shift / statement.length
        readings = inside(mesh[:-1, None], mesh[1], reading_points(scheme)).ravel()
        during, at_samples = (self.clock.signals(statement, each, ca.MX()) for each in (readings, mesh))
        intervals = [states[:, :-1], inner, unknown, ca.DM(mesh[:-1]).T + shift, acted[:, 1:], given[:, 1:], during]
        sampled = [states, unknown, ca.DM(mesh).T + shift, acted, given, at_samples, values, whitening]
        elements, ends = self.advance.map(count)(*intervals)
        links = ends + ca.DM(process_root) @ noise - states[:, 1:]
        priors = ca.vertcat(states, ca.repmat(unknown, 1, samples)) - ca.repmat(mean + root @ deviation, 1, samples)
        cost = (ca.sumsqr(self.misfit.map(samples)(*sampled)) + ca.sumsqr(noise) + ca.sumsqr(deviation)) / 2
        everything = ca.vertcat(p.vector, self.clock.symbol)
        self.nlp = {"x": x.vector, "p": everything, "f": cost, "g": ca.veccat(priors, elements, links)}
        self.rows = Rows(*Packed(prior=priors.shape, elements=elements.shape, links=links.shape).index.values())
        self.first_interval = self._linearised(intervals, sampled, everything)

    def _constants(self, unknown: ca.MX, given: ca.MX) -> ca.MX:
        return ca.vertcat(unknown * ca.DM(self._statement.stack("nominal", "variable")), given)

    def _shared_symbols(self, points: int) -> list[ca.MX]:
        """The variables, the fraction of the window, the controls, the parameters and the signals."""
        sizes = (self._statement.stack("nominal", kind).size for kind in ("variable", "control", "parameter", "signal"))
        unknown, acted, given, signals = (ca.MX.sym("s", size, 1 if k < 3 else points) for k, size in enumerate(sizes))
        return [unknown, ca.MX.sym("start"), acted, given, signals]

    def _advance(self) -> tuple[ca.Function, Floats]:
        """(state, inner unknowns, *shared symbols) -> (the rows, the last state); and the rows' lower bounds"""
        statement, scheme, degree = self._statement, self._scheme, self._scheme.degree
        n, hidden = (statement.stack("nominal", kind).size for kind in ("state", "auxiliary"))
        state, inner = ca.MX.sym("state", n), ca.MX.sym("inner", len(self.x.index["inner"]))
        unknown, start, acted, given, signals = shared = self._shared_symbols(len(reading_points(scheme)))
        points, scaled = ca.reshape(inner, -1, degree), acted / ca.DM(statement.stack("nominal", "control"))
        inputs = ca.vertcat(ca.repmat(scaled, 1, degree), ca.MX(hidden, degree), points[n:, :])
        rows, _ = element_function(statement, scheme)(
            start,
            scheme.mesh[1],
            ca.horzcat(state, points[:n, :]),
            inputs,
            ca.MX(),
            self._constants(unknown, given),
            signals,
        )
        kept, lower = _kept_rows(statement, rows.size1() - len(statement.path_rows().lower))
        function = scalar_function("advance", [state, inner, *shared], [ca.vec(rows[kept.tolist(), :]), points[:n, -1]])
        return function, np.tile(lower, degree)

    def _misfit(self, measured: ca.MX) -> ca.Function:
        """(state, *shared symbols, measurement, whitening) -> the measurement's unit noise"""
        statement, count = self._statement, measured.numel()
        time, _, _, constants = statement.pointwise_inputs()
        own = [time, statement.stack("symbol", "state"), statement.stack("symbol", "control"), constants]
        state, value, whitening = ca.MX.sym("state", own[1].numel()), ca.MX.sym("y", count), ca.MX.sym("w", count**2)
        unknown, start, acted, given, signals = shared = self._shared_symbols(1)
        now = statement.start_expression() + start * statement.length
        arguments = [
            now,
            state * statement.stack("nominal", "state"),
            acted,
            joined(self._constants(unknown, given), signals),
        ]
        (expected,) = ca.Function("measured", own, [measured]).call(arguments, True, False)
        misfit = ca.reshape(whitening, count, count) @ (value - expected)
        return scalar_function("misfit", [state, *shared, value, whitening], [misfit])

    def _linearised(self, intervals: list[ca.MX], sampled: list[ca.MX], everything: ca.MX) -> ca.Function:
        """(x, p) -> the first sample's misfit and the first interval's equations, with their derivatives.

        Those are by the first state, the variables, and then the interval's inner unknowns.
        """
        inputs = self.advance.mx_in()
        rows, end = self.advance.call(inputs)
        rows, estimated = (
            rows[np.flatnonzero(self.row_lower == 0.0).tolist()],
            ca.vertcat(inputs[0], inputs[2], inputs[1]),
        )
        step = scalar_function("step", inputs, [rows, ca.jacobian(rows, estimated), end, ca.jacobian(end, estimated)])
        inputs = self.misfit.mx_in()
        misfit = self.misfit(*inputs)
        sample = scalar_function("sample", inputs, [misfit, ca.jacobian(misfit, ca.vertcat(*inputs[:2]))])
        outputs = [
            result
            for function, arguments in ((sample, sampled), (step, intervals))
            for result in function.call([each[:, : function.size2_in(k)] for k, each in enumerate(arguments)])
        ]
        return scalar_function("first_interval", [self.x.vector, everything], outputs)
