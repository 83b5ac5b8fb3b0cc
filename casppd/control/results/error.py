"""The relative error of a trajectory between its points, element by element.

A state's is its distance from the integral of its dynamics (Patterson, Hager and Rao 2015).
"""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from casppd.arrays import Flags, Floats
from casppd.control.meshes.spaces import by_degree, in_elements, lobatto_points
from casppd.control.results.time_data import EXTRA_SAMPLES
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.expressions import depending, scalar_function
from casppd.control.stating.quantity import FUNCTION_KINDS, INPUT_KINDS
from casppd.control.stating.statement import Statement
from casppd.control.stating.switches import sided_statement

ACTIVE = 1e-5  # relative slack
NEGLIGIBLE_INTEGRAL = 1e-6


class Estimate(NamedTuple):
    """Each has an entry for each element."""

    smooth: Floats  # of states, integrals, equations, and inequalities that are active throughout
    at_junction: Floats  # of inequalities and bounds that become active or inactive here
    variation: Floats  # of the states over the element

    @property
    def total(self) -> Floats:
        return np.maximum(self.smooth, self.at_junction)


class _Gauge(NamedTuple):
    """(pointwise inputs, sizes of the functions) -> (x', integrands, rows, the rows' terms in values and in x')"""

    function: ca.Function
    is_equation: Flags  # for each row: those of the path constraints, and then the bounds
    is_mixed: Flags  # a path constraint on inputs
    is_input_bound: Flags


def _gauge(statement: Statement) -> _Gauge:
    statement = statement.once(sided_statement)
    _, functions, rates, _ = inputs = statement.pointwise_inputs()
    path, (lower, upper) = statement.path_rows(), (statement.stack(s, *FUNCTION_KINDS) for s in ("lower", "upper"))
    bounds = [lower[k] - functions[k] for k in np.flatnonzero(lower > -np.inf).tolist()]
    bounds += [functions[k] - upper[k] for k in np.flatnonzero(upper < np.inf).tolist()]
    rows, sizes = ca.vertcat(path.expression, *bounds), ca.MX.sym("sizes", functions.numel())
    slopes = ca.jacobian(rows, functions)
    terms = [ca.fabs(slopes) @ sizes, ca.fabs(ca.jacobian(rows, rates)) @ sizes[: rates.numel()]]
    outputs = [statement.velocities(), statement.integrands(), rows, *terms]
    is_path = np.arange(rows.numel()) < len(path.lower)
    has_input = depending(rows, statement.stack("symbol", *INPUT_KINDS))
    is_equation = np.concatenate((path.lower == 0.0, np.zeros(len(bounds), bool)))
    function = scalar_function("gauge", [*inputs, sizes], outputs)
    return _Gauge(function, is_equation, has_input & is_path, has_input & ~is_path)


@cache
def _integration(count: int) -> Floats:
    """Takes values at so many Lobatto points to the integrals up to each of them."""
    points = 2 * lobatto_points(count) - 1
    integrals = legendre.legval(points, legendre.legint(np.eye(count), lbnd=-1)).T / 2
    return np.asarray(integrals @ np.linalg.inv(legendre.legvander(points, count - 1)))


def _largest(values: Floats) -> Floats:
    """Over the rows of a table with a column for each element. What is undefined between the points is all wrong."""
    return np.asarray(np.nan_to_num(values, nan=1.0, posinf=1.0).max(axis=0, initial=0.0))


def estimate_error(trajectory: Trajectory) -> Estimate:
    statement, grid, sizes = trajectory.statement, trajectory.grid, trajectory.sizes
    if statement.is_discrete:  # nothing lies between its points
        return Estimate(*np.zeros((3, len(grid.degrees))))
    gauge, widths, n = statement.once(_gauge), np.diff(grid.mesh), len(trajectory.states)
    drift, variation, swing = np.zeros((3, len(widths)))
    quadrature, magnitude = np.zeros((2, len(statement.integrals), len(widths)))
    excess, slack, terms, rate_terms = np.zeros((4, len(gauge.is_equation), len(widths)))
    with np.errstate(all="ignore"):
        for degree, elements in by_degree(grid.degrees):
            count, rule, h = 2 * degree + EXTRA_SAMPLES, grid.rule(degree), widths[elements] * trajectory.horizon
            places = in_elements(elements, np.concatenate((lobatto_points(count), rule.points)))
            arguments, integration = trajectory.pointwise_arguments(places), _integration(count)
            outputs = [each.full() for each in gauge.function.map(len(places.local))(*arguments, sizes)]
            # Each has the axes: component, element, place.
            values, velocities, integrands, rows, by_value, by_rate = (
                each.reshape(len(each), len(elements), count + len(rule.points))
                for each in (arguments[1] / sizes[:, None], *outputs)
            )
            reached = h[:, None] * (velocities[..., :count] @ integration.T) / sizes[:n, None, None]
            drift[elements] = _largest(np.abs(values[:n, :, :1] + reached - values[:n, :, :count]).max(axis=2))
            variation[elements], swing[elements] = (_largest(np.ptp(part, axis=2)) for part in (values[:n], values[n:]))
            fine, coarse = integrands[..., :count] @ integration[-1], integrands[..., count:] @ rule.weights
            quadrature[:, elements] = h * np.abs(fine - coarse)
            magnitude[:, elements] = h * np.abs(integrands).mean(axis=2)
            excess[:, elements] = np.where(gauge.is_equation[:, None, None], np.abs(rows), rows).max(axis=2)
            slack[:, elements] = -rows[..., count:].min(axis=2)
            terms[:, elements], rate_terms[:, elements] = np.nan_to_num(by_value).max(axis=2), by_rate.max(axis=2) / h

        scale = terms.max(axis=1, keepdims=True) + rate_terms
        scale[scale == 0.0] = 1.0
        # A polynomial overshoots at a switch however narrow its element is, so that counts by how long it lasts.
        excess[gauge.is_input_bound] *= widths
        excess[gauge.is_mixed] *= np.minimum(1.0, widths / swing)
        is_smooth = gauge.is_equation[:, None] | (slack <= ACTIVE * scale)
        quadrature /= np.maximum(magnitude.sum(axis=1, keepdims=True), NEGLIGIBLE_INTEGRAL)
        smooth = np.maximum.reduce([drift, _largest(quadrature), _largest(np.where(is_smooth, excess / scale, 0.0))])
        smooth = np.maximum(smooth, trajectory.data.unseen(grid))
        return Estimate(smooth, _largest(np.where(is_smooth, 0.0, excess / scale)), variation)
