"""A low-thrust transfer over eight revolutions, in equinoctial elements, feet and pounds (Betts 2010, chapter 6)."""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from casppd import control

REFERENCE = -0.2201791  # minus the final weight

MU, RADIUS, HARMONICS = 1.407645794e16, 20925662.73, (1082.639e-6, -2.565e-6, -1.608e-6)
THRUST, IMPULSE, G0 = 4.446618e-3, 450.0, 32.174
START = [21837080.052835, 0, 0, -0.25396764647494, 0, np.pi, 1]
GUESSED_TIME, GUESSED_THROTTLE = 90000.0, -25.0


def dynamics(x, u, throttle):
    p, f, g, h, k, longitude, weight = ca.vertsplit(x)
    sin, cos = ca.sin(longitude), ca.cos(longitude)
    q, s2, b, z = 1 + f * cos + g * sin, 1 + h**2 + k**2, ca.sqrt(p / MU), h * sin - k * cos
    r, s = p / q, 2 * z / s2
    legendre = ((3 * s**2 - 1) / 2, (5 * s**3 - 3 * s) / 2, (35 * s**4 - 30 * s**2 + 3) / 8)
    slopes = (3 * s, (15 * s**2 - 3) / 2, (35 * s**3 - 15 * s) / 2)
    terms = [MU / r**2 * value * (RADIUS / r) ** j for j, value in enumerate(HARMONICS, 2)]
    outwards = sum((j + 3) * terms[j] * legendre[j] for j in range(3))
    north = -sum(terms[j] * slopes[j] for j in range(3)) / s2
    thrust = THRUST * (1 + throttle / 100)
    gravity = ca.vertcat(outwards, north * 2 * (h * cos + k * sin), north * (1 - h**2 - k**2))
    radial, along, normal = ca.vertsplit(b * (G0 * thrust * u / weight + gravity))
    return ca.vertcat(
        2 * p * along / q,
        radial * sin + (((q + 1) * cos + f) * along - g * z * normal) / q,
        -radial * cos + (((q + 1) * sin + g) * along + f * z * normal) / q,
        s2 * normal * cos / (2 * q),
        s2 * normal * sin / (2 * q),
        ca.sqrt(MU * p) * (q / p) ** 2 + z * normal / q,
        -thrust / IMPULSE,
    )


def along_velocity(x):
    f, g, sin, cos = x[1], x[2], ca.sin(x[5]), ca.cos(x[5])
    radial, along = f * sin - g * cos, 1 + f * cos + g * sin
    return [radial / ca.sqrt(radial**2 + along**2), along / ca.sqrt(radial**2 + along**2), 0]


def spiral():
    """The states under thrust along the velocity."""
    x = ca.SX.sym("x", 7)
    slope = ca.Function("slope", [x], [dynamics(x, ca.vertcat(*along_velocity(x)), GUESSED_THROTTLE)])
    span = (0, GUESSED_TIME)
    return solve_ivp(lambda _, x: slope(x).full().ravel(), span, START, dense_output=True, rtol=1e-8, atol=1e-9).sol


def problem():
    ocp, guess = control.Problem((50000, GUESSED_TIME, 100000)), spiral()
    x = ocp.state("x", 7, lower=[1e7, -1, -1, -1, -1, np.pi, 0.05], upper=[6e7, 1, 1, 1, 1, 20 * np.pi, 2], guess=guess)
    u = ocp.control("u", 3, lower=-1, upper=1, guess=lambda t: along_velocity(guess(t)))
    throttle = ocp.variable("throttle", lower=-50, upper=0, guess=GUESSED_THROTTLE)
    ocp.set_der(x, dynamics(x, u, throttle))
    ocp.subject_to([ca.sumsqr(u) == 1, ocp.initial(x) == START])
    p, f, g, h, k, _, weight = ca.vertsplit(ocp.final(x))
    ocp.subject_to([p == 40007346.015232, f**2 + g**2 == 0.73550320568829**2, h**2 + k**2 == 0.61761258786099**2])
    ocp.subject_to([f * h + g * k == 0, g * h - k * f <= 0])
    ocp.minimize(-weight)
    return ocp
