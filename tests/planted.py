"""Random problems whose only solution is known, and the same problems in disguise."""

from typing import NamedTuple

import casadi as ca
import numpy as np


class Planted(NamedTuple):
    nlp: dict
    arguments: dict
    solution: np.ndarray
    unit: np.ndarray  # of each variable


def _powers_of_ten(exponents):
    """NumPy's own power rounds differently by version and processor, which would give a seed several problems."""
    return np.array([10.0**exponent for exponent in exponents.tolist()])


def planted(seed, duplicate=False, permute=False, spread=0.0):
    """A strictly convex program, so that its KKT point is its one solution.

    The equalities are affine functions seen through a monotone nonlinearity. `spread` is the largest power
    of ten by which rows and variables are rescaled.
    """
    random = np.random.default_rng(seed)
    n = int(random.integers(4, 14))
    equalities, inequalities = int(random.integers(1, n // 2)), int(random.integers(1, 6))
    solution = random.uniform(-2, 2, n)
    x = ca.SX.sym("x", n)
    d = x - solution

    def slopes(rows):
        return random.normal(size=(rows, n)) * ((random.random((rows, n)) < 0.6) | np.eye(rows, n, dtype=bool))

    a, b = slopes(equalities), slopes(inequalities)
    affine = ca.sparsify(ca.DM(a)) @ d
    g = ca.vertcat(affine + 0.3 * ca.sin(affine), b @ d + 0.1 * ca.sumsqr(d))
    active = (np.arange(inequalities) < 2) & (random.random(inequalities) < 0.7)
    lbg = np.r_[np.zeros(equalities), np.full(inequalities, -np.inf)]
    ubg = np.r_[np.zeros(equalities), np.where(active, 0.0, random.uniform(0.5, 2, inequalities))]
    lbx, ubx = solution - random.uniform(0.5, 3, n), solution + random.uniform(0.5, 3, n)
    free = random.random(n) < 0.4
    lbx[free], ubx[free] = -np.inf, np.inf
    lbx[-1] = solution[-1]
    gradient = -a.T @ random.normal(size=equalities) - b.T @ (active * random.uniform(0.5, 2, inequalities))
    gradient[-1] += 1.0
    f = ca.dot(gradient, d) + ca.dot(random.uniform(0.5, 2, n), d**2) + 0.1 * ca.sumsqr(d**2)
    guess = solution + random.normal(size=n)

    rows, order = np.arange(len(lbg)), np.arange(n)
    if duplicate:
        rows = np.r_[rows, random.integers(0, len(rows), n)]
    if permute:
        rows, order = random.permutation(rows), random.permutation(n)
    weight, unit = (_powers_of_ten(random.uniform(-spread, spread, size)) for size in (len(rows), n))
    v = ca.SX.sym("v", n)
    f, g = ca.Function("original", [x], [f, g])((v / unit)[np.argsort(order).tolist()])
    arguments = {name: value[order] * unit for name, value in (("x0", guess), ("lbx", lbx), ("ubx", ubx))}
    arguments |= {"lbg": lbg[rows] * weight, "ubg": ubg[rows] * weight}
    return Planted({"x": v, "f": f, "g": g[rows.tolist()] * weight}, arguments, solution[order] * unit, unit)
