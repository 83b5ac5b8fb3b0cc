"""The model over single intervals, apart from the window's program: where it leads, and how that depends on the start.

It takes the same elements as the program, and solves their equations by Newton's method, for many intervals at once.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.estimating.fit import Path
from casppd.control.estimating.observed import Observed
from casppd.control.estimating.samples import Sample, Spacing
from casppd.control.meshes.schemes import Shooting
from casppd.control.stating.expressions import chosen_rows, scalar_function
from casppd.control.stating.statement import Statement
from casppd.control.transcribing.clock import readings
from casppd.control.transcribing.elements import element_function, reading_points, time_and_given
from casppd.derivatives.evaluator import Buffered

MOST_ELEMENT_STEPS = 30
CONVERGED_STEP = 1e-8  # relative; the step after it would be at the level of rounding


class Move(NamedTuple):
    """The first axis of each array counts the intervals. NaN marks one that has no solution."""

    states: Floats  # by interval, element, point and entry
    algebraics: Floats
    transition: Floats  # the derivative of the last states by the first ones and the variables

    @property
    def end(self) -> Floats:
        return self.states[:, -1, -1]


class _Batched:
    """A function, evaluated for each row of its arguments. Its results have a matrix for each row."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._shapes = [function.size_out(k)[::-1] for k in range(function.n_out())]
        self._by_count: dict[int, Buffered] = {}

    def __call__(self, *arguments: Floats) -> list[Floats]:
        count = len(arguments[0])
        if count not in self._by_count:
            self._by_count[count] = Buffered(self._function.map(count))
        mapped = self._by_count[count]
        for buffer, argument in zip(mapped.inputs, arguments, strict=True):
            buffer[:] = argument.ravel()
        try:
            mapped.run()
        except RuntimeError:
            for output in mapped.outputs:
                output.fill(np.nan)
        pairs = zip(mapped.outputs, self._shapes, strict=True)
        return [output.reshape(count, *shape).transpose(0, 2, 1).copy() for output, shape in pairs]


def _solved(matrices: Floats, right: Floats) -> Floats:
    """By least squares where the equations repeat each other, or leave something open."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.solve(matrices, right))
    is_defined = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    return np.where(is_defined, np.linalg.pinv(np.where(is_defined, matrices, 0.0)) @ right, np.nan)


def _equations(narrow: Statement, count: int) -> Integers:
    """Of an element's `count` rows, those that determine its unknowns."""
    lower = narrow.path_rows().lower
    dynamics = np.arange(count - len(lower))
    return dynamics if narrow.is_explicit() else np.append(dynamics, len(dynamics) + np.flatnonzero(lower == 0.0))


def _symbols(observed: Observed) -> tuple[ca.MX, ca.MX, ca.MX]:
    """The states, the variables, and what is given for a sample."""
    statement = observed.statement
    states, variables, given = (ca.MX.sym(kind, statement.size(kind)) for kind in ("state", "variable", "parameter"))
    return states, variables, given


def _linearised_element(observed: Observed) -> ca.Function:
    """(unknowns, first states and variables, given, width, readings) -> (rows and their slopes, slopes by unknowns)"""
    narrow, degree = observed.narrow, observed.scheme.degree
    first, variables, given = _symbols(observed)
    element = element_function(narrow, observed.scheme)
    width = ca.MX.sym("width")
    seen = ca.MX.sym("readings", element.sparsity_in(element.n_in() - 1))
    states = ca.MX.sym("states", observed.states, degree)
    algebraics = ca.MX.sym("algebraics", narrow.size("algebraic"), degree)

    constants = observed.constants(variables, given)
    rows = element(width, ca.horzcat(first, states), algebraics, ca.MX(), constants, seen)[0]
    rows = ca.vec(chosen_rows(rows, _equations(narrow, rows.size1())))
    inner = ca.veccat(states, algebraics)
    estimated = ca.vertcat(first, variables)
    outputs = [ca.horzcat(rows, ca.jacobian(rows, estimated)), ca.jacobian(rows, inner)]
    return scalar_function("linearised", [inner, estimated, given, width, seen], outputs)


def _linearised_misfit(observed: Observed) -> ca.Function:
    """(states and variables, given, readings) -> (misfit, its slopes)"""
    narrow = observed.narrow
    states, variables, given = _symbols(observed)
    seen = ca.MX.sym("readings", 1 + narrow.size("signal") + narrow.side_rows)
    time, own_functions, _, own_given = narrow.pointwise_inputs()
    sample = ca.Function("misfit", [time, own_functions, own_given], [narrow.samples[0].expression])

    no_algebraics = ca.MX(narrow.size("algebraic"), 1)
    functions = ca.vertcat(states * ca.DM(observed.nominal[: observed.states]), no_algebraics)
    now, known = time_and_given(observed.constants(variables, given), seen)
    misfit = sample(now, functions, known)
    estimated = ca.vertcat(states, variables)
    return scalar_function("linearised", [estimated, given, seen], [misfit, ca.jacobian(misfit, estimated)])


class Motion:
    def __init__(self, observed: Observed, spacing: Spacing) -> None:
        self._observed, self._scheme, self._spacing = observed, observed.scheme, spacing
        self._points = reading_points(observed.scheme)
        self._element = _Batched(_linearised_element(observed))
        self._misfit = _Batched(_linearised_misfit(observed))

    def misfits(self, samples: Sequence[Sample], estimated: Floats) -> list[Floats]:
        """And their derivatives, at these states and variables, which have a row for each sample."""
        narrow = self._observed.narrow
        seen = readings(narrow, narrow.tables(), self._spacing.at_samples(samples))
        return self._misfit(estimated, np.array([sample.given for sample in samples]), seen.T)

    def _newton(self, inner: Floats, *known: Floats) -> tuple[Floats, Floats]:
        """One element's unknowns from this guess, and their derivatives by its first states and the variables."""
        if isinstance(self._scheme, Shooting):  # its rows are the unknowns less a function of the rest
            linearised = self._element(np.zeros_like(inner), *known)[0]
            return -linearised[:, :, 0], -linearised[:, :, 1:]
        step = np.zeros_like(inner)
        lowest = np.full(len(inner), np.inf)
        for _ in range(MOST_ELEMENT_STEPS):
            linearised, slopes = self._element(inner + step, *known)
            solution = -_solved(slopes, linearised)
            size = np.abs(solution[:, :, 0]).max(axis=1)
            is_converged = size <= CONVERGED_STEP * np.abs(inner).max(axis=1)
            # A step that has not shortened the next one is halved.
            is_good = (is_converged | (size < lowest))[:, None]
            inner = np.where(is_good, inner + step, inner)
            step = np.where(is_good, solution[:, :, 0], step / 2)
            lowest = np.fmin(lowest, size)
            if is_converged.all():
                break
        return np.where(is_converged[:, None], inner + step, np.nan), solution[:, :, 1:]

    def move(self, samples: Sequence[Sample], start: Floats, variables: Floats, guess: Path) -> Move:
        """Over the interval before each sample, from a row of `start`, in the elements of the guess."""
        narrow, degree, edges = self._observed.narrow, self._scheme.degree, guess.edges
        count, n = start.shape
        seen = readings(narrow, narrow.tables(), self._spacing.in_elements(samples, edges, self._points))
        seen = seen.T.reshape(count, edges.shape[1] - 1, -1)
        given = np.array([sample.given for sample in samples])
        widths = np.diff(edges) / narrow.length
        inner = np.concatenate([part.reshape(*widths.shape, -1) for part in (guess.states, guess.algebraics)], axis=2)
        estimated = np.hstack((start, np.tile(variables, (count, 1))))
        transition = np.tile(np.eye(estimated.shape[1]), (count, 1, 1))
        last = slice(n * (degree - 1), n * degree)
        for part in range(widths.shape[1]):
            inner[:, part], slopes = self._newton(inner[:, part], estimated, given, widths[:, part], seen[:, part])
            estimated[:, :n] = inner[:, part, last]
            transition[:, :n] = slopes[:, last] @ transition
        states = inner[:, :, : n * degree]
        algebraics = inner[:, :, n * degree :]
        return Move(states.reshape(guess.states.shape), algebraics.reshape(guess.algebraics.shape), transition)
