"""The Aly-Chan problem, as restated in ICLOCS (Imperial College London). Problem 1 of the paper.

The control is singular throughout: u = -sin t, with the exact cost 0. Judge a solution by its control.
"""

import casadi as ca

from casppd import control

MESH = {"elements": 10, "degree": 10}
REFERENCE = 0.0


def problem():
    ocp = control.Problem(final_time=ca.pi / 2)
    x = ocp.state("x", 3)
    u = ocp.control("u", lower=-1, upper=1)
    ocp.set_der(x, [x[1], u, (x[1] ** 2 - x[0] ** 2) / 2])
    ocp.subject_to(ocp.initial(x) == [0, 1, 0])
    ocp.minimize(ocp.final(x[2]))
    return ocp
