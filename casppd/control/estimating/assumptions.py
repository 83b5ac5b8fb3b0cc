"""What an estimator is told besides the model: the noises, the prior, and which measurements wrap around."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.control.stating.expressions import outside
from casppd.control.stating.numbers import numerical, sized
from casppd.control.stating.quantity import SHARED_KINDS, Quantity
from casppd.control.stating.statement import Statement

CORRELATION_ROUNDING = 1e-10


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats

    def scaled(self, factors: Floats) -> "Gaussian":
        return Gaussian(self.mean * factors, self.covariance * np.outer(factors, factors))

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.mean).all() and np.isfinite(self.covariance).all())


class Assumptions(NamedTuple):
    """In the user's units."""

    measurement_noise: Floats
    process_noise: Floats
    prior: Gaussian
    periods: Floats


def estimated_quantities(statement: Statement) -> list[Quantity]:
    return [each for each in statement.of_kind("state", "variable") if not each.is_hidden]


def _correlation(covariance: Floats) -> tuple[Floats, Floats]:
    """And the standard deviations by which it was divided, with 1 in place of 0."""
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    deviations[deviations == 0.0] = 1.0
    with np.errstate(invalid="ignore"):
        return covariance / np.outer(deviations, deviations), deviations


def square_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, which may be singular, and whose entries may differ by many decades."""
    correlation, deviations = _correlation(covariance)
    values, vectors = np.linalg.eigh(correlation)
    deviations[np.diag(covariance) <= 0.0] = 0.0
    return np.asarray(deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))


def _read_covariance(given: Any, size: int, name: str, is_definite: bool = False) -> Floats:
    """From a number, a diagonal or a matrix."""
    table = numerical(given, name)
    if table.shape != (size, size) and (table.size not in (1, size) or table.ndim == 2 and min(table.shape) > 1):
        raise ValueError(f"{name} has shape {table.shape}, but must be a number, {size} variances or {size} by {size}")
    matrix = table if table.shape == (size, size) else np.diag(sized(table, size, name))
    correlation = _correlation(matrix)[0]
    is_valid = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, atol=CORRELATION_ROUNDING)
    least = CORRELATION_ROUNDING if is_definite else -CORRELATION_ROUNDING
    if not is_valid or np.linalg.eigvalsh(correlation).min() < least:
        kind = "definite" if is_definite else "semidefinite"
        raise ValueError(f"{name} must be a symmetric positive {kind} covariance")
    return matrix


def _read_prior(prior: Any, size: int) -> Gaussian:
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        raise ValueError(
            f"prior must be a pair (mean, covariance) for the states and then the variables, not {prior!r}"
        )
    mean = sized(prior[0], size, "The mean of prior")
    if not np.isfinite(mean).all():
        raise ValueError(f"The mean of prior must be finite, not {prior[0]!r}")
    return Gaussian(mean, _read_covariance(prior[1], size, "The covariance of prior"))


def _read_periods(given: Any, size: int) -> Floats:
    periods = sized(0.0 if given is None else given, size, "periods")
    if not ((periods >= 0.0) & np.isfinite(periods)).all():
        raise ValueError(f"periods must have a positive number for each measurement that wraps, or 0, not {given!r}")
    return periods


def read_assumptions(
    statement: Statement, measured: ca.MX, measurement_noise: Any, process_noise: Any, prior: Any, periods: Any
) -> Assumptions:
    for symbol in outside(measured, [statement.time, statement.stack("symbol", "state", "control", *SHARED_KINDS)]):
        raise ValueError(f"measured must be in states, controls, constants and signals, but contains {symbol}")
    return Assumptions(
        _read_covariance(measurement_noise, measured.numel(), "measurement_noise", is_definite=True),
        _read_covariance(process_noise, statement.size("state"), "process_noise"),
        _read_prior(prior, sum(each.size for each in estimated_quantities(statement))),
        _read_periods(periods, measured.numel()),
    )
