"""A Delta III launch to a transfer orbit, in four phases and SI units (Benson 2005; Betts 2010, example 6.15)."""

import casadi as ca
import numpy as np
from _guesses import ramp

from casppd import control

REFERENCE = -7529.71230  # minus the final mass

MU, RADIUS, SPIN = 3.986012e14, 6378145.0, np.array([0.0, 0.0, 7.29211585e-5])
DENSITY, SCALE_HEIGHT, DRAG_AREA = 1.225, 7200.0, 0.5 * 4 * np.pi
LIFT_OFF_MASS, PAYLOAD = 301454.0, 4164.0
BOOSTER, FIRST, SECOND = np.array([[628500, 17010 / 75.2], [1083100, 95550 / 261], [110094, 16820 / 700]])  # N, kg/s
STAGES = [  # name, duration, thrust and mass flow, mass dropped at the end
    ("six boosters", 75.2, 6 * BOOSTER + FIRST, 6 * 2280),
    ("three boosters", 75.2, 3 * BOOSTER + FIRST, 3 * 2280),
    ("first stage", 110.6, FIRST, 8830),
    ("second stage", (0, 700, 700), SECOND, 0),
]

AXIS, ECCENTRICITY = 24361140.0, 0.7308
TILT, NODE, PERIGEE = np.radians([28.5, 269.8, 130.5])
NORMAL = np.array([np.sin(NODE) * np.sin(TILT), -np.cos(NODE) * np.sin(TILT), np.cos(TILT)])
TO_NODE = np.array([np.cos(NODE), np.sin(NODE), 0.0])
TO_PERIGEE = np.cos(PERIGEE) * TO_NODE + np.sin(PERIGEE) * np.cross(NORMAL, TO_NODE)
ALONG = np.cross(NORMAL, TO_PERIGEE)
PAD = RADIUS * np.array([np.cos(TILT), 0.0, np.sin(TILT)])


def fly(phase, thrust, flow, position, velocity, mass):
    """Declare a phase's dynamics, with these guesses."""
    r = phase.state("r", 3, lower=-2 * RADIUS, upper=2 * RADIUS, guess=position)
    v = phase.state("v", 3, lower=-1e4, upper=1e4, guess=velocity)
    m = phase.state("m", guess=mass)
    u = phase.control("u", 3, lower=-1, upper=1, guess=[1, 0, 0])
    wind, distance = v - ca.cross(SPIN, r), ca.norm_2(r)
    density = DENSITY * ca.exp((RADIUS - distance) / SCALE_HEIGHT)
    drag = -0.5 * DRAG_AREA * density * ca.sqrt(ca.sumsqr(wind) + 1e-6) * wind  # |wind| has no derivative at 0
    phase.set_der(r, v)
    phase.set_der(v, -MU * r / distance**3 + (thrust * u + drag) / m)
    phase.set_der(m, -flow)
    phase.subject_to([ca.sumsqr(u) == 1, distance >= RADIUS])
    return r, v, m


def problem():
    ocp = control.Problem(STAGES[0][1], name=STAGES[0][0])
    start, mass, dropped = 0.0, LIFT_OFF_MASS, 0.0
    for name, duration, (thrust, flow), empty in STAGES:
        phase, length = ocp.phase(name, duration) if start else ocp, np.max(duration)
        position, velocity = PAD, np.cross(SPIN, PAD)
        if not empty:
            position = AXIS * (1 - ECCENTRICITY) * TO_PERIGEE
            velocity = np.sqrt(MU * (1 + ECCENTRICITY) / (AXIS * (1 - ECCENTRICITY))) * ALONG
        r, v, m = fly(phase, thrust, flow, position, velocity, ramp(mass, mass - flow * length, start, start + length))
        if start:
            phase.jump(m, -dropped)
        else:
            ocp.subject_to([ocp.initial(r) == position, ocp.initial(v) == velocity, ocp.initial(m) == mass])
        start, mass, dropped = start + length, mass - flow * length - empty, empty

    r, v, m = phase.final(r), phase.final(v), phase.final(m)
    momentum = ca.cross(r, v)
    eccentricity = ca.cross(v, momentum) / MU - r / ca.norm_2(r)
    ocp.subject_to(momentum == np.sqrt(MU * AXIS * (1 - ECCENTRICITY**2)) * NORMAL)
    ocp.subject_to([ca.dot(eccentricity, TO_PERIGEE) == ECCENTRICITY, ca.dot(eccentricity, ALONG) == 0, m >= PAYLOAD])
    ocp.minimize(-m)
    return ocp
