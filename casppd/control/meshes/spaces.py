"""Piecewise polynomials on a mesh of [0, 1], and quadrature rules."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import legendre

from casppd.arrays import Floats, Integers
from casppd.control.stating.times import AFTER, BEFORE

CROWDED = 0.2  # of an element's width


class Rule(NamedTuple):
    """A quadrature rule on [0, 1]."""

    points: Floats
    weights: Floats


class Places(NamedTuple):
    """Points given by their element and their position in it, which tells the two sides of a jump apart."""

    element: Integers
    local: Floats

    @property
    def inner_sides(self) -> Floats:
        """From which each reads the data of its own element."""
        return np.where(self.local == 1.0, BEFORE, AFTER)


@cache
def gauss(count: int) -> Rule:
    points, weights = legendre.leggauss(count)
    return Rule((points + 1) / 2, weights / 2)


def twice_gauss(degree: int) -> Rule:
    return gauss(2 * degree)


@cache
def radau(count: int) -> Rule:
    """Radau IIA: the last point is 1."""
    points = np.sort((legendre.Legendre.basis(count) - legendre.Legendre.basis(count - 1)).roots().real)
    points[-1] = 1.0
    weights = (1 + points) / (count * legendre.Legendre.basis(count - 1)(points)) ** 2
    return Rule((points + 1) / 2, weights / 2)


@cache
def lobatto_points(count: int) -> Floats:
    inner = np.sort(legendre.Legendre.basis(count - 1).deriv().roots().real)
    return np.concatenate(([0.0], (inner + 1) / 2, [1.0]))


def lobatto_nodes(degree: int) -> Floats:
    return lobatto_points(degree + 1)


def radau_points(degree: int) -> Floats:
    return radau(degree).points


def start_and_radau_points(degree: int) -> Floats:
    return np.concatenate(([0.0], radau_points(degree)))


def by_degree(degrees: Integers) -> Iterator[tuple[int, Integers]]:
    """Each degree that occurs, with its elements."""
    for degree in np.unique(degrees):
        yield int(degree), np.flatnonzero(degrees == degree)


def in_elements(elements: Integers, local: Floats) -> Places:
    return Places(np.repeat(elements, len(local)), np.tile(local, len(elements)))


def in_every_element(degrees: Integers, local: Callable[[int], Floats]) -> Places:
    """In the order of time; `local` gives the positions for a degree."""
    own = {degree: local(degree) for degree, _ in by_degree(degrees)}
    parts = [own[degree] for degree in degrees.tolist()]
    return Places(np.repeat(np.arange(len(degrees)), list(map(len, parts))), np.concatenate(parts))


def locate(mesh: Floats, positions: Floats, tolerance: float = 0.0) -> Places:
    """A position within the tolerance of a mesh point is at that point, which belongs to the element before it."""
    nearest = mesh[np.searchsorted((mesh[:-1] + mesh[1:]) / 2, positions)]
    positions = np.where(np.abs(positions - nearest) <= tolerance, nearest, positions)
    element = np.clip(np.searchsorted(mesh, positions) - 1, 0, len(mesh) - 2)
    return Places(element, (positions - mesh[element]) / np.diff(mesh)[element])


def positions_of(mesh: Floats, places: Places) -> Floats:
    """The ends of an element are its mesh points, without rounding."""
    inner = mesh[places.element] + places.local * np.diff(mesh)[places.element]
    return np.where(places.local == 1.0, mesh[places.element + 1], inner)


def distinct(tolerance: float, *parts: Floats) -> Floats:
    """The points that lie inside [0, 1], in order. Of two that are within the tolerance, the first is kept."""
    points = np.sort(np.concatenate([np.zeros(0), *parts]))
    return points[(np.diff(points, prepend=0.0) > tolerance) & (points > tolerance) & (points < 1.0 - tolerance)]


def off_mesh(points: Floats, mesh: Floats, tolerance: float) -> Floats:
    local = locate(mesh, points, tolerance).local
    return points[(local != 0.0) & (local != 1.0)]


def with_points(mesh: Floats, points: Floats) -> Floats:
    """An inner point of the mesh gives way to a new one that is close."""
    places = locate(mesh, points)
    crowded = np.concatenate((places.element[places.local < CROWDED], places.element[places.local > 1 - CROWDED] + 1))
    return np.union1d(np.delete(mesh, crowded[(crowded > 0) & (crowded < len(mesh) - 1)]), points)


def basis(nodes: Floats, local: Floats, derivative: bool = False) -> Floats:
    """Lagrange's, with a row for each place in [0, 1]. In product form, which is exactly zero at the other nodes."""
    own = np.eye(len(nodes), dtype=bool)
    spans = nodes[:, None] - nodes + own
    values = np.ones((len(local), len(nodes)))
    for k, node in enumerate(nodes):
        values *= np.where(own[k], 1.0, (local[:, None] - node) / spans[:, k])
    if not derivative:
        return values
    products = spans.prod(axis=1)
    slopes = products[:, None] / products / spans
    return values @ (slopes - np.diag(slopes.sum(axis=1)))


@dataclass(frozen=True)
class Space:
    """Lagrange polynomials on the `nodes` of each element's degree; continuous if these include both ends."""

    mesh: Floats
    degrees: Integers
    nodes: Callable[[int], Floats]

    @cached_property
    def _is_continuous(self) -> bool:
        nodes = self.nodes(int(self.degrees[0]))
        return bool(nodes[0] == 0.0 and nodes[-1] == 1.0)

    @cached_property
    def _own_places(self) -> Places:
        return in_every_element(self.degrees, lambda degree: self.nodes(degree)[: -1 if self._is_continuous else None])

    def positions(self) -> Floats:
        """Where each coefficient is the function's value."""
        own = positions_of(self.mesh, self._own_places)
        return np.append(own, 1.0) if self._is_continuous else own

    def first_coefficients(self, elements: Integers) -> Integers:
        return np.searchsorted(self._own_places.element, elements)

    def coefficients_of(self, elements: Integers) -> Integers:
        """Their numbers, with a row for each of these elements, which have one degree."""
        first = self.first_coefficients(elements)
        return first[:, None] + np.arange(len(self.nodes(int(self.degrees[elements[0]]))))

    def _terms(self, places: Places, derivative: bool) -> Iterator[tuple[Integers, Integers, Floats]]:
        for degree, chosen in by_degree(self.degrees[places.element]):
            elements = places.element[chosen]
            distinct, which = np.unique(places.local[chosen], return_inverse=True)
            values = basis(self.nodes(degree), distinct, derivative)[which]
            if derivative:
                values /= np.diff(self.mesh)[elements, None]
            yield chosen, self.coefficients_of(elements), values

    def evaluate(self, coefficients: Floats, places: Places, derivative: bool = False) -> Floats:
        """A row for each row of coefficients, a column for each place."""
        result = np.empty((len(coefficients), len(places.local)))
        for chosen, columns, values in self._terms(places, derivative):
            result[:, chosen] = np.einsum("ipn,pn->ip", coefficients[:, columns], values)
        return result

    def matrix(self, places: Places, derivative: bool = False) -> sparse.csr_matrix:
        """Takes coefficients to values, or to derivatives, at the places."""
        shape = (len(places.local), len(self._own_places.local) + self._is_continuous)
        matrix = sparse.csr_matrix(shape)
        for chosen, columns, values in self._terms(places, derivative):
            matrix += sparse.csr_matrix((values.ravel(), (np.repeat(chosen, columns.shape[1]), columns.ravel())), shape)
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Grid:
    """The polynomials of one phase, and the quadrature rule for each degree of its states."""

    states: Space
    inputs: Space
    rule: Callable[[int], Rule]

    @property
    def mesh(self) -> Floats:
        return self.states.mesh

    @property
    def degrees(self) -> Integers:
        return self.states.degrees

    @cached_property
    def places(self) -> Places:
        return in_every_element(self.degrees, lambda degree: self.rule(degree).points)

    @cached_property
    def local_weights(self) -> Floats:
        return in_every_element(self.degrees, lambda degree: self.rule(degree).weights).local

    @cached_property
    def weights(self) -> Floats:
        return self.local_weights * np.diff(self.mesh)[self.places.element]

    def with_points(self, points: Floats) -> "Grid":
        """For Radau collocation."""
        mesh = with_points(self.mesh, points)
        return radau_grid(mesh, self.degrees[locate(self.mesh, (mesh[:-1] + mesh[1:]) / 2).element])

    def with_states_of(self, degrees: Integers) -> "Grid":
        """For states that were integrated, and not collocated."""
        return Grid(Space(self.mesh, degrees, lobatto_nodes), self.inputs, gauss)


def radau_grid(mesh: Floats, degrees: Integers) -> Grid:
    return Grid(Space(mesh, degrees, start_and_radau_points), Space(mesh, degrees, radau_points), radau)
