"""Rao and Mease's hypersensitive problem: all happens near the ends of a long horizon. It has a closed form."""

from _guesses import ramp

from casppd import control

HORIZON = 10000.0
REFERENCE = 3.3620569
COSTATES = {0: {"x": 2**0.5 - 1}, HORIZON: {"x": -7.068322}}


def problem():
    ocp = control.Problem(HORIZON)
    x, u = ocp.state("x", guess=ramp(1, 1.5, 0, HORIZON)), ocp.control("u")
    ocp.set_der(x, u - x**3)
    ocp.subject_to([ocp.initial(x) == 1, ocp.final(x) == 1.5])
    ocp.minimize(ocp.integral(x**2 + u**2) / 2)
    return ocp
