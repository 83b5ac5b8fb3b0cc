"""Rao's hypersensitive problem, arao01 of J. Betts' test set, on the paper's shorter horizon. Its problem 11.

The reference solves the Hamilton-Jacobi equation of the two boundary layers.
"""

from casppd import control

MESH = {"elements": 1000, "degree": 4}
REFERENCE = 6.7241138099


def problem():
    ocp = control.Problem(final_time=100.0)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.set_der(x, u - x**3)
    ocp.subject_to([ocp.initial(x) == 1, ocp.final(x) == 1.5])
    ocp.minimize(ocp.integral(x**2 + u**2))
    return ocp
