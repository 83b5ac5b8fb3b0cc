"""An estimator as plain data, by name and in the user's units. Nothing here depends on the layout of its program.

Its "window" has the "samples", each with what was given for it and what is estimated at it, the estimated "variables",
and the "prior" of the first of these samples. A covariance has the states and then the variables.
"""

from typing import Any

import casadi as ca
import numpy as np

from casppd.control.estimating.assumptions import Assumptions, Gaussian, estimated_quantities
from casppd.control.estimating.estimator import Estimator, Memory
from casppd.control.estimating.fit import Fit
from casppd.control.stating.model import Model
from casppd.control.stating.statement import Statement
from casppd.control.storage.naming import by_name, in_order, pack_scheme, unpack_scheme


def pack_gaussian(statement: Statement, belief: Gaussian) -> dict[str, Any]:
    return {"mean": by_name(estimated_quantities(statement), belief.mean), "covariance": belief.covariance}


def _unpack_gaussian(statement: Statement, stored: dict[str, Any]) -> Gaussian:
    return Gaussian(in_order(estimated_quantities(statement), stored["mean"]), stored["covariance"])


def _pack_window(estimator: Estimator, fit: Fit) -> dict[str, Any]:
    stated, observed = estimator._statement, estimator._observed.statement
    states = fit.states * observed.stack("nominal", "state")
    algebraics = np.vstack(
        (observed.constants("algebraic"), fit.path.algebraics[:, -1, -1] * observed.stack("nominal", "algebraic"))
    )
    samples = [
        {
            "time": sample.time,
            "elapsed": sample.elapsed,
            "noise_share": sample.noise_share,
            "elements": sample.parts,
            "measurement": sample.measurement,
            "controls": by_name(stated.of_kind("control"), sample.controls),
            "parameters": by_name(stated.of_kind("parameter"), sample.parameters),
            "estimates": by_name(stated.of_kind("state", "algebraic"), estimates),
        }
        for sample, estimates in zip(fit.samples, np.hstack((states, algebraics)), strict=True)
    ]
    return {
        "samples": samples,
        "elements": fit.path.parts,
        "variables": by_name(observed.of_kind("variable"), fit.variables * observed.stack("nominal", "variable")),
        "prior": pack_gaussian(stated, fit.prior.scaled(estimator._observed.nominal)),
    }


def _unpack_window(estimator: Estimator, stored: dict[str, Any]) -> Fit:
    stated, observed = estimator._statement, estimator._observed.statement
    samples = []
    for each in stored["samples"]:
        parameters = in_order(stated.of_kind("parameter"), each["parameters"])
        controls = in_order(stated.of_kind("control"), each["controls"])
        timing = each["time"], each["elapsed"], each["noise_share"]
        sample = estimator._sample(*timing, parameters, controls, each["measurement"])
        samples.append(sample._replace(parts=each["elements"]))

    def estimates(kind: str) -> np.ndarray:
        rows = [in_order(stated.of_kind(kind), each["estimates"]) for each in stored["samples"]]
        return np.asarray(rows / stated.stack("nominal", kind))

    prior = _unpack_gaussian(stated, stored["prior"]).scaled(1 / estimator._observed.nominal)
    variables = in_order(observed.of_kind("variable"), stored["variables"]) / observed.stack("nominal", "variable")
    with np.errstate(all="ignore"):
        return estimator._fitter.through(
            prior, tuple(samples), estimates("state"), variables, estimates("algebraic")[1:], stored["elements"]
        )


def pack_estimator(estimator: Estimator) -> dict[str, Any]:
    assumptions, memory = estimator._assumptions, estimator._memory
    return {
        "scheme": pack_scheme(estimator._scheme),
        "opts": estimator._opts,
        "measurement_noise": assumptions.measurement_noise,
        "process_noise": assumptions.process_noise,
        "prior": pack_gaussian(estimator._statement, assumptions.prior),
        "periods": assumptions.periods,
        "window": memory and _pack_window(estimator, memory.fit),
        "clock_lag": memory.lag if memory else 0.0,
        "steps": memory.steps if memory else 0,
        "stats": memory.stats() if memory and memory.stats else None,
    }


def unpack_estimator(model: Model, own: dict[str, Any], measured: ca.MX) -> Estimator:
    prior = _unpack_gaussian(model.phases[0], own["prior"])
    assumptions = Assumptions(own["measurement_noise"], own["process_noise"], prior, own["periods"])
    estimator = Estimator(model, unpack_scheme(own["scheme"]), measured, assumptions, own["opts"])
    if own["window"]:
        fit = _unpack_window(estimator, own["window"])
        stats = own["stats"] and own["stats"].copy
        estimator._memory = Memory(fit, own["steps"], stats, fit.samples[-1].time, lag=own["clock_lag"])
    return estimator
