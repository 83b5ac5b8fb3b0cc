"""A chemical reactor, chmr01 of J. Betts' test set. Problem 4 of the paper.

Inferred: the first of Betts' six cases with this horizon. No optimum is published; the reference is
that of fine Radau collocation with Ipopt.
"""

from casppd import control

MESH = {"elements": 40, "degree": 4}
REFERENCE = -0.30813218


def problem():
    ocp = control.Problem(final_time=2.0)
    x, y = (ocp.state(name, lower=-0.1, upper=1.1, guess=0.5) for name in "xy")
    u = ocp.control("u", lower=0.1, upper=0.5, guess=0.5)
    ocp.set_der(x, -u * x)
    ocp.set_der(y, u * x - 2.5 * u**1.5 * y)
    ocp.subject_to(ocp.initial([x, y]) == [1, 0.01])
    ocp.minimize(-ocp.final(y))
    return ocp
