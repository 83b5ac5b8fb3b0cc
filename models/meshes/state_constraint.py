"""Damp a Van der Pol oscillator whose speed is limited from below: the trapezoidal rule."""

import casadi as ca
import numpy as np

SIZES = (100, 1000, 10_000)


def problem(steps=SIZES[0]):
    place, speed, force = (ca.MX.sym(name, steps + 1) for name in ("place", "speed", "force"))
    h, free = 5 / steps, np.full(steps + 1, np.inf)

    def step(rate):
        return h * (rate[1:] + rate[:-1]) / 2

    push = (1 - place**2) * speed - place + force
    rows = ca.vertcat(place[0] - 1, speed[0], ca.diff(place) - step(speed), ca.diff(speed) - step(push))
    nlp = {"x": ca.vertcat(place, speed, force), "f": ca.sum1(step(place**2 + speed**2 + force**2)), "g": rows}
    return nlp, {"lbx": np.r_[-free, np.full(steps + 1, -0.4), -free], "lbg": 0, "ubg": 0}
