"""Piecewise polynomials on a mesh of [0, 1], and quadrature rules."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import legendre

from casppd.arrays import Floats, Integers


class Rule(NamedTuple):
    """A quadrature rule on [0, 1]."""

    points: Floats
    weights: Floats


class Places(NamedTuple):
    """Points given by their element and their position in it, which tells the two sides of a jump apart."""

    element: Integers
    local: Floats


def gauss(count: int) -> Rule:
    points, weights = legendre.leggauss(count)
    return Rule((points + 1) / 2, weights / 2)


def radau(count: int) -> Rule:
    """Radau IIA: the last point is 1."""
    points = np.sort((legendre.Legendre.basis(count) - legendre.Legendre.basis(count - 1)).roots().real)
    points[-1] = 1.0
    weights = (1 + points) / (count * legendre.Legendre.basis(count - 1)(points)) ** 2
    return Rule((points + 1) / 2, weights / 2)


def lobatto_points(count: int) -> Floats:
    inner = np.sort(legendre.Legendre.basis(count - 1).deriv().roots().real)
    return np.concatenate(([0.0], (inner + 1) / 2, [1.0]))


def in_every_element(mesh: Floats, local: Floats) -> Places:
    elements = len(mesh) - 1
    return Places(np.repeat(np.arange(elements), len(local)), np.tile(local, elements))


def locate(mesh: Floats, positions: Floats) -> Places:
    element = np.clip(np.searchsorted(mesh, positions) - 1, 0, len(mesh) - 2)
    return Places(element, (positions - mesh[element]) / np.diff(mesh)[element])


def positions_of(mesh: Floats, places: Places) -> Floats:
    return mesh[places.element] + places.local * np.diff(mesh)[places.element]


def weights_of(mesh: Floats, rule: Rule) -> Floats:
    return np.outer(np.diff(mesh), rule.weights).ravel()


@dataclass(frozen=True)
class Space:
    """Lagrange polynomials on `nodes` in each element; continuous if the nodes include both ends."""

    mesh: Floats
    nodes: Floats

    @property
    def _stride(self) -> int:
        return len(self.nodes) - int(self.nodes[0] == 0.0 and self.nodes[-1] == 1.0)

    def positions(self) -> Floats:
        """Where each coefficient is the function's value."""
        own = positions_of(self.mesh, in_every_element(self.mesh, self.nodes[: self._stride]))
        return own if self._stride == len(self.nodes) else np.append(own, 1.0)

    def coefficients_of(self, elements: Integers) -> Integers:
        """Their numbers, element after element."""
        return (elements[:, None] * self._stride + np.arange(len(self.nodes))).ravel()

    def basis(self, local: Floats, derivative: bool = False) -> Floats:
        """A row for each place in an element of length 1. In product form, which is exactly zero at the other nodes."""
        count = len(self.nodes)
        spans = self.nodes[:, None] - self.nodes + np.eye(count)
        basis = np.ones((len(local), count))
        for j in range(count):
            for k in range(count):
                if k != j:
                    basis[:, j] *= (local - self.nodes[k]) / spans[j, k]
        if not derivative:
            return basis
        products = spans.prod(axis=1)
        slopes = products[:, None] / products / spans
        return basis @ (slopes - np.diag(slopes.sum(axis=1)))

    def matrix(self, places: Places, derivative: bool = False) -> sparse.csr_matrix:
        """Takes coefficients to values, or to derivatives, at the places."""
        count, elements = len(self.nodes), len(self.mesh) - 1
        distinct, which = np.unique(places.local, return_inverse=True)
        values = self.basis(distinct, derivative)[which]
        if derivative:
            values /= np.diff(self.mesh)[places.element, None]
        columns = self.coefficients_of(places.element)
        shape = (len(which), (elements - 1) * self._stride + count)
        matrix = sparse.csr_matrix((values.ravel(), columns, count * np.arange(len(which) + 1)), shape)
        matrix.eliminate_zeros()
        return matrix
