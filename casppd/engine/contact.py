"""How firmly the limits hold the variables and rows at a solution.

Each x[j] and g[i] answers a change of its multiplier with  dv = d(bound) + compliance * d(lam). The compliance is
the barrier's, gap / |lam|: nearly zero at an active bound and nearly infinite elsewhere, in whatever units.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats
from casppd.problem.simple_bounds import Limits

RIGID = 1e100  # stands for an infinite stiffness or compliance
TOUCHING = 1e-6  # a gap, relative to the terms of its row
OPPOSED = 1e-10  # what is left of the sum of two normals, or of two such gaps, that cancel


class Contact(NamedTuple):
    """For x, and then g."""

    compliance: Floats
    share: Floats  # that follows the upper bound


def _opposed_pairs(normals: sparse.csr_matrix, gaps: Floats) -> list[tuple[int, int]]:
    """Limits that face each other and leave no room. Their unit normals are compared along one generic direction."""
    along = normals @ np.sin(np.arange(1.0, normals.shape[1] + 1) ** 2)
    order = np.argsort(along)
    first = np.searchsorted(along[order], -along - OPPOSED)
    last = np.searchsorted(along[order], -along + OPPOSED)
    return [
        (one, other)
        for one in np.flatnonzero((along > 0.0) & (first < last)).tolist()
        for other in order[first[one] : last[one]].tolist()
        if gaps[one] + gaps[other] <= OPPOSED and abs(normals[one] + normals[other]).sum() <= OPPOSED
    ]


def _join_opposed(contact: Contact, limits: Limits, value: Floats, lam: Floats, terms: sparse.csr_matrix) -> None:
    """Two inequalities that make an equality hold like one, whatever their multipliers. One of them then does it."""
    size = np.asarray(abs(terms).sum(axis=1)).ravel()
    is_upper = limits.upper - value < value - limits.lower
    gap = np.minimum(limits.upper - value, value - limits.lower)
    touching = np.flatnonzero((gap < TOUCHING * size) & (size > 0.0) & (limits.lower < limits.upper))
    normals = sparse.diags(np.where(is_upper, 1.0, -1.0)[touching] / size[touching]) @ terms[touching]
    push = np.abs(lam) * size
    for pair in _opposed_pairs(sparse.csr_matrix(normals), gap[touching] / size[touching]):
        idle, firm = sorted(touching[list(pair)], key=push.__getitem__)
        contact.compliance[idle] = RIGID
        contact.compliance[firm] = 0.0
        contact.share[firm] = is_upper[firm]


def find_contact(limits: Limits, value: Floats, lam: Floats, terms: sparse.csr_matrix, tau: float) -> Contact:
    """`lam` is that of a minimum, and `terms` are the derivatives of x and g times the variables' sizes."""
    below = np.maximum(value - limits.lower, RIGID**-0.5)
    above = np.maximum(limits.upper - value, RIGID**-0.5)
    presses_upper = 1.0 * (lam > 0.0)
    if tau:
        stiffness = tau * (below**-2 + above**-2) + 1.0 / RIGID
        share = tau * above**-2 / stiffness
    else:
        stiffness = np.abs(lam) / np.where(lam > 0.0, above, below) + 1.0 / RIGID
        share = presses_upper
    is_equality = limits.lower == limits.upper
    contact = Contact(np.where(is_equality, 0.0, 1.0 / stiffness), np.where(is_equality, presses_upper, share))
    _join_opposed(contact, limits, value, lam, terms)
    return contact
