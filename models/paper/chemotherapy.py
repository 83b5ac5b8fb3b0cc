"""Chemotherapy of HIV, lnht02 of J. Betts' test set. Problem 5 of the paper.

Inferred: that the paper keeps Betts' factor 1e-5 in the cost. No optimum is published; the reference is
that of fine Radau collocation with Ipopt. The states span seven orders of magnitude.
"""

from casppd import control

MESH = {"elements": 100, "degree": 4}
REFERENCE = -4.92803496
START = [982, 0.05, 6.2e-4, 0.02]
NOMINAL = [1e3, 0.05, 1e-3, 0.02]


def problem():
    ocp = control.Problem(final_time=500.0)
    names = ("healthy", "latent", "active", "virus")
    states = healthy, latent, active, virus = [ocp.state(n, nominal=s) for n, s in zip(names, NOMINAL, strict=True)]
    u = ocp.control("u", lower=0, upper=1)

    infection = 2.4e-5 * virus * healthy
    growth = 0.03 * healthy * (1 - (healthy + latent + active) / 1500)
    ocp.set_der(healthy, 10 / (1 + virus) - 0.02 * healthy + growth - infection)
    ocp.set_der(latent, infection - 0.023 * latent)
    ocp.set_der(active, 0.003 * latent - 0.24 * active)
    ocp.set_der(virus, 288 * u * active - infection - 2.4 * virus)
    ocp.subject_to(ocp.initial(states) == START, nominal=NOMINAL)
    ocp.minimize(1e-5 * ocp.integral(50 * (1 - u) ** 2 - healthy), nominal=1e-2)  # the running cost's size
    ocp.simulate_guess()
    return ocp
