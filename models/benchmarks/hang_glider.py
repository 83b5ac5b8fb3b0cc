"""The longest glide through a thermal, in SI units (Bulirsch, Nerz, Pesch and von Stryk 1993)."""

import casadi as ca
from _guesses import ramp

from casppd import control

REFERENCE = -1248.03101  # minus the range
MASS, AREA, DENSITY, G, VELOCITY = 100.0, 14.0, 1.13, 9.80665, [13.2275675, -1.28750052]


def problem():
    ocp = control.Problem((0.1, 100, 200))
    x = ocp.state("x", lower=0, upper=1500, guess=ramp(0, 1250, 0, 100))
    y = ocp.state("y", lower=0, upper=1100, guess=ramp(1000, 900, 0, 100))
    v = ocp.state("v", 2, lower=[0, -4], upper=[15, 4], guess=VELOCITY)
    c_lift = ocp.control("c_lift", lower=0, upper=1.4, guess=1)
    offset = (x / 100 - 2.5) ** 2
    w = v[1] - 2.5 * (1 - offset) * ca.exp(-offset)
    per_speed = 0.5 * DENSITY * AREA * ca.sqrt(v[0] ** 2 + w**2) / MASS
    lift, drag = per_speed * c_lift, per_speed * (0.034 + 0.069662 * c_lift**2)
    ocp.set_der(x, v[0])
    ocp.set_der(y, v[1])
    ocp.set_der(v, [-lift * w - drag * v[0], lift * v[0] - drag * w - G])
    ocp.subject_to([ocp.initial([x, y, v]) == [0, 1000, *VELOCITY], ocp.final([y, v]) == [900, *VELOCITY]])
    ocp.minimize(-ocp.final(x))
    return ocp
