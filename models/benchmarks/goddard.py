"""Goddard's rocket in three phases: full thrust, singular arc, coast. In feet and slugs (Betts 2010, section 4.14)."""

import casadi as ca
from _guesses import ramp

from casppd import control

REFERENCE = -18550.87186  # minus the final altitude
COSTATES = {0: {"h": -1.239651, "v": -29.40866, "m": -7748.900}}

MOST_THRUST, G, SIGMA, EXHAUST, SCALE_HEIGHT = 193.044, 32.174, 5.49153484923381e-5, 1580.9425279876559, 23800.0


def climb(phase, thrust, slowest=0.0, **mass_bounds):
    h = phase.state("h", lower=0, guess=ramp(0, 18000, 0, 45))
    v = phase.state("v", lower=slowest, guess=500)
    m = phase.state("m", guess=ramp(3, 1, 0, 45), **mass_bounds)
    drag = SIGMA * v**2 * ca.exp(-h / SCALE_HEIGHT)
    phase.set_der(h, v)
    phase.set_der(v, (thrust - drag) / m - G)
    phase.set_der(m, -thrust / EXHAUST)
    return h, v, m, drag


def free_thrust(phase):
    return phase.control("T", lower=0, upper=MOST_THRUST, guess=MOST_THRUST / 2)


def problem():
    ocp = control.Problem((1, 15, 100), name="full thrust")
    ocp.subject_to(ocp.initial(climb(ocp, MOST_THRUST, lower=1, upper=3)[:3]) == [0, 0, 3])

    arc = ocp.phase("singular arc", (1, 15, 100))
    thrust = free_thrust(arc)
    _, v, m, drag = climb(arc, thrust, slowest=1, lower=1, upper=3)
    z = EXHAUST / v
    share = (EXHAUST**2 * (1 + 1 / z) / (SCALE_HEIGHT * G) - 1 - 2 * z) / (1 + 4 * z + 2 * z**2)
    arc.subject_to([thrust == drag + m * G * (1 + share), arc.final(m * G - (1 + 1 / z) * drag) == 0])

    coast = ocp.phase("coast", (1, 15, 100))
    h, v, m, _ = climb(coast, 0)
    ocp.subject_to(coast.final([v, m]) == [0, 1])
    ocp.minimize(-coast.final(h))
    return ocp


def in_one_phase():
    """Here the singular arc is the solver's to find."""
    ocp = control.Problem((1, 45, 100))
    h, v, m, _ = climb(ocp, free_thrust(ocp), lower=1, upper=3)
    ocp.subject_to([ocp.initial([h, v, m]) == [0, 0, 3], ocp.final([v, m]) == [0, 1]])
    ocp.minimize(-ocp.final(h))
    return ocp
