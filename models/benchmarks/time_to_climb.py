"""The quickest climb of a supersonic aircraft, from tables, in feet and pounds (Bryson, Desai and Hoffman 1969)."""

import casadi as ca
import numpy as np
from _guesses import ramp
from scipy.interpolate import CubicSpline

from casppd import control

REFERENCE = 321.109

AREA, IMPULSE, G0, MU, RADIUS, KAPPA = 530.0, 1600.0, 32.174, 0.14076539e17, 20902900.0, 34.163195
AERO_MACH = [0, 0.4, 0.8, 0.9, 1.0, 1.2, 1.4, 1.6, 1.8]
AERO = [  # the slope of lift, the drag without lift, the factor of induced drag
    [3.44, 3.44, 3.44, 3.58, 4.44, 3.44, 3.01, 2.86, 2.44],
    [0.013, 0.013, 0.013, 0.014, 0.031, 0.041, 0.039, 0.036, 0.035],
    [0.54, 0.54, 0.54, 0.75, 0.79, 0.78, 0.89, 0.93, 0.93],
]
THRUST_MACH, THRUST_ALTITUDE = np.linspace(0, 1.8, 10), [0, 5, 10, 15, 20, 25, 30, 40, 50, 70]  # 1000 ft
THRUST = [  # 1000 lb
    [24.2, 24.0, 20.3, 17.3, 14.5, 12.2, 10.2, 5.7, 3.4, 0.1],
    [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7, 6.5, 3.9, 0.2],
    [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2, 7.3, 4.4, 0.4],
    [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3, 8.1, 4.9, 0.8],
    [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1, 9.4, 5.6, 1.1],
    [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2, 6.8, 1.4],
    [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4, 8.3, 1.7],
    [34.3, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2],
    [32.5, 35.2, 42.1, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9],
    [30.7, 33.8, 45.7, 41.3, 39.8, 34.6, 31.1, 21.7, 13.3, 3.1],
]


def spline_weights(knots, x):
    """Of the tabulated values in their natural cubic spline at x, written with truncated powers."""
    cubic, _, linear, constant = CubicSpline(knots, np.eye(len(knots)), bc_type="natural").c
    powers = ca.vertcat(1, x - knots[0], (x - knots[0]) ** 3, ca.fmax(x - np.array(knots[1:-1]), 0) ** 3)
    return ca.DM(np.vstack((constant[0], linear[0], cubic[0], np.diff(cubic, axis=0))).T) @ powers


def atmosphere(h):
    """The US standard of 1976: density, and the speed of sound."""
    z = 6369 * 0.0003048 * h / (6369 + 0.0003048 * h)
    kelvin = 288.15 - 6.5 * ca.fmin(z, 11) + ca.fmax(z - 20, 0)
    high = ca.if_else(z < 20, 0.2233611 * ca.exp(-KAPPA * (z - 11) / 216.65), 0.05403295 * (216.65 / kelvin) ** KAPPA)
    pressure = ca.if_else(z < 11, (kelvin / 288.15) ** (KAPPA / 6.5), high)
    return 0.00237730 * pressure * 288.15 / kelvin, 20.0468 * ca.sqrt(kelvin) / 0.3048


def problem():
    ocp = control.Problem((200, 500, 500))
    h = ocp.state("h", lower=0, upper=69000, guess=ramp(0, 65600, 0, 500))
    v = ocp.state("v", lower=1, upper=2000, guess=ramp(424.26, 968.148, 0, 500))
    gamma = ocp.state("gamma", lower=np.radians(-89), upper=np.radians(89))
    w = ocp.state("w", lower=0, upper=45000, guess=ramp(42000, 33600, 0, 500))
    alpha = ocp.control("alpha", lower=np.radians(-20), upper=np.radians(20))

    (density, sound), m, r = atmosphere(h), w / G0, RADIUS + h
    lift_slope, bare_drag, induced = ca.vertsplit(ca.DM(AERO) @ spline_weights(AERO_MACH, v / sound))
    by_mach = ca.DM(THRUST) @ spline_weights(THRUST_ALTITUDE, h / 1000)
    thrust, pressure = 1000 * ca.dot(spline_weights(THRUST_MACH, v / sound), by_mach), 0.5 * density * v**2 * AREA
    lift, drag = pressure * lift_slope * alpha, pressure * (bare_drag + induced * lift_slope * alpha**2)
    ocp.set_der(h, v * ca.sin(gamma))
    ocp.set_der(v, (thrust * ca.cos(alpha) - drag) / m - MU * ca.sin(gamma) / r**2)
    ocp.set_der(gamma, (thrust * ca.sin(alpha) + lift) / (m * v) + (v / r - MU / (v * r**2)) * ca.cos(gamma))
    ocp.set_der(w, -thrust / IMPULSE)
    ocp.subject_to(ocp.initial([h, v, gamma, w]) == [0, 424.26, 0, 42000])
    ocp.subject_to(ocp.final([h, v, gamma]) == [65600, 968.148, 0])
    ocp.minimize(ocp.final_time)
    return ocp
