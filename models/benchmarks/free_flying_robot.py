"""A free-flying robot that docks on the least fuel, with bang-bang thrusts (Betts 2010, example 6.13)."""

import casadi as ca
from _guesses import ramp

from casppd import control

REFERENCE, OTHER_MINIMUM, ACCURACY = 7.910144, 7.6886, 1e-4
HORIZON, START = 12.0, [-10, -10, ca.pi / 2]


def problem():
    ocp = control.Problem(HORIZON)
    pose, rate = ocp.state("pose", 3, guess=ramp(START, 0, 0, HORIZON)), ocp.state("rate", 3)
    u = ocp.control("u", 4, lower=0)
    left, right = u[0] - u[1], u[2] - u[3]
    ocp.set_der(pose, rate)
    ocp.set_der(rate, [(left + right) * ca.cos(pose[2]), (left + right) * ca.sin(pose[2]), 0.2 * (left - right)])
    ocp.subject_to([u[0] + u[1] <= 1, u[2] + u[3] <= 1])
    ocp.subject_to([ocp.initial(pose) == START, ocp.initial(rate) == 0, ocp.final([pose, rate]) == 0])
    ocp.minimize(ocp.integral(ca.sum1(u)))
    return ocp
