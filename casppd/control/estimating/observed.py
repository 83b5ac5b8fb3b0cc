"""The problem as an estimator sees it: the controls are given, nothing is minimised, and each sample has a misfit."""

import copy
import math

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.estimating.assumptions import Assumptions, estimated_quantities, square_root
from casppd.control.estimating.samples import Sample
from casppd.control.meshes.schemes import Scheme
from casppd.control.sampling.roots import scheme_for, with_rounded_roots
from casppd.control.stating.expressions import chosen_rows, column, depending, outside, scalar_function
from casppd.control.stating.model import Model
from casppd.control.stating.quantity import STEERING_KINDS, Quantity
from casppd.control.stating.relations import Rows, stacked
from casppd.control.stating.statement import Sampled, Statement
from casppd.control.transcribing.elements import narrowed
from casppd.derivatives.rewriting import Operation, has_operation, rebuilt


def _own_periods(statement: Statement, measured: ca.MX) -> Floats:
    """A measurement that has an atan2 times a number as a term jumps by a full turn times that number."""
    function = scalar_function("measured", statement.pointwise_inputs(), [measured])
    periods, turns = np.zeros(measured.numel()), list[ca.SX]()

    def turned(operation: Operation) -> ca.SX | None:
        if operation.code != ca.OP_ATAN2:
            return None
        turns.append(ca.SX.sym("turn"))
        return operation.results()[0] + 2 * math.pi * turns[-1]

    if not function.is_a("SXFunction") or not has_operation(function, {ca.OP_ATAN2}):
        return periods
    values = rebuilt(function, function.sx_in(), turned)
    for k in range(len(periods)):
        jumps = ca.jacobian(values[k], ca.vertcat(*turns))
        if jumps.nnz() and jumps.is_constant():
            sizes = np.abs(ca.evalf(jumps).nonzeros())
            periods[k] = sizes[0] if np.allclose(sizes, sizes[0]) else 0.0
    return periods


def _short_way_round(residuals: ca.MX, periods: Floats) -> ca.MX:
    entries = zip(ca.vertsplit(residuals), periods.tolist(), strict=True)
    return column(each - period * ca.floor(each / period + 0.5) if period else each for each, period in entries)


def _sample(expression: ca.MX) -> Sampled:
    """The window says where it is taken."""
    return Sampled(ca.MX(), expression, np.zeros(0))


def _parameter(name: str, size: int) -> Quantity:
    return Quantity("parameter", name, size, -math.inf, math.inf, 1.0, 0.0)


def _as_parameter(control: Quantity) -> Quantity:
    parameter = copy.copy(control)
    parameter.kind = "parameter"
    return parameter


def _constraints(statement: Statement, conditions: list[Rows], variables: ca.MX) -> tuple[Rows, Rows]:
    """Those of the elements, and those of the samples. What limits the controls is the controller's affair."""
    path = statement.path_rows()
    determined = ca.vertcat(statement.stack("rate", "state"), statement.stack("symbol", "algebraic"))
    needs_element = depending(path.expression, determined)
    is_estimated = needs_element | depending(path.expression, ca.vertcat(statement.stack("symbol", "state"), variables))
    is_steered = depending(path.expression, statement.stack("symbol", *STEERING_KINDS))
    in_elements = is_estimated & (path.lower == 0.0) | needs_element & ~is_steered
    at_samples = path.chosen(is_estimated & ~needs_element & ~is_steered)
    constants = [variables, statement.stack("symbol", "parameter")]
    among_constants = stacked([rows for rows in conditions if not outside(rows.expression, constants)])
    on_variables = among_constants.chosen(depending(among_constants.expression, variables))
    return path.chosen(in_elements), stacked([at_samples, on_variables])


class Observed:
    """Its statement's parameters are the user's, then the controls, the measurement and that one's whitening.

    The statement's samples are the misfit, which is the measurement's noise in standard deviations, and the limits.
    What is estimated is in nominal sizes: the states, and then the variables.
    """

    def __init__(self, model: Model, measured: ca.MX, assumptions: Assumptions, scheme: Scheme) -> None:
        stated, count = model.phases[0], measured.numel()
        periods = np.where(assumptions.periods > 0.0, assumptions.periods, _own_periods(stated, measured))
        self.interval = float(stated.length * scheme.mesh[1])
        stated = with_rounded_roots(stated.frozen(samples=[_sample(measured)]), self.interval)
        self.scheme = scheme_for(model.phases[0], stated, scheme)
        self._measurement_noise = noise = assumptions.measurement_noise
        self._is_correlated = bool((noise != np.diag(np.diag(noise))).any())
        self._whitening_pattern = ca.Sparsity.lower(count) if self._is_correlated else ca.Sparsity.diag(count)
        measurement = _parameter("measurement", count)
        whitening = _parameter("whitening", self._whitening_pattern.nnz())
        residuals = _short_way_round(measurement.symbol - stated.samples[0].expression, periods)
        misfit = ca.MX(self._whitening_pattern, whitening.symbol) @ residuals

        variables = [each for each in estimated_quantities(stated) if each.kind == "variable"]
        controls = map(_as_parameter, stated.of_kind("control"))
        in_elements, at_samples = _constraints(stated, model.points, column(each.symbol for each in variables))
        statement = stated.frozen(
            quantities={each.name: each for each in stated.of_kind("state", "algebraic")},
            shared=[*variables, *stated.of_kind("parameter", "signal"), *controls, measurement, whitening],
            path=[in_elements],
            integrals=[],
            samples=[_sample(misfit), _sample(at_samples.expression)],
            rates={},
        )
        auxiliaries = stated.stack("symbol", "auxiliary")  # the controls are constant between samples
        zeros = ca.MX.zeros(auxiliaries.shape)
        self.statement = statement.rewritten(lambda each: ca.substitute(each, auxiliaries, zeros))
        self.narrow = self.statement.once(narrowed)
        self.limits_lower = at_samples.lower

        self.states = states = statement.size("state")
        self.nominal = statement.stack("nominal", "state", "variable")
        self.first_prior = assumptions.prior.scaled(1 / self.nominal)
        self.process_noise = assumptions.process_noise / np.outer(self.nominal[:states], self.nominal[:states])
        root = square_root(self.process_noise)
        self.process_root = root[:, root.any(axis=0)]

    def constants(self, variables: ca.MX, given: ca.MX) -> ca.MX:
        """Those that the narrow statement uses, with a column for each of the parameters'."""
        in_units = ca.repmat(variables * ca.DM(self.nominal[self.states :]), 1, given.size2())
        everything = ca.vertcat(in_units, given) if variables.numel() else given
        return chosen_rows(everything, self.statement.rows_among_constants(self.narrow))

    def given(self, parameters: Floats, controls: Floats, measurement: Floats) -> Floats:
        """The statement's parameters for a sample. A missing entry, which is NaN, gets no weight."""
        is_present = ~np.isnan(measurement)
        if self._is_correlated:
            matrix = np.zeros_like(self._measurement_noise)
            present = np.ix_(is_present, is_present)
            matrix[present] = np.linalg.inv(np.linalg.cholesky(self._measurement_noise[present]))
            whitening = matrix.T[np.triu_indices(len(matrix))]  # column by column
        else:
            whitening = is_present / np.sqrt(np.diag(self._measurement_noise))
        return np.concatenate((parameters, controls, np.where(is_present, measurement, 0.0), whitening))

    def unmeasured(self, sample: Sample) -> Sample:
        missing = np.full(len(sample.measurement), np.nan)
        return sample._replace(measurement=missing, given=self.given(sample.parameters, sample.controls, missing))
