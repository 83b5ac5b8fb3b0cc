"""Hager's linear-quadratic problem, a convex QP. Problem 10 of the paper.

The exact cost is (e^3 - 1) / (e^3 + 2). Inferred: Hager has a second problem of the same size.
"""

from casppd import control

MESH = {"elements": 4, "degree": 2}
REFERENCE = 0.8641644978


def problem():
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.set_der(x, x / 2 + u)
    ocp.subject_to(ocp.initial(x) == 1)
    ocp.minimize(ocp.integral(x**2 + u**2 / 2))
    return ocp
