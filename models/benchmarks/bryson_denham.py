"""Bryson and Denham's state constraint of second order, at whose junctions a costate jumps. It has a closed form."""

from _guesses import ramp

from casppd import control

LIMIT = 1 / 9
REFERENCE = 4 / (9 * LIMIT)
COSTATES = {0: {"x": 18, "v": 6}, 1 / 6: {"x": 18, "v": 3}, 1: {"x": -18, "v": 6}}


def problem():
    ocp = control.Problem(1.0)
    x, v, u = ocp.state("x", upper=LIMIT), ocp.state("v", guess=ramp(1, -1, 0, 1)), ocp.control("u")
    ocp.set_der(x, v)
    ocp.set_der(v, u)
    ocp.subject_to([ocp.initial([x, v]) == [0, 1], ocp.final([x, v]) == [0, -1]])
    ocp.minimize(ocp.integral(u**2) / 2)
    return ocp
