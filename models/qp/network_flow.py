"""The cheapest flow through a square grid, whose arcs have capacities. Half of them have a quadratic cost too."""

import numpy as np
import scipy.sparse as sp
from _matrices import quadratic_program


def problem(side=30):
    random = np.random.default_rng(2)
    difference = sp.diags([-1.0, 1.0], [0, 1], (side - 1, side))
    one_way = sp.vstack([sp.kron(sp.eye(side), difference), sp.kron(difference, sp.eye(side))]).T
    incidence = sp.hstack([one_way, -one_way])
    arcs = incidence.shape[1]
    demand = incidence @ random.uniform(0.0, 1.0, arcs)
    hessian = sp.diags(random.uniform(0.0, 1.0, arcs) * random.integers(0, 2, arcs))
    return quadratic_program(hessian, random.uniform(1.0, 3.0, arcs), incidence, demand, demand, 0.0, 1.0)
