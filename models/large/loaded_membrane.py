"""A stiffening membrane that sags under its load onto a bumpy floor: bounds alone."""

import casadi as ca
import numpy as np


def problem(side=200):
    h, height = 1 / (side + 1), ca.MX.sym("height", side, side)
    held = ca.diagcat(0, height, 0)
    slopes = ca.veccat(ca.diff(held, 1, 0), ca.diff(held, 1, 1)) / h
    energy = h**2 * (ca.sum1(slopes**2 / 2 + slopes**4 / 4) + 10 * ca.sum1(ca.vec(height)))
    wave = np.sin(4 * np.pi * h * np.arange(1, side + 1))
    return {"x": ca.vec(height), "f": energy}, {"lbx": (0.05 * np.outer(wave, wave) - 0.25).ravel()}
