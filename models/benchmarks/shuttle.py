"""Space shuttle re-entry for the longest cross-range, in feet, slugs and seconds (Betts 2010, example 6.1)."""

import casadi as ca
import numpy as np
from _guesses import ramp

from casppd import control

REFERENCE = -np.radians(34.14118)  # minus the final latitude
HEAT_LIMITED = -np.radians(30.6255)
COSTATES = {0: {"h": -8.033e-8, "phi": 0, "theta": -0.25350, "v": -7.413e-5, "gamma": -0.27062, "psi": 0.96734}}

MU, RADIUS, AREA, MASS, DEGREE = 0.14076539e17, 20902900.0, 2690.0, 203000 / 32.174, np.pi / 180


def problem(heat_limit=None):
    ocp = control.Problem((100, 1000, 2500))
    h = ocp.state("h", lower=0, guess=ramp(260000, 80000, 0, 1000))
    phi = ocp.state("phi")
    theta = ocp.state("theta", lower=-89 * DEGREE, upper=89 * DEGREE)
    v = ocp.state("v", lower=1, guess=ramp(25600, 2500, 0, 1000))
    gamma = ocp.state("gamma", lower=-89 * DEGREE, upper=89 * DEGREE, guess=ramp(-DEGREE, -5 * DEGREE, 0, 1000))
    psi = ocp.state("psi", guess=90 * DEGREE)
    alpha = ocp.control("alpha", lower=-90 * DEGREE, upper=90 * DEGREE)
    beta = ocp.control("beta", lower=-90 * DEGREE, upper=DEGREE)

    r, density, attack = RADIUS + h, 0.002378 * ca.exp(-h / 23800), alpha / DEGREE
    g, pressure = MU / r**2, 0.5 * density * v**2 * AREA
    lift = pressure * (-0.20704 + 0.029244 * attack)
    drag = pressure * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    level = v * ca.cos(gamma)
    ocp.set_der(h, v * ca.sin(gamma))
    ocp.set_der(phi, level * ca.sin(psi) / (r * ca.cos(theta)))
    ocp.set_der(theta, level * ca.cos(psi) / r)
    ocp.set_der(v, -drag / MASS - g * ca.sin(gamma))
    ocp.set_der(gamma, lift * ca.cos(beta) / (MASS * v) + (v / r - g / v) * ca.cos(gamma))
    ocp.set_der(psi, lift * ca.sin(beta) / (MASS * level) + level * ca.sin(psi) * ca.tan(theta) / r)
    if heat_limit:
        shape = 1.0672181 - 0.19213774e-1 * attack + 0.21286289e-3 * attack**2 - 0.10117249e-5 * attack**3
        ocp.subject_to(17700 * ca.sqrt(density) * (1e-4 * v) ** 3.07 * shape <= heat_limit)

    ocp.subject_to(ocp.initial([h, phi, theta, v, gamma, psi]) == [260000, 0, 0, 25600, -DEGREE, 90 * DEGREE])
    ocp.subject_to(ocp.final([h, v, gamma]) == [80000, 2500, -5 * DEGREE])
    ocp.minimize(-ocp.final(theta))
    return ocp
