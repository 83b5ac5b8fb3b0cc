"""Joshi's HIV immunology model, jshi01 of J. Betts' test set. Problem 7 of the paper.

Inferred from the paper's sizes, which this model fits exactly. The reference is from a trajectolab example.
"""

from casppd import control

MESH = {"elements": 20, "degree": 4}
REFERENCE = -29514.4477


def problem():
    ocp = control.Problem(final_time=50.0)
    cells = ocp.state("cells", lower=0, upper=1200, nominal=400)
    virus = ocp.state("virus", lower=0.05, upper=5)
    boost = ocp.control("boost", lower=0, upper=0.02, nominal=0.02)
    block = ocp.control("block", lower=0, upper=0.9)
    ocp.set_der(cells, 2 - 1.5 * virus / (14 + virus) - 0.002 * cells - 2.5e-4 * virus * cells + boost * cells)
    ocp.set_der(virus, 30 * (1 - block) * virus / (1 + virus) - 0.007 * virus * cells)
    ocp.subject_to(ocp.initial([cells, virus]) == [400, 3], nominal=[400, 1])
    ocp.minimize(ocp.integral(2.5e5 * boost**2 + 75 * block**2 - cells), nominal=400)  # the running cost's size
    ocp.simulate_guess()
    return ocp
