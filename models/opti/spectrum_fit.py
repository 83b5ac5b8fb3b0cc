"""Fit six peaks and a sloping baseline, twenty parameters, to 5000 samples of a spectrum."""

import casadi as ca
import numpy as np


def spectrum(wavelength, baseline, heights, centres, widths):
    total = baseline[0] + baseline[1] * (wavelength - 550) / 150
    for k in range(6):
        total = total + heights[k] * ca.exp(-(((wavelength - centres[k]) / widths[k]) ** 2))
    return total


def problem():
    random, wavelength = np.random.default_rng(0), ca.DM(np.linspace(400, 700, 5000))
    true_centres = np.linspace(430, 670, 6) + random.uniform(-6, 6, 6)
    measured = spectrum(wavelength, [0.2, 0.1], random.uniform(1, 3, 6), true_centres, random.uniform(10, 18, 6))
    measured += 0.05 * random.normal(size=5000)

    opti = ca.Opti()
    baseline, heights, centres, widths = (opti.variable(size) for size in (2, 6, 6, 6))
    opti.minimize(ca.sumsqr(spectrum(wavelength, baseline, heights, centres, widths) - measured))
    opti.subject_to([heights >= 0, widths >= 1])
    opti.set_initial(heights, 1)
    opti.set_initial(centres, np.linspace(430, 670, 6))
    opti.set_initial(widths, 15)
    return opti
