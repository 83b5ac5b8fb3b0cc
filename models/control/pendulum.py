"""The problem of examples/controller.py: a pendulum follows a reference that it knows ahead."""

import casadi as ca
import numpy as np

from casppd import control

PERIOD = 0.05  # seconds
START = np.zeros(2)


def problem(stages=20):
    ocp = control.Problem(final_time=stages * PERIOD)
    angle, rate = ocp.state("angle"), ocp.state("rate")
    torque = ocp.control("torque", lower=-12, upper=12)
    reference = ocp.parameter("reference", value=0)
    ocp.set_der(angle, rate)
    ocp.set_der(rate, torque - 9.81 * ca.sin(angle))
    ocp.minimize(ocp.integral(100 * (angle - reference) ** 2 + rate**2 + 0.01 * torque**2))
    return ocp


def parameters(step, stages=20):
    """With a column for each mesh point."""
    times = PERIOD * np.arange(step, step + stages + 1)
    return {"reference": np.where(times % 4 < 2, 1.0, -0.5)}
