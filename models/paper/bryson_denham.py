"""The Bryson-Denham problem, a convex QP, as restated in D. Herber's DT QP Project. Problem 3 of the paper.

The exact cost is 4 / (9 LIMIT). Inferred: the fixed horizon, and the customary LIMIT = 1/9.
"""

from casppd import control

MESH = {"elements": 20, "degree": 8}
REFERENCE = 4.0
LIMIT = 1 / 9


def problem():
    ocp = control.Problem(final_time=1.0)
    x, v = ocp.state("x", upper=LIMIT), ocp.state("v")
    u = ocp.control("u")
    ocp.set_der(x, v)
    ocp.set_der(v, u)
    ocp.subject_to([ocp.initial([x, v]) == [0, 1], ocp.final([x, v]) == [0, -1]])
    ocp.minimize(ocp.integral(u**2 / 2))
    return ocp
