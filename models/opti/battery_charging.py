"""Charge a cell in the least time without overheating it: the trapezoidal rule, with spline tables."""

import casadi as ca
import numpy as np

import casppd


def problem(steps=300):
    charges, temperatures = np.linspace(0, 1, 21), np.linspace(270, 340, 8)
    voltage = ca.interpolant("voltage", "bspline", [charges], 3.4 + 0.75 * charges - 0.4 * np.exp(-12 * charges))
    ohms = np.outer(0.02 + 0.02 * (charges - 0.6) ** 2, np.exp(1500 / temperatures - 1500 / 298))
    resistance = ca.interpolant("resistance", "bspline", [charges, temperatures], ohms.ravel("F"))

    opti = casppd.Opti()
    X, current, duration = opti.variable(2, steps + 1), opti.variable(steps + 1), opti.variable()
    rates = []
    for k in range(steps + 1):
        drop = resistance(X[:, k]) * current[k]
        rates.append(ca.vertcat(current[k] / 18000, (drop * current[k] - 0.12 * (X[1, k] - 298)) / 80))
        opti.subject_to(voltage(X[0, k]) + drop <= 4.2)
    for k in range(steps):
        opti.subject_to(X[:, k + 1] - X[:, k] == duration / steps / 2 * (rates[k] + rates[k + 1]))
    opti.subject_to([X[:, 0] == [0.1, 298], X[0, steps] == 0.85, opti.bounded(0, current, 20), duration >= 100])
    opti.subject_to([opti.bounded(0, X[0, :], 1), opti.bounded(280, X[1, :], 313)])
    opti.minimize(duration + 10 * ca.sumsqr(ca.diff(current)))
    opti.set_initial(X, np.array([np.linspace(0.1, 0.85, steps + 1), np.full(steps + 1, 298)]))
    opti.set_initial(current, 5)
    opti.set_initial(duration, 2500)
    return opti
