"""The widest circular orbit that a steady thrust reaches in a given time (Bryson and Ho 1975, pages 66 to 69)."""

import casadi as ca
from _guesses import ramp

from casppd import control

HORIZON = 3.32
REFERENCE = -1.52527770  # minus the final radius
COSTATES = {
    0: {"r": -1.877336, "theta": 0, "v_r": -0.928934, "v_t": -2.025156},
    HORIZON: {"r": -1.335606, "theta": 0, "v_r": 1.424668, "v_t": -1.264394},
}


def problem():
    ocp = control.Problem(HORIZON)
    r = ocp.state("r", lower=0.5, upper=10, guess=ramp(1, 1.5, 0, HORIZON))
    theta = ocp.state("theta", guess=ramp(0, ca.pi, 0, HORIZON))
    v_r, v_t = ocp.state("v_r"), ocp.state("v_t", guess=1)
    u = ocp.control("u", 2, lower=-1.1, upper=1.1, guess=ramp([0, 1], [1, 0], 0, HORIZON))
    push = 0.1405 / (1 - 0.0749 * ocp.t) * u
    ocp.set_der(r, v_r)
    ocp.set_der(theta, v_t / r)
    ocp.set_der(v_r, v_t**2 / r - 1 / r**2 + push[0])
    ocp.set_der(v_t, -v_r * v_t / r + push[1])
    ocp.subject_to([ca.sumsqr(u) == 1, ocp.initial([r, theta, v_r, v_t]) == [1, 0, 0, 1]])
    ocp.subject_to(ocp.final([v_r, v_t - 1 / ca.sqrt(r)]) == 0)
    ocp.minimize(-ocp.final(r))
    return ocp
