"""The brachistochrone, as restated in pycollo. Problem 2 of the paper.

The reference is the cycloid's time. Inferred: g = 9.81; other restatements use 10.
"""

import casadi as ca

from casppd import control

MESH = {"elements": 40, "degree": 4}
REFERENCE = 0.8243386694
GRAVITY = 9.81


def problem():
    ocp = control.Problem(final_time=(0, 0.5, 10))
    x, y, v = (ocp.state(name, guess=0.5) for name in "xyv")
    u = ocp.control("u", lower=-ca.pi / 2, upper=ca.pi / 2, guess=0.5)
    ocp.set_der(x, v * ca.sin(u))
    ocp.set_der(y, v * ca.cos(u))
    ocp.set_der(v, GRAVITY * ca.cos(u))
    ocp.subject_to([ocp.initial([x, y, v]) == 0, ocp.final([x, y]) == 2])
    ocp.minimize(ocp.final_time)
    return ocp
